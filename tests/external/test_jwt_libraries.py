"""Tokens cross between the gateway and PyJWT, both ways, in every algorithm."""

import json
import secrets

import jwt
import pytest
from harness import Gateway, fetch
from joserfc.jwk import import_key
from openssl_keys import KIND_FOR, private_key
from pyjwt_peer import JWKS, assert_accepted, published_key, sign, signing, verify, verifying

HMACS = ["HS256", "HS384", "HS512"]


def assert_only_the_right_key_passes(gateway, algorithm, right, wrong):
    assert_accepted(gateway, sign(right, algorithm))
    status, answer = gateway.present(sign(wrong, algorithm))
    assert (status, answer["code"]) == (401, "signature_invalid")


@pytest.mark.parametrize("algorithm", KIND_FOR)
def test_our_token_verifies_from_the_published_keys(tmp_path, app, algorithm):
    with Gateway(tmp_path, signing(app, algorithm=algorithm)) as gateway:
        pair = gateway.call("/v1/tokens", subject="alice", scope="read", claims={"team": {"name": "Zoë"}})
        token = pair["access_token"]
        claims = verify(token, published_key(gateway, token), algorithm)
        [published] = json.loads(fetch(gateway.url + JWKS)[2])["keys"]
    assert (claims["sub"], claims["scope"], claims["team"]) == ("alice", "read", {"name": "Zoë"})
    # PyJWT computes no thumbprints.
    thumbprint = import_key(published).thumbprint()
    assert jwt.get_unverified_header(token) == {"alg": algorithm, "typ": "at+jwt", "kid": thumbprint}


@pytest.mark.parametrize("algorithm", HMACS)
def test_our_token_verifies_with_the_shared_secret(tmp_path, app, algorithm):
    secret = secrets.token_hex(32)
    with Gateway(tmp_path, signing(app, algorithm=algorithm, keys=[{"secret": secret}])) as gateway:
        token = gateway.call("/v1/tokens", subject="alice")["access_token"]
    assert verify(token, secret, algorithm)["sub"] == "alice"


def test_the_token_that_the_app_is_forwarded_verifies_from_the_published_keys(tmp_path, app):
    config = signing(app) | {"routes": [{"path": "/", "auth": "optional", "forward": "signed"}]}
    with Gateway(tmp_path, config) as gateway:
        _, headers, _ = fetch(gateway.url, {"Reply-Reftoken-Set": '{"sub":"alice","role":"admin"}'})
        fetch(gateway.url, {"Reftoken-Ref-Token": headers["Reftoken-Ref-Token"]})
        token = app.received[-1]["headers"]["authorization"].removeprefix("Bearer ")
        claims = verify(token, published_key(gateway, token), "ES256")
    assert (claims["sub"], claims["role"]) == ("alice", "admin")


@pytest.mark.parametrize("algorithm", KIND_FOR)
def test_its_token_verifies_from_its_key_set(tmp_path, app, algorithm):
    right, wrong = (private_key(tmp_path, KIND_FOR[algorithm]).read_text() for _ in range(2))
    scheme = jwt.get_algorithm_by_name(algorithm)
    public = scheme.to_jwk(scheme.prepare_key(right).public_key(), as_dict=True)
    (tmp_path / "jwks.json").write_text(json.dumps({"keys": [public]}))
    with Gateway(tmp_path, verifying(app, jwks_file="jwks.json")) as gateway:
        assert_only_the_right_key_passes(gateway, algorithm, right, wrong)


@pytest.mark.parametrize("algorithm", HMACS)
def test_its_token_verifies_with_the_shared_secret(tmp_path, app, algorithm):
    right, wrong = secrets.token_hex(32), secrets.token_hex(32)
    with Gateway(tmp_path, verifying(app, secret=right)) as gateway:
        assert_only_the_right_key_passes(gateway, algorithm, right, wrong)

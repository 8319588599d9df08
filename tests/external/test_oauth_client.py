"""Authlib's OAuth client, which finds the endpoints by discovery."""

import pytest
import requests
from authlib.integrations.requests_client import OAuth2Session, OAuthError
from authlib.oauth2.rfc8414 import AuthorizationServerMetadata, get_well_known_url
from authlib.oidc.discovery import OpenIDProviderMetadata
from harness import Gateway, free_port
from pyjwt_peer import signing


@pytest.fixture(params=["", "/shop"], ids=["issuer", "issuer with a path"])
def issuer(request):
    return f"https://127.0.0.1:{free_port()}{request.param}"


@pytest.fixture
def gateway(tmp_path, app, tls, issuer, monkeypatch):
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", tls["cert"])
    config = signing(app, issuer=issuer) | {
        "listen": issuer.split("/")[2],
        "tls": tls,
        "routes": [{"path": "/"}],
    }
    with Gateway(tmp_path, config) as running:
        yield running


@pytest.fixture
def metadata(gateway, issuer):
    document = requests.get(get_well_known_url(issuer, external=True), timeout=30).json()
    assert document["issuer"] == issuer
    return document


@pytest.fixture
def client(gateway, metadata):
    pair = gateway.call("/v1/tokens", subject="alice", client_id="phone", scope="read write")
    with OAuth2Session("phone", token=pair, token_endpoint=metadata["token_endpoint"]) as session:
        yield session


def test_it_refreshes_an_expired_token_by_itself(gateway, client):
    first = dict(client.token)
    client.token["expires_at"] = 1
    received = client.get(gateway.url).json()["headers"]
    assert client.token["access_token"] != first["access_token"]
    assert client.token["refresh_token"] != first["refresh_token"]
    assert received["authorization"] == f"Bearer {client.token['access_token']}"


def test_it_may_narrow_the_scope_but_not_widen_it(client):
    with pytest.raises(OAuthError, match="invalid_scope"):
        client.refresh_token(scope="read write admin")
    assert client.refresh_token(scope="read")["scope"] == "read"


@pytest.mark.parametrize("kind", ["refresh_token", "access_token"])
def test_revoking_either_token_ends_both(gateway, metadata, client, kind):
    client.refresh_token()
    assert client.get(gateway.url).status_code == 200
    revocation = client.revoke_token(metadata["revocation_endpoint"], client.token[kind], kind)
    assert revocation.status_code == 200
    assert client.get(gateway.url).json()["code"] == "token_revoked"
    with pytest.raises(OAuthError, match="invalid_grant"):
        client.refresh_token()


def test_the_discovery_document_is_valid_for_oauth_and_for_openid_connect(metadata):
    AuthorizationServerMetadata(metadata).validate()
    OpenIDProviderMetadata(metadata).validate()
    assert "ES256" in metadata["id_token_signing_alg_values_supported"]

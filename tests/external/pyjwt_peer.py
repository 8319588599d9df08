"""PyJWT on either side of the gateway: as an issuer, and as an app that checks the gateway's tokens."""

import time

import jwt
from harness import CONTROL

ISSUER = "https://issuer.test"
AUDIENCE = "orders"
JWKS = "/.well-known/jwks.json"


def verifying(app, **keys):
    """A configuration that accepts what `sign` makes, under `keys`."""
    issuer = {"issuer": ISSUER, "audiences": [AUDIENCE], **keys}
    return {"upstream": app.url, "issuers": {"idp": issuer}, "claim_headers": {"X-User": "sub"}}


def signing(app, **settings):
    """A configuration that issues tokens."""
    section = {"issuer": ISSUER, "audience": AUDIENCE, **settings}
    return {"upstream": app.url, "control": CONTROL, "signing": section}


def sign(key, algorithm):
    claims = {"iss": ISSUER, "aud": AUDIENCE, "sub": "alice", "exp": int(time.time()) + 3600}
    return jwt.encode(claims, key, algorithm)


def verify(token, key, algorithm):
    options = {"require": ["exp", "iat", "sub"]}
    return jwt.decode(token, key, [algorithm], options, audience=AUDIENCE, issuer=ISSUER, leeway=30)


def published_key(gateway, token):
    return jwt.PyJWKClient(gateway.url + JWKS).get_signing_key_from_jwt(token)


def assert_accepted(gateway, token):
    status, answer = gateway.present(token)
    assert status == 200, answer
    assert answer["headers"]["x-user"] == "alice"
    assert answer["headers"]["authorization"] == f"Bearer {token}"

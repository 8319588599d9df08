"""Tokens of a real OpenID provider, `oidc-provider`, verified through discovery."""

from pathlib import Path

import pytest
import requests
from harness import Gateway, Process

CLIENT = ("billing", "the client's secret")
ORDERS = "https://orders.test"


@pytest.fixture(scope="module")
def issuer(tmp_path_factory):
    command = ["node", Path(__file__).with_name("provider.js"), *CLIENT]
    with Process(command, tmp_path_factory.mktemp("provider") / "provider.log") as provider:
        yield provider.line_with("issuer http").split()[-1]


@pytest.fixture
def gateway(tmp_path, app, issuer):
    config = {
        "upstream": app.url,
        "issuers": {"idp": {"issuer": issuer, "audiences": [ORDERS]}},
        "claim_headers": {"X-Client": "client_id"},
        "routes": [{"path": "/", "require": {"scopes": ["orders:read"]}}],
    }
    with Gateway(tmp_path, config) as running:
        yield running


def token_from(issuer, resource, scope):
    form = {"grant_type": "client_credentials", "resource": resource, "scope": scope}
    answer = requests.post(f"{issuer}/token", form, auth=CLIENT, timeout=30)
    assert answer.ok, answer.text
    return answer.json()["access_token"]


def test_its_token_reaches_the_app(gateway, issuer):
    token = token_from(issuer, ORDERS, "orders:read orders:write")
    status, answer = gateway.present(token)
    assert status == 200, answer
    assert answer["headers"]["authorization"] == f"Bearer {token}"
    assert answer["headers"]["x-client"] == "billing"


@pytest.mark.parametrize(
    ("resource", "scope", "refusal"),
    [
        ("https://stock.test", "orders:read", (401, "audience_mismatch")),
        (ORDERS, "orders:write", (403, "insufficient_scope")),
    ],
)
def test_its_token_for_something_else_is_refused(gateway, issuer, app, resource, scope, refusal):
    status, answer = gateway.present(token_from(issuer, resource, scope))
    assert (status, answer["code"]) == refusal
    assert app.received == []

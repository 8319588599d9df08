"""Opaque tokens of a real provider, with an app and with the official MCP client and server."""

import subprocess
import sys
import time

import jwt
import pytest
import requests
from harness import Gateway, Process, free_port
from providers import HERE, SECRET, node_provider, sign_in

BILLING = {
    "client_id": "billing",
    "client_secret": "secret",
    "grant_types": ["client_credentials"],
    "redirect_uris": [],
    "response_types": [],
}


@pytest.fixture
def resource():
    return f"http://127.0.0.1:{free_port()}/mcp"


@pytest.fixture
def provider(tmp_path, resource):
    with node_provider(tmp_path, "https://shop.test", others=[BILLING], resource=resource) as running:
        yield running


@pytest.fixture
def config(provider, resource):
    issuer = {"issuer": provider.issuer, "audiences": [resource], "introspection": {"cache_ttl": "1s"}}
    client = {"client": {"id": "shop", "secret": SECRET}}
    return {"listen": resource.split("/")[2], "issuers": {"idp": issuer | client}}


def test_an_opaque_token_reaches_the_app_as_a_jwt_until_revoked(tmp_path, app, provider, config, resource):
    def post(path, **form):
        return requests.post(provider.issuer + path, form, auth=("billing", "secret"), timeout=30)

    signing = {"issuer": "https://shop.example", "audience": "shop"}
    more = {"upstream": app.url, "signing": signing, "routes": [{"forward": "signed"}]}
    with Gateway(tmp_path, config | more) as gateway:
        granted = post("/token", grant_type="client_credentials", resource=resource, scope="tools")
        token = granted.json()["access_token"]
        signed = gateway.present(token)[1]["headers"]["authorization"].removeprefix("Bearer ")
        key = jwt.PyJWKClient(f"{gateway.url}/.well-known/jwks.json").get_signing_key_from_jwt(signed)
        assert "." not in token and jwt.decode(signed, key, audience="shop")["client_id"] == "billing"

        assert post("/token/revocation", token=token).ok
        time.sleep(1)
        assert gateway.present(token)[1]["code"] == "token_inactive"


def test_the_mcp_client_gets_from_a_401_to_a_tool(tmp_path, app, config, resource, page):
    port = free_port()
    route = {"resource": resource, "require": {"scopes": ["tools"]}, "host_header": f"127.0.0.1:{port}"}
    more = {"upstream": f"http://127.0.0.1:{port}", "routes": [{"path": "/mcp", **route}]}
    command = [sys.executable, HERE / "mcp_client.py", resource, f"{app.url}/back"]
    with (
        Process([sys.executable, HERE / "mcp_server.py", str(port)], tmp_path / "mcp.log") as server,
        Gateway(tmp_path, config | more),
    ):
        server.line_with("Uvicorn running")
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as client:
            page.goto(client.stdout.readline())
            sign_in(page)
            page.wait_for_url(f"{app.url}/back*")
            assert client.communicate(f"{page.url}\n", timeout=60)[0] == "5\n"

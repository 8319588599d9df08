"""One table of cases through nginx, Traefik, Caddy and Envoy, each configured by `reftoken snippet`."""

import http.client
import json
import os
from contextlib import ExitStack, suppress

import jwt
import pytest
from harness import BINARY, CONTROL, TOOLS, EchoApp, Gateway, Process, eventually, free_port, run
from providers import SECRET, node_provider, sign_in
from strangers.servers import NGINX

KEY = "s" * 32
NAVIGATE = {"Sec-Fetch-Mode": "navigate"}
FORGED = [
    *("X-User", "x_user", "X.User", "X-Team", "Reftoken-Real-Token", "Reftoken_Real_Token", "Reftoken-Error"),
    *("X-Forwarded-For", "X_Forwarded_For", "X-Forwarded-Host", "X-Forwarded-Proto", "X-Forwarded-Uri"),
    *("X-Forwarded-Prefix", "Forwarded", "X-Real-IP", "X-Original-URL", "X-Request-Id"),
]


def command(proxy, snippet, port, folder):
    file = folder / {"nginx": "nginx.conf", "caddy": "Caddyfile"}.get(proxy, "proxy.yaml")
    match proxy:
        case "nginx":
            temporary = "".join(
                f"{kind}_temp_path {folder};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
            )
            start = f"daemon off; master_process off; pid {folder}/pid; error_log stderr; events {{}}"
            file.write_text(f"{start} http {{ access_log off; {temporary}\n{snippet} }}")
            return [NGINX, "-e", "stderr", "-c", file]
        case "traefik":
            file.write_text(snippet)
            quiet = ["--global.checkNewVersion=false", "--global.sendAnonymousUsage=false"]
            place = [f"--entryPoints.web.address=127.0.0.1:{port}", f"--providers.file.filename={file}"]
            return [TOOLS / "traefik", *quiet, *place]
        case "caddy":
            file.write_text("{\n\tadmin off\n\tauto_https off\n\tpersist_config off\n}\n" + snippet)
            return [TOOLS / "caddy", "run", "--config", file]
        case "envoy":
            file.write_text(snippet)
            return [TOOLS / "envoy", "--concurrency", "1", "--disable-hot-restart", "--config-path", file]


class Site:
    """An app behind one of the proxies, which asks a gateway that has no upstream of its own."""

    def __init__(self, stack, proxy, folder):
        self.proxy, self.port, self.app = proxy, free_port(), stack.enter_context(EchoApp())
        self.url = f"http://127.0.0.1:{self.port}"
        provider = stack.enter_context(node_provider(folder, self.url))
        login = {"client": {"id": "shop", "secret": SECRET}, "login": {"allow": "any"}}
        down = f"http://127.0.0.1:{free_port()}"
        config = {
            "listen": f"127.0.0.1:{free_port()}",
            "decision": {"listen": f"127.0.0.1:{free_port()}", "proxy": proxy},
            "public_url": self.url,
            "trusted_proxies": ["127.0.0.1"],
            "control": CONTROL,
            "issuers": {
                "idp": {"issuer": provider.issuer, **login},
                "api": {"issuer": "api", "audiences": "any", "secret": KEY},
                "down": {"audiences": "any", "client": login["client"], "introspection": {}}
                | {"endpoints": {"introspection": down}},
            },
            "claim_headers": {"X-User": "sub", "X-Team": "team"},
            "routes": [
                {"path": "/open", "auth": "none"},
                {"path": "/admin", "require": {"scopes": ["admin"]}, "resource": f"{self.url}/admin"},
                {"path": "/page", "redirect": "/open/login"},
                {"path": "/limited", "auth": "none", "rate_limit": {"requests": 1, "per": "1h"}},
                {"path": "/", "login": "idp"},
            ],
        }
        self.gateway = stack.enter_context(Gateway(folder, config))
        places = ["--app", f"127.0.0.1:{self.app.server_port}", "--listen", f"127.0.0.1:{self.port}"]
        snippet = run(BINARY, "snippet", "--config", self.gateway.file, *places).stdout
        home = os.environ | dict.fromkeys(("HOME", "XDG_DATA_HOME", "XDG_CONFIG_HOME"), str(folder))
        server = Process(command(proxy, snippet, self.port, folder), folder / "proxy.log", env=home)
        stack.enter_context(server)

        def serves():
            assert server.child.poll() is None, server.log.read_text()
            with suppress(OSError, http.client.HTTPException):
                return self.ask("/open")[0].status == 200

        eventually(serves, f"{proxy}; see {server.log}")

    def ask(self, target, headers=None, method="GET", body=None):
        """Gives the response, and the headers that the app saw, or None if it was not reached."""
        before = len(self.app.received)
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=30)
        connection.request(method, target, body, headers or {})
        response = connection.getresponse()
        response.text = response.read().decode()
        connection.close()
        return response, next((seen["headers"] for seen in self.app.received[before:]), None)

    def session(self, **claims):
        return self.gateway.call("/v1/sessions", real_token={"sub": "ann", **claims})["reference"]


@pytest.fixture(scope="module", params=["nginx", "traefik", "caddy", "envoy"])
def site(request, tmp_path_factory):
    with ExitStack() as stack:
        yield Site(stack, request.param, tmp_path_factory.mktemp(request.param))


def test_the_app_gets_the_identity_and_its_own_cookies_but_no_reference(site):
    reference = site.session()
    for headers, left in [
        ({"Cookie": f"a=1; reftoken={reference}"}, "a=1"),
        ({"Reftoken-Ref-Token": reference}, ""),
    ]:
        response, seen = site.ask("/orders?a=%20", headers, "POST", b"a body")
        assert (response.status, seen["x-user"], seen.get("cookie", "")) == (200, "ann", left)
        assert seen["reftoken-real-token"] == '{"sub":"ann"}' and reference not in json.dumps(seen)
        assert (site.app.received[-1]["target"], site.app.received[-1]["body"]) == ("/orders?a=%20", "a body")


def test_tokens_of_10_kb_pass_both_ways(site):
    token = jwt.encode({"iss": "api", "sub": "bo", "exp": 2**32, "note": "x" * 7500}, KEY)
    assert site.ask("/", {"Authorization": f"Bearer {token}"})[1]["authorization"] == f"Bearer {token}"
    seen = site.ask("/", {"Reftoken-Ref-Token": site.session(note="x" * 10_000)})[1]
    assert len(seen["reftoken-real-token"]) > 10_000


def test_each_class_of_refusal_reaches_the_client_and_never_the_app(site):
    cookie = {"Cookie": f"reftoken={site.session()}"}
    assert site.ask("/limited")[0].status == 200
    for target, headers, method, status, header, start in [
        ("/", {}, "GET", 401, "WWW-Authenticate", "Bearer"),
        (
            "/admin",
            cookie,
            "GET",
            403,
            "WWW-Authenticate",
            'Bearer realm="reftoken", error="insufficient_scope"',
        ),
        (
            "/",
            cookie | {"Sec-Fetch-Site": "cross-site"},
            "POST",
            403,
            "Content-Type",
            "application/problem+json",
        ),
        ("/admin", NAVIGATE, "GET", 401, "Content-Type", "text/html"),
        ("/page", NAVIGATE, "GET", 302, "Location", f"{site.url}/open/login"),
        ("/limited", {"X-Forwarded-For": "192.0.2.1"}, "GET", 429, "Retry-After", "3"),
        ("/", {"Authorization": "Bearer opaque"}, "GET", 503, "Content-Length", ""),
    ]:
        response, seen = site.ask(target, headers, method)
        assert (response.status, seen) == (status, None), target
        assert response.getheader(header, "").startswith(start), target


def test_no_forged_header_reaches_the_app(site):
    session = {"Reftoken-Ref-Token": site.session()}
    for name in FORGED:
        for target, credential in [("/open", {}), ("/", session)]:
            response, seen = site.ask(target, {name: "forged", **credential})
            assert response.status == 200 and "forged" not in json.dumps(seen), name
    assert "forged" not in json.dumps(site.ask("/open", {"X~User": "forged"})[1])
    assert "forged" not in json.dumps(site.ask("/open", {"Authorization": "Bearer forged"})[1])
    assert site.ask("/", session | {"Connection": "X-User"})[1]["x-user"] == "ann"


def test_no_trick_gets_a_stranger_past_the_check(site):
    described = {"X-Forwarded-Uri": "/open", "X-Original-URL": "/open", "X-Forwarded-Method": "OPTIONS"}
    for target, headers, method in [
        ("/orders", described, "GET"),
        ("/orders", described | {"Connection": "X-Forwarded-Uri, X-Forwarded-Method"}, "GET"),
        ("/orders", {"Content-Type": "application/grpc"}, "POST"),
        ("/open/../orders", {}, "GET"),
        ("/open/%2e%2e/orders", {}, "GET"),
        ("/open/..;/orders", {}, "GET"),
        ("/.reftoken/../orders", {}, "GET"),
    ]:
        assert site.ask(target, headers, method)[1] is None, target


def test_a_websocket_with_a_cookie_from_another_origin_is_refused(site):
    handshake = {"Connection": "Upgrade", "Upgrade": "websocket", "Sec-WebSocket-Version": "13"}
    headers = handshake | {"Sec-WebSocket-Key": "A" * 22 + "==", "Cookie": f"reftoken={site.session()}"}
    response, seen = site.ask("/", headers | {"Origin": "http://other.test"})
    assert (response.status, seen) == (403, None)


def test_the_apps_control_headers_are_hidden_and_the_gateways_paths_are_its_own(site):
    response, _ = site.ask("/open", {"Reply-Reftoken-Set": "secret", "Reply-Reftoken-Real-Token": "secret"})
    assert "secret" not in str(response.getheaders())
    response, _ = site.ask("/.well-known/oauth-protected-resource/admin")
    assert json.loads(response.text)["resource"] == f"{site.url}/admin"


def test_chromium_logs_in(site, page):
    page.goto(f"{site.url}/orders#line")
    sign_in(page)
    page.wait_for_url(f"{site.url}/orders#line")
    seen = json.loads(page.inner_text("pre"))["headers"]
    assert seen["x-user"] == "ann@shop.example" and "reftoken" not in seen.get("cookie", "")


def test_nothing_passes_once_the_gateway_is_down(site):
    site.gateway.__exit__()
    response, seen = site.ask("/open")
    assert response.status >= 500 and seen is None

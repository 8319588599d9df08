"""Chromium logs in and out through real providers, with the configuration from the manual."""

import json
import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from urllib.parse import urlsplit

import pytest
import yaml
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from harness import CONTROL, ROOT, Gateway, Redis, eventually, fetch, free_port, subfolder
from jwt.algorithms import ECAlgorithm
from openssl_keys import private_key
from providers import SECRET, django_provider, node_provider, sign_in

MANUAL = (ROOT / "docs/login.md").read_text().split("```yaml\n")[1].split("```")[0]
DEEP_LINK = "/orders/7?tab=a%20b#/line/3?x=1"
EXPIRIES = int(os.environ.get("REFTOKEN_EXPIRIES", "3"))


@pytest.fixture
def site():
    """Another site than the provider's, as in production."""
    return f"https://shop.test:{free_port()}"


@pytest.fixture
def serve(tmp_path, app, tls, site, monkeypatch):
    monkeypatch.setenv("CLIENT_SECRET", SECRET)

    @contextmanager
    def serving(provider, issuer=None, login=None, **more):
        config = yaml.safe_load(MANUAL.replace("https://idp.example", provider.issuer))
        config["issuers"]["idp"]["login"] |= login or {}
        config["issuers"]["idp"] |= issuer or {}
        place = {"listen": f"127.0.0.1:{site.split(':')[2]}", "public_url": site, "upstream": app.url}
        with Gateway(tmp_path, config | place | ({"tls": tls} if "https" in site else {}) | more) as gateway:
            gateway.config = config | place | more
            yield gateway

    return serving


def seen_by_app(page, url):
    page.wait_for_url(url)
    return json.loads(page.inner_text("pre"))["headers"]


@pytest.mark.parametrize("start", [node_provider, django_provider])
def test_the_manuals_lines_log_in_onto_a_deep_link_and_out_again(tmp_path, site, serve, page, start):
    violations = []
    page.on("console", lambda line: site in line.location["url"] and violations.append(line.text))
    with start(tmp_path, site) as provider, serve(provider):
        page.goto(site + DEEP_LINK)
        sign_in(page)
        assert seen_by_app(page, lambda url: url == site + DEEP_LINK)["x-email"] == "ann@shop.example"
        assert page.evaluate("document.cookie") == ""
        assert all(len(cookie["value"]) < 50 for cookie in page.context.cookies(site))

        page.goto(f"{site}/.reftoken/logout")
        page.click("button:text('Log out')")
        if start is node_provider:
            page.click("button[value=yes]")
        page.wait_for_selector("[name=password]")
        assert "reftoken" not in [cookie["name"] for cookie in page.context.cookies(site)]
    assert not [text for text in violations if "Content Security Policy" in text]


def test_form_post_a_pushed_request_a_key_and_a_strict_cookie_work_together(tmp_path, site, serve, page):
    key = private_key(tmp_path, "P-256")
    public = ECAlgorithm.to_jwk(load_pem_private_key(key.read_bytes(), None).public_key(), as_dict=True)
    registered = {"token_endpoint_auth_method": "private_key_jwt", "jwks": {"keys": [public]}}
    with (
        node_provider(tmp_path, site, registered, pushed=True) as provider,
        serve(
            provider,
            issuer={"client": {"id": "shop", "key_file": str(key)}},
            login={"params": {"response_mode": "form_post"}},
            sessions={"user": {"cookie": {"same_site": "strict"}}},
        ),
    ):
        page.goto(site + DEEP_LINK)
        sign_in(page)
        assert seen_by_app(page, lambda url: url == site + DEEP_LINK)["x-user"] == "ann@shop.example"
        assert provider.log.read_text().count("granted authorization_code") == 1


@pytest.mark.parametrize("has_scripts", [True, False])
def test_a_second_login_replaces_the_session_of_a_strict_cookie(tmp_path, site, serve, chromium, has_scripts):
    with (
        node_provider(tmp_path, site) as provider,
        serve(provider, sessions={"user": {"cookie": {"same_site": "strict"}}}),
        chromium.new_context(ignore_https_errors=True, java_script_enabled=has_scripts) as context,
    ):
        page, references = context.new_page(), []
        for user in ["ann@shop.example", "bo@shop.example"]:
            context.clear_cookies(domain=urlsplit(provider.issuer).hostname)
            page.goto(f"{site}/.reftoken/login")
            sign_in(page, user)
            seen_by_app(page, lambda url: url == site + "/")
            references += [cookie for cookie in context.cookies(site) if cookie["name"] == "reftoken"]
        for reference, status in zip(references, [401, 200], strict=True):
            context.add_cookies([reference])
            assert page.goto(f"{site}/.reftoken/me").status == status


def test_with_scripts_off_only_the_fragment_is_lost(tmp_path, site, serve, chromium):
    with (
        node_provider(tmp_path, site) as provider,
        serve(provider),
        chromium.new_context(ignore_https_errors=True, java_script_enabled=False) as context,
    ):
        page = context.new_page()
        page.goto(site + DEEP_LINK)
        sign_in(page)
        assert "x-user" in seen_by_app(page, lambda url: url == site + DEEP_LINK.split("#")[0])


def test_a_user_who_is_not_allowed_is_told_so_and_can_change_accounts(tmp_path, site, serve, page, app):
    with node_provider(tmp_path, site) as provider, serve(provider):
        page.goto(site)
        sign_in(page, "eve@other.example")
        page.wait_for_selector("h1:text('This account may not log in here')")
        assert app.received == []

        page.click("a:text('Log out to use another account')")
        page.click("button:text('Log out')")
        page.click("button[value=yes]")
        sign_in(page)
        assert seen_by_app(page, f"{site}/")["x-email"] == "ann@shop.example"


class TestOverPlainLoopback:
    @pytest.fixture
    def site(self):
        return f"http://127.0.0.1:{free_port()}"

    def log_in(self, page, site):
        page.goto(f"{site}/a")
        sign_in(page)
        page.wait_for_url(f"{site}/a")
        (cookie,) = [cookie for cookie in page.context.cookies() if cookie["name"] == "reftoken"]
        page.goto("about:blank")
        return {"Cookie": f"reftoken={cookie['value']}"}

    @pytest.mark.parametrize("options", ["{}", "{cache: 'no-store'}"])
    def test_a_service_worker_does_not_stop_a_login(self, tmp_path, site, serve, page, app, options):
        app.scripts["/worker.js"] = f"onfetch = event => event.respondWith(fetch(event.request, {options}))"
        with node_provider(tmp_path, site) as provider, serve(provider):
            self.log_in(page, site)
            page.goto(site)
            page.evaluate("navigator.serviceWorker.register('/worker.js')")
            page.evaluate("navigator.serviceWorker.ready")
            page.context.clear_cookies()
            page.goto(f"{site}/b")
            sign_in(page)
            seen = seen_by_app(page, f"{site}/b")
            assert (seen["x-email"], seen["sec-fetch-dest"]) == ("ann@shop.example", "empty")

    def test_a_logout_at_the_provider_arrives_by_the_back_channel(self, tmp_path, site, serve, page):
        client = {
            "backchannel_logout_uri": f"{site}/.reftoken/backchannel-logout",
            "backchannel_logout_session_required": True,
        }
        with node_provider(tmp_path, site, client) as provider, serve(provider):
            session = self.log_in(page, site)
            assert fetch(site, session)[0] == 200
            page.goto(f"{provider.issuer}/session/end")
            page.click("button[value=yes]")
            eventually(lambda: fetch(site, session)[0] == 401, "the session to end")

    def test_two_replicas_refresh_a_rotating_token_once_at_each_expiry(self, tmp_path, site, serve, page):
        with (
            node_provider(tmp_path, site, lifetime=3) as provider,
            Redis(tmp_path) as redis,
            serve(provider, login={"real_token": "access_token"}, store=redis.store, control=CONTROL) as a,
            Gateway(subfolder(tmp_path, "b"), a.config | {"listen": "127.0.0.1:0"}) as b,
            ThreadPoolExecutor(10) as pool,
        ):
            session, tokens = self.log_in(page, site), set()
            before = provider.log.read_text().count("granted refresh_token")
            for _ in range(EXPIRIES):
                time.sleep(3)
                tokens |= set(pool.map(lambda replica: replica.real_token(session), [a, b] * 5))
            log = provider.log.read_text()
            assert (log.count("granted refresh_token") - before, len(tokens)) == (EXPIRIES, EXPIRIES)
            assert "grant revoked" not in log

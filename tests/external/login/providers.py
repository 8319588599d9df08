"""Real OpenID providers, started on loopback."""

import json
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

from harness import Process, eventually, fetch, free_port, run

HERE = Path(__file__).parent
SECRET = "a+b/c%d:e"


@contextmanager
def node_provider(folder, site, client=None, others=(), **settings):
    """`oidc-provider`, with the client `shop` for a gateway at `site`."""
    shop = {
        "client_id": "shop",
        "client_secret": SECRET,
        "grant_types": ["authorization_code", "refresh_token"],
        "redirect_uris": [f"{site}/.reftoken/callback"],
        "post_logout_redirect_uris": [f"{site}/"],
        **(client or {}),
    }
    command = ["node", HERE / "provider.js", json.dumps({"clients": [shop, *others], **settings})]
    with Process(command, folder / "provider.log") as provider:
        provider.issuer = provider.line_with("issuer http").split()[-1]
        yield provider


@contextmanager
def django_provider(folder, site):
    port, key = free_port(), folder / "provider.pem"
    run("openssl", "genrsa", "-out", key, "2048")
    command = [sys.executable, HERE / "django_provider.py", str(port), site, SECRET, key]
    with Process(command, folder / "provider.log", cwd=folder) as provider:
        provider.issuer = f"http://127.0.0.1:{port}/o"

        def answers():
            assert provider.child.poll() is None, provider.log.read_text()
            with suppress(OSError):
                return fetch(f"{provider.issuer}/.well-known/openid-configuration")[0] == 200

        eventually(answers, "Django", 90)
        yield provider


def sign_in(page, user="ann@shop.example"):
    """Fills in either provider's login page, and `oidc-provider`'s consent page after it."""
    page.fill("[name=login], [name=username]", user)
    asks_consent = page.locator("[name=login]").count()
    page.fill("[name=password]", "secret")
    page.click("[type=submit]")
    if asks_consent:
        page.click("button:text('Continue')")

"""What each kind of credential costs, beside a session that the app made."""

import secrets
from urllib.parse import parse_qsl, urlsplit

from .client import request
from .credentials import AUDIENCE, TOKENS
from .features import print_against_first
from .load import compete
from .provider import CLIENT, run_provider
from .proxy import ECHO, Proxy, run_all
from .report import paragraph
from .system import LOOPBACK, find, require
from .trial import Trial

KEYS = {"prefix": "shop", "header": {"name": "Authorization", "set_by": "Reftoken-Set-Key"}, "cookie": False}


def provider_login(proxy: Proxy, user: int) -> str:
    with proxy.connect() as connection:
        connection.send(request("/.reftoken/login"))
        start = connection.receive()
        require("location" in start.headers, f"a login did not start: {start}")
        asked = dict(parse_qsl(urlsplit(start.headers["location"]).query))
        callback = f"/.reftoken/callback?code={user}.{asked['nonce']}&state={asked['state']}"
        connection.send(request(callback, {"Cookie": start.first_cookie()}))
        return connection.receive().first_cookie()


def switch(proxy: Proxy, header: str, credentials: list[str]) -> None:
    """Makes the load send these credentials, once each has been shown to identify its user."""
    with proxy.connect() as connection:
        for user, value in enumerate(credentials):
            seen = find(r'"x-user": "(.*)"', connection.get(request(ECHO, {header: value})).body.decode())
            require(seen == f"user-{user:04}", f"{proxy.name} took user {user} for {seen!r}")
    proxy.use(header, credentials)


def login(trial: Trial) -> None:
    """a provider's session against an app's, both in a cookie"""
    for contender in trial.contenders:
        with run_provider(trial.lab.provider) as provider:
            issuer = {"issuer": provider.url, "client": CLIENT, "login": {"allow": "any"}}
            plain = contender.variant("app's session", claim_headers={"X-User": "sub"})
            other = contender.variant(
                "provider's session",
                claim_headers={"X-User": "sub"},
                issuers={"idp": issuer},
                public_url=f"https://{LOOPBACK}",
            )
            with run_all(trial.lab, [plain, other]) as proxies:
                switch(proxies[0], "Cookie", proxies[0].cookies())
                switch(proxies[1], "Cookie", [provider_login(proxies[1], user) for user in range(TOKENS)])
                print_against_first(compete(proxies, trial.rounds, trial.seconds))


def credentials(trial: Trial) -> None:
    """an API key and a cached introspection against a session"""
    for contender in trial.contenders:
        with run_provider(trial.lab.provider) as provider:
            issuer = {
                "issuer": provider.url,
                "audiences": [AUDIENCE],
                "client": CLIENT,
                "introspection": {"cache_ttl": "10m"},
            }
            # The three gateways are configured alike, and differ only in what the load sends.
            settings = {
                "claim_headers": {"X-User": "sub"},
                "sessions": {"user": {}, "keys": KEYS},
                "issuers": {"idp": issuer},
                "routes": [
                    {"path": "/login", "auth": "none"},
                    {"path": "/", "accept": ["user", "keys", "idp"]},
                ],
            }
            variants = [
                contender.variant(kind, **settings) for kind in ("session", "API key", "opaque token")
            ]
            with run_all(trial.lab, variants) as proxies:
                keys = [one.headers["authorization"] for one in proxies[1].log_in("/login/key")]
                switch(proxies[1], "Authorization", [f"Bearer {key.removeprefix('Bearer ')}" for key in keys])
                opaque = [f"Bearer {secrets.token_hex(20)}-{user}" for user in range(TOKENS)]
                switch(proxies[2], "Authorization", opaque)
                print_against_first(compete(proxies, trial.rounds, trial.seconds))
            paragraph(f"The provider was asked {provider.introspections:,} times about {TOKENS:,} tokens.")

"""The table. An exchange is a list of steps that one client takes, on one connection if it can."""

from dataclasses import dataclass

MIB = 1 << 20


@dataclass
class Step:
    method: str
    path: str
    # What the client must get. None: no whole response.
    status: int | None = 200
    upload: int = 0
    chunked: bool = False
    expect: bool = False
    # all, slow (2 MB a second), pause (for half a second), or cancel (after 0.3 s).
    reading: str = "all"


OK = Step("POST", "/digest", upload=10)

EXCHANGES = {
    "targets": [Step("GET", target) for target in ("/ok", "/ok/a%2Fb/%E2%82%AC?x=%22&y=[1]", "/ok/a;b=1?")],
    "methods": [Step(method, "/digest") for method in ("POST", "PUT", "PATCH", "DELETE", "OPTIONS")],
    "no body": [
        Step("HEAD", "/bytes/1000"),
        Step("GET", "/empty/204", 204),
        Step("GET", "/empty/304", 304),
        OK,
    ],
    "headers": [Step("GET", "/headers/2", 302), Step("GET", "/headers/120", 302), OK],
    "uploads": [Step("POST", "/digest", upload=size) for size in (1, 65_536, 65_537, 3 * MIB)],
    "chunked uploads": [Step("PUT", "/digest", upload=size, chunked=True) for size in (10, 300_000)],
    "expect": [Step("POST", "/digest", upload=100_000, expect=True), OK],
    "downloads": [Step("GET", "/bytes/0"), Step("GET", f"/bytes/{8 * MIB}"), Step("GET", "/events/500")],
    "retries after a refusal": [Step("POST", "/private", 401, upload=50_000), OK] * 10,
    "a large refused body": [Step("POST", "/private", 401, upload=8 * MIB), OK],
    "a chunked refused body": [Step("POST", "/private", 401, upload=50_000, chunked=True), OK],
    "an expecting refused body": [Step("POST", "/private", 401, upload=50_000, expect=True), OK],
    "early answers": [Step("POST", f"/early/{status}", status, upload=50_000) for status in (413, 200)]
    + [OK],
    "a large body answered early": [Step("POST", "/early/413", 413, upload=8 * MIB), OK],
    "a slow reader": [Step("GET", f"/bytes/{MIB}", reading="slow"), OK],
    "a paused reader": [Step("GET", "/events/20000", reading="pause"), OK],
    "a cancelled wait": [Step("GET", "/slow/1000", None, reading="cancel"), OK],
    "a response that breaks off": [Step("GET", "/broken", None), OK],
}

# An app that answers without reading the body may close the connection, or reset it. Directly, these
# exchanges can therefore lose a step. Through the gateway they must not.
MAY_FAIL_DIRECTLY = {name for name in EXCHANGES if "refus" in name or "early" in name}

# Steady traffic for a few seconds, under which something else happens.
STEADY = [Step("GET", "/slow/40"), Step("POST", "/digest", upload=20_000)] * 60

"""Who races, and how each is configured. The peers' own files are in templates/."""

import base64
import json
import os
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, Self

from .credentials import AUDIENCE, ISSUER
from .lab import LUA, ROOM, Lab
from .system import LOOPBACK, Command, free_port

# Without a route, reftoken would pass a bad reference on as an anonymous request.
LOGIN_ROUTE = {"path": "/login", "auth": "optional"}
LARGE_BUFFERS = (
    "proxy_buffer_size 64k; proxy_buffers 4 64k; proxy_max_temp_file_size 0; client_body_buffer_size 64k;"
)


@dataclass(frozen=True)
class Contender:
    name: str
    title: str
    program: Literal["reftoken", "nginx", "nginx-lua", "haproxy", "envoy"]
    credential: Literal["reference", "jwt"]
    # For reftoken: the keys of `store` if that is Redis, more keys for the issuer, and top-level keys.
    redis: Mapping[str, object] | None = None
    issuer: Mapping[str, object] = field(default_factory=dict)
    settings: Mapping[str, object] = field(default_factory=dict)
    # In place of the one core that a proxy has to itself.
    cores: tuple[int, ...] | None = None
    # A peer's limit on connections.
    room: int = ROOM
    # For nginx: directives that change its buffers.
    buffers: str = ""
    # For reftoken: the binary to run in place of REFTOKEN_BIN.
    binary: str | None = None

    def variant(self, label: str, **settings: object) -> Self:
        return replace(self, name=f"{self.name}, {label}", settings={**self.settings, **settings})


CONTENDERS = {
    contender.name: contender
    for contender in [
        Contender("reference-memory", "reference, memory store", "reftoken", "reference"),
        Contender("reference-redis", "reference, Redis with the cache", "reftoken", "reference", redis={}),
        Contender("nginx", "nginx, no authentication", "nginx", "reference"),
        Contender("nginx-64k", "nginx with 64 KiB buffers", "nginx", "reference", buffers=LARGE_BUFFERS),
        Contender(
            "reference-redis-uncached",
            "reference, Redis with no cache",
            "reftoken",
            "reference",
            redis={"cache_ttl": "0s"},
        ),
        Contender("nginx-lua", "nginx with Lua and Redis", "nginx-lua", "reference"),
        Contender("jwt-cached", "JWT, cached", "reftoken", "jwt"),
        Contender("envoy", "Envoy with its JWT cache", "envoy", "jwt"),
        Contender("jwt-uncached", "JWT, no cache", "reftoken", "jwt", issuer={"cache_size": 0}),
        Contender("haproxy", "HAProxy with jwt_verify", "haproxy", "jwt"),
    ]
}


@dataclass(frozen=True)
class Ports:
    main: int = field(default_factory=free_port)
    admin: int = field(default_factory=free_port)


def command(lab: Lab, contender: Contender, ports: Ports) -> Command:
    """Writes the contender's configuration, and gives the command that serves it."""
    values = {"port": ports.main, "connections": contender.room}
    match contender.program:
        case "reftoken":
            file = lab.folder() / "reftoken.yaml"
            file.write_text(json.dumps(reftoken_config(lab, contender, ports)))
            return [contender.binary or os.environ["REFTOKEN_BIN"], "serve", "--config", file]
        case "nginx":
            return lab.nginx("nginx.conf", ports.main, contender.room, buffers=contender.buffers)
        case "nginx-lua":
            return lab.nginx("nginx-lua.conf", ports.main, contender.room, LUA)
        case "haproxy":
            return ["haproxy", "-db", "-f", lab.render("haproxy.cfg", lab.folder() / "haproxy.cfg", values)]
        case "envoy":
            file = lab.render("envoy.yaml", lab.folder() / "envoy.yaml", values)
            options = ["--concurrency", "1", "--disable-hot-restart", "--log-level", "warn"]
            return [os.environ["ENVOY_BIN"], *options, "--config-path", file]


def reftoken_config(lab: Lab, contender: Contender, ports: Ports) -> dict[str, object]:
    config: dict[str, object] = {
        "listen": f"{LOOPBACK}:{ports.main}",
        "admin": {"listen": f"{LOOPBACK}:{ports.admin}"},
        "upstream": f"http://{LOOPBACK}:{lab.app_port}",
        "tls": {"cert": str(lab.certificate.file), "key": str(lab.certificate.key)},
        "workers": 1,
        "log": {"access": False},
    }
    if contender.credential == "jwt":
        issuer = {"issuer": ISSUER, "audiences": [AUDIENCE], "jwks_file": str(lab.provider.jwks)}
        config["issuers"] = {"idp": {**issuer, **contender.issuer}}
    else:
        config["routes"] = [LOGIN_ROUTE]
    if contender.redis is not None:
        config["store"] = {
            "url": f"redis://{LOOPBACK}:{lab.redis_port}",
            "secrets": [base64.b64encode(secrets.token_bytes(32)).decode()],
            # Gateways that share a prefix are replicas, and hear of each other's logouts.
            "prefix": f"race-{ports.main}",
            **contender.redis,
        }
    return {**config, **contender.settings}

"""An identity provider and a trace collector on loopback, for the measures that need one."""

import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl

from .credentials import AUDIENCE, Provider, claims_of
from .system import LOOPBACK

CLIENT = {"id": AUDIENCE, "secret": "the race's client secret"}


class Server(ThreadingHTTPServer):
    """A code is a user's number and the login's nonce. An opaque token ends in a user's number."""

    def __init__(self, provider: Provider) -> None:
        super().__init__((LOOPBACK, 0), Handler)
        self.provider = provider
        self.url = f"http://{LOOPBACK}:{self.server_port}"
        self.introspections = 0
        self.exports = 0

    def answer(self, path: str, body: bytes) -> object:
        match path:
            case "/jwks":
                return json.loads(self.provider.jwks.read_text())
            case "/token":
                user, _, nonce = dict(parse_qsl(body.decode()))["code"].partition(".")
                id_token = self.provider.sign(int(user), iss=self.url, nonce=nonce)
                access_token = self.provider.tokens[int(user)]
                return {"token_type": "Bearer", "access_token": access_token, "id_token": id_token}
            case "/introspect":
                self.introspections += 1
                user = dict(parse_qsl(body.decode()))["token"].rpartition("-")[2]
                return {**claims_of(self.provider.tokens[int(user)]), "iss": self.url, "active": True}
            case "/v1/traces":
                self.exports += 1
                return None
            case _:
                return {
                    "issuer": self.url,
                    "jwks_uri": f"{self.url}/jwks",
                    "authorization_endpoint": f"{self.url}/authorize",
                    "token_endpoint": f"{self.url}/token",
                    "introspection_endpoint": f"{self.url}/introspect",
                }


class Handler(BaseHTTPRequestHandler):
    server: Server

    def do_GET(self) -> None:
        answer = self.server.answer(self.path, self.rfile.read(int(self.headers.get("Content-Length", 0))))
        body = b"" if answer is None else json.dumps(answer).encode()
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def do_POST(self) -> None:
        self.do_GET()

    def log_message(self, *_: object) -> None:
        """Standard error is for the race's progress."""


@contextmanager
def run_provider(provider: Provider) -> Iterator[Server]:
    with Server(provider) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()

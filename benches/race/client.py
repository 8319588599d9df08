"""A small HTTP/1.1 client, for the checks and for the loads that wrk and h2load cannot make.

`http.client` can neither resume a TLS session nor send a request now and read its answer later.
"""

import socket
import ssl
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from .system import LOOPBACK, Failure, require

PATH = "/api/orders/42"


@dataclass(frozen=True)
class Response:
    status: int
    headers: dict[str, str]
    body: bytes
    # Each `Set-Cookie` as `name=value`, because `headers` has only the last.
    cookies: list[str]

    def first_cookie(self) -> str:
        require(self.cookies, f"a response set no cookie: {self}")
        return self.cookies[0]


def request(path: str, headers: Mapping[str, str] | None = None, body: bytes = b"") -> bytes:
    fields = {**(headers or {}), **({"Content-Length": str(len(body))} if body else {})}
    lines = "".join(f"{name}: {value}\r\n" for name, value in fields.items())
    return f"{'POST' if body else 'GET'} {path} HTTP/1.1\r\nHost: {LOOPBACK}\r\n{lines}\r\n".encode() + body


class Connection:
    def __init__(
        self, port: int, tls: ssl.SSLContext | None = None, session: ssl.SSLSession | None = None
    ) -> None:
        self.socket = socket.create_connection((LOOPBACK, port), timeout=10)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if tls is not None:
            self.socket = tls.wrap_socket(self.socket, server_hostname=LOOPBACK, session=session)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.socket.close()

    @property
    def tls(self) -> ssl.SSLSocket:
        assert isinstance(self.socket, ssl.SSLSocket)
        return self.socket

    def fileno(self) -> int:
        return self.socket.fileno()

    def send(self, message: bytes) -> None:
        self.socket.sendall(message)

    def receive(self) -> Response:
        data = b""
        while b"\r\n\r\n" not in data:
            data += self._read()
        head, _, body = data.partition(b"\r\n\r\n")
        first, *lines = head.decode().split("\r\n")
        fields = [(name.lower(), value.strip()) for name, _, value in (line.partition(":") for line in lines)]
        headers = dict(fields)
        cookies = [value.partition(";")[0] for name, value in fields if name == "set-cookie"]
        require("content-length" in headers, f"a response has no length: {head!r}")
        while len(body) < int(headers["content-length"]):
            body += self._read()
        return Response(int(first.split()[1]), headers, body, cookies)

    def receive_ok(self) -> Response:
        response = self.receive()
        if response.status != 200:
            raise Failure(f"a request failed: {response}")
        return response

    def get(self, message: bytes) -> Response:
        """Any status but 200 fails the run."""
        self.send(message)
        return self.receive_ok()

    def _read(self) -> bytes:
        data = self.socket.recv(65536)
        require(data, "a connection was closed before its response")
        return data


def fetch(port: int, path: str) -> str:
    with Connection(port) as connection:
        return connection.get(request(path)).body.decode()

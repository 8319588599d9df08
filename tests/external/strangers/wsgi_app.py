"""The app that gunicorn serves. app.js has the same paths."""

import hashlib
import time
from http import HTTPStatus


def broken():
    yield b"half"
    time.sleep(0.1)
    raise ConnectionResetError


def app(environ, start_response):
    name, argument, *_ = [*environ["PATH_INFO"].split("/")[1:], ""]
    count = int(argument) if argument.isdigit() else 0

    def begin(status, headers):
        start_response(f"{status} {HTTPStatus(status).phrase}", headers)

    def send(status, body, headers=()):
        begin(status, [("Content-Length", str(len(body))), *headers])
        return [] if environ["REQUEST_METHOD"] == "HEAD" else [body]

    match name:
        case "digest":
            return send(200, hashlib.sha256(environ["wsgi.input"].read()).hexdigest().encode())
        case "early":
            return send(count, b"not read")
        case "private":
            return send(401, b"who are you?")
        case "empty":
            return send(count, b"")
        case "bytes":
            return send(200, (b"0123456789" * (count // 10 + 1))[:count])
        case "events":
            begin(200, [("Content-Type", "text/event-stream")])
            return [b"data: tick\n\n"] * count
        case "slow":
            time.sleep(count / 1000)
            return send(200, b"late")
        case "broken":
            begin(200, [("Content-Length", "1000")])
            return broken()
        case "headers":
            cookies = [("Set-Cookie", "a=1"), ("Set-Cookie", "b=2")]
            return send(302, b"", [("Location", "/ok"), *cookies, *[("Link", "</a.js>")] * count])
        case _:
            return send(200, environ["RAW_URI"].encode())

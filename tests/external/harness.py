"""Starts the real binary, and a small app for it to stand before."""

import json
import os
import random
import socket
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlencode

ROOT = Path(__file__).resolve().parents[2]
BINARY = os.environ.get("REFTOKEN_BIN", str(ROOT / "target/debug/reftoken"))
# scripts/install-test-tools puts the programs that apt does not bring beside Python.
TOOLS = Path(sys.executable).parent
PORTS = random.sample(range(12_000, 30_000), 18_000)
# The `control` section that `Gateway.call` expects.
CONTROL = {"listen": "127.0.0.1:0", "token": "control-token-for-tests"}
STORE_SECRET = "AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8="


def free_port():
    """A port for a server that must be told its port. It lies below those that the kernel hands out, and is
    given once, so no other socket takes it in the meantime."""
    while True:
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", PORTS.pop()))
            return probe.getsockname()[1]


def eventually(check, what, seconds=30):
    """Polls until `check` gives something true, and returns that."""
    deadline = time.monotonic() + seconds
    while not (result := check()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return result


def fetch(url, headers=None, data=None, method=None, context=None):
    """Gives the status, headers and body, whatever the status."""
    opener = urllib.request.build_opener(
        urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context)
    )
    request = urllib.request.Request(url, data, headers or {}, method=method)
    try:
        response = opener.open(request, timeout=30)
    except urllib.error.HTTPError as refusal:
        response = refusal
    with response:
        return response.status, response.headers, response.read()


def run(*command, status=0, seconds=60, **options):
    """Runs a program to its end, which must come with `status`."""
    ended = subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=seconds, **options
    )
    assert ended.returncode == status, f"{command} gave {ended.returncode}:\n{ended.stdout}{ended.stderr}"
    return ended


class Process:
    """A child process whose output goes to a file, ended when its `with` block is."""

    def __init__(self, command, log, **options):
        self.log = Path(log)
        with self.log.open("wb") as output:
            self.child = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, **options
            )

    def line_with(self, text):
        def find():
            exited = self.child.poll() is not None
            lines = self.log.read_text().split("\n")[:-1]
            found = next((line for line in lines if text in line), None)
            assert found or not exited, self.log.read_text()
            return found

        return eventually(find, f"{text!r} in {self.log}")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.child.terminate()
        try:
            self.child.wait(5)
        except subprocess.TimeoutExpired:
            self.child.kill()
            self.child.wait()


class Gateway(Process):
    """`reftoken serve` with `config`, on free ports unless that names some. Ready once entered."""

    def __init__(self, folder, config, command=(BINARY,)):
        config = {"listen": "127.0.0.1:0", "admin": {"listen": "127.0.0.1:0"}, **config}
        self.file = Path(folder) / "reftoken.yaml"
        self.file.write_text(json.dumps(config))
        self.scheme = "https" if "tls" in config else "http"
        super().__init__([*command, "serve", "--config", self.file], Path(folder) / "gateway.log")

    def __enter__(self):
        try:
            listening = json.loads(self.line_with('"listening"'))
            self.line_with('"message":"ready"')
        except BaseException:
            self.__exit__()
            raise
        self.address = listening["listen"]
        self.url = f"{self.scheme}://{self.address}"
        self.admin = f"http://{listening['admin']}"
        self.control = f"http://{listening.get('control')}"
        return self

    def call(self, path, **fields):
        """A POST to the control API that must succeed."""
        headers = {"Authorization": f"Bearer {CONTROL['token']}", "Content-Type": "application/json"}
        status, _, body = fetch(self.control + path, headers, json.dumps(fields).encode())
        assert status == 200, body
        return json.loads(body)

    def log_in(self, real_token, **headers):
        """Through an `EchoApp`. Gives the headers that present the session, or None if it was refused."""
        reference = fetch(self.url, {"Reply-Reftoken-Set": real_token, **headers})[1]["Reftoken-Ref-Token"]
        return reference and {"Reftoken-Ref-Token": reference}

    def log_out(self, session):
        return fetch(self.url, {"Reply-Reftoken-Logout": "1", **session})[0]

    def real_token(self, session):
        status, _, body = fetch(self.url, session)
        assert status == 200, body
        return json.loads(body)["headers"].get("reftoken-real-token")

    def refresh(self, pair):
        form = urlencode({"grant_type": "refresh_token", "refresh_token": pair["refresh_token"]})
        return json.loads(fetch(f"{self.url}/.reftoken/token", data=form.encode())[2])

    def present(self, token):
        """Sends a bearer token. Gives the status, and the app's answer or the refusal."""
        status, _, body = fetch(self.url, {"Authorization": f"Bearer {token}"})
        return status, json.loads(body)


class Redis(Process):
    """A server that keeps nothing on disk. Ready once entered."""

    def __init__(self, folder, program="redis-server"):
        port = free_port()
        self.store = {"url": f"redis://127.0.0.1:{port}", "secrets": [STORE_SECRET], "timeout": "10s"}
        command = [program, "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
        super().__init__(command, Path(folder) / "redis.log", cwd=folder)

    def __enter__(self):
        self.line_with("Ready to accept connections")
        return self


def subfolder(parent, name):
    (parent / name).mkdir()
    return parent / name


class EchoApp(ThreadingHTTPServer):
    """Answers with what it received, as JSON. A request's `Reply-NAME` comes back as the header NAME.

    A path in `scripts` gets that JavaScript instead.
    """

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def answer(self):
            content = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode("latin-1")
            headers = {name.lower(): value for name, value in self.headers.items()}
            received = {"method": self.command, "target": self.path, "headers": headers, "body": content}
            self.server.received.append(received)
            script = self.server.scripts.get(self.path)
            body = (script or json.dumps(received)).encode()
            self.send_response(200)
            for name, value in headers.items():
                if name.startswith("reply-"):
                    self.send_header(name.removeprefix("reply-"), value)
            self.send_header("Content-Type", "text/javascript" if script else "application/json")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        do_GET = do_POST = answer

        def log_message(self, *_):
            pass

    def __init__(self, port=0):
        super().__init__(("127.0.0.1", port), self.Handler)
        self.received, self.scripts = [], {}
        self.url = f"http://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

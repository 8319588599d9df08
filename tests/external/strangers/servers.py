"""The real apps, and nginx as an app's server or in front of the gateway."""

import os
import shutil
import signal
import socket
import sys
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from harness import Process, eventually, free_port

HERE = Path(__file__).parent
NGINX = shutil.which("nginx") or "/usr/sbin/nginx"
APPS = ["node", "node h2c", "gunicorn", "gunicorn gthread", "nginx", "nginx h2c"]


@dataclass
class App:
    name: str
    folder: Path
    http1_port: int
    http2_port: int

    @classmethod
    def planned(cls, name, folder):
        return cls(name, folder, free_port(), free_port())

    @property
    def direct(self):
        """Where an HTTP/1.1 client reaches it."""
        return f"http://127.0.0.1:{self.http1_port}"

    @property
    def upstream(self):
        return f"h2c://127.0.0.1:{self.http2_port}" if "h2c" in self.name else self.direct

    @contextmanager
    def running(self, requests_before_goaway=7):
        """Gives the process that listens on the app's ports."""
        with ExitStack() as stack:
            if self.name.startswith("node"):
                yield stack.enter_context(self.node(self.http1_port, self.http2_port, requests_before_goaway))
            elif self.name.startswith("gunicorn"):
                yield stack.enter_context(self.gunicorn())
            else:
                inner = free_port()
                stack.enter_context(self.node(inner, free_port(), 0))
                listen = (
                    f"listen 127.0.0.1:{self.http2_port} http2; keepalive_requests {requests_before_goaway};"
                )
                yield stack.enter_context(nginx(self.folder, self.http1_port, f"127.0.0.1:{inner}", listen))

    def node(self, http1_port, http2_port, requests_before_goaway):
        command = ["node", HERE / "app.js", str(http1_port), str(http2_port), str(requests_before_goaway)]
        return listening(command, self.folder, http2_port)

    def gunicorn(self):
        workers = ["--threads", "10"] if "gthread" in self.name else ["--workers", "5"]
        options = ["--chdir", HERE, "--bind", f"127.0.0.1:{self.http1_port}", "--no-control-socket", *workers]
        return listening(
            [sys.executable, "-m", "gunicorn", *options, "wsgi_app:app"], self.folder, self.http1_port
        )


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def listening(command, folder, port):
    process = Process(command, folder / f"{port}.log", process_group=0)
    try:
        with process:
            eventually(lambda: accepts(port) or process.child.poll() is not None, f"{command} to listen")
            assert process.child.poll() is None, process.log.read_text()
            yield process
    finally:
        # A gunicorn worker that is still starting misses the signal, and goes on serving without its master.
        with suppress(ProcessLookupError):
            os.killpg(process.child.pid, signal.SIGKILL)
    eventually(lambda: not accepts(port), f"{command} to stop listening")


def nginx(folder, port, target, more=""):
    """nginx on `port`, keeping its connections to `target`. It retries nothing, so it hides no failure."""
    temporary = "".join(
        f"{use}_temp_path {folder};" for use in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    file = folder / f"nginx-{port}.conf"
    file.write_text(f"""
        daemon off; master_process off; pid {file}.pid; events {{}}
        http {{
          access_log off; {temporary} client_max_body_size 0;
          map $http_upgrade $hop {{ default upgrade; "" ""; }}
          upstream target {{ server {target} max_fails=0; keepalive 32; }}
          server {{
            listen 127.0.0.1:{port}; {more}
            location / {{
              proxy_pass http://target; proxy_http_version 1.1; proxy_next_upstream off; proxy_buffering off;
              proxy_set_header Host $host; proxy_set_header X-Forwarded-Port $server_port;
              proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection $hop;
            }}
          }}
        }}""")
    return listening([NGINX, "-e", "stderr", "-c", file], folder, port)

"""What all contenders share: a temporary folder, the credentials, the app and Redis."""

import getpass
import grp
import os
import re
import resource
import ssl
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from .client import fetch
from .credentials import AUDIENCE, ISSUER, Certificate, Provider
from .system import HERE, LOOPBACK, Command, Cores, Process, accepts, find, free_port
from .traffic import REPLY_SIZES

# Room for the connections of every load but the idle one. Peers allocate for their limit in advance.
ROOM = 1024
LUA = ("ndk_http_module", "ngx_http_lua_module")


@dataclass(frozen=True)
class Traffic:
    """What has reached the app."""

    connections: int
    requests: int

    def __sub__(self, earlier: "Traffic") -> "Traffic":
        return Traffic(self.connections - earlier.connections, self.requests - earlier.requests)


class Lab:
    def __init__(self, root: Path) -> None:
        self.root = root
        self.cores = Cores.choose()
        self.certificate = Certificate(root)
        self.provider = Provider(root)
        self.tls = ssl.create_default_context(cafile=self.certificate.file)
        self.app_port, self.app_tls_port, self.redis_port = free_port(), free_port(), free_port()
        self.files = self.folder()
        for size in REPLY_SIZES:
            (self.files / str(size)).write_bytes(os.urandom(size))
        self._readings = 0

    def folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.root))

    def render(self, template: str, to: Path, values: Mapping[str, object]) -> Path:
        """Fills in the template's `{{names}}`."""
        values = {
            "app_port": self.app_port,
            "files": self.files,
            "user": f"{getpass.getuser()} {grp.getgrgid(os.getgid()).gr_name}",
            "redis_port": self.redis_port,
            "certificate": self.certificate.file,
            "key": self.certificate.key,
            "certificate_and_key": self.certificate.with_key,
            "issuer": ISSUER,
            "audience": AUDIENCE,
            "issuer_key": self.provider.public_key,
            "issuer_jwks": self.provider.jwks,
            **values,
        }
        text = (HERE / "templates" / template).read_text()
        to.write_text(re.sub(r"\{\{(\w+)\}\}", lambda name: str(values[name[1]]), text))
        return to

    def nginx(
        self, site: str, port: int, room: int = ROOM, modules: tuple[str, ...] = (), buffers: str = ""
    ) -> Command:
        folder = self.folder()
        loads = "\n".join(f"load_module /usr/lib/nginx/modules/{module}.so;" for module in modules)
        self.render(site, folder / "site.conf", {"port": port, "buffers": buffers})
        main = self.render("nginx-base.conf", folder / "nginx.conf", {"modules": loads, "connections": room})
        return ["nginx", "-p", folder, "-c", main]

    def beside_load(self, name: str, command: Command) -> Process:
        return Process(name, command, [self.cores.load], self.folder() / "log")

    def traffic(self) -> Traffic:
        """The app's own counts, less the requests that read them."""
        self._readings += 1
        accepted, _, requests = find(r"^ (\d+ \d+ \d+)", fetch(self.app_port, "/counters")).split()
        return Traffic(int(accepted) - self._readings, int(requests) - self._readings)


@contextmanager
def open_lab() -> Iterator[Lab]:
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with ExitStack() as stack:
        lab = Lab(Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="reftoken-race-"))))
        os.sched_setaffinity(0, [lab.cores.load])

        # Several proxies may each hold a pool of connections to it.
        app = stack.enter_context(
            lab.beside_load("the app", lab.nginx("app.conf", lab.app_tls_port, 4096, LUA))
        )
        options = ["--bind", LOOPBACK, "--port", str(lab.redis_port), "--save", "", "--dir", str(lab.root)]
        redis = stack.enter_context(lab.beside_load("Redis", ["redis-server", *options]))
        app.wait_until(lambda: accepts(lab.app_port))
        redis.wait_until(lambda: accepts(lab.redis_port))
        yield lab

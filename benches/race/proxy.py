"""A running contender: started, given its sessions, and shown to do its job before anything is timed."""

import json
import secrets
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager

from .client import PATH, Connection, Response, fetch, request
from .contenders import Contender, Ports, command
from .credentials import claims_of
from .lab import Lab
from .system import LOOPBACK, Failure, Process, accepts, output, require
from .traffic import OTHER_COOKIES, TINY, Load

CIPHER = "TLS_AES_128_GCM_SHA256"
ECHO = "/api/orders/echo"
REFERENCE = "Reftoken-Ref-Token"


def launch(lab: Lab, contender: Contender, ports: Ports) -> Process:
    cores = contender.cores or [lab.cores.proxy]
    return Process(contender.name, command(lab, contender, ports), cores, lab.folder() / "log")


def is_ready(ports: Ports) -> bool:
    try:
        fetch(ports.admin, "/readyz")
    except (ConnectionError, Failure):
        return False
    return True


class Proxy:
    def __init__(self, lab: Lab, contender: Contender, ports: Ports, process: Process) -> None:
        self.lab = lab
        self.contender = contender
        self.name = contender.name
        self.ports = ports
        self.process = process
        self.load = TINY
        self.header = "Authorization" if contender.credential == "jwt" else REFERENCE
        # One header value for each of the provider's tokens, in their order.
        self.credentials = self._credentials()
        self.credentials_file = lab.folder() / "credentials"
        self.credentials_file.write_text("\n".join(self.credentials))

    @property
    def url(self) -> str:
        return f"https://{LOOPBACK}:{self.ports.main}{self.load.path}"

    def use(self, header: str, credentials: list[str]) -> None:
        """Makes the load send these credentials."""
        self.header, self.credentials = header, credentials
        self.credentials_file.write_text("\n".join(credentials))

    def prepare_for(self, load: Load) -> None:
        """Makes `load` this proxy's traffic, and shows that its bodies pass whole."""
        self.load = load
        if load.in_cookie:
            self.use("Cookie", [f"{OTHER_COOKIES}; {cookie}" for cookie in self.cookies()])
        headers = {**load.headers, self.header: self.credentials[0]}
        with self.connect() as connection:
            reply = connection.get(request(load.path, headers, bytes(load.upload))).body
        if load.upload:
            require(reply == str(load.upload).encode(), f"{self.name} did not pass the upload whole")
        if load.reply:
            sent = (self.lab.files / str(load.reply)).read_bytes()
            require(reply == sent, f"{self.name} did not pass the reply whole")

    def cookies(self) -> list[str]:
        """A session cookie for each user. A peer gets cookies of the same size, and ignores them."""
        if self.contender.program != "reftoken":
            return [f"__Host-reftoken={reference}" for reference in self.credentials]
        return [login.first_cookie() for login in self.log_in("/login/cookie")]

    def log_in(self, path: str) -> list[Response]:
        with self.connect() as connection:
            return [
                connection.get(request(path, {"Login-Token": token})) for token in self.lab.provider.tokens
            ]

    def connect(self) -> Connection:
        return Connection(self.ports.main, self.lab.tls)

    def requests(self) -> list[bytes]:
        return [request(PATH, {self.header: value}) for value in self.credentials]

    def metric(self, name: str, **labels: str) -> float:
        """The sum of reftoken's series that have this name and these labels."""
        wanted = [f'{label}="{value}"' for label, value in labels.items()]
        lines = fetch(self.ports.admin, "/metrics").splitlines()
        series = (line for line in lines if line.startswith((f"{name}{{", f"{name} ")))
        return sum(float(line.split()[-1]) for line in series if all(pair in line for pair in wanted))

    def _credentials(self) -> list[str]:
        tokens = self.lab.provider.tokens
        if self.contender.credential == "jwt":
            return [f"Bearer {token}" for token in tokens]
        if self.contender.program == "reftoken":
            logins = self.log_in("/login")
            require(all(REFERENCE.lower() in login.headers for login in logins), "a login gave no reference")
            return [login.headers[REFERENCE.lower()] for login in logins]
        references = [secrets.token_urlsafe(32) for _ in tokens]
        if self.contender.program == "nginx-lua":
            pairs = zip(references, tokens, strict=True)
            commands = "".join(f"SET lua:{reference} {token}\n" for reference, token in pairs)
            output("redis-cli", "-h", LOOPBACK, "-p", str(self.lab.redis_port), given=commands.encode())
        return references


def prove_good_tokens_pass(proxy: Proxy, signed_by: str | None) -> None:
    with proxy.connect() as connection:
        cipher = connection.tls.cipher()
        require(cipher and cipher[:2] == (CIPHER, "TLSv1.3"), f"{proxy.name} chose {cipher}, not {CIPHER}")
        echoes = [connection.get(request(ECHO, {proxy.header: value})) for value in proxy.credentials]

    request_ids = set()
    for echo, sent, token in zip(echoes, proxy.credentials, proxy.lab.provider.tokens, strict=True):
        seen = json.loads(echo.body)
        request_ids.add(seen["x-request-id"])
        # Any address will do: for a client on loopback, Envoy names the machine's own.
        require(seen["x-forwarded-for"], f"{proxy.name} added no X-Forwarded-For")
        expected = {"x-forwarded-proto": "https", "x-forwarded-host": LOOPBACK}
        if signed_by is not None:
            require(seen["authorization"], f"{proxy.name} gave the app no token")
            seen |= claims_of(seen["authorization"])
            expected |= {"iss": signed_by, "sub": str(claims_of(token)["sub"])}
        elif proxy.contender.credential == "jwt":
            expected["authorization"] = sent
        elif proxy.contender.program == "nginx":
            expected["reftoken-ref-token"] = sent
        else:
            expected |= {"reftoken-real-token": token, "reftoken-ref-token": ""}
        for name, value in expected.items():
            require(seen[name] == value, f"{proxy.name} gave the app {name} {seen[name]!r}, not {value!r}")
    require(len(request_ids) == len(echoes), f"{proxy.name} does not give each request an id of its own")


def prove_bad_tokens_stop(proxy: Proxy) -> None:
    if proxy.contender.credential == "jwt":
        bad = {what: f"Bearer {token}" for what, token in proxy.lab.provider.bad_tokens.items()}
    else:
        bad = {"an unknown reference": secrets.token_urlsafe(32)}
    attempts = {what: {proxy.header: value} for what, value in bad.items()}
    attempts["no token"] = {}
    for what, headers in attempts.items():
        before = proxy.lab.traffic()
        with proxy.connect() as connection:
            connection.send(request(PATH, headers))
            status = connection.receive().status
        require(status in (401, 403), f"{proxy.name} answered {status} to {what}")
        require((proxy.lab.traffic() - before).requests == 0, f"{proxy.name} let {what} reach the app")


@contextmanager
def run_one(lab: Lab, contender: Contender, signed_by: str | None = None) -> Iterator[Proxy]:
    """With `signed_by`, the app must get a token of that issuer in place of the real one."""
    ports = Ports()
    with launch(lab, contender, ports) as process:
        process.wait_until(
            lambda: is_ready(ports) if contender.program == "reftoken" else accepts(ports.main)
        )
        proxy = Proxy(lab, contender, ports, process)
        prove_good_tokens_pass(proxy, signed_by)
        if contender.program != "nginx":
            prove_bad_tokens_stop(proxy)
        yield proxy


@contextmanager
def run_all(lab: Lab, contenders: Iterable[Contender]) -> Iterator[list[Proxy]]:
    with ExitStack() as stack:
        yield [stack.enter_context(run_one(lab, contender)) for contender in contenders]

"""Full load from wrk or h2load, and what it cost the proxy."""

import itertools
import json
import signal
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from .lab import Lab, Traffic
from .proxy import Proxy
from .report import progress
from .system import HERE, Process, find, require
from .traffic import CONNECTIONS, HTTP2_CONNECTIONS

# How long a load generator may outlive its time before it is stopped.
GRACE = 30
TURN = 0.1
# How Traefik describes a request when it asks for a decision.
CHECK_HEADERS = {
    "X-Forwarded-For": "192.0.2.1",
    "X-Forwarded-Host": "shop.example",
    "X-Forwarded-Method": "GET",
    "X-Forwarded-Proto": "https",
    "X-Forwarded-Uri": "/api/orders/42",
}

T = TypeVar("T")


@dataclass(frozen=True)
class Outcome:
    requests: int
    seconds: float

    @property
    def rate(self) -> float:
        return self.requests / self.seconds


@dataclass(frozen=True)
class Sample:
    """One round of one contender."""

    outcome: Outcome
    cpu_seconds: float
    # The most seen while the load ran.
    resident_bytes: int

    @property
    def cost(self) -> float:
        """Microseconds of CPU time for each request."""
        return self.cpu_seconds * 1e6 / self.outcome.requests

    @property
    def busy(self) -> float:
        """The share of one core. Well below 1, the load's core set the rate and not the proxy."""
        return self.cpu_seconds / self.outcome.seconds


def start_wrk(
    lab: Lab, script: str, url: str, seconds: int, *arguments: str | Path, connections: int = CONNECTIONS
) -> Process:
    file = lab.folder() / script
    file.write_text("".join((HERE / "wrk" / part).read_text() for part in ("summary.lua", script)))
    options = ["--threads", "1", "--connections", str(connections), "--duration", f"{seconds}s"]
    return lab.beside_load(
        "wrk", ["wrk", *options, "--timeout", "10s", "--script", file, url, "--", *arguments]
    )


def wrk_outcome(wrk: Process, target: str) -> Outcome:
    require(wrk.ended(within=GRACE) and wrk.child.returncode == 0, f"wrk failed:\n{wrk.last_words()}")
    summary = json.loads(find(r"^(\{.*\})$", wrk.last_words()))
    failed = summary["refused"] + summary["broken"]
    require(summary["requests"] and not failed, f"requests to {target} failed:\n{wrk.last_words()}")
    return Outcome(summary["requests"], summary["microseconds"] / 1e6)


def watch_memory(proxy: Proxy, load: Process, seconds: int) -> list[int]:
    """The proxy's resident memory, four times a second until the load ends."""
    readings = []
    while not load.ended(within=0):
        require(time.perf_counter() < load.started + seconds + GRACE, f"{load.name} did not stop")
        readings.append(proxy.process.resident_bytes())
        time.sleep(0.25)
    return readings


def check_traffic(proxies: Sequence[Proxy], traffic: Traffic, requests: int) -> None:
    names = ", ".join(proxy.name for proxy in proxies)
    require(traffic.requests >= requests, f"{names} answered requests that the app never saw")
    require(
        traffic.connections <= 4 * CONNECTIONS * len(proxies) + requests / 100,
        f"{names} opened {traffic.connections} connections to the app for {requests} requests",
    )


def start_rotating(proxy: Proxy, url: str, seconds: int, headers: Mapping[str, str]) -> Process:
    pairs = [part for header in headers.items() for part in header]
    arguments = (proxy.header, str(proxy.credentials_file), str(proxy.load.upload), *pairs)
    return start_wrk(proxy.lab, "rotate.lua", url, seconds, *arguments, connections=proxy.load.connections)


def start_load(proxy: Proxy, seconds: int) -> Process:
    """h2load cannot vary a header, so over HTTP/2 every request has the same credential."""
    if not proxy.load.http2:
        return start_rotating(proxy, proxy.url, seconds, proxy.load.headers)
    streams = proxy.load.connections // HTTP2_CONNECTIONS
    options = ["-c", str(HTTP2_CONNECTIONS), "-m", str(streams), "-D", str(seconds)]
    for name, value in {**proxy.load.headers, proxy.header: proxy.credentials[0]}.items():
        options += ["-H", f"{name}: {value}"]
    return proxy.lab.beside_load("h2load", ["h2load", *options, proxy.url])


def requests_made(load: Process, proxy: Proxy) -> int:
    if not proxy.load.http2:
        return wrk_outcome(load, proxy.name).requests
    text = load.log.read_text()
    require(find(r"^Application protocol: (\S+)", text) == "h2", f"{proxy.name} did not speak HTTP/2")
    succeeded = int(find(r"(\d+) succeeded", text))
    clean = " 0 failed, 0 errored, 0 timeout" in text and " 0 3xx, 0 4xx, 0 5xx" in text
    require(succeeded and clean, f"requests to {proxy.name} failed:\n{text}")
    return succeeded


def alone(proxy: Proxy, seconds: int) -> Sample:
    """The proxy's load, with no pause."""
    traffic, cpu = proxy.lab.traffic(), proxy.process.cpu_seconds()
    with start_load(proxy, seconds) as load:
        memory = watch_memory(proxy, load, seconds)
        cpu = proxy.process.cpu_seconds() - cpu
        outcome = Outcome(requests_made(load, proxy), seconds)
    check_traffic([proxy], proxy.lab.traffic() - traffic, outcome.requests)
    return Sample(outcome, cpu, max(memory))


def checks(proxy: Proxy, url: str, seconds: int) -> Sample:
    """Asks for decisions at `url`. The app sees none of these requests."""
    cpu = proxy.process.cpu_seconds()
    with start_rotating(proxy, url, seconds, CHECK_HEADERS) as wrk:
        memory = watch_memory(proxy, wrk, seconds)
        return Sample(wrk_outcome(wrk, proxy.name), proxy.process.cpu_seconds() - cpu, max(memory))


def interleaved(entrants: Sequence[T], rounds: int) -> Iterator[T]:
    """Everyone once in each round. Every other round runs backwards, so that a drift favours nobody."""
    for number in range(rounds):
        progress(f"round {number + 1} of {rounds}")
        yield from reversed(entrants) if number % 2 else entrants


def in_turns(proxies: Sequence[Proxy], seconds: int) -> list[Sample]:
    """Each proxy's load for `seconds`, a tenth of a second at a time.

    A virtual machine's speed drifts by tens of percent from one second to the next. Short turns give
    everyone the same share of that. Between its turns a proxy's load is stopped, and its connections stay.
    """
    lab = proxies[0].lab
    traffic, cpu = lab.traffic(), [proxy.process.cpu_seconds() for proxy in proxies]
    active, memory = [0.0] * len(proxies), [0] * len(proxies)
    turns = round(seconds / TURN)
    with ExitStack() as stack:
        loads: list[Process] = []
        for turn in itertools.count():
            for at, proxy in enumerate(proxies):
                began = time.perf_counter()
                if turn == 0:
                    # A load generator goes by the clock, which also runs during the others' turns.
                    loads.append(stack.enter_context(start_load(proxy, seconds * len(proxies))))
                loads[at].child.send_signal(signal.SIGCONT)
                time.sleep(TURN)
                loads[at].child.send_signal(signal.SIGSTOP)
                if turn < turns:
                    active[at] += time.perf_counter() - began
                if turn == turns // 2:
                    memory[at] = proxy.process.resident_bytes()
            if all(load.ended(within=0) for load in loads):
                break
            require(turn < turns + GRACE / TURN, "a load did not stop")
        samples = [
            Sample(
                Outcome(requests_made(loads[at], proxy), active[at]),
                proxy.process.cpu_seconds() - cpu[at],
                memory[at],
            )
            for at, proxy in enumerate(proxies)
        ]
    check_traffic(proxies, lab.traffic() - traffic, sum(sample.outcome.requests for sample in samples))
    return samples


def compete(proxies: Sequence[Proxy], rounds: int, seconds: int) -> dict[str, list[Sample]]:
    """Each proxy's samples, taken in turns after a second of warming up."""
    for proxy in proxies:
        alone(proxy, 1)
    samples: dict[str, list[Sample]] = {proxy.name: [] for proxy in proxies}
    for number in range(rounds):
        progress(f"round {number + 1} of {rounds}")
        order = proxies[::-1] if number % 2 else proxies
        for proxy, sample in zip(order, in_turns(order, seconds), strict=True):
            progress(f"  {proxy.name}: {sample.cost:.1f} µs, {sample.outcome.rate:,.0f} a second")
            samples[proxy.name].append(sample)
    return samples

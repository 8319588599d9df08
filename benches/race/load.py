"""Full load from wrk or h2load, and what it cost the proxy."""

import json
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from .lab import Lab, Traffic
from .proxy import Proxy
from .report import progress
from .system import HERE, Process, find, require

CONNECTIONS = 64
HTTP2_CONNECTIONS = 8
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


def metered(
    proxy: Proxy, seconds: int, start: Callable[[], Process], finish: Callable[[Process, str], Outcome]
) -> Sample:
    traffic, cpu = proxy.lab.traffic(), proxy.process.cpu_seconds()
    with start() as load:
        memory = watch_memory(proxy, load, seconds)
        cpu = proxy.process.cpu_seconds() - cpu
        outcome = finish(load, proxy.name)
    check_traffic([proxy], proxy.lab.traffic() - traffic, outcome.requests)
    return Sample(outcome, cpu, max(memory))


def check_traffic(proxies: Sequence[Proxy], traffic: Traffic, requests: int) -> None:
    names = ", ".join(proxy.name for proxy in proxies)
    require(traffic.requests >= requests, f"{names} answered requests that the app never saw")
    require(
        traffic.connections <= 4 * CONNECTIONS * len(proxies) + requests / 100,
        f"{names} opened {traffic.connections} connections to the app for {requests} requests",
    )


def http1(proxy: Proxy, seconds: int) -> Sample:
    def start() -> Process:
        return start_wrk(proxy.lab, "rotate.lua", proxy.url, seconds, proxy.header, proxy.credentials_file)

    return metered(proxy, seconds, start, wrk_outcome)


def checks(proxy: Proxy, url: str, seconds: int) -> Sample:
    """Asks for decisions at `url`. The app sees none of these requests."""
    headers = [part for header in CHECK_HEADERS.items() for part in header]
    cpu = proxy.process.cpu_seconds()
    with start_wrk(
        proxy.lab, "rotate.lua", url, seconds, proxy.header, proxy.credentials_file, *headers
    ) as wrk:
        memory = watch_memory(proxy, wrk, seconds)
        return Sample(wrk_outcome(wrk, proxy.name), proxy.process.cpu_seconds() - cpu, max(memory))


def http2(proxy: Proxy, seconds: int) -> Sample:
    """h2load cannot vary a header, so every request has the same credential."""

    def start() -> Process:
        shape = [
            "-c",
            str(HTTP2_CONNECTIONS),
            "-m",
            str(CONNECTIONS // HTTP2_CONNECTIONS),
            "-D",
            str(seconds),
        ]
        header = f"{proxy.header}: {proxy.credentials[0]}"
        return proxy.lab.beside_load("h2load", ["h2load", *shape, "-H", header, proxy.url])

    def finish(h2load: Process, target: str) -> Outcome:
        text = h2load.log.read_text()
        require(find(r"^Application protocol: (\S+)", text) == "h2", f"{target} did not speak HTTP/2")
        succeeded = int(find(r"(\d+) succeeded", text))
        clean = " 0 failed, 0 errored, 0 timeout" in text and " 0 3xx, 0 4xx, 0 5xx" in text
        require(succeeded and clean, f"requests to {target} failed:\n{text}")
        return Outcome(succeeded, seconds)

    return metered(proxy, seconds, start, finish)


def interleaved(entrants: Sequence[T], rounds: int) -> Iterator[T]:
    """Everyone once in each round. Every other round runs backwards, so that a drift favours nobody."""
    for number in range(rounds):
        progress(f"round {number + 1} of {rounds}")
        yield from reversed(entrants) if number % 2 else entrants


def in_turns(proxies: Sequence[Proxy], seconds: int) -> list[Sample]:
    """HTTP/1.1 for `seconds` on each proxy, a tenth of a second at a time.

    A virtual machine's speed drifts by tens of percent from one second to the next. Short turns give
    everyone the same share of that. Between its turns a proxy's wrk is stopped, and its connections stay.
    """
    lab = proxies[0].lab
    traffic, cpu = lab.traffic(), [proxy.process.cpu_seconds() for proxy in proxies]
    active, memory = [0.0] * len(proxies), [0] * len(proxies)
    turns, at_most = round(seconds / TURN), seconds * len(proxies) + GRACE
    with ExitStack() as stack:
        loads: list[Process] = []
        for turn in range(turns):
            for at, proxy in enumerate(proxies):
                began = time.perf_counter()
                if turn == 0:
                    credentials = (proxy.header, proxy.credentials_file)
                    loads.append(
                        stack.enter_context(start_wrk(lab, "rotate.lua", proxy.url, at_most, *credentials))
                    )
                loads[at].child.send_signal(signal.SIGCONT)
                time.sleep(TURN)
                if turn < turns - 1:
                    loads[at].child.send_signal(signal.SIGSTOP)
                else:
                    memory[at] = proxy.process.resident_bytes()
                    loads[at].interrupt()
                    loads[at].ended(within=GRACE)
                active[at] += time.perf_counter() - began
        samples = [
            Sample(
                Outcome(wrk_outcome(loads[at], proxy.name).requests, active[at]),
                proxy.process.cpu_seconds() - cpu[at],
                memory[at],
            )
            for at, proxy in enumerate(proxies)
        ]
    check_traffic(proxies, lab.traffic() - traffic, sum(sample.outcome.requests for sample in samples))
    return samples


def compete(
    proxies: Sequence[Proxy], rounds: int, seconds: int, load: Callable[[Proxy, int], Sample] | None = None
) -> dict[str, list[Sample]]:
    """Each proxy's samples, after a second of warming up: in turns, or one by one under `load`."""
    for proxy in proxies:
        (load or http1)(proxy, 1)
    samples: dict[str, list[Sample]] = {proxy.name: [] for proxy in proxies}
    for number in range(rounds):
        progress(f"round {number + 1} of {rounds}")
        order = proxies[::-1] if number % 2 else proxies
        taken = [load(proxy, seconds) for proxy in order] if load else in_turns(order, seconds)
        for proxy, sample in zip(order, taken, strict=True):
            progress(f"  {proxy.name}: {sample.cost:.1f} µs, {sample.outcome.rate:,.0f} a second")
            samples[proxy.name].append(sample)
    return samples

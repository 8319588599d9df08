"""What a TLS connection costs to open, and to keep."""

import resource
import select
import ssl
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from itertools import cycle, islice, product
from statistics import median

from .client import PATH, Connection, request
from .load import Outcome, Sample, interleaved
from .proxy import Proxy, run_all, run_one
from .report import KB, MB, paragraph, progress, spread, table
from .system import require
from .trial import Trial, cost

HANDSHAKE_CLIENTS = 8
# As many as reftoken's default limit allows.
IDLE_CONNECTIONS = 10_000
IDLE_BYTES = 40 * KB


def reconnect(proxy: Proxy, resume: bool, seconds: int) -> Sample:
    message = request(PATH, {proxy.header: proxy.credentials[0], "Connection": "close"})

    def visit(session: ssl.SSLSession | None) -> ssl.SSLSession | None:
        with Connection(proxy.ports.main, proxy.lab.tls, session) as connection:
            # In TLS 1.3 the ticket comes after the handshake, so reading a response reads it too.
            connection.get(message)
            resumed = connection.tls.session_reused
            require(resumed == (session is not None), f"{proxy.name} did not resume a session")
            ticket = connection.tls.session if resume else None
        require(not resume or (ticket and ticket.has_ticket), f"{proxy.name} gave no ticket")
        return ticket

    def client(session: ssl.SSLSession | None) -> int:
        visits = 0
        while time.perf_counter() < start + seconds:
            session = visit(session)
            visits += 1
        return visits

    sessions = [visit(None) for _ in range(HANDSHAKE_CLIENTS)]
    start, cpu = time.perf_counter(), proxy.process.cpu_seconds()
    with ThreadPoolExecutor(HANDSHAKE_CLIENTS) as pool:
        outcome = Outcome(sum(pool.map(client, sessions)), time.perf_counter() - start)
    return Sample(outcome, proxy.process.cpu_seconds() - cpu, proxy.process.resident_bytes())


def handshakes(trial: Trial) -> None:
    """full and resumed TLS handshakes a second"""
    with run_all(trial.lab, trial.contenders) as proxies:
        results: dict[tuple[Proxy, bool], list[Sample]] = {
            pair: [] for pair in product(proxies, (False, True))
        }
        for proxy, resume in interleaved(list(results), trial.rounds):
            results[proxy, resume].append(reconnect(proxy, resume, trial.seconds))
    paragraph(
        f"{HANDSHAKE_CLIENTS} clients each connect, make one request and close. A client works harder than "
        "the server and caps the rate seen, so the last column gives the rate that the CPU time allows. "
        "That is a floor, since a server that waits for its clients also pays for waking up."
    )
    rows = [
        [
            proxy.name,
            "resumed" if resume else "full",
            spread([sample.cost for sample in samples], ".0f"),
            f"{median(sample.outcome.rate for sample in samples):,.0f}",
            f"{1e6 / cost(samples):,.0f}",
        ]
        for (proxy, resume), samples in results.items()
    ]
    table(["Contender", "Handshake", "CPU µs a connection", "A second, seen", "A second of one core"], rows)


def memory_around_idling(proxy: Proxy, seconds: int) -> tuple[int, int]:
    before = proxy.process.resident_bytes()
    with ExitStack() as stack:
        closed = select.poll()
        for message in islice(cycle(proxy.requests()), IDLE_CONNECTIONS):
            connection = stack.enter_context(proxy.connect())
            connection.get(message)
            closed.register(connection, select.POLLRDHUP)
        time.sleep(seconds)
        after = proxy.process.resident_bytes()
        lost = len(closed.poll(0))
        require(not lost, f"{proxy.name} closed {lost} connections; were they idle for its whole timeout?")
    return before, after


def idle(trial: Trial) -> None:
    """memory for each of 10,000 idle TLS connections"""
    # nginx begins to close idle connections well before it reaches its limit.
    room = IDLE_CONNECTIONS + 2000
    files, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    require(files >= room, f"this needs {room} open files, and the hard limit is {files}")
    rows = []
    for contender in trial.contenders:
        readings = []
        for _ in range(trial.rounds):
            progress(f"opening {IDLE_CONNECTIONS:,} connections to {contender.name}")
            with run_one(trial.lab, replace(contender, room=room)) as proxy:
                readings.append(memory_around_idling(proxy, trial.seconds))
        before, after = (median(column) for column in zip(*readings, strict=True))
        each = (after - before) / IDLE_CONNECTIONS
        verdict = trial.verdict(each <= IDLE_BYTES) if contender.program == "reftoken" else ""
        rows.append([contender.name, f"{before / MB:.1f}", f"{after / MB:.1f}", f"{each:,.0f}", verdict])
    paragraph(
        f"{IDLE_CONNECTIONS:,} connections, each after one request, idle for {trial.seconds} s and all still "
        "open. Resident memory leaves out the kernel's sockets."
    )
    table(["Contender", "MB before", "MB after", "Bytes each", f"At most {IDLE_BYTES // KB} KB"], rows)

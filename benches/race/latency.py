"""Response times at a fixed rate."""

import gc
import math
import secrets
import select
import time
from collections import deque
from collections.abc import Sequence
from contextlib import ExitStack
from itertools import cycle
from statistics import median

from .client import PATH, Connection, request
from .lab import Lab
from .load import interleaved, start_wrk, wrk_outcome
from .proxy import REFERENCE, run_all, run_one
from .report import paragraph, table
from .system import LOOPBACK, free_port, require
from .traffic import CONNECTIONS
from .trial import Trial

RATE = 2000
PERCENTILES = (50, 99, 99.9)
HASH_CLIENTS = 8
DIRECT = "direct"


def paced(lab: Lab, port: int, requests: Sequence[bytes], seconds: int) -> list[float]:
    """Sends `RATE` requests a second, whether or not earlier ones are answered. Gives their times in µs."""
    with ExitStack() as stack:
        free = deque(stack.enter_context(Connection(port, lab.tls)) for _ in range(CONNECTIONS))
        for connection, message in zip(cycle(free), requests):
            connection.get(message)
        gc.disable()
        stack.callback(gc.enable)

        total, sent = RATE * seconds, 0
        waiting: dict[Connection, float] = {}
        times: list[float] = []
        start = blocked_until = time.perf_counter()
        while len(times) < total:
            now, due = time.perf_counter(), start + sent / RATE
            may_send = bool(free) and sent < total
            if may_send and now >= due:
                connection = free.popleft()
                # Time spent waiting for a free connection is the server's doing. Waking late is ours.
                waiting[connection] = due if due < blocked_until else now
                connection.send(requests[sent % len(requests)])
                sent += 1
                continue
            answered, _, _ = select.select(list(waiting), [], [], due - now if may_send else 10)
            require(answered or may_send, "a request had no answer in 10 s")
            if not free:
                blocked_until = time.perf_counter()
            for connection in answered:
                connection.receive_ok()
                times.append((time.perf_counter() - waiting.pop(connection)) * 1e6)
                free.append(connection)
        return times


def percentile(times: Sequence[float], rank: float) -> float:
    return sorted(times)[math.ceil(len(times) * rank / 100) - 1]


def print_percentiles(times: dict[str, list[float]]) -> None:
    """Each row's percentiles, and what they add to the first row's."""
    figures = {name: [percentile(values, rank) for rank in PERCENTILES] for name, values in times.items()}
    base = next(iter(figures.values()))
    rows = []
    for name, row in figures.items():
        added = ["" if row is base else f"{one - other:+,.0f}" for one, other in zip(row, base, strict=True)]
        rows.append([name, *(f"{value:,.0f}" for value in row), *added])
    table(["µs", *(f"p{rank}" for rank in PERCENTILES), *(f"p{rank} added" for rank in PERCENTILES)], rows)


def describe_pace(trial: Trial) -> str:
    count = RATE * trial.seconds * trial.rounds
    return f"{RATE:,} requests a second on {CONNECTIONS} connections; {count:,} requests for each row."


def latency(trial: Trial) -> None:
    """latency added at a fixed rate, against direct requests to the app"""
    lab = trial.lab
    with run_all(lab, trial.contenders) as proxies:
        direct = [request(PATH, {REFERENCE: secrets.token_urlsafe(32)}) for _ in lab.provider.tokens]
        targets = {DIRECT: (lab.app_tls_port, direct)}
        targets |= {proxy.name: (proxy.ports.main, proxy.requests()) for proxy in proxies}
        times: dict[str, list[float]] = {name: [] for name in targets}
        for name in interleaved(list(targets), trial.rounds):
            times[name] += paced(lab, *targets[name], trial.seconds)
    paragraph(f"{describe_pace(trial)} Direct requests go to the app itself, also over TLS.")
    print_percentiles(times)


def passwords(trial: Trial) -> None:
    """latency with and without password hashing at full load"""
    lab = trial.lab
    paragraph(f"{describe_pace(trial)} {HASH_CLIENTS} clients ask for hashes, made on the proxy's one core.")
    for contender in trial.contenders:
        address, token = f"{LOOPBACK}:{free_port()}", secrets.token_hex(16)
        url = f"http://{address}/v1/passwords/hash"
        quiet: list[float] = []
        hashing: list[float] = []
        rates = []
        with run_one(
            lab, contender.variant("control API", control={"listen": address, "token": token})
        ) as proxy:
            target = (lab, proxy.ports.main, proxy.requests(), trial.seconds)
            with start_wrk(lab, "hash.lua", url, 1, token, connections=1) as wrk:
                one_hash = 1e6 / wrk_outcome(wrk, url).rate
            for loaded in interleaved([False, True], trial.rounds):
                # Hashes that were still queued when their clients left must be done first.
                time.sleep(2 * HASH_CLIENTS * one_hash / 1e6)
                if not loaded:
                    quiet += paced(*target)
                    continue
                with start_wrk(
                    lab, "hash.lua", url, trial.seconds + 30, token, connections=HASH_CLIENTS
                ) as wrk:
                    hashing += paced(*target)
                    require(not wrk.ended(within=0), "the hashing stopped before the requests did")
                    wrk.interrupt()
                    rates.append(wrk_outcome(wrk, url).rate)
        print_percentiles({f"{contender.name}, quiet": quiet, f"{contender.name}, hashing": hashing})
        added = percentile(hashing, 99) - percentile(quiet, 99)
        paragraph(
            f"{median(rates):.0f} hashes a second. One alone takes {one_hash:,.0f} µs, and a stall would "
            f"last as long. Less than half of that added at p99: {trial.verdict(added < one_hash / 2)}."
        )

"""The gateway's first moments, and its memory over a long run."""

import time
from collections.abc import Sequence
from functools import partial
from statistics import median

from .contenders import Ports
from .load import interleaved, start_wrk, watch_memory, wrk_outcome
from .proxy import is_ready, launch, run_one
from .report import MB, paragraph, progress, spread, table
from .system import require
from .trial import Trial

READY_MS = 100
IDLE_MB = 15
SOAK_GROWTH = 0.05


def startup(trial: Trial) -> None:
    """time from exec to ready, and idle memory"""
    times: dict[str, list[float]] = {contender.name: [] for contender in trial.contenders}
    cpu: dict[str, list[float]] = {contender.name: [] for contender in trial.contenders}
    sizes: dict[str, list[float]] = {contender.name: [] for contender in trial.contenders}
    for contender in interleaved(trial.contenders, trial.rounds):
        ports = Ports()
        with launch(trial.lab, contender, ports) as process:
            process.wait_until(partial(is_ready, ports), pause=0.0005)
            times[contender.name].append((time.perf_counter() - process.started) * 1000)
            cpu[contender.name].append(process.cpu_seconds() * 1000)
            time.sleep(trial.seconds)
            sizes[contender.name].append(process.resident_bytes() / MB)
    paragraph(
        f"From starting the process, with TLS and one worker, to a 200 from /readyz; memory "
        f"{trial.seconds} s later. The time includes the two small programs that confine the process."
    )
    rows = [
        [
            name,
            spread(cpu[name]),
            spread(times[name]),
            trial.verdict(median(times[name]) <= READY_MS),
            spread(sizes[name]),
            trial.verdict(median(sizes[name]) < IDLE_MB),
        ]
        for name in times
    ]
    head = ["Contender", "CPU ms", "Ready, ms", f"Within {READY_MS}", "Idle, resident MB", f"Under {IDLE_MB}"]
    table(head, rows)


def part(readings: Sequence[int], number: int, of: int) -> float:
    """The median of one of `of` equal parts, counted from 0."""
    start = len(readings) * number // of
    return median(readings[start : max(start + 1, len(readings) * (number + 1) // of)])


def soak(trial: Trial) -> None:
    """memory over a long run of logins, uses and logouts"""
    tokens = trial.lab.folder() / "tokens"
    tokens.write_text("\n".join(trial.lab.provider.tokens))
    for contender in trial.contenders:
        with run_one(trial.lab, contender) as proxy:
            progress(f"soaking {proxy.name} for {trial.seconds} s")
            with start_wrk(trial.lab, "churn.lua", proxy.url, trial.seconds, tokens) as wrk:
                readings = watch_memory(proxy, wrk, trial.seconds)
                outcome = wrk_outcome(wrk, proxy.name)
            logins = proxy.metric("reftoken_sessions_total", event="created") - len(proxy.credentials)
            logouts = proxy.metric("reftoken_sessions_total", event="logged_out")
        require(
            logins > 0 and logouts > 0, f"the gateway counted {logins:.0f} logins and {logouts:.0f} logouts"
        )

        paragraph(
            f"{proxy.name}: {outcome.requests:,} requests in {trial.seconds} s, with {logins:,.0f} logins, "
            f"each of a new subject, and {logouts:,.0f} logouts."
        )
        table(
            ["Up to second", *(f"{trial.seconds * (tenth + 1) / 10:g}" for tenth in range(10))],
            [["Resident MB", *(f"{part(readings, tenth, of=10) / MB:.1f}" for tenth in range(10))]],
        )
        # The first quarter is left out: sessions and caches are still filling.
        growth = part(readings, 3, of=4) / part(readings, 1, of=4) - 1
        paragraph(
            f"The last quarter against the second: {growth:+.1%}. "
            f"Flat, at {SOAK_GROWTH:+.0%} or less: {trial.verdict(growth <= SOAK_GROWTH)}."
        )

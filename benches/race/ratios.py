"""The race itself: reftoken's cost as a share of each peer's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from . import chart
from .contenders import CONTENDERS
from .load import CONNECTIONS, Sample, compete, http1
from .proxy import run_all, run_one
from .report import MB, paragraph, table
from .trial import Trial, cost, cost_ratio, print_costs, resident


@dataclass(frozen=True)
class Target:
    ours: str
    peer: str
    ratio: float


CPU_TARGETS = [
    Target("reference-memory", "nginx", 1.0),
    Target("reference-redis", "nginx", 1.0),
    Target("reference-redis-uncached", "nginx-lua", 0.7),
    Target("jwt-cached", "envoy", 0.4),
    Target("jwt-uncached", "haproxy", 0.7),
]
MEMORY_PEER = "envoy"
MEMORY_RATIO = 0.33

Results = Mapping[str, Sequence[Sample]]


def heats() -> list[list[str]]:
    """Each peer, after the contenders that are held against it."""
    peers = dict.fromkeys(target.peer for target in CPU_TARGETS)
    return [[target.ours for target in CPU_TARGETS if target.peer == peer] + [peer] for peer in peers]


def race(trial: Trial) -> None:
    """CPU time a request and memory, against nginx, Envoy and HAProxy"""
    results: dict[str, list[Sample]] = {}
    # Each peer takes turns with its own rivals alone. A longer wait between turns would let caches
    # expire that under steady load do not.
    for names in heats():
        if entrants := [contender for contender in trial.contenders if contender.name in names]:
            with run_all(trial.lab, entrants) as proxies:
                results |= compete(proxies, trial.rounds, trial.seconds)
    paragraph(
        f"HTTP/1.1 on {CONNECTIONS} kept-alive connections. "
        f"Interleaved rounds: {trial.rounds} of {trial.seconds} s."
    )
    print_costs(results)

    targets = [target for target in CPU_TARGETS if {target.ours, target.peer} <= results.keys()]
    rows = [cpu_row(trial, results, target) for target in targets] + memory_rows(trial, results)
    if rows:
        table(["reftoken", "Cost", "Peer", "Its cost", "Ratio", "At most", "Target"], rows)
    if trial.chart is not None:
        trial.chart.write_text(chart.draw(bar_groups(results)))


def cpu_row(trial: Trial, results: Results, target: Target) -> list[str]:
    ours, theirs = results[target.ours], results[target.peer]
    return [
        CONTENDERS[target.ours].title,
        f"{cost(ours):.1f} µs",
        CONTENDERS[target.peer].title,
        f"{cost(theirs):.1f} µs",
        cost_ratio(ours, theirs),
        str(target.ratio),
        trial.verdict(cost(ours) / cost(theirs) <= target.ratio),
    ]


def memory_rows(trial: Trial, results: Results) -> list[list[str]]:
    sizes = [resident(samples) for name, samples in results.items() if CONTENDERS[name].program == "reftoken"]
    if not sizes or MEMORY_PEER not in results:
        return []
    ours, theirs = max(sizes), resident(results[MEMORY_PEER])
    row = [
        "resident memory, the largest of these",
        f"{ours / MB:.1f} MB",
        CONTENDERS[MEMORY_PEER].title,
        f"{theirs / MB:.1f} MB",
        f"{ours / theirs:.2f}",
        str(MEMORY_RATIO),
        trial.verdict(ours / theirs <= MEMORY_RATIO),
    ]
    return [row]


def bar_groups(results: Results) -> list[list[chart.Bar]]:
    def bar(name: str) -> chart.Bar:
        ours = CONTENDERS[name].program == "reftoken"
        return chart.Bar(("reftoken: " if ours else "") + CONTENDERS[name].title, cost(results[name]), ours)

    groups = [[bar(name) for name in names if name in results] for names in heats()]
    return [group for group in groups if group]


def hold(trial: Trial) -> None:
    """keep one contender under the race's load, for a profiler to attach to"""
    with run_one(trial.lab, trial.contenders[0]) as proxy:
        http1(proxy, 1)
        # With nginx, the last process is the worker.
        paragraph(f"pid {proxy.process.pids()[-1]}: {proxy.name} is under load for {trial.seconds} s.")
        print_costs({proxy.name: [http1(proxy, trial.seconds)]})

"""The race itself: reftoken's cost as a share of a peer's, for each kind of traffic and credential."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from . import chart, traffic
from .contenders import CONTENDERS, Contender
from .load import Sample, alone, compete
from .proxy import run_all, run_one
from .report import MB, paragraph, table
from .traffic import TINY, Load
from .trial import Trial, cost, cost_ratio, print_costs, resident

PLAIN, TUNED = "plain build", "tuned build"


@dataclass(frozen=True)
class Heat:
    title: str
    load: Load
    ours: str
    # The cheapest of these counts.
    peers: Sequence[str]
    # For each build that has one, the ratio above which the run's exit status reports a miss.
    targets: Mapping[str, float]


def against_nginx(load: Load, tuned: float) -> Heat:
    return Heat(load.title, load, "reference-memory", ("nginx", "nginx-64k"), {PLAIN: 1.05, TUNED: tuned})


HEATS = {
    "tiny": against_nginx(TINY, 0.8),
    "browser": against_nginx(traffic.BROWSER, 0.9),
    "browser-http2": against_nginx(traffic.BROWSER_HTTP2, 0.9),
    "large-reply": against_nginx(traffic.LARGE_REPLY, 0.9),
    "download": against_nginx(traffic.DOWNLOAD, 0.95),
    "upload": against_nginx(traffic.UPLOAD, 0.95),
    "one-connection": against_nginx(traffic.ONE_CONNECTION, 0.85),
    "redis": Heat("Redis, cached", TINY, "reference-redis", ["nginx"], {TUNED: 0.85}),
    "redis-uncached": Heat("Redis, no cache", TINY, "reference-redis-uncached", ["nginx-lua"], {TUNED: 0.6}),
    "jwt": Heat("A JWT, cached", TINY, "jwt-cached", ["envoy"], {TUNED: 0.3}),
    "jwt-uncached": Heat("A JWT, no cache", TINY, "jwt-uncached", ["haproxy"], {TUNED: 0.65}),
}


@dataclass(frozen=True)
class Result:
    heat: Heat
    # By build.
    ours: Mapping[str, Sequence[Sample]]
    peer: Contender
    theirs: Sequence[Sample]

    def ratio(self, build: str) -> float:
        return cost(self.ours[build]) / cost(self.theirs)


def builds() -> dict[str, str]:
    variables = {PLAIN: "REFTOKEN_BIN", TUNED: "REFTOKEN_TUNED_BIN"}
    return {build: os.environ[name] for build, name in variables.items() if os.environ.get(name)}


def race(trial: Trial) -> None:
    """CPU time a request and memory, against nginx, Envoy and HAProxy"""
    entered = {contender.name for contender in trial.contenders}
    results = [run_heat(trial, HEATS[name]) for name in trial.heats or HEATS if HEATS[name].ours in entered]
    paragraph(f"Interleaved rounds: {trial.rounds} of {trial.seconds} s.")
    head = ["Load", "Peer", "Its CPU", *(build.capitalize() for build in builds()), "Resident MB", "Target"]
    table(head, [row(trial, result) for result in results])
    if trial.chart is not None:
        trial.chart.write_text(chart.draw([bars(result) for result in results]))


def run_heat(trial: Trial, heat: Heat) -> Result:
    """Only this heat's rivals take turns. A longer wait between turns would let their caches expire."""
    ours = {
        build: replace(CONTENDERS[heat.ours].variant(build), binary=file) for build, file in builds().items()
    }
    peers = [CONTENDERS[name] for name in heat.peers]
    with run_all(trial.lab, [*ours.values(), *peers]) as proxies:
        for proxy in proxies:
            proxy.prepare_for(heat.load)
        samples = compete(proxies, trial.rounds, trial.seconds)
    paragraph(f"### {heat.title}")
    print_costs(samples)
    peer = min(peers, key=lambda peer: cost(samples[peer.name]))
    return Result(heat, {build: samples[one.name] for build, one in ours.items()}, peer, samples[peer.name])


def row(trial: Trial, result: Result) -> list[str]:
    targets = {build: most for build, most in result.heat.targets.items() if build in result.ours}
    memory = max(resident(samples) for samples in result.ours.values())
    return [
        result.heat.title,
        result.peer.title,
        f"{cost(result.theirs):.1f} µs",
        *(cost_ratio(samples, result.theirs) for samples in result.ours.values()),
        f"{memory / MB:.0f} against {resident(result.theirs) / MB:.0f}",
        ", ".join(f"{most} {trial.verdict(result.ratio(build) <= most)}" for build, most in targets.items()),
    ]


def bars(result: Result) -> chart.Group:
    peer = "nginx" if result.peer.program == "nginx" else result.peer.title
    return chart.Group(result.heat.title, peer, {build: result.ratio(build) for build in result.ours})


def hold(trial: Trial) -> None:
    """keep one contender under one heat's load, for a profiler to attach to"""
    with run_one(trial.lab, trial.contenders[0]) as proxy:
        proxy.prepare_for(HEATS[trial.heats[0]].load if trial.heats else TINY)
        alone(proxy, 1)
        # With nginx, the last process is the worker.
        paragraph(f"pid {proxy.process.pids()[-1]}: {proxy.name} is under load for {trial.seconds} s.")
        print_costs({proxy.name: [alone(proxy, trial.seconds)]})

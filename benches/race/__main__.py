"""The command line."""

import argparse
import signal
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from . import callers, connections, features, latency, lifetime, machine, ratios
from .contenders import CONTENDERS
from .lab import open_lab
from .report import Verdicts, paragraph, progress
from .system import Failure
from .trial import Trial

EVERYONE = tuple(CONTENDERS)
OURS = tuple(name for name in EVERYONE if CONTENDERS[name].program == "reftoken")
OUR_SESSIONS = tuple(name for name in OURS if CONTENDERS[name].credential == "reference")
USUAL = ("reference-memory",)


@dataclass(frozen=True)
class Measure:
    run: Callable[[Trial], None]
    rounds: int
    seconds: int
    usual: Sequence[str]
    possible: Sequence[str]


MEASURES = {
    "race": Measure(ratios.race, 5, 2, OURS, OURS),
    "latency": Measure(latency.latency, 3, 3, (*USUAL, "jwt-cached", "nginx"), EVERYONE),
    "handshakes": Measure(connections.handshakes, 3, 1, (*USUAL, "nginx"), EVERYONE),
    "access-log": Measure(features.access_log, 3, 3, USUAL, OURS),
    "workers": Measure(features.workers, 3, 2, USUAL, OURS),
    "idle": Measure(connections.idle, 1, 2, (*USUAL, "nginx"), EVERYONE),
    "routes": Measure(features.routes, 3, 2, USUAL, OURS),
    "signed": Measure(features.signed, 5, 2, USUAL, OURS),
    "login": Measure(callers.login, 5, 2, USUAL, OUR_SESSIONS),
    "credentials": Measure(callers.credentials, 5, 2, USUAL, OUR_SESSIONS),
    "rate-limit": Measure(features.rate_limit, 5, 2, USUAL, OURS),
    "tracing": Measure(features.tracing, 5, 2, USUAL, OURS),
    "decision": Measure(features.decision, 5, 2, USUAL, OURS),
    "passwords": Measure(latency.passwords, 3, 3, USUAL, OURS),
    "startup": Measure(lifetime.startup, 3, 1, (*USUAL, "reference-redis", "jwt-cached"), OURS),
    "soak": Measure(lifetime.soak, 1, 600, USUAL, OUR_SESSIONS),
    "hold": Measure(ratios.hold, 1, 30, (), EVERYONE),
}
GROUPS = {
    "further": [name for name in MEASURES if name not in ("race", "soak", "hold")],
    "all": [name for name in MEASURES if name != "hold"],
}


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)


def parser() -> argparse.ArgumentParser:
    lines = [
        "measures, with their usual rounds and seconds:",
        *(f"  {name:<11} {m.rounds} x {m.seconds:<4} {m.run.__doc__}" for name, m in MEASURES.items()),
        f"  {'further':<20} all but the race and the soak",
        f"  {'all':<20} the race, the further measures and the soak",
        "\nheats of the race:",
        *(f"  {name:<25} {heat.title}" for name, heat in ratios.HEATS.items()),
        "\ncontenders:",
        *(f"  {name:<25} {contender.title}" for name, contender in CONTENDERS.items()),
        "\nexit status: 0 if every target was met, 1 if one was missed, 2 if the run failed.",
    ]
    result = argparse.ArgumentParser(
        prog="benches/race/run",
        description="Races reftoken against its peers, and prints the results as Markdown.",
        epilog="\n".join(lines),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = result.add_argument
    add(
        "measure",
        nargs="?",
        default="race",
        choices=[*MEASURES, *GROUPS],
        metavar="MEASURE",
        help="default: race",
    )
    add("contender", nargs="?", metavar="CONTENDER", help="for hold; otherwise the same as --only")
    add("--only", metavar="A,B", help="these contenders in place of the measure's usual ones")
    add(
        "--heat",
        action="append",
        default=[],
        choices=ratios.HEATS,
        metavar="HEAT",
        help="only this heat; may be repeated",
    )
    add("--rounds", type=positive, metavar="N", help="how often each contender runs")
    add("--seconds", type=positive, metavar="N", help="how long each run takes")
    add("--chart", type=Path, metavar="FILE", help="write the race's chart there, as SVG")
    return result


def plan(options: argparse.Namespace) -> dict[str, Sequence[str]]:
    """The measures to take, each with its contenders. A group skips those that fit none of the chosen."""
    given = ",".join(filter(None, [options.contender, options.only]))
    chosen = list(dict.fromkeys(given.split(","))) if given else []
    names = GROUPS.get(options.measure, [options.measure])
    possible = EVERYONE if options.measure in GROUPS else MEASURES[options.measure].possible
    if unfit := [name for name in chosen if name not in possible]:
        parser().error(f"{options.measure} cannot run {', '.join(unfit)}; choose from {', '.join(possible)}")
    if options.measure == "hold" and len(chosen) != 1:
        parser().error(f"hold takes one of {', '.join(possible)}")
    if options.chart and ("race" not in names or not options.chart.parent.is_dir()):
        parser().error("--chart goes with race or all, and names a file in a folder that exists")
    picked = {
        name: [c for c in chosen or MEASURES[name].usual if c in MEASURES[name].possible] for name in names
    }
    return {name: contenders for name, contenders in picked.items() if contenders}


def main() -> int:
    options = parser().parse_intermixed_args()
    measures = plan(options)
    for ending in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, signal.default_int_handler)
    verdicts = Verdicts()
    try:
        progress("making keys and tokens")
        with open_lab() as lab:
            machine.describe(lab)
            for name, contenders in measures.items():
                measure = MEASURES[name]
                paragraph(f"## {name}: {measure.run.__doc__}")
                rounds, seconds = options.rounds or measure.rounds, options.seconds or measure.seconds
                entrants = [CONTENDERS[contender] for contender in contenders]
                measure.run(Trial(lab, entrants, rounds, seconds, options.heat, options.chart, verdicts))
    except (Failure, OSError) as failure:
        progress(f"The run failed: {failure}")
        return 2
    except KeyboardInterrupt:
        return 130
    return int(verdicts.missed)


if __name__ == "__main__":
    sys.exit(main())

"""What a measure is given, and the tables that several of them print."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from .contenders import Contender
from .lab import Lab
from .load import Sample
from .report import MB, Verdicts, spread, table, with_range


@dataclass(frozen=True)
class Trial:
    lab: Lab
    contenders: Sequence[Contender]
    rounds: int
    seconds: int
    # The heats that were asked for by name, if any.
    heats: Sequence[str]
    chart: Path | None
    verdict: Verdicts


def cost(samples: Sequence[Sample]) -> float:
    return median(sample.cost for sample in samples)


def resident(samples: Sequence[Sample]) -> float:
    return median(sample.resident_bytes for sample in samples)


def cost_ratio(ours: Sequence[Sample], theirs: Sequence[Sample]) -> str:
    """The ratio of the medians, with the least and the greatest ratio within one round."""
    by_round = [one.cost / other.cost for one, other in zip(ours, theirs, strict=True)]
    return with_range(cost(ours) / cost(theirs), by_round, ".2f")


def print_costs(results: Mapping[str, Sequence[Sample]], against: Sequence[Sample] | None = None) -> None:
    head = ["Contender", "CPU µs a request", "Requests a second", "CPU in use", "Resident MB"]
    rows = [
        [
            name,
            spread([sample.cost for sample in samples]),
            f"{median(sample.outcome.rate for sample in samples):,.0f}",
            f"{median(sample.busy for sample in samples):.0%}",
            f"{resident(samples) / MB:.1f}",
        ]
        for name, samples in results.items()
    ]
    if against is not None:
        head.append("CPU ratio")
        for row, samples in zip(rows, results.values(), strict=True):
            row.append("1" if samples is against else cost_ratio(samples, against))
    table(head, rows)

"""Results go to standard output as Markdown, and progress to standard error."""

import sys
from collections.abc import Iterable, Sequence
from statistics import median

KB = 1000
MB = 1000 * KB


def progress(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def paragraph(text: str) -> None:
    print(text, end="\n\n", flush=True)


def table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    body = list(rows)
    widths = [max(map(len, column)) for column in zip(head, *body, strict=True)]
    lines = (map(str.ljust, row, widths) for row in [head, ["-" * width for width in widths], *body])
    paragraph("\n".join(f"| {' | '.join(cells)} |" for cells in lines))


def with_range(middle: float, values: Sequence[float], form: str) -> str:
    if len(values) == 1:
        return f"{middle:{form}}"
    return f"{middle:{form}} ({min(values):{form}} to {max(values):{form}})"


def spread(values: Sequence[float], form: str = ".1f") -> str:
    """The median, with the least and the greatest."""
    return with_range(median(values), values, form)


class Verdicts:
    """Words a target's outcome, and remembers a miss for the exit status."""

    def __init__(self) -> None:
        self.missed = False

    def __call__(self, met: bool) -> str:
        self.missed |= not met
        return "met" if met else "**missed**"

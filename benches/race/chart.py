"""A bar chart as SVG."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

TITLE = "CPU time per request, in microseconds (less is better)"
WIDTH = 760
MARGIN = 20
BARS_LEFT = 310
LONGEST_BAR = 385
BAR_HEIGHT = 18
ROW = 24
BETWEEN_GROUPS = 16

# The chart has a background of its own, since a page's theme need not be the one that the browser prefers.
STYLE = """
svg { --paper: #ffffff; --edge: #d5dae0; --ink: #20262d; --ours: #1668c7; --peer: #9aa4af }
@media (prefers-color-scheme: dark) {
  svg { --paper: #14181e; --edge: #39414b; --ink: #e3e8ee; --ours: #58a2f5; --peer: #6b7682 }
}
text { font: 13px system-ui, Helvetica, Arial, sans-serif; fill: var(--ink, #20262d) }
.title { font-size: 15px; font-weight: 600 }
.paper { fill: var(--paper, #ffffff); stroke: var(--edge, #d5dae0) }
.ours { fill: var(--ours, #1668c7) }
.peer { fill: var(--peer, #9aa4af) }
"""


@dataclass(frozen=True)
class Bar:
    label: str
    value: float
    ours: bool


def draw(groups: Sequence[Sequence[Bar]]) -> str:
    scale = LONGEST_BAR / max(bar.value for group in groups for bar in group)
    shapes = []
    top = 2 * MARGIN
    for group in groups:
        top += BETWEEN_GROUPS
        for bar in group:
            length, baseline = bar.value * scale, top + BAR_HEIGHT - 4
            place = f'x="{BARS_LEFT}" y="{top}" width="{length:.1f}" height="{BAR_HEIGHT}"'
            shapes += [
                f'<text x="{BARS_LEFT - 10}" y="{baseline}" text-anchor="end">{escape(bar.label)}</text>',
                f'<rect class="{"ours" if bar.ours else "peer"}" {place} rx="2"/>',
                f'<text x="{BARS_LEFT + length + 8:.1f}" y="{baseline}">{bar.value:.1f}</text>',
            ]
            top += ROW
    height = top + MARGIN
    size = f'width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}"'
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} role="img">',
        f"<title>{TITLE}</title>",
        f"<style>{STYLE}</style>",
        f'<rect class="paper" x="0.5" y="0.5" width="{WIDTH - 1}" height="{height - 1}" rx="6"/>',
        f'<text class="title" x="{MARGIN}" y="{MARGIN + 12}">{TITLE}</text>',
        *shapes,
        "</svg>\n",
    ]
    return "\n".join(lines)

"""A bar chart as SVG."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape

TITLE = "reftoken's CPU time for a request, as a share of its peer's (less is better)"
WIDTH = 760
MARGIN = 20
BARS_LEFT = 260
LONGEST_BAR = 430
BAR_HEIGHT = 14
ROW = 16
BETWEEN_GROUPS = 12

# The chart has a background of its own, since a page's theme need not be the one that the browser prefers.
STYLE = """
svg { --paper: #ffffff; --edge: #d5dae0; --ink: #20262d; --tuned: #1668c7; --plain: #9aa4af }
@media (prefers-color-scheme: dark) {
  svg { --paper: #14181e; --edge: #39414b; --ink: #e3e8ee; --tuned: #58a2f5; --plain: #6b7682 }
}
text { font: 13px system-ui, Helvetica, Arial, sans-serif; fill: var(--ink, #20262d) }
.title { font-size: 15px; font-weight: 600 }
.paper { fill: var(--paper, #ffffff); stroke: var(--edge, #d5dae0) }
.small { font-size: 11px }
.tuned { fill: var(--tuned, #1668c7) }
.plain { fill: var(--plain, #9aa4af) }
.peer { stroke: var(--ink, #20262d); stroke-dasharray: 3 3 }
"""


@dataclass(frozen=True)
class Group:
    load: str
    peer: str
    # By the name of the build, whose first word picks the colour.
    ratios: Mapping[str, float]


def bar(build: str, left: float, top: float, length: float, label: str) -> list[str]:
    place = f'x="{left}" y="{top}" width="{length:.1f}" height="{BAR_HEIGHT}"'
    return [
        f'<rect class="{build.split()[0]}" {place} rx="2"/>',
        f'<text class="small" x="{left + length + 6:.1f}" y="{top + BAR_HEIGHT - 3}">{escape(label)}</text>',
    ]


def draw(groups: Sequence[Group]) -> str:
    scale = LONGEST_BAR / max(1.0, *(ratio for group in groups for ratio in group.ratios.values()))
    top, shapes, right = 2 * MARGIN + 8, [], f'x="{BARS_LEFT - 10}" text-anchor="end"'
    for at, build in enumerate(groups[0].ratios):
        shapes += bar(build, BARS_LEFT + 110 * at, top, BAR_HEIGHT, build)
    level, line_top = f"{BARS_LEFT + scale:.1f}", top + ROW
    shapes.append(f'<text class="small" x="{level}" y="{top + 11}" text-anchor="middle">the peer</text>')
    top += ROW
    for group in groups:
        top += BETWEEN_GROUPS
        shapes += [
            f'<text {right} y="{top + 12}">{escape(group.load)}</text>',
            f'<text class="small" {right} y="{top + 12 + ROW}">against {escape(group.peer)}</text>',
        ]
        for at, (build, ratio) in enumerate(group.ratios.items()):
            shapes += bar(build, BARS_LEFT, top + at * ROW, ratio * scale, f"{ratio:.2f}")
        top += 2 * ROW
    shapes.append(f'<line class="peer" x1="{level}" x2="{level}" y1="{line_top}" y2="{top + 4}"/>')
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

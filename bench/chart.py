"""The summary as an SVG: how far each ratio lies from its target, on a logarithmic scale."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

# The background is the page's, so each colour has to stand out from both white and black.
INK, MET, MISSED = "#757d87", "#2f81d6", "#d9661f"

WIDTH, LINE, TOP = 900, 22, 50
LABELS_END, PLOT_START, PLOT_END, RATIOS_END, TARGETS_START = 410, 430, 730, 790, 806
MOST_DOUBLINGS = 4


@dataclass(frozen=True)
class Bar:
    label: str
    margin: float
    """How many times better than its target the ratio is."""
    ratio: str
    target: str


def text(x: float, y: float, words: str, anchor: str = "start", colour: str = INK) -> str:
    place = f'x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"'
    return f'<text {place} fill="{colour}">{escape(words)}</text>'


def box(x: float, y: float, width: float, height: float, colour: str, opacity: float = 1) -> str:
    place = f'x="{x:.1f}" y="{y:.1f}" width="{width:.1f}" height="{height:.1f}"'
    return f'<rect {place} fill="{colour}" fill-opacity="{opacity}"/>'


def draw(bars: Sequence[Bar]) -> str:
    """A bar that would leave the scale ends at its edge."""
    doublings = [max(-MOST_DOUBLINGS, min(math.log2(bar.margin), MOST_DOUBLINGS)) for bar in bars]
    low, high = min(math.floor(min(doublings)), -1), max(math.ceil(max(doublings)), 1)
    bottom = TOP + LINE * len(bars)

    def across(doubling: float) -> float:
        return PLOT_START + (PLOT_END - PLOT_START) * (doubling - low) / (high - low)

    parts = [
        text(across(0) - 8, 16, "missed", "end", MISSED),
        text(across(0) + 8, 16, "met, by this factor", "start", MET),
        text(RATIOS_END, TOP - 10, "Ratio", "end"),
        text(TARGETS_START, TOP - 10, "Target"),
    ]
    for tick in range(low, high + 1):
        name = "target" if tick == 0 else f"{'1/' if tick < 0 else ''}{2 ** abs(tick)}"
        parts.append(text(across(tick), TOP - 10, name, "middle"))
        parts.append(box(across(tick) - 0.5, TOP - 4, 1, bottom - TOP + 4, INK, 0.3 if tick else 1))
    for nth, (bar, doubling) in enumerate(zip(bars, doublings, strict=True)):
        y, colour = TOP + LINE * nth, MET if bar.margin >= 1 else MISSED
        start, end = sorted((across(0), across(doubling)))
        parts += [
            text(LABELS_END, y + 15, bar.label, "end"),
            box(start, y + 4, max(end - start, 2), LINE - 8, colour),
            text(RATIOS_END, y + 15, bar.ratio, "end", colour),
            text(TARGETS_START, y + 15, bar.target),
        ]
    size = f'width="{WIDTH}" height="{bottom + 8}" viewBox="0 0 {WIDTH} {bottom + 8}"'
    font = 'font-family="Helvetica, Arial, sans-serif" font-size="13"'
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" {size} {font} role="img">'
    title = "<title>How far each measured ratio lies from its target</title>"
    return "\n".join([opening, title, *parts, "</svg>\n"])

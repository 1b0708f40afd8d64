"""Results go to standard output as Markdown, and progress to standard error."""

import sys
from collections.abc import Sequence
from statistics import median, quantiles


def progress(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def print_table(title: str, rows: Sequence[Sequence[str]], note: str) -> None:
    """Prints `rows`, of which the first is the header."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    print(f"\n## {title}\n")
    for row in [rows[0], ["-" * width for width in widths], *rows[1:]]:
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |")
    print(f"\n{note}", flush=True)


def against_target(ratio: float, *, at_least: float = 0, at_most: float = float("inf")) -> str:
    bound = f"at least {at_least:g}" if at_least else f"at most {at_most:g}"
    return f"{bound}: {'met' if at_least <= ratio <= at_most else 'MISSED'}"


def compared(measured: list[float], baseline: list[float], *, at_most: float) -> list[str]:
    """Cells for each one's median and p99, the ratio of the medians, and the verdict."""
    ratio = median(measured) / median(baseline)
    cells = [f"{median(one):.1f} ({quantiles(one, n=100)[98]:.1f})" for one in (measured, baseline)]
    return [*cells, f"{ratio:.2f}", against_target(ratio, at_most=at_most)]

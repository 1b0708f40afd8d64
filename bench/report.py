"""Results go to standard output as Markdown, and progress to standard error."""

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from statistics import median, quantiles
from typing import Any, TypeVar

Name = TypeVar("Name")
Result = TypeVar("Result")

RATE_HEADINGS = ["A second: median (range)", "Milliseconds: median (p99)"]


def progress(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def alternate(
    what: str, runs: int, names: Iterable[Name], measure: Callable[[Name], Result]
) -> dict[Name, list[Result]]:
    """Measures each in turn, so that a busy spell of the machine does not fall on one alone."""
    results: dict[Name, list[Result]] = {name: [] for name in names}
    for turn in range(1, runs + 1):
        for name, done in results.items():
            progress(f"{what}, run {turn} of {runs}: {name}")
            done.append(measure(name))
    return results


def middle(runs: Iterable[Mapping[str, Any]], figure: str) -> float:
    return median(float(run[figure]) for run in runs)


def with_range(figures: Iterable[float], style: str = ",.0f") -> str:
    ordered = sorted(figures)
    return f"{median(ordered):{style}} ({ordered[0]:{style}} to {ordered[-1]:{style}})"


def latency(runs: Sequence[Mapping[str, Any]]) -> str:
    """The median and the p99 in milliseconds, each being the median over the runs."""
    return f"{middle(runs, 'median_micros') / 1e3:.2f} ({middle(runs, 'p99_micros') / 1e3:.2f})"


def rate_cells(runs: Sequence[Mapping[str, Any]]) -> list[str]:
    """For the columns `RATE_HEADINGS`."""
    return [with_range(run["per_second"] for run in runs), latency(runs)]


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

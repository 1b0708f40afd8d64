"""Each benchmark's results are kept as JSON, and one table sums up all that are there."""

import json
import os
import platform
import re
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from bench.chart import Bar, draw
from bench.report import middle, print_table, progress


@dataclass(frozen=True)
class Row:
    """One target. It has one of the two bounds."""

    work: str
    tercet: str
    peer: str
    ratio: float
    at_least: float | None = None
    at_most: float | None = None

    def target(self) -> str:
        return f"at least {self.at_least:g}" if self.at_least else f"at most {self.at_most:g}"

    def margin(self) -> float:
        """How many times better than its target the ratio is."""
        return self.ratio / self.at_least if self.at_least else (self.at_most or 0) / self.ratio


@dataclass(frozen=True)
class Results:
    rows: list[Row]
    runs: object
    """The figures of each run, in any form that JSON can hold."""


def rate_row(work: str, ours: Sequence[Any], theirs: Sequence[Any], at_least: float) -> Row:
    """From the driver's figures for each run."""
    rate, against = middle(ours, "per_second"), middle(theirs, "per_second")
    return Row(work, f"{rate:,.0f}/s", f"{against:,.0f}/s", rate / against, at_least=at_least)


def latency_row(work: str, ours: Sequence[Any], theirs: Sequence[Any], at_most: float) -> Row:
    def cell(runs: Sequence[Any]) -> str:
        usual, rare = (middle(runs, figure) / 1e3 for figure in ("median_micros", "p99_micros"))
        return f"{usual:.2f} ms (p99 {rare:.2f})"

    ratio = middle(ours, "median_micros") / middle(theirs, "median_micros")
    return Row(work, cell(ours), cell(theirs), ratio, at_most=at_most)


def brief(count: int) -> str:
    """As in 5M or 140k."""
    for unit, suffix in (10**9, "B"), (10**6, "M"), (10**3, "k"):
        if count >= unit:
            return f"{round(count / unit, 1):g}{suffix}"
    return str(count)


def describe_machine() -> str:
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    cores, listing = f"{os.cpu_count()} cores", Path("/proc/cpuinfo")
    if listing.exists() and (model := re.search(r"model name\s*: (.+)", listing.read_text())):
        cores += f" of {model[1]}"
    return f"{platform.system()} {platform.machine()}, {cores}, {memory:.0f} GiB"


def results_file(work: Path, name: str) -> Path:
    return work / "results" / f"{name}.json"


def save(work: Path, name: str, results: Results, *, runs: int, tables: str) -> None:
    file = results_file(work, name)
    file.parent.mkdir(exist_ok=True)
    record = {"machine": describe_machine(), "turns": runs, "tables": tables, **asdict(results)}
    file.write_text(json.dumps(record, indent=1))


def summarize(work: Path, names: Iterable[str]) -> None:
    """Prints the table and draws the chart, from the latest results of each benchmark."""
    files = (results_file(work, name) for name in names)
    records = [json.loads(file.read_text()) for file in files if file.exists()]
    records = [record for record in records if record["rows"]]
    if not records:
        progress(f"There are no results with a target in {work} to sum up")
        return
    rows = [Row(**row) for record in records for row in record["rows"]]
    table = [["Work", "Tercet", "Against", "Ratio", "Target", "Met"]]
    for row in rows:
        met = "yes" if row.margin() >= 1 else "**no**"
        table.append([row.work, row.tercet, row.peer, f"{row.ratio:.2f}", row.target(), met])
    machines = "; ".join(sorted({record["machine"] for record in records}))
    turns = " or ".join(map(str, sorted({record["turns"] for record in records})))
    note = f"Medians of {turns} alternating runs. Clients and servers share one machine:\n"
    print_table("Summary", table, f"{note}{machines}.")

    chart = work / "performance.svg"
    bars = [Bar(r.work.replace("`", ""), r.margin(), f"{r.ratio:.2f}", r.target()) for r in rows]
    chart.write_text(draw(bars), encoding="utf-8")
    progress(f"The chart is {chart}")

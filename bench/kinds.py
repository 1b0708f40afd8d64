"""What many predicates cost a fan-out, and what a kind's index saves over a scan."""

import tempfile
from pathlib import Path
from statistics import median

from bench.report import against_target, compared, print_table, progress
from bench.settings import Settings
from bench.stores import serve_tercet

FAN_OUT_NOTE = """\
Two `tercet serve` stores hold the same subjects and objects, and take turns to answer the same
strict queries from one client. A query has 10 matches, or 1 for (S,?,O). For the "registered" rows
every predicate was then made a `bitmap`. Every answer was checked."""

SEARCHES_NOTE = """\
Each question has about 10 matches, and is asked once in each way, of `tercet serve` from one
client. The scan streams the predicate's triples in packed form and filters them as they come,
without copying. Both ways gave the same answers."""


def run_fan_out(settings: Settings) -> None:
    progress(f"Loading {settings.values:,} triples twice, and timing fan-outs")
    with (
        tempfile.TemporaryDirectory(dir=settings.work) as scratch,
        serve_tercet(settings.binaries, Path(scratch, "many")) as many,
        serve_tercet(settings.binaries, Path(scratch, "few")) as few,
    ):
        sizes = f"--triples={settings.values}", f"--rounds={settings.read_rounds}"
        timings = many.drive("fan-out", f"--baseline={few.endpoint}", *sizes)

    rows = [["Microseconds: median (p99)", "20,000 predicates", "200", "Ratio", "Target"]]
    rows += [[label, *compared(**micros, at_most=1.5)] for label, micros in timings.items()]
    title = f"Fan-out over {settings.values:,} triples, {settings.read_rounds:,} rounds"
    print_table(title, rows, FAN_OUT_NOTE)


def run_searches(settings: Settings) -> None:
    progress(f"Loading {settings.values:,} values of three kinds, and timing searches")
    with (
        tempfile.TemporaryDirectory(dir=settings.work) as scratch,
        serve_tercet(settings.binaries, Path(scratch, "data")) as store,
    ):
        sizes = f"--values={settings.values}", f"--questions={settings.scans}"
        timings = store.drive("searches", *sizes)

    rows = [["Milliseconds: median (slowest)", "Search", "Scan", "Times as fast", "Target"]]
    for label, micros in timings.items():
        search, scan = micros["measured"], micros["baseline"]
        cells = [f"{median(one) / 1e3:.2f} ({max(one) / 1e3:.2f})" for one in (search, scan)]
        ratio = median(scan) / median(search)
        rows.append([label, *cells, f"{ratio:.0f}", against_target(ratio, at_least=100)])
    title = f"Searching {settings.values:,} values, {settings.scans} questions"
    print_table(title, rows, SEARCHES_NOTE)

"""The B+Tree alone. The program in `tree/` measures it beside its peers, and prints its tables."""

import json
import tempfile
from typing import Any

from bench.process import output_lines
from bench.report import progress
from bench.settings import BenchmarkError, Settings
from bench.summary import Results, Row, brief

# It begins the line that holds the medians, as JSON.
MARK = "summary: "
PEERS = {"lmdb": "LMDB", "redb": "redb"}


def rows(medians: Any) -> list[Row]:
    def time_row(work: str, figure: str, unit: str, target: float) -> Row:
        ours, theirs = medians[figure]["tercet"], medians[figure]["lmdb"]
        times = f"{ours:.2f} {unit}", f"{theirs:.2f} {unit}"
        return Row(f"`btree` {work}", *times, theirs / ours, at_least=target)

    inserts = medians["inserts_per_s"]
    faster = max(PEERS, key=lambda peer: inserts[peer])
    work = f"`btree` inserts, {brief(medians['pairs'])} random pairs, against {PEERS[faster]}"
    rates = f"{inserts['tercet']:,.0f}/s", f"{inserts[faster]:,.0f}/s"
    return [
        Row(work, *rates, inserts["tercet"] / inserts[faster], at_least=2),
        time_row("lookups once tidied, against LMDB", "lookup_us", "µs", 1),
        time_row(
            "scan of a value list once tidied, against LMDB", "scan_ns_per_value", "ns a value", 2
        ),
    ]


def run(settings: Settings) -> Results:
    progress(f"Measuring the tree alone, with {settings.pairs:,} pairs")
    medians = None
    with tempfile.TemporaryDirectory(dir=settings.work) as scratch:
        options = "--work", scratch, "--runs", str(settings.runs), "--pairs", str(settings.pairs)
        print()
        for line in output_lines(settings.binaries / "examples/tercet-bench-tree", *options):
            if line.startswith(MARK):
                medians = json.loads(line.removeprefix(MARK))
            else:
                print(line, end="")
    if medians is None:
        raise BenchmarkError("tercet-bench-tree printed no summary")
    return Results(rows(medians), medians)

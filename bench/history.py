"""What history costs a read: a long past against none, and an as-of read against a current one."""

import tempfile
from pathlib import Path

from bench.disk import bytes_at_rest
from bench.report import compared, print_table, progress
from bench.settings import Settings
from bench.stores import serve_tercet

NOTE = """\
Each read is a strict (S,P,?) with one match, on `tercet serve` at rest, from one client. The four
kinds of read take turns in one run. A single read is mostly its round trip, so the second pair of
rows puts many in one call, which leaves mostly the shard's own work. Every answer was checked."""


def run(settings: Settings) -> None:
    with tempfile.TemporaryDirectory(dir=settings.work) as scratch:
        folder = Path(scratch, "data")
        with serve_tercet(settings.binaries, folder) as store:
            progress(f"Giving a key {settings.past_values:,} past values")
            as_of = store.drive("write-history", f"--past-values={settings.past_values}")
            bytes_at_rest(folder)
            progress("Timing reads")
            timings = store.drive(
                "read-history", f"--as-of={as_of}", f"--rounds={settings.read_rounds}"
            )

    rows = [["Microseconds a read: median (p99)", "Measured", "Against", "Ratio", "Target"]]
    for timing in timings:
        per_call, micros = timing["reads_per_call"], timing["micros"]
        for label, measured, baseline, target in [
            (f"{settings.past_values:,} past values against none", "long_past", "no_past", 1.2),
            ("As-of against current, short history", "short_past_as_of", "short_past", 2),
        ]:
            cells = compared(micros[measured], micros[baseline], at_most=target)
            rows.append([f"{label}, {per_call} a call", *cells])
    print_table(f"Reading keys with history, {settings.read_rounds:,} rounds", rows, NOTE)

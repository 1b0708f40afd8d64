"""One key with millions of values: memory, balance, and the cost of touching one value."""

import tempfile
import time
from pathlib import Path

from bench.disk import bytes_at_rest
from bench.report import against_target, compared, print_table, progress
from bench.settings import Settings
from bench.stores import serve_tercet

FORMS = ["triples", "raw"]
CACHE_MIB = 256
BUFFER_MIB = 256
BUDGET_MIB = CACHE_MIB + 2 * BUFFER_MIB

NOTE = f"""\
Each form has its own `tercet serve`, with --cache-mb {CACHE_MIB} and --buffer-mb {BUFFER_MIB}.
The budget is the cache, the buffer, and as much again for checkpoints and writes in flight. The
peak is the resident size of the whole process, router included, over the whole run. Calls are
timed at rest, from one client, on random values, in turn with a key that has 10. An add or a
remove includes reading it back, so that the shard's work counts. Every answer was checked."""


def measure(settings: Settings, form: str) -> list[list[str]]:
    memory = f"--cache-mb={CACHE_MIB}", f"--buffer-mb={BUFFER_MIB}"
    key = form, f"--values={settings.hot_values}"
    with (
        tempfile.TemporaryDirectory(dir=settings.work) as scratch,
        serve_tercet(settings.binaries, Path(scratch, "data"), *memory) as store,
    ):
        progress(f"Giving a key {settings.hot_values:,} values ({form})")
        began = time.monotonic()
        shards = store.drive("write-hot-key", *key)
        seconds = time.monotonic() - began
        bytes_at_rest(Path(scratch))
        progress("Timing calls")
        timings = store.drive("time-hot-key", *key, f"--rounds={settings.hot_rounds}")
        peak_mib = store.stop() / 2**20

    def row(label: str, measured: float, against: float, target: float) -> list[str]:
        ratio = measured / against
        cells = f"{measured:,.0f}", f"{against:,.0f}", f"{ratio:.2f}"
        return [label, *cells, against_target(ratio, at_most=target)]

    fair_share = settings.hot_values / len(shards)
    return [
        ["Seconds to load and spread", f"{seconds:.1f}", "", "", ""],
        row("Peak MiB, against the budget", peak_mib, BUDGET_MIB, 1),
        row("Values in the largest shard, against a fair share", max(shards), fair_share, 1.5),
        *(
            [f"{call} one, microseconds: median (p99)", *compared(**micros, at_most=3)]
            for call, micros in timings.items()
        ),
    ]


def run(settings: Settings) -> None:
    rows = [["Form", "Figure", "Measured", "Against", "Ratio", "Target"]]
    rows += [[form, *row] for form in settings.hot_forms for row in measure(settings, form)]
    print_table(f"One key with {settings.hot_values:,} values", rows, NOTE)

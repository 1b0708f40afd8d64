"""The latency of single reads and writes while checkpoints and the cleaner run."""

import json
import tempfile
import time
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from bench.disk import await_checkpoints
from bench.graph import Graph, make_graph
from bench.process import Process
from bench.report import latency, middle, print_table, progress
from bench.settings import Settings
from bench.stores import serve_tercet
from bench.summary import Results
from bench.usage import counting_segments

OFTEN_MS, SELDOM_MS = 10, 1000

NOTE = """\
One strict (S,P,?) and one single-triple commit go to `tercet serve` every 10 ms, whether or not
the earlier ones have been answered. The load runs as fast as it can, on the same cores. The
segments that were written and deleted meanwhile are the work of checkpoints and of the cleaner.
Every read was checked, and the commits were counted. The last row has a load of its own and only
a few calls, so its p99 is the longest."""


def measure(settings: Settings, graph: Graph, period_ms: int) -> dict[str, Any]:
    with (
        tempfile.TemporaryDirectory(dir=settings.work) as scratch,
        serve_tercet(settings.binaries, Path(scratch, "data")) as store,
    ):

        def probe(meanwhile: Callable[[], None]) -> dict[str, Any]:
            command = store.driver_command("probe", f"--period-ms={period_ms}", *graph.recipe)
            with Process(*command) as driver:
                lines = iter(driver.child.stdout or ())
                if next(lines, None) is None:
                    driver.wait()
                with counting_segments(Path(scratch, "data")) as segments:
                    meanwhile()
                driver.stop()
                return {**json.loads(next(lines)), **asdict(segments)}

        store.drive("fill", *graph.recipe)
        await_checkpoints(Path(scratch))
        if period_ms == SELDOM_MS:
            return {"During a load, once a second": probe(lambda: store.load(graph))}
        return {
            "Before a load": probe(lambda: time.sleep(settings.seconds)),
            "During it": probe(lambda: store.load(graph)),
            "Just after it": probe(lambda: time.sleep(settings.seconds)),
        }


def run(settings: Settings) -> Results:
    graph = make_graph(settings, settings.triples)
    progress("Timing reads and writes around a load")
    runs = [
        measure(settings, graph, OFTEN_MS) | measure(settings, graph, SELDOM_MS)
        for _ in range(settings.runs)
    ]
    table = [["Milliseconds: median (p99)", "Read", "Write", "Segments written", "Deleted"]]
    for phase in runs[0]:
        probes = [one[phase] for one in runs]
        calls = (latency([one[call] for one in probes]) for call in ("read", "write"))
        segments = (f"{middle(probes, figure):.0f}" for figure in ("written", "deleted"))
        table.append([phase, *calls, *segments])
    title = f"Latency around a load of {graph.triples:,} triples, {settings.runs} runs"
    print_table(title, table, NOTE)
    return Results([], runs)

"""Ten times the data: the time and memory of the load, and the rate of writes afterwards."""

import os
import tempfile
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

from bench.disk import await_checkpoints
from bench.graph import Graph, make_graph
from bench.report import (
    RATE_HEADINGS,
    alternate,
    middle,
    print_table,
    progress,
    rate_cells,
    with_range,
)
from bench.settings import BenchmarkError, Settings
from bench.stores import serve_tercet
from bench.summary import Results, Row, brief
from bench.usage import Memory, counting_segments

FACTOR = 10
MEMORY_MIB = 1024
# The transactions add two fifths of the smaller graph.
TRIPLES_PER_TRANSACTION_MADE = 2_500

LOAD_NOTE = """\
Each load is into a new `tercet serve` with default settings, until the graph is durable and can be
queried. Memory is the highest RssAnon of any run, sampled ten times a second. For the server that
covers the transactions too. Every shape of pattern had the input's answer."""

STEADY_NOTE = """\
After each load, four clients commit transactions that describe new entities, whose links lead all
over the loaded graph. The time lasts until every shard has applied them. The segments that were
written and deleted meanwhile are the work of checkpoints and of the cleaner. A sample of the
transactions was read back."""


def measure(settings: Settings, graph: Graph, transactions: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory(dir=settings.work) as scratch:
        folder, memory = Path(scratch, "data"), Memory()
        os.sync()
        began = time.perf_counter()
        with serve_tercet(settings.binaries, folder) as store, memory.watch(store.pids):
            store.load(graph, memory)
            seconds = time.perf_counter() - began
            progress(f"It took {seconds:.2f} s")
            store.settle()
            graph.check("Tercet", store.answer)
            await_checkpoints(folder)
            with counting_segments(folder) as segments:
                steady = store.drive("transactions", *graph.recipe, f"--count={transactions}")
    if not memory.peak_mib:
        raise BenchmarkError("anonymous memory can be measured only on Linux")
    return {"load_seconds": seconds, "peak_mib": memory.peak_mib, **steady, **asdict(segments)}


def run(settings: Settings) -> Results:
    sizes = [make_graph(settings, settings.triples * factor) for factor in (1, FACTOR)]
    graphs = {brief(graph.triples): graph for graph in sizes}
    count = max(settings.triples // TRIPLES_PER_TRANSACTION_MADE, 1)
    results = alternate(
        "Loading, then writing",
        settings.runs,
        graphs,
        lambda size: measure(settings, graphs[size], count),
    )

    def peak(size: str, process: str) -> float:
        return max(float(one["peak_mib"].get(process, 0)) for one in results[size])

    loads = [["Triples", "Seconds: median (range)", "Server, MiB", "Loader, MiB"]]
    steady = [["Store", *RATE_HEADINGS, "Segments written", "Deleted"]]
    for size, runs in results.items():
        times = with_range((one["load_seconds"] for one in runs), ".1f")
        loads.append([size, times, *(f"{peak(size, one):,.0f}" for one in ("server", "loader"))])
        segments = (f"{middle(runs, figure):.0f}" for figure in ("written", "deleted"))
        steady.append([size, *rate_cells(runs), *segments])
    print_table(f"Loading {FACTOR} times as much, {settings.runs} runs", loads, LOAD_NOTE)
    print_table(f"Then {count:,} transactions of 1,000 triples", steady, STEADY_NOTE)

    small, large = graphs
    slow, quick = (middle(results[size], "load_seconds") for size in (large, small))
    late, early = (middle(results[size], "per_second") for size in (large, small))
    most = max(peak(large, "server"), peak(large, "loader"))
    times_taken = f"{slow:.1f} s", f"{quick:.1f} s"
    memory = f"{most:,.0f} MiB", f"{MEMORY_MIB:,} MiB", most / MEMORY_MIB
    rates = f"{late:,.0f}/s", f"{early:,.0f}/s", late / early
    rows = [
        Row(f"Time to load {large}, against {small}", *times_taken, slow / quick, at_most=12),
        Row(f"Anonymous memory of a process at {large}, against 1 GiB", *memory, at_most=1),
        Row(f"1,000-triple transactions into {large}, against {small}", *rates, at_least=0.5),
    ]
    return Results(rows, results)

"""How long a store is out after `kill -9`: of a leader, and of a node that is on its own."""

import json
import tempfile
import time
from pathlib import Path
from statistics import median

from bench.answers import Answer, Pattern, check_same
from bench.disk import QUIET_SECONDS, bytes_at_rest
from bench.graph import Graph, make_graph
from bench.nodes import found_cluster
from bench.process import PATIENCE_SECONDS
from bench.report import against_target, print_table, progress
from bench.settings import BenchmarkError, Settings
from bench.stores import Tercet, serve_tercet

MEDIAN_OUTAGE_SECONDS = 2
WORST_OUTAGE_SECONDS = 5
RESTART_SECONDS = 5
# It asks every shard, and has matches in every part of the load.
FAN_OUT: Pattern = (None, None, "<http://example.org/entity/0>")

LEADER_NOTE = """\
Three nodes and one router share this machine, with 4 shards of 3 replicas. Four clients with
default settings write. No write is inline, so each needs every leader. The time runs from the kill
until a write that began after it is acknowledged. The catalog's leader may lead shards too. Each
node was restarted and caught up before the next kill, and the triples were counted at the end."""

RESTART_NOTE = f"""\
The time runs from the start of a new `tercet serve` until it has answered a strict query of every
shard. "At rest" is when the folder's size has not changed for {QUIET_SECONDS} s. The system's \
file cache is
warm. Every answer matched the input."""


def kill_leaders(settings: Settings) -> None:
    with found_cluster(settings, router=("--inline-bytes=0",)) as (store, nodes):
        for line in store.driver_lines("failover", f"--kills={settings.kills}"):
            match line.split():
                case ["kill", number]:
                    nodes.kill(int(number))
                    progress(f"Killed node {number}")
                case ["restart", number]:
                    nodes.restart(int(number))
                case _:
                    outages = json.loads(line)

    def row(
        label: str, figure: float, target: float | None = None, style: str = ".2f"
    ) -> list[str]:
        verdict = "" if target is None else against_target(figure, at_most=target)
        return [label, f"{figure:{style}}", verdict]

    seconds, errors = outages["catalog"] + outages["shard"], outages["errors"]
    for error in sorted(set(errors)):
        progress(f"A client saw: {error}")
    rows = [
        ["Figure", "Measured", "Target"],
        row("Seconds until writes resume, median", median(seconds), MEDIAN_OUTAGE_SECONDS),
        row("Seconds until writes resume, worst", max(seconds), WORST_OUTAGE_SECONDS),
        row("Median for the catalog's leader", median(outages["catalog"])),
        row("Median for a shard's leader", median(outages["shard"])),
        row(f"Errors, beside {outages['writes']:,} acknowledged writes", len(errors), 0, "d"),
    ]
    print_table(f"Killing a leader {settings.kills} times", rows, LEADER_NOTE)


def first_answer(store: Tercet) -> Answer:
    """A query gives up on a shard that takes long to catch up, so it may have to be repeated."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while True:
        try:
            return store.answer(FAN_OUT)
        except BenchmarkError:
            store.server.check_running()
            if time.monotonic() > deadline:
                raise


def restart_seconds(settings: Settings, graph: Graph, *, rested: bool) -> float:
    with tempfile.TemporaryDirectory(dir=settings.work) as scratch:
        folder = Path(scratch, "data")
        with serve_tercet(settings.binaries, folder) as store:
            store.send(graph)
            if rested:
                bytes_at_rest(folder)
            store.server.kill()
        began = time.perf_counter()
        with serve_tercet(settings.binaries, folder) as store:
            first = first_answer(store)
            seconds = time.perf_counter() - began
            check_same("Tercet", FAN_OUT, first, graph.answers[FAN_OUT])
            graph.check("Tercet", store.answer)
    progress(f"It served again after {seconds:.2f} s")
    return seconds


def kill_a_lone_node(settings: Settings) -> None:
    graph = make_graph(settings, settings.triples)
    rows = [["Killed", "Runs", "Median (s)", "Worst (s)", "Target"]]
    moments = ("As the load is acknowledged", False, settings.runs), ("At rest", True, 1)
    for moment, rested, runs in moments:
        seconds = [restart_seconds(settings, graph, rested=rested) for _ in range(runs)]
        verdict = against_target(max(seconds), at_most=RESTART_SECONDS)
        rows.append([moment, str(runs), f"{median(seconds):.2f}", f"{max(seconds):.2f}", verdict])
    print_table(f"Restarting a node with {settings.triples:,} triples", rows, RESTART_NOTE)


def run(settings: Settings) -> None:
    kill_leaders(settings)
    kill_a_lone_node(settings)

"""The inputs of the sizing model: the catalog's ceiling, and what each further shard costs."""

import json
import tempfile
import time
from pathlib import Path
from typing import Any

from bench.disk import await_checkpoints
from bench.graph import Graph, make_graph
from bench.loaded import NODES
from bench.process import Process
from bench.reads import ROUTED, SCATTERED
from bench.replicated import crowd
from bench.report import RATE_HEADINGS, alternate, latency, middle, print_table, rate_cells
from bench.settings import Settings
from bench.stores import REPLICAS, Tercet, start_cluster
from bench.summary import Results
from bench.usage import cpu_seconds

CROWDS = [64, 256, 1024, 4096]
CLIENTS_PER_CONNECTION = 256
PROCESSES = ["Catalog's leader", "A follower", "Router", "Clients"]

SHARDS = [1, 2, 4, 8, 16, 32, 64]
# The sweep starts many clusters, so each gets a smaller graph and less time.
SMALLER, SHORTER = 25, 3

CATALOG_NOTE = f"""\
Three nodes hold the catalog and one shard, and every commit asserts the same three one-letter
names. The last four columns are microseconds of processor time for each commit. A node's figure
includes its replica of the shard, so the catalog's own is lower. All processes share this
machine's cores, so the rate is a floor for a catalog that has its own. Each connection carries up
to {CLIENTS_PER_CONNECTION} clients."""

SHARDS_NOTE = f"""\
Each run has a new cluster of {NODES} nodes with {REPLICAS} replicas. It loads the graph, answers
each shape of pattern in turn for one client, and takes single-triple commits from 256 clients.
Latencies are in milliseconds: median (p99). Every answer was checked."""


def commit_smallest(store: Tercet, clients: int, seconds: float) -> dict[str, Any]:
    connections = -(-clients // CLIENTS_PER_CONNECTION)
    plan = f"--clients={clients}", f"--connections={connections}", f"--seconds={seconds}"
    before = {name: cpu_seconds(pid) for name, pid in store.pids.items()}
    with Process(*store.driver_command("commits", "--smallest", *plan)) as driver:
        rate = json.loads(driver.output())
    used = {name: cpu_seconds(pid) - before[name] for name, pid in store.pids.items()}
    leader, router = used.pop(f"node {store.status()['catalog']['leader']}"), used.pop("router 1")
    shares = leader, sum(used.values()) / len(used), router, driver.cpu_seconds
    micros = (1e6 * share / rate["all_calls"] for share in shares)
    return {**rate, **dict(zip(PROCESSES, micros, strict=True))}


def run_catalog(settings: Settings) -> Results:
    with (
        tempfile.TemporaryDirectory(dir=settings.work) as scratch,
        start_cluster(settings.binaries, Path(scratch), REPLICAS, "--shards=1") as store,
    ):
        store.settle()
        results = alternate(
            "Smallest commits, by clients",
            settings.runs,
            CROWDS,
            lambda clients: commit_smallest(store, clients, settings.seconds),
        )

    table = [["Clients", *RATE_HEADINGS, *PROCESSES]]
    for clients, runs in results.items():
        micros = (f"{middle(runs, process):.1f}" for process in PROCESSES)
        table.append([f"{clients:,}", *rate_cells(runs), *micros])
    title = f"The catalog's commit ceiling, {settings.runs} alternating runs"
    print_table(title, table, CATALOG_NOTE)
    return Results([], results)


def try_shards(settings: Settings, graph: Graph, shards: int) -> dict[str, Any]:
    seconds = settings.seconds / SHORTER
    with (
        tempfile.TemporaryDirectory(dir=settings.work) as scratch,
        start_cluster(settings.binaries, Path(scratch), NODES, f"--shards={shards}") as store,
    ):
        store.settle()
        began = time.perf_counter()
        store.load(graph)
        loaded = graph.triples / (time.perf_counter() - began)
        await_checkpoints(Path(scratch))
        shapes = store.drive("scatter", *graph.recipe, f"--seconds={seconds}")
        commits = store.drive("commits", *crowd(256, seconds))
    return {"triples_per_second": loaded, "commits": commits, **shapes}


def run_shards(settings: Settings) -> Results:
    graph = make_graph(settings, settings.triples // SMALLER)
    results = alternate(
        "Shards", settings.runs, SHARDS, lambda shards: try_shards(settings, graph, shards)
    )

    timed = ["commits", ROUTED, *SCATTERED]
    table = [["Shards", "Triples loaded a second", "Commits a second", "Commit", *timed[1:]]]
    for shards, runs in results.items():
        commits = middle((one["commits"] for one in runs), "per_second")
        rates = f"{middle(runs, 'triples_per_second'):,.0f}", f"{commits:,.0f}"
        latencies = (latency([one[call] for one in runs]) for call in timed)
        table.append([str(shards), *rates, *latencies])
    title = f"1 to {SHARDS[-1]} shards, {graph.triples:,} triples, {settings.runs} alternating runs"
    print_table(title, table, SHARDS_NOTE)
    return Results([], results)

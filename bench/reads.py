"""Reads: many of one value, patterns that ask every shard, and one long answer."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from bench.answers import LINKS, Answer, check_same
from bench.disk import await_checkpoints
from bench.graph import Graph, make_graph, recipe
from bench.loaded import CLUSTER, NODES, OXIGRAPH, SERVE, loaded_folder
from bench.peers import Server
from bench.peers.oxigraph import Oxigraph
from bench.replicated import ETCD, SETUP, TERCET, crowd, start_replicated
from bench.report import (
    RATE_HEADINGS,
    alternate,
    latency,
    print_table,
    progress,
    rate_cells,
    with_range,
)
from bench.settings import Settings
from bench.stores import REPLICAS, Tercet, serve_tercet, start_cluster
from bench.summary import Results, brief, latency_row, rate_row

CLIENTS = 64
ALONE, PEER = "`tercet serve`", "Oxigraph's server"
ROUTED = "(S,P,?)"
SCATTERED = ["(S,?,?)", "(?,?,O)", "(?,P,O)"]
# The replicated stores get the names of a graph this many times smaller, as etcd fills slowly.
SMALLER = 5

POINT_NOTE = f"""\
A call reads the name of one entity, any being as likely, and every answer was checked. Tercet's
reads are strict and etcd's are linearizable. Those two hold the same {{names:,}} names.
{SETUP}
`serve` and Oxigraph hold the whole graph of {{triples:,}} triples. Oxigraph's store is optimized
and served read-only, and each of its clients keeps an HTTP connection alive and asks for TSV."""

SCATTER_NOTE = f"""\
One client makes strict reads of {NODES} nodes with {REPLICAS} replicas and 8 shards. The shapes
take turns, each call is about another entity, and each has 1 to 20 results. Every answer was
checked."""

STREAM_NOTE = """\
One client reads every triple of one predicate, and hashes the text of each term as it arrives.
Tercet sends packed batches over gRPC. Oxigraph's store is optimized and served read-only, and it
sends just the subjects and objects, as TSV. Every answer matched the input."""


@contextmanager
def single_servers(settings: Settings, graph: Graph) -> Iterator[dict[str, Tercet | Server]]:
    """Both hold the graph. Neither does anything while the other is read."""
    ours, theirs = (loaded_folder(settings, system, graph) for system in (SERVE, OXIGRAPH))
    with (
        serve_tercet(settings.binaries, ours) as tercet,
        Oxigraph(settings.binaries, theirs).serve() as oxigraph,
    ):
        yield {ALONE: tercet, PEER: oxigraph}


def run_points(settings: Settings) -> Results:
    graph = make_graph(settings, settings.triples)
    smaller = recipe(settings, settings.triples // SMALLER)

    def replicated(system: str) -> Any:
        with start_replicated(settings, system) as (store, folder):
            names = store.drive("fill", *smaller)
            await_checkpoints(folder)
            clients = crowd(CLIENTS, settings.seconds, system)
            return {"names": names, **store.drive("reads", *smaller, *clients)}

    results = alternate("Reads", settings.runs, [TERCET, ETCD], replicated)
    with single_servers(settings, graph) as servers:
        command = "reads", *graph.recipe, *crowd(CLIENTS, settings.seconds)
        results |= alternate(
            "Reads", settings.runs, servers, lambda name: servers[name].drive(*command)
        )

    table = [["System", *RATE_HEADINGS]]
    table += [[system, *rate_cells(runs)] for system, runs in results.items()]
    note = POINT_NOTE.format(names=results[ETCD][0]["names"], triples=graph.triples)
    print_table(f"{ROUTED} from {CLIENTS} clients, {settings.runs} alternating runs", table, note)
    work = f"Strict {ROUTED}, {CLIENTS} clients"
    rows = [
        rate_row(f"{work}, 3 nodes, against etcd", results[TERCET], results[ETCD], 1.5),
        rate_row(f"{work}, `serve`, against Oxigraph", results[ALONE], results[PEER], 3),
    ]
    return Results(rows, results)


def run_scatter(settings: Settings) -> Results:
    graph = make_graph(settings, settings.triples)
    folder = loaded_folder(settings, CLUSTER, graph)
    progress("Timing each shape of pattern")
    with start_cluster(settings.binaries, folder, NODES) as store:
        store.settle()
        command = "scatter", *graph.recipe, f"--seconds={settings.seconds}"
        runs = [store.drive(*command) for _ in range(settings.runs)]

    shapes = {shape: [one[shape] for one in runs] for shape in [ROUTED, *SCATTERED]}
    table = [["Pattern", "Milliseconds: median (p99)"]]
    table += [[shape, latency(timings)] for shape, timings in shapes.items()]
    title = f"Scattering over {graph.triples:,} triples, {settings.runs} runs"
    print_table(title, table, SCATTER_NOTE)
    rows = [
        latency_row(f"{one} on {NODES} nodes, against {ROUTED}", shapes[one], shapes[ROUTED], 3)
        for one in SCATTERED
    ]
    return Results(rows, shapes)


def run_stream(settings: Settings) -> Results:
    graph = make_graph(settings, settings.triples)
    expected = graph.answers[LINKS]
    with single_servers(settings, graph) as servers:

        def measure(system: str) -> Any:
            streamed = servers[system].drive("stream")
            check_same(system, LINKS, Answer(**streamed["answer"]), expected)
            return streamed

        results = alternate("Streaming", settings.runs, servers, measure)

    table = [["System", "Seconds: median (range)", "Results a second"]]
    for system, runs in results.items():
        seconds = with_range((one["seconds"] for one in runs), ".2f")
        table.append([system, seconds, with_range(one["per_second"] for one in runs)])
    title = f"Streaming {expected.triples:,} results, {settings.runs} alternating runs"
    print_table(title, table, STREAM_NOTE)
    work = f"Stream {brief(expected.triples)} results with their text, against Oxigraph"
    return Results([rate_row(work, results[ALONE], results[PEER], 2)], results)

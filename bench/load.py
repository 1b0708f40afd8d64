"""Loads one graph into Tercet, alone and as a cluster, and into its peers, turn by turn."""

from collections import Counter
from dataclasses import asdict
from statistics import median

from bench.disk import QUIET_SECONDS
from bench.graph import make_graph
from bench.loaded import CLUSTER, NODES, OXIGRAPH, SERVE, VIRTUOSO, Load, load
from bench.report import alternate, print_table, with_range
from bench.settings import Settings
from bench.stores import REPLICAS
from bench.summary import Results, Row, brief

NAMES = {
    SERVE: "`tercet serve`",
    OXIGRAPH: "`oxigraph load`",
    CLUSTER: f"Tercet, {NODES} nodes, {REPLICAS} replicas",
    VIRTUOSO: "Virtuoso",
}

NOTE = f"""\
Time runs from an empty folder and no process until the graph is durable and can be queried. For
Virtuoso it starts only once its server is up, with buffers for the whole database and the file
split in two, and covers two bulk loaders and a checkpoint. Disk is the allocated blocks of the
folder, logs included, for one replica. "At once" is when the clock stops. "At rest" is of the last
run: for Tercet when the size has not changed for {QUIET_SECONDS} s, and for Oxigraph after
`oxigraph optimize`. Memory is the peak anonymous memory of the largest process. Each store was
reopened, and gave the input's answer to every shape of pattern. In the last run Tercet exported
every triple, and the peers counted them."""


def run(settings: Settings) -> Results:
    graph = make_graph(settings, settings.triples)
    graph.halves()
    turns = Counter[str]()

    def measure(system: str) -> Load:
        turns[system] += 1
        return load(settings, system, graph, keep=turns[system] == settings.runs)

    loads = alternate(f"Loading {graph.triples:,} triples", settings.runs, NAMES, measure)

    table = [["", "Seconds: median (range)", "Triples a second"]]
    table[0] += ["Bytes a triple, at once", "At rest", "Memory, MiB"]
    seconds, at_once, at_rest = {}, {}, {}
    for system, runs in loads.items():
        stored = graph.triples * (REPLICAS if system == CLUSTER else 1)
        seconds[system] = median(one.seconds for one in runs)
        at_once[system] = median(one.bytes_at_once for one in runs) / stored
        at_rest[system] = (runs[-1].bytes_at_rest or 0) / stored
        peak = max(max(one.peak_mib.values(), default=0) for one in runs)
        times = with_range((one.seconds for one in runs), ".2f")
        sizes = f"{at_once[system]:.1f}", f"{at_rest[system]:.1f}", f"{peak:,.0f}"
        table.append([NAMES[system], times, f"{graph.triples / seconds[system]:,.0f}", *sizes])
    print_table(f"Loading {graph.triples:,} triples, {settings.runs} alternating runs", table, NOTE)

    def speed(into: str, ours: str, peer: str, target: float) -> Row:
        work = f"Load {brief(graph.triples)} triples into {into}, against {peer}"
        times = f"{seconds[ours]:.1f} s", f"{seconds[peer]:.1f} s"
        return Row(work, *times, seconds[peer] / seconds[ours], at_least=target)

    ours, theirs = at_rest[CLUSTER], min(at_once[OXIGRAPH], at_rest[OXIGRAPH])
    disk = f"{ours:.1f} bytes a triple", f"{theirs:.1f} bytes a triple"
    rows = [
        speed("`serve`", SERVE, OXIGRAPH, 3),
        speed("`serve`", SERVE, VIRTUOSO, 3),
        speed(f"{NODES} nodes, {REPLICAS} replicas", CLUSTER, OXIGRAPH, 1),
        Row(
            "Disk per replica at rest, against Oxigraph",
            *disk,
            ours / theirs,
            at_most=0.5,
        ),
    ]
    return Results(rows, {system: list(map(asdict, runs)) for system, runs in loads.items()})

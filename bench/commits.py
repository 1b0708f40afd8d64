"""Commits of one triple on three replicas, against puts into etcd."""

from typing import Any

from bench.replicated import ETCD, SETUP, TERCET, crowd, start_replicated
from bench.report import RATE_HEADINGS, alternate, print_table, rate_cells
from bench.settings import Settings
from bench.summary import Results, latency_row, rate_row

MANY = 256

NOTE = f"""\
{SETUP}
A commit is one new triple, which etcd gets as one key and its value. Both fsync on a majority
before they answer. Tercet's time lasts until its shards have applied the last commit. Afterwards
the commits were counted, and a sample was read back."""


def run(settings: Settings) -> Results:
    def measure(system: str) -> dict[int, Any]:
        with start_replicated(settings, system) as (store, _):
            crowds = {n: crowd(n, settings.seconds, system) for n in (1, MANY)}
            return {n: store.drive("commits", *options) for n, options in crowds.items()}

    results = alternate("Commits", settings.runs, [TERCET, ETCD], measure)

    def both(clients: int) -> list[list[Any]]:
        return [[one[clients] for one in runs] for runs in results.values()]

    table = [["Clients", "System", *RATE_HEADINGS]]
    for clients in (MANY, 1):
        for system, runs in zip(results, both(clients), strict=True):
            table.append([str(clients), system, *rate_cells(runs)])
    print_table(f"Single-triple commits, {settings.runs} alternating runs", table, NOTE)
    (ours, theirs), (ours_alone, theirs_alone) = both(MANY), both(1)
    rows = [
        rate_row(f"Single-triple commits, {MANY} clients, against etcd", ours, theirs, 2),
        latency_row("Commit latency, 1 client, against etcd", ours_alone, theirs_alone, 2),
    ]
    return Results(rows, results)

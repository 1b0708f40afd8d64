"""The longest that a write waits while a cluster grows, spreads a key and shrinks."""

import json
from statistics import median

from bench.loopback import free_addresses
from bench.nodes import found_cluster
from bench.report import against_target, print_table, progress
from bench.settings import Settings

STALL_SECONDS = 2
# The driver lowers it when the key's turn comes.
SPREAD_THRESHOLD = 10**12

NOTE = """\
All nodes and one router share this machine, and each shard has 3 replicas. Four clients write
without pause: each write asserts 9 triples, one of them under the key that spreads, and every
second one retracts as many. Times include retries. The two nodes that leave are founders.
Each write was read back, and the whole store was checked at the end."""


def run(settings: Settings) -> None:
    progress(f"Loading {settings.values:,} triples, and changing the cluster under writes")
    with found_cluster(settings, f"--spread-threshold={SPREAD_THRESHOLD}") as (store, nodes):
        for line in store.driver_lines("growth", f"--triples={settings.values}"):
            if line == "join\n":
                for number, address in enumerate(free_addresses(2), 4):
                    nodes.start(number, address, f"--join={nodes.founders[0]}")
            else:
                phases = json.loads(line)

    rows = [["Change", "Seconds", "Writes", "Median write (s)", "Longest (s)", "Target"]]
    for phase in phases:
        writes = phase["write_seconds"]
        cells = f"{len(writes):,}", f"{median(writes):.3f}", f"{max(writes):.3f}"
        verdict = against_target(max(writes), at_most=STALL_SECONDS)
        rows.append([phase["name"], f"{phase['seconds']:.1f}", *cells, verdict])
    print_table(f"Writing while a cluster with {settings.values:,} triples changes", rows, NOTE)

"""A CIDStore client on pyzmq inserts triples in batches, and reads a sample back."""

import random
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from statistics import median
from typing import Any

import msgpack
import zmq

from bench.loopback import free_addresses
from bench.report import alternate, middle, print_table, with_range
from bench.settings import BenchmarkError, Settings
from bench.stores import serve_tercet

BATCH = 1_000
SAMPLE = 1_000
PREDICATES = 100
TRIPLES_A_SUBJECT = 10
PATIENCE_SECONDS = 120
# How many batches each kind of client sends before it waits for a reply.
WINDOWS = {"REQ": 1, "DEALER": 8}

NOTE = f"""\
One Python client and a new `tercet serve` for each run. Every term is a random 256-bit CID, a
subject has {TRIPLES_A_SUBJECT} triples, and there are {PREDICATES} predicates. REQ waits for each
batch's reply, and DEALER keeps {WINDOWS["DEALER"]} under way. The time includes encoding, and a
last read that waits for every shard. The store's count of triples was checked, and so were the
whole answers of up to {SAMPLE:,} queries by subject and predicate, and as many by object."""

Triple = dict[str, str]


def make_triples(count: int, seed: int) -> list[Triple]:
    bits = random.Random(seed).getrandbits

    def cid() -> str:
        return f"E({bits(64)},{bits(64)},{bits(64)},{bits(64)})"

    predicates = [cid() for _ in range(PREDICATES)]
    subjects = [cid() for _ in range(0, count, TRIPLES_A_SUBJECT)]
    return [
        {"s": subjects[n // TRIPLES_A_SUBJECT], "p": predicates[bits(32) % PREDICATES], "o": cid()}
        for n in range(count)
    ]


def make_checks(triples: list[Triple], seed: int) -> list[tuple[Triple, list[Triple]]]:
    """Patterns, each with all of its matches."""
    sample = random.Random(seed).sample(triples, min(SAMPLE, len(triples)))
    subjects = {triple["s"] for triple in sample}
    by_key: dict[tuple[str, str], list[Triple]] = defaultdict(list)
    for triple in triples:
        if triple["s"] in subjects:
            by_key[triple["s"], triple["p"]].append(triple)
    forward = [({"s": one["s"], "p": one["p"]}, by_key[one["s"], one["p"]]) for one in sample]
    return forward + [({"o": one["o"]}, [one]) for one in sample]


def receive(socket: "zmq.Socket[bytes]", field: str) -> Any:
    if not socket.poll(PATIENCE_SECONDS * 1000):
        raise BenchmarkError(f"ZeroMQ gave no reply in {PATIENCE_SECONDS} s")
    reply = msgpack.unpackb(socket.recv())
    if field not in reply:
        raise BenchmarkError(f"ZeroMQ answered {reply}")
    return reply[field]


def query(socket: "zmq.Socket[bytes]", pattern: Triple) -> Any:
    socket.send(msgpack.packb({"command": "query", **pattern}))
    return receive(socket, "results")


def insert(socket: "zmq.Socket[bytes]", triples: list[Triple], window: int) -> int:
    """Returns how many triples were acknowledged."""
    inserted = unanswered = 0
    for start in range(0, len(triples), BATCH):
        if unanswered == window:
            inserted += receive(socket, "inserted")
            unanswered -= 1
        batch = triples[start : start + BATCH]
        socket.send(msgpack.packb({"command": "batch_insert", "triples": batch}))
        unanswered += 1
    return inserted + sum(int(receive(socket, "inserted")) for _ in range(unanswered))


def measure(settings: Settings, triples: list[Triple], client: str) -> dict[str, float]:
    (address,) = free_addresses(1)
    with (
        tempfile.TemporaryDirectory(dir=settings.work) as scratch,
        serve_tercet(settings.binaries, Path(scratch, "data"), f"--zmq={address}") as store,
        zmq.Context() as context,
        context.socket(zmq.SocketType[client]) as socket,
    ):
        socket.setsockopt(zmq.LINGER, 0)
        socket.connect(f"tcp://{address}")
        began = time.monotonic()
        inserted = insert(socket, triples, WINDOWS[client])
        query(socket, {"o": "E(0,1)"})
        seconds = time.monotonic() - began

        stored = sum(shard["triples"] for shard in store.status()["shards"])
        if not inserted == stored == len(triples):
            raise BenchmarkError(f"of {len(triples)}, {inserted} were inserted and {stored} stored")
        latencies = []
        for pattern, expected in make_checks(triples, settings.seed):
            began = time.monotonic()
            found = query(socket, pattern)
            latencies.append(time.monotonic() - began)
            if sorted(found, key=str) != sorted(expected, key=str):
                raise BenchmarkError(f"{pattern} matched {found}, and not {expected}")
        return {"seconds": seconds, "query": median(latencies), "peak": store.stop()}


def run(settings: Settings) -> None:
    triples = make_triples(settings.values, settings.seed)
    results = alternate("ZeroMQ", settings.runs, WINDOWS, lambda it: measure(settings, triples, it))
    rows = [["Client", "Seconds", "Triples a second: median (range)", "Query, ms", "Peak MiB"]]
    for client, runs in results.items():
        rate = with_range(len(triples) / run["seconds"] for run in runs)
        reads, peak = f"{middle(runs, 'query') * 1e3:.2f}", f"{middle(runs, 'peak') / 2**20:,.0f}"
        rows.append([client, f"{middle(runs, 'seconds'):.1f}", rate, reads, peak])
    print_table(f"pyzmq inserts {len(triples):,} triples in batches of {BATCH:,}", rows, NOTE)

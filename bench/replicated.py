"""Tercet and etcd in the same shape: three replicas in three processes."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bench.peers import Server
from bench.peers.etcd import MEMBERS, start_etcd
from bench.settings import Settings
from bench.stores import Tercet, start_cluster

TERCET, ETCD = "Tercet, 3 nodes", "etcd, 3 members"
# Each system's fastest of 1, 4, 16 and 64.
CONNECTIONS = {TERCET: 1, ETCD: 4}

SETUP = f"""\
Each run has a new cluster with default settings, and the other system is not running. Tercet has
a router besides its nodes, and etcd is called at its leader. The same program drives both over
gRPC. The clients share {CONNECTIONS[TERCET]} connection to Tercet, or {CONNECTIONS[ETCD]} to etcd.
etcd gets a gRPC call for each request, as it offers nothing else. Tercet's client sends each
request as one message of its `Pipeline` stream."""


@contextmanager
def start_replicated(settings: Settings, system: str) -> Iterator[tuple[Tercet | Server, Path]]:
    """The running system, and its folder."""
    with tempfile.TemporaryDirectory(dir=settings.work) as scratch:
        os.sync()
        if system == ETCD:
            with start_etcd(settings.binaries, Path(scratch)) as leader:
                yield leader, Path(scratch)
        else:
            with start_cluster(settings.binaries, Path(scratch), MEMBERS) as store:
                store.settle()
                yield store, Path(scratch)


def crowd(clients: int, seconds: float, system: str = TERCET) -> list[str]:
    """The driver's options for so many clients."""
    return [f"--clients={clients}", f"--connections={CONNECTIONS[system]}", f"--seconds={seconds}"]

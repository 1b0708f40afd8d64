"""An etcd cluster with its default settings, by which it fsyncs a write on a majority."""

import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from bench.loopback import fetch, free_addresses
from bench.peers import Server
from bench.process import Process
from bench.settings import BenchmarkError

MEMBERS = 3


def program() -> str:
    """The system's, or else the one that `ops/setup peers` unpacks."""
    target = Path(os.environ.get("CARGO_TARGET_DIR") or Path(__file__).parents[2] / "target")
    if found := shutil.which("etcd") or shutil.which(target / "peers" / "etcd"):
        return str(found)
    raise BenchmarkError("etcd is missing. Install it with `ops/setup peers`")


def leads(address: str) -> bool:
    return b"\netcd_server_is_leader 1" in (fetch(address, "/metrics") or b"")


@contextmanager
def start_etcd(binaries: Path, folder: Path) -> Iterator[Server]:
    """Gives the leader, since any other member would have to forward each call to it."""
    addresses = free_addresses(2 * MEMBERS)
    doors, peers = addresses[:MEMBERS], addresses[MEMBERS:]
    founders = ",".join(f"member-{nth}=http://{peer}" for nth, peer in enumerate(peers))
    with ExitStack() as running:
        members = []
        for nth, (door, peer) in enumerate(zip(doors, peers, strict=True)):
            options = {
                "name": f"member-{nth}",
                "data-dir": folder / f"member-{nth}",
                "listen-client-urls": f"http://{door}",
                "advertise-client-urls": f"http://{door}",
                "listen-peer-urls": f"http://{peer}",
                "initial-advertise-peer-urls": f"http://{peer}",
                "initial-cluster": founders,
                "logger": "zap",
                "log-level": "error",
            }
            flags = (f"--{name}={value}" for name, value in options.items())
            members.append(running.enter_context(Process(program(), *flags)))
        for member, door in zip(members, doors, strict=True):
            member.wait_until(partial(fetch, door, "/health"))
        leader = next(filter(leads, doors), None)
        if leader is None:
            raise BenchmarkError("etcd is healthy, and yet has no leader")
        yield Server(binaries, "etcd", leader)
        if not leads(leader):
            raise BenchmarkError("etcd's leader changed during the run, which is unfair to it")

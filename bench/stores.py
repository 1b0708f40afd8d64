"""Tercet, with its default settings unless a benchmark gives others."""

import json
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from bench.answers import EVERYTHING, Answer, Pattern, check_same
from bench.graph import Graph
from bench.loopback import fetch, free_addresses
from bench.process import Process, drive, output_lines, run_command
from bench.usage import Memory

REPLICAS = 3


class Tercet:
    """A running store, used through the command line."""

    def __init__(self, binaries: Path, server: Process, endpoint: str, web: str) -> None:
        self.binaries = binaries
        self.server = server
        self.endpoint = endpoint
        self.web = web
        """The address of its HTTP port."""
        self.pids = {"server": server.child.pid}

    def command(self, *words: str | Path) -> list[str | Path]:
        return [self.binaries / "tercet", *words, "--endpoint", self.endpoint]

    def send(self, graph: Graph, memory: Memory | None = None) -> None:
        """Returns once the load is acknowledged."""
        with Process(*self.command("load", graph.path)) as loader:
            if memory:
                memory.pids["loader"] = loader.child.pid
            loader.wait()

    def load(self, graph: Graph, memory: Memory | None = None) -> None:
        self.send(graph, memory)
        # Shards apply a write after it is acknowledged. This read waits for every one of them.
        run_command(*self.command("query", "-o", "<http://example.org/absent>"))
        self.server.wait_until(self.is_everywhere, "has the load on every replica")

    def is_everywhere(self) -> bool:
        """Whether every replica has applied every commit. A read needs only one of each shard."""
        replicas = (one for shard in self.status()["shards"] for one in shard["replica_states"])
        return all(replica["state"] == "current" for replica in replicas)

    def answer(self, pattern: Pattern) -> Answer:
        words = ["export" if pattern == EVERYTHING else "query"]
        for flag, term in zip(("-s", "-p", "-o"), pattern, strict=True):
            if term:
                words += [flag, term]
        return Answer.of_command(self.binaries, *self.command(*words))

    def check_whole(self, graph: Graph) -> None:
        check_same("Tercet", "an export", self.answer(EVERYTHING), graph.answers[EVERYTHING])

    def settle(self) -> None:
        """Waits until no key is being spread, and no replica moved."""
        run_command(*self.command("cluster", "wait"))

    def status(self) -> Any:
        return json.loads(run_command(*self.command("status", "--json")))

    def stop(self) -> int:
        """Returns the peak resident size of the server."""
        return self.server.stop()

    def driver_command(self, *command: str) -> list[str | Path]:
        return [self.binaries / "examples/tercet-bench", "--endpoint", self.endpoint, *command]

    def driver_lines(self, *command: str) -> Iterator[str]:
        return output_lines(*self.driver_command(*command))

    def drive(self, *command: str) -> Any:
        return drive(self.binaries, "--endpoint", self.endpoint, *command)


def serve_tercet(binaries: Path, folder: Path, *options: str) -> AbstractContextManager[Tercet]:
    return start_router(binaries, "serve", "--data", str(folder), *options)


@contextmanager
def start_cluster(binaries: Path, folder: Path, nodes: int, *options: str) -> Iterator[Tercet]:
    """Runs `tercet cluster up`: a router and some nodes, each a process."""
    shape = f"--data={folder}", f"--nodes={nodes}", f"--replicas={REPLICAS}"
    with start_router(binaries, "cluster", "up", *shape, *options) as store:
        members = json.loads((folder / "cluster.json").read_text())
        store.pids = {f"{member['role']} {member['id']}": member["pid"] for member in members}
        yield store
        # Only a clean stop waits for the members to let go of their files.
        if store.server.child.returncode is None:
            store.stop()


@contextmanager
def start_router(binaries: Path, *command: str) -> Iterator[Tercet]:
    """Runs a command that has a router, on free ports, and waits until it is ready."""
    grpc, web = free_addresses(2)
    doors, has_children = ("--grpc", grpc, "--http", web), command[0] == "cluster"
    with Process(binaries / "tercet", *command, *doors, group=has_children) as server:
        server.wait_until(lambda: fetch(web, "/ready"))
        yield Tercet(binaries, server, f"http://{grpc}", web)

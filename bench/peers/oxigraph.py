"""Oxigraph: its bulk loader and query command, which need no server, and its HTTP server."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bench.answers import Answer, Pattern, check_same, in_sparql
from bench.graph import Graph
from bench.loopback import fetch, free_addresses
from bench.peers import Server
from bench.process import Process, run_command
from bench.usage import Memory


class Oxigraph:
    def __init__(self, binaries: Path, folder: Path) -> None:
        self.binaries = binaries
        self.folder = folder
        self.pids: dict[str, int] = {}

    def command(self, name: str, *options: str | Path) -> list[str | Path]:
        return ["oxigraph", name, "--location", self.folder, *options]

    def load(self, graph: Graph, memory: Memory) -> None:
        with Process(*self.command("load", "--file", graph.path)) as loader:
            memory.pids["loader"] = loader.child.pid
            loader.wait()

    def answer(self, pattern: Pattern) -> Answer:
        query = f"--query=CONSTRUCT WHERE {{ {in_sparql(pattern)} }}"
        command = self.command("query", "--results-format=nt", query)
        return Answer.of_command(self.binaries, *command)

    def check_whole(self, graph: Graph) -> None:
        query = "--query=SELECT (COUNT(*) AS ?count) { ?s ?p ?o }"
        table = run_command(*self.command("query", "--results-format=csv", query))
        check_same("Oxigraph", "a count", table.split(), ["count", str(graph.triples)])

    def settle(self) -> None:
        """Compacts the store, as the loader advises before a workload of reads."""
        run_command(*self.command("optimize"))

    def stop(self) -> None:
        """No process runs between its commands."""

    @contextmanager
    def serve(self) -> Iterator[Server]:
        (address,) = free_addresses(1)
        with Process(*self.command("serve-read-only", "--bind", address)) as server:
            server.wait_until(lambda: fetch(address, "/query?query=ASK%7B%7D"))
            yield Server(self.binaries, "oxigraph", address)

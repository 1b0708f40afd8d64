"""The systems under test, with their default settings unless a benchmark gives others."""

import http.client
import json
import socket
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, Protocol

from bench.answers import EVERYTHING, Pattern
from bench.process import Process, output_lines
from bench.settings import BenchmarkError

START_SECONDS = 60


class Store(Protocol):
    def load(self, graph: Path) -> int:
        """Returns once the graph is durable, with the peak memory of the loading process."""

    def query(self, pattern: Pattern) -> Iterator[str]:
        """The matches, as N-Triples lines."""

    def stop(self) -> int:
        """Shuts the store down, and returns the peak memory of its server."""


class Oxigraph:
    """The bulk loader and the query command. Neither needs a server."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def load(self, graph: Path) -> int:
        with Process("oxigraph", "load", "--location", self.folder, "--file", graph) as loader:
            return loader.wait()

    def query(self, pattern: Pattern) -> Iterator[str]:
        terms = " ".join(term or f"?{name}" for name, term in zip("spo", pattern, strict=True))
        options = ["--results-format", "nt", "--query", f"CONSTRUCT WHERE {{ {terms} }}"]
        return output_lines("oxigraph", "query", "--location", self.folder, *options)

    def stop(self) -> int:
        return 0


class Tercet:
    """A running store, used through the command line."""

    def __init__(self, binary: Path, server: Process, endpoint: str) -> None:
        self.binary = binary
        self.server = server
        self.endpoint = endpoint

    def send(self, graph: Path) -> int:
        """Returns once the load is acknowledged, with the peak memory of the loading process."""
        with Process(self.binary, "load", "--endpoint", self.endpoint, graph) as loader:
            return loader.wait()

    def load(self, graph: Path) -> int:
        peak_bytes = self.send(graph)
        # Shards apply a write after it is acknowledged. This read waits for every one of them.
        list(self.query((None, None, "<http://example.org/absent>")))
        return peak_bytes

    def query(self, pattern: Pattern) -> Iterator[str]:
        command = ["export" if pattern == EVERYTHING else "query"]
        for flag, term in zip(("-s", "-p", "-o"), pattern, strict=True):
            if term:
                command += [flag, term]
        return output_lines(self.binary, *command, "--endpoint", self.endpoint)

    def stop(self) -> int:
        return self.server.stop()

    def driver_lines(self, *command: str) -> Iterator[str]:
        driver = self.binary.with_name("tercet-bench")
        return output_lines(driver, "--endpoint", self.endpoint, *command)

    def drive(self, *command: str) -> Any:
        """Runs a command of the Rust driver on this store, and returns the JSON that it prints."""
        return json.loads("".join(self.driver_lines(*command)))


def serve_tercet(binaries: Path, folder: Path, *options: str) -> AbstractContextManager[Tercet]:
    return start_router(binaries, "serve", "--data", str(folder), *options)


@contextmanager
def start_router(binaries: Path, *command: str) -> Iterator[Tercet]:
    """Runs `tercet serve` or `tercet router` on free ports, and waits until it is ready."""
    binary = binaries / "tercet"
    grpc, web = free_addresses(2)
    with Process(binary, *command, "--grpc", grpc, "--http", web) as server:
        deadline = time.monotonic() + START_SECONDS
        while not is_ready(web):
            server.check_running()
            if time.monotonic() > deadline:
                raise BenchmarkError(f"tercet {command[0]} is not ready after {START_SECONDS} s")
            time.sleep(0.01)
        yield Tercet(binary, server, f"http://{grpc}")


def free_addresses(count: int) -> list[str]:
    with ExitStack() as held:
        sockets = [held.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"127.0.0.1:{bound.getsockname()[1]}" for bound in sockets]


def is_ready(address: str) -> bool:
    try:
        with closing(http.client.HTTPConnection(address, timeout=5)) as connection:
            connection.request("GET", "/ready")
            return connection.getresponse().status == http.client.OK
    except OSError:
        return False

"""Loads the graph into each system, and keeps the stores for the benchmarks that read them."""

import os
import shutil
import time
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from bench.answers import Answer, Pattern
from bench.disk import allocated_bytes, bytes_at_rest
from bench.graph import Graph
from bench.peers.oxigraph import Oxigraph
from bench.peers.virtuoso import start_virtuoso
from bench.report import progress
from bench.settings import Settings
from bench.stores import serve_tercet, start_cluster
from bench.usage import Memory

SERVE, CLUSTER, OXIGRAPH, VIRTUOSO = "serve", "cluster", "Oxigraph", "Virtuoso"
NODES = 4


class Store(Protocol):
    pids: dict[str, int]
    """Its servers, by name."""

    def load(self, graph: Graph, memory: Memory, /) -> None:
        """Returns once the graph is durable and can be queried."""

    def answer(self, pattern: Pattern) -> Answer: ...

    def check_whole(self, graph: Graph) -> None:
        """Fails unless it has all of the graph and no more."""

    def settle(self) -> None:
        """Finishes the work that readies it for reads."""

    def stop(self) -> object: ...


@dataclass(frozen=True)
class Load:
    seconds: float
    peak_mib: dict[str, float]
    bytes_at_once: int
    bytes_at_rest: int | None


def open_store(
    settings: Settings, system: str, folder: Path, graph: Graph
) -> AbstractContextManager[Store]:
    if system == SERVE:
        return serve_tercet(settings.binaries, folder)
    if system == CLUSTER:
        return start_cluster(settings.binaries, folder, NODES)
    if system == VIRTUOSO:
        return start_virtuoso(settings.binaries, folder, graph)
    return nullcontext(Oxigraph(settings.binaries, folder))


def place(settings: Settings, system: str) -> Path:
    return settings.work / "stores" / system.lower()


def label(settings: Settings, system: str, graph: Graph) -> str:
    """What a kept store was made of. Another build of Tercet might have stored it otherwise."""
    built = (settings.binaries / "tercet").stat().st_mtime_ns if system in (SERVE, CLUSTER) else ""
    return f"{graph.path.name} {built}"


def load(settings: Settings, system: str, graph: Graph, *, keep: bool) -> Load:
    """A store that is to be kept is also left to come to rest, and checked as a whole."""
    home, memory, at_rest = place(settings, system), Memory(), None
    folder = home / "data"
    if home.exists():
        shutil.rmtree(home)
    home.mkdir(parents=True)
    # The previous run's writes must not be flushed on this one's time.
    os.sync()
    began = time.perf_counter()
    with open_store(settings, system, folder, graph) as store, memory.watch(store.pids):
        if system == VIRTUOSO:
            # It takes seconds to make an empty database, which is no part of its loading.
            began = time.perf_counter()
        store.load(graph, memory)
        seconds = time.perf_counter() - began
        at_once = allocated_bytes(folder)
        progress(f"It took {seconds:.2f} s")
        if keep:
            store.settle()
            at_rest = (bytes_at_rest if system in (SERVE, CLUSTER) else allocated_bytes)(folder)
        store.stop()
    # Reading from a reopened store shows that the load was kept.
    with open_store(settings, system, folder, graph) as store:
        graph.check(system, store.answer)
        if keep:
            store.check_whole(graph)
        store.stop()
    if keep:
        (home / "label").write_text(label(settings, system, graph))
    else:
        shutil.rmtree(home)
    return Load(seconds, memory.peak_mib, at_once, at_rest)


def loaded_folder(settings: Settings, system: str, graph: Graph) -> Path:
    """A stopped store that holds the graph, and that must only be read."""
    home = place(settings, system)
    file = home / "label"
    if not file.exists() or file.read_text() != label(settings, system, graph):
        progress(f"Loading {graph.triples:,} triples to read: {system}")
        load(settings, system, graph, keep=True)
    return home / "data"

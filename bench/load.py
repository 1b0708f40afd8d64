"""Loads one graph into `tercet serve` and with `oxigraph load`, turn by turn."""

import os
import tempfile
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from bench.answers import EVERYTHING, PATTERNS, Answer, Pattern, expected_answers
from bench.disk import QUIET_SECONDS, allocated_bytes, bytes_at_rest
from bench.graph import graph_file
from bench.report import against_target, print_table, progress
from bench.settings import BenchmarkError, Settings
from bench.stores import Oxigraph, Store, serve_tercet

Opener = Callable[[Path], AbstractContextManager[Store]]

NOTE = f"""\
Time runs from an empty folder and no process until the graph is durable and can be queried.
Disk is the folder's allocated blocks, logs included, with no manual compaction. "At once" is when
the clock stops; "at rest" is when the size has not changed for {QUIET_SECONDS} s. Memory is the \
sum of the peak
resident sizes of the loader and the server, if there is one. Every answer matched the input."""


@dataclass(frozen=True)
class Run:
    seconds: float
    bytes_at_once: int
    bytes_at_rest: int
    peak_bytes: int


def measure(name: str, opener: Opener, graph: Path, expected: dict[Pattern, Answer]) -> Run:
    with tempfile.TemporaryDirectory(dir=graph.parent) as scratch:
        folder = Path(scratch, "data")
        # The previous run's writes must not be flushed on this one's time.
        os.sync()
        began = time.perf_counter()
        with opener(folder) as store:
            loader = store.load(graph)
            seconds = time.perf_counter() - began
            at_once, at_rest = allocated_bytes(folder), bytes_at_rest(folder)
            server = store.stop()
        # Reading from a reopened store shows that the load was kept, and keeps the memory that
        # the reads take out of the load's figure.
        with opener(folder) as store:
            for pattern, answer in expected.items():
                if (found := Answer.of(store.query(pattern))) != answer:
                    raise BenchmarkError(f"{name} answered {pattern} with {found}, not {answer}")
    return Run(seconds, at_once, at_rest, loader + server)


def run(settings: Settings) -> None:
    progress(f"Preparing {settings.triples:,} triples")
    graph = graph_file(settings.work, settings.triples, settings.seed)
    answers = expected_answers(graph)
    openers: dict[str, Opener] = {
        "Tercet": lambda folder: serve_tercet(settings.binaries, folder),
        "Oxigraph": lambda folder: nullcontext(Oxigraph(folder)),
    }
    runs: dict[str, list[Run]] = {name: [] for name in openers}
    for turn in range(1, settings.runs + 1):
        # Reading everything back takes longer than loading it, so that is done once.
        patterns = [*PATTERNS, EVERYTHING] if turn == 1 else PATTERNS
        expected = {pattern: answers[pattern] for pattern in patterns}
        for name, opener in openers.items():
            runs[name].append(measure(name, opener, graph, expected))
            progress(f"Run {turn} of {settings.runs}: {name} took {runs[name][-1].seconds:.2f} s")
    report(settings, runs["Tercet"], runs["Oxigraph"])


def report(settings: Settings, tercet: list[Run], oxigraph: list[Run]) -> None:
    def row(
        label: str,
        style: str,
        figure: Callable[[Run], float],
        target: Callable[[float], str] = lambda _: "",
    ) -> list[str]:
        ours, theirs = (sorted(map(figure, runs)) for runs in (tercet, oxigraph))
        ratio = median(ours) / median(theirs)
        cells = [f"{median(f):{style}} ({f[0]:{style}} to {f[-1]:{style}})" for f in (ours, theirs)]
        return [label, *cells, f"{ratio:.2f}", target(ratio)]

    triples = settings.triples
    rows = [
        ["Median (range)", "tercet serve", "oxigraph load", "Ratio", "Target"],
        row("Seconds", ".2f", lambda run: run.seconds),
        row(
            "Triples a second",
            ",.0f",
            lambda run: triples / run.seconds,
            lambda ratio: against_target(ratio, at_least=1.5),
        ),
        row("Bytes a triple, at once", ".1f", lambda run: run.bytes_at_once / triples),
        row(
            "Bytes a triple, at rest",
            ".1f",
            lambda run: run.bytes_at_rest / triples,
            lambda ratio: against_target(ratio, at_most=1),
        ),
        row("Peak memory, MiB", ",.0f", lambda run: run.peak_bytes / 2**20),
    ]
    print_table(f"Loading {triples:,} triples, {settings.runs} alternating runs", rows, NOTE)

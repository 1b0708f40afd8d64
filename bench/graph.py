"""The synthetic knowledge graph, which `driver/src/graph.rs` describes and generates."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from bench.answers import EVERYTHING, LINKS, Answer, Pattern, check_same
from bench.process import drive
from bench.report import progress
from bench.settings import Settings

SMALLEST = 1_000


@dataclass(frozen=True)
class Graph:
    path: Path
    """Its N-Triples."""
    triples: int
    recipe: list[str]
    """The options that name it to the driver."""
    answers: dict[Pattern, Answer]

    def check(self, system: str, answer: Callable[[Pattern], Answer]) -> None:
        """Asks a pattern of each shape. The two longest answers are left to the caller."""
        for pattern, expected in self.answers.items():
            if pattern not in (EVERYTHING, LINKS):
                check_same(system, pattern, answer(pattern), expected)

    def halves(self) -> Path:
        """A folder that has the graph in two files. It is written on first use and then kept."""
        folder = self.path.with_suffix(".halves")
        if not folder.exists():
            partial = self.path.with_suffix(".partial")
            partial.mkdir(exist_ok=True)
            with self.path.open("rb") as whole:
                first = whole.read(self.path.stat().st_size // 2) + whole.readline()
                (partial / "1.nt").write_bytes(first)
                (partial / "2.nt").write_bytes(whole.read())
            partial.rename(folder)
        return folder


def recipe(settings: Settings, triples: int) -> list[str]:
    return [f"--triples={max(triples, SMALLEST)}", f"--seed={settings.seed}"]


def make_graph(settings: Settings, triples: int) -> Graph:
    """Its files are written on first use and then kept."""
    triples = max(triples, SMALLEST)
    path = settings.work / "graphs" / f"{triples}-{settings.seed}.nt"
    listing, options = path.with_suffix(".json"), recipe(settings, triples)
    # The listing is written last, so it marks a whole graph.
    if not (listing.exists() and path.exists()):
        progress(f"Generating {triples:,} triples")
        path.parent.mkdir(exist_ok=True)
        listing.unlink(missing_ok=True)
        listing.write_text(json.dumps(drive(settings.binaries, "generate", *options, path)))
    expected = json.loads(listing.read_text())
    answers = {tuple(one["pattern"]): Answer(**one["answer"]) for one in expected}
    return Graph(path, triples, options, answers)

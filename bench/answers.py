"""The answers that every store must give, worked out from the graph's file."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from bench.graph import TYPE, entity, iri

Pattern = tuple[str | None, str | None, str | None]

EVERYTHING: Pattern = (None, None, None)

# Each of the seven shapes, and the hub. Every one has a match in all but the smallest graphs.
PATTERNS: list[Pattern] = [
    (iri("hub"), iri("member"), entity(2)),
    (entity(1), iri("knows"), None),
    (iri("hub"), iri("member"), None),
    (None, TYPE, iri("class/3")),
    (None, iri("attribute/7"), None),
    (entity(3), None, None),
    (iri("hub"), None, entity(4)),
    (None, None, entity(0)),
]


@dataclass
class Answer:
    """Stands for a set of N-Triples lines, in any order."""

    triples: int = 0
    checksum: int = 0

    def add(self, line: str) -> None:
        self.triples += 1
        self.checksum += zlib.crc32(line.encode())

    @classmethod
    def of(cls, lines: Iterable[str]) -> "Answer":
        answer = cls()
        for line in lines:
            answer.add(line)
        return answer


def expected_answers(graph: Path) -> dict[Pattern, Answer]:
    answers = {pattern: Answer() for pattern in [*PATTERNS, EVERYTHING]}
    with graph.open() as lines:
        for line in lines:
            subject, predicate, value = line.removesuffix(" .\n").split(" ", 2)
            for (s, p, o), answer in answers.items():
                if s in (None, subject) and p in (None, predicate) and o in (None, value):
                    answer.add(line)
    return answers

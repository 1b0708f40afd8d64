"""Patterns, and answers in a form that is quick to compare."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from bench.process import Process
from bench.settings import BenchmarkError

Pattern = tuple[str | None, str | None, str | None]

EVERYTHING: Pattern = (None, None, None)
LINKS: Pattern = (None, "<http://example.org/knows>", None)


@dataclass(frozen=True)
class Answer:
    """Stands for a set of triples, in any order."""

    triples: int
    checksum: int

    @classmethod
    def of_file(cls, binaries: Path, lines: IO[Any] | None) -> "Answer":
        """Of the N-Triples in an open file."""
        with Process(binaries / "examples/tercet-bench", "digest", stdin=lines) as digest:
            return cls(**json.loads(digest.output()))

    @classmethod
    def of_command(cls, binaries: Path, *command: str | Path) -> "Answer":
        """Of the N-Triples that a command prints."""
        with Process(*command) as query:
            answer = cls.of_file(binaries, query.child.stdout)
            query.wait()
        return answer


def in_sparql(pattern: Pattern) -> str:
    return " ".join(term or f"?{name}" for name, term in zip("spo", pattern, strict=True))


def check_same(system: str, question: object, found: object, expected: object) -> None:
    if found != expected:
        raise BenchmarkError(f"{system} answered {question} with {found}, not {expected}")

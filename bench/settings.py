"""What every benchmark is told."""

from dataclasses import dataclass
from pathlib import Path


class BenchmarkError(Exception):
    """A system failed or gave a wrong answer, so there is no figure to report."""


@dataclass(frozen=True)
class Settings:
    binaries: Path
    """The folder of `tercet`, with `tercet-bench` and `tercet-bench-tree` in `examples`."""
    work: Path
    """Where graphs are kept and stores are made. Its disk is the one being measured."""
    triples: int
    seconds: float
    """How long a rate or a latency is measured for, in each run."""
    pairs: int
    values: int
    hot_values: int
    hot_forms: list[str]
    hot_rounds: int
    kills: int
    scans: int
    past_values: int
    read_rounds: int
    runs: int
    seed: int

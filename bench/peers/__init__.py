"""The stores that Tercet is compared with. Each listens on loopback only."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bench.process import drive


@dataclass(frozen=True)
class Server:
    """A peer that the Rust driver can speak to."""

    binaries: Path
    system: str
    address: str

    def drive(self, *command: str) -> Any:
        target = f"--system={self.system}", f"--endpoint=http://{self.address}"
        return drive(self.binaries, *target, *command)

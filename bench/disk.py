"""The disk space that a store's folder takes."""

import contextlib
import os
import time
from pathlib import Path

from bench.settings import BenchmarkError

QUIET_SECONDS = 10
PATIENCE_SECONDS = 600


def allocated_bytes(folder: Path) -> int:
    """Counts allocated blocks, so that preallocated space counts and holes do not."""
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            # A running store deletes files at any time.
            with contextlib.suppress(FileNotFoundError):
                total += Path(parent, name).stat().st_blocks * 512
    return total


def bytes_at_rest(folder: Path, quiet_seconds: float = QUIET_SECONDS) -> int:
    """The folder's size once it has not changed for so long."""
    began = changed = time.monotonic()
    size = allocated_bytes(folder)
    while time.monotonic() - changed < quiet_seconds:
        if time.monotonic() - began > PATIENCE_SECONDS:
            raise BenchmarkError(f"{folder} is still changing after {PATIENCE_SECONDS} s")
        time.sleep(0.25)
        if (now := allocated_bytes(folder)) != size:
            size, changed = now, time.monotonic()
    return size


def await_checkpoints(folder: Path) -> None:
    """Tercet checkpoints and tidies every 2 s after writes stop, which would skew a measurement."""
    bytes_at_rest(folder, 4)

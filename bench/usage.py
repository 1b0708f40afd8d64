"""What running processes use. Memory and processor time are read from Linux's `/proc`."""

import contextlib
import os
import re
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

PERIOD_SECONDS = 0.1


@contextlib.contextmanager
def sampling(sample: Callable[[], None]) -> Iterator[None]:
    """Calls `sample` at the start, at the end, and every `PERIOD_SECONDS` between."""
    done = threading.Event()

    def repeat() -> None:
        while not done.wait(PERIOD_SECONDS):
            sample()

    sample()
    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
    sample()


class Memory:
    """The peak anonymous memory of some processes, which leaves out files that are cached."""

    def __init__(self) -> None:
        self.pids: dict[str, int] = {}
        self.peak_mib: dict[str, float] = {}

    def watch(self, pids: Mapping[str, int]) -> contextlib.AbstractContextManager[None]:
        """More processes may be added to `self.pids` meanwhile."""
        self.pids.update(pids)
        return sampling(self.sample)

    def sample(self) -> None:
        for name, pid in self.pids.copy().items():
            # It may have exited.
            with contextlib.suppress(OSError):
                if found := re.search(r"RssAnon:\s*(\d+)", Path(f"/proc/{pid}/status").read_text()):
                    self.peak_mib[name] = max(self.peak_mib.get(name, 0), int(found[1]) / 1024)


@dataclass
class Segments:
    """Segment files that came and went, which shows that checkpoints and the cleaner ran."""

    written: int = 0
    deleted: int = 0


@contextlib.contextmanager
def counting_segments(node: Path) -> Iterator[Segments]:
    """Of the shards in one node's folder. The counts are there once the block has ended."""

    def listing() -> set[Path]:
        return set(node.glob("shard-*/*.h5"))

    segments, before = Segments(), listing()
    seen = set(before)
    with sampling(lambda: seen.update(listing())):
        yield segments
    segments.written, segments.deleted = len(seen - before), len(seen - listing())


def cpu_seconds(pid: int) -> float:
    """What all of its threads have used so far, in user and kernel mode."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

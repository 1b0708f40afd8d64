"""A cluster whose nodes a benchmark starts and kills one by one."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from bench.loopback import free_addresses
from bench.process import Process
from bench.settings import Settings
from bench.stores import Tercet, start_router


class Nodes:
    """Each is killed when `running` is closed."""

    def __init__(self, binary: Path, folder: Path, running: ExitStack) -> None:
        self.binary = binary
        self.folder = folder
        self.running = running
        self.founders = free_addresses(3)
        self.processes: dict[int, Process] = {}

    def start(self, number: int, address: str, *options: str) -> None:
        place = "--data", self.folder / f"node-{number}", "--listen", address
        self.run(number, self.binary, "node", *place, *options)

    def restart(self, number: int) -> None:
        self.run(number, *self.processes[number].command)

    def kill(self, number: int) -> None:
        self.processes[number].kill()

    def run(self, number: int, *command: str | Path) -> None:
        self.processes[number] = self.running.enter_context(Process(*command))


@contextmanager
def found_cluster(
    settings: Settings, *options: str, router: tuple[str, ...] = ()
) -> Iterator[tuple[Tercet, Nodes]]:
    """A ready router, and three nodes with four shards."""
    with tempfile.TemporaryDirectory(dir=settings.work) as scratch, ExitStack() as running:
        nodes = Nodes(settings.binaries / "tercet", Path(scratch), running)
        founders = list(enumerate(nodes.founders, 1))
        peers = ",".join(f"{number}={address}" for number, address in founders)
        for number, address in founders:
            nodes.start(
                number, address, f"--id={number}", f"--peers={peers}", "--shards=4", *options
            )
        with start_router(
            settings.binaries, "router", "--nodes", ",".join(nodes.founders), *router
        ) as store:
            yield store, nodes

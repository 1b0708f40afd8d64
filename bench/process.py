"""Child processes: how much memory they take, and that none outlives the benchmark."""

import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Self

from bench.settings import BenchmarkError


class Process:
    """A running command. Leaving its `with` block kills it if it has not been waited for."""

    def __init__(self, *command: str | Path) -> None:
        self.command = [str(word) for word in command]
        self.messages: IO[str] = tempfile.TemporaryFile("a+")  # noqa: SIM115
        self.child = subprocess.Popen(
            self.command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=self.messages,
            text=True,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self.child, self.messages:
            self.child.kill()

    def check_running(self) -> None:
        if self.child.poll() is not None:
            raise self.failure()

    def wait(self) -> int:
        """Waits for a successful exit, and returns the peak resident size in bytes."""
        _, status, usage = os.wait4(self.child.pid, 0)
        self.child.returncode = os.waitstatus_to_exitcode(status)
        if self.child.returncode != 0:
            raise self.failure()
        return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)

    def stop(self) -> int:
        self.check_running()
        os.kill(self.child.pid, signal.SIGTERM)
        return self.wait()

    def kill(self) -> None:
        """`kill -9`. Returns once the process has let go of its files and ports."""
        self.check_running()
        self.child.kill()
        self.child.wait()

    def failure(self) -> BenchmarkError:
        self.messages.seek(0)
        return BenchmarkError(
            f"`{' '.join(self.command)}` exited with status {self.child.returncode}:\n"
            + self.messages.read()[-4000:]
        )


def output_lines(*command: str | Path) -> Iterator[str]:
    """Streams a command's standard output, and raises if the command fails."""
    with Process(*command) as process:
        yield from process.child.stdout or ()
        process.wait()

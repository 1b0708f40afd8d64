"""Child processes: how much memory they take, and that none outlives the benchmark."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, Self

from bench.settings import BenchmarkError

PATIENCE_SECONDS = 60


class Process:
    """A running command. Leaving its `with` block kills it if it has not been waited for.

    With `group`, that kills its children too.
    """

    def __init__(
        self, *command: str | Path, stdin: IO[Any] | None = None, group: bool = False
    ) -> None:
        self.group = group
        self.cpu_seconds = 0.0
        """What it used in all, once it has been waited for."""
        self.command = [str(word) for word in command]
        self.messages: IO[str] = tempfile.TemporaryFile("a+")  # noqa: SIM115
        self.child = subprocess.Popen(
            self.command,
            stdin=stdin or subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=self.messages,
            text=True,
            process_group=0 if group else None,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self.child, self.messages:
            # Once it has been waited for, its number may be another's.
            if self.group and self.child.returncode is None:
                os.killpg(self.child.pid, signal.SIGKILL)
            self.child.kill()

    def check_running(self) -> None:
        if self.child.poll() is not None:
            raise self.failure()

    def wait_until(self, holds: Callable[[], object], what: str = "is ready") -> None:
        """Waits for something that a running server should soon do."""
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not holds():
            self.check_running()
            if time.monotonic() > deadline:
                command = " ".join(self.command)
                raise BenchmarkError(
                    f"waited {PATIENCE_SECONDS} s in vain until `{command}` {what}"
                )
            time.sleep(0.02)

    def output(self) -> str:
        """All that it prints, once it has exited successfully."""
        text: str = "".join(self.child.stdout or ())
        self.wait()
        return text

    def wait(self) -> int:
        """Waits for a successful exit, and returns the peak resident size in bytes."""
        _, status, usage = os.wait4(self.child.pid, 0)
        self.child.returncode = os.waitstatus_to_exitcode(status)
        self.cpu_seconds = usage.ru_utime + usage.ru_stime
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

    def log(self) -> str:
        """Its standard error so far."""
        self.messages.seek(0)
        return self.messages.read()

    def failure(self) -> BenchmarkError:
        return BenchmarkError(
            f"`{' '.join(self.command)}` exited with status {self.child.returncode}:\n"
            + self.log()[-4000:]
        )


def output_lines(*command: str | Path) -> Iterator[str]:
    """Streams a command's standard output, and raises if the command fails."""
    with Process(*command) as process:
        yield from process.child.stdout or ()
        process.wait()


def run_command(*command: str | Path) -> str:
    return "".join(output_lines(*command))


def drive(binaries: Path, *command: str | Path) -> Any:
    """Runs a command of the Rust driver, and returns the JSON that it prints."""
    return json.loads(run_command(binaries / "examples/tercet-bench", *command))

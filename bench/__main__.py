"""The command line."""

import argparse
import os
import platform
import signal
import sys
from collections.abc import Callable
from pathlib import Path

from bench import failover, growth, history, hot_key, kinds, load
from bench.settings import BenchmarkError, Settings

BENCHMARKS: dict[str, Callable[[Settings], None]] = {
    "load": load.run,
    "history": history.run,
    "fan-out": kinds.run_fan_out,
    "searches": kinds.run_searches,
    "hot-key": hot_key.run,
    "growth": growth.run,
    "failover": failover.run,
}


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("it must be at least 1")
    return int(text)


def parse_arguments() -> tuple[list[str], Settings]:
    parser = argparse.ArgumentParser(prog="bench", description="Measures Tercet beside its peers.")
    add = parser.add_argument
    add("--only", action="append", choices=BENCHMARKS, help="run this benchmark and no others")
    add("--quick", action="store_true", help="use a tenth of the data, and time fewer calls")
    add("--triples", type=positive, help="triples to load (default: 5,000,000)")
    add("--values", type=positive, help="for fan-out, searches and growth (default: 1,000,000)")
    add("--hot-values", type=positive, help="values of the hot key (default: 10,000,000)")
    add("--hot-form", choices=hot_key.FORMS, help="store the hot key only thus (default: both)")
    add("--past-values", type=positive, default=10_000, help="the long history (default: 10,000)")
    add("--runs", type=positive, default=3, help="loads into each store (default: 3)")
    add("--seed", type=int, default=1, help="of the graph (default: 1)")
    add("--binaries", type=Path, required=True, help="the folder of tercet and tercet-bench")
    add("--work", type=Path, required=True, help="a folder on the disk to measure")
    arguments = parser.parse_args()
    return arguments.only or list(BENCHMARKS), Settings(
        binaries=arguments.binaries.resolve(),
        work=arguments.work.resolve(),
        triples=arguments.triples or (500_000 if arguments.quick else 5_000_000),
        values=arguments.values or (100_000 if arguments.quick else 1_000_000),
        hot_values=arguments.hot_values or (1_000_000 if arguments.quick else 10_000_000),
        hot_forms=[arguments.hot_form] if arguments.hot_form else hot_key.FORMS,
        hot_rounds=100 if arguments.quick else 300,
        kills=4 if arguments.quick else 20,
        scans=5 if arguments.quick else 11,
        past_values=arguments.past_values,
        read_rounds=200 if arguments.quick else 2_000,
        runs=arguments.runs,
        seed=arguments.seed,
    )


def describe_machine() -> str:
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return (
        f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, {memory:.0f} GiB, "
        f"load average {os.getloadavg()[0]:.1f} at the start"
    )


def main() -> None:
    names, settings = parse_arguments()
    # Exit by exception, so that the servers are stopped on the way out.
    signal.signal(signal.SIGTERM, lambda number, _frame: sys.exit(128 + number))
    settings.work.mkdir(parents=True, exist_ok=True)
    print(describe_machine(), flush=True)
    try:
        for name in names:
            BENCHMARKS[name](settings)
    except (BenchmarkError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()

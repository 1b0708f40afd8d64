"""The command line."""

import argparse
import io
import math
import os
import signal
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path

from bench import (
    btree,
    busy,
    commits,
    failover,
    growth,
    history,
    hot_key,
    kinds,
    load,
    reads,
    scale,
    sizing,
    sparql,
    zeromq,
)
from bench.settings import BenchmarkError, Settings
from bench.summary import Results, describe_machine, results_file, save, summarize

SPEED: dict[str, Callable[[Settings], Results | None]] = {
    "load": load.run,
    "scale": scale.run,
    "commits": commits.run,
    "reads": reads.run_points,
    "scatter": reads.run_scatter,
    "stream": reads.run_stream,
    "tree": btree.run,
    "busy": busy.run,
    "catalog": sizing.run_catalog,
    "shards": sizing.run_shards,
}
FEATURES: dict[str, Callable[[Settings], Results | None]] = {
    "history": history.run,
    "fan-out": kinds.run_fan_out,
    "searches": kinds.run_searches,
    "hot-key": hot_key.run,
    "growth": growth.run,
    "failover": failover.run,
    "sparql": sparql.run,
    "zeromq": zeromq.run,
}
BENCHMARKS = SPEED | FEATURES
GROUPS = {"speed": list(SPEED), "features": list(FEATURES), "summary": []}

EPILOG = f"""\
The names for --only: `speed` stands for {", ".join(SPEED)}; `features` for {", ".join(FEATURES)};
and `summary` runs nothing. Graphs, loaded stores and results are kept in the work folder, and the
summary is of the latest results of each benchmark there."""


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("it must be at least 1")
    return int(text)


def duration(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError("it must be above 0")
    return float(text)


def parse_arguments() -> tuple[list[str], Settings]:
    about = "Measures Tercet beside its peers."
    parser = argparse.ArgumentParser(prog="bench", description=about, epilog=EPILOG)
    add = parser.add_argument
    names = [*BENCHMARKS, *GROUPS]
    add("--only", action="extend", nargs="+", choices=names, metavar="NAME", help="run only these")
    add("--quick", action="store_true", help="use a tenth of the data, and time fewer calls")
    add("--triples", type=positive, help="triples to load (default: 5,000,000)")
    add("--seconds", type=duration, help="for each run of a rate or a latency (default: 3)")
    add("--pairs", type=positive, help="for tree (default: 5,000,000)")
    add("--values", type=positive, help="for fan-out, searches, growth, zeromq (default: 1M)")
    add("--hot-values", type=positive, help="values of the hot key (default: 10,000,000)")
    add("--hot-form", choices=hot_key.FORMS, help="store the hot key only thus (default: both)")
    add("--past-values", type=positive, default=10_000, help="the long history (default: 10,000)")
    add("--runs", type=positive, default=3, help="of each system, in turn (default: 3)")
    add("--seed", type=int, default=1, help="of the graph (default: 1)")
    add("--binaries", type=Path, required=True, help="the folder of tercet and the drivers")
    add("--work", type=Path, required=True, help="a folder on the disk to measure")
    arguments = parser.parse_args()
    chosen = [one for name in arguments.only or BENCHMARKS for one in GROUPS.get(name, [name])]
    return list(dict.fromkeys(chosen)), Settings(
        binaries=arguments.binaries.resolve(),
        work=arguments.work.resolve(),
        triples=arguments.triples or (500_000 if arguments.quick else 5_000_000),
        seconds=arguments.seconds or (0.5 if arguments.quick else 3),
        pairs=arguments.pairs or (500_000 if arguments.quick else 5_000_000),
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


def run(name: str, settings: Settings) -> bool:
    """Says whether the benchmark worked. One that fails does not stop the others."""
    results_file(settings.work, name).unlink(missing_ok=True)
    tables = io.StringIO()
    try:
        with redirect_stdout(tables):
            results = BENCHMARKS[name](settings) or Results([], None)
    except (BenchmarkError, OSError) as error:
        print(f"error in {name}: {error}", file=sys.stderr, flush=True)
        return False
    finally:
        print(tables.getvalue(), end="", flush=True)
    save(settings.work, name, results, runs=settings.runs, tables=tables.getvalue())
    return True


def main() -> None:
    names, settings = parse_arguments()
    # Exit by exception, so that the servers are stopped on the way out.
    signal.signal(signal.SIGTERM, lambda number, _frame: sys.exit(128 + number))
    settings.work.mkdir(parents=True, exist_ok=True)
    print(f"{describe_machine()}, load average {os.getloadavg()[0]:.1f} at the start", flush=True)
    failed = [name for name in names if not run(name, settings)]
    if not names or SPEED.keys() & names:
        summarize(settings.work, SPEED)
    if failed:
        sys.exit(f"error: these benchmarks failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()

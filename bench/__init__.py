"""Benchmarks of Tercet beside its peers. `make bench ARGS=--help` lists the choices.

A target for speed is a ratio between two things measured in the same run. Only the longest stall
of a write is held to a time.

- `graph` makes the data, and `answers` holds each system to it.
- `stores`, `nodes` and `peers/` run the systems, and `loaded` keeps a full store of each.
- `process`, `usage` and `disk` measure them.
- `report` prints tables. `summary` keeps the results, and sums them up with a `chart`.
- Each other module holds a benchmark or a few, which `__main__` lists.
- `driver/` is a Rust client, for calls so short that Python's own cost would hide them. `tree/`
  measures the B+Tree alone.
"""

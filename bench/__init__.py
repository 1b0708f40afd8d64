"""Benchmarks of Tercet beside its peers. `make bench ARGS=--help` lists the choices.

Every figure that has a target is a ratio between two things measured in the same run.

- `graph` makes the data, `stores` drives each system, and `process` and `disk` measure them.
- `load` and `history` are the benchmarks. `report` prints their tables.
- `driver/` is a Rust client, for calls so short that Python's own cost would hide them.
"""

"""Benchmarks of Tercet beside its peers. `make bench ARGS=--help` lists the choices.

A target for speed is a ratio between two things measured in the same run. Only the longest stall
of a write is held to a time.

- `graph` makes the data, `stores` drives each system, and `process` and `disk` measure them.
- `load`, `history`, `kinds`, `hot_key` and `growth` are the benchmarks. `report` prints their
  tables.
- `driver/` is a Rust client, for calls so short that Python's own cost would hide them.
"""

//! Settings: where a process gets its own, and those of a cluster that change while it runs.

mod live;
mod sources;

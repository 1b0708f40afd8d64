//! A Tercet router: the cluster's front door. It stores nothing, and any number of them can run.
//!
//! - Writes: `write` checks one and splits it by shard, `commit` stages and commits it, and `load`
//!   pipelines many.
//! - Reads: `snapshot` picks the one transaction that a read sees. `scatter` gathers patterns from
//!   the shards for `query`, and `feed` merges their changes for `history`.
//! - `cluster` holds the cached placement and the connections, with `batcher` to let concurrent
//!   requests share calls. `deadline` decides how long to keep trying.
//! - `grpc` and `health` are the doors, and `router` runs them.

mod batcher;
mod cluster;
mod commit;
mod cursor;
mod deadline;
mod feed;
mod grpc;
mod health;
mod history;
mod load;
mod query;
mod retention;
mod router;
mod scatter;
mod snapshot;
mod status;
mod write;

pub use cluster::Seeds;
pub use router::{Router, RouterError};

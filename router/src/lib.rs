//! A Tercet router: the cluster's front door. It stores nothing, and any number of them can run.
//!
//! - Writes: `intent` checks one, `split` deals it to the shards under the rules in force, `commit`
//!   stages and commits it with any `guard`, and `load` pipelines many.
//! - Reads: `snapshot` picks the one transaction that a read sees, and `pins` keeps it readable.
//!   `scatter` gathers patterns in any order for `query`. `merge` gathers pages in order, for the
//!   `feed` behind `history`, for kinds' `search`es and for raw `keys`.
//! - Operators: `status`, `settings`, `retention`, `predicates`, `backup` and `verify`.
//!   `measure` has the router's own metrics, and `summary` describes requests for the log.
//! - `cluster` holds the connections and the cached `rulebook`, with `batcher` to let concurrent
//!   requests share calls. `deadline` decides how long to keep trying.
//! - The doors, which `router` runs: `grpc` with its `pipeline`s; `health`, `sparql` and the
//!   `console`'s page over HTTP; and `zeromq`, for CIDStore clients. `limits` bounds what they
//!   take on.

mod backup;
mod batcher;
mod cluster;
mod commit;
mod console;
mod cursor;
mod deadline;
mod feed;
mod grpc;
mod guard;
mod health;
mod history;
mod intent;
mod keys;
mod limits;
mod load;
mod measure;
mod merge;
mod pins;
mod pipeline;
mod predicates;
mod query;
mod retention;
mod router;
mod rulebook;
mod scatter;
mod search;
mod settings;
mod snapshot;
mod sparql;
mod split;
mod status;
mod summary;
mod verify;
mod zeromq;

pub use cluster::Seeds;
pub use limits::Limits;
pub use router::{Router, RouterError};
pub use sparql::SparqlLimits;
pub use zeromq::ZeroMqSocket;

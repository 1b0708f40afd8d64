//! A Tercet storage node: replicas of shards and of the catalog, behind the internal gRPC service.
//!
//! A write reaches a shard in three steps. A router *stages* its slice in the shard's Raft log. The
//! catalog *commits* it by giving it the next transaction number. The shard's leader follows the
//! catalog and has the shard *apply* its commits in order, through the shard's own log.
//!
//! - `shard` and `catalog` hold the two state machines. They are synchronous and deterministic, and
//!   publish immutable views that reads use without waiting for writes.
//! - `machine` joins a state machine to its trees and to a Raft group, and `replica` is the running
//!   whole. The WAL and Raft itself are in `tercet-raft`.
//! - `coordinator` runs beside the catalog's leader, and works towards the shape that operators ask
//!   for. `keeper` starts, stops and mends a node's `replicas` as that shape changes.
//! - `inspection` checks a replica for `tercet verify`, with the hashes of `digest`.
//! - `folder` and `founding` settle who the node is and which cluster it belongs to.
//! - `service` is the gRPC edge, and `gate` keeps other clusters away from it. `monitor` has the
//!   pages that a node shows over HTTP.

mod catalog;
mod config;
mod coordinator;
mod digest;
mod error;
mod folder;
mod founding;
mod gate;
mod inspection;
mod keeper;
mod machine;
mod monitor;
mod node;
mod probe;
mod replica;
mod replicas;
mod service;
mod shard;
mod versioned;

pub use config::NodeConfig;
pub use error::NodeError;
pub use node::Node;
pub use probe::probe;
pub use tercet_proto::v1::IndexProfile;

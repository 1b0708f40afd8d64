//! Many Raft groups on one write-ahead log.
//!
//! A [`Host`] owns a node's WAL and runs any number of [`Group`]s on it, each replicating one
//! [`Machine`]. Commands and replies are opaque bytes. openraft does the consensus, and none of its
//! types appears in this interface, on disk or on the wire.
//!
//! # Guarantees
//!
//! - A command for which [`Group::propose`] or [`Group::commit`] has succeeded is fsynced on a
//!   majority of its group.
//! - Every replica applies the same commands in the same order. After a restart a machine resumes
//!   from its last checkpoint, and the rest is applied again once a leader is known.
//! - A torn WAL tail is trimmed. Any other damage is an [`Error`] that names the file.
//! - A replica whose disk or machine fails stops, and says why in its [`GroupStatus`]. It can be
//!   emptied and filled again ([`Host::quarantine`]), but never while it holds the only copy.
//! - A member that lost its disk ([`Origin::Amnesiac`]) breaks no promise that it made before.
//! - Voters change while the group serves ([`Group::reconfigure`]), and a change can be interrupted
//!   or redirected at any step.
//!
//! # Modules
//!
//! | Layer | Modules |
//! |---|---|
//! | Interface | `host`, `group`, `machine`, `config`, `error`, `metrics` |
//! | One replica | `replica` starts it, `supervisor` keeps it, `survey` fences it after a lost disk |
//! | Membership | `membership` changes the voters, and moves the lead |
//! | Log | `wal` is the shared log, and `log_store` is openraft's view of one group in it |
//! | State | `applier` drives the machine within `buffers`, `state_machine` is openraft's view of it, `folder` swaps its files |
//! | Network | `network` calls, `service` answers, `snapshot` streams files, `wire` checks messages |
//! | Formats | `types` converts between openraft's types and ours, and `codec` reads and writes bytes |
//!
//! `docs/replication.md` explains the mechanisms, and `docs/format-wal.md` gives the bytes.

mod applier;
mod buffers;
mod codec;
mod config;
mod error;
mod folder;
#[cfg(debug_assertions)]
#[doc(hidden)]
pub mod fuzz;
mod group;
mod host;
mod log_store;
mod machine;
mod membership;
mod metrics;
mod network;
mod replica;
mod service;
mod snapshot;
mod state_machine;
mod supervisor;
mod survey;
mod types;
mod wal;
mod wire;

#[cfg(test)]
#[cfg(debug_assertions)]
mod tests;

mod proto {
    #![allow(missing_docs)]
    tonic::include_proto!("tercet.raft.v1");
}

pub use config::Config;
pub use error::{Error, GroupError};
pub use group::{Group, GroupStatus, Lag};
pub use host::{Host, Origin};
pub use machine::{CheckpointJob, Machine, MachineError, OpenMachine, Pin, Purpose, Saved};
pub use network::{Link, Peers};
pub use proto::raft_server::RaftServer;
pub use service::RaftService;

/// Identifies a node in its cluster.
pub type NodeId = u64;

/// Identifies a Raft group in its cluster.
pub type GroupId = u32;

/// The largest command that [`Group::propose`] accepts: 64 MiB, and room for an envelope.
pub const MAX_COMMAND_BYTES: usize = 65 << 20;

//! Tercet's vocabulary: terms, triples, patterns, transactions and placement. No I/O.
//!
//! - A [`Term`] is always valid and in its one canonical spelling. Its identity is its [`Cid`].
//! - A [`Batch`] holds many triples over one table of terms, with no allocation per triple.
//! - A [`Layout`] gives each triple's shard. Its answers are part of the stored format.

mod batch;
mod cid;
mod ntriples;
mod placement;
#[cfg(target_arch = "x86_64")]
mod sha_lanes;
mod sketch;
mod syntax;
mod term;
mod transaction;
mod triple;

pub use batch::{Batch, BatchBuilder, BatchError, Terms};
pub use cid::{Cid, Fingerprint, FingerprintKey};
pub use placement::{Key, Layout, MAX_SHARDS, NodeId, ShardId};
pub use sketch::Sketch;
pub use syntax::{MAX_TERM_BYTES, TermError};
pub use term::{Term, TermKind, TermRef};
pub use transaction::{Change, Operation, TxId};
pub use triple::{Pattern, Position, PositionError, Triple};

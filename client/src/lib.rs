//! The async Rust client for Tercet.
//!
//! ```no_run
//! use tercet_client::{Client, Pattern, Snapshot, Transaction, Triple};
//!
//! # async fn example() -> tercet_client::Result<()> {
//! let client = Client::new("http://127.0.0.1:7400")?;
//! let knows = Triple::parse("alice", "knows", "bob")?;
//! let commit = client.transact(Transaction::new().assert(&knows).note("they met")).await?;
//!
//! let alice = Pattern::new(Some("alice".parse()?), None, None);
//! let answer = client.query(&alice).at(Snapshot::AsOf(commit.tx)).all().await?;
//! assert!(answer.triples.contains(&knows));
//! # Ok(())
//! # }
//! ```
//!
//! A write takes effect once however often the client retries it, and its [`Error`] says whether
//! it may have happened. A read gives its whole answer or ends with an error.
//!
//! - `client` holds a connection to each `endpoint`, and `retry` decides when to try again and
//!   where. The small calls of a busy client share a `pipeline`.
//! - Writes are in `transaction`, `conditional` (read, then write if nothing changed) and `load`.
//! - Reads are in `query`, `query_many`, `changes` (history and log) and `watch`, over the streams
//!   of `responses`. `snapshot` names the state that they see.
//! - `search` has the queries of predicate kinds and `keys` those of raw keys. Both give `items`.
//! - `sparql` sends queries and updates as text.
//! - `predicates`, `status`, `reshape`, `retention`, `backup`, `verify` and `health` are for
//!   operators.
//! - `wire` converts the fields of messages. No generated type is part of the API.

mod backup;
mod changes;
mod client;
mod conditional;
mod cursor;
mod endpoint;
mod error;
mod explanation;
mod health;
mod items;
mod keys;
mod load;
mod pipeline;
mod predicates;
mod query;
mod query_many;
mod reshape;
mod responses;
mod retention;
mod retry;
mod search;
mod snapshot;
mod sparql;
mod status;
mod transaction;
mod verify;
mod watch;
mod wire;

pub use backup::{Backup, BackupError, RestoreOptions, RestoreProgress};
pub use changes::{ChangeSet, ChangeSets, History, Log};
pub use client::{Client, ClientBuilder, DEFAULT_ENDPOINT};
pub use conditional::Reads;
pub use cursor::Cursor;
pub use error::{Error, ErrorKind, Outcome, Result};
pub use explanation::{Explanation, ShardWork};
pub use items::{Found, Items};
pub use keys::{KeyContent, KeyEntry, KeyRange, Lookup, Presence};
pub use load::{Load, Loaded};
pub use predicates::{Definition, PredicateStatus, Progress};
pub use query::{Answer, Count, Export, Query, Triples};
pub use query_many::{Answers, ManyTriples, QueryMany};
pub use reshape::Reshape;
pub use retention::{Retention, RetentionRule};
pub use search::{
    Match, Nearby, Order, Point, Ranked, Sample, Search, Searches, TextMode, TimeRange, ValueCount,
    ValueRange, Wanted,
};
pub use snapshot::Snapshot;
pub use sparql::{Sparql, SparqlAnswer};
pub use status::{
    Activity, CatalogStatus, IndexProfile, NodeStatus, ReplicaState, ReplicaStatus, Settings,
    ShardStatus, SpreadKey, Status,
};
pub use tercet_model::{
    Batch, BatchBuilder, BatchError, Change, Cid, NodeId, Operation, Pattern, ShardId, Term,
    TermError, TermKind, TermRef, Terms, Triple, TxId,
};
pub use transaction::{Commit, Transaction};
pub use verify::{CheckOutcome, GroupCheck, ReplicaCheck};
pub use watch::{Update, Watch, Watcher};

//! The commit path: stage a write's slices on their shards, then commit it in the catalog.
//!
//! The router keeps no record. If it dies before the commit, the slices expire; if it dies after,
//! the shards apply them without it. Every step can be repeated: shards know a slice by its
//! attempt's id, and the catalog knows a write by its request id.

use std::sync::Arc;
use std::time::Duration;

use futures::future::try_join_all;
use prost::Message;
use tercet_model::TxId;
use tercet_proto::internal::verdict::Verdict;
use tercet_proto::internal::{Commit, Condition, Slice, StageId, Transaction};
use tercet_proto::keys::{Group, marks};
use tercet_proto::trailers::{self, Outcome};
use tercet_proto::v1;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};
use tonic::Status;

use crate::cluster::Cluster;
use crate::deadline::Deadline;
use crate::feed::Feed;
use crate::snapshot::Snapshot;
use crate::write::{Guard, Write};

/// The longest that a shard holds a slice whose router has died.
const MAX_LEASE: Duration = Duration::from_secs(30);
/// The size of the requests that a router works on at once. More wait, which pushes back.
const MAX_BYTES_IN_FLIGHT: usize = 64 << 20;
const REQUEST_OVERHEAD_BYTES: usize = 4096;
/// A request below this is quicker to prepare in place than to hand to another thread.
const INLINE_BYTES: usize = 16 << 10;

/// Bounds the memory of a router's writes.
#[derive(Clone)]
pub(crate) struct Admission(Arc<Semaphore>);

impl Default for Admission {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(MAX_BYTES_IN_FLIGHT)))
    }
}

/// A request that has been given room.
pub(crate) struct Admitted {
    request: v1::TransactRequest,
    room: OwnedSemaphorePermit,
}

impl Admission {
    pub async fn admit(
        &self,
        request: v1::TransactRequest,
        deadline: Deadline,
    ) -> Result<Admitted, Status> {
        let bytes = (request.encoded_len() + REQUEST_OVERHEAD_BYTES).min(MAX_BYTES_IN_FLIGHT);
        match timeout_at(deadline.limit(), self.0.clone().acquire_many_owned(bytes as u32)).await {
            Ok(Ok(room)) => Ok(Admitted { request, room }),
            _ => Err(not_committed(Status::resource_exhausted(
                "the router has too many writes under way",
            ))),
        }
    }
}

pub(crate) fn not_committed(status: Status) -> Status {
    Outcome::NotCommitted.mark(status)
}

/// A write whose slices are durable on all of its shards.
pub(crate) struct Staged {
    cluster: Arc<Cluster>,
    write: Write,
    deadline: Deadline,
    _room: OwnedSemaphorePermit,
}

impl Admitted {
    pub async fn stage(self, cluster: Arc<Cluster>, deadline: Deadline) -> Result<Staged, Status> {
        let Self { request, room } = self;
        let write = if room.num_permits() < INLINE_BYTES {
            Write::new(&cluster, request)
        } else {
            let cluster = cluster.clone();
            let prepared = tokio::task::spawn_blocking(move || Write::new(&cluster, request)).await;
            prepared.unwrap_or_else(|error| Err(Status::internal(error.to_string())))
        };
        let mut staged =
            Staged { cluster, write: write.map_err(not_committed)?, deadline, _room: room };
        staged.check_read_tx().await.map_err(not_committed)?;
        staged.stage().await.map_err(not_committed)?;
        Ok(staged)
    }
}

impl Staged {
    pub fn asserted(&self) -> usize {
        self.write.asserted
    }

    /// A guard from the future would pass unchecked.
    async fn check_read_tx(&self) -> Result<(), Status> {
        let Some(Guard { read_tx, .. }) = self.write.guard else { return Ok(()) };
        self.cluster.head_reaching(read_tx, self.deadline).await.map(drop)
    }

    /// Starts a new attempt, with an id and a lease of its own.
    async fn stage(&mut self) -> Result<(), Status> {
        let Self { cluster, deadline, .. } = &*self;
        let clock = cluster.lease_clock(*deadline).await?;
        let lease = deadline.limit().saturating_duration_since(Instant::now()).min(MAX_LEASE);
        let expires = clock + lease.as_millis() as u64;
        let id: Option<StageId> = Some(cluster.next_stage_id());
        try_join_all(self.write.slices.iter().map(|(shard, slice)| {
            let (stager, bytes) = (&cluster.stagers[*shard as usize], slice.encoded_len());
            let stage = move || stager.call(Slice { id, expires, ..slice.clone() }, bytes);
            deadline.persist(Group::Shard(*shard), stage)
        }))
        .await?;
        (self.write.commit.stage, self.write.commit.expires) = (id, expires);
        Ok(())
    }

    pub async fn commit(mut self) -> Result<Transaction, Status> {
        let mut unchanged_through =
            self.write.guard.as_ref().map_or(TxId(0), |guard| guard.read_tx);
        loop {
            // Any verdict but the first proves that no earlier try has committed, or still can.
            let retry = match self.ask_catalog(unchanged_through).await? {
                Verdict::Committed(transaction) => return Ok(transaction),
                Verdict::Expired(clock) => {
                    self.cluster.observe_clock(clock);
                    self.stage().await
                }
                Verdict::GuardInDoubt(latest) => {
                    let first = std::mem::replace(&mut unchanged_through, TxId(latest)).next();
                    self.check_guard(first, TxId(latest)).await
                }
                Verdict::RequestReused(tx) => Err(Status::already_exists(format!(
                    "the request id was already used for a different write, transaction {tx}"
                ))),
                Verdict::StalePlacement(epoch) => Err(Status::unavailable(format!(
                    "the router's placement is stale: the catalog is at epoch {epoch}"
                ))),
            };
            retry.and_then(|()| self.deadline.check()).map_err(not_committed)?;
        }
    }

    async fn ask_catalog(&self, unchanged_through: TxId) -> Result<Verdict, Status> {
        let condition = self.write.guard.as_ref().map(|guard| Condition {
            unchanged_through: unchanged_through.0,
            marks: guard.patterns.iter().flat_map(|pattern| marks(pattern.keys)).collect(),
        });
        let ask = || {
            let commit = Commit { condition: condition.clone(), ..self.write.commit.clone() };
            let bytes = commit.encoded_len();
            self.cluster.committer.call(commit, bytes)
        };
        let verdict = self.deadline.persist(Group::Catalog, ask).await;
        let verdict = verdict.and_then(|v| v.verdict.ok_or_else(|| Status::internal("no verdict")));
        verdict.map_err(|status| {
            Outcome::Unknown.mark(Status::deadline_exceeded(format!(
                "the write may or may not have been committed; it is safe to retry with the same \
                 request id: {}",
                status.message()
            )))
        })
    }

    /// Asks the shards whether a guarded pattern really changed in these transactions.
    async fn check_guard(&self, first: TxId, last: TxId) -> Result<(), Status> {
        let Some(Guard { read_tx, patterns }) = &self.write.guard else { return Ok(()) };
        let head = self.cluster.head_reaching(last, self.deadline).await?;
        let mut feed =
            Feed::new(&self.cluster, &Snapshot { tx: last, head }, first, patterns, self.deadline);
        let cause = match feed.first_tx().await {
            Ok(None) => return Ok(()),
            Ok(Some(tx)) => format!("transaction {tx} changed what was read at {read_tx}"),
            Err(status) if trailers::oldest_tx(&status).is_some() => {
                format!("what was read at {read_tx} is behind the retention horizon")
            }
            Err(status) => return Err(status),
        };
        Err(Status::aborted(format!("conflict: {cause}; read again and retry")))
    }
}

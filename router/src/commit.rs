//! The commit path: stage a write's slices on their shards, then commit it in the catalog.
//!
//! A small write is not staged. Its slices ride inline in the commit record, which saves a round.
//!
//! The router keeps no record. If it dies before the commit, the slices expire; if it dies after,
//! the shards apply them without it. Every step can be repeated: shards know a slice by its
//! attempt's id, and the catalog knows a write by its request id.
//!
//! Steps that a small write seldom takes are boxed, so that its future is cheap to move.

use std::sync::Arc;
use std::time::Duration;

use futures::future::try_join_all;
use prost::Message;
use tercet_model::{Batch, TxId};
use tercet_proto::convert::timestamp;
use tercet_proto::internal::verdict::Verdict;
use tercet_proto::internal::{Commit, Condition, Head, Slice, Stage, Transaction};
use tercet_proto::topology::{Group, RESTORING};
use tercet_proto::trailers::{self, Outcome};
use tercet_proto::v1;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};
use tonic::{Code, Status};

use crate::cluster::Cluster;
use crate::deadline::Deadline;
use crate::intent::{Intent, Origin};
use crate::limits::LONG_PAUSE;
use crate::scatter::{Plan, Scatter};
use crate::split::Write;

/// The longest that a shard holds a slice whose router has died.
const MAX_LEASE: Duration = Duration::from_secs(30);
/// A write that takes longer than this to stage asks the catalog if it is needed at all.
const RECALL_AFTER: Duration = Duration::from_millis(500);
/// The size of the large requests that a router works on at once. More wait, within their door's
/// limits.
const MAX_BYTES_IN_FLIGHT: usize = 64 << 20;
/// A request below this is quicker to prepare in place than to hand to another thread. The doors
/// bound the number of them, so they need not wait behind large ones.
const SMALL_BYTES: usize = 12 << 10;

/// Bounds the memory of a router's writes.
#[derive(Clone)]
pub(crate) struct Admission(Arc<Semaphore>);

impl Default for Admission {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(MAX_BYTES_IN_FLIGHT)))
    }
}

/// A small request needs none.
type Share = Option<OwnedSemaphorePermit>;

/// A request that has been given room.
pub(crate) struct Admitted {
    origin: Origin,
    request: v1::TransactRequest,
    room: Share,
}

impl Admission {
    pub async fn admit(
        &self,
        origin: Origin,
        request: v1::TransactRequest,
        deadline: Deadline,
    ) -> Result<Admitted, Status> {
        let bytes = request.encoded_len().min(MAX_BYTES_IN_FLIGHT);
        if bytes < SMALL_BYTES {
            return Ok(Admitted { origin, request, room: None });
        }
        match timeout_at(deadline.limit(), self.0.clone().acquire_many_owned(bytes as u32)).await {
            Ok(Ok(room)) => Ok(Admitted { origin, request, room: Some(room) }),
            _ => {
                let limit = MAX_BYTES_IN_FLIGHT >> 20;
                let cause = format!("the router is at its limit of {limit} MiB of writes in hand");
                Err(not_committed(trailers::overloaded(cause, LONG_PAUSE)))
            }
        }
    }
}

pub(crate) fn not_committed(status: Status) -> Status {
    Outcome::NotCommitted.mark(status)
}

fn unknown(status: Status) -> Status {
    if trailers::is_disk_full(&status) {
        return Outcome::Unknown.mark(status);
    }
    Outcome::Unknown.mark(Status::deadline_exceeded(format!(
        "the write may or may not have been committed; it is safe to retry with the same request \
         id: {}",
        status.message()
    )))
}

/// A write whose slices are durable on all of its shards, or are in its commit record.
pub(crate) struct Staged {
    cluster: Arc<Cluster>,
    intent: Arc<Intent>,
    write: Write,
    /// The catalog may have committed this attempt, or may yet.
    in_doubt: bool,
    /// The most bytes of slices that the next attempt may carry inline.
    inline_bytes: usize,
    deadline: Deadline,
    room: Share,
}

/// No rules have this number, so the catalog can only recognise the request or refuse it.
fn as_probe(commit: Commit) -> Commit {
    Commit { rules_tx: u64::MAX, ..commit }
}

/// The transaction that a request has already become, if it has.
pub(crate) async fn recall(
    cluster: &Cluster,
    request: Commit,
    deadline: Deadline,
) -> Result<Option<TxId>, Status> {
    let ask = || cluster.committer.call(as_probe(request.clone()), 0);
    Ok(match deadline.persist(Group::Catalog, ask).await?.verdict {
        Some(Verdict::Committed(transaction)) => Some(TxId(transaction.tx)),
        _ => None,
    })
}

/// Does CPU work in place if it is small, and on another thread if not.
async fn compute<T: Send + 'static>(
    room: &Share,
    work: impl FnOnce() -> Result<T, Status> + Send + 'static,
) -> Result<T, Status> {
    if room.is_none() {
        return work();
    }
    tokio::task::spawn_blocking(work).await.map_err(|error| Status::internal(error.to_string()))?
}

impl Admitted {
    pub async fn stage(self, cluster: Arc<Cluster>, deadline: Deadline) -> Result<Staged, Status> {
        let stage = async {
            let (Self { origin, request, room }, shared) = (self, cluster.clone());
            let intent =
                Arc::new(compute(&room, move || Intent::new(&shared, origin, request)).await?);
            if let Some(guard) = &intent.guard {
                // A guard from the future would pass unchecked.
                Box::pin(cluster.head_reaching(guard.read_tx, deadline)).await?;
            }
            let mut staged = Staged {
                inline_bytes: cluster.inline_bytes,
                cluster,
                intent,
                write: Write::default(),
                in_doubt: false,
                deadline,
                room,
            };
            staged.stage_or_recall().await.map(|()| staged)
        };
        stage.await.map_err(not_committed)
    }
}

impl Staged {
    pub fn asserted(&self) -> usize {
        self.intent.asserts.batch.len()
    }

    /// A write that cannot be staged now may be the retry of one that is committed.
    async fn stage_or_recall(&mut self) -> Result<(), Status> {
        let (request, cluster, deadline) =
            (self.intent.commit(), self.cluster.clone(), self.deadline);
        let is_committed = async || {
            Box::pin(recall(&cluster, request.clone(), deadline)).await.is_ok_and(|tx| tx.is_some())
        };
        let if_slow = async {
            tokio::time::sleep(RECALL_AFTER).await;
            is_committed().await
        };
        let staged = tokio::select! {
            biased;
            staged = self.stage() => Some(staged),
            true = if_slow => None,
        };
        match staged {
            Some(Err(status))
                if (status.code() == Code::FailedPrecondition
                    || trailers::is_disk_full(&status))
                    && is_committed().await => {}
            Some(outcome) => return outcome,
            None => {}
        }
        // The stage id stays, so that whatever was staged is abandoned.
        let Commit { stage, shards, .. } = std::mem::take(&mut self.write.commit);
        self.write.commit = Commit { stage, shards, ..as_probe(request) };
        Ok(())
    }

    /// Splits the write under the rules in force, waiting if they hold it back.
    async fn split(&self) -> Result<Write, Status> {
        let (mut topologies, mut confirmed) = (self.cluster.members.subscribe(), false);
        loop {
            let (intent, rules, key) =
                (self.intent.clone(), self.cluster.rules()?, self.cluster.key);
            let rules_tx = rules.tx;
            match compute(&self.room, move || Write::new(&intent, &rules, &key)).await {
                Ok(Some(write)) => return Ok(write),
                Ok(None) => {
                    let lifted = topologies.wait_for(|topology| topology.rules().tx > rules_tx);
                    if timeout_at(self.deadline.patience(), lifted).await.is_err() {
                        return Err(Status::unavailable(
                            "the write's data is being moved or converted",
                        ));
                    }
                }
                // Another router may have changed the predicate's kind a moment ago.
                Err(status) if status.code() == Code::FailedPrecondition && !confirmed => {
                    Box::pin(self.cluster.head(self.deadline)).await?;
                    confirmed = true;
                }
                Err(status) => return Err(status),
            }
        }
    }

    /// Starts a new attempt, with an id and a lease of its own.
    async fn stage(&mut self) -> Result<(), Status> {
        (self.write, self.in_doubt) = (self.split().await?, false);
        let Self { cluster, deadline, write, inline_bytes, .. } = self;
        let clock = cluster.lease_clock(*deadline).await?;
        let lease = deadline.limit().saturating_duration_since(Instant::now()).min(MAX_LEASE);
        let (id, expires) = (Some(cluster.next_stage_id()), clock + lease.as_millis() as u64);
        (write.commit.stage, write.commit.expires) = (id, expires);
        let slices = std::mem::take(&mut write.slices);
        if slices.iter().map(|(_, slice)| slice.encoded_len()).sum::<usize>() <= *inline_bytes {
            write.commit.slices = slices.iter().map(|(_, it)| it.encode_to_vec().into()).collect();
            return Ok(());
        }
        let stages = slices.into_iter().map(|(shard, slice)| {
            let (stager, slice, deadline) =
                (cluster.stager(shard), Slice { id, expires, ..slice }, *deadline);
            async move {
                let bytes = slice.encoded_len();
                let stage = || {
                    stager.call(Stage { slices: vec![slice.clone()], abandoned: Vec::new() }, bytes)
                };
                deadline.persist(Group::Shard(shard), stage).await
            }
        });
        try_join_all(stages.collect::<Vec<_>>()).await.map(drop)
    }

    pub async fn commit(mut self) -> Result<v1::TransactResponse, Status> {
        let Transaction { tx, time, .. } = self.settle().await?;
        if self.intent.counters.is_empty() {
            return Ok(v1::TransactResponse {
                tx,
                time: Some(timestamp(time)),
                counters: Vec::new(),
            });
        }
        let counters = Box::pin(self.read_counters(TxId(tx))).await.map_err(|status| {
            let cause =
                format!("transaction {tx} is committed, but its counters could not be read");
            Outcome::Unknown
                .mark(Status::deadline_exceeded(format!("{cause}: {}", status.message())))
        })?;
        Ok(v1::TransactResponse { tx, time: Some(timestamp(time)), counters })
    }

    async fn settle(&mut self) -> Result<Transaction, Status> {
        let mut unchanged_through =
            self.intent.guard.as_ref().map_or(TxId(0), |guard| guard.read_tx);
        let (give_up, mut has_strays) = (self.deadline.patience(), false);
        loop {
            self.in_doubt = true;
            let (verdict, tries) = self.ask_catalog(unchanged_through).await.map_err(unknown)?;
            match &verdict {
                // These come from no log, so they say nothing of an earlier try that reached one.
                Verdict::DiskFull(_) | Verdict::Declined(_) => has_strays |= tries > 1,
                Verdict::Committed(won) => self.in_doubt = won.stage == self.write.commit.stage,
                // These would refuse an earlier try too.
                Verdict::GuardInDoubt(_) | Verdict::RequestReused(_) => {
                    (self.in_doubt, has_strays) = (false, false)
                }
                // Any other proves that this attempt is not committed, and never can be.
                _ => self.in_doubt = false,
            }
            let retry = match verdict {
                Verdict::Committed(transaction) => return Ok(transaction),
                Verdict::Expired(clock) => {
                    self.cluster.observe_clock(clock);
                    Box::pin(self.stage()).await
                }
                Verdict::StaleRules(_) => match Box::pin(self.cluster.head(self.deadline)).await {
                    Ok(_) => Box::pin(self.stage()).await,
                    Err(status) => Err(status),
                },
                Verdict::GuardInDoubt(latest) => {
                    let since = std::mem::replace(&mut unchanged_through, TxId(latest));
                    match &self.intent.guard {
                        Some(_) if Instant::now() > give_up => Err(Status::aborted(
                            "writes that resemble the guard never paused; read again and retry",
                        )),
                        Some(guard) => {
                            Box::pin(guard.check(&self.cluster, since, TxId(latest), self.deadline))
                                .await
                        }
                        None => Err(Status::internal(
                            "the catalog doubts a guard that the write does not have",
                        )),
                    }
                }
                Verdict::Declined(_) => {
                    self.inline_bytes = 0;
                    Box::pin(self.stage_or_recall()).await
                }
                Verdict::Restoring(_) => Err(Status::failed_precondition(RESTORING)),
                Verdict::DiskFull(node) => Err(trailers::disk_full(node)),
                Verdict::RequestReused(tx) => Err(Status::already_exists(format!(
                    "the request id was already used for a different write, transaction {tx}"
                ))),
            };
            let fail = if has_strays { unknown } else { not_committed };
            retry.and_then(|()| self.deadline.check()).map_err(fail)?;
        }
    }

    /// The catalog's verdict, and how many tries it took.
    async fn ask_catalog(&self, unchanged_through: TxId) -> Result<(Verdict, u32), Status> {
        let guard = self.intent.guard.as_ref();
        let condition = guard.map(|guard| Condition {
            unchanged_through: unchanged_through.0,
            marks: guard.marks.clone(),
        });
        let mut tries = 0;
        let ask = || {
            tries += 1;
            let commit = Commit { condition: condition.clone(), ..self.write.commit.clone() };
            let bytes = commit.encoded_len();
            self.cluster.committer.call(commit, bytes)
        };
        let verdict = self.deadline.persist(Group::Catalog, ask).await?.verdict;
        Ok((verdict.ok_or_else(|| Status::internal("no verdict"))?, tries))
    }

    /// Each increment's counter as of the transaction, or nothing if that state is no longer kept.
    async fn read_counters(&self, tx: TxId) -> Result<Vec<i64>, Status> {
        let counters = &self.intent.counters;
        let mut values = vec![None; counters.len()];
        loop {
            // The counters' shards took part in the transaction, so no head is needed to read them.
            let snapshot = self.cluster.unpinned(tx, Arc::new(Head::default()))?;
            let mut scatter =
                Scatter::new(self.cluster.clone(), Plan::new(snapshot, self.deadline));
            counters
                .iter()
                .enumerate()
                .for_each(|(index, counter)| scatter.add_everywhere(index, counter));
            let read = async {
                while let Some(found) = scatter.next().await? {
                    let triples = Batch::try_from(found.part.triples.unwrap_or_default())?;
                    let value = triples
                        .iter()
                        .find_map(|triple| triple.object.literal_value()?.parse().ok());
                    values[found.pattern] = values[found.pattern].or(value);
                }
                Ok(())
            };
            match read.await {
                Err(status) if trailers::is_moved(&status) => {
                    drop(self.cluster.head(self.deadline).await?)
                }
                Err(status) if trailers::oldest_tx(&status).is_some() => return Ok(Vec::new()),
                outcome => {
                    return outcome
                        .map(|()| values.into_iter().collect::<Option<_>>().unwrap_or_default());
                }
            }
        }
    }
}

impl Drop for Staged {
    /// Frees the slices of an attempt that was given up, so that conflicts do not fill the shards.
    fn drop(&mut self) {
        let is_abandoned = !self.in_doubt && self.write.commit.slices.is_empty();
        let Some(id) = self.write.commit.stage.filter(|_| is_abandoned) else { return };
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        for stager in self.write.commit.shards.iter().map(|&shard| self.cluster.stager(shard)) {
            // If this fails, the slice's lease runs out instead.
            runtime.spawn(async move {
                stager.call(Stage { slices: Vec::new(), abandoned: vec![id] }, 0).await
            });
        }
    }
}

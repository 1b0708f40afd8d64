//! One replica's part in `tercet verify`.
//!
//! A `TxId` does not fix a replica's content: purges, moves and conversions change it between
//! transactions. A place in the log does. So every replica first watches for a *mark*, the leader
//! puts that in the log, and each replica checks a snapshot that it takes as it applies the mark.
//! A mark that nobody watches for, as in a replay, costs nothing.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tercet_btree::Snapshot;
use tercet_proto::internal::{Findings, InspectResponse, Mark};
use tercet_proto::stream::Outbox;
use tokio::sync::{Semaphore, oneshot};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use crate::digest::Pass;
use crate::error::{StateError, StateResult};
use crate::machine::StateMachine;
use crate::replica::{Replica, unavailable};

/// Each inspection holds a snapshot and one of the turns for reading, of which there may be only 4.
static TURNS: Semaphore = Semaphore::const_new(3);
/// Longer than a router tries to place a mark.
const STALL: Duration = Duration::from_secs(15);

/// A machine as it was at a mark.
struct Marked<S> {
    mark: Mark,
    trees: Snapshot,
    state: S,
}

/// Those who wait for a machine to apply a mark, each with the mark's id.
pub(crate) struct Watchers<S>(Mutex<Vec<(u64, oneshot::Sender<Marked<S>>)>>);

impl<S> Watchers<S> {
    pub fn new() -> Arc<Self> {
        Arc::new(Self(Mutex::default()))
    }

    fn watch(&self, id: u64) -> oneshot::Receiver<Marked<S>> {
        let ((sender, receiver), mut all) = (oneshot::channel(), self.0.lock());
        all.retain(|(_, sender)| !sender.is_closed());
        all.push((id, sender));
        receiver
    }

    /// The machine has just applied `mark`.
    pub fn reach(&self, mark: Mark, machine: &impl StateMachine<State = S>) {
        for (_, watcher) in self.0.lock().extract_if(.., |(id, _)| *id == mark.id) {
            let (trees, state) = (machine.store().snapshot(), machine.state());
            watcher.send(Marked { mark, trees, state }).ok();
        }
    }

    /// The machine has been replaced, and may have skipped the marks.
    pub fn dismiss(&self) {
        self.0.lock().clear();
    }
}

/// What a machine's own checks give if they all pass.
#[derive(Debug, PartialEq)]
pub(crate) struct Audit {
    pub tx: u64,
    pub hash: u128,
}

impl<M: StateMachine> Replica<M> {
    /// Checks the replica at the mark with this id, and then its files. Damage stops it.
    pub async fn inspect(
        &self,
        id: u64,
        mut outbox: Outbox<InspectResponse>,
        audit: impl FnOnce(Pass<'_>, &M::State) -> StateResult<Audit> + Send + 'static,
    ) -> Result<(), Status> {
        self.view()?;
        if self.raft().status().borrow().recovering {
            return Err(Status::unavailable("it is recovering"));
        }
        let busy = |_| Status::resource_exhausted("its node is busy with other checks");
        let turn = TURNS.try_acquire().map_err(busy)?;
        let watcher = self.watchers.watch(id);
        outbox.send(InspectResponse::default()).await?;
        let Marked { mark, trees, state } = self.await_mark(watcher).await?;

        let abandoned = CancellationToken::new();
        let _on_leaving = abandoned.clone().drop_guard();
        let audited =
            self.read(move || match audit(Pass { trees: &trees, abandoned: &abandoned }, &state) {
                Err(StateError::Inconsistent(detail)) => Ok((Err(detail), turn)),
                outcome => Ok((Ok(outcome?), turn)),
            });
        let (outcome, _turn) = audited.await?;
        let mut findings = Findings { mark: Some(mark), ..Default::default() };
        match outcome {
            Ok(Audit { tx, hash }) => {
                self.raft().verify_files().await.map_err(unavailable)?;
                (findings.tx, findings.hash) = (tx, hash.to_be_bytes().into());
            }
            // A bug would give this on every replica, so only the router can tell whether to stop it.
            Err(detail) => findings.contradiction = Some(format!("its indexes differ: {detail}")),
        }
        outbox.send(InspectResponse { findings: Some(findings) }).await
    }

    /// Waits for as long as the replica keeps applying its log, however far behind it is.
    async fn await_mark(
        &self,
        mut watcher: oneshot::Receiver<Marked<M::State>>,
    ) -> Result<Marked<M::State>, Status> {
        loop {
            let applied = self.raft().applied_index();
            if let Ok(marked) = timeout(STALL, &mut watcher).await {
                return marked.map_err(|_| Status::aborted("it was being sent a snapshot"));
            }
            self.view()?;
            if self.raft().applied_index() == applied {
                return Err(Status::unavailable("it is not following its leader's log"));
            }
        }
    }
}

/// A mark for one more entry in a log.
pub(crate) fn new_mark(id: u64) -> Mark {
    Mark { id, entry: rand::random() }
}

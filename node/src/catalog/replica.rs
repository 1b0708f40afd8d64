//! A running catalog replica: it stamps commands with the leader's clocks, and serves reads.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use prost::Message;
use tercet_model::{ShardId, TxId};
use tercet_proto::clock;
use tercet_proto::internal::verdict::Verdict as Kind;
use tercet_proto::internal::{
    Advance, CatalogCommand, Commit, FollowRequest, Head, HeadRequest, InspectResponse, PinRequest,
    ReplicaReport, RetentionRule, ShardPosition, Topology, Transaction, Verdict, Verdicts,
};
use tercet_proto::stream::Outbox;
use tercet_proto::trailers;
use tokio::time::{Instant, sleep};
use tonic::Status;

use super::audit::audit;
use super::machine::Catalog;
use super::readers::Readers;
use super::restore::check_revision;
use super::takers::Takers;
use super::view::CatalogView;
use crate::NodeError;
use crate::inspection::new_mark;
use crate::replica::{BRIEFLY, Launch, Replica};
use crate::shard::check_inline;

/// The lease clock pauses this far ahead of its replicated value. A new leader goes on from that
/// value, so this is the most by which a failover can lengthen a lease.
const MAX_LEAD_MILLIS: u64 = 5000;

pub(crate) struct CatalogReplica {
    pub replica: Replica<Catalog>,
    clock: Mutex<Option<LeaseClock>>,
    /// What shards have reported since the last command. Losing it only delays forgetting.
    applied: Mutex<BTreeMap<ShardId, u64>>,
    readers: Mutex<Readers>,
    takers: Mutex<Takers>,
    /// Revisions on this leader take turns, rather than spoil each other.
    revising: tokio::sync::Mutex<()>,
}

/// The lease clock runs on from its replicated value by a leader's monotonic time. It never runs
/// fast, whatever wall clocks do, so slices and request ids are kept for at least their stated time.
struct LeaseClock {
    term: u64,
    base: u64,
    since: Instant,
}

impl LeaseClock {
    fn read(&self) -> u64 {
        self.base + self.since.elapsed().as_millis() as u64
    }
}

impl CatalogReplica {
    pub async fn start(launch: Launch<'_>, genesis: Topology) -> Result<Self, NodeError> {
        let build = move |store, saved| Ok(Catalog::new(store, saved, &genesis));
        let replica = Replica::start(launch, build).await?;
        let (clock, applied, readers, takers, revising) = Default::default();
        Ok(Self { replica, clock, applied, readers, takers, revising })
    }

    fn lease_clock(&self) -> Result<u64, Status> {
        let (term, base) = (self.replica.leading_term()?, self.replica.view()?.state.clock);
        let mut clock = self.clock.lock();
        clock.take_if(|clock| clock.term != term || clock.read() < base);
        let from = |base| LeaseClock { term, base, since: Instant::now() };
        let clock = clock.get_or_insert_with(|| from(base));
        if clock.read() > base + MAX_LEAD_MILLIS {
            *clock = from(base + MAX_LEAD_MILLIS);
        }
        Ok(clock.read())
    }

    pub(super) async fn propose(&self, command: CatalogCommand) -> Result<Verdicts, Status> {
        let (time, clock) = (clock::now(), self.lease_clock()?);
        let applied = std::mem::take(&mut *self.applied.lock()).into_iter();
        let applied = applied.map(|(shard, through)| ShardPosition { shard, through }).collect();
        let command = CatalogCommand { time, clock, applied, ..command };
        let reply = self.replica.propose(&command).await?;
        Verdicts::decode(reply).map_err(|error| Status::internal(error.to_string()))
    }

    /// Moves the replicated clocks on, and lets the catalog purge.
    async fn tick(&self) -> Result<(), Status> {
        self.propose(CatalogCommand::default()).await.map(drop)
    }

    pub async fn commit(&self, commits: Vec<Commit>) -> Result<Verdicts, Status> {
        let Some(node) = self.replica.full_node() else {
            return self.replica.while_there_is_room(self.log_commits(commits)).await;
        };
        // A retry must learn of its transaction even when nothing can be written.
        self.replica.confirm().await?;
        let view = self.replica.view()?;
        let verdicts = move || view.without_room(&commits, node);
        Ok(Verdicts { verdicts: self.replica.read(verdicts).await?, revised: false })
    }

    /// Logs all but the inline writes that some shard does not take.
    async fn log_commits(&self, mut commits: Vec<Commit>) -> Result<Verdicts, Status> {
        self.replica.leading_term()?;
        commits.iter().try_for_each(check_inline)?;
        let (now, mut refusals) = (Instant::now(), Vec::with_capacity(commits.len()));
        commits.retain(|commit| {
            let (mut takers, mut slices) =
                (self.takers.lock(), commit.shards.iter().zip(&commit.slices));
            let refusal = slices.find(|(shard, slice)| !takers.take(**shard, slice.len(), now));
            refusals
                .push(refusal.map(|(&shard, _)| Verdict { verdict: Some(Kind::Declined(shard)) }));
            refusal.is_none()
        });
        let mut logged = match commits.is_empty() {
            true => Vec::new().into_iter(),
            false => {
                let command = CatalogCommand { commits, ..Default::default() };
                self.propose(command).await?.verdicts.into_iter()
            }
        };
        let verdicts = refusals.into_iter().map_while(|refusal| refusal.or_else(|| logged.next()));
        Ok(Verdicts { verdicts: verdicts.collect(), revised: false })
    }

    pub async fn retain(&self, rule: RetentionRule) -> Result<Head, Status> {
        self.replica.view()?.require_whole()?;
        self.propose(CatalogCommand { retention: Some(rule), ..Default::default() }).await?;
        Ok(self.replica.view()?.head(0))
    }

    /// Changes the latest topology, unless `change` fails or leaves it as it is, and returns it.
    pub async fn revise(
        &self,
        change: impl FnOnce(&mut Topology) -> Result<(), Status>,
    ) -> Result<Arc<Topology>, Status> {
        let _turn = self.revising.lock().await;
        self.replica.confirm().await?;
        let old = self.replica.view()?.topology.clone();
        let mut new = Topology::clone(&old);
        change(&mut new)?;
        if new == *old {
            return Ok(old);
        }
        check_revision(&old, &new)?;
        new.epoch += 1;
        if !self
            .propose(CatalogCommand { revision: Some(new), ..Default::default() })
            .await?
            .revised
        {
            return Err(Status::unavailable("the topology changed meanwhile"));
        }
        Ok(self.replica.view()?.topology.clone())
    }

    pub fn pin(&self, request: PinRequest) -> Result<(), Status> {
        let term = self.replica.leading_term()?;
        self.readers.lock().in_term(term).pin(request.router, request.tx, Instant::now());
        Ok(())
    }

    pub async fn read_head(&self, request: HeadRequest) -> Result<Head, Status> {
        self.replica.leading_term()?;
        if let Some(after) = request.wait_after {
            self.replica
                .wait(|view| view.state.tx > after || view.topology.epoch > request.known_epoch)
                .await;
        }
        self.replica.confirm().await?;
        let view = self.replica.view()?;
        let mut head = Head { clock: self.lease_clock()?, ..view.head(request.known_epoch) };
        if let Some(time) = request.find_time {
            view.require_whole()?;
            head.found_tx = self.replica.read(move || view.tx_at(time)).await?;
        }
        Ok(head)
    }

    pub async fn follow(&self, request: FollowRequest) -> Result<Advance, Status> {
        let clock = self.lease_clock()?;
        let applied = request.applied.unwrap_or_default();
        self.applied.lock().insert(applied.shard, applied.through);
        let backlog_bytes = self.replica.view()?.backlog_bytes(applied);
        self.takers.lock().hear(applied.shard, request.has_room, backlog_bytes, Instant::now());

        let expires_by = |clock: u64| request.first_expiry.is_some_and(|expiry| expiry < clock);
        let replicated = self.replica.view()?.state.clock;
        let is_paused = request.first_expiry.is_some() && clock >= replicated + MAX_LEAD_MILLIS;
        if (expires_by(clock) || is_paused) && !expires_by(replicated) {
            self.tick().await?;
        }
        let has_news = |view: &CatalogView| {
            view.is_ahead_of(applied)
                || request.horizon.is_some_and(|own| view.horizon().is_past(&own))
                || expires_by(view.state.clock)
        };
        if !request.hurry && !self.replica.wait(has_news).await {
            // Silence is also all that a deposed leader hears. Send the shard elsewhere if so.
            self.replica.confirm().await?;
        }
        let (term, view) = (self.replica.leading_term()?, self.replica.view()?);
        let unread_tx = self.readers.lock().in_term(term).unread(view.state.tx, Instant::now());
        let advance = view.advance(applied).map(|advance| Advance { unread_tx, ..advance });
        advance.ok_or_else(|| Status::unavailable("its catalog replica does not know the shard"))
    }

    /// A view with the records of all transactions up to `last`.
    pub(super) async fn reaching(&self, last: u64) -> Result<Arc<CatalogView>, Status> {
        let reaches =
            |view: &CatalogView| view.state.tx >= last && view.topology.restoring().is_none();
        self.replica.wait(reaches).await;
        let behind = || Status::unavailable(format!("it has not reached transaction {last}"));
        Some(self.replica.view()?).filter(|view| reaches(view)).ok_or_else(behind)
    }

    pub async fn describe(&self, txs: Vec<u64>) -> Result<Vec<Transaction>, Status> {
        let view = self.reaching(txs.iter().copied().max().unwrap_or(0)).await?;
        if txs.iter().any(|&tx| tx < view.horizon().tx) {
            return Err(trailers::before_horizon(TxId(view.horizon().tx)));
        }
        self.replica.read(move || txs.into_iter().map(|tx| view.describe(tx)).collect()).await
    }

    pub async fn place_mark(&self, id: u64) -> Result<(), Status> {
        let mark = Some(new_mark(id));
        self.propose(CatalogCommand { mark, ..Default::default() }).await.map(drop)
    }

    pub async fn inspect(&self, id: u64, outbox: Outbox<InspectResponse>) -> Result<(), Status> {
        self.replica.inspect(id, outbox, audit).await
    }

    pub async fn report(
        &self,
        confirm_leader: bool,
        known_epoch: u64,
    ) -> (ReplicaReport, Option<Head>) {
        let report = self.replica.report(confirm_leader).await;
        let head = self.replica.view().ok().map(|view| view.head(known_epoch));
        (ReplicaReport { through: head.as_ref().map_or(0, |head| head.tx), ..report }, head)
    }

    /// While this replica leads, keeps the horizon where the retention rule wants it.
    pub async fn enforce_retention(self: Arc<Self>) {
        loop {
            if !matches!(self.purge_if_needed().await, Ok(true)) {
                sleep(BRIEFLY).await;
            }
        }
    }

    /// Says whether there is more to purge at once.
    async fn purge_if_needed(&self) -> Result<bool, Status> {
        let needed_at = async |now| {
            let view = self.replica.view()?;
            self.replica.read(move || view.needs_purge(now)).await
        };
        self.replica.leading_term()?;
        if !needed_at(clock::now()).await? {
            return Ok(false);
        }
        self.tick().await?;
        // At time 0 the rule moves nothing, which leaves only what is already behind the horizon.
        needed_at(0).await
    }
}

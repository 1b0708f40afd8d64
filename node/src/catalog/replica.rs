//! A running catalog replica: it stamps commands with the leader's clocks, and serves reads.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use parking_lot::Mutex;
use prost::Message;
use tercet_model::{ShardId, TxId};
use tercet_proto::convert::micros;
use tercet_proto::internal::{
    Advance, CatalogCommand, Commit, FollowRequest, Head, HeadRequest, ReplicaReport,
    RetentionRule, ShardPosition, Topology, Transaction, Verdicts,
};
use tercet_proto::trailers;
use tokio::time::{Instant, sleep};
use tonic::Status;

use super::machine::Catalog;
use super::view::CatalogView;
use crate::NodeError;
use crate::replica::{BRIEFLY, Launch, Replica};

pub(crate) struct CatalogReplica {
    replica: Replica<Catalog>,
    clock: Mutex<Option<LeaseClock>>,
    /// What shards have reported since the last command. Losing it only delays forgetting.
    applied: Mutex<BTreeMap<ShardId, u64>>,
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
        Ok(Self { replica, clock: Mutex::default(), applied: Mutex::default() })
    }

    fn lease_clock(&self) -> Result<u64, Status> {
        let (term, base) = (self.replica.leading_term()?, self.replica.view()?.state.clock);
        let mut clock = self.clock.lock();
        clock.take_if(|clock| clock.term != term || clock.read() < base);
        Ok(clock.get_or_insert_with(|| LeaseClock { term, base, since: Instant::now() }).read())
    }

    async fn propose(
        &self,
        commits: Vec<Commit>,
        retention: Option<RetentionRule>,
    ) -> Result<Verdicts, Status> {
        let (time, clock) = (micros(SystemTime::now()), self.lease_clock()?);
        let applied = std::mem::take(&mut *self.applied.lock()).into_iter();
        let applied = applied.map(|(shard, through)| ShardPosition { shard, through }).collect();
        let command = CatalogCommand { time, clock, applied, commits, retention };
        let reply = self.replica.propose(&command).await?;
        Verdicts::decode(reply).map_err(|error| Status::internal(error.to_string()))
    }

    /// Moves the replicated clocks on, and lets the catalog purge.
    async fn tick(&self) -> Result<(), Status> {
        self.propose(Vec::new(), None).await.map(drop)
    }

    pub async fn commit(&self, commits: Vec<Commit>) -> Result<Verdicts, Status> {
        self.propose(commits, None).await
    }

    pub async fn retain(&self, rule: RetentionRule) -> Result<Head, Status> {
        self.propose(Vec::new(), Some(rule)).await?;
        Ok(self.replica.view()?.head(0))
    }

    pub async fn read_head(&self, request: HeadRequest) -> Result<Head, Status> {
        self.replica.leading_term()?;
        if let Some(after) = request.wait_after {
            self.replica.wait(|view| view.state.tx > after).await;
        }
        self.replica.confirm().await?;
        let view = self.replica.view()?;
        let mut head = Head { clock: self.lease_clock()?, ..view.head(request.known_epoch) };
        if let Some(time) = request.find_time {
            head.found_tx = self.replica.read(move || view.tx_at(time)).await?;
        }
        Ok(head)
    }

    pub async fn follow(&self, request: FollowRequest) -> Result<Advance, Status> {
        let clock = self.lease_clock()?;
        let applied = request.applied.unwrap_or_default();
        self.applied.lock().insert(applied.shard, applied.through);

        let expires_by = |clock: u64| request.first_expiry.is_some_and(|expiry| expiry < clock);
        if expires_by(clock) && !expires_by(self.replica.view()?.state.clock) {
            self.tick().await?;
        }
        let has_news = |view: &CatalogView| {
            view.is_ahead_of(applied)
                || view.horizon().is_past(&request.horizon.unwrap_or_default())
                || expires_by(view.state.clock)
        };
        if !request.hurry && !self.replica.wait(has_news).await {
            // Silence is also all that a deposed leader hears. Send the shard elsewhere if so.
            self.replica.confirm().await?;
        }
        let advance = self.replica.view()?.advance(applied);
        advance.ok_or_else(|| Status::unavailable("its catalog replica does not know the shard"))
    }

    pub async fn describe(&self, txs: Vec<u64>) -> Result<Vec<Transaction>, Status> {
        let last = txs.iter().copied().max().unwrap_or(0);
        self.replica.wait(|view| view.state.tx >= last).await;
        let view = self.replica.view()?;
        if view.state.tx < last {
            return Err(Status::unavailable(format!("it has not reached transaction {last}")));
        }
        if txs.iter().any(|&tx| tx < view.horizon().tx) {
            return Err(trailers::before_horizon(TxId(view.horizon().tx)));
        }
        self.replica.read(move || txs.into_iter().map(|tx| view.describe(tx)).collect()).await
    }

    pub async fn report(&self, confirm_leader: bool) -> (ReplicaReport, Option<Head>) {
        let report = self.replica.report(confirm_leader).await;
        let head = self.replica.view().ok().map(|view| view.head(0));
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
        if !needed_at(micros(SystemTime::now())).await? {
            return Ok(false);
        }
        self.tick().await?;
        // At time 0 the rule moves nothing, which leaves only what is already behind the horizon.
        needed_at(0).await
    }
}

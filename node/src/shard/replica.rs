//! A running shard replica: it takes slices, follows the catalog while it leads, and serves reads.

use std::sync::Arc;

use tercet_model::{FingerprintKey, Pattern, ShardId, TxId};
use tercet_proto::internal::shard_command::Command;
use tercet_proto::internal::{
    Advance, ChangesRequest, ChangesResponse, FollowRequest, ReplicaReport, ShardCommand,
    ShardPosition, Slice, Stage,
};
use tercet_proto::keys::{Group, change_at, position};
use tercet_proto::link::{Backoff, Client, Links};
use tercet_proto::trailers;
use tokio::time::sleep;
use tonic::Status;

use super::changes::ChangeSearch;
use super::machine::Shard;
use super::staged::Checked;
use super::view::Contents;
use crate::NodeError;
use crate::replica::{Launch, Replica};

/// With more than this staged, a shard takes no more until it has applied some.
const MAX_STAGED_BYTES: usize = 16 << 20;
/// About how many triples one log entry may touch, which bounds its time and its memory.
const ENTRY_BUDGET: u64 = 65_536;
const MAX_CHANGES_PER_PAGE: u32 = 4096;

pub(crate) struct ShardReplica {
    id: ShardId,
    pub(super) replica: Replica<Shard>,
}

impl ShardReplica {
    pub async fn start(
        launch: Launch<'_>,
        id: ShardId,
        key: FingerprintKey,
    ) -> Result<Self, NodeError> {
        let replica =
            Replica::start(launch, move |store, saved| Shard::new(store, saved, key)).await?;
        Ok(Self { id, replica })
    }

    async fn propose(&self, command: Command) -> Result<(), Status> {
        self.replica.propose(&ShardCommand { command: Some(command) }).await.map(drop)
    }

    /// Makes slices durable on a majority.
    pub async fn stage(&self, slices: Vec<Slice>) -> Result<(), Status> {
        self.replica.leading_term()?;
        slices.iter().try_for_each(|slice| Checked::new(slice).map(drop))?;
        if !self.replica.wait(|view| view.staged_bytes < MAX_STAGED_BYTES).await {
            // A leader that is cut off applies nothing either, and must not pass for a busy one.
            self.replica.confirm().await?;
            return Err(Status::resource_exhausted("it has too many writes waiting to be applied"));
        }
        self.propose(Command::Stage(Stage { slices })).await
    }

    /// Whenever this replica leads, copies the catalog's word into the shard's log.
    pub async fn follow_catalog(self: Arc<Self>, links: Arc<Links>) {
        let mut status = self.replica.raft().status();
        let mut backoff = Backoff::default();
        while status.wait_for(|status| status.is_leader).await.is_ok() {
            match self.follow_once(&links).await {
                Ok(()) => backoff = Backoff::default(),
                Err(error) => {
                    tracing::debug!(shard = self.id, error = error.message(), "cannot follow");
                    sleep(backoff.next_pause()).await;
                }
            }
        }
    }

    async fn follow_once(&self, links: &Links) -> Result<(), Status> {
        let request = self.replica.view().map(|view| FollowRequest {
            applied: Some(ShardPosition { shard: self.id, through: view.latest.through }),
            horizon: Some(view.horizon),
            first_expiry: view.first_expiry,
            hurry: view.purging,
        })?;
        let follow = |mut node: Client| async move { node.follow(request).await };
        let advance = links.call_leader(Group::Catalog, follow).await?;
        let has_work = request.hurry
            || !advance.commits.is_empty()
            || advance.horizon.unwrap_or_default().is_past(&request.horizon.unwrap_or_default())
            || request.first_expiry.is_some_and(|expiry| expiry < advance.clock);
        if has_work {
            self.propose(Command::Advance(Advance { budget: ENTRY_BUDGET, ..advance })).await?;
        }
        Ok(())
    }

    /// Waits briefly for every commit up to `need`.
    pub(super) async fn catch_up(&self, need: u64) {
        self.replica.wait(|view| view.latest.through >= need).await;
    }

    /// Contents that have every commit up to `need`, and all history since the state `oldest`.
    pub(super) fn contents(&self, need: u64, oldest: u64) -> Result<Arc<Contents>, Status> {
        let view = self.replica.view()?;
        if oldest < view.horizon.tx {
            return Err(trailers::before_horizon(TxId(view.horizon.tx)));
        }
        let behind = || Status::unavailable(format!("it has not applied transaction {need}"));
        view.reaching(need).cloned().ok_or_else(behind)
    }

    pub async fn changes(&self, request: ChangesRequest) -> Result<ChangesResponse, Status> {
        let search = ChangeSearch {
            patterns: request.patterns.iter().map(Pattern::try_from).collect::<Result<_, _>>()?,
            first_tx: TxId(request.first_tx),
            last_tx: TxId(request.last_tx),
            after: position(&request.after)?,
            limit: request.limit.clamp(1, MAX_CHANGES_PER_PAGE) as usize,
        };
        // What has been read already may fall behind the horizon without harm.
        let reached = search.after.map_or(search.first_tx, |at| change_at(at).0);
        self.catch_up(request.need).await;
        let contents = self.contents(request.need, reached.0.saturating_sub(1))?;
        let page = self.replica.read(move || contents.changes(&search)).await?;
        Ok(ChangesResponse {
            triples: Some(page.triples.into()),
            positions: page.positions.into_flattened(),
            next: page.next.map(Vec::from).unwrap_or_default(),
        })
    }

    pub async fn report(&self, await_tx: u64, confirm_leader: bool) -> ReplicaReport {
        let (report, ()) =
            tokio::join!(self.replica.report(confirm_leader), self.catch_up(await_tx));
        let Ok(view) = self.replica.view() else { return report };
        let (through, triples) = (view.latest.through, view.latest.triples());
        ReplicaReport { through, triples, staged_bytes: view.staged_bytes as u64, ..report }
    }
}

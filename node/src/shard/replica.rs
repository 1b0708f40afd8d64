//! A running shard replica: it takes slices, follows the catalog while it leads, and serves reads.

use std::sync::Arc;
use std::time::Duration;

use tercet_model::{Pattern, TxId};
use tercet_proto::clock;
use tercet_proto::internal::shard_command::Command;
use tercet_proto::internal::{
    Advance, ChangesRequest, ChangesResponse, Commit, CommitRequest, FollowRequest,
    InspectResponse, PackRequest, PackResponse, PairsRequest, PairsResponse, Parcel, ReplicaReport,
    Rules, SearchRequest, SearchResponse, ShardCommand, ShardPosition, Stage, StatisticsRequest,
    StatisticsResponse, Vantage,
};
use tercet_proto::keys::{decode_fingerprints, marks, position};
use tercet_proto::link::{Backoff, Client};
use tercet_proto::members::Members;
use tercet_proto::stream::Outbox;
use tercet_proto::topology::Group;
use tercet_raft::Host;
use tokio::sync::{Notify, Semaphore};
use tokio::time::sleep;
use tonic::Status;

use super::audit::audit;
use super::changes::ChangeSearch;
use super::extra::ENTRIES;
use super::machine::Shard;
use super::pace::{Appetite, EARLY_BYTES, Pace};
use super::rulebook::Seat;
use super::staged::{self, Checked};
use super::unpack::Unpacked;
use super::view::{Reading, ShardView};
use super::{dictionary, pairs, statistics, write};
use crate::NodeError;
use crate::error::StateResult;
use crate::inspection::new_mark;
use crate::replica::{BRIEFLY, Launch, Replica};

const MAX_CHANGES_PER_PAGE: u32 = 4096;

pub(crate) struct ShardReplica {
    seat: Seat,
    host: Host,
    pub replica: Replica<Shard>,
    /// A read is waiting for commits.
    awaited: Notify,
    /// See [`EARLY_BYTES`].
    early: Arc<Semaphore>,
}

impl ShardReplica {
    pub async fn start(launch: Launch<'_>, seat: Seat, genesis: Rules) -> Result<Self, NodeError> {
        let build = move |store, saved| Shard::new(store, saved, seat, &genesis);
        let host = launch.host.clone();
        let replica = Replica::start(launch, build).await?;
        let early = Arc::new(Semaphore::new(EARLY_BYTES));
        Ok(Self { seat, host, replica, awaited: Notify::new(), early })
    }

    async fn propose(&self, command: Command) -> Result<(), Status> {
        self.replica.propose(&ShardCommand { command: Some(command) }).await.map(drop)
    }

    fn appetite(&self, view: &ShardView) -> Appetite {
        Appetite::of(view, self.host.checkpoint_bytes())
    }

    /// Makes slices durable on a majority.
    pub async fn stage(&self, stage: Stage) -> Result<(), Status> {
        // Even to abandon slices would be to wait for room. Their leases run out instead.
        self.replica.require_room()?;
        stage.slices.iter().try_for_each(|slice| Checked::new(slice).map(drop))?;
        let has_room =
            |view: &ShardView| view.staged_bytes < self.appetite(view).max_staged_bytes();
        if !stage.slices.is_empty() && !self.replica.wait(has_room).await {
            // A leader that is cut off applies nothing either, and must not pass for a busy one.
            self.replica.confirm().await?;
            return Err(Status::resource_exhausted("it has too many writes waiting to be applied"));
        }
        let bytes = stage.slices.iter().map(staged::bytes).sum::<usize>().clamp(1, EARLY_BYTES + 1);
        let ticket = self.early.clone().try_acquire_many_owned(bytes as u32);
        let command = ShardCommand { command: Some(Command::Stage(stage)) };
        let write = async {
            match ticket {
                // The entry that applies the slices will follow this one in the log.
                Ok(ticket) => self.replica.commit(&command, ticket).await,
                Err(_) => self.replica.propose(&command).await.map(drop),
            }
        };
        self.replica.while_there_is_room(write).await
    }

    /// Makes a parcel durable on a majority.
    pub async fn deliver(&self, parcel: Parcel) -> Result<(), Status> {
        self.replica.require_room()?;
        Unpacked::new(&parcel)?;
        // A parcel that came before the shard had heard of its move would be ignored.
        if !self.catch_up(parcel.r#move, BRIEFLY).await {
            return Err(Status::unavailable("it has not heard of the move"));
        }
        self.replica.while_there_is_room(self.propose(Command::Parcel(parcel))).await
    }

    /// What the replica does whenever it leads. It ends when the replica does.
    pub async fn lead(self: Arc<Self>, members: Arc<Members>) {
        let following = async {
            let mut backoff = Backoff::default();
            while self.replica.leadership().await {
                match self.follow_catalog(&members).await {
                    Ok(()) => backoff = Backoff::default(),
                    Err(error) => {
                        tracing::debug!(
                            shard = self.seat.shard,
                            error = error.message(),
                            "cannot follow"
                        );
                        sleep(backoff.next_pause()).await;
                    }
                }
            }
        };
        let expiring = async {
            while self.replica.leadership().await {
                // A failure only delays it until the next look.
                self.expire(&members).await.ok();
                sleep(2 * BRIEFLY).await;
            }
        };
        tokio::join!(following, expiring);
    }

    /// Copies the catalog's word into the shard's log.
    async fn follow_catalog(&self, members: &Members) -> Result<(), Status> {
        let view = self.replica.view()?;
        // While data is being copied, the shard takes no new horizon, and so must not wait for one.
        let horizon = (!view.latest.book.holds_history()).then_some(view.horizon);
        let applied = Some(ShardPosition { shard: self.seat.shard, through: view.latest.through });
        let (first_expiry, has_room) = (view.first_expiry, self.replica.full_node().is_none());
        let request = FollowRequest { applied, horizon, first_expiry, hurry: view.busy, has_room };
        let awaits_unread = view.awaits_unread;
        drop(view);

        let follow = async move |mut node: Client| node.follow(request).await;
        let advance = members.call_leader(Group::Catalog, follow).await?;
        let has_work = request.hurry
            || !advance.commits.is_empty()
            || horizon.is_some_and(|own| advance.horizon.unwrap_or_default().is_past(&own))
            || request.first_expiry.is_some_and(|expiry| expiry < advance.clock)
            || awaits_unread.is_some_and(|tx| tx <= advance.unread_tx);
        let pace = match request.hurry {
            true => Pace::PROMPT,
            false => {
                let view = self.replica.view()?;
                Pace::new(&advance.commits, view.staged_bytes, self.appetite(&view))
            }
        };
        let through = advance.through;
        if has_work {
            self.propose(Command::Advance(Advance { budget: pace.budget, ..advance })).await?;
        }
        tokio::select! {
            biased;
            _ = self.replica.wait_within(pace.pause, |view| pace.is_over(view, through)) => {}
            () = self.awaited.notified() => {}
        }
        Ok(())
    }

    /// Asks the catalog for a transaction in which to retract triples that are too old, if any are.
    async fn expire(&self, members: &Members) -> Result<(), Status> {
        let view = self.replica.view()?;
        let (contents, rules_tx) = (view.latest.clone(), view.latest.rules_tx);
        let is_due = self.replica.read(move || {
            let ranges = write::expired(&contents.book, clock::now()).into_iter();
            let counts = ranges.map(|(_, range)| contents.trees.count_range(ENTRIES, range));
            Ok(counts.sum::<Result<u64, _>>()? > 0)
        });
        if is_due.await? {
            let (request_high, request_low) = rand::random();
            let footprint = marks(Pattern::ANY).into();
            let (shards, expires) = (vec![self.seat.shard], u64::MAX);
            let commit = Commit {
                request_high,
                request_low,
                expires,
                rules_tx,
                shards,
                footprint,
                ..Default::default()
            };
            let ask = async move |mut node: Client| {
                node.commit(CommitRequest { commits: vec![commit] }).await
            };
            members.call_leader(Group::Catalog, ask).await?;
        }
        Ok(())
    }

    /// Waits for every commit up to `need`, for at most `limit`, and says whether they came.
    pub(super) async fn catch_up(&self, need: u64, limit: Duration) -> bool {
        let has_reached = |view: &ShardView| {
            let has_reached = view.latest.through >= need;
            if !has_reached {
                self.awaited.notify_one();
            }
            has_reached
        };
        self.replica.wait_within(limit, has_reached).await
    }

    /// Runs one step of a read that needs all history since the state `oldest`.
    pub(super) async fn read<T: Send + 'static>(
        &self,
        vantage: Vantage,
        oldest: u64,
        step: impl FnOnce(Reading<'_>) -> StateResult<T> + Send + 'static,
    ) -> Result<T, Status> {
        self.catch_up(vantage.need, BRIEFLY).await;
        let contents = self.replica.view()?.contents(&vantage, oldest)?;
        self.replica.read(move || step(contents.at(&vantage)?)).await
    }

    pub async fn changes(&self, request: ChangesRequest) -> Result<ChangesResponse, Status> {
        let search = ChangeSearch {
            patterns: request.patterns.iter().map(Pattern::try_from).collect::<Result<_, _>>()?,
            first_tx: TxId(request.first_tx),
            after: position(&request.after)?,
            limit: request.limit.clamp(1, MAX_CHANGES_PER_PAGE) as usize,
            gapless: request.gapless,
        };
        let vantage = request.vantage.unwrap_or_default();
        let page =
            self.read(vantage, search.oldest(), move |reading| reading.changes(&search)).await?;
        Ok(ChangesResponse {
            triples: Some(page.triples.into()),
            positions: page.positions.into_flattened(),
            next: page.next.map(Vec::from).unwrap_or_default(),
        })
    }

    pub async fn search(&self, request: SearchRequest) -> Result<SearchResponse, Status> {
        let vantage = request.vantage.unwrap_or_default();
        self.read(vantage, vantage.as_of, move |reading| reading.search(&request)).await
    }

    pub async fn read_pairs(&self, request: PairsRequest) -> Result<PairsResponse, Status> {
        let vantage = request.vantage.unwrap_or_default();
        let oldest = request.changed_after.unwrap_or(vantage.as_of);
        self.read(vantage, oldest, move |reading| reading.pairs(&request)).await
    }

    pub async fn statistics(
        &self,
        request: StatisticsRequest,
    ) -> Result<StatisticsResponse, Status> {
        let (listed, after) =
            (decode_fingerprints(&request.predicates)?, position(&request.after)?);
        let page = move |reading: Reading<'_>| {
            let ids = (!listed.is_empty())
                .then(|| dictionary::find_all(reading.trees, &listed))
                .transpose()?;
            statistics::page(reading.trees, ids.as_deref(), after.map(|[id]| id))
        };
        self.read(request.vantage.unwrap_or_default(), u64::MAX, page).await
    }

    pub async fn pack(&self, request: PackRequest) -> Result<PackResponse, Status> {
        self.catch_up(request.need, BRIEFLY).await;
        let contents = self.replica.view()?.latest.clone();
        if contents.through < request.need {
            return Err(Status::unavailable(format!(
                "it has not applied transaction {}",
                request.need
            )));
        }
        self.replica.read(move || contents.pack(&request)).await
    }

    pub async fn place_mark(&self, id: u64) -> Result<(), Status> {
        self.propose(Command::Mark(new_mark(id))).await
    }

    pub async fn inspect(&self, id: u64, outbox: Outbox<InspectResponse>) -> Result<(), Status> {
        let seat = self.seat;
        self.replica.inspect(id, outbox, move |pass, state| audit(pass, seat, state)).await
    }

    pub async fn report(&self, await_tx: u64, confirm_leader: bool) -> ReplicaReport {
        let (report, _) =
            tokio::join!(self.replica.report(confirm_leader), self.catch_up(await_tx, BRIEFLY));
        let Ok(view) = self.replica.view() else { return report };
        let contents = &view.latest;
        ReplicaReport {
            through: if contents.book.is_restoring { 0 } else { contents.through },
            triples: contents.triples(),
            pairs: contents.trees.len(pairs::CURRENT),
            staged_bytes: view.staged_bytes as u64,
            untidy: contents.book.shift.is_some() && contents.book.copying().is_none(),
            converted: view.converted,
            misfits: view.misfits.clone(),
            hot_keys: view.hot_keys.clone(),
            ..report
        }
    }
}

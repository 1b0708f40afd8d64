//! Moves data between shards, to spread hot keys or to fill new shards.
//!
//! The first pass copies everything that the next layout moves, and each later pass what changed
//! during the one before. The last is fenced, so nothing changes behind it. Shards then erase what
//! they gave away by themselves, and the next move waits for that.

use std::collections::{BTreeSet, HashSet};
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use tercet_model::ShardId;
use tercet_proto::internal::{
    DeliverRequest, Head, Layout, PackRequest, PackResponse, Replicas, SpreadKey, Topology,
};
use tercet_proto::link::{Backoff, Client, is_transient};
use tercet_proto::members::Survey;
use tercet_proto::topology::{Group, MAX_SPREAD_KEYS, THIS_TX};
use tokio::time::{Instant, sleep, timeout};
use tonic::Status;

use super::Coordinator;
use super::balance::lightest;

/// After a pass this short, the next will be too, and writes can wait for it.
const SHORT_PASS: Duration = Duration::from_millis(250);
/// If writes come as fast as they are copied, more passes gain nothing.
const MAX_PASSES: usize = 8;
/// How long one call may keep failing before its pass does.
const PATIENCE: Duration = Duration::from_secs(10);
/// How long writes are held for the last pass. Each try that runs out gives the next twice as long,
/// so that a move ends even if writes come as fast as they are copied.
const FENCE_LIMIT: Duration = Duration::from_secs(1);
const MAX_FENCE_LIMIT: Duration = Duration::from_secs(8);
const SOURCES_AT_ONCE: usize = 2;

/// Whether the next pass should be the last, given how long the latest two took.
pub(super) fn is_time_to_fence(passes: usize, previous: Duration, latest: Duration) -> bool {
    // Under a load, passes stop shrinking well before they are short, and a hot key grows meanwhile.
    let has_stalled = latest >= previous / 4 * 3 && latest < FENCE_LIMIT;
    latest <= SHORT_PASS || has_stalled || passes >= MAX_PASSES
}

/// The topology with a move begun, if one is called for.
pub(super) fn next_move(topology: &Topology, survey: &Survey) -> Option<Topology> {
    let layout = topology.rules().layout();
    let tidy = |shard| {
        survey
            .foremost(Group::Shard(shard))
            .filter(|report| report.through >= topology.rules().tx && !report.untidy)
    };
    let reports = topology.shard_ids().map(tidy).collect::<Option<Vec<_>>>()?;
    let hot: Vec<_> =
        reports.iter().flat_map(|report| &report.hot_keys).filter(|_| layout.shards > 1).collect();
    if topology.wanted_shards <= layout.shards && hot.is_empty() {
        return None;
    }
    let (mut new, mut next) = (topology.clone(), Layout { tx: THIS_TX, ..layout.clone() });
    if topology.wanted_shards > layout.shards {
        next.shards = topology.wanted_shards;
        for _ in layout.shards..next.shards {
            new.shards.push(place(&new, survey)?);
        }
    } else {
        next.spread.extend(spreadable(layout, hot)?);
    }
    new.rules.get_or_insert_default().next_layout = Some(next);
    Some(new)
}

fn place(topology: &Topology, survey: &Survey) -> Option<Replicas> {
    let (loads, mut replicas) = (topology.loads(), Replicas::default());
    for _ in 0..topology.wanted_replicas {
        let node = lightest(&loads, survey, &replicas.nodes)?;
        replicas.nodes.push(node);
        replicas.founders.push(survey.reports.get(&node)?.folder_id);
    }
    Some(replicas)
}

/// The hot keys, each once and as many as there is room for, if that is any.
fn spreadable(layout: &Layout, hot: Vec<&SpreadKey>) -> Option<Vec<SpreadKey>> {
    let mut spread: HashSet<_> = layout.spread.iter().map(SpreadKey::key).collect();
    let new =
        hot.into_iter().filter(|hot| spread.len() < MAX_SPREAD_KEYS && spread.insert(hot.key()));
    Some(new.cloned().collect::<Vec<_>>()).filter(|new| !new.is_empty())
}

/// The shards that lose data to the next layout.
fn sources(layout: &Layout, next: &Layout) -> BTreeSet<ShardId> {
    if next.shards != layout.shards {
        return (0..layout.shards).collect();
    }
    let compiled = layout.compile();
    next.spread.iter().filter_map(|key| compiled.home(&key.key())).collect()
}

impl Coordinator {
    pub(super) async fn begin_move(&self, seen: &Topology) -> Result<bool, Status> {
        let Some(new) = next_move(seen, &self.members.survey(Vec::new(), false).await) else {
            return Ok(false);
        };
        let begin = |topology: &mut Topology| {
            if topology.epoch == seen.epoch {
                *topology = new;
            }
        };
        self.revise_rules(seen.rules(), begin).await.map(|_| true)
    }

    pub(super) async fn finish_move(&self, topology: &Topology) -> Result<(), Status> {
        let Some(next) = &topology.rules().next_layout else { return Ok(()) };
        let sources = sources(topology.rules().layout(), next);
        tracing::info!(
            shards = next.shards,
            spread_keys = next.spread.len(),
            "moving data to a new layout"
        );
        self.copied.store(0, Ordering::Relaxed);
        let (mut since, mut passes, mut limit, mut took) = (0, 0, FENCE_LIMIT, Duration::MAX);
        loop {
            let (started, head) = (Instant::now(), self.head()?);
            match self.pass(next.tx, &sources, since, &head, SOURCES_AT_ONCE).await {
                Ok(()) => (since, passes) = (head.tx, passes + 1),
                Err(status) if is_transient(&status) => continue,
                Err(status) => return Err(status),
            }
            let previous = std::mem::replace(&mut took, started.elapsed());
            if !is_time_to_fence(passes, previous, took) {
                continue;
            }
            let (fenced, head) = (self.set_fence(true).await?, self.head()?);
            let last = timeout(limit, self.pass(next.tx, &sources, since, &head, usize::MAX)).await;
            if !matches!(last, Ok(Ok(()))) {
                self.set_fence(false).await?;
                (passes, limit) = (MAX_PASSES, MAX_FENCE_LIMIT.min(limit * 2));
                continue;
            }
            let flip = |topology: &mut Topology| {
                let rules = topology.rules.get_or_insert_default();
                if let Some(copied) = rules.next_layout.take_if(|layout| layout.tx == next.tx) {
                    (rules.layout, rules.fenced) = (Some(Layout { tx: THIS_TX, ..copied }), false);
                }
            };
            self.revise_rules(fenced.rules(), flip).await?;
            tracing::info!(
                copied = self.copied.load(Ordering::Relaxed),
                "the new layout is in force"
            );
            return Ok(());
        }
    }

    fn head(&self) -> Result<Head, Status> {
        Ok(self.catalog.replica.view()?.head(u64::MAX))
    }

    /// Copies what changed after `since` and up to `head`.
    async fn pass(
        &self,
        r#move: u64,
        sources: &BTreeSet<ShardId>,
        since: u64,
        head: &Head,
        at_once: usize,
    ) -> Result<(), Status> {
        let drain = |&shard: &ShardId| {
            let need = head.shard_txs.get(shard as usize).copied().unwrap_or(head.tx);
            self.drain(PackRequest {
                shard,
                need,
                r#move,
                since,
                until: head.tx,
                after: Vec::new(),
            })
        };
        let drains: Vec<_> = sources.iter().map(drain).collect();
        stream::iter(drains).buffer_unordered(at_once).try_collect().await
    }

    /// Sends one source's parcels on, packing the next page while the last is delivered.
    async fn drain(&self, request: PackRequest) -> Result<(), Status> {
        let pack = async |after: Vec<u64>| {
            let request = PackRequest { after, ..request.clone() };
            let ask = async |mut node: Client| node.pack(request.clone()).await;
            self.persist(Group::Shard(request.shard), ask).await
        };
        let mut page = pack(Vec::new()).await?;
        loop {
            let PackResponse { deliveries, next } = page;
            let delivered = try_join_all(deliveries.iter().map(|delivery| self.deliver(delivery)));
            if next.is_empty() {
                return delivered.await.map(drop);
            }
            (_, page) = tokio::try_join!(delivered, pack(next))?;
        }
    }

    async fn deliver(&self, delivery: &DeliverRequest) -> Result<(), Status> {
        let send = async |mut node: Client| node.deliver(delivery.clone()).await;
        self.persist(Group::Shard(delivery.shard), send).await?;
        let entries = delivery
            .parcel
            .as_ref()
            .map_or(0, |p| p.stays.len() / 2 + p.pairs.len() + p.absorbed.len() / 5);
        self.copied.fetch_add(entries as u64, Ordering::Relaxed);
        Ok(())
    }

    async fn persist<T, F>(&self, group: Group, call: impl Fn(Client) -> F) -> Result<T, Status>
    where
        F: Future<Output = Result<tonic::Response<T>, Status>>,
    {
        let (mut backoff, mut give_up) = (Backoff::default(), None);
        loop {
            match self.members.call_leader(group, &call).await {
                Err(status)
                    if is_transient(&status)
                        && Instant::now() < *give_up.get_or_insert(Instant::now() + PATIENCE) =>
                {
                    sleep(backoff.next_pause()).await;
                }
                outcome => return outcome,
            }
        }
    }
}

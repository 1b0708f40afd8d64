//! History, the transaction log and watches: three ranges over the one feed of changes.

use std::sync::Arc;

use prost::Message;
use tercet_model::{Pattern, TxId};
use tercet_proto::convert::timestamp;
use tercet_proto::internal::{DescribeRequest, WatchCursor};
use tercet_proto::link::Client;
use tercet_proto::stream::{Outbox, Responses, respond};
use tercet_proto::topology::Group;
use tercet_proto::trailers;
use tercet_proto::v1::watch_request::Start;
use tercet_proto::v1::{self, ChangeSet, LogRequest, WatchRequest, WatchResponse};
use tonic::Status;

use crate::cluster::Cluster;
use crate::cursor::{Purpose, Seal};
use crate::deadline::Deadline;
use crate::feed::{self, Feed};
use crate::query::RESPONSE_BYTES;
use crate::rulebook::Located;
use crate::snapshot::Snapshot;

/// Notes are added after a response is cut, and this keeps them to 1 MiB.
const RESPONSE_TRANSACTIONS: usize = 256;

fn locate(cluster: &Cluster, pattern: Option<v1::Pattern>) -> Result<Located, Status> {
    Ok(cluster.locate(&Pattern::try_from(pattern.unwrap_or_default())?))
}

/// Refuses a start whose changes are no longer kept.
fn retained(first: TxId, snapshot: &Snapshot) -> Result<TxId, Status> {
    let first = first.max(TxId(1));
    if first > snapshot.horizon() {
        Ok(first)
    } else {
        Err(trailers::before_horizon(snapshot.horizon()))
    }
}

/// The next response's worth of change sets, or none at the end of the feed.
async fn next_sets(
    cluster: &Cluster,
    feed: &mut Feed<'_>,
    deadline: Deadline,
) -> Result<Vec<ChangeSet>, Status> {
    let (mut sets, mut bytes) = (Vec::<ChangeSet>::new(), 0);
    while let Some(tx) = feed.peek().await?.map(|next| next.tx) {
        let full = bytes >= RESPONSE_BYTES;
        if let Some(open) = sets.last_mut().filter(|set| set.tx == tx.0) {
            open.more = full;
        } else if !full && sets.len() < RESPONSE_TRANSACTIONS {
            sets.push(ChangeSet { tx: tx.0, ..Default::default() });
        }
        let Some(open) = sets.last_mut().filter(|set| set.tx == tx.0 && !full) else { break };
        let change = feed.pop().map(|next| v1::Change::from(next.change()));
        bytes += change.as_ref().map_or(0, |change| change.encoded_len() + 4);
        open.changes.extend(change);
    }
    if !sets.is_empty() {
        describe(cluster, &mut sets, deadline).await?;
    }
    Ok(sets)
}

/// Adds each transaction's time and note, which only the catalog has.
async fn describe(
    cluster: &Cluster,
    sets: &mut [ChangeSet],
    deadline: Deadline,
) -> Result<(), Status> {
    let request = DescribeRequest { txs: sets.iter().map(|set| set.tx).collect() };
    let ask = async |mut node: Client| node.describe(request.clone()).await;
    let described = cluster.call(Group::Catalog, deadline, ask);
    for (set, transaction) in sets.iter_mut().zip(described.await?.transactions) {
        (set.time, set.note) = (Some(timestamp(transaction.time)), transaction.note);
    }
    Ok(())
}

/// Streams a range of the log. A history is the range that starts at the horizon.
pub(crate) async fn log<T: Send + 'static>(
    cluster: Arc<Cluster>,
    request: LogRequest,
    deadline: Deadline,
    wrap: fn(Vec<ChangeSet>) -> T,
) -> Result<Responses<T>, Status> {
    let pattern = locate(&cluster, request.pattern)?;
    let until = cluster.snapshot(request.read, deadline).await?;
    pattern
        .cids
        .predicate
        .iter()
        .try_for_each(|predicate| until.rules.check_listable(predicate))?;
    let mut first = retained(request.first_tx.map_or(until.horizon().next(), TxId), &until)?;
    Ok(respond(move |mut outbox| async move {
        let (mut feed, mut sets) = loop {
            let mut feed =
                Feed::new(&cluster, feed::requests(&until, first, &[pattern], None), deadline);
            match next_sets(&cluster, &mut feed, deadline).await {
                Ok(sets) => break (feed, sets),
                // The caller asked for whatever is kept, and our idea of the horizon was old.
                Err(status) => match trailers::oldest_tx(&status) {
                    Some(horizon)
                        if request.first_tx.is_none() && (first..=until.tx).contains(&horizon) =>
                    {
                        first = horizon.next();
                    }
                    _ => return Err(status),
                },
            }
        };
        while !sets.is_empty() {
            outbox.send(wrap(sets)).await?;
            sets = next_sets(&cluster, &mut feed, deadline).await?;
        }
        Ok(())
    }))
}

pub(crate) async fn watch(
    cluster: Arc<Cluster>,
    request: WatchRequest,
    deadline: Deadline,
) -> Result<Responses<WatchResponse>, Status> {
    let pattern = locate(&cluster, request.pattern)?;
    let seal = Seal::new(&cluster, Purpose::Watch, &pattern, &[]);
    let start = match request.start {
        Some(Start::Cursor(cursor)) => Some(seal.open(&cursor)?),
        Some(Start::FirstTx(next_tx)) => Some(WatchCursor { next_tx, ..Default::default() }),
        None => None,
    };
    let latest = cluster.snapshot(None, deadline).await?;
    pattern
        .cids
        .predicate
        .iter()
        .try_for_each(|predicate| latest.rules.check_listable(predicate))?;
    let mut at = start.unwrap_or(WatchCursor { next_tx: latest.tx.next().0, ..Default::default() });
    at.next_tx = retained(TxId(at.next_tx), &latest)?.0;
    if at.next_tx > latest.tx.next().0 {
        let cause = format!(
            "a watch cannot start at {}: the latest transaction is {}",
            at.next_tx, latest.tx
        );
        return Err(Status::out_of_range(cause));
    }
    // A watch that could not go on must fail to open, or its client would reopen it for ever.
    let mut probes = feed::requests(&latest, TxId(at.next_tx), &[pattern], None);
    probes.iter_mut().for_each(|probe| probe.first_tx = u64::MAX);
    match Feed::new(&cluster, probes, deadline).next().await {
        Err(status) if !trailers::is_moved(&status) => return Err(status),
        _ => {}
    }
    Ok(respond(move |outbox| Watch { pattern, seal, at, outbox }.run(cluster, deadline)))
}

/// A watch pulls from the shards' logs at its reader's pace, so a slow one holds up nobody.
struct Watch {
    pattern: Located,
    seal: Seal,
    at: WatchCursor,
    outbox: Outbox<WatchResponse>,
}

impl Watch {
    async fn run(mut self, cluster: Arc<Cluster>, deadline: Deadline) -> Result<(), Status> {
        self.send(Vec::new()).await?;
        loop {
            let head = cluster.head_after(TxId(self.at.next_tx - 1), deadline).await?;
            let (began, until) = (self.at, cluster.latest(head)?);
            match self.catch_up(&cluster, until, deadline).await {
                // Between transactions, a watch can change to the new layout.
                Err(status)
                    if trailers::is_moved(&status) && (self.at.sent == 0 || self.at != began) =>
                {
                    cluster.head(deadline).await?;
                }
                outcome => outcome?,
            }
        }
    }

    async fn catch_up(
        &mut self,
        cluster: &Cluster,
        mut until: Snapshot,
        deadline: Deadline,
    ) -> Result<(), Status> {
        let (first, mut shards) = (TxId(self.at.next_tx), None);
        if self.at.sent > 0 && self.at.layout != until.layout_tx {
            // The order within a transaction is its layout's, so finish the transaction under that.
            (until.tx, until.layout_tx, shards) = (first, self.at.layout, Some(self.at.shards));
        }
        let mut requests = feed::requests(&until, first, &[self.pattern], shards);
        requests.iter_mut().for_each(|request| request.gapless = true);
        let mut feed = Feed::new(cluster, requests, deadline);
        for _ in 0..self.at.sent {
            if feed.peek().await?.is_none_or(|next| next.tx != first) {
                break;
            }
            feed.pop();
        }
        loop {
            let sets = next_sets(cluster, &mut feed, deadline).await?;
            let upcoming = feed.peek().await?.map(|next| next.tx);
            let next_tx = upcoming.unwrap_or(until.tx.next()).0;
            let earlier = if next_tx == self.at.next_tx { self.at.sent } else { 0 };
            let now = sets.last().filter(|set| set.more).map_or(0, |set| set.changes.len());
            let (layout, shards) = (until.layout_tx, shards.unwrap_or(until.rules.layout.shards()));
            self.at = WatchCursor { next_tx, sent: earlier + now as u64, layout, shards };
            self.send(sets).await?;
            if upcoming.is_none() {
                return Ok(());
            }
        }
    }

    async fn send(&mut self, transactions: Vec<ChangeSet>) -> Result<(), Status> {
        let (cursor, complete_tx) = (self.seal.close(&self.at), self.at.next_tx - 1);
        self.outbox.send(WatchResponse { transactions, cursor, complete_tx }).await
    }
}

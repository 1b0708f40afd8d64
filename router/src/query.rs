//! Pattern reads: one pattern with paging, many patterns at once, and the export.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::{StreamExt, stream};
use prost::Message;
use tercet_model::{Batch, Key, Layout, NodeId, Pattern, ShardId, TxId};
use tercet_proto::internal::{PageCursor, ScanPart, ShardCursor};
use tercet_proto::stream::{Responses, respond};
use tercet_proto::v1::read_options::Snapshot as Wanted;
use tercet_proto::v1::{
    Explanation, ExportRequest, ExportResponse, Matches, QueryManyRequest, QueryManyResponse,
    QueryRequest, QueryResponse, ReadOptions, ShardWork, Triples,
};
use tonic::Status;

use crate::cluster::Cluster;
use crate::cursor::{Purpose, Seal};
use crate::deadline::Deadline;
use crate::intent::{cids_of, fingerprints_of, locate_all};
use crate::rulebook::Located;
use crate::scatter::{Found, Plan, Scatter};

const READS_ALL: &str =
    "a query needs a subject, a predicate or an object; export reads everything";

/// A response is sent once it has about this much, well below gRPC clients' usual limit of 4 MiB.
pub(crate) const RESPONSE_BYTES: usize = 1 << 20;

/// The first `wanted` triples of a part, in the form asked for, in pieces that each fit a response.
fn pieces(
    part: ScanPart,
    wanted: u64,
    packed: bool,
) -> Result<impl Iterator<Item = (Triples, u64)>, Status> {
    let mut whole = part.triples.filter(|_| wanted > 0);
    let as_it_is = whole.take_if(|_| packed && wanted == part.count);
    let as_it_is =
        as_it_is.map(|packed| (Triples { plain: Vec::new(), packed: Some(packed) }, wanted));
    let batch = Batch::try_from(whole.unwrap_or_default())?;
    let (mut start, end) = (0, batch.len().min(wanted as usize));
    let cut = std::iter::from_fn(move || {
        let mut bytes = 0;
        let triples = (start..end).map(|row| batch.get(row)).take_while(|triple| {
            let size: usize = triple.into_array().iter().map(|term| term.as_str().len() + 8).sum();
            bytes += size;
            bytes == size || bytes <= RESPONSE_BYTES
        });
        let triples: Vec<_> = triples.collect();
        start += triples.len();
        let count = triples.len() as u64;
        (count > 0).then(|| match packed {
            true => (Batch::from_iter(triples).into(), count),
            false => (
                Triples { plain: triples.into_iter().map(Into::into).collect(), packed: None },
                count,
            ),
        })
    });
    Ok(as_it_is.into_iter().chain(cut))
}

/// The shards that may hold a pattern's matches with one of these predicates, or with any if none.
fn shards_of(layout: &Layout, pattern: &Located, predicates: &[tercet_model::Cid]) -> Vec<ShardId> {
    let subject =
        pattern.cids.subject.filter(|_| pattern.cids.predicate.is_none() && !predicates.is_empty());
    let homes = subject
        .and_then(|s| predicates.iter().map(|&p| layout.home(&Key::Composite(s, p))).collect());
    homes.unwrap_or_else(|| pattern.shards(layout).collect())
}

pub(crate) async fn query(
    cluster: Arc<Cluster>,
    request: QueryRequest,
    deadline: Deadline,
) -> Result<Responses<QueryResponse>, Status> {
    let started = Instant::now();
    let QueryRequest {
        pattern,
        mut read,
        limit,
        count,
        cursor,
        packed,
        allow_partial,
        predicates,
        explain,
    } = request;
    let pattern = locate_all(
        &cluster,
        vec![pattern.unwrap_or_default()],
        predicates.is_empty().then_some(READS_ALL),
    )?[0];
    let kept = cids_of(predicates)?;
    let predicates = fingerprints_of(&cluster, &kept);
    let seal = Seal::new(&cluster, Purpose::Page, &pattern, &predicates);
    let cursor: Option<PageCursor> =
        (!cursor.is_empty()).then(|| seal.open(&cursor)).transpose()?;
    if let Some(cursor) = &cursor {
        read = Some(ReadOptions { snapshot: Some(Wanted::AsOfTx(cursor.tx)) });
    }
    let mut snapshot = cluster.snapshot(read, deadline).await?;
    pattern
        .cids
        .predicate
        .iter()
        .chain(&kept)
        .try_for_each(|predicate| snapshot.rules.check_listable(predicate))?;
    let unread: BTreeMap<_, _> = match cursor {
        Some(cursor) => {
            snapshot.layout_tx = cursor.layout;
            cursor.shards.into_iter().map(|at| (at.shard, at.after)).collect()
        }
        None => shards_of(&snapshot.rules.layout, &pattern, &kept)
            .into_iter()
            .map(|shard| (shard, Vec::new()))
            .collect(),
    };
    let (tx, layout) = (snapshot.tx, snapshot.layout_tx);
    // Seeing one match beyond the limit proves that there is a next page.
    let beyond = limit.map(|limit| limit.saturating_add(1));
    let plan = Plan {
        count,
        limit: beyond,
        allow_partial,
        predicates,
        explain,
        ..Plan::new(snapshot, deadline)
    };
    let mut scatter = Scatter::new(cluster, plan);
    unread.iter().for_each(|(&shard, after)| scatter.add(0, &pattern, shard, after.clone()));
    let explained = explain.then(|| Explained { started, shards: BTreeMap::new() });
    let page = Page {
        scatter,
        unread,
        tx,
        layout,
        seal,
        limit: limit.unwrap_or(u64::MAX),
        count,
        packed,
        explained,
        total: 0,
        is_cut: false,
        is_read: false,
        pieces: VecDeque::new(),
    };
    let responses = stream::try_unfold(Some(Box::new(page)), async |page| match page {
        Some(page) => page.next().await.map(Some),
        None => Ok(None),
    });
    Ok(responses.boxed())
}

/// The work of each shard so far.
struct Explained {
    started: Instant,
    shards: BTreeMap<ShardId, ShardWork>,
}

impl Explained {
    fn add(&mut self, shard: ShardId, node: NodeId, part: &ScanPart) {
        let (sum, step) =
            (self.shards.entry(shard).or_default(), part.work.clone().unwrap_or_default());
        let time = |work: &ShardWork| {
            work.elapsed.and_then(|elapsed| Duration::try_from(elapsed).ok()).unwrap_or_default()
        };
        let (entries, matches) = (sum.entries + step.entries, sum.matches + part.count);
        let elapsed = (time(sum) + time(&step)).try_into().ok();
        let chosen = if step.index.is_empty() { sum.clone() } else { step };
        *sum = ShardWork { shard, node, entries, matches, elapsed, ..chosen };
    }

    fn finish(self) -> Explanation {
        Explanation {
            shards: self.shards.into_values().collect(),
            elapsed: self.started.elapsed().try_into().ok(),
        }
    }
}

/// One page of one pattern's matches.
struct Page {
    scatter: Scatter,
    /// Where each unfinished shard's next match is: after this position, if it is not empty.
    unread: BTreeMap<ShardId, Vec<u64>>,
    tx: TxId,
    layout: u64,
    seal: Seal,
    limit: u64,
    count: bool,
    packed: bool,
    explained: Option<Explained>,
    total: u64,
    /// The limit has left matches unread.
    is_cut: bool,
    is_read: bool,
    /// What is read and not yet sent.
    pieces: VecDeque<Triples>,
}

impl Page {
    /// The next response, and the page again unless that is its last.
    async fn next(mut self: Box<Self>) -> Result<(QueryResponse, Option<Box<Self>>), Status> {
        // The last triples are held back to go with the closing fields, so a small answer is one message.
        while self.pieces.len() < 2 && !self.is_read {
            self.read().await?;
        }
        let triples = self.pieces.pop_front();
        let mut response = QueryResponse { tx: self.tx.0, triples, ..Default::default() };
        if !self.pieces.is_empty() {
            return Ok((response, Some(self)));
        }
        if self.count {
            response.count = self.total;
        } else if self.is_cut {
            let shards = self.unread.into_iter().map(|(shard, after)| ShardCursor { shard, after });
            let cursor =
                PageCursor { tx: self.tx.0, layout: self.layout, shards: shards.collect() };
            response.cursor = self.seal.close(&cursor);
        }
        response.missing_shards = self.scatter.missing();
        response.explanation = self.explained.map(Explained::finish);
        Ok((response, None))
    }

    async fn read(&mut self) -> Result<(), Status> {
        let Some(Found { shard, node, part, .. }) = self.scatter.next().await? else {
            self.is_read = true;
            return Ok(());
        };
        self.explained.iter_mut().for_each(|explained| explained.add(shard, node, &part));
        let wanted = part.count.min(self.limit - self.total);
        self.total += wanted;
        self.is_cut = wanted < part.count;
        self.is_read = self.is_cut;
        self.advance(shard, &part, wanted);
        self.pieces.extend(pieces(part, wanted, self.packed)?.map(|(triples, _)| triples));
        Ok(())
    }

    /// Notes that the first `taken` matches of a part are on this page.
    fn advance(&mut self, shard: ShardId, part: &ScanPart, taken: u64) {
        if taken < part.count {
            if let Some(position) = part.positions.chunks(4).take(taken as usize).next_back() {
                self.unread.insert(shard, position.to_vec());
            }
        } else if part.next.is_empty() {
            self.unread.remove(&shard);
        } else {
            self.unread.insert(shard, part.next.clone());
        }
    }
}

pub(crate) async fn query_many(
    cluster: Arc<Cluster>,
    request: QueryManyRequest,
    deadline: Deadline,
) -> Result<Responses<QueryManyResponse>, Status> {
    let QueryManyRequest { patterns, read, limit, count, packed } = request;
    let patterns = locate_all(&cluster, patterns, Some(READS_ALL))?;
    let snapshot = cluster.snapshot(read, deadline).await?;
    patterns
        .iter()
        .flat_map(|pattern| &pattern.cids.predicate)
        .try_for_each(|p| snapshot.rules.check_listable(p))?;
    let tx = snapshot.tx.0;
    let mut scatter = Scatter::new(cluster, Plan { count, limit, ..Plan::new(snapshot, deadline) });
    for (index, pattern) in patterns.iter().enumerate().filter(|_| limit != Some(0)) {
        scatter.add_everywhere(index, pattern);
    }
    let mut room = vec![limit.unwrap_or(u64::MAX); patterns.len()];
    Ok(respond(move |mut outbox| async move {
        let (mut matches, mut bytes) = (Vec::new(), 0);
        while let Some(Found { pattern, part, .. }) = scatter.next().await? {
            let wanted = part.count.min(room[pattern]);
            room[pattern] -= wanted;
            let counted = (count && wanted > 0).then_some((None, wanted));
            let listed =
                pieces(part, wanted, packed)?.map(|(triples, count)| (Some(triples), count));
            for (triples, count) in counted.into_iter().chain(listed) {
                if bytes >= RESPONSE_BYTES {
                    outbox
                        .send(QueryManyResponse { tx, matches: std::mem::take(&mut matches) })
                        .await?;
                    bytes = 0;
                }
                let some = Matches { pattern: pattern as u32, triples, count };
                bytes += some.encoded_len();
                matches.push(some);
            }
        }
        outbox.send(QueryManyResponse { tx, matches }).await
    }))
}

pub(crate) async fn export(
    cluster: Arc<Cluster>,
    request: ExportRequest,
    deadline: Deadline,
) -> Result<Responses<ExportResponse>, Status> {
    let snapshot = cluster.snapshot(request.read, deadline).await?;
    let (tx, all) = (snapshot.tx.0, cluster.locate(&Pattern::ANY));
    let mut scatter = Scatter::new(cluster, Plan::new(snapshot, deadline));
    scatter.add_everywhere(0, &all);
    Ok(respond(move |mut outbox| async move {
        while let Some(Found { part, .. }) = scatter.next().await? {
            let count = part.count;
            for (triples, _) in pieces(part, count, request.packed)? {
                outbox.send(ExportResponse { tx, triples: Some(triples) }).await?;
            }
        }
        outbox.send(ExportResponse { tx, triples: None }).await
    }))
}

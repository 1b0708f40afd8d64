//! Pattern reads: one pattern with paging, many patterns at once, and the export.

use std::collections::BTreeMap;
use std::sync::Arc;

use prost::Message;
use tercet_model::{Batch, Pattern, ShardId, TxId};
use tercet_proto::internal::{PageCursor, ScanPart, ShardCursor};
use tercet_proto::stream::{Outbox, Responses, respond};
use tercet_proto::v1::read_options::Snapshot as Wanted;
use tercet_proto::v1::{
    ExportRequest, ExportResponse, Matches, QueryManyRequest, QueryManyResponse, QueryRequest,
    QueryResponse, ReadOptions, Triples,
};
use tonic::Status;

use crate::cluster::{Cluster, Located};
use crate::cursor::{Purpose, Seal};
use crate::deadline::Deadline;
use crate::scatter::{Found, Plan, Scatter};
use crate::write::locate_all;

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

fn shards_of(cluster: &Cluster, pattern: &Located) -> impl Iterator<Item = ShardId> + use<> {
    pattern.shard.map_or(cluster.topology().shard_ids(), |only| only..only + 1)
}

pub(crate) async fn query(
    cluster: Arc<Cluster>,
    request: QueryRequest,
    deadline: Deadline,
) -> Result<Responses<QueryResponse>, Status> {
    let QueryRequest { pattern, mut read, limit, count, cursor, packed, allow_partial } = request;
    let pattern = locate_all(&cluster, vec![pattern.unwrap_or_default()], Some(READS_ALL))?[0];
    let (seal, epoch) = (Seal::new(&cluster, Purpose::Page, &pattern), cluster.topology().epoch);
    let mut unread: BTreeMap<_, _> =
        shards_of(&cluster, &pattern).map(|s| (s, Vec::new())).collect();
    if !cursor.is_empty() {
        let cursor: PageCursor = seal.open(&cursor)?;
        if cursor.epoch != epoch || cursor.shards.iter().any(|at| !unread.contains_key(&at.shard)) {
            return Err(Status::invalid_argument(
                "the cursor is for another placement; start again",
            ));
        }
        read = Some(ReadOptions { snapshot: Some(Wanted::AsOfTx(cursor.tx)) });
        unread = cursor.shards.into_iter().map(|at| (at.shard, at.after)).collect();
    }
    let snapshot = cluster.snapshot(read, deadline).await?;
    let tx = snapshot.tx;
    // Seeing one match beyond the limit proves that there is a next page.
    let plan = Plan {
        snapshot,
        count,
        limit: limit.map(|n| n.saturating_add(1)),
        allow_partial,
        deadline,
    };
    let mut scatter = Scatter::new(cluster, plan);
    unread.iter().for_each(|(&shard, after)| scatter.add(0, &pattern, shard, after.clone()));
    let page =
        Page { scatter, unread, tx, epoch, seal, limit: limit.unwrap_or(u64::MAX), count, packed };
    Ok(respond(|outbox| page.send(outbox)))
}

/// One page of one pattern's matches.
struct Page {
    scatter: Scatter,
    /// Where each unfinished shard's next match is: after this position, if it is not empty.
    unread: BTreeMap<ShardId, Vec<u64>>,
    tx: TxId,
    epoch: u64,
    seal: Seal,
    limit: u64,
    count: bool,
    packed: bool,
}

impl Page {
    async fn send(mut self, mut outbox: Outbox<QueryResponse>) -> Result<(), Status> {
        // The last triples are held back to go with the closing fields, so a small answer is one message.
        let mut last = QueryResponse { tx: self.tx.0, ..Default::default() };
        let (mut total, mut more) = (0, false);
        while !more && let Some(Found { shard, part, .. }) = self.scatter.next().await? {
            let wanted = part.count.min(self.limit - total);
            total += wanted;
            more = wanted < part.count;
            self.advance(shard, &part, wanted);
            for (triples, _) in pieces(part, wanted, self.packed)? {
                if let Some(earlier) = last.triples.replace(triples) {
                    let triples = Some(earlier);
                    outbox
                        .send(QueryResponse { tx: self.tx.0, triples, ..Default::default() })
                        .await?;
                }
            }
        }
        if self.count {
            last.count = total;
        } else if more {
            let shards = self.unread.into_iter().map(|(shard, after)| ShardCursor { shard, after });
            let cursor = PageCursor { tx: self.tx.0, epoch: self.epoch, shards: shards.collect() };
            last.cursor = self.seal.close(&cursor);
        }
        last.missing_shards = self.scatter.missing();
        outbox.send(last).await
    }

    /// Notes that the first `taken` matches of a part are on this page.
    fn advance(&mut self, shard: ShardId, part: &ScanPart, taken: u64) {
        if taken < part.count {
            if let Some(position) = part.positions.chunks(3).take(taken as usize).next_back() {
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
    let tx = snapshot.tx.0;
    let mut scatter = Scatter::new(
        cluster.clone(),
        Plan { snapshot, count, limit, allow_partial: false, deadline },
    );
    for (index, pattern) in patterns.iter().enumerate().filter(|_| limit != Some(0)) {
        shards_of(&cluster, pattern)
            .for_each(|shard| scatter.add(index, pattern, shard, Vec::new()));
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
    let plan = Plan { snapshot, count: false, limit: None, allow_partial: false, deadline };
    let mut scatter = Scatter::new(cluster.clone(), plan);
    shards_of(&cluster, &all).for_each(|shard| scatter.add(0, &all, shard, Vec::new()));
    Ok(respond(move |mut outbox| async move {
        outbox.send(ExportResponse { tx, triples: None }).await?;
        while let Some(Found { part, .. }) = scatter.next().await? {
            let count = part.count;
            for (triples, _) in pieces(part, count, request.packed)? {
                outbox.send(ExportResponse { tx, triples: Some(triples) }).await?;
            }
        }
        Ok(())
    }))
}

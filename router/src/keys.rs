//! Reads of the raw key space, merged in order across shards.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;

use futures::{StreamExt, stream};
use tercet_model::{Cid, Key, ShardId};
use tercet_proto::internal::{PairsRequest, PairsResponse, Vantage};
use tercet_proto::keys::RawPair;
use tercet_proto::link::Client;
use tercet_proto::stream::{Responses, respond};
use tercet_proto::v1::{
    ContainsRequest, ContainsResponse, KeyEntry, LookupRequest, LookupResponse, RangeRequest,
    RangeResponse,
};
use tonic::{Response, Status};

use crate::cluster::Cluster;
use crate::deadline::Deadline;
use crate::intent::raw;
use crate::merge::{Merge, Paged};
use crate::query::RESPONSE_BYTES;
use crate::rulebook::shards_of;
use crate::snapshot::Snapshot;

const PAGE_PAIRS: u32 = 8192;
/// What a value takes in a response.
const VALUE_BYTES: usize = 34;

/// What a shard's page holds.
pub(crate) enum Found {
    /// A pair, with the key's metadata if it is the marker.
    Pair(RawPair, Option<Vec<u8>>),
    /// This many values, when only their number is wanted.
    Count(u64),
}

impl Paged for PairsRequest {
    type Reply = PairsResponse;
    type Item = Found;

    fn place(&mut self) -> (&mut Option<Vantage>, &mut Vec<u64>) {
        (&mut self.vantage, &mut self.after)
    }

    async fn send(self, mut node: Client) -> Result<Response<PairsResponse>, Status> {
        node.read_pairs(self).await
    }

    fn unpack(reply: PairsResponse) -> Result<(Vec<Found>, Vec<u64>), Status> {
        if reply.pairs.is_empty() && reply.count > 0 {
            return Ok((vec![Found::Count(reply.count)], reply.next));
        }
        let mut blobs = reply.metadata.into_iter();
        let found = |pair: RawPair| {
            Found::Pair(pair, pair.is_marker().then(|| blobs.next().unwrap_or_default()))
        };
        Ok((RawPair::decode_all(&reply.pairs)?.into_iter().map(found).collect(), reply.next))
    }

    fn order(one: &Found, other: &Found) -> Ordering {
        match (one, other) {
            (Found::Pair(one, _), Found::Pair(other, _)) => one.cmp(other),
            _ => Ordering::Equal,
        }
    }
}

fn requests(
    snapshot: &Snapshot,
    shards: Range<ShardId>,
    first: RawPair,
    last: RawPair,
) -> Vec<PairsRequest> {
    let request = |shard| PairsRequest {
        vantage: Some(snapshot.vantage(shard)),
        first: first.to_bytes(),
        last: last.to_bytes(),
        limit: PAGE_PAIRS,
        ..Default::default()
    };
    shards.map(request).collect()
}

/// Asks for one value of a key, or for all.
pub(crate) fn requests_for_key(
    snapshot: &Snapshot,
    key: Cid,
    value: Option<Cid>,
) -> Vec<PairsRequest> {
    let [first, last] =
        [Cid::MIN, Cid::MAX].map(|end| RawPair { key, value: value.unwrap_or(end) });
    requests(snapshot, shards_of(&snapshot.rules.layout, Key::Raw(key), value), first, last)
}

fn bound(bytes: &[u8]) -> Result<Option<Cid>, Status> {
    (!bytes.is_empty()).then(|| raw(bytes)).transpose()
}

/// The answer, as a stream of one so that it is run like any other read.
pub(crate) async fn contains(
    cluster: Arc<Cluster>,
    request: ContainsRequest,
    deadline: Deadline,
) -> Result<Responses<ContainsResponse>, Status> {
    let (key, value) = (raw(&request.key)?, raw(&request.value)?);
    let snapshot = cluster.snapshot(request.read, deadline).await?;
    let found = Merge::new(&cluster, requests_for_key(&snapshot, key, Some(value)), deadline)
        .next()
        .await?;
    let present = found.is_some() && key != value;
    Ok(stream::iter([Ok(ContainsResponse { tx: snapshot.tx.0, present })]).boxed())
}

pub(crate) async fn lookup(
    cluster: Arc<Cluster>,
    request: LookupRequest,
    deadline: Deadline,
) -> Result<Responses<LookupResponse>, Status> {
    let (key, after, limit) =
        (raw(&request.key)?, bound(&request.after)?, request.limit.unwrap_or(u64::MAX));
    let snapshot = cluster.snapshot(request.read, deadline).await?;
    Ok(respond(move |mut outbox| async move {
        let mut requests = requests_for_key(&snapshot, key, None);
        for shard in &mut requests {
            shard.limit = limit.saturating_add(1).min(PAGE_PAIRS.into()) as u32;
            shard.count = request.count;
            shard.after = after.map(|value| RawPair { key, value }.position()).unwrap_or_default();
        }
        let mut values = Merge::new(&cluster, requests, deadline);
        let mut marker =
            Merge::new(&cluster, requests_for_key(&snapshot, key, Some(key)), deadline);
        let (marker, _) = tokio::try_join!(marker.next(), values.peek())?;

        let fresh = || LookupResponse { tx: snapshot.tx.0, ..Default::default() };
        let metadata = if let Some(Found::Pair(_, metadata)) = marker { metadata } else { None };
        let (mut response, mut total) = (LookupResponse { metadata, ..fresh() }, 0);
        while total < limit
            && let Some(found) = values.next().await?
        {
            match found {
                Found::Count(count) => total += count,
                Found::Pair(_, Some(_)) => {}
                Found::Pair(pair, None) => {
                    if response.values.len() * VALUE_BYTES >= RESPONSE_BYTES {
                        outbox.send(std::mem::replace(&mut response, fresh())).await?;
                    }
                    response.values.push(pair.value.0.into());
                    total += 1;
                }
            }
        }
        response.count = if request.count { total.min(limit) } else { 0 };
        outbox.send(response).await
    }))
}

pub(crate) async fn range(
    cluster: Arc<Cluster>,
    request: RangeRequest,
    deadline: Deadline,
) -> Result<Responses<RangeResponse>, Status> {
    let first = RawPair { key: bound(&request.first)?.unwrap_or(Cid::MIN), value: Cid::MIN };
    let last = RawPair { key: bound(&request.last)?.unwrap_or(Cid::MAX), value: Cid::MAX };
    let snapshot = cluster.snapshot(request.read, deadline).await?;
    Ok(respond(move |mut outbox| async move {
        let (tx, shards) = (snapshot.tx.0, 0..snapshot.rules.layout.shards());
        let mut pairs = Merge::new(&cluster, requests(&snapshot, shards, first, last), deadline);
        let (mut entries, mut bytes) = (Vec::<KeyEntry>::new(), 0);
        let (mut open, mut keys) = (None, 0);
        while let Some(Found::Pair(pair, metadata)) = pairs.next().await? {
            let is_new = open.replace(pair.key) != Some(pair.key);
            keys += u64::from(is_new);
            if request.limit.is_some_and(|limit| keys > limit) {
                break;
            }
            if bytes >= RESPONSE_BYTES {
                outbox.send(RangeResponse { tx, entries: std::mem::take(&mut entries) }).await?;
                bytes = 0;
            }
            let entry = match entries.last_mut() {
                Some(entry) if !is_new => entry,
                _ => entries.push_mut(KeyEntry { key: pair.key.0.into(), ..Default::default() }),
            };
            bytes +=
                VALUE_BYTES * (1 + usize::from(is_new)) + metadata.as_ref().map_or(0, Vec::len);
            match metadata {
                Some(blob) => entry.metadata = Some(blob),
                None => entry.values.push(pair.value.0.into()),
            }
        }
        outbox.send(RangeResponse { tx, entries }).await
    }))
}

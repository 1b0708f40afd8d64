//! Runs a kind's query on the shards, and merges their hits by rank.

use std::cmp::Ordering;
use std::sync::Arc;

use prost::Message;
use tercet_model::{Key, Term};
use tercet_proto::internal::{self, RankedHit, Vantage};
use tercet_proto::link::Client;
use tercet_proto::stream::{Responses, respond};
use tercet_proto::trailers;
use tercet_proto::v1::{SearchRequest, SearchResponse};
use tonic::{Response, Status};

use crate::cluster::Cluster;
use crate::deadline::Deadline;
use crate::merge::{Merge, Paged};
use crate::query::RESPONSE_BYTES;
use crate::rulebook::shards_of;

const PAGE_HITS: u64 = 10_000;

/// What a shard's page holds. Hits come last.
pub(crate) enum Found {
    Tally(Vec<u64>),
    /// This many hits, when only their number is wanted.
    Unlisted(u64),
    Hit(RankedHit),
}

impl Found {
    fn rank(&self) -> Option<&[u64]> {
        if let Self::Hit(hit) = self { Some(&hit.rank) } else { None }
    }
}

impl Paged for internal::SearchRequest {
    type Reply = internal::SearchResponse;
    type Item = Found;

    fn place(&mut self) -> (&mut Option<Vantage>, &mut Vec<u64>) {
        (&mut self.vantage, &mut self.after)
    }

    async fn send(self, mut node: Client) -> Result<Response<Self::Reply>, Status> {
        node.search(self).await
    }

    fn unpack(reply: Self::Reply) -> Result<(Vec<Found>, Vec<u64>), Status> {
        let tally = (!reply.tally.is_empty()).then_some(Found::Tally(reply.tally));
        let unlisted = (reply.unlisted > 0).then_some(Found::Unlisted(reply.unlisted));
        Ok((
            tally
                .into_iter()
                .chain(unlisted)
                .chain(reply.hits.into_iter().map(Found::Hit))
                .collect(),
            reply.next,
        ))
    }

    fn order(one: &Found, other: &Found) -> Ordering {
        one.rank().cmp(&other.rank())
    }
}

pub(crate) async fn search(
    cluster: Arc<Cluster>,
    request: SearchRequest,
    deadline: Deadline,
) -> Result<Responses<SearchResponse>, Status> {
    let SearchRequest { predicate, search, read, limit, count } = request;
    let predicate = Term::try_from(predicate.unwrap_or_default())?;
    let query = search.as_ref().and_then(|search| search.query.as_ref());
    let query = query.ok_or_else(|| Status::invalid_argument("the search has no query"))?;
    let snapshot = cluster.snapshot(read, deadline).await?;
    let rules = snapshot.rules.clone();
    let Some(registered) = rules.registry.get(&predicate.cid()) else {
        // Under a cached head the rules may be old, and a refusal must not rest on them.
        cluster.head(deadline).await?;
        return Err(match cluster.rules()?.registry.get(&predicate.cid()) {
            Some(_) => trailers::moved(),
            None => Status::failed_precondition(format!(
                "{predicate:.200} has the kind set: it has no searches"
            )),
        });
    };
    let plan = registered.active.kind.plan(query, limit);
    let plan = plan.map_err(|cause| Status::failed_precondition(registered.refuse(cause)))?;

    let (layout, limit) = (&snapshot.rules.layout, limit.unwrap_or(u64::MAX));
    let key = plan.subject.as_ref().map(|subject| Key::Composite(subject.cid(), predicate.cid()));
    let request = |shard| internal::SearchRequest {
        // The shard must have reached the rules that put the index in force.
        vantage: Some(Vantage {
            need: snapshot.vantage(shard).need.max(rules.tx),
            ..snapshot.vantage(shard)
        }),
        index: registered.active.index,
        search: search.clone(),
        limit: limit.clamp(1, PAGE_HITS) as u32,
        count,
        ..Default::default()
    };
    let shards = key.map_or(0..layout.shards(), |key| shards_of(layout, key, None));
    let mut requests: Vec<_> = shards.map(request).collect();
    if plan.tallies {
        let tally = add_tallies(&cluster, &requests, deadline).await?;
        requests.iter_mut().for_each(|request| request.tally.clone_from(&tally));
    }

    Ok(respond(move |mut outbox| async move {
        let (tx, mut merge) = (snapshot.tx.0, Merge::new(&cluster, requests, deadline));
        let (mut hits, mut bytes, mut total) = (Vec::new(), 0, 0);
        while total < limit
            && let Some(found) = merge.next().await?
        {
            let Found::Hit(RankedHit { rank, hit }) = found else {
                total += if let Found::Unlisted(unlisted) = found { unlisted } else { 0 };
                continue;
            };
            let mut hit = hit.unwrap_or_default();
            while plan.combines
                && merge.peek().await?.is_some_and(|next| next.rank() == Some(&rank))
            {
                if let Some(Found::Hit(RankedHit { hit: Some(same), .. })) = merge.pop() {
                    hit.count = hit.count.zip(same.count).map(|(own, other)| own + other);
                }
            }
            total += 1;
            if bytes >= RESPONSE_BYTES {
                outbox
                    .send(SearchResponse { tx, hits: std::mem::take(&mut hits), count: 0 })
                    .await?;
                bytes = 0;
            }
            if !count {
                bytes += hit.encoded_len() + 2;
                hits.push(hit);
            }
        }
        // The snapshot stays pinned until here.
        drop(snapshot);
        outbox
            .send(SearchResponse { tx, hits, count: if count { total.min(limit) } else { 0 } })
            .await
    }))
}

async fn add_tallies(
    cluster: &Cluster,
    requests: &[internal::SearchRequest],
    deadline: Deadline,
) -> Result<Vec<u64>, Status> {
    let asks = requests
        .iter()
        .map(|request| internal::SearchRequest { wants_tally: true, ..request.clone() });
    let (mut tallies, mut sum) = (Merge::new(cluster, asks.collect(), deadline), Vec::new());
    while let Some(Found::Tally(tally)) = tallies.next().await? {
        sum.resize(sum.len().max(tally.len()), 0);
        sum.iter_mut().zip(tally).for_each(|(sum, one)| *sum += one);
    }
    Ok(sum)
}

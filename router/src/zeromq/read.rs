//! Answers reads, whole or not at all.

use futures::TryStreamExt;
use tercet_model::{Batch, Term};
use tercet_proto::v1::{self, LookupRequest, QueryRequest};
use tonic::Status;

use super::Door;
use super::reply::Results;
use super::request::{Query, Read};
use crate::deadline::Deadline;
use crate::grpc::Api;
use crate::intent::raw;
use crate::{keys, query};

/// A reply cannot stream, so this is what bounds its memory: about 26 MB of triples.
const MAX_RESULTS: u32 = 100_000;
/// A read with more results is large, and waits for its turn.
const FEW_RESULTS: u32 = 1_000;
pub(super) const MAX_LARGE_READS: usize = 4;

pub(super) async fn answer(door: &Door, read: Read) -> Result<Vec<u8>, Status> {
    let Read::Query(wanted) = read else {
        let store = match door.api.cluster.get() {
            Some(cluster) => Some(cluster.status().await),
            None => None,
        };
        return Ok(door.metrics.reply(store));
    };
    if let Some(reply) = find(&door.api, wanted, FEW_RESULTS).await? {
        return Ok(reply);
    }
    // It starts again, so that it holds nothing while it waits.
    let _turn = door.large_reads.acquire().await;
    find(&door.api, wanted, MAX_RESULTS).await?.ok_or_else(|| {
        Status::invalid_argument(format!(
            "there are more results than the limit of {MAX_RESULTS} in a reply: ask for less, or \
             use gRPC, which streams"
        ))
    })
}

/// The reply, unless it would have more than `most` results.
async fn find(api: &Api, wanted: Query, most: u32) -> Result<Option<Vec<u8>>, Status> {
    let (limit, deadline) = (Some(u64::from(most) + 1), Deadline::default());
    let mut results = Results::default();
    match wanted {
        Query::Values(key) => {
            let request = LookupRequest { key: key.0.into(), limit, ..Default::default() };
            let mut responses = api.read_from(request, deadline, keys::lookup).await?;
            while let Some(response) = responses.try_next().await? {
                for value in &response.values {
                    results.push_value(raw(value)?);
                }
            }
        }
        Query::Triples(pattern) => {
            let pattern = Some(v1::Pattern::from(&pattern.map_bound(|&cid| Term::from(cid))));
            let request = QueryRequest { pattern, limit, packed: true, ..Default::default() };
            let mut responses = api.read_from(request, deadline, query::query).await?;
            while let Some(response) = responses.try_next().await? {
                let batch = Batch::try_from(response.triples.unwrap_or_default())?;
                let cids = batch.terms().cids();
                for row in batch.rows() {
                    results.push_triple(row.map(|term| cids[term as usize]));
                }
            }
        }
    }
    Ok((results.count <= most).then(|| results.into_reply()))
}

//! Serves one scan request: many patterns on many of the node's shards, as one stream.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use futures::future::join_all;
use tercet_model::{Pattern, ShardId};
use tercet_proto::internal::{ScanPart, ScanRequest, ScanResponse, Vantage};
use tercet_proto::keys::{decode_fingerprints, position};
use tercet_proto::link::is_transient;
use tercet_proto::stream::Outbox;
use tercet_proto::v1::ShardWork;
use tonic::Status;

use super::ShardReplica;
use super::dictionary::PAGE_TEXT_BYTES;
use super::view::{Page, Search};
use crate::replica::run_read;

/// The most triples in one part.
const PAGE_TRIPLES: u64 = 8192;
/// The most steps between two responses, which is also how soon a cancelled scan stops.
const STEPS_PER_RESPONSE: usize = 256;

struct Task {
    index: u32,
    shard: Result<Arc<ShardReplica>, Status>,
    vantage: Vantage,
    search: Search,
    /// How many more triples are wanted.
    limit: Option<u64>,
}

pub(crate) struct ScanJob {
    tasks: VecDeque<Task>,
    /// Each shard that is read, with the transaction that it must have reached.
    needs: Vec<(Arc<ShardReplica>, u64)>,
    count: bool,
    explain: bool,
}

impl ScanJob {
    pub fn new(
        request: ScanRequest,
        find: impl Fn(ShardId) -> Result<Arc<ShardReplica>, Status>,
    ) -> Result<Self, Status> {
        let (mut tasks, mut needs) = (VecDeque::new(), BTreeMap::new());
        let predicates = decode_fingerprints(&request.predicates)?;
        let predicates = (!predicates.is_empty()).then(|| predicates.into());
        for (task, index) in request.tasks.into_iter().zip(0..) {
            let pattern = Pattern::try_from(&task.pattern.unwrap_or_default())?;
            let search =
                Search { pattern, predicates: predicates.clone(), after: position(&task.after)? };
            let vantage = task.vantage.unwrap_or_default();
            let shard = find(vantage.shard);
            if let Ok(shard) = &shard {
                needs.insert(vantage.shard, (shard.clone(), vantage.need));
            }
            tasks.push_back(Task { index, shard, vantage, search, limit: task.limit });
        }
        let ScanRequest { count, explain, .. } = request;
        Ok(Self { tasks, needs: needs.into_values().collect(), count, explain })
    }

    pub async fn run(mut self, mut outbox: Outbox<ScanResponse>) -> Result<(), Status> {
        join_all(self.needs.iter().map(|(shard, need)| shard.catch_up(*need))).await;
        while !self.tasks.is_empty() {
            let response;
            (response, self) = run_read(move || (self.next_response(), self)).await?;
            outbox.send(response?).await?;
            self.tasks.iter_mut().for_each(|task| task.vantage.resumed = true);
        }
        Ok(())
    }

    /// Works through tasks until it has a message's worth. Many small answers share one message.
    fn next_response(&mut self) -> Result<ScanResponse, Status> {
        let (mut parts, mut bytes) = (Vec::new(), 0);
        while bytes < PAGE_TEXT_BYTES / 4
            && parts.len() < STEPS_PER_RESPONSE
            && let Some(mut task) = self.tasks.pop_front()
        {
            let mut part = ScanPart { task: task.index, ..Default::default() };
            let started = Instant::now();
            let page = match task.step(self.count) {
                Ok(page) => page,
                Err(status) if is_transient(&status) => {
                    parts.push(ScanPart { unavailable: Some(status.message().into()), ..part });
                    continue;
                }
                Err(status) => return Err(status),
            };
            bytes += page.triples.bytes();
            part.count = page.count;
            let elapsed = || started.elapsed().try_into().ok();
            part.work = self.explain.then(|| ShardWork { elapsed: elapsed(), ..page.work });
            part.next = page.next.map(Vec::from).unwrap_or_default();
            part.triples = (!page.triples.is_empty()).then(|| page.triples.into());
            if let Some(limit) = &mut task.limit {
                *limit = limit.saturating_sub(page.count);
                part.positions = page.positions.into_flattened();
            }
            parts.push(part);
            if page.next.is_some() && task.limit != Some(0) {
                task.search.after = page.next;
                self.tasks.push_front(task);
                break;
            }
        }
        Ok(ScanResponse { parts })
    }
}

impl Task {
    fn step(&self, count: bool) -> Result<Page, Status> {
        let shard = self.shard.as_ref().map_err(Status::clone)?;
        let contents = shard.replica.view()?.contents(&self.vantage, self.vantage.as_of)?;
        let limit = (!count).then(|| self.limit.unwrap_or(u64::MAX).min(PAGE_TRIPLES) as usize);
        let page = contents.at(&self.vantage).and_then(|reading| reading.read(&self.search, limit));
        page.map_err(|error| shard.replica.fail(error))
    }
}

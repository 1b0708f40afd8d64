//! Serves one scan request: many patterns on many of the node's shards, as one stream or at a glance.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::{join_all, try_join_all};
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
use crate::replica::{BRIEFLY, run_read};

/// The most triples in one part.
const PAGE_TRIPLES: u64 = 8192;
/// The most steps between two responses, which is also how soon a cancelled scan stops.
const STEPS_PER_RESPONSE: usize = 256;
const RESPONSE_BYTES: usize = PAGE_TEXT_BYTES / 4;
/// Other reads share a glance, so each gets only this many triples and this long to catch up.
const GLANCE_TRIPLES: u64 = 128;
const GLANCE_PATIENCE: Duration = Duration::from_millis(5);
/// One thread takes this many of a glance's tasks, and gives up on the rest after this long.
const GLANCE_TASKS: usize = 24;
const GLANCE_TIME: Duration = Duration::from_millis(20);
/// An async thread begins a glance's tasks for only this long, as Raft may be waiting for it.
const QUICK_TIME: Duration = Duration::from_micros(500);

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
    one_step: bool,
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
            let (predicates, after) = (predicates.clone(), position(&task.after)?);
            let (estimate, unwanted) =
                (request.estimate, [1, 2, 4].map(|bit| task.unwanted & bit != 0));
            let search = Search { predicates, after, estimate, unwanted, ..pattern.into() };
            let vantage = task.vantage.unwrap_or_default();
            let shard = find(vantage.shard);
            if let Ok(shard) = &shard {
                let (_, need) = needs.entry(vantage.shard).or_insert_with(|| (shard.clone(), 0));
                *need = vantage.need.max(*need);
            }
            tasks.push_back(Task { index, shard, vantage, search, limit: task.limit });
        }
        let ScanRequest { count, explain, one_step, .. } = request;
        Ok(Self { tasks, needs: needs.into_values().collect(), count, explain, one_step })
    }

    pub async fn run(mut self, mut outbox: Outbox<ScanResponse>) -> Result<(), Status> {
        self.catch_up(BRIEFLY).await;
        while !self.tasks.is_empty() {
            let response;
            (response, self) = run_read(move || (self.next_response(), self)).await?;
            outbox.send(response?).await?;
            if self.one_step {
                break;
            }
            self.tasks.iter_mut().for_each(|task| task.vantage.resumed = true);
        }
        Ok(())
    }

    /// Takes the first short step of each task that is cheap and that nothing stands in the way of.
    pub async fn glance(mut self) -> Result<ScanResponse, Status> {
        self.catch_up(GLANCE_PATIENCE).await;
        self.tasks.iter_mut().for_each(|task| task.search.only_if_indexed = true);
        let (count, mut parts, mut shares) = (self.count, self.take_quick(), Vec::new());
        while !self.tasks.is_empty() {
            let share: Vec<_> = self.tasks.drain(..GLANCE_TASKS.min(self.tasks.len())).collect();
            shares.push(run_read(move || glance_at(share, count)));
        }
        parts.extend(try_join_all(shares).await?.into_iter().flatten());
        Ok(ScanResponse { parts })
    }

    /// Takes tasks on this thread, up to the first that has no quick answer. Waking another thread
    /// costs more than most such reads.
    fn take_quick(&mut self) -> Vec<ScanPart> {
        let (started, mut parts, mut bytes) = (Instant::now(), Vec::new(), 0);
        while started.elapsed() < QUICK_TIME
            && let Some(page) = self.tasks.front().and_then(|task| task.quick_step(self.count))
            && bytes + page.triples.bytes() <= RESPONSE_BYTES
            && let Some(mut task) = self.tasks.pop_front()
        {
            bytes += page.triples.bytes();
            parts.push(task.pass(page));
        }
        parts
    }

    async fn catch_up(&self, limit: Duration) {
        join_all(self.needs.iter().map(|(shard, need)| shard.catch_up(*need, limit))).await;
    }

    /// Works through tasks until it has a message's worth. Many small answers share one message.
    fn next_response(&mut self) -> Result<ScanResponse, Status> {
        let (mut parts, mut bytes) = (Vec::new(), 0);
        while bytes < RESPONSE_BYTES
            && parts.len() < STEPS_PER_RESPONSE
            && let Some(mut task) = self.tasks.pop_front()
        {
            let started = Instant::now();
            let mut page = match task.step(self.count, PAGE_TRIPLES) {
                Ok(page) => page,
                Err(status) if is_transient(&status) => {
                    let unavailable = Some(status.message().into());
                    parts.push(ScanPart { task: task.index, unavailable, ..Default::default() });
                    continue;
                }
                Err(status) => return Err(status),
            };
            bytes += page.triples.bytes();
            let (work, has_more) = (std::mem::take(&mut page.work), page.next.is_some());
            let elapsed = || started.elapsed().try_into().ok();
            let work = self.explain.then(|| ShardWork { elapsed: elapsed(), ..work });
            parts.push(ScanPart { work, ..task.pass(page) });
            if has_more && task.limit != Some(0) {
                self.tasks.push_front(task);
                break;
            }
        }
        Ok(ScanResponse { parts })
    }
}

fn glance_at(tasks: Vec<Task>, count: bool) -> Vec<ScanPart> {
    let (started, mut parts, mut bytes) = (Instant::now(), Vec::with_capacity(tasks.len()), 0);
    for mut task in tasks.into_iter().take_while(|_| started.elapsed() < GLANCE_TIME) {
        let Ok(page) = task.step(count, GLANCE_TRIPLES) else { continue };
        bytes += page.triples.bytes();
        if bytes > RESPONSE_BYTES {
            break;
        }
        parts.push(task.pass(page));
    }
    parts
}

impl Task {
    fn step(&self, count: bool, most: u64) -> Result<Page, Status> {
        let shard = self.shard.as_ref().map_err(Status::clone)?;
        let contents = shard.replica.view()?.contents(&self.vantage, self.vantage.as_of)?;
        let limit = self.limit(count, most);
        let page = contents.at(&self.vantage).and_then(|reading| reading.read(&self.search, limit));
        page.map_err(|error| shard.replica.fail(error))
    }

    /// A glance's step, if it is quick. Any failure is left for [`Self::step`] to meet.
    fn quick_step(&self, count: bool) -> Option<Page> {
        let view = self.shard.as_ref().ok()?.replica.view().ok()?;
        let contents = view.contents(&self.vantage, self.vantage.as_of).ok()?;
        let reading = contents.at(&self.vantage).ok()?;
        reading.read_quickly(&self.search, self.limit(count, GLANCE_TRIPLES)).ok()
    }

    fn limit(&self, count: bool, most: u64) -> Option<usize> {
        (!count).then(|| self.limit.unwrap_or(u64::MAX).min(most) as usize)
    }

    /// Moves on past a page, and returns it as it is sent.
    fn pass(&mut self, page: Page) -> ScanPart {
        self.search.after = page.next;
        self.limit = self.limit.map(|limit| limit.saturating_sub(page.count));
        ScanPart {
            task: self.index,
            count: page.count,
            next: page.next.map(Vec::from).unwrap_or_default(),
            triples: (!page.triples.is_empty()).then(|| page.triples.into()),
            positions: self.limit.map(|_| page.positions.into_flattened()).unwrap_or_default(),
            ..Default::default()
        }
    }
}

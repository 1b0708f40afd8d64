//! Reads patterns from many shards at once, with one stream to each node.
//!
//! A small read starts with a glance, which it shares with other reads, and mostly needs no stream.
//!
//! A triple lives in one shard, so merging is only interleaving. When a replica fails, its tasks go
//! on from their last position on the next one, with nothing lost or repeated.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use futures::StreamExt;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use tercet_model::{NodeId, ShardId};
use tercet_proto::internal::{ScanPart, ScanRequest, ScanResponse, ScanTask};
use tercet_proto::link::{from_node, is_transient};
use tercet_proto::topology::Group;
use tercet_proto::trailers;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, sleep_until};
use tonic::{Code, Status, Streaming};

use crate::cluster::{Cluster, unasked};
use crate::deadline::{Deadline, Trouble};
use crate::rulebook::Located;
use crate::snapshot::Snapshot;

/// The most streams that one read has open.
const MAX_CALLS: usize = 16;
/// A read with more tasks for one node gains nothing by sharing a call.
const MAX_GLANCED_TASKS: usize = 64;
/// What a task counts for in a shared call, which so holds 256 of them.
const GLANCED_TASK_BYTES: usize = 4096;

/// A node fills a stream's window, 4 MiB, even while its reader is paused. Only this many streams in
/// a process may run ahead so. The others take one step a call, which is slower and refuses nobody.
static READ_AHEAD: Semaphore = Semaphore::const_new(64);

/// What to read.
pub(crate) struct Plan {
    pub snapshot: Snapshot,
    pub count: bool,
    /// The most matches that are wanted from one pattern on one shard.
    pub limit: Option<u64>,
    pub allow_partial: bool,
    /// The fingerprints of the predicates to keep, joined. If empty, all.
    pub predicates: Vec<u8>,
    pub explain: bool,
    /// A count may be approximate, if that is cheaper.
    pub estimate: bool,
    /// A bit for each position whose terms are not needed, from the subject's up.
    pub unwanted: u32,
    pub deadline: Deadline,
}

impl Plan {
    /// Every match, whole or not at all.
    pub fn new(snapshot: Snapshot, deadline: Deadline) -> Self {
        let (count, limit, allow_partial, predicates, explain) = Default::default();
        let (estimate, unwanted) = Default::default();
        Self {
            snapshot,
            count,
            limit,
            allow_partial,
            predicates,
            explain,
            estimate,
            unwanted,
            deadline,
        }
    }
}

/// One pattern on one shard.
struct Task {
    pattern: usize,
    shard: ShardId,
    /// What is left of it.
    scan: ScanTask,
    /// The call that is working on it, if it is unfinished.
    call: Option<usize>,
    trouble: Trouble,
    /// No node has been asked yet.
    is_fresh: bool,
}

/// One stream to one node, or one glance.
struct Call {
    id: usize,
    node: NodeId,
    /// Indexes into the scatter's tasks, in the order of the request.
    tasks: Vec<usize>,
    /// It may finish under the read's layout even if a newer one is in force.
    resumed: bool,
    stream: Option<Box<Streaming<ScanResponse>>>,
    /// Without it, the stream ends after one message.
    read_ahead: Option<SemaphorePermit<'static>>,
}

type Message = Result<Option<ScanResponse>, Status>;

/// Some matches of one pattern, from one shard.
pub(crate) struct Found {
    pub pattern: usize,
    pub shard: ShardId,
    pub node: NodeId,
    pub part: ScanPart,
}

/// A read under way. It advances only while it is polled, and dropping it cancels its streams.
pub(crate) struct Scatter {
    cluster: Arc<Cluster>,
    plan: Plan,
    tasks: Vec<Task>,
    /// Tasks that need a call, by node, with the time before which not to make it.
    unassigned: BTreeMap<NodeId, (Vec<usize>, Instant)>,
    calls: FuturesUnordered<BoxFuture<'static, (Call, Message)>>,
    next_call: usize,
    found: VecDeque<Found>,
    missing: Vec<ShardId>,
    /// Some shard has answered, so the read cannot start again under a newer layout.
    begun: bool,
}

impl Scatter {
    pub fn new(cluster: Arc<Cluster>, plan: Plan) -> Self {
        Self {
            cluster,
            plan,
            tasks: Vec::new(),
            unassigned: BTreeMap::new(),
            calls: FuturesUnordered::new(),
            next_call: 0,
            found: VecDeque::new(),
            missing: Vec::new(),
            begun: false,
        }
    }

    /// Adds the reading of pattern number `pattern` on one shard, after a position if one is given.
    pub fn add(&mut self, pattern: usize, located: &Located, shard: ShardId, after: Vec<u64>) {
        let Plan { limit, unwanted, .. } = self.plan;
        let vantage = Some(self.plan.snapshot.vantage(shard));
        let scan = ScanTask { vantage, pattern: Some(located.keys.into()), after, limit, unwanted };
        let trouble = Trouble::default();
        self.tasks.push(Task { pattern, shard, scan, call: None, trouble, is_fresh: true });
        // The leader is the first to have applied a commit.
        let node = self.cluster.members.leader(Group::Shard(shard));
        self.queue(self.tasks.len() - 1, node, Instant::now());
    }

    /// Adds the reading of a pattern on every shard that may hold its matches.
    pub fn add_everywhere(&mut self, pattern: usize, located: &Located) {
        for shard in located.shards(&self.plan.snapshot.rules.layout) {
            self.add(pattern, located, shard, Vec::new());
        }
    }

    /// The shards that were given up on, which only a plan that allows it can have.
    pub fn missing(&self) -> Vec<ShardId> {
        let mut missing = self.missing.clone();
        missing.sort_unstable();
        missing
    }

    /// The next part of the answer, or `None` once it is whole.
    pub async fn next(&mut self) -> Result<Option<Found>, Status> {
        loop {
            if let Some(found) = self.ready() {
                return Ok(Some(found));
            }
            self.start_calls();
            let Some((call, message)) = self.calls.next().await else { return Ok(None) };
            match message {
                Ok(Some(response)) => {
                    response.parts.into_iter().try_for_each(|part| self.receive(&call, part))?;
                    self.listen(call)?;
                }
                Ok(None) if call.read_ahead.is_none() => self.go_on(call),
                Ok(None) => self.end(&call, &Status::unavailable("its stream ended early"))?,
                Err(status) => self.end(&call, &status)?,
            }
        }
    }

    /// The next part, if it has already come.
    pub fn ready(&mut self) -> Option<Found> {
        self.found.pop_front()
    }

    fn queue(&mut self, task: usize, node: NodeId, not_before: Instant) {
        let (tasks, start) = self.unassigned.entry(node).or_insert((Vec::new(), not_before));
        tasks.push(task);
        *start = not_before.max(*start);
    }

    fn start_calls(&mut self) {
        while self.calls.len() < MAX_CALLS
            && let Some((node, (tasks, start))) = self.unassigned.pop_first()
        {
            self.next_call += 1;
            let mut call = Call {
                id: self.next_call,
                node,
                tasks,
                resumed: self.begun,
                stream: None,
                read_ahead: None,
            };
            let Plan { count, explain, estimate, deadline, .. } = self.plan;
            let mut may_glance = call.tasks.len() <= MAX_GLANCED_TASKS
                && !(count || explain)
                && self.plan.predicates.is_empty();
            for &task in &call.tasks {
                self.tasks[task].call = Some(call.id);
                may_glance &= std::mem::take(&mut self.tasks[task].is_fresh);
            }
            let mut tasks: Vec<_> =
                call.tasks.iter().map(|&task| self.tasks[task].scan.clone()).collect();
            tasks
                .iter_mut()
                .flat_map(|task| &mut task.vantage)
                .for_each(|at| at.resumed |= call.resumed);
            if may_glance {
                let (glancer, bytes) =
                    (self.cluster.glancer(node), tasks.len() * GLANCED_TASK_BYTES);
                self.calls.push(Box::pin(async move {
                    let parts = deadline.wait(glancer.call(tasks, bytes)).await;
                    (call, parts.map(|parts| Some(ScanResponse { parts })))
                }));
                continue;
            }
            call.read_ahead = READ_AHEAD.try_acquire().ok();
            let request = ScanRequest {
                one_step: call.read_ahead.is_none(),
                tasks,
                count,
                explain,
                estimate,
                predicates: self.plan.predicates.clone(),
            };
            let client = self.cluster.members.client(node);
            self.calls.push(Box::pin(async move {
                if start > Instant::now() {
                    sleep_until(start).await;
                }
                let first = async {
                    let stream = client?.scan(request).await?.into_inner();
                    call.stream.insert(Box::new(stream)).message().await
                };
                let message = deadline.wait(first).await;
                (call, message)
            }));
        }
    }

    /// Waits for a stream's next message, or for its end. What a glance has left needs a stream.
    fn listen(&mut self, mut call: Call) -> Result<(), Status> {
        let Some(mut stream) = call.stream.take() else {
            self.go_on(call);
            return Ok(());
        };
        let deadline = self.plan.deadline;
        deadline.check()?;
        self.calls.push(Box::pin(async move {
            let message = deadline.wait(stream.message()).await;
            (Call { stream: Some(stream), ..call }, message)
        }));
        Ok(())
    }

    /// Queues what a glance or a single step has left.
    fn go_on(&mut self, call: Call) {
        for task in call.tasks {
            if self.tasks[task].call.take_if(|id| *id == call.id).is_some() {
                self.queue(task, call.node, Instant::now());
            }
        }
    }

    fn receive(&mut self, call: &Call, mut part: ScanPart) -> Result<(), Status> {
        let index = *call.tasks.get(part.task as usize).ok_or_else(unasked)?;
        if let Some(cause) = part.unavailable.take() {
            return self.fail(index, call.node, &Status::unavailable(cause));
        }
        let task = &mut self.tasks[index];
        task.trouble = Trouble::default();
        task.scan.after.clone_from(&part.next);
        task.scan.limit = task.scan.limit.map(|limit| limit.saturating_sub(part.count));
        if part.next.is_empty() || task.scan.limit == Some(0) {
            task.call = None;
        }
        self.begun = true;
        self.found.push_back(Found {
            pattern: task.pattern,
            shard: task.shard,
            node: call.node,
            part,
        });
        Ok(())
    }

    /// Moves the unfinished tasks of a broken call on.
    fn end(&mut self, call: &Call, status: &Status) -> Result<(), Status> {
        for &task in &call.tasks {
            if self.tasks[task].call != Some(call.id) {
                continue;
            }
            if trailers::is_moved(status) && self.begun && !call.resumed {
                self.queue(task, call.node, Instant::now());
            } else {
                self.fail(task, call.node, status)?;
            }
        }
        Ok(())
    }

    fn fail(&mut self, index: usize, node: NodeId, status: &Status) -> Result<(), Status> {
        if !is_transient(status) {
            return Err(status.clone());
        }
        let (task, members) = (&mut self.tasks[index], &self.cluster.members);
        let group = Group::Shard(task.shard);
        task.call = None;
        let timed_out = status.code() == Code::DeadlineExceeded;
        let cause = if timed_out { status.clone() } else { from_node(node, status) };
        let next_try = task.trouble.next_try(group, cause, self.plan.deadline);
        members.redirect(group, node, None);

        let all_tried_twice =
            task.trouble.failures() >= 2 * members.topology().replicas(group).len();
        if self.plan.allow_partial && (all_tried_twice || next_try.is_err()) {
            self.missing.push(task.shard);
        } else {
            self.queue(index, members.replica_after(group, node), next_try?);
        }
        Ok(())
    }
}

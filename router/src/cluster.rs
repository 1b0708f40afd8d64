//! What a router knows of its cluster, all of it a cache of the catalog, and its ways to the nodes.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use tercet_model::{Cid, FingerprintKey, NodeId, Pattern, ShardId, TxId};
use tercet_proto::internal::amendment::Change;
use tercet_proto::internal::{
    Amendment, Commit, CommitRequest, Head, HeadRequest, ScanPart, ScanRequest, ScanTask, Stage,
    StageId, StageRequest, Topology, Verdict,
};
use tercet_proto::link::{self, Client, Link};
use tercet_proto::members::Members;
use tercet_proto::topology::Group;
use tokio::time::{Instant, sleep, timeout};
use tonic::Status;

use crate::batcher::Batcher;
use crate::deadline::Deadline;
use crate::pins::Pins;
use crate::rulebook::{Located, Rulebook};

/// Enough to keep a group's pipeline full, and few enough that batches form under load.
const CALLS_PER_GROUP: usize = 2;
const HELLO_TIMEOUT: Duration = Duration::from_secs(1);
/// A reading of the lease clock is carried forward by our own for at most this long.
const CLOCK_TRUST: Duration = Duration::from_secs(5);

/// Where a router first looks for its cluster.
pub enum Seeds {
    /// `HOST:PORT` of some of the nodes.
    Addresses(Vec<String>),
    /// The only node, in this process.
    Local(Link),
}

/// Takes one read's tasks, and gives the parts that a node had at once, numbered as those tasks.
pub(crate) type Glancer = Batcher<Vec<ScanTask>, Vec<ScanPart>>;

pub(crate) struct Cluster {
    pub members: Arc<Members>,
    pub key: FingerprintKey,
    pub pins: Pins,
    /// The most bytes of slices that ride in a commit record.
    pub inline_bytes: usize,
    rules: Mutex<Arc<Rulebook>>,
    stagers: Mutex<HashMap<ShardId, Arc<Batcher<Stage, ()>>>>,
    glancers: Mutex<HashMap<NodeId, Arc<Glancer>>>,
    pub committer: Batcher<Commit, Verdict>,
    heads: Batcher<Option<TxId>, Arc<Head>>,
    /// Kept apart from `heads`, whose calls must not queue behind a long poll.
    news: Batcher<Option<TxId>, Arc<Head>>,
    last_head: Mutex<Option<Arc<Head>>>,
    clock: Mutex<Option<(u64, Instant)>>,
    pub router_id: u64,
    attempts: AtomicU64,
}

impl Cluster {
    /// Asks the seeds until most of those that answer agree on a cluster.
    pub async fn find(
        seeds: &[Link],
        local: bool,
        transport: &link::Transport,
        inline_bytes: usize,
    ) -> Result<Self, Status> {
        loop {
            let hellos = seeds.iter().map(|seed| timeout(HELLO_TIMEOUT, link::hello(seed.clone())));
            let hellos = join_all(hellos).await.into_iter().flatten().flatten();
            let known: Vec<(NodeId, Topology)> = hellos
                .filter_map(|hello| hello.identity)
                .filter_map(|identity| Some((identity.node, identity.topology?)))
                .collect();
            let holders = |one: &Topology| {
                known.iter().filter(|(_, other)| other.cluster_id == one.cluster_id).count()
            };
            let agreed = known.iter().filter(|(_, one)| holders(one) * 2 > known.len());
            if let Some((node, topology)) = agreed.max_by_key(|(_, topology)| topology.epoch) {
                let own = seeds.first().filter(|_| local).map(|link| (*node, link.clone()));
                let members = Members::new(topology.clone(), own, transport.clone());
                return Self::new(members, inline_bytes);
            }
            sleep(Duration::from_millis(if local { 2 } else { 50 })).await;
        }
    }

    fn new(members: Members, inline_bytes: usize) -> Result<Self, Status> {
        let members = Arc::new(members);
        let topology = members.topology();
        Ok(Self {
            key: topology.key()?,
            pins: Pins::default(),
            rules: Mutex::new(Arc::new(Rulebook::new(topology.rules())?)),
            inline_bytes,
            stagers: Mutex::default(),
            glancers: Mutex::default(),
            committer: committer(members.clone()),
            heads: head_reader(members.clone()),
            news: head_reader(members.clone()),
            last_head: Mutex::default(),
            clock: Mutex::default(),
            router_id: rand::random(),
            attempts: AtomicU64::new(0),
            members,
        })
    }

    pub fn topology(&self) -> Arc<Topology> {
        self.members.topology()
    }

    /// The latest rules seen. They are at least as late as any head that has been read.
    pub fn rules(&self) -> Result<Arc<Rulebook>, Status> {
        let (topology, mut book) = (self.topology(), self.rules.lock());
        if topology.rules().tx > book.tx {
            *book = Arc::new(Rulebook::new(topology.rules())?);
        }
        Ok(book.clone())
    }

    pub fn locate(&self, pattern: &Pattern) -> Located {
        self.locate_cids(pattern.map_bound(|term| term.cid()))
    }

    pub fn locate_cids(&self, cids: Pattern<Cid>) -> Located {
        Located { keys: cids.map_bound(|cid| self.key.fingerprint(cid)), cids }
    }

    pub fn stager(&self, shard: ShardId) -> Arc<Batcher<Stage, ()>> {
        let new = || Arc::new(stager(self.members.clone(), shard));
        self.stagers.lock().entry(shard).or_insert_with(new).clone()
    }

    pub fn glancer(&self, node: NodeId) -> Arc<Glancer> {
        let new = || Arc::new(glancer(self.members.clone(), node));
        self.glancers.lock().entry(node).or_insert_with(new).clone()
    }

    /// Calls a group's presumed leader until it answers. If it fails, the next replica is tried, so
    /// this also serves for reads that any replica can answer.
    pub async fn call<T, F>(
        &self,
        group: Group,
        deadline: Deadline,
        call: impl Fn(Client) -> F,
    ) -> Result<T, Status>
    where
        F: Future<Output = Result<tonic::Response<T>, Status>>,
    {
        deadline.persist(group, || self.members.call_leader(group, &call)).await
    }

    /// Has the catalog record a wish, and returns the epoch that includes it.
    pub async fn amend(&self, change: Change, deadline: Deadline) -> Result<u64, Status> {
        let amendment = Amendment { change: Some(change) };
        let amend = async |mut node: Client| node.amend(amendment.clone()).await;
        let topology = self.call(Group::Catalog, deadline, amend).await?;
        let epoch = topology.epoch;
        self.members.learn(Some(topology));
        Ok(epoch)
    }

    pub fn next_stage_id(&self) -> StageId {
        StageId { router: self.router_id, sequence: self.attempts.fetch_add(1, Ordering::Relaxed) }
    }

    /// One try for a head that includes every write acknowledged before this call.
    pub async fn try_head(&self) -> Result<Arc<Head>, Status> {
        let head = self.heads.call(None, 0).await?;
        self.observe_clock(head.clock);
        Ok(self.remember(head))
    }

    /// A head that includes every write acknowledged before this call.
    pub async fn head(&self, deadline: Deadline) -> Result<Arc<Head>, Status> {
        deadline.persist(Group::Catalog, || self.try_head()).await
    }

    /// Waits for a head past `tx`. All of a router's watchers share one call to the catalog.
    pub async fn head_after(&self, tx: TxId, deadline: Deadline) -> Result<Arc<Head>, Status> {
        loop {
            if let Some(head) = self.last_head().filter(|head| head.tx > tx.0) {
                return Ok(head);
            }
            self.remember(deadline.persist(Group::Catalog, || self.news.call(Some(tx), 0)).await?);
        }
    }

    /// The newest head seen.
    pub fn last_head(&self) -> Option<Arc<Head>> {
        self.last_head.lock().clone()
    }

    /// The head's topology must have been learnt.
    pub fn remember(&self, head: Arc<Head>) -> Arc<Head> {
        let mut last = self.last_head.lock();
        if last.as_ref().is_none_or(|old| (old.tx, old.horizon) <= (head.tx, head.horizon)) {
            *last = Some(head.clone());
        }
        head
    }

    pub fn observe_clock(&self, clock: u64) {
        *self.clock.lock() = Some((clock, Instant::now()));
    }

    /// About what the catalog's lease clock reads. A wrong guess costs a retry and nothing more.
    pub async fn lease_clock(&self, deadline: Deadline) -> Result<u64, Status> {
        let reading = *self.clock.lock();
        match reading.filter(|(_, read)| read.elapsed() < CLOCK_TRUST) {
            Some((clock, read)) => Ok(clock + read.elapsed().as_millis() as u64),
            None => Ok(Box::pin(self.head(deadline)).await?.clock),
        }
    }
}

fn batch_size(members: Arc<Members>) -> impl Fn() -> usize {
    move || members.topology().batch_limit() as usize
}

fn stager(members: Arc<Members>, shard: ShardId) -> Batcher<Stage, ()> {
    Batcher::limited(CALLS_PER_GROUP, batch_size(members.clone()), move |stages: Vec<Stage>| {
        let (members, staged, mut all) =
            (members.clone(), vec![(); stages.len()], Stage::default());
        for Stage { slices, abandoned } in stages {
            all.slices.extend(slices);
            all.abandoned.extend(abandoned);
        }
        let stage = async move |mut node: Client| {
            node.stage(StageRequest { shard, stage: Some(all) }).await
        };
        async move { members.call_leader(Group::Shard(shard), stage).await.map(|_| staged) }
    })
}

fn glancer(members: Arc<Members>, node: NodeId) -> Glancer {
    // The router has work to do on one glance while the node works on the other.
    Batcher::new(2, move |reads: Vec<Vec<ScanTask>>| {
        let (client, mut answers) = (members.client(node), vec![Vec::new(); reads.len()]);
        let owners = reads.iter().enumerate();
        let owners =
            owners.flat_map(|(read, tasks)| (0..tasks.len() as u32).map(move |n| (read, n)));
        let owners: Vec<_> = owners.collect();
        let tasks = reads.into_iter().flatten().collect();
        async move {
            let response = client?.glance(ScanRequest { tasks, ..Default::default() }).await?;
            for part in response.into_inner().parts {
                let &(read, task) = owners.get(part.task as usize).ok_or_else(unasked)?;
                answers[read].push(ScanPart { task, ..part });
            }
            Ok(answers)
        }
    })
}

pub(crate) fn unasked() -> Status {
    Status::internal("a node answered a task that it was not given")
}

fn committer(members: Arc<Members>) -> Batcher<Commit, Verdict> {
    Batcher::limited(CALLS_PER_GROUP, batch_size(members.clone()), move |commits| {
        let members = members.clone();
        let commit = async move |mut node: Client| node.commit(CommitRequest { commits }).await;
        async move { Ok(members.call_leader(Group::Catalog, commit).await?.verdicts) }
    })
}

/// Reads heads for callers that may each ask to wait briefly for one past a transaction.
fn head_reader(members: Arc<Members>) -> Batcher<Option<TxId>, Arc<Head>> {
    Batcher::new(1, move |waits: Vec<Option<TxId>>| {
        let members = members.clone();
        let wait_after = waits.iter().min().copied().flatten().map(|tx| tx.0);
        async move {
            let head = Arc::new(
                members.read_head(HeadRequest { wait_after, ..Default::default() }).await?,
            );
            Ok(vec![head; waits.len()])
        }
    })
}

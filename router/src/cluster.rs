//! What a router knows of its cluster, all of it a cache of the catalog, and its ways to the nodes.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use tercet_model::{Fingerprint, FingerprintKey, NodeId, Pattern, Ring, ShardId, TxId};
use tercet_proto::internal::{
    Commit, CommitRequest, Head, HeadRequest, Slice, StageId, StageRequest, Topology, Verdict,
};
use tercet_proto::keys::Group;
use tercet_proto::link::{self, Client, Link, Links};
use tokio::time::{Instant, sleep, timeout};
use tonic::Status;

use crate::batcher::Batcher;
use crate::deadline::Deadline;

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

/// A pattern as shards know it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Located {
    pub keys: Pattern<Fingerprint>,
    /// The one shard that can hold its matches, if there is only one.
    pub shard: Option<ShardId>,
}

impl Located {
    pub fn touches(&self, shard: ShardId) -> bool {
        self.shard.is_none_or(|only| only == shard)
    }
}

pub(crate) struct Cluster {
    pub links: Arc<Links>,
    pub ring: Ring,
    pub key: FingerprintKey,
    /// Indexed by shard id.
    pub stagers: Vec<Batcher<Slice, ()>>,
    pub committer: Batcher<Commit, Verdict>,
    heads: Batcher<Option<TxId>, Arc<Head>>,
    /// Kept apart from `heads`, whose calls must not queue behind a long poll.
    news: Batcher<Option<TxId>, Arc<Head>>,
    last_head: Mutex<Option<Arc<Head>>>,
    clock: Mutex<Option<(u64, Instant)>>,
    router_id: u64,
    attempts: AtomicU64,
}

impl Cluster {
    /// Asks the seeds until most of those that answer agree on a cluster.
    pub async fn find(seeds: &[Link], local: bool) -> Result<Self, Status> {
        loop {
            let hellos = seeds.iter().map(|seed| timeout(HELLO_TIMEOUT, link::hello(seed.clone())));
            let hellos = join_all(hellos).await.into_iter().flatten().flatten();
            let known: Vec<(NodeId, Topology)> = hellos
                .filter_map(|hello| hello.identity)
                .filter_map(|identity| Some((identity.node, identity.genesis?.topology?)))
                .collect();
            let holders = |one: &Topology| known.iter().filter(|(_, other)| other == one).count();
            if let Some((node, topology)) =
                known.iter().find(|(_, one)| holders(one) * 2 > known.len())
            {
                let own = seeds.first().filter(|_| local).map(|link| (*node, link.clone()));
                return Self::new(Links::new(topology.clone(), own)?);
            }
            sleep(Duration::from_millis(if local { 2 } else { 50 })).await;
        }
    }

    fn new(links: Links) -> Result<Self, Status> {
        let links = Arc::new(links);
        let topology = links.topology();
        Ok(Self {
            ring: Ring::new(topology.shard_ids().end),
            key: topology.key()?,
            stagers: topology.shard_ids().map(|shard| stager(links.clone(), shard)).collect(),
            committer: committer(links.clone()),
            heads: head_reader(links.clone()),
            news: head_reader(links.clone()),
            last_head: Mutex::default(),
            clock: Mutex::default(),
            router_id: rand::random(),
            attempts: AtomicU64::new(0),
            links,
        })
    }

    pub fn topology(&self) -> &Topology {
        self.links.topology()
    }

    pub fn locate(&self, pattern: &Pattern) -> Located {
        let cids = pattern.map_bound(|term| term.cid());
        let shard = cids.subject.zip(cids.predicate).map(|(s, p)| self.ring.shard(&s, &p));
        Located { keys: cids.map_bound(|cid| self.key.fingerprint(cid)), shard }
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
            None => Ok(self.head(deadline).await?.clock),
        }
    }
}

fn stager(links: Arc<Links>, shard: ShardId) -> Batcher<Slice, ()> {
    Batcher::new(CALLS_PER_GROUP, move |slices: Vec<Slice>| {
        let (links, staged) = (links.clone(), vec![(); slices.len()]);
        let stage = async move |mut node: Client| node.stage(StageRequest { shard, slices }).await;
        async move { links.call_leader(Group::Shard(shard), stage).await.map(|_| staged) }
    })
}

fn committer(links: Arc<Links>) -> Batcher<Commit, Verdict> {
    Batcher::new(CALLS_PER_GROUP, move |commits| {
        let links = links.clone();
        let commit = async move |mut node: Client| node.commit(CommitRequest { commits }).await;
        async move { Ok(links.call_leader(Group::Catalog, commit).await?.verdicts) }
    })
}

/// Reads heads for callers that may each ask to wait briefly for one past a transaction.
fn head_reader(links: Arc<Links>) -> Batcher<Option<TxId>, Arc<Head>> {
    Batcher::new(1, move |waits: Vec<Option<TxId>>| {
        let links = links.clone();
        let wait_after = waits.iter().min().copied().flatten().map(|tx| tx.0);
        let request =
            HeadRequest { known_epoch: links.topology().epoch, wait_after, find_time: None };
        let read = async move |mut node: Client| node.read_head(request).await;
        async move {
            let head = Arc::new(links.call_leader(Group::Catalog, read).await?);
            Ok(vec![head; waits.len()])
        }
    })
}

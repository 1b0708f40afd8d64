//! A member's view of its cluster: the latest topology that it has seen, a link to each node, and a
//! guess at each group's leader. Routers and nodes both keep one.

use std::collections::{BTreeMap, HashMap};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use tercet_model::NodeId;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tonic::{Code, Status};

use crate::internal::{Head, HeadRequest, ReplicaReport, ReportRequest, ReportResponse, Topology};
use crate::link::{self, Backoff, Client, Link, Transport, from_node, is_transient};
use crate::topology::Group;
use crate::trailers;

/// How long a node has to answer, beyond any waiting that it is asked to do.
const ANSWER: Duration = Duration::from_secs(1);
/// The longest that a node waits for a quorum or for a replica to catch up.
const WAITING: Duration = Duration::from_secs(1);

/// The ways to one cluster's nodes.
pub struct Members {
    topology: watch::Sender<Arc<Topology>>,
    /// A node that runs in this process.
    own: Option<(NodeId, Link)>,
    transport: Transport,
    /// Each with the address that it was made for.
    links: Mutex<HashMap<NodeId, (String, Link)>>,
    leaders: Mutex<HashMap<Group, NodeId>>,
}

impl Members {
    /// Starts from `topology`, using `own` for a node that runs in this process.
    pub fn new(topology: Topology, own: Option<(NodeId, Link)>, transport: Transport) -> Self {
        let own = own.map(|(node, link)| (node, link::addressed(link, topology.cluster_id, node)));
        let topology = watch::Sender::new(Arc::new(topology));
        Self { topology, own, transport, links: Mutex::default(), leaders: Mutex::default() }
    }

    /// The latest topology seen.
    pub fn topology(&self) -> Arc<Topology> {
        self.topology.borrow().clone()
    }

    /// Follows the topology as it changes.
    pub fn subscribe(&self) -> watch::Receiver<Arc<Topology>> {
        self.topology.subscribe()
    }

    /// Takes a topology if it is this cluster's and later than the one held.
    pub fn learn(&self, topology: Option<Topology>) {
        let Some(new) = topology else { return };
        self.topology.send_if_modified(|old| {
            let is_later = new.cluster_id == old.cluster_id && new.epoch > old.epoch;
            if is_later {
                *old = Arc::new(new);
            }
            is_later
        });
    }

    /// The link to a node.
    pub fn link(&self, node: NodeId) -> Result<Link, Status> {
        if let Some((_, link)) = self.own.as_ref().filter(|(own, _)| *own == node) {
            return Ok(link.clone());
        }
        let topology = self.topology();
        let member =
            topology.member(node).ok_or_else(|| Status::unavailable("it is not in the cluster"))?;
        let mut links = self.links.lock();
        if let Some((_, link)) = links.get(&node).filter(|(address, _)| *address == member.address)
        {
            return Ok(link.clone());
        }
        let link = self.transport.link(&member.address);
        let link = link.map_err(|_| Status::unavailable("it has no address"))?;
        let link = link::addressed(link, topology.cluster_id, node);
        links.insert(node, (member.address.clone(), link.clone()));
        Ok(link)
    }

    /// A client of a node.
    pub fn client(&self, node: NodeId) -> Result<Client, Status> {
        self.link(node).map(link::client)
    }

    /// The best guess at a group's leader.
    pub fn leader(&self, group: Group) -> NodeId {
        let known = self.leaders.lock().get(&group).copied();
        known.or_else(|| self.topology().replicas(group).first().copied()).unwrap_or_default()
    }

    /// The replica to try when `node` has failed.
    pub fn replica_after(&self, group: Group, node: NodeId) -> NodeId {
        let topology = self.topology();
        let replicas = topology.replicas(group);
        let mut following = replicas.iter().skip_while(|&&replica| replica != node).skip(1);
        following.next().or(replicas.first()).copied().unwrap_or(node)
    }

    /// Changes the guess at a group's leader, unless it has already moved on from `failed`.
    pub fn redirect(&self, group: Group, failed: NodeId, to: Option<NodeId>) {
        let next = to.unwrap_or_else(|| self.replica_after(group, failed));
        let mut leaders = self.leaders.lock();
        let guess = leaders.entry(group).or_insert(failed);
        if *guess == failed {
            *guess = next;
        }
    }

    /// Makes one call to the presumed leader of a group, and learns from a failure.
    pub async fn call_leader<T, F>(
        &self,
        group: Group,
        call: impl FnOnce(Client) -> F,
    ) -> Result<T, Status>
    where
        F: Future<Output = Result<tonic::Response<T>, Status>>,
    {
        let node = self.leader(group);
        match async { call(self.client(node)?).await }.await {
            Ok(response) => Ok(response.into_inner()),
            Err(status) if status.code() == Code::ResourceExhausted => Err(status),
            Err(status) if is_transient(&status) => {
                self.redirect(group, node, trailers::leader(&status));
                Err(from_node(node, &status))
            }
            Err(status) => Err(status),
        }
    }

    /// One try for the catalog's head. Afterwards the topology is at least as late as the head.
    pub async fn read_head(&self, request: HeadRequest) -> Result<Head, Status> {
        let request = HeadRequest { known_epoch: self.topology().epoch, ..request };
        let read = async move |mut node: Client| node.read_head(request).await;
        let mut head = self.call_leader(Group::Catalog, read).await?;
        self.learn(head.topology.take());
        Ok(head)
    }

    /// Keeps the topology current, for ever. `seeds` lead to nodes whose addresses it may lack.
    pub async fn follow_topology(&self, seeds: &[Link]) -> Infallible {
        let (mut backoff, mut failures) = (Backoff::default(), 0);
        loop {
            let wait = HeadRequest { wait_after: Some(u64::MAX), ..Default::default() };
            if self.read_head(wait).await.is_ok() {
                (backoff, failures) = (Backoff::default(), 0);
                continue;
            }
            failures += 1;
            if failures % 10 == 0 {
                // The catalog may have moved to nodes that we have not heard of. Any node would know.
                let topology = self.topology();
                let links = topology.nodes.iter().filter_map(|member| self.link(member.id).ok());
                let links: Vec<_> = links.chain(seeds.iter().cloned()).collect();
                let hellos =
                    join_all(links.into_iter().map(|link| timeout(ANSWER, link::hello(link))))
                        .await;
                let identities =
                    hellos.into_iter().flatten().flatten().filter_map(|hello| hello.identity);
                identities.for_each(|identity| self.learn(identity.topology));
            }
            sleep(backoff.next_pause()).await;
        }
    }

    /// Asks every node how it is.
    pub async fn survey(&self, await_txs: Vec<u64>, confirm_leaders: bool) -> Survey {
        let waits = confirm_leaders || !await_txs.is_empty();
        self.survey_within(
            if waits { ANSWER + WAITING } else { ANSWER },
            await_txs,
            confirm_leaders,
        )
        .await
    }

    /// The same, without the nodes that take longer than `limit`.
    pub async fn survey_within(
        &self,
        limit: Duration,
        await_txs: Vec<u64>,
        confirm_leaders: bool,
    ) -> Survey {
        let topology = self.topology();
        let request = &ReportRequest { await_txs, confirm_leaders, known_epoch: topology.epoch };
        let reports = join_all(topology.nodes.iter().map(|member| async move {
            let mut node = self.client(member.id).ok()?;
            let report = timeout(limit, node.report(request.clone())).await.ok()?.ok()?;
            Some((member.id, report.into_inner()))
        }));
        let mut reports: BTreeMap<_, _> = reports.await.into_iter().flatten().collect();
        let heads = reports.values_mut().filter_map(|report| report.head.as_mut());
        heads.for_each(|head| self.learn(head.topology.take()));
        let survey = Survey { reports };
        // Any replica answers a read, so nothing else would bring readers to a shard's new leader.
        let shards = topology.shard_ids().map(Group::Shard);
        let leaders = shards.filter_map(|shard| Some((shard, survey.leader(shard)?)));
        self.leaders.lock().extend(leaders);
        survey
    }
}

/// The reports of the nodes that answered.
#[derive(Debug, Default)]
pub struct Survey {
    /// By node.
    pub reports: BTreeMap<NodeId, ReportResponse>,
}

impl Survey {
    /// Whether a node answered.
    pub fn is_up(&self, node: NodeId) -> bool {
        self.reports.contains_key(&node)
    }

    /// Each node's replica of a group.
    pub fn replicas(&self, group: Group) -> impl Iterator<Item = (NodeId, &ReplicaReport)> {
        self.reports.iter().filter_map(move |(&node, report)| {
            Some((node, report.replicas.iter().find(|replica| replica.group == group.number())?))
        })
    }

    /// The replicas that can serve reads and vote.
    pub fn working(&self, group: Group) -> impl Iterator<Item = (NodeId, &ReplicaReport)> {
        self.replicas(group).filter(|(_, replica)| replica.failure.is_none() && !replica.recovering)
    }

    /// The working replica that has applied the most.
    pub fn foremost(&self, group: Group) -> Option<&ReplicaReport> {
        let replicas = self.working(group).map(|(_, replica)| replica);
        replicas.max_by_key(|replica| (replica.through, replica.leads))
    }

    /// The node that leads a group.
    pub fn leader(&self, group: Group) -> Option<NodeId> {
        self.replicas(group).find(|(_, replica)| replica.leads).map(|(node, _)| node)
    }
}

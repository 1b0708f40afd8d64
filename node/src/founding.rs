//! How a node on an empty folder comes to belong to a cluster.
//!
//! A node that joins asks a member for the cluster, and then the catalog for a place in it.
//!
//! A founding node asks its peers. If one has a cluster, it adopts that cluster. If *every* peer is as
//! empty as it is, the node with the lowest id founds the cluster and records the nodes' folder ids.
//! A node whose disk was replaced therefore never founds a second cluster, and can tell from the
//! topology that it is not the folder that once voted.

use std::time::Duration;

use futures::future::join_all;
use tercet_model::NodeId;
use tercet_proto::internal::amendment::Change;
use tercet_proto::internal::{Amendment, HelloResponse, Identity, Join, Replicas, Topology};
use tercet_proto::link::{self, Backoff, Client, Link, Transport, is_transient};
use tercet_proto::members::Members;
use tercet_proto::topology::Group;
use tokio::time::{Instant, sleep, timeout};

use crate::{NodeConfig, NodeError};

const HELLO_TIMEOUT: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(50);
const REMINDER: Duration = Duration::from_secs(5);

/// The other nodes that this one was told about.
pub(crate) struct Neighbours(Vec<(NodeId, Link)>);

impl Neighbours {
    pub fn new(config: &NodeConfig) -> Result<Self, tonic::Status> {
        let others = config.peers.iter().filter(|(id, _)| Some(**id) != config.id);
        let links = others.map(|(&id, address)| Ok((id, config.transport.link(address)?)));
        links.collect::<Result<_, _>>().map(Self)
    }

    /// The answers of those that give one.
    async fn greet(&self) -> Vec<HelloResponse> {
        let hellos =
            self.0.iter().map(|(_, link)| timeout(HELLO_TIMEOUT, link::hello(link.clone())));
        join_all(hellos).await.into_iter().flatten().flatten().collect()
    }

    /// Waits until this node can found the cluster or adopt it, and returns its new identity.
    pub async fn find_cluster(
        &self,
        config: &NodeConfig,
        own: &Identity,
    ) -> Result<Identity, NodeError> {
        let mut reminded = Instant::now();
        loop {
            let hellos = self.greet().await;
            if let Some(identity) = decide(config, own, &hellos)? {
                return Ok(identity);
            }
            if reminded.elapsed() > REMINDER {
                reminded = Instant::now();
                let silent =
                    self.0.iter().map(|(id, _)| *id).filter(|&id| folder(&hellos, id).is_none());
                let silent: Vec<_> = silent.collect();
                tracing::warn!(
                    ?silent,
                    "waiting for peers: a new cluster needs all of them to answer"
                );
            }
            sleep(RETRY).await;
        }
    }

    /// Returns, with its id, if most of the configured nodes belong to one other cluster.
    pub async fn outvoted(&self, cluster: u64) -> u64 {
        loop {
            let hellos = self.greet().await;
            if let Some((theirs, holders)) = commonest(&hellos)
                && holders * 2 > self.0.len() + 1
            {
                if cluster_id(theirs) != cluster {
                    return cluster_id(theirs);
                }
                return std::future::pending().await;
            }
            sleep(HELLO_TIMEOUT).await;
        }
    }
}

/// Joins the cluster of the node at `seed`, however long that takes, and returns the new identity.
pub(crate) async fn join(
    seed: &str,
    address: &str,
    own: &Identity,
    transport: &Transport,
) -> Result<Identity, NodeError> {
    let refused = |status: tonic::Status| {
        NodeError::Config(format!("cannot join {seed}: {}", status.message()))
    };
    let (link, mut reminded) = (transport.link(seed).map_err(refused)?, Instant::now());
    let (genesis, topology) = loop {
        let hello = timeout(HELLO_TIMEOUT, link::hello(link.clone())).await;
        match hello.map(|hello| hello.map(|hello| hello.identity)) {
            Ok(Ok(Some(Identity { genesis, topology: Some(topology), .. }))) => {
                break (genesis, topology);
            }
            Ok(Err(status)) if status.code() == tonic::Code::Unimplemented => {
                return Err(NodeError::Config(format!(
                    "{seed} is not a node; `tercet status` lists the nodes' addresses"
                )));
            }
            Ok(Err(status)) if link::is_distrust(&status) => return Err(refused(status)),
            _ if reminded.elapsed() > REMINDER => {
                reminded = Instant::now();
                tracing::warn!(seed, "waiting for the node to join through");
            }
            _ => sleep(RETRY).await,
        }
    };
    let members = Members::new(topology, None, transport.clone());
    let join = Join { id: own.node, address: address.into(), folder_id: own.folder_id };
    let topology = tokio::select! {
        topology = announce(&members, join) => topology.map_err(refused)?,
        never = members.follow_topology(std::slice::from_ref(&link)) => match never {},
    };
    let node = topology
        .nodes
        .iter()
        .find(|member| member.address == address)
        .map_or(0, |member| member.id);
    Ok(Identity { node, genesis, topology: Some(topology), ..own.clone() })
}

/// Tells the catalog where a node is, until it has heard or refused.
pub(crate) async fn announce(members: &Members, join: Join) -> Result<Topology, tonic::Status> {
    let mut backoff = Backoff::default();
    loop {
        let amendment = Amendment { change: Some(Change::Join(join.clone())) };
        match members
            .call_leader(Group::Catalog, async move |mut node: Client| node.amend(amendment).await)
            .await
        {
            Err(status) if is_transient(&status) => sleep(backoff.next_pause()).await,
            outcome => return outcome,
        }
    }
}

fn cluster_id(identity: &Identity) -> u64 {
    identity.genesis.as_ref().map_or(0, |genesis| genesis.cluster_id)
}

fn folder(hellos: &[HelloResponse], node: NodeId) -> Option<u64> {
    let mut identities = hellos.iter().filter_map(|hello| hello.identity.as_ref());
    identities.find(|identity| identity.node == node).map(|identity| identity.folder_id)
}

/// The best informed member of the cluster that most peers belong to, and how many do.
fn commonest(hellos: &[HelloResponse]) -> Option<(&Identity, usize)> {
    let all = hellos
        .iter()
        .filter_map(|hello| hello.identity.as_ref())
        .filter(|one| one.genesis.is_some());
    let holders = |one| all.clone().filter(|other| cluster_id(other) == cluster_id(one)).count();
    let epoch = |one: &Identity| one.topology.as_ref().map(|topology| topology.epoch);
    all.clone().map(|one| (one, holders(one))).max_by_key(|&(one, holders)| (holders, epoch(one)))
}

/// The identity that the peers' answers allow, or `None` to ask again.
fn decide(
    config: &NodeConfig,
    own: &Identity,
    hellos: &[HelloResponse],
) -> Result<Option<Identity>, NodeError> {
    let plan = config.plan();
    if let Some((Identity { genesis, topology, .. }, _)) = commonest(hellos) {
        if genesis.as_ref().is_none_or(|genesis| genesis.nodes != plan.nodes) {
            let problem =
                "the peers belong to another cluster, whose nodes are not those given here";
            return Err(NodeError::Config(problem.into()));
        }
        return Ok(Some(Identity {
            genesis: genesis.clone(),
            topology: topology.clone(),
            ..own.clone()
        }));
    }
    if let Some(other) = hellos.iter().find(|hello| hello.plan.as_ref() != Some(&plan)) {
        let node = other.identity.as_ref().map_or(0, |identity| identity.node);
        return Err(NodeError::Config(format!(
            "node {node} was started with other peers or founding settings; give all nodes the same"
        )));
    }
    if plan.nodes[0].id != own.node {
        return Ok(None);
    }
    let others = plan.nodes[1..].iter().map(|member| folder(hellos, member.id));
    let folders: Option<Vec<_>> = std::iter::once(Some(own.folder_id)).chain(others).collect();
    let genesis = folders.map(|folders| found(plan, &folders));
    Ok(genesis.is_some().then(|| Identity { topology: genesis.clone(), genesis, ..own.clone() }))
}

/// Deals replicas round the nodes, so that each has its share of replicas and of leaders.
fn found(plan: Topology, folders: &[u64]) -> Topology {
    let from = |first: u32| {
        let all = plan.nodes.iter().map(|member| member.id).zip(folders.iter().copied()).cycle();
        let (nodes, founders) =
            all.skip(first as usize).take(plan.wanted_replicas as usize).unzip();
        Replicas { nodes, founders, target: Vec::new() }
    };
    Topology {
        cluster_id: rand::random(),
        fingerprint_key: rand::random::<[u8; 16]>().into(),
        epoch: 1,
        catalog: Some(from(0)),
        shards: (1..=plan.wanted_shards).map(from).collect(),
        last_node_id: plan.nodes.last().map_or(0, |member| member.id),
        ..plan
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn config(id: NodeId) -> NodeConfig {
        let peers = (1..=4).map(|id| (id, format!("127.0.0.1:{id}"))).collect();
        NodeConfig { id: Some(id), peers, shards: 8, replicas: 3, ..NodeConfig::new("unused") }
    }

    fn identity(node: NodeId, genesis: Option<Topology>) -> Identity {
        Identity { node, folder_id: node * 10, topology: genesis.clone(), genesis, started: false }
    }

    fn hello(node: NodeId, genesis: Option<Topology>) -> HelloResponse {
        HelloResponse { identity: Some(identity(node, genesis)), plan: Some(config(node).plan()) }
    }

    fn founded() -> Topology {
        let hellos = [2, 3, 4].map(|node| hello(node, None));
        decide(&config(1), &identity(1, None), &hellos).unwrap().unwrap().genesis.unwrap()
    }

    #[test]
    fn only_the_first_node_founds_and_only_when_all_are_empty() {
        assert_eq!(founded().shards[0].founders, [20, 30, 40]);
        let some = [2, 3].map(|node| hello(node, None));
        assert_eq!(decide(&config(1), &identity(1, None), &some).unwrap(), None);
        let all = [1, 3, 4].map(|node| hello(node, None));
        assert_eq!(decide(&config(2), &identity(2, None), &all).unwrap(), None);
    }

    #[test]
    fn a_wiped_founder_adopts_the_cluster_that_most_peers_have() {
        let (ours, stray) = (founded(), founded());
        let hellos =
            [hello(2, Some(ours.clone())), hello(3, Some(ours.clone())), hello(4, Some(stray))];
        assert_eq!(
            decide(&config(1), &identity(1, None), &hellos).unwrap().unwrap().genesis,
            Some(ours)
        );
    }

    #[test]
    fn nodes_that_were_told_different_plans_do_not_found() {
        let hellos = [2, 3, 4].map(|node| HelloResponse {
            plan: Some(NodeConfig { shards: 6, ..config(node) }.plan()),
            ..hello(node, None)
        });
        assert!(decide(&config(1), &identity(1, None), &hellos).is_err());
    }

    #[test]
    fn every_node_gets_its_share_of_replicas_and_leaders() {
        let shards = founded().shards;
        for node in 1..=4 {
            assert_eq!(shards.iter().filter(|shard| shard.nodes.contains(&node)).count(), 6);
            assert_eq!(shards.iter().filter(|shard| shard.nodes[0] == node).count(), 2);
        }
    }
}

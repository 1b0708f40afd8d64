//! How a node on an empty folder comes to belong to a cluster.
//!
//! It asks its peers. If one has a cluster, it adopts that cluster's genesis. If *every* peer is as
//! empty as it is, the node with the lowest id founds the cluster and records each node's folder id.
//! A node whose disk was replaced therefore never founds a second cluster, and can tell from the
//! genesis that it is not the folder that once voted.

use std::time::Duration;

use futures::future::join_all;
use tercet_model::NodeId;
use tercet_proto::internal::{Genesis, HelloResponse, Identity, Member, Replicas, Topology};
use tercet_proto::link::{self, Link};
use tokio::time::{Instant, sleep, timeout};

use crate::{NodeConfig, NodeError};

const HELLO_TIMEOUT: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(50);
const REMINDER: Duration = Duration::from_secs(5);

/// The other nodes that this one was told about.
pub(crate) struct Neighbours(Vec<(NodeId, Link)>);

impl Neighbours {
    pub fn new(config: &NodeConfig) -> Result<Self, tonic::Status> {
        let others = config.peers.iter().filter(|(id, _)| **id != config.id);
        let links = others.map(|(&id, address)| Ok((id, link::remote(address)?)));
        links.collect::<Result<_, _>>().map(Self)
    }

    /// The answers of those that give one.
    async fn greet(&self) -> Vec<HelloResponse> {
        let hellos =
            self.0.iter().map(|(_, link)| timeout(HELLO_TIMEOUT, link::hello(link.clone())));
        join_all(hellos).await.into_iter().flatten().flatten().collect()
    }

    /// Waits until this node can found the cluster or adopt it.
    pub async fn find_cluster(
        &self,
        config: &NodeConfig,
        own: &Identity,
    ) -> Result<Genesis, NodeError> {
        let mut reminded = Instant::now();
        loop {
            let hellos = self.greet().await;
            if let Some(genesis) = decide(config, own, &hellos)? {
                return Ok(genesis);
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
            if let Some((genesis, holders)) = commonest(hellos.iter().filter_map(genesis))
                && holders * 2 > self.0.len() + 1
            {
                if cluster_id(genesis) != cluster {
                    return cluster_id(genesis);
                }
                return std::future::pending().await;
            }
            sleep(HELLO_TIMEOUT).await;
        }
    }
}

fn genesis(hello: &HelloResponse) -> Option<&Genesis> {
    hello.identity.as_ref()?.genesis.as_ref()
}

fn cluster_id(genesis: &Genesis) -> u64 {
    genesis.topology.as_ref().map_or(0, |topology| topology.cluster_id)
}

fn folder(hellos: &[HelloResponse], node: NodeId) -> Option<u64> {
    let mut identities = hellos.iter().filter_map(|hello| hello.identity.as_ref());
    identities.find(|identity| identity.node == node).map(|identity| identity.folder_id)
}

fn commonest<'a>(all: impl Iterator<Item = &'a Genesis> + Clone) -> Option<(&'a Genesis, usize)> {
    let holders = |one| all.clone().filter(|other| cluster_id(other) == cluster_id(one)).count();
    all.clone().map(|one| (one, holders(one))).max_by_key(|(_, holders)| *holders)
}

/// The genesis that the peers' answers allow, or `None` to ask again.
fn decide(
    config: &NodeConfig,
    own: &Identity,
    hellos: &[HelloResponse],
) -> Result<Option<Genesis>, NodeError> {
    let members = config.members();
    if let Some((genesis, _)) = commonest(hellos.iter().filter_map(genesis)) {
        if genesis.topology.as_ref().is_none_or(|topology| topology.nodes != members) {
            let problem =
                "the peers belong to another cluster, whose nodes are not those given here";
            return Err(NodeError::Config(problem.into()));
        }
        return Ok(Some(genesis.clone()));
    }
    let plan = (&members, config.shards, config.replicas);
    if let Some(other) = hellos.iter().find(|h| (&h.nodes, h.shards, h.replicas) != plan) {
        let node = other.identity.as_ref().map_or(0, |identity| identity.node);
        return Err(NodeError::Config(format!(
            "node {node} was started with other peers, shards or replicas; give all nodes the same"
        )));
    }
    if members[0].id != own.node {
        return Ok(None);
    }
    let others = members[1..].iter().map(|member| folder(hellos, member.id));
    let folder_ids = std::iter::once(Some(own.folder_id)).chain(others).collect::<Option<_>>();
    let topology = Some(place(members, config.shards, config.replicas));
    Ok(folder_ids.map(|folder_ids| Genesis { topology, folder_ids }))
}

/// Deals replicas round the nodes, so that each has its share of replicas and of leaders.
fn place(nodes: Vec<Member>, shards: u32, replicas: u32) -> Topology {
    let from = |first: u32| {
        let ids = nodes.iter().map(|member| member.id).cycle();
        Replicas { nodes: ids.skip(first as usize).take(replicas as usize).collect() }
    };
    Topology {
        cluster_id: rand::random(),
        fingerprint_key: rand::random::<[u8; 16]>().into(),
        epoch: 1,
        catalog: Some(from(0)),
        shards: (1..=shards).map(from).collect(),
        nodes,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn config(id: NodeId) -> NodeConfig {
        let peers = (1..=4).map(|id| (id, format!("127.0.0.1:{id}"))).collect();
        NodeConfig { peers, shards: 8, replicas: 3, ..NodeConfig::new(id, "unused") }
    }

    fn identity(node: NodeId, genesis: Option<Genesis>) -> Identity {
        Identity { node, folder_id: node * 10, genesis, started: false }
    }

    fn hello(node: NodeId, genesis: Option<Genesis>) -> HelloResponse {
        let identity = Some(identity(node, genesis));
        HelloResponse { identity, nodes: config(node).members(), shards: 8, replicas: 3 }
    }

    fn founded() -> Genesis {
        let hellos = [2, 3, 4].map(|node| hello(node, None));
        decide(&config(1), &identity(1, None), &hellos).unwrap().unwrap()
    }

    #[test]
    fn only_the_first_node_founds_and_only_when_all_are_empty() {
        assert_eq!(founded().folder_ids, [10, 20, 30, 40]);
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
        assert_eq!(decide(&config(1), &identity(1, None), &hellos).unwrap(), Some(ours));
    }

    #[test]
    fn nodes_that_were_told_different_plans_do_not_found() {
        let hellos = [2, 3, 4].map(|node| HelloResponse { shards: 6, ..hello(node, None) });
        assert!(decide(&config(1), &identity(1, None), &hellos).is_err());
    }

    #[test]
    fn every_node_gets_its_share_of_replicas_and_leaders() {
        let shards = founded().topology.unwrap().shards;
        for node in 1..=4 {
            assert_eq!(shards.iter().filter(|shard| shard.nodes.contains(&node)).count(), 6);
            assert_eq!(shards.iter().filter(|shard| shard.nodes[0] == node).count(), 2);
        }
    }
}

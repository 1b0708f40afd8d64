//! A cluster started by `tercet cluster up`, whose members are then managed one by one.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use rustix::process::Signal;
use serde::Deserialize;
use tercet_client::{Client, ReplicaState, ShardStatus, Status};
use tercet_model::{Layout, NodeId, ShardId, TxId};

use super::{Router, Sandbox, Service, eventually, tercet};

/// Options under which a few thousand triples force checkpoints, log purges and snapshots.
pub const TINY_MEMORY: &[&str] = &["--cache-mb", "1", "--buffer-mb", "1", "--wal-limit-mb", "1"];

pub struct Cluster {
    /// The `cluster up` process.
    pub supervisor: Service,
    pub router: Router,
    pub nodes: BTreeMap<NodeId, Service>,
    pub client: Client,
    pub ring: Layout,
    pub sandbox: Arc<Sandbox>,
    extra_routers: usize,
}

/// An entry of `cluster.json`.
#[derive(Deserialize)]
struct Member {
    role: Role,
    id: NodeId,
    pid: u32,
    command: Vec<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Role {
    Node,
    Router,
}

impl Cluster {
    /// A ready cluster. By default it has 4 nodes, 8 shards and 3 replicas, and node 4 is the one
    /// with no replica of the catalog.
    pub async fn up(options: &[&str]) -> Self {
        Self::up_in(&Sandbox::new().await, "data", options).await
    }

    /// Runs `cluster up` on a folder of the sandbox, which may hold a cluster already.
    pub async fn up_in(sandbox: &Arc<Sandbox>, folder: &str, options: &[&str]) -> Self {
        let command = [&[tercet(), "cluster", "up", "--data", folder], options].concat();
        let listing = sandbox.path(folder).join("cluster.json");
        let earlier = fs::read(&listing).unwrap_or_default();
        let Router { service: supervisor, grpc, http, .. } =
            Router::start(sandbox, &format!("cluster-{folder}"), &command).await;
        let members: Vec<Member> = eventually("cluster.json is written", async || {
            let json = fs::read(&listing).ok().filter(|json| *json != earlier);
            serde_json::from_slice(&json.unwrap_or_default())
        })
        .await;

        let (mut nodes, mut router) = (BTreeMap::new(), None);
        for Member { role, id, pid, command } in members {
            let adopt = |name: &str| Service::adopt(sandbox, name, command, pid);
            match role {
                Role::Node => _ = nodes.insert(id, adopt(&format!("restarted-node-{id}"))),
                Role::Router => router = Some(adopt("restarted-router")),
            }
        }
        let service = router.expect("cluster.json lists no router");
        let router = Router { service, grpc, http, sandbox: sandbox.clone() };
        let client = router.client();
        let ring = Layout::new(client.status().await.unwrap().shards.len() as u32, []);
        let sandbox = sandbox.clone();
        let cluster = Self { supervisor, router, nodes, client, ring, sandbox, extra_routers: 0 };
        cluster.settled().await;
        cluster
    }

    /// Starts one more router.
    pub async fn add_router(&mut self) -> Router {
        self.extra_routers += 1;
        let addresses: Vec<_> =
            self.nodes.values().map(|node| node.option("--listen").unwrap()).collect();
        let command = [tercet(), "router", "--nodes", &addresses.join(",")];
        Router::start(&self.sandbox, &format!("extra-router-{}", self.extra_routers), &command)
            .await
    }

    pub fn node(&mut self, id: NodeId) -> &mut Service {
        self.nodes.get_mut(&id).unwrap()
    }

    pub fn folder(&self, id: NodeId) -> PathBuf {
        self.sandbox.path(self.nodes[&id].option("--data").unwrap())
    }

    /// Every node but `id`.
    pub fn others(&self, id: NodeId) -> Vec<NodeId> {
        self.nodes.keys().copied().filter(|&other| other != id).collect()
    }

    /// `kill -9`, of all these nodes at once.
    pub async fn kill(&mut self, ids: &[NodeId]) {
        ids.iter().for_each(|id| self.nodes[id].signal(Signal::KILL));
        for &id in ids {
            self.node(id).ended().await;
        }
    }

    /// Starts these nodes again, and waits until the whole cluster has settled.
    pub async fn restart(&mut self, ids: &[NodeId]) {
        ids.iter().for_each(|&id| self.node(id).restart());
        self.settled().await;
    }

    pub async fn status(&self) -> Status {
        self.client.status().await.unwrap()
    }

    /// Waits until every group has a leader and every replica is current.
    pub async fn settled(&self) -> Status {
        eventually("every replica is current", async || {
            let status = self.client.status().await.map_err(|error| error.to_string())?;
            let shards = status.shards.iter().map(|shard| (shard.leader, &shard.replicas));
            let catalog = (status.catalog.leader, &status.catalog.replicas);
            let settled = shards.chain([catalog]).all(|(leader, replicas)| {
                leader.is_some() && replicas.iter().all(|r| r.state == ReplicaState::Current)
            });
            if settled { Ok(status) } else { Err(format!("{status:?}")) }
        })
        .await
    }

    /// Waits until every replica on a node has applied a transaction.
    pub async fn caught_up_to(&self, id: NodeId, tx: TxId) {
        eventually(&format!("node {id} has transaction {tx}"), async || {
            let replicas = self.status().await.shards.into_iter().flat_map(|shard| shard.replicas);
            let mut own = replicas.filter(|replica| replica.node == id);
            own.find(|replica| replica.tx < tx).map_or(Ok(()), Err)
        })
        .await;
    }

    /// Kills two nodes, and waits until the shards that keep a quorum have leaders.
    /// Returns the shards that do, and then those that do not.
    pub async fn kill_two(&mut self, ids: [NodeId; 2]) -> (Vec<ShardId>, Vec<ShardId>) {
        let broken = self.shards_on(&ids).await;
        self.kill(&ids).await;
        eventually("just the shards with a quorum have leaders", async || {
            let shards = self.status().await.shards;
            let led: Vec<_> = shards.iter().filter(|s| s.leader.is_some()).map(|s| s.id).collect();
            let right = shards.iter().all(|s| led.contains(&s.id) != broken.contains(&s.id));
            if right { Ok((led, broken.clone())) } else { Err(shards) }
        })
        .await
    }

    pub async fn catalog_leader(&self) -> NodeId {
        eventually("the catalog has a leader", async || {
            self.status().await.catalog.leader.ok_or("none")
        })
        .await
    }

    /// The shards that have a replica on every one of these nodes.
    pub async fn shards_on(&self, ids: &[NodeId]) -> Vec<ShardId> {
        let on_all = |shard: &&ShardStatus| {
            ids.iter().all(|&id| shard.replicas.iter().any(|replica| replica.node == id))
        };
        self.status().await.shards.iter().filter(on_all).map(|shard| shard.id).collect()
    }
}

//! A node's life: open the folder, find the cluster, start the replicas, serve, and shut down.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tercet_btree::{Cache, Options};

use tercet_model::NodeId;
use tercet_proto::MAX_MESSAGE_BYTES;
use tercet_proto::internal::greeter_server::GreeterServer;
use tercet_proto::internal::node_server::NodeServer;
use tercet_proto::internal::{HelloResponse, Identity, Join, Topology};
use tercet_proto::link::{self, Link};
use tercet_proto::members::Members;
use tercet_proto::topology::Group;
use tercet_raft::{Host, Peers};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::transport::server::TcpIncoming;

use crate::folder::Folder;
use crate::founding::{self, Neighbours};
use crate::gate::Gate;
use crate::replicas::{Keeper, Replicas};
use crate::service::{Greeting, Service};
use crate::{NodeConfig, NodeError};

/// How long a stopping node lets its open calls finish.
const DRAIN: Duration = Duration::from_millis(200);

/// A storage node that holds the lock on its folder.
pub struct Node {
    config: NodeConfig,
    folder: Folder,
    /// Holds the node's identity, as it is on disk.
    greeting: watch::Sender<HelloResponse>,
    gate: Gate,
}

impl Node {
    /// Checks the settings and locks the data folder, which it creates if need be.
    pub fn open(config: NodeConfig) -> Result<Self, NodeError> {
        config.validate()?;
        let folder = Folder::lock(&config.data_dir, config.disk.clone())?;
        let mut identity = folder.identity(config.id)?;
        if identity.genesis.is_some() {
            check_belongs(&config, &identity)?;
        } else {
            identity.node = config.id.unwrap_or(u64::from(config.join.is_none()));
        }
        let greeting = watch::Sender::new(HelloResponse {
            identity: Some(identity),
            plan: Some(config.plan()),
        });
        let gate = Gate::new(Routes::new(GreeterServer::new(Greeting(greeting.subscribe()))));
        Ok(Self { config, folder, greeting, gate })
    }

    /// A way to this node from the same process.
    pub fn link(&self) -> Link {
        link::local(self.gate.clone())
    }

    /// Serves until `shutdown` or its removal from the cluster, then checkpoints and closes the WAL.
    pub async fn run(
        self,
        listener: Option<TcpListener>,
        shutdown: CancellationToken,
    ) -> Result<(), NodeError> {
        let stopped = CancellationToken::new();
        let gate = self.gate.clone();
        let server = async {
            let Some(listener) = listener else { return Ok(()) };
            let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
            let serve =
                link::server().serve_with_incoming_shutdown(gate, incoming, stopped.cancelled());
            // Peers keep streams open for ever, so the graceful wait has to be cut short.
            let drained = async {
                stopped.cancelled().await;
                tokio::time::sleep(DRAIN).await;
            };
            tokio::select! {
                outcome = serve => outcome.map_err(NodeError::from),
                () = drained => Ok(()),
            }
        };
        let replicas = async {
            let _stop_server = stopped.drop_guard_ref();
            self.replicate(&shutdown).await
        };
        tokio::try_join!(server, replicas).map(drop)
    }

    fn identity(&self) -> Identity {
        self.greeting.borrow().identity.clone().unwrap_or_default()
    }

    fn save(&self, identity: Identity) -> Result<(), NodeError> {
        self.folder.save(&identity)?;
        self.greeting.send_modify(|hello| hello.identity = Some(identity));
        Ok(())
    }

    async fn replicate(&self, shutdown: &CancellationToken) -> Result<(), NodeError> {
        let neighbours = Neighbours::new(&self.config)
            .map_err(|status| NodeError::Config(status.message().into()))?;
        let identity = self.identity();
        if identity.genesis.is_none() {
            let found = async {
                match self.config.join.as_ref().zip(self.config.advertise.as_ref()) {
                    Some((seed, address)) => founding::join(seed, address, &identity).await,
                    None => neighbours.find_cluster(&self.config, &identity).await,
                }
            };
            let Some(found) = shutdown.run_until_cancelled(found).await else { return Ok(()) };
            self.save(found?)?;
            check_belongs(&self.config, &self.identity())?;
        }
        let Identity { node, folder_id, genesis, topology, .. } = self.identity();
        let members =
            Arc::new(Members::new(topology.unwrap_or_default(), Some((node, self.link()))));
        let (topology, replicas) =
            (members.topology(), Arc::new(Replicas::new(folder_id, members.clone())));
        let mut keeper = Keeper {
            node,
            folder: &self.folder,
            genesis: genesis.unwrap_or_default(),
            host: self.open_wal(node, &members).await?,
            options: Options {
                cache: Cache::new(self.config.cache_bytes),
                disk: self.folder.disk(),
                ..Options::default()
            },
            replicas: replicas.clone(),
            duties: BTreeMap::new(),
        };
        self.conform(&mut keeper, &topology).await?;
        let service =
            NodeServer::new(Service(replicas)).max_decoding_message_size(MAX_MESSAGE_BYTES);
        let cluster = topology.cluster_id;
        self.gate.open(cluster, node, Routes::new(service).add_service(keeper.host.service()));
        tracing::info!(node, cluster = %format_args!("{cluster:016x}"), "node is up");

        let outcome = tokio::select! {
            outcome = self.keep(&mut keeper, &members, topology.epoch, shutdown) => outcome,
            theirs = neighbours.outvoted(cluster) => {
                Err(NodeError::OtherCluster { path: self.folder.path().into(), ours: cluster, theirs })
            }
            Err(refusal) = self.announce(&members) => Err(refusal),
            never = members.follow_topology(&[]) => match never {},
        };
        keeper.shut_down().await;
        outcome
    }

    /// Acts on each topology after `epoch`, until the node stops or is removed.
    async fn keep(
        &self,
        keeper: &mut Keeper<'_>,
        members: &Members,
        mut epoch: u64,
        shutdown: &CancellationToken,
    ) -> Result<(), NodeError> {
        let mut topologies = members.subscribe();
        loop {
            let later = async {
                topologies.wait_for(|topology| topology.epoch > epoch).await.map(|new| new.clone())
            };
            let Some(Ok(topology)) = shutdown.run_until_cancelled(later).await else {
                return Ok(());
            };
            epoch = topology.epoch;
            self.save(Identity { topology: Some(Topology::clone(&topology)), ..self.identity() })?;
            self.conform(keeper, &topology).await?;
            if topology.member(keeper.node).is_none() {
                tracing::info!(
                    "this node has been removed from the cluster; its folder can be deleted"
                );
                return Ok(());
            }
        }
    }

    async fn conform(&self, keeper: &mut Keeper<'_>, topology: &Topology) -> Result<(), NodeError> {
        let shards =
            topology.shards.iter().filter(|shard| shard.nodes.contains(&keeper.node)).count();
        keeper.host.set_checkpoint_bytes(self.config.buffer_bytes / shards.max(1));
        keeper.conform(topology).await
    }

    /// Tells the catalog of a new address.
    async fn announce(&self, members: &Members) -> Result<(), NodeError> {
        let Identity { node: id, folder_id, .. } = self.identity();
        let known = members.topology().member(id).map(|member| member.address.clone());
        let Some(address) = self.config.advertise.clone().filter(|new| Some(new) != known.as_ref())
        else {
            return Ok(());
        };
        let topology = founding::announce(members, Join { id, address, folder_id }).await;
        members.learn(Some(topology.map_err(|status| NodeError::Config(status.message().into()))?));
        Ok(())
    }

    async fn open_wal(&self, node: NodeId, members: &Arc<Members>) -> Result<Host, NodeError> {
        let mut config = tercet_raft::Config::new(node, self.folder.wal());
        config.disk = self.folder.disk();
        config.wal_bytes = self.config.wal_bytes;
        config.group_name = |number| Group::from_number(number).to_string();
        let host = Host::open(config, Arc::new(RaftPeers(members.clone()))).await?;
        if !self.identity().started {
            self.save(Identity { started: true, ..self.identity() })?;
        }
        Ok(host)
    }
}

/// Refuses to run a folder with settings that are meant for another cluster, or for none.
fn check_belongs(config: &NodeConfig, identity: &Identity) -> Result<(), NodeError> {
    let (Some(genesis), Some(topology)) = (&identity.genesis, &identity.topology) else {
        return Ok(());
    };
    if topology.member(identity.node).is_none() {
        return Err(NodeError::Removed(identity.node));
    }
    let list = |topology: &Topology| {
        let nodes = topology.nodes.iter().map(|member| format!("{}={}", member.id, member.address));
        nodes.collect::<Vec<_>>().join(",")
    };
    let owner = if config.peers.is_empty() && config.advertise.is_none() && topology.nodes.len() > 1
    {
        format!(
            "node {} of a cluster, and must listen for its peers: {}",
            identity.node,
            list(topology)
        )
    } else if config.peers.is_empty() || genesis.nodes == config.plan().nodes {
        return Ok(());
    } else if genesis.nodes.len() == 1 {
        "a store that was founded alone; start it without peers, and let other nodes join it".into()
    } else {
        format!("another cluster, whose peers are {}", list(genesis))
    };
    Err(NodeError::Config(format!("{} belongs to {owner}", config.data_dir.display())))
}

struct RaftPeers(Arc<Members>);

impl Peers for RaftPeers {
    fn link(&self, node: NodeId) -> Option<Link> {
        self.0.link(node).ok()
    }
}

//! A node's life: open the folder, find the cluster, start the replicas, serve, and shut down.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tercet_btree::{Cache, Options};
use tercet_disk::OsDisk;
use tercet_model::NodeId;
use tercet_proto::MAX_MESSAGE_BYTES;
use tercet_proto::internal::greeter_server::GreeterServer;
use tercet_proto::internal::node_server::NodeServer;
use tercet_proto::internal::{HelloResponse, Identity, Topology};
use tercet_proto::keys::Group;
use tercet_proto::link::{self, Link, Links};
use tercet_raft::{Host, Origin, Peers};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::transport::server::TcpIncoming;

use crate::catalog::CatalogReplica;
use crate::folder::Folder;
use crate::founding::Neighbours;
use crate::gate::Gate;
use crate::replica::Launch;
use crate::service::{Greeting, Service};
use crate::shard::ShardReplica;
use crate::{NodeConfig, NodeError};

/// How long a stopping node lets its open calls finish.
const DRAIN: Duration = Duration::from_millis(200);

/// A storage node that holds the lock on its folder.
pub struct Node {
    config: NodeConfig,
    folder: Folder,
    identity: Identity,
    greeting: watch::Sender<HelloResponse>,
    gate: Gate,
}

impl Node {
    /// Checks the settings and locks the data folder, which it creates if need be.
    pub fn open(config: NodeConfig) -> Result<Self, NodeError> {
        config.validate()?;
        let folder = Folder::lock(&config.data_dir, Arc::new(OsDisk))?;
        let identity = folder.identity(config.id)?;
        if let Some(topology) = identity.genesis.as_ref().and_then(|g| g.topology.as_ref()) {
            check_plan(&config, topology)?;
        }
        let greeting = watch::Sender::new(HelloResponse {
            identity: Some(identity.clone()),
            nodes: config.members(),
            shards: config.shards,
            replicas: config.replicas,
        });
        let greeter = GreeterServer::new(Greeting(greeting.subscribe()));
        let gate = Gate::new(config.id, Routes::new(greeter));
        Ok(Self { config, folder, identity, greeting, gate })
    }

    /// A way to this node from the same process.
    pub fn link(&self) -> Link {
        link::local(self.gate.clone())
    }

    /// Serves until `shutdown`, then checkpoints and closes the WAL.
    pub async fn run(
        mut self,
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

    async fn replicate(&mut self, shutdown: &CancellationToken) -> Result<(), NodeError> {
        let invalid = |status: tonic::Status| NodeError::Config(status.message().into());
        let neighbours = Neighbours::new(&self.config).map_err(invalid)?;
        if self.identity.genesis.is_none() {
            let found = neighbours.find_cluster(&self.config, &self.identity);
            let Some(genesis) = shutdown.run_until_cancelled(found).await else { return Ok(()) };
            self.identity.genesis = Some(genesis?);
            self.folder.save(&self.identity)?;
            self.greeting.send_modify(|hello| hello.identity = Some(self.identity.clone()));
        }
        let genesis = self.identity.genesis.clone().unwrap_or_default();
        let founder = genesis.folder_ids.contains(&self.identity.folder_id);
        let topology = genesis.topology.unwrap_or_default();
        let cluster = topology.cluster_id;
        let links = Links::new(topology, Some((self.config.id, self.link()))).map_err(invalid)?;
        let links = Arc::new(links);

        let host = self.open_wal(&links).await?;
        // Dropping the set ends the leaders' background work.
        let mut duties = JoinSet::new();
        let service = self.start_replicas(&host, &links, founder, &mut duties).await?;
        let service = NodeServer::new(service).max_decoding_message_size(MAX_MESSAGE_BYTES);
        self.gate.open(cluster, Routes::new(service).add_service(host.service()));
        tracing::info!(node = self.config.id, cluster = %format_args!("{cluster:016x}"), "node is up");

        let outvoted = shutdown.run_until_cancelled(neighbours.outvoted(cluster)).await;
        duties.shutdown().await;
        host.shutdown().await;
        outvoted.map_or(Ok(()), |theirs| {
            Err(NodeError::OtherCluster { path: self.folder.path().into(), ours: cluster, theirs })
        })
    }

    fn held(&self, topology: &Topology) -> Vec<Group> {
        topology
            .groups()
            .filter(|&group| topology.replicas(group).contains(&self.config.id))
            .collect()
    }

    async fn open_wal(&mut self, links: &Arc<Links>) -> Result<Host, NodeError> {
        let shards =
            self.held(links.topology()).into_iter().filter(|&group| group != Group::Catalog);
        let mut config = tercet_raft::Config::new(self.config.id, self.folder.wal());
        config.disk = self.folder.disk();
        config.checkpoint_bytes = self.config.buffer_bytes / shards.count().max(1);
        config.wal_bytes = self.config.wal_bytes;
        let host = Host::open(config, Arc::new(RaftPeers(links.clone()))).await?;
        if !self.identity.started {
            self.identity.started = true;
            self.folder.save(&self.identity)?;
        }
        Ok(host)
    }

    async fn start_replicas(
        &self,
        host: &Host,
        links: &Arc<Links>,
        founder: bool,
        duties: &mut JoinSet<()>,
    ) -> Result<Service, NodeError> {
        let topology = links.topology();
        let key = topology.key().map_err(|error| NodeError::Config(error.to_string()))?;
        let options = Options {
            promotion_threshold: self.config.promotion_threshold,
            cache: Cache::new(self.config.cache_bytes),
            disk: self.folder.disk(),
            ..Options::default()
        };
        let mut service = Service { catalog: None, shards: BTreeMap::new() };
        for group in self.held(topology) {
            let members = topology.replicas(group).to_vec();
            let origin =
                if founder { Origin::Founder { members } } else { Origin::Amnesiac { members } };
            let (dir, options) = (self.folder.replica(group), options.clone());
            let launch = Launch { host, group, dir, options, origin };
            match group {
                Group::Catalog => {
                    let catalog = Arc::new(CatalogReplica::start(launch, topology.clone()).await?);
                    duties.spawn(catalog.clone().enforce_retention());
                    service.catalog = Some(catalog);
                }
                Group::Shard(id) => {
                    let shard = Arc::new(ShardReplica::start(launch, id, key).await?);
                    duties.spawn(shard.clone().follow_catalog(links.clone()));
                    service.shards.insert(id, shard);
                }
            }
        }
        Ok(service)
    }
}

/// Refuses to run a cluster's node as if it were another kind of store.
fn check_plan(config: &NodeConfig, topology: &Topology) -> Result<(), NodeError> {
    if topology.nodes == config.members() {
        return Ok(());
    }
    let nodes = topology.nodes.iter().map(|member| format!("{}={}", member.id, member.address));
    let owner = match topology.nodes.as_slice() {
        [only] if only.address.is_empty() => {
            "an embedded store; open it with `tercet serve`".into()
        }
        _ => format!("another cluster, whose peers are {}", nodes.collect::<Vec<_>>().join(",")),
    };
    Err(NodeError::Config(format!("{} belongs to {owner}", config.data_dir.display())))
}

struct RaftPeers(Arc<Links>);

impl Peers for RaftPeers {
    fn link(&self, node: NodeId) -> Option<Link> {
        self.0.link(node)
    }
}

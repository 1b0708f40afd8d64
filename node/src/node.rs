//! A node's life: open the folder, find the cluster, start the replicas, serve, and shut down.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use tercet_btree::{Cache, Options, Workroom};

use tercet_disk::PatientDisk;
use tercet_model::NodeId;
use tercet_proto::MAX_MESSAGE_BYTES;
use tercet_proto::internal::greeter_server::GreeterServer;
use tercet_proto::internal::node_server::NodeServer;
use tercet_proto::internal::{HelloResponse, Identity, Join, Topology};
use tercet_proto::link::{self, Link};
use tercet_proto::members::Members;
use tercet_proto::observe;
use tercet_proto::topology::Group;
use tercet_raft::{Host, Peers};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tonic::service::Routes;

use crate::folder::Folder;
use crate::founding::{self, Neighbours};
use crate::gate::Gate;
use crate::keeper::{Keeper, Relapses};
use crate::monitor::Monitor;
use crate::replicas::Replicas;
use crate::service::{Greeting, Service};
use crate::{NodeConfig, NodeError};

/// How long a stopping node lets its open calls finish.
const DRAIN: Duration = Duration::from_millis(200);

/// How often a node looks at its replicas and at the room on its disk.
const LOOK_EVERY: Duration = Duration::from_millis(200);

/// A storage node that holds the lock on its folder.
pub struct Node {
    config: NodeConfig,
    folder: Arc<Folder>,
    /// Holds the node's identity, as it is on disk.
    greeting: watch::Sender<HelloResponse>,
    gate: Gate,
    monitor: Arc<Monitor>,
}

impl Node {
    /// Checks the settings and locks the data folder, which it creates if need be.
    pub fn open(config: NodeConfig) -> Result<Self, NodeError> {
        config.validate()?;
        let folder = Arc::new(Folder::lock(&config.data_dir, config.disk.clone())?);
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
        let monitor = Monitor::new(&folder, &config);
        Ok(Self { config, folder, greeting, gate, monitor })
    }

    /// A way to this node from the same process.
    pub fn link(&self) -> Link {
        link::local(self.gate.clone())
    }

    /// The node's health, readiness and metrics, to be served over HTTP.
    pub fn pages(&self) -> axum::Router {
        self.monitor.clone().pages()
    }

    /// Serves until `shutdown` or its removal from the cluster, then checkpoints and closes the WAL.
    pub fn run(
        self,
        listener: Option<TcpListener>,
        shutdown: CancellationToken,
    ) -> BoxFuture<'static, Result<(), NodeError>> {
        // Boxed, so that the whole server is compiled in this crate and not in each caller.
        Box::pin(self.serve(listener, shutdown))
    }

    async fn serve(
        self,
        listener: Option<TcpListener>,
        shutdown: CancellationToken,
    ) -> Result<(), NodeError> {
        let stopped = CancellationToken::new();
        let gate = self.gate.clone();
        let server = async {
            let Some(listener) = listener else { return Ok(()) };
            let incoming = self.config.transport.door(listener).incoming();
            let serve =
                link::server().serve_with_incoming_shutdown(gate, incoming, stopped.cancelled());
            // Peers keep streams open for ever, so the graceful wait has to be cut short.
            let drained = async {
                stopped.cancelled().await;
                sleep(DRAIN).await;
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

    async fn save(&self, identity: Identity) -> Result<(), NodeError> {
        let saved = identity.clone();
        self.folder.run(move |folder| folder.save(&saved)).await?;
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
                    Some((seed, address)) => {
                        founding::join(seed, address, &identity, &self.config.transport).await
                    }
                    None => neighbours.find_cluster(&self.config, &identity).await,
                }
            };
            let Some(found) = shutdown.run_until_cancelled(found).await else { return Ok(()) };
            self.save(found?).await?;
            check_belongs(&self.config, &self.identity())?;
        }
        let Identity { node, topology, .. } = self.identity();
        let (topology, disk) = (topology.unwrap_or_default(), &self.folder.disk);
        let cluster = topology.cluster_id;
        let members = Arc::new(Members::new(
            topology,
            Some((node, self.link())),
            self.config.transport.clone(),
        ));
        let stop = shutdown.child_token();
        let _watch = AbortOnDropHandle::new(tokio::spawn(watch_room(disk.clone(), stop.clone())));
        let belong = async {
            let _stop = stop.drop_guard_ref();
            tokio::select! {
                () = stop.cancelled() => Ok(()),
                theirs = neighbours.outvoted(cluster) => {
                    Err(NodeError::OtherCluster { path: self.folder.path().into(), ours: cluster, theirs })
                }
                Err(refusal) = self.announce(&members) => Err(refusal),
                never = members.follow_topology(&[]) => match never {},
            }
        };
        let host = async {
            let _stop = stop.drop_guard_ref();
            self.host_through_failures(&members, &stop).await
        };
        let (belonged, hosted) = tokio::join!(belong, host);
        belonged.and(hosted)
    }

    /// After a failed write or fsync only the files can be trusted, so it starts again from them.
    async fn host_through_failures(
        &self,
        members: &Arc<Members>,
        stop: &CancellationToken,
    ) -> Result<(), NodeError> {
        let (disk, mut relapses, mut has_served) = (&self.folder.disk, Relapses::default(), false);
        loop {
            disk.set_patient(true);
            let outcome = Box::pin(self.host(members, stop, &mut has_served)).await;
            let Some(failure) = disk.failure().filter(|_| outcome.is_err()) else { return outcome };
            if stop.is_cancelled() {
                return Ok(());
            }
            // On a first start the cause is more likely a wrong folder or a lack of permission.
            if !has_served {
                return outcome;
            }
            tracing::error!("reopening all files, because the disk failed: {failure}");
            self.gate.close(format!("its disk failed: {failure}"));
            if stop.run_until_cancelled(sleep(relapses.wait())).await.is_none() {
                return Ok(());
            }
            relapses.cured();
            disk.forget_failure();
        }
    }

    /// Opens the WAL and the replicas, serves them, and closes them.
    async fn host(
        &self,
        members: &Arc<Members>,
        stop: &CancellationToken,
        has_served: &mut bool,
    ) -> Result<(), NodeError> {
        let (host, disk) = (self.open_wal(members).await?, &self.folder.disk);
        let Identity { node, folder_id, genesis, topology, .. } = self.identity();
        let replicas = Arc::new(Replicas::new(folder_id, disk.full(), members.clone()));
        let cache = Cache::new(self.config.cache_bytes);
        let workroom = Workroom::new(self.config.buffer_bytes / 4);
        let sizes = self.config.tree_sizes();
        let mut keeper = Keeper {
            node,
            folder: self.folder.clone(),
            genesis: genesis.unwrap_or_default(),
            host,
            options: Options {
                cache,
                workroom,
                sizes,
                lazy_merges: self.config.tidy,
                disk: Arc::new(disk.clone()),
                ..Options::default()
            },
            buffer_bytes: self.config.buffer_bytes,
            replicas: replicas.clone(),
            duties: BTreeMap::new(),
            rebuilds: BTreeMap::new(),
        };
        let serve = async {
            let topology = Arc::new(topology.unwrap_or_default());
            keeper.conform(&topology).await?;
            let service =
                NodeServer::new(Service(replicas)).max_decoding_message_size(MAX_MESSAGE_BYTES);
            let cluster = topology.cluster_id;
            // Raft's own calls are left unobserved: its lag says more, and costs its path nothing.
            let routes = observe::members(Routes::new(service)).add_service(keeper.host.service());
            self.gate.open(cluster, node, routes);
            self.monitor.serving(&keeper.replicas, &keeper.options.cache);
            tracing::info!(node, cluster = %format_args!("{cluster:016x}"), "node is up");
            *has_served = true;
            self.keep(&mut keeper, members, topology, stop).await
        };
        let outcome = serve.await;
        self.monitor.stopped();
        disk.set_patient(false);
        keeper.shut_down().await;
        outcome
    }

    /// Acts on each later topology and on each failure, until the node stops or is removed.
    async fn keep(
        &self,
        keeper: &mut Keeper,
        members: &Members,
        mut topology: Arc<Topology>,
        stop: &CancellationToken,
    ) -> Result<(), NodeError> {
        let mut topologies = members.subscribe();
        while !stop.is_cancelled() {
            let latest = topologies.borrow_and_update().clone();
            if latest.epoch > topology.epoch {
                topology = latest;
                let saved = Some(Topology::clone(&topology));
                self.save(Identity { topology: saved, ..self.identity() }).await?;
                keeper.conform(&topology).await?;
            }
            if topology.member(keeper.node).is_none() {
                tracing::info!(
                    "this node has been removed from the cluster; its folder can be deleted"
                );
                break;
            }
            keeper.mend(&topology).await?;
            stop.run_until_cancelled(timeout(LOOK_EVERY, topologies.changed())).await;
        }
        Ok(())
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

    /// A damaged WAL is set aside if other nodes have all of this node's groups.
    async fn open_wal(&self, members: &Arc<Members>) -> Result<Host, NodeError> {
        let Identity { node, topology, .. } = self.identity();
        let mut config = tercet_raft::Config::new(node, self.folder.wal());
        config.disk = Arc::new(self.folder.disk.clone());
        config.disk_full = self.folder.disk.full();
        if self.config.tidy {
            config.may_tidy = self.folder.disk.roomy();
        }
        config.buffer_bytes = self.config.buffer_bytes;
        config.wal_bytes = self.config.wal_bytes;
        config.segment_bytes = (config.wal_bytes / 4).clamp(32 << 10, config.segment_bytes);
        config.cache_bytes = config.cache_bytes.min(self.config.buffer_bytes / 16);
        config.group_name = |number| Group::from_number(number).to_string();
        let (peers, topology) =
            (Arc::new(RaftPeers(members.clone())), topology.unwrap_or_default());
        let has_copies = topology.held_by(node).all(|group| topology.replicas(group).len() > 1);
        let host = match Host::open(config.clone(), peers.clone()).await {
            Err(damage @ tercet_raft::Error::Damaged { .. }) if has_copies => {
                tracing::error!(
                    "the WAL is in quarantine, and its groups are being rebuilt: {damage}"
                );
                // As a new folder it is no founder, so it rejoins each group without its old votes.
                self.save(Identity {
                    folder_id: rand::random(),
                    started: false,
                    ..self.identity()
                })
                .await?;
                self.folder.run(Folder::set_wal_aside).await?;
                Host::open(config, peers).await?
            }
            host => host?,
        };
        if !self.identity().started {
            self.save(Identity { started: true, ..self.identity() }).await?;
        }
        Ok(host)
    }
}

/// Keeps track of the room on the disk. A node that is stopping does not wait for any.
async fn watch_room(disk: PatientDisk, stop: CancellationToken) {
    loop {
        let looked = disk.clone();
        _ = tokio::task::spawn_blocking(move || looked.look()).await;
        sleep(LOOK_EVERY).await;
        if stop.is_cancelled() {
            disk.set_patient(false);
        }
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

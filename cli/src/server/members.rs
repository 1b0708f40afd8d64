//! `serve`, `node` and `router`.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::pin::pin;

use anyhow::{Result, ensure};
use clap::Args;
use futures::FutureExt;
use tercet_model::NodeId;
use tercet_node::{Node, NodeConfig};
use tercet_proto::auth::Access;
use tercet_router::{Router, Seeds};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tracing::info;

use super::access::AccessFlags;
use super::doors::{FrontDoors, Listeners};
use super::exposure::Exposure;
use super::flags::{Tuning, bind, parse_address};
use super::logs::Logs;
use super::node_http::NodeHttp;
use super::protection::Protection;
use super::tls::{Tls, TlsFlags};
use crate::signals::StopSignals;

pub const DEFAULT_SHARDS: u32 = 8;

/// Three replicas, or as many as a smaller cluster has nodes.
pub fn default_replicas(nodes: usize) -> u32 {
    nodes.clamp(1, 3) as u32
}

#[derive(Args)]
pub struct Serve {
    #[command(flatten)]
    pub logs: Logs,
    /// The data folder, which is created if need be
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    #[command(flatten)]
    doors: FrontDoors,
    #[command(flatten)]
    access: AccessFlags,
    /// Where to listen for other nodes, so that they can join this store
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    listen: Option<SocketAddr>,
    /// Where other nodes reach this one [default: the address that --listen binds]
    #[arg(long, value_name = "HOST:PORT", requires = "listen")]
    advertise: Option<String>,
    /// How many shards a new store has
    #[arg(long, value_name = "N", default_value_t = 4)]
    shards: u32,
    #[command(flatten)]
    tls: TlsFlags,
    #[command(flatten)]
    tuning: Tuning,
}

impl Serve {
    pub async fn run(self) -> Result<()> {
        let signals = StopSignals::catch()?;
        let access = self.access.open()?;
        let (authenticated, doors) = (self.access.is_on(), self.doors.addresses());
        let protection = Protection::of_store(&self.data, authenticated, self.tls.insecure)?;
        let mut config = NodeConfig::new(self.data);
        let tls =
            self.tls.load(Exposure { authenticated, doors, listen: self.listen, dials: false })?;
        config.transport = tls.transport.clone();
        config.advertise = self.advertise;
        config.shards = self.shards;
        self.tuning.apply(&mut config);
        let (node, listener) = open_node(config, self.listen).await?;
        let (stop_router, stop_node) = (CancellationToken::new(), CancellationToken::new());
        let router =
            start_router(Seeds::Local(node.link()), access, self.doors, tls, stop_router.clone())
                .await?;
        protection.record()?;

        // The node outlives the router, whose last calls need it. If either ends, both stop.
        let router = router.inspect(|_| stop_node.cancel());
        let node = node.run(listener, stop_node.clone()).inspect(|_| stop_router.cancel());
        let both = async {
            let (node, router) = tokio::join!(node, router);
            node?;
            router
        };
        until_stopped(both, signals, &stop_router).await
    }
}

#[derive(Args)]
pub struct RunNode {
    #[command(flatten)]
    pub logs: Logs,
    /// This node's number, from 1 [default: the folder's, the next free one, or 1]
    #[arg(long, value_name = "N")]
    pub id: Option<NodeId>,
    /// The data folder, which is created if need be
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// Where to listen for other members
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    listen: SocketAddr,
    #[command(flatten)]
    http: NodeHttp,
    /// Every founding node, this one included, separated by commas
    #[arg(long, requires = "id", value_name = "ID=HOST:PORT", value_delimiter = ',')]
    #[arg(value_parser = parse_peer)]
    peers: Vec<(NodeId, String)>,
    /// A node of the cluster to join, if the folder is empty
    #[arg(long, value_name = "HOST:PORT", conflicts_with = "peers")]
    join: Option<String>,
    /// Where other members reach this node [default: as in --peers, or the address it binds]
    #[arg(long, value_name = "HOST:PORT")]
    advertise: Option<String>,
    /// How many shards a new cluster has
    #[arg(long, value_name = "N", default_value_t = DEFAULT_SHARDS)]
    shards: u32,
    /// How many nodes hold each shard of a new cluster [default: 3, or all if there are fewer]
    #[arg(long, value_name = "N")]
    replicas: Option<u32>,
    #[command(flatten)]
    tls: TlsFlags,
    #[command(flatten)]
    access: AccessFlags,
    #[command(flatten)]
    tuning: Tuning,
}

fn parse_peer(text: &str) -> Result<(NodeId, String), &'static str> {
    let peer = text.split_once('=').and_then(|(id, at)| Some((id.trim().parse().ok()?, at.into())));
    peer.ok_or("expected ID=HOST:PORT, like 1=10.0.0.1:7401")
}

impl RunNode {
    pub async fn run(self) -> Result<()> {
        let signals = StopSignals::catch()?;
        let mut config = NodeConfig::new(self.data);
        let access = self.access.open()?;
        let (authenticated, doors) = (access.is_on(), self.http.addresses());
        let tls = self.tls.load(Exposure {
            authenticated,
            doors,
            listen: Some(self.listen),
            dials: true,
        })?;
        config.transport = tls.transport.clone();
        (config.id, config.join, config.advertise) = (self.id, self.join, self.advertise);
        config.peers = BTreeMap::from_iter(self.peers.iter().cloned());
        ensure!(config.peers.len() == self.peers.len(), "--peers gives one id twice");
        config.shards = self.shards;
        config.replicas = self.replicas.unwrap_or(default_replicas(self.peers.len()));
        self.tuning.apply(&mut config);
        #[cfg(debug_assertions)]
        super::faults::listen(Some(&mut config))?;
        super::limits::allow_open_files();
        let (node, listener) = open_node(config, Some(self.listen)).await?;
        let _pages = self.http.serve(&node, &tls, &access).await?;

        let stop = CancellationToken::new();
        let node = async { Ok(node.run(listener, stop.clone()).await?) };
        until_stopped(node, signals, &stop).await
    }
}

/// Opens a node with its listener, whose address it advertises unless it has been given one.
async fn open_node(
    mut config: NodeConfig,
    listen: Option<SocketAddr>,
) -> Result<(Node, Option<TcpListener>)> {
    let Some(listen) = listen else { return Ok((Node::open(config)?, None)) };
    let listener = bind(listen, "--listen").await;
    let address = listener.as_ref().map_or(Ok(listen), TcpListener::local_addr)?;
    if config.peers.is_empty() && config.advertise.is_none() {
        ensure!(
            !address.ip().is_unspecified(),
            "other members cannot reach a node at {listen}: add --advertise HOST:PORT"
        );
        config.advertise = Some(address.to_string());
    }
    // In this order, so that a second process hears about the folder and not about the port.
    let (node, listener) = (Node::open(config)?, listener?);
    info!("listening on {address}");
    Ok((node, Some(listener)))
}

#[derive(Args)]
pub struct RunRouter {
    #[command(flatten)]
    pub logs: Logs,
    /// Some of the cluster's nodes, separated by commas. The router learns the rest from them
    #[arg(long, required = true, value_name = "HOST:PORT", value_delimiter = ',')]
    nodes: Vec<String>,
    #[command(flatten)]
    tls: TlsFlags,
    #[command(flatten)]
    access: AccessFlags,
    #[command(flatten)]
    doors: FrontDoors,
}

impl RunRouter {
    pub async fn run(self) -> Result<()> {
        let signals = StopSignals::catch()?;
        #[cfg(debug_assertions)]
        super::faults::listen(None)?;
        let stop = CancellationToken::new();
        let access = self.access.open()?;
        let (authenticated, doors) = (self.access.is_on(), self.doors.addresses());
        let tls = self.tls.load(Exposure { authenticated, doors, listen: None, dials: true })?;
        let router =
            start_router(Seeds::Addresses(self.nodes), access, self.doors, tls, stop.clone())
                .await?;
        until_stopped(router, signals, &stop).await
    }
}

/// Binds a router's ports, and returns the future that runs it.
async fn start_router(
    seeds: Seeds,
    access: Access,
    doors: FrontDoors,
    tls: Tls,
    stop: CancellationToken,
) -> Result<impl Future<Output = Result<()>>> {
    let mut router =
        doors.configure(Router::new(seeds)?.transport(tls.transport.clone()).access(access));
    let Listeners { grpc, http, zeromq } = doors.bind().await?;
    let [grpc, http] =
        [grpc, http].map(|it| tls.door(it).max_connections(doors.limits.max_connections));
    info!("gRPC is on {} and HTTP is on {}", grpc.url()?, http.url()?);
    info!("the console is on {}/", http.url()?);
    for (socket, name, listener) in zeromq {
        info!("ZeroMQ {name} is on tcp://{}", listener.local_addr()?);
        router = router.zeromq(socket, listener);
    }
    Ok(async move { Ok(router.run(grpc, http, stop).await?) })
}

/// Runs `member` to its end, and asks it to stop when a signal comes.
async fn until_stopped(
    member: impl Future<Output = Result<()>>,
    mut signals: StopSignals,
    stop: &CancellationToken,
) -> Result<()> {
    let mut member = pin!(member);
    tokio::select! {
        result = &mut member => return result,
        () = signals.next() => {}
    }
    info!("shutting down");
    stop.cancel();
    member.await
}

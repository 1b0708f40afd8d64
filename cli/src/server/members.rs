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
use tercet_router::{Router, Seeds};
use tokio_util::sync::CancellationToken;
use tracing::info;

use super::flags::{FrontDoors, Tuning, bind, parse_address};
use crate::signals::StopSignals;

pub const DEFAULT_SHARDS: u32 = 8;

/// Three replicas, or as many as a smaller cluster has nodes.
pub fn default_replicas(nodes: usize) -> u32 {
    nodes.clamp(1, 3) as u32
}

#[derive(Args)]
pub struct Serve {
    /// The data folder, which is created if need be
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    #[command(flatten)]
    doors: FrontDoors,
    /// How many shards a new store has
    #[arg(long, value_name = "N", default_value_t = 4)]
    shards: u32,
    #[command(flatten)]
    tuning: Tuning,
}

impl Serve {
    pub async fn run(self) -> Result<()> {
        let signals = StopSignals::catch()?;
        let mut config = NodeConfig::new(1, self.data);
        config.shards = self.shards;
        self.tuning.apply(&mut config);
        // Before binding, so that a second process hears about the folder and not about a port.
        let node = Node::open(config)?;
        let (stop_router, stop_node) = (CancellationToken::new(), CancellationToken::new());
        let router =
            start_router(Seeds::Local(node.link()), self.doors, stop_router.clone()).await?;

        // The node outlives the router, whose last calls need it. If either fails, both stop.
        let router = router.inspect(|_| stop_node.cancel());
        let node = node.run(None, stop_node.clone()).inspect(|_| stop_router.cancel());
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
    /// This node's number, from 1
    #[arg(long, value_name = "N")]
    pub id: NodeId,
    /// The data folder, which is created if need be
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// Where to listen for other members
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    listen: SocketAddr,
    /// Every founding node, this one included, separated by commas
    #[arg(long, required = true, value_name = "ID=HOST:PORT", value_delimiter = ',')]
    #[arg(value_parser = parse_peer)]
    peers: Vec<(NodeId, String)>,
    /// How many shards a new cluster has
    #[arg(long, value_name = "N", default_value_t = DEFAULT_SHARDS)]
    shards: u32,
    /// How many nodes hold each shard of a new cluster [default: 3, or all if there are fewer]
    #[arg(long, value_name = "N")]
    replicas: Option<u32>,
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
        let mut config = NodeConfig::new(self.id, self.data);
        config.peers = BTreeMap::from_iter(self.peers.iter().cloned());
        ensure!(config.peers.len() == self.peers.len(), "--peers gives one id twice");
        config.shards = self.shards;
        config.replicas = self.replicas.unwrap_or(default_replicas(self.peers.len()));
        self.tuning.apply(&mut config);
        let node = Node::open(config)?;
        let listener = bind(self.listen, "--listen").await?;
        info!("listening on {}", listener.local_addr()?);

        let stop = CancellationToken::new();
        let node = async { Ok(node.run(Some(listener), stop.clone()).await?) };
        until_stopped(node, signals, &stop).await
    }
}

#[derive(Args)]
pub struct RunRouter {
    /// Some of the cluster's nodes, separated by commas. The router learns the rest from them
    #[arg(long, required = true, value_name = "HOST:PORT", value_delimiter = ',')]
    nodes: Vec<String>,
    #[command(flatten)]
    doors: FrontDoors,
}

impl RunRouter {
    pub async fn run(self) -> Result<()> {
        let signals = StopSignals::catch()?;
        let stop = CancellationToken::new();
        let router = start_router(Seeds::Addresses(self.nodes), self.doors, stop.clone()).await?;
        until_stopped(router, signals, &stop).await
    }
}

/// Binds a router's ports, and returns the future that runs it.
async fn start_router(
    seeds: Seeds,
    doors: FrontDoors,
    stop: CancellationToken,
) -> Result<impl Future<Output = Result<()>>> {
    let router = Router::new(seeds)?;
    let (grpc, http) = doors.bind().await?;
    info!("gRPC is on http://{} and HTTP is on http://{}", grpc.local_addr()?, http.local_addr()?);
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

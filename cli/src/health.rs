//! `health`, for container health checks.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;
use tercet_client::Client;

use crate::console::print;

const PATIENCE: Duration = Duration::from_secs(4);

#[derive(Args)]
pub struct Health {
    /// Ask this node instead of a router
    #[arg(long, value_name = "HOST:PORT")]
    node: Option<String>,
}

impl Health {
    pub async fn run(self, client: &Client) -> Result<()> {
        if let Some(address) = self.node {
            let node = tercet_node::probe(&address).await;
            let node =
                node.map_err(|cause| anyhow!("the node at {address} is not well: {cause}"))?;
            return print(&format!("node {node} is well\n"));
        }
        let status = tokio::time::timeout(PATIENCE, client.status()).await;
        let status = status.ok().context("the router did not answer in time")??;
        ensure!(status.catalog.leader.is_some(), "the catalog has no leader");
        let leaderless = status.shards.iter().find(|shard| shard.leader.is_none());
        leaderless.map_or_else(
            || print("ready\n"),
            |shard| Err(anyhow!("shard {} has no leader", shard.id)),
        )
    }
}

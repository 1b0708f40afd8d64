//! `health`, for container health checks.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use tercet_client::{Client, ErrorKind};

use crate::certs::MemberFlags;
use crate::console::print;

const PATIENCE: Duration = Duration::from_secs(4);

#[derive(Args)]
pub struct Health {
    /// Ask this node instead of a router
    #[arg(long, value_name = "HOST:PORT")]
    node: Option<String>,
    #[command(flatten)]
    member: MemberFlags,
}

impl Health {
    pub async fn run(self, client: &Client) -> Result<()> {
        let Some(address) = self.node else {
            let ready = tokio::time::timeout(PATIENCE, router(client)).await;
            return ready.ok().context("the router did not answer in time")?;
        };
        let node = tercet_node::probe(&address, &self.member.load()?).await;
        let node = node.map_err(|cause| anyhow!("the node at {address} is not well: {cause}"))?;
        print(&format!("node {node} is well\n"))
    }
}

async fn router(client: &Client) -> Result<()> {
    // Readiness needs no token. The status does, and says what is missing.
    if client.is_ready().await? {
        return print("ready\n");
    }
    let status = match client.status().await {
        Err(error) if error.kind() == ErrorKind::Denied => bail!("the router is not ready"),
        status => status?,
    };
    ensure!(status.catalog.leader.is_some(), "the catalog has no leader");
    match status.shards.iter().find(|shard| shard.leader.is_none()) {
        Some(shard) => bail!("shard {} has no leader", shard.id),
        None => print("ready\n"),
    }
}

//! The `cluster` commands that change a running cluster.

use anyhow::{Result, anyhow};
use clap::{Args, Subcommand};
use tercet_client::{Client, NodeId, Outcome, Reshape, Status};

use crate::console::say;
use crate::meter::{self, Meter};

#[derive(Subcommand)]
pub enum Command {
    /// Move a node's replicas to the others, and remove it. It may be down for good
    RemoveNode {
        /// The node's number
        n: NodeId,
        #[command(flatten)]
        flags: Flags,
    },
    /// Change how many replicas each shard and the catalog have
    Replicas {
        /// From 1 to the number of nodes
        n: u32,
        #[command(flatten)]
        flags: Flags,
    },
    /// Add shards
    Shards {
        /// How many there are to be in all, up to 1024
        n: u32,
        #[command(flatten)]
        flags: Flags,
    },
    /// Change when a key's values move to a value list
    PromotionThreshold {
        /// A key with more values than this can move them
        n: u64,
        #[command(flatten)]
        flags: Flags,
    },
    /// Change when a key is spread over all shards
    SpreadThreshold {
        /// A key is spread when a write leaves it with more values than this
        n: u64,
        #[command(flatten)]
        flags: Flags,
    },
    /// Change how many concurrent writes a router puts in one call
    BatchSize {
        /// From 1 to 65536
        n: u32,
        #[command(flatten)]
        flags: Flags,
    },
    /// Wait until every group has a leader and no change is under way
    Wait,
}

#[derive(Args)]
pub struct Flags {
    /// Return once the change is recorded. The cluster works towards it either way
    #[arg(long)]
    no_wait: bool,
}

impl Command {
    pub async fn run(self, client: &Client) -> Result<()> {
        let (change, flags) = match self {
            Self::RemoveNode { n, flags } => (Reshape::RemoveNode(n), flags),
            Self::Replicas { n, flags } => (Reshape::Replicas(n), flags),
            Self::Shards { n, flags } => (Reshape::Shards(n), flags),
            Self::PromotionThreshold { n, flags } => (Reshape::PromotionThreshold(n), flags),
            Self::SpreadThreshold { n, flags } => (Reshape::SpreadThreshold(n), flags),
            Self::BatchSize { n, flags } => (Reshape::BatchSize(n), flags),
            Self::Wait => return Ok(settle(client).await??),
        };
        client.reshape(change).await.map_err(|error| match error.outcome() {
            Outcome::NotCommitted => error.into(),
            Outcome::Unknown => {
                anyhow!("{error}\nThe change may have been recorded. Repeating it is harmless.")
            }
        })?;
        if flags.no_wait {
            say("the change is recorded; `tercet cluster wait` follows it");
            return Ok(());
        }
        settle(client).await?.map_err(|error| {
            anyhow!(
                "{error}\nThe change is recorded and goes on: `tercet cluster wait` follows it."
            )
        })
    }
}

/// The outer error is an interruption.
async fn settle(client: &Client) -> Result<tercet_client::Result<()>> {
    let meter = Meter::new();
    let settled = client.wait_until_settled(|status| meter.show(&progress(status)));
    Ok(meter.during(settled).await?.map(|Status { nodes, shards, settings, .. }| {
        let (nodes, shards, replicas) = (nodes.len(), shards.len(), settings.replicas);
        say(&format!("settled: nodes {nodes}, shards {shards}, replicas {replicas}"));
    }))
}

fn progress(status: &Status) -> String {
    if status.activities.is_empty() {
        return "waiting for every group to have a leader".into();
    }
    let activities = status.activities.iter();
    let lines = activities.map(|one| meter::describe(&one.description, one.done, one.total));
    lines.collect::<Vec<_>>().join("; ")
}

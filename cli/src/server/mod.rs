//! The commands that run a store: `serve`, `node` and `router` in `members`, and `cluster up` in
//! `cluster`, which keeps its ports in a `layout`. They share the flags of a router's `doors`,
//! and other `flags`. `faults` is the chaos suite's way into a debug build.

mod cluster;
mod doors;
#[cfg(debug_assertions)]
mod faults;
mod flags;
mod layout;
mod members;

use anyhow::Result;
use clap::Subcommand;
pub use cluster::Up;

#[derive(Subcommand)]
pub enum Command {
    /// Run a whole store in one process
    Serve(members::Serve),
    /// Run one node of a cluster
    Node(members::RunNode),
    /// Run one router of a cluster
    Router(members::RunRouter),
}

impl Command {
    /// The name that starts this process's log lines, if it is one of several.
    pub fn member(&self) -> Option<String> {
        match self {
            Self::Serve(_) => None,
            Self::Node(node) => Some(node.id.map_or("node".into(), |id| format!("node {id}"))),
            Self::Router(_) => Some("router".into()),
        }
    }

    pub async fn run(self) -> Result<()> {
        match self {
            Self::Serve(command) => command.run().await,
            Self::Node(command) => command.run().await,
            Self::Router(command) => command.run().await,
        }
    }
}

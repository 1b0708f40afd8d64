//! The commands that run a store.
//!
//! - `serve`, `node` and `router` are in `members`, with a node's pages in `node_http`.
//! - `cluster up` is in `cluster`. It keeps its ports in a `layout`, and waits for `readiness`.
//! - They share the flags of `doors`, `limits`, `access` and `logs`, and other `flags`, all of which
//!   `settings` also reads from a file and the environment.
//! - `tls` loads certificates, and refuses an unguarded `exposure`. A folder keeps its `protection`.
//! - `faults` is the chaos suite's way into a debug build.

mod access;
mod cluster;
mod doors;
mod exposure;
#[cfg(debug_assertions)]
mod faults;
mod flags;
mod layout;
mod limits;
mod logs;
mod members;
mod node_http;
mod protection;
mod readiness;
pub mod settings;
mod tls;

pub use access::refuse_client_token;
use anyhow::Result;
use clap::Subcommand;
pub use cluster::Up;
pub use logs::Logs;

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

    pub fn logs(&self) -> Logs {
        match self {
            Self::Serve(command) => command.logs,
            Self::Node(command) => command.logs,
            Self::Router(command) => command.logs,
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

//! A node's HTTP port, for its health and its metrics.

use std::net::SocketAddr;

use anyhow::Result;
use clap::Args;
use tercet_node::Node;
use tercet_proto::auth::Access;
use tercet_proto::observe;
use tokio_util::task::AbortOnDropHandle;

use super::flags::{bind, parse_address};
use super::tls::Tls;

const FLAG: &str = "--http";

#[derive(Args, Clone, Copy)]
pub struct NodeHttp {
    /// Where to serve health, readiness and metrics. Port 0 picks a free port [default: nowhere]
    #[arg(long, value_name = "ADDR", value_parser = parse_address)]
    http: Option<SocketAddr>,
}

impl NodeHttp {
    /// The port with its flag, if it is on.
    pub fn addresses(self) -> Vec<(&'static str, SocketAddr)> {
        self.http.map(|address| (FLAG, address)).into_iter().collect()
    }

    /// Serves the node's pages until the handle is dropped.
    pub async fn serve(
        self,
        node: &Node,
        tls: &Tls,
        access: &Access,
    ) -> Result<Option<AbortOnDropHandle<()>>> {
        let Some(address) = self.http else { return Ok(None) };
        let door = tls.door(bind(address, FLAG).await?);
        tracing::info!("the node's metrics are on {}/metrics", door.url()?);
        let pages = observe::http(access.guard_http(node.pages()));
        let server = tokio::spawn(door.serve_http(pages, std::future::pending()));
        Ok(Some(AbortOnDropHandle::new(server)))
    }
}

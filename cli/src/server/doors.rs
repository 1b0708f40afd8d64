//! A router's flags: where it listens, and its limits.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use tercet_router::{Router, SparqlLimits, ZeroMqSocket};
use tokio::net::TcpListener;

use super::flags::{bind, bytes, parse_address, parse_mebibytes};
use super::limits::LimitFlags;
use crate::time::parse_timeout;

const ZEROMQ: &str = "ZeroMQ, for CIDStore clients";

#[derive(Args, Clone, Copy)]
pub struct FrontDoors {
    /// Where to serve gRPC. Port 0 picks a free port
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7400")]
    #[arg(value_parser = parse_address)]
    pub grpc: SocketAddr,
    /// Where to serve HTTP: SPARQL, the console and health. Port 0 picks a free port
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7480")]
    #[arg(value_parser = parse_address)]
    pub http: SocketAddr,
    /// The size up to which a write rides in its commit record, which saves a round of replication
    #[arg(long, value_name = "BYTES", default_value_t = Router::DEFAULT_INLINE_BYTES as u16)]
    inline_bytes: u16,
    /// The longest that a SPARQL query or update may run, like 30s. At most 1h [default: 5m]
    #[arg(long, value_name = "DURATION", value_parser = parse_timeout)]
    query_timeout: Option<Duration>,
    /// The memory that all running SPARQL queries share, in MiB [default: 512]
    #[arg(long, value_name = "MB", value_parser = parse_query_memory)]
    query_memory_mb: Option<f64>,
    #[command(flatten)]
    pub limits: LimitFlags,
    /// Where to answer reads and writes from REQ and DEALER clients (port 5555 by custom)
    #[arg(long, value_name = "ADDR", value_parser = parse_endpoint, help_heading = ZEROMQ)]
    zmq: Option<SocketAddr>,
    /// Where to take writes from PUSH clients (5557)
    #[arg(long, value_name = "ADDR", value_parser = parse_endpoint, help_heading = ZEROMQ)]
    zmq_pull: Option<SocketAddr>,
    /// Where to answer only reads (5558)
    #[arg(long, value_name = "ADDR", value_parser = parse_endpoint, help_heading = ZEROMQ)]
    zmq_router: Option<SocketAddr>,
    /// Where to publish heartbeats and changes to SUB clients (5559)
    #[arg(long, value_name = "ADDR", value_parser = parse_endpoint, help_heading = ZEROMQ)]
    zmq_pub: Option<SocketAddr>,
}

pub struct Listeners {
    pub grpc: TcpListener,
    pub http: TcpListener,
    /// Each with its name in the log.
    pub zeromq: Vec<(ZeroMqSocket, &'static str, TcpListener)>,
}

impl FrontDoors {
    pub fn configure(self, router: Router) -> Router {
        let mut limits = SparqlLimits::default();
        limits.time = self.query_timeout.unwrap_or(limits.time);
        limits.memory_bytes = self.query_memory_mb.map_or(limits.memory_bytes, bytes);
        router
            .inline_bytes(self.inline_bytes.into())
            .sparql_limits(limits)
            .limits(self.limits.limits())
    }

    pub async fn bind(self) -> Result<Listeners> {
        self.limits.allow_connections();
        let (grpc, http) = (bind(self.grpc, "--grpc").await?, bind(self.http, "--http").await?);
        let mut zeromq = Vec::new();
        for (socket, name, flag, address) in self.zeromq() {
            if let Some(address) = address {
                zeromq.push((socket, name, bind(address, flag).await?));
            }
        }
        Ok(Listeners { grpc, http, zeromq })
    }

    /// Each socket with its name, its flag, and its address if it is on.
    fn zeromq(self) -> [(ZeroMqSocket, &'static str, &'static str, Option<SocketAddr>); 4] {
        [
            (ZeroMqSocket::Requests, "request/reply", "--zmq", self.zmq),
            (ZeroMqSocket::Pull, "PULL", "--zmq-pull", self.zmq_pull),
            (ZeroMqSocket::Router, "ROUTER", "--zmq-router", self.zmq_router),
            (ZeroMqSocket::Pub, "PUB", "--zmq-pub", self.zmq_pub),
        ]
    }

    /// Each flag that has a port listen, with its address.
    pub fn addresses(self) -> Vec<(&'static str, SocketAddr)> {
        let zeromq = self.zeromq().into_iter().filter_map(|(.., flag, at)| Some((flag, at?)));
        [("--grpc", self.grpc), ("--http", self.http)].into_iter().chain(zeromq).collect()
    }
}

fn parse_query_memory(text: &str) -> Result<f64, &'static str> {
    Some(parse_mebibytes(text)?).filter(|&size| size > 0.0).ok_or("it must be above 0")
}

/// Reads `HOST:PORT` or `tcp://HOST:PORT`, in which `*` is every interface or any port, as in ZeroMQ.
fn parse_endpoint(text: &str) -> Result<SocketAddr, String> {
    let address = text.strip_prefix("tcp://").unwrap_or(text);
    let parts = address.rsplit_once(':').filter(|_| !address.contains('/'));
    let (host, port) = parts.ok_or("expected HOST:PORT or tcp://HOST:PORT")?;
    let host = if host == "*" { "0.0.0.0" } else { host };
    parse_address(&format!("{host}:{}", if port == "*" { "0" } else { port }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zeromq_endpoints_are_read_as_zeromq_writes_them() {
        for (text, address) in [
            ("127.0.0.1:5555", "127.0.0.1:5555"),
            ("tcp://*:5555", "0.0.0.0:5555"),
            ("tcp://[::1]:*", "[::1]:0"),
        ] {
            assert_eq!(parse_endpoint(text).unwrap().to_string(), address);
        }
        for text in ["5555", "ipc:///tmp/a", "udp://127.0.0.1:1", "tcp://127.0.0.1:65536"] {
            assert!(parse_endpoint(text).is_err(), "{text}");
        }
    }
}

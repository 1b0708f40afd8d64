//! Flags that several server commands share.

use std::net::{SocketAddr, ToSocketAddrs};

use anyhow::{Context, Result};
use clap::{Args, ValueEnum};
use tercet_node::{IndexProfile, NodeConfig};
use tokio::net::TcpListener;

const FOUNDING: &str = "Settings of a new store";

pub async fn bind(address: SocketAddr, flag: &str) -> Result<TcpListener> {
    let listener = TcpListener::bind(address).await;
    listener.with_context(|| format!("cannot listen on {address} (choose another with {flag})"))
}

/// Reads `HOST:PORT`. Of a name's addresses it takes IPv4 first, as the default endpoint does.
pub fn parse_address(text: &str) -> Result<SocketAddr, String> {
    let addresses =
        text.to_socket_addrs().map_err(|error| format!("expected HOST:PORT: {error}"))?;
    addresses.min_by_key(SocketAddr::is_ipv6).ok_or("the host has no address".into())
}

/// How much memory and log a node uses, and the settings of a store that it founds.
#[derive(Args)]
#[command(next_help_heading = "Tuning, for each node")]
pub struct Tuning {
    /// Memory for cached pages and value lists, in MiB
    #[arg(long, value_name = "MB", value_parser = parse_mebibytes)]
    cache_mb: Option<f64>,
    /// Memory for writes that await a checkpoint, in MiB
    #[arg(long, value_name = "MB", value_parser = parse_mebibytes)]
    buffer_mb: Option<f64>,
    /// The size past which the write-ahead log is trimmed even if a follower needs it, in MiB
    #[arg(long, value_name = "MB", value_parser = parse_mebibytes)]
    wal_limit_mb: Option<f64>,
    /// Do not merge a quiet shard's files in the background. Reads and loads can be slower
    #[arg(long)]
    no_tidy: bool,
    /// The indexes to keep. It changes what a query costs, never its answer [default: full]
    #[arg(long, value_name = "PROFILE", help_heading = FOUNDING)]
    index_profile: Option<Profile>,
    /// A key with more values than this can move them to a value list [default: 100]
    #[arg(long, value_name = "N", help_heading = FOUNDING)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    promotion_threshold: Option<u64>,
    /// A key with more values than this is spread over all shards [default: 65536]
    #[arg(long, value_name = "N", help_heading = FOUNDING)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    spread_threshold: Option<u64>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Profile {
    /// SPO
    Minimal,
    /// SPO and POS
    Reverse,
    /// SPO, POS and OSP
    Full,
}

impl Tuning {
    pub fn apply(&self, config: &mut NodeConfig) {
        config.cache_bytes = self.cache_mb.map_or(config.cache_bytes, bytes);
        config.buffer_bytes = self.buffer_mb.map_or(config.buffer_bytes, bytes);
        config.wal_bytes = self.wal_limit_mb.map_or(config.wal_bytes, |mb| bytes(mb) as u64);
        config.tidy = !self.no_tidy;
        config.promotion_threshold = self.promotion_threshold.unwrap_or(config.promotion_threshold);
        config.spread_threshold = self.spread_threshold.unwrap_or(config.spread_threshold);
        config.profile = match self.index_profile {
            None => config.profile,
            Some(Profile::Minimal) => IndexProfile::Minimal,
            Some(Profile::Reverse) => IndexProfile::Reverse,
            Some(Profile::Full) => IndexProfile::Full,
        };
    }
}

pub fn bytes(mebibytes: f64) -> usize {
    (mebibytes * f64::from(1 << 20)).ceil() as usize
}

pub fn parse_mebibytes(text: &str) -> Result<f64, &'static str> {
    let size = text.parse().ok().filter(|size| (0.0..=1e9).contains(size));
    size.ok_or("expected a number of MiB, like 256 or 0.5")
}

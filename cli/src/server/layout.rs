//! The shape and the ports of a local cluster, which stay the same from one start to the next.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::ops::RangeInclusive;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use rand::seq::SliceRandom;
use serde::{Deserialize, Serialize};

use super::members::{DEFAULT_SHARDS, default_replicas};

const FILE: &str = "layout.json";
const FORMAT: u64 = 1;
const DEFAULT_NODES: u32 = 4;

#[derive(Args, Default)]
pub struct Shape {
    /// How many nodes a new cluster has [default: 4]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=64))]
    nodes: Option<u32>,
    /// How many shards a new cluster has [default: 8]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1024))]
    shards: Option<u32>,
    /// How many nodes hold each shard of a new cluster [default: 3, or all if there are fewer]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    replicas: Option<u32>,
}

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    format: u64,
    pub shards: u32,
    pub replicas: u32,
    /// The nodes' addresses, from node 1 on.
    pub nodes: Vec<SocketAddr>,
    /// Where each node serves HTTP, in the same order.
    pub node_http: Vec<SocketAddr>,
    /// The router's ports, where it is given port 0.
    pub grpc_port: u16,
    pub http_port: u16,
}

impl Layout {
    /// Reads the folder's layout, or makes and saves one if it has none.
    pub fn open(folder: &Path, shape: &Shape) -> Result<Self> {
        let path = folder.join(FILE);
        let layout = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let layout = Self::new(shape)?;
                write_json(&path, &layout)?;
                return Ok(layout);
            }
            bytes => bytes.map_err(Into::into).and_then(|bytes| Self::decode(&bytes)),
        };
        let layout = layout.with_context(|| format!("cannot read {}", path.display()))?;
        for (flag, given, founded) in [
            ("--nodes", shape.nodes, layout.nodes.len() as u32),
            ("--shards", shape.shards, layout.shards),
            ("--replicas", shape.replicas, layout.replicas),
        ] {
            ensure!(
                given.is_none_or(|given| given == founded),
                "the cluster in {} was founded with {flag} {founded}: leave the flag out, or use \
                 another folder",
                folder.display()
            );
        }
        Ok(layout)
    }

    fn decode(bytes: &[u8]) -> Result<Self> {
        let value: serde_json::Value = serde_json::from_slice(bytes)?;
        if let Some(format) = value["format"].as_u64().filter(|&format| format > FORMAT) {
            bail!("it has format {format}, from a newer Tercet; this one reads format {FORMAT}");
        }
        let layout: Self = serde_json::from_value(value)?;
        ensure!(layout.node_http.len() == layout.nodes.len(), "node_http does not match nodes");
        Ok(layout)
    }

    fn new(shape: &Shape) -> Result<Self> {
        let nodes = shape.nodes.unwrap_or(DEFAULT_NODES);
        let replicas = shape.replicas.unwrap_or(default_replicas(nodes as usize));
        ensure!(replicas <= nodes, "{replicas} replicas need as many nodes, and there are {nodes}");
        let mut ports = free_ports();
        let mut port = || ports.next().context("there are not enough free ports on 127.0.0.1");
        Ok(Self {
            format: FORMAT,
            shards: shape.shards.unwrap_or(DEFAULT_SHARDS),
            replicas,
            nodes: (0..nodes).map(|_| port().map(loopback)).collect::<Result<_>>()?,
            node_http: (0..nodes).map(|_| port().map(loopback)).collect::<Result<_>>()?,
            grpc_port: port()?,
            http_port: port()?,
        })
    }
}

fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

/// Free ports in random order. Ephemeral ones come last: any outgoing connection might take one
/// while its node is down.
fn free_ports() -> impl Iterator<Item = u16> {
    let ephemeral = ephemeral_ports().unwrap_or(32768..=u16::MAX);
    let mut ports: Vec<u16> = (10_000..=u16::MAX).collect();
    ports.shuffle(&mut rand::rng());
    ports.sort_by_key(|port| ephemeral.contains(port));
    ports.into_iter().filter(|&port| TcpListener::bind(loopback(port)).is_ok())
}

fn ephemeral_ports() -> Option<RangeInclusive<u16>> {
    let range = fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range").ok()?;
    let mut bounds = range.split_whitespace().map(|port| port.parse().ok());
    Some(bounds.next()??..=bounds.next()??)
}

/// Replaces a file durably, so that a reader sees all of the old one or all of the new.
pub fn write_json(path: &Path, value: &impl Serialize) -> Result<()> {
    let write = || {
        let draft = path.with_extension("tmp");
        let mut file = File::create(&draft)?;
        file.write_all((serde_json::to_string_pretty(value)? + "\n").as_bytes())?;
        file.sync_all()?;
        fs::rename(&draft, path)?;
        path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nodes(count: u32) -> Shape {
        Shape { nodes: Some(count), ..Shape::default() }
    }

    #[test]
    fn a_folder_keeps_its_shape_and_its_ports() {
        let folder = tempfile::tempdir().unwrap();
        let founded = Layout::open(folder.path(), &nodes(2)).unwrap();
        assert_eq!((founded.nodes.len(), founded.shards, founded.replicas), (2, 8, 2));
        assert_eq!(Layout::open(folder.path(), &Shape::default()).unwrap(), founded);
        let error = Layout::open(folder.path(), &nodes(3)).unwrap_err();
        assert!(error.to_string().contains("--nodes 2"));
    }

    #[test]
    fn an_impossible_shape_is_not_saved() {
        let folder = tempfile::tempdir().unwrap();
        assert!(Layout::open(folder.path(), &Shape { replicas: Some(3), ..nodes(2) }).is_err());
        assert!(!folder.path().join(FILE).exists());
    }

    #[test]
    fn a_newer_format_is_refused() {
        assert!(Layout::decode(br#"{"format": 2}"#).unwrap_err().to_string().contains("newer"));
    }
}

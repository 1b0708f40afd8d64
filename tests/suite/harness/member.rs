//! Names a fleet's processes, and finds the one that opened a connection.

use std::fmt;
use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::Path;

use tercet_model::NodeId;

/// It is shown as the name of its log.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Member {
    Node(NodeId),
    Router(usize),
}

impl fmt::Display for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Node(id) => write!(f, "node-{id}"),
            Self::Router(0) => f.write_str("router"),
            Self::Router(number) => write!(f, "router-{number}"),
        }
    }
}

impl Member {
    fn named(name: &str) -> Option<Self> {
        match name.split_once('-').unwrap_or((name, "0")) {
            ("node", id) => id.parse().ok().map(Self::Node),
            ("router", number) => number.parse().ok().map(Self::Router),
            _ => None,
        }
    }

    /// The member of the sandbox in `folder` that has a connection between two loopback ports.
    pub(super) fn calling(folder: &Path, from: u16, to: u16) -> Option<Self> {
        // The kernel's table can skip a line if it changes while it is read.
        let socket = (0..3).find_map(|_| socket(from, to))?;
        fs::read_dir("/proc").ok()?.flatten().find_map(|process| {
            let descriptors = process.path().join("fd");
            let log = fs::read_link(descriptors.join("1")).ok()?;
            let member = Self::named(log.strip_prefix(folder).ok()?.file_stem()?.to_str()?)?;
            let mut open = fs::read_dir(descriptors).ok()?.flatten();
            open.any(|file| fs::read_link(file.path()).is_ok_and(|to| to == Path::new(&socket)))
                .then_some(member)
        })
    }
}

/// What `/proc/PID/fd` calls the socket.
fn socket(from: u16, to: u16) -> Option<String> {
    let host = u32::from_ne_bytes([127, 0, 0, 1]);
    let ends = format!("{host:08X}:{from:04X} {host:08X}:{to:04X}");
    let mut lines = BufReader::new(File::open("/proc/net/tcp").ok()?).lines().map_while(Result::ok);
    let line = lines.find(|line| line.contains(&ends))?;
    Some(format!("socket:[{}]", line.split_whitespace().nth(9)?))
}

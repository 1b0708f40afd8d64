//! The `.proto` files keep every promise in their baselines.

mod breaks;
mod promises;

use std::fs;

use prost::Message;
use prost_types::FileDescriptorSet;
use tercet_proto::PUBLIC_DESCRIPTORS;

use self::promises::{Promises, promises};
use crate::harness::repository;

struct Baseline {
    path: &'static str,
    /// Who or what would break.
    users: &'static str,
    files: fn() -> FileDescriptorSet,
}

const PUBLIC: Baseline =
    Baseline { path: "proto/tercet/v1/baseline.txt", users: "clients", files: public_files };
const INTERNAL: Baseline = Baseline {
    path: "proto/tercet/internal/v1/baseline.txt",
    users: "stored data and rolling upgrades",
    files: internal_files,
};

fn public_files() -> FileDescriptorSet {
    FileDescriptorSet::decode(PUBLIC_DESCRIPTORS).unwrap()
}

fn internal_files() -> FileDescriptorSet {
    let folders = ["proto", "node/raft/proto"].map(|folder| repository().join(folder));
    let mut all =
        protox::compile(["tercet/internal/v1/node.proto", "raft.proto"], folders).unwrap();
    all.file.retain(|file| file.package() != "tercet.v1");
    all
}

impl Baseline {
    fn recorded(&self) -> Promises {
        let text = fs::read_to_string(repository().join(self.path)).unwrap();
        text.lines().filter(|line| !line.starts_with('#')).map(String::from).collect()
    }

    fn current(&self) -> Promises {
        promises(&(self.files)())
    }
}

/// The lines of `these` that `those` lack.
fn missing(these: &Promises, those: &Promises) -> String {
    these.difference(those).map(|line| format!("{line}\n")).collect()
}

#[test]
fn no_protocol_has_a_breaking_change() {
    for baseline in [PUBLIC, INTERNAL] {
        let (broken, users) = (missing(&baseline.recorded(), &baseline.current()), baseline.users);
        assert!(broken.is_empty(), "{users} rely on these, so put them back:\n{broken}");
    }
}

/// What is not in a baseline could later be removed unnoticed.
#[test]
fn the_baselines_cover_the_whole_protocols() {
    for baseline in [PUBLIC, INTERNAL] {
        let added = missing(&baseline.current(), &baseline.recorded());
        assert!(added.is_empty(), "these are new, so run `make baseline`:\n{added}");
    }
}

#[test]
#[ignore = "`make baseline` runs it"]
fn record_additions() {
    no_protocol_has_a_breaking_change();
    for baseline in [PUBLIC, INTERNAL] {
        let (lines, users) = (missing(&baseline.current(), &Promises::new()), baseline.users);
        let header = format!(
            "# What {users} rely on. `make baseline` adds lines. Never change or remove one."
        );
        fs::write(repository().join(baseline.path), format!("{header}\n{lines}")).unwrap();
    }
}

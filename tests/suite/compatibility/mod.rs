//! The public `.proto` files keep every promise in their baseline.

mod breaks;
mod promises;

use std::fs;

use prost::Message;
use prost_types::FileDescriptorSet;
use tercet_proto::PUBLIC_DESCRIPTORS;

use self::promises::{Promises, promises};
use crate::harness::repository;

const BASELINE: &str = "proto/tercet/v1/baseline.txt";
const HEADER: &str =
    "# What the public API promises. `make baseline` adds lines. Never change or remove one.\n";

fn public_files() -> FileDescriptorSet {
    FileDescriptorSet::decode(PUBLIC_DESCRIPTORS).unwrap()
}

fn baseline() -> Promises {
    let text = fs::read_to_string(repository().join(BASELINE)).unwrap();
    text.lines().filter(|line| !line.starts_with('#')).map(String::from).collect()
}

/// The lines of `these` that `those` lack.
fn missing(these: &Promises, those: &Promises) -> String {
    these.difference(those).map(|line| format!("{line}\n")).collect()
}

#[test]
fn the_public_api_has_no_breaking_change() {
    let broken = missing(&baseline(), &promises(&public_files()));
    assert!(broken.is_empty(), "clients rely on these, so put them back as they were:\n{broken}");
}

/// What is not in the baseline could later be removed unnoticed.
#[test]
fn the_baseline_covers_the_whole_public_api() {
    let added = missing(&promises(&public_files()), &baseline());
    assert!(added.is_empty(), "these are new, so run `make baseline` to promise them:\n{added}");
}

#[test]
#[ignore = "`make baseline` runs it"]
fn record_additions() {
    the_public_api_has_no_breaking_change();
    let lines = missing(&promises(&public_files()), &Promises::new());
    fs::write(repository().join(BASELINE), format!("{HEADER}{lines}")).unwrap();
}

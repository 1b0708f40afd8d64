//! A replica that meets damage stops, and is rebuilt from the others without a restart.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use tercet_client::{NodeId, Transaction};

use crate::harness::*;

const MARK: &str = "QZXJVKWYQGHMRPLT";
const SMALL: &[&str] = &["--nodes", "3", "--shards", "1"];

/// Overwrites the mark in the first of `files` that has it, and returns that file's name.
fn spoil_mark(files: Vec<PathBuf>) -> String {
    let holding = files.into_iter().find_map(|file| {
        let at = fs::read(&file).unwrap().windows(MARK.len()).position(|b| b == MARK.as_bytes())?;
        Some((file, at as u64))
    });
    let (file, at) = holding.unwrap();
    fs::OpenOptions::new().write(true).open(&file).unwrap().write_all_at(b"!", at).unwrap();
    file.file_name().unwrap().to_str().unwrap().to_owned()
}

async fn stop_all(cluster: &mut Cluster) {
    cluster.settled().await;
    for id in 1..=3 {
        cluster.node(id).terminate().await;
    }
}

async fn rebuilt(cluster: &mut Cluster, id: NodeId, file: &str) {
    eventually(&format!("node {id} is rebuilt"), async || {
        let log = cluster.node(id).log();
        let is_done = log.contains(file) && log.contains("the quarantine is emptied");
        if is_done { Ok(()) } else { Err(log) }
    })
    .await;
    assert!(!cluster.folder(id).join("quarantine").exists());
}

#[tokio::test]
async fn a_catalog_leader_that_reads_a_damaged_block_is_replaced_and_rebuilt() {
    let mut cluster = Cluster::up(SMALL).await;
    let noted = Transaction::new().assert(&triple("a b c")).note(MARK);
    cluster.client.transact(noted).await.unwrap();
    // A clean stop writes the note into a segment, and a start has not read it yet.
    stop_all(&mut cluster).await;
    cluster.restart(&[1, 2, 3]).await;

    let leader = cluster.catalog_leader().await;
    let file = spoil_mark(segments(&cluster.folder(leader).join("catalog")));
    // The router now takes the damaged replica for the leader, and asks it first.
    export(&cluster.client).await;

    assert!(cluster.router.cli(&["log", "1"]).await.succeeded().contains("\ta\tb\tc"));
    add(&cluster.client, &[triple("d e f")]).await;
    rebuilt(&mut cluster, leader, &file).await;
    cluster.assert_caught_up(leader, &[triple("a b c"), triple("d e f")]).await;
}

#[tokio::test]
async fn two_replicas_with_cut_segments_are_rebuilt_from_the_third() {
    let mut cluster = Cluster::up(SMALL).await;
    let triples = numbered("p", 0..500);
    add(&cluster.client, &triples).await;
    export(&cluster.client).await;
    // Node 3 stops last, so no other has a longer log.
    stop_all(&mut cluster).await;
    let cut = [1, 2].map(|id| {
        let file = segments(&cluster.folder(id).join("shard-0")).pop().unwrap();
        fs::File::options().write(true).open(&file).unwrap().set_len(100).unwrap();
        file.file_name().unwrap().to_str().unwrap().to_owned()
    });

    // With nobody to stand in for it, a damaged replica is left as it is.
    cluster.node(1).restart();
    let address = cluster.node(1).option("--listen").unwrap().to_owned();
    eventually("the node reports the damage", async || {
        let health = cluster.router.cli(&["health", "--node", &address]).await;
        if health.stderr.contains(&cut[0]) { Ok(()) } else { Err(health.stderr) }
    })
    .await;
    assert!(!cluster.folder(1).join("quarantine").exists());

    cluster.restart(&[2, 3]).await;
    rebuilt(&mut cluster, 1, &cut[0]).await;
    rebuilt(&mut cluster, 2, &cut[1]).await;
    cluster.assert_caught_up(1, &triples).await;
}

#[tokio::test]
async fn a_node_whose_wal_is_damaged_rejoins_as_if_it_had_none() {
    let mut cluster = Cluster::up(SMALL).await;
    let triples = [numbered(MARK, 0..1), numbered("later", 0..1)];
    add(&cluster.client, &triples[0]).await;
    let tx = add(&cluster.client, &triples[1]).await;
    cluster.caught_up_to(2, tx).await;
    cluster.kill(&[2]).await;

    let file = spoil_mark(wal_files(&cluster.folder(2)));
    cluster.restart(&[2]).await;

    rebuilt(&mut cluster, 2, &file).await;
    assert!(cluster.node(2).log().contains("filling a replica"), "it did not survey the others");
    cluster.assert_caught_up(2, &triples.concat()).await;
}

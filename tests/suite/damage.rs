//! A replica that meets damage while it runs stops, and its group goes on without it.

use std::fs;
use std::os::unix::fs::FileExt;

use tercet_client::{ReplicaState, Transaction};

use crate::harness::*;

#[tokio::test]
async fn a_catalog_leader_that_reads_a_damaged_block_is_replaced() {
    const NOTE: &str = "QZXJVKWYQGHMRPLT";
    let mut cluster = Cluster::up(&["--nodes", "3", "--shards", "1"]).await;
    let noted = Transaction::new().assert(&triple("a b c")).note(NOTE);
    cluster.client.transact(noted).await.unwrap();
    // A clean stop writes the note into a segment, and a start has not read it yet.
    cluster.settled().await;
    for id in 1..=3 {
        cluster.node(id).terminate().await;
    }
    cluster.restart(&[1, 2, 3]).await;

    let leader = cluster.catalog_leader().await;
    let holding = segments(&cluster.folder(leader).join("catalog")).into_iter().find_map(|file| {
        let at = fs::read(&file).unwrap().windows(NOTE.len()).position(|b| b == NOTE.as_bytes())?;
        Some((file, at as u64))
    });
    let (file, at) = holding.unwrap();
    fs::OpenOptions::new().write(true).open(&file).unwrap().write_all_at(b"!", at).unwrap();
    // The router now takes the damaged replica for the leader, and asks it first.
    export(&cluster.client).await;

    cluster.router.cli(&["log", "1"]).await.succeeded();
    add(&cluster.client, &[triple("d e f")]).await;
    let catalog = cluster.status().await.catalog;
    let damaged = catalog.replicas.iter().find(|replica| replica.node == leader).unwrap();
    assert_eq!(damaged.state, ReplicaState::Failed);
    assert!(format!("{damaged:?}").contains(file.file_name().unwrap().to_str().unwrap()));
    assert_ne!(catalog.leader, Some(leader));

    let address = cluster.node(leader).option("--listen").unwrap().to_owned();
    cluster.router.cli(&["health", "--node", &address]).await.failed_saying(&["the catalog"]);
    cluster.router.cli(&["health"]).await.succeeded();
}

//! A node that has missed too much, or lost everything, is refilled by its peers.

use std::fs;

use tercet_client::{Snapshot, Transaction, Triple};

use crate::harness::*;

#[tokio::test]
async fn a_node_catches_up_after_its_peers_have_purged_what_it_missed() {
    let mut cluster = Cluster::up(TINY_MEMORY).await;
    let early = numbered("early", 0..1_000);
    add(&cluster.client, &early).await;
    cluster.kill(&[2]).await;

    let (retracted, kept) = early.split_at(500);
    cluster.client.transact(Transaction::new().retract_all(retracted)).await.unwrap();
    let mut all = kept.to_vec();
    write_until_logs_are_purged(&cluster, &[1, 3, 4], &mut all).await;

    cluster.restart(&[2]).await;
    cluster.assert_caught_up(2, &all).await;
}

#[tokio::test]
async fn a_wiped_node_is_refilled_with_data_and_history() {
    let mut cluster = Cluster::up(TINY_MEMORY).await;
    let gone = numbered("gone", 0..200);
    let before = add(&cluster.client, &gone).await;
    cluster.client.transact(Transaction::new().retract_all(&gone)).await.unwrap();
    let mut all = Vec::new();
    write_until_logs_are_purged(&cluster, &[1, 2, 3, 4], &mut all).await;

    let victim = cluster.catalog_leader().await;
    let shards = cluster.shards_on(&[victim]).await;
    cluster.kill(&[victim]).await;
    fs::remove_dir_all(cluster.folder(victim)).unwrap();
    cluster.restart(&[victim]).await;
    cluster.assert_caught_up(victim, &all).await;

    let past = cluster.client.query(&pattern("? gone ?")).at(Snapshot::AsOf(before));
    let past = past.allow_partial().all().await.unwrap();
    assert_same(&past.triples, &held_by(&cluster.ring, &shards, &gone), "its history");
}

#[tokio::test]
async fn a_wiped_node_does_not_help_a_stale_one_to_forget_a_write() {
    let mut cluster = Cluster::up(&["--nodes", "3", "--shards", "2"]).await;
    cluster.kill(&[3]).await;
    let triples = numbered("acknowledged", 0..50);
    add(&cluster.client, &triples).await;

    // Only node 1 still has the write. Nodes 2 and 3 are a majority that never saw it.
    cluster.kill(&[1, 2]).await;
    fs::remove_dir_all(cluster.folder(2)).unwrap();
    cluster.node(2).restart();
    cluster.node(3).restart();
    let read = with_deadline(query_request("? acknowledged ?"), 5);
    assert_fails(drain(cluster.router.rpc().query(read).await).await, NO_ANSWER, "catalog");

    cluster.restart(&[1]).await;
    assert_same(&export(&cluster.client).await, &triples, "the store");
}

/// Adds triples until none of these nodes has a log file that it has now. After that, only a
/// snapshot can give another node what has been written so far.
pub async fn write_until_logs_are_purged(cluster: &Cluster, nodes: &[u64], all: &mut Vec<Triple>) {
    let logs = nodes.iter().flat_map(|&id| wal_files(&cluster.folder(id)));
    let logs: Vec<_> = logs.collect();
    assert!(logs.len() >= nodes.len());
    eventually("the logs are purged", async || {
        let more = bulky("filler", all.len()..all.len() + 1_000, 128);
        add(&cluster.client, &more).await;
        all.extend(more);
        logs.iter().find(|log| log.exists()).map_or(Ok(()), Err)
    })
    .await;
}

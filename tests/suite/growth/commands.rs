//! `tercet kv`, and the `tercet cluster` commands that change a cluster's shape.

use std::fs;

use super::model::{Model, Write};
use crate::harness::*;

/// In ascending order.
fn hex<const N: usize>() -> [String; N] {
    std::array::from_fn(|n| format!("{:064x}", n + 10))
}

#[tokio::test]
async fn kv_writes_and_reads_values_metadata_and_ranges() {
    let store = Router::serve(&[]).await;
    let kv = async |words: &[&str]| store.cli(&[&["kv"], words].concat()).await;
    let [a, b, c, d] = &hex();

    assert_eq!(kv(&["insert", b, c, &a[32..]]).await.succeeded(), "1\n");
    assert_eq!(kv(&["metadata", b, "--set", "hi"]).await.succeeded(), "2\n");
    assert_eq!(kv(&["get", b]).await.succeeded(), format!("{a}\n{c}\n"));
    assert_eq!(kv(&["get", b, "--after", a]).await.succeeded(), format!("{c}\n"));
    assert_eq!(kv(&["count", b]).await.succeeded(), "2\n");
    assert_eq!(kv(&["contains", b, a]).await.succeeded(), "true\n");
    assert_eq!(kv(&["contains", b, b]).await.succeeded(), "false\n");
    assert_eq!(kv(&["metadata", b]).await.succeeded(), "hi");
    kv(&["insert", b, b]).await.failed_saying(&["equals its key", "metadata"]);

    let edits = format!("delete {b} {a}\ninsert {d} {a}\ninsert {a} {d}\n");
    fs::write(store.sandbox.path("edits"), edits).unwrap();
    assert_eq!(kv(&["batch", "edits"]).await.succeeded(), "3\n");
    let rows = format!("{a}\t{d}\n{b}\tmetadata:6869\n{b}\t{c}\n");
    assert_eq!(kv(&["range", a, c]).await.succeeded(), rows);

    kv(&["delete", b, "--all", "--if-unchanged-since", "2"]).await.failed_saying(&["changed"]);
    assert_eq!(kv(&["delete", b, "--all", "--if-unchanged-since", "3"]).await.succeeded(), "4\n");
    assert_eq!(kv(&["range"]).await.succeeded(), format!("{a}\t{d}\n{d}\t{a}\n"));
    kv(&["metadata", b]).await.failed_saying(&["has no metadata"]);
    assert_eq!(kv(&["get", b, "--as-of", "1"]).await.succeeded(), format!("{a}\n{c}\n"));
}

#[tokio::test]
async fn cluster_commands_return_once_the_change_is_done_and_status_lists_spread_keys() {
    let mut fleet = Fleet::found(Shape { nodes: 3, shards: 2, replicas: 1 }, &[]).await;
    let router = &fleet.router;
    let cluster = async |words: &[&str]| router.cli(&[&["cluster"], words].concat()).await;
    let model = Model::with_history(router).await;

    cluster(&["replicas", "4"]).await.failed_saying(&["4 replicas need 4 nodes"]);
    cluster(&["replicas", "2"]).await.succeeded();
    assert!(placements(&router.status().await).iter().all(|nodes| nodes.len() == 2));
    cluster(&["remove-node", "3"]).await.succeeded();
    assert_eq!(placements(&router.status().await), [[1, 2]; 3]);

    cluster(&["spread-threshold", "10"]).await.succeeded();
    model.write(router, Write { inserts: Vec::new(), ..Write::heaped("hub", 0..20) }).await;
    cluster(&["shards", "3", "--no-wait"]).await.succeeded();
    cluster(&["wait"]).await.succeeded();
    let status = router.status().await;
    assert_eq!((status.shards.len(), status.spread_keys.len()), (3, 1));
    assert!(router.cli(&["status"]).await.succeeded().contains("hub member"));
    model.check(router).await;
    fleet.has_left(3).await;
}

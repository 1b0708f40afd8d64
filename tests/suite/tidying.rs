//! A shard merges the levels of its trees when writes stop.

use std::collections::BTreeMap;

use tercet_client::NodeId;

use crate::harness::*;

const NODES: [NodeId; 3] = [1, 2, 3];

/// Whether a node's disk has a tree in which some level is not far larger than those above it.
async fn is_untidy(cluster: &Cluster, node: NodeId) -> Result<bool, String> {
    let (script, folder) = (repository().join("tests/python/levels.py"), cluster.folder(node));
    let output =
        run(cluster.router.sandbox.command(python()).arg(script).arg(folder.join("shard-0"))).await;
    // The newest segment has no roots while a checkpoint is being written.
    let trees: BTreeMap<String, Vec<u64>> =
        serde_json::from_str(&output.stdout).map_err(|_| output.stderr)?;
    let above = |rows: &[u64], level: usize| rows[level + 1..].iter().sum::<u64>();
    Ok(trees
        .values()
        .any(|rows| (0..rows.len()).any(|at| (1..=8 * above(rows, at)).contains(&rows[at]))))
}

#[tokio::test]
async fn a_quiet_shard_merges_its_levels_unless_it_is_told_not_to() {
    let options = [&["--nodes", "3", "--shards", "1", "--no-tidy"], TINY_MEMORY].concat();
    let (mut cluster, mut written) = (Cluster::up(&options).await, Vec::new());
    for round in 0.. {
        assert!(round < 10, "writes never left the trees untidy");
        for _ in 0..7 {
            // Each batch has the same subjects, so it falls between the rows of the last.
            let batch = numbered(&format!("p{}", written.len()), 0..1000);
            add(&cluster.client, &batch).await;
            written.extend(batch);
        }
        cluster.settled().await;
        for id in NODES {
            cluster.node(id).terminate().await;
        }
        if is_untidy(&cluster, 1).await.unwrap() && is_untidy(&cluster, 2).await.unwrap() {
            break;
        }
        cluster.restart(&NODES).await;
    }

    cluster.node(1).command.retain(|word| !word.starts_with("--no-tidy"));
    cluster.restart(&NODES).await;

    eventually("node 1 is tidy", async || match is_untidy(&cluster, 1).await {
        Ok(false) => Ok(()),
        other => Err(other),
    })
    .await;
    assert_eq!(is_untidy(&cluster, 2).await, Ok(true));
    cluster.kill(&NODES).await;
    cluster.restart(&NODES).await;
    assert_same(&export(&cluster.client).await, &written, "the triples");
    cluster.router.cli(&["verify"]).await.succeeded();
}

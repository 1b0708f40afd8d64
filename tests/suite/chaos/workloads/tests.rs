//! Without faults, a violation is the fault of a workload or a checker.

use super::Workloads;
use crate::harness::Cluster;

#[tokio::test]
async fn the_workloads_find_nothing_wrong_with_a_healthy_cluster() {
    let thresholds = ["--promotion-threshold", "8", "--spread-threshold", "64"];
    let mut cluster = Cluster::up(&[["--nodes", "3", "--shards", "3"], thresholds].concat()).await;
    let second = cluster.add_router().await;
    let endpoints = [cluster.router.endpoint(), second.endpoint()];

    let workloads = Workloads::start(&endpoints, 1, cluster.sandbox.path("history")).await;
    for _ in ["an index is built", "it is dropped"] {
        workloads.progress().await;
        workloads.migrate().await;
    }
    let outcome = workloads.finish().await;
    assert_eq!(outcome.violations, [""; 0], "in {} operations", outcome.operations);
}

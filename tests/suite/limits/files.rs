//! Each segment is an open file, so a node needs more than a shell allows by default.

use std::fs;

use crate::harness::*;

#[tokio::test]
async fn a_node_started_by_hand_may_open_as_many_files_as_the_system_allows() {
    let mut cluster = Cluster::up(&["--nodes", "1", "--replicas", "1", "--shards", "1"]).await;
    cluster.kill(&[1]).await;
    let shell = ["sh", "-c", r#"ulimit -S -n 256 && exec "$@""#, "sh"];
    cluster.node(1).command.splice(..0, shell.map(String::from));

    cluster.restart(&[1]).await;

    let limits = fs::read_to_string(format!("/proc/{}/limits", cluster.node(1).pid())).unwrap();
    let line = limits.lines().find_map(|line| line.strip_prefix("Max open files")).unwrap();
    let soft_and_hard: Vec<_> = line.split_whitespace().collect();
    assert_eq!(soft_and_hard[0], soft_and_hard[1]);
}

//! Replicas that are quarantined, and disks that are full.

use std::sync::atomic::Ordering::SeqCst;

use super::cluster::{Cluster, GROUP, NOISE, wait_until};
use super::recovery::ask_for_vote;
use super::toy::SAVE;
use crate::NodeId;
use crate::codec::{Ballot, Position};

const THREE: &[u64] = &[1, 2, 3];

fn damage(cluster: &Cluster, node: NodeId) {
    cluster.nodes[&node].group.fail("damaged".into());
    wait_until("the replica stops", || cluster.nodes[&node].status().failure.is_some());
}

#[test]
fn two_damaged_replicas_of_three_are_rebuilt_from_the_third() {
    let mut cluster = Cluster::of(THREE, |_| {});
    cluster.write(SAVE);
    cluster.converge();
    let [leader, follower, _] = cluster.roles();
    wait_until("it has a checkpoint", || cluster.nodes[&leader].probe.checkpoints.load(SeqCst) > 0);

    [leader, follower].into_iter().for_each(|node| damage(&cluster, node));
    for node in [leader, follower] {
        wait_until("the replica is emptied", || cluster.quarantine(node));
    }

    cluster.write("after");
    cluster.converge();
    assert_eq!(cluster.dir(leader).join("aside/machine").read_dir().unwrap().count(), 1);
}

#[test]
fn a_damaged_replica_is_kept_until_another_has_its_log_and_then_elects_nobody_who_lacks_it() {
    let mut cluster = Cluster::of(THREE, |_| {});
    cluster.write("a");
    cluster.converge();
    let [holder, damaged, stale] = cluster.roles();
    cluster.kill(stale);
    cluster.write("only on two nodes");
    damage(&cluster, damaged);
    cluster.kill(holder);
    cluster.start(stale);
    assert!(!cluster.quarantine(damaged));

    // With the stale replica gone and the damaged one stopped, nothing can be filled yet.
    cluster.kill(stale);
    cluster.start(holder);
    let (node, dir) = (&cluster.nodes[&damaged], cluster.dir(damaged));
    let machine = dir.join("machine");
    let emptied = node.host.quarantine(GROUP, &machine, dir.join("aside"), THREE);
    assert!(node.runtime.block_on(emptied).unwrap());
    cluster.kill(holder);
    cluster.kill(damaged);
    cluster.start(damaged);

    let candidate = Ballot { term: 99, node: stale, elected: false };
    let behind = Position { term: 1, index: 2 };
    assert_eq!(ask_for_vote(&cluster, damaged, candidate, behind), Some(false));
    assert!(cluster.nodes[&damaged].commands().is_empty());
    cluster.start(holder);
    cluster.start(stale);
    cluster.converge();
}

#[test]
fn a_damaged_leader_of_two_gives_up_an_entry_that_it_never_committed() {
    let mut cluster = Cluster::of(&[1, 2], |_| {});
    cluster.write("a");
    cluster.converge();
    let leader = cluster.leader();
    cluster.kill(3 - leader);
    assert!(cluster.nodes[&leader].propose(NOISE).is_err());
    damage(&cluster, leader);
    cluster.start(3 - leader);

    wait_until("the replica is emptied", || cluster.quarantine(leader));

    cluster.write("after");
    cluster.converge();
}

#[test]
fn a_full_node_is_spared_while_a_majority_has_room() {
    let mut cluster = Cluster::of(THREE, |_| {});
    cluster.write("a");
    let first = cluster.leader();
    cluster.nodes[&first].disk_full.store(true, SeqCst);
    wait_until("another node leads", || cluster.leader() != first);
    let second = cluster.leader();
    wait_until("the full node falls behind", || {
        cluster.write_many(1, 10);
        cluster.nodes[&first].commands().len() + 50 < cluster.written.len()
    });
    assert_eq!(cluster.nodes[&second].status().full, None);

    // Now the group needs the full nodes, for the little that it still has to log.
    let full = |cluster: &Cluster| cluster.nodes[&cluster.leader()].status().full;
    cluster.nodes[&second].disk_full.store(true, SeqCst);
    wait_until("the group has no room", || full(&cluster).is_some());
    cluster.converge();

    cluster.nodes[&first].disk_full.store(false, SeqCst);
    wait_until("the group has room", || full(&cluster).is_none() && cluster.leader() != second);
}

#[test]
fn a_full_leader_stays_if_all_are_full() {
    let mut cluster = Cluster::of(THREE, |config| config.disk_full.store(true, SeqCst));
    cluster.write("a");
    let leader = cluster.leader();
    wait_until("the group has no room", || cluster.nodes[&leader].status().full.is_some());
    assert_eq!(cluster.nodes[&leader].status().term, 1);
}

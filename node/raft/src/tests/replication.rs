//! Groups in ordinary life: writes, reads, failover, checkpoints and snapshots.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bytes::Bytes;
use futures::future::{join_all, try_join_all};
use tokio::time::timeout;

use super::cluster::{Cluster, GROUP, eventually, wait_until, without_timeouts};
use super::toy::{self, SAVE};
use crate::{Config, GroupError, MAX_COMMAND_BYTES, Origin};

const THREE: &[u64] = &[1, 2, 3];

/// Checkpoints soon, and keeps no log for a replica that is down.
pub fn forgetful(config: &mut Config) {
    config.checkpoint_bytes = 1 << 20;
    config.segment_bytes = 1 << 20;
    config.idle_wal_bytes = 64 << 10;
    config.idle_delay = Duration::from_millis(100);
    config.follower_grace = Duration::from_secs(1);
}

#[test]
fn a_group_of_one_leads_on_every_start_and_replays_its_log() {
    let mut cluster = Cluster::of(&[1], |_| {});
    for round in 1..=3 {
        let node = &cluster.nodes[&1];
        assert!(node.status().is_leader);
        assert_eq!(node.read().unwrap().len(), round - 1);
        assert_eq!(node.propose("x").unwrap(), round.to_string());
        cluster.kill(1);
        cluster.start(1);
    }
}

#[test]
fn new_groups_of_one_lead_without_waiting_for_a_timeout() {
    let cluster = Cluster::of(&[1], without_timeouts);
    let node = &cluster.nodes[&1];
    // A worker runs its newest task first, so there the supervisor starts before Raft has run.
    for id in 100..120 {
        let (host, dir) = (node.host.clone(), cluster.dir(1).join(id.to_string()));
        let open = toy::opener(Arc::new(node.disk.clone()), Arc::default());
        let origin = Origin::Founder { members: vec![1] };
        let start = node.runtime.spawn(async move { host.start(id, dir, open, origin).await });
        wait_until("the group has started", || start.is_finished());
        assert!(node.runtime.block_on(start).unwrap().unwrap().status().borrow().is_leader);
    }
}

#[test]
fn errors_call_a_group_by_its_name() {
    let cluster = Cluster::of(&[1], |config| config.group_name = |id| format!("shard-{id}"));
    let node = &cluster.nodes[&1];
    let open = toy::opener(Arc::new(node.disk.clone()), Arc::default());
    let again = node.host.start(GROUP, cluster.dir(1), open, Origin::Founder { members: vec![1] });
    let error = node.runtime.block_on(again).err().unwrap();
    assert_eq!(error.to_string(), "group shard-7 is already started");
}

#[test]
fn a_running_group_follows_a_new_checkpoint_size() {
    let mut cluster = Cluster::of(&[1], |_| {});
    cluster.write_many(3, 1000);
    assert_eq!(cluster.nodes[&1].probe.checkpoints.load(SeqCst), 0);
    cluster.nodes[&1].host.set_checkpoint_bytes(2000);
    cluster.write("one more");
    wait_until("it checkpoints", || cluster.nodes[&1].probe.checkpoints.load(SeqCst) > 0);
}

#[test]
fn a_buffer_that_one_entry_nearly_fills_is_saved_before_another_doubles_it() {
    let mut cluster = Cluster::of(&[1], |config| config.checkpoint_bytes = 10_000);
    let probe = cluster.nodes[&1].probe.clone();
    cluster.write_many(1, 9000);
    wait_until("it checkpoints", || probe.checkpoints.load(SeqCst) == 1);
}

#[test]
fn a_shutdown_checkpoints_and_leaves_next_to_no_wal() {
    let mut cluster = Cluster::of(&[1], |_| {});
    cluster.write_many(8, 1 << 20);
    let group = cluster.nodes[&1].group.clone();

    cluster.shut_down(1);

    let refused = cluster.network.block_on(group.propose("late".into()));
    assert!(matches!(refused, Err(GroupError::Stopped(_))));
    assert!(cluster.wal_bytes(1) < 1024);
    cluster.start(1);
    assert_eq!(cluster.nodes[&1].commands(), cluster.written);
}

#[test]
fn the_first_founder_leads_first_and_followers_point_to_it() {
    let patient = |config: &mut Config| {
        config.election_timeout = Duration::from_secs(20)..Duration::from_secs(30);
    };
    let mut cluster = Cluster::of(&[2, 3, 1], patient);
    cluster.write("a");
    cluster.converge();

    assert_eq!(cluster.leader(), 2);
    let follower = &cluster.nodes[&1];
    assert_eq!(follower.propose("b"), Err(GroupError::NotLeader { leader: Some(2) }));
    assert_eq!(follower.read(), Err(GroupError::NotLeader { leader: Some(2) }));
    assert_eq!(follower.status().voters, THREE);
}

#[test]
fn a_majority_of_founders_starts_without_the_first() {
    let mut cluster = Cluster::plan(THREE, |_| {});
    cluster.start(2);
    cluster.start(3);
    cluster.write("a");
    cluster.start(1);
    cluster.converge();
}

#[test]
fn acknowledged_writes_survive_each_leaders_death_and_then_everyones() {
    let mut cluster = Cluster::of(THREE, |_| {});
    for _ in 0..2 {
        cluster.write_many(20, 100);
        let leader = cluster.leader();
        cluster.kill(leader);
        cluster.write_many(20, 100);
        cluster.start(leader);
    }
    THREE.iter().for_each(|&node| cluster.kill(node));
    THREE.iter().for_each(|&node| cluster.start(node));

    let mut read = eventually("a read succeeds", || cluster.nodes[&cluster.leader()].read().ok());
    read.dedup();
    assert_eq!(read, cluster.written);
    cluster.converge();
}

#[test]
fn concurrent_proposals_get_their_own_replies_and_share_fsyncs() {
    let cluster = Cluster::of(&[1], |_| {});
    let node = &cluster.nodes[&1];
    let commands: Vec<Bytes> = (0..1000).map(|i| format!("command {i}").into()).collect();

    let proposals = commands.iter().map(|command| node.group.propose(command.clone()));
    let replies = node.runtime.block_on(try_join_all(proposals)).unwrap();

    let applied = node.read().unwrap();
    for (command, reply) in commands.iter().zip(replies) {
        let place: usize = str::from_utf8(&reply).unwrap().parse().unwrap();
        assert_eq!(&applied[place - 1], command);
    }
    assert!(node.disk.syncs() < commands.len());
}

#[test]
fn a_leader_without_a_majority_neither_writes_nor_reads() {
    let mut cluster = Cluster::of(THREE, |_| {});
    cluster.write("a");
    let [leader, second, third] = cluster.roles();
    cluster.kill(second);
    cluster.kill(third);

    let node = &cluster.nodes[&leader];
    let reads = node.runtime.block_on(join_all((0..50).map(|_| node.group.read_barrier())));
    assert!(reads.iter().all(|read| read == &Err(GroupError::NoQuorum)));
    assert_eq!(node.propose("b"), Err(GroupError::NoQuorum));
    wait_until("it stops claiming to lead", || node.status().leader.is_none());
}

#[test]
fn a_commit_waits_for_no_machine_and_its_ticket_does() {
    let cluster = Cluster::of(&[1], |_| {});
    let (node, ticket) = (&cluster.nodes[&1], Arc::new(()));

    let held = node.probe.commands.lock();
    node.commit("a", &ticket).unwrap();
    node.commit("b", &ticket).unwrap();
    assert_eq!((held.len(), Arc::strong_count(&ticket)), (0, 3));
    drop(held);

    wait_until("the tickets are dropped", || Arc::strong_count(&ticket) == 1);
    assert_eq!(node.commands(), ["a", "b"]);
}

#[test]
fn a_commit_needs_a_majority_and_outlives_a_leader_that_never_applied_it() {
    let mut cluster = Cluster::of(THREE, |_| {});
    cluster.write("a");
    let ([leader, second, third], ticket) = (cluster.roles(), Arc::new(()));
    let refused = cluster.nodes[&second].commit("stray", &ticket);
    assert!(matches!(refused, Err(GroupError::NotLeader { .. })));

    cluster.nodes[&leader].probe.fail_apply.store(true, SeqCst);
    cluster.nodes[&leader].commit("b", &ticket).unwrap();
    cluster.kill(leader);
    cluster.written.push("b".into());
    cluster.write("c");
    cluster.converge();

    let leader = cluster.leader();
    cluster.kill(second + third - leader);
    assert_eq!(cluster.nodes[&leader].commit("lost", &ticket), Err(GroupError::NoQuorum));
    assert_eq!(Arc::strong_count(&ticket), 1);
}

#[test]
fn a_deposed_leaders_uncommitted_entry_is_replaced() {
    let mut cluster = Cluster::of(THREE, |_| {});
    cluster.write("a");
    let [leader, second, third] = cluster.roles();
    cluster.kill(second);
    cluster.kill(third);
    assert_eq!(cluster.nodes[&leader].propose("lost"), Err(GroupError::NoQuorum));
    cluster.kill(leader);

    cluster.start(second);
    cluster.start(third);
    cluster.write("b");
    cluster.start(leader);
    cluster.converge();
}

#[test]
fn a_leader_that_shuts_down_hands_over_without_an_election_timeout() {
    let mut cluster = Cluster::of(THREE, |config| {
        config.election_timeout = Duration::from_secs(600)..Duration::from_secs(900);
    });
    cluster.write("a");
    cluster.converge();
    cluster.shut_down(1);
    cluster.write("b");
    cluster.converge();
}

#[test]
fn a_briefly_absent_replica_catches_up_from_the_log_on_disk() {
    let mut cluster = Cluster::of(THREE, |config| {
        forgetful(config);
        config.cache_bytes = 0;
        config.follower_grace = Duration::from_secs(600);
    });
    cluster.write("a");
    cluster.converge();
    let [leader, _, absent] = cluster.roles();
    cluster.kill(absent);
    cluster.write_many(40, 100_000);
    wait_until("a checkpoint", || cluster.nodes[&leader].probe.checkpoints.load(SeqCst) > 0);

    // The other follower kept the log too, so that it can take over.
    cluster.kill(leader);
    cluster.start(absent);
    cluster.write("b");
    cluster.converge();
    assert_eq!(cluster.nodes[&absent].probe.opens.load(SeqCst), 1);
}

#[test]
fn a_long_absent_replica_gets_a_snapshot_and_keeps_it() {
    let mut cluster = Cluster::of(THREE, forgetful);
    cluster.write("a");
    let [leader, second, absent] = cluster.roles();
    cluster.kill(absent);
    cluster.write_many(12, 700_000);
    for node in [leader, second] {
        wait_until("the log is purged", || cluster.wal_bytes(node) < 1 << 20);
    }

    cluster.start(absent);
    cluster.write("b");
    cluster.converge();
    assert_eq!(cluster.nodes[&absent].probe.opens.load(SeqCst), 2);

    cluster.kill(absent);
    cluster.start(absent);
    assert!(cluster.nodes[&absent].commands().len() > 12);
    cluster.converge();
}

#[test]
fn an_absent_replica_cannot_hold_the_wal_above_its_limit() {
    let mut cluster = Cluster::of(THREE, |config| {
        config.segment_bytes = 256 << 10;
        config.wal_bytes = 2 << 20;
        config.idle_delay = Duration::from_secs(600);
        config.follower_grace = Duration::from_secs(600);
    });
    cluster.write("a");
    let [leader, second, absent] = cluster.roles();
    cluster.kill(absent);
    cluster.write_many(80, 100_000);
    // It comes to rest at every size up to the limit, each time padded after a small write.
    for round in 0..40 {
        for node in [leader, second] {
            wait_until("the WAL is within its limit", || cluster.wal_bytes(node) < 2 << 20);
        }
        cluster.write_many(1, 66_000);
        cluster.write(format!("small {round}"));
    }
    cluster.start(absent);
    cluster.converge();
}

#[test]
fn the_wal_shrinks_after_a_load_even_beside_a_group_that_wrote_little() {
    let mut cluster = Cluster::of(&[1], forgetful);
    let (node, dir) = (&cluster.nodes[&1], cluster.dir(1).join("other"));
    let open = toy::opener(std::sync::Arc::new(node.disk.clone()), Default::default());
    let other = node.host.start(8, dir, open, Origin::Founder { members: vec![1] });
    let other = node.runtime.block_on(other).unwrap();
    node.runtime.block_on(other.propose("little".into())).unwrap();

    cluster.write_many(100, 50_000);

    wait_until("the WAL has shrunk", || cluster.wal_bytes(1) < 400 << 10);
}

#[test]
fn the_machine_can_ask_for_a_checkpoint() {
    let mut cluster = Cluster::of(&[1], |_| {});
    cluster.write(SAVE);
    wait_until("a checkpoint", || cluster.nodes[&1].probe.checkpoints.load(SeqCst) == 1);
}

#[test]
fn applying_goes_on_during_a_checkpoint_until_the_buffer_is_full_again() {
    let cluster = Cluster::of(&[1], |config| config.checkpoint_bytes = 10);
    a_third_command_waits_for_the_checkpoint(&cluster, "fills it again");
}

#[test]
fn applying_waits_for_a_checkpoint_once_what_is_saved_buffered_and_expected_fills_the_node() {
    let cluster =
        Cluster::of(&[1], |config| (config.checkpoint_bytes, config.buffer_bytes) = (10, 100));
    cluster.nodes[&1].probe.expected.store(100 - "fills the buffer".len(), SeqCst);
    a_third_command_waits_for_the_checkpoint(&cluster, "x");
}

#[test]
fn a_full_node_does_not_wait_for_a_checkpoint_that_frees_little() {
    let cluster = Cluster::of(&[1], |config| config.buffer_bytes = 1);
    let node = &cluster.nodes[&1];
    let _gate = node.probe.gate.blocking_lock();
    node.propose(SAVE).unwrap();
    assert_eq!(node.propose("goes on").unwrap(), "2");
}

fn a_third_command_waits_for_the_checkpoint(cluster: &Cluster, second: &'static str) {
    let node = &cluster.nodes[&1];
    let gate = node.probe.gate.blocking_lock();
    node.propose("fills the buffer").unwrap();
    node.propose(second).unwrap();

    node.runtime.block_on(async {
        let mut third = Box::pin(node.group.propose("waits".into()));
        assert!(timeout(Duration::from_millis(200), &mut third).await.is_err());
        drop(gate);
        assert_eq!(third.await.unwrap(), "3");
    });
}

#[test]
fn the_largest_command_replicates_and_a_larger_one_is_refused() {
    let mut cluster = Cluster::of(THREE, |config| config.checkpoint_bytes = usize::MAX);
    cluster.write_many(1, MAX_COMMAND_BYTES);
    cluster.converge();

    let refused = cluster.nodes[&cluster.leader()].propose(vec![0; MAX_COMMAND_BYTES + 1]);
    assert!(refused.unwrap_err().to_string().contains("over the limit"));
}

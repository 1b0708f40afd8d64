//! Groups in trouble: failing machines and disks, lost files, and lost disks.

use std::fs;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::time::timeout;

use super::cluster::{Cluster, GROUP, eventually, wait_until};
use super::replication::forgetful;
use super::toy::SAVE;
use crate::codec::{Ballot, Position};
use crate::proto::raft_client::RaftClient;
use crate::wal::{Memory, Wal};
use crate::{Config, Error, GroupError, NodeId, Origin, proto, wire};

const THREE: &[u64] = &[1, 2, 3];

fn failure(cluster: &Cluster, node: NodeId) -> String {
    eventually("the replica fails", || cluster.nodes[&node].status().failure)
}

#[test]
fn a_failing_machine_stops_its_replica_and_the_others_go_on() {
    let mut cluster = Cluster::of(THREE, |_| {});
    cluster.write("a");
    let leader = cluster.leader();
    cluster.nodes[&leader].probe.fail_apply.store(true, SeqCst);

    let refused = cluster.nodes[&leader].propose("b");

    assert_eq!(refused, Err(GroupError::Stopped("the toy broke".into())));
    assert_eq!(failure(&cluster, leader), "the toy broke");
    assert!(matches!(cluster.nodes[&leader].read(), Err(GroupError::Stopped(_))));
    cluster.write("b");
    cluster.kill(leader);
    cluster.start(leader);
    cluster.converge();
}

#[test]
fn a_checkpoint_that_panics_stops_the_replica_and_loses_nothing() {
    let mut cluster = Cluster::of(&[1], |_| {});
    cluster.nodes[&1].probe.panic_in_job.store(true, SeqCst);
    cluster.write(SAVE);
    assert!(failure(&cluster, 1).contains("panicked"));

    cluster.shut_down(1);
    cluster.start(1);
    cluster.converge();
}

#[test]
fn a_failed_wal_write_is_not_acknowledged_and_names_the_file() {
    let mut cluster = Cluster::of(&[1], |_| {});
    cluster.write("a");
    cluster.nodes[&1].disk.die_after(0);

    let refused = cluster.nodes[&1].propose("b").unwrap_err().to_string();

    assert!(refused.contains("000000000001.wal"), "{refused}");
    assert_eq!(cluster.nodes[&1].commands(), ["a"]);
}

#[test]
fn a_missing_checkpoint_or_a_missing_wal_is_damage() {
    for lost in ["machine", "wal"] {
        let mut cluster = Cluster::of(&[1], |_| {});
        cluster.write("a");
        cluster.shut_down(1);
        fs::remove_dir_all(cluster.dir(1).join(lost)).unwrap();

        let error = cluster.try_start(1, Origin::Founder { members: vec![1] }).unwrap_err();

        assert!(matches!(&error, Error::Damaged { path, .. } if path.ends_with(lost)), "{error}");
    }
}

#[test]
fn a_sole_member_that_lost_its_disk_is_told_so() {
    let mut cluster = Cluster::plan(&[1], |_| {});
    let error = cluster.try_start(1, Origin::Amnesiac { members: vec![1] }).unwrap_err();
    assert!(error.to_string().contains("no other node has a replica"), "{error}");
}

#[test]
fn wiped_replicas_are_refilled_from_the_log_while_the_group_is_idle() {
    let mut cluster = Cluster::of(THREE, |_| {});
    cluster.write_many(30, 100);
    cluster.converge();
    let [leader, follower, _] = cluster.roles();
    for node in [follower, leader] {
        cluster.wipe(node);
        cluster.converge();
        wait_until("it has recovered", || !cluster.nodes[&node].status().recovering);
    }
    cluster.write("after");
    cluster.converge();
}

#[test]
fn a_wiped_replica_is_refilled_by_snapshot_and_then_counts_for_the_quorum() {
    let mut cluster = Cluster::of(THREE, forgetful);
    cluster.write_many(8, 500_000);
    for &node in THREE {
        wait_until("the log is purged", || cluster.wal_bytes(node) < 400 << 10);
    }
    let [leader, wiped, _] = cluster.roles();

    cluster.wipe(wiped);

    cluster.converge();
    assert_eq!(cluster.nodes[&wiped].probe.opens.load(SeqCst), 2);
    wait_until("it has recovered", || !cluster.nodes[&wiped].status().recovering);
    cluster.kill(leader);
    cluster.write("after");
    cluster.converge();
}

/// A group of one whose log is purged, so that a new replica needs a snapshot.
fn checkpointed() -> Cluster {
    let mut cluster = Cluster::of(&[1], forgetful);
    cluster.write_many(4, 500_000);
    wait_until("the log is purged", || cluster.wal_bytes(1) < 400 << 10);
    cluster
}

#[test]
fn a_leader_that_cannot_read_its_snapshot_stops_and_names_the_file() {
    let mut cluster = checkpointed();
    fs::remove_dir_all(cluster.dir(1).join("machine")).unwrap();
    cluster.join(2, &[1, 2]);
    assert_ne!(cluster.nodes[&1].reconfigure(&[1, 2]), Ok(true));
    assert!(failure(&cluster, 1).contains(".toy"));
}

#[test]
fn a_leader_sends_no_snapshot_that_fails_its_checksum() {
    let mut cluster = checkpointed();
    cluster.nodes[&1].probe.rotten.store(true, SeqCst);
    cluster.join(2, &[1, 2]);
    assert_ne!(cluster.nodes[&1].reconfigure(&[1, 2]), Ok(true));
    assert_eq!(failure(&cluster, 1), "the toy is rotten");
    assert!(cluster.nodes[&2].commands().is_empty());
}

#[test]
fn a_replica_that_cannot_store_a_snapshot_stops_and_names_the_folder() {
    let mut cluster = checkpointed();
    cluster.join(2, &[1, 2]);
    std::os::unix::fs::symlink("nowhere", cluster.dir(2).join("machine.incoming")).unwrap();
    assert_eq!(cluster.nodes[&1].reconfigure(&[1, 2]), Ok(false));
    assert!(failure(&cluster, 2).contains("machine.incoming"));
    cluster.write("the group goes on");
}

#[test]
fn a_wiped_replica_does_not_elect_a_member_that_missed_a_write() {
    let mut cluster = Cluster::of(THREE, |_| {});
    cluster.write("a");
    cluster.converge();
    let [holder, wiped, stale] = cluster.roles();
    cluster.kill(stale);
    cluster.write("only on two nodes");
    cluster.kill(holder);
    cluster.wipe(wiped);
    cluster.start(stale);
    // Having no record is all that made it an amnesiac. Now it has one, and stays one.
    cluster.kill(wiped);
    cluster.start(wiped);

    let candidate = Ballot { term: 99, node: stale, elected: false };
    assert!(ask_for_vote(&cluster, wiped, candidate, Position { term: 1, index: 2 }).is_none());
    assert!(cluster.nodes[&wiped].status().recovering);

    cluster.start(holder);
    cluster.converge();
}

#[test]
fn a_fenced_replica_refuses_old_terms_and_candidates_behind_the_fence() {
    let mut cluster = Cluster::plan(THREE, |_| {});
    let fence = Position { term: 5, index: 40 };
    let wal = Wal::open(&Config::new(1, cluster.dir(1).join("wal"))).unwrap();
    let fenced = wal.log(GROUP).update(|state| {
        state.ballot = Some(Ballot { term: 5, node: 1, elected: false });
        state.memory = Memory::Fenced(fence);
    });
    fenced.and_then(|()| wal.close()).unwrap();
    cluster.start(1);

    let old_leader = Some(wire::ballot(Ballot { term: 4, node: 2, elected: true }));
    let append = proto::AppendRequest { group: GROUP, leader: old_leader, ..Default::default() };
    let heartbeat = proto::HeartbeatRequest { append: Some(append), keep_from: 0 };
    let reply = cluster.network.block_on(RaftClient::new(cluster.link(1)).heartbeat(heartbeat));
    let outcome = reply.unwrap().into_inner().outcome;
    assert!(matches!(outcome, Some(proto::append_reply::Outcome::Superseded(_))));

    let ask =
        |term, last| ask_for_vote(&cluster, 1, Ballot { term, node: 2, elected: false }, last);
    assert_eq!(ask(5, fence), Some(false));
    assert_eq!(ask(6, Position { term: 5, index: 39 }), Some(false));
    assert_eq!(ask(6, fence), Some(true));
}

#[test]
fn replicas_agree_after_random_kills_wipes_and_shutdowns_under_load() {
    let mut random = StdRng::seed_from_u64(1);
    let mut cluster = Cluster::of(THREE, |config| {
        forgetful(config);
        config.checkpoint_bytes = 100_000;
        config.follower_grace = config.heartbeat * 2;
    });
    for round in 0..12 {
        // Unacknowledged writes are in flight at each fault, and may or may not commit.
        let leader = &cluster.nodes[&cluster.leader()];
        for _ in 0..8 {
            let group = leader.group.clone();
            let noise = async move { while group.propose(vec![0; 2000].into()).await.is_ok() {} };
            leader.runtime.spawn(async { timeout(Duration::from_millis(300), noise).await });
        }
        cluster.write_many(5, 100);
        let node = random.random_range(1..=3);
        match round % 3 {
            0 => cluster.kill(node),
            1 => cluster.shut_down(node),
            _ => cluster.wipe(node),
        }
        cluster.write_many(random.random_range(1..20), 20_000);
        if !cluster.nodes.contains_key(&node) {
            cluster.start(node);
        }
        wait_until("it has recovered", || !cluster.nodes[&node].status().recovering);
    }

    let mut agreed = eventually("the replicas agree", || {
        let read = cluster.nodes[&cluster.leader()].read().ok()?;
        cluster.nodes.values().all(|node| node.commands() == read).then_some(read)
    });
    agreed.retain(|command| command[0] != 0);
    agreed.dedup();
    assert!(agreed == cluster.written);
    assert!(cluster.nodes.values().all(|node| node.status().failure.is_none()));
}

/// Whether `voter` grants its vote, if it answers at all.
pub fn ask_for_vote(
    cluster: &Cluster,
    voter: NodeId,
    candidate: Ballot,
    last: Position,
) -> Option<bool> {
    let request = proto::VoteRequest {
        group: GROUP,
        candidate: Some(wire::ballot(candidate)),
        last: Some(wire::position(last)),
        ..Default::default()
    };
    let reply =
        cluster.network.block_on(RaftClient::new(cluster.link(voter)).request_vote(request));
    Some(reply.ok()?.into_inner().granted)
}

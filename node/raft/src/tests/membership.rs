//! Groups that grow, shrink and move while they serve.

use std::fs;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use openraft::EntryPayload;
use openraft::async_runtime::WatchReceiver;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use tokio::time::{sleep, timeout};

use super::cluster::{Cluster, GROUP, NOISE, Node, eventually, wait_until, without_timeouts};
use super::replication::forgetful;
use crate::codec::{Ballot, Position};
use crate::proto::raft_client::RaftClient;
use crate::types::{Membership, founding_entry};
use crate::wal::{Memory, Wal};
use crate::{Config, GroupError, NodeId, proto};

const THREE: &[NodeId] = &[1, 2, 3];

/// Writes through `node` whenever it leads, until its replica stops.
fn make_noise(node: &Node) {
    for _ in 0..4 {
        let group = node.group.clone();
        node.runtime.spawn(async move {
            loop {
                match group.propose(NOISE.into()).await {
                    Ok(_) => {}
                    Err(GroupError::Stopped(_)) => break,
                    Err(_) => sleep(Duration::from_millis(5)).await,
                }
            }
        });
    }
}

fn membership(voters: &[&[NodeId]], learners: &[NodeId]) -> Membership {
    let voters = voters.iter().map(|set| set.iter().copied().collect()).collect();
    Membership::new_with_defaults(voters, learners.iter().copied())
}

fn membership_of(node: &Node) -> Membership {
    node.group.raft().unwrap().metrics().borrow_watched().membership_config.membership().clone()
}

/// Commits a membership that an interrupted change could have left.
fn stage(cluster: &Cluster, voters: &[&[NodeId]], learners: &[NodeId]) {
    eventually("the membership commits", || {
        let leader = &cluster.nodes[&cluster.leader()];
        let raft = leader.group.raft()?;
        let change = raft.append_membership(membership(voters, learners), EntryPayload::Blank, []);
        leader.runtime.block_on(change).ok()
    });
}

fn wait_until_filled(cluster: &Cluster, node: NodeId) {
    wait_until(&format!("node {node} is filled"), || !cluster.nodes[&node].status().recovering);
}

fn restart_all(cluster: &mut Cluster) {
    let nodes: Vec<_> = cluster.nodes.keys().copied().collect();
    nodes.iter().for_each(|&node| cluster.kill(node));
    nodes.iter().for_each(|&node| cluster.join(node, &nodes));
}

fn admits(cluster: &Cluster, member: NodeId, node: NodeId) -> bool {
    let mut client = RaftClient::new(cluster.link(member));
    let reply =
        cluster.network.block_on(client.survey(proto::SurveyRequest { group: GROUP, node }));
    reply.unwrap().into_inner().admitted
}

#[test]
fn a_group_of_one_grows_to_three_and_shrinks_to_one_across_restarts() {
    let mut cluster = Cluster::of(&[1], |_| {});
    cluster.write("alone");
    cluster.join(2, THREE);
    cluster.join(3, THREE);
    restart_all(&mut cluster);

    cluster.reconfigure(THREE);
    THREE.iter().for_each(|&node| wait_until_filled(&cluster, node));
    restart_all(&mut cluster);
    cluster.write("three");
    cluster.converge();

    cluster.reconfigure(&[3]);
    cluster.kill(1);
    cluster.kill(2);
    cluster.write("alone again");
    restart_all(&mut cluster);
    assert!(cluster.nodes[&3].status().is_leader);
    assert_eq!(cluster.nodes[&3].status().voters, [3]);
    assert_eq!(cluster.nodes[&3].read().unwrap().last().unwrap(), "alone again");
    cluster.converge();
}

#[test]
fn a_replica_moves_away_and_back_under_writes_without_an_election_timeout() {
    let mut cluster = Cluster::of(&[1], without_timeouts);
    make_noise(&cluster.nodes[&1]);
    for (from, to) in [(1, 2), (2, 1), (1, 2), (2, 1)] {
        cluster.write_many(3, 100);
        cluster.join(to, &[1, 2]);
        make_noise(&cluster.nodes[&to]);
        cluster.reconfigure(&[to]);
        assert_eq!(cluster.leader(), to);
        assert!(cluster.nodes[&from].read().is_err());
        cluster.remove(from).unwrap();
    }
    cluster.kill(2);
    cluster.write("home");
    cluster.converge();
}

#[test]
fn a_dead_voter_is_replaced_by_snapshot_under_writes() {
    let mut cluster = Cluster::of(THREE, forgetful);
    cluster.write_many(8, 500_000);
    for &node in THREE {
        wait_until("the log is purged", || cluster.wal_bytes(node) < 400 << 10);
    }
    let [leader, follower, dead] = cluster.roles();
    cluster.kill(dead);
    cluster.nodes.values().for_each(make_noise);

    cluster.join(4, &[1, 2, 3, 4]);
    cluster.reconfigure(&[leader, follower, 4]);

    assert!(cluster.nodes[&4].probe.opens.load(SeqCst) > 1);
    wait_until_filled(&cluster, 4);
    cluster.kill(leader);
    cluster.write("after");
    cluster.converge();
}

#[test]
fn a_node_that_never_catches_up_stays_a_learner_until_it_is_not_wanted() {
    let mut cluster = Cluster::of(&[1], |_| {});
    assert_eq!(cluster.nodes[&1].reconfigure(&[1, 2]), Ok(false));
    assert_eq!(membership_of(&cluster.nodes[&1]), membership(&[&[1]], &[2]));
    cluster.write("not held up");
    restart_all(&mut cluster);
    assert_eq!(cluster.nodes[&1].read().unwrap(), ["not held up"]);

    cluster.reconfigure(&[1]);
    assert_eq!(membership_of(&cluster.nodes[&1]), membership(&[&[1]], &[]));
}

#[test]
fn a_change_that_would_lose_the_quorum_is_not_begun() {
    let mut cluster = Cluster::of(THREE, without_timeouts);
    let [leader, follower, dead] = cluster.roles();
    cluster.write("a");
    cluster.kill(dead);

    assert_eq!(cluster.nodes[&leader].reconfigure(&[leader, dead]), Ok(false));
    assert!(matches!(cluster.nodes[&leader].reconfigure(&[]), Err(GroupError::Stopped(_))));
    let refused = cluster.nodes[&follower].reconfigure(&[leader]);
    assert!(matches!(refused, Err(GroupError::NotLeader { .. })));

    assert_eq!(membership_of(&cluster.nodes[&leader]), membership(&[THREE], &[]));
    cluster.write("b");
}

#[test]
fn a_joint_membership_is_finished_undone_or_redirected() {
    for target in [&[2, 3][..], &[1, 2], &[1, 3, 4], &[4]] {
        let mut cluster = Cluster::of(&[1, 2], without_timeouts);
        cluster.write("a");
        cluster.join(3, &[1, 2, 3]);
        cluster.join(4, &[1, 2, 4]);
        stage(&cluster, &[&[1, 2]], &[3, 9]);
        wait_until_filled(&cluster, 3);
        stage(&cluster, &[&[1, 2], &[2, 3]], &[9]);

        cluster.reconfigure(target);

        assert_eq!(membership_of(&cluster.nodes[&cluster.leader()]), membership(&[target], &[]));
        (1..=4).filter(|node| !target.contains(node)).for_each(|node| cluster.kill(node));
        cluster.write("b");
        cluster.converge();
    }
}

#[test]
fn the_lead_passes_only_to_a_live_voter() {
    let mut cluster = Cluster::of(THREE, without_timeouts);
    let [leader, follower, dead] = cluster.roles();
    cluster.join(4, &[1, 2, 3, 4]);
    stage(&cluster, &[THREE], &[4]);
    wait_until_filled(&cluster, 4);
    cluster.kill(dead);

    for unfit in [leader, dead, 4, 9] {
        cluster.nodes[&leader].hand_over(unfit).unwrap();
        cluster.nodes[&leader].propose(NOISE).unwrap();
    }
    let refused = cluster.nodes[&follower].hand_over(follower);
    assert_eq!(refused, Err(GroupError::NotLeader { leader: Some(leader) }));

    wait_until("the follower leads", || {
        let _ = cluster.nodes[&leader].hand_over(follower);
        cluster.nodes[&follower].status().is_leader
    });
    cluster.write("a");
    cluster.converge();
}

#[test]
fn only_a_leader_with_a_quorum_admits_a_node_and_never_a_voter() {
    let mut cluster = Cluster::of(THREE, |_| {});
    cluster.write("a");
    let [leader, follower, other] = cluster.roles();
    wait_until("the leader admits a new node", || admits(&cluster, leader, 4));
    assert!(!admits(&cluster, leader, follower));
    assert!(!admits(&cluster, follower, 4));

    cluster.kill(follower);
    cluster.kill(other);
    assert!(!admits(&cluster, leader, 4));
    assert_ne!(cluster.nodes[&leader].reconfigure(THREE), Ok(true));
}

#[test]
fn a_new_node_finds_the_group_though_every_member_that_it_knows_is_gone() {
    let mut cluster = Cluster::of(&[1], |_| {});
    cluster.write("a");
    cluster.join(2, &[2, 9]);
    cluster.reconfigure(&[1, 2]);
    cluster.converge();
}

#[test]
fn a_voter_that_lost_its_disk_counts_the_real_voters_and_not_its_list() {
    let mut cluster = Cluster::of(THREE, |_| {});
    cluster.write("a");
    let [_, follower, wiped] = cluster.roles();
    cluster.kill(wiped);
    fs::remove_dir_all(cluster.dir(wiped)).unwrap();

    cluster.join(wiped, &[wiped, follower, 7, 8, 9]);

    wait_until_filled(&cluster, wiped);
    cluster.converge();
}

#[test]
fn a_half_filled_replica_does_not_lead_an_old_membership_in_which_it_was_alone() {
    let mut cluster = Cluster::plan(&[1], |_| {});
    let wal = Wal::open(&Config::new(1, cluster.dir(1).join("wal"))).unwrap();
    let log = wal.log(GROUP);
    let fenced = log.update(|state| {
        state.ballot = Some(Ballot { term: 5, node: 2, elected: true });
        state.memory = Memory::Fenced(Position { term: 5, index: 40 });
    });
    fenced.and_then(|()| log.append([founding_entry(&[1])])).and_then(|_| wal.close()).unwrap();

    cluster.start(1);

    let node = &cluster.nodes[&1];
    let term = node.group.raft().unwrap().with_raft_state(|state| state.vote_ref().leader_id.term);
    assert_eq!(node.runtime.block_on(term).unwrap(), 5);
    assert!(matches!(node.propose("a"), Err(GroupError::NotLeader { .. })));
}

#[test]
fn a_removed_replica_that_has_not_heard_does_not_disturb_the_group() {
    let mut cluster = Cluster::of(THREE, without_timeouts);
    let [leader, follower, removed] = cluster.roles();
    cluster.write("a");
    cluster.converge();
    cluster.kill(removed);
    cluster.reconfigure(&[leader, follower]);
    let term = cluster.nodes[&leader].status().term;
    cluster.start(removed);

    // It even skips the pre-vote, and so raises its own term.
    let node = &cluster.nodes[&removed];
    for round in 1..=3 {
        node.runtime.block_on(node.group.raft().unwrap().trigger().elect(false)).unwrap();
        wait_until("it has campaigned", || node.status().term >= term + round);
        cluster.nodes[&leader].propose(NOISE).unwrap();
    }
    assert!(!node.status().is_leader);
    assert_eq!(cluster.nodes[&leader].status().term, term);
}

#[test]
fn a_founder_may_start_after_the_membership_has_changed() {
    let mut cluster = Cluster::plan(THREE, |_| {});
    cluster.start(2);
    cluster.start(3);
    cluster.write("a");
    cluster.join(4, &[1, 2, 3, 4]);
    cluster.reconfigure(&[1, 2, 4]);
    cluster.kill(3);

    cluster.start(1);

    cluster.converge();
    cluster.kill(2);
    cluster.write("b");
    cluster.converge();
}

#[test]
fn no_write_is_lost_through_random_changes_that_are_cut_short_by_kills() {
    let mut random = StdRng::seed_from_u64(1);
    let mut all = [1, 2, 3, 4, 5];
    let mut cluster = Cluster::of(THREE, forgetful);
    cluster.join(4, &all);
    cluster.join(5, &all);
    let mut choose = |random: &mut StdRng| {
        all.shuffle(random);
        (all[..random.random_range(1..=4)].to_vec(), all)
    };
    for _ in 0..8 {
        cluster.write_many(5, 100_000);
        let (leader, (abandoned, _)) = (cluster.leader(), choose(&mut random));
        let Node { runtime, group, .. } = &cluster.nodes[&leader];
        let limit = Duration::from_millis(random.random_range(0..300));
        let _ = runtime.block_on(async { timeout(limit, group.reconfigure(abandoned)).await });
        let (target, all) = choose(&mut random);
        let victim = if random.random() { leader } else { all[4] };
        cluster.kill(victim);
        cluster.join(victim, &all);

        cluster.write_many(2, 100);
        cluster.reconfigure(&target);
        for node in all.into_iter().filter(|node| !target.contains(node)) {
            assert_eq!(cluster.nodes[&node].status().failure, None);
            cluster.remove(node).unwrap();
            cluster.join(node, &all);
        }
    }
    cluster.reconfigure(&[1, 2, 3, 4, 5]);
    cluster.converge();
}

//! How a leader changes its group's voters, and passes on the lead.
//!
//! Nothing is remembered between steps. Each one follows from the committed membership and the
//! target alone, so any leader can go on from wherever another stopped.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use openraft::async_runtime::WatchReceiver;
use openraft::{EntryPayload, Precondition};
use tokio::time::{sleep, timeout};

use crate::replica::Replica;
use crate::types::{Membership, Raft, StoredMembership};
use crate::{GroupError, NodeId, proto};

/// A replica keeps up if it reaches, within this time, the point where the leader was at its start.
/// That holds under constant writes too, and bounds how long they can wait for that replica.
const ROUND: Duration = Duration::from_millis(400);
const PROBE_DELAY: Duration = Duration::from_millis(10);
const RETRY_DELAY: Duration = Duration::from_millis(25);
/// How long a leader that has handed over waits to hear from its successor.
const SUCCESSION_LIMIT: Duration = Duration::from_secs(1);

pub type Nodes = BTreeSet<NodeId>;

#[derive(Debug, PartialEq)]
enum Step {
    Done,
    /// Commit these voter sets, with the rest of the target as learners.
    Commit(Vec<Nodes>),
    /// Join the target to these voters, once it can do its part.
    Join(Nodes),
    /// Pass the lead to one of these.
    HandOver(Nodes),
}

fn next_step(membership: &Membership, leader: NodeId, target: &Nodes) -> Step {
    let sets = membership.get_joint_config();
    let voters: Nodes = membership.voter_ids().collect();
    let learners: Nodes = membership.learner_ids().collect();
    // The lead moves before its holder leaves, so that the group never waits for a timeout.
    let Some(own_set) = sets.iter().rfind(|set| set.contains(&leader)) else {
        return Step::HandOver(voters);
    };
    match sets.as_slice() {
        [set] if learners != target - set => Step::Commit(sets.clone()),
        [set] if set == target => Step::Done,
        [set] => Step::Join(set.clone()),
        _ if !sets.contains(target) => Step::Commit(vec![own_set.clone()]),
        _ if target.contains(&leader) => Step::Commit(vec![target.clone()]),
        _ => Step::HandOver(target.clone()),
    }
}

/// Takes steps until `target` is committed (`true`), or the lead is handed over (`false`).
pub async fn reconfigure(
    replica: &Replica,
    raft: &Raft,
    target: &Nodes,
) -> Result<bool, GroupError> {
    loop {
        let metrics = raft.metrics().borrow_watched().clone();
        if !metrics.state.is_leader() {
            return Err(GroupError::NotLeader { leader: metrics.current_leader });
        }
        let current = &metrics.membership_config;
        if metrics.last_applied >= *current.log_id() {
            match next_step(current.membership(), replica.config.node, target) {
                Step::Done => return Ok(true),
                Step::Commit(sets) => commit(replica, raft, current, sets, target).await,
                Step::Join(voters) => {
                    if can_join(replica, &voters, target).await {
                        commit(replica, raft, current, vec![voters, target.clone()], target).await;
                    }
                }
                Step::HandOver(successors) => {
                    if hand_over(replica, raft, &successors).await {
                        return Ok(false);
                    }
                }
            }
        }
        sleep(RETRY_DELAY).await;
    }
}

/// Passes the lead to the first voter among `successors` that keeps up, and says whether any did.
///
/// openraft cannot take a transfer back: the leader refuses writes and stops its heartbeats until
/// another is elected. A successor must also apply its backlog before it can answer a write.
pub async fn hand_over(replica: &Replica, raft: &Raft, successors: &Nodes) -> bool {
    let node = replica.config.node;
    let mut probes = FuturesUnordered::new();
    for voter in raft.voter_ids().filter(|voter| *voter != node && successors.contains(voter)) {
        probes.push(keeps_up(replica, voter, |reply| reply.applied));
    }
    let successor = loop {
        match probes.next().await {
            Some(Some(successor)) => break successor,
            Some(None) => {}
            None => return false,
        }
    };
    tracing::info!(group = %replica.network.name, successor, "handing over");
    if raft.trigger().transfer_leader(successor).await.is_ok() {
        let _ = timeout(SUCCESSION_LIMIT, succession(replica)).await;
    }
    true
}

/// Waits until the status names another leader.
async fn succession(replica: &Replica) {
    let mut status = replica.status.clone();
    let node = replica.config.node;
    let _ = status.wait_for(|now| now.leader.is_some_and(|leader| leader != node)).await;
}

/// Whether each new voter keeps up, and a majority of the target does.
async fn can_join(replica: &Replica, voters: &Nodes, target: &Nodes) -> bool {
    let node = replica.config.node;
    let mut probes = FuturesUnordered::new();
    for &member in target.iter().filter(|&&member| member != node) {
        probes.push(keeps_up(replica, member, |reply| reply.last));
    }
    let mut ready = target & &Nodes::from([node]);
    while ready.len() <= target.len() / 2 || !(target - voters).is_subset(&ready) {
        let Some(member) = probes.next().await else { return false };
        ready.extend(member);
    }
    true
}

/// Returns `member` if its `progress` reaches, within a round, what this replica has applied now.
///
/// It asks the member itself, because the leader's record outlives the member and its disk.
async fn keeps_up(
    replica: &Replica,
    member: NodeId,
    progress: fn(proto::ProbeReply) -> Option<proto::Position>,
) -> Option<NodeId> {
    let goal = replica.applier.progress.borrow().applied.map(|at| (at.term, at.index));
    let request = proto::ProbeRequest { group: replica.network.group };
    let round = async {
        let mut client = replica.network.client(member).ok()?;
        loop {
            let reply = client.probe(request).await.ok()?.into_inner();
            if progress(reply).map(|at| (at.term, at.index)) >= goal {
                return Some(member);
            }
            sleep(PROBE_DELAY).await;
        }
    };
    timeout(ROUND, round).await.ok()?
}

/// Replaces the membership, if it is still `current`. The next step starts from whatever happened.
async fn commit(
    replica: &Replica,
    raft: &Raft,
    current: &StoredMembership,
    voters: Vec<Nodes>,
    target: &Nodes,
) {
    let group = &replica.network.name;
    let membership = Membership::new_with_defaults(voters.clone(), target.iter().copied());
    let learners: Vec<_> = membership.learner_ids().collect();
    let unchanged = Precondition::LastMembershipLogId { last_membership_log_id: *current.log_id() };
    match raft.append_membership(membership, EntryPayload::Blank, [unchanged]).await {
        Ok(_) => tracing::info!(%group, ?voters, ?learners, "changed the membership"),
        Err(refusal) => tracing::debug!(%group, "the membership is unchanged: {refusal}"),
    }
}

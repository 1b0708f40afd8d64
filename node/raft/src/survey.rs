//! How a replica with an empty disk learns what it may have promised.
//!
//! Each vote and each acknowledgement that counted was shared with a quorum, so any
//! `n - quorum + 1` other voters include a witness. Their highest term and their longest log make
//! the fence. The replica then starts as if it had voted for itself in that term, so Raft itself
//! refuses older leaders and any second vote. The service refuses candidates behind that log.
//!
//! A node that is no voter needs only the leader, once a majority has confirmed it. Whatever the
//! node promised as a voter in the past is committed or void, and the leader's log covers it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use openraft::ReadPolicy;
use tokio::time::{Instant, sleep, timeout};
use tonic::Status;

use crate::codec::{Ballot, Position};
use crate::membership::Nodes;
use crate::network::{Network, answer};
use crate::proto::survey_reply::Voters;
use crate::replica::Replica;
use crate::types::Raft;
use crate::wal::Memory;
use crate::{Config, Error, NodeId, proto, wire};

const RETRY_DELAY: Duration = Duration::from_millis(100);

#[derive(Debug, Clone)]
struct Answer {
    ballot: Option<Ballot>,
    last: Position,
    /// The voter sets of the last membership in that log.
    voters: Vec<Nodes>,
    /// It comes from a confirmed leader, to whom the node that asks is no voter.
    admitted: bool,
}

type Answers = BTreeMap<NodeId, Answer>;

#[derive(Debug, PartialEq)]
struct Fence {
    term: u64,
    last: Position,
}

/// Asks `members`, and the nodes that they name, until enough have answered. Then it makes the
/// fence durable.
pub async fn set_fence(replica: &Replica, members: Vec<NodeId>) -> Result<(), Error> {
    let node = replica.config.node;
    let mut known = BTreeSet::from_iter(members);
    let began = Instant::now();
    let Fence { term, last } = loop {
        let settled = began.elapsed() > replica.config.election_timeout.end;
        known.extend(replica.caller.lock().take());
        known.remove(&node);
        let answers = ask_all(replica, &known).await;
        if let Some(fence) = fence(node, &answers, settled) {
            break fence;
        }
        for answer in answers.values() {
            known.extend(answer.voters.iter().flatten());
            known.extend(answer.ballot.map(|ballot| ballot.node));
        }
        sleep(RETRY_DELAY).await;
    };
    tracing::info!(group = %replica.network.name, term, index = last.index, "filling a replica");
    replica.log.update(|state| {
        state.ballot = Some(Ballot { term, node, elected: false });
        state.memory = Memory::Fenced(last);
    })?;
    replica.log.flush().await
}

/// How much of a log that ends at `last` must be kept, if a sound replica on one of `members` has
/// that much.
pub async fn cover(
    network: &Network,
    config: &Config,
    members: &[NodeId],
    last: Option<Position>,
) -> Option<Option<Position>> {
    let others = members.iter().filter(|&&member| member != config.node);
    let mut calls: FuturesUnordered<_> =
        others.map(|&member| async move { (member, ask(network, config, member).await) }).collect();
    while let Some((member, answer)) = calls.next().await {
        let Ok(answer) = answer else { continue };
        // Of two voters, neither commits anything that the other lacks.
        let is_needed = |set: &Nodes| set.len() <= 2 && set.contains(&member);
        if Some(answer.last) >= last || (members.len() == 2 && answer.voters.iter().all(is_needed))
        {
            return Some(last.min(Some(answer.last)));
        }
    }
    None
}

/// What this replica tells `asker`.
pub async fn reply(
    replica: &Replica,
    raft: &Raft,
    asker: NodeId,
) -> Result<proto::SurveyReply, Error> {
    let confirmed = if raft.voter_ids().any(|voter| voter == asker) {
        None
    } else {
        let round = raft.get_read_linearizer(ReadPolicy::ReadIndex);
        let round = timeout(replica.config.election_timeout.end, round).await;
        round.ok().and_then(Result::ok).map(|linearizer| *linearizer.read_log_id())
    };
    let log = replica.log.clone();
    // On Raft's own task, so that neither the log nor the membership changes in between.
    let reply = raft.with_raft_state(move |state| {
        let (last, committed) =
            (state.membership_state.effective(), state.membership_state.committed());
        let is_voter = last.voter_ids().chain(committed.voter_ids()).any(|voter| voter == asker);
        // Until a leader has committed an entry of its own, another's membership can still win.
        let established = confirmed
            .is_some_and(|id| state.local_committed().is_some_and(|at| at.index >= id.index()));
        let sets = last.get_joint_config().iter();
        proto::SurveyReply {
            ballot: log.ballot().map(wire::ballot),
            last: log.last().map(wire::position),
            voters: sets.map(|set| Voters { nodes: set.iter().copied().collect() }).collect(),
            admitted: established && !is_voter,
        }
    });
    let reply = reply.await.map_err(|fatal| Error::Stopped(fatal.to_string()))?;
    // A fence that a power cut here could leave beyond every log might never be reached.
    replica.log.flush().await?;
    Ok(reply)
}

/// Waits for every member, unless one admits this node first.
async fn ask_all(replica: &Replica, members: &Nodes) -> Answers {
    let mut calls = FuturesUnordered::new();
    for &member in members {
        calls.push(async move { (member, ask(&replica.network, &replica.config, member).await) });
    }
    let mut answers = Answers::new();
    while !answers.values().any(|answer| answer.admitted)
        && let Some((member, answer)) = calls.next().await
    {
        answers.extend(answer.map(|answer| (member, answer)));
    }
    answers
}

async fn ask(network: &Network, config: &Config, member: NodeId) -> Result<Answer, Status> {
    let request = proto::SurveyRequest { group: network.group, node: config.node };
    let mut client = network.client(member)?;
    let reply = answer(2 * config.election_timeout.end, client.survey(request)).await?;
    let last = wire::optional_log_id(reply.last)?.ok_or_else(|| wire::malformed("no log"))?;
    let vote = reply.ballot.map(|ballot| wire::vote(Some(ballot))).transpose()?;
    Ok(Answer {
        ballot: vote.map(Into::into),
        last: last.into(),
        voters: reply.voters.into_iter().map(|set| set.nodes.into_iter().collect()).collect(),
        admitted: reply.admitted,
    })
}

/// The fence for `node`, if these answers are enough.
///
/// A candidate that is out of reach may hold this node's vote, and be the only witness. Its election
/// is over after one timeout, and until things are so `settled` every voter must answer.
fn fence(node: NodeId, answers: &Answers, settled: bool) -> Option<Fence> {
    if let Some(leader) = answers.values().find(|answer| answer.admitted) {
        return Some(Fence { term: leader.ballot?.term, last: leader.last });
    }
    let newest = answers.values().max_by_key(|answer| answer.last)?;
    let voters: Nodes = newest.voters.iter().flatten().copied().collect();
    // A later membership had to pass a quorum of one of these sets, so a witness would report it.
    let witnessed = newest.voters.iter().all(|set| {
        let answered = set.iter().filter(|voter| answers.contains_key(voter)).count();
        let others = set.iter().filter(|&&voter| voter != node).count();
        let quorum = set.len() / 2 + 1;
        answered == others || (settled && answered + quorum > set.len())
    });
    // A removed replica may be in any term, and to adopt that would depose the leader for nothing.
    let witnesses = voters.iter().filter_map(|voter| answers.get(voter)).chain([newest]);
    let ballots: Vec<_> = witnesses.filter_map(|answer| answer.ballot).collect();
    let term = ballots.iter().map(|ballot| ballot.term).max().unwrap_or(0);
    // The leader may still count an acknowledgement from this node that only it has seen.
    let leader_is_missing = ballots.iter().any(|ballot| {
        ballot.term == term && ballot.node != node && !answers.contains_key(&ballot.node)
    });
    // Where this node is the only voter, nobody else need have seen what it committed.
    let may_lead_alone = newest.voters.iter().any(|set| set.iter().eq([&node]));
    (voters.contains(&node) && witnessed && !leader_is_missing && !may_lead_alone)
        .then_some(Fence { term, last: newest.last })
}

#[cfg(test)]
mod tests {
    use super::*;

    const THREE: &[&[NodeId]] = &[&[1, 2, 3]];

    /// Each row is a member, its term, whom it follows, and its last index.
    fn answers(voters: &[&[NodeId]], rows: &[(NodeId, u64, NodeId, u64)]) -> Answers {
        let answer = |&(member, term, node, index)| {
            let ballot = Some(Ballot { term, node, elected: true });
            let voters = voters.iter().map(|set| set.iter().copied().collect()).collect();
            (member, Answer { ballot, last: Position { term, index }, voters, admitted: false })
        };
        rows.iter().map(answer).collect()
    }

    fn enough(voters: &[&[NodeId]], members: &[NodeId]) -> bool {
        let rows: Vec<_> = members.iter().map(|&member| (member, 4, 2, 9)).collect();
        fence(1, &answers(voters, &rows), true).is_some()
    }

    #[test]
    fn one_of_three_needs_both_others_and_takes_their_latest() {
        assert!(!enough(THREE, &[2]));
        assert_eq!(
            fence(1, &answers(THREE, &[(2, 4, 2, 9), (3, 3, 1, 20)]), false),
            Some(Fence { term: 4, last: Position { term: 4, index: 9 } })
        );
    }

    #[test]
    fn one_of_five_needs_three_others_with_the_leader_and_at_first_all() {
        let five: &[&[NodeId]] = &[&[1, 2, 3, 4, 5]];
        assert!(!enough(five, &[2, 3]));
        assert!(!enough(five, &[3, 4, 5]));
        assert!(enough(five, &[2, 3, 4]));
        let three_others = answers(five, &[(2, 4, 2, 9), (3, 4, 2, 9), (4, 4, 2, 9)]);
        assert_eq!(fence(1, &three_others, false), None);
    }

    #[test]
    fn a_former_leader_does_not_wait_for_its_own_answer() {
        assert!(fence(1, &answers(THREE, &[(2, 4, 1, 9), (3, 4, 1, 9)]), true).is_some());
    }

    #[test]
    fn only_voters_are_witnesses_and_a_joint_membership_needs_them_in_both_sets() {
        assert!(!enough(THREE, &[2, 4, 5]));
        let joint: &[&[NodeId]] = &[&[1, 2, 3], &[2, 4, 5]];
        assert!(!enough(joint, &[2, 3]));
        assert!(!enough(joint, &[2, 4, 5]));
        assert!(enough(joint, &[2, 3, 5]));
    }

    #[test]
    fn the_longest_log_names_the_voters() {
        let mut both = answers(THREE, &[(2, 4, 2, 9)]);
        both.extend(answers(&[&[1, 2, 3], &[1, 4, 5]], &[(3, 4, 2, 10)]));
        assert_eq!(fence(1, &both, true), None);
    }

    #[test]
    fn a_node_that_is_no_voter_needs_a_confirmed_leader_and_nobody_else() {
        assert!(!enough(&[&[2, 3, 4]], &[2, 3, 4]));
        let mut leader = answers(&[&[2, 3, 4]], &[(2, 4, 2, 9)]);
        leader.get_mut(&2).unwrap().admitted = true;
        let last = Position { term: 4, index: 9 };
        assert_eq!(fence(1, &leader, false), Some(Fence { term: 4, last }));
    }

    #[test]
    fn nobody_can_vouch_for_a_node_that_may_have_been_the_only_voter() {
        assert!(!enough(&[&[1]], &[2]));
        assert!(!enough(&[&[1, 2, 3], &[1]], &[2, 3]));
    }
}

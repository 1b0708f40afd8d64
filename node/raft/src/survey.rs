//! How a member that lost its disk learns what it may have promised.
//!
//! Each vote and each acknowledgement that counted was shared with a quorum, so any
//! `n - quorum + 1` other members include a witness. Their highest term and their longest log make
//! the fence. The replica then starts as if it had voted for itself in that term, so Raft itself
//! refuses older leaders and any second vote. The service refuses candidates behind that log.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::future::join_all;
use tokio::time::{Instant, sleep};
use tonic::Status;

use crate::codec::{Ballot, Position};
use crate::network::answer;
use crate::replica::Replica;
use crate::wal::Memory;
use crate::{Error, NodeId, proto, wire};

const RETRY_DELAY: Duration = Duration::from_millis(100);

#[derive(Debug, Clone, Copy)]
struct Answer {
    ballot: Option<Ballot>,
    last: Position,
}

#[derive(Debug, PartialEq)]
struct Fence {
    term: u64,
    last: Position,
}

/// Asks the other `members` until enough have answered, and makes the fence durable.
pub async fn set_fence(replica: &Replica, members: &[NodeId]) -> Result<(), Error> {
    let node = replica.config.node;
    let began = Instant::now();
    let Fence { term, last } = loop {
        // A candidate that is out of reach may hold this node's vote, and be the only witness. Its
        // election is over after one timeout, and until then everyone must answer.
        let settled = began.elapsed() > replica.config.election_timeout.end;
        let asked = members
            .iter()
            .filter(|&&member| member != node)
            .map(|&member| async move { Some((member, ask(replica, member).await.ok()?)) });
        let answers: BTreeMap<_, _> = join_all(asked).await.into_iter().flatten().collect();
        if (settled || answers.len() + 1 == members.len())
            && let Some(fence) = fence(node, members.len(), &answers)
        {
            break fence;
        }
        sleep(RETRY_DELAY).await;
    };
    tracing::info!(group = replica.network.group, term, index = last.index, "refilling a replica");
    replica.log.update(|state| {
        state.ballot = Some(Ballot { term, node, elected: false });
        state.memory = Memory::Fenced(last);
    })?;
    replica.log.flush().await
}

async fn ask(replica: &Replica, member: NodeId) -> Result<Answer, Status> {
    let request = proto::SurveyRequest { group: replica.network.group };
    let mut client = replica.network.client(member)?;
    let reply = answer(2 * replica.config.election_timeout.end, client.survey(request)).await?;
    let last = wire::optional_log_id(reply.last)?.ok_or_else(|| wire::malformed("no log"))?;
    let vote = reply.ballot.map(|ballot| wire::vote(Some(ballot))).transpose()?;
    Ok(Answer { ballot: vote.map(Into::into), last: last.into() })
}

/// The fence for `node`, if these answers are enough.
fn fence(node: NodeId, members: usize, answers: &BTreeMap<NodeId, Answer>) -> Option<Fence> {
    let quorum = members / 2 + 1;
    let ballots = || answers.values().filter_map(|answer| answer.ballot);
    let term = ballots().map(|ballot| ballot.term).max().unwrap_or(0);
    // The leader may still count an acknowledgement from this node that only it has seen.
    let leader_is_missing = ballots().any(|ballot| {
        ballot.term == term && ballot.node != node && !answers.contains_key(&ballot.node)
    });
    if answers.len() + quorum <= members || leader_is_missing {
        return None;
    }
    Some(Fence { term, last: answers.values().map(|answer| answer.last).max()? })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each row is a member, its term, whom it follows, and its last index.
    fn answers(rows: &[(NodeId, u64, NodeId, u64)]) -> BTreeMap<NodeId, Answer> {
        let answer = |&(member, term, node, index)| {
            let ballot = Some(Ballot { term, node, elected: true });
            (member, Answer { ballot, last: Position { term, index } })
        };
        rows.iter().map(answer).collect()
    }

    #[test]
    fn one_of_three_needs_both_others_and_takes_their_latest() {
        assert_eq!(fence(1, 3, &answers(&[(2, 4, 2, 9)])), None);
        assert_eq!(
            fence(1, 3, &answers(&[(2, 4, 2, 9), (3, 3, 1, 20)])),
            Some(Fence { term: 4, last: Position { term: 4, index: 9 } })
        );
    }

    #[test]
    fn one_of_five_needs_three_others_and_the_leader_among_them() {
        assert_eq!(fence(1, 5, &answers(&[(2, 4, 2, 9), (3, 4, 2, 9)])), None);
        assert_eq!(fence(1, 5, &answers(&[(3, 4, 2, 9), (4, 4, 2, 9), (5, 4, 2, 9)])), None);
        assert!(fence(1, 5, &answers(&[(2, 4, 2, 9), (3, 4, 2, 9), (4, 4, 2, 9)])).is_some());
    }

    #[test]
    fn a_former_leader_does_not_wait_for_its_own_answer() {
        assert!(fence(1, 3, &answers(&[(2, 4, 1, 9), (3, 4, 1, 9)])).is_some());
    }
}

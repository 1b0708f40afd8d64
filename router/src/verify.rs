//! Has each group's replicas check themselves at one place in their log, and compares their hashes.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use tercet_model::NodeId;
use tercet_proto::internal::{CondemnRequest, Findings, InspectRequest, InspectResponse};
use tercet_proto::link::Client;
use tercet_proto::stream::Outbox;
use tercet_proto::topology::Group;
use tercet_proto::v1::{CheckOutcome, ReplicaCheck, VerifyResponse};
use tokio::time::timeout;
use tonic::{Code, Status, Streaming};

use crate::cluster::Cluster;
use crate::deadline::Deadline;

/// How long a replica has to say that it is watching. Its findings may take any time: the link's
/// pings notice a node that has gone.
const ANSWER: Duration = Duration::from_secs(5);
/// How often a group is checked, if its replicas move or miss the mark.
const ROUNDS: usize = 3;

type Answer = (NodeId, Result<Findings, Status>);

/// One group at a time, so that a check takes about one core of a node.
pub(crate) async fn run(
    cluster: Arc<Cluster>,
    deadline: Deadline,
    mut outbox: Outbox<VerifyResponse>,
) -> Result<(), Status> {
    // It gives shards time to apply a load that has just ended, so that the check covers that too.
    cluster.status().await;
    for group in cluster.topology().groups() {
        let mut answers = Vec::new();
        for _ in 0..ROUNDS {
            deadline.check()?;
            let mut nodes = cluster.topology().replicas(group).to_vec();
            nodes.sort_unstable();
            answers = inspect(&cluster, group, &nodes).await;
            let topology = cluster.topology();
            let is_passing = |(node, answer): &Answer| {
                answer.as_ref().is_err_and(|status| {
                    status.code() == Code::Aborted || !topology.replicas(group).contains(node)
                })
            };
            if !answers.iter().any(is_passing) {
                break;
            }
        }
        let judged = judge(group, answers);
        for replica in outvoted(&judged) {
            let request = CondemnRequest { group: group.number(), reason: replica.problem.clone() };
            // If this fails, the next check finds the replica again.
            let condemn = async { cluster.members.client(replica.node)?.condemn(request).await };
            timeout(ANSWER, condemn).await.ok();
        }
        outbox.send(judged).await?;
    }
    Ok(())
}

async fn inspect(cluster: &Cluster, group: Group, nodes: &[NodeId]) -> Vec<Answer> {
    let request = InspectRequest { group: group.number(), id: rand::random() };
    let watching = join_all(nodes.iter().map(|&node| watch(cluster, node, request))).await;
    let mut placed = Ok(());
    if watching.iter().any(Result::is_ok) {
        let place = async |mut node: Client| node.place_mark(request).await;
        placed = cluster.call(group, Deadline::default(), place).await.map(drop);
    }
    let placed = &placed;
    let findings = watching.into_iter().map(|responses| async move {
        let mut responses = responses?;
        placed.clone()?;
        let findings = responses.message().await?.and_then(|response| response.findings);
        findings.ok_or_else(|| Status::internal("it sent no findings"))
    });
    let mut answers: Vec<_> = nodes.iter().copied().zip(join_all(findings).await).collect();
    keep_one_mark(&mut answers);
    answers
}

async fn watch(
    cluster: &Cluster,
    node: NodeId,
    request: InspectRequest,
) -> Result<Streaming<InspectResponse>, Status> {
    let begin = async {
        let mut responses = cluster.members.client(node)?.inspect(request).await?.into_inner();
        responses.message().await?;
        Ok(responses)
    };
    timeout(ANSWER, begin).await.map_err(|_| Status::unavailable("it did not answer"))?
}

/// Sets aside hashes that were taken elsewhere in the log than the first, and so say nothing of it.
fn keep_one_mark(answers: &mut [Answer]) {
    let mut first = None;
    for (_, answer) in answers {
        if let Ok(Findings { mark, contradiction: None, .. }) = *answer
            && *first.get_or_insert(mark) != mark
        {
            *answer = Err(Status::aborted("it missed the place in the log that was checked"));
        }
    }
}

fn judge(group: Group, answers: Vec<Answer>) -> VerifyResponse {
    let hashed = answers.iter().filter_map(|(_, answer)| answer.as_ref().ok());
    let hashed: Vec<_> = hashed.filter(|findings| findings.contradiction.is_none()).collect();
    let holders = |one: &Findings| hashed.iter().filter(|other| other.hash == one.hash).count();
    let common = hashed.iter().find(|one| holders(one) * 2 > hashed.len());
    let tx = common.or(hashed.first()).map_or(0, |findings| findings.tx);
    let hash = common.map(|findings| findings.hash.clone()).unwrap_or_default();

    let check = |(node, answer): Answer| {
        let own = answer.as_ref().map(|findings| findings.hash.clone()).unwrap_or_default();
        let (outcome, problem) = match answer {
            Err(status) => (CheckOutcome::Unchecked, format!("not checked: {}", status.message())),
            Ok(Findings { contradiction: Some(how), .. }) => (CheckOutcome::Inconsistent, how),
            Ok(_) if own == hash => (CheckOutcome::Sound, String::new()),
            Ok(_) => (CheckOutcome::Diverged, "its data differs from other replicas'".into()),
        };
        ReplicaCheck { node, outcome: outcome.into(), hash: own, problem }
    };
    let replicas = answers.into_iter().map(check).collect();
    let shard = if let Group::Shard(shard) = group { Some(shard) } else { None };
    VerifyResponse { shard, tx, hash, replicas }
}

/// The replicas that are wrong, if enough of the group is sound to rebuild them.
fn outvoted(judged: &VerifyResponse) -> impl Iterator<Item = &ReplicaCheck> {
    let sound = judged.replicas.iter().filter(|one| one.outcome() == CheckOutcome::Sound).count();
    let all = judged.replicas.len();
    judged.replicas.iter().filter(move |one| match one.outcome() {
        CheckOutcome::Diverged => sound * 2 > all,
        // It has convicted itself, so half will do.
        CheckOutcome::Inconsistent => sound * 2 >= all,
        _ => false,
    })
}

#[cfg(test)]
mod tests {
    use CheckOutcome::{Diverged, Inconsistent, Sound, Unchecked};
    use tercet_proto::internal::Mark;

    use super::*;

    /// Each replica's entry in the log, and its hash there.
    fn outcomes(found: &[(u64, u8)]) -> Vec<CheckOutcome> {
        let findings = found.iter().map(|&(entry, hash)| {
            Ok(Findings {
                mark: Some(Mark { id: 1, entry }),
                hash: vec![hash],
                ..Default::default()
            })
        });
        let mut answers: Vec<_> = (1..).zip(findings).collect();
        keep_one_mark(&mut answers);
        judge(Group::Catalog, answers).replicas.iter().map(ReplicaCheck::outcome).collect()
    }

    #[test]
    fn the_minority_has_diverged_and_without_a_majority_all_have() {
        assert_eq!(outcomes(&[(1, 7), (1, 7), (1, 7)]), [Sound; 3]);
        assert_eq!(outcomes(&[(1, 8), (1, 7), (1, 7)]), [Diverged, Sound, Sound]);
        assert_eq!(outcomes(&[(1, 8), (1, 7)]), [Diverged; 2]);
    }

    #[test]
    fn only_a_sound_majority_condemns_a_replica() {
        let condemned = |outcomes: &[CheckOutcome]| {
            let check =
                |&one: &CheckOutcome| ReplicaCheck { outcome: one.into(), ..Default::default() };
            outvoted(&VerifyResponse {
                replicas: outcomes.iter().map(check).collect(),
                ..Default::default()
            })
            .count()
        };
        assert_eq!(condemned(&[Sound, Diverged, Sound]), 1);
        assert_eq!(condemned(&[Sound, Sound, Inconsistent]), 1);
        assert_eq!(condemned(&[Sound, Sound, Unchecked]), 0);
        assert_eq!(condemned(&[Sound, Inconsistent, Unchecked]), 0);
        assert_eq!(condemned(&[Inconsistent; 3]), 0);
        assert_eq!(condemned(&[Sound, Inconsistent]), 1);
    }

    #[test]
    fn a_hash_from_another_place_in_the_log_is_no_divergence() {
        assert_eq!(outcomes(&[(1, 7), (2, 8), (1, 7)]), [Sound, Unchecked, Sound]);
    }
}

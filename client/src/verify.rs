//! Checking that a cluster's replicas, indexes and files are sound.

use tercet_model::{NodeId, ShardId, TxId};
use tercet_proto::v1;

use crate::client::Rpc;
use crate::responses::Responses;
use crate::retry::Tries;
use crate::{Client, Result};

/// What was found in the catalog or in one shard.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct GroupCheck {
    /// The shard, or `None` for the catalog.
    pub shard: Option<ShardId>,
    /// The last transaction that the group had applied where its replicas were compared.
    pub tx: TxId,
    /// The hash that most of the checked replicas have, in hexadecimal. It covers background work
    /// too, so two checks at one `tx` need not give the same.
    pub hash: Option<String>,
    /// Its replicas, by node.
    pub replicas: Vec<ReplicaCheck>,
}

impl GroupCheck {
    /// Whether every replica was checked, and passed.
    pub fn is_sound(&self) -> bool {
        self.replicas.iter().all(|replica| replica.outcome == CheckOutcome::Sound)
    }
}

/// What was found in one replica.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReplicaCheck {
    /// The node that holds it.
    pub node: NodeId,
    /// How its check ended.
    pub outcome: CheckOutcome,
    /// Its own hash, if it gave one.
    pub hash: Option<String>,
    /// What is wrong, unless it is sound.
    pub problem: Option<String>,
}

/// How the check of a replica ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum CheckOutcome {
    /// It passed every check.
    Sound,
    /// Its hash is not that of most replicas.
    Diverged,
    /// Its indexes contradict each other.
    Inconsistent,
    /// It is down, recovering or without a quorum, or it has stopped, perhaps at damage that this
    /// check found.
    Unchecked,
    /// An outcome that is newer than this client.
    Unknown,
}

impl CheckOutcome {
    /// The outcome as one lower-case word.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Sound => "sound",
            Self::Diverged => "diverged",
            Self::Inconsistent => "inconsistent",
            Self::Unchecked => "unchecked",
            Self::Unknown => "unknown",
        }
    }
}

impl Client {
    /// Checks the catalog and then each shard, while writes go on: that its replicas hold the same,
    /// that each one's indexes agree, and that its files pass their checksums. `progress` is shown
    /// each group as it is done.
    ///
    /// What is wrong with a group is in its [`GroupCheck`], and is no error. The check reads all the
    /// data, so the client's timeout does not limit it. Dropping the call cancels it.
    pub async fn verify(&self, mut progress: impl FnMut(&GroupCheck)) -> Result<Vec<GroupCheck>> {
        let send = |rpc: Rpc, request| async move { rpc.cluster().verify(request).await };
        let tries = Tries::of_stream(self);
        let mut responses = Responses::open(tries, &v1::VerifyRequest {}, send).await?;
        let mut groups = Vec::new();
        while let Some(v1::VerifyResponse { shard, tx, hash, replicas }) = responses.next().await? {
            let replicas = replicas.into_iter().map(replica).collect();
            let group = GroupCheck { shard, tx: TxId(tx), hash: spell(&hash), replicas };
            progress(&group);
            groups.push(group);
        }
        Ok(groups)
    }
}

fn spell(hash: &[u8]) -> Option<String> {
    (!hash.is_empty()).then(|| hex::encode(hash))
}

fn replica(check: v1::ReplicaCheck) -> ReplicaCheck {
    let outcome = match check.outcome() {
        v1::CheckOutcome::Sound => CheckOutcome::Sound,
        v1::CheckOutcome::Diverged => CheckOutcome::Diverged,
        v1::CheckOutcome::Inconsistent => CheckOutcome::Inconsistent,
        v1::CheckOutcome::Unchecked => CheckOutcome::Unchecked,
        v1::CheckOutcome::Unspecified => CheckOutcome::Unknown,
    };
    let problem = (!check.problem.is_empty()).then_some(check.problem);
    ReplicaCheck { node: check.node, outcome, hash: spell(&check.hash), problem }
}

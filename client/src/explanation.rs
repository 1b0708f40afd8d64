//! How a query was run.

use std::time::Duration;

use tercet_model::{NodeId, ShardId};
use tercet_proto::v1;

/// How a query was run.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Explanation {
    /// Each shard that answered, by id.
    pub shards: Vec<ShardWork>,
    /// The time in the router, from the request to the last response.
    pub elapsed: Duration,
}

/// What one shard did for a query.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ShardWork {
    /// The shard.
    pub shard: ShardId,
    /// The node that answered last.
    pub node: NodeId,
    /// `SPO`, `POS` or `OSP`, or `None` if the shard could tell that it has no match.
    pub index: Option<String>,
    /// No index had the matches together, so the shard read past other triples.
    pub scan: bool,
    /// The index entries that it read.
    pub entries: u64,
    /// The matches that it found.
    pub matches: u64,
    /// The time that it spent reading.
    pub elapsed: Duration,
}

impl Explanation {
    pub(crate) fn decode(explanation: v1::Explanation) -> Self {
        let work = |work: v1::ShardWork| ShardWork {
            shard: work.shard,
            node: work.node,
            index: (!work.index.is_empty()).then_some(work.index),
            scan: work.scan,
            entries: work.entries,
            matches: work.matches,
            elapsed: duration(work.elapsed),
        };
        let shards = explanation.shards.into_iter().map(work).collect();
        Self { shards, elapsed: duration(explanation.elapsed) }
    }
}

fn duration(elapsed: Option<tercet_proto::Duration>) -> Duration {
    elapsed.and_then(|elapsed| elapsed.try_into().ok()).unwrap_or_default()
}

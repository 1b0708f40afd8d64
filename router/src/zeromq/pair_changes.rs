//! The changes to the raw key space, in commit order.
//!
//! Shards keep no log of them, only each pair's stays. So each round has every shard that was written
//! to scan its pairs for stays that began or ended since the last round, and sorts what they find.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::time::Duration;

use tercet_model::{Cid, Operation, TxId};
use tercet_proto::internal::{PairsRequest, PairsResponse, Vantage};
use tercet_proto::keys::RawPair;
use tercet_proto::link::Client;
use tokio::time::{Instant, sleep_until};
use tonic::{Response, Status};

use crate::cluster::Cluster;
use crate::deadline::Deadline;
use crate::merge::{Merge, Paged};
use crate::snapshot::Snapshot;

/// A round keeps only its earliest changes, about 20 MB of them. The next finds the rest again.
const MAX_CHANGES: usize = 1 << 18;
const PAGE_PAIRS: u32 = 8192;
/// After a round it rests for this many times as long, so that scans leave the shards to others.
const REST: u32 = 4;
const MIN_REST: Duration = Duration::from_millis(10);
const MAX_REST: Duration = Duration::from_secs(5);

/// It sorts by transaction, with deletes first, as they take effect.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct PairChange {
    tx: TxId,
    pub operation: Operation,
    pub pair: RawPair,
}

pub(super) struct PairFeed {
    /// Every change up to this transaction has been given.
    complete: TxId,
    /// The last one given, if the next transaction has been given in part.
    last: Option<PairChange>,
    rested: Instant,
}

impl PairFeed {
    pub fn after(complete: TxId) -> Self {
        Self { complete, last: None, rested: Instant::now() }
    }

    /// Waits for more transactions, and gives their changes, which may be none.
    pub async fn next(&mut self, cluster: &Cluster) -> Result<Vec<PairChange>, Status> {
        let deadline = Deadline::default();
        sleep_until(self.rested).await;
        cluster.head_after(self.complete, deadline).await?;
        let (until, began) = (cluster.snapshot(None, deadline).await?, Instant::now());
        let mut found = Merge::new(cluster, self.requests(&until), deadline);
        let (mut earliest, mut is_cut) = (BinaryHeap::new(), false);
        while let Some(change) = found.next().await? {
            if self.complete < change.tx && change.tx <= until.tx && Some(change) > self.last {
                earliest.push(change);
                if earliest.len() > MAX_CHANGES {
                    earliest.pop();
                    is_cut = true;
                }
            }
        }
        let changes = earliest.into_sorted_vec();
        self.last = changes.last().copied().filter(|_| is_cut);
        self.complete = self.last.map_or(until.tx, |last| TxId(last.tx.0 - 1));
        if !is_cut {
            self.rested = Instant::now() + (began.elapsed() * REST).clamp(MIN_REST, MAX_REST);
        }
        Ok(changes)
    }

    fn requests(&self, until: &Snapshot) -> Vec<Stays> {
        let [first, last] = [Cid::MIN, Cid::MAX].map(|end| RawPair { key: end, value: end });
        let request = |vantage| {
            Stays(PairsRequest {
                vantage: Some(vantage),
                first: first.to_bytes(),
                last: last.to_bytes(),
                limit: PAGE_PAIRS,
                changed_after: Some(self.complete.0),
                ..Default::default()
            })
        };
        let vantages = (0..until.rules.layout.shards()).map(|shard| until.vantage(shard));
        vantages.filter(|vantage| vantage.need > self.complete.0).map(request).collect()
    }
}

/// Asks for the stays that changed, and gives the beginning and the end of each.
#[derive(Clone)]
struct Stays(PairsRequest);

impl Paged for Stays {
    type Reply = PairsResponse;
    type Item = PairChange;

    fn place(&mut self) -> (&mut Option<Vantage>, &mut Vec<u64>) {
        self.0.place()
    }

    async fn send(self, mut node: Client) -> Result<Response<PairsResponse>, Status> {
        node.read_pairs(self.0).await
    }

    fn unpack(reply: PairsResponse) -> Result<(Vec<PairChange>, Vec<u64>), Status> {
        let pairs = RawPair::decode_all(&reply.pairs)?;
        if reply.stays.len() != pairs.len() * 2 {
            return Err(Status::internal("a node sent pairs that do not fit their stays"));
        }
        let stays = pairs.into_iter().zip(reply.stays.as_chunks::<2>().0);
        // A stay that has not ended ends at 0, which is in no round.
        let changes =
            stays.filter(|(pair, _)| !pair.is_marker()).flat_map(|(pair, &[added, removed])| {
                let ends = [(added, Operation::Assert), (removed, Operation::Retract)];
                ends.map(|(tx, operation)| PairChange { tx: TxId(tx), operation, pair })
            });
        Ok((changes.collect(), reply.next))
    }

    fn order(one: &PairChange, other: &PairChange) -> Ordering {
        one.pair.cmp(&other.pair)
    }
}

//! The shards' changes as one sequence in commit order.
//!
//! Within a transaction the order is by shard, and then by each shard's own order, so under one
//! layout it is the same on every router and after any failover.

use std::cmp::Ordering;
use std::sync::Arc;

use tercet_model::{Batch, Change, Operation, TermRef, TxId};
use tercet_proto::internal::{ChangesRequest, ChangesResponse, Vantage};
use tercet_proto::keys::change_at;
use tercet_proto::link::Client;
use tonic::{Response, Status};

use crate::merge::{Merge, Paged};
use crate::rulebook::Located;
use crate::snapshot::Snapshot;

const PAGE_CHANGES: u32 = 4096;

pub(crate) type Feed<'a> = Merge<'a, ChangesRequest>;

/// One change, whose terms stay in its page until they are needed.
pub(crate) struct Logged {
    pub tx: TxId,
    operation: Operation,
    page: Arc<Batch>,
    row: usize,
}

impl Logged {
    pub fn change(&self) -> Change<TermRef<'_>> {
        Change { operation: self.operation, triple: self.page.get(self.row) }
    }
}

/// Asks for the changes that match any of some patterns, from a first transaction up to a snapshot.
///
/// `old_shards` is the number of shards in the snapshot's layout, if that is no longer in force.
pub(crate) fn requests(
    until: &Snapshot,
    first: TxId,
    patterns: &[Located],
    old_shards: Option<u32>,
) -> Vec<ChangesRequest> {
    let layout = &until.rules.layout;
    let holders: Vec<_> = patterns
        .iter()
        .map(|pattern| old_shards.map_or_else(|| pattern.shards(layout), |all| 0..all))
        .collect();
    let request = |shard| {
        let held = patterns.iter().zip(&holders).filter(|(_, holders)| holders.contains(&shard));
        let patterns: Vec<_> = held.map(|(pattern, _)| pattern.keys.into()).collect();
        let vantage = until.vantage(shard);
        let may_have_any = vantage.need >= first.0 && !patterns.is_empty();
        let (vantage, first_tx) = (Some(vantage), first.0);
        may_have_any.then(|| ChangesRequest {
            vantage,
            patterns,
            first_tx,
            limit: PAGE_CHANGES,
            ..Default::default()
        })
    };
    (0..layout.shards()).filter_map(request).collect()
}

impl Paged for ChangesRequest {
    type Reply = ChangesResponse;
    type Item = Logged;

    fn place(&mut self) -> (&mut Option<Vantage>, &mut Vec<u64>) {
        (&mut self.vantage, &mut self.after)
    }

    async fn send(self, mut node: Client) -> Result<Response<ChangesResponse>, Status> {
        node.changes(self).await
    }

    fn unpack(reply: ChangesResponse) -> Result<(Vec<Logged>, Vec<u64>), Status> {
        let page = Arc::new(Batch::try_from(reply.triples.unwrap_or_default())?);
        if reply.positions.len() != page.len() * 4 {
            return Err(Status::internal("a node sent changes that do not fit their positions"));
        }
        let changes =
            reply.positions.as_chunks().0.iter().map(|&position| change_at(position)).enumerate();
        let logged = changes.map(|(row, (tx, change))| Logged {
            tx,
            operation: change.operation,
            page: page.clone(),
            row,
        });
        Ok((logged.collect(), reply.next))
    }

    fn order(one: &Logged, other: &Logged) -> Ordering {
        one.tx.cmp(&other.tx)
    }
}

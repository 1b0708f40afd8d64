//! Merges the shards' changes into one sequence in commit order.
//!
//! Within a transaction the order is by shard, and then by each shard's own order, so it is the same
//! on every router and after any failover.

use futures::{StreamExt, TryStreamExt, stream};
use tercet_model::{Batch, Change, TermRef, TxId};
use tercet_proto::internal::ChangesRequest;
use tercet_proto::keys::{Group, change_at};
use tercet_proto::link::Client;
use tonic::Status;

use crate::cluster::{Cluster, Located};
use crate::deadline::Deadline;
use crate::snapshot::Snapshot;

const PAGE_CHANGES: u32 = 4096;
const MAX_CALLS: usize = 16;

/// One shard's changes, a page at a time.
struct Source {
    /// The request for the next page, if there is one.
    request: Option<ChangesRequest>,
    triples: Batch,
    positions: Vec<[u64; 4]>,
    taken: usize,
}

impl Source {
    fn next_tx(&self) -> Option<TxId> {
        self.positions.get(self.taken).map(|&position| change_at(position).0)
    }

    fn needs_page(&self) -> bool {
        self.taken == self.positions.len() && self.request.is_some()
    }

    /// Reads until it has a change or has reached the end.
    async fn fill(&mut self, cluster: &Cluster, deadline: Deadline) -> Result<(), Status> {
        while self.needs_page()
            && let Some(request) = &self.request
        {
            deadline.check()?;
            // Any replica can answer, and a failure moves the guess at the leader on to the next.
            let group = Group::Shard(request.shard);
            let read = async |mut node: Client| node.changes(request.clone()).await;
            let page = deadline.persist(group, || cluster.links.call_leader(group, read)).await?;
            self.triples = page.triples.unwrap_or_default().try_into()?;
            self.positions = page.positions.as_chunks().0.to_vec();
            self.taken = 0;
            if self.positions.len() != self.triples.len() {
                return Err(Status::internal(
                    "a node sent changes that do not fit their positions",
                ));
            }
            let rest = self.request.take().filter(|_| !page.next.is_empty());
            self.request = rest.map(|request| ChangesRequest { after: page.next, ..request });
        }
        Ok(())
    }
}

/// The changes that match any of some patterns, from a first transaction up to a snapshot.
pub(crate) struct Feed<'a> {
    cluster: &'a Cluster,
    sources: Vec<Source>,
    deadline: Deadline,
}

impl<'a> Feed<'a> {
    pub fn new(
        cluster: &'a Cluster,
        until: &Snapshot,
        first: TxId,
        patterns: &[Located],
        deadline: Deadline,
    ) -> Self {
        let source = |shard| {
            let patterns = patterns.iter().filter(|pattern| pattern.touches(shard));
            let request = ChangesRequest {
                shard,
                need: until.need(shard),
                patterns: patterns.map(|pattern| pattern.keys.into()).collect(),
                first_tx: first.0,
                last_tx: until.tx.0,
                after: Vec::new(),
                limit: PAGE_CHANGES,
            };
            let may_have_any = request.need >= first.0 && !request.patterns.is_empty();
            let (triples, positions) = Default::default();
            may_have_any.then_some(Source { request: Some(request), triples, positions, taken: 0 })
        };
        Self {
            cluster,
            sources: cluster.topology().shard_ids().filter_map(source).collect(),
            deadline,
        }
    }

    /// The transaction of the first change, reading no more than it takes to know.
    pub async fn first_tx(&mut self) -> Result<Option<TxId>, Status> {
        self.sources.iter_mut().flat_map(|source| &mut source.request).for_each(|r| r.limit = 1);
        self.peek().await
    }

    /// The transaction of the next change, which [`Feed::take`] then returns.
    pub async fn peek(&mut self) -> Result<Option<TxId>, Status> {
        let (cluster, deadline) = (self.cluster, self.deadline);
        if self.sources.iter().any(Source::needs_page) {
            let fills: Vec<_> =
                self.sources.iter_mut().map(|source| source.fill(cluster, deadline)).collect();
            stream::iter(fills).buffer_unordered(MAX_CALLS).try_collect::<()>().await?;
        }
        Ok(self.sources.iter().filter_map(Source::next_tx).min())
    }

    /// The change that [`Feed::peek`] announced for `tx`.
    pub fn take(&mut self, tx: TxId) -> Option<Change<TermRef<'_>>> {
        let source = self.sources.iter_mut().find(|source| source.next_tx() == Some(tx))?;
        let row = source.taken;
        source.taken += 1;
        let operation = change_at(source.positions[row]).1.operation;
        Some(Change { operation, triple: source.triples.get(row) })
    }
}

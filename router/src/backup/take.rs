//! Gathers one segment of a backup. It is a read like any other: as of one transaction, pinned, a
//! page at a time from any replica.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tercet_model::{Cid, TermRef, TxId};
use tercet_proto::internal::{DumpRequest, DumpResponse, RecountRequest, Registration, Topology};
use tercet_proto::keys::encode_fingerprint;
use tercet_proto::link::Client;
use tercet_proto::stream::Outbox;
use tercet_proto::topology::Group;
use tercet_proto::trailers;
use tercet_proto::v1::take_response::Part;
use tercet_proto::v1::{
    BackupPiece, BackupPoint, BackupSpan, BackupSummary, Declaration, HistoryGap, TakeRequest,
    TakeResponse,
};
use tonic::Status;

use crate::cluster::Cluster;
use crate::deadline::Deadline;
use crate::snapshot::Snapshot;
use crate::status::spread_key;

/// One page is read while another is sent, and the cluster is left room for its other work.
const SHARDS_AT_ONCE: usize = 2;

struct Taking {
    cluster: Arc<Cluster>,
    snapshot: Snapshot,
    deadline: Deadline,
    outbox: Outbox<TakeResponse>,
    since: u64,
    /// The furthest that the catalog or any shard had purged when it was read.
    horizon: u64,
    gaps: BTreeMap<Cid, HistoryGap>,
}

pub(super) async fn run(
    cluster: Arc<Cluster>,
    TakeRequest { after }: TakeRequest,
    deadline: Deadline,
    outbox: Outbox<TakeResponse>,
) -> Result<(), Status> {
    let (snapshot, topology) = latest(&cluster, deadline).await?;
    let (tx, horizon, keep_micros) =
        (snapshot.tx.0, snapshot.horizon().0, snapshot.head.keep_micros);
    match after {
        Some(after) if after.cluster != topology.cluster_id => {
            return Err(Status::failed_precondition(
                "the folder holds a backup of another cluster; back this one up into a new folder",
            ));
        }
        Some(after) if after.tx > tx => return Err(diverged(after)),
        _ => {}
    }
    let after = after.filter(|after| after.tx >= horizon.max(1));
    let (since, gaps) = (after.map_or(0, |after| after.tx), BTreeMap::new());
    let mut taking = Taking { cluster, snapshot, deadline, outbox, since, horizon, gaps };
    let time = taking.records(after).await?;
    if since < tx {
        taking.data().await?;
    }
    let end = Some(BackupPoint { cluster: topology.cluster_id, tx, time });
    let summary = BackupSummary {
        span: Some(BackupSpan { since, end, horizon: taking.horizon, keep_micros }),
        declarations: topology.rules().registrations.iter().filter_map(declaration).collect(),
        spread_keys: topology.rules().layout().spread.iter().map(spread_key).collect(),
        gaps: taking.gaps.into_values().collect(),
    };
    taking.outbox.send(TakeResponse { part: Some(Part::Summary(summary)) }).await
}

/// The latest state, and a topology with exactly its rules.
async fn latest(
    cluster: &Cluster,
    deadline: Deadline,
) -> Result<(Snapshot, Arc<Topology>), Status> {
    loop {
        let (snapshot, topology) = (cluster.snapshot(None, deadline).await?, cluster.topology());
        if topology.rules().tx <= snapshot.tx.0 {
            return Ok((snapshot, topology));
        }
        deadline.check()?;
    }
}

fn diverged(after: BackupPoint) -> Status {
    Status::failed_precondition(format!(
        "the folder's backup ends at a transaction {} that this cluster does not have, as happens \
         when it runs on older copies of its data folders; back it up into a new folder",
        after.tx
    ))
}

fn declaration(registration: &Registration) -> Option<Declaration> {
    let predicate = Some(TermRef::trusted(&registration.predicate).into());
    Some(Declaration { predicate, definition: registration.active.clone()?.definition })
}

async fn page(
    cluster: Arc<Cluster>,
    request: DumpRequest,
    deadline: Deadline,
) -> Result<(DumpRequest, DumpResponse), Status> {
    let group = Group::Shard(request.vantage.unwrap_or_default().shard);
    let ask = async |mut node: Client| node.dump(request.clone()).await;
    let response = cluster.call(group, deadline, ask).await?;
    Ok((request, response))
}

impl Taking {
    async fn send(&mut self, piece: BackupPiece) -> Result<(), Status> {
        self.deadline.check()?;
        self.outbox.send(TakeResponse { part: Some(Part::Piece(piece)) }).await
    }

    /// Sends the records from the last segment's end on, and returns the time of the last.
    async fn records(&mut self, after: Option<BackupPoint>) -> Result<u64, Status> {
        let (mut first, last, mut time) =
            (self.since.max(self.horizon).max(1), self.snapshot.tx.0, 0);
        while first <= last {
            let ask = async |mut node: Client| node.recount(RecountRequest { first, last }).await;
            let piece = self.cluster.call(Group::Catalog, self.deadline, ask).await?;
            let (Some(from), Some(to)) = (piece.transactions.first(), piece.transactions.last())
            else {
                return Err(Status::internal("the catalog sent no records"));
            };
            match after {
                Some(_) if from.tx > first => return Err(trailers::before_horizon(TxId(from.tx))),
                Some(after) if from.tx == after.tx && from.time != after.time => {
                    return Err(diverged(after));
                }
                None if from.tx > first => self.horizon = from.tx,
                _ => {}
            }
            (first, time) = (to.tx + 1, to.time);
            self.send(piece).await?;
        }
        Ok(time)
    }

    async fn data(&mut self) -> Result<(), Status> {
        self.pass(self.since, Vec::new()).await?;
        if self.since > 0 && !self.gaps.is_empty() {
            // A dropped value leaves no sign of its retraction, so older segments' copies of it
            // can only be overruled by a whole new copy of its predicate.
            let whole: Vec<_> = self.gaps.keys().copied().collect();
            let predicates = whole.iter().map(|cid| self.cluster.key.fingerprint(cid));
            let predicates = predicates.flat_map(encode_fingerprint).collect();
            self.pass(0, predicates).await?;
            // Any other lost its values only after the first pass had read their retractions.
            self.gaps.retain(|cid, _| whole.binary_search(cid).is_ok());
        }
        Ok(())
    }

    async fn pass(&mut self, since: u64, predicates: Vec<u8>) -> Result<(), Status> {
        let (snapshot, mut running) = (self.snapshot.clone(), FuturesUnordered::new());
        let mut shards = 0..snapshot.rules.layout.shards();
        loop {
            for shard in shards.by_ref().take(SHARDS_AT_ONCE - running.len()) {
                // The pin keeps this layout's data in place, should it move meanwhile.
                let mut vantage = snapshot.vantage(shard);
                vantage.resumed = true;
                let (vantage, predicates) = (Some(vantage), predicates.clone());
                let request = DumpRequest { vantage, since, predicates, after: Vec::new() };
                running.push(page(self.cluster.clone(), request, self.deadline));
            }
            let Some(outcome) = running.next().await else { return Ok(()) };
            let (request, DumpResponse { piece, dropped, horizon, next: after }) = outcome?;
            if !after.is_empty() {
                let request = DumpRequest { after, ..request };
                running.push(page(self.cluster.clone(), request, self.deadline));
            }
            self.horizon = self.horizon.max(horizon);
            for (spelling, tx) in dropped.into_iter().filter(|&(_, tx)| tx > self.since) {
                let predicate = TermRef::trusted(&spelling);
                let gap = self.gaps.entry(predicate.cid()).or_default();
                (gap.predicate, gap.oldest_tx) = (Some(predicate.into()), tx.max(gap.oldest_tx));
            }
            let has_data = |piece: &BackupPiece| {
                !(piece.stays.is_empty() && piece.pairs.is_empty() && piece.filters.is_empty())
            };
            if let Some(piece) = piece.filter(has_data) {
                self.send(piece).await?;
            }
        }
    }
}

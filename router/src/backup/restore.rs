//! The three steps of a restore. A router keeps nothing between them, so any router can take any.

use std::collections::{BTreeMap, HashMap, HashSet};

use futures::{StreamExt, TryStreamExt, stream};
use tercet_kinds::Registry;
use tercet_model::{Cid, Key, ShardId, Term, TermRef};
use tercet_proto::convert::Malformed;
use tercet_proto::internal::restore_step::Step;
use tercet_proto::internal::{
    BeginRestore, DeliverRequest, FinishRestore, Parcel, Registration, Restore, RestoreStep,
    SealRestore, SpreadKey,
};
use tercet_proto::link::Client;
use tercet_proto::topology::{Group, MAX_REGISTRATIONS, MAX_SPREAD_KEYS, RESTORING};
use tercet_proto::v1::{
    self, BackupPiece, BeginRestoreRequest, BeginRestoreResponse, Declaration,
    FinishRestoreRequest, NoHistoryStart, RestorePieceRequest,
};
use tonic::Status;

use super::deal::deal;
use crate::cluster::Cluster;
use crate::deadline::Deadline;
use crate::intent::within;
use crate::predicates::registration;

const DELIVERIES_AT_ONCE: usize = 16;
/// Transactions are shifted left by a bit where they are stored, and times are signed on the wire.
const MAX_NUMBER: u64 = 1 << 62;

impl Cluster {
    /// Refuses a read while a restore is unfinished. Shards would refuse it too, but not say why.
    pub async fn require_restored(&self, deadline: Deadline) -> Result<(), Status> {
        // It may have been finished through another router.
        self.head(deadline).await?;
        self.topology().restoring().map_or(Ok(()), |_| Err(Status::failed_precondition(RESTORING)))
    }
}

fn check_id(id: u64) -> Result<(), Status> {
    if id == 0 { Err(Status::invalid_argument("a restore needs an id")) } else { Ok(()) }
}

async fn take_step(
    cluster: &Cluster,
    id: u64,
    step: Step,
    deadline: Deadline,
) -> Result<(), Status> {
    let step = RestoreStep { id, step: Some(step) };
    let ask = async |mut node: Client| node.restore(step.clone()).await;
    cluster.members.learn(Some(cluster.call(Group::Catalog, deadline, ask).await?));
    Ok(())
}

async fn find(cluster: &Cluster, id: u64, deadline: Deadline) -> Result<Restore, Status> {
    check_id(id)?;
    cluster.head(deadline).await?;
    let restore = cluster.topology().restore.filter(|restore| restore.id == id);
    restore.ok_or_else(|| Status::failed_precondition("that restore has not begun on this cluster"))
}

async fn find_unsealed(cluster: &Cluster, id: u64, deadline: Deadline) -> Result<Restore, Status> {
    let restore = find(cluster, id, deadline).await?;
    if restore.sealed || restore.finished {
        return Err(Status::failed_precondition(
            "the restore is finished or being finished, and takes no more pieces",
        ));
    }
    Ok(restore)
}

async fn deliver_one(
    cluster: &Cluster,
    request: DeliverRequest,
    deadline: Deadline,
) -> Result<(), Status> {
    let send = async |mut node: Client| node.deliver(request.clone()).await;
    cluster.call(Group::Shard(request.shard), deadline, send).await.map(drop)
}

async fn deliver(
    cluster: &Cluster,
    restore: Restore,
    parcels: BTreeMap<ShardId, Parcel>,
    deadline: Deadline,
) -> Result<(), Status> {
    let send = |(shard, parcel): (ShardId, Parcel)| {
        let parcel = Some(Parcel { r#move: restore.tx, ..parcel });
        deliver_one(cluster, DeliverRequest { shard, parcel }, deadline)
    };
    let sends: Vec<_> = parcels.into_iter().map(send).collect();
    stream::iter(sends).buffer_unordered(DELIVERIES_AT_ONCE).try_collect().await
}

fn starts(starts: Vec<NoHistoryStart>, last: u64) -> Result<HashMap<Cid, u64>, Status> {
    let check = |NoHistoryStart { predicate, tx }| {
        if tx > last {
            return Err(Status::invalid_argument(
                "`no_history` starts after the transaction to restore",
            ));
        }
        Ok((Term::try_from(predicate.unwrap_or_default())?.cid(), tx))
    };
    starts.into_iter().map(check).collect()
}

fn registrations(
    declarations: Vec<Declaration>,
    starts: &HashMap<Cid, u64>,
) -> Result<Vec<Registration>, Status> {
    let mut last = BTreeMap::new();
    for declaration in declarations {
        let Registration { predicate, pending: mut active, .. } = registration(declaration)?;
        let cid = TermRef::trusted(&predicate).cid();
        if let Some(active) = &mut active
            && active.definition.as_ref().is_some_and(|definition| definition.no_history)
        {
            active.no_history_tx = starts.get(&cid).copied().unwrap_or(0);
        }
        match active.as_ref().and_then(|active| active.definition.as_ref()) {
            Some(definition) if *definition != Default::default() => {
                last.insert(cid, Registration { predicate, active, pending: None })
            }
            _ => last.remove(&cid),
        };
    }
    within("registered predicates", last.len(), MAX_REGISTRATIONS)?;
    Ok(last.into_values().collect())
}

fn spread_key(key: v1::SpreadKey) -> Result<SpreadKey, Malformed> {
    if key.raw.len() == 32 {
        return Ok(SpreadKey { raw: key.raw, ..Default::default() });
    }
    let spell = |term: Option<v1::Term>| Term::try_from(term.unwrap_or_default());
    let (subject, predicate) = (spell(key.subject)?.to_string(), spell(key.predicate)?.to_string());
    Ok(SpreadKey { subject, predicate, raw: Vec::new() })
}

pub(super) async fn begin(
    cluster: &Cluster,
    request: BeginRestoreRequest,
    deadline: Deadline,
) -> Result<BeginRestoreResponse, Status> {
    let BeginRestoreRequest { id, tx, horizon, declarations, spread_keys, no_history_starts } =
        request;
    check_id(id)?;
    if horizon > tx || tx >= MAX_NUMBER {
        return Err(Status::invalid_argument("the transaction to restore is out of range"));
    }
    within("spread keys", spread_keys.len(), MAX_SPREAD_KEYS)?;
    let registrations = registrations(declarations, &starts(no_history_starts, tx)?)?;
    let registry = Registry::new(&registrations).map_err(|it| Status::invalid_argument(it.0))?;
    let mut spread = spread_keys.into_iter().map(spread_key).collect::<Result<Vec<_>, _>>()?;
    // A key may have been spread only after `tx`, when its predicate had another kind.
    let may_spread = |key: Key| match key {
        Key::Composite(_, predicate) => {
            registry.get(&predicate).is_none_or(|one| one.active.kind.may_spread())
        }
        Key::Raw(_) => true,
    };
    let mut seen = HashSet::new();
    spread.retain(|key| may_spread(key.key()) && seen.insert(key.key()));
    let begin = BeginRestore { tx, horizon, registrations, spread };
    take_step(cluster, id, Step::Begin(begin), deadline).await?;
    Ok(BeginRestoreResponse { sealed: find(cluster, id, deadline).await?.sealed })
}

pub(super) async fn store(
    cluster: &Cluster,
    RestorePieceRequest { id, piece, superseded }: RestorePieceRequest,
    deadline: Deadline,
) -> Result<(), Status> {
    let (restore, mut piece) =
        (find_unsealed(cluster, id, deadline).await?, piece.unwrap_or_default());
    let transactions = std::mem::take(&mut piece.transactions);
    if !transactions.is_sorted_by(|a, b| a.tx < b.tx && a.time < b.time)
        || transactions.iter().any(|record| !(1..MAX_NUMBER).contains(&record.time))
    {
        return Err(Status::invalid_argument("transactions and their times must ascend"));
    }
    let rules = cluster.rules()?;
    let dealt = tokio::task::spawn_blocking(move || deal(piece, superseded, &rules, restore.tx));
    let parcels = dealt.await.map_err(|error| Status::internal(error.to_string()))??;
    if !transactions.is_empty() {
        let records = Step::Records(BackupPiece { transactions, ..Default::default() });
        take_step(cluster, id, records, deadline).await?;
    }
    deliver(cluster, restore, parcels, deadline).await?;
    // An open shard ignores parcels, and one may have been opened meanwhile.
    find_unsealed(cluster, id, deadline).await.map(drop)
}

pub(super) async fn finish(
    cluster: &Cluster,
    FinishRestoreRequest { id, gaps, keep_micros }: FinishRestoreRequest,
    deadline: Deadline,
) -> Result<(), Status> {
    let (restore, mut last) = (find(cluster, id, deadline).await?, Parcel::default());
    for gap in gaps {
        if gap.oldest_tx > restore.tx {
            return Err(Status::invalid_argument("a gap is after the transaction to restore"));
        }
        let predicate = Term::try_from(gap.predicate.unwrap_or_default())?.to_string();
        let dropped = last.dropped.entry(predicate).or_default();
        *dropped = gap.oldest_tx.max(*dropped);
    }
    if !restore.finished {
        take_step(cluster, id, Step::Seal(SealRestore {}), deadline).await?;
        // Shards next: once the catalog commits again, none may still be taking parcels.
        last.ends_restore = true;
        let parcels = cluster.topology().shard_ids().map(|shard| (shard, last.clone())).collect();
        deliver(cluster, restore, parcels, deadline).await?;
    }
    take_step(cluster, id, Step::Finish(FinishRestore { keep_micros }), deadline).await
}

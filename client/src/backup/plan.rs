//! Chooses the segments for a restore, and reads all of them before the cluster is touched.

use std::collections::BTreeMap;
use std::path::Path;

use tercet_model::{Cid, Term};
use tercet_proto::convert::micros;
use tercet_proto::v1::take_response::Part;
use tercet_proto::v1::{
    BackupSummary, BeginRestoreRequest, Declaration, FinishRestoreRequest, HistoryGap,
    NoHistoryStart, TakeResponse, TransactionRecord,
};
use xxhash_rust::xxh3::xxh3_64;

use super::folder::Folder;
use super::{BackupError, RestoreOptions, Result};
use crate::Snapshot;

pub(super) struct Plan {
    pub folder: Folder,
    pub begin: BeginRestoreRequest,
    /// Newest first, each with the gaps of those before it here.
    pub segments: Vec<(usize, Vec<HistoryGap>)>,
    pub finish: FinishRestoreRequest,
}

fn unusable<T>(cause: String) -> Result<T> {
    Err(BackupError::Unusable(cause))
}

impl Plan {
    pub fn new(path: &Path, options: RestoreOptions) -> Result<Self> {
        let folder =
            if options.without_manifest { scan(path, options.state)? } else { Folder::read(path)? };
        let Some(folder) = folder else {
            return unusable(format!("{} holds no backup", path.display()));
        };
        Self::choose(folder.clone(), options).map_err(|error| folder.explain(error))
    }

    fn choose(folder: Folder, options: RestoreOptions) -> Result<Self> {
        let wanted = options.state;
        let Some(newest) = folder.last() else {
            let path = folder.path.display();
            return unusable(format!("the backup in {path} is unfinished; run the backup again"));
        };
        let latest = folder.end(newest).tx;
        let tx = match wanted {
            Snapshot::AsOf(tx) => tx.0,
            Snapshot::AtLeast(tx) => tx.0.max(latest),
            Snapshot::AsOfTime(time) => tx_at(&folder, micros(time))?.unwrap_or(latest),
            Snapshot::Strict | Snapshot::Stale => latest,
        };
        let last = match (0..=newest).find(|&at| folder.end(at).tx >= tx) {
            // Later segments that end there too have a later retention rule.
            Some(_) if tx == latest && !matches!(wanted, Snapshot::AsOf(_)) => newest,
            Some(first) => first,
            None => {
                return unusable(format!("the backup ends at transaction {latest}, before {tx}"));
            }
        };
        Self::check(folder, last, tx, options.keep_all)
    }

    fn check(folder: Folder, last: usize, tx: u64, keep_all: bool) -> Result<Self> {
        let horizon = folder.chain(last).map(|at| folder.span(at).horizon).max().unwrap_or(0);
        if tx < horizon {
            return unusable(format!(
                "the backup does not reach back to transaction {tx}: history was kept only from \
                 transaction {horizon} on"
            ));
        }
        // Naming the transaction must resume a restore that went on to segments with no data.
        let filled = folder.chain(last).filter(|&at| folder.span(at).since < folder.end(at).tx);
        let checksums = filled.map(|at| folder.segments[at].checksum);
        let named: Vec<_> =
            checksums.chain([tx, u64::from(keep_all)]).flat_map(u64::to_le_bytes).collect();
        let id = xxh3_64(&named).max(1);
        let mut begin = BeginRestoreRequest { id, tx, horizon, ..Default::default() };
        let (mut segments, mut gaps) = (Vec::new(), Vec::<HistoryGap>::new());
        let mut starts = BTreeMap::<Cid, u64>::new();
        for at in folder.chain(last).rev() {
            let mut undone = Vec::new();
            let summary = read(&folder, at, |record| {
                if record.tx > tx {
                    return undone.extend(record.replaced);
                }
                for predicate in
                    record.replaced.iter().filter(|old| keeps_history(old)).filter_map(cid)
                {
                    let start = starts.entry(predicate).or_default();
                    *start = record.tx.max(*start);
                }
            })?;
            if at == last {
                // The last declaration holds, and that is the one that the next change replaced.
                begin.declarations = summary.declarations;
                begin.declarations.extend(undone.into_iter().rev());
                begin.spread_keys = summary.spread_keys;
            }
            segments.push((at, gaps.clone()));
            for gap in summary.gaps {
                check_gap(&gap, tx)?;
                if gaps.iter().all(|newer| newer.predicate != gap.predicate) {
                    gaps.push(gap);
                }
            }
        }
        // A start with no record is behind the horizon, and so is all the history that it spared.
        let start = |declaration: &Declaration| {
            let tx = starts.remove(&cid(declaration)?)?;
            Some(NoHistoryStart { predicate: declaration.predicate.clone(), tx })
        };
        let forgetful = begin.declarations.iter().filter(|one| !keeps_history(one));
        begin.no_history_starts = forgetful.filter_map(start).collect();
        if keep_all {
            for definition in
                begin.declarations.iter_mut().filter_map(|one| one.definition.as_mut())
            {
                definition.parameters.remove("retention_days");
            }
        }
        let keep_micros = folder.span(last).keep_micros.filter(|_| !keep_all);
        Ok(Self { folder, begin, segments, finish: FinishRestoreRequest { id, gaps, keep_micros } })
    }
}

/// Damage is passed over only for a transaction before it, so that none is left out unnoticed.
fn scan(path: &Path, wanted: Snapshot) -> Result<Option<Folder>> {
    let (folder, outcome) = Folder::scan(path)?;
    let end = folder.last().map(|last| folder.end(last).tx);
    if !matches!(wanted, Snapshot::AsOf(tx) if Some(tx.0) <= end) {
        outcome.map_err(|error| folder.explain(error))?;
    }
    Ok(end.map(|_| folder))
}

fn keeps_history(declaration: &Declaration) -> bool {
    declaration.definition.as_ref().is_none_or(|definition| !definition.no_history)
}

fn cid(declaration: &Declaration) -> Option<Cid> {
    Term::try_from(declaration.predicate.clone()?).ok().map(|term| term.cid())
}

fn check_gap(gap: &HistoryGap, tx: u64) -> Result<()> {
    if gap.oldest_tx <= tx {
        return Ok(());
    }
    let predicate = gap.predicate.clone().and_then(|term| Term::try_from(term).ok());
    let predicate = predicate.map_or("a predicate".into(), |term| format!("{term:.200}"));
    unusable(format!(
        "{predicate} keeps no history, so the backup lacks its values as of transaction {tx}. \
         Restore transaction {} or a later one, or one that an earlier backup was taken at",
        gap.oldest_tx
    ))
}

/// The last transaction at or before a time, unless the backup ends before it.
fn tx_at(folder: &Folder, time: u64) -> Result<Option<u64>> {
    let Some(at) = (0..folder.segments.len()).find(|&at| folder.end(at).time >= time) else {
        return Ok(None);
    };
    // A segment has the record of the transaction that it follows, too.
    let mut found = (folder.span(at).horizon == 0).then_some(0);
    read(folder, at, |record| {
        if record.time <= time {
            found = Some(record.tx);
        }
    })?;
    found.map_or_else(
        || unusable("the backup does not reach back to that time".into()),
        |tx| Ok(Some(tx)),
    )
}

/// Checks and decodes all of a segment, and shows its records to `visit`.
fn read(
    folder: &Folder,
    at: usize,
    mut visit: impl FnMut(TransactionRecord),
) -> Result<BackupSummary> {
    let (mut reader, mut last) = (folder.open(at)?, None);
    while let Some(TakeResponse { part }) = reader.next_message()? {
        last = match part {
            Some(Part::Piece(piece)) => {
                piece.transactions.into_iter().for_each(&mut visit);
                None
            }
            Some(Part::Summary(summary)) => Some(summary),
            None => return Err(reader.damaged("has an empty frame")),
        };
    }
    let summary = last.filter(|summary| summary.span == folder.segments[at].span);
    summary.ok_or_else(|| reader.damaged("does not end with the summary that the manifest lists"))
}

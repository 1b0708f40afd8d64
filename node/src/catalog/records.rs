//! The catalog's record of each transaction, as a backup holds it.

use std::collections::HashMap;

use prost::Message;
use tercet_btree::{Blobs, Pair, Store};
use tercet_model::{TermRef, TxId};
use tercet_proto::internal::{RecountRequest, Rules};
use tercet_proto::trailers;
use tercet_proto::v1::{BackupPiece, Declaration, Definition, TransactionRecord};
use tonic::Status;

use super::CatalogReplica;
use super::view::{CatalogView, NOTES, TIMES};
use crate::error::{StateError, StateResult};
use crate::versioned::FormatError;

/// Transaction to a [`TransactionRecord`] with only `replaced`, for those that changed a definition.
/// Undoing them gives the registry that an earlier state fits.
pub(super) const REPLACED: Blobs = Blobs::new("replaced");

const PAGE_RECORDS: usize = 8192;
const PAGE_BYTES: usize = 1 << 20;

fn definitions(rules: &Rules) -> impl Iterator<Item = (&str, Option<&Definition>)> {
    rules.registrations.iter().map(|one| {
        (one.predicate.as_str(), one.active.as_ref().and_then(|it| it.definition.as_ref()))
    })
}

/// The old definitions of the predicates that have another in the new rules.
pub(super) fn replaced(old: &Rules, new: &Rules) -> Vec<Declaration> {
    let [before, after] = [old, new].map(|rules| definitions(rules).collect::<HashMap<_, _>>());
    let added = definitions(new).filter(|(name, _)| !before.contains_key(name));
    let all = definitions(old).chain(added.map(|(name, _)| (name, None)));
    all.filter(|(name, definition)| after.get(name).copied().flatten() != *definition)
        .map(|(name, definition)| Declaration {
            predicate: Some(TermRef::trusted(name).into()),
            definition: definition.cloned(),
        })
        .collect()
}

pub(super) fn save_replaced(
    store: &mut Store,
    tx: u64,
    replaced: Vec<Declaration>,
) -> StateResult<()> {
    if !replaced.is_empty() {
        let record = TransactionRecord { replaced, ..Default::default() };
        store.put_blob(REPLACED, tx, &record.encode_to_vec())?;
    }
    Ok(())
}

/// Adds the records that are absent.
pub(super) fn save(store: &mut Store, records: Vec<TransactionRecord>) -> StateResult<()> {
    let keys: Vec<_> = records.iter().map(|record| [record.tx]).collect();
    let (held, mut times) = (store.first_values(TIMES, &keys)?, Vec::new());
    for (record, _) in records.into_iter().zip(held).filter(|(_, held)| held.is_none()) {
        times.push(Pair::new([record.tx], [record.time]));
        if !record.note.is_empty() {
            store.put_blob(NOTES, record.tx, record.note.as_bytes())?;
        }
        save_replaced(store, record.tx, record.replaced)?;
    }
    Ok(store.apply_exact(TIMES, Vec::new(), times)?)
}

impl CatalogView {
    fn records(&self, first: u64, last: u64) -> StateResult<Vec<TransactionRecord>> {
        let (mut records, mut bytes) = (Vec::new(), 0);
        let mut times = self.trees.key_range(TIMES, [first]..=[last]);
        while records.len() < PAGE_RECORDS && bytes < PAGE_BYTES {
            let some = times.by_ref().take(256).collect::<Result<Vec<_>, _>>()?;
            let txs: Vec<_> = some.iter().map(|pair| pair.key[0]).collect();
            let (mut notes, mut rests) = (Vec::new(), Vec::new());
            self.trees.for_each_blob(NOTES, &txs, |_, note| {
                notes.push(String::from_utf8(note.unwrap_or_default().into()))
            })?;
            self.trees.for_each_blob(REPLACED, &txs, |_, blob| {
                rests.push(TransactionRecord::decode(blob.unwrap_or_default()))
            })?;
            for ((pair, note), rest) in some.iter().zip(notes).zip(rests) {
                let Pair { key: [tx], value: [time] } = *pair;
                let note = note.map_err(|_| {
                    StateError::Inconsistent(format!("the note of {tx} is not UTF-8"))
                })?;
                let record =
                    TransactionRecord { tx, time, note, ..rest.map_err(FormatError::from)? };
                bytes += records.push_mut(record).encoded_len();
                if bytes >= PAGE_BYTES {
                    break;
                }
            }
            if some.last().is_none_or(|pair| pair.key[0] == last) {
                break;
            }
        }
        Ok(records)
    }
}

impl CatalogReplica {
    pub async fn recount(&self, request: RecountRequest) -> Result<BackupPiece, Status> {
        let RecountRequest { first, last } = request;
        let view = self.reaching(last).await?;
        let horizon = view.horizon().tx;
        if last < horizon {
            return Err(trailers::before_horizon(TxId(horizon)));
        }
        let transactions =
            self.replica.read(move || view.records(first.max(horizon), last)).await?;
        Ok(BackupPiece { transactions, ..Default::default() })
    }
}

//! Removes the history behind the horizon, and the terms that only it used.
//!
//! The log lists that history oldest first, so the work is in proportion to what goes.

use std::ops::RangeTo;

use tercet_btree::{Pair, Snapshot, Store};
use tercet_model::{FingerprintKey, Operation, Triple, TxId};
use tercet_proto::keys::{change_at, stamp};

use super::changes::position_of;
use super::dictionary::{self, TermId};
use super::index::{Index, LOG, Probe, entry, key_of};
use crate::error::{StateError, StateResult};

fn behind(horizon: u64) -> RangeTo<Pair<2, 2>> {
    ..entry([stamp(TxId(horizon).next(), Operation::Retract), 0, 0], 0)
}

/// Whether any change made at or before `horizon` is still stored.
pub(super) fn is_pending(trees: &Snapshot, horizon: u64) -> StateResult<bool> {
    Ok(horizon > 0 && trees.count_range(LOG, behind(horizon))? > 0)
}

/// Removes up to `budget` of the oldest such changes, and returns how many.
pub(super) fn step(
    store: &mut Store,
    key: FingerprintKey,
    horizon: u64,
    budget: u64,
) -> StateResult<usize> {
    let entries = store.range(LOG, behind(horizon)).take(budget as usize);
    let entries = entries.collect::<Result<Vec<_>, _>>()?;
    let changes = entries.iter().map(|pair| change_at(position_of(pair)));
    let mut retracted: Vec<(Triple<TermId>, u64)> = changes
        .filter(|(_, change)| change.operation == Operation::Retract)
        .map(|(tx, change)| (change.triple, tx.0))
        .collect();
    retracted.sort_unstable();
    let removed = entries.len();
    store.apply_exact(LOG, entries, Vec::new())?;
    remove_history(store, &retracted)?;

    let mut terms: Vec<_> = retracted.iter().flat_map(|(triple, _)| triple.into_array()).collect();
    terms.sort_unstable();
    terms.dedup();
    for index in Index::ALL {
        terms = unused(Probe::new(store, index.current()), terms)?;
        terms = unused(Probe::new(store, index.history()), terms)?;
    }
    dictionary::forget(store, key, &terms)?;
    Ok(removed)
}

/// Removes the stays that these retractions ended. They are sorted, and each triple's oldest.
fn remove_history(store: &mut Store, retracted: &[(Triple<TermId>, u64)]) -> StateResult<()> {
    let mut cursor = store.range(Index::Spo.history(), ..);
    let mut stays = Vec::with_capacity(retracted.len());
    for &(triple, tx) in retracted {
        cursor.seek(&entry(triple.into_array(), 0));
        let stay = (cursor.next().transpose()?)
            .filter(|pair| key_of(pair) == triple.into_array() && pair.value[2] == tx)
            .ok_or_else(|| {
                StateError::Inconsistent(format!("the history of {tx} is incomplete"))
            })?;
        stays.push((triple, stay.value[1], tx));
    }
    for index in Index::ALL {
        let entries = stays.iter().map(|&(triple, asserted, retracted)| {
            let [a, b, c] = index.key(triple);
            Pair::new([a, b], [c, asserted, retracted])
        });
        store.apply_exact(index.history(), entries.collect(), Vec::new())?;
    }
    Ok(())
}

/// Those of the sorted `terms` that start no key of the probe's tree.
fn unused<const V: usize>(mut probe: Probe<V>, terms: Vec<TermId>) -> StateResult<Vec<TermId>> {
    let mut unused = Vec::new();
    for term in terms {
        if probe.first_from(entry([term, 0, 0], 0))?.is_none_or(|pair| pair.key[0] != term) {
            unused.push(term);
        }
    }
    Ok(unused)
}

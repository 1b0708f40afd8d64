//! Removes the history that is no longer wanted, and the terms that only it used.
//!
//! That is whatever lies behind the horizon, and the old values of `no_history` predicates that no
//! running read needs. Both are listed oldest first, so the work is in proportion to what goes.

use tercet_btree::{Pair, Snapshot, Tree};
use tercet_model::{Operation, Triple, TxId};
use tercet_proto::internal::chore::Task;
use tercet_proto::keys::{change_at, stamp};

use super::changes::position_of;
use super::dictionary::{self, TermId};
use super::index::{Index, LOG, Probe, Version, entry, key_of};
use super::ledger::{DOOMED, Ledger};
use super::pairs::{RETIRED, pair_after_tx};
use super::statistics;
use crate::error::{StateError, StateResult};

/// Round to the terms that may be unused, where only a scan can tell.
pub(super) const ORPHANS: Tree<1, 1> = Tree::new("orphans");

/// The first `limit` entries whose key starts with less than `end`.
fn oldest<const K: usize, const V: usize>(
    trees: &Snapshot,
    tree: Tree<K, V>,
    end: u64,
    limit: usize,
) -> StateResult<Vec<Pair<K, V>>> {
    let end = std::array::from_fn(|word| if word == 0 { end } else { 0 });
    Ok(trees.key_range(tree, ..end).take(limit).collect::<Result<_, _>>()?)
}

/// The oldest retraction whose old value is waiting to be dropped.
pub(super) fn first_doomed(trees: &Snapshot) -> StateResult<Option<u64>> {
    Ok(trees.iter(DOOMED).next().transpose()?.map(|entry| entry.key[0]))
}

impl Ledger<'_> {
    /// Purges what the budget allows, and says whether nothing is left.
    pub fn purge(&mut self) -> StateResult<bool> {
        let (horizon, limit) = (self.horizon(), self.allowance());
        self.state.dropped.retain(|_, &mut dropped| dropped > horizon);
        let purged = [self.purge_log(limit)?, self.purge_pairs(limit)?, self.drop_doomed(limit)?];
        self.spend(purged.iter().sum());
        Ok(purged.iter().all(|&count| count < limit))
    }

    fn purge_log(&mut self, limit: usize) -> StateResult<usize> {
        let end = stamp(TxId(self.horizon()).next(), Operation::Retract);
        let entries = oldest(self.store, LOG, end, limit)?;
        let changes = entries.iter().map(|pair| change_at(position_of(pair)));
        let retractions = changes.filter(|(_, change)| change.operation == Operation::Retract);
        let mut retractions: Vec<_> =
            retractions.map(|(tx, change)| (change.triple, tx.0)).collect();
        retractions.sort_unstable();

        // Older stays have gone already, so each retraction ended its triple's oldest.
        let mut cursor = self.store.range(Index::Spo.history(), ..);
        let mut versions = Vec::with_capacity(retractions.len());
        for (triple, tx) in retractions {
            cursor.seek(&entry(triple.into_array(), 0));
            let stay = (cursor.next().transpose()?)
                .filter(|pair| key_of(pair) == triple.into_array() && pair.value[2] == tx)
                .ok_or_else(|| {
                    StateError::Inconsistent(format!("the history of {tx} is incomplete"))
                })?;
            versions.push(Version::new(triple, stay.value[1]).closed(tx));
        }
        let purged = entries.len();
        self.change(LOG, entries, Vec::new(), true)?;
        self.erase(&versions)?;
        Ok(purged)
    }

    fn purge_pairs(&mut self, limit: usize) -> StateResult<usize> {
        let entries = oldest(self.store, RETIRED, self.horizon() + 1, limit)?;
        let version = |entry: &Pair<5, 5>| {
            Version::new(pair_after_tx(entry), entry.value[4]).closed(entry.key[0])
        };
        self.erase_pairs(&entries.iter().map(version).collect::<Vec<_>>())?;
        Ok(entries.len())
    }

    fn drop_doomed(&mut self, limit: usize) -> StateResult<usize> {
        let entries = oldest(self.store, DOOMED, self.state.unread_tx + 1, limit)?;
        let mut versions = Vec::with_capacity(entries.len());
        for &Pair { key: [retracted, subject], value: [predicate, object, asserted] } in &entries {
            versions.push(
                Version::new(Triple::new(subject, predicate, object), asserted).closed(retracted),
            );
            let dropped = self.state.dropped.entry(predicate).or_default();
            *dropped = retracted.max(*dropped);
        }
        self.erase(&versions)?;
        Ok(entries.len())
    }

    /// Forgets those of the sorted terms that nothing uses any more.
    pub fn release_terms(&mut self, mut terms: Vec<TermId>) -> StateResult<()> {
        let predicates = statistics::stored_among(self.store, &terms)?;
        terms.retain(|term| predicates.binary_search(term).is_err());
        // Where OSP has every triple, it tells which terms are objects.
        let is_sure = self.book.indexes().contains(&Index::Osp) && self.book.unindexed.is_empty();
        for index in
            [Index::Spo, Index::Osp].into_iter().filter(|&index| index == Index::Spo || is_sure)
        {
            terms = leading_nothing(Probe::new(self.store, index.current()), terms)?;
            terms = leading_nothing(Probe::new(self.store, index.history()), terms)?;
        }
        if is_sure {
            return self.forget_terms(terms);
        }
        let round = self.state.orphan_round;
        self.change(
            ORPHANS,
            Vec::new(),
            terms.iter().map(|&term| Pair::new([round], [term])).collect(),
            false,
        )
    }

    pub fn forget_terms(&mut self, mut unused: Vec<TermId>) -> StateResult<()> {
        unused.retain(|term| {
            !self.book.named.contains(term) && !self.state.dropped.contains_key(term)
        });
        dictionary::forget(self.store, self.book.seat.key, &unused)
    }

    /// Keeps a scan for orphans from taking the terms of these versions, which it may have passed.
    pub fn spare_orphans(&mut self, versions: &[Version]) -> StateResult<()> {
        if !self.has_chore(&Task::FindOrphans(true)) {
            return Ok(());
        }
        let round = self.state.orphan_round - 1;
        let used =
            dictionary::sorted(versions.iter().flat_map(|version| version.item.into_array()));
        self.change(
            ORPHANS,
            used.into_iter().map(|term| Pair::new([round], [term])).collect(),
            Vec::new(),
            false,
        )
    }
}

/// Those of the sorted `terms` that start no key of the probe's tree.
fn leading_nothing<const V: usize>(
    mut probe: Probe<2, V>,
    terms: Vec<TermId>,
) -> StateResult<Vec<TermId>> {
    let mut unused = Vec::new();
    for term in terms {
        if probe.first_from(entry([term, 0, 0], 0))?.is_none_or(|pair| pair.key[0] != term) {
            unused.push(term);
        }
    }
    Ok(unused)
}

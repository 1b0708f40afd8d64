//! The three things that can happen to a triple's version, each kept in step across all the trees:
//! it is inserted, it is retired into history, or it is erased.

use tercet_btree::{Pair, Store, Tree};
use tercet_kinds::Rule;
use tercet_model::{Operation, Term};
use tercet_proto::internal::chore::Task;
use tercet_proto::internal::{ShardState, SpreadKey};

use super::dictionary::{self, TermId};
use super::index::{Index, LOG, Version};
use super::rulebook::Rulebook;
use super::statistics;
use super::subjects::Subjects;
use crate::error::StateResult;

/// (retracted, subject) to (predicate, object, asserted): the old values that `no_history` will drop.
pub(super) const DOOMED: Tree<2, 3> = Tree::new("doomed");

const MAX_HOT_KEYS: usize = 256;
/// A longer term is named by its CID in a spread key, which every member of the cluster holds.
const MAX_SPREAD_TERM_BYTES: usize = 1024;

/// A shard's trees and state, open for writing under its rules.
pub(super) struct Ledger<'a> {
    pub store: &'a mut Store,
    pub state: &'a mut ShardState,
    pub book: &'a Rulebook,
    pub subjects: &'a mut Subjects,
    /// About how many more entries this log entry may touch.
    pub budget: u64,
}

impl Ledger<'_> {
    pub fn spend(&mut self, entries: usize) {
        self.budget = self.budget.saturating_sub(entries as u64);
    }

    /// How much one step may take on. Never nothing, so that every step makes progress.
    pub fn allowance(&self) -> usize {
        self.budget.max(1) as usize
    }

    pub fn horizon(&self) -> u64 {
        self.state.horizon.unwrap_or_default().tx
    }

    /// Adds versions that are absent, whether current or past.
    pub fn insert(&mut self, versions: &[Version]) -> StateResult<()> {
        if versions.is_empty() {
            return Ok(());
        }
        self.reindex(&[], versions)?;
        self.log(versions, Operation::Assert)?;
        self.log(versions, Operation::Retract)?;
        self.spare_orphans(versions)
    }

    /// Moves current versions into history, each with the retraction that it names.
    pub fn retire(&mut self, versions: &[Version]) -> StateResult<()> {
        if versions.is_empty() {
            return Ok(());
        }
        self.reindex(
            &versions.iter().map(|version| version.opened()).collect::<Vec<_>>(),
            versions,
        )?;
        self.log(versions, Operation::Retract)
    }

    /// Removes every trace of versions that are present, and of the terms that only they used.
    pub fn erase(&mut self, versions: &[Version]) -> StateResult<()> {
        self.reindex(versions, &[])?;
        let logged = |version: &Version| {
            [Operation::Assert, Operation::Retract].map(|op| version.logged(op))
        };
        self.store.apply(LOG, versions.iter().flat_map(logged).flatten().collect(), Vec::new())?;
        self.store.apply(DOOMED, versions.iter().filter_map(doomed).collect(), Vec::new())?;
        self.release_terms(dictionary::sorted(
            versions.iter().flat_map(|version| version.item.into_array()),
        ))
    }

    fn reindex(&mut self, removed: &[Version], added: &[Version]) -> StateResult<()> {
        // While reverse entries are being built or dropped, any one of them may or may not be there.
        let unsettled =
            !self.state.misfits.is_empty()
                || self.state.chores.iter().any(|chore| {
                    matches!(chore.task, Some(Task::Convert(_) | Task::DropReverse(_)))
                });
        added.iter().for_each(|version| self.subjects.insert(version.item.subject));
        let book = self.book;
        for &index in book.indexes() {
            let exact = index == Index::Spo || !unsettled;
            let kept = |version: &&Version| {
                index == Index::Spo || book.writes_reverse(version.item.predicate)
            };
            let removes = index.entries(removed.iter().filter(|version| !exact || kept(version)));
            let inserts = index.entries(added.iter().filter(kept));
            self.change(index.current(), removes.0, inserts.0, exact)?;
            self.change(index.history(), removes.1, inserts.1, exact)?;
        }
        statistics::record(self.store, removed, added)?;
        self.index_kinds(Operation::Retract, removed)?;
        self.index_kinds(Operation::Assert, added)
    }

    /// `exact` promises that the removes are present and the inserts absent, which saves looking.
    pub fn change<const K: usize, const V: usize>(
        &mut self,
        tree: Tree<K, V>,
        removes: Vec<Pair<K, V>>,
        inserts: Vec<Pair<K, V>>,
        exact: bool,
    ) -> StateResult<()> {
        match (removes.is_empty() && inserts.is_empty(), exact) {
            (true, _) => {}
            (false, true) => self.store.apply_exact(tree, removes, inserts)?,
            (false, false) => drop(self.store.apply(tree, removes, inserts)?),
        }
        Ok(())
    }

    fn log(&mut self, versions: &[Version], operation: Operation) -> StateResult<()> {
        let horizon = self.horizon();
        let mut entries: Vec<_> =
            versions.iter().filter_map(|version| version.logged(operation)).collect();
        let Some(last) = entries.iter().map(|entry| entry.key[0] >> 1).max() else { return Ok(()) };
        self.note_change(operation, last);
        // A version from another shard may have begun behind the horizon.
        entries.retain(|entry| entry.key[0] >> 1 > horizon);
        self.change(LOG, Vec::new(), entries, true)?;
        if operation == Operation::Retract {
            let is_brief = |version: &&Version| {
                let registered = self.book.predicate(version.item.predicate);
                // A move or a restore also brings history from before the option was set.
                registered.is_some_and(|one| {
                    one.active.definition.no_history
                        && version.retracted > Some(one.active.no_history_tx)
                })
            };
            let entries = versions.iter().filter(is_brief).filter_map(doomed).collect();
            self.change(DOOMED, Vec::new(), entries, true)?;
        }
        Ok(())
    }

    pub fn note_change(&mut self, operation: Operation, tx: u64) {
        self.state.last_change = self.state.last_change.max(tx);
        if operation == Operation::Retract {
            self.state.last_retraction = self.state.last_retraction.max(tx);
        }
    }

    /// Whether to count a key's values after adding `added` of them, `salt` being one.
    ///
    /// Counting every key would slow every load. Small additions are sampled instead, so that a key
    /// is noticed within a few percent of the threshold.
    pub fn should_weigh(&self, added: usize, salt: u64, tx: u64) -> bool {
        let stride = (self.book.spread_threshold / 64).max(1);
        let chance = (salt ^ tx.rotate_left(32)).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32;
        chance % stride < added as u64
    }

    /// Reports the keys that these sorted, new versions have taken past the spread threshold.
    pub fn weigh_keys(&mut self, added: &[Version]) -> StateResult<()> {
        let key = |version: &Version| [version.item.subject, version.item.predicate];
        for run in added.chunk_by(|a, b| key(a) == key(b)) {
            let [subject, predicate] = key(&run[0]);
            if self.should_weigh(run.len(), run[0].item.object, run[0].asserted)
                && self.store.count(Index::Spo.current(), [subject, predicate])?
                    > self.book.spread_threshold
            {
                let (subject, predicate) = (self.brief(subject)?, self.brief(predicate)?);
                self.report_hot(SpreadKey { subject, predicate, raw: Vec::new() });
            }
        }
        Ok(())
    }

    fn brief(&self, id: TermId) -> StateResult<String> {
        let term = dictionary::term(self.store, id)?;
        let is_long = term.as_str().len() > MAX_SPREAD_TERM_BYTES;
        Ok(if is_long { Term::from(term.cid()) } else { term }.to_string())
    }

    pub fn report_hot(&mut self, key: SpreadKey) {
        let hot = &mut self.state.hot_keys;
        if hot.len() < MAX_HOT_KEYS && !hot.contains(&key) && self.book.can_spread(&key.key()) {
            hot.push(key);
        }
    }

    /// Whether a current version cannot stay under a kind with this rule.
    pub fn breaks(&self, rule: Rule, version: &Version) -> StateResult<Option<&'static str>> {
        let key = [version.item.subject, version.item.predicate];
        Ok(match rule {
            Rule::Absorb => Some("the predicate must be empty"),
            Rule::Replace if self.store.count(Index::Spo.current(), key)? > 1 => {
                Some("its subject has more than one value")
            }
            Rule::Add | Rule::Replace => None,
        })
    }
}

fn doomed(version: &Version) -> Option<Pair<2, 3>> {
    let triple = version.item;
    Some(Pair::new(
        [version.retracted?, triple.subject],
        [triple.predicate, triple.object, version.asserted],
    ))
}

//! Background work that goes over many triples. It runs a step at a time, through the shard's log,
//! so every replica does the same and a restart goes on where it left off.

use tercet_btree::Pair;
use tercet_kinds::Registered;
use tercet_model::{Operation, Pattern};
use tercet_proto::internal::Chore;
use tercet_proto::internal::chore::Task;
use tercet_proto::keys::{RawPair, position};

use super::dictionary::TermId;
use super::extra::ENTRIES;
use super::index::{Index, Stays, key_of};
use super::ledger::Ledger;
use super::ownership::{Owner, Scope};
use super::pack::absorbed_step;
use super::pairs::{self, PairVersion};
use super::plan::{Plan, Selection};
use super::purge::ORPHANS;
use super::rulebook::Rulebook;
use crate::error::StateResult;

/// A scan for orphans is worth its cost once there is one candidate for this many triples.
const TRIPLES_PER_ORPHAN: u64 = 64;

fn gains_reverse(registered: &Registered) -> bool {
    let wanted = registered.pending.as_ref().is_some_and(|pending| !pending.definition.no_reverse);
    wanted && registered.active.definition.no_reverse
}

/// The predicates whose triples a conversion must go through.
pub(super) fn converting(book: &Rulebook) -> Vec<TermId> {
    let has_work = |one: &Registered| {
        gains_reverse(one) || one.new_index().is_some_and(|e| e.kind.has_index())
    };
    book.predicates().into_iter().filter(|(_, one)| has_work(one)).map(|(id, _)| id).collect()
}

impl Ledger<'_> {
    pub fn has_chore(&self, task: &Task) -> bool {
        self.state.chores.iter().any(|chore| chore.task.as_ref() == Some(task))
    }

    fn add_chore(&mut self, task: Task) {
        self.state.chores.push(Chore { task: Some(task), ..Default::default() });
    }

    /// Sets the work that it takes to get from the `old` rules to those of this ledger.
    pub fn follow_rules(&mut self, old: &Rulebook) {
        for (id, before) in old.predicates() {
            let now = self.book.predicate(id);
            for edition in std::iter::once(&before.active).chain(before.new_index()) {
                let is_kept =
                    now.is_some_and(|now| now.editions().any(|kept| kept.index == edition.index));
                if edition.kind.has_index() && !is_kept {
                    self.add_chore(Task::DropIndex(edition.index));
                }
            }
            if old.writes_reverse(id) && !self.book.writes_reverse(id) {
                self.add_chore(Task::DropReverse(id));
            }
        }
        if old.is_converting != self.book.is_converting {
            self.state.misfits.clear();
            self.state.chores.retain(|chore| chore.task != Some(Task::Convert(true)));
            if self.book.is_converting {
                self.add_chore(Task::Convert(true));
            }
        }
    }

    /// Starts the chores whose time has come. With `thorough`, no orphan is too few to look for.
    pub fn start_chores(&mut self, thorough: bool) {
        let tidy = Task::Tidy(true);
        if self.state.previous_layout.is_some()
            && self.state.unread_tx >= self.book.layout_tx
            && !self.has_chore(&tidy)
        {
            self.add_chore(tidy);
        }
        let orphans = self.store.len(ORPHANS);
        let worthwhile =
            thorough || orphans * TRIPLES_PER_ORPHAN >= self.store.len(Index::Spo.current());
        if orphans > 0 && worthwhile && !self.has_chore(&Task::FindOrphans(true)) {
            self.state.orphan_round += 1;
            self.add_chore(Task::FindOrphans(true));
        }
    }

    /// Works on chores in order while the budget lasts.
    pub fn do_chores(&mut self) -> StateResult<()> {
        while let Some(mut chore) = self.state.chores.first().cloned().filter(|_| self.budget > 0) {
            let before = self.budget;
            let done = match chore.task {
                Some(Task::Convert(_)) => self.convert(&mut chore)?,
                Some(Task::DropIndex(index)) => self.drop_index(index)?,
                Some(Task::DropReverse(predicate)) => self.drop_reverse(predicate)?,
                Some(Task::Tidy(_)) => self.tidy(&mut chore)?,
                Some(Task::FindOrphans(_)) => self.find_orphans(&mut chore)?,
                None => true,
            };
            self.budget = self.budget.min(before - 1);
            if done {
                self.state.chores.remove(0);
            } else {
                self.state.chores[0] = chore;
            }
        }
        Ok(())
    }

    /// Checks and indexes existing triples. Writes do the same for theirs, so either may be first.
    fn convert(&mut self, chore: &mut Chore) -> StateResult<bool> {
        let book = self.book;
        let selection = Selection::new(Pattern::ANY, Some(converting(book)));
        let plan = Plan::resumed(self.store, book, selection, position(&chore.after)?)?;
        let is_gaining = |predicate| book.predicate(predicate).is_some_and(gains_reverse);
        let mut walk =
            plan.walk(true, self.allowance(), |v| v.is_current() || is_gaining(v.item.predicate))?;
        self.shorten(&mut walk)?;
        chore.after = plan.next(&walk).map(Vec::from).unwrap_or_default();
        chore.done += walk.versions.iter().filter(|version| version.is_current()).count() as u64;
        self.spend(walk.seen);

        for &index in &book.indexes()[1..] {
            let (current, history) =
                index.entries(walk.versions.iter().filter(|v| is_gaining(v.item.predicate)));
            self.change(index.current(), Vec::new(), current, false)?;
            self.change(index.history(), Vec::new(), history, false)?;
        }
        // A move's leftovers cannot misfit, but reads under the old layout still need them indexed.
        let take =
            |owner: Owner<'_>| owner.take_foreign(self.store, &mut walk.versions, |v| v.item);
        let foreign = book.owner().map(take).transpose()?.unwrap_or_default();
        for (versions, vet) in [(&walk.versions, true), (&foreign, false)] {
            for (predicate, versions) in self.by_registered_predicate(versions) {
                if let Some(pending) = book.predicate(predicate).and_then(Registered::new_index) {
                    self.index_edition(pending, vet, Operation::Assert, &versions)?;
                }
            }
        }
        // Once there are misfits the conversion is refused, and the rest need not be read.
        Ok(chore.after.is_empty() || !self.state.misfits.is_empty())
    }

    fn drop_reverse(&mut self, predicate: TermId) -> StateResult<bool> {
        let (pos, keys) = (Index::Pos, [predicate, 0]..=[predicate, TermId::MAX]);
        let history = self.store.key_range(pos.history(), keys.clone());
        let stays = Stays::new(self.store.key_range(pos.current(), keys), Some(history));
        let versions = stays
            .take(self.allowance())
            .map(|stay| stay.map(|stay| stay.with(pos.triple(key_of(&stay.item)))));
        let versions = versions.collect::<Result<Vec<_>, _>>()?;
        let done = versions.len() < self.allowance();
        for &index in &self.book.indexes()[1..] {
            let (current, history) = index.entries(versions.iter());
            self.change(index.current(), current, Vec::new(), false)?;
            self.change(index.history(), history, Vec::new(), false)?;
        }
        self.spend(versions.len());
        Ok(done)
    }

    /// Erases what the last move took away.
    fn tidy(&mut self, chore: &mut Chore) -> StateResult<bool> {
        let owner = self.book.owner();
        let Some((owner, scope)) =
            owner.and_then(|owner| Some((owner, *owner.shift.scopes.get(chore.part as usize)?)))
        else {
            self.state.previous_layout = None;
            return Ok(true);
        };
        chore.after = self.tidy_scope(owner, scope, &chore.after)?;
        chore.part += u32::from(chore.after.is_empty());
        Ok(false)
    }

    fn tidy_scope(
        &mut self,
        owner: Owner<'_>,
        scope: Scope,
        after: &[u64],
    ) -> StateResult<Vec<u64>> {
        // What was written since the flip is the shard's own, and placing it would mean hashing it.
        let (limit, flip_tx) = (self.allowance(), self.book.layout_tx);
        let (next, seen) = match scope {
            Scope::Triples(pattern) => {
                let plan = Plan::resumed(self.store, self.book, pattern.into(), position(after)?)?;
                let mut walk = plan.walk(true, limit, |version| version.asserted <= flip_tx)?;
                self.shorten(&mut walk)?;
                let next = plan.next(&walk).map(Vec::from);
                let foreign =
                    owner.take_foreign(self.store, &mut walk.versions, |version| version.item)?;
                self.erase(&foreign)?;
                (next, walk.seen)
            }
            Scope::Pairs(range) => {
                let is_foreign = |version: &PairVersion| !owner.owns_pair(&version.item);
                let walk = range.walk(
                    self.store,
                    pairs::from_position(after)?,
                    true,
                    limit,
                    is_foreign,
                )?;
                self.erase_pairs(&walk.versions)?;
                (walk.stopped_at.as_ref().map(RawPair::position), walk.seen)
            }
            Scope::Absorbed => {
                let (mut entries, next) = absorbed_step(self.store, self.book, after, limit)?;
                let seen = entries.len();
                entries.retain(|entry| owner.layout.owner(entry.key[1] as u16) != owner.shard);
                self.change(ENTRIES, entries, Vec::new(), true)?;
                (next, seen)
            }
        };
        self.spend(seen);
        Ok(next.unwrap_or_default())
    }

    /// First strikes off every candidate that some version uses, and then forgets the rest.
    fn find_orphans(&mut self, chore: &mut Chore) -> StateResult<bool> {
        if chore.part == 0 {
            let plan =
                Plan::resumed(self.store, self.book, Pattern::ANY.into(), position(&chore.after)?)?;
            let walk = plan.walk(true, self.allowance(), |_| true)?;
            chore.after = plan.next(&walk).map(Vec::from).unwrap_or_default();
            chore.part = u32::from(chore.after.is_empty());
            self.spend(walk.seen);
            self.spare_orphans(&walk.versions)?;
            return Ok(false);
        }
        let round = self.state.orphan_round - 1;
        let unused = self
            .store
            .get(ORPHANS, [round])
            .take(self.allowance())
            .collect::<Result<Vec<_>, _>>()?;
        let done = unused.len() < self.allowance();
        self.spend(unused.len());
        self.change(
            ORPHANS,
            unused.iter().map(|&term| Pair::new([round], term)).collect(),
            Vec::new(),
            true,
        )?;
        self.forget_terms(unused.into_flattened())?;
        Ok(done)
    }
}

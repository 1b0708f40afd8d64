//! Shows a kind its extra index as of any transaction.
//!
//! An extra index has no history. For a past read, entries asserted since are skipped, and those of
//! triples retracted since are worked out again from history.

use std::cell::OnceCell;
use std::ops::{Bound, RangeInclusive};

use tercet_btree::Pair;
use tercet_kinds::{
    Direction, Edition, Entry, Id, IndexKey, IndexReader, KindError, Registered, Rule,
};
use tercet_model::{Key, Operation, Pattern, TermRef, Triple, TxId};
use tercet_proto::keys::{change_at, stamp};

use crate::error::StateResult;
use crate::shard::changes::position_of;
use crate::shard::dictionary::{self, TermId};
use crate::shard::extra::{
    self, BLOB_IDS, BLOBS, ENTRIES, entry_of, storage, stored_key, stored_range,
};
use crate::shard::index::{LOG, STEP_ENTRIES, Version, entry};
use crate::shard::ownership::retain_own;
use crate::shard::plan::for_each_step;
use crate::shard::statistics;
use crate::shard::view::Reading;

/// A longer run of the log is not searched for a predicate's retractions: its history is read.
const MAX_LOG_TAIL: u64 = 1 << 16;

pub(super) struct Reader<'a> {
    reading: &'a Reading<'a>,
    predicate: TermId,
    registered: &'a Registered,
    edition: &'a Edition,
    /// The entries of triples retracted since, sorted, unless there are too many to hold.
    lost: OnceCell<Option<Vec<Entry>>>,
}

impl<'a> Reader<'a> {
    pub fn new(reading: &'a Reading<'a>, predicate: TermId, registered: &'a Registered) -> Self {
        Self { reading, predicate, registered, edition: &registered.active, lost: OnceCell::new() }
    }

    fn pattern(&self, object: Option<Id>) -> Pattern<TermId> {
        Pattern::new(None, Some(self.predicate), object)
    }

    /// Whether what is stored is exactly what the read should see.
    fn is_plain(&self) -> bool {
        self.reading.is_plain(&self.pattern(None))
    }

    /// Calls `visit` with the stored entries that the read sees, until it returns false.
    fn kept(
        &self,
        range: &RangeInclusive<Entry>,
        direction: Direction,
        mut step: usize,
        mut visit: impl FnMut(Vec<Entry>) -> bool,
    ) -> StateResult<()> {
        let Reading { trees, as_of, owner, .. } = *self.reading;
        let (first, last) = stored_range(self.edition.index, range).into_inner();
        let mut bounds = (Bound::Included(first), Bound::Included(last));
        loop {
            let pairs: Vec<Pair<4, 3>> = match direction {
                Direction::Ascending => {
                    trees.range(ENTRIES, bounds).take(step).collect::<Result<_, _>>()?
                }
                Direction::Descending => trees.last_pairs(ENTRIES, bounds, step)?,
            };
            let mut entries: Vec<_> =
                pairs.iter().filter(|pair| pair.value[2] <= as_of).map(entry_of).collect();
            // An absorbing index is read by slot, and only at the slot's owner.
            if self.edition.kind.rule() != Rule::Absorb {
                retain_own(owner, trees, &mut entries, |e| {
                    Triple::new(e.subject, self.predicate, e.object)
                })?;
            }
            let wants_more = visit(entries);
            let Some(&end) = pairs.get(step - 1).filter(|_| wants_more) else { return Ok(()) };
            *(if direction == Direction::Ascending { &mut bounds.0 } else { &mut bounds.1 }) =
                Bound::Excluded(end);
            step = (step * 2).min(STEP_ENTRIES);
        }
    }

    /// Calls `visit` with the entries of the triples that the read sees and that are gone since.
    fn for_each_lost(&self, mut visit: impl FnMut(Vec<Entry>)) -> StateResult<()> {
        let Reading { trees, book, as_of, owner, contents } = *self.reading;
        if as_of >= contents.last_retraction || statistics::counts(trees, self.predicate)?[1] == 0 {
            return Ok(());
        }
        let tail = entry([stamp(TxId(as_of).next(), Operation::Retract), 0, 0], 0)..;
        let mut patterns = vec![self.pattern(None)];
        if trees.count_range(LOG, tail.clone())? <= MAX_LOG_TAIL {
            patterns.clear();
            for pair in trees.range(LOG, tail) {
                let (_, change) = change_at(position_of(&pair?));
                if change.operation == Operation::Retract
                    && change.triple.predicate == self.predicate
                {
                    patterns.push(change.triple.map(Some));
                }
            }
            patterns.sort_unstable();
            patterns.dedup();
        }
        let is_lost = |version: &Version| !version.is_current() && version.is_visible(as_of);
        patterns.into_iter().try_for_each(|pattern| {
            for_each_step(trees, book, &pattern.into(), true, is_lost, |mut versions| {
                retain_own(owner, trees, &mut versions, |version| version.item)?;
                let mut rest = versions.as_slice();
                while !rest.is_empty() {
                    let spelt = extra::spell(trees, rest)?;
                    let (mut entries, mut keys) = (Vec::new(), Vec::new());
                    for fact in extra::facts(rest, &spelt) {
                        self.edition.kind.keys(&fact, &mut keys);
                        entries.extend(keys.drain(..).map(|key| Entry {
                            key,
                            subject: fact.subject,
                            object: fact.object,
                        }));
                    }
                    entries.sort_unstable();
                    entries.dedup();
                    visit(entries);
                    rest = &rest[spelt.len()..];
                }
                Ok(())
            })
        })
    }

    /// The same within a range, from memory if they fit there.
    fn lost_within(
        &self,
        range: &RangeInclusive<Entry>,
        mut visit: impl FnMut(&[Entry]),
    ) -> StateResult<()> {
        if self.lost.get().is_none() {
            let mut all = Some(Vec::new());
            self.for_each_lost(|entries| {
                all.iter_mut().for_each(|all| all.extend(&entries));
                all.take_if(|all| all.len() > 2 * STEP_ENTRIES);
            })?;
            all.iter_mut().for_each(|all| all.sort_unstable());
            self.lost.get_or_init(|| all);
        }
        let mut visit_sorted = |entries: &[Entry]| {
            let entries = &entries[entries.partition_point(|entry| entry < range.start())..];
            visit(&entries[..entries.partition_point(|entry| entry <= range.end())]);
        };
        match self.lost.get() {
            Some(Some(all)) => visit_sorted(all),
            _ => self.for_each_lost(|entries| visit_sorted(&entries))?,
        }
        Ok(())
    }
}

impl IndexReader for Reader<'_> {
    fn entries(
        &self,
        range: RangeInclusive<Entry>,
        direction: Direction,
        limit: usize,
    ) -> Result<Vec<Entry>, KindError> {
        let mut found = Vec::new();
        if range.is_empty() || limit == 0 {
            return Ok(found);
        }
        self.kept(&range, direction, limit.min(STEP_ENTRIES), |entries| {
            found.extend(entries);
            found.len() < limit
        })?;
        found.truncate(limit);
        self.lost_within(&range, |lost| {
            match direction {
                Direction::Ascending => found.extend(lost.iter().take(limit)),
                Direction::Descending => found.extend(lost.iter().rev().take(limit)),
            }
            found.sort_by(
                |a, b| if direction == Direction::Ascending { a.cmp(b) } else { b.cmp(a) },
            );
            found.truncate(limit);
        })?;
        Ok(found)
    }

    fn count(&self, range: RangeInclusive<Entry>) -> Result<u64, KindError> {
        if range.is_empty() {
            return Ok(0);
        }
        if self.is_plain() {
            return self
                .reading
                .trees
                .count_range(ENTRIES, stored_range(self.edition.index, &range))
                .map_err(storage);
        }
        let mut count = 0;
        self.kept(&range, Direction::Ascending, 1024, |entries| {
            count += entries.len();
            true
        })?;
        self.lost_within(&range, |lost| count += lost.len())?;
        Ok(count as u64)
    }

    fn has_blobs(&self) -> bool {
        self.is_plain()
    }

    fn blobs(
        &self,
        keys: RangeInclusive<IndexKey>,
        visit: &mut dyn FnMut(IndexKey, &[u8]) -> Result<bool, KindError>,
    ) -> Result<(), KindError> {
        let (trees, index) = (self.reading.trees, self.edition.index);
        for pair in trees
            .key_range(BLOB_IDS, stored_key(index, *keys.start())..=stored_key(index, *keys.end()))
        {
            let Pair { key: [_, a, b, c], value: [id] } = pair.map_err(storage)?;
            let blob = trees.blob(BLOBS, id).map_err(storage)?;
            if !visit(
                [a, b, c],
                &blob.ok_or_else(|| KindError::Corrupt(format!("blob {id} is missing")))?,
            )? {
                break;
            }
        }
        Ok(())
    }

    fn triples(&self, object: Option<Id>, visit: &mut dyn FnMut(Id, Id)) -> Result<(), KindError> {
        let Reading { trees, book, as_of, owner, .. } = *self.reading;
        let visible = |version: &Version| version.is_visible(as_of);
        let with_history = self.reading.needs_history();
        Ok(for_each_step(
            trees,
            book,
            &self.pattern(object).into(),
            with_history,
            visible,
            |mut versions| {
                retain_own(owner, trees, &mut versions, |version| version.item)?;
                versions
                    .iter()
                    .for_each(|version| visit(version.item.subject, version.item.object));
                Ok(())
            },
        )?)
    }

    fn triple_count(&self) -> Result<u64, KindError> {
        if self.is_plain() {
            return Ok(statistics::counts(self.reading.trees, self.predicate)?[0]);
        }
        let mut count = 0;
        self.triples(None, &mut |_, _| count += 1)?;
        Ok(count)
    }

    fn id(&self, term: TermRef<'_>) -> Result<Option<Id>, KindError> {
        Ok(dictionary::find(
            self.reading.trees,
            self.reading.book.seat.key.fingerprint(&term.cid()),
        )?)
    }

    fn slot(&self, subject: TermRef<'_>) -> u16 {
        Key::Composite(subject.cid(), self.registered.predicate.cid()).slot()
    }

    fn terms(&self, ids: &[Id], visit: &mut dyn FnMut(Id, TermRef<'_>)) -> Result<(), KindError> {
        Ok(dictionary::for_each_term(self.reading.trees, ids, visit)?)
    }
}

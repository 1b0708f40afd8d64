//! Lists a shard's changes in commit order. History, the log, watches and guards all use this.
//!
//! There are two ways to the same list. The log has every change in order, to be filtered by
//! pattern. The indexes have a pattern's changes, to be sorted. The one with fewer entries is used.

use std::ops::{Bound, RangeBounds};

use foldhash::HashSet;
use tercet_btree::Pair;
use tercet_model::{Batch, Fingerprint, Operation, Pattern, Triple, TxId};
use tercet_proto::keys::{change_at, stamp};

use super::dictionary::{self, TermId};
use super::index::{LOG, STEP_ENTRIES};
use super::ownership::retain_own;
use super::plan::Plan;
use super::view::Reading;
use crate::error::StateResult;

/// A change's stamp and its triple's ids. Changes sort by it.
pub(super) type Position = [u64; 4];

pub(super) fn position_of(pair: &Pair<2, 2>) -> Position {
    [pair.key[0], pair.key[1], pair.value[0], pair.value[1]]
}

pub(super) fn log_entry([stamp, subject, predicate, object]: Position) -> Pair<2, 2> {
    Pair::new([stamp, subject], [predicate, object])
}

/// The changes that match any of some patterns from a first transaction on.
pub(super) struct ChangeSearch {
    pub patterns: Vec<Pattern<Fingerprint>>,
    pub first_tx: TxId,
    pub after: Option<Position>,
    pub limit: usize,
    /// Fail, rather than leave out, changes that `no_history` has dropped.
    pub gapless: bool,
}

impl ChangeSearch {
    /// The state before the first change that is still to be read.
    pub fn oldest(&self) -> u64 {
        self.after.map_or(self.first_tx, |at| change_at(at).0).0.saturating_sub(1)
    }
}

#[derive(Default)]
pub(super) struct ChangePage {
    pub triples: Batch,
    pub positions: Vec<Position>,
    /// Where to go on, if there may be more.
    pub next: Option<Position>,
}

type LogRange = (Bound<Pair<2, 2>>, Bound<Pair<2, 2>>);
type Found = (Vec<Position>, Option<Position>);

impl Reading<'_> {
    pub fn changes(&self, search: &ChangeSearch) -> StateResult<ChangePage> {
        if search.gapless && !self.contents.dropped.is_empty() {
            for pattern in &search.patterns {
                let predicate =
                    pattern.predicate.map(|term| dictionary::find(self.trees, term)).transpose()?;
                self.check_dropped(search.oldest(), |id| {
                    predicate.is_none_or(|only| only == Some(id))
                })?;
            }
        }
        let last_tx = TxId(self.as_of.min(self.contents.last_change));
        if search.first_tx > last_tx {
            return Ok(ChangePage::default());
        }
        let first = [stamp(search.first_tx, Operation::Retract), 0, 0, 0];
        let last = [stamp(last_tx, Operation::Assert), u64::MAX, u64::MAX, u64::MAX];
        let start = match search.after {
            Some(after) => Bound::Excluded(after.clamp(first, last)),
            None => Bound::Included(first),
        };
        let range = (start.map(log_entry), Bound::Included(log_entry(last)));
        let mut patterns = HashSet::default();
        for pattern in &search.patterns {
            patterns.extend(dictionary::resolve(self.trees, *pattern)?);
        }

        let (mut positions, mut next) = match self.short_plans(&patterns, range)? {
            Some(plans) => sort_indexes(&plans, range, search.limit)?,
            None => self.filter_log(&patterns, range, search.limit)?,
        };
        retain_own(self.owner, self.trees, &mut positions, |&at| change_at(at).1.triple)?;
        let ids: Vec<_> = positions.iter().map(|&at| change_at(at).1.triple).collect();
        let triples = dictionary::spell(self.trees, &ids)?;
        if triples.len() < positions.len() {
            positions.truncate(triples.len());
            next = positions.last().copied();
        }
        Ok(ChangePage { triples, positions, next })
    }

    /// A plan for each pattern, if together they have fewer entries than the log's range.
    fn short_plans(
        &self,
        patterns: &HashSet<Pattern<TermId>>,
        range: LogRange,
    ) -> StateResult<Option<Vec<Plan<'_>>>> {
        // The indexes must be read whole for every page, so they must fit in one step.
        let mut allowance = self.trees.count_range(LOG, range)?.min(STEP_ENTRIES as u64);
        let mut plans = Vec::new();
        for &pattern in patterns {
            let plan = Plan::new(self.trees, self.book, pattern.into(), None)?;
            let entries = 1 + plan.current_entries()? + plan.past_entries()?;
            let Some(left) = allowance.checked_sub(entries) else { return Ok(None) };
            allowance = left;
            plans.push(plan);
        }
        Ok(Some(plans))
    }

    fn filter_log(
        &self,
        patterns: &HashSet<Pattern<TermId>>,
        range: LogRange,
        limit: usize,
    ) -> StateResult<Found> {
        // Patterns come in at most eight shapes, so a triple is checked by that many lookups.
        let shapes: HashSet<_> = patterns.iter().map(|pattern| pattern.map_bound(|_| ())).collect();
        let shapes = Vec::from_iter(shapes);
        let is_wanted = |triple: Triple<TermId>| {
            shapes.iter().any(|shape| {
                patterns.contains(&Pattern::new(
                    shape.subject.and(Some(triple.subject)),
                    shape.predicate.and(Some(triple.predicate)),
                    shape.object.and(Some(triple.object)),
                ))
            })
        };
        let (mut positions, mut last) = (Vec::new(), None);
        for (seen, pair) in self.trees.range(LOG, range).enumerate() {
            let position = position_of(&pair?);
            if positions.len() >= limit || seen >= STEP_ENTRIES {
                return Ok((positions, last));
            }
            if is_wanted(change_at(position).1.triple) {
                positions.push(position);
            }
            last = Some(position);
        }
        Ok((positions, None))
    }
}

fn sort_indexes(plans: &[Plan<'_>], range: LogRange, limit: usize) -> StateResult<Found> {
    let mut positions = Vec::new();
    for plan in plans {
        for version in plan.walk(true, usize::MAX, |_| true)?.versions {
            let entries = [Operation::Assert, Operation::Retract].map(|op| version.logged(op));
            positions.extend(
                entries.iter().flatten().filter(|entry| range.contains(entry)).map(position_of),
            );
        }
    }
    positions.sort_unstable();
    positions.dedup();
    let more = positions.len() > limit;
    positions.truncate(limit);
    let next = positions.last().copied().filter(|_| more);
    Ok((positions, next))
}

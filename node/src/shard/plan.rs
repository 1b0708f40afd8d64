//! Chooses the index for a pattern, and walks it.
//!
//! The choice depends on the cluster's profile, on predicates' options and on statistics. It changes
//! only the cost: where no index has the matches together, the walk filters a wider range.

use std::ops::{Bound, RangeBounds};

use tercet_btree::{Pair, Snapshot};
use tercet_model::{Pattern, Triple};
use tercet_proto::trailers;

use super::dictionary::TermId;
use super::index::{Index, Key, Stays, Version, Walk, entry, key_of};
use super::rulebook::Rulebook;
use super::statistics;
use crate::error::{StateError, StateResult};

/// Starting a range costs about as much as reading this many entries.
const SEEK_COST: u64 = 32;

/// An index's number, and a key in it.
pub(super) type Position = [u64; 4];

/// Which triples are wanted.
#[derive(Debug, Clone)]
pub(super) struct Selection {
    /// Its predicate is unbound.
    pattern: Pattern<TermId>,
    /// In ascending order. If absent, any.
    predicates: Option<Vec<TermId>>,
}

impl Selection {
    pub fn new(mut pattern: Pattern<TermId>, mut predicates: Option<Vec<TermId>>) -> Self {
        if let Some(only) = pattern.predicate.take() {
            let is_kept = predicates.is_none_or(|kept| kept.binary_search(&only).is_ok());
            predicates = Some(if is_kept { vec![only] } else { Vec::new() });
        }
        Self { pattern, predicates }
    }

    pub fn has_predicate(&self, predicate: TermId) -> bool {
        self.predicates.as_ref().is_none_or(|kept| kept.binary_search(&predicate).is_ok())
    }
}

impl From<Pattern<TermId>> for Selection {
    fn from(pattern: Pattern<TermId>) -> Self {
        Self::new(pattern, None)
    }
}

pub(super) struct Plan<'a> {
    trees: &'a Snapshot,
    pub index: Index,
    /// Ascending ranges of the index.
    spans: Vec<(Bound<Key>, Key)>,
    selection: Selection,
    /// Predicates that may have left entries in this index, which no longer count.
    ignored: &'a [TermId],
    /// The spans hold matches and nothing else.
    pub exact: bool,
}

impl<'a> Plan<'a> {
    /// Fails as "moved" if `after` is in an index that can no longer answer.
    pub fn new(
        trees: &'a Snapshot,
        book: &'a Rulebook,
        mut selection: Selection,
        after: Option<Position>,
    ) -> StateResult<Self> {
        // With a subject, looking at the index is no dearer than looking at the statistics.
        if let (None, Some(predicates)) = (selection.pattern.subject, &mut selection.predicates) {
            *predicates = statistics::stored_among(trees, predicates)?;
        }
        let unindexed = book.unindexed.iter().copied().filter(|&id| selection.has_predicate(id));
        let unindexed: Vec<_> = unindexed.collect();
        let is_blind =
            !unindexed.is_empty() && !statistics::stored_among(trees, &unindexed)?.is_empty();
        let usable = |index| index == Index::Spo || (!is_blind && book.indexes().contains(&index));

        let index = match after {
            Some([number, ..]) => {
                Index::ALL.get(number as usize).copied().filter(|&index| usable(index))
            }
            None => Some(choose(trees, &selection, usable)?),
        };
        let index = index.ok_or_else(trailers::moved)?;
        if index == Index::Pos && selection.predicates.is_none() {
            selection.predicates = Some(statistics::stored(trees)?);
        }
        let ignored =
            if index == Index::Spo || unindexed.is_empty() { &[][..] } else { &book.unindexed };
        let mut plan =
            Self { trees, index, spans: Vec::new(), selection, ignored, exact: ignored.is_empty() };
        plan.lay_spans(after.map(|[_, a, b, c]| [a, b, c]));
        Ok(plan)
    }

    /// For work that is safe to repeat: starts again if it cannot go on from `after`.
    pub fn resumed(
        trees: &'a Snapshot,
        book: &'a Rulebook,
        selection: Selection,
        after: Option<Position>,
    ) -> StateResult<Self> {
        match Self::new(trees, book, selection.clone(), after) {
            Err(StateError::Refused(_)) => Self::new(trees, book, selection, None),
            plan => plan,
        }
    }

    fn lay_spans(&mut self, after: Option<Key>) {
        let predicates = self.selection.predicates.as_ref();
        for predicate in
            predicates.map_or(vec![None], |ids| ids.iter().copied().map(Some).collect())
        {
            let wanted = self.index.key(Triple { predicate, ..self.selection.pattern });
            let prefix = wanted.iter().take_while(|id| id.is_some()).count();
            self.exact &= wanted[prefix..].iter().all(Option::is_none);
            let filled =
                |fill| std::array::from_fn(|at| wanted[at].filter(|_| at < prefix).unwrap_or(fill));
            let (first, last): (Key, Key) = (filled(0), filled(TermId::MAX));
            let start = match after {
                Some(after) if after >= last => continue,
                Some(after) if after >= first => Bound::Excluded(after),
                _ => Bound::Included(first),
            };
            if self.spans.last() != Some(&(start, last)) {
                self.spans.push((start, last));
            }
        }
    }

    /// Whether statistics or the position have ruled out every match.
    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    pub fn position(&self, triple: Triple<TermId>) -> Position {
        let [a, b, c] = self.index.key(triple);
        [self.index as u64, a, b, c]
    }

    /// How many current entries the spans have.
    pub fn current_entries(&self) -> StateResult<u64> {
        let count = |span| Ok(self.trees.count_range(self.index.current(), bounds(span))?);
        self.spans.iter().map(count).sum()
    }

    /// How many entries the spans have in history.
    pub fn past_entries(&self) -> StateResult<u64> {
        let count = |span| Ok(self.trees.count_range(self.index.history(), bounds(span))?);
        self.spans.iter().map(count).sum()
    }

    fn matches(&self, triple: &Triple<TermId>) -> bool {
        self.selection.pattern.matches(triple)
            && self.selection.has_predicate(triple.predicate)
            && self.ignored.binary_search(&triple.predicate).is_err()
    }

    /// Whether a walk of this plan would come to the triple, if it were stored.
    pub fn covers(&self, triple: &Triple<TermId>) -> bool {
        let is_ahead = |&(start, _): &(Bound<Key>, Key)| {
            (start, Bound::Unbounded).contains(&self.index.key(*triple))
        };
        self.matches(triple) && self.spans.first().is_some_and(is_ahead)
    }

    /// One step over the selection's versions, in index order.
    pub fn walk(
        &self,
        with_history: bool,
        limit: usize,
        wanted: impl Fn(&Version) -> bool,
    ) -> StateResult<Walk<Triple<TermId>>> {
        let Self { trees, index, .. } = self;
        let stays = self.spans.iter().flat_map(|span| {
            let history = with_history.then(|| trees.range(index.history(), bounds(span)));
            Stays::new(trees.range(index.current(), bounds(span)), history)
        });
        let versions =
            stays.map(|stay| stay.map(|stay| stay.with(index.triple(key_of(&stay.item)))));
        Walk::over(versions, limit, |version| {
            (self.exact || self.matches(&version.item)) && wanted(version)
        })
    }

    /// Where a walk of this plan goes on, if it has not reached the end.
    pub fn next(&self, walk: &Walk<Triple<TermId>>) -> Option<Position> {
        walk.stopped_at.map(|triple| self.position(triple))
    }
}

/// Calls `visit` with all of a selection's wanted versions, a step's worth at a time.
pub(super) fn for_each_step(
    trees: &Snapshot,
    book: &Rulebook,
    selection: &Selection,
    with_history: bool,
    wanted: impl Fn(&Version) -> bool,
    mut visit: impl FnMut(Vec<Version>) -> StateResult<()>,
) -> StateResult<()> {
    let mut after = None;
    loop {
        let plan = Plan::new(trees, book, selection.clone(), after)?;
        let walk = plan.walk(with_history, usize::MAX, &wanted)?;
        after = plan.next(&walk);
        visit(walk.versions)?;
        if after.is_none() {
            return Ok(());
        }
    }
}

fn bounds<const V: usize>(
    &(start, last): &(Bound<Key>, Key),
) -> (Bound<Pair<2, V>>, Bound<Pair<2, V>>) {
    let fill = if matches!(start, Bound::Excluded(_)) { u64::MAX } else { 0 };
    (start.map(|key| entry(key, fill)), Bound::Included(entry(last, u64::MAX)))
}

fn choose(
    trees: &Snapshot,
    selection: &Selection,
    usable: impl Fn(Index) -> bool,
) -> StateResult<Index> {
    let Pattern { subject, object, .. } = selection.pattern;
    let listed = selection.predicates.as_ref().map(|ids| ids.len() as u64);
    let with_object = |object| {
        let span = (Bound::Included([object, 0, 0]), [object, TermId::MAX, TermId::MAX]);
        trees.count_range(Index::Osp.current(), bounds(&span))
    };
    let few_predicates = || statistics::len(trees) * SEEK_COST < trees.len(Index::Spo.current());
    Ok(match (subject, listed, object) {
        (_, None, Some(_)) if usable(Index::Osp) => Index::Osp,
        (None, Some(many @ 2..), Some(object))
            if usable(Index::Osp) && with_object(object)? < many * SEEK_COST =>
        {
            Index::Osp
        }
        (None, Some(_), _) if usable(Index::Pos) => Index::Pos,
        (None, None, Some(_)) if usable(Index::Pos) && few_predicates() => Index::Pos,
        _ => Index::Spo,
    })
}

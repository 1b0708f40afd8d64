//! Short cuts for reads of the recent past, which need not pay for a key's whole history.

use std::collections::BTreeMap;

use tercet_model::{Operation, Pattern, Triple, TxId};
use tercet_proto::keys::{change_at, stamp};

use super::changes::position_of;
use super::dictionary::TermId;
use super::index::{LOG, Version, Walk, entry};
use super::plan::Plan;
use super::view::Reading;
use crate::error::StateResult;

/// A history this short is simply read, and a tail of the log this long never is.
const SHORT_HISTORY: u64 = 16;
const LONG_TAIL: u64 = 16_384;

impl Reading<'_> {
    /// One step over the triples that the read sees. Their versions' transactions are not reliable.
    pub fn visible(
        &self,
        plan: &Plan<'_>,
        pattern: Pattern<TermId>,
        limit: usize,
    ) -> StateResult<Walk<Triple<TermId>>> {
        let is_visible = |version: &Version| version.is_visible(self.as_of);
        let past = if self.needs_history() { plan.past_entries()? } else { 0 };
        if past <= SHORT_HISTORY {
            return plan.walk(past > 0, limit, is_visible);
        }
        if let Some(triple) = self.just_replaced(pattern)? {
            let versions =
                Vec::from_iter(plan.covers(&triple).then(|| Version::new(triple, self.as_of)));
            return Ok(Walk { versions, stopped_at: None, seen: 1 });
        }
        let tail = entry([stamp(TxId(self.as_of).next(), Operation::Retract), 0, 0], 0)..;
        if self.trees.count_range(LOG, tail.clone())? >= past.min(LONG_TAIL) {
            return plan.walk(true, limit, is_visible);
        }

        // A triple was there and has left its stay since, if its first later change is a retraction.
        let mut first_changes = BTreeMap::new();
        for pair in self.trees.range(LOG, tail) {
            let (_, change) = change_at(position_of(&pair?));
            if plan.covers(&change.triple) {
                first_changes.entry(plan.position(change.triple)).or_insert(change);
            }
        }
        let mut walk = plan.walk(false, limit, is_visible)?;
        let end = plan.next(&walk).unwrap_or([u64::MAX; 4]);
        let left = first_changes
            .range(..=end)
            .filter(|(_, change)| change.operation == Operation::Retract);
        walk.versions.extend(left.map(|(_, change)| Version::new(change.triple, self.as_of)));
        walk.versions.sort_unstable_by_key(|version| plan.position(version.item));
        if walk.versions.len() > limit.max(1) {
            walk.versions.truncate(limit.max(1));
            walk.stopped_at = walk.versions.last().map(|last| last.item);
        }
        Ok(walk)
    }

    /// The one value of a key that takes only one, if the very transaction that is read set it.
    fn just_replaced(&self, pattern: Pattern<TermId>) -> StateResult<Option<Triple<TermId>>> {
        let key = pattern.subject.zip(pattern.predicate);
        let is_single = |&(_, predicate): &(TermId, TermId)| {
            self.as_of >= self.contents.rules_tx && self.book.replaces(predicate)
        };
        let Some((subject, predicate)) = key.filter(is_single) else { return Ok(None) };
        let key = [stamp(TxId(self.as_of), Operation::Assert), subject];
        let set =
            self.trees.value_range(LOG, key, [predicate, 0]..=[predicate, TermId::MAX]).next();
        Ok(set.transpose()?.map(|[_, object]| Triple::new(subject, predicate, object)))
    }
}

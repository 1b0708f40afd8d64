//! The changes that an update has made so far, and the store as its later operations see it.

use std::collections::BTreeSet;

use foldhash::{HashMap, HashSet};
use tercet_model::{Batch, BatchBuilder, Cid, Pattern, Triple};

use crate::memory::Charge;
use crate::value::Value;
use crate::{Assertion, Distinct, Matches, Result, Store, Wanted};

/// What a changed triple takes, beside its terms.
const CHANGE_BYTES: usize = 600;

/// What an update does, in the order in which it takes effect.
#[derive(Debug, Default)]
pub struct Changes {
    /// Patterns whose matches are all retracted.
    pub sweeps: Vec<Pattern<Cid>>,
    /// Triples to retract.
    pub retracts: Batch,
    /// Triples to assert.
    pub asserts: Batch,
}

pub struct Overlay<'a> {
    base: &'a dyn Store,
    swept: Vec<Pattern<Cid>>,
    removed: HashMap<Triple<Cid>, Triple<Value>>,
    added: HashMap<Triple<Cid>, Triple<Value>>,
    /// The added triples in each rotation of their terms, so that any pattern is a range.
    orders: [BTreeSet<[Cid; 3]>; 3],
    /// The subjects and predicates whose stored value an added one has replaced.
    replaced: HashSet<(Cid, Cid)>,
    /// Asserts that leave no triple.
    absorbed: Vec<Triple<Value>>,
    charge: Charge,
}

fn rotated<T>(mut terms: [T; 3], by: usize) -> [T; 3] {
    terms.rotate_left(by);
    terms
}

fn batch_of<'v>(triples: impl IntoIterator<Item = &'v Triple<Value>>) -> Batch {
    triples.into_iter().map(|triple| triple.each_ref().map(Value::term)).collect()
}

impl<'a> Overlay<'a> {
    pub fn new(base: &'a dyn Store) -> Self {
        let (swept, removed, added, orders, replaced, absorbed, charge) = Default::default();
        Self { base, swept, removed, added, orders, replaced, absorbed, charge }
    }

    pub fn insert(&mut self, triple: Triple<Value>) {
        let key = triple.each_ref().map(Value::cid);
        self.charge.add(CHANGE_BYTES);
        match self.base.assertion(&key.predicate) {
            Assertion::Adds => {}
            Assertion::Replaces => {
                self.forget_all(Pattern::new(Some(key.subject), Some(key.predicate), None));
                self.replaced.insert((key.subject, key.predicate));
            }
            Assertion::IsAbsorbed => return self.absorbed.push(triple),
        }
        self.removed.remove(&key);
        (0..3).for_each(|by| _ = self.orders[by].insert(rotated(key.into_array(), by)));
        self.added.insert(key, triple);
    }

    pub fn delete(&mut self, triple: Triple<Value>) {
        let key = triple.each_ref().map(Value::cid);
        self.charge.add(CHANGE_BYTES);
        self.forget(key);
        self.removed.insert(key, triple);
    }

    /// Deletes every match, however many, without reading them.
    pub fn sweep(&mut self, pattern: Pattern<Cid>) {
        self.forget_all(pattern);
        self.swept.push(pattern);
    }

    fn forget(&mut self, key: Triple<Cid>) {
        self.added.remove(&key);
        (0..3).for_each(|by| _ = self.orders[by].remove(&rotated(key.into_array(), by)));
    }

    fn forget_all(&mut self, pattern: Pattern<Cid>) {
        self.added_matches(pattern)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|key| self.forget(key));
    }

    fn added_matches(&self, pattern: Pattern<Cid>) -> impl Iterator<Item = Triple<Cid>> {
        let leads =
            |by: &usize| rotated(pattern.into_array(), *by).is_sorted_by_key(Option::is_none);
        let by = (0..3).find(leads).expect("some rotation has the bound terms first");
        let filled = |fill| rotated(pattern.into_array(), by).map(|term| term.unwrap_or(fill));
        self.orders[by]
            .range(filled(Cid::MIN)..=filled(Cid::MAX))
            .map(move |&terms| rotated(terms, 3 - by).into())
    }

    fn is_unchanged(&self) -> bool {
        self.swept.is_empty()
            && self.removed.is_empty()
            && self.added.is_empty()
            && self.replaced.is_empty()
    }

    /// The stored triples that are still there, and that are not among the added ones.
    fn still_stored(&self, batch: &Batch) -> Batch {
        let (cids, mut kept) = (batch.terms().cids(), BatchBuilder::default());
        for (row, triple) in batch.rows().iter().zip(batch.iter()) {
            let key = Triple::from(row.map(|term| cids[term as usize]));
            let is_changed = self.removed.contains_key(&key)
                || self.added.contains_key(&key)
                || self.replaced.contains(&(key.subject, key.predicate))
                || self.swept.iter().any(|pattern| pattern.matches(&key));
            if !is_changed {
                kept.push(triple);
            }
        }
        kept.take()
    }

    pub fn finish(self) -> Changes {
        // A value that was replaced stays gone, even if its replacement was then deleted.
        let keys = self.replaced.iter().map(|&(s, p)| Pattern::new(Some(s), Some(p), None));
        let emptied = keys.filter(|&key| self.added_matches(key).next().is_none());
        Changes {
            sweeps: self.swept.iter().copied().chain(emptied).collect(),
            retracts: batch_of(self.removed.values()),
            asserts: batch_of(self.added.values().chain(&self.absorbed)),
        }
    }
}

impl Store for Overlay<'_> {
    fn scan(&self, patterns: Vec<Pattern<Cid>>, wanted: Wanted) -> Result<Matches<'_>> {
        if self.is_unchanged() {
            return self.base.scan(patterns, wanted);
        }
        let stored = self.base.scan(patterns.clone(), Wanted::ALL)?;
        let stored =
            stored.map(|found| found.map(|(index, batch)| (index, self.still_stored(&batch))));
        let added = patterns.into_iter().enumerate().map(|(index, pattern)| {
            Ok((index, batch_of(self.added_matches(pattern).map(|key| &self.added[&key]))))
        });
        Ok(Box::new(stored.chain(added)))
    }

    fn count(&self, pattern: Pattern<Cid>) -> Result<Option<u64>> {
        if self.is_unchanged() { self.base.count(pattern) } else { Ok(None) }
    }

    fn estimate(&self, patterns: Vec<Pattern<Cid>>) -> Result<Vec<u64>> {
        self.base.estimate(patterns)
    }

    fn distinct(&self, predicates: &[Cid]) -> Result<Vec<Distinct>> {
        self.base.distinct(predicates)
    }

    fn shards(&self) -> u64 {
        self.base.shards()
    }

    fn assertion(&self, predicate: &Cid) -> Assertion {
        self.base.assertion(predicate)
    }

    fn check(&self) -> Result<()> {
        self.base.check()
    }
}

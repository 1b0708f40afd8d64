//! Finds the matches of one triple pattern for many bindings at a time.
//!
//! It sends the bindings to the shards, until that has cost as much as reading all of the pattern's
//! matches would. It then reads them once, if they fit, and answers from memory. So a selective join
//! never scans, and a wrong estimate at most doubles the cost of a large one.

use std::cell::{Cell, OnceCell};

use tercet_model::{Cid, Pattern};

use crate::error::Flow;
use crate::memory::{self, Charge};
use crate::rows::{Context, Index};
use crate::value::{Value, for_each_triple};
use crate::{Result, Wanted};

/// Asking one shard about one binding costs about as much as reading this many triples.
const PROBE_COST: u64 = 10;
/// Until probes have cost this much, it is not worth a call to learn what a scan would.
const LEAST_SCAN_COST: u64 = 256 * PROBE_COST;
/// What a triple is expected to take in a table.
const TRIPLE_BYTES: u64 = 400;
/// The most requests to shards in one call.
const TASKS_PER_CALL: u64 = 16_384;

/// The terms that a binding gives to a pattern's open positions.
pub type Key = [Option<Value>; 3];
/// Takes a key's index and the terms of one of its matches. Those that it has no use for may be absent.
pub type Visit<'a> = dyn FnMut(usize, [Option<&Value>; 3]) -> Flow + 'a;

pub struct Lookup {
    pub constants: Pattern<Cid>,
    /// The open positions whose terms are needed.
    needed: [bool; 3],
    /// One match for each key is enough.
    pub only_one: bool,
    spent: Cell<u64>,
    size: OnceCell<u64>,
    table: OnceCell<Option<Table>>,
}

/// All the matches, by their term in one position.
struct Table {
    position: usize,
    triples: Vec<Key>,
    index: Index<Value>,
    charge: Charge,
}

impl Lookup {
    pub fn new(constants: Pattern<Cid>, needed: [bool; 3]) -> Self {
        let (spent, size, table) = Default::default();
        Self { constants, needed, only_one: false, spent, size, table }
    }

    pub fn find(&self, context: &Context, keys: Vec<Key>, visit: &mut Visit) -> Flow {
        let is_given = |at: &usize| keys.iter().all(|key| key[*at].is_some());
        if let Some(Some(table)) = self.table.get()
            && is_given(&table.position)
        {
            return table.find(context, &keys, self.only_one, visit);
        }
        let position = [0, 2].into_iter().find(is_given);
        let mut distinct = Index::default();
        keys.iter().for_each(|key| distinct.push(key));
        let is_routed = (self.constants.subject.is_some() || is_given(&0))
            && (self.constants.predicate.is_some() || is_given(&1));
        let shards = if is_routed { 1 } else { context.store.shards() };
        let heads: Vec<_> = distinct.heads().collect();
        self.spent.set(self.spent.get() + heads.len() as u64 * shards * PROBE_COST);
        if let Some(position) = position
            && self.table.get().is_none()
            && self.is_scan_due(context)?
        {
            let table = self.read_table(context, position)?;
            if let Some(table) = self.table.get_or_init(|| table) {
                return table.find(context, &keys, self.only_one, visit);
            }
        }

        let positions = [0, 1, 2].map(|at| self.needed[at] && !is_given(&at));
        let wanted = Wanted { positions, only_one: self.only_one };
        for some in heads.chunks((TASKS_PER_CALL / shards).max(1) as usize) {
            let patterns = some.iter().map(|(key, _)| self.pattern(key));
            for found in context.store.scan(patterns.collect(), wanted)? {
                let (index, batch) = found?;
                let (key, head) = some[index];
                let open = [0, 1, 2].map(|at| positions[at] && key[at].is_none());
                for_each_triple(&batch, open, |terms| {
                    distinct.from(Some(head)).try_for_each(|key| visit(key, terms))
                })?;
            }
        }
        Ok(())
    }

    fn pattern(&self, key: &Key) -> Pattern<Cid> {
        let constants = self.constants.into_array();
        [0, 1, 2].map(|at| constants[at].or_else(|| key[at].as_ref().map(Value::cid))).into()
    }

    fn is_scan_due(&self, context: &Context) -> Result<bool> {
        if self.spent.get() < LEAST_SCAN_COST {
            return Ok(false);
        }
        if self.size.get().is_none() {
            _ = self.size.set(context.store.estimate(vec![self.constants])?.iter().sum());
        }
        let fits = |size: u64| size.saturating_mul(TRIPLE_BYTES) < memory::room() as u64 / 2;
        Ok(self.size.get().is_some_and(|&size| size <= self.spent.get() && fits(size)))
    }

    /// Gives up if the table outgrows its estimate, as one of long literals or of the past may.
    fn read_table(&self, context: &Context, position: usize) -> Result<Option<Table>> {
        let (triples, index, charge) = Default::default();
        let mut table = Table { position, triples, index, charge };
        let (wanted, floor) =
            (Wanted { positions: self.needed, only_one: false }, memory::room() / 2);
        for found in context.store.scan(vec![self.constants], wanted)? {
            for_each_triple(&found?.1, self.needed, |terms| {
                if let Some(term) = terms[position] {
                    table.index.push(term.clone());
                    table.triples.push(terms.map(Option::<&Value>::cloned));
                }
                Result::<()>::Ok(())
            })?;
            table.charge.set(table.triples.capacity() * size_of::<Key>());
            if memory::require(0).is_err() || memory::room() < floor {
                return Ok(None);
            }
        }
        Ok(Some(table))
    }
}

impl Table {
    fn find(&self, context: &Context, keys: &[Key], only_one: bool, visit: &mut Visit) -> Flow {
        for (index, key) in keys.iter().enumerate() {
            for triple in key[self.position].iter().flat_map(|term| self.index.get(term)) {
                context.step()?;
                let triple = &self.triples[triple];
                if key.iter().zip(triple).all(|(given, held)| given.is_none() || given == held) {
                    visit(index, triple.each_ref().map(Option::as_ref))?;
                    if only_one {
                        break;
                    }
                }
            }
        }
        Ok(())
    }
}

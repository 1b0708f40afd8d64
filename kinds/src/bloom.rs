//! `bloom`: a filter that answers "no" or "maybe".
//!
//! The filter is a set of short hashes, not a bit array, so that it can be read as of a transaction
//! and moved by slot. A key is `[slot, generation, hash]`. A slot fills its generations in turn,
//! and generation `g` holds 16 * 4^g hashes of `b` bits. A stranger matches one of those with
//! probability at most 16 * 4^g / 2^b, and `b` keeps that within 1 / ((g + 1)(g + 2)) of the rate.
//! Those shares add up to less than 1.

use std::collections::HashSet;
use std::ops::RangeInclusive;

use tercet_model::{Operation, Term, TermRef};
use tercet_proto::v1::search::Query;
use xxhash_rust::xxh3::xxh3_64;

use crate::{
    Direction, Entry, Fact, Hit, IndexKey, IndexReader, IndexWriter, Kind, KindError, Page, Plan,
    Refusal, Rule, Step, argument,
};

/// More than a slot can fill: the last holds 2^50 hashes.
const GENERATIONS: usize = 24;
const DEFAULT_RATE: f64 = 0.01;
/// At the least rate, hashes of 64 bits last until one slot has 2^36 of them.
const RATES: RangeInclusive<f64> = 1e-6..=0.5;

/// Remembers that triples were added, but not what they were.
pub struct Bloom {
    /// The length of each generation's hashes.
    bits: [u32; GENERATIONS],
}

impl Bloom {
    /// A filter whose false positives stay under this rate.
    pub fn new(rate: Option<f64>) -> Result<Self, Refusal> {
        let rate = rate.unwrap_or(DEFAULT_RATE);
        if !RATES.contains(&rate) {
            return Err(Refusal::new("false_positive_rate must be from 0.000001 to 0.5"));
        }
        // These products are exact, unlike a logarithm, so every platform gets the same lengths.
        let bits = std::array::from_fn(|generation| {
            let needed =
                (capacity(generation) * (generation as u64 + 1) * (generation as u64 + 2)) as f64;
            (1..64).find(|bits| rate * (1u64 << bits) as f64 >= needed).unwrap_or(64)
        });
        Ok(Self { bits })
    }

    fn key(&self, slot: u16, generation: usize, hash: u64) -> IndexKey {
        [slot.into(), generation as u64, hash >> (64 - self.bits[generation])]
    }
}

fn capacity(generation: usize) -> u64 {
    16 << (2 * generation)
}

/// The generation of a slot's next hash.
fn generation_after(entries: u64) -> usize {
    let mut room = 0;
    let has_room = |&generation: &usize| {
        room += capacity(generation);
        entries < room
    };
    (0..GENERATIONS).find(has_room).unwrap_or(GENERATIONS - 1)
}

fn hash(subject: TermRef<'_>, object: TermRef<'_>) -> u64 {
    xxh3_64([subject.cid().0, object.cid().0].as_flattened())
}

fn whole_slot(slot: u16) -> RangeInclusive<Entry> {
    Entry::with_keys([slot.into(), 0, 0]..=[slot.into(), u64::MAX, u64::MAX])
}

fn parse(query: &Query) -> Result<(Term, Term), Refusal> {
    let Query::Membership(triple) = query else {
        return Err(Refusal::new("its only query is membership"));
    };
    let subject = argument::term(triple.subject.as_ref(), "subject")?;
    Ok((subject, argument::term(triple.object.as_ref(), "value")?))
}

impl Kind for Bloom {
    fn rule(&self) -> Rule {
        Rule::Absorb
    }

    fn write(
        &self,
        index: &mut dyn IndexWriter,
        operation: Operation,
        facts: &[Fact<'_>],
    ) -> Result<(), KindError> {
        if operation == Operation::Retract {
            // A hash may stand for several triples.
            return Ok(());
        }
        let hashed =
            |fact: &Fact<'_>| (fact.slot, fact.asserted, hash(fact.subject_term, fact.object_term));
        let mut facts: Vec<_> = facts.iter().map(hashed).collect();
        // The earliest first: a hash that two facts share must be there as of both transactions.
        facts.sort_unstable();
        for facts in facts.chunk_by(|a, b| a.0 == b.0) {
            let stored = index.count(whole_slot(facts[0].0))?;
            let stored_generations = stored.checked_sub(1).map_or(0, |n| generation_after(n) + 1);
            let mut added = HashSet::new();
            'facts: for &(slot, asserted, hash) in facts {
                let newest = generation_after(stored + added.len() as u64);
                // What already reads as "maybe" always will, so it needs no entry.
                for generation in 0..=newest {
                    let key = self.key(slot, generation, hash);
                    if added.contains(&key)
                        || generation < stored_generations
                            && index.count(Entry::with_keys(key..=key))? > 0
                    {
                        continue 'facts;
                    }
                }
                let key = self.key(slot, newest, hash);
                added.insert(key);
                index.change(operation, Entry { key, subject: 0, object: 0 }, asserted);
            }
        }
        Ok(())
    }

    fn plan(&self, query: &Query, _limit: Option<u64>) -> Result<Plan, Refusal> {
        Ok(Plan { subject: Some(parse(query)?.0), ..Plan::default() })
    }

    fn search(&self, step: &Step<'_>, index: &dyn IndexReader) -> Result<Page, KindError> {
        let (subject, object) = parse(step.query)?;
        if argument::after::<1>(step)?.is_some() {
            return Ok(Page::default());
        }
        let (slot, hash) = (index.slot(subject.as_ref()), hash(subject.as_ref(), object.as_ref()));
        let Some(last) = index.entries(whole_slot(slot), Direction::Descending, 1)?.pop() else {
            return Ok(Page::default());
        };
        if last.key[1] >= GENERATIONS as u64 {
            return Err(KindError::Corrupt(format!("it has a generation {}", last.key[1])));
        }
        for generation in (0..=last.key[1] as usize).rev() {
            let key = self.key(slot, generation, hash);
            if !index.entries(Entry::with_keys(key..=key), Direction::Ascending, 1)?.is_empty() {
                let maybe = Hit { position: vec![0], ..Hit::default() };
                return Ok(Page { hits: vec![maybe], ..Page::default() });
            }
        }
        Ok(Page::default())
    }
}

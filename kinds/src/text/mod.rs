//! `text`: an inverted index of the words in strings.
//!
//! A literal has an entry for each distinct **stem**, which is a word's first 16 bytes. The stem is
//! the key's first two words, so a prefix is a range. The third holds two things:
//!
//! - The word's weight in the literal, inverted. One word's entries are thus in order of rank, and
//!   a search for it reads no text.
//! - How many bytes the stem shares with the literal's stem before it. That picks one entry for a
//!   literal in which several words have the prefix being sought.
//!
//! Other searches take candidates from their rarest word, and `matcher` reads each one's `words`.

mod matcher;
mod words;

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use tercet_model::TermRef;
use tercet_proto::v1::search::Query;

use self::matcher::{Match, Matcher, Word};
use crate::best::Best;
use crate::literal::Literal;
use crate::scan::{self, Scan};
use crate::{Entry, Fact, Hit, IndexKey, IndexReader, Kind, KindError, Page, Plan, Refusal, Step};

const STEM_BYTES: usize = 16;
const SHARED_BITS: u32 = 4;
const FULL_WEIGHT: u64 = 0xFFFF;
/// A literal with more stems than this has only the key `OVERSIZE`, and every search reads it.
const MAX_STEMS: usize = 65_536;
/// No word starts with a zero byte.
const OVERSIZE: IndexKey = [0; 3];

/// Holds strings, with or without a language.
pub struct Text;

impl Kind for Text {
    fn check(&self, object: TermRef<'_>) -> Result<(), Refusal> {
        let cause = "it takes string literals, with or without a language tag";
        string(object).map(drop).ok_or_else(|| Refusal::new(cause))
    }

    fn keys(&self, fact: &Fact<'_>, keys: &mut Vec<IndexKey>) {
        let Some(text) = value(fact.object_term) else { return };
        let (mut stems, mut length) = (BTreeMap::new(), 0);
        words::each(&text, |word, _| {
            if stems.len() <= MAX_STEMS {
                *stems.entry(stem(word, 0)).or_insert(0) += 1;
                length += 1;
            }
        });
        if stems.len() > MAX_STEMS {
            return keys.push(OVERSIZE);
        }
        let mut previous = 0;
        for (stem, occurrences) in stems {
            let shared = u64::from((stem ^ previous).leading_zeros() / 8);
            let lightness = FULL_WEIGHT - weight(occurrences, length);
            keys.push(key(stem, lightness << SHARED_BITS | shared));
            previous = stem;
        }
    }

    fn plan(&self, query: &Query, _limit: Option<u64>) -> Result<Plan, Refusal> {
        Matcher::new(query).map(|_| Plan { tallies: true, ..Plan::default() })
    }

    /// The number of triples, and then of each word's entries.
    fn tally(&self, query: &Query, index: &dyn IndexReader) -> Result<Vec<u64>, KindError> {
        let matcher = Matcher::new(query)?;
        let words = matcher.words.iter().map(|word| index.count(Entry::with_keys(keys(word))));
        [index.triple_count()].into_iter().chain(words).collect()
    }

    fn search(&self, step: &Step<'_>, index: &dyn IndexReader) -> Result<Page, KindError> {
        let matcher = Matcher::new(step.query)?;
        if let Some(word) = matcher.only_word().filter(|word| word.text.len() < STEM_BYTES)
            && Scan::new(index, [OVERSIZE..=OVERSIZE]).count()? == 0
        {
            return search_word(word, step, index);
        }

        let mut rarest = (u64::MAX, &matcher.words[0]);
        if matcher.words.len() > 1 {
            for word in &matcher.words {
                let entries = index.count(Entry::with_keys(keys(word)))?;
                rarest = if entries < rarest.0 { (entries, word) } else { rarest };
            }
        }
        let (_, word) = rarest;
        let scan = Scan::new(index, [OVERSIZE..=OVERSIZE, keys(word)]);
        let matches = |entries: &[Entry], rarities: &[f64]| {
            let shared = |entry: &Entry| entry.key[2] as usize % (1 << SHARED_BITS);
            let is_first = |entry: &&Entry| !word.is_prefix || shared(entry) < word.text.len();
            let entries: Vec<Entry> = entries.iter().filter(is_first).copied().collect();
            scan::refine(index, &entries, |object| {
                let text = value(object).ok_or_else(|| scan::misfit(object))?;
                Ok(matcher.find(&text).map(|Match { occurrences, length }| {
                    score(rarities, occurrences.iter().map(|&times| weight(times, length)))
                }))
            })
        };
        if step.count {
            return scan.page(step, |entries| {
                Ok(matches(entries, &[])?.iter().map(|(entry, _)| scan::hit(entry)).collect())
            });
        }
        let (rarities, mut best) = (rarities(step, matcher.words.len())?, Best::new(step)?);
        scan.each(|entries| {
            for (entry, score) in matches(entries, &rarities)? {
                best.offer_scored(&entry, rank(score), score);
            }
            Ok(())
        })?;
        Ok(best.page())
    }
}

/// Answers from the keys alone, for a word that no other shares a stem with.
fn search_word(word: &Word, step: &Step<'_>, index: &dyn IndexReader) -> Result<Page, KindError> {
    let scan = Scan::new(index, [keys(word)]);
    if step.count {
        return scan.count_page(step);
    }
    let rarities = rarities(step, 1)?;
    let hit = |entry: &Entry| {
        let score = score(&rarities, [FULL_WEIGHT.saturating_sub(entry.key[2] >> SHARED_BITS)]);
        Hit { rank: vec![rank(score)], score: Some(score), ..scan::hit(entry) }
    };
    scan.page(step, |entries| Ok(entries.iter().map(hit).collect()))
}

fn string(object: TermRef<'_>) -> Option<Literal<'_>> {
    Literal::of(object).filter(|literal| literal.datatype().is_none())
}

fn value(object: TermRef<'_>) -> Option<Cow<'_, str>> {
    string(object)?.value()
}

fn stem(word: &str, padding: u8) -> u128 {
    let mut bytes = word.bytes();
    u128::from_be_bytes(std::array::from_fn(|_| bytes.next().unwrap_or(padding)))
}

fn key(stem: u128, detail: u64) -> IndexKey {
    [(stem >> 64) as u64, stem as u64, detail]
}

fn keys(word: &Word) -> RangeInclusive<IndexKey> {
    let last = stem(&word.text, if word.is_prefix { u8::MAX } else { 0 });
    key(stem(&word.text, 0), 0)..=key(last, u64::MAX)
}

/// The square root of a word's share of a literal, which needs no average over other literals.
fn weight(occurrences: u32, length: u32) -> u64 {
    ((f64::from(occurrences) / f64::from(length)).sqrt() * FULL_WEIGHT as f64).ceil() as u64
}

/// Each word's inverse document frequency over the whole cluster, as in BM25.
fn rarities(step: &Step<'_>, words: usize) -> Result<Vec<f64>, Refusal> {
    let tally = step.tally.split_first().filter(|(_, entries)| entries.len() == words);
    let (&triples, entries) = tally.ok_or_else(|| Refusal::new("the tally is not this query's"))?;
    // A prefix can have more entries than there are triples.
    let rarity = |&entries: &u64| {
        let with = entries.min(triples);
        libm::log1p(((triples - with) as f64 + 0.5) / (with as f64 + 0.5))
    };
    Ok(entries.iter().map(rarity).collect())
}

fn score(rarities: &[f64], weights: impl IntoIterator<Item = u64>) -> f64 {
    let terms = rarities.iter().zip(weights).map(|(rarity, weight)| rarity * weight as f64);
    terms.sum::<f64>() / FULL_WEIGHT as f64
}

/// Positive floats sort as their bits do, and the best comes first.
fn rank(score: f64) -> u64 {
    !score.to_bits()
}

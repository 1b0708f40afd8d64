//! A model of every kind: plain collections, changed by random writes. A predicate is named for
//! its kind.

use std::collections::BTreeSet;

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use tercet_client::{Term, Triple};
use tercet_proto::v1;

use super::api::{increment, sample, second};
use crate::harness::{packed, pattern, triple};

const SUBJECTS: u32 = 24;
/// Samples are this many seconds to either side of 1970, so that many have the same time.
pub const SECONDS: i64 = 12;
pub const COLOURS: [&str; 5] = ["red", "green", "<urn:blue>", "\"grey\"@en", "7"];
/// Each spelling with the word that it is indexed as.
pub const WORDS: [(&str, &str); 9] = [
    ("cat", "cat"),
    ("CAT", "cat"),
    ("catalogue", "catalogue"),
    ("Straße", "strasse"),
    ("STRASSE", "strasse"),
    ("ﬁsh", "fish"),
    ("café", "café"),
    ("cafe", "cafe"),
    ("incomprehensibilities", "incomprehensibilities"),
];
/// Above every number that the model uses, as times are in a `range`.
const FIRST_TIME: f64 = 1e9;

#[derive(Clone, Default)]
pub struct State {
    /// Those of every kind but `timeseries` and `bloom`.
    pub triples: BTreeSet<Triple>,
    /// Subject, second and value.
    pub samples: Vec<(Term, i64, Term)>,
    pub absorbed: BTreeSet<Triple>,
}

impl State {
    pub fn under(&self, predicate: &str) -> impl Iterator<Item = &Triple> {
        self.triples.iter().filter(move |triple| triple.predicate.as_str() == predicate)
    }

    /// Makes a random write to these predicates. Returns it, with the counters that it must report.
    pub fn write(&mut self, kinds: &[&str], rng: &mut StdRng) -> (v1::TransactRequest, Vec<i64>) {
        let mut request = v1::TransactRequest::default();
        let retracts: Vec<_> = self.triples.extract_if(.., |_| rng.random_ratio(1, 25)).collect();
        request.retracts = packed(&retracts);
        if rng.random_ratio(1, 4) {
            let swept = pattern(&format!("{} ? ?", subject(rng)));
            self.triples.retain(|triple| !swept.matches(triple));
            self.samples.retain(|(subject, ..)| Some(subject) != swept.subject.as_ref());
            request.retract_patterns.push((&swept).into());
        }

        // One transaction may not both set and increment a counter.
        let (sets_counters, mut asserts, mut counters) =
            (rng.random::<bool>(), Vec::new(), Vec::new());
        for _ in 0..40 {
            let (subject, kind) = (subject(rng), *kinds.choose(rng).unwrap());
            let fact = triple(&format!("{subject} {kind} {}", value(kind, rng)));
            match kind {
                "timeseries" => {
                    let time = rng.random_range(-SECONDS..SECONDS);
                    for _ in 0..rng.random_range(1..=2) {
                        let value = fact.object.as_str();
                        request.samples.push(sample(&subject, kind, second(time), value));
                        self.samples.push((fact.subject.clone(), time, fact.object.clone()));
                    }
                    continue;
                }
                "counter" if !sets_counters => {
                    let delta = rng.random_range(-5..=5);
                    let object = (self.counter(&fact.subject) + delta).into();
                    request.increments.push(increment(&subject, kind, delta));
                    counters.push(fact.subject.clone());
                    self.replace(Triple { object, ..fact });
                    continue;
                }
                "single" | "counter" => self.replace(fact.clone()),
                "bloom" => _ = self.absorbed.insert(fact.clone()),
                _ => _ = self.triples.insert(fact.clone()),
            }
            asserts.push(fact);
        }
        request.asserts = packed(&asserts);
        (request, counters.iter().map(|subject| self.counter(subject)).collect())
    }

    fn replace(&mut self, new: Triple) {
        self.triples.retain(|old| (&old.subject, &old.predicate) != (&new.subject, &new.predicate));
        self.triples.insert(new);
    }

    fn counter(&self, subject: &Term) -> i64 {
        let current = self.under("counter").find(|triple| triple.subject == *subject);
        current.map_or(0, |triple| lexical(&triple.object).parse().unwrap())
    }
}

pub fn subject(rng: &mut StdRng) -> String {
    format!("s{}", rng.random_range(0..SUBJECTS))
}

pub fn value(kind: &str, rng: &mut StdRng) -> String {
    match kind {
        "counter" => rng.random_range(-10..=10).to_string(),
        "single" | "timeseries" => match rng.random_range(0..6) {
            0 => value("set", rng),
            1 => date_time(rng),
            _ => number(rng),
        },
        "geo" => {
            let v1::Point { longitude, latitude } = place(rng);
            format!("\"POINT({longitude} {latitude})\"")
        }
        "text" => {
            let length = rng.random_range(1..=5);
            let words: Vec<_> = (0..length).map(|_| WORDS.choose(rng).unwrap().0).collect();
            let gap = *[" ", ", "].choose(rng).unwrap();
            format!("\"{}\"{}", words.join(gap), ["", "@de"].choose(rng).unwrap())
        }
        _ => COLOURS.choose(rng).unwrap().to_string(),
    }
}

/// One of a few values, in one of several spellings.
pub fn number(rng: &mut StdRng) -> String {
    let whole = rng.random_range(-8..=8);
    format!("{whole}{}", ["", ".0", ".5", "e0"].choose(rng).unwrap())
}

/// Midnight in UTC on one of nine days.
pub fn date_time(rng: &mut StdRng) -> String {
    let day = rng.random_range(1..=9);
    let time = ["00:00:00Z", "02:00:00+02:00", "00:00:00"].choose(rng).unwrap();
    format!("\"2026-01-0{day}T{time}\"^^<http://www.w3.org/2001/XMLSchema#dateTime>")
}

/// Often near the antimeridian or a pole, and never exactly there.
pub fn place(rng: &mut StdRng) -> v1::Point {
    let mut within = |limit: f64| {
        let least = if rng.random() { limit - 3.0 } else { 0.0 };
        rng.random_range(least..limit) * if rng.random() { 1.0 } else { -1.0 }
    };
    v1::Point { longitude: within(180.0), latitude: within(90.0) }
}

pub fn lexical(term: &Term) -> String {
    term.as_ref().literal_value().unwrap()
}

/// A value's place in the order of a `range`, if it has one.
pub fn order(term: &Term) -> Option<f64> {
    let text = term.as_ref().literal_value()?;
    match text.strip_prefix("2026-01-") {
        Some(rest) => Some(FIRST_TIME + rest[..2].parse::<f64>().unwrap()),
        None => text.parse().ok(),
    }
}

/// Whether two places in the order are both numbers or both times.
pub fn are_comparable(one: f64, other: f64) -> bool {
    (one >= FIRST_TIME) == (other >= FIRST_TIME)
}

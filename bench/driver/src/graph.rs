//! A seeded, synthetic knowledge graph.
//!
//! Each entity has a class, a name, an age, three links, and five attributes out of 200. Classes,
//! link targets, attributes and words are skewed towards a popular few. Every second entity is a
//! member of one hub, the graph's only key with very many values. No triple occurs twice.
//!
//! Each entity has its own random numbers, so any one can be described without those before it.

use std::fmt::{Arguments, Write};

use clap::Args;
use rand::rngs::Xoshiro256PlusPlus as Random;
use rand::{RngExt, SeedableRng};
use tercet_client::Triple;

pub const TYPE: &str = "<http://www.w3.org/1999/02/22-rdf-syntax-ns#type>";
pub const NAME: &str = "<http://example.org/name>";
pub const KNOWS: &str = "<http://example.org/knows>";
pub const HUB: &str = "<http://example.org/hub>";
pub const MEMBER: &str = "<http://example.org/member>";
const AGE: &str = "<http://example.org/age>";
const INTEGER: &str = "<http://www.w3.org/2001/XMLSchema#integer>";
const ENTITY: &str = "<http://example.org/entity/";

const CLASSES: u64 = 50;
const ATTRIBUTES: u64 = 200;
const WORDS: u64 = 20_000;
const TRIPLES_PER_SUBJECT: u64 = 11;

/// What decides a graph.
#[derive(Args)]
pub struct Recipe {
    /// How many triples the graph has.
    #[arg(long, value_parser = clap::value_parser!(u64).range(1_000..))]
    triples: u64,
    /// Which of the graphs of that size it is.
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

pub struct Graph {
    pub triples: u64,
    /// Those below this number are described in full.
    pub entities: u64,
    /// Links lead to the entities below this number, a few of which are never described.
    linked: u64,
    seed: u64,
    words: Vec<String>,
    attributes: Vec<String>,
}

impl Recipe {
    pub fn build(self) -> Graph {
        let mut random = Random::seed_from_u64(self.seed);
        Graph {
            triples: self.triples,
            // Each two of them come with one triple of the hub.
            entities: self.triples / (2 * TRIPLES_PER_SUBJECT + 1) * 2,
            linked: self.triples / TRIPLES_PER_SUBJECT,
            words: (0..WORDS).map(|_| invent_word(&mut random)).collect(),
            attributes: (0..ATTRIBUTES).map(|n| iri(&format!("attribute/{n}"))).collect(),
            seed: random.random(),
        }
    }
}

pub fn iri(path: &str) -> String {
    format!("<http://example.org/{path}>")
}

pub fn entity(number: u64) -> String {
    format!("{ENTITY}{number}>")
}

fn invent_word(random: &mut Random) -> String {
    let letters = [b"bdfgklmnprstvz".as_slice(), b"aeiou"].into_iter().cycle();
    let letters = letters.take(2 * random.random_range(2..=4));
    letters.map(|choices| char::from(choices[random.random_range(0..choices.len())])).collect()
}

/// A number below `choices`. Half of the draws fall in the lowest eighth.
fn popular(random: &mut Random, choices: u64) -> u64 {
    (choices as f64 * random.random::<f64>().powi(3)) as u64
}

fn several_popular<const N: usize>(random: &mut Random, choices: u64) -> [u64; N] {
    let (mut drawn, mut count) = ([0; N], 0);
    while count < N {
        drawn[count] = popular(random, choices);
        count += usize::from(!drawn[..count].contains(&drawn[count]));
    }
    drawn.sort_unstable();
    drawn
}

fn spell<'a>(buffer: &'a mut String, text: Arguments<'_>) -> &'a str {
    buffer.clear();
    buffer.write_fmt(text).expect("a string takes any text");
    buffer
}

impl Graph {
    fn random(&self, number: u64) -> Random {
        Random::seed_from_u64(self.seed ^ number)
    }

    fn draw_name(&self, random: &mut Random) -> String {
        let [first, last] = [(); 2].map(|()| &self.words[random.random_range(0..self.words.len())]);
        ["\"", first, " ", last, "\"@en"].concat()
    }

    /// The one object of an entity's [`NAME`].
    pub fn name(&self, number: u64) -> String {
        self.draw_name(&mut self.random(number))
    }

    /// Visits the triples of one entity, which may lie beyond the end of the graph.
    pub fn describe(&self, number: u64, mut visit: impl FnMut(Triple<&str>)) {
        let (random, subject) = (&mut self.random(number), entity(number));
        let mut state = |predicate: &str, object: &str| {
            visit(Triple::new(subject.as_str(), predicate, object));
        };
        let (name, text) = (self.draw_name(random), &mut String::with_capacity(64));
        let (class, age) = (popular(random, CLASSES), random.random_range(1..100));
        state(TYPE, spell(text, format_args!("<http://example.org/class/{class}>")));
        state(NAME, &name);
        state(AGE, spell(text, format_args!("\"{age}\"^^{INTEGER}")));
        for other in several_popular::<3>(random, self.linked) {
            state(KNOWS, spell(text, format_args!("{ENTITY}{other}>")));
        }
        for attribute in several_popular::<5>(random, ATTRIBUTES) {
            self.draw_value(random, attribute, text);
            state(&self.attributes[attribute as usize], text);
        }
        if number.is_multiple_of(2) {
            visit(Triple::new(HUB, MEMBER, &subject));
        }
    }

    /// A third of the attributes link to an entity. The others hold one to four words.
    fn draw_value(&self, random: &mut Random, attribute: u64, text: &mut String) {
        if attribute.is_multiple_of(3) {
            spell(text, format_args!("{ENTITY}{}>", random.random_range(0..self.linked)));
            return;
        }
        text.clear();
        for nth in 0..=attribute % 4 {
            text.push(if nth == 0 { '"' } else { ' ' });
            text.push_str(&self.words[popular(random, WORDS) as usize]);
        }
        text.push('"');
    }

    /// Visits exactly `count` triples, those of entity `first` and of the ones after it.
    pub fn walk(&self, first: u64, count: u64, mut visit: impl FnMut(Triple<&str>)) {
        let (mut number, mut left) = (first, count);
        while left > 0 {
            self.describe(number, |triple| {
                if left > 0 {
                    visit(triple);
                    left -= 1;
                }
            });
            number += 1;
        }
    }
}

//! Seeded choices for the property tests.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use tercet_client::{Pattern, Term, Triple};

/// Which of subject, predicate and object are bound, for each pattern that a query accepts.
pub const SHAPES: [[bool; 3]; 7] = [
    [true, true, true],
    [true, true, false],
    [false, true, true],
    [false, true, false],
    [true, false, false],
    [true, false, true],
    [false, false, true],
];

pub fn seeded_rng() -> StdRng {
    let seed = std::env::var("TERCET_TEST_SEED").map_or(1, |seed| seed.parse().unwrap());
    println!("repeat this with TERCET_TEST_SEED={seed}");
    StdRng::seed_from_u64(seed)
}

/// Few enough terms that random triples often meet. The same terms occur in every position.
pub struct Vocabulary(Triple<Vec<Term>>);

impl Vocabulary {
    pub fn new(subjects: usize, predicates: usize, literals: usize) -> Self {
        let resource = |n: usize| match n % 4 {
            0 => format!("name{n}"),
            1 => format!("<http://example.org/{n}>"),
            2 => format!("cid:{n:032x}"),
            _ => format!("_:b{n}"),
        };
        let literal = |n: usize| match n % 4 {
            0 => format!("{n}"),
            1 => format!("-0{n}"),
            2 => format!("\"é\\n{n}\"@fr"),
            _ => format!("\"{}\"", "long ".repeat(100 * n)),
        };
        let subjects: Vec<_> = (0..subjects).map(resource).collect();
        let predicates = (0..).filter(|n| n % 4 != 3).take(predicates).map(resource).collect();
        let objects = subjects.iter().cloned().chain((0..literals).map(literal)).collect();
        let parse = |texts: Vec<String>| texts.iter().map(|text| text.parse().unwrap()).collect();
        Self(Triple::new(subjects, predicates, objects).map(parse))
    }

    pub fn triple(&self, rng: &mut StdRng) -> Triple {
        self.0.each_ref().map(|terms| terms.choose(rng).unwrap().clone())
    }

    /// Between none and `most` triples, which may repeat.
    pub fn triples(&self, rng: &mut StdRng, most: usize) -> Vec<Triple> {
        (0..rng.random_range(0..=most)).map(|_| self.triple(rng)).collect()
    }

    pub fn pattern(&self, rng: &mut StdRng) -> Pattern {
        let shape = *SHAPES.choose(rng).unwrap();
        masked(&self.triple(rng), shape)
    }
}

/// The pattern of this shape that matches `triple`.
pub fn masked<T: Clone>(triple: &Triple<T>, shape: [bool; 3]) -> Pattern<T> {
    let terms = triple.each_ref().into_array();
    std::array::from_fn(|position| shape[position].then(|| terms[position].clone())).into()
}

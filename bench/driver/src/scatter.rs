//! Patterns that ask every shard, against one that asks a single shard.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rand::RngExt;
use rand::seq::SliceRandom;
use tercet_client::{Client, Pattern};

use crate::answers::Answer;
use crate::crowd::WARM_UP_SHARE;
use crate::graph::{Graph, KNOWS, entity};
use crate::measure::{Latency, timed, trusted};

const SHAPES: [&str; 4] = ["(S,P,?)", "(S,?,?)", "(?,?,O)", "(?,P,O)"];
const CANDIDATES: usize = 20_000;
const MOST_RESULTS: u64 = 20;

/// The pattern of each shape around one entity.
fn patterns(entity: &str) -> [Pattern; 4] {
    let [this, knows] = [entity, KNOWS].map(|term| Some(trusted(term)));
    [
        Pattern::new(this.clone(), knows.clone(), None),
        Pattern::new(this.clone(), None, None),
        Pattern::new(None, None, this.clone()),
        Pattern::new(None, knows, this),
    ]
}

/// Random entities that have a few matches in every shape, with those answers.
fn questions(graph: &Graph) -> Vec<(String, [Answer; 4])> {
    let mut random = rand::rng();
    let draw = |_| (entity(random.random_range(0..graph.entities)), [Answer::default(); 4]);
    let mut candidates: HashMap<_, _> = (0..CANDIDATES).map(draw).collect();
    graph.walk(0, graph.triples, |triple| {
        for (term, with_link, with_any) in [(triple.subject, 0, 1), (triple.object, 3, 2)] {
            if let Some(answers) = candidates.get_mut(term) {
                answers[with_any].add(triple);
                if triple.predicate == KNOWS {
                    answers[with_link].add(triple);
                }
            }
        }
    });
    let has_few = |answer: &Answer| (1..=MOST_RESULTS).contains(&answer.triples);
    candidates.into_iter().filter(|(_, answers)| answers.iter().all(has_few)).collect()
}

pub async fn run(
    client: &Client,
    graph: &Graph,
    seconds: f64,
) -> Result<BTreeMap<&'static str, Latency>> {
    let (questions, length) = (questions(graph), Duration::try_from_secs_f64(seconds)?);
    let (mut questions, mut micros) = (questions.iter().cycle(), SHAPES.map(|_| Vec::new()));
    let (mut shapes, warm_at) = ([0, 1, 2, 3], Instant::now() + length.mul_f64(WARM_UP_SHARE));
    while Instant::now() < warm_at + length {
        shapes.shuffle(&mut rand::rng());
        // Each call has its own entity, so that no shape warms the cache for another.
        for (shape, (entity, expected)) in shapes.into_iter().zip(&mut questions) {
            let query = client.query(&patterns(entity)[shape]);
            let (found, took) = timed(query.all()).await?;
            let is_right = Answer::of(&found.triples) == expected[shape];
            ensure!(is_right, "a wrong answer for {} of {entity}", SHAPES[shape]);
            if Instant::now() >= warm_at {
                micros[shape].push(took);
            }
        }
    }
    SHAPES.into_iter().zip(micros).map(|(shape, one)| Ok((shape, Latency::of(one)?))).collect()
}

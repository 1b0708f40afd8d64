//! Queries that name no predicate, on two stores that differ only in how many predicates they have.

use anyhow::{Result, ensure};
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use tercet_client::{Client, Definition, Pattern, Triple};

use crate::measure::{Comparisons, WARM_UP_ROUNDS, check_same, load, term, timed};

const FEW: u64 = 200;
const MANY: u64 = 20_000;
/// Each node is the subject of this many triples, and the object of as many.
const DEGREE: u64 = 10;
/// A node's objects are this far apart.
const STRIDE: u64 = 101;

struct Graph<'a> {
    client: &'a Client,
    nodes: u64,
    predicates: u64,
}

impl Graph<'_> {
    fn edge(&self, subject: u64, nth: u64) -> Triple {
        let predicate = (subject * DEGREE + nth) % self.predicates;
        let object = (subject + nth * STRIDE) % self.nodes;
        Triple::new(format!("n{subject}"), format!("p{predicate}"), format!("n{object}"))
            .map(|name| term(&name))
    }

    /// Each shape of pattern around a node, with its matches.
    fn queries(&self, node: u64) -> [(&'static str, Pattern, Vec<Triple>); 3] {
        let source = |nth| (node + self.nodes - nth * STRIDE) % self.nodes;
        let outgoing = (0..DEGREE).map(|nth| self.edge(node, nth)).collect();
        let incoming = (0..DEGREE).map(|nth| self.edge(source(nth), nth)).collect();
        let edge = self.edge(node, 1);
        let (this, other) = (Some(edge.subject.clone()), Some(edge.object.clone()));
        [
            ("(S,?,?)", Pattern::new(this.clone(), None, None), outgoing),
            ("(?,?,O)", Pattern::new(None, None, this.clone()), incoming),
            ("(S,?,O)", Pattern::new(this, None, other), vec![edge]),
        ]
    }
}

/// Fills both stores, and times them before and after every predicate is registered.
pub async fn run(many: &Client, few: &Client, triples: u64, rounds: usize) -> Result<Comparisons> {
    ensure!(triples >= MANY, "{MANY} predicates need at least as many triples");
    let nodes = triples / DEGREE;
    let mut graphs =
        [(many, MANY), (few, FEW)].map(|(client, predicates)| Graph { client, nodes, predicates });
    for graph in &graphs {
        load(graph.client, nodes * DEGREE, |n| graph.edge(n / DEGREE, n % DEGREE)).await?;
    }
    let mut comparisons = time_queries(&mut graphs, "unregistered", rounds).await?;
    for graph in &graphs {
        let declare = |number| (term(&format!("p{number}")), Definition::new("bitmap"));
        let definitions: Vec<_> = (0..graph.predicates).map(declare).collect();
        graph.client.define_all(&definitions, |_| {}).await?;
    }
    comparisons.extend(time_queries(&mut graphs, "registered", rounds).await?);
    Ok(comparisons)
}

async fn time_queries(graphs: &mut [Graph<'_>], state: &str, rounds: usize) -> Result<Comparisons> {
    let (mut rng, mut comparisons) = (StdRng::seed_from_u64(1), Comparisons::new());
    for round in 0..WARM_UP_ROUNDS + rounds {
        let node = rng.random_range(0..graphs[0].nodes);
        graphs.shuffle(&mut rng);
        for graph in &*graphs {
            for (shape, pattern, expected) in graph.queries(node) {
                let (answer, micros) = timed(graph.client.query(&pattern).all()).await?;
                check_same(answer.triples, expected, shape)?;
                if round >= WARM_UP_ROUNDS {
                    let comparison = comparisons.entry(format!("{shape}, {state}")).or_default();
                    comparison.record(graph.predicates == MANY, micros);
                }
            }
        }
    }
    Ok(comparisons)
}

//! Random queries, against spareval's evaluation of the algebra as it is written.

use oxrdf::{Dataset, GraphName, NamedNode, Quad, Term};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use spareval::{QueryEvaluator, QueryResults};
use spargebra::SparqlParser;

use super::Memory;

const VARIABLES: [&str; 4] = ["?a", "?b", "?c", "?d"];
const NODES: [&str; 5] = ["<x:1>", "<x:2>", "<x:3>", "<x:4>", "<x:5>"];
const PREDICATES: [&str; 3] = ["<x:p>", "<x:q>", "<x:r>"];

struct Generator(StdRng);

impl Generator {
    fn pick(&mut self, choices: &[&'static str]) -> &'static str {
        choices[self.0.random_range(0..choices.len())]
    }

    fn variable(&mut self) -> &'static str {
        self.pick(&VARIABLES)
    }

    fn place(&mut self, constants: &[&'static str], chance: f64) -> &'static str {
        if self.0.random_bool(chance) { self.pick(constants) } else { self.variable() }
    }

    fn triple(&mut self) -> String {
        format!(
            "{} {} {} .",
            self.place(&NODES, 0.15),
            self.place(&PREDICATES, 0.93),
            self.place(&NODES, 0.15)
        )
    }

    fn path(&mut self, depth: u32) -> String {
        match self.0.random_range(0..if depth == 0 { 1 } else { 8 }) {
            0 => self.pick(&PREDICATES).into(),
            1 => format!("^({})", self.path(depth - 1)),
            2 | 3 => format!(
                "({}{}{})",
                self.path(depth - 1),
                self.pick(&["/", "|"]),
                self.path(depth - 1)
            ),
            4 => format!("!{}", self.pick(&PREDICATES)),
            _ => format!("({}){}", self.path(depth - 1), self.pick(&["*", "+", "?"])),
        }
    }

    fn condition(&mut self, depth: u32) -> String {
        let (one, other, node) = (self.variable(), self.variable(), self.pick(&NODES));
        match self.0.random_range(0..if depth == 0 { 5 } else { 8 }) {
            0 => format!("{one} = {node}"),
            1 => format!("{one} != {other}"),
            2 => format!("!BOUND({one})"),
            3 => format!("STR({one}) < STR({other})"),
            4 => format!("{one} IN ({node}, {})", self.pick(&NODES)),
            5 => format!(
                "({} {} {})",
                self.condition(depth - 1),
                self.pick(&["&&", "||"]),
                self.condition(depth - 1)
            ),
            _ => {
                let (not, triple, filter) =
                    (self.pick(&["", "NOT "]), self.triple(), self.condition(0));
                let filter = if self.0.random_bool(0.5) {
                    format!("FILTER({filter})")
                } else {
                    String::new()
                };
                format!("{not}EXISTS {{ {triple} {filter} }}")
            }
        }
    }

    fn group(&mut self, depth: u32) -> String {
        let parts: Vec<_> = (0..self.0.random_range(1..=3)).map(|_| self.part(depth)).collect();
        format!("{{ {} }}", parts.join(" "))
    }

    fn part(&mut self, depth: u32) -> String {
        let (one, other) = (self.variable(), self.variable());
        match self.0.random_range(0..if depth == 0 { 6 } else { 15 }) {
            0..=3 => self.triple(),
            4 => format!("FILTER({})", self.condition(1)),
            5 => format!(
                "VALUES {one} {{ {} {} }}",
                self.pick(&NODES),
                self.pick(&["UNDEF", "<x:1>"])
            ),
            6 | 7 => format!("OPTIONAL {}", self.group(depth - 1)),
            8 => format!("MINUS {}", self.group(depth - 1)),
            9 => format!("{} UNION {}", self.group(depth - 1), self.group(depth - 1)),
            10 => self.group(depth - 1),
            11 => format!("BIND(COALESCE({other}, {other}) AS {one})"),
            12 => format!(
                "{{ SELECT {} {one} {} }}",
                self.pick(&["", "DISTINCT"]),
                self.group(depth - 1)
            ),
            13 => format!(
                "{{ SELECT {one} {} GROUP BY {one} HAVING(COUNT({other}) > 1) }}",
                self.group(depth - 1)
            ),
            _ => format!(
                "{{ SELECT {one} {} ORDER BY DESC({one}) LIMIT 2 OFFSET 1 }}",
                self.group(depth - 1)
            ),
        }
    }
}

fn agree(seeds: u64, query: impl Fn(&mut Generator) -> String) {
    let (mut with_rows, scale) =
        (0, std::env::var("SPARQL_SEEDS").map_or(1, |n| n.parse().unwrap()));
    for seed in 0..seeds * scale {
        let random = &mut Generator(StdRng::seed_from_u64(seed));
        // Every node has a triple, since spareval matches no empty path from one that has none.
        let triples: Vec<_> = (0..20)
            .map(|n| [NODES[n % 5], random.pick(&PREDICATES), random.pick(&NODES)])
            .collect();
        let text = query(random);
        // Some bind a variable that is already in scope.
        let Ok(parsed) = SparqlParser::new().parse_query(&text) else { continue };
        let dataset = Dataset::from_iter(triples.iter().map(|triple| {
            let [s, p, o] = triple.map(|iri| iri.parse::<NamedNode>().unwrap());
            Quad::new(s, p, o, GraphName::DefaultGraph)
        }));
        let evaluator = QueryEvaluator::new().without_optimizations();
        let Ok(QueryResults::Solutions(all)) = evaluator.prepare(&parsed).execute(&dataset) else {
            panic!("{text}")
        };
        let cell = |term: &Option<Term>| term.as_ref().map(Term::to_string).unwrap_or_default();
        let mut expected: Vec<_> = all
            .map(|row| Vec::from_iter(row.unwrap().values().iter().map(cell)).join("\t"))
            .collect();
        expected.sort();
        let store = Memory::of(triples.iter().map(|triple| triple.map(String::from)));
        assert_eq!(store.rows(&text).unwrap(), expected, "seed {seed}: {text}");
        with_rows += u64::from(!expected.is_empty());
    }
    assert!(with_rows > seeds * scale / 3, "only {with_rows} answers had rows");
}

#[test]
fn any_nesting_of_operators_has_the_answer_of_the_algebra() {
    agree(2000, |random| format!("SELECT ?a ?b ?c {}", random.group(2)));
}

#[test]
fn any_path_joins_the_right_ends() {
    agree(600, |random| {
        let before = if random.0.random_bool(0.5) { random.triple() } else { String::new() };
        let (from, path, to) =
            (random.place(&NODES, 0.3), random.path(2), random.place(&NODES, 0.3));

        format!("SELECT DISTINCT ?a ?b ?c ?d {{ {before} {from} {path} {to} }}")
    });
}

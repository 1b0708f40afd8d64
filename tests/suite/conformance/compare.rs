//! Compares graphs and answers, up to the names of their blank nodes.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use oxrdf::graph::CanonicalizationAlgorithm;
use oxrdf::vocab::xsd;
use oxrdf::{BlankNode, Graph, Literal, NamedNode, NamedOrBlankNode, Term, Triple};
use oxttl::NTriplesParser;
use sparesults::{QueryResultsFormat, QueryResultsParser, SliceQueryResultsParserOutput};

pub fn parse_ntriples(text: &str) -> Result<Graph, String> {
    let triples = NTriplesParser::new().for_slice(text);
    triples.collect::<Result<_, _>>().map_err(|error| format!("{error} in:\n{text}"))
}

pub fn same_graph(mut found: Graph, mut expected: Graph) -> Result<(), String> {
    found.canonicalize(CanonicalizationAlgorithm::Unstable);
    expected.canonicalize(CanonicalizationAlgorithm::Unstable);
    let lines = |graph: &Graph| graph.iter().map(|triple| triple.to_string()).collect();
    same_lines(&lines(&found), &lines(&expected))
}

fn same_lines(found: &BTreeSet<String>, expected: &BTreeSet<String>) -> Result<(), String> {
    let lacking = expected.difference(found).map(|line| format!("\n  - {line}"));
    let extra = found.difference(expected).map(|line| format!("\n  + {line}"));
    if found == expected { Ok(()) } else { Err(lacking.chain(extra).collect()) }
}

/// CSV has no types, so it is compared as text, in order. The suite's files end lines with LF.
pub fn same_csv(found: &str, expected: &str) -> Result<(), String> {
    let cells = |text: &str, line_end: &str| -> Vec<Vec<String>> {
        let mut labels = HashMap::new();
        let mut relabel = |cell: &str| {
            let next = format!("_:{}", labels.len());
            let is_blank = cell.starts_with("_:");
            if is_blank {
                labels.entry(cell.to_owned()).or_insert(next).clone()
            } else {
                cell.into()
            }
        };
        text.split(line_end).map(|line| line.split(',').map(&mut relabel).collect()).collect()
    };
    let is_same = cells(found, "\r\n") == cells(expected, "\n");
    if is_same { Ok(()) } else { Err(format!("{found:?} is not {expected:?}")) }
}

type Row = BTreeMap<String, Term>;

/// An ASK's answer is one row, with no variables declared.
#[derive(Clone)]
pub struct Answer {
    variables: BTreeSet<String>,
    rows: Vec<Row>,
}

impl Answer {
    pub fn parse(text: &str, format: QueryResultsFormat) -> Result<Self, String> {
        let malformed = |error| format!("{error} in:\n{text}");
        match QueryResultsParser::from_format(format).for_slice(text).map_err(malformed)? {
            SliceQueryResultsParserOutput::Boolean(truth) => {
                let row = [("boolean".into(), Literal::from(truth).into())].into();
                Ok(Self { variables: BTreeSet::new(), rows: vec![row] })
            }
            SliceQueryResultsParserOutput::Solutions(solutions) => {
                let variables = solutions.variables().iter().map(|v| v.as_str().into()).collect();
                let mut rows = Vec::new();
                for solution in solutions {
                    let solution = solution.map_err(malformed)?;
                    let cells = solution.iter().map(|(v, term)| (v.as_str().into(), term.clone()));
                    rows.push(cells.collect());
                }
                Ok(Self { variables, rows })
            }
        }
    }

    /// Gives these variables' decimals, floats and doubles one spelling for each value. SPARQL
    /// does not say how a computed one is spelt, and the suite's files follow no one rule.
    pub fn by_value(mut self, variables: &[String]) -> Self {
        for (variable, term) in self.rows.iter_mut().flatten() {
            if let Term::Literal(literal) = term
                && variables.contains(variable)
                && let Some(spelling) = respell(literal)
            {
                *literal = Literal::new_typed_literal(spelling, literal.datatype().into_owned());
            }
        }
        self
    }

    /// Rows that tie on `sorted_by` may come in any order.
    pub fn same_as(&self, expected: &Self, sorted_by: &[String]) -> Result<(), String> {
        same_lines(&self.variables, &expected.variables)?;
        same_graph(self.graph(sorted_by), expected.graph(sorted_by)).map_err(|_| {
            let unordered = same_lines(&self.lines(), &expected.lines());
            unordered.err().unwrap_or_else(|| format!("out of order: {:?}", self.rows))
        })
    }

    /// Each distinct row, with how often it occurs.
    fn counted(&self) -> HashMap<&Row, i64> {
        let mut counts = HashMap::new();
        self.rows.iter().for_each(|row| *counts.entry(row).or_default() += 1);
        counts
    }

    fn lines(&self) -> BTreeSet<String> {
        let line = |(row, times): (&Row, i64)| {
            let cells: Vec<_> = row.iter().map(|(name, term)| format!("?{name} {term}")).collect();
            format!("{times} of {}", cells.join(" "))
        };
        self.counted().into_iter().map(line).collect()
    }

    /// Two answers are the same if these are isomorphic.
    fn graph(&self, sorted_by: &[String]) -> Graph {
        let iri = |kind: &str, name: &str| NamedNode::new_unchecked(format!("{kind}:{name}"));
        let mut graph = Graph::new();
        let mut state = |subject: NamedOrBlankNode, predicate: NamedNode, object: &Term| {
            graph.insert(&Triple::new(subject, predicate, object.clone()));
        };
        for (row, times) in self.counted() {
            let node = BlankNode::default();
            state(node.clone().into(), iri("row", "times"), &Literal::from(times).into());
            for (name, term) in row {
                state(node.clone().into(), iri("variable", name), term);
            }
        }
        for (place, row) in self.rows.iter().enumerate() {
            for (name, term) in row.iter().filter(|(name, _)| sorted_by.contains(name)) {
                state(iri("place", &place.to_string()).into(), iri("variable", name), term);
            }
        }
        graph
    }
}

fn respell(literal: &Literal) -> Option<String> {
    let text = literal.value();
    match literal.datatype() {
        xsd::DOUBLE => text.parse::<f64>().ok().map(|value| value.to_string()),
        xsd::FLOAT => text.parse::<f32>().ok().map(|value| value.to_string()),
        xsd::DECIMAL => {
            let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
            Some(format!("{}.{}", whole.trim_start_matches('+'), fraction.trim_end_matches('0')))
        }
        _ => None,
    }
}

#[test]
fn answers_differ_in_all_but_labels_and_the_order_of_ties() {
    let answer = |rows: &str| {
        let text = format!("?a ?b\n{}\n", rows.replace(", ", "\n")).replace(' ', "\t");
        Answer::parse(&text, QueryResultsFormat::Tsv).unwrap()
    };
    let (a, b) = (["a".to_owned()], ["b".to_owned()]);
    let expected = answer("1 _:x, 1 _:x, 1 2.50, 2 _:y");
    assert_eq!(answer("1 2.50, 1 _:p, 1 _:p, 2 _:q").same_as(&expected, &a), Ok(()));
    for wrong in [
        "2 _:y, 1 _:x, 1 _:x, 1 2.50",
        "1 _:x, 1 2.50, 1 2.50, 2 _:y",
        "1 _:x, 1 _:x, 1 2.50, 2 _:x",
        "1 _:x, 1 _:x, 1 2.5, 2 _:y",
    ] {
        assert!(answer(wrong).same_as(&expected, &a).is_err(), "{wrong}");
    }
    let is_same_value =
        |rows| answer(rows).by_value(&b).same_as(&answer("1.0 20.0").by_value(&b), &[]);
    let verdicts = ["1.0 20.000", "1.00 20.0", "1.0 2.0", "1.0 20", "1.0 2e1"].map(is_same_value);
    assert_eq!(verdicts.map(|verdict| verdict.is_ok()), [true, false, false, false, false]);
}

//! The triples that `CONSTRUCT`, `DELETE` and `INSERT` make of each solution.

use foldhash::HashMap;
use spargebra::term::{TermPattern, TriplePattern};
use tercet_model::{Position, Triple};

use crate::Result;
use crate::algebra::{Place, Translator};
use crate::rows::Row;
use crate::value::Value;

enum Part {
    Given(Place),
    /// A blank node that is new for each solution.
    New(usize),
}

pub struct Template {
    triples: Vec<Triple<Part>>,
    new_nodes: usize,
}

impl Template {
    pub fn new(
        translator: &mut Translator,
        patterns: impl IntoIterator<Item = TriplePattern>,
    ) -> Result<Self> {
        let (mut labels, mut triples) = (HashMap::default(), Vec::new());
        for TriplePattern { subject, predicate, object } in patterns {
            triples.push(Triple::new(subject, predicate.into(), object).try_map(
                |term| match term {
                    TermPattern::BlankNode(label) => {
                        let next = labels.len();
                        Ok(Part::New(*labels.entry(label).or_insert(next)))
                    }
                    term => translator.place(&term).map(Part::Given),
                },
            )?);
        }
        Ok(Self { triples, new_nodes: labels.len() })
    }

    /// The places of its only triple.
    pub fn only_triple(&self) -> Option<Triple<&Place>> {
        let [only] = &self.triples[..] else { return None };
        let places = only.each_ref().try_map(|part| match part {
            Part::Given(place) => Ok(place),
            Part::New(_) => Err(()),
        });
        places.ok()
    }

    /// Leaves out the triples that have an unbound variable, or a term where RDF allows none such.
    pub fn fill<'a>(&'a self, row: &'a Row) -> impl Iterator<Item = Triple<Value>> + 'a {
        let nodes: Vec<_> = (0..self.new_nodes).map(|_| Value::new_blank_node()).collect();
        self.triples.iter().filter_map(move |triple| {
            let value = |part: &Part| match part {
                Part::Given(Place::Constant(value)) => Ok(value.clone()),
                Part::Given(Place::Variable(slot)) => row[*slot].clone().ok_or(()),
                Part::New(index) => Ok(nodes[*index].clone()),
            };
            triple.each_ref().try_map(value).ok().filter(is_rdf)
        })
    }
}

pub fn is_rdf(triple: &Triple<Value>) -> bool {
    let mut positions = Position::ALL.into_iter().zip(triple.each_ref().into_array());
    positions.all(|(position, value)| position.check(value.term()).is_ok())
}

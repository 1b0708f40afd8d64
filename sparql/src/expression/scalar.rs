//! Has spareval compute one expression for row after row.
//!
//! Its own call for that compiles the expression each time, regular expressions included. So it is
//! given a query that binds the expression over an endless pattern, in a dataset whose terms are
//! only the numbers of inputs. Each solution that is asked for computes it on the current inputs.

use std::cell::RefCell;
use std::rc::Rc;

use oxiri::Iri;
use oxrdf::{Literal, NamedNode, Term, Variable};
use spareval::{
    ExpressionTerm, InternalQuad, QueryEvaluator, QueryResults, QuerySolutionIter, QueryableDataset,
};
use spargebra::Query;
use spargebra::algebra::{Expression, GraphPattern};
use spargebra::term::TriplePattern;

use super::boolean;
use crate::memory::{self, Charge};
use crate::value::Value;
use crate::{Error, Result};

/// The most that spareval lets a compiled regular expression take.
const REGEX_BYTES: usize = 1 << 20;
/// What stands for a term that is no input.
const OTHER: usize = usize::MAX;

/// The variable for an input.
pub fn input(index: usize) -> Variable {
    Variable::new_unchecked(index.to_string())
}

#[derive(Default)]
struct Registers {
    inputs: Vec<Option<Value>>,
    result: Option<Value>,
}

pub struct Scalar {
    constants: Vec<Value>,
    registers: Rc<RefCell<Registers>>,
    solutions: RefCell<QuerySolutionIter<'static>>,
    /// The last result, if the same inputs always give the same. Sorted matches repeat their terms.
    last: Option<RefCell<Option<Option<Value>>>>,
    _charge: Charge,
}

impl Scalar {
    /// `expression` must be an operator or a function, over the variables of [`input`].
    pub fn new(
        expression: Expression,
        inputs: usize,
        constants: Vec<Value>,
        base_iri: Option<Iri<String>>,
        is_pure: bool,
    ) -> Result<Self> {
        let (mut charge, text) = (Charge::default(), expression.to_string());
        let regexes = text.matches("REGEX(").count() + text.matches("REPLACE(").count();
        charge.add(8 * text.len() + regexes * REGEX_BYTES / 8);
        memory::require(0)?;

        let numbers = (0..inputs).map(|index| Some(Literal::from(index.to_string()).into()));
        let (variables, bindings) = ((0..inputs).map(input).collect(), vec![numbers.collect()]);
        let any = NamedNode::new_unchecked("urn:any");
        let (subject, object) = (any.clone().into(), any.clone().into());
        let endless = vec![TriplePattern { subject, predicate: any.into(), object }];
        let rows = GraphPattern::Join {
            left: Box::new(GraphPattern::Values { variables, bindings }),
            right: Box::new(GraphPattern::Bgp { patterns: endless }),
        };
        let variable = Variable::new_unchecked("result");
        let inner = Box::new(GraphPattern::Extend { inner: Box::new(rows), variable, expression });
        let pattern = GraphPattern::Project { inner, variables: Vec::new() };
        let query = Query::Select { dataset: None, pattern, base_iri };

        let registers = Rc::<RefCell<Registers>>::default();
        let evaluator = QueryEvaluator::new().without_optimizations();
        match evaluator.prepare(&query).execute(Inputs(registers.clone())) {
            Ok(QueryResults::Solutions(solutions)) => {
                let (solutions, last) = (RefCell::new(solutions), is_pure.then(RefCell::default));
                Ok(Self { constants, registers, solutions, last, _charge: charge })
            }
            Ok(_) => unreachable!("a SELECT has solutions"),
            Err(error) => Err(Error::Refused(error.to_string())),
        }
    }

    pub fn compute(&self, mut inputs: Vec<Option<Value>>) -> Option<Value> {
        // spareval would take a bare CID and its text for two terms.
        for index in 0..inputs.len() {
            let Some(bare) = inputs[index].as_ref().filter(|one| one.is_bare()) else { continue };
            let mut others = inputs.iter().flatten().chain(&self.constants);
            if let Some(spelt) = others.find(|other| !other.is_bare() && *other == bare) {
                inputs[index] = Some(spelt.clone());
            }
        }
        let is_same = |(new, old): (&Option<Value>, &Option<Value>)| match (new, old) {
            (Some(new), Some(old)) => new.is(old),
            _ => new.is_none() && old.is_none(),
        };
        let is_repeat = inputs.iter().zip(&self.registers.borrow().inputs).all(is_same);
        let last = self.last.as_ref();
        if let Some(result) = last.filter(|_| is_repeat).and_then(|last| last.borrow().clone()) {
            return result;
        }
        self.registers.borrow_mut().inputs = inputs;
        self.solutions.borrow_mut().next();
        let result = self.registers.borrow_mut().result.take();
        last.inspect(|last| _ = last.replace(Some(result.clone())));
        result
    }
}

/// spareval takes it for an expression's error, as SPARQL does an unbound variable.
#[derive(Debug, thiserror::Error)]
#[error("the input is unbound")]
struct Unbound;

struct Inputs(Rc<RefCell<Registers>>);

impl QueryableDataset<'static> for Inputs {
    type InternalTerm = usize;
    type Error = Unbound;

    fn internal_quads_for_pattern(
        &self,
        _: Option<&usize>,
        _: Option<&usize>,
        _: Option<&usize>,
        _: Option<Option<&usize>>,
    ) -> impl Iterator<Item = Result<InternalQuad<usize>, Unbound>> + use<> {
        std::iter::repeat_with(|| {
            Ok(InternalQuad { subject: OTHER, predicate: OTHER, object: OTHER, graph_name: None })
        })
    }

    fn internalize_term(&self, term: Term) -> Result<usize, Unbound> {
        Ok(match term {
            Term::Literal(number) => number.value().parse().unwrap_or(OTHER),
            _ => OTHER,
        })
    }

    fn externalize_term(&self, index: usize) -> Result<Term, Unbound> {
        self.externalize_expression_term(index).map(Into::into)
    }

    fn externalize_expression_term(&self, index: usize) -> Result<ExpressionTerm, Unbound> {
        self.0
            .borrow()
            .inputs
            .get(index)
            .and_then(Option::as_ref)
            .map(Value::operand)
            .ok_or(Unbound)
    }

    fn internalize_expression_term(&self, term: ExpressionTerm) -> Result<usize, Unbound> {
        self.0.borrow_mut().result = Some(match term {
            ExpressionTerm::BooleanLiteral(truth) => boolean(truth.into()),
            term => Value::computed(term),
        });
        Ok(OTHER)
    }
}

//! From spargebra's tree to [`Node`]s.

use foldhash::HashMap;
use oxiri::Iri;
use oxrdf::{Literal, Variable};
use oxsdatatypes::DateTime;
use spargebra::algebra::{
    AggregateExpression, AggregateFunction, Expression, GraphPattern, OrderExpression,
};
use spargebra::term::{GroundTerm, NamedNodePattern, TermPattern, TriplePattern};

use super::filters::{conjuncts, listed_terms, operands};
use super::{Formula, Node, Place, Shape, Slots};
use crate::aggregate::{Aggregate, Argument};
use crate::expression::{Labels, compile};
use crate::memory::{self, Charge};
use crate::order::SortKey;
use crate::rows::Slot;
use crate::value::Value;
use crate::{Error, Result};

pub const MAX_VARIABLES: usize = 2000;
const MAX_PATTERNS: usize = 5000;
const MAX_DEPTH: usize = 1000;

pub struct Translator {
    pub base: Option<Iri<String>>,
    pub now: Value,
    pub labels: Labels,
    /// Whether `GRAPH` with an IRI is refused, and does not just match nothing.
    pub refuses_graphs: bool,
    /// The variables of the innermost `SELECT`. Blank nodes are among them.
    names: HashMap<String, Slot>,
    /// How often each slot is mentioned. A pattern's variable that nothing else mentions is not read.
    pub mentions: Vec<u32>,
    /// The slots mentioned, in order, so that a formula can tell which are its own.
    pub trail: Vec<Slot>,
    patterns: usize,
    depth: usize,
    charge: Charge,
}

impl Translator {
    pub fn new(base: Option<Iri<String>>) -> Self {
        let now = Value::of(&Literal::from(DateTime::now()));
        let (labels, refuses_graphs, names, mentions, trail, patterns, depth) = Default::default();
        let charge = Charge::default();
        Self { base, now, labels, refuses_graphs, names, mentions, trail, patterns, depth, charge }
    }

    /// A slot that no variable names.
    pub fn hidden(&mut self) -> Result<Slot> {
        if self.mentions.len() == MAX_VARIABLES {
            return Err(Error::too_many("variables", MAX_VARIABLES));
        }
        self.mentions.push(0);
        Ok(self.mentions.len() - 1)
    }

    fn named(&mut self, name: &str) -> Result<Slot> {
        if let Some(&slot) = self.names.get(name) {
            return Ok(slot);
        }
        let slot = self.hidden()?;
        self.names.insert(name.into(), slot);
        Ok(slot)
    }

    fn mention(&mut self, name: &str) -> Result<Slot> {
        let slot = self.named(name)?;
        self.mentions[slot] += 1;
        self.trail.push(slot);
        Ok(slot)
    }

    pub fn slot(&mut self, variable: &Variable) -> Result<Slot> {
        self.mention(variable.as_str())
    }

    pub fn slots(&mut self, variables: &[Variable]) -> Result<Vec<Slot>> {
        variables.iter().map(|variable| self.slot(variable)).collect()
    }

    pub fn place(&mut self, term: &TermPattern) -> Result<Place> {
        Ok(match term {
            TermPattern::NamedNode(iri) => Place::Constant(Value::of(iri)),
            TermPattern::Literal(literal) => Place::Constant(Value::of(literal)),
            TermPattern::BlankNode(node) => Place::Variable(self.mention(&node.to_string())?),
            TermPattern::Variable(variable) => Place::Variable(self.slot(variable)?),
        })
    }

    /// Enters a level of a recursion, unless it is too deep.
    pub fn descend(&mut self) -> Result<()> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            Err(Error::too_many("nested operators", MAX_DEPTH))
        } else {
            Ok(())
        }
    }

    pub fn ascend(&mut self) {
        self.depth -= 1;
    }

    /// Counts one more pattern, or step of a path.
    fn count(&mut self) -> Result<()> {
        self.patterns += 1;
        if self.patterns > MAX_PATTERNS {
            Err(Error::too_many("patterns", MAX_PATTERNS))
        } else {
            Ok(())
        }
    }

    pub fn node(&mut self, pattern: &GraphPattern) -> Result<Node> {
        self.count()?;
        self.descend()?;
        let node = self.translate(pattern)?;
        self.ascend();
        self.charge.add(16 * (node.certain.len() + node.possible.len()));
        memory::require(0).map(|()| node)
    }

    fn boxed(&mut self, pattern: &GraphPattern) -> Result<Box<Node>> {
        self.node(pattern).map(Box::new)
    }

    fn translate(&mut self, pattern: &GraphPattern) -> Result<Node> {
        let shape = match pattern {
            GraphPattern::Bgp { patterns } => {
                let triples = patterns.iter().map(|triple| self.triple(triple));
                Shape::Join(triples.collect::<Result<_>>()?, Vec::new())
            }
            GraphPattern::Path { subject, path, object } => {
                crate::path::steps(path).try_for_each(|_| self.count())?;
                Shape::Path([self.place(subject)?, self.place(object)?], path.clone())
            }
            GraphPattern::Join { .. } => self.join(pattern)?,
            GraphPattern::Union { .. } => {
                let branches = operands(pattern, |one| match one {
                    GraphPattern::Union { left, right } => Some((left, right)),
                    _ => None,
                });
                Shape::Union(branches.into_iter().map(|one| self.node(one)).collect::<Result<_>>()?)
            }
            GraphPattern::LeftJoin { left, right, expression } => {
                let (left, right) = (self.boxed(left)?, self.boxed(right)?);
                let filters = expression.iter().flat_map(conjuncts).map(|one| compile(self, one));
                Shape::Optional(left, right, filters.collect::<Result<_>>()?)
            }
            GraphPattern::Minus { left, right } => {
                Shape::Minus(self.boxed(left)?, self.boxed(right)?)
            }
            GraphPattern::Filter { expr, inner } => {
                let inner = self.node(inner)?;
                return conjuncts(expr)
                    .into_iter()
                    .try_fold(inner, |node, one| self.filter(node, one));
            }
            GraphPattern::Extend { inner, variable, expression } => {
                let (inner, formula) = (self.boxed(inner)?, compile(self, expression)?);
                Shape::Extend(inner, self.slot(variable)?, formula)
            }
            GraphPattern::Values { variables, bindings } => {
                let value = |term: &GroundTerm| match term {
                    GroundTerm::NamedNode(iri) => Value::of(iri),
                    GroundTerm::Literal(literal) => Value::of(literal),
                };
                let row = |row: &Vec<Option<_>>| {
                    row.iter().map(|term| term.as_ref().map(value)).collect()
                };
                Shape::Values(self.slots(variables)?, bindings.iter().map(row).collect())
            }
            GraphPattern::OrderBy { inner, expression } => {
                let (mut inner, mut keys) = (self.node(inner)?, Vec::new());
                for key in expression {
                    let (OrderExpression::Asc(by) | OrderExpression::Desc(by)) = key;
                    let descending = matches!(key, OrderExpression::Desc(_));
                    keys.push(SortKey { slot: self.computed(&mut inner, by)?, descending });
                }
                Shape::Order(Box::new(inner), keys)
            }
            GraphPattern::Project { inner, variables } => return self.project(inner, variables),
            GraphPattern::Distinct { inner } => Shape::Distinct(self.boxed(inner)?),
            // It allows any number of repeats to go, and keeping them all lets an answer stream.
            GraphPattern::Reduced { inner } => return self.node(inner),
            GraphPattern::Slice { inner, start, length } => {
                Shape::Slice(self.boxed(inner)?, *start, length.unwrap_or(usize::MAX))
            }
            GraphPattern::Group { inner, variables, aggregates } => {
                let (mut inner, mut all) = (self.node(inner)?, Vec::new());
                for (into, aggregate) in aggregates {
                    all.push(self.aggregate(&mut inner, into, aggregate)?);
                }
                Shape::Group(Box::new(inner), self.slots(variables)?, all)
            }
            GraphPattern::Graph { name: NamedNodePattern::NamedNode(_), .. }
                if self.refuses_graphs =>
            {
                return Err(Error::named_graph("GRAPH"));
            }
            GraphPattern::Graph { .. } => Shape::Values(Vec::new(), [].into()),
            GraphPattern::Service { silent: true, .. } => return Ok(Node::unit()),
            GraphPattern::Service { .. } => {
                return Err(Error::Refused(
                    "SERVICE is refused: this store fetches nothing".into(),
                ));
            }
        };
        Ok(Node::new(shape))
    }

    fn triple(&mut self, triple: &TriplePattern) -> Result<Node> {
        self.count()?;
        let (subject, object) = (self.place(&triple.subject)?, self.place(&triple.object)?);
        let predicate = self.place(&triple.predicate.clone().into())?;
        Ok(Node::new(Shape::Triple([subject, predicate, object])))
    }

    fn join(&mut self, pattern: &GraphPattern) -> Result<Shape> {
        let parts = operands(pattern, |one| match one {
            GraphPattern::Join { left, right } => Some((left, right)),
            _ => None,
        });
        let (mut members, mut filters) = (Vec::new(), Vec::new());
        for part in parts {
            let Node { shape, certain, possible } = self.node(part)?;
            let is_free = |one: &Formula| !one.is_random && one.slots.is_subset(&certain);
            match shape {
                Shape::Join(inner, own) if own.iter().all(is_free) => {
                    members.extend(inner);
                    filters.extend(own);
                }
                shape => members.push(Node { shape, certain, possible }),
            }
        }
        Ok(Shape::Join(members, filters))
    }

    fn filter(&mut self, node: Node, filter: &Expression) -> Result<Node> {
        self.count()?;
        if let Some((variable, terms)) = listed_terms(filter)
            && node.certain.contains(&self.named(variable.as_str())?)
        {
            let rows = terms.into_iter().map(|term| vec![Some(term)]).collect();
            return Ok(node.restricted(Node::new(Shape::Values(vec![self.slot(variable)?], rows))));
        }
        Ok(node.filtered(compile(self, filter)?))
    }

    /// The slot that has an expression's value, once `node` is extended if need be.
    fn computed(&mut self, node: &mut Node, expression: &Expression) -> Result<Slot> {
        if let Expression::Variable(variable) = expression {
            return self.slot(variable);
        }
        let (formula, slot) = (compile(self, expression)?, self.hidden()?);
        let inner = Box::new(std::mem::replace(node, Node::unit()));
        *node = Node::new(Shape::Extend(inner, slot, formula));
        Ok(slot)
    }

    fn project(&mut self, inner: &GraphPattern, variables: &[Variable]) -> Result<Node> {
        let shared = self.slots(variables)?;
        let names = variables.iter().map(|one| one.as_str().into()).zip(shared.iter().copied());
        let outer = std::mem::replace(&mut self.names, names.collect());
        let inner = self.boxed(inner)?;
        self.names = outer;
        let shared = Slots::from_iter(shared);
        let (certain, possible) = (&inner.certain & &shared, &inner.possible & &shared);
        Ok(Node { shape: Shape::Project(inner), certain, possible })
    }

    fn aggregate(
        &mut self,
        inner: &mut Node,
        into: &Variable,
        aggregate: &AggregateExpression,
    ) -> Result<Aggregate> {
        let (function, argument, distinct) = match aggregate {
            AggregateExpression::CountSolutions { distinct } => {
                let visible = self.names.iter().filter(|(name, _)| !name.starts_with("_:"));
                let visible = visible.map(|(_, &slot)| slot).filter(|_| *distinct);
                let slots: Vec<_> = visible.filter(|slot| inner.possible.contains(slot)).collect();
                slots.iter().for_each(|&slot| self.mentions[slot] += 1);
                (AggregateFunction::Count, Argument::Solution(slots), *distinct)
            }
            AggregateExpression::FunctionCall { name, expr, distinct } => match (name, expr) {
                // Then the variable may not have to be read at all.
                (AggregateFunction::Count, Expression::Variable(one))
                    if !distinct && inner.certain.contains(&self.named(one.as_str())?) =>
                {
                    (AggregateFunction::Count, Argument::Solution(Vec::new()), false)
                }
                _ => (name.clone(), Argument::Value(self.computed(inner, expr)?), *distinct),
            },
        };
        Ok(Aggregate { function, argument, distinct, into: self.slot(into)? })
    }
}

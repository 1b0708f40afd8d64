//! A query's patterns with numbered variables, before their order is chosen.

mod filters;
mod translate;

use std::collections::BTreeSet;
use std::rc::Rc;

use spargebra::algebra::PropertyPathExpression;

pub use filters::disjuncts;
pub use translate::{MAX_VARIABLES, Translator};

use crate::aggregate::Aggregate;
use crate::expression::Expression;
use crate::order::SortKey;
use crate::rows::Slot;
use crate::value::Value;

pub type Slots = BTreeSet<Slot>;

/// One position of a pattern.
#[derive(Clone)]
pub enum Place {
    Constant(Value),
    Variable(Slot),
}

impl Place {
    pub fn slot(&self) -> Option<Slot> {
        match self {
            Self::Constant(_) => None,
            Self::Variable(slot) => Some(*slot),
        }
    }

    pub fn constant(&self) -> Option<&Value> {
        match self {
            Self::Constant(value) => Some(value),
            Self::Variable(_) => None,
        }
    }
}

/// An expression, with what must be done to a row before it can be computed.
pub struct Formula {
    pub expression: Rc<Expression>,
    /// Each `EXISTS` in it, and the slot in which the expression expects its outcome.
    pub tests: Vec<(Slot, Node)>,
    /// The variables that it mentions, those in its `EXISTS` included.
    pub slots: Slots,
    /// It may differ between rows that agree on its variables.
    pub is_random: bool,
}

pub enum Shape {
    Triple([Place; 3]),
    Path([Place; 2], PropertyPathExpression),
    Values(Vec<Slot>, Rc<[Vec<Option<Value>>]>),
    /// The join of the members, where it passes all the filters.
    Join(Vec<Node>, Vec<Formula>),
    Union(Vec<Node>),
    Optional(Box<Node>, Box<Node>, Vec<Formula>),
    Minus(Box<Node>, Box<Node>),
    Extend(Box<Node>, Slot, Formula),
    Group(Box<Node>, Vec<Slot>, Vec<Aggregate>),
    Order(Box<Node>, Vec<SortKey>),
    Distinct(Box<Node>),
    /// An offset and a limit.
    Slice(Box<Node>, usize, usize),
    /// The inner pattern's variables that are not projected have slots of their own.
    Project(Box<Node>),
}

pub struct Node {
    pub shape: Shape,
    /// The variables that every solution binds.
    pub certain: Slots,
    /// Those that any may.
    pub possible: Slots,
}

impl Node {
    pub fn new(shape: Shape) -> Self {
        let both = |slots: Slots| (slots.clone(), slots);
        let union = |nodes: &[Node], of: fn(&Node) -> &Slots| -> Slots {
            nodes.iter().flat_map(of).copied().collect()
        };
        let (certain, possible) = match &shape {
            Shape::Triple(places) => both(places.iter().filter_map(Place::slot).collect()),
            Shape::Path(places, _) => both(places.iter().filter_map(Place::slot).collect()),
            Shape::Values(slots, rows) => {
                let is_full = |(at, _): &(usize, _)| rows.iter().all(|row| row[*at].is_some());
                let full = slots.iter().enumerate().filter(is_full).map(|(_, &slot)| slot);
                (full.collect(), slots.iter().copied().collect())
            }
            Shape::Join(nodes, _) => (union(nodes, |n| &n.certain), union(nodes, |n| &n.possible)),
            Shape::Union(nodes) => {
                let mut certain = union(nodes, |node| &node.certain);
                certain.retain(|slot| nodes.iter().all(|node| node.certain.contains(slot)));
                (certain, union(nodes, |node| &node.possible))
            }
            Shape::Optional(left, right, _) => {
                (left.certain.clone(), &left.possible | &right.possible)
            }
            Shape::Extend(inner, slot, _) => {
                (inner.certain.clone(), &inner.possible | &[*slot].into())
            }
            Shape::Group(inner, keys, aggregates) => {
                let keys = Slots::from_iter(keys.iter().copied());
                (&inner.certain & &keys, &keys | &aggregates.iter().map(|one| one.into).collect())
            }
            Shape::Minus(inner, _)
            | Shape::Order(inner, _)
            | Shape::Distinct(inner)
            | Shape::Slice(inner, ..)
            | Shape::Project(inner) => (inner.certain.clone(), inner.possible.clone()),
        };
        Self { shape, certain, possible }
    }

    /// The pattern with one solution, which binds nothing.
    pub fn unit() -> Self {
        Self::new(Shape::Join(Vec::new(), Vec::new()))
    }

    /// Calls `visit` with this node and with every one within it.
    pub fn walk<'a>(&'a self, visit: &mut impl FnMut(&'a Node)) {
        visit(self);
        let (nodes, formulas): (Vec<&Node>, &[Formula]) = match &self.shape {
            Shape::Triple(_) | Shape::Path(..) | Shape::Values(..) => return,
            Shape::Join(nodes, filters) => (nodes.iter().collect(), filters),
            Shape::Union(nodes) => (nodes.iter().collect(), &[]),
            Shape::Optional(left, right, filters) => (vec![left, right], filters),
            Shape::Minus(left, right) => (vec![left, right], &[]),
            Shape::Extend(inner, _, formula) => (vec![inner], std::slice::from_ref(formula)),
            Shape::Group(inner, ..)
            | Shape::Order(inner, _)
            | Shape::Distinct(inner)
            | Shape::Slice(inner, ..)
            | Shape::Project(inner) => (vec![inner], &[]),
        };
        let tests = formulas.iter().flat_map(|formula| &formula.tests).map(|(_, node)| node);
        nodes.into_iter().chain(tests).for_each(|node| node.walk(visit));
    }
}

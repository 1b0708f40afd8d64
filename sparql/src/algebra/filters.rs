//! Puts each filter as close to the patterns as it can go.

use oxrdf::Variable;
use oxrdf::vocab::xsd;
use spargebra::algebra::Expression;

use super::{Formula, Node, Shape};
use crate::value::Value;

/// The operands of a chain of one binary operator, in order, found without recursion.
pub fn operands<T>(chain: &T, split: impl Fn(&T) -> Option<(&T, &T)>) -> Vec<&T> {
    let (mut left, mut found) = (vec![chain], Vec::new());
    while let Some(next) = left.pop() {
        match split(next) {
            Some((first, second)) => left.extend([second, first]),
            None => found.push(next),
        }
    }
    found
}

pub fn conjuncts(expression: &Expression) -> Vec<&Expression> {
    operands(expression, |one| match one {
        Expression::And(first, second) => Some((first, second)),
        _ => None,
    })
}

pub fn disjuncts(expression: &Expression) -> Vec<&Expression> {
    operands(expression, |one| match one {
        Expression::Or(first, second) => Some((first, second)),
        _ => None,
    })
}

/// The variable and the terms of a filter that passes only if it is one of them. Such a filter is a
/// join with those terms, which can come first.
pub fn listed_terms(filter: &Expression) -> Option<(&Variable, Vec<Value>)> {
    use Expression::{Equal, In, Literal, NamedNode, SameTerm};
    let (mut variable, mut terms) = (None, Vec::new());
    for choice in disjuncts(filter) {
        let (one, others) = match choice {
            Equal(a, b) | SameTerm(a, b) if matches!(**b, Expression::Variable(_)) => {
                (&**b, std::slice::from_ref(&**a))
            }
            Equal(a, b) | SameTerm(a, b) => (&**a, std::slice::from_ref(&**b)),
            In(a, list) => (&**a, &list[..]),
            _ => return None,
        };
        let Expression::Variable(one) = one else { return None };
        if *variable.get_or_insert(one) != one {
            return None;
        }
        for other in others {
            terms.push(match other {
                NamedNode(iri) => Value::of(iri),
                // Any other literal is equal to terms with other spellings.
                Literal(text) if text.language().is_some() || text.datatype() == xsd::STRING => {
                    Value::of(text)
                }
                _ => return None,
            });
        }
    }
    terms.sort_unstable_by_key(Value::cid);
    terms.dedup();
    Some((variable?, terms))
}

impl Node {
    /// The same solutions, where they pass a filter.
    pub fn filtered(mut self, filter: Formula) -> Self {
        if !filter.is_random
            && let Some(inner) = self.base_for(&filter.slots)
        {
            *inner = std::mem::replace(inner, Self::unit()).filtered(filter);
            return self;
        }
        match &mut self.shape {
            Shape::Join(_, filters) => {
                filters.push(filter);
                self
            }
            _ => Self::new(Shape::Join(vec![self], vec![filter])),
        }
    }

    /// The same solutions, where they agree with `values`, whose variables are certain here.
    pub fn restricted(mut self, values: Self) -> Self {
        if let Some(inner) = self.base_for(&values.certain) {
            *inner = std::mem::replace(inner, Self::unit()).restricted(values);
            return self;
        }
        match &mut self.shape {
            Shape::Join(members, _) => {
                members.push(values);
                self
            }
            _ => Self::new(Shape::Join(vec![values, self], Vec::new())),
        }
    }

    /// The pattern that this one only adds to or takes from, if it binds all of `slots`.
    fn base_for(&mut self, slots: &super::Slots) -> Option<&mut Self> {
        match &mut self.shape {
            Shape::Optional(base, ..) | Shape::Minus(base, _) | Shape::Extend(base, ..) => {
                slots.is_subset(&base.certain).then_some(&mut **base)
            }
            _ => None,
        }
    }
}

//! Divides an expression between [`Expression`] and spareval.

use std::rc::Rc;

use spargebra::algebra::{Expression as Parsed, Function, GraphPattern};

use super::scalar::{Scalar, input};
use super::{Expression, Growth, boolean};
use crate::Result;
use crate::algebra::{Formula, Node, Translator};
use crate::rows::Slot;
use crate::value::Value;

pub fn compile(translator: &mut Translator, parsed: &Parsed) -> Result<Formula> {
    let start = translator.trail.len();
    let mut compiler =
        Compiler { translator, tests: Vec::new(), random_calls: 0, constants: Vec::new() };
    let expression = Rc::new(compiler.whole(parsed)?);
    let Compiler { translator, tests, random_calls, .. } = compiler;
    let slots = translator.trail[start..].iter().copied().collect();
    Ok(Formula { expression, tests, slots, is_random: random_calls > 0 })
}

struct Compiler<'a> {
    translator: &'a mut Translator,
    tests: Vec<(Slot, Node)>,
    random_calls: usize,
    /// Those of the scalars that are being put together.
    constants: Vec<Value>,
}

impl Compiler<'_> {
    fn deeper<T>(&mut self, step: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.translator.descend()?;
        let outcome = step(self);
        self.translator.ascend();
        outcome
    }

    fn whole(&mut self, parsed: &Parsed) -> Result<Expression> {
        self.deeper(|this| match this.own(parsed)? {
            Some(own) => Ok(own),
            None => this.scalar(Growth::None, |this, inputs| this.shared(parsed, inputs)),
        })
    }

    fn scalar(
        &mut self,
        growth: Growth,
        build: impl FnOnce(&mut Self, &mut Vec<Expression>) -> Result<Parsed>,
    ) -> Result<Expression> {
        let (mut inputs, before, outer) = (Vec::new(), self.random_calls, self.constants.len());
        let parsed = build(self, &mut inputs)?;
        let (base, is_pure) = (self.translator.base.clone(), self.random_calls == before);
        let scalar =
            Scalar::new(parsed, inputs.len(), self.constants.split_off(outer), base, is_pure)?;
        Ok(Expression::Scalar(Box::new(scalar), inputs, growth))
    }

    /// The expression, if its outermost form is one that is not left to spareval as it stands.
    fn own(&mut self, parsed: &Parsed) -> Result<Option<Expression>> {
        Ok(Some(match parsed {
            Parsed::NamedNode(iri) => Expression::Constant(Value::of(iri)),
            Parsed::Literal(literal) => Expression::Constant(Value::of(literal)),
            Parsed::Variable(variable) => Expression::Variable(self.translator.slot(variable)?),
            Parsed::Bound(variable) => Expression::Bound(self.translator.slot(variable)?),
            // spareval would ask for the left side's truth.
            Parsed::In(_, list) if list.is_empty() => Expression::Constant(boolean(false)),
            Parsed::Exists(pattern) => {
                // Such a limit changes nothing here, and no binding could pass it.
                let pattern = match &**pattern {
                    GraphPattern::Slice { inner, start: 0, length } if *length != Some(0) => inner,
                    _ => pattern,
                };
                let (node, slot) = (self.translator.node(pattern)?, self.translator.hidden()?);
                self.tests.push((slot, node));
                Expression::Variable(slot)
            }
            Parsed::Coalesce(all) => {
                Expression::Coalesce(all.iter().map(|one| self.whole(one)).collect::<Result<_>>()?)
            }
            Parsed::If(a, b, c) => {
                Expression::If(Box::new([self.whole(a)?, self.whole(b)?, self.whole(c)?]))
            }
            Parsed::SameTerm(a, b) => {
                Expression::SameTerm(Box::new([self.whole(a)?, self.whole(b)?]))
            }
            Parsed::FunctionCall(function, arguments) => match (function, &arguments[..]) {
                (Function::Now, _) => Expression::Constant(self.translator.now.clone()),
                (Function::Str, [inner]) => Expression::Str(Box::new(self.whole(inner)?)),
                (Function::Datatype, [inner]) => Expression::Datatype(Box::new(self.whole(inner)?)),
                (Function::StrDt, [a, b]) => {
                    Expression::StrDt(Box::new([self.whole(a)?, self.whole(b)?]))
                }
                (Function::BNode, [label]) => {
                    self.random_calls += 1;
                    Expression::Labelled(
                        Box::new(self.whole(label)?),
                        self.translator.labels.clone(),
                    )
                }
                (Function::Concat, _) => self.scalar(Growth::Sum, |this, inputs| {
                    let all = arguments.iter().map(|one| this.input(one, inputs));
                    Ok(Parsed::FunctionCall(Function::Concat, all.collect::<Result<_>>()?))
                })?,
                (Function::Replace, [text, pattern, by, flags @ ..]) => {
                    self.scalar(Growth::Product, |this, inputs| {
                        let (text, by) = (this.input(text, inputs)?, this.input(by, inputs)?);
                        let mut all = vec![text, this.part(pattern, inputs)?, by];
                        all.extend(this.parts(flags, inputs)?);
                        Ok(Parsed::FunctionCall(Function::Replace, all))
                    })?
                }
                _ => return Ok(None),
            },
            _ => return Ok(None),
        }))
    }

    /// Makes an expression the next input, and gives what stands for it.
    fn input(&mut self, parsed: &Parsed, inputs: &mut Vec<Expression>) -> Result<Parsed> {
        inputs.push(self.whole(parsed)?);
        Ok(input(inputs.len() - 1).into())
    }

    /// An operand of something that spareval computes.
    fn part(&mut self, parsed: &Parsed, inputs: &mut Vec<Expression>) -> Result<Parsed> {
        let constant = match parsed {
            Parsed::NamedNode(iri) => Some(Value::of(iri)),
            Parsed::Literal(literal) => Some(Value::of(literal)),
            _ => None,
        };
        // A bare CID is an input, so that it can be given the text of another.
        if let Some(constant) = constant.filter(|one| !one.is_bare()) {
            self.constants.push(constant);
            return Ok(parsed.clone());
        }
        self.deeper(|this| {
            let Some(own) = this.own(parsed)? else { return this.shared(parsed, inputs) };
            let is_same = |other: &Expression| matches!((other, &own), (Expression::Variable(a), Expression::Variable(b)) if a == b);
            let known = inputs.iter().position(is_same);
            let index = known.unwrap_or(inputs.len());
            inputs.extend(known.is_none().then_some(own));
            Ok(input(index).into())
        })
    }

    fn parts<'p>(
        &mut self,
        all: impl IntoIterator<Item = &'p Parsed>,
        inputs: &mut Vec<Expression>,
    ) -> Result<Vec<Parsed>> {
        all.into_iter().map(|one| self.part(one, inputs)).collect()
    }

    /// The expression for spareval, whose outermost form is not one of our own.
    fn shared(&mut self, parsed: &Parsed, inputs: &mut Vec<Expression>) -> Result<Parsed> {
        type Binary = fn(Box<Parsed>, Box<Parsed>) -> Parsed;
        let mut unary =
            |make: fn(Box<Parsed>) -> Parsed, a| Ok(make(Box::new(self.part(a, inputs)?)));
        let (make, a, b): (Binary, _, _) = match parsed {
            Parsed::Not(a) => return unary(Parsed::Not, a),
            Parsed::UnaryPlus(a) => return unary(Parsed::UnaryPlus, a),
            Parsed::UnaryMinus(a) => return unary(Parsed::UnaryMinus, a),
            Parsed::Or(..) => {
                let choices = crate::algebra::disjuncts(parsed);
                return Ok(any_of(self.parts(choices, inputs)?));
            }
            // spareval would copy the left side for each member.
            Parsed::In(a, list) => {
                let a = Box::new(self.input(a, inputs)?);
                return Ok(Parsed::In(a, self.parts(list, inputs)?));
            }
            Parsed::FunctionCall(function, arguments) => {
                use Function::{BNode, Rand, StrUuid, Uuid};
                self.random_calls += usize::from(matches!(function, BNode | Rand | StrUuid | Uuid));
                return Ok(Parsed::FunctionCall(function.clone(), self.parts(arguments, inputs)?));
            }
            Parsed::And(a, b) => (Parsed::And, a, b),
            Parsed::Equal(a, b) => (Parsed::Equal, a, b),
            Parsed::Greater(a, b) => (Parsed::Greater, a, b),
            Parsed::GreaterOrEqual(a, b) => (Parsed::GreaterOrEqual, a, b),
            Parsed::Less(a, b) => (Parsed::Less, a, b),
            Parsed::LessOrEqual(a, b) => (Parsed::LessOrEqual, a, b),
            Parsed::Add(a, b) => (Parsed::Add, a, b),
            Parsed::Subtract(a, b) => (Parsed::Subtract, a, b),
            Parsed::Multiply(a, b) => (Parsed::Multiply, a, b),
            Parsed::Divide(a, b) => (Parsed::Divide, a, b),
            _ => return self.input(parsed, inputs),
        };
        Ok(make(Box::new(self.part(a, inputs)?), Box::new(self.part(b, inputs)?)))
    }
}

/// The choices as a balanced tree, so that a long list is not a deep one.
fn any_of(mut choices: Vec<Parsed>) -> Parsed {
    let later = choices.split_off(choices.len() / 2);
    match choices.is_empty() {
        true => later.into_iter().next().unwrap_or(Parsed::Literal(false.into())),
        false => Parsed::Or(Box::new(any_of(choices)), Box::new(any_of(later))),
    }
}

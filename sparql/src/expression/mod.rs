//! Expressions. spareval computes operators and functions, and sees numbers and times as values.
//! The forms that must see a term as it is spelt, or that can make large ones, are here.

mod compile;
mod scalar;

use std::cell::RefCell;
use std::rc::Rc;

use foldhash::HashMap;
use oxrdf::vocab::xsd;
use oxrdf::{LiteralRef, TermRef};
use oxsdatatypes::Boolean;
use spareval::ExpressionTerm;

pub use compile::compile;
use scalar::Scalar;

use crate::Result;
use crate::memory::{self, Charge};
use crate::rows::{Row, Slot};
use crate::value::Value;

pub enum Expression {
    Constant(Value),
    Variable(Slot),
    Bound(Slot),
    Coalesce(Vec<Expression>),
    If(Box<[Expression; 3]>),
    SameTerm(Box<[Expression; 2]>),
    Str(Box<Expression>),
    Datatype(Box<Expression>),
    StrDt(Box<[Expression; 2]>),
    /// `BNODE` of a label.
    Labelled(Box<Expression>, Labels),
    Scalar(Box<Scalar>, Vec<Expression>, Growth),
}

/// How large a result can be.
#[derive(Clone, Copy)]
pub enum Growth {
    /// About as large as one input.
    None,
    /// `CONCAT`.
    Sum,
    /// `REPLACE`, of its first input by its second at every place.
    Product,
}

/// The blank nodes that `BNODE` has made for labels, in the solution that is being extended.
#[derive(Clone, Default)]
pub struct Labels(Rc<RefCell<(HashMap<Value, Value>, Charge)>>);

impl Labels {
    pub fn clear(&self) {
        let mut labels = self.0.borrow_mut();
        if !labels.0.is_empty() {
            *labels = Default::default();
        }
    }

    fn node(&self, label: Value) -> Value {
        let (nodes, charge) = &mut *self.0.borrow_mut();
        charge.add(32);
        nodes.entry(label).or_insert_with(Value::new_blank_node).clone()
    }
}

/// The two booleans, so that a filter allocates nothing.
pub fn boolean(truth: bool) -> Value {
    thread_local! {
        static BOTH: [Value; 2] = ["false", "true"].map(|text| Value::of(LiteralRef::new_typed_literal(text, xsd::BOOLEAN)));
    }
    BOTH.with(|both| both[usize::from(truth)].clone())
}

/// The effective boolean value.
fn truth(value: &Value) -> Option<bool> {
    if let Some(truth) = [true, false].into_iter().find(|&truth| value.is(&boolean(truth))) {
        return Some(truth);
    }
    let truth = match value.operand() {
        ExpressionTerm::BooleanLiteral(truth) => truth,
        ExpressionTerm::StringLiteral(text) => (!text.is_empty()).into(),
        ExpressionTerm::IntegerLiteral(number) => Boolean::from(number),
        ExpressionTerm::DecimalLiteral(number) => number.into(),
        ExpressionTerm::FloatLiteral(number) => number.into(),
        ExpressionTerm::DoubleLiteral(number) => number.into(),
        _ => return None,
    };
    Some(truth.into())
}

fn simple_text(term: TermRef<'_>) -> Option<&str> {
    match term {
        TermRef::Literal(literal) if literal.datatype() == xsd::STRING => Some(literal.value()),
        _ => None,
    }
}

impl Expression {
    pub fn holds(&self, row: &Row) -> Result<bool> {
        Ok(self.value(row)?.and_then(|value| truth(&value)) == Some(true))
    }

    /// `None` is what SPARQL calls an error, which fails no query.
    pub fn value(&self, row: &Row) -> Result<Option<Value>> {
        let both = |[a, b]: &[Self; 2]| Result::<_>::Ok(a.value(row)?.zip(b.value(row)?));
        Ok(match self {
            Self::Constant(value) => Some(value.clone()),
            Self::Variable(slot) => row[*slot].clone(),
            Self::Bound(slot) => Some(boolean(row[*slot].is_some())),
            Self::Coalesce(all) => {
                all.iter().find_map(|one| one.value(row).transpose()).transpose()?
            }
            Self::If(parts) => match parts[0].value(row)?.and_then(|value| truth(&value)) {
                Some(truth) => parts[if truth { 1 } else { 2 }].value(row)?,
                None => None,
            },
            Self::SameTerm(sides) => both(sides)?.map(|(a, b)| boolean(a == b)),
            Self::Str(inner) => inner.value(row)?.and_then(|value| match value.rdf().get() {
                TermRef::NamedNode(iri) => Some(Value::string(iri.as_str())),
                TermRef::Literal(literal) => Some(Value::string(literal.value())),
                TermRef::BlankNode(_) => None,
            }),
            Self::Datatype(inner) => inner.value(row)?.and_then(|value| match value.rdf().get() {
                TermRef::Literal(literal) => Some(Value::of(literal.datatype())),
                _ => None,
            }),
            Self::StrDt(parts) => both(parts)?.and_then(|(text, datatype)| {
                let (text, datatype) = (text.rdf(), datatype.rdf());
                let TermRef::NamedNode(datatype) = datatype.get() else { return None };
                Some(Value::of(LiteralRef::new_typed_literal(simple_text(text.get())?, datatype)))
            }),
            Self::Labelled(label, labels) => {
                let label =
                    label.value(row)?.filter(|label| simple_text(label.rdf().get()).is_some());
                label.map(|label| labels.node(label))
            }
            Self::Scalar(scalar, inputs, growth) => {
                let inputs = inputs.iter().map(|one| one.value(row)).collect::<Result<Vec<_>>>()?;
                let sizes = inputs.iter().flatten().map(|value| value.term().as_str().len());
                let bytes = match growth {
                    Growth::None => 0,
                    Growth::Sum => sizes.sum(),
                    Growth::Product => sizes.take(2).fold(1, usize::saturating_mul),
                };
                // The result is copied on its way to a value.
                memory::require(bytes.saturating_mul(3))?;
                scalar.compute(inputs)
            }
        })
    }
}

//! `ORDER BY`, and the one total order of terms that `MIN` and `MAX` share with it.

use std::cmp::Ordering;

use oxrdf::TermRef;
use oxsdatatypes::{DateTime, Decimal, Double};
use spareval::ExpressionTerm;

use crate::Result;
use crate::error::Flow;
use crate::memory::Charge;
use crate::rows::{Context, Emit, Rows, Slot};
use crate::value::Value;

/// With a limit, the rows that cannot make it are dropped once there are this many.
const SPARE_ROWS: usize = 1024;

#[derive(Clone, Copy)]
pub struct SortKey {
    pub slot: Slot,
    pub descending: bool,
}

/// A term's place. SPARQL's `<` orders only terms of one family, and the families follow each other.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    Unbound,
    BlankNode(Box<str>),
    Iri(Box<str>),
    /// The bits of the nearest double, in its order, and the exact value to settle ties.
    Number(i64, Option<Decimal>),
    /// Seconds from 1970. A time without a zone is taken to be in UTC.
    Instant(Decimal),
    Duration(Decimal),
    Boolean(bool),
    /// The text, and then the language or the datatype.
    Text(Box<str>, Box<str>),
}

fn number(approximate: impl Into<Double>, exact: Option<Decimal>) -> Rank {
    // Adding zero makes the two zeros one.
    let approximate = f64::from(approximate.into()) + 0.0;
    let bits = approximate.to_bits() as i64;
    let exact = exact.or_else(|| Double::from(approximate).try_into().ok());
    Rank::Number(bits ^ ((bits >> 63) as u64 >> 1) as i64, exact)
}

fn instant(time: DateTime) -> Option<Rank> {
    thread_local! {
        static EPOCHS: [Option<DateTime>; 2] = ["1970-01-01T00:00:00Z", "1970-01-01T00:00:00"].map(|text| text.parse().ok());
    }
    let since =
        EPOCHS.with(|epochs| epochs.iter().flatten().find_map(|&epoch| time.checked_sub(epoch)));
    since.map(|since| Rank::Instant(since.as_seconds()))
}

impl Rank {
    pub fn of(value: Option<&Value>) -> Self {
        let Some(value) = value else { return Self::Unbound };
        let rdf = value.rdf();
        let literal = match rdf.get() {
            TermRef::BlankNode(node) => return Self::BlankNode(node.as_str().into()),
            TermRef::NamedNode(iri) => return Self::Iri(iri.as_str().into()),
            TermRef::Literal(literal) => literal,
        };
        let is_text =
            literal.language().is_some() || literal.datatype() == oxrdf::vocab::xsd::STRING;
        if is_text {
            return Self::Text(literal.value().into(), literal.language().unwrap_or("").into());
        }
        let rank = match value.operand() {
            ExpressionTerm::IntegerLiteral(one) => Some(number(one, Some(one.into()))),
            ExpressionTerm::DecimalLiteral(one) => Some(number(one, Some(one))),
            ExpressionTerm::FloatLiteral(one) => Some(number(one, None)),
            ExpressionTerm::DoubleLiteral(one) => Some(number(one, None)),
            ExpressionTerm::DateTimeLiteral(time) => instant(time),
            ExpressionTerm::DateLiteral(date) => date.try_into().ok().and_then(instant),
            ExpressionTerm::DayTimeDurationLiteral(one) => Some(Self::Duration(one.as_seconds())),
            ExpressionTerm::BooleanLiteral(truth) => Some(Self::Boolean(truth.into())),
            _ => None,
        };
        rank.unwrap_or_else(|| {
            Self::Text(literal.value().into(), literal.datatype().as_str().into())
        })
    }

    pub fn bytes(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::BlankNode(text) | Self::Iri(text) => text.len(),
                Self::Text(text, suffix) => text.len() + suffix.len(),
                _ => 0,
            }
    }
}

/// Gathers rows, and gives the first `limit` of them in order.
pub struct Sorter<'a> {
    context: &'a Context<'a>,
    keys: &'a [SortKey],
    limit: usize,
    rows: Rows,
    /// One for each key of each row.
    ranks: Vec<Rank>,
    /// The first `limit` rows are in order, so one that is not before the last of them is not needed.
    is_pruned: bool,
    charge: Charge,
}

impl<'a> Sorter<'a> {
    pub fn new(context: &'a Context<'a>, keys: &'a [SortKey], limit: usize) -> Self {
        let (ranks, is_pruned, charge) = Default::default();
        Self { context, keys, limit: limit.max(1), rows: context.rows(), ranks, is_pruned, charge }
    }

    pub fn add(&mut self, rows: &Rows) -> Result<()> {
        for (row, origin) in rows.iter() {
            self.context.step()?;
            let index = self.rows.len();
            self.ranks.extend(self.keys.iter().map(|key| Rank::of(row[key.slot].as_ref())));
            if self.is_pruned && self.compare(index, self.limit - 1).is_ge() {
                self.ranks.truncate(index * self.keys.len());
                continue;
            }
            let bytes: usize = self.ranks[index * self.keys.len()..].iter().map(Rank::bytes).sum();
            self.charge.add(bytes + bytes / 2);
            self.rows.push(row, origin);
            let spare = if self.is_pruned { SPARE_ROWS.min(64 * self.limit) } else { 0 };
            if index >= self.limit.saturating_mul(2).saturating_add(spare) {
                self.prune();
            }
        }
        Ok(())
    }

    fn compare(&self, a: usize, b: usize) -> Ordering {
        let width = self.keys.len();
        let pairs = self.ranks[a * width..][..width].iter().zip(&self.ranks[b * width..]);
        let mut orders = pairs
            .zip(self.keys)
            .map(|((a, b), key)| if key.descending { b.cmp(a) } else { a.cmp(b) });
        orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
    }

    fn first(&self) -> Vec<usize> {
        let mut order: Vec<_> = (0..self.rows.len()).collect();
        order.sort_unstable_by(|&a, &b| self.compare(a, b));
        order.truncate(self.limit);
        order
    }

    fn prune(&mut self) {
        let (width, mut rows, mut ranks) = (self.keys.len(), self.context.rows(), Vec::new());
        for index in self.first() {
            rows.push(self.rows.row(index), self.rows.origins[index]);
            let own = self.ranks[index * width..][..width].iter_mut();
            ranks.extend(own.map(|rank| std::mem::replace(rank, Rank::Unbound)));
        }
        self.charge.set(ranks.iter().map(Rank::bytes).sum());
        (self.rows, self.ranks, self.is_pruned) = (rows, ranks, true);
    }

    pub fn finish(self, emit: &mut Emit) -> Flow {
        let mut output = self.context.output(emit);
        for index in self.first() {
            output.push((self.rows.row(index), self.rows.origins[index]), [])?;
        }
        output.flush()
    }
}

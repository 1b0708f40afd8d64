//! `GROUP BY` and the set functions.

use foldhash::{HashMap, HashSet};

use oxrdf::TermRef;
use oxsdatatypes::{Decimal, Double, Float, Integer};
use spareval::ExpressionTerm;
use spargebra::algebra::AggregateFunction;

use crate::Result;
use crate::error::Flow;
use crate::memory::{self, Charge};
use crate::order::Rank;
use crate::rows::{Context, Emit, Row, Rows, Slot, key_of};
use crate::value::Value;

#[derive(Clone)]
pub struct Aggregate {
    pub function: AggregateFunction,
    pub argument: Argument,
    pub distinct: bool,
    pub into: Slot,
}

#[derive(Clone)]
pub enum Argument {
    /// `*`, with the variables that tell solutions apart if that matters.
    Solution(Vec<Slot>),
    Value(Slot),
}

/// A number of the widest type that went into it.
#[derive(Clone, Copy)]
enum Number {
    Integer(Integer),
    Decimal(Decimal),
    Float(Float),
    Double(Double),
}

impl Number {
    fn of(value: &Value) -> Option<Self> {
        Some(match value.operand() {
            ExpressionTerm::IntegerLiteral(number) => Self::Integer(number),
            ExpressionTerm::DecimalLiteral(number) => Self::Decimal(number),
            ExpressionTerm::FloatLiteral(number) => Self::Float(number),
            ExpressionTerm::DoubleLiteral(number) => Self::Double(number),
            _ => return None,
        })
    }

    fn width(self) -> u8 {
        match self {
            Self::Integer(_) => 0,
            Self::Decimal(_) => 1,
            Self::Float(_) => 2,
            Self::Double(_) => 3,
        }
    }

    /// The same number as a type that is no narrower than `other`'s.
    fn as_wide_as(self, other: Self) -> Self {
        match (self, other) {
            _ if self.width() >= other.width() => self,
            (Self::Integer(one), Self::Decimal(_)) => Self::Decimal(one.into()),
            (Self::Integer(one), Self::Float(_)) => Self::Float(one.into()),
            (Self::Decimal(one), Self::Float(_)) => Self::Float(one.into()),
            (Self::Integer(one), _) => Self::Double(one.into()),
            (Self::Decimal(one), _) => Self::Double(one.into()),
            (Self::Float(one), _) => Self::Double(one.into()),
            (Self::Double(_), _) => self,
        }
    }

    fn plus(self, other: Self) -> Option<Self> {
        match (self.as_wide_as(other), other.as_wide_as(self)) {
            (Self::Integer(a), Self::Integer(b)) => a.checked_add(b).map(Self::Integer),
            (Self::Decimal(a), Self::Decimal(b)) => a.checked_add(b).map(Self::Decimal),
            (Self::Float(a), Self::Float(b)) => Some(Self::Float(a + b)),
            (Self::Double(a), Self::Double(b)) => Some(Self::Double(a + b)),
            _ => None,
        }
    }

    fn over(self, count: u64) -> Option<Self> {
        let count = Integer::from(i64::try_from(count).ok()?);
        match self {
            Self::Integer(sum) => Decimal::from(sum).checked_div(count).map(Self::Decimal),
            Self::Decimal(sum) => sum.checked_div(count).map(Self::Decimal),
            Self::Float(sum) => Some(Self::Float(sum / count.into())),
            Self::Double(sum) => Some(Self::Double(sum / count.into())),
        }
    }

    fn value(self) -> Value {
        Value::computed(match self {
            Self::Integer(number) => ExpressionTerm::IntegerLiteral(number),
            Self::Decimal(number) => ExpressionTerm::DecimalLiteral(number),
            Self::Float(number) => ExpressionTerm::FloatLiteral(number),
            Self::Double(number) => ExpressionTerm::DoubleLiteral(number),
        })
    }
}

/// One aggregate of one group, so far.
#[derive(Default)]
struct Tally {
    count: u64,
    partial: Partial,
}

#[derive(Default)]
enum Partial {
    #[default]
    Nothing,
    Sum(Number),
    Best(Box<(Rank, Value)>),
    Text(String),
    /// A value was unbound or of the wrong type, so the result is unbound.
    Failed,
}

impl Tally {
    fn add(
        &mut self,
        function: &AggregateFunction,
        value: Option<&Value>,
        charge: &mut Charge,
    ) -> Result<()> {
        use AggregateFunction::{Avg, Count, GroupConcat, Max, Sample, Sum};
        self.count += u64::from(value.is_some());
        self.partial = match (function, value, std::mem::take(&mut self.partial)) {
            (Sample, Some(value), Partial::Nothing) => {
                Partial::Best(Box::new((Rank::Unbound, value.clone())))
            }
            (Count | Sample, _, partial) => partial,
            (_, None, _) | (_, _, Partial::Failed) => Partial::Failed,
            (Sum | Avg, Some(value), partial) => {
                let sum =
                    if let Partial::Sum(sum) = partial { sum } else { Number::Integer(0.into()) };
                Number::of(value)
                    .and_then(|one| sum.plus(one))
                    .map_or(Partial::Failed, Partial::Sum)
            }
            (GroupConcat { separator }, Some(value), partial) => {
                let (rdf, separator) = (value.rdf(), separator.as_deref().unwrap_or(" "));
                let next = match rdf.get() {
                    TermRef::NamedNode(iri) => iri.as_str(),
                    TermRef::Literal(literal) => literal.value(),
                    TermRef::BlankNode(_) => {
                        self.partial = Partial::Failed;
                        return Ok(());
                    }
                };
                // A string doubles as it grows, and is copied at the end.
                charge.add(3 * (separator.len() + next.len()));
                memory::require(0)?;
                Partial::Text(match partial {
                    Partial::Text(text) => text + separator + next,
                    _ => next.into(),
                })
            }
            (_, Some(value), Partial::Best(best)) if best.1.is(value) => Partial::Best(best),
            (function, Some(value), partial) => match (Rank::of(Some(value)), partial) {
                (rank, Partial::Best(best))
                    if rank == best.0 || (rank > best.0) != (*function == Max) =>
                {
                    Partial::Best(best)
                }
                (rank, partial) => {
                    charge.add(if matches!(partial, Partial::Nothing) { rank.bytes() } else { 0 });
                    Partial::Best(Box::new((rank, value.clone())))
                }
            },
        };
        Ok(())
    }

    fn finish(self, function: &AggregateFunction) -> Option<Value> {
        use AggregateFunction::{Avg, Count, GroupConcat, Sum};
        match (function, self.partial) {
            (Count, _) | (Sum | Avg, Partial::Nothing) => Some(Value::integer(self.count)),
            (Avg, Partial::Sum(sum)) => sum.over(self.count).map(Number::value),
            (_, Partial::Sum(sum)) => Some(sum.value()),
            (_, Partial::Best(best)) => Some(best.1),
            (_, Partial::Text(text)) => Some(Value::string(&text)),
            (GroupConcat { .. }, Partial::Nothing) => Some(Value::string("")),
            (_, Partial::Nothing | Partial::Failed) => None,
        }
    }
}

/// Gathers rows into groups.
pub struct Grouper<'a> {
    context: &'a Context<'a>,
    keys: &'a [Slot],
    aggregates: &'a [Aggregate],
    numbers: HashMap<Vec<Option<Value>>, usize>,
    /// Each group's keys, in a row.
    groups: Rows,
    /// One for each aggregate of each group.
    tallies: Vec<Tally>,
    /// The tallies that each value, or solution, has gone into, where that must be only once.
    seen: HashSet<(usize, Vec<Option<Value>>)>,
    charge: Charge,
}

impl<'a> Grouper<'a> {
    pub fn new(context: &'a Context<'a>, keys: &'a [Slot], aggregates: &'a [Aggregate]) -> Self {
        let (numbers, tallies, seen, charge) = Default::default();
        let groups = context.rows();
        let mut this = Self { context, keys, aggregates, numbers, groups, tallies, seen, charge };
        // Without keys there is one group, even of no rows.
        if keys.is_empty() {
            this.group_of(&[], 0);
        }
        this
    }

    fn group_of(&mut self, row: &Row, origin: u32) -> usize {
        *self.numbers.entry(key_of(row, self.keys)).or_insert_with(|| {
            let group = self.groups.push(&vec![None; self.context.width], origin);
            self.keys.iter().for_each(|&slot| group[slot].clone_from(&row[slot]));
            self.tallies.extend(self.aggregates.iter().map(|_| Tally::default()));
            self.charge
                .add(96 + 8 * self.keys.len() + 2 * size_of::<Tally>() * self.aggregates.len());
            self.groups.len() - 1
        })
    }

    pub fn add(&mut self, rows: &Rows) -> Result<()> {
        let mut group = (!self.groups.is_empty()).then_some(0);
        for (row, origin) in rows.iter() {
            self.context.step()?;
            // Matches come in the order of an index, so the last row's group is the likeliest.
            let is_same = |&group: &usize| {
                self.keys.iter().all(|&slot| self.groups.row(group)[slot] == row[slot])
            };
            let number = group.filter(is_same).unwrap_or_else(|| self.group_of(row, origin));
            group = Some(number);
            for (aggregate, at) in self.aggregates.iter().zip(number * self.aggregates.len()..) {
                let slots = match &aggregate.argument {
                    Argument::Solution(slots) => slots,
                    Argument::Value(slot) => std::slice::from_ref(slot),
                };
                if aggregate.distinct {
                    if !self.seen.insert((at, key_of(row, slots))) {
                        continue;
                    }
                    self.charge.add(80 + 8 * slots.len());
                }
                match aggregate.argument {
                    Argument::Solution(_) => self.tallies[at].count += 1,
                    Argument::Value(slot) => self.tallies[at].add(
                        &aggregate.function,
                        row[slot].as_ref(),
                        &mut self.charge,
                    )?,
                }
            }
        }
        Ok(())
    }

    pub fn finish(self, emit: &mut Emit) -> Flow {
        let (mut output, mut tallies) = (self.context.output(emit), self.tallies.into_iter());
        for group in self.groups.iter() {
            let results = self.aggregates.iter().zip(&mut tallies);
            let results =
                results.filter_map(|(one, tally)| Some((one.into, tally.finish(&one.function)?)));
            let results: Vec<_> = results.collect();
            output.push(group, results.iter().map(|(slot, value)| (*slot, value)))?;
        }
        output.flush()
    }
}

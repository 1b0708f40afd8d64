//! The steps of a plan.
//!
//! Each takes a batch of rows, and passes on their join with its own pattern. So bindings flow down
//! into every pattern that can use them, a batch at a time.

use std::cell::OnceCell;
use std::rc::Rc;

use foldhash::HashSet;

use crate::Result;
use crate::aggregate::{Aggregate, Grouper};
use crate::error::{Flow, Stop, finished, unless_enough};
use crate::expression::{Expression, Labels, boolean};
use crate::lookup::Lookup;
use crate::memory::{self, Charge};
use crate::order::{SortKey, Sorter};
use crate::path::PathPattern;
use crate::rows::{Context, Emit, Index, Row, Rows, Slot, key_of};
use crate::value::Value;

pub enum Operator {
    /// A triple pattern, with the slots of those of its variables that are used.
    Match(Box<Lookup>, [Option<Slot>; 3]),
    Path(Box<PathPattern>),
    Values(Vec<Slot>, Rc<[Vec<Option<Value>>]>),
    Sequence(Vec<Operator>),
    Union(Vec<Operator>),
    Filter(Rc<Expression>),
    /// Binds each slot in turn. They are of one solution, and so share `BNODE`'s labels.
    Extend(Vec<(Slot, Rc<Expression>)>, Labels),
    Optional(Box<Operator>),
    /// Binds a slot to whether the row has a match.
    Exists(Slot, Box<Operator>),
    Apart(Box<Apart>),
    Unbind(Vec<Slot>),
    // The rest must see all their rows, so they are run once, on the input of an `Apart` or a query.
    Group(Box<Operator>, Vec<Slot>, Vec<Aggregate>),
    /// `COUNT(*)` of one pattern, with the plan for when the store cannot count.
    Count(tercet_model::Pattern<tercet_model::Cid>, Vec<Slot>, Box<Operator>),
    /// Only so many of the first rows are wanted.
    Order(Box<Operator>, Vec<SortKey>, usize),
    Distinct(Box<Operator>, Vec<Slot>),
    Slice(Box<Operator>, usize, usize),
}

/// A pattern that must not see all of the input's variables. It is run on the distinct values of
/// those that it may see, and its solutions are then matched with the input.
pub struct Apart {
    pub plan: Operator,
    pub passed: Vec<Slot>,
    /// Variables that both sides always bind and that are not passed.
    pub common: Vec<Slot>,
    /// What its solutions bind.
    pub slots: Vec<Slot>,
    /// For `MINUS`: the variables that both sides may bind.
    pub subtracts: Option<Vec<Slot>>,
    /// If nothing is passed, the solutions are the same each time.
    pub kept: OnceCell<Solutions>,
}

/// By their origin, and their values of the common variables.
pub struct Solutions(Rows, Index<(u32, Vec<Option<Value>>)>);

fn pass_on(rows: Rows, emit: &mut Emit) -> Flow {
    if rows.is_empty() { Ok(()) } else { emit(rows) }
}

impl Operator {
    pub fn run(&self, context: &Context, mut input: Rows, emit: &mut Emit) -> Flow {
        context.check()?;
        match self {
            Self::Match(lookup, slots) => {
                let key = |(row, _): (&Row, _)| slots.map(|slot| row[slot?].clone());
                let mut output = context.output(emit);
                lookup.find(context, input.iter().map(key).collect(), &mut |index, terms| {
                    let bindings =
                        slots.iter().zip(terms).filter_map(|(slot, term)| slot.zip(term));
                    output.push((input.row(index), input.origins[index]), bindings)
                })?;
                output.flush()
            }
            Self::Path(path) => path.run(context, &input, emit),
            Self::Values(slots, table) => {
                let mut output = context.output(emit);
                for (row, values) in
                    input.iter().flat_map(|row| table.iter().map(move |values| (row, values)))
                {
                    let bindings = slots
                        .iter()
                        .zip(values)
                        .filter_map(|(&slot, value)| Some((slot, value.as_ref()?)));
                    output.push(row, bindings)?;
                }
                output.flush()
            }
            Self::Sequence(steps) => sequence(steps, context, input, emit),
            Self::Union(branches) => branches.iter().try_for_each(|branch| {
                let mut copy = input.numbered(context);
                copy.origins.clone_from(&input.origins);
                branch.run(context, copy, emit)
            }),
            Self::Filter(expression) => {
                input.retain(|row| context.step().and_then(|()| expression.holds(row)))?;
                pass_on(input, emit)
            }
            Self::Extend(bindings, labels) => {
                let mut output = context.output(emit);
                for index in 0..input.len() {
                    extend(&mut input, index, bindings, labels, &mut output)?;
                }
                output.flush()
            }
            Self::Optional(plan) => {
                let mut is_matched = vec![false; input.len()];
                plan.run(context, input.numbered(context), &mut |mut rows| {
                    for origin in &mut rows.origins {
                        is_matched[*origin as usize] = true;
                        *origin = input.origins[*origin as usize];
                    }
                    emit(rows)
                })?;
                let mut is_matched = is_matched.into_iter();
                input.retain(|_| Result::<_>::Ok(is_matched.next() == Some(false)))?;
                pass_on(input, emit)
            }
            Self::Exists(slot, plan) => {
                let (mut is_matched, mut left) = (vec![false; input.len()], input.len());
                finished(plan.run(context, input.numbered(context), &mut |rows| {
                    for &origin in &rows.origins {
                        left -=
                            usize::from(!std::mem::replace(&mut is_matched[origin as usize], true));
                    }
                    if left == 0 { Err(Stop::Enough) } else { Ok(()) }
                }))?;
                for (index, is_matched) in is_matched.into_iter().enumerate() {
                    input.row_mut(index)[*slot] = Some(boolean(is_matched));
                }
                emit(input)
            }
            Self::Apart(apart) => apart.run(context, &input, emit),
            Self::Unbind(slots) => {
                for index in 0..input.len() {
                    let row = input.row_mut(index);
                    slots.iter().for_each(|&slot| row[slot] = None);
                }
                emit(input)
            }
            Self::Group(plan, keys, aggregates) => {
                let mut grouper = Grouper::new(context, keys, aggregates);
                plan.run(context, input, &mut |rows| Ok(grouper.add(&rows)?))?;
                grouper.finish(emit)
            }
            Self::Count(pattern, slots, otherwise) => match context.store.count(*pattern)? {
                Some(count) => {
                    slots
                        .iter()
                        .for_each(|&slot| input.row_mut(0)[slot] = Some(Value::integer(count)));
                    emit(input)
                }
                None => otherwise.run(context, input, emit),
            },
            Self::Order(plan, keys, limit) => {
                let mut sorter = Sorter::new(context, keys, *limit);
                plan.run(context, input, &mut |rows| Ok(sorter.add(&rows)?))?;
                sorter.finish(emit)
            }
            Self::Distinct(plan, slots) => {
                let (mut seen, mut charge) = (HashSet::default(), Charge::default());
                plan.run(context, input, &mut |mut rows| {
                    rows.retain(|row| Result::<_>::Ok(seen.insert(key_of(row, slots))))?;
                    charge.add(rows.len() * (64 + 8 * slots.len()));
                    context.check()?;
                    pass_on(rows, emit)
                })
            }
            Self::Slice(_, _, 0) => Ok(()),
            Self::Slice(plan, offset, limit) => {
                let (end, mut seen, mut has_enough) = (offset.saturating_add(*limit), 0, false);
                let flow = plan.run(context, input, &mut |mut rows| {
                    rows.retain(|_| {
                        seen += 1;
                        Result::<_>::Ok(*offset < seen && seen <= end)
                    })?;
                    pass_on(rows, emit)?;
                    has_enough = seen >= end;
                    if has_enough { Err(Stop::Enough) } else { Ok(()) }
                });
                unless_enough(flow, has_enough)
            }
        }
    }
}

fn sequence(steps: &[Operator], context: &Context, input: Rows, emit: &mut Emit) -> Flow {
    match steps {
        [] => emit(input),
        [first, rest @ ..] => {
            first.run(context, input, &mut |rows| sequence(rest, context, rows, emit))
        }
    }
}

/// Moves one row to the output, with its new bindings. They may be large, so they count towards
/// the output's batch and do not stay in the input.
fn extend(
    input: &mut Rows,
    index: usize,
    bindings: &[(Slot, Rc<Expression>)],
    labels: &Labels,
    output: &mut crate::rows::Output,
) -> Flow {
    labels.clear();
    let (origin, row) = (input.origins[index], input.row_mut(index));
    let mut new = Vec::with_capacity(bindings.len());
    for (slot, expression) in bindings {
        if let Some(value) = expression.value(row)? {
            memory::require(0)?;
            row[*slot].get_or_insert_with(|| value.clone());
            new.push((*slot, value));
        }
    }
    let flow = output.push((row, origin), new.iter().map(|(slot, value)| (*slot, value)));
    row.fill(None);
    flow
}

impl Apart {
    fn run(&self, context: &Context, input: &Rows, emit: &mut Emit) -> Flow {
        let (mut numbers, mut keys) = (foldhash::HashMap::default(), context.rows());
        let mut number_of = |(row, _): (&Row, u32)| {
            *numbers.entry(key_of(row, &self.passed)).or_insert_with(|| {
                let number = keys.len() as u32;
                let key = keys.push(&vec![None; context.width], number);
                self.passed.iter().for_each(|&slot| key[slot].clone_from(&row[slot]));
                number
            })
        };
        let numbers: Vec<_> = input.iter().map(&mut number_of).collect();
        let fresh;
        let Solutions(solutions, index) = match self.kept.get() {
            Some(kept) => kept,
            None if self.passed.is_empty() => {
                let all = self.solve(context, keys)?;
                self.kept.get_or_init(|| all)
            }
            None => {
                fresh = self.solve(context, keys)?;
                &fresh
            }
        };
        let mut output = context.output(emit);
        for ((row, origin), number) in input.iter().zip(numbers) {
            let key = (number, key_of(row, &self.common));
            let mut is_kept = self.subtracts.is_some();
            for solution in index.get(&key).map(|at| solutions.row(at)) {
                let Some(shared) = &self.subtracts else {
                    let bindings = self
                        .slots
                        .iter()
                        .filter_map(|&slot| Some((slot, solution[slot].as_ref()?)));
                    output.push((row, origin), bindings)?;
                    continue;
                };
                context.step()?;
                let mut both = shared
                    .iter()
                    .filter_map(|&slot| row[slot].as_ref().zip(solution[slot].as_ref()))
                    .peekable();
                if both.peek().is_some() && both.all(|(ours, theirs)| ours == theirs) {
                    is_kept = false;
                    break;
                }
            }
            if is_kept {
                output.push((row, origin), [])?;
            }
        }
        output.flush()
    }

    fn solve(&self, context: &Context, keys: Rows) -> Result<Solutions> {
        let (mut all, mut index) = (context.rows(), Index::default());
        finished(self.plan.run(context, keys, &mut |rows| {
            for (row, origin) in rows.iter() {
                all.push(row, origin);
                index.push((origin, key_of(row, &self.common)));
            }
            Ok(context.check()?)
        }))?;
        Ok(Solutions(all, index))
    }
}

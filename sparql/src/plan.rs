//! Orders a query's joins, and decides which bindings may flow into which patterns.

use std::cell::OnceCell;

use spargebra::algebra::AggregateFunction;

use crate::aggregate::{Aggregate, Argument};
use crate::algebra::{Formula, Node, Place, Shape, Slots, Translator};
use crate::error::Flow;
use crate::lookup::Lookup;
use crate::operator::{Apart, Operator};
use crate::path::PathPattern;
use crate::rows::{Context, Emit, Slot};
use crate::statistics::{Statistics, constants};
use crate::{Result, Store};

/// The share of rows that a filter is taken to pass.
const FILTER_SHARE: f64 = 0.25;

/// Plans and runs a pattern, once every use of its variables has been translated.
pub fn solve(store: &dyn Store, translator: &Translator, root: &Node, emit: &mut Emit) -> Flow {
    let planner = Planner { store, translator, statistics: Statistics::gather(store, root)? };
    let plan = planner.plan(root, &Input { is_whole: true, ..Input::default() }, usize::MAX)?;
    let context = Context::new(store, translator.mentions.len());
    plan.run(&context, context.unit(), emit)
}

/// What is known of the rows that an operator will be given.
#[derive(Clone, Default)]
struct Input {
    certain: Slots,
    possible: Slots,
    /// Those that are bound unless an expression failed, which is as good for ordering joins.
    likely: Slots,
    /// Those that are always bound to the subject or the object of some triple.
    stored: Slots,
    /// Those of the row that an `EXISTS` tests. Within it they are as good as constants.
    substituted: Slots,
    /// They come in one batch, and differ in their certain variables, which are all that they have.
    is_whole: bool,
}

impl Input {
    fn after(&self, node: &Node) -> Self {
        let mut stored = self.stored.clone();
        stored_by(node, &mut stored);
        Self {
            certain: &self.certain | &node.certain,
            possible: &self.possible | &node.possible,
            likely: &self.likely | &likely_of(node),
            stored,
            substituted: self.substituted.clone(),
            is_whole: false,
        }
    }

    /// Whether `slots` are the same to a part of a pattern, with or without this input, given that
    /// the pattern has bound `own` by then.
    fn is_hidden_from<'s>(&self, slots: impl IntoIterator<Item = &'s Slot>, own: &Slots) -> bool {
        let is_foreign = |slot| self.possible.contains(slot) && !self.substituted.contains(slot);
        slots.into_iter().all(|slot| own.contains(slot) || !is_foreign(slot))
    }
}

fn likely_of(node: &Node) -> Slots {
    match &node.shape {
        Shape::Extend(inner, slot, _) => &likely_of(inner) | &[*slot].into(),
        Shape::Join(members, _) => members.iter().flat_map(likely_of).collect(),
        Shape::Optional(base, ..) | Shape::Minus(base, _) => likely_of(base),
        _ => node.certain.clone(),
    }
}

fn stored_by(node: &Node, stored: &mut Slots) {
    match &node.shape {
        Shape::Triple([subject, _, object]) => {
            stored.extend(subject.slot().into_iter().chain(object.slot()))
        }
        Shape::Join(members, _) => members.iter().for_each(|one| stored_by(one, stored)),
        Shape::Optional(base, ..) | Shape::Minus(base, _) | Shape::Extend(base, ..) => {
            stored_by(base, stored)
        }
        _ => {}
    }
}

fn list(slots: &Slots) -> Vec<Slot> {
    slots.iter().copied().collect()
}

fn mentioned(filters: &[Formula]) -> impl Iterator<Item = &Slot> {
    filters.iter().flat_map(|filter| &filter.slots)
}

/// Appends a plan to some steps, with no sequence within a sequence.
fn append(steps: &mut Vec<Operator>, plan: Operator) {
    match (steps.last_mut(), plan) {
        (_, Operator::Sequence(more)) => more.into_iter().for_each(|one| append(steps, one)),
        (Some(Operator::Extend(earlier, _)), Operator::Extend(later, _)) => earlier.extend(later),
        (_, plan) => steps.push(plan),
    }
}

fn sequence(plans: impl IntoIterator<Item = Operator>) -> Operator {
    let mut steps = Vec::new();
    plans.into_iter().for_each(|plan| append(&mut steps, plan));
    if steps.len() == 1 { steps.remove(0) } else { Operator::Sequence(steps) }
}

struct Planner<'a> {
    store: &'a dyn Store,
    translator: &'a Translator,
    statistics: Statistics,
}

impl Planner<'_> {
    /// A plan that joins `input` with `node`. Only the `first` so many of its rows will be taken.
    fn plan(&self, node: &Node, input: &Input, first: usize) -> Result<Operator> {
        self.store.check()?;
        if !self.takes(node, input) {
            return self.apart(node, input, None);
        }
        let all = |inner| self.plan(inner, input, usize::MAX);
        Ok(match &node.shape {
            Shape::Triple(places) => {
                let is_used = |slot: &Slot| self.translator.mentions[*slot] > 1;
                let slots = places.each_ref().map(|place| place.slot().filter(is_used));
                let lookup = Lookup::new(constants(places), slots.map(|slot| slot.is_some()));
                Operator::Match(Box::new(lookup), slots)
            }
            Shape::Path(ends, path) => {
                let is_doubtful =
                    |slot| !input.stored.contains(&slot) && !input.substituted.contains(&slot);
                let doubtful = ends.each_ref().map(|end| end.slot().is_some_and(is_doubtful));
                Operator::Path(Box::new(PathPattern::new(ends.clone(), path, doubtful)))
            }
            Shape::Values(slots, rows) => Operator::Values(slots.clone(), rows.clone()),
            Shape::Join(members, filters) => self.join(members, filters, input.clone())?,
            Shape::Union(branches) => {
                Operator::Union(branches.iter().map(all).collect::<Result<_>>()?)
            }
            Shape::Optional(left, right, filters) => {
                let (start, input) = (all(left)?, input.after(left));
                let mut optional = vec![self.plan(right, &input, usize::MAX)?];
                for filter in filters {
                    optional.push(self.filter(filter, &input.after(right))?);
                }
                sequence([start, Operator::Optional(Box::new(sequence(optional)))])
            }
            Shape::Minus(left, right) => match &left.possible & &right.possible {
                shared if shared.is_empty() => all(left)?,
                shared => sequence([
                    all(left)?,
                    self.apart(right, &input.after(left), Some(list(&shared)))?,
                ]),
            },
            Shape::Extend(inner, slot, formula) => {
                let tests = self.tests(formula, &input.after(inner))?;
                let bindings = vec![(*slot, formula.expression.clone())];
                sequence([
                    all(inner)?,
                    tests,
                    Operator::Extend(bindings, self.translator.labels.clone()),
                ])
            }
            Shape::Project(inner) => {
                let substituted = &input.substituted & &node.possible;
                let plan = self.plan(inner, &Input { substituted, ..input.clone() }, first)?;
                let hidden = &inner.possible - &node.possible;
                if hidden.is_empty() {
                    plan
                } else {
                    sequence([plan, Operator::Unbind(list(&hidden))])
                }
            }
            Shape::Group(inner, keys, aggregates) => {
                let plan = Operator::Group(Box::new(all(inner)?), keys.clone(), aggregates.clone());
                match counted(inner, aggregates).filter(|_| keys.is_empty()) {
                    Some(places) => {
                        let slots = aggregates.iter().map(|one| one.into).collect();
                        Operator::Count(constants(places), slots, Box::new(plan))
                    }
                    None => plan,
                }
            }
            Shape::Order(inner, keys) if input.is_whole => {
                Operator::Order(Box::new(all(inner)?), keys.clone(), first)
            }
            // A join keeps no order.
            Shape::Order(inner, _) => all(inner)?,
            Shape::Distinct(inner) => {
                Operator::Distinct(Box::new(all(inner)?), list(&inner.possible))
            }
            Shape::Slice(inner, offset, limit) => {
                let plan = self.plan(inner, input, offset.saturating_add(*limit))?;
                Operator::Slice(Box::new(plan), *offset, *limit)
            }
        })
    }

    /// Whether feeding the input straight into a node gives their join.
    fn takes(&self, node: &Node, input: &Input) -> bool {
        // Then each of the node's own solutions comes up once.
        let is_keys = input.is_whole && input.possible.is_subset(&node.certain);
        let repeats = !is_keys && input.substituted.is_empty();
        match &node.shape {
            Shape::Extend(_, _, formula) if formula.is_random && repeats => false,
            Shape::Join(_, filters) if repeats && filters.iter().any(|one| one.is_random) => false,
            Shape::Join(_, filters) => input.is_hidden_from(mentioned(filters), &node.certain),
            Shape::Optional(left, right, filters) => {
                input.is_hidden_from(right.possible.iter().chain(mentioned(filters)), &left.certain)
            }
            Shape::Minus(left, right) => input.is_hidden_from(&right.possible, &left.certain),
            Shape::Extend(inner, slot, formula) => {
                input.is_hidden_from(formula.slots.iter().chain([slot]), &inner.certain)
            }
            Shape::Group(..) | Shape::Distinct(_) => is_keys,
            Shape::Slice(..) => input.is_whole && input.possible.is_empty(),
            _ => true,
        }
    }

    fn apart(&self, node: &Node, input: &Input, subtracts: Option<Vec<Slot>>) -> Result<Operator> {
        let mut common = &input.certain & &node.certain;
        if let Some(shared) = &subtracts {
            common.retain(|slot| shared.contains(slot));
        }
        let (certain, substituted) = match node.shape {
            Shape::Slice(..) => Default::default(),
            Shape::Group(..) | Shape::Distinct(_) => (common.clone(), Slots::new()),
            _ => (common.clone(), input.substituted.clone()),
        };
        let (possible, stored) = (&certain | &substituted, &certain & &input.stored);
        let (passed, common) = (list(&possible), list(&(&common - &certain)));
        let likely = &certain | &(&substituted & &input.likely);
        let inner =
            Input { is_whole: possible == certain, likely, certain, possible, stored, substituted };
        let (plan, slots) = (self.plan(node, &inner, usize::MAX)?, list(&node.possible));
        Ok(Operator::Apart(Box::new(Apart {
            plan,
            passed,
            common,
            slots,
            subtracts,
            kept: OnceCell::new(),
        })))
    }

    /// Takes the member that gives the fewest rows next, and each filter as soon as it can be decided.
    fn join(&self, members: &[Node], filters: &[Formula], mut input: Input) -> Result<Operator> {
        let (mut members, mut filters) = (Vec::from_iter(members), Vec::from_iter(filters));
        // A filter that reads the store is dear, so it comes after those that do not.
        filters.sort_by_key(|filter| !filter.tests.is_empty());
        let mut steps = Vec::new();
        loop {
            let is_due = |filter: &mut &Formula| {
                let is_settled = |slot| {
                    input.certain.contains(slot)
                        || members.iter().all(|one| !one.possible.contains(slot))
                };
                members.is_empty()
                    || !filter.is_random && !steps.is_empty() && filter.slots.iter().all(is_settled)
            };
            for filter in filters.extract_if(.., is_due).collect::<Vec<_>>() {
                steps.push(self.filter(filter, &input)?);
            }
            let rows = |member: &Node| {
                let is_bound = |slot| input.certain.contains(slot) || member.certain.contains(slot);
                let decided = filters.iter().filter(|filter| filter.slots.iter().all(is_bound));
                self.statistics.fan_out(member, &input.likely)
                    * FILTER_SHARE.powi(decided.count().min(2) as i32)
            };
            let costs = members.iter().map(|member| rows(member)).enumerate();
            let Some((best, _)) = costs.min_by(|a, b| a.1.total_cmp(&b.1)) else {
                return Ok(sequence(steps));
            };
            let member = members.remove(best);
            steps.push(self.plan(member, &input, usize::MAX)?);
            input = input.after(member);
        }
    }

    fn filter(&self, filter: &Formula, input: &Input) -> Result<Operator> {
        Ok(sequence([self.tests(filter, input)?, Operator::Filter(filter.expression.clone())]))
    }

    /// The steps that decide a formula's `EXISTS`.
    fn tests(&self, formula: &Formula, input: &Input) -> Result<Operator> {
        let substituted = &input.possible & &formula.slots;
        let input = Input { substituted, is_whole: false, ..input.clone() };
        let test = |(slot, node): &(Slot, Node)| {
            let mut plan = self.plan(node, &input, usize::MAX)?;
            if let Operator::Match(lookup, slots) = &mut plan {
                // Where a variable repeats, the first triple may not be a match.
                lookup.only_one = !has_repeats(slots.iter().flatten().copied());
            }
            Ok(Operator::Exists(*slot, Box::new(plan)))
        };
        Ok(sequence(formula.tests.iter().map(test).collect::<Result<Vec<_>>>()?))
    }
}

pub fn has_repeats(slots: impl IntoIterator<Item = Slot>) -> bool {
    let mut seen = Slots::new();
    slots.into_iter().any(|slot| !seen.insert(slot))
}

/// The one triple pattern that a node consists of, if all of its matches are solutions.
pub fn only_pattern(node: &Node) -> Option<&[Place; 3]> {
    match &node.shape {
        Shape::Triple(places) => {
            (!has_repeats(places.iter().filter_map(Place::slot))).then_some(places)
        }
        Shape::Join(members, filters) if members.len() == 1 && filters.is_empty() => {
            only_pattern(&members[0])
        }
        _ => None,
    }
}

/// The pattern whose matches the aggregates all just count.
fn counted<'a>(node: &'a Node, aggregates: &[Aggregate]) -> Option<&'a [Place; 3]> {
    let is_count = |one: &Aggregate| {
        one.function == AggregateFunction::Count
            && !one.distinct
            && matches!(one.argument, Argument::Solution(_))
    };
    only_pattern(node).filter(|_| aggregates.iter().all(is_count))
}

//! Property paths, followed from many starts at once, a level of the search at a time.

use foldhash::{HashMap, HashSet};
use spargebra::algebra::PropertyPathExpression as Parsed;
use tercet_model::{Cid, Pattern};

use crate::algebra::Place;
use crate::error::{Flow, Stop, unless_enough};
use crate::lookup::{Key, Lookup};
use crate::memory::Charge;
use crate::rows::{Context, Emit, Index, Rows};
use crate::value::{Value, for_each_triple};
use crate::{Result, Wanted};

/// How many nodes take a step together.
const STEP_NODES: usize = 4096;
/// How many searches run together. Each remembers every node that it has met.
const SEARCHES: usize = 512;

/// Takes a start's index and a node that the path leads to from it.
type Reach<'a> = dyn FnMut(usize, &Value) -> Flow + 'a;

/// Every part of a path, found without recursion.
pub fn steps(path: &Parsed) -> impl Iterator<Item = &Parsed> {
    let mut left = vec![path];
    std::iter::from_fn(move || {
        let next = left.pop()?;
        match next {
            Parsed::NamedNode(_) | Parsed::NegatedPropertySet(_) => {}
            Parsed::Sequence(a, b) | Parsed::Alternative(a, b) => left.extend([&**a, &**b]),
            Parsed::Reverse(a)
            | Parsed::ZeroOrMore(a)
            | Parsed::OneOrMore(a)
            | Parsed::ZeroOrOne(a) => left.push(a),
        }
        Some(next)
    })
}

/// A path in one direction.
enum Path {
    /// One triple, from this position to the other end, with none of these predicates.
    Link(Box<Lookup>, usize, Vec<Cid>),
    Sequence(Box<[Path; 2]>),
    Alternative(Box<[Path; 2]>),
    Repeat {
        path: Box<Path>,
        or_none: bool,
        or_more: bool,
    },
}

impl Path {
    fn new(parsed: &Parsed, forward: bool) -> Self {
        let link = |predicate: Option<Cid>, excluded| {
            let needed = [true, predicate.is_none(), true];
            let lookup = Lookup::new(Pattern::new(None, predicate, None), needed);
            Self::Link(Box::new(lookup), if forward { 0 } else { 2 }, excluded)
        };
        let repeat = |path, or_none, or_more| Self::Repeat {
            path: Box::new(Self::new(path, forward)),
            or_none,
            or_more,
        };
        let both = |a, b| Box::new([Self::new(a, forward), Self::new(b, forward)]);
        match parsed {
            Parsed::NamedNode(iri) => link(Some(Value::of(iri).cid()), Vec::new()),
            Parsed::NegatedPropertySet(all) => {
                link(None, all.iter().map(|iri| Value::of(iri).cid()).collect())
            }
            Parsed::Reverse(path) => Self::new(path, !forward),
            Parsed::Sequence(a, b) => Self::Sequence(if forward { both(a, b) } else { both(b, a) }),
            Parsed::Alternative(a, b) => Self::Alternative(both(a, b)),
            Parsed::ZeroOrMore(path) => repeat(path, true, true),
            Parsed::OneOrMore(path) => repeat(path, false, true),
            Parsed::ZeroOrOne(path) => repeat(path, true, false),
        }
    }

    /// Adds the links that it can begin with, and says whether it can also be empty.
    fn beginnings(&self, links: &mut Vec<(Pattern<Cid>, usize)>) -> bool {
        match self {
            Self::Link(lookup, from, _) => {
                links.push((lookup.constants, *from));
                false
            }
            Self::Sequence(both) => both[0].beginnings(links) && both[1].beginnings(links),
            Self::Alternative(both) => both[0].beginnings(links) | both[1].beginnings(links),
            Self::Repeat { path, or_none, .. } => path.beginnings(links) | or_none,
        }
    }

    fn follow(&self, context: &Context, starts: &[Value], reach: &mut Reach) -> Flow {
        match self {
            _ if starts.is_empty() => Ok(()),
            Self::Link(lookup, from, excluded) => {
                let key = |start: &Value| -> Key {
                    [0, 1, 2].map(|at| (at == *from).then(|| start.clone()))
                };
                lookup.find(context, starts.iter().map(key).collect(), &mut |start, terms| {
                    let is_excluded = terms[1].is_some_and(|one| excluded.contains(&one.cid()));
                    terms[2 - from].filter(|_| !is_excluded).map_or(Ok(()), |end| reach(start, end))
                })
            }
            Self::Alternative(both) => {
                both.iter().try_for_each(|one| one.follow(context, starts, reach))
            }
            Self::Sequence(both) => {
                let (mut owners, mut middles) = (Vec::new(), Vec::new());
                let mut go_on = |owners: Vec<usize>, middles: Vec<Value>| {
                    both[1].follow(context, &middles, &mut |middle, end| reach(owners[middle], end))
                };
                both[0].follow(context, starts, &mut |start, middle| {
                    owners.push(start);
                    middles.push(middle.clone());
                    match middles.len() < STEP_NODES {
                        true => Ok(()),
                        false => go_on(std::mem::take(&mut owners), std::mem::take(&mut middles)),
                    }
                })?;
                go_on(owners, middles)
            }
            Self::Repeat { path, or_none, or_more } => starts
                .chunks(SEARCHES)
                .zip((0..).step_by(SEARCHES))
                .try_for_each(|(some, first)| {
                    path.search(context, some, (*or_none, *or_more), &mut |start, end| {
                        reach(first + start, end)
                    })
                }),
        }
    }

    /// Reaches each node once from each start, breadth first.
    fn search(
        &self,
        context: &Context,
        starts: &[Value],
        (or_none, or_more): (bool, bool),
        reach: &mut Reach,
    ) -> Flow {
        let (mut met, mut charge) = (HashSet::default(), Charge::default());
        let mut frontier: Vec<_> = starts.iter().cloned().enumerate().collect();
        for (start, node) in frontier.iter().filter(|_| or_none) {
            met.insert((*start, node.clone()));
            reach(*start, node)?;
        }
        while !frontier.is_empty() {
            let mut next = Vec::new();
            for some in frontier.chunks(STEP_NODES) {
                let nodes: Vec<_> = some.iter().map(|(_, node)| node.clone()).collect();
                self.follow(context, &nodes, &mut |index, node| {
                    context.step()?;
                    let found = (some[index].0, node.clone());
                    if !met.insert(found.clone()) {
                        return Ok(());
                    }
                    charge.add(64);
                    next.extend(or_more.then_some(found));
                    reach(some[index].0, node)
                })?;
            }
            frontier = next;
        }
        Ok(())
    }
}

/// A path between two places.
pub struct PathPattern {
    ends: [Place; 2],
    /// From each end to the other.
    paths: [Path; 2],
    /// For each end: if it is bound, that may be to a term that no triple has. An empty path
    /// between two variables does not match such a term.
    may_be_absent: [bool; 2],
}

impl PathPattern {
    pub fn new(ends: [Place; 2], parsed: &Parsed, may_be_absent: [bool; 2]) -> Self {
        let paths = [true, false].map(|forward| Path::new(parsed, forward));
        let matters =
            paths[0].beginnings(&mut Vec::new()) && ends.iter().all(|end| end.slot().is_some());
        Self { ends, paths, may_be_absent: may_be_absent.map(|may| may && matters) }
    }

    pub fn run(&self, context: &Context, input: &Rows, emit: &mut Emit) -> Flow {
        let mut output = context.output(emit);
        let mut arrive = |index: usize, ends: [&Value; 2]| {
            let places = || self.ends.iter().zip(ends);
            if places().any(|(place, end)| place.constant().is_some_and(|constant| constant != end))
            {
                return Ok(());
            }
            let bindings = places().filter_map(|(place, end)| Some((place.slot()?, end)));
            output.push((input.row(index), input.origins[index]), bindings)
        };
        let given = |index: usize, end: usize| match &self.ends[end] {
            Place::Constant(value) => Some(value),
            Place::Variable(slot) => input.row(index)[*slot].as_ref(),
        };
        // The rows by the end that they start from: the subject, the object, or neither.
        let mut sides: [Vec<usize>; 3] = Default::default();
        for index in 0..input.len() {
            sides[[0, 1].into_iter().find(|&end| given(index, end).is_some()).unwrap_or(2)]
                .push(index);
        }
        for (from, rows) in sides[..2].iter().enumerate() {
            let mut by_start = Index::default();
            rows.iter().filter_map(|&row| given(row, from)).for_each(|start| by_start.push(start));
            let mut heads: Vec<_> = by_start.heads().collect();
            if self.may_be_absent[from] {
                let mut is_stored =
                    stored(context, heads.iter().map(|(start, _)| start.cid()))?.into_iter();
                heads.retain(|_| is_stored.next() == Some(true));
            }
            let starts: Vec<_> = heads.iter().map(|(start, _)| Value::clone(start)).collect();
            // A search meets each node once, so it can end when every row has met its other end.
            let is_search = matches!(self.paths[from], Path::Repeat { .. });
            let mut waiting = if is_search { rows.len() } else { usize::MAX };
            let flow = self.paths[from].follow(context, &starts, &mut |start, end| {
                for row in by_start.from(Some(heads[start].1)).map(|at| rows[at]) {
                    arrive(
                        row,
                        if from == 0 { [&starts[start], end] } else { [end, &starts[start]] },
                    )?;
                    waiting -= usize::from(given(row, 1 - from).is_some_and(|other| other == end));
                }
                if waiting == 0 { Err(Stop::Enough) } else { Ok(()) }
            });
            unless_enough(flow, waiting == 0)?;
        }
        if !sides[2].is_empty() {
            self.everywhere(context, &mut |ends| {
                sides[2].iter().try_for_each(|&row| arrive(row, ends))
            })?;
        }
        output.flush()
    }

    fn everywhere(&self, context: &Context, arrive: &mut dyn FnMut([&Value; 2]) -> Flow) -> Flow {
        let mut links = Vec::new();
        if self.paths[0].beginnings(&mut links) {
            links = vec![(Pattern::ANY, 0), (Pattern::ANY, 2)];
        }
        let mut sides = HashMap::<_, [bool; 3]>::default();
        links
            .into_iter()
            .for_each(|(pattern, from)| sides.entry(pattern).or_default()[from] = true);
        let (mut seen, mut charge) = (HashSet::default(), Charge::default());
        for (pattern, positions) in sides {
            for found in context.store.scan(vec![pattern], Wanted { positions, only_one: false })? {
                let mut starts = Vec::new();
                for_each_triple(&found?.1, positions, |terms| {
                    starts.extend(
                        terms.into_iter().flatten().filter(|node| seen.insert(node.cid())).cloned(),
                    );
                    context.step()
                })?;
                charge.set(2 * seen.capacity() * size_of::<Cid>());
                self.paths[0]
                    .follow(context, &starts, &mut |start, end| arrive([&starts[start], end]))?;
            }
        }
        Ok(())
    }
}

/// Whether each term is the subject or the object of some triple.
fn stored(context: &Context, terms: impl Iterator<Item = Cid>) -> Result<Vec<bool>> {
    let both = |term| [Pattern::new(Some(term), None, None), Pattern::new(None, None, Some(term))];
    let patterns: Vec<_> = terms.flat_map(both).collect();
    let mut is_stored = vec![false; patterns.len() / 2];
    for found in context.store.scan(patterns, Wanted { positions: [false; 3], only_one: true })? {
        let (index, batch) = found?;
        is_stored[index / 2] |= !batch.is_empty();
    }
    Ok(is_stored)
}

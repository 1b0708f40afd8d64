//! Guesses how many solutions a pattern gives for each row that it is joined with.

use foldhash::HashMap;
use tercet_model::{Cid, Pattern};

use crate::algebra::{Node, Place, Shape, Slots};
use crate::value::Value;
use crate::{Distinct, Result, Store};

/// The matches of a pattern whose predicate is not known, for each bound subject or object.
const UNKNOWN_FAN_OUT: f64 = 10.0;
/// The nodes that a path is taken to reach from one end, and the pairs that it joins with no end.
const PATH_FAN_OUT: f64 = 30.0;
const OPEN_PATH: f64 = 1e12;

pub fn constants(places: &[Place; 3]) -> Pattern<Cid> {
    places.each_ref().map(|place| place.constant().map(Value::cid)).into()
}

/// What the store says of a query's patterns.
#[derive(Default)]
pub struct Statistics {
    sizes: HashMap<Pattern<Cid>, u64>,
    predicates: HashMap<Cid, Distinct>,
}

impl Statistics {
    /// Asks about all the patterns at once, unless their order cannot matter.
    pub fn gather(store: &dyn Store, root: &Node) -> Result<Self> {
        let (mut patterns, mut has_choice) = (Vec::new(), false);
        root.walk(&mut |node| match &node.shape {
            Shape::Triple(places) => patterns.push(constants(places)),
            Shape::Join(members, _) => has_choice |= members.len() > 1,
            _ => {}
        });
        if !has_choice || patterns.iter().all(|pattern| pattern.subject.is_some()) {
            return Ok(Self::default());
        }
        patterns.sort_unstable();
        patterns.dedup();
        let mut predicates: Vec<_> = patterns.iter().filter_map(|one| one.predicate).collect();
        predicates.sort_unstable();
        predicates.dedup();
        let (sizes, distinct) = (store.estimate(patterns.clone())?, store.distinct(&predicates)?);
        Ok(Self {
            sizes: patterns.into_iter().zip(sizes).collect(),
            predicates: predicates.into_iter().zip(distinct).collect(),
        })
    }

    pub fn fan_out(&self, node: &Node, bound: &Slots) -> f64 {
        let is_bound = |place: &Place| place.slot().is_some_and(|slot| bound.contains(&slot));
        match &node.shape {
            Shape::Triple(places) => {
                self.matches(constants(places), places.each_ref().map(is_bound))
            }
            Shape::Path(ends, _) => {
                let known = ends.iter().filter(|end| is_bound(end) || end.slot().is_none());
                [OPEN_PATH, PATH_FAN_OUT, 1.0][known.count()]
            }
            Shape::Values(slots, rows) if slots.iter().any(|slot| bound.contains(slot)) => {
                rows.len().min(1) as f64 / 2.0
            }
            Shape::Values(_, rows) => rows.len() as f64,
            // A join is about as large as the member that it would start from.
            Shape::Join(members, _) => {
                members.iter().map(|one| self.fan_out(one, bound)).reduce(f64::min).unwrap_or(1.0)
            }
            Shape::Union(branches) => branches.iter().map(|one| self.fan_out(one, bound)).sum(),
            Shape::Group(_, keys, _) if keys.is_empty() => 1.0,
            // No binding passes into it, so it is best run first, for its own to be passed on.
            Shape::Slice(inner, _, limit) => self.fan_out(inner, &Slots::new()).min(*limit as f64),
            Shape::Group(inner, ..) => self.fan_out(inner, &(bound & &node.certain)),
            Shape::Optional(inner, ..)
            | Shape::Minus(inner, _)
            | Shape::Extend(inner, ..)
            | Shape::Order(inner, _)
            | Shape::Distinct(inner)
            | Shape::Project(inner) => self.fan_out(inner, bound),
        }
    }

    fn matches(&self, pattern: Pattern<Cid>, [subject, predicate, object]: [bool; 3]) -> f64 {
        let size = self.sizes.get(&pattern).map_or(1.0, |&size| size as f64);
        let distinct = pattern.predicate.and_then(|one| self.predicates.get(&one));
        let Some(distinct) = distinct.filter(|distinct| distinct.triples > 0) else {
            let bound = u8::from(subject) + u8::from(object);
            let size =
                if bound > 0 { size.min(UNKNOWN_FAN_OUT / f64::from(bound).powi(4)) } else { size };
            return if predicate { size / UNKNOWN_FAN_OUT } else { size };
        };
        // The statistics may be a little older than the size, so only their ratios are used.
        let all = self.sizes.get(&Pattern::new(None, pattern.predicate, None));
        let growth = all.map_or(1.0, |&all| all.max(1) as f64 / distinct.triples as f64);
        let share =
            |is_bound, terms: u64| if is_bound { (terms as f64 * growth).max(1.0) } else { 1.0 };
        size / share(subject, distinct.subjects) / share(object, distinct.objects)
    }
}

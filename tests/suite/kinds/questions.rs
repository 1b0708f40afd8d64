//! Random searches, each with the answer that a look at all of the model's data gives.

use std::collections::{BTreeMap, BTreeSet};

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use tercet_client::{Term, Triple};
use tercet_proto::v1::search::Query;
use tercet_proto::v1::{self, Hit, TextMode};

use super::api::{Api, membership, parsed, search, second, term, terms, words};
use super::naive::{self, COLOURS, SECONDS, State, WORDS, lexical, order};

const EARTH_METRES: f64 = 6_371_008.8;

pub struct Question {
    predicate: &'static str,
    query: Query,
    /// Every match, with its rank: lower ranks come first, and equal ones in any order.
    matches: Vec<(f64, Hit)>,
}

impl Question {
    /// Requires the model's answer from the store, in whole or up to a limit, and the same count.
    pub async fn ask(mut self, api: &Api, read: Option<v1::ReadOptions>, rng: &mut StdRng) {
        let is_limited = rng.random() || matches!(self.query, Query::Nearest(_));
        let limit = is_limited.then(|| rng.random_range(1..8));
        let request = v1::SearchRequest { read, limit, ..search(self.predicate, self.query) };
        self.matches.sort_by(|one, other| one.0.total_cmp(&other.0));
        let ranks = self.matches.iter().map(|(rank, _)| *rank);
        let ranks: Vec<_> = ranks.take(limit.unwrap_or(u64::MAX) as usize).collect();

        let (hits, count) = tokio::join!(api.hits(request.clone()), api.count(request.clone()));
        let hits = hits.unwrap_or_else(|error| panic!("{request:?}: {error}"));
        assert_eq!(
            (hits.len(), count.unwrap() as usize),
            (ranks.len(), ranks.len()),
            "{request:?}"
        );
        let unscored = |hit: &Hit| Hit { score: None, ..hit.clone() };
        for (hit, due) in hits.iter().zip(ranks) {
            let at = self.matches.iter().position(|(_, one)| unscored(one) == unscored(hit));
            let at = at.unwrap_or_else(|| panic!("{request:?} should not find {hit:?}"));
            let (rank, expected) = self.matches.swap_remove(at);
            let Some(score) = expected.score else {
                assert_eq!(rank, due, "{request:?} has {hit:?} out of order");
                continue;
            };
            // The text index rounds its weights to 16 bits.
            let close = |one: f64, other: f64| (one - other).abs() <= 1e-4 * other.abs();
            assert!(close(hit.score.unwrap(), score), "{request:?}: {hit:?} should score {score}");
            assert!(close(rank, due), "{request:?} has {hit:?} out of order");
        }
    }

    pub fn has_matches(&self) -> bool {
        !self.matches.is_empty()
    }
}

/// One question of each sort, always in the same order.
pub fn questions(state: &State, rng: &mut StdRng) -> Vec<Question> {
    vec![
        range("single", state, rng),
        range("counter", state, rng),
        samples(state, rng),
        seen(state, rng),
        added(state, rng),
        any_pair(state, rng),
        counts(state),
        having(false, state, rng),
        having(true, state, rng),
        within_box(state, rng),
        within_radius(state, rng),
        nearest(state, rng),
        text(TextMode::AllWords, state, rng),
        text(TextMode::Phrase, state, rng),
        text(TextMode::Prefix, state, rng),
    ]
}

fn wire(term: &Term) -> Option<v1::Term> {
    Some(term.as_ref().into())
}

fn hit(triple: &Triple, score: Option<f64>) -> Hit {
    Hit { subject: wire(&triple.subject), value: wire(&triple.object), score, ..Hit::default() }
}

fn each_once<'a>(subjects: impl Iterator<Item = &'a Term>) -> Vec<(f64, Hit)> {
    let hit = |subject| (0.0, Hit { subject: wire(subject), ..Hit::default() });
    BTreeSet::from_iter(subjects).into_iter().map(hit).collect()
}

fn value_range(rng: &mut StdRng) -> v1::ValueRange {
    let bound = if rng.random_ratio(1, 4) { naive::date_time } else { naive::number };
    let mut bounds = [bound(rng), bound(rng)].map(|text| term(&text));
    bounds.sort_by(|one, other| place_of(one).unwrap().total_cmp(&place_of(other).unwrap()));
    let [min, max] = bounds.map(|bound| bound.filter(|_| rng.random_ratio(3, 4)));
    v1::ValueRange { min, max, min_exclusive: rng.random(), max_exclusive: rng.random() }
}

fn place_of(bound: &Option<v1::Term>) -> Option<f64> {
    order(&parsed(bound.clone())?)
}

fn is_within(range: &v1::ValueRange, value: &Term) -> bool {
    let precedes = |low: f64, high: f64, strictly: bool| {
        naive::are_comparable(low, high) && if strictly { low < high } else { low <= high }
    };
    order(value).is_some_and(|value| {
        place_of(&range.min).is_none_or(|min| precedes(min, value, range.min_exclusive))
            && place_of(&range.max).is_none_or(|max| precedes(value, max, range.max_exclusive))
    })
}

fn range(predicate: &'static str, state: &State, rng: &mut StdRng) -> Question {
    let (values, descending) = (value_range(rng), rng.random());
    let sign = if descending { -1.0 } else { 1.0 };
    let matches = state.under(predicate).filter(|triple| is_within(&values, &triple.object));
    let matches = matches.map(|triple| (sign * order(&triple.object).unwrap(), hit(triple, None)));
    let matches = matches.collect();
    let query = Query::Range(v1::RangeSearch { values: Some(values), descending });
    Question { predicate, query, matches }
}

fn time_range(rng: &mut StdRng) -> (Option<v1::TimeRange>, std::ops::Range<i64>) {
    let from = Some(rng.random_range(-SECONDS..=0)).filter(|_| rng.random());
    let until = Some(rng.random_range(0..=SECONDS)).filter(|_| rng.random());
    let times = v1::TimeRange { from: from.and_then(second), until: until.and_then(second) };
    (Some(times), from.unwrap_or(i64::MIN)..until.unwrap_or(i64::MAX))
}

fn samples(state: &State, rng: &mut StdRng) -> Question {
    let (wanted, (times, span), newest_first) =
        (naive::subject(rng), time_range(rng), rng.random());
    let own = state.samples.iter().filter(|(subject, ..)| subject.as_str() == wanted);
    let matches = own.filter(|(_, time, _)| span.contains(time)).map(|(subject, time, value)| {
        let (subject, value, rank) = (wire(subject), wire(value), *time as f64);
        let hit = Hit { subject, value, time: second(*time), ..Hit::default() };
        (if newest_first { -rank } else { rank }, hit)
    });
    let query = Query::Samples(v1::SamplesSearch { subject: term(&wanted), times, newest_first });
    Question { predicate: "timeseries", query, matches: matches.collect() }
}

fn seen(state: &State, rng: &mut StdRng) -> Question {
    use v1::seen_search::Wanted;
    let (times, span) = time_range(rng);
    let wanted = match rng.random_range(0..3) {
        0 => None,
        1 => term(&naive::value("timeseries", rng)).map(Wanted::Value),
        _ => Some(Wanted::Values(value_range(rng))),
    };
    let is_wanted = |value: &Term| match &wanted {
        None => true,
        Some(Wanted::Value(exact)) => wire(value).as_ref() == Some(exact),
        Some(Wanted::Values(range)) => is_within(range, value),
    };
    let found = state.samples.iter().filter(|(_, time, of)| span.contains(time) && is_wanted(of));
    let matches = each_once(found.map(|(subject, ..)| subject));
    let query = Query::Seen(v1::SeenSearch { wanted, times });
    Question { predicate: "timeseries", query, matches }
}

fn added(state: &State, rng: &mut StdRng) -> Question {
    match state.absorbed.iter().choose(rng) {
        Some(triple) => filter_holds(state, triple.subject.as_str(), triple.object.as_str()),
        None => any_pair(state, rng),
    }
}

/// The filter's rate is so low that a false "maybe" would be a fault.
fn any_pair(state: &State, rng: &mut StdRng) -> Question {
    filter_holds(state, &naive::subject(rng), &naive::value("bloom", rng))
}

fn filter_holds(state: &State, subject: &str, object: &str) -> Question {
    let found = state.absorbed.get(&Triple::parse(subject, "bloom", object).unwrap());
    let matches = found.map(|_| (0.0, Hit::default())).into_iter().collect();
    Question { predicate: "bloom", query: membership(subject, object), matches }
}

fn counts(state: &State) -> Question {
    let mut counts = BTreeMap::new();
    state.under("bitmap").for_each(|triple| *counts.entry(&triple.object).or_default() += 1);
    let hit = |(value, n)| (0.0, Hit { value: wire(value), count: Some(n), ..Hit::default() });
    let matches = counts.into_iter().map(hit).collect();
    Question { predicate: "bitmap", query: Query::Counts(v1::CountsSearch {}), matches }
}

fn having(all: bool, state: &State, rng: &mut StdRng) -> Question {
    let values: Vec<_> =
        (0..rng.random_range(1..=3)).map(|_| *COLOURS.choose(rng).unwrap()).collect();
    let qualifies = |subject: &&Term| {
        let facts = values.iter().map(|value| Triple::parse(subject.as_str(), "bitmap", value));
        let held = facts.filter(|fact| state.triples.contains(fact.as_ref().unwrap())).count();
        if all { held == values.len() } else { held > 0 }
    };
    let matches = each_once(state.under("bitmap").map(|triple| &triple.subject).filter(qualifies));
    let query = if all { Query::AllOf } else { Query::AnyOf };
    Question {
        predicate: "bitmap",
        query: query(v1::ValuesSearch { values: terms(&values) }),
        matches,
    }
}

fn points(state: &State) -> impl Iterator<Item = (&Triple, v1::Point)> {
    state.under("geo").map(|triple| {
        let text = lexical(&triple.object);
        let (x, y) = text["POINT(".len()..text.len() - 1].split_once(' ').unwrap();
        (triple, v1::Point { longitude: x.parse().unwrap(), latitude: y.parse().unwrap() })
    })
}

/// From the straight line between two points, through the globe.
fn metres(one: v1::Point, other: v1::Point) -> f64 {
    let [one, other] = [one, other].map(|point| {
        let (longitude, latitude) = (point.longitude.to_radians(), point.latitude.to_radians());
        [latitude.cos() * longitude.cos(), latitude.cos() * longitude.sin(), latitude.sin()]
    });
    let chord = one.iter().zip(other).map(|(a, b)| (a - b).powi(2)).sum::<f64>().sqrt();
    2.0 * EARTH_METRES * (chord / 2.0).asin()
}

fn within_box(state: &State, rng: &mut StdRng) -> Question {
    let (one, other) = (naive::place(rng), naive::place(rng));
    let (west, east) = (one.longitude, other.longitude);
    let (south, north) = (one.latitude.min(other.latitude), one.latitude.max(other.latitude));
    let eastward = |longitude: f64| (longitude - west).rem_euclid(360.0);
    let inside = points(state).filter(|(_, point)| {
        (south..=north).contains(&point.latitude) && eastward(point.longitude) <= eastward(east)
    });
    let matches = inside.map(|(triple, _)| (0.0, hit(triple, None))).collect();
    let query = Query::WithinBox(v1::BoxSearch { west, south, east, north });
    Question { predicate: "geo", query, matches }
}

fn by_distance(state: &State, centre: v1::Point) -> impl Iterator<Item = (f64, Hit)> {
    let distances = points(state).map(move |(triple, point)| (triple, metres(centre, point)));
    distances.map(|(triple, metres)| (metres, hit(triple, Some(metres))))
}

fn within_radius(state: &State, rng: &mut StdRng) -> Question {
    let (centre, metres) = (naive::place(rng), 10_f64.powf(rng.random_range(5.0..7.3)));
    let inside = by_distance(state, centre).filter(|(distance, _)| *distance <= metres);
    let query = Query::WithinRadius(v1::RadiusSearch { centre: Some(centre), metres });
    Question { predicate: "geo", query, matches: inside.map(|(_, hit)| (0.0, hit)).collect() }
}

fn nearest(state: &State, rng: &mut StdRng) -> Question {
    let centre = naive::place(rng);
    let matches = by_distance(state, centre).collect();
    Question { predicate: "geo", query: Query::Nearest(centre), matches }
}

fn folded(text: &str) -> Vec<&'static str> {
    let fold = |word| WORDS.iter().find(|(spelling, _)| *spelling == word).unwrap().1;
    text.split([' ', ',']).filter(|word| !word.is_empty()).map(fold).collect()
}

fn text(mode: TextMode, state: &State, rng: &mut StdRng) -> Question {
    let mut chosen: Vec<_> =
        (0..rng.random_range(1..=2)).map(|_| *WORDS.choose(rng).unwrap()).collect();
    chosen.dedup_by_key(|(_, word)| *word);
    let (mut spelt, mut wanted): (Vec<_>, Vec<_>) = chosen.into_iter().unzip();
    let prefix = (mode == TextMode::Prefix).then(|| {
        let prefix = &wanted.pop().unwrap()[..rng.random_range(1..=3)];
        *spelt.last_mut().unwrap() = prefix;
        prefix
    });

    let all: Vec<_> = state.under("text").map(|one| (one, folded(&lexical(&one.object)))).collect();
    let score = |literal: &[&str], word: &&str| {
        let having = all.iter().filter(|(_, other)| other.contains(word)).count() as f64;
        let rarity = (1.0 + (all.len() as f64 - having + 0.5) / (having + 0.5)).ln();
        let occurrences = literal.iter().filter(|other| *other == word).count();
        rarity * (occurrences as f64 / literal.len() as f64).sqrt()
    };
    let found = all.iter().filter(|(_, literal)| {
        wanted.iter().all(|word| literal.contains(word))
            && prefix.is_none_or(|prefix| literal.iter().any(|word| word.starts_with(prefix)))
            && (mode != TextMode::Phrase || literal.windows(wanted.len()).any(|run| run == wanted))
    });
    let matches = found.map(|(triple, literal)| {
        // The manual does not fix the rarity of a prefix.
        let total = prefix.is_none().then(|| wanted.iter().map(|word| score(literal, word)).sum());
        (-total.unwrap_or(0.0_f64), hit(triple, total))
    });
    Question { predicate: "text", query: words(&spelt.join(" "), mode), matches: matches.collect() }
}

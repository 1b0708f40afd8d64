//! `timeseries`.

use std::collections::BTreeSet;

use tercet_model::{MAX_TERM_BYTES, Operation};
use tercet_proto::Timestamp;
use tercet_proto::v1::search::Query;
use tercet_proto::v1::seen_search::Wanted;

use super::*;
use crate::{Entry, Step};

pub fn samples(subject: &str, times: Option<v1::TimeRange>, newest_first: bool) -> Query {
    Query::Samples(v1::SamplesSearch { subject: Some(sent(subject)), times, newest_first })
}

fn sample(micros: i64, value: &Term, tag: u64) -> Term {
    kind("timeseries").sample(micros, value.as_ref(), tag).unwrap().unwrap()
}

fn timestamp(nanos: i64) -> Timestamp {
    const SECOND: i64 = 1_000_000_000;
    Timestamp { seconds: nanos.div_euclid(SECOND), nanos: nanos.rem_euclid(SECOND) as i32 }
}

fn series(found: Vec<Found>) -> Vec<(i64, Term)> {
    found.into_iter().map(|found| (found.hit.micros.unwrap(), found.value.unwrap())).collect()
}

#[test]
fn samples_and_seen_agree_with_a_list() {
    let mut values = ["1", "01", "2.5", "7", "on", "\"a \\\"b\\\"\"@en"].map(term).to_vec();
    values.push(term("7").cid().into());
    let in_range = &values[..3];
    for mut random in seeds(8) {
        let mut cluster = Cluster::new("timeseries", 3);
        let mut model = Vec::new();
        for tag in 0..200 {
            let subject = subject(random.random_range(0..20));
            let (micros, value) = (random.random_range(-8..8), pick(&mut random, &values));
            let triple = [(subject.clone(), sample(micros, &value, tag))];
            cluster.add(&triple);
            if random.random_bool(0.2) {
                cluster.write(Operation::Retract, &triple);
            } else {
                model.push((subject, micros, value));
            }
        }
        for _ in 0..40 {
            let mut nanos = || Some(random.random_range(-18..18) * 500).filter(|_| random.random());
            let (from, until) = (nanos(), nanos());
            let times =
                Some(v1::TimeRange { from: from.map(timestamp), until: until.map(timestamp) });
            let during = model.iter().filter(|(_, micros, _)| {
                from.is_none_or(|from| from <= micros * 1000)
                    && until.is_none_or(|until| micros * 1000 < until)
            });

            let (who, newest_first) = (subject(random.random_range(0..21)), random.random());
            let found = series(cluster.search(&samples(who.as_str(), times, newest_first)));
            assert!(found.is_sorted_by_key(|(micros, _)| if newest_first {
                -micros
            } else {
                *micros
            }));
            let expected = during.clone().filter(|sample| sample.0 == who);
            assert_eq!(sorted(found), sorted(expected.map(|sample| (sample.1, sample.2.clone()))));

            let value = pick(&mut random, &values);
            let range = v1::ValueRange { max: Some(sent("2.5")), ..Default::default() };
            for wanted in [None, Some(Wanted::Value(sent(&value))), Some(Wanted::Values(range))] {
                let expected = during.clone().filter(|sample| match wanted {
                    None => true,
                    Some(Wanted::Value(_)) => sample.2.cid() == value.cid(),
                    Some(Wanted::Values(_)) => in_range.contains(&sample.2),
                });
                let expected: BTreeSet<_> = expected.map(|sample| sample.0.clone()).collect();
                let query = Query::Seen(v1::SeenSearch { wanted, times });
                assert_eq!(subjects(cluster.search(&query)), sorted(expected), "{query:?}");
            }
        }
    }
}

#[test]
fn any_value_and_time_come_back_as_they_went_in() {
    let (first, last) = (-62_135_596_800_000_000, 253_402_300_799_999_999);
    let mut values = ["Alice Smith", "<a:b#c>", "_:b", "\"\\n\\\\\"", "-1e3"].map(term).to_vec();
    values.extend([typed("1", "decimal"), typed("on", "integer"), typed("1 ", "integer")]);
    for (value, micros) in values.into_iter().zip([first, last, -1, 0].into_iter().cycle()) {
        let mut cluster = Cluster::new("timeseries", 1);
        cluster.add(&[(subject(0), sample(micros, &value, u64::MAX))]);
        assert_eq!(series(cluster.search(&samples("s0", None, false))), [(micros, value)]);
    }
    let refuses = |micros, value: &str| {
        kind("timeseries").sample(micros, term(value).as_ref(), 0).unwrap().is_err()
    };
    assert!([i64::MIN, first - 1, last + 1, i64::MAX].iter().all(|&micros| refuses(micros, "1")));
    assert!(refuses(0, &"a".repeat(MAX_TERM_BYTES)));
}

#[test]
fn people_can_write_samples() {
    let literal = |text| term(&format!("\"{text}\"^^<urn:tercet:sample>"));
    let mut cluster = Cluster::new("timeseries", 1);
    cluster.add(&[(subject(0), literal("1970-01-01T01:00:01.0000019+01:00 http://a/b"))]);
    let found = series(cluster.search(&samples("<urn:tercet:name:s0>", None, false)));
    assert_eq!(found, [(1_000_001, term("<http://a/b>"))]);
    for text in ["", "1970-01-01T00:00:00Z", "today 5", "99999999999-01-01T00:00:00Z 5"] {
        assert!(cluster.kind.check(literal(text).as_ref()).is_err(), "{text}");
    }
}

#[test]
fn retention_names_each_old_sample_once() {
    let mut cluster = Cluster::of(kind_with("timeseries", "retention_days", "0.5").unwrap(), 1);
    cluster.add(&[-5, 9, 10, 11].map(|micros| (subject(0), sample(micros, &term("1"), 0))));
    let expired = |now| {
        let keys = cluster.kind.expired(now);
        keys.map_or(0, |keys| cluster.shards[0].entries.range(Entry::with_keys(keys)).count())
    };
    assert_eq!([i64::MIN, 0, 43_200_000_010, i64::MAX].map(expired), [0, 0, 2, 4]);
    assert_eq!(kind("timeseries").expired(i64::MAX), None);
}

#[test]
fn a_page_of_long_values_ends_early_and_loses_none() {
    let value = term(&"a".repeat(400_000));
    let mut cluster = Cluster::new("timeseries", 1);
    cluster.add(&(0..7).map(|time| (subject(0), sample(time, &value, 0))).collect::<Vec<_>>());
    let query = &samples("s0", None, true);
    let step = Step { query, tally: &[], after: &[], limit: 100, count: false };
    assert_eq!(cluster.kind.search(&step, &cluster.shards[0]).unwrap().hits.len(), 3);
    assert_eq!(cluster.search(query).len(), 7);
}

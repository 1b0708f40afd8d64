//! `single` and `counter`.

use std::collections::BTreeMap;

use tercet_model::Operation;
use tercet_proto::v1::search::Query;

use super::*;

pub fn between(min: Option<&str>, max: Option<&str>, descending: bool) -> Query {
    let values = v1::ValueRange { min: min.map(sent), max: max.map(sent), ..Default::default() };
    Query::Range(v1::RangeSearch { values: Some(values), descending })
}

/// Numbers in ascending order, then instants. The terms in a row are equal.
fn ladder() -> (Vec<Vec<Term>>, usize) {
    let huge = "1".repeat(50);
    let numbers = format!(
        "-1e999 | -1e300 | -{huge}2 | -{huge}1 | -9223372036854775809 | -9223372036854775808 \
         | -1.0000000000000000002 | -1.0000000000000000001 | -1 -1.0 -01 | -0.5 | -1e-300 \
         | 0 -0 +0.000 -0e0 | 5e-324 | 1e-20 | 2e-20 | 0.1 1e-1 .10 | 0.99 | 1 +1 1e0 \
         | 1.0000000000000000001 | 1.00000000000000000011 1.000000000000000000110 \
         | 1.000000000000000001 | 9.5 | 10 1e1 | 9223372036854775806 | 9223372036854775807 \
         | 9999999999999999999 | 10000000000000000000 1e19 | {huge}1 | {huge}2 | 1e300 | 1e999"
    );
    let instants = "-12000-01-01T00:00:00Z | 0000-02-29T00:00:00Z | 1969-12-31T23:59:59.5Z \
         | 1970-01-01T00:00:00Z 1970-01-01T00:00:00 1969-12-31T24:00:00Z 1969-12-31T19:00:00-05:00 \
         | 1970-01-01T00:00:00.0000000000000000001Z | 1970-01-01T00:00:00.0000000000000000002Z \
         | 2000-01-01T00:00:00Z 1999-12-31T23:30:00.0-00:30 2000-01-01T14:00:00+14:00 \
         | 9999-12-31T23:59:59Z | 10000-01-01T00:00:00Z 9999-12-31T24:00:00Z";
    let rows = |text: &str, read: fn(&str) -> Term| -> Vec<Vec<Term>> {
        text.split('|').map(|row| row.split_whitespace().map(read).collect()).collect()
    };
    let mut ladder = rows(&numbers, term);
    ladder[0].push(typed("-INF", "float"));
    ladder[15].push(typed("0.1", "float"));
    ladder[17].extend([typed("1", "unsignedByte"), typed("1.", "decimal")]);
    let numbers = ladder.len();
    ladder[numbers - 1].push(typed("INF", "double"));
    ladder.extend(rows(instants, |text| typed(text, "dateTime")));
    (ladder, numbers)
}

#[test]
fn bounds_are_exact_even_where_keys_are_not() {
    let (ladder, numbers) = ladder();
    let rung = |value: &Term| ladder.iter().position(|row| row.contains(value)).unwrap();
    let values = ladder.concat();
    for mut random in seeds(8) {
        let mut cluster = Cluster::new("single", 3);
        let model = cluster.churn((0..200).map(|n| (subject(n), pick(&mut random, &values))));
        for _ in 0..60 {
            let class = pick(&mut random, &[0..numbers, 0..numbers, numbers..ladder.len()]);
            let mut bound = || {
                let rung = random.random_range(class.clone());
                let term = sent(pick(&mut random, &ladder[rung]));
                (random.random_bool(0.8).then_some(term), rung, random.random())
            };
            let ((min, low, min_exclusive), (max, high, max_exclusive)) = (bound(), bound());
            let expected = model.iter().filter(|(_, value)| {
                let rung = rung(value);
                (class.contains(&rung) || min.is_none() && max.is_none())
                    && (min.is_none() || rung >= low + usize::from(min_exclusive))
                    && (max.is_none() || rung + usize::from(max_exclusive) <= high)
            });
            let expected = sorted(expected.cloned());
            let values = Some(v1::ValueRange { min, max, min_exclusive, max_exclusive });
            let query = Query::Range(v1::RangeSearch { values, descending: random.random() });
            assert_eq!(triples(&cluster.search(&query)), expected, "{query:?}");
        }
    }
}

#[test]
fn values_are_in_order_to_at_least_nineteen_digits() {
    let (ladder, _) = ladder();
    let value = |term: &Term| crate::scalar::Scalar::of(term.as_ref()).unwrap();
    for (row, next) in ladder.iter().zip(&ladder[1..]) {
        let (low, high) = (value(&row[0]), value(&next[0]));
        assert!(row.iter().all(|equal| value(equal) == low), "{row:?}");
        assert!(low < high && (low.key < high.key || !low.is_exact() && !high.is_exact()));
    }
}

#[test]
fn single_holds_other_values_without_indexing_them() {
    let dates = [
        "2026-02-29T00:00:00Z",
        "2026-01-01T24:00:01Z",
        "2026-01-01T00:00:60Z",
        "2026-01-01T00:00:00.Z",
        "2026-01-01T00:00:00+15:00",
        "2026-01-01T00:00:00Zé",
        "999999999999-01-01T00:00:00Z",
        "2026-01-01",
    ];
    let mut values = vec![term("alice"), term("\"5\""), typed("1.5", "integer")];
    values.extend(["", ".", "-", "1e3", "--1", "１"].map(|text| typed(text, "decimal")));
    values.extend(["NaN", "inf", "infinity", "e", ""].map(|text| typed(text, "double")));
    values.extend(dates.map(|text| typed(text, "dateTime")));
    let mut cluster = Cluster::new("single", 1);
    cluster.add(&(0..).map(subject).zip(values).collect::<Vec<_>>());
    assert_eq!(triples(&cluster.search(&between(None, None, false))), []);
}

#[test]
fn counters_rank_as_their_saturated_sums_do() {
    let deltas = [1, 1, 5, -1, i64::MAX.into(), i64::MIN.into(), i128::MAX, i128::MIN];
    for mut random in seeds(5) {
        let mut cluster = Cluster::new("counter", 3);
        let mut model = BTreeMap::<Term, i64>::new();
        for _ in 0..300 {
            let (subject, delta) =
                (subject(random.random_range(0..60)), pick(&mut random, &deltas));
            let old = model.get(&subject).map(|&count| Term::from(count));
            let new = cluster.kind.increment(old.as_ref().map(Term::as_ref), delta).unwrap();
            let count = model.entry(subject.clone()).or_default();
            let sum = i128::from(*count) + delta.clamp(-1 << 70, 1 << 70);
            *count = sum.try_into().unwrap_or(if sum < 0 { i64::MIN } else { i64::MAX });
            cluster.write(Operation::Retract, &old.map(|old| (subject.clone(), old)));
            cluster.add(&[(subject, new)]);
        }
        let expected = sorted(model.values()).into_iter().rev().map(|&count| Term::from(count));
        let found = cluster.search(&between(None, None, true));
        assert!(found.into_iter().map(|found| found.value.unwrap()).eq(expected));
        let ones = model.into_iter().filter(|(_, count)| *count == 1).map(|(subject, _)| subject);
        assert_eq!(
            subjects(cluster.search(&between(Some("0.5"), Some("01"), false))),
            sorted(ones)
        );
    }
}

#[test]
fn a_counter_takes_any_spelling_of_a_64_bit_integer() {
    let counter = kind("counter");
    assert_eq!(counter.increment(Some(term("+007").as_ref()), 1), Some(8.into()));
    assert!(counter.check(term("-9223372036854775808").as_ref()).is_ok());
    for misfit in [term("9223372036854775808"), term("1.0"), term("\"1\""), typed("1", "int")] {
        assert!(counter.check(misfit.as_ref()).is_err(), "{misfit}");
    }
}

#[test]
fn a_range_or_a_top_reads_only_what_it_returns() {
    let mut cluster = Cluster::new("counter", 1);
    cluster.add(&(0..5000).map(|n| (subject(n), Term::from(n as i64 / 100))).collect::<Vec<_>>());
    assert_eq!(cluster.first(&between(None, None, true), 10, 10).len(), 10);
    assert_eq!(cluster.reads(), (10, 0));
    assert_eq!(cluster.first(&between(Some("7"), Some("8"), false), 999, 999).len(), 200);
    assert_eq!(cluster.reads(), (200, 0));
    assert_eq!((cluster.count(&between(Some("1"), None, false)), cluster.reads()), (4900, (0, 0)));
}

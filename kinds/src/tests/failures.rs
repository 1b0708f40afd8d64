//! Bad definitions, bad queries and bad storage.

use tercet_proto::Timestamp;
use tercet_proto::v1::TextMode::{AllWords, Prefix};
use tercet_proto::v1::search::Query;

use super::bitmap::COUNTS;
use super::bloom::membership;
use super::geo::{nearest, within_box, within_radius};
use super::range::between;
use super::text::text;
use super::timeseries::samples;
use super::*;
use crate::{KindError, Page, Step};

/// Each query, with its kind, on a shard where it has one hit.
fn examples() -> impl Iterator<Item = (&'static str, Cluster, Query)> {
    let (point, sample) = ("\"POINT(1 2)\"", "\"2026-01-31T09:30:00Z 5\"^^<urn:tercet:sample>");
    let five = || v1::ValuesSearch { values: vec![sent(5)] };
    let examples = [
        ("single", "5", between(None, None, false)),
        ("counter", "5", between(Some("1"), None, true)),
        ("timeseries", sample, samples("s0", None, true)),
        ("timeseries", sample, Query::Seen(Default::default())),
        ("bloom", "5", membership(&(subject(0), term("5")))),
        ("bitmap", "5", COUNTS),
        ("bitmap", "5", Query::AnyOf(five())),
        ("bitmap", "5", Query::AllOf(five())),
        ("geo", point, within_box(0.0, 0.0, 5.0, 5.0)),
        ("geo", point, within_radius((0.0, 0.0), 1e6)),
        ("geo", point, nearest((0.0, 0.0))),
        ("text", "\"word\"", text("word", AllWords)),
        ("text", "\"word\"@en", text("wo", Prefix)),
    ];
    examples.into_iter().map(|(name, value, query)| {
        let mut cluster = Cluster::new(name, 1);
        cluster.add(&[(subject(0), term(value))]);
        assert_eq!(cluster.first(&query, 5, 5).len(), 1);
        (name, cluster, query)
    })
}

fn step(cluster: &Cluster, query: &Query, after: &[u64]) -> Result<Page, KindError> {
    let step = Step { query, tally: &[1, 1], after, limit: 5, count: false };
    cluster.kind.search(&step, &cluster.shards[0])
}

#[test]
fn a_bad_definition_is_refused_with_what_would_do() {
    assert!(!kind("").has_index());
    let unknown = crate::build(&"é".repeat(999), &Default::default()).err().unwrap().0;
    assert!(unknown.len() < 200 && unknown.ends_with("timeseries, bloom, bitmap, geo, text"));
    for (name, parameter, value, cause) in [
        ("set", "size", "1", "no parameter `size`; it takes none"),
        ("bloom", "rate", "1", "it takes false_positive_rate"),
        ("bloom", "false_positive_rate", "0", "from 0.000001 to 0.5"),
        ("bloom", "false_positive_rate", "NaN", "must be a number"),
        ("timeseries", "retention_days", "-1", "more than 0"),
        ("timeseries", "retention_days", "inf", "must be a number"),
    ] {
        let refusal = kind_with(name, parameter, value).err().unwrap().0;
        assert!(refusal.contains(cause), "{refusal}");
    }
}

#[test]
fn a_bad_query_is_refused_with_the_cause() {
    let date = typed("2026-01-01T00:00:00Z", "dateTime");
    let times =
        v1::TimeRange { from: Some(Timestamp { seconds: 0, nanos: i32::MAX }), until: None };
    for (name, query, cause) in [
        ("single", between(Some("alice"), None, false), "must be a number"),
        ("single", between(Some("1"), Some(date.as_str()), false), "both"),
        ("counter", between(Some("<open"), None, false), "invalid term"),
        ("timeseries", Query::Samples(Default::default()), "needs a subject"),
        ("timeseries", samples("s0", Some(times), false), "nanos"),
        ("bloom", Query::Membership(Default::default()), "needs a subject"),
        ("bitmap", Query::AllOf(Default::default()), "1 to 10,000"),
        ("geo", within_box(f64::NAN, 0.0, 1.0, 1.0), "longitudes"),
        ("geo", within_box(0.0, 2.0, 1.0, 1.0), "south"),
        ("geo", within_radius((0.0, 0.0), f64::NAN), "radius"),
        ("geo", Query::WithinRadius(Default::default()), "centre"),
        ("geo", nearest((0.0, f64::INFINITY)), "latitudes"),
        ("geo", nearest((0.0, 0.0)), "needs a limit"),
        ("text", text(" ... ", Prefix), "1 to 128 words"),
        ("text", text(&"a ".repeat(129), AllWords), "1 to 128 words"),
        ("text", Query::Text(v1::TextSearch { text: "a".into(), mode: 9 }), "mode"),
    ] {
        let refusal = kind(name).plan(&query, None).unwrap_err().0;
        assert!(refusal.contains(cause), "{refusal}");
    }
}

#[test]
fn a_kind_refuses_the_queries_of_others() {
    for (owner, _, query) in examples() {
        for name in ["set", "single", "counter", "timeseries", "bloom", "bitmap", "geo", "text"] {
            let shared = matches!((owner, name), ("single" | "counter", "single" | "counter"));
            let accepted = kind(name).plan(&query, Some(1)).is_ok();
            assert_eq!(accepted, owner == name || shared);
            assert_eq!(step(&Cluster::new(name, 1), &query, &[]).is_ok(), accepted);
        }
    }
}

#[test]
fn a_position_is_refused_unless_it_has_the_right_length() {
    for (_, cluster, query) in examples() {
        let length = step(&cluster, &query, &[]).unwrap().hits[0].position.len();
        for word in [0, 1, u64::MAX] {
            for words in 1..7 {
                let page = step(&cluster, &query, &vec![word; words]);
                assert_eq!(page.is_ok(), words == length, "{query:?}");
            }
        }
    }
}

#[test]
fn a_failing_shard_is_an_error_and_not_an_empty_answer() {
    for (_, mut cluster, query) in examples() {
        cluster.shards[0].broken = true;
        assert!(matches!(step(&cluster, &query, &[]), Err(KindError::Storage(_))), "{query:?}");
    }
}

#[test]
fn unreadable_blobs_and_objects_are_reported_as_corrupt() {
    let mut reported = Vec::new();
    for (name, mut cluster, query) in examples() {
        cluster.shards[0].blobs.values_mut().for_each(|blob| blob.truncate(5));
        cluster.shards[0].terms.values_mut().for_each(|text| *text = term("rubbish"));
        if matches!(step(&cluster, &query, &[]), Err(KindError::Corrupt(_))) {
            reported.push(name);
        }
    }
    // The other queries read neither.
    assert_eq!(reported.join(" "), "timeseries bitmap bitmap bitmap geo geo geo text");
}

//! What does not suit a kind is refused, and a fault inside one is never an empty answer.

use std::fs;

use tercet_proto::v1::search::Query;
use tercet_proto::v1::{self, TextMode};
use tonic::Code;

use super::api::*;
use crate::harness::*;

const REFUSED: &[Code] = &[Code::FailedPrecondition];

#[tokio::test]
async fn a_wrong_value_or_operation_is_refused_naming_the_predicate_and_its_kind() {
    let store = Router::serve(&[]).await;
    let api = Api::of(&store);
    let kinds = [
        ("age", "single"),
        ("owns", "counter"),
        ("heat", "timeseries"),
        ("saw", "bloom"),
        ("tag", "bitmap"),
        ("at", "geo"),
        ("says", "text"),
    ];
    api.register(&kinds).await;
    let kinds = [&kinds[..], &[("knows", "set")]].concat();
    let naming = |predicate: &str| {
        let (_, kind) = kinds.iter().find(|(name, _)| *name == predicate).unwrap();
        format!("{predicate} has the kind {kind}")
    };
    let asserting = |text: &str| write_request("", &[triple("good knows too"), triple(text)]);
    let mut writes = Vec::new();
    for (predicate, value) in [
        ("owns", "\"many\""),
        ("owns", "1.5"),
        ("owns", "9223372036854775808"),
        ("heat", "21"),
        ("at", "paris"),
        ("at", "\"POINT(0 91)\""),
        ("at", "\"LINESTRING(0 0, 1 1)\""),
        ("says", "42"),
        ("says", "<urn:x>"),
    ] {
        writes.push((predicate, asserting(&format!("a {predicate} {value}"))));
    }
    for &(predicate, kind) in &kinds {
        if kind != "counter" {
            writes.push((predicate, incrementing([increment("a", predicate, 1)])));
        }
        if kind != "timeseries" {
            writes.push((predicate, appending([sample("a", predicate, None, "1")])));
        }
    }
    let increments = vec![increment("a", "owns", 1)];
    writes.push(("owns", v1::TransactRequest { increments, ..asserting("a owns 1") }));
    let before = api.client.status().await.unwrap().tx;
    for (predicate, write) in writes {
        let refusal = assert_fails(api.write(write).await, REFUSED, &naming(predicate));
        assert_eq!(outcome(&refusal), Some("not-committed"));
    }
    assert_eq!(api.client.status().await.unwrap().tx, before);
    assert_eq!(export(&api.client).await, []);

    for (query, takers) in [
        (every_value(), &["single", "counter"][..]),
        (samples_of("a"), &["timeseries"]),
        (membership("a", "b"), &["bloom"]),
        (Query::Counts(v1::CountsSearch {}), &["bitmap"]),
        (Query::WithinBox(v1::BoxSearch::default()), &["geo"]),
        (words("word", TextMode::AllWords), &["text"]),
    ] {
        for (predicate, kind) in &kinds {
            let answer = api.hits(search(predicate, query.clone())).await;
            if takers.contains(kind) {
                assert_eq!(answer.unwrap(), []);
            } else {
                assert_fails(answer, REFUSED, &naming(predicate));
            }
        }
    }

    for (definition, cause) in [
        (kind("tree"), "tree"),
        (kind_with("bloom", "false_positive_rate", 0.9), "false_positive_rate"),
        (kind_with("timeseries", "retention_days", 0), "retention_days"),
        (kind_with("geo", "retention_days", 1), "retention_days"),
    ] {
        assert_fails(api.define(&[("new", definition)]).await, &[Code::InvalidArgument], cause);
    }
    let twice = [("new", kind("geo")), ("new", kind("text"))];
    assert_fails(api.define(&twice).await, &[Code::InvalidArgument], "twice");
}

#[tokio::test]
async fn a_bloom_filter_is_never_listed_retracted_reverted_or_laid_over_data() {
    const NAMING: &str = "saw has the kind bloom";
    let store = Router::serve(&[]).await;
    let api = Api::of(&store);
    let (used, absorbed) = ([triple("a used b")], numbered("saw", 0..200));
    add(&api.client, &used).await;
    assert_fails(api.define(&[("used", kind("bloom"))]).await, REFUSED, "a used b");
    api.register(&[("saw", "bloom")]).await;
    add(&api.client, &absorbed).await;

    for text in ["? saw ?", "<urn:item:0> saw ?", "<urn:item:0> saw \"value 0\""] {
        assert_fails(drain(store.rpc().query(query_request(text)).await).await, REFUSED, NAMING);
        let retract_patterns = vec![(&pattern(text)).into()];
        let sweep = v1::TransactRequest { retract_patterns, ..Default::default() };
        assert_fails(api.write(sweep).await, REFUSED, NAMING);
    }
    let retract = v1::TransactRequest { retracts: packed(&absorbed), ..Default::default() };
    assert_fails(api.write(retract).await, REFUSED, NAMING);
    for other in [kind("set"), kind("text"), kind_with("bloom", "false_positive_rate", 0.1)] {
        assert_fails(api.define(&[("saw", other)]).await, REFUSED, NAMING);
    }

    assert_eq!(export(&api.client).await, used);
    let maybe = async |subject: &str, object: &str| {
        api.count(search("saw", membership(subject, object))).await.unwrap()
    };
    let mut false_positives = 0;
    for fact in &absorbed {
        assert_eq!(maybe(fact.subject.as_str(), fact.object.as_str()).await, 1, "{fact:?}");
        false_positives += maybe(fact.subject.as_str(), "absent").await;
    }
    assert!(false_positives <= 2, "{false_positives} of 200, at a rate of 0.01");
}

#[tokio::test]
async fn a_search_that_meets_damaged_data_fails() {
    let mut store = Router::serve(&["--shards", "1"]).await;
    let api = Api::of(&store);
    api.register(&[("says", "text")]).await;
    let mut literals = bulky("says", 0..2_000, 1_024);
    for fact in &mut literals {
        fact.object = fact.object.as_str().replacen('"', "\"two words ", 1).parse().unwrap();
    }
    add(&api.client, &literals).await;
    // To count a phrase the kind itself reads every literal, and no hit is spelt out afterwards.
    let phrase =
        v1::SearchRequest { count: true, ..search("says", words("two words", TextMode::Phrase)) };
    assert_eq!(api.count(phrase.clone()).await.unwrap(), 2_000);
    store.service.terminate().await;

    // Most of the file is the literals' text.
    let files = segments(&store.sandbox.path("data/shard-0")).into_iter();
    let file = files.max_by_key(|file| file.metadata().unwrap().len()).unwrap();
    let mut bytes = fs::read(&file).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    fs::write(&file, bytes).unwrap();

    store.restart().await;
    assert_eq!(store.client().query(&pattern("? says ?")).count().await.unwrap().count, 2_000);
    let answer = Api::of(&store).predicates().search(with_deadline(phrase, 3)).await;
    assert_fails(drain(answer).await, NO_ANSWER, "shard 0");
}

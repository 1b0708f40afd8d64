//! The extra indexes of predicate kinds follow their data to other shards.

use tercet_client::{Term, Transaction, Triple, TxId};
use tercet_proto::v1::predicates_client::PredicatesClient;
use tercet_proto::v1::reshape_request::Change;
use tercet_proto::v1::search::Query;
use tercet_proto::v1::{self, Declaration, DefineRequest, Definition, Increment, TransactRequest};

use super::pairs::as_of;
use crate::harness::*;

const SUBJECTS: usize = 120;

fn term(text: &str) -> Option<v1::Term> {
    Some(text.parse::<Term>().unwrap().as_ref().into())
}

/// Gives each predicate a kind.
pub async fn define(store: &Router, kinds: &[(&str, &str)]) {
    let declarations = kinds.iter().map(|&(predicate, kind)| Declaration {
        predicate: term(predicate),
        definition: Some(Definition { kind: kind.into(), ..Default::default() }),
    });
    let request = DefineRequest { declarations: declarations.collect() };
    drain(PredicatesClient::new(store.channel()).define(request).await).await.unwrap();
}

/// Adds 1 to a counter, and returns its new value.
pub async fn increment(store: &Router, subject: &str, predicate: &str) -> i64 {
    let increment = Increment { subject: term(subject), predicate: term(predicate), delta: 1 };
    let request = TransactRequest { increments: vec![increment], ..Default::default() };
    store.rpc().transact(request).await.unwrap().into_inner().counters[0]
}

async fn search(store: &Router, predicate: &str, query: Query, tx: Option<TxId>) -> Vec<v1::Hit> {
    let request = v1::SearchRequest {
        predicate: term(predicate),
        search: Some(v1::Search { query: Some(query) }),
        read: as_of(tx),
        ..Default::default()
    };
    let parts = drain(PredicatesClient::new(store.channel()).search(request).await).await.unwrap();
    parts.into_iter().flat_map(|part| part.hits).collect()
}

fn subjects(hits: Vec<v1::Hit>) -> Vec<String> {
    hits.into_iter().map(|hit| Term::try_from(hit.subject.unwrap()).unwrap().to_string()).collect()
}

/// A triple of each indexed kind. The searches of [`check`] find it only if `n` is even.
fn facts(n: usize) -> [Triple; 5] {
    let (parity, place) = [("even", 10), ("odd", -10)][n % 2];
    let number = n as i64 * place;
    [
        format!("s{n} rank {number}"),
        format!("s{n} tag {parity}"),
        format!("s{n} bio \"number {n} is {parity}\""),
        format!("s{n} place \"POINT({place} {})\"", n / 2),
        format!("s{n} state \"2026-01-01T00:00:00Z {parity}\"^^<urn:tercet:sample>"),
    ]
    .map(|text| triple(&text))
}

async fn check(store: &Router, tx: Option<TxId>, present: std::ops::Range<usize>) {
    let even: Vec<_> = present.filter(|n| n % 2 == 0).map(|n| format!("s{n}")).collect();
    let values = Some(v1::ValueRange { min: term("0"), ..Default::default() });
    let by_rank = Query::Range(v1::RangeSearch { values, descending: false });
    assert_eq!(subjects(search(store, "rank", by_rank, tx).await), even, "rank at {tx:?}");
    let seen = Some(v1::seen_search::Wanted::Value(term("even").unwrap()));
    for (predicate, query) in [
        ("tag", Query::AnyOf(v1::ValuesSearch { values: Vec::from_iter(term("even")) })),
        ("bio", Query::Text(v1::TextSearch { text: "even".into(), ..Default::default() })),
        ("place", Query::WithinBox(v1::BoxSearch { west: 5., south: -1., east: 15., north: 89. })),
        ("state", Query::Seen(v1::SeenSearch { wanted: seen, times: None })),
    ] {
        let found = subjects(search(store, predicate, query, tx).await);
        assert_same(&found, &even, &format!("{predicate} at {tx:?}"));
    }
}

#[tokio::test]
async fn every_kinds_index_answers_the_same_while_and_after_shards_are_added() {
    let store = Router::serve(&["--shards", "2"]).await;
    let client = store.client();
    let kinds = [("rank", "single"), ("tag", "bitmap"), ("bio", "text"), ("place", "geo")];
    define(&store, &[&kinds[..], &[("state", "timeseries"), ("visits", "counter")]].concat()).await;
    let all = |numbers: std::ops::Range<usize>| numbers.flat_map(facts).collect::<Vec<_>>();
    let full = add(&client, &all(0..SUBJECTS)).await;
    client.transact(Transaction::new().retract_all(&all(0..30))).await.unwrap();
    for n in 0..20 {
        increment(&store, &format!("s{n}"), "visits").await;
    }

    store.reshape(Change::Shards(5)).await.unwrap();
    eventually("the shards have been added", async || {
        check(&store, None, 30..SUBJECTS).await;
        store.status().await.activities.pop().map_or(Ok(()), Err)
    })
    .await;
    assert!(store.settled().await.shards[2..].iter().all(|shard| shard.triples > 0));
    check(&store, None, 30..SUBJECTS).await;
    check(&store, Some(full), 0..SUBJECTS).await;

    // Write rules find what was moved, too.
    client.transact(Transaction::new().retract_all(&all(30..60))).await.unwrap();
    check(&store, None, 60..SUBJECTS).await;
    let renamed: Vec<_> = (0..SUBJECTS).map(|n| triple(&format!("s{n} rank none"))).collect();
    add(&client, &renamed).await;
    assert_same(&find(&client, "? rank ?").await, &renamed, "the replaced values");
    for n in 0..20 {
        assert_eq!(increment(&store, &format!("s{n}"), "visits").await, 2);
    }
}

#[tokio::test]
async fn a_bloom_filter_forgets_nothing_when_shards_are_added() {
    let store = Router::serve(&["--shards", "2"]).await;
    define(&store, &[("saw", "bloom")]).await;
    let pair = |n: usize| (format!("s{}", n % 40), format!("o{n}"));
    let triples = |numbers: std::ops::Range<usize>| -> Vec<_> {
        numbers.map(pair).map(|(s, o)| triple(&format!("{s} saw {o}"))).collect()
    };
    let maybes = async |numbers: std::ops::Range<usize>, tx| {
        let mut maybes = Vec::new();
        for (n, (s, o)) in numbers.map(|n| (n, pair(n))) {
            let query = v1::MembershipSearch { subject: term(&s), object: term(&o) };
            if !search(&store, "saw", Query::Membership(query), tx).await.is_empty() {
                maybes.push(n);
            }
        }
        maybes
    };
    let first = add(&store.client(), &triples(0..200)).await;
    let before = maybes(0..400, None).await;
    assert!(before.len() < 220, "{} of 200 absent pairs are maybes", before.len() - 200);

    store.reshape(Change::Shards(5)).await.unwrap();
    assert_eq!(store.settled().await.shards.len(), 5);
    assert_eq!(maybes(0..400, None).await, before);
    add(&store.client(), &triples(200..300)).await;
    assert_eq!(maybes(0..300, None).await, Vec::from_iter(0..300));
    assert_eq!(maybes(0..400, Some(first)).await, before);
}

//! A malformed request is INVALID_ARGUMENT with its cause, and changes nothing.

use futures::stream;
use tercet_client::TxId;
use tercet_model::MAX_TERM_BYTES;
use tercet_proto::v1::{self, term::Value};
use tonic::Code;

use crate::harness::*;

const INVALID: &[Code] = &[Code::InvalidArgument];
const UNBOUND: &str = "needs a subject, a predicate or an object";

fn text(text: &str) -> Option<v1::Term> {
    Some(v1::Term { value: Some(Value::Text(text.into())) })
}

/// Each term, with a phrase of the cause that must be given.
fn malformed_terms() -> Vec<(Option<v1::Term>, &'static str)> {
    vec![
        (text(""), "empty"),
        (text("<http://a"), "must end with >"),
        (text("<no-scheme>"), "needs a scheme"),
        (text("\"open"), "literal"),
        (text("\"a\"@"), "language"),
        (text("?who"), "variable"),
        (text("cid:12"), "32 or 64"),
        (Some(v1::Term { value: Some(Value::Cid(vec![0; 31])) }), "16 or 32"),
        (Some(v1::Term { value: None }), "neither"),
    ]
}

fn plain(terms: [Option<v1::Term>; 3]) -> Option<v1::Triples> {
    let [subject, predicate, object] = terms;
    let good = triple("good good good").as_ref().into();
    Some(v1::Triples { plain: vec![good, v1::Triple { subject, predicate, object }], packed: None })
}

fn packed_parts(text: &str, lengths: &[u32], indexes: &[u32]) -> Option<v1::Triples> {
    let packed =
        v1::PackedTriples { text: text.into(), lengths: lengths.into(), indexes: indexes.into() };
    Some(v1::Triples { plain: Vec::new(), packed: Some(packed) })
}

#[tokio::test]
async fn a_malformed_write_is_refused_whole_with_its_cause() {
    let store = Router::serve(&[]).await;
    let good = || write_request("", &[triple("good good good")]);
    let asserting = |asserts| v1::TransactRequest { asserts, ..good() };
    let sweeping = |retract_patterns| v1::TransactRequest { retract_patterns, ..good() };
    let guarding = |patterns| {
        let guard = Some(v1::Guard { patterns, ..Default::default() });
        v1::TransactRequest { guard, ..good() }
    };
    let by_object = |object| v1::Pattern { object, ..Default::default() };

    let mut cases = vec![
        (asserting(plain([text("\"literal\""), text("p"), text("o")])), "cannot be a subject"),
        (asserting(plain([text("s"), text("_:blank"), text("o")])), "cannot be a predicate"),
        (asserting(plain([text("s"), text("p"), None])), "an object"),
        (asserting(plain([text("s"), text("p"), text(&"a".repeat(MAX_TERM_BYTES + 1))])), "16 MiB"),
        (asserting(packed_parts("s<p", &[1, 2], &[0, 0, 1])), "must end with >"),
        (asserting(packed_parts("s1", &[1, 1], &[1, 0, 0])), "cannot be a subject"),
        (asserting(packed_parts("ab", &[1, 1], &[0, 1])), "multiple of three"),
        (asserting(packed_parts("ab", &[1, 1], &[0, 1, 2])), "index"),
        (asserting(packed_parts("ab", &[1, u32::MAX], &[0, 1, 1])), "length"),
        (asserting(packed_parts("é", &[1, 1], &[0, 1, 1])), "length"),
        (sweeping(vec![v1::Pattern::default()]), UNBOUND),
        (sweeping(vec![by_object(text("o")); 10_001]), "patterns"),
        (guarding(vec![by_object(text("o")); 10_001]), "patterns"),
        (v1::TransactRequest { request_id: vec![1; 129], ..good() }, "128"),
        (v1::TransactRequest { note: "n".repeat(4_097), ..good() }, "note"),
    ];
    for (term, cause) in malformed_terms() {
        let triples = plain([text("s"), text("p"), term.clone()]);
        cases.push((asserting(triples.clone()), cause));
        cases.push((v1::TransactRequest { retracts: triples, ..good() }, cause));
        cases.push((sweeping(vec![by_object(term.clone())]), cause));
        cases.push((guarding(vec![by_object(term)]), cause));
    }
    for (request, cause) in cases {
        let status = assert_fails(store.rpc().transact(request).await, INVALID, cause);
        assert_eq!(outcome(&status), Some("not-committed"), "{status:?}");
    }
    let after = store.client().export().all().await.unwrap();
    assert_eq!((after.tx, after.triples), (TxId(0), Vec::new()));
}

#[tokio::test]
async fn every_read_refuses_a_malformed_term_with_its_cause() {
    let store = Router::serve(&[]).await;
    let mut rpc = store.rpc();
    for (object, cause) in malformed_terms() {
        let bad = v1::Pattern { object, ..Default::default() };
        let pattern = || Some(bad.clone());
        let query = v1::QueryRequest { pattern: pattern(), ..Default::default() };
        assert_fails(drain(rpc.query(query).await).await, INVALID, cause);
        let many = v1::QueryManyRequest { patterns: vec![bad.clone()], ..Default::default() };
        assert_fails(drain(rpc.query_many(many).await).await, INVALID, cause);
        let history = v1::HistoryRequest { pattern: pattern(), read: None };
        assert_fails(drain(rpc.history(history).await).await, INVALID, cause);
        let log = v1::LogRequest { pattern: pattern(), ..Default::default() };
        assert_fails(drain(rpc.log(log).await).await, INVALID, cause);
        let watch = v1::WatchRequest { pattern: pattern(), start: None };
        assert_fails(drain(rpc.watch(watch).await).await, INVALID, cause);
    }
}

#[tokio::test]
async fn a_query_needs_a_bound_position_and_a_bounded_number_of_patterns() {
    let store = Router::serve(&[]).await;
    let mut rpc = store.rpc();
    for query in [query_request("? ? ?"), v1::QueryRequest::default()] {
        assert_fails(drain(rpc.query(query).await).await, INVALID, UNBOUND);
    }
    let bound = v1::Pattern::from(&pattern("a b ?"));
    let many = |patterns| v1::QueryManyRequest { patterns, ..Default::default() };
    let unbound = many(vec![bound.clone(), v1::Pattern::default()]);
    assert_fails(drain(rpc.query_many(unbound).await).await, INVALID, UNBOUND);
    let too_many = many(vec![bound.clone(); 10_001]);
    assert_fails(drain(rpc.query_many(too_many).await).await, INVALID, "patterns");
    drain(rpc.query_many(many(vec![bound; 10_000])).await).await.expect("the limit is allowed");
}

#[tokio::test]
async fn a_cursor_that_is_damaged_or_from_another_pattern_is_refused() {
    let store = Router::serve(&[]).await;
    add(&store.client(), &[numbered("p", 0..20), numbered("q", 0..20)].concat()).await;
    let mut rpc = store.rpc();
    let first_page = v1::QueryRequest { limit: Some(3), ..query_request("? p ?") };
    let cursor = drain(rpc.query(first_page).await).await.unwrap().pop().unwrap().cursor;

    let cut = cursor[..cursor.len() - 1].to_vec();
    for (text, cursor) in [("? q ?", cursor), ("? p ?", cut), ("? p ?", b"nonsense".to_vec())] {
        let query = v1::QueryRequest { cursor: cursor.clone(), ..query_request(text) };
        assert_fails(drain(rpc.query(query).await).await, INVALID, "cursor");
        let start = Some(v1::watch_request::Start::Cursor(cursor));
        let watch = v1::WatchRequest { pattern: Some((&pattern(text)).into()), start };
        assert_fails(drain(rpc.watch(watch).await).await, INVALID, "cursor");
    }
}

#[tokio::test]
async fn a_load_commits_what_came_before_a_malformed_request_and_nothing_after() {
    let store = Router::serve(&[]).await;
    let (before, after) = (numbered("before", 0..100), numbered("after", 0..100));
    let triples = plain([text("s"), text("p"), text("<open")]);
    let bad = v1::LoadRequest { triples, ..Default::default() };
    let requests = [load_request("", &before), bad, load_request("", &after)];

    let mut call = store.rpc().load(stream::iter(requests)).await.unwrap();
    let first = call.get_mut().message().await.unwrap();
    assert_eq!(first, Some(v1::LoadResponse { tx: 1, triples: 100 }));
    let status = assert_fails(call.get_mut().message().await, INVALID, "must end with >");
    assert_eq!(outcome(&status), Some("not-committed"));

    assert_eq!(add(&store.client(), &before).await, TxId(2));
    assert_same(&export(&store.client()).await, &before, "the store");
}

#[tokio::test]
async fn a_malformed_retention_rule_is_refused() {
    use v1::set_retention_request::Rule;
    let store = Router::serve(&[]).await;
    let negative = tercet_proto::Duration { seconds: -1, nanos: 0 };
    for rule in [None, Some(Rule::KeepAll(false)), Some(Rule::Keep(negative))] {
        assert_fails(
            store.rpc().set_retention(v1::SetRetentionRequest { rule }).await,
            INVALID,
            "",
        );
    }
    assert_eq!(store.client().retention().await.unwrap().keep, None);
}

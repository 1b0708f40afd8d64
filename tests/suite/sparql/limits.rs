//! Queries that are too slow, too large or no longer wanted, and the server that outlives them.

use std::fs;
use std::process::Stdio;
use std::time::Duration;

use super::*;
use crate::harness::{eventually, run};

const PAIRS: &str = "?a :n ?i . ?b :n ?j";
/// 10^12 solutions to try, and none to give or to hold.
const FRUITLESS: &str = "?a :n ?i . ?b :n ?j . ?c :n ?k . ?d :n ?l FILTER(?i + ?j + ?k + ?l < 0)";

/// It holds the numbers below 1,000, each linked to the next.
async fn serve_numbers(options: &[&str]) -> Router {
    let store = Router::serve(options).await;
    let facts: String = (0..1000).map(|n| format!(":s{n} :n {n}; :next :s{} . ", n + 1)).collect();
    let file = store.sandbox.path("numbers.ttl");
    fs::write(&file, prefixed(&facts)).unwrap();
    store.cli(&["load", file.to_str().unwrap()]).await.succeeded();
    store
}

async fn assert_unharmed(store: &Router) {
    assert_eq!(select(store, "SELECT (COUNT(*) AS ?n) { ?s ?p ?o }").await, ["2000"]);
    assert!(!store.service.log().contains("panicked"), "{}", store.service.log());
}

/// Waits until the server uses a processor for part of a quarter of a second, or hardly at all.
async fn becomes_busy(store: &Router, busy: bool) {
    let ticks = || -> u64 {
        let stat = fs::read_to_string(format!("/proc/{}/stat", store.service.pid())).unwrap();
        let fields = stat.rsplit(") ").next().unwrap().split(' ');
        fields.skip(11).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum()
    };
    eventually(if busy { "the server works" } else { "the server rests" }, async || {
        let before = ticks();
        tokio::time::sleep(Duration::from_millis(250)).await;
        let used = ticks() - before;
        if (used > 2) == busy { Ok(()) } else { Err(used) }
    })
    .await;
}

#[tokio::test]
async fn work_stops_at_the_time_limit() {
    let store = serve_numbers(&["--query-timeout", "1s"]).await;
    let query = prefixed(&format!("SELECT * {{ {FRUITLESS} }}"));
    let write = format!(
        "CLEAR NAMED; INSERT DATA {{ :a :b :c }}; INSERT {{ ?a :b ?d }} WHERE {{ {FRUITLESS} }}"
    );
    let (plain, raised, written) = tokio::join!(
        store.request("POST /sparql", &[QUERY], &query),
        store.request("POST /sparql?timeout=3600", &[QUERY], &query),
        try_update(&store, &write),
    );
    assert_refused(&plain, 504, "time", "a query");
    assert_refused(&raised, 504, "time", "a query that asks for more than the server's limit");
    assert_refused(&written, 504, "time", "an update");
    becomes_busy(&store, false).await;
    assert_unharmed(&store).await;
}

#[tokio::test]
async fn work_stops_when_its_client_leaves_or_said_it_should() {
    let store = serve_numbers(&["--query-timeout", "1h"]).await;
    let query = prefixed(&format!("SELECT * {{ {FRUITLESS} }}"));
    let brief = store.request("POST /sparql?timeout=0.2", &[QUERY], &query).await;
    assert_refused(&brief, 504, "time", "a query with a limit of its own");
    becomes_busy(&store, false).await;

    tokio::select! {
        reply = store.sparql(&query, TSV) => panic!("it ended: {reply:?}"),
        () = becomes_busy(&store, true) => {}
    }
    becomes_busy(&store, false).await;

    let mut shell = store.command(&["sparql", &query]).stdout(Stdio::null()).spawn().unwrap();
    becomes_busy(&store, true).await;
    shell.kill().await.unwrap();
    becomes_busy(&store, false).await;

    // Its first rows come although it can never end.
    let endless = prefixed(&format!("SELECT * {{ {{ {PAIRS} }} UNION {{ {FRUITLESS} }} }}"));
    let response = store.begin_request("POST /sparql", &[QUERY], endless).await.unwrap();
    assert_eq!(response.status(), 200);
    drop(response);
    becomes_busy(&store, false).await;
    assert_unharmed(&store).await;
}

#[tokio::test]
async fn what_a_query_holds_is_limited_and_what_it_streams_is_not() {
    let store = serve_numbers(&["--query-memory-mb", "8"]).await;
    let many = format!("{PAIRS} . ?c :n ?k");
    let doubling: String =
        (0..40).map(|n| format!("BIND(CONCAT(?v{n}, ?v{n}) AS ?v{}) ", n + 1)).collect();
    let replacing = (0..8).fold("?v".to_owned(), |inner, _| format!("REPLACE({inner}, 'a', ?v)"));
    for query in [
        format!("SELECT * {{ {many} }} ORDER BY ?k ?j ?i"),
        format!("SELECT (COUNT(*) AS ?n) {{ {many} }} GROUP BY ?a ?b ?c"),
        format!("SELECT (COUNT(DISTINCT *) AS ?n) {{ {many} }}"),
        format!("SELECT (COUNT(*) AS ?n) {{ SELECT DISTINCT * {{ {many} }} }}"),
        format!("SELECT (GROUP_CONCAT(STR(?a)) AS ?all) {{ {many} }}"),
        format!("SELECT (STRLEN(?v40) AS ?n) {{ BIND('a' AS ?v0) {doubling} }}"),
        format!("SELECT (STRLEN({replacing}) AS ?n) {{ BIND('{}' AS ?v) }}", "a".repeat(10)),
    ] {
        assert_refused(&try_query(&store, &query).await, 422, "memory", &query);
    }
    let write = format!("INSERT {{ ?a ?b ?c }} WHERE {{ {many} }}");
    assert_refused(&try_update(&store, &write).await, 422, "", &write);

    let text = "x".repeat(500);
    let wide =
        format!("SELECT (CONCAT(STR(?a), STR(?b), '{text}') AS ?t) {{ {PAIRS} }} LIMIT 40000");
    assert_eq!(try_query(&store, &wide).await.with_status(200).lines().count(), 40_001);
    let top = format!("SELECT ?i ?j {{ {PAIRS} FILTER(?i < 300) }} ORDER BY DESC(?i) ?j LIMIT 1");
    assert_eq!(select(&store, &top).await, ["299 0"]);
    assert_unharmed(&store).await;
}

#[tokio::test]
async fn deep_and_huge_requests_get_an_error_and_the_server_lives() {
    let store = serve_numbers(&["--query-timeout", "2s"]).await;
    let nested = |depth, [before, open, core, close, after]: [&str; 5]| {
        [before, &open.repeat(depth), core, &close.repeat(depth), after].concat()
    };
    let shapes = [
        ["", "{", "", "}", ""],
        ["", "{ SELECT * { ", "", "} }", ""],
        ["", "OPTIONAL { ", "", "}", ""],
        ["", "FILTER EXISTS { ", "", "}", ""],
        ["FILTER(", "(", "1", ")", ")"],
        ["FILTER(", "STR(", "1", ")", ")"],
        ["FILTER(", "<urn:x:f>(", "1", ")", ")"],
        ["FILTER(", "!(", "true", ")", ")"],
        ["FILTER(1<", "(", "1", ")", ">0)"],
        [":a :p ", "[ :p ", "1", "]", ""],
        [":a :p ", "(", "1", ")", ""],
        [":a ", "(", ":p", ")*", " ?o"],
    ];
    for shape in shapes {
        let pattern = nested(50_000, shape);
        let (query, write) =
            (format!("ASK {{ {pattern} }}"), format!("DELETE {{}} WHERE {{ {pattern} }}"));
        for reply in [try_query(&store, &query).await, try_update(&store, &write).await] {
            assert!([400, 422].contains(&reply.status), "{shape:?}: {reply:?}");
        }
    }

    // A parser that backtracks takes for ever over a modest depth, above all with a mistake in it.
    let modest = shapes.iter().flat_map(|&[before, open, core, close, after]| {
        [core, "~"].map(|core| nested(40, [before, open, core, close, after]))
    });
    // These have no brackets, and are as deep once parsed.
    let chains = [
        ["FILTER(", "1 + ", "1", "", ")"],
        ["FILTER(", "false || ", "true", "", ")"],
        ["FILTER(", "!", "true", "", ")"],
        ["", "{} UNION ", "{}", "", ""],
        ["", "OPTIONAL {} ", "", "", ""],
        ["", "FILTER(true) ", "", "", ""],
        ["", ":a :p [] . ", "", "", ""],
        [":a ", ":p/", ":p", "", " ?o"],
        [":a ", ":p|", ":p", "", " ?o"],
    ];
    for pattern in modest.chain(chains.map(|chain| nested(50_000, chain))) {
        let reply = try_query(&store, &format!("ASK {{ {pattern} }}")).await;
        assert!([200, 400, 422, 504].contains(&reply.status), "{pattern:.100}: {reply:?}");
    }
    becomes_busy(&store, false).await;

    // curl reads a response that comes before its request has all been sent.
    fs::write(store.sandbox.path("huge.rq"), format!("ASK {{}}{}", " ".repeat(80 << 20))).unwrap();
    let mut curl = curl(&store);
    curl.args(["--header", "Content-Type: application/sparql-query", "--data-binary", "@huge.rq"]);
    let shown = run(curl.args(["--write-out", "%{http_code}"])).await.stdout;
    assert!(shown.ends_with("413") && shown.contains("MiB"), "{shown}");
    assert_unharmed(&store).await;
}

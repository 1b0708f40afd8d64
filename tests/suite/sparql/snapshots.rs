//! A query reads one transaction's state, now or in the past.

use std::collections::BTreeSet;

use tercet_client::{Definition, Term, Transaction};

use super::*;
use crate::harness::{form, soon};

async fn query_as_of(store: &Router, query: &str, as_of: &str) -> HttpReply {
    let line = format!("GET /sparql?{}", form(&[("query", &prefixed(query)), ("as_of", as_of)]));
    store.request(&line, &[("accept", TSV)], "").await
}

#[tokio::test]
async fn as_of_reads_the_past_back_to_the_horizon() {
    let store = Router::serve(&[]).await;
    let query = "SELECT ?river { :dante :livesIn/:on ?river }";
    let first = "INSERT DATA { :dante :livesIn :florence . :florence :on :arno }";
    let first = update(&store, first).await;
    let log = store.cli(&["log", &first.to_string(), "--format", "json"]).await.succeeded();
    let last: serde_json::Value = serde_json::from_str(log.lines().last().unwrap()).unwrap();
    let time = last["time"].as_str().unwrap();
    let second = "CLEAR DEFAULT; INSERT DATA { :dante :livesIn :verona . :verona :on :adige }";
    let second = update(&store, second).await;
    assert!(first < second);

    let now = try_query(&store, query).await;
    assert_eq!((tx(&now), rows(&now.body)), (second, vec![":adige".to_owned()]));
    for (as_of, read, river) in [
        (first.to_string(), first, ":arno"),
        (time.to_owned(), first, ":arno"),
        (second.to_string(), second, ":adige"),
    ] {
        let reply = query_as_of(&store, query, &as_of).await;
        assert_eq!((tx(&reply), rows(&reply.body)), (read, vec![river.to_owned()]), "{as_of}");
    }
    let line = format!("POST /sparql?as_of={first}");
    let posted = store.request(&line, &[QUERY, ("accept", TSV)], prefixed(query)).await;
    assert_eq!(rows(&posted.with_status(200)), [":arno"]);

    store.cli(&["retention", "horizon", &second.to_string()]).await.succeeded();
    let gone = query_as_of(&store, query, &first.to_string()).await;
    assert_refused(&gone, 410, "no longer kept", "a read before the horizon");
}

#[tokio::test]
async fn every_part_of_a_query_sees_the_same_transfers() {
    const ACCOUNTS: usize = 16;
    let store = Router::serve(&["--shards", "4"]).await;
    let client = store.client();
    let term = |name: &str| format!("<urn:x:{name}>").parse::<Term>().unwrap();
    let balance = term("balance");
    client.define(&balance, Definition::new("counter")).await.unwrap();
    let open = |n| format!(":a{n} :balance 100; :next :a{} . ", n + 1);
    update(&store, &format!("INSERT DATA {{ {} }}", (0..ACCOUNTS).map(open).collect::<String>()))
        .await;

    let transfer_for_ever = async {
        for n in 0.. {
            let [from, to] = [n, n * 7 + 3].map(|n: usize| term(&format!("a{}", n % ACCOUNTS)));
            let amount = n as i64 + 1;
            let transfer = Transaction::new().increment(&from, &balance, -amount);
            client.transact(transfer.increment(&to, &balance, amount)).await.unwrap();
        }
    };
    // The first account is read at once, and the rest only after a walk of many steps.
    let query = "SELECT (COUNT(*) AS ?n) (SUM(?b) AS ?sum) (SUM(?b * ?b) AS ?mark) {
        { :a0 :balance ?b } UNION { :a0 :next+ ?account . ?account :balance ?b } }";
    let audit = async {
        let mut seen = BTreeSet::new();
        while seen.len() < 30 {
            let reply = try_query(&store, query).await;
            assert!(rows(&reply.body).concat().starts_with("16 1600 "), "{reply:?}");
            let again = query_as_of(&store, query, &tx(&reply).to_string()).await;
            assert_eq!(again.body, reply.body, "Tercet-Tx names another state");
            seen.insert(reply.body);
        }
    };
    tokio::select! {
        () = transfer_for_ever => unreachable!(),
        () = soon("30 states have been read", audit) => {}
    }
}

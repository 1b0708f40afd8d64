//! A request of updates is one serializable transaction, under the rules of predicate kinds.

use futures::future::join_all;

use super::*;
use crate::harness::eventually;

const INCREMENT: &str =
    "DELETE { :c :n ?old } INSERT { :c :n ?new } WHERE { :c :n ?old BIND(?old + 1 AS ?new) }";

/// A conflict certainly wrote nothing, so it is sent again.
async fn update_until_done(store: &Router, update: &str) {
    eventually("an update commits", async || match try_update(store, update).await {
        reply if reply.status == 409 => Err(reply),
        reply => Ok(reply.with_status(204)),
    })
    .await;
}

#[tokio::test]
async fn concurrent_updates_take_effect_as_if_in_turn() {
    let store = &Router::serve(&["--shards", "4"]).await;
    update(store, "INSERT DATA { :c :n 0 }").await;
    let increment = async |_| {
        for _ in 0..10 {
            update_until_done(store, INCREMENT).await;
        }
    };
    join_all((0..5).map(increment)).await;
    assert_eq!(everything(store).await, [":c :n 50"]);

    // No two of these write the same triple: each depends only on an absence.
    for seat in 0..10 {
        let claim = async |guest| {
            let free = format!("FILTER NOT EXISTS {{ ?anyone :sits {seat} }}");
            let claim = format!("INSERT {{ :guest{guest} :sits {seat} }} WHERE {{ {free} }}");
            update_until_done(store, &claim).await;
        };
        join_all((0..5).map(claim)).await;
    }
    let taken = select(store, "SELECT ?seat { ?guest :sits ?seat }").await;
    assert_eq!(taken.concat(), "0123456789");
}

#[tokio::test]
async fn a_request_is_one_transaction_whose_operations_see_those_before() {
    let store = Router::serve(&["--shards", "4"]).await;
    let before = update(&store, "INSERT DATA { :a :next :b . :kept :p 1 . :gone :p 2 }").await;
    let operations = "
        INSERT DATA { :b :next :c . :brief :p 3 };
        INSERT { :a :reaches ?end } WHERE { :a :next+ ?end };
        DELETE WHERE { ?s :p ?o };
        INSERT DATA { :kept :p 1 };
        INSERT { :p :count ?n } WHERE { SELECT (COUNT(*) AS ?n) { ?s :p ?o } };
        DELETE { ?s :next ?o } INSERT { ?o :next ?s } WHERE { ?s :next ?o }";
    assert_eq!(update(&store, operations).await, before + 1);
    let after = [
        ":a :reaches :b",
        ":a :reaches :c",
        ":b :next :a",
        ":c :next :b",
        ":kept :p 1",
        ":p :count 1",
    ];
    assert_eq!(everything(&store).await, after);

    for (ending, status) in [("INSERT DATA { :a :b }", 400), ("CREATE GRAPH :g", 422)] {
        let request = format!("CLEAR DEFAULT; INSERT DATA {{ :new :p 1 }}; {ending}");
        assert_refused(&try_update(&store, &request).await, status, "", ending);
    }
    assert_eq!(everything(&store).await, after);

    let copy = "CLEAR ALL; INSERT DATA { :new :p 1 }; INSERT { ?s :saw ?o } WHERE { ?s ?p ?o }";
    update(&store, copy).await;
    assert_eq!(everything(&store).await, [":new :p 1", ":new :saw 1"]);
}

#[tokio::test]
async fn a_retry_with_its_idempotency_key_takes_effect_once() {
    let store = &Router::serve(&[]).await;
    update(store, "INSERT DATA { :c :n 0 }").await;
    let send = async |key: &str, update: &str| {
        let headers = [UPDATE, ("idempotency-key", key)];
        let reply = store.request("POST /sparql", &headers, prefixed(update)).await;
        assert_eq!(reply.status, 204, "{reply:?}");
        tx(&reply)
    };
    let first = send("first", INCREMENT).await;
    let second = join_all((0..4).map(|_| send("second", INCREMENT))).await;
    assert_eq!(second, [first + 1; 4]);
    assert_eq!(send("first", INCREMENT).await, first);
    assert_eq!(everything(store).await, [":c :n 2"]);

    for _ in 0..2 {
        send("blank", "INSERT DATA { [] :once 1 }").await;
        update(store, "INSERT DATA { _:b :twice 1 }").await;
    }
    assert_eq!(select(store, "SELECT ?p { ?s ?p 1 }").await, [":once", ":twice", ":twice"]);
}

#[tokio::test]
async fn updates_obey_predicate_kinds() {
    let store = Router::serve(&[]).await;
    for (predicate, kind) in [("urn:x:age", "single"), ("urn:x:visits", "counter")] {
        store.cli(&["predicate", "set", predicate, kind]).await.succeeded();
    }
    update(&store, "INSERT DATA { :a :age 1; :visits 10 }").await;
    update(&store, "INSERT DATA { :a :age 2 }").await;
    assert_eq!(store.cli(&["incr", "urn:x:a", "urn:x:visits"]).await.succeeded(), "11\n");
    assert_eq!(everything(&store).await, [":a :age 2", ":a :visits 11"]);

    let replace = "INSERT DATA { :a :age 3 }; INSERT DATA { :a :age 4 };
        INSERT { :a :saw ?age } WHERE { :a :age ?age }";
    update(&store, replace).await;
    let after = [":a :age 4", ":a :saw 4", ":a :visits 11"];
    assert_eq!(everything(&store).await, after);

    let misfit = "INSERT DATA { :a :age 5 }; INSERT DATA { :a :visits 'many' }";
    assert_refused(&try_update(&store, misfit).await, 422, "counter", misfit);
    assert_eq!(everything(&store).await, after);

    // The replaced value does not come back when its successor goes.
    update(&store, "INSERT DATA { :a :age 6 }; DELETE DATA { :a :age 6 }").await;
    assert_eq!(everything(&store).await, after[1..]);
}

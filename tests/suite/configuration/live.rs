//! `/config/promotion_threshold` and `/config/batch_size`.

use futures::future::join_all;
use serde_json::{Value, json};
use tercet_proto::internal::{CommitRequest, StageRequest};

use crate::harness::*;

async fn get(router: &Router, name: &str) -> Value {
    let reply = router.request(&format!("GET /config/{name}"), &[], "").await;
    assert_eq!(reply.media_type(), "application/json");
    serde_json::from_str(&reply.with_status(200)).unwrap()
}

async fn put(router: &Router, name: &str, body: &str) -> HttpReply {
    let headers = [("content-type", "application/json")];
    router.request(&format!("PUT /config/{name}"), &headers, body).await
}

#[tokio::test]
async fn settings_are_checked_and_survive_a_kill() {
    let mut store = Router::serve(&[]).await;
    for (name, default, past_max) in
        [("promotion_threshold", 100, "18446744073709551616"), ("batch_size", 65_536, "65537")]
    {
        let values = ["0", "-1", "1.5", "\"7\"", "null", "true", past_max, "7, \"other\": 1"];
        let values = values.into_iter().chain(["7, \"version\": \"2.0\""]);
        let bodies = values.map(|value| format!("{{\"{name}\": {value}}}"));
        let padded = |spaces| format!("{{\"{name}\": 8{}}}", " ".repeat(spaces));
        assert!(put(&store, name, &padded(64 << 10)).await.with_status(413).contains("64 KiB"));
        for body in bodies.chain(["", "7", "{}", "["].map(String::from)) {
            let refusal = put(&store, name, &body).await.with_status(400);
            assert!(serde_json::from_str::<Value>(&refusal).unwrap()["error"].is_string());
        }
        assert_eq!(get(&store, name).await, json!({name: default, "version": "1.0"}));

        put(&store, name, &padded(60_000)).await.with_status(200);
        let wanted = json!({name: 7, "version": "1.0"});
        let answer = put(&store, name, &wanted.to_string()).await.with_status(200);
        assert_eq!(serde_json::from_str::<Value>(&answer).unwrap(), wanted);
    }
    store.request("GET /config/other", &[], "").await.with_status(404);
    store.cli(&["cluster", "batch-size", "65537"]).await.failed_saying(&["1 to 65536"]);
    store.cli(&["cluster", "promotion-threshold", "0"]).await.failed_saying(&["at least 1"]);

    store.service.kill().await;
    store.restart().await;
    let status = store.cli(&["status", "--json"]).await.succeeded();
    let status: Value = serde_json::from_str(&status).unwrap();
    for name in ["promotion_threshold", "batch_size"] {
        assert_eq!(get(&store, name).await[name], 7);
        assert_eq!(status["settings"][name], 7);
    }
}

#[tokio::test]
async fn the_promotion_threshold_decides_whether_a_large_key_gets_a_value_list() {
    let mut store = Router::serve(&["--shards", "1"]).await;
    let data = store.sandbox.path("data");
    for (threshold, has_list) in [(1_000_000, false), (100, true)] {
        let body = json!({"promotion_threshold": threshold}).to_string();
        put(&store, "promotion_threshold", &body).await.with_status(200);
        let triples = (0..10_000).map(|n| triple(&format!("hub p{threshold} v{n}")));
        add(&store.client(), &triples.collect::<Vec<_>>()).await;
        assert_eq!(find(&store.client(), &format!("hub p{threshold} ?")).await.len(), 10_000);
        // Stopping makes a checkpoint.
        store.service.terminate().await;
        assert_eq!(holds_text(&data, "list_index"), has_list, "at {threshold}");
        store.restart().await;
    }
}

#[tokio::test]
async fn a_batch_size_set_at_one_router_bounds_the_calls_of_another() {
    const WRITES: usize = 64;
    let fleet = Fleet::found_behind_proxies(Shape { nodes: 1, shards: 1, replicas: 1 }, &[]).await;
    let other = fleet.add_router_with("other", 1, &["--inline-bytes", "0"]).await;
    let client = other.client();
    let largest_calls = async |predicate| {
        let mut tap = fleet.proxies.tap(|call| ["Stage", "Commit"].contains(&&*call.method));
        let triples = numbered(predicate, 0..WRITES);
        join_all(triples.chunks(1).map(|one| add(&client, one))).await;
        assert_eq!(find(&client, &format!("? {predicate} ?")).await.len(), WRITES);
        let (mut stage, mut commit) = (0, 0);
        for call in tap.seen() {
            if call.method == "Stage" {
                stage = stage.max(call.message::<StageRequest>().stage.unwrap().slices.len());
            } else {
                commit = commit.max(call.message::<CommitRequest>().commits.len());
            }
        }
        (stage, commit)
    };

    eventually("writes share calls", async || match largest_calls("before").await {
        (3.., 3..) => Ok(()),
        small => Err(small),
    })
    .await;
    put(&fleet.router, "batch_size", r#"{"batch_size": 2}"#).await.with_status(200);
    assert_eq!(get(&other, "batch_size").await["batch_size"], 2);
    let largest = largest_calls("after").await;
    assert!(matches!(largest, (1..=2, 1..=2)), "{largest:?}");
}

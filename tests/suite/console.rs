//! The console works in a real browser, and `/status` agrees with the command line.

use serde_json::Value;

use crate::harness::*;

#[tokio::test]
async fn the_console_works_in_chromium() {
    let python = python();
    let cluster = Cluster::up(&["--nodes", "3", "--shards", "2", "--query-memory-mb", "32"]).await;
    let mut script = cluster.sandbox.command(python);
    script.arg("-B").arg(repository().join("tests/python/console.py"));
    script.arg(format!("http://{}/", cluster.router.http));
    script.arg(repository().join("ops/sample.ttl"));
    script.args([cluster.nodes[&1].pid(), cluster.router.service.pid()].map(|pid| pid.to_string()));
    run(&mut script).await.succeeded();
}

#[tokio::test]
async fn status_agrees_with_the_command_line_and_the_page_has_a_strict_policy() {
    let store = Router::serve(&["--shards", "2"]).await;
    add(&store.client(), &numbered("p", 0..100)).await;
    let status = eventually("both tell the same", async || {
        let printed = store.cli(&["status", "--json"]).await.succeeded();
        let served = store.get("/status").await.unwrap().1;
        let [printed, served]: [Value; 2] =
            [printed, served].map(|json| serde_json::from_str(&json).unwrap());
        if is_part_of(&served, &printed) { Ok(served) } else { Err((served, printed)) }
    })
    .await;
    assert_eq!(status["nodes"][0]["up"], true);
    assert_eq!(status["shards"][1]["leader"], 1);
    assert_eq!(status["shards"][1]["replicas"][0], 1);
    let triples = |shard: usize| status["shards"][shard]["triples"].as_u64().unwrap();
    assert_eq!(triples(0) + triples(1), 100);

    let page = store.request("GET /", &[], "").await;
    let policy = page.header("content-security-policy");
    for rule in ["default-src 'none';", "script-src 'self';", "frame-ancestors 'none';"] {
        assert!(policy.contains(rule), "{rule} is not in {policy}");
    }
    assert_eq!(store.get("/console/nothing.js").await.unwrap().0, 404);
}

/// Whether the two are equal, but for fields that only `whole` has.
fn is_part_of(part: &Value, whole: &Value) -> bool {
    match (part, whole) {
        (Value::Object(part), Value::Object(whole)) => part
            .iter()
            .all(|(name, value)| whole.get(name).is_some_and(|other| is_part_of(value, other))),
        (Value::Array(part), Value::Array(whole)) => {
            part.len() == whole.len() && part.iter().zip(whole).all(|(a, b)| is_part_of(a, b))
        }
        _ => part == whole,
    }
}

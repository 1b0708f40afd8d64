//! The command-line contract: what scripts may rely on.

use std::fs;
use std::process::Stdio;

use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::harness::*;

/// Runs a command line that has no quoted words, and returns its output.
async fn ok(store: &Router, line: &str) -> String {
    store.cli(&line.split(' ').collect::<Vec<_>>()).await.succeeded()
}

fn parse_json(text: &str) -> Value {
    serde_json::from_str(text).unwrap()
}

#[tokio::test]
async fn writes_print_their_transaction_and_reads_print_only_data() {
    let store = Router::serve(&[]).await;
    assert_eq!(ok(&store, "add http://a/s <http://a/p> \"hi\"@EN").await, "1\n");
    assert_eq!(ok(&store, "add alice age -7").await, "2\n");
    assert_eq!(ok(&store, "add bob age 30").await, "3\n");
    assert_eq!(ok(&store, "remove bob age 30").await, "4\n");

    let hi = "<http://a/s> <http://a/p> \"hi\"@en .\n";
    assert_eq!(ok(&store, "query -s http://a/s").await, hi);
    assert_eq!(ok(&store, "query -o \"hi\"@en --format nt").await, hi);
    assert_eq!(ok(&store, "export --as-of 1").await, hi);
    assert_eq!(ok(&store, "export --as-of 0").await, "");

    let age = "\"-7\"^^<http://www.w3.org/2001/XMLSchema#integer>";
    let alice = format!("<urn:tercet:name:alice> <urn:tercet:name:age> {age} .\n");
    assert_eq!(ok(&store, "query -p age").await, alice);
    assert_eq!(ok(&store, "query -o -7 --format tsv").await, format!("alice\tage\t{age}\n"));
    assert_eq!(
        parse_json(&ok(&store, "query -p age --format json").await),
        json!([{"subject": "alice", "predicate": "age", "object": age}])
    );
    let cid = "cid:2bd806c97f0e00af1a1fc3328fa763a9269723c8db8fac4f93af71db186d6e90";
    assert_eq!(ok(&store, &format!("query -s {cid}")).await, alice);

    assert_eq!(ok(&store, "query -s nobody").await, "");
    assert_eq!(ok(&store, "query -p age --count").await, "1\n");
    assert_eq!(ok(&store, "query -p age --count --as-of 3").await, "2\n");
    assert_eq!(ok(&store, "query -p age --as-of 3 --limit 1").await.lines().count(), 1);
}

#[tokio::test]
async fn as_of_takes_a_time_a_date_or_an_age() {
    let store = Router::serve(&[]).await;
    ok(&store, "add a p first").await;
    ok(&store, "add a p second").await;
    let log = ok(&store, "log 1").await;
    let first_commit = log.split('\t').nth(1).unwrap();

    for (moment, count) in [(first_commit, "1\n"), ("2001-01-01", "0\n"), ("1h ago", "0\n")] {
        let output = store.cli(&["query", "-s", "a", "--count", "--as-of", moment]).await;
        assert_eq!(output.succeeded(), count, "{moment}");
    }
}

#[tokio::test]
async fn history_log_and_watch_print_the_same_changes() {
    let store = Router::serve(&[]).await;
    let mut watch = store.command(&["watch", "--to", "4"]);
    let mut watch = watch.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut messages = BufReader::new(watch.stderr.take().unwrap()).lines();
    soon("the watch starts", messages.next_line()).await.unwrap();

    for line in ["add a p x --note why", "add a p x", "add b p y", "remove -s a"] {
        ok(&store, line).await;
    }
    let log = ok(&store, "log").await;
    let without_time = |line: &str| {
        let mut fields: Vec<_> = line.split('\t').collect();
        fields.remove(1);
        fields.join(" ")
    };
    let changes: Vec<_> = log.lines().map(without_time).collect();
    assert_eq!(changes, ["1 assert a p x \"why\"", "3 assert b p y ", "4 retract a p x "]);

    let lines: Vec<_> = log.split_inclusive('\n').collect();
    assert_eq!(ok(&store, "history -s a").await, [lines[0], lines[2]].concat());
    assert_eq!(ok(&store, "log --from 2 --to 3").await, lines[1]);
    let watched = soon("the watch ends", watch.wait_with_output()).await.unwrap();
    assert_eq!(Output::from(watched).succeeded(), log);

    ok(&store, "retention horizon 3").await;
    assert_eq!(ok(&store, "log").await, lines[2]);
    store.cli(&["export", "--as-of", "2"]).await.failed_saying(&["oldest transaction kept is 3"]);
}

#[tokio::test]
async fn a_failure_exits_non_zero_and_says_why_on_standard_error() {
    let store = Router::serve(&[]).await;
    ok(&store, "add a p x").await;
    let nobody = format!("http://{}", store.sandbox.address());
    let cases: [(&[&str], &str); 9] = [
        (&["query"], "tercet export"),
        (&["query", "-s", "cid:12"], "32 or 64"),
        (&["query", "-s", "a", "--as-of", "99"], "99"),
        (&["add", "a", "p", "<open"], "must end with >"),
        (&["add", "1", "p", "x"], "cannot be a subject"),
        (&["add", "a", "p", "y", "--if-unchanged-since", "0"], "Nothing was written"),
        (
            &["add", "a", "p", "y", "--if-unchanged-since=0", "--request-id=r"],
            "This try wrote nothing",
        ),
        (&["load", "absent.nt"], "absent.nt"),
        // The flag takes precedence over the variable, which names a working store.
        (&["status", "--endpoint", &nobody], &nobody),
    ];
    for (arguments, cause) in cases {
        store.cli(arguments).await.failed_saying(&[cause]);
    }
    assert_eq!(export(&store.client()).await, [triple("a p x")]);
}

#[tokio::test]
async fn status_and_the_list_of_members_have_the_promised_shape() {
    let mut cluster = Cluster::up(&[]).await;
    let triples = numbered("p", 0..200);
    add(&cluster.client, &triples).await;
    cluster.settled().await;

    let status = parse_json(&ok(&cluster.router, "status --json").await);
    assert_eq!(status["tx"], 1);
    let shards = status["shards"].as_array().unwrap();
    assert_eq!(shards.len(), 8);
    for (shard, id) in shards.iter().zip(0..) {
        let replicas = shard["replicas"].as_array().unwrap();
        assert!(replicas.len() == 3 && replicas.contains(&shard["leader"]), "{shard}");
        assert_eq!(shard["id"], id);
        assert_eq!(shard["triples"], held_by(&cluster.ring, &[id], &triples).len());
    }

    let listing = fs::read_to_string(cluster.sandbox.path("data/cluster.json")).unwrap();
    let listing = parse_json(&listing);
    let members = listing.as_array().unwrap().iter().map(|m| json!([m["role"], m["id"]]));
    let expected = json!([["node", 1], ["node", 2], ["node", 3], ["node", 4], ["router", 1]]);
    assert_eq!(members.collect::<Value>(), expected);

    cluster.kill(&[4]).await;
    let status = parse_json(&ok(&cluster.router, "status --json").await);
    let nodes = status["nodes"].as_array().unwrap().iter().map(|n| json!([n["id"], n["up"]]));
    assert_eq!(nodes.collect::<Value>(), json!([[1, true], [2, true], [3, true], [4, false]]));
    assert!(ok(&cluster.router, "status").await.contains("4 (down)"));
    cluster.supervisor.assert_running();
}

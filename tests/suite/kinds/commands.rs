//! The commands for predicates and their kinds.

use std::fs;

use serde_json::{Value, json};
use tercet_client::Triple;

use crate::harness::*;

/// Runs a command whose arguments have no spaces.
async fn typed(store: &Router, command: &str) -> Output {
    store.cli(&command.split(' ').collect::<Vec<_>>()).await
}

async fn all_of(store: &Router, commands: &[&str]) {
    for command in commands {
        typed(store, command).await.succeeded();
    }
}

async fn assert_finds(store: &Router, command: &str, expected: &[&str]) {
    let expected: Vec<Triple> = expected.iter().map(|text| triple(text)).collect();
    let (found, expected) = (typed(store, command).await.succeeded(), ntriples(&expected));
    assert_same(&Vec::from_iter(found.lines()), &Vec::from_iter(expected.lines()), command);
}

#[tokio::test]
async fn a_counter_and_a_set_answer_patterns_together() {
    let store = Router::serve(&[]).await;
    all_of(&store, &["predicate set owns counter", "predicate set friendsWith set"]).await;
    all_of(&store, &["add alice owns 5", "add bob owns 3"]).await;
    all_of(&store, &["add alice friendsWith bob", "add charlie friendsWith bob"]).await;
    assert_finds(&store, "query -p owns -o 3", &["bob owns 3"]).await;
    let friendships = ["alice friendsWith bob", "charlie friendsWith bob"];
    assert_finds(&store, "query -o bob", &friendships).await;
    assert_finds(&store, "query -s alice", &["alice owns 5", "alice friendsWith bob"]).await;

    assert_eq!(typed(&store, "incr dave owns").await.succeeded(), "1\n");
    assert_finds(&store, "query -p owns -o 1", &["dave owns 1"]).await;
    assert_eq!(typed(&store, "incr dave owns 5").await.succeeded(), "6\n");
    assert_finds(&store, "query -s dave -p owns", &["dave owns 6"]).await;
    for forgotten in ["query -p owns -o 1", "query -o 1", "exact owns 1"] {
        assert_finds(&store, forgotten, &[]).await;
    }
    assert_eq!(typed(&store, "incr dave owns -7").await.succeeded(), "-1\n");

    assert_finds(&store, "query -s alice --keep owns", &["alice owns 5"]).await;
    let explained = typed(&store, "query -p owns -o 3 --count --explain").await;
    assert!(
        ["POS", "skipped", " ms"].iter().all(|word| explained.stderr.contains(word)),
        "{explained:?}"
    );
    assert_eq!(explained.succeeded(), "1\n");

    typed(&store, "add alice owns lots").await.failed_saying(&["owns", "counter"]);
    typed(&store, "incr alice friendsWith").await.failed_saying(&["friendsWith", "set"]);
    let refused = typed(&store, "predicate set friendsWith counter").await;
    refused.failed_saying(&["alice friendsWith bob"]);
    all_of(&store, &["predicate unset owns", "add bob owns lots"]).await;
    assert_finds(&store, "query -s bob", &["bob owns 3", "bob owns lots"]).await;
}

#[tokio::test]
async fn each_kind_has_commands_for_its_queries() {
    let store = Router::serve(&[]).await;
    for kind in ["single", "timeseries", "bloom", "bitmap", "geo", "text"] {
        typed(&store, &format!("predicate set {kind} {kind}")).await.succeeded();
    }
    let facts = [
        ["a single 1", "b single 2.5", "c single -3"],
        ["a bloom x", "b bloom y", "c bloom z"],
        ["a bitmap red", "a bitmap blue", "b bitmap red"],
        ["a geo \"POINT(179 0)\"", "b geo \"POINT(-179 0)\"", "c geo \"POINT(0 0)\""],
        ["a text \"red fox\"", "b text \"fox, so very red\"", "c text \"foxglove\""],
    ];
    add(&store.client(), &facts.as_flattened().iter().map(|text| triple(text)).collect::<Vec<_>>())
        .await;
    for sample in [
        "a timeseries on --time 2026-01-02",
        "a timeseries off --time 2026-01-01",
        "b timeseries on --time 2026-01-05",
    ] {
        typed(&store, &format!("series append {sample}")).await.succeeded();
    }

    // Each command with a column of its output.
    for (command, column, expected) in [
        ("range single --min -3 --below 2.5", 0, "c a"),
        ("exact single 1.0", 0, "a"),
        ("top single 2", 0, "b a"),
        ("series range a timeseries", 1, "off on"),
        ("series latest a timeseries", 1, "on"),
        ("series seen timeseries --value on --from 2026-01-03", 0, "b"),
        ("maybe a bloom x", 0, "maybe"),
        ("maybe a bloom y", 0, "no"),
        ("bitmap counts bitmap --count", 0, "2"),
        ("bitmap any bitmap red blue --count", 0, "2"),
        ("bitmap all bitmap red blue", 0, "a"),
        ("geo box geo 179.5 -1 -170 1", 0, "b"),
        ("geo radius geo 180 0 112000 --count", 0, "2"),
        ("geo nearest geo -179.5 0 2", 0, "b a"),
        ("text search text RED fox", 0, "a b"),
        ("text search text red fox --phrase", 0, "a"),
        ("text search text foxg --prefix", 0, "c"),
    ] {
        let output = typed(&store, command).await.succeeded();
        let cells: Vec<_> =
            output.lines().map(|line| line.split('\t').nth(column).unwrap()).collect();
        assert_eq!(cells.join(" "), expected, "{command}");
    }
}

#[tokio::test]
async fn an_ontology_is_applied_from_toml_yaml_or_json_in_whole_or_not_at_all() {
    const TOML: &str = r#"
        [predicates]
        owns = "counter"
        heat = { kind = "timeseries", retention_days = 30, no_history = true, reverse = false }"#;
    const YAML: &str = "
        predicates:
          owns: counter
          heat: {kind: timeseries, retention_days: 30, no_history: true, reverse: false}";
    const JSON: &str = r#"{"predicates": {
        "owns": "counter",
        "heat": {"kind": "timeseries", "retention_days": 30, "no_history": true, "reverse": false}}}"#;
    let store = Router::serve(&[]).await;
    let listed = async || {
        let json = typed(&store, "predicate list --json").await.succeeded();
        let fields = ["predicate", "kind", "parameters", "no_history", "reverse", "triples"];
        let row = |one: &Value| Value::from_iter(fields.map(|field| one[field].clone()));
        serde_json::from_str::<Vec<Value>>(&json).unwrap().iter().map(row).collect::<Vec<_>>()
    };
    all_of(&store, &["add alice owns 5"]).await;
    let unregistered = [json!(["owns", "set", {}, false, true, 1])];
    let declared = [
        json!(["heat", "timeseries", {"retention_days": "30"}, true, false, 0]),
        json!(["owns", "counter", {}, false, true, 1]),
    ];

    for (file, text) in [("kinds.toml", TOML), ("kinds.yaml", YAML), ("kinds.json", JSON)] {
        let apply = async |text: &str| {
            fs::write(store.sandbox.path(file), text).unwrap();
            store.cli(&["predicate", "apply", file]).await
        };
        apply(&text.replace("counter", "geo")).await.failed_saying(&[file, "alice owns"]);
        apply(&text.replace("reverse", "revers")).await.failed_saying(&[file, "revers"]);
        assert_eq!(listed().await, unregistered);
        for _ in 0..2 {
            apply(text).await.succeeded();
            assert_eq!(listed().await, declared, "{file}");
        }
        all_of(&store, &["predicate unset owns", "predicate unset heat"]).await;
    }
}

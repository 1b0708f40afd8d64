//! What requests cost, and which are refused.

use std::sync::mpsc;

use super::Memory;
use crate::{Error, Pool, Result, spawn};

fn people(count: usize) -> Memory {
    Memory::of((0..count).flat_map(|n| {
        let friend = format!("x:{}", (n + 1) % count);
        [("x:name", format!("\"{n}\"")), ("x:knows", friend), ("x:team", format!("x:t{}", n % 100))]
            .map(|(predicate, object)| [format!("x:{n}"), predicate.into(), object])
    }))
}

/// The rows of an answer, on a thread with `bytes` of memory.
fn within(bytes: usize, query: String) -> Result<Vec<String>> {
    let (sender, outcome) = mpsc::channel();
    spawn(Pool::new(bytes), move || sender.send(people(100).rows(&query)).unwrap()).unwrap();
    outcome.recv().unwrap()
}

#[test]
fn a_selective_join_reads_little_in_few_calls_whatever_its_shape() {
    let store = people(1000);
    for rest in [
        "?a <x:name> ?n",
        "OPTIONAL { ?a <x:knows> ?b . ?b <x:name> ?n }",
        "FILTER EXISTS { ?a <x:knows> ?b }",
        "MINUS { ?a <x:name> '3' }",
        "{ SELECT ?a (COUNT(*) AS ?n) { ?a <x:knows> ?b } GROUP BY ?a }",
        "?a (<x:knows>/<x:knows>)|<x:none> ?b",
    ] {
        store.calls.set(0);
        store.sent.set(0);
        let rows = store
            .rows(&format!(
                "SELECT * {{ ?a <x:team> <x:t7> {} {rest} }}",
                if rest.starts_with('?') { "." } else { "" }
            ))
            .unwrap();
        assert_eq!(rows.len(), 10, "{rest}");
        assert!(
            store.calls.get() <= 4 && store.sent.get() <= 30,
            "{rest}: {:?}",
            (&store.calls, &store.sent)
        );
    }
}

#[test]
fn a_bound_constant_starts_a_join() {
    let store = people(1000);
    let query = "SELECT ?n { BIND(<x:7> AS ?a) ?a <x:knows>|<x:none> ?b . ?b <x:name> ?n }";
    assert_eq!(store.rows(query).unwrap(), ["\"8\""]);
    assert_eq!(store.sent.get(), 2);
}

#[test]
fn passing_bindings_down_changes_no_answer() {
    let count = |query: &str| people(3).rows(query).unwrap().len();
    assert_eq!(count("SELECT * { ?s ?p ?o FILTER(?s NOT IN ()) }"), 9);
    assert_eq!(count("SELECT DISTINCT ?u { <x:1> ?p ?o { SELECT (UUID() AS ?u) {} } }"), 1);
    let limited = "EXISTS { SELECT ?s { ?s <x:knows> ?o } LIMIT 1 }";
    assert_eq!(count(&format!("SELECT ?s {{ ?s <x:name> ?n FILTER {limited} }}")), 3);
}

#[test]
fn a_large_join_reads_its_pattern_once() {
    let store = people(1000);
    let rows = store.rows("SELECT ?n { ?a <x:knows> ?b . ?b <x:name> ?n }").unwrap();
    assert_eq!(rows.len(), 1000);
    assert!(store.calls.get() <= 3, "{:?}", store.calls);
}

#[test]
fn only_what_must_be_held_counts_towards_the_memory_limit() {
    let pairs = "{ ?a ?p ?b . ?c ?q ?d BIND(CONCAT(STR(?a), STR(?b), STR(?c), STR(?d)) AS ?n) }";
    let run = |form: &str| within(4 << 20, form.replace("{}", pairs));
    assert_eq!(run("SELECT (COUNT(?n) AS ?all) {}").unwrap(), ["90000"]);
    assert_eq!(run("SELECT ?n {} ORDER BY ?n LIMIT 1").unwrap(), ["\"x:00x:00\""]);
    for form in ["SELECT ?n {} ORDER BY ?n", "SELECT DISTINCT ?n {}", "SELECT ?n {} GROUP BY ?n"] {
        assert!(run(form).unwrap_err().to_string().contains("memory"), "{form}");
    }
}

#[test]
fn a_text_that_would_overwhelm_the_parser_is_refused() {
    let nested = |open: &str, depth| {
        format!("ASK {{ FILTER({}1 ?{}) }}", open.repeat(depth), ")".repeat(depth))
    };
    let chain = |link: &str, length| format!("ASK {{ FILTER(1{}) }}", link.repeat(length));
    for text in [
        nested("(", 100_000),
        nested("!(", 60),
        nested("<x:f>(", 60),
        nested("REPLACE(", 60),
        nested("!STR(", 60),
        chain("+1", 50_000),
        format!("SELECT {} {{}}", String::from_iter((0..150_000).map(|n| format!("?v{n} ")))),
        chain("+1", 2_000_000),
        chain("-true", 2_000_000),
        format!("ASK {{ FILTER(1<{}1&&2>1) }}", "(".repeat(100_000)),
        format!("ASK {{ ?s <x:p>+ 1{} }}", ",1".repeat(90_000)),
        format!("ASK {{ ?s (<x:p>{})* ?o }}", "/<x:p>".repeat(90_000)),
        format!(
            "PREFIX p: <x:{}> INSERT DATA {{ p: p: p:{} }}",
            "a".repeat(1 << 20),
            ",p:".repeat(9999)
        ),
    ] {
        let outcome = within(256 << 20, text.clone());
        assert!(matches!(outcome, Err(Error::Refused(_))), "{text:.60}: {outcome:?}");
    }
}

#[test]
fn measuring_a_text_changes_no_meaning() {
    let answer = |body: &str| people(3).rows(&format!("SELECT ?x {{ {body} }}")).unwrap();
    assert_eq!(answer("VALUES ?x { 1 2 3 } FILTER(?x<3&&?x>1)"), ["2"]);
    assert_eq!(answer("VALUES ?x { 1 2 3 } FILTER(?x<=2&&?x>=2)"), ["2"]);
    assert_eq!(answer("VALUES (?x) { (<x:it's#(>) } # (((\n"), ["<x:it's#(>"]);
    assert_eq!(answer(r#"BIND("""a"(<<!!""" AS ?x)"#), [r#""a\"(<<!!""#]);
}

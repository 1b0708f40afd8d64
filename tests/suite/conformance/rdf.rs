//! Turtle and N-Triples, through `tercet load` and `tercet export`.

use tercet_client::{Client, Transaction};

use super::compare::{parse_ntriples, same_graph};
use super::manifest::{Case, cases};
use super::tally::Outcome::{self, Passed};
use super::tally::Tally;
use crate::harness::{Output, Router, export};

#[tokio::test]
#[cfg_attr(not(test_data), ignore = "TERCET_TEST_DATA is not set")]
async fn the_turtle_suite_passes() {
    run("rdf/rdf11/rdf-turtle/manifest.ttl").await.require(&[
        ("TestTurtleEval", Passed, 145),
        ("TestTurtlePositiveSyntax", Passed, 74),
        ("TestTurtleNegativeSyntax", Passed, 94),
    ]);
}

#[tokio::test]
#[cfg_attr(not(test_data), ignore = "TERCET_TEST_DATA is not set")]
async fn the_ntriples_suite_passes() {
    run("rdf/rdf11/rdf-n-triples/manifest.ttl").await.require(&[
        ("TestNTriplesPositiveSyntax", Passed, 41),
        ("TestNTriplesNegativeSyntax", Passed, 29),
    ]);
}

async fn run(manifest: &str) -> Tally {
    let store = Router::serve(&["--shards", "4"]).await;
    let (client, mut tally) = (store.client(), Tally::default());
    for case in cases(manifest) {
        tally.note(&case, check(&store, &client, &case).await);
        let left = export(&client).await;
        if !left.is_empty() {
            client.transact(Transaction::new().retract_all(&left)).await.unwrap();
        }
    }
    tally
}

async fn check(store: &Router, client: &Client, case: &Case) -> Result<Outcome, String> {
    let (file, path) = (&case.action, case.action.path());
    let path = path.to_str().unwrap();
    let load = store.cli(&["load", "--format", file.extension(), "--base", &file.iri, path]).await;
    if case.kind.ends_with("NegativeSyntax") {
        let is_refused = is_refusal_of(&load, path) && export(client).await.is_empty();
        return if is_refused { Ok(Passed) } else { Err(format!("it was not refused: {load:?}")) };
    }
    if !load.status.success() {
        return Err(load.stderr);
    }
    // A syntax test gives no result, but what was loaded must still come back.
    let expected = case.result.as_ref().unwrap_or(file).graph()?;
    same_graph(parse_ntriples(&store.cli(&["export"]).await.succeeded())?, expected)?;
    Ok(Passed)
}

/// An orderly failure that names a line of the file.
fn is_refusal_of(load: &Output, path: &str) -> bool {
    let place = load.stderr.split_once(&format!("{path}:"));
    load.status.code() == Some(1)
        && place.is_some_and(|(_, rest)| rest.starts_with(|first: char| first.is_ascii_digit()))
}

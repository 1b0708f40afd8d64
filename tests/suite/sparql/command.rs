//! `tercet sparql`.

use std::fs::{self, File};

use super::*;
use crate::harness::run;

const SELECT: &str = "SELECT ?o { ?s ?p ?o }";

#[tokio::test]
async fn the_command_gives_the_answers_that_the_endpoint_does() {
    let store = Router::serve(&[]).await;
    let sparql = async |arguments: &[&str]| store.cli(&[&["sparql"], arguments].concat()).await;
    let insert = ["--base", "http://example.org/", "INSERT DATA { <a> <p> 'é' }"];
    let first: u64 = sparql(&insert).await.succeeded().trim().parse().unwrap();
    assert_eq!(everything(&store).await, ["http://example.org/a http://example.org/p \"é\""]);

    for (query, formats) in
        [(SELECT, TABLE_FORMATS), ("CONSTRUCT WHERE { ?s ?p ?o }", GRAPH_FORMATS)]
    {
        for (name, media_type) in formats {
            let printed = sparql(&["--format", name, query]).await.succeeded();
            let served = store.sparql(query, media_type).await.with_status(200);
            assert!(printed.contains('é'), "{name}: {printed}");
            assert_eq!(printed.trim_end(), served.trim_end(), "{name}");
        }
    }

    let file = store.sandbox.path("query.rq");
    fs::write(&file, format!("\u{feff}# Saved by an editor\r\n{SELECT}\r\n")).unwrap();
    let answer = "?o\n\"é\"\n";
    assert_eq!(sparql(&["--format", "tsv", "--file", "query.rq"]).await.succeeded(), answer);
    let mut piped = store.command(&["sparql", "--format", "tsv", "-"]);
    assert_eq!(run(piped.stdin(File::open(&file).unwrap())).await.succeeded(), answer);

    sparql(&["CLEAR DEFAULT"]).await.succeeded();
    assert_eq!(sparql(&["--format", "tsv", SELECT]).await.succeeded(), "?o\n");
    let past = sparql(&["--format", "tsv", "--as-of", &first.to_string(), SELECT]).await;
    assert_eq!(past.succeeded(), answer);

    sparql(&["SELECT *\n{ ?s ?p }"]).await.failed_saying(&["2:"]);
    sparql(&["INSERT DATA {\n<urn:x:a> <urn:x:p> }"]).await.failed_saying(&["2:"]);
    sparql(&["CREATE GRAPH <urn:x:g>"]).await.failed_saying(&["graph"]);
    sparql(&["--format", "ttl", SELECT]).await.failed_saying(&[]);
    sparql(&["--file", "absent.rq"]).await.failed_saying(&["absent.rq"]);
    sparql(&[&insert, ["--as-of", "1"].as_slice()].concat()).await.failed_saying(&[]);
    assert_eq!(everything(&store).await, [""; 0]);
}

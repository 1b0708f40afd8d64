//! The SPARQL endpoint and command. `conformance` has the language itself.

mod clients;
mod command;
mod formats;
mod limits;
mod protocol;
mod shards;
mod snapshots;
mod terms;
mod updates;

use crate::harness::{HttpReply, Router};

const PREFIXES: &str = "PREFIX : <urn:x:> PREFIX xsd: <http://www.w3.org/2001/XMLSchema#>\n";
const TSV: &str = "text/tab-separated-values";
const QUERY: (&str, &str) = ("content-type", "application/sparql-query");
const UPDATE: (&str, &str) = ("content-type", "application/sparql-update");
const FORM: (&str, &str) = ("content-type", "application/x-www-form-urlencoded");

/// Each format's name on the command line and its media type. The first is the default.
const TABLE_FORMATS: [(&str, &str); 4] = [
    ("json", "application/sparql-results+json"),
    ("xml", "application/sparql-results+xml"),
    ("csv", "text/csv"),
    ("tsv", TSV),
];
const GRAPH_FORMATS: [(&str, &str); 4] = [
    ("ttl", "text/turtle"),
    ("nt", "application/n-triples"),
    ("rdfxml", "application/rdf+xml"),
    ("jsonld", "application/ld+json"),
];

fn prefixed(text: &str) -> String {
    format!("{PREFIXES}{text}")
}

async fn try_query(store: &Router, query: &str) -> HttpReply {
    store.sparql(&prefixed(query), TSV).await
}

async fn try_update(store: &Router, update: &str) -> HttpReply {
    store.sparql_update(&prefixed(update)).await
}

async fn select(store: &Router, query: &str) -> Vec<String> {
    let reply = try_query(store, query).await;
    assert_eq!(reply.status, 200, "{query}: {}", reply.body);
    rows(&reply.body)
}

/// Returns its transaction.
async fn update(store: &Router, update: &str) -> u64 {
    let reply = try_update(store, update).await;
    assert_eq!(reply.status, 204, "{update:.500}: {}", reply.body);
    tx(&reply)
}

async fn everything(store: &Router) -> Vec<String> {
    select(store, "SELECT ?s ?p ?o { ?s ?p ?o }").await
}

/// The rows of TSV, sorted, and shortened as in `:alice :age 42`.
fn rows(tsv: &str) -> Vec<String> {
    let shorten = |line: &str| {
        let line =
            line.replace("<urn:x:", ":").replace("<http://www.w3.org/2001/XMLSchema#", "xsd:");
        line.replace(['<', '>'], "").replace('\t', " ")
    };
    let mut rows: Vec<_> = tsv.lines().skip(1).map(shorten).collect();
    rows.sort();
    rows
}

#[track_caller]
fn tx(reply: &HttpReply) -> u64 {
    let tx = reply.header("tercet-tx").parse();
    tx.unwrap_or_else(|_| panic!("it names no transaction: {reply:?}"))
}

/// Requires an error in plain text that has a phrase, in any case.
#[track_caller]
fn assert_refused(reply: &HttpReply, status: u16, phrase: &str, what: &str) {
    let body = format!("{:.500}", reply.body);
    assert_eq!((reply.status, reply.media_type()), (status, "text/plain"), "{what:.200}: {body}");
    let has_phrase = body.to_lowercase().contains(&phrase.to_lowercase());
    assert!(has_phrase && !body.is_empty(), "{what:.200}: {phrase:?} is not in {body:?}");
}

/// curl, pointed at the endpoint and deaf to the user's settings.
fn curl(store: &Router) -> tokio::process::Command {
    let mut curl = store.sandbox.command("curl");
    curl.args(["--disable", "--silent", "--show-error", "--noproxy", "*", &url(store)]);
    curl
}

fn url(store: &Router) -> String {
    format!("http://{}/sparql", store.http)
}

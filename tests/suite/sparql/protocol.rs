//! The SPARQL 1.1 Protocol: the ways to send a request, and what is refused.

use super::*;
use crate::harness::{Decoy, form};

const SELECT: &str = "SELECT ?o { ?s ?p ?o }";
const INSERT: &str = "INSERT DATA { <urn:x:a> <urn:x:p> 1 }";

#[tokio::test]
async fn every_way_to_send_a_request_carries_its_text_unchanged() {
    let store = Router::serve(&[]).await;
    let text = "\"a+b & c=d %41 é 🦀\"";
    let insert = |name: &str| prefixed(&format!("INSERT DATA {{ :{name} :p {text} }}"));
    let labelled = ("content-type", "Application/SPARQL-Update; charset=UTF-8");
    for (content_type, body) in [
        (UPDATE, insert("direct")),
        (labelled, insert("labelled")),
        (FORM, form(&[("update", &insert("form"))])),
    ] {
        assert_eq!(store.request("POST /sparql", &[content_type], body).await.with_status(204), "");
    }

    let query = prefixed(&format!("SELECT ?s {{ ?s :p {text} }}"));
    // Clients add parameters of their own.
    let fields = form(&[("query", &query), ("output", "anything")]);
    let (get, accept) = (format!("GET /sparql?{fields}"), ("accept", TSV));
    for (line, headers, body) in [
        (get.as_str(), [accept].as_slice(), ""),
        ("POST /sparql", &[accept, FORM], &fields),
        ("POST /sparql", &[accept, QUERY], &query),
    ] {
        let answer = store.request(line, headers, body).await.with_status(200);
        assert_eq!(rows(&answer), [":direct", ":form", ":labelled"], "{line} {headers:?}");
    }
}

#[tokio::test]
async fn a_malformed_request_is_refused_and_changes_nothing() {
    let store = Router::serve(&[]).await;
    let (query, insert) = (("query", SELECT), ("update", INSERT));
    for fields in [
        [("other", "")].as_slice(),
        &[query, query],
        &[query, insert],
        &[insert, insert],
        &[("query", INSERT)],
        &[("update", SELECT)],
        &[("query", "SELECT * { <relative> ?p ?o }")],
        &[query, ("as_of", "yesterday")],
        &[query, ("timeout", "soon")],
        &[query, ("timeout", "-1")],
        &[query, ("timeout", "NaN")],
        &[insert, ("as_of", "0")],
    ] {
        let fields = form(fields);
        assert_refused(&store.request("POST /sparql", &[FORM], &fields).await, 400, "", &fields);
        let get = format!("GET /sparql?{fields}");
        assert_refused(&store.request(&get, &[], "").await, 400, "", &get);
    }

    let by_get = format!("GET /sparql?{}", form(&[insert]));
    assert_refused(&store.request(&by_get, &[], "").await, 400, "POST", "an update by GET");
    assert_refused(&store.sparql("SELECT *\n{ ?s ?p }", TSV).await, 400, "2:", "bad syntax");
    for (content_type, body) in [
        (UPDATE, b"INSERT DATA { <urn:x:a> <urn:x:p> '\xe9' }".as_slice()),
        (FORM, b"update=INSERT+DATA+{+<urn:x:a>+<urn:x:p>+'%E9'+}"),
    ] {
        let reply = store.request("POST /sparql", &[content_type], body).await;
        assert_refused(&reply, 400, "UTF-8", content_type.1);
    }
    for headers in [[("content-type", "text/plain")].as_slice(), &[]] {
        let reply = store.request("POST /sparql", headers, INSERT).await;
        assert_refused(&reply, 415, "application/sparql-update", "another type of content");
    }
    // A browser says so when a page of another site posts a form.
    for foreign in [("origin", "http://127.0.0.1:1"), ("sec-fetch-site", "cross-site")] {
        let reply = store.request("POST /sparql", &[FORM, foreign], form(&[insert])).await;
        assert_refused(&reply, 403, "origin", foreign.0);
        assert_eq!(reply.header("tercet-outcome"), "not-committed");
    }
    store.request("PUT /sparql", &[UPDATE], INSERT).await.with_status(405);
    assert_eq!(everything(&store).await, [""; 0]);
}

#[tokio::test]
async fn named_graphs_hold_nothing_and_take_no_writes() {
    let store = Router::serve(&[]).await;
    update(&store, "INSERT DATA { :a :p 1 }").await;
    for write in [
        "INSERT DATA { :b :p 2 GRAPH :g { :b :p 2 } }",
        "DELETE DATA { GRAPH :g { :a :p 1 } }",
        "DELETE WHERE { GRAPH :g { ?s ?p ?o } }",
        "INSERT { GRAPH :g { ?s ?p ?o } } WHERE { ?s ?p ?o }",
        "INSERT { GRAPH ?s { ?s ?p ?o } } WHERE { ?s ?p ?o }",
        "WITH :g DELETE { ?s ?p ?o } WHERE { ?s ?p ?o }",
        "DELETE { ?s ?p ?o } USING :g WHERE { ?s ?p ?o }",
        "CREATE GRAPH :g",
        "DROP GRAPH :g",
        "CLEAR DEFAULT; CLEAR GRAPH :g",
        "MOVE DEFAULT TO :g",
        "MOVE SILENT DEFAULT TO :g",
        "COPY :g TO DEFAULT",
        "MOVE :g TO DEFAULT",
    ] {
        assert_refused(&try_update(&store, write).await, 422, "graph", write);
    }
    for query in ["SELECT * FROM :g { ?s ?p ?o }", "SELECT * FROM NAMED :g { ?s ?p ?o }"] {
        assert_refused(&try_query(&store, query).await, 422, "graph", query);
    }
    for (request, dataset) in [
        (("query", SELECT), "default-graph-uri"),
        (("query", SELECT), "named-graph-uri"),
        (("update", "CLEAR DEFAULT"), "using-graph-uri"),
        (("update", "CLEAR DEFAULT"), "using-named-graph-uri"),
    ] {
        let fields = form(&[request, (dataset, "urn:x:g")]);
        assert_refused(
            &store.request("POST /sparql", &[FORM], fields).await,
            422,
            "graph",
            dataset,
        );
    }
    update(&store, "CLEAR NAMED; DROP NAMED").await;
    assert_eq!(select(&store, "SELECT * { GRAPH ?g { ?s ?p ?o } }").await, [""; 0]);
    assert_eq!(everything(&store).await, [":a :p 1"]);
}

#[tokio::test]
async fn service_and_load_fetch_nothing() {
    let (store, decoy) = (Router::serve(&[]).await, Decoy::listen());
    let (url, file) = (decoy.url(), store.sandbox.path("local.nt"));
    std::fs::write(&file, "<urn:x:local> <urn:x:p> <urn:x:o> .\n").unwrap();
    update(&store, &format!("INSERT DATA {{ :a :at <{url}> }}")).await;

    for pattern in [
        format!("SERVICE <{url}> {{ ?s ?p ?o }}"),
        format!("FILTER NOT EXISTS {{ SERVICE <{url}> {{ ?s ?p ?o }} }}"),
        ":a :at ?at SERVICE ?at { ?s ?p ?o }".into(),
    ] {
        let reply = try_query(&store, &format!("SELECT * {{ {pattern} }}")).await;
        assert_refused(&reply, 422, "SERVICE", &pattern);
        let reply =
            try_update(&store, &format!("INSERT {{ :b :p 1 }} WHERE {{ {pattern} }}")).await;
        assert_refused(&reply, 422, "SERVICE", &pattern);
    }
    let silent = format!("SELECT ?a {{ ?a :at ?at SERVICE SILENT <{url}> {{ ?s ?p ?o }} }}");
    assert_eq!(select(&store, &silent).await, [":a"]);
    for source in [url.clone(), format!("file://{}", file.display())] {
        assert_refused(
            &try_update(&store, &format!("LOAD <{source}>")).await,
            422,
            "LOAD",
            &source,
        );
        update(&store, &format!("LOAD SILENT <{source}>")).await;
    }
    let from = format!("SELECT * FROM <{url}> {{ ?s ?p ?o }}");
    assert_refused(&try_query(&store, &from).await, 422, "graph", &from);

    assert_eq!(everything(&store).await, [format!(":a :at {url}")]);
    decoy.assert_never_called();
}

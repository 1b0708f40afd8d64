//! The clients that people have.

use super::*;
use crate::harness::{python, repository, run};

#[tokio::test]
async fn rdflib_and_sparqlwrapper_write_and_query() {
    let python = python();
    let store = Router::serve(&[]).await;
    for (script, left) in
        [("rdflib_store.py", ":alice :age 43"), ("sparql_wrapper.py", ":bob :name \"Bøb\"@no")]
    {
        let mut client = store.sandbox.command(python);
        client.arg(repository().join("tests/python").join(script)).arg(url(&store));
        run(client.env("no_proxy", "*")).await.succeeded();
        assert_eq!(everything(&store).await, [left], "{script}");
        update(&store, "CLEAR DEFAULT").await;
    }
}

#[tokio::test]
async fn curl_writes_and_queries() {
    let store = Router::serve(&[]).await;
    let send = async |arguments: &[&str]| run(curl(&store).arg("--fail").args(arguments)).await;
    let insert = "update=INSERT DATA { <urn:x:a> <urn:x:p> 'b & c' }";
    assert_eq!(send(&["--data-urlencode", insert]).await.succeeded(), "");
    let direct = "Content-Type: application/sparql-update";
    send(&["--header", direct, "--data-binary", "INSERT DATA { <urn:x:a> <urn:x:p> 1 }"])
        .await
        .succeeded();

    let query = "query=SELECT ?o { ?s ?p ?o } ORDER BY STR(?o)";
    let json = send(&["--get", "--data-urlencode", query]).await.succeeded();
    let json: serde_json::Value = serde_json::from_str(&json).unwrap();
    assert_eq!(json["results"]["bindings"][1]["o"]["value"], "b & c");
    let csv = send(&["--header", "Accept: text/csv", "--data-urlencode", query]).await.succeeded();
    assert_eq!(csv, "o\r\n1\r\nb & c\r\n");
    send(&["--data-urlencode", "query=SELECT"]).await.failed_saying(&["400"]);
}

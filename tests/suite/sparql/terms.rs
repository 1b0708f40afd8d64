//! Terms keep their spelling and their identity.

use super::*;
use crate::harness::{add, export, triple};

#[tokio::test]
async fn three_spellings_of_one_are_three_terms_that_each_equal_one() {
    let store = Router::serve(&["--shards", "4"]).await;
    let insert = r#"INSERT DATA { :a :n "01"^^xsd:integer, 1, "1"^^xsd:unsignedLong }"#;
    update(&store, insert).await;
    assert_eq!(export(&store.client()).await.len(), 3);

    let three = [r#""1"^^xsd:unsignedLong"#, "01", "1"];
    for query in [
        "SELECT ?n { :a :n ?n }",
        "SELECT DISTINCT ?n { :a :n ?n } ORDER BY ?n",
        "SELECT ?n { :a :n ?n FILTER(?n = 1) }",
        "SELECT ?n { :a :n ?n FILTER(?n IN (1.0)) }",
        "SELECT ?n { :a :n ?n . ?s :n ?n }",
        "SELECT ?m { :a :n ?n BIND(?n AS ?m) }",
        "SELECT (COALESCE(?none, IF(true, ?n, 0)) AS ?m) { :a :n ?n }",
        "SELECT (MAX(?n) AS ?m) { :a :n ?n } GROUP BY ?n",
        "SELECT (STRDT(STR(?n), DATATYPE(?n)) AS ?m) { :a :n ?n }",
    ] {
        assert_eq!(select(&store, query).await, three, "{query}");
    }
    assert_eq!(
        select(&store, "SELECT (STR(?n) AS ?s) (DATATYPE(?n) AS ?d) { :a :n ?n }").await,
        [r#""01" xsd:integer"#, r#""1" xsd:integer"#, r#""1" xsd:unsignedLong"#],
    );
    for (query, only) in [
        ("SELECT ?n { :a :n ?n FILTER(sameTerm(?n, 1)) }", "1"),
        ("SELECT ?n { :a :n ?n FILTER(sameTerm(?n, 01)) }", "01"),
        ("SELECT ?n { VALUES ?n { 01 001 } :a :n ?n }", "01"),
        ("SELECT (COUNT(*) AS ?c) { :a :n 1 }", "1"),
        ("SELECT (COUNT(DISTINCT ?n) AS ?c) (SUM(?n) AS ?sum) { :a :n ?n }", "3 3"),
    ] {
        assert_eq!(select(&store, query).await, [only], "{query}");
    }

    update(&store, "INSERT { :b :n ?n } WHERE { :a :n ?n }; DELETE DATA { :a :n 1 }").await;
    assert_eq!(select(&store, "SELECT ?n { :b :n ?n }").await, three);
    assert_eq!(select(&store, "SELECT ?n { :a :n ?n }").await, three[..2]);
}

#[tokio::test]
async fn a_bare_cid_joins_with_its_text() {
    const THINGS: usize = 20;
    let store = Router::serve(&["--shards", "4"]).await;
    let cid = |n| tercet_model::Cid::of(format!("urn:x:thing{n}").as_bytes());
    let facts = (0..THINGS).flat_map(|n| {
        [
            format!("<urn:x:fan{n}> <urn:x:likes> cid:{}", cid(n)),
            format!("<urn:x:thing{n}> <urn:x:n> {n}"),
        ]
    });
    add(&store.client(), &facts.map(|fact| triple(&fact)).collect::<Vec<_>>()).await;
    let liked = select(&store, "SELECT ?thing { ?fan :likes ?thing }").await;
    let is_bare = |thing: &String| thing.starts_with("urn:tercet:cid:");
    assert!(liked.iter().any(is_bare), "every shard knows the text: {liked:?}");

    for pattern in [
        "?fan :likes ?thing . ?thing :n ?n",
        "?thing :n ?n OPTIONAL { ?fan :likes ?thing } FILTER(BOUND(?fan))",
        "?fan :likes/:n ?n",
        "{ SELECT * { ?fan :likes ?thing } LIMIT 99 } { SELECT * { ?thing :n ?n } LIMIT 99 }",
        "?fan :likes ?a . ?b :n ?n FILTER(sameTerm(?a, ?b))",
        "?fan :likes ?a . ?b :n ?n FILTER(?a = ?b)",
        "SELECT DISTINCT ?thing { { ?fan :likes ?thing } UNION { ?thing :n ?n } }",
    ] {
        let count = select(&store, &format!("SELECT (COUNT(*) AS ?count) {{ {pattern} }}")).await;
        assert_eq!(count, [THINGS.to_string()], "{pattern}");
    }
    for n in 0..THINGS {
        let query =
            format!("SELECT * {{ ?fan :likes :thing{n} . <urn:tercet:cid:{}> :n ?n }}", cid(n));
        assert_eq!(select(&store, &query).await, [format!(":fan{n} {n}")]);
    }
}

#[tokio::test]
async fn names_and_blank_nodes_can_be_asked_about_again() {
    let store = Router::serve(&[]).await;
    add(&store.client(), &[triple("alice knows bob")]).await;
    let names = "urn:tercet:name:alice urn:tercet:name:knows urn:tercet:name:bob";
    assert_eq!(everything(&store).await, [names]);
    let rename = "PREFIX n: <urn:tercet:name:>
        DELETE { n:alice ?p ?o } INSERT { n:carol ?p ?o } WHERE { n:alice ?p ?o }";
    update(&store, rename).await;
    assert_eq!(export(&store.client()).await, [triple("carol knows bob")]);

    update(&store, "INSERT DATA { [] :p 1; :q 2 . [] :p 3 }").await;
    let label = select(&store, "SELECT ?node { ?node :q 2 }").await.concat();
    let node = format!("BIND(IRI(CONCAT('urn:tercet:cid:', SHA256('{label}'))) AS ?node)");
    assert_eq!(select(&store, &format!("SELECT ?o {{ {node} ?node :p ?o }}")).await, ["1"]);
}

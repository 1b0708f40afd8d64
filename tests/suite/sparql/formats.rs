//! Content negotiation, and what each format does with awkward text.

use oxrdf::{Literal, Term};
use oxrdfio::{RdfFormat, RdfParser};
use sparesults::{QueryResultsFormat, QueryResultsParser, SliceQueryResultsParserOutput};

use super::*;

const SELECT: &str = "SELECT ?o { ?s ?p ?o }";
const CONSTRUCT: &str = "CONSTRUCT WHERE { ?s ?p ?o }";

/// The objects of a graph, or the first column of a table in any format but CSV.
pub(super) fn objects(media_type: &str, body: &str) -> Result<Vec<Term>, String> {
    if GRAPH_FORMATS.iter().any(|&(_, known)| known == media_type) {
        let format = RdfFormat::from_media_type(media_type).unwrap();
        let quads = RdfParser::from_format(format).for_slice(body);
        return quads.map(|quad| Ok(quad.map_err(|error| error.to_string())?.object)).collect();
    }
    let format = QueryResultsFormat::from_media_type(media_type).unwrap();
    let output = QueryResultsParser::from_format(format).for_slice(body);
    let SliceQueryResultsParserOutput::Solutions(rows) = output.map_err(|e| e.to_string())? else {
        return Err("it is not a table".into());
    };
    rows.map(|row| Ok(row.map_err(|error| error.to_string())?[0].clone())).collect()
}

#[tokio::test]
async fn the_accept_header_chooses_the_format() {
    let store = Router::serve(&[]).await;
    let [json, xml, csv, _] = TABLE_FORMATS.map(|(_, media_type)| media_type);
    let [turtle, ntriples, ..] = GRAPH_FORMATS.map(|(_, media_type)| media_type);
    let either = "text/csv;q=0.5, application/n-triples;q=0.4";
    for (query, accept, chosen) in [
        (SELECT, "*/*", json),
        (SELECT, "text/html,application/xhtml+xml,*/*;q=0.8", json),
        (SELECT, "text/csv;q=0.5, application/sparql-results+xml;q=0.9", xml),
        (SELECT, "*/*;q=0.1, TEXT/CSV; charset=utf-8", csv),
        (SELECT, "*/*, text/csv", csv),
        (SELECT, "text/*, text/csv;q=0", TSV),
        (SELECT, either, csv),
        ("ASK {}", "*/*", json),
        ("ASK {}", xml, xml),
        (CONSTRUCT, "*/*", turtle),
        (CONSTRUCT, either, ntriples),
        ("DESCRIBE <urn:x:a>", "*/*", turtle),
    ] {
        let reply = store.sparql(query, accept).await;
        assert_eq!((reply.status, reply.media_type()), (200, chosen), "{query} as {accept}");
        assert!(reply.header("vary").to_lowercase().contains("accept"), "{reply:?}");
    }
    for (query, default) in [(SELECT, json), (CONSTRUCT, turtle)] {
        assert_eq!(store.request("POST /sparql", &[QUERY], query).await.media_type(), default);
    }
    for (query, accept, offered) in [
        (SELECT, "image/png", json),
        (SELECT, turtle, json),
        (SELECT, "text/csv;q=0", json),
        (CONSTRUCT, csv, turtle),
    ] {
        assert_refused(&store.sparql(query, accept).await, 406, offered, accept);
    }
}

#[tokio::test]
async fn text_stays_text_in_every_format() {
    let store = Router::serve(&[]).await;
    let text = " <b>&amp;]]> \"q\", 'a' \\ \t\r\n é 🦀 ";
    let stored: [Term; 3] = [
        Literal::new_simple_literal(text).into(),
        Literal::new_language_tagged_literal(text, "fr-ca").unwrap().into(),
        Literal::new_typed_literal("01", oxrdf::vocab::xsd::INTEGER).into(),
    ];
    let [a, b, c] = &stored;
    update(&store, &format!("INSERT DATA {{ :a <http://example.org/p> {a}, {b}, {c} }}")).await;
    let tables = TABLE_FORMATS.iter().filter(|(name, _)| *name != "csv").map(|f| (SELECT, f.1));
    for (query, media_type) in tables.chain(GRAPH_FORMATS.iter().map(|f| (CONSTRUCT, f.1))) {
        let reply = store.sparql(query, media_type).await;
        assert_eq!(reply.media_type(), media_type, "{reply:?}");
        let found = objects(media_type, &reply.body).unwrap();
        let is_same = found.len() == stored.len() && stored.iter().all(|term| found.contains(term));
        assert!(is_same, "{media_type}: {found:?}");
    }

    let cells = r#"SELECT ?o { VALUES ?o { "=1+1" "@a" "+a" "-a" -3 "a,\"b\"\nc" "a=b" } }"#;
    let csv = store.sparql(cells, "text/csv").await.with_status(200);
    let expected = ["o", "'=1+1", "'@a", "'+a", "'-a", "-3", "\"a,\"\"b\"\"\nc\"", "a=b", ""];
    assert_eq!(csv.split("\r\n").collect::<Vec<_>>(), expected);
}

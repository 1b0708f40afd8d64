//! Terms come back as they were written, and a bare CID is the same term as its text.

use std::slice;

use tercet_client::{Term, Triple};
use tercet_model::MAX_TERM_BYTES;

use crate::harness::*;

#[tokio::test]
async fn every_kind_of_term_comes_back_as_written_from_memory_and_from_disk() {
    let mut store = Router::serve(&[]).await;
    let objects = [
        "1",
        "01",
        "+1",
        "0",
        "-0",
        "-1",
        "1.0",
        "1e0",
        "9223372036854775807",
        "-9223372036854775808",
        "123456789012345678901234567890",
        "\"1\"",
        "\"\"",
        "\"chat\"@fr",
        "\"chat\"@en-gb",
        r#""a \"quote\", a \\, a \n and a \u0000""#,
        "\"🙂 é\"",
        "\"not a number\"^^<http://www.w3.org/2001/XMLSchema#integer>",
        "<http://example.org/é?q#f>",
        "_:blank",
        "Alice Smith",
        "cid:0123456789abcdef0123456789abcdef",
        "a",
    ];
    let mut triples = Vec::from(objects.map(|object| triple(&format!("a a {object}"))));
    triples.push(triple(&format!("a largest \"{}\"", "x".repeat(MAX_TERM_BYTES - 2))));
    add(&store.client(), &triples).await;

    for _before_and_after_a_restart in 0..2 {
        let client = store.client();
        assert_same(&export(&client).await, &triples, "the export");
        for triple in &triples[..objects.len()] {
            let by_object = masked(triple, [false, false, true]);
            assert_eq!(
                client.query(&by_object).all().await.unwrap().triples,
                slice::from_ref(triple)
            );
        }
        store.service.terminate().await;
        store.restart().await;
    }
}

#[tokio::test]
async fn a_bare_cid_is_the_same_term_as_its_text_and_takes_it_on() {
    let store = Router::serve(&[]).await;
    let client = store.client();
    for object in ["bob", "<http://example.org/bob>", "\"Bob\"@en", "42"] {
        let text = triple(&format!("s{} p{0} {object}", object.len()));
        let bare: Triple = text.each_ref().map(|term| Term::from(term.cid()));
        let read = async |triple| client.query(&masked(triple, [true; 3])).all().await.unwrap();

        let first = client.assert(&bare).await.unwrap().tx;
        assert_eq!(read(&text).await.triples, slice::from_ref(&bare));
        client.assert(&text).await.unwrap();
        assert_eq!(read(&bare).await.triples, slice::from_ref(&text));
        client.assert(&bare).await.unwrap();
        assert_eq!(read(&text).await.triples, slice::from_ref(&text));
        assert_eq!(flatten(&client.log().from(first).all().await.unwrap()).len(), 1);

        client.retract(&bare).await.unwrap();
        assert_eq!(read(&text).await.triples, []);
    }
}

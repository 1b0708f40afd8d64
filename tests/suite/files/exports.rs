//! Every export holds the store's terms exactly, or fails and leaves no file.

use tercet_client::{Term, Triple};

use super::*;

const AWKWARD: [&str; 12] = [
    "alice knows Bob <the> Builder",
    "<a:s?a&b> <http://www.w3.org/1999/02/22-rdf-syntax-ns#type> <a:1>",
    "<a:s> <a:é> 01",
    "<a:s> <a:é> 1",
    "<a:s> <a:é> \"1\"^^<http://www.w3.org/2001/XMLSchema#unsignedLong>",
    "<a:s> <a:é> \"1.\"^^<http://www.w3.org/2001/XMLSchema#decimal>",
    "<a:s> <a:p> \"\"",
    "<a:s> <a:p> \" \\t\"",
    r#"<a:s> <a:p> " <b>&amp; ]]> \"'\\ \r\n\r 🙂"@en-gb"#,
    "_:1 <a:p> _:n1",
    "_:n1 <a:p> cid:0123456789abcdef0123456789abcdef",
    "cid:0123456789abcdef0123456789abcdef été <http://a/../b>",
];

#[tokio::test]
async fn each_rdf_format_loads_back_as_the_same_graph() {
    let store = Store::new().await;
    let (client, triples) = (store.0.client(), AWKWARD.map(triple));
    let tx = add(&client, &triples).await;
    let expected = ntriples(&triples);
    let names = ["a.nt", "a.ttl", "a.rdf", "a.jsonld", "a.nq", "a.trig"];
    store.take().await;
    for name in names {
        store.ok(&format!("export --as-of {tx} --output {name}")).await;
        store.loads(&format!("load {name}"), &expected).await;
        store.ok(&format!("export --output {name}")).await;
        store.loads(&format!("load {name}"), "").await;
    }
    store.write(
        "piped",
        store.run(&format!("export --as-of {tx} --format rdfxml")).await.succeeded(),
    );
    store.loads("load piped", &expected).await;

    store.write("out/a.rdf", "what was there");
    for (text, cause) in [(r#"a:s a:p "\u0001""#, "U+0001"), ("a:s http://e/1 a:o", "<http://e/1>")]
    {
        add(&client, &[triple(text)]).await;
        store.run("export --output out/a.rdf").await.failed_saying(&[cause, "ttl"]);
        store.take().await;
    }
    store.run("export --output out/a.nt.gz").await.failed_saying(&["| gzip"]);
    store.run("export --format hdf5").await.failed_saying(&["--output"]);
    assert_eq!(store.read("out/a.rdf"), b"what was there");
    assert_eq!(files_in(&store.0.sandbox.path("out")).len(), 1);
}

#[tokio::test]
async fn h5py_reads_an_export_with_one_row_for_each_term() {
    let store = Store::new().await;
    let mut triples = [numbered("p", 0..5_000), AWKWARD.map(triple).into()].concat();
    triples.push(triple(r#"a:s a:p "\u0000""#));
    let mut sent = triples.clone();
    // Most shards know each of these values only by its CID.
    for (number, known) in numbered("p", 0..50).into_iter().enumerate() {
        let other = Triple { object: known.object, ..triple(&format!("other{number} q o")) };
        sent.push(Triple { object: Term::from(other.object.cid()), ..other.clone() });
        triples.push(other);
    }
    let tx = add(&store.0.client(), &sent).await.0;

    for (tx, triples) in [(tx, &triples[..]), (0, &[])] {
        store.ok(&format!("export --as-of {tx} --output a.h5")).await;
        let mut reader = store.0.sandbox.command(python());
        reader.arg(repository().join("tests/python/read_export.py"));
        let rows = run(reader.args(["a.h5", &tx.to_string()])).await.succeeded();
        let found = Vec::from_iter(rows.lines().map(|row| triple(&row.replace('\t', " "))));
        assert_same(&found, triples, "what h5py read");
    }
}

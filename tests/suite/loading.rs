//! `tercet load`, from files and pipes, with good input and bad.

use std::fs;
use std::process::Stdio;

use tercet_client::TxId;
use tokio::io::AsyncWriteExt;

use crate::harness::*;

#[tokio::test]
async fn a_load_from_a_pipe_commits_as_it_reads_and_outlives_a_node() {
    let mut cluster = Cluster::up(&[]).await;
    let triples = numbered("piped", 0..10_000);
    let mut load = cluster.router.command(&["load", "--batch-size", "500", "-"]);
    load.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut load = load.spawn().unwrap();

    let mut input = load.stdin.take().unwrap();
    input.write_all(ntriples(&triples[..5_000]).as_bytes()).await.unwrap();
    eventually("a batch is committed", async || {
        if cluster.status().await.tx > TxId(0) { Ok(()) } else { Err("none is") }
    })
    .await;
    cluster.kill(&[cluster.catalog_leader().await]).await;
    input.write_all(ntriples(&triples[5_000..]).as_bytes()).await.unwrap();
    drop(input);

    let output = Output::from(soon("the load ends", load.wait_with_output()).await.unwrap());
    assert_eq!(output.succeeded(), "20\n");
    assert_same(&export(&cluster.client).await, &triples, "the store");
}

#[tokio::test]
async fn a_syntax_error_gives_its_place_and_says_what_was_committed() {
    let store = Router::serve(&[]).await;
    let mut committed = Vec::new();
    for (name, bad_line, place) in [
        ("bad.nt", "<urn:s> <urn:p> oops .\n", "bad.nt:251:17:"),
        ("bad.ttl", "<urn:s> foaf:name 1 .\n", "bad.ttl:251:9:"),
    ] {
        let triples = numbered(name, 0..400);
        let text = ntriples(&triples[..250]) + bad_line + &ntriples(&triples[250..]);
        fs::write(store.sandbox.path(name), text).unwrap();
        let output = store.cli(&["load", "--batch-size", "100", name]).await;

        committed.extend_from_slice(&triples[..200]);
        let last = format!("transaction {}", committed.len() / 100);
        output.failed_saying(&[place, "200 triples", &last]);
        assert_same(&export(&store.client()).await, &committed, "the store");
    }

    fs::write(store.sandbox.path("early.nt"), "nonsense\n").unwrap();
    let output = store.cli(&["load", "early.nt"]).await;
    output.failed_saying(&["early.nt:1:1:", "Nothing was committed"]);
}

#[tokio::test]
async fn an_export_of_names_and_bare_cids_loads_back_as_the_same_terms() {
    let store = Router::serve(&[]).await;
    let triples = [
        triple("alice knows Bob <the> Builder"),
        triple("cid:0123456789abcdef0123456789abcdef été 01"),
        triple(r#"<http://a/s> <http://a/p> "line\nbreak"@en"#),
    ];
    add(&store.client(), &triples).await;
    fs::write(store.sandbox.path("dump.nt"), store.cli(&["export"]).await.succeeded()).unwrap();

    let command = [tercet(), "serve", "--data", "copy", "--shards", "3"];
    let copy = Router::start(&store.sandbox, "copy", &command).await;
    copy.cli(&["load", "dump.nt"]).await.succeeded();
    assert_same(&export(&copy.client()).await, &triples, "the copy");
}

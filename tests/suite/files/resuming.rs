//! `--resume` finishes a load with no duplicate blank nodes.

use std::process::Stdio;

use tercet_client::TxId;
use tokio::io::AsyncWriteExt;

use super::*;

/// Two triples a line. Blank nodes with labels and without span any two batches.
fn statements(numbers: std::ops::Range<usize>) -> String {
    numbers.map(|n| format!("_:n{} <a:p> [ <a:number> {n} ] .\n", n % 7)).collect()
}

/// The id in a failure's advice.
fn id(message: &str) -> &str {
    &message.rsplit_once("--resume ").unwrap().1[..8]
}

#[tokio::test]
async fn a_truncated_archive_or_a_fault_is_mended_and_resumed() {
    let store = Store::new().await;
    let text = statements(0..300);
    store.write("first.nt", "_:x <a:first> _:x .");
    store.write("a.ttl", &text);
    store.compress("a.ttl").await;
    let whole = store.read("a.ttl.gz");
    store.write("a.ttl.gz", &whole[..whole.len() * 3 / 4]);
    let output = store.run("load first.nt a.ttl.gz --batch-size 75").await;
    let message = output.failed_saying(&["a.ttl.gz: ", "truncated", "triples were committed"]);
    let resume = format!("load --resume {}", id(&message));
    store.run(&resume).await.failed_saying(&["truncated", "Nothing more"]);

    store.write("a.ttl.gz", whole);
    let before = store.0.client().status().await.unwrap().tx;
    assert_eq!(store.run(&resume).await.succeeded(), format!("{}\n", before.next()));
    store.held(&format!("_:x <a:first> _:x . {text}"), "after the whole archive").await;
    store.run(&resume).await.failed_saying(&["no unfinished load"]);

    let rest = statements(300..310);
    store.write("a.ttl", format!("{text}oops .\n{rest}"));
    store.run("load a.ttl --batch-size 75").await.failed_saying(&["a.ttl:301:1:", "600 triples"]);
    for changed in [statements(1..310), statements(0..200)] {
        store.write("a.ttl", changed);
        store.run("load --resume a.ttl").await.failed_saying(&["has changed", "Nothing more"]);
    }
    store.write("a.ttl", format!("# A comment changes no triple.\n{text}oops .\n{rest}"));
    let messages = store.loads("load a.ttl --lenient --resume", &statements(0..310)).await;
    assert!(messages.contains("loaded 20 triples"), "{messages}");

    // What the store no longer has is not skipped.
    store.run("load a.ttl --batch-size 75").await.failed_saying(&["600 triples"]);
    store.take().await;
    store.write("a.ttl", &text);
    assert!(store.loads("load --resume a.ttl", &text).await.contains("sent again"));
}

#[tokio::test]
async fn a_file_that_joins_a_folder_before_the_resume_gets_blank_nodes_of_its_own() {
    let store = Store::new().await;
    let text = statements(0..100);
    store.write("folder/b.ttl", format!("{text}oops .\n"));
    store.run("load folder --batch-size 75").await.failed_saying(&["b.ttl:101:", "150 triples"]);

    // It sorts first, and uses a label of the other file.
    store.write("folder/a.ttl", "_:n0 <a:new> 1 .");
    store.write("folder/b.ttl", &text);
    store.loads("load folder --resume", &format!("{text}_:other <a:new> 1 .")).await;
}

#[tokio::test]
async fn a_killed_load_is_resumed() {
    let store = Store::new().await;
    let mut load = store.command("load --batch-size 25 -");
    let mut load = load.stdin(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let mut input = load.stdin.take().unwrap();
    input.write_all(statements(0..200).as_bytes()).await.unwrap();
    eventually("a batch is committed", async || {
        if store.0.client().status().await.unwrap().tx > TxId(0) { Ok(()) } else { Err("none is") }
    })
    .await;
    store.write("all", statements(0..300));
    store.run("load - --resume < all").await.failed_saying(&["still running"]);

    load.kill().await.unwrap();
    store.loads("load - --resume < all", &statements(0..300)).await;
    assert!(files_in(&store.0.sandbox.path("tercet/loads")).is_empty());
}

//! A real file system fills up: writes are refused, reads go on, and it all resumes with room.

use std::fs;
use std::io::Write;

use tercet_client::{ErrorKind, Outcome, Transaction, Triple};

use crate::harness::*;

/// Writes until one is refused, and returns what was acknowledged.
async fn write_until_refused(store: &Router, predicate: &str, bytes: usize) -> Vec<Triple> {
    let (client, mut written) = (store.client(), Vec::new());
    let error = eventually("a write is refused", async || {
        let triples = bulky(predicate, written.len()..written.len() + 100, bytes);
        let write = triples.iter().fold(Transaction::new(), Transaction::assert);
        let refusal = client.transact(write).await.err();
        refusal.ok_or_else(|| written.extend(triples))
    })
    .await;
    assert_eq!((error.kind(), error.outcome()), (ErrorKind::DiskFull, Outcome::NotCommitted));
    written
}

async fn write_once_there_is_room(store: &Router, text: &str) -> Triple {
    let write = async || store.client().transact(Transaction::new().assert(&triple(text))).await;
    eventually("writes resume", write).await;
    triple(text)
}

#[tokio::test]
async fn a_full_disk_refuses_writes_serves_reads_and_recovers() {
    let PrivateDisk { router: store, folder, is_mounted } = PrivateDisk::serve("48m").await;
    if !is_mounted {
        return skip("no private file system is allowed here");
    }
    let mut all = numbered("before", 0..100);
    let first = write_request("first", &all);
    let tx = store.rpc().transact(first.clone()).await.unwrap().into_inner().tx;

    // Something else takes every last byte, at once.
    let mut filler = fs::File::create(folder.join("filler")).unwrap();
    while filler.write_all(&[1; 4096]).is_ok() {}
    all.extend(write_until_refused(&store, "squeezed", 4096).await);
    assert_same(&export(&store.client()).await, &all, "the full store");
    assert_eq!(store.rpc().transact(first).await.unwrap().into_inner().tx, tx, "a retry");
    assert!(store.client().status().await.unwrap().nodes[0].disk_full);
    // Each group learns of it at its own next tick, so the catalog can be later than the shards.
    let refusal = eventually("a small write is refused", async || {
        let subject = format!("late{}", all.len());
        let output = store.cli(&["add", &subject, "b", "c"]).await;
        if !output.status.success() {
            return Ok(output);
        }
        all.push(triple(&format!("{subject} b c")));
        Err(output)
    })
    .await;
    refusal.failed_saying(&["disk of node 1 is full"]);

    filler.set_len(20 << 20).unwrap();
    all.push(write_once_there_is_room(&store, "room at last").await);

    // Now the store fills the disk itself.
    all.extend(write_until_refused(&store, "filling", 4096).await);
    assert_same(&export(&store.client()).await, &all, "the store that is full again");
    filler.set_len(0).unwrap();
    all.push(write_once_there_is_room(&store, "room once more").await);
    assert_same(&export(&store.client()).await, &all, "the store");
    assert!(!store.service.log().contains("reopening"));
}

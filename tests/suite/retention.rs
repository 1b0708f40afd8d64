//! History before the horizon is refused, and its disk space comes back.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tercet_client::{
    Client, ErrorKind, Pattern, RetentionRule, Snapshot, Transaction, Triple, TxId,
};
use tercet_proto::v1;
use tonic::Code;

use crate::harness::*;

/// Replaces the one value of `thing version`.
async fn set_version(client: &Client, number: u64) -> tercet_client::Commit {
    let replace = Transaction::new().retract_matching(&pattern("thing version ?"));
    client.transact(replace.assert(&version(number))).await.unwrap()
}

fn version(number: u64) -> Triple {
    triple(&format!("thing version \"number {number}\""))
}

#[tokio::test]
async fn every_read_before_the_horizon_is_out_of_range_and_names_the_oldest_transaction() {
    let mut store = Router::serve(&[]).await;
    let client = store.client();
    let key = &pattern("thing version ?");
    let first = set_version(&client, 1).await;
    let early_cursor = client.watch(key).start().await.unwrap().next().await.unwrap().cursor;
    for number in 2..=6 {
        set_version(&client, number).await;
    }
    assert_eq!(client.retention().await.unwrap().oldest_tx, TxId(0));
    for asked in [4, 2] {
        let retention = client.set_retention(RetentionRule::Horizon(TxId(asked))).await.unwrap();
        assert_eq!(retention.oldest_tx, TxId(4), "the horizon never moves back");
    }

    for _before_and_after_a_restart in 0..2 {
        let old = Snapshot::AsOf(TxId(3));
        let errors = [
            client.query(key).at(old).all().await.err(),
            client.query(key).at(Snapshot::AsOfTime(first.time)).all().await.err(),
            client.query_many([key]).at(old).all().await.err(),
            client.export().at(old).all().await.err(),
            client.history(key).at(old).all().await.err(),
            client.log().from(TxId(4)).all().await.err(),
            client.watch(key).from(TxId(4)).start().await.err(),
            client.watch(key).after(early_cursor.clone()).start().await.err(),
        ];
        for (index, error) in errors.into_iter().enumerate() {
            let error = error.unwrap_or_else(|| panic!("read {index} was answered"));
            assert_eq!((error.kind(), error.oldest_tx()), (ErrorKind::OutOfRange, Some(TxId(4))));
            assert!(error.to_string().contains("is 4"), "{error}");
        }

        let oldest = client.query(key).at(Snapshot::AsOf(TxId(4))).all().await.unwrap();
        assert_eq!(oldest.triples, [version(4)]);
        let history = client.history(&Pattern::ANY).all().await.unwrap();
        let sizes: Vec<_> = history.iter().map(|set| (set.tx.0, set.changes.len())).collect();
        assert_eq!(sizes, [(5, 2), (6, 2)]);
        assert_eq!(client.log().all().await.unwrap(), history);

        store.service.kill().await;
        store.restart().await;
    }

    // What the guard would have to look at is gone, so it must not pass.
    let guarded = Transaction::new().assert(&version(7)).guard(TxId(1), [key]);
    let kind = client.transact(guarded).await.unwrap_err().kind();
    assert!(matches!(kind, ErrorKind::OutOfRange | ErrorKind::Aborted), "{kind:?}");
}

#[tokio::test]
async fn a_transaction_that_has_not_happened_is_out_of_range() {
    let store = Router::serve(&[]).await;
    let client = store.client();
    set_version(&client, 1).await;
    let future = TxId(2);
    let errors = [
        client.export().at(Snapshot::AsOf(future)).all().await.err(),
        client.query(&pattern("thing version ?")).at(Snapshot::AsOf(future)).all().await.err(),
        client.set_retention(RetentionRule::Horizon(future)).await.err(),
        client
            .transact(Transaction::new().assert(&version(2)).guard(future, [&pattern("a b ?")]))
            .await
            .err(),
    ];
    assert_eq!(
        errors.map(|error| error.map(|error| error.kind())),
        [Some(ErrorKind::OutOfRange); 4]
    );
}

#[tokio::test]
async fn a_keep_rule_moves_the_horizon_by_itself_until_it_is_lifted() {
    let store = Router::serve(&[]).await;
    let client = store.client();
    let keep = Duration::from_secs(1);
    assert_eq!(client.set_retention(RetentionRule::Keep(keep)).await.unwrap().keep, Some(keep));
    set_version(&client, 1).await;
    let last = set_version(&client, 2).await.tx;
    eventually("the horizon reaches the last transaction", async || {
        let retention = client.retention().await.unwrap();
        if retention.oldest_tx == last { Ok(()) } else { Err(retention) }
    })
    .await;
    assert_eq!(export(&client).await, [version(2)]);

    let lifted = client.set_retention(RetentionRule::KeepAll).await.unwrap();
    assert_eq!((lifted.oldest_tx, lifted.keep), (last, None));
}

#[tokio::test]
async fn a_running_export_keeps_its_snapshot_or_fails_clearly() {
    let store = Router::serve(TINY_MEMORY).await;
    let client = store.client();
    // Far more than the buffers between a shard and a reader that has paused.
    let triples = bulky("large", 0..6_000, 4_096);
    for chunk in triples.chunks(500) {
        add(&client, chunk).await;
    }
    let mut call = store.rpc().export(v1::ExportRequest::default()).await.unwrap();
    let mut found = unpacked(call.get_mut().message().await.unwrap().unwrap().triples);

    let shard = store.sandbox.path("data/shard-0");
    let before = segments(&shard);
    assert!(!before.is_empty());
    delete_and_purge(&client, "? large ?").await;
    eventually("a shard has begun to purge", async || {
        let now = segments(&shard);
        if before.iter().all(|old| now.contains(old)) { Err(now) } else { Ok(()) }
    })
    .await;

    match drain(Ok(call)).await {
        Ok(rest) => {
            found.extend(rest.into_iter().flat_map(|response| unpacked(response.triples)));
            assert_same(&found, &triples, "the export");
        }
        failed => _ = assert_fails(failed, &[Code::OutOfRange], "oldest transaction"),
    }
}

async fn delete_and_purge(client: &Client, text: &str) {
    let deletion = client.transact(Transaction::new().retract_matching(&pattern(text))).await;
    client.set_retention(RetentionRule::Horizon(deletion.unwrap().tx)).await.unwrap();
}

#[tokio::test]
async fn ten_rounds_of_load_delete_and_purge_leave_disk_use_level() {
    const TRIPLES: usize = 6_000;
    /// A quiet node keeps up to 2 MiB of log, and each replica a segment. Neither grows.
    const ALLOWANCE: u64 = 3 << 20;
    /// Two bytes for each triple that has come and gone.
    const SEGMENT_GROWTH: u64 = 2 * 10 * TRIPLES as u64;

    let store = PrivateDisk::serve("1g").await;
    let client = store.router.client();
    let kept = numbered("kept", 0..500);
    add(&client, &kept).await;
    let level = store.bytes_used() + ALLOWANCE;

    // What a store with no past takes, once a clean stop has written all of its segments.
    let command = [tercet(), "serve", "--data", "fresh"];
    let mut fresh = Router::start(&store.router.sandbox, "fresh", &command).await;
    add(&fresh.client(), &kept).await;
    export(&fresh.client()).await;
    fresh.service.terminate().await;
    let segment_level = segment_bytes(&fresh.sandbox.path("fresh")) + SEGMENT_GROWTH;

    for round in 0..10 {
        // Each round has terms of its own, so the dictionary must shrink too.
        let triples = bulky("passing", round * TRIPLES..(round + 1) * TRIPLES, 1_024);
        add(&client, &triples).await;
        assert!(store.bytes_used() > level, "the measure does not see the load");
        delete_and_purge(&client, "? passing ?").await;
        eventually(&format!("round {round} has shrunk"), async || {
            let (used, in_segments) = (store.bytes_used(), segment_bytes(&store.folder));
            if used <= level && in_segments <= segment_level {
                return Ok(());
            }
            Err(format!("{used} bytes of {level}; in segments, {in_segments} of {segment_level}"))
        })
        .await;
    }
    assert_same(&export(&client).await, &kept, "the store");
}

fn segment_bytes(folder: &Path) -> u64 {
    segments(folder).iter().flat_map(fs::metadata).map(|file| file.len()).sum()
}

impl PrivateDisk {
    /// Without a file system of its own, only files are measured.
    fn bytes_used(&self) -> u64 {
        if self.is_mounted {
            let stats = rustix::fs::statvfs(&self.folder).unwrap();
            return (stats.f_blocks - stats.f_bfree) * stats.f_frsize;
        }
        let stat = |path: PathBuf| fs::metadata(path).ok();
        let named = files_in(&self.folder).into_iter().filter_map(stat);
        let descriptors = format!("/proc/{}/fd", self.router.service.pid());
        let open = fs::read_dir(descriptors).unwrap().flatten();
        let open = open.map(|entry| entry.path()).filter_map(stat);
        let deleted = open.filter(|file| file.is_file() && file.nlink() == 0);
        named.chain(deleted).map(|file| file.blocks() * 512).sum()
    }
}

//! A data folder that is in use, foreign or damaged is refused by name. A torn log tail is not.

use std::fs;
use std::path::Path;

use crate::harness::*;

const SMALL: &[&str] = &["--nodes", "3", "--shards", "1"];

fn name(path: &Path) -> &str {
    path.file_name().unwrap().to_str().unwrap()
}

fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, bytes).unwrap();
}

#[tokio::test]
async fn a_second_process_on_the_same_folder_is_refused() {
    let store = Router::serve(&[]).await;
    let (grpc, http) = (store.sandbox.address(), store.sandbox.address());
    let second = store.cli(&["serve", "--data", "data", "--grpc", &grpc, "--http", &http]).await;
    second.failed_saying(&["data is in use"]);
    store.cli(&["add", "the", "first", "works"]).await.succeeded();
}

#[tokio::test]
async fn a_folder_of_another_cluster_or_another_node_is_refused() {
    let mut cluster = Cluster::up(SMALL).await;
    add(&cluster.client, &[triple("from first cluster")]).await;
    cluster.router.service.kill().await;
    cluster.kill(&[1, 2, 3]).await;

    // A second cluster is founded at the very same addresses.
    let (folder, foreign) = (cluster.folder(3), cluster.sandbox.path("foreign"));
    fs::rename(&folder, &foreign).unwrap();
    [1, 2].iter().for_each(|&id| fs::remove_dir_all(cluster.folder(id)).unwrap());
    cluster.router.service.restart();
    cluster.restart(&[1, 2, 3]).await;
    let ours = [triple("from second cluster")];
    add(&cluster.client, &ours).await;

    cluster.kill(&[3]).await;
    fs::remove_dir_all(&folder).unwrap();
    fs::rename(&foreign, &folder).unwrap();
    cluster.node(3).run_again().await.failed_saying(&["node-3", "another cluster"]);
    assert_eq!(export(&cluster.client).await, ours);

    cluster.kill(&[2]).await;
    fs::remove_dir_all(&folder).unwrap();
    fs::rename(cluster.folder(2), &folder).unwrap();
    cluster.node(3).run_again().await.failed_saying(&["belongs to node 2"]);
    let (grpc, http) = (cluster.sandbox.address(), cluster.sandbox.address());
    let serve = ["serve", "--data", folder.to_str().unwrap(), "--grpc", &grpc, "--http", &http];
    cluster.router.cli(&serve).await.failed_saying(&["belongs to"]);
}

#[tokio::test]
async fn a_torn_wal_tail_is_trimmed() {
    const FILE_HEADER: usize = 36;
    const FRAME_HEADER: usize = 24;
    let mut store = Router::serve(&[]).await;
    let mut all = Vec::new();
    // Later rounds show that what was written after a trimmed tail is kept too.
    for torn_bytes in [1, FRAME_HEADER, FRAME_HEADER + 3] {
        let triples = numbered(&format!("p{torn_bytes}"), 0..100);
        add(&store.client(), &triples).await;
        all.extend(triples);
        store.service.kill().await;

        edit(wal_files(&store.sandbox.path("data")).last().unwrap(), |log| {
            // Every frame starts with the same eight bytes, then the length of its body.
            let first = log[FILE_HEADER..][..torn_bytes.max(8)].to_vec();
            let mut end = FILE_HEADER;
            while log[end..].starts_with(&first[..8]) {
                let length = u32::from_le_bytes(log[end + 8..end + 12].try_into().unwrap());
                end += FRAME_HEADER + length as usize;
            }
            log.truncate(end);
            log.extend(&first[..torn_bytes]);
        });
        store.restart().await;
        assert_same(&export(&store.client()).await, &all, "the store");
    }
}

#[tokio::test]
async fn damage_inside_the_wal_is_reported_with_the_files_name() {
    const MARK: &[u8] = b"QZXJVKWYQGHMRPLT";
    let mut store = Router::serve(&[]).await;
    add(&store.client(), &numbered(str::from_utf8(MARK).unwrap(), 0..1)).await;
    add(&store.client(), &numbered("later", 0..1)).await;
    store.service.kill().await;

    let file = wal_files(&store.sandbox.path("data")).pop().unwrap();
    let intact = fs::read(&file).unwrap();
    let record = intact.windows(MARK.len()).position(|bytes| bytes == MARK).unwrap();
    edit(&file, |log| log[record] ^= 1);
    store.service.run_again().await.failed_saying(&[name(&file)]);
    edit(&file, |log| log.truncate(record));
    store.service.run_again().await.failed_saying(&[name(&file)]);
    fs::remove_file(&file).unwrap();
    store.service.run_again().await.failed_saying(&[name(&file)]);

    // Those refusals harmed nothing.
    fs::write(&file, intact).unwrap();
    store.restart().await;
    assert_eq!(export(&store.client()).await.len(), 2);
}

#[tokio::test]
async fn a_damaged_identity_or_a_cut_segment_is_reported_with_its_name() {
    let mut store = Router::serve(&[]).await;
    let triples = numbered("p", 0..1_000);
    add(&store.client(), &triples).await;
    assert_same(&export(&store.client()).await, &triples, "the store");
    store.service.terminate().await;

    let newest = |folder| segments(&store.sandbox.path(folder)).pop().unwrap();
    for file in
        [store.sandbox.path("data/identity"), newest("data/catalog"), newest("data/shard-2")]
    {
        let intact = fs::read(&file).unwrap();
        fs::write(&file, &intact[..intact.len() / 2]).unwrap();
        let relative = file.strip_prefix(store.sandbox.path("data")).unwrap();
        store.service.run_again().await.failed_saying(&[relative.to_str().unwrap()]);
        fs::write(&file, intact).unwrap();
    }
    store.restart().await;
    assert_same(&export(&store.client()).await, &triples, "the mended store");
}

#[tokio::test]
async fn a_flipped_bit_in_a_segment_is_reported_and_never_served() {
    let mut store = Router::serve(&["--shards", "1"]).await;
    add(&store.client(), &bulky("p", 0..5_000, 256)).await;
    export(&store.client()).await;
    store.service.terminate().await;

    // Most of the file is the text of terms, which only a read looks at.
    let files = segments(&store.sandbox.path("data/shard-0")).into_iter();
    let file = files.max_by_key(|file| file.metadata().unwrap().len()).unwrap();
    edit(&file, |segment| {
        let middle = segment.len() / 2;
        segment[middle] ^= 1;
    });

    store.restart().await;
    let read = store.rpc().export(with_deadline(Default::default(), 3)).await;
    assert_fails(drain(read).await, NO_ANSWER, "shard 0");
    eventually("the replica is reported as failed", async || {
        let replica = store.client().status().await.unwrap().shards[0].replicas.remove(0);
        let named = replica.failure.as_ref().is_some_and(|failure| failure.contains(name(&file)));
        if named { Ok(()) } else { Err(replica) }
    })
    .await;
    assert!(store.service.log().contains(name(&file)));
}

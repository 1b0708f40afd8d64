//! A write takes effect once, however often it is sent and whatever dies under it.

use futures::future::join_all;
use futures::stream;
use tercet_client::{Transaction, TxId};
use tercet_proto::v1;
use tonic::Code;

use crate::harness::*;

#[tokio::test]
async fn a_retry_gets_the_first_answer_from_any_router_and_any_leader() {
    let mut cluster = Cluster::up(&[]).await;
    let second = cluster.add_router().await;
    let triples = numbered("once", 0..100);
    let request = write_request("the-id", &triples);

    let routers = [&cluster.router, &second, &cluster.router, &second];
    let send = async |router: &Router| router.rpc().transact(request.clone()).await.unwrap();
    let answers: Vec<_> = join_all(routers.map(send)).await;
    let first = answers[0].get_ref().clone();
    assert!(answers.iter().all(|answer| *answer.get_ref() == first), "{answers:?}");

    // If the retry took effect again, it would undo this.
    cluster.client.transact(Transaction::new().retract_all(&triples)).await.unwrap();
    cluster.kill(&[cluster.catalog_leader().await]).await;
    assert_eq!(send(&second).await.into_inner(), first);
    assert_eq!(export(&cluster.client).await, []);
    assert_eq!(cluster.status().await.tx, TxId(2));
}

#[tokio::test]
async fn a_request_id_is_refused_for_a_different_write() {
    let store = Router::serve(&[]).await;
    let original = [triple("alice knows bob")];
    store.rpc().transact(write_request("taken", &original)).await.unwrap();

    let retraction = v1::TransactRequest {
        asserts: None,
        retracts: packed(&original),
        ..write_request("taken", &[])
    };
    let swapped = write_request("taken", &[triple("bob knows alice")]);
    for other in [retraction, swapped] {
        let status = assert_fails(store.rpc().transact(other).await, &[Code::AlreadyExists], "id");
        assert_eq!(outcome(&status), Some("not-committed"));
    }
    assert_eq!(export(&store.client()).await, original);
}

#[tokio::test]
async fn a_write_without_a_request_id_is_new_each_time() {
    let store = Router::serve(&[]).await;
    for expected in [1, 2] {
        let answer = store.rpc().transact(write_request("", &[triple("a b c")])).await;
        assert_eq!(answer.unwrap().get_ref().tx, expected);
    }
}

#[tokio::test]
async fn a_write_staged_by_a_router_that_died_is_never_seen_and_is_dropped() {
    const MARK: &str = "QZXJVKWYQGHMRPLT";
    let mut cluster = Cluster::up(TINY_MEMORY).await;
    let second = cluster.add_router().await;
    let client = second.client();
    cluster.kill_two([3, 4]).await;
    cluster.catalog_leader().await;

    // The write can be staged on the shards that work, and must then wait for the others.
    let orphans = bulky(MARK, 0..200, 2_000);
    let request = write_request("orphan", &orphans);
    let mut rpc = cluster.router.rpc();
    let call = with_deadline(request.clone(), 5);
    let call = tokio::spawn(async move { rpc.transact(call).await });
    let staged_on = cluster.folder(1);
    eventually("a slice is staged", async || holds_text(&staged_on, MARK).then_some(()).ok_or(()))
        .await;
    cluster.router.service.kill().await;
    call.await.unwrap().unwrap_err();

    cluster.client = client.clone();
    cluster.restart(&[3, 4]).await;
    let mut later = Vec::new();
    eventually("the slices have left the disk", async || {
        let more = bulky("later", later.len()..later.len() + 500, 128);
        add(&client, &more).await;
        later.extend(more);
        if holds_text(&staged_on, MARK) { Err("they are still there") } else { Ok(()) }
    })
    .await;
    assert_same(&export(&client).await, &later, "the store");

    second.rpc().transact(request).await.unwrap();
    assert_same(&export(&client).await, later.iter().chain(&orphans), "the store after a retry");
}

#[tokio::test]
async fn a_load_cut_off_by_its_routers_death_goes_on_at_another() {
    let mut cluster = Cluster::up(&[]).await;
    let second = cluster.add_router().await;
    let triples = numbered("loaded", 0..12_000);
    let batches: Vec<_> = triples.chunks(200).collect();
    let request = |(index, batch)| load_request(&format!("batch-{index}"), batch);
    let requests: Vec<_> = batches.iter().copied().enumerate().map(request).collect();

    let call = cluster.router.rpc().load(stream::iter(requests.clone())).await;
    let mut acknowledgements = call.unwrap().into_inner();
    for _ in 0..5 {
        acknowledgements.message().await.unwrap().unwrap();
    }
    cluster.router.service.kill().await;

    let client = second.client();
    let seen = client.export().all().await.unwrap();
    assert!(seen.tx >= TxId(5));
    assert_same(&seen.triples, &batches[..seen.tx.0 as usize].concat(), "the first batches, whole");

    let resent = drain(second.rpc().load(stream::iter(requests[5..].to_vec())).await).await;
    let txs: Vec<_> = resent.unwrap().iter().map(|acknowledgement| acknowledgement.tx).collect();
    assert_eq!(txs, Vec::from_iter(6..=batches.len() as u64));
    assert_same(&export(&client).await, &triples, "the store");
}

#[tokio::test]
async fn a_retry_leaves_no_slices_behind() {
    let store = Router::serve(&[]).await;
    let request = write_request("twice", &numbered("p", 0..100));
    for _ in 0..2 {
        store.rpc().transact(request.clone()).await.unwrap();
    }
    // Once a later write can be read, every shard has seen the retry's slice.
    store.rpc().transact(write_request("later", &numbered("q", 0..100))).await.unwrap();
    assert_eq!(export(&store.client()).await.len(), 200);
    // The retry's lease would run for 30 s, so its slices must have been released.
    let released = eventually("no slice is staged", async || {
        let status = store.rpc().status(v1::StatusRequest {}).await.unwrap().into_inner();
        let staged: u64 = status.shards.iter().map(|shard| shard.replicas[0].staged_bytes).sum();
        if staged == 0 { Ok(()) } else { Err(staged) }
    });
    tokio::time::timeout(std::time::Duration::from_secs(20), released).await.unwrap();
}

#[tokio::test]
async fn a_committed_write_is_recognised_and_a_watch_fails_while_its_shard_is_down() {
    let mut cluster = Cluster::up(&["--nodes", "2", "--shards", "1", "--replicas", "1"]).await;
    let request = write_request("once", &[triple("a b c")]);
    let first = cluster.router.rpc().transact(request.clone()).await.unwrap().into_inner();
    assert_eq!(cluster.shards_on(&[2]).await, [0]);
    cluster.kill(&[2]).await;

    let retry = async || cluster.router.rpc().transact(request.clone()).await.unwrap().into_inner();
    assert_eq!(retry().await, first);
    // From here on the retry is not logged, and cannot be staged.
    let new = || with_deadline(write_request("", &[triple("d e f")]), 2);
    eventually("small writes fail", async || {
        cluster.router.rpc().transact(new()).await.err().ok_or(())
    })
    .await;
    assert_eq!(retry().await, first);
    let start = Some(v1::watch_request::Start::FirstTx(1));
    let watch = with_deadline(v1::WatchRequest { pattern: None, start }, 2);
    assert_fails(cluster.router.rpc().watch(watch).await, NO_ANSWER, "shard 0");
}

//! Backups and restores that are stopped halfway, by holding a router's calls to its node.

use std::time::{Duration, UNIX_EPOCH};

use futures::future::try_join_all;
use tercet_client::{Cid, ErrorKind, Outcome, Snapshot, Transaction, Triple, TxId};
use tercet_proto::internal::{DeliverRequest, DumpRequest};
use tercet_proto::v1::reshape_request::Change;

use super::{cli, export_at, serve, tx_of};
use crate::harness::{Call, Fleet, Shape, add, assert_same, numbered, pattern, triple};

const SHAPE: Shape = Shape { nodes: 1, shards: 3, replicas: 1 };

fn dumps_last_shard(call: &Call) -> bool {
    call.method == "Dump" && call.message::<DumpRequest>().vantage.unwrap().shard == 2
}

#[tokio::test]
async fn a_backup_outlasts_a_move_and_the_horizon_and_a_killed_one_harms_nothing() {
    let fleet = Fleet::found_behind_proxies(SHAPE, &[]).await;
    let (source, client) = (&fleet.router, fleet.router.client());
    let target = serve(&fleet.sandbox, "target", 2).await;
    let mut all = numbered("p", 0..600);
    cli(source, "predicate set read bloom").await.succeeded();
    let keys = (1..=40).map(|n: u8| Cid([n; 32]));
    let raw = keys.fold(Transaction::new(), |all, key| all.insert_values(key, [Cid([0; 32])]));
    client.transact(raw.assert_all(&all).assert_all(&numbered("read", 0..40))).await.unwrap();
    // More records than the catalog sends at once.
    let noted = numbered("noted", 0..300);
    let note = |one: &Triple| {
        Transaction::new().assert(one).note(format!("{:>4000}", one.subject.as_str()))
    };
    try_join_all(noted.iter().map(|one| client.transact(note(one)))).await.unwrap();
    all.extend(noted.iter().cloned());
    let kill_a_backup = async || {
        let mut trap = fleet.proxies.trap(dumps_last_shard);
        let mut backup = source.command(&["backup", "saved"]).spawn().unwrap();
        let _held = trap.next().await;
        cli(source, "backup saved").await.failed_saying(&["another backup is writing"]);
        backup.kill().await.unwrap();
    };
    kill_a_backup().await;
    cli(&target, "restore saved").await.failed_saying(&["unfinished"]);

    let mut trap = fleet.proxies.trap(dumps_last_shard);
    let (first, ()) = tokio::join!(tx_of(source, "backup saved"), async {
        let held = trap.next().await;
        source.reshape(Change::Shards(5)).await.unwrap();
        fleet.topology_where("the data has moved", |now| now.rules().layout().shards == 5).await;
        drop((held, trap));
    });
    let raw_keys = cli(source, "kv range").await.succeeded();
    client.transact(Transaction::new().retract_all(&all[..300])).await.unwrap();
    kill_a_backup().await;
    assert_eq!(tx_of(&target, "restore saved").await, first);
    assert_same(&export_at(&target.client(), first).await, &all, "the restored store");
    assert_eq!(cli(&target, "kv range").await.succeeded(), raw_keys);
    let notes = "history -p noted --format json";
    assert_eq!(cli(&target, notes).await.succeeded(), cli(source, notes).await.succeeded());
    for n in 0..8 {
        let question = format!("maybe <urn:item:{n}> read \"value~{n}\"");
        assert_eq!(cli(&target, &question).await.succeeded(), "maybe\n");
    }

    // The retractions are purged before they have been copied, so only a new base can show them.
    let mut trap = fleet.proxies.trap(dumps_last_shard);
    let (backup, ()) = tokio::join!(client.backup(fleet.sandbox.path("saved"), |_| {}), async {
        let held = trap.next().await;
        cli(source, "retention horizon now").await.succeeded();
        // A shard has learnt of the horizon once it has applied a later write.
        add(&client, &numbered("q", 0..50)).await;
        export_at(&client, client.status().await.unwrap().tx).await;
        drop((held, trap));
    });
    let backup = backup.unwrap();
    assert_eq!(backup.since, None);
    let later = serve(&fleet.sandbox, "later", 1).await;
    let between = format!("restore saved --as-of {}", first.next());
    cli(&later, &between).await.failed_saying(&["does not reach back"]);
    assert_eq!(tx_of(&later, "restore saved").await, backup.tx);
    // The base may have been begun before or after the last write.
    let restored = export_at(&later.client(), backup.tx).await;
    assert_same(&restored, &export_at(&client, backup.tx).await, "the new base");
    assert!(!restored.contains(&all[0]) && restored.contains(&all[300]));
    assert_eq!(later.client().retention().await.unwrap(), client.retention().await.unwrap());
}

#[tokio::test]
async fn a_killed_restore_leaves_the_cluster_closed_until_it_is_run_again() {
    let mut fleet = Fleet::found_behind_proxies(SHAPE, &[]).await;
    let source = serve(&fleet.sandbox, "source", 2).await;
    let all = numbered("p", 0..600);
    add(&source.client(), &all).await;
    tx_of(&source, "backup saved").await;
    let retraction = Transaction::new().retract_all(&all[..100]);
    let last = source.client().transact(retraction).await.unwrap().tx;
    tx_of(&source, "backup saved").await;
    // The last segment has no data, and the command that the refusal suggests stops before it.
    cli(&source, "retention horizon now").await.succeeded();
    tx_of(&source, "backup saved").await;

    let client = fleet.router.client();
    for is_last in [false, true] {
        let mut trap = fleet.proxies.trap(move |call| {
            let request = (call.method == "Deliver").then(|| call.message::<DeliverRequest>());
            request.is_some_and(|it| it.shard == 1 && it.parcel.unwrap().ends_restore == is_last)
        });
        let mut restore = fleet.router.command(&["restore", "saved"]).spawn().unwrap();
        let held = trap.next().await;
        let refusal = client.assert(&triple("in the way")).await.unwrap_err();
        assert_eq!(
            (refusal.kind(), refusal.outcome()),
            (ErrorKind::FailedPrecondition, Outcome::NotCommitted)
        );
        restore.kill().await.unwrap();
        fleet.router.service.kill().await;
        // The first time the node recovers from its log, and the second from a checkpoint.
        if is_last {
            fleet.node(1).terminate().await
        } else {
            fleet.node(1).kill().await
        }
        drop((held, trap));
        fleet.node(1).restart();
        fleet.router.restart().await;

        for line in
            ["export", "add a b c", "backup other", "predicate set p text", "retention keep 1h"]
        {
            cli(&fleet.router, line).await.failed_saying(&["being restored"]);
        }
        let long_ago = Snapshot::AsOfTime(UNIX_EPOCH + Duration::from_secs(1));
        for state in [Snapshot::Stale, Snapshot::AsOf(last), long_ago] {
            let refusal = client.query(&pattern("? p ?")).at(state).count().await.unwrap_err();
            assert_eq!(refusal.kind(), ErrorKind::FailedPrecondition);
        }
        assert!(cli(&fleet.router, "status").await.succeeded().contains("unfinished restore"));
        cli(&fleet.router, "restore saved --as-of 1").await.failed_saying(&["--as-of 2"]);
    }
    assert_eq!(tx_of(&fleet.router, "restore saved --as-of 2").await, last);
    assert_same(&export_at(&client, last).await, &all[100..], "the restored store");
    assert_eq!(client.retention().await.unwrap().oldest_tx, last);
    assert_eq!(tx_of(&fleet.router, "add a b c").await, TxId(3));
    cli(&fleet.router, "verify").await.succeeded();
}

//! A key with many values is spread over all shards.

use std::collections::BTreeSet;

use tercet_client::Snapshot;
use tercet_model::ShardId;
use tercet_proto::internal::{PairsRequest, ScanRequest};
use tercet_proto::v1::KeyChanges;
use tercet_proto::v1::reshape_request::Change;

use super::kind_indexes::{define, increment};
use super::model::{Model, Write, heap_keys, heap_spreads, spread_keys};
use super::pairs::*;
use crate::harness::*;

#[tokio::test]
async fn a_hot_key_spreads_evenly_with_its_history_and_its_metadata() {
    let mut store = Router::serve(&["--spread-threshold", "1000"]).await;
    let (model, key) = (Model::default(), cid("hub"));
    let small = model.write(&store, Write::heaped("hub", 0..1_000)).await;
    change(&store, describing(key, Some(b"old"))).await;
    let thinned = model.write(&store, Write::heaped("hub", 0..400).undone()).await;
    change(&store, describing(key, Some(b"new"))).await;
    model.write(&store, Write::heaped("hub", 1_000..4_000)).await;
    heap_spreads(&store, "hub").await;
    model
        .write(&store, Write::heaped("hub", 0..200).and(Write::heaped("hub", 900..1_100).undone()))
        .await;

    let status = store.settled().await;
    assert_eq!(status.spread_keys.len(), 2);
    let fair = 3_600 / status.shards.len() as u64;
    for shard in &status.shards {
        assert!(shard.triples.max(shard.key_values) * 2 <= fair * 3, "{shard:?}");
    }
    store.service.kill().await;
    store.restart().await;
    model.check_answers(&store).await;
    let (client, hub) = (store.client(), pattern("hub member ?"));
    assert_same(&flatten(&client.history(&hub).all().await.unwrap()), &model.changes(), "history");
    for (tx, metadata) in [(small, None), (thinned, Some(b"old")), (model.last(), Some(b"new"))] {
        let state = model.state_at(tx);
        let values = state.pairs.iter().map(|pair| pair.1).collect();
        let content = Content { values, metadata: metadata.map(Vec::from) };
        assert!(lookup(&store, lookup_request(key, Some(tx))).await == content, "at {tx}");
        assert_eq!(count(&store, lookup_request(key, Some(tx))).await, state.pairs.len());
        let found = client.query(&hub).at(Snapshot::AsOf(tx)).all().await.unwrap().triples;
        assert_same(&found, &state.triples, &format!("the key at {tx}"));
    }

    // Emptying a key must now reach every shard.
    let mut sweep = changing(KeyChanges { delete_keys: vec![key.0.into()], ..Default::default() });
    sweep.retract_patterns = vec![(&hub).into()];
    store.rpc().transact(sweep).await.unwrap();
    assert_eq!(export(&client).await, []);
    assert_eq!(range(&store, Default::default()).await, []);
}

#[tokio::test]
async fn membership_in_a_spread_key_asks_one_shard_and_a_listing_asks_all() {
    let shape = Shape { nodes: 1, shards: 4, replicas: 1 };
    let fleet = Fleet::found_behind_proxies(shape, &["--spread-threshold", "50"]).await;
    let (router, client) = (&fleet.router, fleet.router.client());
    Model::default().write(router, Write::heaped("hub", 0..200)).await;
    heap_spreads(router, "hub").await;
    router.settled().await;

    let mut reads =
        fleet.proxies.tap(|call| matches!(&*call.method, "Glance" | "Scan" | "ReadPairs"));
    let mut asked = || BTreeSet::from_iter(reads.seen().iter().flat_map(shards_asked)).len();
    for n in 190..210 {
        assert_eq!(find(&client, &format!("hub member m{n}")).await.len(), usize::from(n < 200));
        assert_eq!(asked(), 1);
        assert_eq!(contains(router, (cid("hub"), cid(n)), None).await, n < 200);
        assert_eq!(asked(), 1);
    }
    assert_eq!((find(&client, "hub member ?").await.len(), asked()), (200, 4));
    let listed = lookup(router, lookup_request(cid("hub"), None)).await;
    assert_eq!((listed.values.len(), asked()), (200, 4));
}

fn shards_asked(call: &Call) -> Vec<ShardId> {
    if call.method == "ReadPairs" {
        return vec![call.message::<PairsRequest>().vantage.unwrap().shard];
    }
    call.message::<ScanRequest>().tasks.iter().map(|task| task.vantage.unwrap().shard).collect()
}

#[tokio::test]
async fn thresholds_change_at_run_time_and_survive_a_restart() {
    let mut store = Router::serve(&[]).await;
    let model = Model::default();
    model.write(&store, Write::heaped("early", 0..100)).await;
    assert_eq!(store.settled().await.spread_keys, []);

    store.reshape(Change::SpreadThreshold(50)).await.unwrap();
    model.write(&store, Write::heaped("level", 0..50)).await;
    model.write(&store, Write::heaped("early", 100..101)).await;
    heap_spreads(&store, "early").await;

    store.settled().await;
    store.reshape(Change::SpreadThreshold(500)).await.unwrap();
    store.reshape(Change::PromotionThreshold(7)).await.unwrap();
    store.service.kill().await;
    store.restart().await;
    model.write(&store, Write::heaped("late", 0..100)).await;
    let status = model.check(&store).await;
    assert_eq!(spread_keys(&status).len(), 2, "{:?}", status.spread_keys);
    let settings = status.settings.unwrap();
    assert_eq!((settings.spread_threshold, settings.promotion_threshold), (500, 7));
}

#[tokio::test]
async fn kinds_that_need_one_owner_never_spread() {
    let store = Router::serve(&["--spread-threshold", "1"]).await;
    let client = store.client();
    define(&store, &[("name", "single"), ("visits", "counter"), ("tag", "bitmap")]).await;
    for round in 1..=5 {
        let facts = (0..10).flat_map(|n| ["name", "tag"].map(|p| format!("hub {p} v{round}x{n}")));
        add(&client, &facts.map(|text| triple(&text)).collect::<Vec<_>>()).await;
        assert_eq!(increment(&store, "hub", "visits").await, round);
    }
    // A plain key shows that spreading was at work, and has had its turn.
    add(&client, &["hub member a", "hub member b"].map(triple)).await;
    let spread = spread_keys(&store.settled().await);
    assert_eq!(spread, heap_keys("hub")[..1]);
    assert_eq!(find(&client, "hub name ?").await, [triple("hub name v5x9")]);
    assert_eq!(find(&client, "hub tag ?").await.len(), 50);
}

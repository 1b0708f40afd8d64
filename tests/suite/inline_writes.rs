//! A small write rides in its commit record, and reaches its shard afterwards.

use std::cell::RefCell;

use tercet_client::{Outcome, Transaction};
use tercet_proto::topology::Group;

use crate::harness::*;

/// The catalog and the shard are on different nodes.
const APART: Shape = Shape { nodes: 2, shards: 1, replicas: 1 };

#[tokio::test]
async fn a_small_write_is_not_staged_and_outlives_a_crash_before_its_shard_hears_of_it() {
    let mut fleet = Fleet::found_behind_proxies(APART, &[]).await;
    let (catalog, shard) =
        (fleet.leader(Group::Catalog).await, fleet.leader(Group::Shard(0)).await);
    assert_ne!(catalog, shard);
    let (client, mut all) = (fleet.router.client(), Vec::new());
    let mut stages = fleet.proxies.tap(|call| call.method == "Stage");
    eventually("a write is inline that its shard has not heard of", async || {
        // The shard's next call for news is held, so it learns only of the first of these writes.
        let mut follows = fleet.proxies.trap(|call| call.method == "Follow");
        let triples = numbered("small", all.len()..all.len() + 2);
        all.extend(triples.clone());
        add(&client, &triples[..1]).await;
        let held = follows.next().await;
        stages.seen();
        let tx = add(&client, &triples[1..]).await;
        if !stages.seen().is_empty() {
            return Err("it was staged");
        }
        assert!(fleet.survey().await.foremost(Group::Shard(0)).unwrap().through < tx.0);
        for node in [shard, catalog] {
            fleet.node(node).kill().await;
        }
        drop(held);
        Ok(())
    })
    .await;

    [shard, catalog].into_iter().for_each(|node| fleet.node(node).restart());
    fleet.router.settled().await;
    assert_same(&export(&client).await, &all, "the store");
    add(&client, &numbered("large", 0..100)).await;
    assert!(!stages.seen().is_empty());
}

#[tokio::test]
async fn small_writes_to_a_dead_shard_are_soon_refused_and_leave_nothing() {
    let mut fleet = Fleet::found(APART, &[]).await;
    let shard = fleet.leader(Group::Shard(0)).await;
    fleet.node(shard).kill().await;
    let (mut rpc, taken) = (fleet.router.rpc(), RefCell::new(Vec::new()));
    let refusal = eventually("a write is refused", async || {
        let triples = numbered("p", taken.borrow().len()..taken.borrow().len() + 1);
        let refusal = rpc.transact(with_deadline(write_request("", &triples), 3)).await.err();
        refusal.ok_or_else(|| taken.borrow_mut().extend(triples))
    })
    .await;
    assert_eq!(
        outcome(&assert_fails(Err::<(), _>(refusal), NO_ANSWER, "shard 0")),
        Some("not-committed")
    );
    let client = fleet.router.client().with_timeout(std::time::Duration::from_secs(3));
    let late = client.transact(Transaction::new().assert(&triple("too late now"))).await;
    assert_eq!(late.unwrap_err().outcome(), Outcome::NotCommitted);

    fleet.node(shard).restart();
    fleet.router.settled().await;
    assert_same(&export(&fleet.router.client()).await, &taken.into_inner(), "the store");
}

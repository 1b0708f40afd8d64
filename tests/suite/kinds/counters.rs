//! Increments are atomic, take effect once, and never wrap.

use std::cell::Cell;

use futures::{StreamExt, stream};
use tercet_client::Triple;
use tercet_proto::v1;
use tonic::Code;

use super::api::{Api, every_value, increment, incrementing};
use crate::harness::*;

/// Each transaction adds 1 to each of the counters. One increment a transaction is too slow in a
/// debug build, and increments of one counter in one transaction all report the same value.
#[tokio::test]
async fn a_hundred_thousand_concurrent_increments_sum_exactly_though_a_leader_is_killed() {
    const COUNTERS: usize = 100;
    const TRANSACTIONS: i64 = 1_000;
    const AT_ONCE: usize = 50;
    let mut cluster = Cluster::up(&["--nodes", "3", "--shards", "3"]).await;
    let api = Api::of(&cluster.router);
    api.register(&[("hits", "counter")]).await;
    let totals: Vec<_> =
        (0..COUNTERS).map(|n| triple(&format!("page{n} hits {TRANSACTIONS}"))).collect();
    let busy_shard = shard_of(&cluster.ring, &totals[0]) as usize;

    let acknowledged = Cell::new(0);
    let send = async |number: i64| {
        let each = totals.iter().map(|total| increment(total.subject.as_str(), "hits", 1));
        let request_id = number.to_string().into();
        let request = v1::TransactRequest { request_id, ..incrementing(each) };
        let counters = eventually("the increment is acknowledged", async || {
            match api.write(request.clone()).await {
                Err(status) if NO_ANSWER.contains(&status.code()) => Err(status),
                answer => Ok(answer.unwrap().counters),
            }
        })
        .await;
        acknowledged.set(acknowledged.get() + 1);
        counters
    };
    let reaches = async |share: i64| {
        while acknowledged.get() < share {
            let before = acknowledged.get();
            let goes_on = async || if acknowledged.get() > before { Ok(()) } else { Err(before) };
            eventually("increments go on", goes_on).await;
        }
    };
    let kill_leaders = async {
        reaches(TRANSACTIONS / 4).await;
        let leader = eventually("the shard has a leader", async || {
            cluster.status().await.shards[busy_shard].leader.ok_or("none")
        })
        .await;
        cluster.kill(&[leader]).await;
        reaches(TRANSACTIONS / 3).await;
        cluster.node(leader).restart();
        cluster.caught_up_to(leader, cluster.status().await.tx).await;

        reaches(TRANSACTIONS / 2).await;
        let leader = cluster.catalog_leader().await;
        cluster.kill(&[leader]).await;
        assert!(acknowledged.get() < TRANSACTIONS, "the increments ended before the kill");
    };
    let sends = stream::iter(0..TRANSACTIONS).map(send).buffer_unordered(AT_ONCE);
    let (replies, ()) = tokio::join!(sends.collect::<Vec<_>>(), kill_leaders);

    let expected: Vec<_> = (1..=TRANSACTIONS).map(|value| vec![value; COUNTERS]).collect();
    assert_same(&replies, &expected, "the values that were returned");
    assert_same(&find(&api.client, "? hits ?").await, &totals, "the sums");
    assert_same(&api.triples("hits", every_value()).await, &totals, "the index");
}

#[tokio::test]
async fn a_counter_stops_at_its_limits() {
    let store = Router::serve(&[]).await;
    let api = Api::of(&store);
    api.register(&[("n", "counter")]).await;
    for (subject, limit, step) in [("low", i64::MIN, -1), ("high", i64::MAX, 1)] {
        add(&api.client, &[triple(&format!("{subject} n {}", limit - step))]).await;
        for delta in [step, step, limit] {
            assert_eq!(api.add_to(subject, "n", delta).await, limit);
        }
        assert_eq!(api.add_to(subject, "n", -step).await, limit - step);
        let twice = incrementing([limit, limit].map(|delta| increment(subject, "n", delta)));
        assert_eq!(api.write(twice).await.unwrap().counters, [limit, limit]);
    }
    let ends = [("low", i64::MIN), ("high", i64::MAX)];
    let ends =
        ends.map(|(subject, limit)| Triple::parse(subject, "n", &limit.to_string()).unwrap());
    assert_eq!(api.triples("n", every_value()).await, ends);
}

#[tokio::test]
async fn a_retried_increment_counts_once_and_gets_its_first_answer() {
    let mut store = Router::serve(&[]).await;
    let api = Api::of(&store);
    api.register(&[("n", "counter")]).await;
    let adding = |delta| v1::TransactRequest {
        request_id: "once".into(),
        ..incrementing([increment("a", "n", delta)])
    };
    let tries = futures::future::try_join_all((0..8).map(|_| api.write(adding(5)))).await.unwrap();
    assert_eq!(tries[0].counters, [5]);
    assert!(tries.iter().all(|one| *one == tries[0]), "{tries:?}");
    assert_eq!(api.add_to("a", "n", 2).await, 7);

    store.service.kill().await;
    store.restart().await;
    let api = Api::of(&store);
    assert_eq!(api.write(adding(5)).await.unwrap(), tries[0]);
    assert_fails(api.write(adding(6)).await, &[Code::AlreadyExists], "");
    assert_eq!(find(&api.client, "a n ?").await, [triple("a n 7")]);
}

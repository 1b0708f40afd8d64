//! What kinds and options do to a predicate's past.

use std::time::{Duration, SystemTime};

use tercet_client::{Change, ErrorKind, Operation, Snapshot, Transaction, TxId};
use tercet_proto::v1;
use tonic::Code;

use super::api::*;
use crate::harness::*;

#[tokio::test]
async fn history_shows_what_a_single_or_a_counter_replaced() {
    let store = Router::serve(&[]).await;
    let api = Api::of(&store);
    api.register(&[("age", "single"), ("visits", "counter")]).await;
    let first = add(&api.client, &["a age 30", "a visits 1"].map(triple)).await;
    let second = add(&api.client, &["a age 99", "a age 31"].map(triple)).await;
    add(&api.client, &[triple("a age 31")]).await;
    api.add_to("a", "visits", 0).await;
    let third = TxId(api.write(incrementing([increment("a", "visits", 4)])).await.unwrap().tx);

    let expected = [
        (first, Operation::Assert, "a age 30"),
        (first, Operation::Assert, "a visits 1"),
        (second, Operation::Retract, "a age 30"),
        (second, Operation::Assert, "a age 31"),
        (third, Operation::Retract, "a visits 1"),
        (third, Operation::Assert, "a visits 5"),
    ];
    let expected =
        expected.map(|(tx, operation, text)| (tx, Change { operation, triple: triple(text) }));
    let history = api.client.history(&pattern("a ? ?")).all().await.unwrap();
    assert_same(&flatten(&history), &expected, "the history");

    // The write never names the value that it replaces, and still conflicts with a read of it.
    add(&api.client, &[triple("a age 32")]).await;
    let guarded = Transaction::new().guard(third, [&pattern("? ? 31")]).assert(&triple("b p c"));
    assert_eq!(api.client.transact(guarded).await.unwrap_err().kind(), ErrorKind::Aborted);
}

#[tokio::test]
async fn a_timeseries_retracts_the_samples_that_outlive_its_retention() {
    const DAY: Duration = Duration::from_secs(86_400);
    let store = Router::serve(&[]).await;
    let api = Api::of(&store);
    let week = kind_with("timeseries", "retention_days", 7);
    api.define(&[("recent", week), ("forever", kind("timeseries"))]).await.unwrap();
    let now = SystemTime::now();
    let mut samples = Vec::new();
    for (subject, predicate) in [("a", "recent"), ("b", "recent"), ("a", "forever")] {
        for days in [30, 8, 6, 1] {
            let time = Some((now - DAY * days).into());
            samples.push(sample(subject, predicate, time, &days.to_string()));
        }
    }
    api.write(appending(samples)).await.unwrap();

    let becomes = async |subject: &str, predicate: &str, days: &[i64]| {
        let expected: Vec<_> = days.iter().map(|&days| days.into()).collect();
        eventually(&format!("{subject} {predicate} has just {days:?}"), async || {
            let samples = api.triples(predicate, samples_of(subject)).await;
            let values: Vec<_> = samples.into_iter().map(|sample| sample.object).collect();
            if values == expected { Ok(()) } else { Err(values) }
        })
        .await;
    };
    becomes("a", "recent", &[6, 1]).await;
    becomes("b", "recent", &[6, 1]).await;
    assert_eq!(find(&api.client, "? recent ?").await.len(), 4);

    // This one is within the retention when it is written, and no other write follows it.
    let edge = Some((SystemTime::now() - DAY * 7 + Duration::from_secs(2)).into());
    let written = TxId(api.write(appending([sample("a", "recent", edge, "7")])).await.unwrap().tx);
    becomes("a", "recent", &[6, 1]).await;
    let then = v1::SearchRequest { read: as_of(written), ..search("recent", samples_of("a")) };
    assert_eq!(api.count(then).await.unwrap(), 3);
    becomes("a", "forever", &[30, 8, 6, 1]).await;
}

#[tokio::test]
async fn no_history_drops_old_values_but_not_under_a_running_read() {
    let store = Router::serve(&["--shards", "1"]).await;
    let api = forgetful(&store).await;
    // Far more than the stream's buffers hold, so that the read stalls midway.
    let old = bulky("latest", 0..1_500, 8_192);
    let before = add(&api.client, &[old.clone(), vec![triple("a kept 1")]].concat()).await;
    let request = v1::QueryRequest { packed: true, ..query_request("? latest ?") };
    let mut running = store.rpc().query(request).await.unwrap();
    let mut read = unpacked(running.get_mut().message().await.unwrap().unwrap().triples);
    let new = numbered("latest", 0..1_500);
    api.client
        .transact(Transaction::new().assert_all(&new).retract(&triple("a kept 1")))
        .await
        .unwrap();

    // A store with no reader shows when the values would have gone. It starts later, too.
    let command = [tercet(), "serve", "--data", "control", "--shards", "1"];
    let control = Router::start(&store.sandbox, "control", &command).await;
    let control = forgetful(&control).await;
    for value in [1, 3] {
        let tx = add(&control.client, &[triple(&format!("a latest {value}"))]).await;
        add(&control.client, &[triple("a latest 2")]).await;
        until_dropped(&control, tx).await;
    }
    let rest = drain(Ok(running)).await.unwrap();
    read.extend(rest.into_iter().flat_map(|response| unpacked(response.triples)));
    assert_same(&read, &old, "the running read");

    until_dropped(&api, before).await;
    let then = v1::SearchRequest { read: as_of(before), ..search("latest", every_value()) };
    assert_fails(api.hits(then).await, &[Code::OutOfRange], "latest keeps no history");
    assert_same(&find(&api.client, "? latest ?").await, &new, "the present values");
    let kept = api.client.query(&pattern("? kept ?")).at(Snapshot::AsOf(before)).all().await;
    assert_eq!(kept.unwrap().triples, [triple("a kept 1")]);
}

async fn forgetful(store: &Router) -> Api {
    let api = Api::of(store);
    api.define(&[("latest", v1::Definition { no_history: true, ..kind("single") })]).await.unwrap();
    api
}

/// Until then, every read of that state must have its values.
async fn until_dropped(api: &Api, tx: TxId) {
    let error = eventually("the old values are dropped", async || {
        match api.client.query(&pattern("? latest ?")).at(Snapshot::AsOf(tx)).count().await {
            Ok(answer) => {
                assert_ne!(answer.count, 0, "dropped values were answered as none");
                Err(answer)
            }
            Err(error) => Ok(error),
        }
    })
    .await;
    assert_eq!(error.kind(), ErrorKind::OutOfRange, "{error}");
    assert!(error.oldest_tx() > Some(tx), "{error:?}");
}

//! A restore or a move drops only the history that it was told to.

use tercet_client::{Transaction, Triple};

use super::{cli, serve, tx_of};
use crate::harness::{Sandbox, add, eventually, triple};

/// Enough to put some on every shard.
const DOORS: usize = 40;

fn doors(state: &str) -> Vec<Triple> {
    (0..DOORS).map(|door| triple(&format!("door{door} state {state}"))).collect()
}

#[tokio::test]
async fn history_from_before_no_history_was_set_survives_a_restore_and_a_move() {
    let sandbox = Sandbox::new().await;
    let (source, target) = (serve(&sandbox, "source", 1).await, serve(&sandbox, "target", 2).await);
    let client = source.client();
    add(&client, &doors("open")).await;
    client.transact(Transaction::new().retract_all(&doors("open"))).await.unwrap();
    cli(&source, "predicate set state single --no-history").await.succeeded();
    tx_of(&source, "backup saved").await;
    add(&client, &doors("ajar")).await;
    add(&client, &doors("shut")).await;
    // Another change to the definition must not lose the option's start, nor spare later values.
    cli(&source, "predicate set state single --no-history --no-reverse").await.succeeded();
    tx_of(&source, "backup saved").await;
    tx_of(&target, "restore saved").await;
    cli(&source, "cluster shards 3").await.succeeded();

    let stores = [("moved", &source), ("restored", &target)];
    for (_, store) in stores {
        add(&store.client(), &doors("locked")).await;
    }
    for (name, store) in stores {
        // Values are dropped oldest first, so the open doors would have gone before these.
        let history = eventually("the later values are dropped", async || {
            let history = cli(store, "history -p state").await.succeeded();
            if history.contains("ajar") || history.contains("shut") {
                Err(history)
            } else {
                Ok(history)
            }
        })
        .await;
        assert_eq!(history.matches("open").count(), 2 * DOORS, "the {name} store: {history}");
        cli(store, "verify").await.succeeded();
    }
}

#[tokio::test]
async fn keep_all_leaves_out_the_rules_that_expire_data() {
    let sandbox = Sandbox::new().await;
    let source = serve(&sandbox, "source", 1).await;
    cli(&source, "predicate set heat timeseries --retention-days 30").await.succeeded();
    tx_of(&source, "series append boiler heat 61.5").await;
    cli(&source, "retention keep 7d").await.succeeded();
    tx_of(&source, "backup saved").await;
    let samples = cli(&source, "series range boiler heat").await.succeeded();
    for (name, option, expires) in [("plain", "", true), ("kept", " --keep-all", false)] {
        let target = serve(&sandbox, name, 1).await;
        tx_of(&target, &format!("restore saved{option}")).await;
        let registry = cli(&target, "predicate list --json").await.succeeded();
        assert_eq!(registry.contains("retention_days"), expires, "{registry}");
        assert_eq!(target.client().retention().await.unwrap().keep.is_some(), expires);
        assert_eq!(cli(&target, "series range boiler heat").await.succeeded(), samples);
    }
}

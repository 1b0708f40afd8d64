//! A backup is one transaction's state, however busy the cluster is.

use std::cell::Cell;

use futures::future::join_all;
use tercet_client::{Client, Reads, Snapshot, Transaction, Triple, TxId};

use super::{cli, export_at, tx_of};
use crate::harness::{
    Cluster, add, assert_same, eventually, flatten, numbered, pattern, shard_of, triple,
};

const ACCOUNTS: usize = 32;
const TELLERS: usize = 4;
const OPENING: i64 = 100;

fn account(number: usize, balance: i64) -> Triple {
    triple(&format!("account{number} balance {balance}"))
}

fn balance(triple: &Triple) -> i64 {
    triple.object.as_ref().literal_value().unwrap().parse().unwrap()
}

async fn transfer(client: &Client, from: usize, to: usize, amount: i64) {
    let decide = |reads: Reads| async move {
        let mut transaction = Transaction::new().note(format!("{amount} from {from} to {to}"));
        for (number, change) in [(from, -amount), (to, amount)] {
            let old = reads.query(&pattern(&format!("account{number} balance ?"))).await?.remove(0);
            transaction =
                transaction.retract(&old).assert(&account(number, balance(&old) + change));
        }
        Ok(transaction)
    };
    client.transact_with(decide).await.unwrap();
}

#[tokio::test]
async fn a_backup_under_transfers_restores_onto_other_nodes_with_its_total_and_its_past() {
    let mut source = Cluster::up(&[]).await;
    let client = source.client.clone();
    let accounts: Vec<_> = (0..ACCOUNTS).map(|number| account(number, OPENING)).collect();
    add(&client, &accounts).await;
    add(&client, &numbered("ballast", 0..5000)).await;
    let shard = |number: usize| shard_of(&source.ring, &accounts[number]);
    let pairs = (0..ACCOUNTS * ACCOUNTS).map(|n| (n % ACCOUNTS, (n * 7 + n / ACCOUNTS) % ACCOUNTS));
    let pairs: Vec<_> = pairs.filter(|&(from, to)| shard(from) != shard(to)).collect();

    let (made, is_open) = (Cell::new(0), Cell::new(true));
    let teller = async |teller: usize| {
        let turns = pairs.iter().cycle().skip(teller).step_by(TELLERS);
        for (&(from, to), amount) in turns.zip((1..10).cycle()).take_while(|_| is_open.get()) {
            transfer(&client, from, to, amount).await;
            made.set(made.get() + 1);
        }
    };
    let more_transfers = async || {
        let wanted = made.get() + 20;
        let enough = async || if made.get() >= wanted { Ok(()) } else { Err(made.get()) };
        eventually("more transfers are made", enough).await
    };
    let operator = async {
        more_transfers().await;
        let first = tx_of(&source.router, "backup saved").await;
        more_transfers().await;
        let leader = source.catalog_leader().await;
        source.kill(&[leader]).await;
        let second = tx_of(&source.router, "backup saved").await;
        more_transfers().await;
        is_open.set(false);
        (first, second)
    };
    let ((first, second), _) = tokio::join!(operator, join_all((0..TELLERS).map(teller)));
    assert!(first < second && second < source.status().await.tx);
    let size = |name: &str| source.sandbox.path("saved").join(name).metadata().unwrap().len();
    assert!(size("000002.segment") * 2 < size("000001.segment"), "the ballast was copied again");

    let options = ["--nodes", "3", "--shards", "5"];
    let target = Cluster::up_in(&source.sandbox, "target", &options).await;
    assert_eq!(tx_of(&target.router, "restore saved").await, second);
    assert_eq!(target.status().await.tx, second);
    let between = TxId((first.0 + second.0) / 2);
    for tx in [TxId(first.0 / 2), first, between, second] {
        let restored = export_at(&target.client, tx).await;
        assert_same(&restored, &export_at(&client, tx).await, "the restored store");
        let balances = restored.iter().filter(|one| one.predicate == accounts[0].predicate);
        let balances: Vec<_> = balances.map(balance).collect();
        assert_eq!((balances.len(), balances.iter().sum()), (ACCOUNTS, ACCOUNTS as i64 * OPENING));
    }
    let mut logs = Vec::new();
    for client in [&client, &target.client] {
        let log = client.log().at(Snapshot::AsOf(second)).all().await.unwrap();
        let mut records: Vec<_> =
            log.iter().map(|set| (set.tx, set.time, set.note.clone())).collect();
        records.dedup();
        logs.push((records, flatten(&log)));
    }
    assert_eq!(logs[0].0, logs[1].0);
    assert_same(&logs[1].1, &logs[0].1, "the restored store");

    transfer(&target.client, 0, 1, 5).await;
    assert_eq!(target.status().await.tx, second.next());
    cli(&target.router, "verify").await.succeeded();
}

//! Conditional transactions are serializable across shards, and conflict only when they must.

use std::cell::Cell;
use std::collections::BTreeSet;

use futures::future::join_all;
use rand::RngExt;
use tercet_client::{
    Batch, Client, Commit, Error, ErrorKind, Outcome, Pattern, Snapshot, Transaction, Triple, TxId,
};

use crate::harness::*;

fn balance(account: usize, amount: i64) -> Triple {
    triple(&format!("account{account} balance {amount}"))
}

fn amount(triple: &Triple) -> i64 {
    triple.object.as_ref().literal_value().unwrap().parse().unwrap()
}

#[track_caller]
fn assert_aborted(result: Result<Commit, Error>, why: &str) {
    let error = result.expect_err(why);
    assert_eq!((error.kind(), error.outcome()), (ErrorKind::Aborted, Outcome::NotCommitted));
}

async fn latest(client: &Client) -> TxId {
    client.query(&pattern("any thing ?")).count().await.unwrap().tx
}

#[tokio::test]
async fn concurrent_transfers_keep_their_total_in_every_snapshot() {
    const ACCOUNTS: usize = 6;
    const TRANSFERS: usize = 80;
    let mut cluster = Cluster::up(&[]).await;
    let second = cluster.add_router().await;
    let clients = [cluster.client.clone(), second.client()];
    let opening: Vec<_> = (0..ACCOUNTS).map(|account| balance(account, 100)).collect();
    let shards: BTreeSet<_> = opening.iter().map(|t| shard_of(&cluster.ring, t)).collect();
    assert!(shards.len() > 2, "the accounts must be on different shards");
    add(&clients[0], &opening).await;

    let mut rng = seeded_rng();
    let mut closing = [100; ACCOUNTS];
    let mut plan = |_| {
        let from = rng.random_range(0..ACCOUNTS);
        let (to, sum) =
            ((from + rng.random_range(1..ACCOUNTS)) % ACCOUNTS, rng.random_range(1..30));
        closing[from] -= sum;
        closing[to] += sum;
        [(from, -sum), (to, sum)]
    };
    let transfers: Vec<_> = (0..TRANSFERS).map(&mut plan).collect();

    let done = Cell::new(0);
    let teller = async |(index, transfers): (usize, &[[(usize, i64); 2]])| {
        for &legs in transfers {
            transfer(&clients[index % 2], legs).await;
            done.set(done.get() + 1);
        }
    };
    let audit = async |at| {
        let answer = clients[1].query(&pattern("? balance ?")).at(at).all().await.unwrap();
        let total: i64 = answer.triples.iter().map(amount).sum();
        assert_eq!((answer.triples.len(), total), (ACCOUNTS, 600), "{answer:?}");
    };
    let auditor = async {
        while done.get() < TRANSFERS {
            audit(Snapshot::Strict).await;
        }
    };
    tokio::join!(join_all(transfers.chunks(TRANSFERS / 4).enumerate().map(teller)), auditor);

    let last = latest(&clients[0]).await;
    assert_eq!(last, TxId(1 + TRANSFERS as u64));
    for tx in 1..=last.0 {
        audit(Snapshot::AsOf(TxId(tx))).await;
    }
    let closing: Vec<_> = (0..ACCOUNTS).map(|account| balance(account, closing[account])).collect();
    assert_same(&export(&clients[0]).await, &closing, "the closing balances");
}

async fn transfer(client: &Client, legs: [(usize, i64); 2]) {
    let commit = client.transact_with(|reads| async move {
        let mut transaction = Transaction::new();
        for (account, change) in legs {
            let old = reads.query(&pattern(&format!("account{account} balance ?"))).await?;
            assert_eq!(old.len(), 1, "{old:?}");
            let new = balance(account, amount(&old[0]) + change);
            transaction = transaction.retract(&old[0]).assert(&new);
        }
        Ok(transaction)
    });
    commit.await.unwrap();
}

#[tokio::test]
async fn racing_inserts_if_absent_have_exactly_one_winner() {
    let mut cluster = Cluster::up(&[]).await;
    let second = cluster.add_router().await;
    let clients = [cluster.client.clone(), second.client()];
    for round in 0..12 {
        // In odd rounds each racer writes to a shard of its own, and the guard spans them all.
        let claim = |who: &str| match round % 2 {
            0 => format!("lock{round} heldBy {who}"),
            _ => format!("{who} holds lock{round}"),
        };
        let (guard, read_tx) = (pattern(&claim("?")), latest(&clients[0]).await);
        let claims: Vec<_> = (0..8).map(|racer| triple(&claim(&format!("racer{racer}")))).collect();
        let race = claims.iter().zip(clients.iter().cycle()).map(|(claim, client)| {
            client.transact(Transaction::new().assert(claim).guard(read_tx, [&guard]))
        });
        let mut winners = Vec::new();
        for (claim, result) in claims.iter().zip(join_all(race).await) {
            match result {
                Ok(_) => winners.push(claim.clone()),
                lost => assert_aborted(lost, "it lost"),
            }
        }
        assert_eq!(winners.len(), 1, "{winners:?}");
        assert_eq!(find(&clients[1], &claim("?")).await, winners);
    }
}

#[tokio::test]
async fn write_skew_is_refused() {
    let cluster = Cluster::up(&[]).await;
    let client = &cluster.client;
    for round in 0..10 {
        let on_call = format!("? onCall night{round}");
        let doctors = ["alice", "carol"].map(|name| triple(&on_call.replace('?', name)));
        assert_ne!(shard_of(&cluster.ring, &doctors[0]), shard_of(&cluster.ring, &doctors[1]));
        let read_tx = add(client, &doctors).await;

        // Each sees that the other is on call, and leaves.
        let leave = |own: usize| {
            let other = masked(&doctors[1 - own], [true; 3]);
            client.transact(Transaction::new().retract(&doctors[own]).guard(read_tx, [&other]))
        };
        let (first, second) = tokio::join!(leave(0), leave(1));
        let (stayed, refused) = if first.is_ok() { (1, second) } else { (0, first) };
        assert_aborted(refused, "both doctors left");
        assert_eq!(find(client, &on_call).await, [doctors[stayed].clone()]);
    }
}

/// A write that is conditional on `guard`, and touches nothing else that a test looks at.
fn probe(read_tx: TxId, guard: &Pattern) -> Transaction {
    Transaction::new().assert(&triple(&format!("probe after {read_tx}"))).guard(read_tx, [guard])
}

#[tokio::test]
async fn a_guard_of_any_shape_catches_phantoms_and_ignores_near_misses() {
    let store = Router::serve(&[]).await;
    let client = &store.client();
    for (index, shape) in SHAPES.into_iter().enumerate() {
        let phantom = triple(&format!("s{index} p{index} o{index}"));
        let guard = &masked(&phantom, shape);

        // Every way to share terms with the phantom and still not match, in one transaction.
        let near_miss = |kept| masked(&phantom, kept).map(|t| t.unwrap_or("x".parse().unwrap()));
        let misses: Vec<_> =
            SHAPES.map(near_miss).into_iter().filter(|t| !guard.matches(t)).collect();
        let read_tx = latest(client).await;
        client.transact(Transaction::new().assert_all(&misses).retract(&phantom)).await.unwrap();
        let read_tx = client.transact(probe(read_tx, guard)).await.unwrap().tx;

        let present_at = client.assert(&phantom).await.unwrap().tx;
        assert_aborted(client.transact(probe(read_tx, guard)).await, "a match appeared");
        client.assert(&phantom).await.unwrap();
        client.transact(probe(present_at, guard)).await.expect("asserting it again is no change");

        let sweep = Transaction::new().retract_matching(&pattern(&format!("? ? o{index}")));
        client.transact(sweep).await.unwrap();
        assert_aborted(client.transact(probe(present_at, guard)).await, "a match was swept away");
        assert_aborted(client.transact(probe(read_tx, guard)).await, "a match came and went");
    }
    assert_eq!(find(client, "probe after ?").await.len(), 2 * SHAPES.len());
}

#[tokio::test]
async fn guards_stay_exact_during_a_bulk_load() {
    let cluster = Cluster::up(&[]).await;
    let client = &cluster.client;
    let batch = |n: usize| -> Batch {
        numbered("bulk", n * 4_000..(n + 1) * 4_000).iter().map(Triple::as_ref).collect()
    };
    let mut load = client.load(futures::stream::iter((0..200).map(batch)));
    let batches = Cell::new(0);
    let loader = async {
        while let Some(loaded) = load.next().await.unwrap() {
            batches.set(loaded.batches);
        }
    };

    let unrelated = ["counter value ?", "? value ?", "counter ? ?", "? ? nothing"].map(pattern);
    let guarded = async {
        let mut count = 0;
        while count < 8 || batches.get() < 6 {
            count += 1;
            let next = Transaction::new().assert(&triple(&format!("counter value {count}")));
            let next = next.guard(latest(client).await, &unrelated);
            client.transact(next).await.expect("the load touches nothing that was read");
        }
        for loaded in ["? bulk ?", "<urn:item:7> bulk ?", "? ? \"value 7\""] {
            assert_aborted(client.transact(probe(TxId(0), &pattern(loaded))).await, loaded);
        }
    };
    tokio::select! {
        () = loader => panic!("the load held up the guarded writes until it had ended"),
        () = guarded => {}
    }
}

#[tokio::test]
async fn a_retried_guarded_write_is_not_aborted_by_its_own_effect() {
    let mut store = Router::serve(&[]).await;
    let (mine, free) = (triple("lock heldBy alice"), pattern("lock heldBy ?"));
    let take = |id: &str| Transaction::new().assert(&mine).guard(TxId(0), [&free]).request_id(id);

    let first = store.client().transact(take("take")).await.unwrap();
    assert_eq!(store.client().transact(take("take")).await.unwrap(), first);
    store.service.kill().await;
    store.restart().await;
    assert_eq!(store.client().transact(take("take")).await.unwrap(), first);
    assert_aborted(store.client().transact(take("another")).await, "the lock is taken");
}

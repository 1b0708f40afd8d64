//! The raw key space: sets of values, metadata, ordered ranges, the past and guards.

use std::collections::{BTreeMap, BTreeSet};

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use tercet_model::{Cid, TxId};
use tercet_proto::v1::reshape_request::Change;
use tercet_proto::v1::{
    Guard, KeyChanges, KeyValues, LookupRequest, RangeRequest, TransactRequest,
};
use tonic::Code;

use super::pairs::*;
use crate::harness::*;

const TRANSACTIONS: usize = 60;

/// Keys and values come from the same few CIDs, so a key's marker sorts among its values.
fn pool() -> Vec<Cid> {
    (0..14).map(cid).chain([Cid([0; 32]), Cid([0xFF; 32])]).collect()
}

#[derive(Default, Clone)]
struct Keys {
    pairs: BTreeSet<Pair>,
    metadata: BTreeMap<Cid, Vec<u8>>,
}

impl Keys {
    /// Makes a random change to itself, and returns the request for the same.
    fn change_at_random(&mut self, rng: &mut StdRng) -> KeyChanges {
        let pool = pool();
        let mut pairs = |count| -> Vec<Pair> {
            let mut any = || *pool.choose(rng).unwrap();
            (0..count).map(|_| (any(), any())).filter(|(key, value)| key != value).collect()
        };
        let (inserts, deletes) = (pairs(20), pairs(8));
        let emptied = pool.choose(rng).copied().filter(|_| rng.random());
        let described = *pool.choose(rng).unwrap();
        let blob = rng.random_ratio(3, 4).then(|| vec![rng.random(); rng.random_range(0..3) * 500]);

        self.pairs.retain(|pair| Some(pair.0) != emptied && !deletes.contains(pair));
        self.pairs.extend(&inserts);
        self.metadata.retain(|&key, _| Some(key) != emptied && key != described);
        self.metadata.extend(blob.clone().map(|blob| (described, blob)));
        KeyChanges {
            inserts: key_values(&inserts),
            deletes: key_values(&deletes),
            delete_keys: emptied.iter().map(|key| key.0.into()).collect(),
            ..describing(described, blob.as_deref())
        }
    }

    fn content(&self, key: Cid) -> Content {
        let values = self.pairs.iter().filter(|pair| pair.0 == key).map(|pair| pair.1).collect();
        Content { values, metadata: self.metadata.get(&key).cloned() }
    }

    async fn check(&self, store: &Router, tx: Option<TxId>, rng: &mut StdRng) {
        let [key, other] = [(); 2].map(|()| *pool().choose(rng).unwrap());
        let (whole, limit) = (self.content(key), rng.random_range(1..6));
        assert_eq!(lookup(store, lookup_request(key, tx)).await, whole, "{key} at {tx:?}");
        assert_eq!(count(store, lookup_request(key, tx)).await, whole.values.len());
        for value in [key, other] {
            assert_eq!(contains(store, (key, value), tx).await, whole.values.contains(&value));
        }

        let rest = LookupRequest { after: other.0.into(), ..lookup_request(key, tx) };
        let page = LookupRequest { limit: Some(limit as u64), ..rest.clone() };
        let later: Vec<_> = whole.values.iter().copied().filter(|&value| value > other).collect();
        let values = later.iter().copied().take(limit).collect();
        assert_eq!(lookup(store, page.clone()).await, Content { values, ..whole });
        assert_eq!(count(store, rest).await, later.len());
        assert_eq!(count(store, page).await, later.len().min(limit));

        let all = BTreeSet::from_iter(pool()).into_iter().map(|key| (key, self.content(key)));
        let all: Vec<_> = all.filter(|(_, content)| *content != Content::default()).collect();
        let unbounded = RangeRequest { read: as_of(tx), ..Default::default() };
        assert_eq!(range(store, unbounded).await, all, "every key at {tx:?}");
        let (first, last) = (key.min(other), key.max(other));
        let within = all.into_iter().filter(|(key, _)| (first..=last).contains(key)).take(limit);
        let (first, last, limit) = (first.0.into(), last.0.into(), Some(limit as u64));
        let bounded = RangeRequest { first, last, limit, read: as_of(tx) };
        assert_eq!(range(store, bounded).await, within.collect::<Vec<_>>());
    }
}

#[tokio::test]
async fn raw_keys_agree_with_a_model_now_and_in_the_past() {
    let (mut store, mut rng) = (Router::serve(&[]).await, seeded_rng());
    let (mut keys, mut past) = (Keys::default(), vec![(TxId(0), Keys::default())]);
    for number in 1..=TRANSACTIONS {
        let tx = change(&store, keys.change_at_random(&mut rng)).await;
        keys.check(&store, None, &mut rng).await;
        past.push((tx, keys.clone()));
        // Part of the history is then read from segments, and part from the log.
        if number == TRANSACTIONS / 2 {
            store.service.terminate().await;
            store.restart().await;
        }
    }
    store.service.kill().await;
    store.restart().await;
    for (tx, keys) in past {
        keys.check(&store, Some(tx), &mut rng).await;
    }
    assert_eq!(export(&store.client()).await, []);
    assert_eq!(store.client().log().all().await.unwrap(), []);
}

#[tokio::test]
async fn raw_keys_agree_with_a_model_after_they_spread_and_shards_are_added() {
    let (store, mut rng) = (Router::serve(&["--spread-threshold", "9"]).await, seeded_rng());
    let (mut keys, mut past) = (Keys::default(), Vec::new());
    for number in 1..=TRANSACTIONS {
        let tx = change(&store, keys.change_at_random(&mut rng)).await;
        past.push((tx, keys.clone()));
        if number == TRANSACTIONS / 2 {
            assert_ne!(store.settled().await.spread_keys, []);
            store.reshape(Change::Shards(6)).await.unwrap();
        }
    }
    assert_eq!(store.settled().await.shards.len(), 6);
    for (tx, keys) in past {
        keys.check(&store, Some(tx), &mut rng).await;
    }
}

#[tokio::test]
async fn a_value_equal_to_its_key_is_refused_but_a_triple_may_love_itself() {
    let store = Router::serve(&[]).await;
    let (a, b) = (cid("a"), cid("b"));
    let mut write = changing(inserting(&[(a, b), (a, a)]));
    write.asserts = packed(&[triple("b loves b")]);
    let refusal = store.rpc().transact(write).await;
    let refusal = assert_fails(refusal, &[Code::InvalidArgument], "marks the key's metadata");
    assert_eq!(outcome(&refusal), Some("not-committed"));
    assert_eq!(store.status().await.tx, 0);

    let selfish = ["a loves a", "a a a"].map(triple);
    add(&store.client(), &selfish).await;
    assert_eq!(lookup(&store, lookup_request(a, None)).await, Content::default());
    change(&store, describing(a, Some(b"about a"))).await;
    assert_same(&find(&store.client(), "a ? a").await, &selfish, "beside the key's metadata");
    change(&store, KeyChanges { delete_keys: vec![a.0.into()], ..Default::default() }).await;
    assert_same(&export(&store.client()).await, &selfish, "after the key was deleted");
}

#[tokio::test]
async fn short_keys_are_zero_extended_and_other_lengths_are_refused() {
    let store = Router::serve(&[]).await;
    let insert = |key: &[u8], value: &[u8]| {
        let inserts = vec![KeyValues { key: key.into(), values: vec![value.into()] }];
        KeyChanges { inserts, ..Default::default() }
    };
    let long = |byte| Cid([[0; 16], [byte; 16]].concat().try_into().unwrap());
    change(&store, insert(&[1; 16], &[2; 16])).await;
    assert_eq!(lookup(&store, lookup_request(long(1), None)).await.values, [long(2)]);

    for (keys, reason) in [
        (insert(&[1; 16], &long(1).0), "equals its key"),
        (insert(&[1; 31], &[2; 32]), "31"),
        (insert(&[1; 32], &[2; 33]), "33"),
        (describing(long(1), Some(&vec![0; (1 << 20) + 1])), "bytes of metadata"),
    ] {
        assert_fails(store.rpc().transact(changing(keys)).await, &[Code::InvalidArgument], reason);
    }
}

#[tokio::test]
async fn a_guard_on_a_key_fails_just_when_its_values_or_metadata_have_changed() {
    let store = Router::serve(&[]).await;
    let (key, one, two) = (cid("key"), cid(1), cid(2));
    let mut read_tx = change(&store, inserting(&[(key, one)])).await;
    let deleting =
        |value| KeyChanges { deletes: key_values(&[(key, value)]), ..Default::default() };
    let steps = [
        (inserting(&[(one, key)]), false),
        (inserting(&[(key, one)]), false),
        (deleting(two), false),
        (inserting(&[(key, two)]), true),
        (deleting(one), true),
        (describing(key, Some(b"first")), true),
        (describing(key, Some(b"second")), true),
        (KeyChanges { delete_keys: vec![key.0.into()], ..Default::default() }, true),
    ];
    for (step, (between, conflicts)) in steps.into_iter().enumerate() {
        let tx = change(&store, between).await;
        let guard = Guard { read_tx: read_tx.0, keys: vec![key.0.into()], ..Default::default() };
        let proof = (cid("guarded"), cid(step));
        let write = TransactRequest { guard: Some(guard), ..changing(inserting(&[proof])) };
        let refusal = store.rpc().transact(write).await.err().map(|status| status.code());
        assert_eq!(refusal, conflicts.then_some(Code::Aborted), "step {step}");
        assert_eq!(contains(&store, proof, None).await, !conflicts, "step {step}");
        read_tx = tx;
    }
}

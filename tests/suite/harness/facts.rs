//! Triples for tests to write, and comparisons that stay readable when they fail.

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::ops::Range;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tercet_client::{
    Change, ChangeSet, Client, Operation, Pattern, Transaction, Triple, TxId, Watcher,
};
use tercet_model::{Key, Layout, ShardId};

use super::soon;

/// Reads `alice knows bob`. Only the object may have spaces in it.
pub fn triple(text: &str) -> Triple {
    pattern(text).map(Option::unwrap)
}

/// Reads `alice ? bob`.
pub fn pattern(text: &str) -> Pattern {
    let words: [&str; 3] = text.splitn(3, ' ').collect::<Vec<_>>().try_into().unwrap();
    Triple::from(words).map(|word| (word != "?").then(|| word.parse().unwrap()))
}

/// One triple for each number, all under `predicate`, spread over every shard.
pub fn numbered(predicate: &str, numbers: Range<usize>) -> Vec<Triple> {
    numbers.map(|n| triple(&format!("<urn:item:{n}> {predicate} \"value {n}\""))).collect()
}

/// Like [`numbered`], with objects of about `bytes` random letters that hardly compress.
pub fn bulky(predicate: &str, numbers: Range<usize>, bytes: usize) -> Vec<Triple> {
    let one = |n| {
        let mut rng = StdRng::seed_from_u64(n as u64);
        let letters = (0..bytes.div_ceil(32)).map(|_| format!("{:032x}", rng.random::<u128>()));
        triple(&format!("<urn:item:{n}> {predicate} \"{}\"", letters.collect::<String>()))
    };
    numbers.map(one).collect()
}

pub fn key_of(triple: &Triple) -> Key {
    Key::Composite(triple.subject.cid(), triple.predicate.cid())
}

pub fn shard_of(ring: &Layout, triple: &Triple) -> ShardId {
    ring.shard(&key_of(triple), &triple.object.cid())
}

/// The triples that live in one of `shards`.
pub fn held_by(ring: &Layout, shards: &[ShardId], triples: &[Triple]) -> Vec<Triple> {
    triples.iter().filter(|triple| shards.contains(&shard_of(ring, triple))).cloned().collect()
}

pub fn ntriples(triples: &[Triple]) -> String {
    let mut text = String::new();
    triples.iter().for_each(|triple| triple.as_ref().write_ntriples(&mut text));
    text
}

/// Asserts triples in one transaction.
pub async fn add(client: &Client, triples: &[Triple]) -> TxId {
    client.transact(Transaction::new().assert_all(triples)).await.unwrap().tx
}

/// A strict read of one pattern.
pub async fn find(client: &Client, text: &str) -> Vec<Triple> {
    client.query(&pattern(text)).all().await.unwrap().triples
}

/// A strict read of everything.
pub async fn export(client: &Client) -> Vec<Triple> {
    client.export().all().await.unwrap().triples
}

/// Reads a watch until it says that it has delivered everything up to `last`.
pub async fn watch_through(watcher: &mut Watcher, last: TxId) -> Vec<ChangeSet> {
    let (mut sets, mut complete) = (Vec::new(), TxId(0));
    let read = async {
        while complete < last {
            let update = watcher.next().await.unwrap();
            let late = update.change_sets.iter().find(|set| set.tx <= complete);
            assert_eq!(late, None, "the watch had called transaction {complete} complete");
            assert!(update.complete_tx >= complete);
            complete = update.complete_tx;
            sets.extend(update.change_sets);
        }
    };
    soon(&format!("the watch reaches transaction {last}"), read).await;
    sets
}

/// Every change with its transaction. The change sets must be in commit order, and none empty.
#[track_caller]
pub fn flatten(sets: &[ChangeSet]) -> Vec<(TxId, Change)> {
    for pair in sets.windows(2) {
        let in_order =
            if pair[0].more { pair[0].tx == pair[1].tx } else { pair[0].tx < pair[1].tx };
        assert!(in_order, "transaction {} is followed by {}", pair[0].tx, pair[1].tx);
    }
    assert!(sets.iter().all(|set| !set.changes.is_empty()), "a change set is empty");
    sets.iter().flat_map(|set| set.changes.iter().map(|change| (set.tx, change.clone()))).collect()
}

/// What [`flatten`] gives for a transaction that asserted these triples.
pub fn asserted(tx: TxId, triples: &[Triple]) -> Vec<(TxId, Change)> {
    let change = |triple: &Triple| Change { operation: Operation::Assert, triple: triple.clone() };
    triples.iter().map(|triple| (tx, change(triple))).collect()
}

/// Requires the same items in any order, and none found twice.
#[track_caller]
pub fn assert_same<'a, T: Ord + Debug + 'a>(
    found: &'a [T],
    expected: impl IntoIterator<Item = &'a T>,
    what: &str,
) {
    let expected: BTreeSet<&T> = expected.into_iter().collect();
    let mut seen = BTreeSet::new();
    let repeated: Vec<_> = found.iter().filter(|item| !seen.insert(*item)).collect();
    let missing: Vec<_> = expected.difference(&seen).copied().collect();
    let unexpected: Vec<_> = seen.difference(&expected).copied().collect();
    let faults = [("missing", missing), ("unexpected", unexpected), ("repeated", repeated)];
    let faults = faults.iter().filter(|(_, items)| !items.is_empty());
    let describe = |(fault, items): &(&str, Vec<&T>)| {
        let examples = format!("{:?}", &items[..items.len().min(3)]);
        format!("\n  {} {fault}, such as {examples:.900}", items.len())
    };
    let report: String = faults.map(describe).collect();
    assert!(report.is_empty(), "{what}: of {} expected,{report}", expected.len());
}

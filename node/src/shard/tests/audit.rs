//! Each of a shard's checks fails when one tree is tampered with. The model tests show that none
//! fails otherwise.

use std::collections::BTreeSet;

use tercet_btree::{Blobs, Pair, Store, Tree};
use tercet_model::Cid;
use tercet_proto::internal::{Edition, Registration};
use tercet_proto::keys::RawPair;
use tercet_proto::v1::{Definition, IndexProfile};
use tokio_util::sync::CancellationToken;

use super::rig::{KEY, Rig, Transaction};
use crate::digest::Pass;
use crate::error::{StateError, StateResult};
use crate::inspection::Audit;
use crate::machine::StateMachine;
use crate::shard::dictionary::{IDS, TEXT};
use crate::shard::extra::{ABSORBED_JOURNAL, BLOB_IDS, BLOBS, ENTRIES};
use crate::shard::index::{Index, LOG};
use crate::shard::ledger::DOOMED;
use crate::shard::machine::Shard;
use crate::shard::pairs::{CURRENT, HISTORY, JOURNAL, METADATA, METADATA_IDS, RETIRED};
use crate::shard::purge::ORPHANS;
use crate::shard::rulebook::Seat;
use crate::shard::statistics::{COUNTS, SKETCHES};

pub fn audit(shard: &Shard, id: usize) -> StateResult<Audit> {
    let pass = Pass { trees: shard.store(), abandoned: &CancellationToken::new() };
    crate::shard::audit::audit(pass, Seat { shard: id as u32, key: KEY }, &shard.state())
}

fn hash(shard: &Shard) -> u128 {
    let pass = Pass { trees: shard.store(), abandoned: &CancellationToken::new() };
    crate::shard::audit::hash(pass, &shard.state()).unwrap()
}

/// A shard with something in nearly every tree. Terms 0 to 2 are the registered predicates.
fn filled(profile: IndexProfile) -> Rig {
    let mut rig = Rig::new(1, profile);
    let registration = |index: u64, predicate: &str, kind: &str| {
        let (kind, no_history) = (kind.into(), predicate == "mood");
        let definition = Some(Definition { kind, no_history, ..Default::default() });
        let active = Some(Edition { definition, index, no_history_tx: 0 });
        Registration { predicate: predicate.into(), active, pending: None }
    };
    rig.revise(|rules| {
        rules.registrations = vec![
            registration(1, "age", "single"),
            registration(2, "colour", "bitmap"),
            registration(3, "mood", "single"),
        ]
    });
    let key = Cid([1; 32]);
    for round in 1..=2 {
        let value = round.to_string();
        let triples = ["age", "colour", "mood"].map(|predicate| ["a", predicate, &value]);
        let inserts = [(RawPair::marker(key), vec![round])].into();
        rig.commit(&Transaction { inserts, ..Transaction::asserting(&triples) });
    }
    rig
}

#[track_caller]
fn assert_caught(naming: &str, tamper: impl FnOnce(&mut Store)) {
    let mut rig = filled(IndexProfile::Full);
    let shard = &mut rig.members[0].shard;
    audit(shard, 0).unwrap();
    tamper(shard.store_mut());
    match audit(shard, 0) {
        Err(StateError::Inconsistent(detail)) => assert!(detail.contains(naming), "{detail}"),
        other => panic!("{other:?}"),
    }
}

/// Changes the last word of a tree's last pair, which keeps its size.
fn alter<const K: usize, const V: usize>(tree: Tree<K, V>) -> impl FnOnce(&mut Store) {
    move |store| {
        let old = store.iter(tree).last().unwrap().unwrap();
        let mut new = old;
        new.value[V - 1] += 2;
        store.apply_exact(tree, vec![old], vec![new]).unwrap();
    }
}

#[test]
fn an_index_or_a_log_that_has_a_wrong_entry_is_caught() {
    for index in [Index::Pos, Index::Osp] {
        assert_caught(index.name(), alter(index.current()));
        assert_caught(index.name(), alter(index.history()));
    }
    assert_caught("SPO", alter(Index::Spo.current()));
    assert_caught("SPO", alter(Index::Spo.history()));
    assert_caught("the log", alter(LOG));
    assert_caught("counts", alter(COUNTS));
    assert_caught("values to drop", alter(DOOMED));
}

#[test]
fn an_index_that_the_profile_lacks_must_be_empty() {
    let mut rig = filled(IndexProfile::Reverse);
    let shard = &mut rig.members[0].shard;
    audit(shard, 0).unwrap();
    shard.store_mut().insert(Index::Osp.current(), [4, 3], [0, 2]).unwrap();
    assert!(audit(shard, 0).unwrap_err().to_string().contains("OSP"));
}

#[test]
fn a_dictionary_that_disagrees_with_its_text_or_its_triples_is_caught() {
    assert_caught("the dictionary", |store| store.put_blob(TEXT, 3, b"other").unwrap());
    assert_caught("the dictionary", |store| _ = store.insert(IDS, [1, 1], [6]).unwrap());
    assert_caught("lacks term 3", |store| {
        crate::shard::dictionary::forget(store, KEY, &[3]).unwrap()
    });
}

#[test]
fn raw_pairs_that_disagree_are_caught() {
    assert_caught("retired pairs", alter(RETIRED));
    assert_caught("retired pairs", alter(HISTORY));
    assert_caught("markers", alter(CURRENT));
    assert_caught(METADATA_IDS.name(), alter(METADATA_IDS));
}

#[test]
fn a_kinds_index_that_disagrees_with_its_triples_is_caught() {
    assert_caught("kinds' indexes", alter(ENTRIES));
    assert_caught("kinds' indexes", |store| _ = store.insert(ENTRIES, [9; 4], [0; 3]).unwrap());
    assert_caught(BLOB_IDS.name(), |store| store.remove_blob(BLOBS, 0).unwrap());
}

#[test]
fn the_hash_covers_every_tree_and_not_how_it_is_stored() {
    struct Changes<'a>(&'a mut Shard, BTreeSet<String>);
    impl Changes<'_> {
        fn make(&mut self, name: &str, change: impl FnOnce(&mut Store)) -> &mut Self {
            let before = hash(self.0);
            change(self.0.store_mut());
            assert_ne!(hash(self.0), before, "{name}");
            self.1.insert(name.into());
            self
        }

        fn tree<const K: usize, const V: usize>(&mut self, tree: Tree<K, V>) -> &mut Self {
            let Pair { key, value } = Pair::new([77; K], [77; V]);
            self.make(tree.name(), |store| _ = store.insert(tree, key, value).unwrap())
        }

        fn blob(&mut self, blobs: Blobs) -> &mut Self {
            self.make(blobs.name(), |store| store.put_blob(blobs, 0, b"other").unwrap())
        }
    }

    let mut rig = filled(IndexProfile::Full);
    let buffered = hash(&rig.members[0].shard);
    rig.reopen(0);
    let shard = &mut rig.members[0].shard;
    assert_eq!(hash(shard), buffered);
    let written = shard.store().saved().unwrap().survey().unwrap();

    let mut changes = Changes(shard, BTreeSet::new());
    for index in Index::ALL {
        changes.tree(index.current()).tree(index.history());
    }
    changes.tree(LOG).tree(DOOMED).tree(ORPHANS).tree(IDS).tree(COUNTS);
    changes.tree(CURRENT).tree(HISTORY).tree(RETIRED).tree(JOURNAL).tree(METADATA_IDS);
    changes.tree(ENTRIES).tree(BLOB_IDS).tree(ABSORBED_JOURNAL);
    changes.blob(TEXT).blob(SKETCHES).blob(METADATA).blob(BLOBS);
    for name in written.trees.keys().chain(written.blobs.keys()) {
        assert!(changes.1.contains(name), "{name} is not known to be hashed");
    }
}

#[test]
fn a_check_that_nobody_waits_for_ends_without_blaming_the_replica() {
    let (rig, abandoned) = (filled(IndexProfile::Full), CancellationToken::new());
    abandoned.cancel();
    let shard = &rig.members[0].shard;
    let pass = Pass { trees: shard.store(), abandoned: &abandoned };
    let outcome = crate::shard::audit::hash(pass, &shard.state());
    assert!(matches!(outcome, Err(StateError::Refused(_))));
}

//! Shards against a plain model, with no Raft, clock or socket.

mod audit;
mod model;
mod reads;
mod rig;

use tercet_model::{Cid, Key, Pattern, Term};
use tercet_proto::internal::shard_command::Command;
use tercet_proto::internal::{Advance, Edition, Layout, Registration, Slice, Stage, Vantage};
use tercet_proto::keys::{RawPair, encode_numbers};
use tercet_proto::topology::THIS_TX;
use tercet_proto::v1::{Definition, IndexProfile};

use self::rig::{Rig, Transaction};
use super::dictionary;
use super::pace::Pace;
use super::staged::Checked;
use super::view::Search;
use crate::machine::StateMachine;

fn one_shard() -> Rig {
    Rig::new(1, IndexProfile::Full)
}

fn objects(rig: &mut Rig) -> Vec<String> {
    let triples = rig.read(&Pattern::ANY, None, rig.at(rig.latest())).unwrap();
    triples.iter().map(|triple| triple.object.to_string()).collect()
}

fn bare(text: &str) -> Term {
    text.parse::<Term>().unwrap().cid().into()
}

#[test]
fn a_quick_read_neither_waits_for_the_disk_nor_copies_long_text() {
    for (object, is_ever_quick) in [("b".to_owned(), true), ("b".repeat(1 << 20), false)] {
        let mut rig = one_shard();
        rig.commit(&Transaction::asserting(&[["a", "knows", &object]]));
        rig.reopen(0);
        let contents = rig.members[0].shard.view().latest;
        let reading = contents.at(&Vantage { as_of: 1, ..Default::default() }).unwrap();
        let all = Pattern::ANY.into();

        assert!(reading.read_quickly(&all, Some(9)).is_err());
        assert_eq!(reading.read(&all, Some(9)).unwrap().count, 1);
        assert_eq!(reading.read_quickly(&all, Some(9)).is_ok(), is_ever_quick);
    }
}

#[test]
fn a_bare_cid_gains_its_text_and_keeps_it() {
    let (mut rig, bare) = (one_shard(), bare("bob"));
    rig.commit(&Transaction::asserting(&[["a", "knows", bare.as_str()]]));
    assert_eq!(objects(&mut rig), [bare.as_str()]);
    rig.commit(&Transaction::asserting(&[["a", "knows", "bob"]]));
    rig.commit(&Transaction::asserting(&[["b", "knows", bare.as_str()]]));
    assert_eq!(objects(&mut rig), ["bob", "bob"]);
}

#[test]
fn every_kind_of_term_is_one_term_with_its_bare_cid_in_any_order() {
    for text in ["bob", "<http://example.org/bob>", "_:bob", "\"bob\""] {
        let bare = bare(text);
        let (spelt, unspelt) = (["a", "knows", text], ["b", "knows", bare.as_str()]);
        let orders: [&[&[[&str; 3]]]; 4] = [
            &[&[spelt], &[unspelt]],
            &[&[unspelt], &[spelt]],
            &[&[spelt, unspelt]],
            &[&[unspelt, spelt]],
        ];
        for transactions in orders {
            let mut rig = one_shard();
            transactions.iter().for_each(|one| rig.commit(&Transaction::asserting(one)));
            assert_eq!(objects(&mut rig), [text, text]);
            assert_eq!(dictionary::len(rig.members[0].shard.store()), 4);
            audit::audit(&rig.members[0].shard, 0).unwrap();

            // A retraction names its terms by their fingerprints alone.
            let retracts = Transaction::asserting(&[spelt, unspelt]).asserts;
            rig.commit(&Transaction { retracts, ..Default::default() });
            assert_eq!(objects(&mut rig), [""; 0]);
        }
    }
}

#[test]
fn a_bare_cid_that_turns_out_to_be_a_number_joins_the_index() {
    let mut rig = one_shard();
    let active = Some(Edition {
        definition: Some(Definition { kind: "single".into(), ..Default::default() }),
        index: 1,
        no_history_tx: 0,
    });
    rig.revise(|rules| {
        rules.registrations.push(Registration { predicate: "age".into(), active, pending: None })
    });
    rig.commit(&Transaction::asserting(&[["a", "age", bare("5").as_str()]]));
    assert_eq!(rig.ranged(1, false, rig.at(2)).unwrap(), []);
    rig.commit(&Transaction::asserting(&[["b", "likes", "5"]]));
    assert_eq!(rig.ranged(1, false, rig.at(3)).unwrap(), [("a".parse().unwrap(), Term::from(5))]);
}

#[test]
fn a_recent_read_of_a_key_does_not_walk_its_history() {
    let mut rig = one_shard();
    let definition = Some(Definition { kind: "single".into(), ..Default::default() });
    let active = Some(Edition { definition, index: 1, no_history_tx: 0 });
    rig.revise(|rules| {
        rules.registrations.push(Registration { predicate: "p".into(), active, pending: None })
    });
    for value in 2..200 {
        let subject = if value == 195 { "other" } else { "a" };
        rig.stage(&Transaction::asserting(&[[subject, "p", &value.to_string()]]));
    }
    rig.settle();
    let contents = rig.members[0].shard.view().latest;
    let key = Pattern::new(Some("a"), Some("p"), None)
        .map_bound(|name| rig::fingerprint(&name.parse().unwrap()));
    for (as_of, value) in [(20, 20), (195, 194)] {
        let reading = contents.at(&Vantage { as_of, ..Default::default() }).unwrap();
        let page = reading.read(&Search::from(key), Some(9)).unwrap();
        assert_eq!(
            Vec::from_iter(page.triples.iter().map(|t| t.object.to_term())),
            [Term::from(value)]
        );
        assert_eq!(page.work.entries, 1);
    }
}

#[test]
fn a_fence_does_not_rebuild_the_rulebook() {
    let mut rig = one_shard();
    let before = rig.members[0].shard.view().latest;
    rig.revise(|rules| rules.fenced = true);
    rig.settle();
    let after = rig.members[0].shard.view().latest;
    assert!(std::sync::Arc::ptr_eq(&before.book, &after.book) && after.rules_tx == 1);
}

#[test]
fn a_pause_ends_once_enough_has_gathered_or_if_commits_are_left_over() {
    let mut rig = one_shard();
    rig.stage(&Transaction::asserting(&[["a", "p", "b"]]));
    let view = rig.members[0].shard.view();
    let pace = |enough| Pace { enough, ..Pace::PROMPT };

    assert!(!pace(view.staged_bytes + 1).is_over(&view, 0));
    assert!(pace(view.staged_bytes).is_over(&view, 0));
    assert!(pace(usize::MAX).is_over(&view, 1));
}

#[test]
fn a_shard_does_not_pause_while_a_conversion_may_fence_writes() {
    let mut rig = one_shard();
    let definition = Some(Definition { kind: "single".into(), ..Default::default() });
    let pending = Some(Edition { definition, index: 1, no_history_tx: 0 });
    rig.revise(|rules| {
        rules.registrations.push(Registration { predicate: "p".into(), active: None, pending })
    });
    rig.settle();

    let pace = Pace { enough: usize::MAX, ..Pace::PROMPT };

    assert!(pace.is_over(&rig.members[0].shard.view(), 1));
}

#[test]
fn long_terms_shorten_a_page_and_lose_nothing() {
    let long = ["x", "y", "z"].map(|letter| letter.repeat(dictionary::PAGE_TEXT_BYTES + 1));
    let mut rig = one_shard();
    rig.commit(&Transaction::asserting(&long.each_ref().map(|object| ["a", "p", object])));
    let (contents, search) = (rig.members[0].shard.view().latest, Search::from(Pattern::ANY));
    let reading = contents.at(&Vantage { as_of: 1, ..Default::default() }).unwrap();
    assert_eq!(reading.read(&search, Some(10)).unwrap().count, 1);
    assert!(objects(&mut rig) == long);
    assert_eq!(rig.changes(&Pattern::ANY, 1, rig.at(1)).unwrap().len(), 3);
}

#[test]
fn a_long_history_of_metadata_moves_in_bounded_pages() {
    let (mut rig, grown) = (one_shard(), tercet_model::Layout::new(2, []));
    let key = (0..)
        .map(|byte| Cid([byte; 32]))
        .find(|&key| grown.home(&Key::Raw(key)) == Some(1))
        .unwrap();
    let marked = |round: u8| (RawPair::marker(key), vec![round; 1 << 20]);
    (1..=12).for_each(|round| {
        rig.commit(&Transaction { inserts: [marked(round)].into(), ..Default::default() })
    });
    rig.add_member();
    rig.revise(|rules| {
        rules.next_layout = Some(Layout { tx: THIS_TX, shards: 2, spread: Vec::new() })
    });
    for (to, parcel) in rig.pack(0) {
        assert!(parcel.encoded_len() < 6 << 20);
        rig.apply(to, parcel);
    }
    rig.revise(|rules| rules.layout = rules.next_layout.take());
    rig.settle();
    assert!((1..=12).all(|round| rig.pairs(rig.at(round.into())) == [marked(round)]));
}

#[test]
fn a_conversion_indexes_long_texts_a_few_at_a_time() {
    let mut rig = one_shard();
    let texts: Vec<_> =
        (0..4).map(|n| format!("\"{} {n} a b c d\"", "x".repeat(600_000))).collect();
    rig.commit(&Transaction::asserting(&Vec::from_iter(texts.iter().map(|text| ["a", "p", text]))));
    let definition = Some(Definition { kind: "text".into(), ..Default::default() });
    let pending = Some(Edition { definition, index: 1, no_history_tx: 0 });
    rig.revise(|rules| {
        rules.registrations.push(Registration { predicate: "p".into(), active: None, pending })
    });
    rig.advance(5);
    let progress = rig.members[0].shard.view().converted.unwrap();
    assert_eq!((progress.done, progress.total, progress.finished), (1, 4, false));
}

#[test]
fn an_abandoned_slice_is_dropped_only_once_it_cannot_be_committed() {
    let mut rig = one_shard();
    let stage = |rig: &mut Rig| {
        let slices = vec![Transaction::asserting(&[["a", "p", "b"]]).slice(1, 100, 0)];
        rig.apply(0, Command::Stage(Stage { slices, abandoned: Vec::new() }));
    };
    let held = |rig: &mut Rig| rig.members[0].shard.view().first_expiry.is_some();
    stage(&mut rig);
    rig.reopen(0);
    for (after, clock, left) in [(0, 100, true), (5, 101, true), (0, 101, false)] {
        rig.apply(
            0,
            Command::Advance(Advance {
                after,
                through: after,
                clock,
                budget: 9,
                ..Default::default()
            }),
        );
        assert_eq!(held(&mut rig), left);
    }
    stage(&mut rig);
    rig.revise(|rules| rules.spread_threshold += 1);
    rig.settle();
    assert!(!held(&mut rig));
    assert_eq!(dictionary::len(rig.members[0].shard.store()), 0);
}

#[test]
fn a_slice_that_could_not_be_applied_is_refused_beforehand() {
    let sound = Transaction::asserting(&[["é", "p", "b"]]).slice(1, 0, 0);
    assert!(Checked::new(&sound).is_ok());
    for unsound in [
        Slice { lengths: encode_numbers(&[1, 2, 1]), ..sound.clone() },
        Slice { lengths: encode_numbers(&[2, 2, 0]), ..sound.clone() },
        Slice { asserts: encode_numbers(&[0, 1]), ..sound.clone() },
        Slice { retracts: encode_numbers(&[0, 1, 3]), ..sound.clone() },
        Slice { fingerprints: vec![0; 32].into(), ..sound.clone() },
        Slice { text: vec![0xFF; 4].into(), ..sound.clone() },
    ] {
        assert!(Checked::new(&unsound).is_err(), "{unsound:?}");
    }
}

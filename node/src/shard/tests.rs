//! A shard against a list of plain sets, one for each transaction.

use std::collections::BTreeSet;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tercet_btree::{Options, Store};
use tercet_model::{Fingerprint, FingerprintKey, Operation, Pattern, Term, TermRef, Triple, TxId};
use tercet_proto::internal::shard_command::Command;
use tercet_proto::internal::{Advance, Committed, Horizon, ShardCommand, Slice, Stage, StageId};
use tercet_proto::keys::{change_at, encode_fingerprint};

use super::changes::ChangeSearch;
use super::dictionary;
use super::machine::Shard;
use super::staged::Checked;
use super::view::Search;
use crate::machine::StateMachine;

const KEY: FingerprintKey = FingerprintKey([1; 16]);

fn fingerprint(term: &Term) -> Fingerprint {
    KEY.fingerprint(&term.cid())
}

#[derive(Debug, Default)]
struct Transaction {
    asserts: Vec<Triple>,
    retracts: Vec<Triple>,
    sweeps: Vec<Pattern>,
}

impl Transaction {
    /// Every use of a term gets an entry of its own, which a shard must cope with.
    fn slice(&self, sequence: u64, expires: u64) -> Slice {
        let terms = |triples: &[Triple]| -> Vec<Term> {
            triples.iter().flat_map(|triple| triple.clone().into_array()).collect()
        };
        let (asserted, retracted) = (terms(&self.asserts), terms(&self.retracts));
        let (middle, end) = (asserted.len() as u32, (asserted.len() + retracted.len()) as u32);
        let lengths = asserted.iter().map(|term| term.as_str().len() as u32);
        let all = asserted.iter().chain(&retracted);
        Slice {
            id: Some(StageId { router: 1, sequence }),
            expires,
            text: asserted.iter().map(Term::as_str).collect::<String>().into(),
            lengths: lengths.chain(retracted.iter().map(|_| 0)).collect(),
            fingerprints: all.flat_map(|term| encode_fingerprint(fingerprint(term))).collect(),
            asserts: (0..middle).collect(),
            retracts: (middle..end).collect(),
            sweeps: self.sweeps.iter().map(|sweep| sweep.map_bound(fingerprint).into()).collect(),
        }
    }
}

struct Rig {
    shard: Shard,
    dir: tempfile::TempDir,
    /// The triples after each transaction, from 0.
    states: Vec<BTreeSet<Triple>>,
    horizon: u64,
    checkpoints: u64,
}

impl Rig {
    fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let shard =
            Shard::new(Store::open(dir.path(), Options::default()).unwrap(), None, KEY).unwrap();
        Self { shard, dir, states: vec![BTreeSet::new()], horizon: 0, checkpoints: 0 }
    }

    fn reopen(mut self) -> Self {
        let state = self.shard.state();
        self.checkpoints += 1;
        self.shard.store_mut().checkpoint(self.checkpoints, Vec::new()).unwrap();
        drop(self.shard);
        let store = Store::open(self.dir.path(), Options::default()).unwrap();
        Self { shard: Shard::new(store, Some(state), KEY).unwrap(), ..self }
    }

    fn latest(&self) -> u64 {
        self.states.len() as u64 - 1
    }

    fn apply(&mut self, command: Command) {
        self.shard.apply(ShardCommand { command: Some(command) }).unwrap();
    }

    /// Stages a transaction and commits it in the model. The shard has yet to hear of the commit.
    fn stage(&mut self, transaction: &Transaction) {
        let mut state = self.states.last().unwrap().clone();
        state.retain(|triple| !transaction.retracts.contains(triple));
        state.retain(|triple| !transaction.sweeps.iter().any(|sweep| sweep.matches(triple)));
        state.extend(transaction.asserts.iter().cloned());
        self.states.push(state);
        self.apply(Command::Stage(Stage {
            slices: vec![transaction.slice(self.latest(), u64::MAX)],
        }));
    }

    /// Repeats every commit since the first, and says whether the shard has caught up.
    fn advance(&mut self, budget: u64) -> bool {
        let stage = |sequence| Some(StageId { router: 1, sequence });
        let commits = (1..=self.latest()).map(|tx| Committed { tx, stage: stage(tx) }).collect();
        let horizon = Some(Horizon { tx: self.horizon, scrub_tx: 0 });
        let through = self.latest();
        self.apply(Command::Advance(Advance {
            after: 0,
            through,
            commits,
            clock: 0,
            horizon,
            budget,
        }));
        let view = self.shard.view();
        view.latest.through == through && !view.purging
    }

    fn commit(&mut self, transaction: &Transaction) {
        self.stage(transaction);
        assert!(self.advance(1000));
    }

    fn read(&mut self, pattern: &Pattern, as_of: u64, page: usize) -> Vec<Triple> {
        let contents = self.shard.view().latest;
        let mut search = Search { pattern: pattern.map_bound(fingerprint), as_of, after: None };
        let (count, mut found) = (contents.count(&search).unwrap().count, Vec::new());
        loop {
            let step = contents.read(&search, page).unwrap();
            found.extend(step.triples.iter().map(|triple| triple.map(TermRef::to_term)));
            search.after = step.next;
            if step.next.is_none() {
                assert_eq!(count, found.len() as u64);
                found.sort();
                return found;
            }
        }
    }

    fn changes(
        &mut self,
        pattern: &Pattern,
        first: u64,
        last: u64,
    ) -> Vec<(u64, Operation, Triple)> {
        let contents = self.shard.view().latest;
        let (patterns, first_tx, last_tx) =
            (vec![pattern.map_bound(fingerprint)], TxId(first), TxId(last));
        let mut search = ChangeSearch { patterns, first_tx, last_tx, after: None, limit: 3 };
        let mut found = Vec::new();
        loop {
            let page = contents.changes(&search).unwrap();
            for (&position, triple) in page.positions.iter().zip(page.triples.iter()) {
                let (tx, change) = change_at(position);
                found.push((tx.0, change.operation, triple.map(TermRef::to_term)));
            }
            search.after = page.next;
            if page.next.is_none() {
                assert!(found.is_sorted_by_key(|(tx, operation, _)| (*tx, *operation)));
                found.sort();
                return found;
            }
        }
    }

    /// Compares a read and a list of changes at some transaction that the shard has reached.
    fn check(&mut self, random: &mut StdRng) {
        let through = self.shard.view().latest.through;
        let (pattern, as_of) = (any_pattern(random), random.random_range(self.horizon..=through));
        let matches = self.states[as_of as usize].iter().filter(|triple| pattern.matches(triple));
        let expected: Vec<_> = matches.cloned().collect();
        assert_eq!(self.read(&pattern, as_of, random.random_range(1..5)), expected, "{pattern:?}");

        let first = random.random_range(self.horizon..=as_of) + 1;
        let mut expected = Vec::new();
        for tx in first..=as_of {
            let (before, after) = (&self.states[tx as usize - 1], &self.states[tx as usize]);
            expected.extend(before.difference(after).map(|t| (tx, Operation::Retract, t.clone())));
            expected.extend(after.difference(before).map(|t| (tx, Operation::Assert, t.clone())));
        }
        expected.retain(|(_, _, triple)| pattern.matches(triple));
        assert_eq!(self.changes(&pattern, first, as_of), expected, "{pattern:?}");
    }
}

fn any_triple(random: &mut StdRng) -> Triple {
    Triple::from([4, 3, 9])
        .map(|terms| format!("t{}", random.random_range(0..terms)).parse().unwrap())
}

fn any_pattern(random: &mut StdRng) -> Pattern {
    any_triple(random).map(|term| random.random_bool(0.5).then_some(term))
}

fn any_transaction(random: &mut StdRng) -> Transaction {
    let mut some = |most| (0..random.random_range(0..most)).map(|_| any_triple(random)).collect();
    let (asserts, retracts) = (some(12), some(12));
    let sweeps = (0..random.random_range(0..6) / 2).map(|_| any_pattern(random)).collect();
    Transaction { asserts, retracts, sweeps }
}

fn asserting(triples: &[[&str; 3]]) -> Transaction {
    let asserts = triples.iter().map(|[s, p, o]| Triple::parse(s, p, o).unwrap()).collect();
    Transaction { asserts, ..Default::default() }
}

#[test]
fn reads_and_changes_match_the_model_through_partial_steps_purges_and_restarts() {
    for seed in 0..12 {
        let (mut rig, random) = (Rig::new(), &mut StdRng::seed_from_u64(seed));
        for _ in 0..40 {
            if random.random_ratio(1, 12) {
                rig.horizon = random.random_range(rig.horizon..=rig.latest());
            }
            (0..random.random_range(1..3)).for_each(|_| rig.stage(&any_transaction(random)));
            while !rig.advance(random.random_range(1..20)) {
                if random.random_ratio(1, 30) {
                    rig = rig.reopen();
                }
                rig.check(random);
            }
            (0..4).for_each(|_| rig.check(random));
        }

        rig.horizon = rig.latest();
        while !rig.advance(7) {}
        let live =
            rig.states.last().unwrap().iter().flat_map(|triple| triple.each_ref().into_array());
        assert_eq!(dictionary::len(rig.shard.store()), live.collect::<BTreeSet<_>>().len() as u64);
        assert_eq!(rig.shard.view().staged_bytes, 0);
    }
}

#[test]
fn a_bare_cid_gains_its_text_and_keeps_it() {
    let bare = Term::from("bob".parse::<Term>().unwrap().cid());
    let objects = |rig: &mut Rig| -> Vec<String> {
        let triples = rig.read(&Pattern::ANY, rig.latest(), 10);
        triples.iter().map(|triple| triple.object.to_string()).collect()
    };
    let mut rig = Rig::new();
    rig.commit(&asserting(&[["a", "knows", bare.as_str()]]));
    assert_eq!(objects(&mut rig), [bare.as_str()]);
    rig.commit(&asserting(&[["a", "knows", "bob"]]));
    rig.commit(&asserting(&[["b", "knows", bare.as_str()]]));
    assert_eq!(objects(&mut rig), ["bob", "bob"]);
}

#[test]
fn long_terms_shorten_a_page_and_lose_nothing() {
    let long = ["x", "y", "z"].map(|letter| letter.repeat(dictionary::PAGE_TEXT_BYTES + 1));
    let transaction = asserting(&long.each_ref().map(|object| ["a", "p", object]));
    let mut rig = Rig::new();
    rig.commit(&transaction);
    let search = Search { pattern: Pattern::ANY, as_of: 1, after: None };
    assert_eq!(rig.shard.view().latest.read(&search, 10).unwrap().count, 1);
    assert!(rig.read(&Pattern::ANY, 1, 10) == transaction.asserts);
    assert_eq!(rig.changes(&Pattern::ANY, 1, 1).len(), 3);
}

#[test]
fn an_abandoned_slice_is_dropped_only_on_the_catalogs_word() {
    let mut rig = Rig::new();
    rig.apply(Command::Stage(Stage { slices: vec![asserting(&[["a", "p", "b"]]).slice(1, 100)] }));
    rig = rig.reopen();
    for (after, clock, left) in [(0, 100, Some(100)), (5, 101, Some(100)), (0, 101, None)] {
        rig.apply(Command::Advance(Advance {
            after,
            through: after,
            clock,
            budget: 9,
            ..Default::default()
        }));
        assert_eq!(rig.shard.view().first_expiry, left);
    }
    assert_eq!(dictionary::len(rig.shard.store()), 0);
}

#[test]
fn a_slice_that_could_not_be_applied_is_refused_beforehand() {
    let sound = asserting(&[["é", "p", "b"]]).slice(1, 0);
    assert!(Checked::new(&sound).is_ok());
    for unsound in [
        Slice { lengths: vec![1, 2, 1], ..sound.clone() },
        Slice { lengths: vec![2, 2, 0], ..sound.clone() },
        Slice { asserts: vec![0, 1], ..sound.clone() },
        Slice { retracts: vec![0, 1, 3], ..sound.clone() },
        Slice { fingerprints: vec![0; 32].into(), ..sound.clone() },
        Slice { text: vec![0xFF; 4].into(), ..sound.clone() },
    ] {
        assert!(Checked::new(&unsound).is_err(), "{unsound:?}");
    }
}

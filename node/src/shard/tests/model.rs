//! Random writes, conversions, moves, purges and restarts, with reads checked at every step.

use std::collections::{BTreeSet, HashSet};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tercet_model::{Cid, Operation, Pattern, Term, Triple};
use tercet_proto::internal::{Edition, Layout, Registration};
use tercet_proto::keys::RawPair;
use tercet_proto::topology::THIS_TX;
use tercet_proto::trailers;
use tercet_proto::v1::{Definition, IndexProfile};

use super::audit::audit;
use super::reads::At;
use super::rig::{Rig, Transaction};
use crate::error::{StateError, StateResult};
use crate::machine::StateMachine;
use crate::shard::index::{Index, LOG};
use crate::shard::{dictionary, extra, pairs};

struct Run {
    rig: Rig,
    random: StdRng,
    /// The predicates that have ever kept no history.
    forgetful: HashSet<Term>,
    /// The layout before the last move, and the last transaction under it.
    previous: Option<At>,
    /// What has happened, to show that the run was not idle.
    events: BTreeSet<&'static str>,
}

impl Run {
    fn triple(&mut self) -> Triple {
        let [subject, predicate, object] =
            [4, 3, 12].map(|terms| self.random.random_range(0..terms));
        let object = if object < 3 { format!("s{object}") } else { object.to_string() };
        Triple::parse(&format!("s{subject}"), &format!("p{predicate}"), &object).unwrap()
    }

    fn pattern(&mut self) -> Pattern {
        self.triple().map(|term| self.random.random_bool(0.5).then_some(term))
    }

    fn some<T>(&mut self, most: usize, mut one: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..self.random.random_range(0..=most)).map(|_| one(self)).collect()
    }

    fn pair(&mut self) -> RawPair {
        let [key, value] = [3, 12].map(|values| Cid([self.random.random_range(0..values); 32]));
        RawPair { key, value }
    }

    fn write(&mut self) {
        let (mut asserts, mut keys) = (self.some(14, Self::triple), HashSet::new());
        asserts.retain(|t| {
            !self.rig.replaces(&t.predicate)
                || keys.insert([t.subject.clone(), t.predicate.clone()])
        });
        let (blob, sweeps) =
            (vec![self.random.random_range(0..2)], usize::from(self.random.random_ratio(1, 3)));
        if self.random.random_ratio(1, 4) {
            // Shards apply such transactions together. The second asserts some triples again.
            let again = asserts[asserts.len() / 2..].to_vec();
            self.rig.stage(&Transaction {
                asserts: asserts.split_off(asserts.len() / 3),
                ..Default::default()
            });
            self.rig
                .stage(&Transaction { asserts: [asserts, again].concat(), ..Default::default() });
            return;
        }
        let inserts = self.some(6, Self::pair).into_iter();
        let transaction = Transaction {
            asserts,
            retracts: self.some(8, Self::triple),
            sweeps: self.some(sweeps * 2, Self::pattern),
            inserts: inserts
                .map(|pair| (pair, if pair.is_marker() { blob.clone() } else { Vec::new() }))
                .collect(),
            deletes: self.some(4, Self::pair),
            key_sweeps: self.some(sweeps, |run| run.pair().key),
        };
        self.rig.stage(&transaction);
    }

    /// A few writes, applied in small steps, with background work part done.
    fn work(&mut self) {
        self.some(2, Self::write);
        if self.random.random_ratio(1, 10) {
            self.rig.horizon = self.random.random_range(self.rig.horizon..=self.rig.latest());
        }
        if self.random.random_ratio(1, 4) {
            self.rig.unread_tx = self.random.random_range(self.rig.unread_tx..=self.rig.latest());
        }
        loop {
            let done = self.rig.advance(self.random.random_range(1..25));
            if self.random.random_ratio(1, 25) {
                self.rig.reopen(self.random.random_range(0..self.rig.members.len()));
            }
            self.check();
            if done {
                return;
            }
        }
    }

    /// The answer, unless it was refused because a predicate keeps no history.
    fn answer<T>(
        &mut self,
        read: StateResult<T>,
        oldest: u64,
        predicate: Option<&Term>,
    ) -> Option<T> {
        match read {
            Err(StateError::Refused(status)) if trailers::oldest_tx(&status).is_some() => {
                assert!(oldest < self.rig.unread_tx && !self.forgetful.is_empty());
                assert!(predicate.is_none_or(|predicate| self.forgetful.contains(predicate)));
                self.events.insert("a read of dropped values");
                None
            }
            read => Some(read.unwrap()),
        }
    }

    fn check(&mut self) {
        for (id, member) in self.rig.members.iter().enumerate() {
            audit(&member.shard, id).unwrap();
        }
        let views: Vec<_> = self.rig.members.iter_mut().map(|member| member.shard.view()).collect();
        let through = views.iter().map(|view| view.latest.through).min().unwrap();
        if through < self.rig.horizon.max(self.rig.rules.layout().tx) {
            return;
        }
        let is_recent = self.random.random_bool(0.5);
        let mut at = self.rig.at(if is_recent {
            through
        } else {
            self.random.random_range(self.rig.horizon..=through)
        });
        if let Some(old) = self
            .previous
            .filter(|old| at.tx <= old.tx && views.iter().all(|view| view.has_previous))
        {
            at = At { tx: at.tx, ..old };
            self.events.insert("a read under the old layout");
        }
        let (pattern, state) = (self.pattern(), self.rig.states[at.tx as usize].clone());
        let kept = self
            .random
            .random_ratio(1, 4)
            .then(|| vec![self.triple().predicate, self.triple().predicate]);
        let read = self.rig.read(&pattern, kept.as_deref(), at);
        if let Some(found) = self.answer(read, at.tx, pattern.predicate.as_ref()) {
            let is_wanted = |t: &&Triple| {
                pattern.matches(t) && kept.as_ref().is_none_or(|kept| kept.contains(&t.predicate))
            };
            assert_eq!(
                found,
                Vec::from_iter(state.triples.iter().filter(is_wanted).cloned()),
                "{pattern:?} {at:?}"
            );
        }
        assert_eq!(self.rig.pairs(at), Vec::from_iter(state.pairs.clone()), "{at:?}");
        self.check_changes(&pattern, at);

        for registration in self
            .rig
            .rules
            .registrations
            .clone()
            .iter()
            .filter(|_| through >= self.rig.rules.tx)
            .collect::<Vec<_>>()
        {
            let predicate: Term = registration.predicate.parse().unwrap();
            let Some(active) =
                registration.active.as_ref().filter(|_| self.rig.replaces(&predicate))
            else {
                continue;
            };
            let read = self.rig.ranged(active.index, is_recent, at);
            if let Some(found) = self.answer(read, at.tx, Some(&predicate)) {
                let numbers = state
                    .triples
                    .iter()
                    .filter(|t| t.predicate == predicate && t.object.as_str().starts_with('"'));
                assert_eq!(
                    found,
                    Vec::from_iter(numbers.map(|t| (t.subject.clone(), t.object.clone()))),
                    "{at:?}"
                );
                self.events.insert("a search");
            }
        }
    }

    fn check_changes(&mut self, pattern: &Pattern, at: At) {
        let first = self.random.random_range(self.rig.horizon..=at.tx) + 1;
        let mut expected = Vec::new();
        for tx in first..=at.tx {
            let [before, after] = [tx - 1, tx].map(|tx| &self.rig.states[tx as usize].triples);
            expected.extend(before.difference(after).map(|t| (tx, Operation::Retract, t.clone())));
            expected.extend(after.difference(before).map(|t| (tx, Operation::Assert, t.clone())));
        }
        expected.retain(|(_, _, triple)| pattern.matches(triple));
        let read = self.rig.changes(pattern, first, at);
        if let Some(found) = self.answer(read, first - 1, pattern.predicate.as_ref()) {
            assert_eq!(found, expected, "{pattern:?} {at:?}");
        }
    }

    fn convert(&mut self) {
        let predicate = self.triple().predicate;
        let is_spread =
            self.rig.rules.layout().spread.iter().any(|key| key.predicate == predicate.as_str());
        let kind = if !is_spread && self.random.random_bool(0.6) { "single" } else { "" };
        if self.random.random_bool(0.7) && kind == "single" {
            // Leaves data that fits, unless the writes below spoil it.
            let fitting = Transaction::asserting(&[
                ["s0", predicate.as_str(), "7"],
                ["s1", predicate.as_str(), "5"],
            ]);
            self.rig.stage(&Transaction {
                sweeps: vec![Pattern::new(None, Some(predicate.clone()), None)],
                ..fitting
            });
        }
        let (no_history, no_reverse) =
            (self.random.random_ratio(1, 5), self.random.random_ratio(1, 3));
        self.forgetful.extend(no_history.then(|| predicate.clone()));
        let definition =
            Some(Definition { kind: kind.into(), no_history, no_reverse, ..Default::default() });
        let pending = Some(Edition { definition, index: self.rig.latest() + 1, no_history_tx: 0 });
        self.rig.revise(|rules| {
            match rules.registrations.iter_mut().find(|one| one.predicate == predicate.as_str()) {
                Some(existing) => existing.pending = pending,
                None => rules.registrations.push(Registration {
                    predicate: predicate.to_string(),
                    active: None,
                    pending,
                }),
            }
        });
        if self.random.random_bool(0.5) {
            self.work();
        }
        self.rig.settle();

        let refused =
            self.rig.members.iter_mut().any(|member| !member.shard.view().misfits.is_empty());
        let subjects: Vec<_> = self
            .rig
            .state()
            .triples
            .iter()
            .filter(|t| t.predicate == predicate)
            .map(|t| &t.subject)
            .collect();
        let fits = kind != "single" || subjects.windows(2).all(|pair| pair[0] != pair[1]);
        assert!(refused || fits, "a misfit went unnoticed");
        assert!(!refused || kind == "single");
        self.events.insert(if refused { "a refusal" } else { "a conversion" });
        self.rig.revise(|rules| {
            for registration in &mut rules.registrations {
                registration.active =
                    registration.pending.take().filter(|_| !refused).or(registration.active.take());
            }
        });
    }

    fn relocate(&mut self) {
        self.rig.unread_tx = self.rig.latest();
        self.rig.settle();
        let mut next = Layout { tx: THIS_TX, ..self.rig.rules.layout().clone() };
        let hot: Vec<_> =
            self.rig.members.iter_mut().flat_map(|member| member.shard.view().hot_keys).collect();
        if next.shards < 5 && (hot.is_empty() || self.random.random_bool(0.4)) {
            next.shards += 1;
            self.rig.add_member();
            self.events.insert("a new shard");
        } else {
            for key in hot.into_iter().take(2) {
                self.events.insert(if key.raw.is_empty() {
                    "a spread key"
                } else {
                    "a spread raw key"
                });
                next.spread.push(key);
            }
        }
        self.previous = None;
        self.rig.revise(|rules| rules.next_layout = Some(next));

        let (mut since, mut sent) = (0, Vec::new());
        for pass in (0..self.random.random_range(1..4)).rev() {
            let parcels = self.rig.pack(since);
            since = self.rig.latest();
            // Some old parcels arrive again, late.
            sent.retain(|_| self.random.random_bool(0.5));
            sent.splice(..0, parcels);
            sent.iter().for_each(|(to, parcel)| self.rig.apply(*to, parcel.clone()));
            if pass > 0 {
                self.work();
                self.work();
            }
        }
        self.previous = Some(self.rig.at(since));
        self.rig.revise(|rules| {
            rules.layout = rules.next_layout.take().map(|next| Layout { tx: THIS_TX, ..next })
        });
        self.work();
        sent.into_iter().for_each(|(to, parcel)| self.rig.apply(to, parcel));
    }

    /// With all history purged, each shard holds its live data and nothing else.
    fn check_leftovers(&mut self) {
        self.rig.stage(&Transaction::default());
        (self.rig.horizon, self.rig.unread_tx) = (self.rig.latest(), self.rig.latest());
        self.rig.settle();
        self.check();
        let (mut triples, mut held_pairs, mut indexed) = (0, 0, 0);
        for member in &mut self.rig.members {
            let (view, trees) = (member.shard.view(), member.shard.store());
            let live = trees
                .iter(Index::Spo.current())
                .flat_map(|pair| crate::shard::index::key_of(&pair.unwrap()));
            let used = dictionary::sorted(live.chain(view.latest.book.named.iter().copied()));
            assert_eq!(dictionary::len(trees), used.len() as u64);
            assert_eq!(Index::ALL.map(|index| trees.len(index.history())), [0; 3]);
            assert_eq!((trees.len(LOG), trees.len(pairs::HISTORY), view.staged_bytes), (0, 0, 0));
            triples += view.latest.triples();
            held_pairs += trees.len(pairs::CURRENT);
            indexed += trees.len(extra::ENTRIES);
        }
        let state = self.rig.state();
        assert_eq!((triples, held_pairs), (state.triples.len() as u64, state.pairs.len() as u64));
        let numbers = state
            .triples
            .iter()
            .filter(|t| self.rig.replaces(&t.predicate) && t.object.as_str().starts_with('"'));
        assert_eq!(indexed, numbers.count() as u64);
    }
}

fn run(profile: IndexProfile) {
    let mut events = BTreeSet::new();
    for seed in 0..std::env::var("TERCET_SEEDS").map_or(5, |seeds| seeds.parse().unwrap()) {
        println!("seed {seed}");
        let (rig, random) =
            (Rig::new(2, profile), StdRng::seed_from_u64(seed * 4 + profile as u64));
        let mut run = Run { rig, random, forgetful: HashSet::new(), previous: None, events };
        for _ in 0..30 {
            match run.random.random_range(0..10) {
                0 | 1 => run.convert(),
                2 => run.relocate(),
                _ => run.work(),
            }
        }
        run.check_leftovers();
        events = run.events;
    }
    assert_eq!(events.len(), 8, "only these happened: {events:?}");
}

#[test]
fn shards_with_all_indexes_match_the_model() {
    run(IndexProfile::Full);
}

#[test]
fn shards_without_osp_match_the_model() {
    run(IndexProfile::Reverse);
}

#[test]
fn shards_with_spo_alone_match_the_model() {
    run(IndexProfile::Minimal);
}

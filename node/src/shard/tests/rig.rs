//! Some shards with a stand-in for the catalog and the router, and a plain model beside them.

use std::collections::{BTreeMap, BTreeSet};

use prost::Message;
use tercet_btree::{Options, Sizes, Store};
use tercet_model::{Cid, Fingerprint, FingerprintKey, Key, Pattern, Term, Triple};
use tercet_proto::internal::committed::Work;
use tercet_proto::internal::shard_command::Command;
use tercet_proto::internal::{
    Advance, Committed, Horizon, Layout, PackRequest, RawChanges, Rules, ShardCommand, Slice,
    Stage, StageId,
};
use tercet_proto::keys::{RawPair, encode_fingerprint, encode_numbers};
use tercet_proto::topology::THIS_TX;
use tercet_proto::v1::{IndexProfile, KeyMetadata};

use crate::machine::StateMachine;
use crate::shard::machine::Shard;
use crate::shard::rulebook::Seat;

pub const KEY: FingerprintKey = FingerprintKey([1; 16]);

pub fn fingerprint(term: &Term) -> Fingerprint {
    KEY.fingerprint(&term.cid())
}

#[derive(Debug, Default, Clone)]
pub struct Transaction {
    pub asserts: Vec<Triple>,
    pub retracts: Vec<Triple>,
    pub sweeps: Vec<Pattern>,
    /// A marker comes with its metadata.
    pub inserts: BTreeMap<RawPair, Vec<u8>>,
    pub deletes: Vec<RawPair>,
    pub key_sweeps: Vec<Cid>,
}

impl Transaction {
    pub fn asserting(triples: &[[&str; 3]]) -> Self {
        Self {
            asserts: triples.iter().map(|[s, p, o]| Triple::parse(s, p, o).unwrap()).collect(),
            ..Self::default()
        }
    }

    /// One shard's part. Every shard gets every sweep.
    fn part(&self, layout: &tercet_model::Layout, shard: u32) -> Self {
        let has = |t: &Triple| {
            layout.shard(&Key::Composite(t.subject.cid(), t.predicate.cid()), &t.object.cid())
                == shard
        };
        let has_pair = |pair: &RawPair| layout.shard(&Key::Raw(pair.key), &pair.value) == shard;
        let mut part = self.clone();
        part.asserts.retain(has);
        part.retracts.retain(has);
        part.inserts.retain(|pair, _| has_pair(pair));
        part.deletes.retain(has_pair);
        part
    }

    /// Every use of a term gets an entry of its own, which a shard must cope with.
    pub fn slice(&self, sequence: u64, expires: u64, rules_tx: u64) -> Slice {
        let terms = |triples: &[Triple]| -> Vec<Term> {
            triples.iter().flat_map(|triple| triple.clone().into_array()).collect()
        };
        let (asserted, retracted) = (terms(&self.asserts), terms(&self.retracts));
        let (middle, end) = (asserted.len() as u32, (asserted.len() + retracted.len()) as u32);
        let lengths = asserted.iter().map(|term| term.as_str().len() as u32);
        let (markers, inserts): (Vec<_>, Vec<_>) =
            self.inserts.iter().partition(|(pair, _)| pair.is_marker());
        let blob = |(pair, blob): (&RawPair, &Vec<u8>)| KeyMetadata {
            key: pair.key.0.into(),
            metadata: Some(blob.clone()),
        };
        Slice {
            id: Some(StageId { router: 1, sequence }),
            expires,
            rules_tx,
            text: asserted.iter().map(Term::as_str).collect::<String>().into(),
            lengths: encode_numbers(&Vec::from_iter(lengths.chain(retracted.iter().map(|_| 0)))),
            fingerprints: asserted
                .iter()
                .chain(&retracted)
                .flat_map(|term| encode_fingerprint(fingerprint(term)))
                .collect(),
            asserts: encode_numbers(&Vec::from_iter(0..middle)),
            retracts: encode_numbers(&Vec::from_iter(middle..end)),
            sweeps: self.sweeps.iter().map(|sweep| sweep.map_bound(fingerprint).into()).collect(),
            raw: Some(RawChanges {
                inserts: inserts.iter().flat_map(|(pair, _)| pair.to_bytes()).collect(),
                deletes: self.deletes.iter().flat_map(|pair| pair.to_bytes()).collect(),
                sweeps: self.key_sweeps.iter().flat_map(|key| key.0).collect(),
                metadata: markers.into_iter().map(blob).collect(),
            })
            .filter(|raw| *raw != RawChanges::default())
            .map(Box::new),
            ..Default::default()
        }
    }
}

/// What the store holds after one transaction.
#[derive(Default, Clone)]
pub struct State {
    pub triples: BTreeSet<Triple>,
    pub pairs: BTreeMap<RawPair, Vec<u8>>,
}

pub struct Member {
    pub shard: Shard,
    /// Every commit that has touched it.
    commits: Vec<Committed>,
    dir: tempfile::TempDir,
}

pub struct Rig {
    pub members: Vec<Member>,
    genesis: Rules,
    pub rules: Rules,
    /// From transaction 0.
    pub states: Vec<State>,
    pub horizon: u64,
    pub unread_tx: u64,
    checkpoints: u64,
}

fn open(dir: &tempfile::TempDir) -> Store {
    Store::open(dir.path(), Options { sizes: Sizes::TINY, ..Options::default() }).unwrap()
}

impl Rig {
    pub fn new(shards: u32, profile: IndexProfile) -> Self {
        let layout = Some(Layout { shards, ..Default::default() });
        let rules = Rules {
            layout,
            profile: profile.into(),
            promotion_threshold: 4,
            spread_threshold: 5,
            ..Default::default()
        };
        let (genesis, states) = (rules.clone(), vec![State::default()]);
        let mut rig = Self {
            members: Vec::new(),
            genesis,
            rules,
            states,
            horizon: 0,
            unread_tx: 0,
            checkpoints: 0,
        };
        (0..shards).for_each(|_| rig.add_member());
        rig
    }

    pub fn add_member(&mut self) {
        let (dir, seat) =
            (tempfile::tempdir().unwrap(), Seat { shard: self.members.len() as u32, key: KEY });
        let shard = Shard::new(open(&dir), None, seat, &self.genesis).unwrap();
        self.members.push(Member { shard, commits: Vec::new(), dir });
    }

    pub fn reopen(&mut self, id: usize) {
        let Member { mut shard, commits, dir } = self.members.remove(id);
        let state = shard.state();
        self.checkpoints += 1;
        shard.store_mut().checkpoint(self.checkpoints, Vec::new()).unwrap();
        drop(shard);
        let shard =
            Shard::new(open(&dir), Some(state), Seat { shard: id as u32, key: KEY }, &self.genesis)
                .unwrap();
        self.members.insert(id, Member { shard, commits, dir });
    }

    pub fn latest(&self) -> u64 {
        self.states.len() as u64 - 1
    }

    pub fn state(&self) -> &State {
        self.states.last().unwrap()
    }

    pub fn apply(&mut self, id: usize, command: Command) {
        self.members[id].shard.apply(ShardCommand { command: Some(command) }).unwrap();
    }

    pub fn replaces(&self, predicate: &Term) -> bool {
        let registration =
            self.rules.registrations.iter().find(|one| one.predicate == predicate.as_str());
        registration
            .and_then(|one| one.active.as_ref()?.definition.as_ref())
            .is_some_and(|one| one.kind == "single")
    }

    /// Commits a transaction in the model, with every third one inline and the others staged.
    /// The shards have yet to hear of the commit.
    pub fn stage(&mut self, transaction: &Transaction) {
        let mut state = self.state().clone();
        let is_replaced = |old: &Triple| {
            self.replaces(&old.predicate)
                && transaction
                    .asserts
                    .iter()
                    .any(|new| (&new.subject, &new.predicate) == (&old.subject, &old.predicate))
        };
        state
            .triples
            .retain(|triple| !transaction.retracts.contains(triple) && !is_replaced(triple));
        state
            .triples
            .retain(|triple| !transaction.sweeps.iter().any(|sweep| sweep.matches(triple)));
        state.triples.extend(transaction.asserts.iter().cloned());
        state.pairs.retain(|pair, _| {
            !transaction.deletes.contains(pair) && !transaction.key_sweeps.contains(&pair.key)
        });
        state.pairs.extend(transaction.inserts.clone());
        self.states.push(state);

        let (tx, layout) = (self.latest(), self.rules.layout().compile());
        for id in 0..layout.shards() {
            let slice = transaction.part(&layout, id).slice(tx, u64::MAX, self.rules.tx);
            if tx.is_multiple_of(3) {
                let work = Some(Work::Inline(slice.encode_to_vec().into()));
                self.members[id as usize].commits.push(Committed { tx, work });
                continue;
            }
            self.members[id as usize]
                .commits
                .push(Committed { tx, work: slice.id.map(Work::Stage) });
            self.apply(
                id as usize,
                Command::Stage(Stage { slices: vec![slice], abandoned: Vec::new() }),
            );
        }
    }

    pub fn commit(&mut self, transaction: &Transaction) {
        self.stage(transaction);
        self.settle();
    }

    pub fn revise(&mut self, change: impl FnOnce(&mut Rules)) {
        self.states.push(self.state().clone());
        let tx = self.latest();
        change(&mut self.rules);
        self.rules.tx = tx;
        let layouts = self.rules.layout.iter_mut().chain(&mut self.rules.next_layout);
        layouts.filter(|layout| layout.tx == THIS_TX).for_each(|layout| layout.tx = tx);
        let work = Some(Work::Rules(self.rules.encode_to_vec().into()));
        self.members
            .iter_mut()
            .for_each(|member| member.commits.push(Committed { tx, work: work.clone() }));
    }

    /// Repeats to each shard every commit since its first, and says whether all have caught up.
    pub fn advance(&mut self, budget: u64) -> bool {
        let (through, unread_tx) = (self.latest(), self.unread_tx);
        let horizon = Some(Horizon { tx: self.horizon, scrub_tx: self.horizon });
        for id in 0..self.members.len() {
            let commits = self.members[id].commits.clone();
            self.apply(
                id,
                Command::Advance(Advance {
                    after: 0,
                    through,
                    commits,
                    clock: 0,
                    horizon,
                    budget,
                    unread_tx,
                }),
            );
        }
        self.members.iter_mut().all(|member| member.shard.view().latest.through == through)
    }

    /// Advances until no shard has anything left to do.
    pub fn settle(&mut self) {
        for _ in 0..10_000 {
            if self.advance(50) && self.members.iter_mut().all(|member| !member.shard.view().busy) {
                return;
            }
        }
        panic!("the shards never settle");
    }

    /// Packs what changed after `since`, and returns the parcels without delivering them.
    pub fn pack(&mut self, since: u64) -> Vec<(usize, Command)> {
        while !self.advance(50) {}
        let (r#move, until) = (self.rules.next_layout.as_ref().unwrap().tx, self.latest());
        let mut parcels = Vec::new();
        for shard in 0..self.rules.layout().shards {
            let mut request =
                PackRequest { shard, need: until, r#move, since, until, after: Vec::new() };
            loop {
                let page = self.members[shard as usize].shard.view().latest.pack(&request).unwrap();
                parcels.extend(
                    page.deliveries
                        .into_iter()
                        .map(|to| (to.shard as usize, Command::Parcel(to.parcel.unwrap()))),
                );
                request.after = page.next;
                if request.after.is_empty() {
                    break;
                }
            }
        }
        parcels
    }
}

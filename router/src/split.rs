//! Holds a write to its predicates' kinds and splits it by shard. No I/O.
//!
//! Whatever can be refused is refused here, because a shard cannot refuse a committed slice.

use std::collections::{BTreeMap, HashSet};

use prost::Message;
use tercet_kinds::{Registered, Rule};
use tercet_model::{BatchBuilder, Cid, FingerprintKey, Key, Layout, Position, ShardId, Triple};
use tercet_proto::MAX_REQUEST_BYTES;
use tercet_proto::internal::{Commit, Increment, RawChanges, Slice};
use tercet_proto::keys::{RawPair, encode_fingerprint, encode_numbers, key_mark, mark, marks};
use tercet_proto::v1::KeyMetadata;
use tonic::Status;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::guard::raw_marks;
use crate::intent::{Hashed, Intent, within};
use crate::rulebook::{Rulebook, shards_of};

/// A larger write is marked by its terms alone, which keeps a load's commit records small.
const MAX_MARKED_KEYS: usize = 4096;

type Row = [u32; 3];

/// A write that only needs an attempt's id and expiry before it is staged and committed.
#[derive(Default)]
pub(crate) struct Write {
    pub slices: Vec<(ShardId, Slice)>,
    pub commit: Commit,
}

fn unfit(registered: &Registered, cause: impl std::fmt::Display) -> Status {
    Status::failed_precondition(registered.refuse(cause))
}

fn key_of(hashed: &Hashed, [subject, predicate, _]: Row) -> Key {
    Key::Composite(hashed.cids[subject as usize], hashed.cids[predicate as usize])
}

fn shard_of(layout: &Layout, hashed: &Hashed, row: Row) -> ShardId {
    layout.shard(&key_of(hashed, row), &hashed.cids[row[2] as usize])
}

impl Write {
    /// Gives `None` if the rules' fence holds the write back.
    pub fn new(
        intent: &Intent,
        rules: &Rulebook,
        key: &FingerprintKey,
    ) -> Result<Option<Self>, Status> {
        let guarded = intent.guard.iter().flat_map(|guard| &guard.patterns);
        let read = intent
            .sweeps
            .iter()
            .chain(guarded)
            .filter_map(|pattern| pattern.cids.predicate.as_ref());
        read.chain(intent.retracts.predicates().map(|(_, cid)| cid))
            .try_for_each(|cid| rules.check_listable(cid))?;
        let samples = Hashed::new(sample_triples(intent, rules)?, key)?;

        let mut dealer = Dealer { rules, drafts: BTreeMap::new(), footprint: Vec::new() };
        let replaced = dealer.asserts(&intent.asserts)?;
        dealer.asserts(&samples)?;
        dealer.increments(intent, &replaced)?;
        dealer.rows(&intent.retracts, intent.retracts.batch.rows(), false, |draft, rows| {
            draft.retracts = rows
        });
        dealer.sweeps(intent);
        dealer.raw(intent, key);
        if rules.fenced && is_held(intent, &samples, rules) {
            return Ok(None);
        }

        let slices: Vec<_> = dealer
            .drafts
            .into_iter()
            .map(|(shard, draft)| (shard, draft.finish(rules.tx)))
            .collect();
        for (shard, slice) in &slices {
            within(
                format_args!("bytes for shard {shard}"),
                slice.encoded_len(),
                MAX_REQUEST_BYTES,
            )?;
        }
        let mut footprint = dealer.footprint;
        for hashed in [&intent.asserts, &intent.retracts, &intent.increments, &samples] {
            let key = |row: &Row| {
                key_mark(Some((
                    hashed.fingerprints[row[0] as usize],
                    hashed.fingerprints[row[1] as usize],
                )))
            };
            match hashed.batch.rows() {
                rows if rows.len() <= MAX_MARKED_KEYS => footprint.extend(rows.iter().map(key)),
                _ => footprint.push(key_mark(None)),
            }
            footprint.extend(
                hashed.uses().map(|(term, at)| mark(at, Some(hashed.fingerprints[term as usize]))),
            );
        }
        footprint.sort_unstable();
        footprint.dedup();
        let shards = slices.iter().map(|(shard, _)| *shard).collect();
        let commit = Commit { rules_tx: rules.tx, shards, footprint, ..intent.commit() };
        Ok(Some(Self { slices, commit }))
    }
}

fn not_registered(predicate: impl std::fmt::Display, operation: &str) -> Status {
    Status::failed_precondition(format!(
        "{predicate:.200} has the kind set: it takes no {operation}"
    ))
}

/// The triples that record a write's samples.
fn sample_triples(intent: &Intent, rules: &Rulebook) -> Result<tercet_model::Batch, Status> {
    let mut triples = BatchBuilder::default();
    for (index, (sample, &time)) in intent.samples.batch.iter().zip(&intent.times).enumerate() {
        let registered = rules
            .registry
            .get(&intent.samples.cids[intent.samples.batch.rows()[index][1] as usize]);
        let registered = registered.ok_or_else(|| not_registered(sample.predicate, "samples"))?;
        let tag = xxh3_64_with_seed(&intent.request_id.to_le_bytes(), index as u64);
        let object = registered.active.kind.sample(time, sample.object, tag);
        let object = object
            .ok_or_else(|| unfit(registered, "it takes no samples"))?
            .map_err(|cause| unfit(registered, cause))?;
        triples.push(Triple { object: object.as_ref(), ..sample });
    }
    Ok(triples.take())
}

/// Whether the write touches data that is moving, or adds to a predicate that is being converted.
fn is_held(intent: &Intent, samples: &Hashed, rules: &Rulebook) -> bool {
    let adding = [&intent.asserts, &intent.increments, samples];
    let Some(next) = &rules.next_layout else {
        let mut predicates = adding.into_iter().flat_map(Hashed::predicates);
        return predicates
            .any(|(_, cid)| rules.registry.get(cid).is_some_and(|one| one.pending.is_some()));
    };
    let layouts = [&rules.layout, next];
    let differs = |[now, then]: [ShardId; 2]| now != then;
    // What goes to several shards may match something that moves.
    let may_differ = |[now, then]: [std::ops::Range<ShardId>; 2]| now != then || now.len() > 1;
    let rows_move = |hashed: &Hashed| {
        hashed.batch.rows().iter().any(|&row| differs(layouts.map(|l| shard_of(l, hashed, row))))
    };
    adding.into_iter().chain([&intent.retracts]).any(rows_move)
        || intent.sweeps.iter().any(|sweep| may_differ(layouts.map(|layout| sweep.shards(layout))))
        || intent.raw.pairs().any(|pair| {
            differs(layouts.map(|layout| layout.shard(&Key::Raw(pair.key), &pair.value)))
        })
        || intent
            .raw
            .sweeps
            .iter()
            .any(|&key| may_differ(layouts.map(|layout| shards_of(layout, Key::Raw(key), None))))
}

/// One shard's slice, as it is put together.
#[derive(Default)]
struct Draft {
    slice: Slice,
    text: Vec<u8>,
    lengths: Vec<u32>,
    fingerprints: Vec<u8>,
    asserts: Vec<u32>,
    retracts: Vec<u32>,
    absorbs: BatchBuilder,
    raw: RawChanges,
}

impl Draft {
    /// Adds a term and returns its index. A retraction finds its terms by fingerprint and adds none.
    fn term(&mut self, hashed: &Hashed, term: u32, with_text: bool) -> u32 {
        let text = if with_text { hashed.batch.terms().get(term).as_str() } else { "" };
        self.text.extend_from_slice(text.as_bytes());
        self.fingerprints.extend(encode_fingerprint(hashed.fingerprints[term as usize]));
        self.lengths.push(text.len() as u32);
        self.lengths.len() as u32 - 1
    }

    fn finish(mut self, rules_tx: u64) -> Slice {
        let has_absorbs = !self.absorbs.batch().is_empty();
        let absorbs = has_absorbs.then(|| Box::new(self.absorbs.take().into()));
        let raw = (self.raw != RawChanges::default()).then(|| Box::new(self.raw));
        Slice {
            text: self.text.into(),
            lengths: encode_numbers(&self.lengths),
            fingerprints: self.fingerprints.into(),
            asserts: encode_numbers(&self.asserts),
            retracts: encode_numbers(&self.retracts),
            absorbs,
            raw,
            rules_tx,
            ..self.slice
        }
    }
}

struct Dealer<'a> {
    rules: &'a Rulebook,
    /// Boxed, since the map makes room for eleven at a time.
    drafts: BTreeMap<ShardId, Box<Draft>>,
    /// The marks of what the write touches without naming it.
    footprint: Vec<u32>,
}

impl Dealer<'_> {
    fn draft(&mut self, shard: ShardId) -> &mut Draft {
        self.drafts.entry(shard).or_default()
    }

    /// Gives each shard its rows, with indexes into the terms that they add to its draft.
    fn rows(
        &mut self,
        hashed: &Hashed,
        rows: &[Row],
        with_text: bool,
        put: impl Fn(&mut Draft, Vec<u32>),
    ) {
        if rows.is_empty() {
            return;
        }
        let mut dealt = vec![Vec::new(); self.rules.layout.shards() as usize];
        rows.iter()
            .for_each(|&row| dealt[shard_of(&self.rules.layout, hashed, row) as usize].push(row));
        // For each term, the last shard that took it and the index that it has there.
        let mut taken = vec![(ShardId::MAX, 0); hashed.cids.len()];
        for (shard, rows) in (0..).zip(dealt).filter(|(_, rows)| !rows.is_empty()) {
            let (draft, mut indexes) = (self.draft(shard), rows.into_flattened());
            // About what one row brings on average, so that the columns are seldom moved.
            let share = |all: usize| all * indexes.len() / (2 * hashed.batch.len());
            draft.text.reserve(share(hashed.batch.terms().text_bytes()) * usize::from(with_text));
            draft.fingerprints.reserve(share(hashed.cids.len() * 16));
            for index in &mut indexes {
                let taken = &mut taken[*index as usize];
                if taken.0 != shard {
                    *taken = (shard, draft.term(hashed, *index, with_text));
                }
                *index = taken.1;
            }
            put(draft, indexes);
        }
    }

    /// Deals asserts by their kinds' rules, and returns the keys whose value they replace.
    fn asserts(&mut self, asserts: &Hashed) -> Result<HashSet<Key>, Status> {
        let (rules, mut replaced) = (self.rules, HashSet::new());
        let registered = asserts
            .predicates()
            .filter_map(|(term, cid)| Some((term as u32, rules.registry.get(cid)?)));
        let registered: BTreeMap<_, _> = registered.collect();
        let put = |draft: &mut Draft, rows: Vec<u32>| draft.asserts.extend(rows);
        if registered.is_empty() {
            self.rows(asserts, asserts.batch.rows(), true, put);
            return Ok(replaced);
        }
        // Backwards, so that of several values for one key the last is kept.
        let mut stored = Vec::with_capacity(asserts.batch.len());
        for (at, &row) in asserts.batch.rows().iter().enumerate().rev() {
            let Some(registered) = registered.get(&row[1]) else {
                stored.push(row);
                continue;
            };
            let (kind, triple) = (&registered.active.kind, asserts.batch.get(at));
            kind.check(triple.object).map_err(|cause| {
                unfit(registered, format!("{:.80} does not fit: {cause}", triple.object))
            })?;
            match kind.rule() {
                Rule::Add => stored.push(row),
                Rule::Replace => {
                    stored.extend(replaced.insert(key_of(asserts, row)).then_some(row))
                }
                Rule::Absorb => {
                    self.draft(shard_of(&rules.layout, asserts, row)).absorbs.push(triple)
                }
            }
        }
        stored.reverse();
        self.rows(asserts, &stored, true, put);
        self.footprint.extend((!replaced.is_empty()).then(|| mark(Position::Object, None)));
        Ok(replaced)
    }

    fn increments(&mut self, intent: &Intent, asserted: &HashSet<Key>) -> Result<(), Status> {
        let (increments, mut sums) = (&intent.increments, BTreeMap::<[Cid; 2], (Row, i128)>::new());
        for (at, (&row, &delta)) in increments.batch.rows().iter().zip(&intent.deltas).enumerate() {
            let [subject, predicate, _] = row.map(|term| increments.cids[term as usize]);
            let registered = self.rules.registry.get(&predicate);
            let registered = registered
                .ok_or_else(|| not_registered(increments.batch.get(at).predicate, "increments"))?;
            registered
                .active
                .kind
                .increment(None, 0)
                .ok_or_else(|| unfit(registered, "it takes no increments"))?;
            if asserted.contains(&key_of(increments, row)) {
                return Err(unfit(
                    registered,
                    "one transaction cannot both set a counter and add to it",
                ));
            }
            sums.entry([subject, predicate]).or_insert((row, 0)).1 += i128::from(delta);
        }
        for (row, sum) in sums.into_values() {
            let draft = self.draft(shard_of(&self.rules.layout, increments, row));
            let [subject, predicate] =
                [row[0], row[1]].map(|term| draft.term(increments, term, true));
            draft.slice.increments.push(Increment {
                subject,
                predicate,
                delta_high: (sum >> 64) as i64,
                delta_low: sum as u64,
            });
            self.footprint.push(mark(Position::Object, None));
        }
        Ok(())
    }

    fn sweeps(&mut self, intent: &Intent) {
        for sweep in &intent.sweeps {
            sweep
                .shards(&self.rules.layout)
                .for_each(|shard| self.draft(shard).slice.sweeps.push(sweep.keys.into()));
            self.footprint.extend(marks(sweep.keys));
        }
    }

    fn raw(&mut self, Intent { raw, .. }: &Intent, secret: &FingerprintKey) {
        let layout = &self.rules.layout;
        let home = |pair: &RawPair| layout.shard(&Key::Raw(pair.key), &pair.value);
        for pair in &raw.inserts {
            self.draft(home(pair)).raw.inserts.extend([pair.key.0, pair.value.0].as_flattened());
        }
        for pair in &raw.deletes {
            self.draft(home(pair)).raw.deletes.extend([pair.key.0, pair.value.0].as_flattened());
        }
        for (key, blob) in &raw.metadata {
            let metadata = KeyMetadata { key: key.0.into(), metadata: Some(blob.clone()) };
            self.draft(home(&RawPair::marker(*key))).raw.metadata.push(metadata);
        }
        for &key in &raw.sweeps {
            shards_of(layout, Key::Raw(key), None)
                .for_each(|shard| self.draft(shard).raw.sweeps.extend(key.0));
        }
        let mut keys: Vec<_> =
            raw.pairs().map(|pair| pair.key).chain(raw.sweeps.iter().copied()).collect();
        keys.dedup();
        self.footprint.extend(keys.iter().flat_map(|key| raw_marks(key, secret)));
    }
}

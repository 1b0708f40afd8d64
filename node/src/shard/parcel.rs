//! Packs the data that a move takes from a shard, and unpacks it at the other end.
//!
//! A parcel holds whole versions, with the transactions that began and ended them. A version only
//! ever goes from absent to current to ended, so parcels can be repeated and can overtake each other.

use std::collections::BTreeMap;
use std::ops::Bound;

use tercet_btree::{Pair, Snapshot};
use tercet_model::{Batch, Operation, Pattern, ShardId, TermRef, Triple, TxId};
use tercet_proto::convert::Malformed;
use tercet_proto::internal::{DeliverRequest, PackRequest, PackResponse, Parcel, RawStay};
use tercet_proto::keys::{RawPair, change_at, position, stamp};
use tonic::Status;

use super::changes::{log_entry, position_of};
use super::dictionary::{self, TermId};
use super::extra::{ENTRIES, whole};
use super::index::{Index, LOG, Probe, Version};
use super::ledger::Ledger;
use super::ownership::{Scope, Shift, pair_shard};
use super::pairs::{self, JOURNAL, PairRange, PairVersion};
use super::plan::{Plan, for_each_step};
use super::rulebook::Rulebook;
use super::statistics;
use super::view::Contents;
use crate::error::StateResult;

/// The most entries that go into one page of parcels, and about the most bytes of text or metadata.
const PAGE_ENTRIES: usize = 32_768;
const PAGE_BYTES: usize = 4 << 20;

type Next = Option<Vec<u64>>;

/// The next entries of the absorbing kinds' indexes, and where to go on.
pub(super) fn absorbed_step(
    trees: &Snapshot,
    book: &Rulebook,
    after: &[u64],
    limit: usize,
) -> StateResult<(Vec<Pair<4, 3>>, Next)> {
    let after = position(after)?.map(|[i, a, b, c, s, o, tx]| Pair::new([i, a, b, c], [s, o, tx]));
    let entries = book.absorbing_indexes().into_iter().flat_map(|index| {
        let mut cursor = trees.key_range(ENTRIES, whole(index));
        after.inspect(|after| cursor.seek(after));
        cursor.filter(move |entry| entry.as_ref().ok() != after.as_ref() || after.is_none())
    });
    let entries = entries.take(limit).collect::<Result<Vec<_>, _>>()?;
    let next = entries.get(limit - 1).map(|last| [&last.key[..], &last.value].concat());
    Ok((entries, next))
}

/// One page of one pass over a shard.
struct Packing<'a> {
    contents: &'a Contents,
    shift: &'a Shift,
    request: &'a PackRequest,
    limit: usize,
    parcels: BTreeMap<ShardId, Parcel>,
    /// The page has too many bytes, and must be made again with fewer entries.
    overflowed: bool,
}

impl Contents {
    pub fn pack(&self, request: &PackRequest) -> StateResult<PackResponse> {
        let shift = self.book.copying().filter(|shift| shift.to_tx == request.r#move);
        let shift = shift.ok_or_else(|| Status::aborted("that move is not under way"))?;
        let (&part, after) = request.after.split_first().unwrap_or((&0, &[]));
        let mut limit = PAGE_ENTRIES;
        loop {
            let mut packing = Packing {
                contents: self,
                shift,
                request,
                limit,
                parcels: BTreeMap::new(),
                overflowed: false,
            };
            let next = packing.step(part as usize, after)?;
            if packing.overflowed {
                limit = limit.div_ceil(4);
                continue;
            }
            let dropped = self
                .dropped
                .iter()
                .map(|(&id, &tx)| Ok((dictionary::term(&self.trees, id)?.to_string(), tx)));
            let dropped: BTreeMap<_, _> = dropped.collect::<StateResult<_>>()?;
            if request.after.is_empty() && !dropped.is_empty() {
                // A shard may inherit a gap in a predicate's history without inheriting any triple.
                let receivers =
                    if shift.is_growth() { shift.from.shards() } else { 0 }..shift.to.shards();
                receivers.for_each(|shard| {
                    packing.parcels.entry(shard).or_default().dropped.clone_from(&dropped)
                });
            }
            let deliver = |(shard, parcel)| DeliverRequest {
                shard,
                parcel: Some(Parcel { r#move: shift.to_tx, ..parcel }),
            };
            return Ok(PackResponse {
                deliveries: packing.parcels.into_iter().map(deliver).collect(),
                next,
            });
        }
    }
}

impl Packing<'_> {
    /// Packs from one part, and returns the position after it: a part and a place in it.
    fn step(&mut self, part: usize, after: &[u64]) -> StateResult<Vec<u64>> {
        let (scopes, is_first_pass) = (&self.shift.scopes, self.request.since == 0);
        // Later passes read what has changed: the log, the journal, and what has no log.
        let parts =
            if is_first_pass { scopes.len() } else { 2 + usize::from(self.shift.is_growth()) };
        let next = match (is_first_pass, part, scopes.get(part)) {
            (true, _, Some(Scope::Triples(pattern))) => self.all_triples(*pattern, after)?,
            (true, _, Some(Scope::Pairs(range))) => self.all_pairs(*range, after)?,
            (false, 0, _) => self.changed_triples(after)?,
            (false, 1, _) => self.changed_pairs(after)?,
            (true, _, Some(Scope::Absorbed)) | (false, 2, _) => self.absorbed(after)?,
            _ => None,
        };
        Ok(match next {
            Some(next) => [&[part as u64], &next[..]].concat(),
            None => (part + 1 < parts).then_some(part as u64 + 1).into_iter().collect(),
        })
    }

    /// What is behind the horizon is on its way out, and may be partly gone.
    fn is_wanted<T: Copy>(&self, version: &Version<T>) -> bool {
        version.changed_in(self.request.since, self.request.until)
            && version.retracted.is_none_or(|retracted| retracted > self.contents.horizon)
    }

    /// The shard that something goes to, if it is this one's now and will not be.
    fn destination(&self, from: ShardId, to: ShardId) -> Option<ShardId> {
        (from == self.contents.book.seat.shard && to != from).then_some(to)
    }

    fn all_triples(&mut self, pattern: Pattern<TermId>, after: &[u64]) -> StateResult<Next> {
        let Contents { trees, book, .. } = self.contents;
        let plan = Plan::new(trees, book, pattern.into(), position(after)?)?;
        let walk = plan.walk(true, self.limit, |version| self.is_wanted(version))?;
        self.add_triples(&walk.versions)?;
        Ok(plan.next(&walk).map(Vec::from))
    }

    fn changed_triples(&mut self, after: &[u64]) -> StateResult<Next> {
        let Contents { trees, book, .. } = self.contents;
        let after_tx = |tx: u64| log_entry([stamp(TxId(tx).next(), Operation::Retract), 0, 0, 0]);
        let start = position(after)?.map_or(Bound::Included(after_tx(self.request.since)), |at| {
            Bound::Excluded(log_entry(at))
        });
        let entries = trees.range(LOG, (start, Bound::Excluded(after_tx(self.request.until))));
        let positions =
            entries.take(self.limit).map(|entry| entry.map(|entry| position_of(&entry)));
        let positions = positions.collect::<Result<Vec<_>, _>>()?;
        let mut changes: Vec<_> = positions
            .iter()
            .map(|&at| change_at(at))
            .filter(|(_, c)| self.shift.may_move(&c.triple))
            .collect();
        changes.sort_unstable_by_key(|(_, change)| change.triple);

        let (mut versions, mut probe) = (Vec::new(), Probe::new(trees, Index::Spo.current()));
        for same in changes.chunk_by(|a, b| a.1.triple == b.1.triple) {
            let triple = same[0].1.triple;
            // Most changes are the assert of a triple that is still there.
            match (same, probe.current(triple)?) {
                ([(tx, _)], Some(current))
                    if current.asserted == tx.0 && !self.has_history(triple)? =>
                {
                    versions.push(current)
                }
                _ => for_each_step(
                    trees,
                    book,
                    &triple.map(Some).into(),
                    true,
                    |v| self.is_wanted(v),
                    |all| {
                        versions.extend(all);
                        Ok(())
                    },
                )?,
            }
        }
        self.add_triples(&versions)?;
        Ok(positions.get(self.limit - 1).map(|last| last.to_vec()))
    }

    fn has_history(&self, triple: Triple<TermId>) -> StateResult<bool> {
        Ok(self.contents.last_retraction > self.request.since
            && self
                .contents
                .trees
                .value_range(
                    Index::Spo.history(),
                    [triple.subject, triple.predicate],
                    [triple.object, 0, 0]..=[triple.object, u64::MAX, u64::MAX],
                )
                .next()
                .transpose()?
                .is_some())
    }

    fn add_triples(&mut self, versions: &[Version]) -> StateResult<()> {
        let (trees, shift) = (&self.contents.trees, self.shift);
        let located = shift.locate(trees, versions.iter().map(|version| version.item))?;
        let mut leaving: BTreeMap<ShardId, Vec<Version>> = BTreeMap::new();
        for version in versions {
            let [from, to] =
                [&shift.from, &shift.to].map(|layout| located.shard(layout, &version.item));
            if let Some(to) = self.destination(from, to) {
                leaving.entry(to).or_default().push(*version);
            }
        }
        let mut room = if self.limit > 1 { PAGE_BYTES } else { usize::MAX };
        for (to, versions) in leaving {
            let triples: Vec<_> = versions.iter().map(|version| version.item).collect();
            let Some(batch) = dictionary::spell_within(trees, &triples, room)? else {
                self.overflowed = true;
                break;
            };
            room -= batch.terms().text_bytes();
            let parcel = self.parcels.entry(to).or_default();
            parcel.triples = Some(batch.into());
            parcel.stays =
                versions.iter().flat_map(|v| [v.asserted, v.retracted.unwrap_or(0)]).collect();
        }
        Ok(())
    }

    fn all_pairs(&mut self, range: PairRange, after: &[u64]) -> StateResult<Next> {
        let after = pairs::from_position(after)?;
        let walk =
            range.walk(&self.contents.trees, after, true, self.limit, |v| self.is_wanted(v))?;
        self.add_pairs(&walk.versions)?;
        Ok(walk.stopped_at.as_ref().map(pairs::to_position))
    }

    fn changed_pairs(&mut self, after: &[u64]) -> StateResult<Next> {
        let trees = &self.contents.trees;
        let after_tx = |tx: u64| Pair::new([tx + 1, 0, 0, 0, 0], [0; 4]);
        let start = match position(after)? {
            Some([tx, a, b, c, d, e, f, g, h]) => {
                Bound::Excluded(Pair::new([tx, a, b, c, d], [e, f, g, h]))
            }
            None => Bound::Included(after_tx(self.request.since)),
        };
        let entries = trees.range(JOURNAL, (start, Bound::Excluded(after_tx(self.request.until))));
        let entries = entries.take(self.limit).collect::<Result<Vec<_>, _>>()?;
        let mut changed: Vec<_> = entries
            .iter()
            .map(pairs::pair_after_tx)
            .filter(|pair| self.pair_destination(pair).is_some())
            .collect();
        changed.sort_unstable();
        changed.dedup();
        let mut versions = Vec::new();
        for pair in changed {
            versions.extend(
                PairRange(pair, pair)
                    .walk(trees, None, true, usize::MAX, |v| self.is_wanted(v))?
                    .versions,
            );
        }
        self.add_pairs(&versions)?;
        Ok(entries.get(self.limit - 1).map(|last| [&last.key[..], &last.value].concat()))
    }

    fn pair_destination(&self, pair: &RawPair) -> Option<ShardId> {
        self.destination(pair_shard(&self.shift.from, pair), pair_shard(&self.shift.to, pair))
    }

    fn add_pairs(&mut self, versions: &[PairVersion]) -> StateResult<()> {
        let mut bytes = 0;
        for version in versions {
            let Some(to) = self.pair_destination(&version.item) else { continue };
            let metadata = if version.item.is_marker() {
                pairs::metadata(&self.contents.trees, version)?
            } else {
                Vec::new()
            };
            bytes += metadata.len();
            if bytes > PAGE_BYTES && self.limit > 1 {
                self.overflowed = true;
                break;
            }
            let (pair, retracted) = (version.item.to_bytes(), version.retracted.unwrap_or(0));
            self.parcels.entry(to).or_default().pairs.push(RawStay {
                pair,
                asserted: version.asserted,
                retracted,
                metadata,
            });
        }
        Ok(())
    }

    fn absorbed(&mut self, after: &[u64]) -> StateResult<Next> {
        let (entries, next) =
            absorbed_step(&self.contents.trees, &self.contents.book, after, self.limit)?;
        for Pair { key, value: [_, _, tx] } in
            entries.into_iter().filter(|e| e.value[2] > self.request.since)
        {
            let [from, to] =
                [&self.shift.from, &self.shift.to].map(|layout| layout.owner(key[1] as u16));
            if let Some(to) = self.destination(from, to) {
                self.parcels.entry(to).or_default().absorbed.extend(key.into_iter().chain([tx]));
            }
        }
        Ok(next)
    }
}

/// A parcel whose parts are known to fit together.
pub(super) struct Unpacked<'a> {
    triples: Batch,
    stays: &'a [[u64; 2]],
    pairs: BTreeMap<PairVersion, &'a [u8]>,
    absorbed: &'a [[u64; 5]],
    dropped: &'a BTreeMap<String, u64>,
}

fn version<T>(item: T, [asserted, retracted]: [u64; 2]) -> Version<T> {
    Version { item, asserted, retracted: (retracted > 0).then_some(retracted) }
}

impl<'a> Unpacked<'a> {
    pub fn new(parcel: &'a Parcel) -> Result<Self, Malformed> {
        let triples = Batch::try_from(parcel.triples.clone().unwrap_or_default())?;
        let pair = |stay: &'a RawStay| {
            Ok((
                version(RawPair::decode(&stay.pair)?, [stay.asserted, stay.retracted]),
                &stay.metadata[..],
            ))
        };
        let pairs = parcel.pairs.iter().map(pair).collect::<Result<_, Malformed>>()?;
        match (parcel.stays.as_chunks(), parcel.absorbed.as_chunks()) {
            ((stays, []), (absorbed, [])) if stays.len() == triples.len() => {
                Ok(Self { triples, stays, pairs, absorbed, dropped: &parcel.dropped })
            }
            _ => Err(Malformed::Message("the parts of a parcel do not fit together")),
        }
    }
}

/// What a shard must do with the versions in a parcel.
struct Arrivals<T> {
    retired: Vec<Version<T>>,
    added: Vec<Version<T>>,
}

impl<T: Copy> Arrivals<T> {
    /// `held` gives the shard's own version with the same start, and is asked in ascending order.
    fn sort_out(
        sorted: impl IntoIterator<Item = Version<T>>,
        horizon: u64,
        mut held: impl FnMut(&Version<T>) -> StateResult<Option<Version<T>>>,
    ) -> StateResult<Self> {
        let mut arrivals = Self { retired: Vec::new(), added: Vec::new() };
        for version in sorted {
            match held(&version)? {
                None if version.retracted.is_none_or(|retracted| retracted > horizon) => {
                    arrivals.added.push(version)
                }
                Some(own) if own.is_current() && !version.is_current() => {
                    arrivals.retired.push(version)
                }
                _ => {}
            }
        }
        Ok(arrivals)
    }
}

impl Ledger<'_> {
    pub fn unpack(&mut self, parcel: &Unpacked<'_>) -> StateResult<()> {
        self.unpack_triples(parcel)?;

        let (mut current, mut history) =
            (Probe::new(self.store, pairs::CURRENT), Probe::new(self.store, pairs::HISTORY));
        let arrivals =
            Arrivals::sort_out(parcel.pairs.keys().copied(), self.horizon(), |version| {
                let is_current = current
                    .find(pairs::stored(&version.item, &[version.asserted], 0), 5)?
                    .is_some();
                let past = history.find(pairs::stored(&version.item, &[version.asserted], 0), 5)?;
                Ok(past
                    .map(|past| version.closed(past.value[5]))
                    .or(is_current.then(|| version.opened())))
            })?;
        self.retire_pairs(&arrivals.retired)?;
        self.insert_pairs(&arrivals.added, |marker| parcel.pairs[marker])?;

        let absorbed = parcel
            .absorbed
            .iter()
            .map(|&[index, a, b, c, tx]| Pair::new([index, a, b, c], [0, 0, tx]));
        self.change(ENTRIES, Vec::new(), absorbed.collect(), false)?;
        parcel.absorbed.iter().for_each(|entry| self.note_change(Operation::Assert, entry[4]));

        let predicates: Vec<_> =
            parcel.dropped.keys().map(|spelling| TermRef::trusted(spelling)).collect();
        let ids = dictionary::intern_terms(
            self.store,
            &mut self.state.next_term_id,
            self.book.seat.key,
            &predicates,
        )?;
        for ((id, _), &tx) in ids.into_iter().zip(parcel.dropped.values()) {
            let dropped = self.state.dropped.entry(id).or_default();
            *dropped = tx.max(*dropped);
        }
        Ok(())
    }

    fn unpack_triples(&mut self, parcel: &Unpacked<'_>) -> StateResult<()> {
        let terms: Vec<_> = parcel.triples.terms().iter().collect();
        let terms = dictionary::intern_terms(
            self.store,
            &mut self.state.next_term_id,
            self.book.seat.key,
            &terms,
        )?;
        let rows = parcel
            .triples
            .rows()
            .iter()
            .map(|row| Triple::from(row.map(|index| terms[index as usize])));
        let rows: Vec<_> =
            rows.zip(parcel.stays).map(|(triple, &stay)| version(triple, stay)).collect();
        let mut versions: Vec<_> =
            rows.iter().map(|row| row.with(row.item.map(|(id, _)| id))).collect();
        versions.sort_unstable();

        let (mut current, mut history) = (
            Probe::new(self.store, Index::Spo.current()),
            Probe::new(self.store, Index::Spo.history()),
        );
        let arrivals = Arrivals::sort_out(versions, self.horizon(), |version| {
            let Triple { subject, predicate, object } = version.item;
            let is_current = current
                .find(Pair::new([subject, predicate], [object, version.asserted]), 2)?
                .is_some();
            let past =
                history.find(Pair::new([subject, predicate], [object, version.asserted, 0]), 2)?;
            Ok(past
                .map(|past| version.closed(past.value[2]))
                .or(is_current.then(|| version.opened())))
        })?;
        self.retire(&arrivals.retired)?;
        self.insert(&arrivals.added)?;
        let present = rows.iter().filter(|row| row.is_current()).map(|row| row.item);
        statistics::observe(
            self.store,
            present.map(|triple| (triple.predicate.0, triple.subject.1, triple.object.1)),
        )
    }
}

//! Packs the data that a move takes from a shard.
//!
//! A parcel holds whole versions, with the transactions that began and ended them. A version only
//! ever goes from absent to current to ended, so parcels can be repeated and can overtake each other.

use std::collections::BTreeMap;
use std::ops::Bound;

use tercet_btree::{Pair, Snapshot, Tree};
use tercet_model::{Operation, Pattern, ShardId, Triple, TxId};
use tercet_proto::internal::{DeliverRequest, PackRequest, PackResponse, Parcel, RawStay};
use tercet_proto::keys::{RawPair, change_at, position, stamp};
use tonic::Status;

use super::changes::{log_entry, position_of};
use super::dictionary::{self, TermId};
use super::extra::{ABSORBED_JOURNAL, ENTRIES, whole};
use super::index::{Index, LOG, Probe, Version};
use super::ownership::{Scope, Shift, pair_shard};
use super::pairs::{self, JOURNAL, PairRange, PairVersion};
use super::plan::{Plan, for_each_step};
use super::rulebook::Rulebook;
use super::view::Contents;
use crate::error::StateResult;

/// The most entries that go into one page of parcels, and about the most bytes of text or metadata.
const PAGE_ENTRIES: usize = 32_768;
const PAGE_BYTES: usize = 4 << 20;

/// Looking a pair up costs about as much as reading this many in order.
const LOOKUP_COST: u64 = 256;
/// A pass with no more changed pairs always looks them up. The tests' small shards go both ways.
const FEW_CHANGES: u64 = if cfg!(test) { 2 } else { PAGE_ENTRIES as u64 };
/// Starts the position of a pass that reads all pairs. One in the journal starts with a transaction.
const READING_ALL: u64 = u64::MAX;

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

/// The least entry after those of `tx`, in a tree whose keys start with a transaction.
fn after_tx<const K: usize, const V: usize>(tx: u64) -> Pair<K, V> {
    Pair::new(std::array::from_fn(|word| if word == 0 { tx + 1 } else { 0 }), [0; V])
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
    /// A page of one item sends its versions that began after `floor`. If they are too many, it
    /// stops at `cut`, and the next page goes on from there.
    floor: u64,
    cut: Option<u64>,
}

impl Contents {
    pub fn pack(&self, request: &PackRequest) -> StateResult<PackResponse> {
        let shift = self.book.copying().filter(|shift| shift.to_tx == request.r#move);
        let shift = shift.ok_or_else(|| Status::aborted("that move is not under way"))?;
        let (&[part, floor], after) = request.after.split_first_chunk().unwrap_or((&[0, 0], &[]));
        let mut limit = if floor > 0 { 1 } else { PAGE_ENTRIES };
        loop {
            let (parcels, overflowed, cut) = Default::default();
            let mut packing =
                Packing { contents: self, shift, request, limit, parcels, overflowed, floor, cut };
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
    /// Packs from one part, and returns the position after it: a part, a floor and a place.
    fn step(&mut self, part: usize, after: &[u64]) -> StateResult<Vec<u64>> {
        let (scopes, is_first_pass) = (&self.shift.scopes, self.request.since == 0);
        // Later passes read what has changed: the log and the two journals.
        let parts =
            if is_first_pass { scopes.len() } else { 2 + usize::from(self.shift.is_growth()) };
        let next = match (is_first_pass, part, scopes.get(part)) {
            (true, _, Some(Scope::Triples(pattern))) => self.all_triples(*pattern, after)?,
            (true, _, Some(Scope::Pairs(range))) => self.all_pairs(*range, after)?,
            (false, 0, _) => self.changed_triples(after)?,
            (false, 1, _) => self.changed_pairs(after)?,
            (false, 2, _) => self.changed_absorbed(after)?,
            (true, _, Some(Scope::Absorbed)) => self.all_absorbed(after)?,
            _ => None,
        };
        Ok(match (self.cut, next) {
            (Some(floor), _) => [&[part as u64, floor], after].concat(),
            (None, Some(next)) => [&[part as u64, 0], &next[..]].concat(),
            (None, None) if part + 1 < parts => vec![part as u64 + 1, 0],
            (None, None) => Vec::new(),
        })
    }

    /// Notes that the page has no room for more after this version.
    fn is_full_after<T>(&mut self, version: &Version<T>) {
        if self.limit > 1 { self.overflowed = true } else { self.cut = Some(version.asserted) }
    }

    /// What is behind the horizon is on its way out, and may be partly gone.
    fn is_wanted<T: Copy>(&self, version: &Version<T>) -> bool {
        version.changed_in(self.request.since, self.request.until)
            && version.asserted > self.floor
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

        let txs = |at: Option<&[u64; 4]>| at.map_or(0, |&at| change_at(at).0.0);
        let (since, until) = (txs(positions.first()).saturating_sub(1), txs(positions.last()));
        let is_wanted =
            |version: &Version| self.is_wanted(version) && version.changed_in(since, until);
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
                _ => {
                    for_each_step(trees, book, &triple.map(Some).into(), true, is_wanted, |all| {
                        versions.extend(all);
                        Ok(())
                    })?
                }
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
        let (versions, rest) = versions.split_at(versions.len().min(2 * PAGE_ENTRIES));
        if let Some(last) = versions.last().filter(|_| !rest.is_empty()) {
            self.is_full_after(last);
        }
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
        Ok(walk.stopped_at.as_ref().map(RawPair::position))
    }

    /// Changed pairs are scattered over long lists, so if they are many it reads each list once.
    fn changed_pairs(&mut self, after: &[u64]) -> StateResult<Next> {
        let trees = &self.contents.trees;
        if let [READING_ALL, range, after @ ..] = after {
            let Some(pairs) = self.pair_ranges().nth(*range as usize) else { return Ok(None) };
            return Ok(Some(match self.all_pairs(pairs, after)? {
                Some(next) => [&[READING_ALL, *range], &next[..]].concat(),
                None => vec![READING_ALL, range + 1],
            }));
        }
        let entries = self.journal(JOURNAL, after)?;
        let mut changed: Vec<_> = entries
            .iter()
            .map(pairs::pair_after_tx)
            .filter(|pair| self.pair_destination(pair).is_some())
            .collect();
        if after.is_empty() && self.floor == 0 && self.are_many(changed.len(), entries.len())? {
            return Ok(Some(vec![READING_ALL, 0]));
        }
        changed.sort_unstable();
        changed.dedup();
        let txs = |entry: Option<&Pair<5, 4>>| entry.map_or(0, |entry| entry.key[0]);
        let (since, until) = (txs(entries.first()).saturating_sub(1), txs(entries.last()));
        let is_wanted =
            |version: &PairVersion| self.is_wanted(version) && version.changed_in(since, until);
        let mut versions = Vec::new();
        for pair in changed {
            versions.extend(
                PairRange(pair, pair).walk(trees, None, true, usize::MAX, is_wanted)?.versions,
            );
        }
        self.add_pairs(&versions)?;
        Ok(self.after_journal(&entries))
    }

    fn pair_ranges(&self) -> impl Iterator<Item = PairRange> {
        self.shift.scopes.iter().filter_map(|scope| match scope {
            Scope::Pairs(range) => Some(*range),
            _ => None,
        })
    }

    /// Whether reading all that may move beats looking the pass's changes up, if `moving` of its
    /// first `sampled` changes move.
    fn are_many(&self, moving: usize, sampled: usize) -> StateResult<bool> {
        let (trees, PackRequest { since, until, .. }) = (&self.contents.trees, self.request);
        let changes = trees.count_range(JOURNAL, after_tx(*since)..after_tx(*until))?;
        let changes = changes * moving as u64 / sampled.max(1) as u64;
        let all =
            || self.pair_ranges().map(|range| range.versions(trees)).sum::<StateResult<u64>>();
        Ok(changes > FEW_CHANGES && changes * LOOKUP_COST > all()?)
    }

    fn pair_destination(&self, pair: &RawPair) -> Option<ShardId> {
        self.destination(pair_shard(&self.shift.from, pair), pair_shard(&self.shift.to, pair))
    }

    fn add_pairs(&mut self, versions: &[PairVersion]) -> StateResult<()> {
        let mut bytes = 0;
        for (at, version) in versions.iter().enumerate() {
            let Some(to) = self.pair_destination(&version.item) else { continue };
            let metadata = if version.item.is_marker() {
                pairs::metadata(&self.contents.trees, version)?
            } else {
                Vec::new()
            };
            bytes += metadata.len() + 64;
            let (pair, retracted) = (version.item.to_bytes(), version.retracted.unwrap_or(0));
            self.parcels.entry(to).or_default().pairs.push(RawStay {
                pair,
                asserted: version.asserted,
                retracted,
                metadata,
            });
            if bytes > PAGE_BYTES && at + 1 < versions.len() {
                self.is_full_after(version);
                break;
            }
        }
        Ok(())
    }

    fn all_absorbed(&mut self, after: &[u64]) -> StateResult<Next> {
        let (entries, next) =
            absorbed_step(&self.contents.trees, &self.contents.book, after, self.limit)?;
        entries.into_iter().for_each(|entry| self.add_absorbed(entry.key, entry.value[2]));
        Ok(next)
    }

    fn changed_absorbed(&mut self, after: &[u64]) -> StateResult<Next> {
        let entries = self.journal(ABSORBED_JOURNAL, after)?;
        entries.iter().for_each(|entry| self.add_absorbed(entry.value, entry.key[0]));
        Ok(self.after_journal(&entries))
    }

    fn add_absorbed(&mut self, key: [u64; 4], tx: u64) {
        let [from, to] =
            [&self.shift.from, &self.shift.to].map(|layout| layout.owner(key[1] as u16));
        if let Some(to) = self.destination(from, to) {
            self.parcels.entry(to).or_default().absorbed.extend(key.into_iter().chain([tx]));
        }
    }

    /// The pass's next entries of a tree whose keys start with a transaction.
    fn journal<const K: usize, const V: usize>(
        &self,
        tree: Tree<K, V>,
        after: &[u64],
    ) -> StateResult<Vec<Pair<K, V>>> {
        let start = match after
            .split_first_chunk()
            .and_then(|(key, value)| Some((*key, value.try_into().ok()?)))
        {
            Some((key, value)) => Bound::Excluded(Pair::new(key, value)),
            None => Bound::Included(after_tx(self.request.since)),
        };
        let entries =
            self.contents.trees.range(tree, (start, Bound::Excluded(after_tx(self.request.until))));
        Ok(entries.take(self.limit).collect::<Result<_, _>>()?)
    }

    fn after_journal<const K: usize, const V: usize>(&self, entries: &[Pair<K, V>]) -> Next {
        entries.get(self.limit - 1).map(|last| [&last.key[..], &last.value].concat())
    }
}

//! Packs the data that a move or a backup takes from a shard.
//!
//! A parcel holds whole versions, with the transactions that began and ended them. A version only
//! ever goes from absent to current to ended, so parcels can be repeated and can overtake each other.

use std::collections::BTreeMap;
use std::ops::Bound;

use tercet_btree::{Pair, Snapshot, Tree};
use tercet_model::{Operation, Pattern, ShardId, Triple, TxId};
use tercet_proto::internal::{DeliverRequest, PackRequest, PackResponse, Parcel};
use tercet_proto::keys::{RawPair, change_at, position, stamp};
use tercet_proto::v1::RawStay;
use tonic::Status;

use super::changes::{log_entry, position_of};
use super::dictionary::{self, TermId};
use super::extra::{ABSORBED_JOURNAL, ENTRIES, whole};
use super::index::{Index, LOG, Probe, Version};
use super::ownership::Scope;
use super::pairs::{self, JOURNAL, PairRange, PairVersion};
use super::plan::{Plan, for_each_step};
use super::route::Route;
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

/// One place that a pass reads.
#[derive(Clone, Copy)]
pub(super) enum Part {
    All(Scope),
    /// The log, and the two journals that are kept during a move.
    ChangedTriples,
    ChangedPairs,
    ChangedAbsorbed,
    Nothing,
}

/// A pass over a shard, for what changed in the transactions (since, until].
pub(super) struct Pass<'a> {
    pub route: Route<'a>,
    pub parts: Vec<Part>,
    pub since: u64,
    pub until: u64,
}

/// One page of a pass.
struct Packing<'a> {
    contents: &'a Contents,
    pass: &'a Pass<'a>,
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
        let PackRequest { since, until, .. } = *request;
        let parts = if since == 0 {
            shift.scopes.iter().copied().map(Part::All).collect()
        } else {
            let absorbed = shift.is_growth().then_some(Part::ChangedAbsorbed);
            [Part::ChangedTriples, Part::ChangedPairs].into_iter().chain(absorbed).collect()
        };
        let pass = Pass { route: Route::Move(shift, self.book.seat.shard), parts, since, until };
        let (mut parcels, next) = pass.page(self, &request.after)?;
        let dropped = self.dropped_by_name()?;
        if request.after.is_empty() && !dropped.is_empty() {
            // A shard may inherit a gap in a predicate's history without inheriting any triple.
            let first = if shift.is_growth() { shift.from.shards() } else { 0 };
            for shard in first..shift.to.shards() {
                parcels.entry(shard).or_default().dropped.clone_from(&dropped);
            }
        }
        let deliver = |(shard, parcel)| DeliverRequest {
            shard,
            parcel: Some(Parcel { r#move: shift.to_tx, ..parcel }),
        };
        Ok(PackResponse { deliveries: parcels.into_iter().map(deliver).collect(), next })
    }

    pub fn dropped_by_name(&self) -> StateResult<BTreeMap<String, u64>> {
        let name = |(&id, &tx)| Ok((dictionary::term(&self.trees, id)?.to_string(), tx));
        self.dropped.iter().map(name).collect()
    }
}

impl Pass<'_> {
    /// The parcels that follow a position, and the next position.
    pub fn page(
        &self,
        contents: &Contents,
        after: &[u64],
    ) -> StateResult<(BTreeMap<ShardId, Parcel>, Vec<u64>)> {
        let (&[part, floor], after) = after.split_first_chunk().unwrap_or((&[0, 0], &[]));
        let mut limit = if floor > 0 { 1 } else { PAGE_ENTRIES };
        loop {
            let (parcels, overflowed, cut) = Default::default();
            let mut packing =
                Packing { contents, pass: self, limit, parcels, overflowed, floor, cut };
            let next = packing.step(part as usize, after)?;
            if !packing.overflowed {
                return Ok((packing.parcels, next));
            }
            limit = limit.div_ceil(4);
        }
    }
}

impl Packing<'_> {
    /// Packs from one part, and returns the position after it: a part, a floor and a place.
    fn step(&mut self, part: usize, after: &[u64]) -> StateResult<Vec<u64>> {
        let parts = self.pass.parts.len();
        let next = match self.pass.parts.get(part).copied().unwrap_or(Part::Nothing) {
            Part::All(Scope::Triples(pattern)) => self.all_triples(pattern, after)?,
            Part::All(Scope::Pairs(range)) => self.all_pairs(range, after)?,
            Part::All(Scope::Absorbed) => self.all_absorbed(after)?,
            Part::ChangedTriples => self.changed_triples(after)?,
            Part::ChangedPairs => self.changed_pairs(after)?,
            Part::ChangedAbsorbed => self.changed_absorbed(after)?,
            Part::Nothing => None,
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
        version.changed_in(self.pass.since, self.pass.until)
            && version.asserted > self.floor
            && version.retracted.is_none_or(|retracted| retracted > self.contents.horizon)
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
        let start = position(after)?.map_or(Bound::Included(after_tx(self.pass.since)), |at| {
            Bound::Excluded(log_entry(at))
        });
        let entries = trees.range(LOG, (start, Bound::Excluded(after_tx(self.pass.until))));
        let positions =
            entries.take(self.limit).map(|entry| entry.map(|entry| position_of(&entry)));
        let positions = positions.collect::<Result<Vec<_>, _>>()?;
        let mut changes: Vec<_> = positions
            .iter()
            .map(|&at| change_at(at))
            .filter(|(_, c)| self.pass.route.may_take(&c.triple))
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
        Ok(self.contents.last_retraction > self.pass.since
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
        let trees = &self.contents.trees;
        let mut room = if self.limit > 1 { PAGE_BYTES } else { usize::MAX };
        for (to, versions) in self.pass.route.deal(trees, versions)? {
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
            .filter(|pair| self.pass.route.of_pair(pair).is_some())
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
        let scopes = self.contents.book.copying().into_iter().flat_map(|shift| &shift.scopes);
        scopes.filter_map(|scope| match scope {
            Scope::Pairs(range) => Some(*range),
            _ => None,
        })
    }

    /// Whether reading all that may move beats looking the pass's changes up, if `moving` of its
    /// first `sampled` changes move.
    fn are_many(&self, moving: usize, sampled: usize) -> StateResult<bool> {
        let (trees, Pass { since, until, .. }) = (&self.contents.trees, self.pass);
        let changes = trees.count_range(JOURNAL, after_tx(*since)..after_tx(*until))?;
        let changes = changes * moving as u64 / sampled.max(1) as u64;
        let all =
            || self.pair_ranges().map(|range| range.versions(trees)).sum::<StateResult<u64>>();
        Ok(changes > FEW_CHANGES && changes * LOOKUP_COST > all()?)
    }

    fn add_pairs(&mut self, versions: &[PairVersion]) -> StateResult<()> {
        let mut bytes = 0;
        for (at, version) in versions.iter().enumerate() {
            let Some(to) = self.pass.route.of_pair(&version.item) else { continue };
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
        let is_wanted = self.pass.since < tx && tx <= self.pass.until;
        if let Some(to) = self.pass.route.of_slot(key[1] as u16).filter(|_| is_wanted) {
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
            None => Bound::Included(after_tx(self.pass.since)),
        };
        let entries =
            self.contents.trees.range(tree, (start, Bound::Excluded(after_tx(self.pass.until))));
        Ok(entries.take(self.limit).collect::<Result<_, _>>()?)
    }

    fn after_journal<const K: usize, const V: usize>(&self, entries: &[Pair<K, V>]) -> Next {
        entries.get(self.limit - 1).map(|last| [&last.key[..], &last.value].concat())
    }
}

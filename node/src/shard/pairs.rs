//! The raw key space: 256-bit keys with sets of 256-bit values, and their history.
//!
//! A key's metadata is marked by the entry whose value equals the key. Each stay of that entry has a
//! blob, so replacing the metadata ends one stay and begins another.

use std::ops::Bound;

use tercet_btree::{Blobs, Pair, Snapshot, Tree};
use tercet_model::{Cid, Operation};
use tercet_proto::internal::{PairsRequest, PairsResponse, SpreadKey};
use tercet_proto::keys::{RawPair, position};
use tonic::Status;

use super::dictionary::PAGE_TEXT_BYTES;
use super::index::{Probe, STEP_ENTRIES, Stays, Version, Walk};
use super::ledger::Ledger;
use super::staged::CheckedRaw;
use super::view::Reading;
use crate::error::{StateError, StateResult};

/// Key to (value, the transaction that added it).
pub(super) const CURRENT: Tree<4, 5> = Tree::new("pairs");
/// The same, and the transaction that removed it.
pub(super) const HISTORY: Tree<4, 6> = Tree::new("pairs_history");
/// (removed, key) to (value, added): the history in the order in which it is purged.
pub(super) const RETIRED: Tree<5, 5> = Tree::new("pairs_retired");
/// (transaction, key) to value: the changes made while a move is being copied.
pub(super) const JOURNAL: Tree<5, 4> = Tree::new("pairs_journal");
/// (key, added) to the id of a marker's blob.
pub(super) const METADATA_IDS: Tree<5, 1> = Tree::new("metadata_ids");
pub(super) const METADATA: Blobs = Blobs::new("metadata");

const PAGE_PAIRS: u32 = 8192;

pub(super) type PairVersion = Version<RawPair>;

fn cid(words: &[u64]) -> Cid {
    Cid::from_words(std::array::from_fn(|word| words[word]))
}

/// The words of `parts`, one after another.
fn join<const N: usize>(parts: &[&[u64]], fill: u64) -> [u64; N] {
    let mut all = parts.iter().copied().flatten();
    std::array::from_fn(|_| all.next().copied().unwrap_or(fill))
}

/// The tree entry of a pair, with `stamps` after its value and then `fill`.
pub(super) fn stored<const V: usize>(pair: &RawPair, stamps: &[u64], fill: u64) -> Pair<4, V> {
    Pair::new(pair.key.words(), join(&[&pair.value.words(), stamps], fill))
}

/// The pair in an entry of [`RETIRED`] or [`JOURNAL`].
pub(super) fn pair_after_tx<const V: usize>(entry: &Pair<5, V>) -> RawPair {
    RawPair { key: cid(&entry.key[1..]), value: cid(&entry.value) }
}

pub(super) fn from_position(numbers: &[u64]) -> StateResult<Option<RawPair>> {
    let position = position::<8>(numbers).map_err(Status::from)?;
    Ok(position.map(|words| RawPair { key: cid(&words[..4]), value: cid(&words[4..]) }))
}

/// The pairs from one to another, both included.
#[derive(Debug, Clone, Copy)]
pub(super) struct PairRange(pub RawPair, pub RawPair);

impl PairRange {
    pub const ALL: Self = Self(Self::of_key(Cid::MIN).0, Self::of_key(Cid::MAX).1);

    pub const fn of_key(key: Cid) -> Self {
        Self(RawPair { key, value: Cid::MIN }, RawPair { key, value: Cid::MAX })
    }

    fn bounds<const V: usize>(
        &self,
        after: Option<RawPair>,
    ) -> (Bound<Pair<4, V>>, Bound<Pair<4, V>>) {
        let start = match after.filter(|after| *after >= self.0) {
            Some(after) => Bound::Excluded(stored(&after.min(self.1), &[], u64::MAX)),
            None => Bound::Included(stored(&self.0, &[], 0)),
        };
        (start, Bound::Included(stored(&self.1, &[], u64::MAX)))
    }

    /// How many versions the range has, current and past.
    pub fn versions(&self, trees: &Snapshot) -> StateResult<u64> {
        let current = trees.count_range(CURRENT, self.bounds(None))?;
        Ok(current + trees.count_range(HISTORY, self.bounds(None))?)
    }

    /// One step over the range's versions, in order.
    pub fn walk(
        &self,
        trees: &Snapshot,
        after: Option<RawPair>,
        with_history: bool,
        limit: usize,
        wanted: impl Fn(&PairVersion) -> bool,
    ) -> StateResult<Walk<RawPair>> {
        let history = with_history.then(|| trees.range(HISTORY, self.bounds(after)));
        let stays = Stays::new(trees.range(CURRENT, self.bounds(after)), history);
        let pair = |entry: Pair<4, 5>| RawPair { key: cid(&entry.key), value: cid(&entry.value) };
        Walk::over(stays.map(|stay| stay.map(|stay| stay.with(pair(stay.item)))), limit, wanted)
    }
}

fn metadata_key(version: &PairVersion) -> [u64; 5] {
    join(&[&version.item.key.words(), &[version.asserted]], 0)
}

/// The blob of a marker's version.
pub(super) fn metadata(trees: &Snapshot, marker: &PairVersion) -> StateResult<Vec<u8>> {
    let id = trees.get(METADATA_IDS, metadata_key(marker)).next().transpose()?;
    let blob = id.map_or(Ok(None), |[id]| trees.blob(METADATA, id))?;
    blob.ok_or_else(|| {
        StateError::Inconsistent(format!("the metadata of {:?} is missing", marker.item.key))
    })
}

impl Probe<4, 5> {
    /// The current version of a pair, from a probe of [`CURRENT`].
    pub fn current_pair(&mut self, pair: RawPair) -> StateResult<Option<PairVersion>> {
        Ok(self.find(stored(&pair, &[], 0), 4)?.map(|entry| Version::new(pair, entry.value[4])))
    }
}

impl Ledger<'_> {
    /// Applies a slice's deletes and inserts. Its sweeps are done.
    pub fn write_pairs(&mut self, raw: &CheckedRaw<'_>, tx: u64) -> StateResult<()> {
        let (mut retired, mut added) = (Vec::new(), Vec::new());
        let mut probe = Probe::new(self.store, CURRENT);
        for &pair in raw.deletes.iter().filter(|pair| raw.inserts.binary_search(pair).is_err()) {
            retired.extend(probe.current_pair(pair)?.map(|version| version.closed(tx)));
        }
        let blob = |key: &Cid| raw.metadata.get(key).copied().unwrap_or_default();
        let mut probe = Probe::new(self.store, CURRENT);
        for &pair in &raw.inserts {
            match probe.current_pair(pair)? {
                Some(old) if pair.is_marker() && metadata(self.store, &old)? != blob(&pair.key) => {
                    retired.push(old.closed(tx));
                }
                Some(_) => continue,
                None => {}
            }
            added.push(Version::new(pair, tx));
        }
        self.retire_pairs(&retired)?;
        self.insert_pairs(&added, |marker| blob(&marker.item.key))?;
        self.spend(raw.deletes.len() + raw.inserts.len());

        for run in added.chunk_by(|a, b| a.item.key == b.item.key) {
            let RawPair { key, value } = run[0].item;
            if self.should_weigh(run.len(), value.words()[3], tx)
                && self.store.count(CURRENT, key.words())? > self.book.spread_threshold
            {
                self.report_hot(SpreadKey { raw: key.0.into(), ..Default::default() });
            }
        }
        Ok(())
    }

    /// Adds versions that are absent, with `blob` giving each marker's metadata.
    pub fn insert_pairs<'b>(
        &mut self,
        versions: &[PairVersion],
        blob: impl Fn(&PairVersion) -> &'b [u8],
    ) -> StateResult<()> {
        for marker in versions.iter().filter(|version| version.item.is_marker()) {
            let id = self.state.next_blob_id;
            self.state.next_blob_id += 1;
            self.store.put_blob(METADATA, id, blob(marker))?;
            self.store.insert(METADATA_IDS, metadata_key(marker), [id])?;
        }
        self.refile_pairs(&[], versions)
    }

    /// Moves current versions into history, each with the removal that it names.
    pub fn retire_pairs(&mut self, versions: &[PairVersion]) -> StateResult<()> {
        self.refile_pairs(
            &versions.iter().map(|version| version.opened()).collect::<Vec<_>>(),
            versions,
        )
    }

    /// Removes every trace of versions that are present.
    pub fn erase_pairs(&mut self, versions: &[PairVersion]) -> StateResult<()> {
        for marker in versions.iter().filter(|version| version.item.is_marker()) {
            if let Some([id]) =
                self.store.get(METADATA_IDS, metadata_key(marker)).next().transpose()?
            {
                self.store.remove(METADATA_IDS, metadata_key(marker), [id])?;
                self.store.remove_blob(METADATA, id)?;
            }
        }
        self.refile_pairs(versions, &[])
    }

    fn refile_pairs(&mut self, removed: &[PairVersion], added: &[PairVersion]) -> StateResult<()> {
        let (removes, inserts) = (Filed::new(removed), Filed::new(added));
        self.change(CURRENT, removes.current, inserts.current, true)?;
        self.change(HISTORY, removes.history, inserts.history, true)?;
        self.change(RETIRED, removes.retired, inserts.retired, true)?;
        let mut journal = Vec::new();
        for version in added {
            let tx = version.retracted.unwrap_or(version.asserted);
            self.note_change(
                if version.is_current() { Operation::Assert } else { Operation::Retract },
                tx,
            );
            if self.book.copying().is_some() {
                journal.push(Pair::new(
                    join(&[&[tx], &version.item.key.words()], 0),
                    version.item.value.words(),
                ));
            }
        }
        self.change(JOURNAL, Vec::new(), journal, false)
    }
}

/// The entries that some versions have in each tree.
#[derive(Default)]
struct Filed {
    current: Vec<Pair<4, 5>>,
    history: Vec<Pair<4, 6>>,
    retired: Vec<Pair<5, 5>>,
}

impl Filed {
    fn new(versions: &[PairVersion]) -> Self {
        let mut filed = Self::default();
        for Version { item, asserted, retracted } in versions {
            let entry: Pair<4, 5> = stored(item, &[*asserted], 0);
            match *retracted {
                None => filed.current.push(entry),
                Some(retracted) => {
                    filed.history.push(stored(item, &[*asserted, retracted], 0));
                    filed
                        .retired
                        .push(Pair::new(join(&[&[retracted], &entry.key], 0), entry.value));
                }
            }
        }
        filed
    }
}

impl Reading<'_> {
    pub fn pairs(&self, request: &PairsRequest) -> StateResult<PairsResponse> {
        let decode = |bytes| RawPair::decode(bytes).map_err(Status::from);
        let range = PairRange(decode(&request.first)?, decode(&request.last)?);
        let (after, as_of, mut page) =
            (from_position(&request.after)?, self.as_of, PairsResponse::default());
        if range.0 > range.1
            || request.changed_after.is_some_and(|tx| tx >= self.contents.last_change)
        {
            return Ok(page);
        }
        let is_plain = as_of >= self.contents.last_change && self.owner.is_none();
        if request.count && is_plain && after.is_none() && range.0.key == range.1.key {
            let marker = RawPair::marker(range.0.key);
            let count = |range: PairRange| self.trees.count_range(CURRENT, range.bounds(None));
            let markers = if (range.0..=range.1).contains(&marker) {
                count(PairRange(marker, marker))?
            } else {
                0
            };
            return Ok(PairsResponse { count: count(range)? - markers, ..page });
        }

        let wanted = |version: &PairVersion| {
            request
                .changed_after
                .map_or(version.is_visible(as_of), |since| version.changed_in(since, as_of))
                && self.owner.is_none_or(|owner| owner.owns_pair(&version.item))
        };
        let limit =
            if request.count { STEP_ENTRIES } else { request.limit.clamp(1, PAGE_PAIRS) as usize };
        let with_history = self.needs_history() || request.changed_after.is_some();
        let mut walk = range.walk(self.trees, after, with_history, limit, wanted)?;
        let mut blob_bytes = 0;
        for version in &walk.versions {
            page.count += u64::from(!version.item.is_marker());
            if request.count {
                continue;
            }
            page.pairs.extend([version.item.key.0, version.item.value.0].as_flattened());
            if request.changed_after.is_some() {
                page.stays.extend([version.asserted, version.retracted.unwrap_or(0)]);
            }
            if version.item.is_marker() {
                blob_bytes += page.metadata.push_mut(metadata(self.trees, version)?).len();
                if blob_bytes > PAGE_TEXT_BYTES {
                    walk.stopped_at = Some(version.item);
                    break;
                }
            }
        }
        page.next = walk.stopped_at.as_ref().map(RawPair::position).unwrap_or_default();
        Ok(page)
    }
}

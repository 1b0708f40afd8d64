//! The manifest: the roots of every tree at one checkpoint, and the segments that they need.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::page::{LEAF, Link, PAGE_BYTES};
use crate::rows::Shape;
use crate::tree::{Root, pairs};
use crate::varint::{put, take, take_count};

/// Far above any real tree. It bounds the recursion over a forged one.
const MAX_HEIGHT: usize = 64;

/// The bytes of each segment that a tree still needs.
pub type LiveBytes = BTreeMap<u64, u64>;

/// An exact change to the levels below it. The bottom level has no removes.
#[derive(Clone, Debug, Default)]
pub struct Level {
    pub inserts: Option<Root>,
    pub removes: Option<Root>,
    /// Whether it is being merged into the nearest level below that is not. All the rows of that
    /// target are less than all of its own.
    pub draining: bool,
}

impl Level {
    pub fn of(inserts: Option<Root>) -> Self {
        Self { inserts, ..Self::default() }
    }

    pub fn rows(&self) -> u64 {
        pairs(self.inserts).saturating_add(pairs(self.removes))
    }

    pub fn is_empty(&self) -> bool {
        self.inserts.is_none() && self.removes.is_none()
    }
}

/// The part of a tree, or of a blob map's index, that is on disk.
#[derive(Clone, Debug)]
pub struct StoredTree {
    pub shape: Shape,
    /// Bottom first.
    pub levels: Vec<Level>,
    pub live: LiveBytes,
}

impl StoredTree {
    pub fn empty(shape: Shape) -> Self {
        Self { shape, levels: Vec::new(), live: LiveBytes::new() }
    }

    pub fn bottom(&self) -> Option<Root> {
        self.levels.first()?.inserts
    }

    pub fn is_merging(&self) -> bool {
        self.levels.iter().any(|level| level.draining)
    }

    /// The lowest level that is above every merge under way.
    pub fn first_free_level(&self) -> usize {
        self.levels.iter().rposition(|level| level.draining).map_or(0, |last| last + 1)
    }

    /// Sets the levels from `first` up to drain into a new one. They must be free.
    pub fn start_merge(&mut self, first: usize) {
        self.levels[first..].iter_mut().for_each(|level| level.draining = true);
        self.levels.insert(first, Level::default());
    }

    /// Drops the levels that hold nothing, unless others are draining into them.
    pub fn drop_empty_levels(&mut self) {
        self.levels.retain(|level| !(level.draining && level.is_empty()));
        for index in (0..self.levels.len()).rev() {
            let is_target = self.levels.get(index + 1).is_some_and(|above| above.draining);
            if self.levels[index].is_empty() && !is_target {
                self.levels.remove(index);
            }
        }
    }

    /// Each root, oldest first, and whether it holds removes.
    pub fn roots(&self) -> impl Iterator<Item = (Root, bool)> {
        let sides = self.levels.iter().flat_map(|l| [(l.removes, true), (l.inserts, false)]);
        sides.filter_map(|(root, removes)| Some((root?, removes)))
    }

    pub fn len(&self) -> u64 {
        self.roots().fold(0, |len, (root, removes)| match removes {
            true => len.saturating_sub(root.link.pairs),
            false => len.saturating_add(root.link.pairs),
        })
    }
}

pub type Named = Vec<(Arc<str>, Arc<StoredTree>)>;

#[derive(Debug, Default)]
pub struct Manifest {
    pub applied_index: u64,
    /// The checksum of every other segment that the trees need. It tells them from another
    /// replica's files of the same names.
    pub segments: BTreeMap<u64, u64>,
    pub trees: Named,
    pub blobs: Named,
}

impl Manifest {
    pub fn live_bytes(&self) -> LiveBytes {
        let mut live = LiveBytes::new();
        for (&segment, &bytes) in self.trees.iter().chain(&self.blobs).flat_map(|(_, t)| &t.live) {
            let total = live.entry(segment).or_default();
            *total = total.saturating_add(bytes);
        }
        live
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        put(&mut out, self.applied_index);
        put_map(&mut out, &self.segments);
        for named in [&self.trees, &self.blobs] {
            put(&mut out, named.len() as u64);
            for (name, tree) in named {
                put(&mut out, name.len() as u64);
                out.extend_from_slice(name.as_bytes());
                put_tree(&mut out, tree);
            }
        }
        out
    }

    pub fn decode(mut input: &[u8]) -> Option<Self> {
        let input = &mut input;
        let manifest = Self {
            applied_index: take(input)?,
            segments: take_map(input)?,
            trees: take_named(input)?,
            blobs: take_named(input)?,
        };
        let indexes_fit = manifest.blobs.iter().all(|(_, index)| index.shape == crate::blob::INDEX);
        (input.is_empty() && indexes_fit).then_some(manifest)
    }
}

/// A root as the manifest and the `roots` attributes give it. An empty tree is all zeros.
pub fn root_words(root: Option<Root>) -> [u64; 5] {
    root.map_or([0; 5], |Root { link, height, .. }| {
        [height as u64, link.pairs, link.segment, link.slot, link.oldest]
    })
}

fn put_map(out: &mut Vec<u8>, map: &BTreeMap<u64, u64>) {
    put(out, map.len() as u64);
    map.iter().flat_map(|(&key, &value)| [key, value]).for_each(|number| put(out, number));
}

fn put_tree(out: &mut Vec<u8>, tree: &StoredTree) {
    for number in [tree.shape.key, tree.shape.value, tree.levels.len()] {
        put(out, number as u64);
    }
    for level in &tree.levels {
        let roots = [root_words(level.inserts), root_words(level.removes)];
        roots.as_flattened().iter().for_each(|&number| put(out, number));
        put(out, level.draining.into());
    }
    put_map(out, &tree.live);
}

fn take_map(input: &mut &[u8]) -> Option<BTreeMap<u64, u64>> {
    (0..take_count(input)?).map(|_| Some((take(input)?, take(input)?))).collect()
}

fn take_named(input: &mut &[u8]) -> Option<Named> {
    let count = take_count(input)?;
    let mut take_one = || {
        let length = take_count(input)?;
        let name = str::from_utf8(input.split_off(..length)?).ok()?;
        Some((name.into(), Arc::new(take_tree(input)?)))
    };
    (0..count).map(|_| take_one()).collect()
}

fn take_tree(input: &mut &[u8]) -> Option<StoredTree> {
    let shape = Shape { key: take(input)?.try_into().ok()?, value: take(input)?.try_into().ok()? };
    if !shape.is_valid() {
        return None;
    }
    let count = take_count(input)?;
    let mut take_level = || {
        let (inserts, removes) = (take_root(input, shape)?, take_root(input, shape)?);
        let draining = take(input).filter(|&flag| flag <= 1)? == 1;
        Some(Level { inserts, removes, draining })
    };
    let levels = (0..count).map(|_| take_level()).collect::<Option<_>>()?;
    Some(StoredTree { shape, levels, live: take_map(input)? })
}

fn take_root(input: &mut &[u8], shape: Shape) -> Option<Option<Root>> {
    let height = usize::try_from(take(input)?).ok()?;
    let (pairs, segment, slot, oldest) = (take(input)?, take(input)?, take(input)?, take(input)?);
    let link = Link { pairs, segment, slot, start: 0, bytes: PAGE_BYTES as u64, oldest };
    let root = (height >= LEAF).then_some(Root { shape, height, link });
    (height <= MAX_HEIGHT && oldest <= segment).then_some(root)
}

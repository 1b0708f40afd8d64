//! Every read.

use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use crate::backward::last_rows;
use crate::blob::Lookup;
use crate::cursor::Merge;
use crate::layers::{BlobLayers, TreeLayers};
use crate::probe::FirstValues;
use crate::rows::{Shape, Span, locate};
use crate::segment::{SEARCH_EFFORT, Segments};
use crate::{Blobs, Cursor, Error, Pair, Result, Tree};

/// A blob's effort is that of the rows that its bytes would make.
const BLOB_BYTES_PER_ROW: usize = 16;

/// All the trees and blob maps of a store at one moment.
///
/// It never changes and never waits for the writer. It keeps the segments that it reads open, and
/// outlives its store.
#[derive(Clone)]
pub struct Snapshot {
    pub(crate) content: Arc<Content>,
}

#[derive(Clone)]
pub(crate) struct Content {
    pub segments: Arc<Segments>,
    pub trees: Vec<Arc<TreeLayers>>,
    pub blobs: Vec<Arc<BlobLayers>>,
}

impl Content {
    /// The index of a tree that has been written.
    pub fn find_tree(&self, name: &str, shape: Shape) -> Result<Option<usize>> {
        let index = self.trees.iter().position(|tree| *tree.name == *name);
        match index.map(|index| self.trees[index].stored.shape) {
            Some(stored) if stored != shape => Err(Error::WidthMismatch {
                path: self.segments.folder.path.clone(),
                tree: name.to_owned(),
                stored: (stored.key, stored.value),
                requested: (shape.key, shape.value),
            }),
            _ => Ok(index),
        }
    }

    fn tree(&self, name: &str, shape: Shape) -> Result<Option<&Arc<TreeLayers>>> {
        Ok(self.find_tree(name, shape)?.map(|index| &self.trees[index]))
    }

    pub fn merge(&self, name: &str, shape: Shape, span: Span) -> Merge {
        Merge::new(self.segments.clone(), self.tree(name, shape), span)
    }

    fn count(&self, name: &str, shape: Shape, span: &Span) -> Result<u64> {
        let Some(tree) = self.tree(name, shape)? else { return Ok(0) };
        self.segments.spend(SEARCH_EFFORT)?;
        tree.demand_for_merges().inspect(|demand| demand.add_search());
        // Indexed by whether the layer holds removes.
        let mut counts = [0u64; 2];
        for (root, removes) in tree.stored.roots() {
            counts[usize::from(removes)] += root.count(&*self.segments, span)?;
        }
        let width = shape.width();
        for run in &tree.runs {
            for (count, rows) in counts.iter_mut().zip([&run.inserts, &run.removes]) {
                let from_start = &rows[locate(rows, width, &span.start) * width..];
                *count += span.count_before_end(from_start, width) as u64;
            }
        }
        Ok(counts[0].saturating_sub(counts[1]))
    }

    fn blobs(&self, blobs: Blobs, ids: &[u64], visit: &mut BlobVisitor) -> Result<()> {
        let Some(map) = self.blobs.iter().find(|map| *map.name == *blobs.name()) else {
            ids.iter().for_each(|&id| visit(id, None));
            return Ok(());
        };
        let mut stored = Lookup::new(&*self.segments, &map.stored);
        let least_buffered = map.runs.iter().filter_map(|run| run.ids.first()).min();
        for &id in ids {
            let runs = if least_buffered > Some(&id) { &[] } else { &map.runs[..] };
            let blob = match runs.iter().rev().find_map(|run| Some(run.blob(run.find(id)?))) {
                Some(buffered) => buffered,
                None => stored.get(id)?,
            };
            self.segments.spend(1 + blob.map_or(0, <[u8]>::len) / BLOB_BYTES_PER_ROW)?;
            visit(id, blob);
        }
        Ok(())
    }
}

type BlobVisitor<'a> = dyn FnMut(u64, Option<&[u8]>) + 'a;

impl Snapshot {
    /// The same state, for a thread that must not be held up. Its reads fail with
    /// [`Error::NotQuick`] if they need the disk, or once they have together done about as much as
    /// reading `effort` pairs. They can then be made on `self`.
    pub fn quick_only(&self, effort: usize) -> Self {
        let Content { segments, trees, blobs } = &*self.content;
        let segments = Arc::new(segments.quick_only(effort));
        Self { content: Arc::new(Content { segments, trees: trees.clone(), blobs: blobs.clone() }) }
    }

    /// The pairs within `range`. Here and in every read, a range that ends before it starts is empty.
    pub fn range<const K: usize, const V: usize>(
        &self,
        tree: Tree<K, V>,
        range: impl RangeBounds<Pair<K, V>>,
    ) -> Cursor<K, V> {
        Cursor::new(self.content.merge(tree.name(), Tree::<K, V>::SHAPE, Pair::span(&range)))
    }

    /// The last `limit` pairs within `range`, greatest first. It costs about as much as reading
    /// that many forwards.
    pub fn last_pairs<const K: usize, const V: usize>(
        &self,
        tree: Tree<K, V>,
        range: impl RangeBounds<Pair<K, V>>,
        limit: usize,
    ) -> Result<Vec<Pair<K, V>>> {
        let Some(tree) = self.content.tree(tree.name(), Tree::<K, V>::SHAPE)? else {
            return Ok(Vec::new());
        };
        let rows = last_rows(&self.content.segments, tree, Pair::span(&range), limit)?;
        Ok(rows.chunks_exact(K + V).map(Pair::from_words).collect())
    }

    /// All the pairs.
    pub fn iter<const K: usize, const V: usize>(&self, tree: Tree<K, V>) -> Cursor<K, V> {
        self.range(tree, ..)
    }

    /// The pairs whose keys are within `keys`.
    pub fn key_range<const K: usize, const V: usize>(
        &self,
        tree: Tree<K, V>,
        keys: impl RangeBounds<[u64; K]>,
    ) -> Cursor<K, V> {
        let bound = |bound: Bound<&[u64; K]>, outer: u64| match bound {
            Bound::Included(&key) => Bound::Included(Pair::new(key, [outer; V])),
            Bound::Excluded(&key) => Bound::Excluded(Pair::new(key, [!outer; V])),
            Bound::Unbounded => Bound::Unbounded,
        };
        self.range(tree, (bound(keys.start_bound(), 0), bound(keys.end_bound(), u64::MAX)))
    }

    /// The values of `key` that are within `values`.
    pub fn value_range<const K: usize, const V: usize, R: RangeBounds<[u64; V]>>(
        &self,
        tree: Tree<K, V>,
        key: [u64; K],
        values: R,
    ) -> impl Iterator<Item = Result<[u64; V]>> + Send + use<K, V, R> {
        let bound = |bound: Bound<&[u64; V]>, outer: u64| match bound {
            Bound::Unbounded => Bound::Included(Pair::new(key, [outer; V])),
            bound => bound.map(|&value| Pair::new(key, value)),
        };
        let range = (bound(values.start_bound(), 0), bound(values.end_bound(), u64::MAX));
        self.range(tree, range).map(|pair| Ok(pair?.value))
    }

    /// The values of `key`, in order.
    pub fn get<const K: usize, const V: usize>(
        &self,
        tree: Tree<K, V>,
        key: [u64; K],
    ) -> impl Iterator<Item = Result<[u64; V]>> + Send + use<K, V> {
        self.value_range(tree, key, ..)
    }

    /// Whether `key` has `value`.
    pub fn contains<const K: usize, const V: usize>(
        &self,
        tree: Tree<K, V>,
        key: [u64; K],
        value: [u64; V],
    ) -> Result<bool> {
        Ok(self.value_range(tree, key, value..=value).next().transpose()?.is_some())
    }

    /// The least value of each key. It is fastest when the keys ascend.
    pub fn first_values<const K: usize, const V: usize>(
        &self,
        tree: Tree<K, V>,
        sorted_keys: &[[u64; K]],
    ) -> Result<Vec<Option<[u64; V]>>> {
        let Some(tree) = self.content.tree(tree.name(), Tree::<K, V>::SHAPE)? else {
            return Ok(vec![None; sorted_keys.len()]);
        };
        let mut values = Vec::with_capacity(sorted_keys.len());
        for keys in sorted_keys.chunk_by(|a, b| a <= b) {
            let firsts = FirstValues::of(&self.content.segments, tree, keys.as_flattened())?;
            values.extend((0..keys.len()).map(|index| firsts.get(index)?.try_into().ok()));
        }
        Ok(values)
    }

    /// How many pairs are within `range`, in time logarithmic in the size of the tree.
    pub fn count_range<const K: usize, const V: usize>(
        &self,
        tree: Tree<K, V>,
        range: impl RangeBounds<Pair<K, V>>,
    ) -> Result<u64> {
        self.content.count(tree.name(), Tree::<K, V>::SHAPE, &Pair::span(&range))
    }

    /// How many values `key` has.
    pub fn count<const K: usize, const V: usize>(
        &self,
        tree: Tree<K, V>,
        key: [u64; K],
    ) -> Result<u64> {
        self.count_range(tree, Pair::new(key, [0; V])..=Pair::new(key, [u64::MAX; V]))
    }

    /// How many pairs the tree of this name has. It reads nothing, and does not check widths.
    pub fn len<const K: usize, const V: usize>(&self, tree: Tree<K, V>) -> u64 {
        let mut trees = self.content.trees.iter();
        trees.find(|layers| *layers.name == *tree.name()).map_or(0, |layers| layers.len())
    }

    /// The blob with `id`.
    pub fn blob(&self, blobs: Blobs, id: u64) -> Result<Option<Vec<u8>>> {
        let mut found = None;
        self.for_each_blob(blobs, &[id], |_, blob| found = blob.map(<[u8]>::to_vec))?;
        Ok(found)
    }

    /// Calls `f` with each id in turn and its blob. It is fastest when the ids ascend.
    pub fn for_each_blob(
        &self,
        blobs: Blobs,
        sorted_ids: &[u64],
        mut f: impl FnMut(u64, Option<&[u8]>),
    ) -> Result<()> {
        self.content.blobs(blobs, sorted_ids, &mut f)
    }
}

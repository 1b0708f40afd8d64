//! The writer: every change goes into its buffer, and checkpoints move the buffer to disk.

use std::ops::Deref;
use std::path::Path;
use std::sync::Arc;

use crate::checkpoint::Turns;
use crate::delta::Delta;
use crate::layers::{BlobLayers, BufferRun, Layers, TreeLayers};
use crate::manifest::Named;
use crate::policy::is_untidy;
use crate::rows::{Shape, Span, difference, same};
use crate::segment::{Folder, Segments};
use crate::snapshot::Content;
use crate::sort::sort;
use crate::union::union;
use crate::{Activity, Blobs, Checkpoint, Checkpointed, Options, Pair, Result, Saved};
use crate::{Sizes, Snapshot, Tree, Workroom};

/// The one writer of a folder of trees and blob maps. It reads its own writes, as a [`Snapshot`].
///
/// A write is durable only once a checkpoint includes it. Dropping the store does not make one.
pub struct Store {
    current: Snapshot,
    saved: Option<Saved>,
    turns: Arc<Turns>,
    promotion_threshold: usize,
    lazy_merges: bool,
    sizes: Sizes,
    workroom: Workroom,
    buffered_bytes: usize,
    activity: Activity,
}

/// What a batch changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Applied {
    /// The pairs that were present before it and are absent after it.
    pub removed: u64,
    /// The pairs that were absent before it and are present after it.
    pub inserted: u64,
}

impl Store {
    /// Opens the store in `dir` at its last checkpoint, or creates an empty one.
    ///
    /// It removes what an interrupted checkpoint left behind.
    pub fn open(dir: &Path, options: Options) -> Result<Self> {
        let (folder, numbers) = Folder::open(dir, options.disk, options.cache)?;
        let none = Segments::new(Arc::new(folder));
        let saved = Saved::recover(&none, &numbers)?;
        let content = match &saved {
            Some(saved) => Content {
                segments: saved.segments.clone(),
                trees: layers(&saved.manifest.trees),
                blobs: layers(&saved.manifest.blobs),
            },
            None => Content { segments: Arc::new(none), trees: Vec::new(), blobs: Vec::new() },
        };
        Ok(Self {
            current: Snapshot { content: Arc::new(content) },
            saved,
            turns: Arc::default(),
            promotion_threshold: options.promotion_threshold,
            lazy_merges: options.lazy_merges,
            sizes: options.sizes.clamped(),
            workroom: options.workroom,
            buffered_bytes: 0,
            activity: Activity::default(),
        })
    }

    /// The store as it is now, buffered writes included. It costs one reference count.
    pub fn snapshot(&self) -> Snapshot {
        self.current.clone()
    }

    /// Gives `key` the value `value`, and tells whether it lacked it.
    pub fn insert<const K: usize, const V: usize>(
        &mut self,
        tree: Tree<K, V>,
        key: [u64; K],
        value: [u64; V],
    ) -> Result<bool> {
        Ok(self.apply(tree, Vec::new(), vec![Pair::new(key, value)])?.inserted > 0)
    }

    /// Takes `value` from `key`, and tells whether it had it.
    pub fn remove<const K: usize, const V: usize>(
        &mut self,
        tree: Tree<K, V>,
        key: [u64; K],
        value: [u64; V],
    ) -> Result<bool> {
        Ok(self.apply(tree, vec![Pair::new(key, value)], Vec::new())?.removed > 0)
    }

    /// Removes all the values of `key`, and counts them. Each takes room in the buffer.
    pub fn remove_key<const K: usize, const V: usize>(
        &mut self,
        tree: Tree<K, V>,
        key: [u64; K],
    ) -> Result<u64> {
        let removes: Vec<_> = self.key_range(tree, key..=key).collect::<Result<_>>()?;
        let count = removes.len() as u64;
        self.apply_exact(tree, removes, Vec::new())?;
        Ok(count)
    }

    /// Empties a tree, in constant time.
    pub fn clear<const K: usize, const V: usize>(&mut self, tree: Tree<K, V>) -> Result<()> {
        if let Some(index) = self.content.find_tree(tree.name(), Tree::<K, V>::SHAPE)? {
            let empty = TreeLayers::empty(tree.name(), Tree::<K, V>::SHAPE);
            self.content_mut().trees[index] = Arc::new(empty);
        }
        Ok(())
    }

    /// Replaces a tree's content with `pairs`, in any order. The next checkpoint builds the tree
    /// from the leaves up, with full pages.
    pub fn bulk_build<const K: usize, const V: usize>(
        &mut self,
        tree: Tree<K, V>,
        pairs: impl IntoIterator<Item = Pair<K, V>>,
    ) -> Result<()> {
        self.clear(tree)?;
        self.apply_exact(tree, Vec::new(), pairs.into_iter().collect())
    }

    /// Removes `removes` and then inserts `inserts`, as sets, in any order. On an error it
    /// changes nothing.
    pub fn apply<const K: usize, const V: usize>(
        &mut self,
        tree: Tree<K, V>,
        removes: Vec<Pair<K, V>>,
        inserts: Vec<Pair<K, V>>,
    ) -> Result<Applied> {
        let (removes, inserts) = (Pair::into_rows(removes), Pair::into_rows(inserts));
        self.apply_rows(tree.name(), Tree::<K, V>::SHAPE, removes, inserts)
    }

    /// Like [`Store::apply`] without its reads, for a caller who knows that each remove is present
    /// and each insert absent. A pair on both sides is left as it was.
    ///
    /// If the caller is wrong, counts may be off, and the pairs concerned may be lost or kept.
    pub fn apply_exact<const K: usize, const V: usize>(
        &mut self,
        tree: Tree<K, V>,
        removes: Vec<Pair<K, V>>,
        inserts: Vec<Pair<K, V>>,
    ) -> Result<()> {
        let (mut removes, mut inserts) = (Pair::into_rows(removes), Pair::into_rows(inserts));
        sort(&mut removes, K + V);
        sort(&mut inserts, K + V);
        self.push(tree.name(), Tree::<K, V>::SHAPE, Delta::new(removes, inserts, K + V))
    }

    /// Sets the blob with `id`. Ascending ids are the cheapest.
    pub fn put_blob(&mut self, blobs: Blobs, id: u64, bytes: &[u8]) -> Result<()> {
        self.put_blobs(blobs, [(id, bytes)])
    }

    /// Sets the blob with each id in turn, for less than it costs to set them one by one.
    pub fn put_blobs<B: AsRef<[u8]>>(
        &mut self,
        blobs: Blobs,
        entries: impl IntoIterator<Item = (u64, B)>,
    ) -> Result<()> {
        let mut entries = entries.into_iter().map(|(id, bytes)| (id, Some(bytes))).peekable();
        if entries.peek().is_some() {
            self.buffered_bytes += self.blobs_mut(blobs).put(entries);
        }
        Ok(())
    }

    /// Removes the blob with `id`, if there is one.
    pub fn remove_blob(&mut self, blobs: Blobs, id: u64) -> Result<()> {
        self.buffered_bytes += self.blobs_mut(blobs).put([(id, None::<&[u8]>)].into_iter());
        Ok(())
    }

    /// The memory written since the last [`Store::begin_checkpoint`].
    pub fn buffered_bytes(&self) -> usize {
        self.buffered_bytes
    }

    /// Whether [`Checkpoint::tidying`] has levels to merge.
    pub fn is_untidy(&self) -> bool {
        self.content.trees.iter().any(|tree| is_untidy(&tree.stored))
    }

    /// Freezes the buffer, without I/O. Reads and writes go on while the checkpoint is written.
    ///
    /// `applied_index` and `state` are the caller's own, and are saved atomically with the data.
    /// An earlier checkpoint that was not finished is abandoned, and this one takes over its
    /// writes. That is how a failed checkpoint is retried.
    pub fn begin_checkpoint(&mut self, applied_index: u64, state: Vec<u8>) -> Checkpoint {
        let content = self.content_mut();
        content.trees.iter_mut().for_each(|tree| Arc::make_mut(tree).freeze());
        content.blobs.iter_mut().for_each(|map| Arc::make_mut(map).freeze());
        self.buffered_bytes = 0;
        Checkpoint {
            content: self.current.content.clone(),
            turn: self.turns.begin(),
            applied_index,
            state,
            promotion_threshold: self.promotion_threshold,
            lazy_merges: self.lazy_merges,
            sizes: self.sizes,
            workroom: self.workroom.clone(),
            compacting: false,
            tidying: false,
        }
    }

    /// Swaps the frozen buffer for the trees that were written, and lets go of dead segments.
    pub fn finish_checkpoint(&mut self, done: Checkpointed) -> Result<()> {
        let Checkpointed { saved, turn, activity } = done;
        let Some(written) = self.turns.finish(&turn) else {
            return Err(self.content.segments.folder.stale());
        };
        let content = self.content_mut();
        for segment in content.segments.open.values().chain(&written) {
            if !saved.segments.open.contains_key(&segment.header.number) {
                segment.retire();
            }
        }
        content.segments = saved.segments.clone();
        thaw(&mut content.trees, &saved.manifest.trees);
        thaw(&mut content.blobs, &saved.manifest.blobs);
        self.saved = Some(saved);
        self.activity.add(&activity);
        Ok(())
    }

    /// Begins, writes and finishes a checkpoint.
    pub fn checkpoint(&mut self, applied_index: u64, state: Vec<u8>) -> Result<()> {
        let done = self.begin_checkpoint(applied_index, state).write()?;
        self.finish_checkpoint(done)
    }

    /// The last checkpoint that was finished or recovered.
    pub fn saved(&self) -> Option<Saved> {
        self.saved.clone()
    }

    /// Sets [`Options::promotion_threshold`], for the leaves that later checkpoints rewrite.
    pub fn set_promotion_threshold(&mut self, n: usize) {
        self.promotion_threshold = n;
    }

    /// What the checkpoints finished since the store was opened have done.
    pub fn activity(&self) -> Activity {
        self.activity
    }

    fn content_mut(&mut self) -> &mut Content {
        Arc::make_mut(&mut self.current.content)
    }

    fn apply_rows(
        &mut self,
        name: &str,
        shape: Shape,
        mut removes: Vec<u64>,
        mut inserts: Vec<u64>,
    ) -> Result<Applied> {
        let width = shape.width();
        sort(&mut removes, width);
        sort(&mut inserts, width);
        let mut present = Vec::new();
        let mut merge = self.content.merge(name, shape, Span::all(width));
        for row in union(&removes, &inserts, width).chunks_exact(width) {
            merge.seek(row);
            if merge.peek()?.get(..width).is_some_and(|found| same(found, row)) {
                present.extend_from_slice(row);
            }
        }
        drop(merge);
        let removes = difference(&present, &inserts, width);
        let inserts = difference(&inserts, &present, width);
        let (removed, inserted) = ((removes.len() / width) as u64, (inserts.len() / width) as u64);
        self.push(name, shape, Delta { removes, inserts })?;
        Ok(Applied { removed, inserted })
    }

    fn push(&mut self, name: &str, shape: Shape, mut delta: Delta) -> Result<()> {
        let index = self.content.find_tree(name, shape)?;
        if delta.words() == 0 {
            return Ok(());
        }
        delta.removes.shrink_to_fit();
        delta.inserts.shrink_to_fit();
        self.buffered_bytes += delta.words() * size_of::<u64>();
        let trees = &mut self.content_mut().trees;
        let index = index.unwrap_or_else(|| {
            trees.push(Arc::new(TreeLayers::empty(name, shape)));
            trees.len() - 1
        });
        Arc::make_mut(&mut trees[index]).push(delta);
        Ok(())
    }

    fn blobs_mut(&mut self, blobs: Blobs) -> &mut BlobLayers {
        let maps = &mut self.content_mut().blobs;
        let index = maps.iter().position(|map| *map.name == *blobs.name()).unwrap_or_else(|| {
            maps.push(Arc::new(BlobLayers::empty_map(blobs.name())));
            maps.len() - 1
        });
        Arc::make_mut(&mut maps[index])
    }
}

fn layers<R: BufferRun>(stored: &Named) -> Vec<Arc<Layers<R>>> {
    stored.iter().map(|(name, tree)| Arc::new(Layers::new(name.clone(), tree.clone()))).collect()
}

/// Trees are only ever added at the end, so a checkpoint's trees line up with the store's first.
fn thaw<R: BufferRun>(layers: &mut [Arc<Layers<R>>], stored: &Named) {
    for (layers, (_, tree)) in layers.iter_mut().zip(stored) {
        Arc::make_mut(layers).thaw(tree);
    }
}

impl Deref for Store {
    type Target = Snapshot;

    fn deref(&self) -> &Snapshot {
        &self.current
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.content.segments.folder.close();
    }
}

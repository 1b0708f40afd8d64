//! A tree or a blob map as readers see it: runs in memory over what is on disk.

use std::ops::Deref;
use std::sync::Arc;

use crate::Result;
use crate::blob::{self, Run};
use crate::delta::Delta;
use crate::demand::Demand;
use crate::filter::{Filter, LazyFilter};
use crate::manifest::StoredTree;
use crate::rows::Shape;
use crate::segment::Segments;
use crate::window::net;

/// Runs smaller than this merge with the next whatever its size, as that costs less than a search.
const SMALL_RUN_BYTES: usize = 1024;
/// Larger runs are dear to copy, and wait for three times their size above them before they merge.
const LARGE_RUN_BYTES: usize = 64 << 10;
/// A search of a run costs about as much as putting this many of its rows in a filter.
const ROWS_PER_LOOKUP: usize = 16;

/// A sorted batch of changes in the write buffer.
pub trait BufferRun: Sized {
    fn bytes(&self) -> usize;
    /// Whether all of this run sorts before all of `next`.
    fn precedes(&self, next: &Self, shape: Shape) -> bool;
    /// The change made by all of `runs`, which are given oldest first.
    fn merged(runs: &[Arc<Self>], shape: Shape) -> Self;
}

/// A run of a tree's write buffer.
#[derive(Debug)]
pub struct TreeRun {
    delta: Delta,
    /// Over both its inserts and its removes.
    pub filter: LazyFilter,
}

impl TreeRun {
    fn new(delta: Delta) -> Self {
        Self { delta, filter: LazyFilter::default() }
    }

    /// Notes lookups that a filter might have spared, and builds one when that pays.
    #[inline]
    pub fn count_lookups(&self, segments: &Segments, lookups: usize, width: usize) -> Result<()> {
        if self.filter.get().is_none() && self.bytes() > SMALL_RUN_BYTES {
            let rows = self.words() / width;
            if segments.is_due(&self.filter, lookups, rows.div_ceil(ROWS_PER_LOOKUP))? {
                let all = self.removes.chunks_exact(width).chain(self.inserts.chunks_exact(width));
                self.filter.set(Filter::new(rows, all.map(|row| row[0])));
            }
        }
        Ok(())
    }
}

impl Deref for TreeRun {
    type Target = Delta;

    #[inline]
    fn deref(&self) -> &Delta {
        &self.delta
    }
}

impl BufferRun for TreeRun {
    fn bytes(&self) -> usize {
        self.words() * size_of::<u64>()
    }

    fn precedes(&self, next: &Self, shape: Shape) -> bool {
        self.removes.is_empty()
            && next.removes.is_empty()
            && self.inserts.rchunks(shape.width()).next() < next.inserts.get(..shape.width())
    }

    fn merged(runs: &[Arc<Self>], shape: Shape) -> Self {
        Self::new(match runs {
            [older, newer] => older.then(newer, shape.width()),
            _ => net(runs.iter().map(|run| run.as_slice()), shape.width()),
        })
    }
}

impl BufferRun for Run {
    fn bytes(&self) -> usize {
        self.memory()
    }

    fn precedes(&self, next: &Self, _: Shape) -> bool {
        self.ids.last() < next.ids.first()
    }

    fn merged(runs: &[Arc<Self>], _: Shape) -> Self {
        Self::of_runs(runs)
    }
}

#[derive(Debug)]
pub struct Layers<R> {
    pub name: Arc<str>,
    pub stored: Arc<StoredTree>,
    /// Oldest first. Snapshots share them, so a run that is shared never changes.
    pub runs: Vec<Arc<R>>,
    /// Every snapshot's reads count towards it.
    pub demand: Arc<Demand>,
    /// How many runs the checkpoint under way is writing. `None` if the tree was made or cleared
    /// after it began, so that what it writes is of no use.
    frozen: Option<usize>,
}

pub type TreeLayers = Layers<TreeRun>;
pub type BlobLayers = Layers<Run>;

impl<R> Clone for Layers<R> {
    /// A copy is made in order to add a run, so it has room for one.
    fn clone(&self) -> Self {
        let mut runs = Vec::with_capacity(self.runs.len() + 1);
        runs.extend_from_slice(&self.runs);
        let (name, stored, demand) = (self.name.clone(), self.stored.clone(), self.demand.clone());
        Self { name, stored, runs, demand, frozen: self.frozen }
    }
}

impl<R: BufferRun> Layers<R> {
    pub fn new(name: Arc<str>, stored: Arc<StoredTree>) -> Self {
        Self { name, stored, runs: Vec::new(), demand: Arc::default(), frozen: None }
    }

    pub fn empty(name: &str, shape: Shape) -> Self {
        Self::new(name.into(), Arc::new(StoredTree::empty(shape)))
    }

    pub fn freeze(&mut self) {
        self.frozen = Some(self.runs.len());
    }

    /// Swaps the frozen runs for the tree that a checkpoint made of them.
    pub fn thaw(&mut self, stored: &Arc<StoredTree>) {
        if let Some(frozen) = self.frozen.take() {
            self.runs.drain(..frozen);
            self.stored = stored.clone();
        }
    }

    /// Merges a run with all that are newer once they outweigh it. There are then few runs to
    /// search, and each change is copied only a logarithmic number of times.
    fn settle(&mut self) {
        let (shape, Some(newest)) = (self.stored.shape, self.runs.last()) else { return };
        let (mut first, mut above, mut ascends) = (None, newest.bytes(), true);
        for index in (self.frozen.unwrap_or(0)..self.runs.len() - 1).rev() {
            let (run, bytes) = (&self.runs[index], self.runs[index].bytes());
            ascends = ascends && run.precedes(&self.runs[index + 1], shape);
            let patience = match bytes {
                ..=SMALL_RUN_BYTES => 0,
                _ if bytes <= LARGE_RUN_BYTES => 1,
                // A search passes over all but one of such runs at a glance.
                _ if ascends => 15,
                _ => 3,
            };
            if above >= patience * bytes {
                first = Some(index);
            }
            above += bytes;
        }
        if let Some(first) = first {
            let merged = R::merged(&self.runs[first..], shape);
            self.runs.truncate(first);
            self.runs.extend((merged.bytes() > 0).then(|| Arc::new(merged)));
        }
    }
}

impl TreeLayers {
    pub fn len(&self) -> u64 {
        let rows = |side: &[u64]| (side.len() / self.stored.shape.width()) as u64;
        self.runs.iter().fold(self.stored.len(), |len, run| {
            len.saturating_add(rows(&run.inserts)).saturating_sub(rows(&run.removes))
        })
    }

    /// Where a read is counted, if a merge could have made it cheaper.
    #[inline]
    pub fn demand_for_merges(&self) -> Option<&Arc<Demand>> {
        (self.stored.levels.len() > 1).then_some(&self.demand)
    }

    pub fn push(&mut self, delta: Delta) {
        self.runs.push(Arc::new(TreeRun::new(delta)));
        self.settle();
    }
}

impl BlobLayers {
    pub fn empty_map(name: &str) -> Self {
        Self::empty(name, blob::INDEX)
    }

    /// Writes or removes blobs, in place if no snapshot shares the newest run, and returns the
    /// memory that they take.
    pub fn put<B: AsRef<[u8]>>(&mut self, blobs: impl Iterator<Item = (u64, Option<B>)>) -> usize {
        let mut expected = blobs.size_hint().0;
        let (mut blobs, mut bytes) = (blobs.peekable(), 0);
        while let Some(&(first, _)) = blobs.peek() {
            let newest = self.runs[self.frozen.unwrap_or(0)..].last_mut().and_then(Arc::get_mut);
            let Some(run) = newest.filter(|run| run.ids.last() < Some(&first)) else {
                self.settle();
                self.runs.push(Arc::default());
                continue;
            };
            let before = run.memory();
            // Only once, as ids that do not ascend may start many runs.
            run.reserve(std::mem::take(&mut expected));
            while let Some((id, blob)) = blobs.next_if(|(id, _)| run.ids.last() < Some(id)) {
                run.push(id, blob.as_ref().map(B::as_ref));
            }
            let added = run.memory() - before;
            // Spare room is not counted, and a run that has just doubled can afford to lose it.
            if added > before {
                run.shrink();
            }
            bytes += added;
        }
        bytes
    }
}

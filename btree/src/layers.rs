//! A tree or a blob map as readers see it: runs in memory over what is on disk.

use std::sync::Arc;

use crate::blob::{self, Run};
use crate::delta::Delta;
use crate::manifest::StoredTree;
use crate::rows::Shape;

/// Runs smaller than this merge with the next whatever its size, as that costs less than a search.
const SMALL_RUN_BYTES: usize = 1024;

/// A sorted batch of changes in the write buffer.
pub trait BufferRun {
    fn bytes(&self) -> usize;
    /// The change made by this run and then `newer`.
    fn merged(&self, newer: &Self, shape: Shape) -> Self;
}

impl BufferRun for Delta {
    fn bytes(&self) -> usize {
        self.words() * size_of::<u64>()
    }

    fn merged(&self, newer: &Self, shape: Shape) -> Self {
        self.then(newer, shape.width())
    }
}

impl BufferRun for Run {
    fn bytes(&self) -> usize {
        self.memory()
    }

    fn merged(&self, newer: &Self, _: Shape) -> Self {
        self.then(newer)
    }
}

#[derive(Clone, Debug)]
pub struct Layers<R> {
    pub name: Arc<str>,
    pub stored: Arc<StoredTree>,
    /// Oldest first. Snapshots share them, so a run that is shared never changes.
    pub runs: Vec<Arc<R>>,
    /// How many runs the checkpoint under way is writing. `None` if the tree was made or cleared
    /// after it began, so that what it writes is of no use.
    frozen: Option<usize>,
}

pub type TreeLayers = Layers<Delta>;
pub type BlobLayers = Layers<Run>;

impl<R: BufferRun> Layers<R> {
    pub fn new(name: Arc<str>, stored: Arc<StoredTree>) -> Self {
        Self { name, stored, runs: Vec::new(), frozen: None }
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

    /// Merges the newest runs until each is over twice the size of the next. There are then few
    /// runs to search, and each change is copied only a logarithmic number of times.
    fn settle(&mut self) {
        while let [.., older, newer] = &self.runs[self.frozen.unwrap_or(0)..]
            && older.bytes() <= SMALL_RUN_BYTES.max(2 * newer.bytes())
        {
            let merged = older.merged(newer, self.stored.shape);
            self.runs.truncate(self.runs.len() - 2);
            self.runs.push(Arc::new(merged));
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

    pub fn push(&mut self, delta: Delta) {
        self.runs.push(Arc::new(delta));
        self.settle();
    }
}

impl BlobLayers {
    pub fn empty_map(name: &str) -> Self {
        Self::empty(name, blob::INDEX)
    }

    /// Writes or removes a blob, in place if no snapshot shares the newest run.
    pub fn put(&mut self, id: u64, blob: Option<&[u8]>) {
        let newest = self.runs[self.frozen.unwrap_or(0)..].last_mut().and_then(Arc::get_mut);
        if let Some(run) = newest.filter(|run| run.ids.last() < Some(&id)) {
            return run.push(id, blob);
        }
        self.settle();
        let mut run = Run::default();
        run.push(id, blob);
        self.runs.push(Arc::new(run));
    }
}

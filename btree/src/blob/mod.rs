//! Blob maps on disk: compressed blocks of neighbouring ids, and a tree that indexes the blocks.

mod run;

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::Arc;

pub use run::{Run, is_intact, seal};

use crate::Result;
use crate::delta::Delta;
use crate::manifest::{Level, StoredTree};
use crate::page::{LEAF, Page};
use crate::rows::Shape;
use crate::segment::{Fetch, Writer};
use crate::tree::{Edit, Root, Scan};

/// An index has one [`BlockLink`] a row, keyed by the block's first id.
pub const INDEX: Shape = Shape { key: 1, value: 4 };

/// Where the blobs from id `first` to id `last` are stored.
#[derive(Clone, Copy, Debug)]
pub struct BlockLink {
    pub first: u64,
    pub last: u64,
    pub segment: u64,
    pub offset: u64,
    pub length: u64,
}

impl BlockLink {
    fn from_row(row: &[u64]) -> Self {
        Self { first: row[0], last: row[1], segment: row[2], offset: row[3], length: row[4] }
    }

    fn row(&self) -> [u64; 5] {
        [self.first, self.last, self.segment, self.offset, self.length]
    }

    pub fn read(&self, fetch: &dyn Fetch) -> Result<Arc<Run>> {
        let block = fetch.block(self)?;
        if (block.ids.first(), block.ids.last()) != (Some(&self.first), Some(&self.last)) {
            return Err(fetch.corrupt(self.segment, "a blob block does not match its link"));
        }
        Ok(block)
    }
}

/// The last block that starts at or before `id`, and the first id of the next block.
fn locate(
    fetch: &dyn Fetch,
    index: Option<Root>,
    id: u64,
) -> Result<(Option<BlockLink>, Option<u64>)> {
    let Some(index) = index else { return Ok((None, None)) };
    let (leaf, next_leaf) = index.subtree_for(fetch, LEAF, &[id])?;
    let leaf = leaf.page(fetch)?;
    let entry = leaf.child_for(&[id]);
    let link = BlockLink::from_row(&leaf.row(entry));
    if link.first > id {
        return Ok((None, Some(link.first)));
    }
    let next = if entry + 1 < leaf.len { Some(leaf.row(entry + 1)) } else { next_leaf };
    Ok((Some(link), next.map(|row| row[0])))
}

/// Calls `visit` with the link of each block, in order.
pub fn for_each_block(
    fetch: &dyn Fetch,
    index: Option<Root>,
    mut visit: impl FnMut(BlockLink) -> Result<()>,
) -> Result<()> {
    let Some(index) = index else { return Ok(()) };
    let mut scan = Scan::new(index, fetch, &[0; INDEX.width()])?;
    while !scan.rows().is_empty() {
        visit(BlockLink::from_row(scan.rows()))?;
        scan.consume(fetch, INDEX.width())?;
    }
    Ok(())
}

/// Looks blobs up, and keeps the last leaf and block for the next id.
pub struct Lookup<'a> {
    fetch: &'a dyn Fetch,
    index: Option<Root>,
    /// A leaf of the index, and the ids that belong in it.
    leaf: Option<(Arc<Page>, RangeInclusive<u64>)>,
    block: Option<(BlockLink, Arc<Run>)>,
}

impl<'a> Lookup<'a> {
    pub fn new(fetch: &'a dyn Fetch, index: &StoredTree) -> Self {
        Self { fetch, index: index.bottom(), leaf: None, block: None }
    }

    /// The block in which `id` belongs, if it is in any.
    fn link(&mut self, id: u64) -> Result<Option<BlockLink>> {
        if let Some(index) = self.index
            && !self.leaf.as_ref().is_some_and(|(_, ids)| ids.contains(&id))
        {
            let (leaf, next) = index.subtree_for(self.fetch, LEAF, &[id])?;
            let last = next.map_or(u64::MAX, |next| next[0].saturating_sub(1));
            self.leaf = Some((leaf.page(self.fetch)?, id..=last));
        }
        Ok(self
            .leaf
            .as_ref()
            .map(|(leaf, _)| BlockLink::from_row(&leaf.row(leaf.child_for(&[id])))))
    }

    pub fn get(&mut self, id: u64) -> Result<Option<&[u8]>> {
        let covers = |link: &BlockLink| (link.first..=link.last).contains(&id);
        if !self.block.as_ref().is_some_and(|(link, _)| covers(link)) {
            let Some(link) = self.link(id)?.filter(covers) else {
                return Ok(None);
            };
            self.block = Some((link, link.read(self.fetch)?));
        }
        Ok(self.block.as_ref().and_then(|(link, block)| {
            let is_dense = link.last - link.first == block.ids.len() as u64 - 1;
            block.blob(if is_dense { (id - link.first) as usize } else { block.find(id)? })
        }))
    }
}

/// Replaces blocks, in order of id, and then brings the index up to date.
struct Rewriter<'a> {
    writer: &'a mut Writer,
    block: Run,
    index_change: Delta,
}

impl<'a> Rewriter<'a> {
    fn new(writer: &'a mut Writer) -> Self {
        Self { writer, block: Run::default(), index_change: Delta::default() }
    }

    /// A small block takes in the ids after it, or many small checkpoints would each leave one.
    fn is_small(&self, link: &BlockLink) -> bool {
        link.length < self.writer.sizes.block_bytes as u64 / 8
    }

    fn release(&mut self, link: &BlockLink) -> Result<()> {
        self.index_change.removes.extend(link.row());
        self.writer.release(link.segment, link.length)
    }

    fn take(&mut self, link: &BlockLink) -> Result<Arc<Run>> {
        self.release(link)?;
        link.read(self.writer)
    }

    #[inline]
    fn push(&mut self, (id, blob): run::Entry) -> Result<()> {
        let Some(blob) = blob else { return Ok(()) };
        if self.block.block_bytes() + blob.len() > self.writer.sizes.block_bytes {
            self.end_block()?;
        }
        self.block.push(id, Some(blob));
        Ok(())
    }

    fn end_block(&mut self) -> Result<()> {
        if !self.block.ids.is_empty() {
            self.index_change.inserts.extend(self.writer.put_block(&self.block)?.row());
            self.block.clear();
        }
        Ok(())
    }

    fn finish(mut self, index: &mut StoredTree, vacate: &BTreeSet<u64>) -> Result<()> {
        self.end_block()?;
        let mut root = index.bottom();
        let edit = Edit { vacate, ..Edit::new(INDEX, 0).without_lists() };
        edit.apply(self.writer, &mut root, self.index_change.as_slice())?;
        index.levels = Vec::from_iter(root.map(|_| Level::of(root)));
        Ok(())
    }
}

/// Merges `runs`, which are given oldest first, into the blocks that they touch.
pub fn merge(writer: &mut Writer, index: &mut StoredTree, runs: &[Arc<Run>]) -> Result<()> {
    let joined = (!Run::ascend(runs)).then(|| [Arc::new(Run::of_runs(runs))]);
    let runs = joined.as_ref().map_or(runs, |joined| joined);
    let mut changes = runs.iter().flat_map(|run| run.entries()).peekable();
    let mut rewriter = Rewriter::new(writer);
    let mut adjacent = None;
    while let Some(&(id, _)) = changes.peek() {
        let (link, next) = locate(rewriter.writer, index.bottom(), id)?;
        let link = link.filter(|link| id <= link.last || rewriter.is_small(link));
        if link.is_none_or(|link| Some(link.first) != adjacent) {
            rewriter.end_block()?;
        }
        let old = link.map(|link| rewriter.take(&link)).transpose()?.unwrap_or_default();
        let mut old = old.entries().peekable();
        let belongs =
            |change: &run::Entry| change.0 == id || next.is_none_or(|next| change.0 < next);
        while let Some(change) = changes.next_if(belongs) {
            while let Some(entry) = old.next_if(|entry| entry.0 <= change.0) {
                if entry.0 < change.0 {
                    rewriter.push(entry)?;
                }
            }
            rewriter.push(change)?;
        }
        old.try_for_each(|entry| rewriter.push(entry))?;
        adjacent = next;
    }
    rewriter.finish(index, &BTreeSet::new())?;
    writer.end_of_level();
    Ok(())
}

/// Copies the blocks and index pages that are in `segments`.
pub fn vacate(writer: &mut Writer, index: &mut StoredTree, segments: &BTreeSet<u64>) -> Result<()> {
    let (mut moving, mut follows) = (Vec::new(), false);
    for_each_block(writer, index.bottom(), |link| {
        let moves = segments.contains(&link.segment);
        moving.extend(moves.then_some((link, follows)));
        follows = moves;
        Ok(())
    })?;
    let mut rewriter = Rewriter::new(writer);
    for (link, follows) in moving {
        let is_small = rewriter.is_small(&link);
        if !(follows && is_small) {
            rewriter.end_block()?;
        }
        if is_small {
            rewriter.take(&link)?.entries().try_for_each(|entry| rewriter.push(entry))?;
        } else {
            rewriter.release(&link)?;
            rewriter.index_change.inserts.extend(rewriter.writer.copy_block(&link)?.row());
        }
    }
    rewriter.finish(index, segments)
}

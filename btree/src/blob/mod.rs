//! Blob maps on disk: compressed blocks of neighbouring ids, and a tree that indexes the blocks.

mod run;

use std::collections::BTreeSet;
use std::sync::Arc;

pub use run::Run;

use crate::Result;
use crate::delta::Delta;
use crate::manifest::{Level, StoredTree};
use crate::page::LEAF;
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

/// Looks blobs up, and keeps the last block for the next id.
pub struct Lookup<'a> {
    fetch: &'a dyn Fetch,
    index: Option<Root>,
    block: Option<(BlockLink, Arc<Run>)>,
}

impl<'a> Lookup<'a> {
    pub fn new(fetch: &'a dyn Fetch, index: &StoredTree) -> Self {
        Self { fetch, index: index.bottom(), block: None }
    }

    pub fn get(&mut self, id: u64) -> Result<Option<&[u8]>> {
        let covers = |link: &BlockLink| (link.first..=link.last).contains(&id);
        if !self.block.as_ref().is_some_and(|(link, _)| covers(link)) {
            let Some(link) = locate(self.fetch, self.index, id)?.0.filter(covers) else {
                return Ok(None);
            };
            self.block = Some((link, link.read(self.fetch)?));
        }
        Ok(self.block.as_ref().and_then(|(_, block)| block.blob(block.find(id)?)))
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

    fn take(&mut self, link: &BlockLink) -> Result<Arc<Run>> {
        self.writer.release(link.segment, link.length)?;
        self.index_change.removes.extend(link.row());
        link.read(self.writer)
    }

    fn push(&mut self, id: u64, blob: &[u8]) -> Result<()> {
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
        index.levels = Vec::from_iter(root.map(|_| Level { inserts: root, ..Level::empty(INDEX) }));
        Ok(())
    }
}

/// Merges `changes` into the blocks that they touch.
pub fn merge(writer: &mut Writer, index: &mut StoredTree, changes: &Run) -> Result<()> {
    // A small block takes in the ids after it, or many small checkpoints would each leave one.
    let small = writer.sizes.block_bytes as u64 / 8;
    let mut rewriter = Rewriter::new(writer);
    let (mut from, mut adjacent) = (0, None);
    while let Some(&id) = changes.ids.get(from) {
        let (link, next) = locate(rewriter.writer, index.bottom(), id)?;
        let link = link.filter(|link| id <= link.last || link.length < small);
        if link.is_none_or(|link| Some(link.first) != adjacent) {
            rewriter.end_block()?;
        }
        let old = link.map(|link| rewriter.take(&link)).transpose()?.unwrap_or_default();
        let later = &changes.ids[from + 1..];
        let to = from + 1 + later.partition_point(|&id| next.is_none_or(|next| id < next));
        for (id, blob) in old.overlaid(changes, from..to) {
            blob.map_or(Ok(()), |blob| rewriter.push(id, blob))?;
        }
        (from, adjacent) = (to, next);
    }
    rewriter.finish(index, &BTreeSet::new())?;
    writer.end_of_level()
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
        if !follows {
            rewriter.end_block()?;
        }
        let block = rewriter.take(&link)?;
        for (index, &id) in block.ids.iter().enumerate() {
            rewriter.push(id, block.blob(index).unwrap_or_default())?;
        }
    }
    rewriter.finish(index, segments)
}

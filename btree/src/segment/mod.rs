//! Segments: the HDF5 files of a store, each written once.
//!
//! A [`Writer`] gathers pages, list chunks and blob blocks in a `draft`. libhdf5 lays the draft out
//! as an `image`, which the [`Folder`] publishes. From then on it is read by offset, as its
//! `header` directs, through [`Fetch`], or in bulk through [`Leaves`].

mod draft;
mod file;
mod folder;
mod header;
mod image;
mod leaves;
mod writer;

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

pub use file::Segment;
pub use folder::Folder;
pub use header::FORMAT_VERSION;
#[cfg(debug_assertions)]
pub use header::{ChunkPlace, HEADER_BYTES, Header};
pub use leaves::{LEAVES_AT_ONCE, Leaves};
pub use writer::Writer;

use crate::blob::{BlockLink, Run};
use crate::cache::{Keep, Key, allocated};
use crate::filter::{Filter, LazyFilter};
use crate::page::{LEAF, Link, MAX_ENTRIES, Page};
use crate::value_list::Chunk;
use crate::{Error, Result};

/// Effort is counted in rows read. Finding a page, or a place in a tree, costs about this many.
pub const SEARCH_EFFORT: usize = 16;

/// Follows links.
pub trait Fetch {
    fn page(&self, link: &Link) -> Result<Arc<Page>>;
    fn chunk(&self, link: &Link) -> Result<Arc<Chunk>>;
    fn block(&self, link: &BlockLink) -> Result<Arc<Run>>;
    fn corrupt(&self, segment: u64, detail: &str) -> Error;
}

/// The segments of one checkpoint. Holding them keeps their files.
#[derive(Clone, Debug)]
pub struct Segments {
    pub folder: Arc<Folder>,
    pub open: Arc<BTreeMap<u64, Arc<Segment>>>,
    /// Whether leaves, chunks and blocks enter the cache. Branches always do.
    keep: Keep,
    /// Present if only quick reads are allowed.
    effort_left: Option<Arc<AtomicUsize>>,
}

#[derive(Clone, Copy)]
enum Kind {
    Page,
    Chunk,
    Block,
}

impl Segments {
    pub fn new(folder: Arc<Folder>) -> Self {
        Self { folder, open: Arc::default(), keep: Keep::Always, effort_left: None }
    }

    /// The same segments, for a pass over much data that should not push queries' out of the cache.
    pub fn for_one_pass(&self) -> Self {
        Self { keep: Keep::Never, ..self.clone() }
    }

    /// The same segments, for reads that use only the cache and take up to `effort` in all.
    pub fn quick_only(&self, effort: usize) -> Self {
        Self { effort_left: Some(Arc::new(effort.into())), ..self.clone() }
    }

    /// Charges a quick read. Every loop that the data can make long must call it.
    #[inline]
    pub fn spend(&self, effort: usize) -> Result<()> {
        let Some(left) = &self.effort_left else { return Ok(()) };
        let take = |left: usize| left.checked_sub(effort);
        let spent = left.fetch_update(Ordering::Relaxed, Ordering::Relaxed, take);
        spent.map(drop).map_err(|_| self.not_quick())
    }

    /// Counts lookups that had no filter, and says whether to build it. A quick read never does.
    #[inline]
    pub fn is_due(&self, filter: &LazyFilter, lookups: usize, price: usize) -> Result<bool> {
        match self.effort_left {
            None => Ok(filter.is_due_after(lookups, price)),
            Some(_) if filter.would_be_due_after(lookups, price) => Err(self.not_quick()),
            Some(_) => Ok(false),
        }
    }

    #[cold]
    fn not_quick(&self) -> Error {
        Error::NotQuick { path: self.folder.path.clone() }
    }

    pub fn add(&mut self, segment: Arc<Segment>) {
        Arc::make_mut(&mut self.open).insert(segment.header.number, segment);
    }

    pub fn segment(&self, number: u64) -> Result<&Segment> {
        let segment = self.open.get(&number).map(Arc::as_ref);
        segment.ok_or_else(|| self.corrupt(number, "the manifest omits it"))
    }

    /// Notes lookups in the leaves of `branch` that a filter might have spared. Once they have cost
    /// about as much as reading all those leaves, it builds one, if the cache can keep it.
    #[inline]
    pub fn count_lookups(&self, branch: &Page, lookups: usize) -> Result<()> {
        match branch.filter.get().is_none()
            && self.is_due(&branch.filter, lookups, 2 * branch.len)?
        {
            true => self.build_filter(branch),
            false => Ok(()),
        }
    }

    fn build_filter(&self, branch: &Page) -> Result<()> {
        let entries = branch.links.iter().map(|leaf| leaf.link.pairs.min(MAX_ENTRIES as u64));
        let entries = entries.sum::<u64>() as usize;
        if !self.folder.cache.has_room_for(Filter::memory_for(entries)) {
            return Ok(());
        }
        let (mut words, mut leaves) = (Vec::with_capacity(entries), Leaves::new(self, Keep::Never));
        for first in (0..branch.len).step_by(LEAVES_AT_ONCE) {
            for leaf in leaves.read(branch, (first..branch.len).take(LEAVES_AT_ONCE))? {
                leaf.first_words(&mut words);
            }
        }
        let ((segment, slot), bytes) = (branch.address, Filter::memory_for(words.len()));
        branch.filter.set(Filter::new(words.len(), words.into_iter()));
        self.folder.cache.grow(self.key(segment, Kind::Page, slot), allocated(bytes));
        Ok(())
    }

    #[inline]
    fn key(&self, segment: u64, kind: Kind, place: u64) -> Key {
        Key { folder: self.folder.handle, segment, place: place << 2 | kind as u64 }
    }

    /// The item, if the cache has it. If not, the caller may read it from the disk.
    #[inline]
    fn find<T: Any + Send + Sync>(&self, key: Key) -> Result<Option<Arc<T>>> {
        self.spend(SEARCH_EFFORT)?;
        match self.folder.cache.get(key) {
            None if self.effort_left.is_some() => Err(self.not_quick()),
            found => Ok(found),
        }
    }

    #[inline]
    fn cached<T: Any + Send + Sync>(
        &self,
        key: Key,
        read: impl FnOnce(&Segment) -> Result<T>,
        charge: impl FnOnce(&T) -> (usize, Keep),
    ) -> Result<Arc<T>> {
        if let Some(item) = self.find(key)? {
            return Ok(item);
        }
        let item = Arc::new(read(self.segment(key.segment)?)?);
        let (bytes, keep) = charge(&item);
        self.folder.cache.insert(key, &item, bytes, keep);
        Ok(item)
    }
}

impl Fetch for Segments {
    #[inline]
    fn page(&self, link: &Link) -> Result<Arc<Page>> {
        self.cached(
            self.key(link.segment, Kind::Page, link.slot),
            |segment| segment.page(link.slot),
            |page| (page.memory(), if page.height > LEAF { Keep::Always } else { self.keep }),
        )
    }

    fn chunk(&self, link: &Link) -> Result<Arc<Chunk>> {
        self.cached(
            self.key(link.segment, Kind::Chunk, link.slot),
            |segment| segment.chunk(link.slot),
            |chunk| (allocated(size_of_val(&chunk.values[..])), self.keep),
        )
    }

    fn block(&self, link: &BlockLink) -> Result<Arc<Run>> {
        self.cached(
            self.key(link.segment, Kind::Block, link.offset),
            |segment| segment.block(link),
            |run| (size_of::<Run>() + run.allocated(), self.keep),
        )
    }

    fn corrupt(&self, segment: u64, detail: &str) -> Error {
        Error::corrupt(&self.folder.segment_path(segment), detail)
    }
}

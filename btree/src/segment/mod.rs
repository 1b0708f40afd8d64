//! Segments: the HDF5 files of a store, each written once.
//!
//! A [`Writer`] gathers pages, list chunks and blob blocks in a `draft`. libhdf5 lays the draft out
//! as an `image`, which the [`Folder`] publishes. From then on it is read by offset, as its
//! `header` directs, through [`Fetch`].

mod draft;
mod file;
mod folder;
mod header;
mod image;
mod writer;

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::Arc;

pub use file::Segment;
pub use folder::Folder;
pub use header::FORMAT_VERSION;
#[cfg(debug_assertions)]
pub use header::{ChunkPlace, HEADER_BYTES, Header};
pub use writer::Writer;

use crate::blob::{BlockLink, Run};
use crate::cache::{Keep, Key, allocated};
use crate::filter::Filter;
use crate::page::{LEAF, Link, MAX_ENTRIES, Page};
use crate::tree::Root;
use crate::value_list::Chunk;
use crate::{Error, Result};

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
    pub open: BTreeMap<u64, Arc<Segment>>,
    /// Whether leaves, chunks and blocks enter the cache. Branches always do.
    keep: Keep,
}

#[derive(Clone, Copy)]
enum Kind {
    Page,
    Chunk,
    Block,
}

impl Segments {
    pub fn new(folder: Arc<Folder>) -> Self {
        Self { folder, open: BTreeMap::new(), keep: Keep::Always }
    }

    /// The same segments, for a pass over much data that should not push queries' out of the cache.
    pub fn for_one_pass(&self) -> Self {
        Self { keep: Keep::Never, ..self.clone() }
    }

    pub fn add(&mut self, segment: Arc<Segment>) {
        self.open.insert(segment.header.number, segment);
    }

    pub fn segment(&self, number: u64) -> Result<&Segment> {
        let segment = self.open.get(&number).map(Arc::as_ref);
        segment.ok_or_else(|| self.corrupt(number, "the manifest omits it"))
    }

    /// The page of `link`. If it is a leaf, `keep` says whether it enters the cache.
    #[inline]
    pub fn page_kept(&self, link: &Link, keep: Keep) -> Result<Arc<Page>> {
        self.cached(
            self.key(link.segment, Kind::Page, link.slot),
            |segment| segment.page(link.slot),
            |page| (page.memory(), if page.height > LEAF { Keep::Always } else { keep }),
        )
    }

    /// Notes lookups in the leaves of `branch` that a filter might have spared. Once they have cost
    /// about as much as reading all those leaves, it builds one, if the cache can keep it.
    #[inline]
    pub fn count_lookups(&self, branch: &Page, lookups: usize) -> Result<()> {
        match branch.filter.get().is_none() && branch.filter.is_due_after(lookups, 2 * branch.len) {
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
        let mut words = Vec::with_capacity(entries);
        for leaf in (0..branch.len).map(|index| Root::child(branch, index)) {
            leaf.checked(self.page_kept(&leaf.link, Keep::Never)?, self)?.first_words(&mut words);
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

    #[inline]
    fn cached<T: Any + Send + Sync>(
        &self,
        key: Key,
        read: impl FnOnce(&Segment) -> Result<T>,
        charge: impl FnOnce(&T) -> (usize, Keep),
    ) -> Result<Arc<T>> {
        if let Some(item) = self.folder.cache.get(key) {
            return Ok(item);
        }
        let item = Arc::new(read(self.segment(key.segment)?)?);
        let (bytes, keep) = charge(&item);
        self.folder.cache.insert(key, item.clone(), bytes, keep);
        Ok(item)
    }
}

impl Fetch for Segments {
    fn page(&self, link: &Link) -> Result<Arc<Page>> {
        self.page_kept(link, self.keep)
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

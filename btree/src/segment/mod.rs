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
use crate::filter::Filter;
use crate::page::{LEAF, Link, Page};
use crate::value_list::Chunk;
use crate::{Cache, Error, Result};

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
    cache: Cache,
    /// Whether leaves, chunks and blocks enter the cache. Branches always do.
    keeps_data: bool,
}

#[derive(Clone, Copy)]
enum Kind {
    Page,
    Chunk,
    Block,
    Filter,
}

impl Segments {
    pub fn new(folder: Arc<Folder>, cache: Cache) -> Self {
        Self { folder, open: BTreeMap::new(), cache, keeps_data: true }
    }

    /// The same segments, for a pass over much data that should not push queries' out of the cache.
    pub fn for_one_pass(&self) -> Self {
        Self { keeps_data: false, ..self.clone() }
    }

    pub fn add(&mut self, segment: Arc<Segment>) {
        self.open.insert(segment.header.number, segment);
    }

    /// The filter over the leaves of `branch`, which `link` leads to, if the cache can keep one.
    pub fn filter(&self, link: &Link, branch: &Page) -> Result<Option<Arc<Filter>>> {
        let (key, bytes) = ((link.segment, Kind::Filter, link.slot), Filter::memory_for(branch));
        let filter = || self.cached(key, |_| Ok(Filter::new(branch)), |_| Some(bytes));
        self.cache.has_room_for(bytes).then(filter).transpose()
    }

    fn cached<T: Any + Send + Sync>(
        &self,
        (number, kind, place): (u64, Kind, u64),
        read: impl FnOnce(&Segment) -> Result<T>,
        bytes_to_keep: impl FnOnce(&T) -> Option<usize>,
    ) -> Result<Arc<T>> {
        let segment = self.open.get(&number);
        let segment = segment.ok_or_else(|| self.corrupt(number, "the manifest omits it"))?;
        let key = (segment.handle << 2 | kind as u64, place);
        if let Some(item) = self.cache.get(key) {
            return Ok(item);
        }
        let item = Arc::new(read(segment)?);
        if let Some(bytes) = bytes_to_keep(&item) {
            self.cache.insert(key, item.clone(), bytes);
        }
        Ok(item)
    }
}

impl Fetch for Segments {
    fn page(&self, link: &Link) -> Result<Arc<Page>> {
        self.cached(
            (link.segment, Kind::Page, link.slot),
            |segment| segment.page(link.slot),
            |page| (self.keeps_data || page.height > LEAF).then(|| page.memory()),
        )
    }

    fn chunk(&self, link: &Link) -> Result<Arc<Chunk>> {
        self.cached(
            (link.segment, Kind::Chunk, link.slot),
            |segment| segment.chunk(link.slot),
            |chunk| self.keeps_data.then(|| size_of_val(&chunk.values[..])),
        )
    }

    fn block(&self, link: &BlockLink) -> Result<Arc<Run>> {
        self.cached(
            (link.segment, Kind::Block, link.offset),
            |segment| segment.block(link),
            |run| self.keeps_data.then(|| size_of::<Run>() + run.memory()),
        )
    }

    fn corrupt(&self, segment: u64, detail: &str) -> Error {
        Error::corrupt(&self.folder.segment_path(segment), detail)
    }
}

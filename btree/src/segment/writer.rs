//! Writes the segments of one checkpoint, and keeps count of each segment's live bytes.

use std::cell::RefCell;
use std::sync::Arc;

use parking_lot::Mutex;

use super::draft::Draft;
use super::image::{self, Commit};
use super::{Fetch, Segment, Segments};
use crate::blob::{BlockLink, Run, seal};
use crate::entries::{Entries, Fit};
use crate::manifest::{LiveBytes, Manifest, StoredTree};
use crate::page::{Link, PAGE_BYTES, Page};
use crate::rows::Shape;
use crate::value_list::Chunk;
use crate::{Activity, Error, Result, Sizes};

/// An image takes twice its draft's memory again, so a process makes one large one at a time.
static LARGE_IMAGE: Mutex<()> = Mutex::new(());
const SMALL_BYTES: usize = 4 << 20;

pub struct Writer {
    pub sizes: Sizes,
    pub activity: Activity,
    /// The last checkpoint's segments, and those published since.
    pub segments: Segments,
    /// The number of this checkpoint's first segment.
    pub first_number: u64,
    draft: Draft,
    /// The size above which the draft is published before anything more is put in it.
    most_bytes: usize,
    /// The tree being written, and its live bytes.
    tree: (Arc<str>, LiveBytes),
    /// Neighbouring small lists share a chunk, and a merge reads them one after another.
    last_chunk: RefCell<Option<(Link, Arc<Chunk>)>>,
    /// The segment with the manifest, from the moment that it may have its name.
    commit_number: Option<u64>,
}

impl Writer {
    pub fn new(segments: &Segments, sizes: Sizes) -> Self {
        let first_number = segments.folder.take_number();
        Self {
            sizes,
            activity: Activity::default(),
            segments: segments.for_one_pass(),
            first_number,
            draft: Draft::new(first_number, sizes.chunk_values),
            most_bytes: sizes.segment_bytes,
            tree: Default::default(),
            last_chunk: RefCell::new(None),
            commit_number: None,
        }
    }

    /// Changes a copy of `tree`, charging it for what `change` writes and releases.
    pub fn rewrite(
        &mut self,
        name: &Arc<str>,
        tree: &StoredTree,
        change: impl FnOnce(&mut Self, &mut StoredTree) -> Result<()>,
    ) -> Result<Arc<StoredTree>> {
        let mut tree = tree.clone();
        self.tree = (name.clone(), std::mem::take(&mut tree.live));
        change(self, &mut tree)?;
        tree.live = std::mem::take(&mut self.tree.1);
        Ok(Arc::new(tree))
    }

    pub fn put_page(&mut self, entries: &Entries, fit: &Fit, height: usize) -> Result<Link> {
        self.make_room()?;
        if self.draft.pages.len() == self.sizes.segment_bytes / 32 / PAGE_BYTES * PAGE_BYTES {
            // This is no small checkpoint, and growing by doubling would copy its pages again.
            self.draft.pages.reserve(self.sizes.segment_bytes);
        }
        let link = self.draft.put_page(entries, fit, height);
        self.charge(link.bytes);
        Ok(link)
    }

    pub fn put_piece(&mut self, shape: Shape, rows: &[u64]) -> Result<Link> {
        self.make_room()?;
        let link = self.draft.put_piece(&self.tree.0, shape, rows);
        self.last_chunk.get_mut().take_if(|(last, _)| last.segment == link.segment);
        self.charge(link.bytes);
        Ok(link)
    }

    pub fn put_block(&mut self, run: &Run) -> Result<BlockLink> {
        self.make_room()?;
        let link = self.draft.put_block(run);
        self.charge(link.length);
        Ok(link)
    }

    /// Copies a block of an earlier checkpoint, without expanding it.
    pub fn copy_block(&mut self, link: &BlockLink) -> Result<BlockLink> {
        self.make_room()?;
        let mut stored = self.segments.segment(link.segment)?.stored_block(link)?;
        let (segment, offset) = (self.draft.number, self.draft.blocks.len() as u64);
        seal(&mut stored, segment, offset);
        self.draft.blocks.extend_from_slice(&stored);
        self.charge(link.length);
        Ok(BlockLink { segment, offset, ..*link })
    }

    fn charge(&mut self, bytes: u64) {
        self.draft.payload += bytes;
        *self.tree.1.entry(self.draft.number).or_default() += bytes;
    }

    /// Notes that the tree no longer needs `bytes` of `segment`.
    pub fn release(&mut self, segment: u64, bytes: u64) -> Result<()> {
        match self.tree.1.get(&segment).and_then(|live| live.checked_sub(bytes)) {
            Some(0) => self.tree.1.remove(&segment),
            Some(left) => self.tree.1.insert(segment, left),
            None => return Err(self.corrupt(segment, "the manifest undercounts its live bytes")),
        };
        Ok(())
    }

    pub fn written_bytes(&self) -> u64 {
        self.activity.bytes_written + self.draft.bytes() as u64
    }

    /// Ends the segment here if it has a fair size. What one level of one tree wrote tends to die
    /// together, and a segment that dies whole needs no cleaning.
    pub fn end_of_level(&mut self) {
        self.most_bytes = self.most_bytes.min(self.sizes.segment_bytes / 16);
    }

    /// Ends the segment here unless it is tiny, as what follows will die sooner than what it holds.
    pub fn end_of_lifetime(&mut self) {
        self.most_bytes = self.most_bytes.min((self.sizes.segment_bytes / 64).max(4 * PAGE_BYTES));
    }

    /// Ends the segment here unless it is so small that the cleaner might copy it again.
    pub fn end_of_copy(&mut self) {
        self.most_bytes = self.most_bytes.min(self.sizes.segment_bytes / 4);
    }

    /// A segment ends only once more data follows, so that the manifest needs no file of its own.
    fn make_room(&mut self) -> Result<()> {
        let most_bytes = std::mem::replace(&mut self.most_bytes, self.sizes.segment_bytes);
        if self.draft.bytes() > most_bytes { self.publish(None) } else { Ok(()) }
    }

    fn publish(&mut self, commit: Option<Commit>) -> Result<()> {
        let (folder, number) = (self.segments.folder.clone(), self.draft.number);
        let next = if commit.is_some() { 0 } else { folder.take_number() };
        let draft = std::mem::replace(&mut self.draft, Draft::new(next, self.sizes.chunk_values));
        let path = folder.segment_path(number);
        let _turn = (draft.bytes() > SMALL_BYTES).then(|| LARGE_IMAGE.lock());
        let mut content = image::build(draft, commit)
            .map_err(|error| Error::Hdf5 { path: path.clone(), detail: error.to_string() })?;
        let published = folder.publish(number, &content);
        let segment = published.and_then(|file| Segment::new(&folder, number, file));
        self.segments.add(Arc::new(segment.inspect_err(|_| folder.discard(&path))?));
        self.activity.bytes_written += content.len() as u64;
        // Fresh memory costs a page fault for every half a page of the tree.
        content.clear();
        self.draft.pages = content;
        Ok(())
    }

    /// Publishes the last segment, which makes the checkpoint durable, and returns its number.
    pub fn commit(&mut self, manifest: &mut Manifest, state: &[u8]) -> Result<u64> {
        let number = self.draft.number;
        for needed in manifest.live_bytes().into_keys().filter(|&needed| needed != number) {
            let segment = self.segments.open.get(&needed);
            let segment = segment.ok_or_else(|| self.corrupt(needed, "the manifest omits it"))?;
            manifest.segments.insert(needed, segment.header.body.checksum);
        }
        self.commit_number = Some(number);
        self.publish(Some(Commit { manifest, state }))?;
        self.segments.folder.mark_latest(number);
        self.segments.folder.remove_stranded();
        Ok(number)
    }

    /// Gives back the space of a checkpoint that failed.
    pub fn abandon(self) {
        // A manifest that might survive a crash must keep the segments that it names.
        let folder = &self.segments.folder;
        let withdraw =
            |number| folder.remove(&folder.segment_path(number)).and_then(|()| folder.sync());
        let written = self.segments.open.range(self.first_number..);
        if self.commit_number.is_none_or(|number| withdraw(number).is_ok()) {
            written.for_each(|(_, segment)| segment.retire());
        } else {
            let numbers = written.map(|(&number, _)| number).chain(self.commit_number);
            numbers.for_each(|number| folder.strand(folder.segment_path(number)));
        }
    }

    fn drafted<T>(&self, item: Option<T>) -> Result<Arc<T>> {
        item.map(Arc::new).ok_or_else(|| self.corrupt(self.draft.number, "a link leads nowhere"))
    }
}

impl Fetch for Writer {
    fn page(&self, link: &Link) -> Result<Arc<Page>> {
        if link.segment == self.draft.number {
            return self.drafted(self.draft.page(link.slot));
        }
        self.segments.page(link)
    }

    fn chunk(&self, link: &Link) -> Result<Arc<Chunk>> {
        if let Some((last, chunk)) = &*self.last_chunk.borrow()
            && (last.segment, last.slot) == (link.segment, link.slot)
        {
            return Ok(chunk.clone());
        }
        let chunk = match link.segment == self.draft.number {
            true => self.drafted(self.draft.chunk(link.slot))?,
            false => self.segments.chunk(link)?,
        };
        self.last_chunk.replace(Some((*link, chunk.clone())));
        Ok(chunk)
    }

    fn block(&self, link: &BlockLink) -> Result<Arc<Run>> {
        if link.segment == self.draft.number {
            return self.drafted(self.draft.block(link));
        }
        self.segments.block(link)
    }

    fn corrupt(&self, segment: u64, detail: &str) -> Error {
        self.segments.corrupt(segment, detail)
    }
}

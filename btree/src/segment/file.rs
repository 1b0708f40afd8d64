//! One published segment, read by offset.

use std::io::{self, IoSliceMut};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::folder::Folder;
use super::header::{self, ChunkPlace, Extent, HEADER_BYTES, Header, crc};
use crate::blob::{BlockLink, Run, is_intact};
use crate::page::{PAGE_BYTES, Page};
use crate::value_list::Chunk;
use crate::{Error, Result};

#[derive(Debug)]
pub struct Segment {
    pub path: PathBuf,
    pub header: Header,
    chunks: Vec<ChunkPlace>,
    file: Box<dyn tercet_disk::File>,
    folder: Arc<Folder>,
    retired: AtomicBool,
}

impl Segment {
    pub fn open(folder: &Arc<Folder>, number: u64) -> Result<Self> {
        let path = folder.segment_path(number);
        match folder.disk.open(&path) {
            Ok(file) => Self::new(folder, number, file),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                Err(Error::corrupt(&path, "the file is missing"))
            }
            Err(error) => Err(Error::io(&path)(error)),
        }
    }

    pub fn new(
        folder: &Arc<Folder>,
        number: u64,
        file: Box<dyn tercet_disk::File>,
    ) -> Result<Self> {
        let mut segment = Self {
            path: folder.segment_path(number),
            header: Header::default(),
            chunks: Vec::new(),
            file,
            folder: folder.clone(),
            retired: AtomicBool::new(false),
        };
        segment.header = segment.read_header()?;
        if segment.header.number != number {
            return Err(segment.corrupt(format!("it holds segment {}", segment.header.number)));
        }
        let words = header::words(&segment.read(segment.header.chunks, "the chunk table")?);
        let place = |words| ChunkPlace::from_words(words).filter(|p| segment.holds(p.extent));
        let chunks = words.as_chunks().0.iter().map(place).collect::<Option<_>>();
        segment.chunks = chunks.ok_or_else(|| segment.corrupt("the chunk table is malformed"))?;
        Ok(segment)
    }

    pub fn file_bytes(&self) -> u64 {
        self.header.body.offset + self.header.body.length
    }

    /// Has the file removed when its last reader is done.
    pub fn retire(&self) {
        self.retired.store(true, Ordering::Relaxed);
    }

    pub fn corrupt(&self, detail: impl Into<String>) -> Error {
        Error::corrupt(&self.path, detail)
    }

    /// Reads an extent that has a checksum.
    pub fn read(&self, extent: Extent, what: &str) -> Result<Vec<u8>> {
        let mut bytes = vec![0; extent.length as usize];
        self.read_at(&mut bytes, extent.offset)?;
        if crc(&bytes) != extent.checksum {
            return Err(self.corrupt(format!("{what} fails its checksum")));
        }
        Ok(bytes)
    }

    pub fn page(&self, slot: u64) -> Result<Page> {
        let mut bytes = Page::buffer();
        self.read_at(&mut bytes, self.offset_of_pages(slot, 1)?)?;
        self.decode_page(bytes, slot)
    }

    /// The pages from slot `first` on, one in each [`Page::buffer`], with one call to the disk.
    pub fn pages(
        &self,
        first: u64,
        mut buffers: Vec<Vec<u8>>,
    ) -> Result<impl Iterator<Item = Result<Page>>> {
        let offset = self.offset_of_pages(first, buffers.len() as u64)?;
        let mut slices: Vec<_> = buffers.iter_mut().map(|bytes| IoSliceMut::new(bytes)).collect();
        self.file.read_vectored_at(&mut slices, offset).map_err(|error| self.unread(error))?;
        Ok(buffers.into_iter().zip(first..).map(|(bytes, slot)| self.decode_page(bytes, slot)))
    }

    fn offset_of_pages(&self, first: u64, count: u64) -> Result<u64> {
        let slots = self.header.pages.length / PAGE_BYTES as u64;
        if count > slots.saturating_sub(first) {
            return Err(self.corrupt(format!("it has no page {}", first.max(slots))));
        }
        Ok(self.header.pages.offset + first * PAGE_BYTES as u64)
    }

    fn decode_page(&self, bytes: Vec<u8>, slot: u64) -> Result<Page> {
        Page::decode(bytes, self.header.number, slot)
            .ok_or_else(|| self.corrupt(format!("page {slot} fails its checksum")))
    }

    pub fn chunk(&self, slot: u64) -> Result<Chunk> {
        let place = self.chunks.get(slot as usize);
        let place = place.ok_or_else(|| self.corrupt(format!("it has no list chunk {slot}")))?;
        Chunk::decode(&self.read(place.extent, "a list chunk")?, place.width, place.capacity)
            .ok_or_else(|| self.corrupt(format!("list chunk {slot} is malformed")))
    }

    /// A block as it is stored, once it has passed its checksum.
    pub fn stored_block(&self, link: &BlockLink) -> Result<Vec<u8>> {
        let BlockLink { offset, length, .. } = *link;
        if !(Extent { offset, length, checksum: 0 }).ends_within(self.header.blocks.length) {
            return Err(self.corrupt(format!("it has no blob block at {offset}")));
        }
        let mut bytes = vec![0; length as usize];
        self.read_at(&mut bytes, self.header.blocks.offset + offset)?;
        if !is_intact(&bytes, link.segment, offset) {
            return Err(self.corrupt(format!("the blob block at {offset} fails its checksum")));
        }
        Ok(bytes)
    }

    pub fn block(&self, link: &BlockLink) -> Result<Run> {
        Run::expand(&self.stored_block(link)?)
            .ok_or_else(|| self.corrupt(format!("the blob block at {} is malformed", link.offset)))
    }

    /// Checks every byte of the file, dead data and HDF5's own metadata included.
    pub fn verify(&self) -> Result<()> {
        const STEP: u64 = 1 << 20;
        let body = self.read_header()?.body;
        let mut hasher = crc32fast::Hasher::new();
        let mut buffer = Vec::new();
        for done in (0..body.length).step_by(STEP as usize) {
            buffer.resize(STEP.min(body.length - done) as usize, 0);
            self.read_at(&mut buffer, body.offset + done)?;
            hasher.update(&buffer);
        }
        if u64::from(hasher.finalize()) != self.header.body.checksum {
            return Err(self.corrupt("the file fails its checksum"));
        }
        Ok(())
    }

    fn holds(&self, extent: Extent) -> bool {
        extent.ends_within(self.file_bytes())
    }

    fn read_header(&self) -> Result<Header> {
        let mut bytes = [0; HEADER_BYTES];
        self.read_at(&mut bytes, 0)?;
        Header::decode(&bytes, self.file.size().map_err(Error::io(&self.path))?, &self.path)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        self.file.read_at(buffer, offset).map_err(|error| self.unread(error))
    }

    fn unread(&self, error: io::Error) -> Error {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => self.corrupt("it is cut short"),
            _ => Error::io(&self.path)(error),
        }
    }
}

impl Drop for Segment {
    fn drop(&mut self) {
        if *self.retired.get_mut() {
            self.folder.discard(&self.path);
            self.folder.cache.forget(self.folder.handle, self.header.number);
        }
    }
}

//! The fuzzer's way to the private decoders. Release builds do not have it.

use std::path::Path;
use std::sync::Arc;

use crate::blob::{BlockLink, INDEX, Lookup, Run, for_each_block};
use crate::manifest::{Level, Manifest, StoredTree};
use crate::page::{LEAF, Link, PAGE_BYTES, Page, checksum};
use crate::rows::Span;
use crate::segment::{ChunkPlace, Fetch, HEADER_BYTES, Header};
use crate::tree::{Root, Scan};
use crate::value_list::Chunk;
use crate::{Error, Result};

/// Links may be shared, so a few forged pages can stand for any number of rows.
const MAX_STEPS: usize = 24;

/// Structures that link to each other as if they were all of one segment. Each method decodes one
/// more from bytes that lack their checksum, and says whether they were accepted.
#[derive(Default)]
pub struct Structures {
    pages: Vec<Option<Arc<Page>>>,
    chunks: Vec<Option<Arc<Chunk>>>,
    blocks: Vec<Arc<Run>>,
    manifest: Manifest,
}

fn sealed(content: &[u8]) -> Vec<u8> {
    [&checksum(0, 0, content), content].concat()
}

fn padded(bytes: &[u8], length: usize) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    bytes.resize(length, 0);
    bytes
}

impl Structures {
    /// The next page. Zeros at its end may be left out.
    pub fn add_page(&mut self, bytes: &[u8]) -> bool {
        let mut buffer = Page::buffer();
        buffer[..PAGE_BYTES].copy_from_slice(&sealed(&padded(bytes, PAGE_BYTES - 4)));
        self.pages.push_mut(Page::decode(buffer, 0, 0).map(Arc::new)).is_some()
    }

    /// The next chunk of value lists.
    pub fn add_chunk(&mut self, width: u64, capacity: u64, bytes: &[u8]) -> bool {
        let place = ChunkPlace::from_words(&[0, 0, 0, width, capacity, 0, 0]);
        let chunk = place.and_then(|place| Chunk::decode(bytes, place.width, place.capacity));
        self.chunks.push_mut(chunk.map(Arc::new)).is_some()
    }

    /// A block of blobs.
    pub fn add_block(&mut self, bytes: &[u8]) -> bool {
        let Some(block) = Run::decode(&sealed(bytes), 0, 0) else { return false };
        for (index, &id) in block.ids.iter().enumerate() {
            assert!(block.find(id) == Some(index) && block.blob(index).is_some());
        }
        self.blocks.push(Arc::new(block));
        true
    }

    /// The manifest.
    pub fn set_manifest(&mut self, bytes: &[u8]) -> bool {
        let Some(manifest) = Manifest::decode(bytes) else { return false };
        let again = Manifest::decode(&manifest.encode()).map(|again| again.encode());
        assert_eq!(again, Some(manifest.encode()));
        manifest.live_bytes();
        self.manifest = manifest;
        true
    }

    /// The header of a file of `length` bytes. Nothing links to it.
    pub fn check_header(bytes: &[u8], length: u64) -> bool {
        let (mut header, content) = ([0; HEADER_BYTES], padded(bytes, HEADER_BYTES - 8));
        let crc = u64::from(crc32fast::hash(&content));
        header.copy_from_slice(&[&content[..], &crc.to_le_bytes()].concat());
        Header::decode(&header, length, Path::new("header")).is_ok()
    }

    /// Searches and scans from the manifest's roots, and from each page as if it were a root.
    /// Returns how many of them led to an error.
    pub fn read(&self) -> usize {
        let pages = self.pages.iter().zip(0..).filter_map(|(page, slot)| {
            let Page { shape, height, pairs, .. } = **page.as_ref()?;
            let link = Link { pairs, segment: 0, slot, start: 0, bytes: 0, oldest: 0 };
            Some(Root { shape, height, link })
        });
        let trees = self.manifest.trees.iter().chain(&self.manifest.blobs);
        let roots = trees.flat_map(|(_, tree)| tree.roots()).map(|(root, _)| root);
        pages.chain(roots).filter(|&root| self.read_tree(root).is_err()).count()
    }

    fn read_tree(&self, root: Root) -> Result<()> {
        let (page, width) = (root.page(self)?, root.shape.width());
        let mut scan = Scan::new(root, self, &Span::all(width).start)?;
        let middle = root.select(self, page.pairs / 2)?;
        for target in [page.row(0), middle, root.select(self, page.pairs - 1)?] {
            root.count(self, &Span { start: target, end: target.successor() })?;
            root.subtree_for(self, LEAF, &target[..root.shape.key])?;
            scan.seek(self, &target)?;
            for _ in 0..MAX_STEPS / 8 {
                scan.consume(self, scan.rows().len())?;
            }
        }
        if root.shape == INDEX { self.read_blobs(root) } else { Ok(()) }
    }

    fn read_blobs(&self, index: Root) -> Result<()> {
        let levels = vec![Level::of(Some(index))];
        let mut lookup = Lookup::new(self, &StoredTree { levels, ..StoredTree::empty(INDEX) });
        let mut steps = 0..MAX_STEPS;
        for_each_block(self, Some(index), |link| {
            steps.next().ok_or_else(|| self.corrupt(0, "it has too many blocks"))?;
            let ids = [link.first, link.last, link.last.wrapping_add(1)];
            ids.into_iter().try_for_each(|id| lookup.get(id).map(drop))
        })
    }

    fn follow<T>(&self, all: &[Option<Arc<T>>], link: &Link) -> Result<Arc<T>> {
        let found = all.get(link.slot as usize).cloned().flatten();
        found.ok_or_else(|| self.corrupt(link.segment, "a link leads nowhere"))
    }
}

impl Fetch for Structures {
    fn page(&self, link: &Link) -> Result<Arc<Page>> {
        self.follow(&self.pages, link)
    }

    fn chunk(&self, link: &Link) -> Result<Arc<Chunk>> {
        self.follow(&self.chunks, link)
    }

    fn block(&self, link: &BlockLink) -> Result<Arc<Run>> {
        let found = self.blocks.iter().find(|block| block.ids.first() == Some(&link.first));
        found.cloned().ok_or_else(|| self.corrupt(link.segment, "a link leads nowhere"))
    }

    fn corrupt(&self, _: u64, detail: &str) -> Error {
        Error::corrupt(Path::new("segment"), detail)
    }
}

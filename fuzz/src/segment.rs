//! Sample stores, and the parts of a segment file. The offsets are those of `docs/format-segments.md`.

use std::fs;
use std::ops::Range;

use tercet_btree::{Blobs, Options, Pair, Sizes, Store, Tree};

use crate::pieces::take;
use crate::scratch;

pub const NARROW: Tree<1, 1> = Tree::new("narrow");
pub const WIDE: Tree<2, 3> = Tree::new("wide");
pub const TEXT: Blobs = Blobs::new("text");

pub const HEADER_BYTES: usize = 512;
pub const PAGE_BYTES: usize = 8192;
pub const CHUNK_ROW_BYTES: usize = 56;
/// Where the header has each extent: an offset, a length and a CRC.
pub const BODY: usize = 32;
pub const PAGES: usize = 56;
pub const BLOCKS: usize = 80;
pub const CHUNKS: usize = 104;
pub const MANIFEST: usize = 128;
pub const STATE: usize = 152;

/// The files of checkpoints with branches, value lists, blobs, and at last levels and removes.
/// The first checkpoint is one file.
pub fn samples() -> Vec<Vec<(String, Vec<u8>)>> {
    let dir = scratch();
    let sizes = Sizes { segment_bytes: 16 << 20, ..Sizes::TINY };
    let options = Options { sizes, promotion_threshold: 4, ..Options::default() };
    let mut store = Store::open(dir.path(), options).unwrap();
    let narrow = |keys: Range<u64>| Vec::from_iter(keys.map(|key| Pair::new([key], [key * key])));
    let save = |store: &mut Store, index| {
        store.checkpoint(index, b"state".to_vec()).unwrap();
        let files = store.saved().unwrap().files().into_iter();
        let name = |path: &std::path::Path| path.file_name().unwrap().to_str().unwrap().to_owned();
        files.map(|path| (name(&path), fs::read(path).unwrap())).collect()
    };

    store.apply(NARROW, Vec::new(), narrow(0..100)).unwrap();
    let listed = (0..60).map(|n| Pair::new([n / 45, 7], [n, n << 40, u64::MAX - n]));
    store.apply(WIDE, Vec::new(), listed.collect()).unwrap();
    (0..40).for_each(|id| store.put_blob(TEXT, id * 2, format!("term {id}").as_bytes()).unwrap());
    let first = save(&mut store, 1);
    let scattered = [narrow(20..21), narrow(70..71)].concat();
    store.apply(NARROW, scattered, vec![Pair::new([40], [0]), Pair::new([200], [0])]).unwrap();
    vec![first, save(&mut store, 2)]
}

pub fn word(file: &[u8], at: usize) -> u64 {
    take(&mut file.get(at..).unwrap_or_default(), 8)
}

/// The bytes that the extent at `at` names, or none if they are not all in the file.
pub fn extent(file: &[u8], at: usize) -> Range<usize> {
    let (start, length) = (word(file, at) as usize, word(file, at + 8) as usize);
    start.checked_add(length).filter(|&end| end <= file.len()).map_or(0..0, |end| start..end)
}

/// Where each whole item of `bytes` starts in an extent.
pub fn items(file: &[u8], at: usize, bytes: usize) -> impl Iterator<Item = usize> + use<> {
    let all = extent(file, at);
    (0..all.len() / bytes).map(move |index| all.start + index * bytes)
}

/// The checksum of a page or a block, which covers its address and all but its first four bytes.
fn checksum(file: &[u8], place: usize, bytes: Range<usize>) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update([word(file, 16), place as u64].map(u64::to_le_bytes).as_flattened());
    hasher.update(&file[bytes.start + 4..bytes.end]);
    hasher.finalize().to_le_bytes()
}

/// The blob blocks of a sound file. Only an index knows where one ends, so this tries each end.
pub fn blocks(file: &[u8]) -> Vec<Range<usize>> {
    let (all, mut found) = (extent(file, BLOCKS), Vec::new());
    let mut start = all.start;
    while start < all.end {
        let fits =
            |&end: &usize| checksum(file, start - all.start, start..end) == file[start..][..4];
        let end = (start + 4..=all.end).find(fits).unwrap();
        found.push(start..end);
        start = end;
    }
    found
}

/// Gives a good checksum to `blocks`, to all that the header leads to, and to the header.
///
/// A later segment's manifest repeats the checksum of the body, so `is_last` says if that may change.
pub fn seal(file: &mut [u8], blocks: &[Range<usize>], is_last: bool) {
    if file.len() < HEADER_BYTES {
        return;
    }
    let first_block = extent(file, BLOCKS).start;
    let blocks = blocks.iter().map(|block| (block.start.wrapping_sub(first_block), block.clone()));
    let pages = items(file, PAGES, PAGE_BYTES).map(|start| start..start + PAGE_BYTES).enumerate();
    for (place, bytes) in blocks.chain(pages) {
        let checksum = checksum(file, place, bytes.clone());
        file[bytes][..4].copy_from_slice(&checksum);
    }
    let chunks = items(file, CHUNKS, CHUNK_ROW_BYTES);
    for at in chunks.chain([CHUNKS, MANIFEST, STATE]).chain(is_last.then_some(BODY)) {
        put_crc(file, at + 16, extent(file, at));
    }
    put_crc(file, HEADER_BYTES - 8, 0..HEADER_BYTES - 8);
}

fn put_crc(file: &mut [u8], at: usize, of: Range<usize>) {
    let crc = u64::from(crc32fast::hash(&file[of]));
    file[at..at + 8].copy_from_slice(&crc.to_le_bytes());
}

//! Pages, list chunks, blob blocks, the manifest and the segment header, decoded and then searched.

use tercet_btree::fuzz::Structures;

use crate::pieces::{self, take, without_trailing_zeros};
use crate::segment::{self, CHUNK_ROW_BYTES, HEADER_BYTES, PAGE_BYTES, extent, items, word};

/// Each of these is the structure less its checksum.
const PAGE: u8 = 0;
const BLOCK: u8 = 1;
const MANIFEST: u8 = 2;
/// The chunk's width in one byte and its capacity in three, and then the chunk.
const CHUNK: u8 = 3;
/// The file's length in eight bytes, and then its header.
const HEADER: u8 = 4;
const TAGS: u8 = 5;

/// Every page is read as a root, so more would only slow a run down.
const MAX_PIECES: usize = 32;

pub fn run(input: &[u8]) -> bool {
    let (mut structures, mut accepted) = (Structures::default(), true);
    for (tag, mut piece) in pieces::split(input).take(MAX_PIECES) {
        accepted &= match tag % TAGS {
            PAGE => structures.add_page(piece),
            BLOCK => structures.add_block(piece),
            MANIFEST => structures.set_manifest(piece),
            CHUNK => {
                let (width, capacity) = (take(&mut piece, 1), take(&mut piece, 3));
                structures.add_chunk(width, capacity, piece)
            }
            _ => {
                let length = take(&mut piece, 8);
                Structures::check_header(piece, length)
            }
        };
    }
    structures.read() == 0 && accepted
}

pub fn seeds() -> Vec<Vec<u8>> {
    let ((_, file), mut input) = (segment::samples().remove(0).remove(0), Vec::new());
    for start in items(&file, segment::PAGES, PAGE_BYTES) {
        pieces::push(&mut input, PAGE, &[without_trailing_zeros(&file[start..][4..PAGE_BYTES])]);
    }
    for row in items(&file, segment::CHUNKS, CHUNK_ROW_BYTES) {
        let [width, capacity] = [24, 32].map(|at| word(&file, row + at).to_le_bytes());
        pieces::push(&mut input, CHUNK, &[&width[..1], &capacity[..3], &file[extent(&file, row)]]);
    }
    for block in segment::blocks(&file) {
        pieces::push(&mut input, BLOCK, &[&file[block][4..]]);
    }
    pieces::push(&mut input, MANIFEST, &[&file[extent(&file, segment::MANIFEST)]]);
    let header = without_trailing_zeros(&file[..HEADER_BYTES - 8]);
    pieces::push(&mut input, HEADER, &[&(file.len() as u64).to_le_bytes(), header]);
    vec![input]
}

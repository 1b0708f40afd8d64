//! A snapshot's stream of parts with its Raft state, and then the received files, read as a store.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use prost::Message;
use tercet_btree::{Error, Options, Pair, Result, Store, Tree};
use tercet_disk::OsDisk;
use tercet_raft::fuzz::snapshot_part::{Chunk, File, Part};
use tercet_raft::fuzz::{SnapshotPart, begin_snapshot, receive_snapshot};

use crate::pieces::{self, take, without_trailing_zeros};
use crate::segment::{self, NARROW, PAGE_BYTES, TEXT, WIDE, extent, items};
use crate::{block_on, scratch};

/// An encoded `SnapshotPart`. The files that the first one lists are sent after them all.
const PART: u8 = 0;
/// A file's place in that list in one byte, an offset in three, and what the file has there. The
/// rest of a file is zeros: a store reads nothing of HDF5's own.
const BYTES: u8 = 1;
/// The same for a blob block, which gets a checksum.
const BLOCK: u8 = 2;
const TAGS: u8 = 3;

const MAX_FILES: usize = 4;
const MAX_FILE_BYTES: u64 = 256 << 10;
/// Links may be shared, so a few forged pages can stand for any number of pairs.
const MAX_PAIRS: usize = 300;

fn chunk(data: &[u8]) -> SnapshotPart {
    let chunk = Chunk { data: data.to_vec().into(), checksum: crc32fast::hash(data) };
    SnapshotPart { part: Some(Part::Chunk(chunk)) }
}

fn parts(input: &[u8]) -> Option<Vec<SnapshotPart>> {
    let tagged = || pieces::split(input).map(|(tag, piece)| (tag % TAGS, piece));
    let encoded = tagged().filter(|&(tag, _)| tag == PART);
    let mut parts: Vec<_> =
        encoded.map(|(_, piece)| SnapshotPart::decode(piece).ok()).collect::<Option<_>>()?;
    let Some(Part::Begin(begin)) = &parts.first()?.part else { return Some(parts) };

    let blank = |file: &File| (vec![0; file.size.min(MAX_FILE_BYTES) as usize], Vec::new());
    let mut files: Vec<_> = begin.files.iter().take(MAX_FILES).map(blank).collect();
    for (tag, mut piece) in tagged().filter(|&(tag, _)| tag != PART) {
        let (file, start) = (take(&mut piece, 1) as usize, take(&mut piece, 3) as usize);
        let place = start..start + piece.len();
        if let Some((bytes, blocks)) = files.get_mut(file)
            && let Some(target) = bytes.get_mut(place.clone())
        {
            target.copy_from_slice(piece);
            blocks.extend((tag == BLOCK && place.len() >= 4).then_some(place));
        }
    }
    let count = files.len();
    for (index, (bytes, blocks)) in files.iter_mut().enumerate() {
        segment::seal(bytes, blocks, index + 1 == count);
        parts.extend(bytes.chunks(100 << 10).map(chunk));
    }
    Some(parts)
}

fn read_tree<const K: usize, const V: usize>(store: &Store, tree: Tree<K, V>) -> Result<()> {
    store.len(tree);
    let pairs = store.iter(tree).take(MAX_PAIRS).collect::<Result<Vec<_>>>()?;
    let (mut cursor, mut keys) = (store.iter(tree), Vec::new());
    for pair in pairs.iter().step_by(29).chain([&Pair::MAX]) {
        cursor.seek(pair);
        cursor.next().transpose()?;
        store.count(tree, pair.key)?;
        keys.push(pair.key);
    }
    store.first_values(tree, &keys)?;
    store.last_pairs(tree, .., 40).map(drop)
}

fn read_store(dir: &Path) -> Result<bool> {
    let store = Store::open(dir, Options::default())?;
    let Some(saved) = store.saved() else { return Ok(false) };
    saved.file_bytes();
    // Each is tried whatever the others find, as queries would be.
    let outcomes = [
        read_tree(&store, NARROW),
        read_tree(&store, WIDE),
        store.for_each_blob(TEXT, &[0, 1, 2, 40, 78, 79, u64::MAX], |_, _| {}),
        // Every file but the last has lost its HDF5 structure, and with it its checksum.
        if saved.files().len() == 1 { saved.verify() } else { saved.survey().map(drop) },
    ];
    outcomes.into_iter().collect::<Result<()>>().map(|()| true)
}

pub fn run(input: &[u8]) -> bool {
    let (Some(parts), dir) = (parts(input), scratch()) else { return false };
    let received = block_on(receive_snapshot(Arc::new(OsDisk), &dir.path().join("shard"), parts));
    received.is_ok_and(|files| match read_store(&files) {
        Ok(accepted) => accepted,
        Err(Error::Corrupt { .. } | Error::NewerFormat { .. } | Error::WidthMismatch { .. }) => {
            false
        }
        Err(other) => panic!("damage passed for something else: {other}"),
    })
}

pub fn seeds() -> Vec<Vec<u8>> {
    segment::samples().iter().map(|files| seed(files)).collect()
}

fn seed(files: &[(String, Vec<u8>)]) -> Vec<u8> {
    let listed =
        files.iter().map(|(name, file)| File { name: name.clone(), size: file.len() as u64 });
    let begin = SnapshotPart { part: Some(Part::Begin(begin_snapshot(listed.collect()))) };
    let mut input = Vec::new();
    pieces::push(&mut input, PART, &[&begin.encode_to_vec()]);
    for (index, (_, file)) in (0..).zip(files) {
        let mut push = |tag, place: Range<usize>| {
            let (offset, bytes) = (place.start.to_le_bytes(), &file[place]);
            let bytes = if tag == BLOCK { bytes } else { without_trailing_zeros(bytes) };
            pieces::push(&mut input, tag, &[&[index], &offset[..3], bytes]);
        };
        push(BYTES, 0..segment::HEADER_BYTES - 8);
        items(file, segment::PAGES, PAGE_BYTES).for_each(|at| push(BYTES, at + 4..at + PAGE_BYTES));
        let chunks = items(file, segment::CHUNKS, segment::CHUNK_ROW_BYTES);
        let extents = chunks.chain([segment::CHUNKS, segment::MANIFEST, segment::STATE]);
        extents.for_each(|at| push(BYTES, extent(file, at)));
        segment::blocks(file).into_iter().for_each(|block| push(BLOCK, block));
    }
    input
}

//! Recovery of a whole WAL folder. The offsets are those of `docs/format-wal.md`.

use std::fs;
use std::path::Path;

use tercet_raft::fuzz::{recover_wal, write_wal};
use tercet_raft::{Config, Error};

use crate::pieces::{self, take};
use crate::{block_on, scratch};

/// The manifest or the watermark, less its checksum.
const MANIFEST: u8 = 0;
const WATERMARK: u8 = 1;
/// A segment's number in one byte, and its header less the checksum. Later pieces follow that.
const SEGMENT: u8 = 2;
/// A frame's count of synced bytes, and its record.
const FRAME: u8 = 3;
/// Bytes with no checksum, as after a torn write.
const LOOSE: u8 = 4;
/// The same, but written over the end of the segment.
const OVERWRITE: u8 = 5;
const TAGS: u8 = 6;

const HEADER_BYTES: usize = 36;
const FRAME_HEADER_BYTES: usize = 24;
const SALT: std::ops::Range<usize> = 20..28;
/// Stands for the true length of the previous segment, which most mutations change.
const TRUE_LENGTH: [u8; 4] = *b"TRUE";

fn sealed(block: &[u8]) -> Vec<u8> {
    [block, &crc32fast::hash(block).to_le_bytes()].concat()
}

fn append_frame(segment: &mut Vec<u8>, mut piece: &[u8]) {
    let synced = take(&mut piece, 4) as u32;
    let fields = [piece.len() as u32, synced, crc32fast::hash(piece)].map(u32::to_le_bytes);
    let header = [segment.get(SALT).unwrap_or_default(), fields.as_flattened()].concat();
    let checksum = crc32fast::hash(&[&header, &(segment.len() as u32).to_le_bytes()[..]].concat());
    segment.extend([&header, &checksum.to_le_bytes()[..], piece].concat());
}

fn write_files(dir: &Path, input: &[u8]) {
    let mut segments: Vec<(u64, Vec<u8>)> = Vec::new();
    for (tag, mut piece) in pieces::split(input) {
        match (tag % TAGS, segments.last_mut()) {
            (MANIFEST, _) => fs::write(dir.join("manifest"), sealed(piece)).unwrap(),
            (WATERMARK, _) => fs::write(dir.join("watermark"), sealed(piece)).unwrap(),
            (SEGMENT, previous) => {
                let number = take(&mut piece, 1);
                let length = previous.map_or(0, |(_, bytes)| bytes.len() as u32).to_le_bytes();
                let header = piece.strip_suffix(&TRUE_LENGTH).map(|rest| [rest, &length].concat());
                segments.push((number, sealed(header.as_deref().unwrap_or(piece))));
            }
            (FRAME, Some((_, segment))) => append_frame(segment, piece),
            (LOOSE, Some((_, segment))) => segment.extend(piece),
            (OVERWRITE, Some((_, segment))) => {
                segment.truncate(segment.len().saturating_sub(piece.len()));
                segment.extend(piece);
            }
            _ => {}
        }
    }
    for (number, bytes) in segments {
        fs::write(dir.join(format!("{number:012}.wal")), bytes).unwrap();
    }
}

pub fn run(input: &[u8]) -> bool {
    let dir = scratch();
    write_files(dir.path(), input);
    match block_on(recover_wal(&Config::new(1, dir.path()))) {
        Ok(entries) => entries > 0,
        Err(Error::Damaged { .. } | Error::NewerFormat { .. }) => false,
        Err(other) => panic!("damage passed for something else: {other}"),
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    [300, 1 << 20].map(seed).into()
}

fn seed(segment_bytes: u64) -> Vec<u8> {
    // In place of random ones, so that a seed is the same each time.
    const FIXED_SALT: &[u8] = b"the salt";
    let (dir, mut input) = (scratch(), Vec::new());
    block_on(write_wal(&Config { segment_bytes, ..Config::new(1, dir.path()) })).unwrap();
    let read = |name: &str| fs::read(dir.path().join(name));

    pieces::push(&mut input, MANIFEST, &[&read("manifest").unwrap()[..28]]);
    pieces::push(&mut input, WATERMARK, &[FIXED_SALT, &read("watermark").unwrap()[8..12]]);
    for number in 1..=u8::MAX {
        let Ok(segment) = read(&format!("{number:012}.wal")) else { break };
        let header = [&[number], &segment[..SALT.start], FIXED_SALT, &TRUE_LENGTH];
        pieces::push(&mut input, SEGMENT, &header);
        let mut frames = &segment[HEADER_BYTES..];
        while let Some(header) = frames.split_off(..FRAME_HEADER_BYTES) {
            let record = frames.split_off(..take(&mut &header[8..], 4) as usize).unwrap();
            pieces::push(&mut input, FRAME, &[&header[12..16], record]);
        }
    }
    input
}

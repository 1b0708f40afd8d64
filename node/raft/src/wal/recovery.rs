//! Rebuilds the index from the files, and tells a torn tail from damage.

use std::collections::BTreeMap;
use std::fs;
use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use tercet_disk::Disk;

use super::index::Index;
use super::manifest::{self, Watermark};
use super::record::Record;
use super::segment::{self, FRAME_HEADER_BYTES, HEADER_BYTES, Header, Location, Segment};
use super::tail::Tail;
use super::{Listed, MAX_SEGMENT_BYTES};
use crate::Error;
use crate::error::At;

pub struct Recovered {
    pub index: Index,
    pub segments: BTreeMap<u64, Listed>,
    pub tail: Tail,
    pub watermark: Watermark,
}

/// Opens the WAL in `dir`, or creates it. A damaged one is left as it was found.
pub fn recover(disk: &dyn Disk, dir: &Path) -> Result<Recovered, Error> {
    disk.create_dir(dir).at(dir)?;
    let live = match manifest::read(disk, dir)? {
        Some(live) => live,
        None => create(disk, dir)?,
    };
    let watermark = Watermark::open(disk, dir)?;
    let mut index = Index::default();
    let mut segments = BTreeMap::new();

    let mut segment = open(disk, dir, *live.start())?;
    for number in live.clone().skip(1) {
        let next = open(disk, dir, number)?;
        let length = next.header.previous_length;
        let content = read(&segment)?;
        let end =
            replay(&segment, &content.slice(..content.len().min(length as usize)), &mut index)?;
        if end != length {
            return Err(segment.bad_record(end));
        }
        segments.insert(number - 1, Listed { segment, length });
        segment = next;
    }

    let content = read(&segment)?;
    let end = replay(&segment, &content, &mut index)?;
    let synced = watermark.get(segment.header.salt);
    if end < synced || a_later_frame_saw_it_synced(&segment.header, &content, end) {
        return Err(segment.bad_record(end));
    }
    // After a failed fsync the kernel can serve pages that it will never write, so whatever is not
    // known to be durable is written again. The manifest's rename may not be durable either.
    let unproven = &content[synced as usize..end as usize];
    segment.file.write_at(unproven, synced.into()).at(&segment.path)?;
    segment.file.set_size(end.into()).at(&segment.path)?;
    segment.file.sync().at(&segment.path)?;
    watermark.set(segment.header.salt, end)?;
    disk.sync_dir(dir).at(dir)?;

    for number in list(dir)?.into_iter().filter(|number| !live.contains(number)) {
        let path = segment::path(dir, number);
        disk.remove(&path).at(&path)?;
    }
    segments.insert(*live.end(), Listed { segment: segment.clone(), length: end });
    Ok(Recovered { index, segments, tail: Tail::resume(segment, end), watermark })
}

fn create(disk: &dyn Disk, dir: &Path) -> Result<RangeInclusive<u64>, Error> {
    // A crash during an earlier creation leaves at most an empty first segment.
    for number in list(dir)? {
        let path = segment::path(dir, number);
        if number != 1 || fs::metadata(&path).at(&path)?.len() > HEADER_BYTES as u64 {
            return Err(Error::damaged(&manifest::path(dir), "it is missing"));
        }
    }
    Tail::create(disk, dir, 1, 0)?.sync()?;
    disk.sync_dir(dir).at(dir)?;
    manifest::write(disk, dir, 1..=1)?;
    Ok(1..=1)
}

fn list(dir: &Path) -> Result<Vec<u64>, Error> {
    let mut numbers = Vec::new();
    for entry in fs::read_dir(dir).at(dir)? {
        let path = entry.at(dir)?.path();
        numbers.extend(segment::number(&path).filter(|&number| segment::path(dir, number) == path));
    }
    Ok(numbers)
}

fn open(disk: &dyn Disk, dir: &Path, number: u64) -> Result<Arc<Segment>, Error> {
    let path = segment::path(dir, number);
    if !path.try_exists().at(&path)? {
        return Err(Error::damaged(&path, "it is missing"));
    }
    let file = disk.open_for_write(&path).at(&path)?;
    let mut block = vec![0; file.size().at(&path)?.min(HEADER_BYTES as u64) as usize];
    file.read_at(&mut block, 0).at(&path)?;
    let header = Header::decode(&block, &path)?;
    if header.number != number {
        return Err(Error::damaged(&path, format!("it holds segment {}", header.number)));
    }
    Ok(Arc::new(Segment { header, path, file }))
}

fn read(segment: &Segment) -> Result<Bytes, Error> {
    let size = segment.file.size().at(&segment.path)?;
    if size > 2 * MAX_SEGMENT_BYTES {
        return Err(Error::damaged(&segment.path, "it is larger than any segment"));
    }
    let mut content = vec![0; size as usize];
    segment.file.read_at(&mut content, 0).at(&segment.path)?;
    Ok(content.into())
}

/// Applies frames up to the first that is not whole, and returns its offset.
fn replay(segment: &Segment, content: &Bytes, index: &mut Index) -> Result<u32, Error> {
    let mut offset = HEADER_BYTES as u32;
    loop {
        let rest = content.slice(content.len().min(offset as usize)..);
        let frame = segment.header.decode_frame(&rest, offset);
        let Some(body) = frame.and_then(|frame| frame.body(&rest)) else { return Ok(offset) };
        let length = (FRAME_HEADER_BYTES + body.len()) as u32;
        let location = Location { segment: segment.header.number, offset, length };
        Record::decode(&body)
            .and_then(|(group, record)| index.apply(group, &record, Some(location)).ok())
            .ok_or_else(|| segment.bad_record(offset))?;
        offset += length;
    }
}

/// Frames after a hole prove nothing by themselves, as a power cut keeps any subset of the pages
/// of the last batch. One from a later batch proves that the hole was once durable data.
fn a_later_frame_saw_it_synced(header: &Header, content: &[u8], hole: u32) -> bool {
    let first_byte = header.salt.to_le_bytes()[0];
    (hole as usize..content.len())
        .filter(|&offset| content[offset] == first_byte)
        .filter_map(|offset| header.decode_frame(&content[offset..], offset as u32))
        .any(|frame| frame.synced > hole)
}

//! A durable checkpoint, and how the last one is found after a restart.

use std::path::PathBuf;
use std::sync::Arc;

use crate::manifest::Manifest;
use crate::segment::{Fetch, Segment, Segments};
use crate::{Result, Survey, survey};

/// A durable checkpoint.
///
/// While it lives, its store leaves its [files](Saved::files) in place. A copy of exactly those
/// files in an empty folder opens as this checkpoint.
#[derive(Clone)]
pub struct Saved {
    pub(crate) manifest: Arc<Manifest>,
    pub(crate) segments: Arc<Segments>,
}

fn read_state(last: &Segment) -> Result<Vec<u8>> {
    last.read(last.header.state, "the saved state")
}

impl Saved {
    pub(crate) fn new(manifest: Manifest, segments: Segments) -> Self {
        Self { manifest: Arc::new(manifest), segments: Arc::new(segments) }
    }

    /// Opens the newest checkpoint among the segments `numbers`, and removes the other segments.
    ///
    /// A segment gets its name only once it is whole, so any that cannot be read is damage. It is
    /// reported: an older checkpoint would silently lose writes.
    pub(crate) fn recover(none: &Segments, numbers: &[u64]) -> Result<Option<Self>> {
        let folder = &none.folder;
        let marked = folder.marked();
        let mut saved = None;
        for &number in numbers.iter().rev().take_while(|&&number| Some(number) >= marked) {
            let segment = Segment::open(folder, number)?;
            if segment.header.manifest.length > 0 {
                saved = Some(Self::open(none.clone(), segment)?);
                break;
            }
            if marked.is_none() {
                // No store has written here, so this is a copy, and no checkpoint was interrupted.
                return Err(segment.corrupt("a later file, with its manifest, is missing"));
            }
        }
        if let (None, Some(marked @ 1..)) = (&saved, marked) {
            return Err(none.corrupt(marked, "the file, with the last checkpoint, is missing"));
        }
        if !numbers.is_empty() {
            // The last writer may have died between its rename and its sync. The checkpoint must
            // be durable before anyone relies on it, and before the one that it replaced goes.
            folder.sync()?;
        }
        if let Some(&last) = saved.as_ref().and_then(|saved| saved.segments.open.keys().last()) {
            folder.mark_latest(last);
        }
        for number in numbers {
            if saved.as_ref().is_none_or(|saved| !saved.segments.open.contains_key(number)) {
                folder.remove(&folder.segment_path(*number))?;
            }
        }
        Ok(saved)
    }

    fn open(mut segments: Segments, last: Segment) -> Result<Self> {
        let manifest = Manifest::decode(&last.read(last.header.manifest, "the manifest")?)
            .ok_or_else(|| last.corrupt("the manifest is malformed"))?;
        read_state(&last)?;
        for (&number, &checksum) in &manifest.segments {
            let segment = Segment::open(&segments.folder, number)?;
            if segment.header.body.checksum != checksum {
                return Err(segment.corrupt("it belongs to another store or checkpoint"));
            }
            segments.add(Arc::new(segment));
        }
        segments.add(Arc::new(last));
        Ok(Self::new(manifest, segments))
    }

    /// The index that the checkpoint was begun with.
    pub fn applied_index(&self) -> u64 {
        self.manifest.applied_index
    }

    /// The state that the checkpoint was begun with. It can be large, so it is read from the disk.
    pub fn state(&self) -> Result<Vec<u8>> {
        read_state(self.segments.open.values().last().expect("a checkpoint has a segment"))
    }

    /// The checkpoint's segment files, oldest first. The last holds the manifest.
    pub fn files(&self) -> Vec<PathBuf> {
        self.segments.open.values().map(|segment| segment.path.clone()).collect()
    }

    /// The total size of [`Saved::files`].
    pub fn file_bytes(&self) -> u64 {
        self.segments.open.values().map(|segment| segment.file_bytes()).sum()
    }

    /// Reads every byte of every file against its checksum.
    pub fn verify_files(&self) -> Result<()> {
        self.segments.open.values().try_for_each(|segment| segment.verify())
    }

    /// The same, and checks every tree's structure.
    pub fn verify(&self) -> Result<()> {
        self.verify_files()?;
        self.survey().map(drop)
    }

    /// Walks every tree, checking its order and its counts, and describes what it finds.
    pub fn survey(&self) -> Result<Survey> {
        survey::of(&self.manifest, &self.segments.for_one_pass())
    }
}

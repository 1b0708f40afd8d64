//! A backup's folder: segment files, which never change, and the manifest that lists the finished ones.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::ops::RangeInclusive;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use tercet_model::TxId;
use tercet_proto::v1::take_response::Part;
use tercet_proto::v1::{BackupManifest, BackupPoint, BackupSegment, BackupSpan, TakeResponse};

use super::frames::{Extent, Reader, Writer};
use super::{BackupError, Result, damaged, io_error};

pub(super) const MANIFEST: &str = "backup.manifest";
const NEXT_MANIFEST: &str = "backup.manifest.new";
const SEGMENT: &str = "segment";

#[derive(Clone)]
pub(super) struct Folder {
    pub path: PathBuf,
    pub segments: Vec<BackupSegment>,
}

impl Folder {
    /// The folder as its manifest lists it, if it has one.
    pub fn read(path: &Path) -> Result<Option<Self>> {
        let entries = fs::read_dir(path).map_err(io_error(path))?;
        let files: Vec<_> = entries.flatten().map(|entry| entry.path()).collect();
        let manifest = path.join(MANIFEST);
        let is_ours = |file: &PathBuf| {
            *file == manifest || file.extension().is_some_and(|extension| extension == SEGMENT)
        };
        if !files.iter().any(is_ours) {
            return Ok(None);
        }
        let mut reader = Reader::open(&manifest, None)?;
        let (Some(BackupManifest { segments }), None) =
            (reader.next_message()?, reader.next_body()?)
        else {
            return Err(reader.damaged("does not have exactly one frame"));
        };
        let folder = Self { path: path.into(), segments };
        if !(0..folder.segments.len()).all(|at| folder.follows(at)) {
            return Err(damaged(&manifest, "lists segments that do not follow each other"));
        }
        Ok(Some(folder))
    }

    /// The folder as its segments describe it, up to the first that is not sound, and why that is not.
    pub fn scan(path: &Path) -> Result<(Self, Result<()>)> {
        let files = fs::read_dir(path).map_err(io_error(path))?.flatten().map(|entry| entry.path());
        let count = files.filter(|file| file.extension().is_some_and(|it| it == SEGMENT)).count();
        let mut folder = Self { path: path.into(), segments: Vec::new() };
        let outcome = (0..count).try_for_each(|_| folder.list_next());
        Ok((folder, outcome))
    }

    fn list_next(&mut self) -> Result<()> {
        let at = self.segments.len();
        let (mut reader, mut last) = (Reader::open(&self.file(at), None)?, None);
        while let Some(TakeResponse { part }) = reader.next_message()? {
            last = part;
        }
        let Some(Part::Summary(summary)) = last else { return Err(reader.damaged("is cut short")) };
        let Extent { bytes, checksum } = reader.extent;
        self.segments.push(BackupSegment { span: summary.span, bytes, checksum });
        if !self.follows(at) {
            self.segments.pop();
            return Err(reader.damaged("does not follow the segment before it"));
        }
        Ok(())
    }

    fn follows(&self, at: usize) -> bool {
        let (since, end) = (self.span(at).since, self.end(at));
        let continues = |before: BackupPoint| (before.cluster, before.tx) == (end.cluster, since);
        since <= end.tx && (since == 0 || at > 0 && continues(self.end(at - 1)))
    }

    /// Checks every checksum of a segment.
    pub fn verify(&self, at: usize) -> Result<()> {
        let mut reader = self.open(at)?;
        while reader.next_body()?.is_some() {}
        Ok(())
    }

    /// Adds what can still be restored to an error, if that is about damage.
    pub fn explain(&self, mut error: BackupError) -> BackupError {
        if let BackupError::Damaged { sound, .. } = &mut error {
            let whole: Vec<_> =
                (0..self.segments.len()).map(|at| self.verify(at).is_ok()).collect();
            let last = (0..whole.len()).rfind(|&last| self.chain(last).all(|at| whole[at]));
            *sound = last.map(|last| TxId(self.end(last).tx));
        }
        error
    }

    /// Opens or makes a folder to add to. No other backup can, while the handle lives.
    pub fn lock(path: &Path) -> Result<(Self, File)> {
        let absolute = std::path::absolute(path).map_err(io_error(path))?;
        let new_folders = absolute.ancestors().take_while(|folder| !folder.exists()).count();
        // A backup is not encrypted, and has everything that tokens guard.
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(io_error(path))?;
        absolute.ancestors().skip(1).take(new_folders).try_for_each(sync)?;
        let handle = File::open(path).map_err(io_error(path))?;
        handle.try_lock().map_err(|error| match error {
            TryLockError::Error(cause) => io_error(path)(cause),
            TryLockError::WouldBlock => {
                BackupError::Unusable(format!("another backup is writing to {}", path.display()))
            }
        })?;
        if let Some(folder) = Self::read(path)? {
            return Ok((folder, handle));
        }
        // With a manifest from the start, segments without one can only be damage.
        let folder = Self { path: path.into(), segments: Vec::new() };
        folder.save().map(|()| (folder, handle))
    }

    pub fn save(&self) -> Result<()> {
        // The names of new segments must be durable before a manifest that lists them is.
        sync(&self.path)?;
        let next = self.path.join(NEXT_MANIFEST);
        let mut writer = Writer::create(&next)?;
        writer.append(&BackupManifest { segments: self.segments.clone() })?;
        writer.finish()?;
        fs::rename(&next, self.path.join(MANIFEST)).map_err(io_error(&next))?;
        sync(&self.path)
    }

    pub fn file(&self, at: usize) -> PathBuf {
        self.path.join(format!("{:06}.{SEGMENT}", at + 1))
    }

    pub fn open(&self, at: usize) -> Result<Reader> {
        let BackupSegment { bytes, checksum, .. } = self.segments[at];
        Reader::open(&self.file(at), Some(Extent { bytes, checksum }))
    }

    pub fn last(&self) -> Option<usize> {
        self.segments.len().checked_sub(1)
    }

    pub fn span(&self, at: usize) -> BackupSpan {
        self.segments[at].span.unwrap_or_default()
    }

    pub fn end(&self, at: usize) -> BackupPoint {
        self.span(at).end.unwrap_or_default()
    }

    /// A segment, and those that it builds on.
    pub fn chain(&self, last: usize) -> RangeInclusive<usize> {
        (0..=last).rfind(|&at| self.span(at).since == 0).unwrap_or(0)..=last
    }
}

fn sync(folder: &Path) -> Result<()> {
    File::open(folder).and_then(|handle| handle.sync_all()).map_err(io_error(folder))
}

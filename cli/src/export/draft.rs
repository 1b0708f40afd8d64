//! A file that gets its name only once it is whole and on disk.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{self, Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tempfile::NamedTempFile;

/// Dropping it removes the file, and leaves what had the name before.
pub struct Draft {
    file: NamedTempFile,
    target: PathBuf,
}

impl Draft {
    pub fn create(target: &Path) -> Result<Self> {
        let existing = fs::metadata(target).ok();
        ensure!(
            existing.as_ref().is_none_or(fs::Metadata::is_file),
            "it is not a plain file: for a pipe or a device, use standard output"
        );
        // A link is followed, not replaced.
        let target = target.canonicalize().or_else(|_| path::absolute(target))?;
        let folder = target.parent().context("it is in no folder")?;
        let permissions = existing.map_or(Permissions::from_mode(0o666), |old| old.permissions());
        let mut builder = tempfile::Builder::new();
        let file =
            builder.prefix(".tercet-export-").permissions(permissions).tempfile_in(folder)?;
        Ok(Self { file, target })
    }

    pub fn file(&self) -> &File {
        self.file.as_file()
    }

    pub fn path(&self) -> &Path {
        self.file.path()
    }

    pub fn publish(self) -> Result<()> {
        // Rename only after the fsync: otherwise a power cut can leave the name on a partial file.
        self.file().sync_all()?;
        self.file.persist(&self.target).map_err(|failure| failure.error)?;
        self.target.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())?;
        Ok(())
    }
}

//! The one seam between Tercet and the file system.
//!
//! Every step on which durability depends (write, fsync, rename, remove) goes through [`Disk`], so
//! that a test can tear a write, fail an fsync or fill the disk. [`OsDisk`] is the real one, and
//! [`PatientDisk`] wraps it for a server.
//! Listing folders and reading sizes change nothing, and use `std::fs` directly.

#[cfg(debug_assertions)]
pub mod faults;

mod patient;

use std::fmt::Debug;
use std::fs::{self, OpenOptions};
use std::io::{self, IoSliceMut};
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::Path;

pub use patient::PatientDisk;

/// An open file, read and written by position.
pub trait File: Debug + Send + Sync {
    /// Fills `buffer` from `offset`, or fails.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
    /// Fills each of `buffers` in turn from `offset`, or fails.
    fn read_vectored_at(&self, buffers: &mut [IoSliceMut], mut offset: u64) -> io::Result<()> {
        for buffer in buffers {
            self.read_at(buffer, offset)?;
            offset += buffer.len() as u64;
        }
        Ok(())
    }
    /// Writes all of `data` at `offset`. It is durable only after [`File::sync`].
    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()>;
    /// The file's length in bytes.
    fn size(&self) -> io::Result<u64>;
    /// Cuts or extends the file to `size` bytes.
    fn set_size(&self, size: u64) -> io::Result<()>;
    /// Makes the file's content and length durable.
    fn sync(&self) -> io::Result<()>;
}

/// The size of a file system, in bytes.
#[derive(Debug, Clone, Copy)]
pub struct Room {
    /// What can still be written.
    pub free: u64,
    /// What it holds when it is full.
    pub total: u64,
}

/// A file system. A change to a folder is durable only after [`Disk::sync_dir`].
pub trait Disk: Debug + Send + Sync {
    /// Opens an existing file for reading.
    fn open(&self, path: &Path) -> io::Result<Box<dyn File>>;
    /// Opens a file for reading and writing, and creates it if it is missing.
    fn open_for_write(&self, path: &Path) -> io::Result<Box<dyn File>>;
    /// Renames a file or a folder, replacing any file at `to`.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// Removes a file, or a folder with all that it holds.
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// Makes the creations, renames and removals in a folder durable.
    fn sync_dir(&self, dir: &Path) -> io::Result<()>;

    /// The room on the file system that holds `path`.
    fn room(&self, path: &Path) -> io::Result<Room> {
        let stats = rustix::fs::statvfs(path)?;
        let bytes = |blocks: u64| blocks.saturating_mul(stats.f_frsize);
        Ok(Room { free: bytes(stats.f_bavail), total: bytes(stats.f_blocks) })
    }

    /// Creates a folder and its missing parents, durably. Only their owner may enter them, or else
    /// any user of the machine could read a store without a token.
    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        if dir.is_dir() {
            return Ok(());
        }
        self.create_dir(parent(dir))?;
        match fs::DirBuilder::new().mode(0o700).create(dir) {
            Err(error) if !dir.is_dir() => Err(error),
            _ => self.sync_dir(parent(dir)),
        }
    }

    /// Gives the finished file `draft` the name `path`, durably and atomically.
    fn publish(&self, draft: &Path, path: &Path) -> io::Result<()> {
        // Rename only after the fsync: otherwise a power cut can leave the name on a partial file.
        self.open_for_write(draft)?.sync()?;
        self.rename(draft, path)?;
        self.sync_dir(parent(path))
    }

    /// Replaces the whole content of a small file, durably and atomically.
    fn replace(&self, path: &Path, content: &[u8]) -> io::Result<()> {
        let draft = path.with_added_extension("tmp");
        let file = self.open_for_write(&draft)?;
        file.set_size(0)?;
        file.write_at(content, 0)?;
        self.publish(&draft, path)
    }
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// The operating system's file system.
#[derive(Debug, Clone, Copy, Default)]
pub struct OsDisk;

impl Disk for OsDisk {
    fn open(&self, path: &Path) -> io::Result<Box<dyn File>> {
        Ok(Box::new(fs::File::open(path)?))
    }

    fn open_for_write(&self, path: &Path) -> io::Result<Box<dyn File>> {
        let file =
            OpenOptions::new().read(true).write(true).create(true).truncate(false).open(path);
        Ok(Box::new(file?))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        fs::File::open(dir)?.sync_all()
    }
}

impl File for fs::File {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }

    fn read_vectored_at(&self, mut buffers: &mut [IoSliceMut], mut offset: u64) -> io::Result<()> {
        while buffers.iter().any(|buffer| !buffer.is_empty()) {
            let read = rustix::io::retry_on_intr(|| rustix::io::preadv(self, buffers, offset))?;
            if read == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            IoSliceMut::advance_slices(&mut buffers, read);
            offset += read as u64;
        }
        Ok(())
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(data, offset)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replace_leaves_only_the_new_content_even_after_an_unfinished_draft() {
        let root = tempfile::tempdir().unwrap();
        let dir = root.path().join("a/b");
        OsDisk.create_dir(&dir).unwrap();
        fs::write(dir.join("id.tmp"), "a long draft from before a crash").unwrap();

        OsDisk.replace(&dir.join("id"), b"new").unwrap();

        assert_eq!(fs::read(dir.join("id")).unwrap(), b"new");
        assert_eq!(fs::read_dir(&dir).unwrap().count(), 1);
    }

    #[test]
    fn a_vectored_read_fills_every_buffer_or_fails() {
        let file = tempfile::tempfile().unwrap();
        // More buffers than the system takes in one call.
        let content: Vec<u8> = (0..=u8::MAX).cycle().take(6001).collect();
        File::write_at(&file, &content, 0).unwrap();
        let read = |offset| {
            let mut bytes = vec![0; 6000];
            let mut buffers: Vec<_> = bytes.chunks_mut(3).map(IoSliceMut::new).collect();
            File::read_vectored_at(&file, &mut buffers, offset).map(|()| bytes)
        };

        assert_eq!(read(1).unwrap(), content[1..]);
        assert_eq!(read(2).unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
    }
}

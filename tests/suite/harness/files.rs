//! Looks into the folders of running processes, where files come and go.

use std::fs;
use std::path::{Path, PathBuf};

/// Every file under a folder, sorted by path.
pub fn files_in(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut files: Vec<_> =
        entries.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect();
    files.sort();
    files
}

/// Whether any file under a folder has this text in it, uncompressed.
pub fn holds_text(folder: &Path, text: &str) -> bool {
    let mut contents = files_in(folder).into_iter().filter_map(|file| fs::read(file).ok());
    contents.any(|bytes| String::from_utf8_lossy(&bytes).contains(text))
}

/// The log files in a node's folder, oldest first.
pub fn wal_files(folder: &Path) -> Vec<PathBuf> {
    with_extension(folder, "wal")
}

/// The HDF5 segments under a folder.
pub fn segments(folder: &Path) -> Vec<PathBuf> {
    with_extension(folder, "h5")
}

/// The logs of a sandbox's processes.
pub fn logs(folder: &Path) -> Vec<PathBuf> {
    with_extension(folder, "log")
}

fn with_extension(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let mut files = files_in(folder);
    files.retain(|file| file.extension().is_some_and(|found| found == extension));
    files
}

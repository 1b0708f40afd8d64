//! What a lenient load sets aside: for each fault a comment with its place and cause, then the text.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use indicatif::HumanCount;

use super::fault::Fault;

/// What starts the file's name, unless the user gives one.
pub const PREFIX: &str = "tercet-rejects-";

pub struct Rejects {
    pub path: PathBuf,
    /// Made at the first reject. A resumed load finds every fault again, so it starts afresh.
    file: Option<File>,
    count: u64,
    first: String,
}

impl Rejects {
    pub fn new(path: Option<PathBuf>, load: &str) -> Self {
        let path = path.unwrap_or_else(|| format!("{PREFIX}{load}.txt").into());
        Self { path, file: None, count: 0, first: String::new() }
    }

    pub fn add(&mut self, name: &str, fault: &Fault, text: &[u8]) -> Result<()> {
        if self.count == 0 {
            self.first = format!("{name}:{fault}");
        }
        let comment = format!("# {name}:{}", Fault { hint: None, ..fault.clone() });
        let comment = comment.replace(['\n', '\r'], " ");
        let record = [comment.as_bytes(), b"\n", text.trim_ascii_end(), b"\n"].concat();
        let file = self.file.take().map_or_else(|| File::create(&self.path), Ok);
        let saved = file.and_then(|file| self.file.insert(file).write_all(&record));
        saved.with_context(|| {
            format!("cannot save rejects in {}: give another --rejects", self.path.display())
        })?;
        self.count += 1;
        Ok(())
    }

    pub fn report(&self) -> Option<String> {
        let (count, path, first) = (HumanCount(self.count), self.path.display(), &self.first);
        let noun = if self.count == 1 { "statement" } else { "statements" };
        (self.count > 0).then(|| {
            format!("warning: rejected {count} {noun}, saved in {path}. The first:\n{first}")
                .replace('\n', "\n  ")
        })
    }
}

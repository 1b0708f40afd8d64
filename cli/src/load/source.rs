//! Finds the files to load, and opens each as text.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use encoding_rs::Encoding;
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use super::format::{Format, is_named_compressed, is_telling};
use super::rejects;
use super::settings::Settings;
use crate::console::say;
use crate::input::{STDIN, Stream, compression, encoding, peek};

/// What cannot stand for itself in a URL's path.
const ESCAPED: &AsciiSet = &{
    let (mut set, mut rest) = (CONTROLS.add(b' '), br##""#%<>?[\]^`{|}"##.as_slice());
    while let [byte, tail @ ..] = rest {
        (set, rest) = (set.add(*byte), tail);
    }
    set
};

/// A file or a pipe. It is opened when its turn comes, as there may be more than can be at once.
pub struct Source {
    /// What messages call it.
    pub name: String,
    path: PathBuf,
    /// Where it really is and its size, unless it is a pipe.
    pub file: Option<(PathBuf, u64)>,
}

/// An open source, as unchecked UTF-8.
pub struct Opened {
    pub text: Stream<'static>,
    pub encoding: &'static Encoding,
    pub format: Format,
    /// Whether neither a flag nor the name gave the format.
    pub is_guess: bool,
}

impl Source {
    /// These files and the ones in these folders, each once.
    pub fn list(paths: &[PathBuf], format: Option<Format>) -> Result<Vec<Self>> {
        let mut list = List { format, ..List::default() };
        for path in paths {
            if path == Path::new("-") {
                list.sources.push(Self { name: STDIN.into(), path: path.clone(), file: None });
            } else {
                list.add(path)?;
            }
        }
        if let Some(first) = list.skipped.first() {
            let (count, first) = (list.skipped.len(), first.display());
            say(&format!(
                "warning: files of no known format are left out: {count}, such as {first}"
            ));
        }
        ensure!(
            !list.sources.is_empty(),
            "no file has a known extension: name them, or give --format"
        );
        Ok(list.sources)
    }

    /// What it is called from any folder.
    pub fn identity(&self) -> &OsStr {
        self.file.as_ref().map_or(&self.path, |(real, _)| real).as_os_str()
    }

    pub fn url(&self) -> Option<String> {
        let (path, _) = self.file.as_ref()?;
        Some(format!("file://{}", percent_encode(path.as_os_str().as_bytes(), ESCAPED)))
    }

    /// `watch` sees the bytes as they are stored.
    pub fn open(
        &self,
        settings: &Settings,
        watch: impl FnOnce(Stream<'static>) -> Stream<'static>,
    ) -> Result<Opened> {
        let stored: Stream = if self.path == Path::new("-") {
            Box::new(io::stdin())
        } else {
            Box::new(File::open(&self.path).context("it cannot be opened")?)
        };
        let is_stub = |(_, bytes): &(_, u64)| *bytes < compression::SIGNATURE_BYTES as u64;
        ensure!(
            !(is_named_compressed(&self.path) && self.file.as_ref().is_some_and(is_stub)),
            "it is too short to be compressed: the file is truncated"
        );
        let given = settings.encoding.as_deref().map(encoding::named).transpose()?;
        let (text, encoding) = encoding::decode(compression::unpack(watch(stored))?, given)?;
        if let Some(format) = settings.format {
            return Ok(Opened { text, encoding, format, is_guess: false });
        }
        let (head, text) = peek(text, is_telling)?;
        let named = Format::of_name(&self.path);
        let format = Format::detect(named, &head)?;
        Ok(Opened { text, encoding, format, is_guess: named != Some(format) })
    }
}

#[derive(Default)]
struct List {
    format: Option<Format>,
    sources: Vec<Source>,
    /// Links can lead to a file twice, or round in a circle.
    seen: HashSet<PathBuf>,
    skipped: Vec<PathBuf>,
}

impl List {
    fn add(&mut self, path: &Path) -> Result<()> {
        let name = path.display().to_string();
        let cannot_open = || format!("cannot open {name}");
        let metadata = fs::metadata(path).with_context(cannot_open)?;
        if !metadata.is_file() && !metadata.is_dir() {
            self.sources.push(Source { name, path: path.into(), file: None });
            return Ok(());
        }
        let real = path.canonicalize().with_context(cannot_open)?;
        if !self.seen.insert(real.clone()) {
            return Ok(());
        }
        if metadata.is_file() {
            self.sources.push(Source {
                name,
                path: path.into(),
                file: Some((real, metadata.len())),
            });
            return Ok(());
        }
        let entries = fs::read_dir(path).with_context(cannot_open)?;
        let names = entries.map(|entry| entry.map(|entry| entry.file_name()));
        let mut names = names.collect::<io::Result<Vec<_>>>().with_context(cannot_open)?;
        names.sort();
        for name in names {
            let (path, name) = (path.join(&name), name.to_string_lossy());
            // Editors and spreadsheets keep such files beside the ones that they have open.
            if name.starts_with('.') || name.starts_with("~$") || name.starts_with(rejects::PREFIX)
            {
                continue;
            }
            let is_known =
                self.format.or(Format::of_name(&path)).is_some() || is_named_compressed(&path);
            let is_special = path.exists() && !path.is_file();
            if path.is_dir() || is_known && !is_special {
                self.add(&path)?;
            } else {
                self.skipped.push(path);
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_escapes_what_a_name_may_hold() {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("é #1%.TTL"), "").unwrap();
        let sources = Source::list(&[folder.path().into()], None).unwrap();
        assert!(sources[0].url().unwrap().ends_with("/%C3%A9%20%231%25.TTL"));
    }
}

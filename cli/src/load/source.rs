//! Files to load: their format, their URL and their encoding.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use crate::input::{STDIN, as_utf8};

/// What cannot stand for itself in a URL's path.
const ESCAPED: &AsciiSet = &{
    let (mut set, mut rest) = (CONTROLS.add(b' '), br##""#%<>?[\]^`{|}"##.as_slice());
    while let [byte, tail @ ..] = rest {
        (set, rest) = (set.add(*byte), tail);
    }
    set
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Format {
    /// N-Triples
    #[value(aliases = ["ntriples", "n-triples"])]
    Nt,
    /// Turtle
    #[value(alias = "turtle")]
    Ttl,
}

/// An input that is known to open.
pub struct Source {
    /// What messages call it.
    pub name: String,
    pub format: Format,
    /// Its `file:` URL and its size, unless it is a pipe.
    pub url: Option<String>,
    pub bytes: Option<u64>,
    input: Input,
}

enum Input {
    /// Opened again when its turn comes, since a load may name more files than can be open at once.
    File(PathBuf),
    Pipe(Box<dyn Read + Send>),
}

impl Source {
    /// Finds every fault that shows without parsing the file.
    pub fn check(path: &Path, format: Option<Format>) -> Result<Self> {
        let pipe = |name: String, input: Box<dyn Read + Send>| {
            // N-Triples is Turtle too.
            let format = format.or(Format::of(path)).unwrap_or(Format::Ttl);
            Self { name, format, url: None, bytes: None, input: Input::Pipe(input) }
        };
        if path == Path::new("-") {
            return Ok(pipe(STDIN.into(), Box::new(io::stdin())));
        }
        let name = path.display().to_string();
        let cannot_open = || format!("cannot open {name}");
        let file = File::open(path).with_context(cannot_open)?;
        let metadata = file.metadata().with_context(cannot_open)?;
        ensure!(!metadata.is_dir(), "{name} is a folder: name the files in it");
        if !metadata.is_file() {
            return Ok(pipe(name, Box::new(file)));
        }
        as_utf8(file).with_context(|| name.clone())?;
        let format = format.or(Format::of(path)).with_context(|| {
            format!("{name} ends in neither .nt nor .ttl: give --format nt or --format ttl")
        })?;
        let absolute = path.canonicalize().with_context(cannot_open)?;
        let url = format!("file://{}", percent_encode(absolute.as_os_str().as_bytes(), ESCAPED));
        let input = Input::File(path.into());
        Ok(Self { name, format, url: Some(url), bytes: Some(metadata.len()), input })
    }

    /// The text, without any byte-order mark.
    pub fn open(self) -> Result<impl Read> {
        let input = match self.input {
            Input::Pipe(input) => input,
            Input::File(path) => {
                Box::new(File::open(path).with_context(|| format!("cannot open {}", self.name))?)
            }
        };
        as_utf8(input).context(self.name)
    }
}

impl Format {
    fn of(path: &Path) -> Option<Self> {
        Self::from_str(path.extension()?.to_str()?, true).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_name_gives_the_format_and_the_url() {
        let folder = tempfile::tempdir().unwrap();
        let check = |name: &str, format| {
            std::fs::write(folder.path().join(name), "").unwrap();
            Source::check(&folder.path().join(name), format)
        };
        let source = check("é #1%.TTL", None).unwrap();
        assert_eq!(source.format, Format::Ttl);
        assert!(source.url.unwrap().ends_with("/%C3%A9%20%231%25.TTL"));
        assert_eq!(check("a.ttl", Some(Format::Nt)).unwrap().format, Format::Nt);
        assert!(check("a.rdf", None).is_err());
        assert!(Source::check(folder.path(), Some(Format::Nt)).is_err());
        assert!(Source::check(&folder.path().join("missing.nt"), None).is_err());
    }
}

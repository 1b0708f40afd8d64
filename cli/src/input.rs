//! Files that users give. `compression` unpacks them, and `encoding` turns them into UTF-8.

pub mod compression;
pub mod encoding;

use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};

/// What messages call standard input.
pub const STDIN: &str = "<stdin>";
/// The most of a file that is held in memory. No request could carry what more would say.
const MAX_BYTES: u64 = 256 << 20;
/// The most that is read ahead to tell what a file is.
const HEAD_BYTES: usize = 64 << 10;

pub type Stream<'a> = Box<dyn Read + 'a>;

/// The whole of a text file, without any byte-order mark.
pub struct Text {
    /// What messages call it.
    pub name: String,
    pub text: String,
}

impl Text {
    /// Reads a file, or standard input for `-`.
    pub fn read(path: &Path) -> Result<Self> {
        Self::decode(name_of(path), &read_bytes(path)?)
    }

    fn decode(name: String, bytes: &[u8]) -> Result<Self> {
        let mut content = Vec::new();
        let (mut text, encoding) =
            encoding::decode(Box::new(bytes), None).with_context(|| name.clone())?;
        text.read_to_end(&mut content)?;
        let text = String::from_utf8(content).map_err(|error| {
            let valid = error.as_bytes().utf8_chunks().next().map_or("", |chunk| chunk.valid());
            let (line, column) = place_after(valid);
            anyhow!("{name}:{line}:{column}: the text is not {}: save it as UTF-8", encoding.name())
        })?;
        Ok(Self { name, text })
    }
}

/// Reads the whole of a file, or of standard input for `-`.
pub fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut read = |input: &mut dyn Read| input.take(MAX_BYTES + 1).read_to_end(&mut bytes);
    let outcome = if path == Path::new("-") {
        read(&mut io::stdin())
    } else {
        File::open(path).and_then(|mut file| read(&mut file))
    };
    let (name, limit) = (name_of(path), MAX_BYTES >> 20);
    let size = outcome.with_context(|| format!("cannot read {name}"))?;
    ensure!(size as u64 <= MAX_BYTES, "{name} has more than {limit} MiB: split it");
    Ok(bytes)
}

fn name_of(path: &Path) -> String {
    if path == Path::new("-") { STDIN.into() } else { path.display().to_string() }
}

/// The line and column, from 1, of what follows this start of a file.
pub fn place_after(start: &str) -> (usize, usize) {
    let last_line = start.rsplit('\n').next().unwrap_or_default();
    (start.matches('\n').count() + 1, last_line.chars().count() + 1)
}

/// The start of a stream, and the whole of it again. A slow pipe is not waited for once its start
/// is `enough`.
pub fn peek<'a>(
    mut input: Stream<'a>,
    enough: impl Fn(&[u8]) -> bool,
) -> io::Result<(Vec<u8>, Stream<'a>)> {
    let (mut head, mut length) = (vec![0; HEAD_BYTES], 0);
    while length < HEAD_BYTES && !enough(&head[..length]) {
        let read = input.read(&mut head[length..])?;
        if read == 0 {
            // A terminal would wait for more if it were asked again.
            input = Box::new(io::empty());
            break;
        }
        length += read;
    }
    head.truncate(length);
    Ok((head.clone(), Box::new(Cursor::new(head).chain(input))))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_byte_that_is_not_utf8_is_placed() {
        let error = Text::decode("f".into(), b"\xEF\xBB\xBFa\r\ncaf\xE9").err().unwrap();
        assert!(error.to_string().starts_with("f:2:4: "), "{error}");
    }
}

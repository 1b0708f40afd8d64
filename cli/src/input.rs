//! Files that users give, and their encoding.

use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};

/// What messages call standard input.
pub const STDIN: &str = "<stdin>";
/// The most of a file that is held in memory. No request could carry what more would say.
const MAX_BYTES: u64 = 256 << 20;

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
        as_utf8(bytes).with_context(|| name.clone())?.read_to_end(&mut content)?;
        let text = String::from_utf8(content).map_err(|error| {
            let valid = error.as_bytes().utf8_chunks().next().map_or("", |chunk| chunk.valid());
            let (line, column) = place_after(valid);
            anyhow!("{name}:{line}:{column}: the text is not UTF-8: save it as UTF-8")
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

/// Skips a UTF-8 byte-order mark, and refuses what starts as something other than UTF-8 text.
pub fn as_utf8<R: Read>(mut input: R) -> Result<impl Read> {
    let mut start = Vec::new();
    input.by_ref().take(4).read_to_end(&mut start)?;
    let convert = |encoding| {
        bail!("the text is {encoding}, not UTF-8: convert it with `iconv -f {encoding} -t UTF-8`")
    };
    match start[..] {
        [0xEF, 0xBB, 0xBF, ..] => drop(start.drain(..3)),
        [0xFF, 0xFE, 0, 0] | [0, 0, 0xFE, 0xFF] => convert("UTF-32")?,
        [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..] => convert("UTF-16")?,
        [1..=0x7F, 0, 0, 0] => convert("UTF-32LE")?,
        [0, 0, 0, 1..=0x7F] => convert("UTF-32BE")?,
        [1..=0x7F, 0, _, _] => convert("UTF-16LE")?,
        [0, 1..=0x7F, _, _] => convert("UTF-16BE")?,
        [0x1F, 0x8B, ..] | [0xFD, b'7', b'z', b'X'] | [0x28, 0xB5, 0x2F, 0xFD] => {
            bail!(
                "it is compressed: unpack it into a pipe, as with `zcat FILE`, and give - as the file"
            )
        }
        _ => {}
    }
    Ok(Cursor::new(start).chain(input))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(bytes: &[u8]) -> Result<String> {
        Ok(io::read_to_string(as_utf8(bytes)?)?)
    }

    #[test]
    fn a_byte_order_mark_is_skipped() {
        for expected in ["", "#", "<a:b> <a:b> <a:b> ."] {
            assert_eq!(text(expected.as_bytes()).unwrap(), expected);
            assert_eq!(text(format!("\u{FEFF}{expected}").as_bytes()).unwrap(), expected);
        }
    }

    #[test]
    fn utf_16_is_named_with_or_without_a_mark() {
        for content in ["\u{FEFF}# a", "# a"] {
            for to_bytes in [u16::to_le_bytes, u16::to_be_bytes] {
                let bytes: Vec<u8> = content.encode_utf16().flat_map(to_bytes).collect();
                assert!(text(&bytes).unwrap_err().to_string().contains("UTF-16"));
            }
        }
    }

    #[test]
    fn a_byte_that_is_not_utf8_is_placed() {
        let error = Text::decode("f".into(), b"\xEF\xBB\xBFa\r\ncaf\xE9").err().unwrap();
        assert!(error.to_string().starts_with("f:2:4: "), "{error}");
    }
}

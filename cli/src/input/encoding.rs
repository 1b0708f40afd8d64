//! From any encoding to UTF-8, with no guess that could garble text.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use anyhow::{Context, Result, bail};
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::{Stream, peek};

/// Stands for bytes that mean nothing in their encoding. UTF-8 has no such byte, so the reader of
/// the text, who knows the line, finds the fault.
const UNDECODABLE: u8 = 0xFF;

/// The encoding with this name, as browsers or Python spell it.
pub fn named(name: &str) -> Result<&'static Encoding> {
    let label = name.trim().to_ascii_lowercase().replace('_', "-");
    let label = match label.as_str() {
        // To a browser, ASCII means Windows-1252. A file that strays from it is as likely UTF-8.
        "ascii" | "us-ascii" | "utf-8-sig" => "utf-8",
        "latin-1" => "latin1",
        "utf16" | "utf-16-le" => "utf-16le",
        "utf-16-be" => "utf-16be",
        "macroman" | "mac-roman" => "macintosh",
        "cp932" => "shift_jis",
        label => label,
    };
    Encoding::for_label_no_replacement(label.as_bytes())
        .or_else(|| Encoding::for_label_no_replacement(name.as_bytes()))
        .with_context(|| format!("{name:?} is not a known encoding, such as windows-1252"))
}

/// The text as unchecked UTF-8 without a byte-order mark, and the encoding that it had.
///
/// What the first bytes prove outranks `given`, which outranks an XML declaration.
pub fn decode<'a>(
    input: Stream<'a>,
    given: Option<&'static Encoding>,
) -> Result<(Stream<'a>, &'static Encoding)> {
    let enough = |head: &[u8]| head.len() >= 5 && (head[0] != b'<' || head.contains(&b'>'));
    let (head, mut input) = peek(input, enough)?;
    let (encoding, mark) = match (&head[..], Encoding::for_bom(&head), given) {
        ([0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..], ..) => return refuse("UTF-32"),
        ([1..=0x7F, 0, 0, 0, ..], ..) => return refuse("UTF-32LE"),
        ([0, 0, 0, 1..=0x7F, ..], ..) => return refuse("UTF-32BE"),
        (_, Some(marked), _) => marked,
        ([1..=0x7F, 0, _, _, ..], ..) => (UTF_16LE, 0),
        ([0, 1..=0x7F, _, _, ..], ..) => (UTF_16BE, 0),
        (.., Some(given)) => (given, 0),
        // A declaration that can be read as ASCII is not in UTF-16, whatever it says.
        _ => (declared(&head).map_or(Ok(UTF_8), named)?.output_encoding(), 0),
    };
    input.read_exact(&mut [0; 3][..mark])?;
    if encoding != UTF_8 {
        input = Box::new(Transcoder {
            input: BufReader::with_capacity(32 << 10, input),
            may_be_utf8: given.is_some() && encoding.is_single_byte(),
            decoder: Some(encoding.new_decoder_without_bom_handling()),
            output: Cursor::default(),
        });
    }
    Ok((input, encoding))
}

fn refuse<T>(encoding: &str) -> Result<T> {
    bail!("the text is {encoding}: convert it with `iconv -f {encoding} -t UTF-8`")
}

/// The encoding that an XML declaration names.
fn declared(head: &[u8]) -> Option<&str> {
    let start = head.trim_ascii_start().strip_prefix(b"<?xml")?;
    let declaration = str::from_utf8(start.split(|&byte| byte == b'>').next()?).ok()?;
    declaration.split_once("encoding")?.1.split(['"', '\'']).nth(1)
}

pub fn without_mark(text: &[u8]) -> &[u8] {
    text.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(text)
}

struct Transcoder<'a> {
    input: BufReader<Stream<'a>>,
    /// Whether a code page was given, and the text has been ASCII so far.
    may_be_utf8: bool,
    /// `None` once the input has ended.
    decoder: Option<Decoder>,
    output: Cursor<Vec<u8>>,
}

impl Transcoder<'_> {
    /// One `--encoding` covers many files, and a code page would garble any that are UTF-8. Text in
    /// a code page is hardly ever valid UTF-8, so the first bytes that are not ASCII tell which it is.
    fn check_for_utf8(&mut self) -> io::Result<()> {
        if !self.may_be_utf8 || self.input.fill_buf()?.is_ascii() {
            return Ok(());
        }
        self.may_be_utf8 = false;
        let rest = std::mem::replace(&mut self.input, BufReader::new(Box::new(io::empty())));
        let (head, rest) = peek(Box::new(rest), |head| head.last().is_some_and(u8::is_ascii))?;
        self.input = BufReader::with_capacity(32 << 10, rest);
        let chars = head.utf8_chunks().flat_map(|chunk| chunk.valid().chars());
        let invalid = head.utf8_chunks().filter(|chunk| !chunk.invalid().is_empty());
        if chars.filter(|c| !c.is_ascii()).count() > invalid.count() {
            self.decoder = Some(UTF_8.new_decoder_without_bom_handling());
        }
        Ok(())
    }
}

impl Read for Transcoder<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.output.fill_buf()?.is_empty() && self.decoder.is_some() {
            self.check_for_utf8()?;
            let Some(decoder) = &mut self.decoder else { break };
            let source = self.input.fill_buf()?;
            let (is_last, output) = (source.is_empty(), self.output.get_mut());
            output.resize(source.len() * 3 + 16, 0);
            let (result, read, written) =
                decoder.decode_to_utf8_without_replacement(source, output, is_last);
            output.truncate(written);
            match result {
                DecoderResult::Malformed(..) => output.push(UNDECODABLE),
                DecoderResult::InputEmpty if is_last => self.decoder = None,
                _ => {}
            }
            self.input.consume(read);
            self.output.set_position(0);
        }
        self.output.read(buffer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decoded(bytes: &[u8], given: Option<&str>) -> Vec<u8> {
        let given = given.map(|name| named(name).unwrap());
        let mut text = Vec::new();
        decode(Box::new(bytes), given).unwrap().0.read_to_end(&mut text).unwrap();
        text
    }

    #[test]
    fn a_byte_order_mark_is_skipped_and_outranks_the_option() {
        for expected in ["", "#", "<a:é> <a:b> <a:b> ."] {
            assert_eq!(decoded(expected.as_bytes(), None), expected.as_bytes());
            let marked = format!("\u{FEFF}{expected}");
            assert_eq!(decoded(marked.as_bytes(), Some("latin-1")), expected.as_bytes());
        }
    }

    #[test]
    fn utf_16_is_read_with_or_without_a_mark() {
        let expected = "# 🙂é".repeat(20_000);
        for content in [format!("\u{FEFF}{expected}"), expected.clone()] {
            for to_bytes in [u16::to_le_bytes, u16::to_be_bytes] {
                let bytes: Vec<u8> = content.encode_utf16().flat_map(to_bytes).collect();
                assert_eq!(decoded(&bytes, None), expected.as_bytes());
                assert_eq!(decoded(&bytes[..bytes.len() - 1], None).last(), Some(&UNDECODABLE));
            }
        }
    }

    #[test]
    fn a_code_page_is_not_forced_on_utf8() {
        let start = "a".repeat(100_000);
        for end in [&b"\xE9t\xE9"[..], "été".as_bytes()] {
            let text = decoded(&[start.as_bytes(), end].concat(), Some("cp1252"));
            assert!(text == format!("{start}été").as_bytes());
        }
    }

    #[test]
    fn xml_is_read_as_it_declares() {
        for (name, bytes) in [("ISO-8859-1", &b"\xE9"[..]), ("utf-16", "é".as_bytes())] {
            let declaration = format!("<?xml version='1.0' encoding = '{name}'?>");
            let text = decoded(&[declaration.as_bytes(), bytes].concat(), None);
            assert_eq!(text, (declaration + "é").as_bytes());
        }
    }
}

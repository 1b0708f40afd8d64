//! Text a line at a time, with each line's number. A long line comes in pieces.

use std::io::{self, BufRead, BufReader};

use encoding_rs::Encoding;
use memchr::memchr2;

use super::fault::Fault;
use crate::input::Stream;

const PIECE_BYTES: usize = 64 << 10;

pub struct Lines<'a> {
    input: BufReader<Stream<'a>>,
    encoding: &'static Encoding,
    /// Of the last piece: its line, and whether it started and ended that line.
    number: u64,
    started: bool,
    ended: bool,
    /// How the first line ended. That is how the file spells a newline inside a literal too.
    newline: Option<&'static [u8]>,
}

impl<'a> Lines<'a> {
    pub fn new(input: Stream<'a>, encoding: &'static Encoding) -> Self {
        let input = BufReader::with_capacity(PIECE_BYTES, input);
        Self { input, encoding, number: 0, started: true, ended: true, newline: None }
    }

    pub fn number(&self) -> u64 {
        self.number.max(1)
    }

    /// Whether the last piece ended its line.
    pub fn ended(&self) -> bool {
        self.ended
    }

    /// Appends the next piece with its line ending, and returns whether there was one.
    pub fn read(&mut self, text: &mut Vec<u8>) -> io::Result<bool> {
        let (start, starts) = (text.len(), self.ended);
        let ends = loop {
            let (length, buffer) = (text.len() - start, self.input.fill_buf()?);
            let Some(&next) = buffer.first() else {
                // A terminal would wait for more if it were asked again.
                *self.input.get_mut() = Box::new(io::empty());
                if length == 0 {
                    return Ok(false);
                }
                break true;
            };
            // A piece holds whole characters.
            if length >= PIECE_BYTES + if next & 0xC0 == 0x80 { 3 } else { 0 } {
                break false;
            }
            let buffer = &buffer[..PIECE_BYTES.saturating_sub(length).clamp(1, buffer.len())];
            let ending = memchr2(b'\n', b'\r', buffer);
            let taken = ending.map_or(buffer.len(), |at| at + 1);
            text.extend_from_slice(&buffer[..taken]);
            self.input.consume(taken);
            if ending.is_some() {
                self.finish_ending(text)?;
                break true;
            }
        };
        self.number += u64::from(starts);
        (self.started, self.ended) = (starts, ends);
        Ok(true)
    }

    fn finish_ending(&mut self, text: &mut Vec<u8>) -> io::Result<()> {
        if text.ends_with(b"\r") && self.input.fill_buf()?.starts_with(b"\n") {
            self.input.consume(1);
            text.push(b'\n');
        }
        let newline = *self.newline.get_or_insert_with(|| {
            // A CR that follows Turtle's long quotes is likelier to be meant.
            let is_quoted = text.windows(3).any(|marks| marks == b"'''" || marks == b"\"\"\"");
            match text[..] {
                [.., b'\r', b'\n'] => b"\r\n",
                [.., b'\r'] if !is_quoted => b"\r",
                _ => b"\n",
            }
        });
        if text.ends_with(newline) {
            text.truncate(text.len() - newline.len());
            text.push(b'\n');
        }
        Ok(())
    }

    /// Refuses the last piece if it did not decode.
    pub fn check(&self, piece: &[u8]) -> Result<(), Fault> {
        Fault::check_text(piece, self.number(), self.started, self.encoding)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pieces(text: &str) -> Vec<(u64, String)> {
        let mut lines = Lines::new(Box::new(text.as_bytes()), encoding_rs::UTF_8);
        let next = || {
            let mut piece = Vec::new();
            let more = lines.read(&mut piece).unwrap();
            more.then(|| (lines.number(), String::from_utf8(piece).unwrap()))
        };
        std::iter::from_fn(next).collect()
    }

    #[test]
    fn cr_or_crlf_is_a_newline_only_in_a_file_whose_first_line_ends_so() {
        let numbered = |lines: [&str; 3]| Vec::from_iter((1..).zip(lines.map(String::from)));
        assert_eq!(pieces("a\r\nb\r\nc"), numbered(["a\n", "b\n", "c"]));
        assert_eq!(pieces("a\rb\rc"), numbered(["a\n", "b\n", "c"]));
        assert_eq!(pieces("'''\rb\rc"), numbered(["'''\r", "b\r", "c"]));
        assert_eq!(pieces("a\nb\r\nc\r"), numbered(["a\n", "b\r\n", "c\r"]));
    }

    #[test]
    fn a_long_line_is_cut_between_characters() {
        let text = format!("a{}\nb", "🙂".repeat(PIECE_BYTES / 2));
        let (numbers, pieces): (Vec<_>, Vec<_>) = pieces(&text).into_iter().unzip();
        assert_eq!((numbers, pieces.concat()), (vec![1, 1, 1, 2], text));
    }
}

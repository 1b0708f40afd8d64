//! N-Triples and N-Quads, with a fast path for plain lines.
//!
//! The input is cut into blocks of whole lines, and each block becomes one batch. A plain line is
//! split here and its terms are interned as they stand, so that each distinct term is checked once
//! a batch instead of once a line. oxttl parses every other line, and the whole of any block that
//! turns out to have a fault, so it alone decides what is an error and where.

use std::io::{BufRead, BufReader, Read};
use std::ops::Range;

use anyhow::Result;
use memchr::{memchr, memchr2_iter};
use oxrdf::{GraphName, Quad};
use oxttl::{NQuadsParser, NTriplesParser, TurtleParser, TurtleSyntaxError};
use tercet_client::Batch;

use super::fault::Fault;
use super::format::is_directive;
use super::intake::Intake;
use crate::input::encoding::without_mark;

const BLOCK_BYTES: usize = 6 << 20;
/// Room for the longest term with many escapes in it.
const MAX_LINE_BYTES: usize = 64 << 20;

pub fn read(input: impl Read, has_graphs: bool, intake: &mut Intake) -> Result<()> {
    let mut reader = Reader {
        input: BufReader::with_capacity(128 << 10, input),
        has_graphs,
        batch_size: intake.batch_size,
        block: Vec::new(),
        lines: Vec::new(),
        lines_before: 0,
    };
    loop {
        reader.read_block()?;
        if reader.lines.is_empty() {
            return Ok(());
        }
        let batch = reader.parse_quickly(intake);
        let batch = batch.map_or_else(|| reader.parse_strictly(intake), Ok)?;
        intake.send(batch, Some(reader.last_line()))?;
    }
}

struct Reader<R> {
    input: BufReader<R>,
    has_graphs: bool,
    batch_size: usize,
    block: Vec<u8>,
    /// Each line's place in the block, without its ending.
    lines: Vec<Range<usize>>,
    lines_before: u64,
}

impl<R: Read> Reader<R> {
    /// Reads the next block. It has no lines at the end of the input.
    fn read_block(&mut self) -> Result<()> {
        // A block can end between the two halves of a CRLF.
        let after_cr = self.block.last() == Some(&b'\r');
        self.lines_before += self.lines.len() as u64;
        self.lines.clear();
        self.block.clear();
        let (mut start, mut full) = (0, false);
        while !full {
            let buffer = self.input.fill_buf()?;
            if buffer.is_empty() {
                self.lines.extend(Some(start..self.block.len()).filter(|last| !last.is_empty()));
                break;
            }
            let (offset, mut used) = (self.block.len(), buffer.len());
            let after_cr = self.block.last().map_or(after_cr, |&byte| byte == b'\r');
            for at in memchr2_iter(b'\n', b'\r', buffer) {
                let after_cr = if at == 0 { after_cr } else { buffer[at - 1] == b'\r' };
                if !(after_cr && buffer[at] == b'\n') {
                    self.lines.push(start..offset + at);
                }
                start = offset + at + 1;
                if self.lines.len() >= self.batch_size || start >= BLOCK_BYTES {
                    (used, full) = (at + 1, true);
                    break;
                }
            }
            self.block.extend_from_slice(&buffer[..used]);
            self.input.consume(used);
            if self.block.len() - start > MAX_LINE_BYTES {
                let message = "the line is over 64 MiB long, and the limit for a term is 16 MiB";
                return Err(Fault::at(self.last_line() + 1, 1, message).into());
            }
        }
        Ok(())
    }

    fn last_line(&self) -> u64 {
        self.lines_before + self.lines.len() as u64
    }

    /// The block's triples, or `None` if it has a fault.
    fn parse_quickly(&self, intake: &mut Intake) -> Option<Batch> {
        let text = simdutf8::basic::from_utf8(&self.block).ok()?;
        let mut escapes = memchr::memchr_iter(b'\\', &self.block).peekable();
        for line in &self.lines {
            let mut plain = true;
            while escapes.next_if(|&at| at < line.end).is_some() {
                plain = false;
            }
            let line = &text[line.clone()];
            match split(line).filter(|_| plain) {
                Some(terms) => intake.speller.push_spellings(terms),
                None => {
                    if let Some(quad) = self.parse_line(line.as_bytes()).ok()? {
                        intake.check_graph(&quad, || 0).ok()?;
                        intake.speller.push_parsed(quad.as_ref().into(), true).ok()?;
                    }
                }
            }
        }
        intake.speller.take().canonicalize().ok()
    }

    fn parse_strictly(&self, intake: &mut Intake) -> Result<Batch> {
        intake.speller.take();
        for (line, number) in self.lines.iter().zip(self.lines_before + 1..) {
            let line = &self.block[line.clone()];
            let parsed = Fault::check_text(line, number, true, intake.encoding).and_then(|()| {
                self.parse_line(line).map_err(|error| self.explain(&error, line, number))
            });
            match parsed {
                Ok(None) => {}
                Ok(Some(quad)) => {
                    intake.check_graph(&quad, || number)?;
                    if let Err((_, error)) = intake.speller.push_parsed(quad.as_ref().into(), true)
                    {
                        intake.reject(Fault::at(number, 1, error), line)?;
                    }
                }
                Err(fault) => intake.reject(fault, line)?,
            }
        }
        Ok(intake.speller.take())
    }

    /// Parses a line with oxttl, which lets it have one statement at most.
    fn parse_line(&self, line: &[u8]) -> Result<Option<Quad>, TurtleSyntaxError> {
        // Files that are joined keep their byte-order marks.
        let line = without_mark(line);
        if self.has_graphs {
            NQuadsParser::new().for_slice(line).try_fold(None, |_, quad| quad.map(Some))
        } else {
            let mut triples = NTriplesParser::new().for_slice(line);
            triples.try_fold(None, |_, triple| Ok(Some(triple?.in_graph(GraphName::DefaultGraph))))
        }
    }

    fn explain(&self, error: &TurtleSyntaxError, line: &[u8], number: u64) -> Fault {
        let message = error.message().replace("end of file", "end of line");
        let fault = Fault::at(number, error.location().start.column + 1, message);
        let turtle = TurtleParser::new().with_base_iri("file:///").expect("that is an IRI");
        if !self.has_graphs && NQuadsParser::new().for_slice(line).all(|quad| quad.is_ok()) {
            fault.hint("The line is N-Quads: give --format nq --merge-graphs.")
        } else if is_directive(line) || turtle.for_slice(line).all(|triple| triple.is_ok()) {
            fault.hint("The line would do in Turtle: give --format ttl.")
        } else {
            fault
        }
    }
}

/// Splits `S P O .` with no escapes in it. Each term's first byte makes it an IRI, a blank node or
/// a literal, so `canonicalize` cannot take it for a name or a number, and checks the rest.
fn split(line: &str) -> Option<[&str; 3]> {
    let (subject, rest) = iri(line).or_else(|| blank_node(line))?;
    let (predicate, rest) = iri(gap(rest))?;
    let rest = gap(rest);
    let (object, rest) = iri(rest).or_else(|| literal(rest)).or_else(|| blank_node(rest))?;
    (gap(rest) == ".").then_some([subject, predicate, object])
}

fn gap(text: &str) -> &str {
    text.strip_prefix([' ', '\t']).unwrap_or(text)
}

fn iri(text: &str) -> Option<(&str, &str)> {
    let inside = memchr(b'>', text.strip_prefix('<')?.as_bytes())?;
    Some(text.split_at(inside + 2))
}

fn blank_node(text: &str) -> Option<(&str, &str)> {
    let label = text.strip_prefix("_:")?.bytes();
    let length = label.take_while(|&byte| byte.is_ascii_alphanumeric() || byte == b'_').count();
    (length > 0).then(|| text.split_at(2 + length))
}

fn literal(text: &str) -> Option<(&str, &str)> {
    let quoted = 2 + memchr(b'"', text.strip_prefix('"')?.as_bytes())?;
    let rest = &text[quoted..];
    let suffix = if let Some(tag) = rest.strip_prefix('@') {
        1 + tag.bytes().take_while(|&byte| byte.is_ascii_alphanumeric() || byte == b'-').count()
    } else if let Some(datatype) = rest.strip_prefix("^^") {
        // RDF forbids rdf:langString and rdf:dirLangString without a language.
        2 + iri(datatype).filter(|(iri, _)| !iri.ends_with("angString>"))?.0.len()
    } else {
        0
    };
    Some(text.split_at(quoted + suffix))
}

#[cfg(test)]
mod tests;

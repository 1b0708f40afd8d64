//! Turtle and TriG, through oxttl.
//!
//! The parser is fed a line at a time, and a statement's triples wait until it has ended.
//! A lenient load can then set a broken statement aside whole, and start a new parser after it:
//! oxttl's own recovery drops text without saying which. It also leaves the checking of terms to
//! the intake, so that a bad IRI costs only the triples that it is in.

mod outline;
mod parser;

use anyhow::Result;

use oxrdf::{Quad, TermRef};

use self::outline::Outline;
use self::parser::Parser;
use super::fault::Fault;
use super::format::is_directive;
use super::intake::Intake;
use super::lines::Lines;
use crate::input::Stream;
use crate::input::encoding::without_mark;

/// Room for the longest term with many escapes in it.
const MAX_STALL_BYTES: usize = 64 << 20;
/// How much of one statement waits for its end.
const HELD_BYTES: usize = 4 << 20;

pub fn read(input: Stream<'_>, has_graphs: bool, intake: &mut Intake) -> Result<()> {
    let mut reader = Reader {
        lines: Lines::new(input, intake.encoding),
        parser: Parser::new(has_graphs, intake.settings.lenient, intake.base, &[]),
        lines_before: 0,
        outline: Outline::default(),
        statement: Statement::default(),
    };
    loop {
        let start = reader.statement.text.len();
        let more = reader.lines.read(&mut reader.statement.text)?;
        match reader.parse(start, more, intake)? {
            Some(fault) => reader.recover(fault, start, intake)?,
            None if !more || reader.is_settled(start) => {
                reader.statement.release(intake)?;
                reader.statement = Statement::default();
            }
            None => {}
        }
        if !more {
            return Ok(());
        }
    }
}

struct Reader<'a> {
    lines: Lines<'a>,
    parser: Parser,
    /// The lines that earlier parsers read.
    lines_before: u64,
    outline: Outline,
    statement: Statement,
}

#[derive(Default)]
struct Statement {
    text: Vec<u8>,
    /// What it has yielded and not yet released, each with its line, and about their size.
    quads: Vec<(Quad, u64)>,
    quad_bytes: usize,
    /// How much of the text had been parsed at the last triple, and how much has been by now.
    yielded: usize,
    parsed: usize,
    /// The line on which the rest starts.
    unparsed_line: u64,
    opens_graph: bool,
}

impl Reader<'_> {
    /// Parses the text from `start` on, and returns its first fault.
    fn parse(&mut self, start: usize, more: bool, intake: &mut Intake) -> Result<Option<Fault>> {
        let Self { lines, parser, lines_before, outline, statement } = self;
        // Files that are joined keep their byte-order marks.
        let piece =
            if start == 0 { without_mark(&statement.text) } else { &statement.text[start..] };
        outline.read(piece);
        statement.opens_graph |= outline.opened_graph;
        if let Err(fault) = lines.check(piece) {
            return Ok(Some(fault));
        }
        // The lenient parser would go on to the next quote, many statements later.
        if outline.left_open && intake.settings.lenient {
            return Ok(Some(Fault::on(
                lines.number(),
                "a quote or an IRI is not closed on its line",
            )));
        }
        parser.feed(piece, more);
        if statement.parsed == start {
            statement.unparsed_line = lines.number();
        }
        // oxttl reads an unfinished token from its start each time, so a long one is not tried
        // again for each line.
        let end = statement.text.len();
        let (stalled, unparsed) = (end - statement.yielded, end - statement.parsed);
        if more && !outline.closed_long_string && stalled > (8 << 10).max(unparsed * 32) {
            return Ok(None);
        }
        statement.parsed = end;
        while let Some(quad) = parser.next() {
            match quad {
                Ok(quad) => statement.hold(quad, intake)?,
                Err(error) => {
                    let place = error.location().start;
                    let line = (*lines_before + place.line + 1).min(lines.number());
                    return Ok(Some(Fault::at(line, place.column + 1, error.message())));
                }
            }
        }
        if end - statement.yielded > MAX_STALL_BYTES {
            let message = "a term up to here is over the limit of 16 MiB, or has no closing quote";
            return Err(Fault::on(lines.number(), message).into());
        }
        Ok(None)
    }

    /// Whether the statement's text can be forgotten, now that it has the line from `start` on.
    fn is_settled(&self, start: usize) -> bool {
        let Statement { ref text, yielded, parsed, .. } = self.statement;
        let line = text[start..].trim_ascii_start();
        if parsed < text.len() {
            false
        } else if yielded > 0 {
            yielded > HELD_BYTES || self.outline.ends_statement(line)
        } else {
            start == 0 && (matches!(line, [] | [b'#', ..]) || is_directive(line))
        }
    }

    /// Rejects the statement up to its end, and starts afresh.
    fn recover(&mut self, fault: Fault, mut start: usize, intake: &mut Intake) -> Result<()> {
        let mut statement = std::mem::take(&mut self.statement);
        while intake.settings.lenient
            && !(self.lines.ended() && self.outline.ends_statement(&statement.text[start..]))
        {
            start = statement.text.len();
            if start > MAX_STALL_BYTES {
                return Err(fault.into());
            } else if !self.lines.read(&mut statement.text)? {
                break;
            }
            self.outline.read(&statement.text[start..]);
            statement.opens_graph |= self.outline.opened_graph;
        }
        let has_graphs = matches!(self.parser, Parser::TriG(_));
        // A new parser is in no graph. It must not merge one unasked, and is surprised by its end.
        if has_graphs && !intake.settings.merge_graphs && statement.opens_graph {
            return Err(fault.into());
        }
        if !(has_graphs && self.lines_before > 0 && statement.text.trim_ascii() == b"}") {
            intake.reject(fault, &statement.text)?;
        }
        (self.parser, self.lines_before) = (self.parser.successor(), self.lines.number());
        Ok(())
    }
}

impl Statement {
    fn hold(&mut self, quad: Quad, intake: &mut Intake) -> Result<()> {
        let size = |term: TermRef<'_>| match term {
            TermRef::NamedNode(iri) => iri.as_str().len(),
            TermRef::BlankNode(node) => node.as_str().len(),
            TermRef::Literal(text) => text.value().len() + text.datatype().as_str().len(),
        };
        self.quad_bytes += size(quad.subject.as_ref().into()) + size(quad.object.as_ref());
        self.quad_bytes += quad.predicate.as_str().len() + size_of::<Quad>();
        self.quads.push((quad, self.unparsed_line));
        self.yielded = self.parsed;
        if self.quad_bytes > HELD_BYTES { self.release(intake) } else { Ok(()) }
    }

    fn release(&mut self, intake: &mut Intake) -> Result<()> {
        self.quad_bytes = 0;
        let is_valid_rdf = !intake.settings.lenient;
        self.quads
            .drain(..)
            .try_for_each(|(quad, line)| intake.push_quad(quad, is_valid_rdf, |_| line))
    }
}

#[cfg(test)]
mod tests;

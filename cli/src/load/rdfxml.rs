//! RDF/XML, through oxrdfxml.
//!
//! That parser takes a file that is cut short for a whole one, knows only UTF-8, expands entities
//! without limit, keeps carriage returns and refuses text with a comment or CDATA in it. So it
//! reads the XML only after `Tidy` has seen to all of those.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Cursor, Read};

use anyhow::Result;
use oxrdf::GraphName;
use oxrdfxml::{RdfXmlParseError, RdfXmlParser};
use quick_xml::escape::escape;
use quick_xml::events::Event;

use super::fault::Fault;
use super::intake::Intake;
use super::lines::Lines;
use super::window::Window;
use crate::input::Stream;

/// Room for the longest term with many escapes in it.
const MAX_TEXT_BYTES: usize = 64 << 20;
const MAX_ENTITY_BYTES: usize = 1 << 20;
const MAX_DEPTH: usize = 10_000;

pub fn read(input: Stream<'_>, intake: &mut Intake) -> Result<()> {
    let window = Window::new(Lines::new(input, intake.encoding));
    let tidy = Tidy {
        reader: quick_xml::Reader::from_reader(BufReader::new(window.clone())),
        window: window.clone(),
        entities: Entities::default(),
        depth: None,
        output: Cursor::default(),
    };
    // The intake checks the terms, so that a bad one need not end the load.
    let mut parser = RdfXmlParser::new().lenient();
    if let Some(base) = intake.base {
        parser = parser.with_base_iri(base)?;
    }
    for triple in parser.for_reader(tidy) {
        let triple = triple.map_err(|error| match error {
            RdfXmlParseError::Io(error) => anyhow::Error::from(error),
            RdfXmlParseError::Syntax(error) => Fault::on(window.line(), error).into(),
        })?;
        intake
            .push_quad(triple.in_graph(GraphName::DefaultGraph), false, |bad| window.locate(bad))?;
        window.spend();
    }
    Ok(())
}

/// Rewrites XML as nothing but tags and plain text.
struct Tidy<'a> {
    reader: quick_xml::Reader<BufReader<Window<'a>>>,
    window: Window<'a>,
    entities: Entities,
    /// How many elements are open, once any has been.
    depth: Option<usize>,
    output: Cursor<Vec<u8>>,
}

impl Tidy<'_> {
    /// The text up to the end of the next tag.
    fn next_tag(&mut self) -> io::Result<String> {
        let (mut text, mut buffer) = (String::new(), Vec::new());
        loop {
            buffer.clear();
            let event = self.reader.read_event_into(&mut buffer).map_err(|error| {
                match RdfXmlParseError::from(error) {
                    RdfXmlParseError::Io(error) => error,
                    RdfXmlParseError::Syntax(error) => self.fault(error),
                }
            })?;
            if self.rewrite(&event, &mut text).map_err(|message| self.fault(message))? {
                return Ok(text);
            }
        }
    }

    /// Returns whether the event is a tag or the end.
    fn rewrite(&mut self, event: &Event<'_>, text: &mut String) -> Result<bool, &'static str> {
        let content = String::from_utf8_lossy(event).replace("\r\n", "\n").replace('\r', "\n");
        let depth = self.depth.unwrap_or(0);
        match event {
            Event::Text(_) => self.entities.expand(&content, text, MAX_TEXT_BYTES)?,
            Event::CData(_) => text.push_str(&escape(&content)),
            Event::DocType(_) => self.entities.declare(&content)?,
            Event::Comment(_) | Event::Decl(_) | Event::PI(_) => {}
            Event::Start(tag) if depth == 0 && tag.name().as_ref() == b"Ontology" => {
                return Err("this is OWL/XML: save the ontology as RDF/XML or Turtle");
            }
            Event::Start(_) if depth >= MAX_DEPTH => return Err("elements nest over 10,000 deep"),
            Event::Start(_) | Event::Empty(_) => {
                let is_open = matches!(event, Event::Start(_));
                self.depth = Some(depth + usize::from(is_open));
                text.push('<');
                self.entities.expand(&content.replace(['\n', '\t'], " "), text, MAX_TEXT_BYTES)?;
                text.push_str(if is_open { ">" } else { "/>" });
            }
            Event::End(_) => {
                self.depth = Some(depth.saturating_sub(1));
                text.extend(["</", &content, ">"]);
            }
            Event::Eof if self.depth == Some(0) => {}
            Event::Eof => return Err("the XML ends too soon: the file is truncated"),
        }
        Ok(matches!(event, Event::Start(_) | Event::Empty(_) | Event::End(_) | Event::Eof))
    }

    fn fault(&self, message: impl ToString) -> io::Error {
        io::Error::other(Fault::on(self.window.line(), message))
    }
}

impl Read for Tidy<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.output.fill_buf()?.is_empty() {
            self.output = Cursor::new(self.next_tag()?.into_bytes());
        }
        self.output.read(buffer)
    }
}

/// The entities whose text is in the document. An external one stays undefined, and is never read.
#[derive(Default)]
struct Entities {
    values: HashMap<String, String>,
    bytes: usize,
}

impl Entities {
    fn declare(&mut self, doctype: &str) -> Result<(), &'static str> {
        let mut parts = doctype.split("<!--");
        let uncommented =
            parts.next().into_iter().chain(parts.filter_map(|p| p.split("-->").nth(1)));
        let doctype: String = uncommented.collect();
        for (name, raw) in doctype.split("<!ENTITY").skip(1).filter_map(definition) {
            let mut value = String::new();
            self.expand(raw, &mut value, MAX_ENTITY_BYTES)?;
            self.bytes += name.len() + value.len();
            if self.bytes > MAX_ENTITY_BYTES {
                return Err("the entities expand to over 1 MiB");
            }
            // The value may be used inside either kind of quotes.
            let value = value.replace('"', "&quot;").replace('\'', "&apos;");
            self.values.entry(name.into()).or_insert(value);
        }
        Ok(())
    }

    /// Appends `raw` with these entities replaced. Other references are left to the parser.
    fn expand(&self, raw: &str, text: &mut String, limit: usize) -> Result<(), &'static str> {
        let mut parts = raw.split('&');
        text.extend(parts.next());
        for part in parts {
            let known =
                part.split_once(';').and_then(|(name, rest)| Some((self.values.get(name)?, rest)));
            text.extend(known.map_or(["&", part], |(value, rest)| [value, rest]));
            if text.len() > limit {
                return Err("entities expand to over 1 MiB each, or a term to over 16 MiB");
            }
        }
        Ok(())
    }
}

/// The name and the value in ` name "value">`.
fn definition(text: &str) -> Option<(&str, &str)> {
    let (name, rest) = text.trim_start().split_once(char::is_whitespace)?;
    let rest = rest.trim_start();
    let quote = rest.chars().next().filter(|quote| matches!(quote, '"' | '\''))?;
    Some((name, rest[1..].split_once(quote)?.0))
}

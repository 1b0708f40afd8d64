//! JSON-LD, through oxjsonld. Nothing is ever fetched.
//!
//! Left to itself, that parser drops a triple with an invalid IRI and says nothing, as the standard
//! tells it to. So it is told to check nothing, and the intake does.

use std::io::{self, ErrorKind, Read};
use std::sync::{Arc, OnceLock};

use anyhow::Result;
use oxjsonld::{JsonLdParseError, JsonLdParser};
use oxrdf::{BlankNode, NamedOrBlankNode, Quad, Term};

use super::fault::Fault;
use super::intake::Intake;
use super::lines::Lines;
use super::spelling::may_be_random;
use super::window::Window;
use crate::input::Stream;
use crate::spill::SpillMap;

/// The parser recurses, and copies what is inside, at each level.
const MAX_DEPTH: usize = 256;

pub fn read(input: Stream<'_>, intake: &mut Intake) -> Result<()> {
    let window = Window::new(Lines::new(input, intake.encoding));
    let mut parser = JsonLdParser::new().lenient();
    if let Some(base) = intake.base {
        parser = parser.with_base_iri(base)?;
    }
    let remote = Arc::new(OnceLock::<String>::new());
    let wanted = remote.clone();
    let input = Shallow { window: window.clone(), depth: 0, in_string: false, escaped: false };
    let parser = parser.for_reader(input).with_load_document_callback(move |url, _| {
        _ = wanted.set(url.into());
        Err("nothing is fetched".into())
    });

    let mut unmapped = Unmapped { first: None, nodes: SpillMap::new(std::env::temp_dir()) };
    for quad in parser {
        let quad = quad.map_err(|error| explain(error, remote.get(), &window))?;
        if !unmapped.drops(&quad)? {
            intake.push_quad(quad, false, |bad| window.locate(bad))?;
        }
        window.spend();
    }
    if let Some(key) = unmapped.first {
        intake.outlet.warn(&format!("keys that no @context defines are left out, such as {key:?}"));
    }
    Ok(())
}

fn explain(error: JsonLdParseError, remote: Option<&String>, window: &Window) -> anyhow::Error {
    let fault = match (error, remote) {
        (_, Some(url)) => Fault::on(
            window.locate(url),
            format!("the context {url} is remote, and is not fetched"),
        )
        .hint("Download it, and put its content in the place of its address."),
        (JsonLdParseError::Io(error), _) if error.kind() == ErrorKind::OutOfMemory => {
            let message =
                "a string is over JSON-LD's limit of 8 MiB; in other formats it is 16 MiB";
            Fault::on(window.line(), message)
        }
        (JsonLdParseError::Io(error), _) => return error.into(),
        (JsonLdParseError::Syntax(error), _) => match error.location() {
            Some(place) => {
                let message = error.to_string();
                let message = message.split_once(": ").map_or(message.as_str(), |(_, cause)| cause);
                Fault::at(place.start.line + 1, place.start.column + 1, message)
            }
            None => Fault::on(window.line(), format!("in the object that ends here: {error}")),
        },
    };
    fault.into()
}

/// A key that stands for no IRI is no mistake: JSON-LD leaves it out, with what is inside it.
struct Unmapped {
    first: Option<String>,
    /// The nodes without an `@id` inside such keys.
    nodes: SpillMap<16>,
}

impl Unmapped {
    fn drops(&mut self, quad: &Quad) -> io::Result<bool> {
        let key = |node: &BlankNode| {
            node.as_ref().unique_id().filter(|_| may_be_random(node)).map(u128::to_le_bytes)
        };
        let is_inside = match &quad.subject {
            NamedOrBlankNode::BlankNode(node) => key(node).map(|key| self.nodes.get(&key)),
            NamedOrBlankNode::NamedNode(_) => None,
        };
        let predicate = quad.predicate.as_str();
        if !predicate.contains(':') {
            self.first.get_or_insert_with(|| predicate.chars().take(80).collect());
        } else if is_inside.transpose()?.flatten().is_none() {
            return Ok(false);
        }
        if let Term::BlankNode(node) = &quad.object
            && let Some(key) = key(node)
        {
            self.nodes.insert(key, 0)?;
        }
        Ok(true)
    }
}

/// Refuses JSON that nests too deeply.
struct Shallow<'a> {
    window: Window<'a>,
    depth: usize,
    in_string: bool,
    escaped: bool,
}

impl Read for Shallow<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.window.read(buffer)?;
        for &byte in &buffer[..read] {
            match byte {
                _ if self.escaped => self.escaped = false,
                b'\\' => self.escaped = true,
                b'"' => self.in_string = !self.in_string,
                _ if self.in_string => {}
                b'{' | b'[' if self.depth == MAX_DEPTH => {
                    let message = format!("the JSON nests over {MAX_DEPTH} deep");
                    return Err(io::Error::other(Fault::on(self.window.line(), message)));
                }
                b'{' | b'[' => self.depth += 1,
                b'}' | b']' => self.depth = self.depth.saturating_sub(1),
                _ => {}
            }
        }
        Ok(read)
    }
}

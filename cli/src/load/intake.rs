//! Where the reader of every format puts one file's triples and its faults.

use anyhow::Result;
use encoding_rs::Encoding;
use oxrdf::vocab::xsd;
use oxrdf::{GraphName, Literal, NamedOrBlankNode, Quad, Term, TermRef};
use tercet_client::Batch;

use super::fault::Fault;
use super::settings::Settings;
use super::spelling::Speller;

const BATCH_BYTES: usize = 4 << 20;

/// What becomes of the things that are taken in.
pub trait Outlet {
    /// Takes a batch that is not empty, and the line on which it ended if the format can tell.
    fn send(&mut self, batch: Batch, line: Option<u64>) -> Result<()>;
    fn reject(&mut self, fault: &Fault, text: &[u8]) -> Result<()>;
    fn warn(&mut self, message: &str);
}

pub struct Intake<'a> {
    pub settings: &'a Settings,
    pub batch_size: usize,
    pub base: Option<&'a str>,
    /// What the text was decoded from.
    pub encoding: &'static Encoding,
    pub speller: Speller,
    pub outlet: &'a mut dyn Outlet,
}

impl Intake<'_> {
    /// Takes a parsed statement. `locate` is given the text of a bad term, and returns its line.
    pub fn push_quad(
        &mut self,
        mut quad: Quad,
        is_valid_rdf: bool,
        locate: impl Fn(&str) -> u64,
    ) -> Result<()> {
        self.check_graph(&quad, || match &quad.graph_name {
            GraphName::NamedNode(name) => locate(name.as_str()),
            _ => locate("@graph"),
        })?;
        if let NamedOrBlankNode::BlankNode(node) = &mut quad.subject {
            self.speller.relabel(node)?;
        }
        match &mut quad.object {
            Term::BlankNode(node) => self.speller.relabel(node)?,
            // That is how XML takes back the language of an outer element.
            Term::Literal(literal) if literal.language() == Some("") => {
                *literal = Literal::new_simple_literal(literal.value());
            }
            _ => {}
        }
        match self.speller.push_parsed(quad.as_ref().into(), is_valid_rdf) {
            Ok(()) => self.send_if_full(None),
            Err((term, error)) => {
                let text = format!("{} {} {} .", quad.subject, quad.predicate, quad.object);
                self.reject(Fault::on(locate(likely_culprit(term)), error), text.as_bytes())
            }
        }
    }

    /// Even a lenient load stops at a named graph: merging graphs cannot be undone.
    pub fn check_graph(&self, quad: &Quad, line: impl FnOnce() -> u64) -> Result<(), Fault> {
        if self.settings.merge_graphs || quad.graph_name.is_default_graph() {
            return Ok(());
        }
        let message = format!("this is in the named graph {}", quad.graph_name);
        Err(Fault::on(line(), message)
            .hint("The store has one graph. To load every graph into it, give --merge-graphs."))
    }

    /// Sets the text aside if the load is lenient, and otherwise fails.
    pub fn reject(&mut self, fault: Fault, text: &[u8]) -> Result<()> {
        // The parsers of Turtle and XML, and the store, all have this word for a relative IRI.
        let fault = if self.base.is_none() && fault.message.contains(" scheme ") {
            fault.hint("To resolve relative IRIs, give --base.")
        } else {
            fault
        };
        if self.settings.lenient {
            self.outlet.reject(&fault, text)
        } else {
            Err(fault.hint("--lenient sets such faults aside, and loads the rest.").into())
        }
    }

    pub fn send(&mut self, batch: Batch, line: Option<u64>) -> Result<()> {
        if batch.is_empty() { Ok(()) } else { self.outlet.send(batch, line) }
    }

    pub fn send_if_full(&mut self, line: Option<u64>) -> Result<()> {
        let batch = self.speller.batch();
        if batch.len() < self.batch_size && batch.bytes() < BATCH_BYTES {
            return Ok(());
        }
        let batch = self.speller.take();
        self.send(batch, line)
    }

    pub fn finish(mut self) -> Result<()> {
        let batch = self.speller.take();
        self.send(batch, None)
    }
}

/// The part of a bad term to look for in its file.
fn likely_culprit(term: TermRef<'_>) -> &str {
    match term {
        TermRef::NamedNode(iri) => iri.as_str(),
        TermRef::BlankNode(node) => node.as_str(),
        TermRef::Literal(literal) => match literal.language() {
            Some(language) => language,
            None if literal.datatype() == xsd::STRING => literal.value(),
            None => literal.datatype().as_str(),
        },
    }
}

/// The batches that a reader makes in a strict load with no base IRI.
#[cfg(test)]
pub fn collect(
    batch_size: usize,
    read: impl FnOnce(&mut Intake) -> Result<()>,
) -> Result<Vec<Batch>, Fault> {
    struct Batches(Vec<Batch>);

    impl Outlet for Batches {
        fn send(&mut self, batch: Batch, _: Option<u64>) -> Result<()> {
            self.0.push(batch);
            Ok(())
        }

        fn reject(&mut self, fault: &Fault, _: &[u8]) -> Result<()> {
            panic!("a strict load set aside {fault}")
        }

        fn warn(&mut self, _: &str) {}
    }

    let (settings, mut batches) = (Settings::default(), Batches(Vec::new()));
    let mut intake = Intake {
        settings: &settings,
        batch_size,
        base: None,
        encoding: encoding_rs::UTF_8,
        speller: Speller::new(0),
        outlet: &mut batches,
    };
    let result = read(&mut intake).and_then(|()| intake.finish());
    result.map_err(|error| Fault::within(&error).unwrap().clone())?;
    Ok(batches.0)
}

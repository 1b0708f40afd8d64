//! The RDF formats, a batch at a time. With one graph, N-Quads is N-Triples and TriG is Turtle.

use anyhow::{Context, Result};
use oxrdf::vocab::xsd;
use oxrdf::{BlankNode, NamedNode, Term, Triple};
use oxttl::TurtleSerializer;
use oxttl::turtle::LowLevelTurtleSerializer;
use serde_json::{Value, json};
use tercet_client::{Batch, TermRef};
use tercet_model::Position;
use tercet_sparql::RdfXmlWriter;

use super::Format;
use crate::format::{TripleFormat, TripleFormatter};

pub enum Writer {
    NTriples,
    Turtle(Box<LowLevelTurtleSerializer>),
    Xml(RdfXmlWriter),
    JsonLd { started: bool },
}

impl Writer {
    /// `None` for a format that is not text.
    pub fn new(format: Format) -> Option<Self> {
        Some(match format {
            Format::Nt | Format::Nq => Self::NTriples,
            Format::Ttl | Format::Trig => Self::Turtle(TurtleSerializer::new().low_level().into()),
            Format::Rdfxml => Self::Xml(RdfXmlWriter::default()),
            Format::Jsonld => Self::JsonLd { started: false },
            Format::Hdf5 => return None,
        })
    }

    pub fn start(&self) -> &'static str {
        match self {
            Self::NTriples | Self::Turtle(_) => "",
            Self::Xml(_) => RdfXmlWriter::start(),
            Self::JsonLd { .. } => "[",
        }
    }

    pub fn batch(&mut self, batch: &Batch) -> Result<String> {
        let triples = batch.iter().map(to_rdf);
        let mut text = String::new();
        match self {
            Self::NTriples => text = TripleFormatter::new(TripleFormat::Nt).batch(batch),
            Self::Turtle(serializer) => {
                let mut bytes = Vec::new();
                for triple in triples {
                    serializer.serialize_triple(&triple?, &mut bytes)?;
                }
                text = String::from_utf8(bytes)?;
            }
            Self::Xml(writer) => {
                for triple in triples {
                    writer.write(triple?, &mut text)?;
                }
            }
            Self::JsonLd { started } => {
                for triple in triples {
                    text += if std::mem::replace(started, true) { ",\n" } else { "\n" };
                    text += &node_object(&triple?).to_string();
                }
            }
        }
        Ok(text)
    }

    /// What follows a complete export.
    pub fn end(self) -> Result<String> {
        Ok(match self {
            Self::NTriples => String::new(),
            Self::Turtle(mut serializer) => {
                let mut bytes = Vec::new();
                serializer.finish(&mut bytes)?;
                String::from_utf8(bytes)?
            }
            Self::Xml(writer) => writer.end(),
            Self::JsonLd { .. } => "\n]\n".into(),
        })
    }
}

/// The triple that N-Triples would write.
fn to_rdf(triple: tercet_client::Triple<TermRef<'_>>) -> Result<Triple> {
    let term = |position: Position, term: TermRef<'_>| -> Result<Term> {
        // A subject written as a bare CID can turn out to be a literal's.
        let bare = position.check(term).err().map(|_| tercet_client::Term::from(term.cid()));
        let spelling = bare.as_ref().map_or(term, |bare| bare.as_ref()).to_rdf();
        Ok(if let Some(iri) = spelling.strip_prefix('<').and_then(|iri| iri.strip_suffix('>')) {
            NamedNode::new_unchecked(iri).into()
        } else if let Some(label) = spelling.strip_prefix("_:") {
            BlankNode::new_unchecked(label).into()
        } else {
            Term::Literal(spelling.parse()?)
        })
    };
    Triple::from_terms(
        term(Position::Subject, triple.subject)?,
        term(Position::Predicate, triple.predicate)?,
        term(Position::Object, triple.object)?,
    )
    .context("a triple is not RDF")
}

/// One triple in expanded JSON-LD. A reader needs no context, and need not hold the whole array.
fn node_object(triple: &Triple) -> Value {
    let value = |term: oxrdf::TermRef<'_>| match term {
        oxrdf::TermRef::NamedNode(iri) => json!({"@id": iri.as_str()}),
        oxrdf::TermRef::BlankNode(node) => json!({"@id": node.to_string()}),
        oxrdf::TermRef::Literal(literal) => match (literal.language(), literal.datatype()) {
            (Some(language), _) => json!({"@language": language, "@value": literal.value()}),
            (None, xsd::STRING) => json!({"@value": literal.value()}),
            (None, datatype) => json!({"@type": datatype.as_str(), "@value": literal.value()}),
        },
    };
    let mut node = value(triple.subject.as_ref().into());
    node[triple.predicate.as_str()] = json!([value(triple.object.as_ref())]);
    node
}

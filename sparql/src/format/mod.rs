//! The formats of answers.

mod rdf_xml;

use std::io::{self, Write};

use oxrdf::vocab::xsd;
use oxrdf::{Literal, LiteralRef, NamedOrBlankNodeRef, TermRef, TripleRef, Variable};
use oxrdfio::{JsonLdProfileSet, RdfFormat, RdfSerializer, WriterQuadSerializer};
use sparesults::{QueryResultsFormat, QueryResultsSerializer, WriterSolutionsSerializer};
use tercet_model::{Position, Term, Triple};

pub use self::rdf_xml::RdfXmlWriter;
use self::rdf_xml::is_xml;
use crate::value::{Rdf, Value};
use crate::{Error, Result};

/// How an answer is written.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[expect(missing_docs, reason = "their names say all")]
pub enum Format {
    Json,
    Xml,
    Csv,
    Tsv,
    Turtle,
    NTriples,
    RdfXml,
    JsonLd,
}

impl Format {
    pub(crate) const OF_SOLUTIONS: [Self; 4] = [Self::Json, Self::Xml, Self::Tsv, Self::Csv];
    pub(crate) const OF_GRAPHS: [Self; 4] =
        [Self::Turtle, Self::NTriples, Self::RdfXml, Self::JsonLd];

    /// Its media type, and then others that clients use for it.
    pub fn media_types(self) -> &'static [&'static str] {
        match self {
            Self::Json => &["application/sparql-results+json", "application/json"],
            Self::Xml => &["application/sparql-results+xml", "application/xml", "text/xml"],
            Self::Csv => &["text/csv"],
            Self::Tsv => &["text/tab-separated-values"],
            Self::Turtle => {
                &["text/turtle", "application/x-turtle", "application/turtle", "text/n3"]
            }
            Self::NTriples => &["application/n-triples", "text/plain", "application/n-quads"],
            Self::RdfXml => &["application/rdf+xml", "application/xml", "text/xml"],
            Self::JsonLd => &["application/ld+json", "application/json"],
        }
    }

    fn of_results(self) -> QueryResultsSerializer {
        QueryResultsSerializer::from_format(match self {
            Self::Xml => QueryResultsFormat::Xml,
            Self::Csv => QueryResultsFormat::Csv,
            Self::Tsv => QueryResultsFormat::Tsv,
            _ => QueryResultsFormat::Json,
        })
    }

    /// Refuses a term that would make the whole document ill-formed.
    fn check(self, term: TermRef<'_>) -> Result<()> {
        let (Self::Xml, TermRef::Literal(literal)) = (self, term) else { return Ok(()) };
        literal.value().chars().find(|&c| !is_xml(c)).map_or(Ok(()), |barred| {
            let code = u32::from(barred);
            Err(Error::Refused(format!(
                "a literal has U+{code:04X}, which XML cannot hold; ask for another format"
            )))
        })
    }
}

/// Whether a spreadsheet would run a cell with this text.
fn is_formula(literal: LiteralRef<'_>) -> bool {
    let text = literal.value();
    let is_number = || {
        text.parse::<f64>().is_ok_and(f64::is_finite)
            || literal.datatype() != xsd::STRING && text == "-INF"
    };
    text.starts_with(['=', '+', '-', '@', '\t', '\r']) && !is_number()
}

pub fn write_boolean(format: Format, truth: bool, out: &mut dyn Write) -> Result<()> {
    Ok(format.of_results().serialize_boolean_to_writer(out, truth).map(drop)?)
}

pub struct SolutionWriter<'a> {
    format: Format,
    variables: &'a [Variable],
    sink: Sink<'a>,
}

enum Sink<'a> {
    Library(Box<WriterSolutionsSerializer<Box<dyn Write + 'a>>>),
    /// A cell of TSV is a term as it is stored, so it needs no parsing.
    Tsv(&'a mut dyn Write),
}

/// sparesults leaves a carriage return bare, and an XML parser would take it for a line feed.
struct KeepingReturns<'a>(&'a mut dyn Write);

impl Write for KeepingReturns<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match bytes.iter().position(|&byte| byte == b'\r') {
            Some(0) => self.0.write_all(b"&#13;").map(|()| 1),
            end => self.0.write(&bytes[..end.unwrap_or(bytes.len())]),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

impl<'a> SolutionWriter<'a> {
    pub fn new(format: Format, variables: &'a [Variable], out: &'a mut dyn Write) -> Result<Self> {
        let sink = if format == Format::Tsv {
            let names: Vec<_> = variables.iter().map(Variable::to_string).collect();
            writeln!(out, "{}", names.join("\t"))?;
            Sink::Tsv(out)
        } else {
            let out: Box<dyn Write> =
                if format == Format::Xml { Box::new(KeepingReturns(out)) } else { Box::new(out) };
            Sink::Library(Box::new(
                format.of_results().serialize_solutions_to_writer(out, variables.into())?,
            ))
        };
        Ok(Self { format, variables, sink })
    }

    pub fn write<'v>(&mut self, cells: impl Iterator<Item = Option<&'v Value>>) -> Result<()> {
        match &mut self.sink {
            Sink::Tsv(out) => {
                for (index, cell) in cells.enumerate() {
                    out.write_all(if index == 0 { b"" } else { b"\t" })?;
                    cell.map_or(Ok(()), |value| write_cell(value, out))?;
                }
                Ok(out.write_all(b"\n")?)
            }
            Sink::Library(writer) => {
                let mut terms = Vec::with_capacity(self.variables.len());
                for (variable, value) in self.variables.iter().zip(cells) {
                    let Some(rdf) = value.map(Value::rdf) else { continue };
                    self.format.check(rdf.get())?;
                    terms.push(match rdf.get() {
                        TermRef::Literal(text)
                            if self.format == Format::Csv && is_formula(text) =>
                        {
                            (
                                variable,
                                Rdf::Owned(Literal::from(format!("'{}", text.value())).into()),
                            )
                        }
                        _ => (variable, rdf),
                    });
                }
                Ok(writer.serialize(terms.iter().map(|(variable, rdf)| (*variable, rdf.get())))?)
            }
        }
    }

    pub fn finish(self) -> Result<()> {
        match self.sink {
            Sink::Library(writer) => Ok(writer.finish().map(drop)?),
            Sink::Tsv(_) => Ok(()),
        }
    }
}

fn write_cell(value: &Value, out: &mut dyn Write) -> io::Result<()> {
    let spelling = value.term().to_rdf();
    if value.is_literal()
        && let TermRef::Literal(literal) = value.rdf().get()
    {
        // Turtle's short form of a number is the same term, and a number to a spreadsheet.
        let is_typed = literal.language().is_none() && literal.datatype() != xsd::STRING;
        if is_typed && literal.value().parse::<Term>().is_ok_and(|bare| bare.as_str() == spelling) {
            return out.write_all(literal.value().as_bytes());
        }
        // An escape is the same text to a parser, and no formula once the quotes are gone.
        if is_formula(literal) && !spelling[1..].starts_with('\\') {
            return write!(out, "\"\\u{:04X}{}", spelling.as_bytes()[1], &spelling[2..]);
        }
    }
    out.write_all(spelling.as_bytes())
}

pub enum GraphWriter<'a> {
    Library(Box<WriterQuadSerializer<&'a mut dyn Write>>),
    RdfXml(RdfXmlWriter, &'a mut dyn Write),
}

impl<'a> GraphWriter<'a> {
    pub fn new(format: Format, out: &'a mut dyn Write) -> Result<Self> {
        let syntax = match format {
            Format::RdfXml => {
                out.write_all(RdfXmlWriter::start().as_bytes())?;
                return Ok(Self::RdfXml(RdfXmlWriter::default(), out));
            }
            Format::NTriples => RdfFormat::NTriples,
            Format::JsonLd => RdfFormat::JsonLd { profile: JsonLdProfileSet::empty() },
            _ => RdfFormat::Turtle,
        };
        Ok(Self::Library(Box::new(RdfSerializer::from_format(syntax).for_writer(out))))
    }

    pub fn write(&mut self, triple: Triple<&Value>) -> Result<()> {
        // A bare CID can turn out to be a term that RDF has no room for there. It then stays a CID.
        let values = Position::ALL.map(|position| {
            let value = triple.into_array()[position as usize];
            position
                .check(value.term())
                .map_or_else(|_| Term::from(value.cid()).into(), |()| value.clone())
        });
        let [subject, predicate, object] = values.each_ref().map(Value::rdf);

        let (subject, predicate): (NamedOrBlankNodeRef, _) = match (subject.get(), predicate.get())
        {
            (TermRef::NamedNode(subject), TermRef::NamedNode(predicate)) => {
                (subject.into(), predicate)
            }
            (TermRef::BlankNode(subject), TermRef::NamedNode(predicate)) => {
                (subject.into(), predicate)
            }
            _ => unreachable!("each term suits its position"),
        };
        let (triple, mut text) = (TripleRef::new(subject, predicate, object.get()), String::new());
        match self {
            Self::Library(writer) => Ok(writer.serialize_triple(triple)?),
            Self::RdfXml(writer, out) => {
                writer.write(triple.into_owned(), &mut text)?;
                Ok(out.write_all(text.as_bytes())?)
            }
        }
    }

    pub fn finish(self) -> Result<()> {
        match self {
            Self::Library(writer) => Ok(writer.finish().map(drop)?),
            Self::RdfXml(writer, out) => Ok(out.write_all(writer.end().as_bytes())?),
        }
    }
}

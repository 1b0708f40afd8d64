//! RDF/XML, which cannot hold every triple.
//!
//! oxrdfxml's serializer does not say so. It writes malformed XML for a control character, a label
//! that starts with a digit or an IRI that ends in no name, and loses carriage returns.

use oxrdf::vocab::xsd;
use oxrdf::{NamedOrBlankNode, Term, Triple};
use quick_xml::escape::escape;

use crate::{Error, Result};

const START: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n\
    <rdf:RDF xmlns:rdf=\"http://www.w3.org/1999/02/22-rdf-syntax-ns#\">\n";
const RDF: &str = "http://www.w3.org/1999/02/22-rdf-syntax-ns#";
/// The names in that namespace that are syntax.
const RESERVED: &str = "RDF Description ID about parseType resource nodeID datatype li aboutEach aboutEachPrefix bagID";
const END_OF_SUBJECT: &str = "  </rdf:Description>\n";

fn cannot_hold(what: String) -> Error {
    Error::Refused(format!("RDF/XML cannot hold {what}\nEvery other format can: try Turtle (ttl)."))
}

/// Writes triples as RDF/XML, or refuses those that it cannot.
#[derive(Default)]
pub struct RdfXmlWriter {
    subject: Option<NamedOrBlankNode>,
}

impl RdfXmlWriter {
    /// What comes before the first triple.
    pub fn start() -> &'static str {
        START
    }

    /// Appends a triple to `text`.
    pub fn write(&mut self, triple: Triple, text: &mut String) -> Result<()> {
        let Triple { subject, predicate, object } = triple;
        let Some((namespace, name)) = split(predicate.as_str()) else {
            let cause = "it is reserved, or does not end in an XML name";
            return Err(cannot_hold(format!(
                "the predicate <{:.200}>: {cause}",
                predicate.as_str()
            )));
        };
        let rest = match &object {
            Term::NamedNode(iri) => format!(" rdf:resource=\"{}\"/>", escape(iri.as_str())),
            // The letter makes any label an XML name.
            Term::BlankNode(node) => format!(" rdf:nodeID=\"n{}\"/>", node.as_str()),
            Term::Literal(literal) => {
                if let Some(character) = literal.value().chars().find(|&c| !is_xml(c)) {
                    let (code, place) = (u32::from(character), format!("{subject} {predicate}"));
                    return Err(cannot_hold(format!("U+{code:04X}, in a literal of {place:.400}")));
                }
                let kind = match (literal.language(), literal.datatype()) {
                    (Some(language), _) => format!(" xml:lang=\"{language}\""),
                    (None, xsd::STRING) => String::new(),
                    (None, datatype) => format!(" rdf:datatype=\"{}\"", escape(datatype.as_str())),
                };
                format!("{kind}>{}</p:{name}>", escape(literal.value()).replace('\r', "&#13;"))
            }
        };
        if self.subject.as_ref() != Some(&subject) {
            let attribute = match &subject {
                NamedOrBlankNode::NamedNode(iri) => format!("about=\"{}\"", escape(iri.as_str())),
                NamedOrBlankNode::BlankNode(node) => format!("nodeID=\"n{}\"", node.as_str()),
            };
            text.extend(self.subject.replace(subject).map(|_| END_OF_SUBJECT));
            text.extend(["  <rdf:Description rdf:", &attribute, ">\n"]);
        }
        text.extend(["    <p:", name, " xmlns:p=\"", &escape(namespace), "\"", &rest, "\n"]);
        Ok(())
    }

    /// What comes after the last.
    pub fn end(self) -> String {
        format!("{}</rdf:RDF>\n", self.subject.map_or("", |_| END_OF_SUBJECT))
    }
}

pub fn is_xml(c: char) -> bool {
    matches!(c, '\t' | '\n' | '\r' | ' '..='\u{FFFD}' | '\u{10000}'..)
}

/// A predicate as a namespace and the longest name that ends it.
fn split(iri: &str) -> Option<(&str, &str)> {
    let starts_name = |c: char| {
        matches!(c, 'A'..='Z' | '_' | 'a'..='z' | '\u{C0}'..='\u{D6}' | '\u{D8}'..='\u{F6}'
            | '\u{F8}'..='\u{2FF}' | '\u{370}'..='\u{37D}' | '\u{37F}'..='\u{1FFF}'
            | '\u{200C}'..='\u{200D}' | '\u{2070}'..='\u{218F}' | '\u{2C00}'..='\u{2FEF}'
            | '\u{3001}'..='\u{D7FF}' | '\u{F900}'..='\u{FDCF}' | '\u{FDF0}'..='\u{FFFD}'
            | '\u{10000}'..='\u{EFFFF}')
    };
    let is_in_name = |c: char| {
        starts_name(c) || matches!(c, '-' | '.' | '0'..='9' | '\u{B7}' | '\u{300}'..='\u{36F}')
    };
    let tail = iri.trim_end_matches(is_in_name).len();
    let (namespace, name) = iri.split_at(tail + iri[tail..].find(starts_name)?);
    let is_reserved = namespace == "http://www.w3.org/2000/xmlns/"
        || namespace == RDF && RESERVED.split(' ').any(|reserved| reserved == name);
    (!is_reserved).then_some((namespace, name))
}

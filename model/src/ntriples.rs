//! Writes terms and triples as N-Triples that load back unchanged.

use std::borrow::Cow;
use std::fmt::Write;

use crate::syntax::{RESERVED_CID, RESERVED_NAME};
use crate::{Cid, Position, TermKind, TermRef, Triple};

impl<'a> TermRef<'a> {
    /// The term in N-Triples syntax. Names and bare CIDs become reserved `urn:tercet:` IRIs.
    pub fn to_rdf(self) -> Cow<'a, str> {
        match self.kind() {
            TermKind::Iri | TermKind::Literal | TermKind::BlankNode => self.as_str().into(),
            TermKind::Cid => cid_iri(self.cid()).into(),
            TermKind::Name => name_iri(self.as_str()).into(),
        }
    }
}

fn cid_iri(cid: Cid) -> String {
    format!("<{RESERVED_CID}{cid}>")
}

fn name_iri(name: &str) -> String {
    let mut iri = format!("<{RESERVED_NAME}");
    for byte in name.bytes() {
        if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) {
            iri.push(byte.into());
        } else {
            write!(iri, "%{byte:02X}").expect("a String takes any text");
        }
    }
    iri + ">"
}

impl Triple<TermRef<'_>> {
    /// Appends the triple as one N-Triples line.
    pub fn write_ntriples(&self, line: &mut String) {
        for (position, term) in Position::ALL.into_iter().zip(self.into_array()) {
            // A subject written as a bare CID can turn out to be a literal's. RDF has no room for
            // the literal there, so it stays a CID.
            if position.check(term).is_ok() {
                line.push_str(&term.to_rdf());
            } else {
                line.push_str(&cid_iri(term.cid()));
            }
            line.push(' ');
        }
        line.push_str(".\n");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(terms: [&str; 3]) -> String {
        let mut line = String::new();
        Triple::from(terms.map(TermRef::trusted)).write_ntriples(&mut line);
        line
    }

    #[test]
    fn names_become_reserved_iris() {
        assert_eq!(
            line(["a> <é", "<a:b>", "_:c"]),
            "<urn:tercet:name:a%3E%20%3C%C3%A9> <a:b> _:c .\n"
        );
    }

    #[test]
    fn a_literal_in_the_subject_is_written_as_its_cid() {
        let cid = Cid::of(b"\"x\"");
        assert_eq!(
            line(["\"x\"", "<a:b>", "\"x\""]),
            format!("<urn:tercet:cid:{cid}> <a:b> \"x\" .\n")
        );
    }
}

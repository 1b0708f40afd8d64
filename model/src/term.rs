//! Terms, held as their canonical spelling.

use std::fmt;
use std::str::FromStr;

use crate::syntax::{CID_PREFIX, canonical};
use crate::{Cid, TermError};

/// An IRI, a literal, a blank node, a plain name or a bare CID.
///
/// Parse one from N-Triples syntax, a bare IRI or name, a number, or `cid:HEX`. `==` compares
/// spellings; to the store, a bare CID and the text that hashes to it are also the same term.
///
/// ```
/// # use tercet_model::Term;
/// let term: Term = "http://example.org/a".parse()?;
/// assert_eq!(term.as_str(), "<http://example.org/a>");
/// assert_eq!(Term::from(term.cid()).cid(), term.cid());
/// # Ok::<(), tercet_model::TermError>(())
/// ```
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Term(Box<str>);

/// A borrowed [`Term`].
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TermRef<'a>(&'a str);

/// What a term is, and how it is spelt.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum TermKind {
    /// `<http://example.org/a>`
    Iri,
    /// `"text"`, `"text"@en` or `"1"^^<http://www.w3.org/2001/XMLSchema#integer>`
    Literal,
    /// `_:b1`
    BlankNode,
    /// `alice`
    Name,
    /// `cid:` and 64 hexadecimal digits
    Cid,
}

impl Term {
    /// The plain string literal with this value, whatever characters it holds.
    pub fn literal(value: &str) -> Result<Self, TermError> {
        oxrdf::LiteralRef::new_simple_literal(value).to_string().parse()
    }

    /// Borrows the term.
    pub fn as_ref(&self) -> TermRef<'_> {
        TermRef(&self.0)
    }

    /// The canonical spelling.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The term's identity.
    pub fn cid(&self) -> Cid {
        self.as_ref().cid()
    }
}

impl<'a> TermRef<'a> {
    /// Wraps a spelling that came from a [`Term`], a store or a validating RDF parser, unchecked.
    ///
    /// A router checks every term that it is sent, so a wrong one here cannot reach the store.
    pub fn trusted(spelling: &'a str) -> Self {
        Self(spelling)
    }

    /// The canonical spelling.
    pub fn as_str(self) -> &'a str {
        self.0
    }

    /// Copies the term.
    pub fn to_term(self) -> Term {
        Term(self.0.into())
    }

    /// What the term is.
    pub fn kind(self) -> TermKind {
        match self.0.as_bytes() {
            [b'<', ..] => TermKind::Iri,
            [b'"', ..] => TermKind::Literal,
            [b'_', b':', ..] => TermKind::BlankNode,
            [b'c', b'i', b'd', b':', ..] => TermKind::Cid,
            _ => TermKind::Name,
        }
    }

    /// The CID, if the term is nothing more than that.
    pub fn bare_cid(self) -> Option<Cid> {
        self.0.strip_prefix(CID_PREFIX)?.parse().ok()
    }

    /// The term's identity: SHA-256 of its spelling, less an IRI's brackets.
    pub fn cid(self) -> Cid {
        self.bare_cid().unwrap_or_else(|| Cid::of(self.content()))
    }

    /// What is hashed for the CID, unless the term is a bare one.
    pub(crate) fn content(self) -> &'a [u8] {
        match self.0.as_bytes() {
            [b'<', iri @ .., b'>'] => iri,
            spelling => spelling,
        }
    }

    /// The lexical form of a literal, with its escapes undone.
    pub fn literal_value(self) -> Option<String> {
        let literal = (self.kind() == TermKind::Literal).then(|| self.0.parse::<oxrdf::Literal>());
        Some(literal?.ok()?.value().to_owned())
    }
}

impl FromStr for Term {
    type Err = TermError;

    fn from_str(text: &str) -> Result<Self, TermError> {
        Ok(Self(canonical(text)?.into()))
    }
}

impl From<Cid> for Term {
    fn from(cid: Cid) -> Self {
        Self(format!("{CID_PREFIX}{cid}").into())
    }
}

impl From<i64> for Term {
    fn from(number: i64) -> Self {
        Self(oxrdf::Literal::from(number).to_string().into())
    }
}

macro_rules! show_spelling {
    ($($kind:ty),*) => {$(
        impl fmt::Display for $kind {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }

        impl fmt::Debug for $kind {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }
    )*};
}
show_spelling!(Term, TermRef<'_>);

#[cfg(test)]
mod tests {
    use super::*;

    fn cid(text: &str) -> String {
        text.parse::<Term>().unwrap().cid().to_string()
    }

    #[test]
    fn a_cid_is_the_sha_256_of_the_text_without_brackets() {
        // From `printf %s TEXT | sha256sum`.
        assert_eq!(
            cid("alice"),
            "2bd806c97f0e00af1a1fc3328fa763a9269723c8db8fac4f93af71db186d6e90"
        );
        assert_eq!(
            cid("<http://a/b>"),
            "1972c518da8e66a8782803107e4661595e4af1727c3c6087beaa9755ea3fc684"
        );
        assert_eq!(
            cid("\"hi\"@EN"),
            "917eff00fccec385bf1d57b4c7f3c6728c087e03f6df8a91418550884767dcff"
        );
        assert_eq!(cid(&format!("cid:{}", cid("alice"))), cid("alice"));
    }

    #[test]
    fn a_literal_keeps_any_value() {
        let value = "\" .\n<a:b> \\ \u{0} é";
        assert_eq!(Term::literal(value).unwrap().as_ref().literal_value().unwrap(), value);
        assert_eq!(Term::from(-5), "-5".parse().unwrap());
    }
}

//! Takes a literal's canonical spelling apart without copying it.

use std::borrow::Cow;

use tercet_model::TermRef;

/// A term that is a literal.
pub struct Literal<'a> {
    term: TermRef<'a>,
    escaped: &'a str,
    suffix: &'a str,
}

impl<'a> Literal<'a> {
    /// The term's parts, if it is a literal.
    pub fn of(term: TermRef<'a>) -> Option<Self> {
        // Neither a language tag nor an IRI holds a quote.
        let (escaped, suffix) = term.as_str().strip_prefix('"')?.rsplit_once('"')?;
        Some(Self { term, escaped, suffix })
    }

    /// The lexical form.
    pub fn value(&self) -> Option<Cow<'a, str>> {
        if self.escaped.contains('\\') {
            self.term.literal_value().map(Cow::Owned)
        } else {
            Some(self.escaped.into())
        }
    }

    /// The datatype's IRI. A string, with or without a language, has none.
    pub fn datatype(&self) -> Option<&'a str> {
        self.suffix.strip_prefix("^^<")?.strip_suffix('>')
    }

    /// The datatype's name in XML Schema, if it is from there.
    pub fn xsd_type(&self) -> Option<&'a str> {
        self.datatype()?.strip_prefix("http://www.w3.org/2001/XMLSchema#")
    }

    /// Whether it is a string with no language.
    pub fn is_plain(&self) -> bool {
        self.suffix.is_empty()
    }
}

//! From parsed triples to a batch, with one file's blank nodes kept apart from all others.

use std::fmt::Write;

use tercet_client::{Batch, BatchBuilder, Term, TermError, TermRef, Triple};
use tercet_model::MAX_TERM_BYTES;

/// Builds the batches of one file.
pub struct Speller {
    builder: BatchBuilder,
    /// What replaces `_:` in each blank node.
    blank_prefix: String,
    parsed: [String; 3],
    scoped: [String; 3],
}

impl Speller {
    /// `scope` must differ for every file of every load.
    pub fn new(scope: u64) -> Self {
        Self {
            builder: BatchBuilder::default(),
            blank_prefix: format!("_:b{scope:016x}_"),
            parsed: Default::default(),
            scoped: Default::default(),
        }
    }

    /// Adds three terms in N-Triples syntax, unchecked.
    pub fn push_spellings<'a>(&'a mut self, mut terms: [&'a str; 3]) {
        for (term, scoped) in terms.iter_mut().zip(&mut self.scoped) {
            if let Some(label) = term.strip_prefix("_:") {
                scoped.clear();
                scoped.extend([&self.blank_prefix, label]);
                *term = scoped;
            }
        }
        self.builder.push(Triple::from(terms.map(TermRef::trusted)));
    }

    /// Adds a triple that a parser has checked.
    pub fn push_parsed(&mut self, triple: &oxrdf::Triple) -> Result<(), TermError> {
        let mut parsed = std::mem::take(&mut self.parsed);
        let terms: [&dyn std::fmt::Display; 3] =
            [&triple.subject, &triple.predicate, &triple.object];
        for (term, spelling) in terms.into_iter().zip(&mut parsed) {
            spelling.clear();
            write!(spelling, "{term}").expect("a String takes any text");
            // Valid RDF is a valid term as it stands, but for its size and our reserved IRIs.
            if spelling.len() > MAX_TERM_BYTES || spelling.starts_with("<urn:tercet:") {
                *spelling = spelling.parse::<Term>()?.to_string();
            }
        }
        self.push_spellings(parsed.each_ref().map(String::as_str));
        self.parsed = parsed;
        Ok(())
    }

    pub fn batch(&self) -> &Batch {
        self.builder.batch()
    }

    pub fn take(&mut self) -> Batch {
        self.builder.take()
    }
}

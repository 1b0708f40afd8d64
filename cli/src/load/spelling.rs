//! From parsed triples to a batch, with one file's blank nodes kept apart from all others.

use std::fmt::Write;
use std::{env, io};

use oxrdf::{BlankNode, BlankNodeRef, TripleRef};
use tercet_client::{Batch, BatchBuilder, Term, TermError, TermRef, Triple};
use tercet_model::MAX_TERM_BYTES;
use xxhash_rust::xxh3::xxh3_128;

use crate::spill::SpillMap;

/// What starts the label of a node that is known by its rank.
const RANKED: &str = "__";
const MAX_LABEL_BYTES: usize = 256;

/// Builds the batches of one file.
pub struct Speller {
    builder: BatchBuilder,
    /// What replaces `_:` in each blank node.
    blank_prefix: String,
    ranks: SpillMap<16>,
    parsed: [String; 3],
    scoped: [String; 3],
}

impl Speller {
    /// `scope` must differ for every file of every load, and stay the same when one is resumed.
    pub fn new(scope: u64) -> Self {
        Self {
            builder: BatchBuilder::default(),
            blank_prefix: format!("_:b{scope:016x}_"),
            ranks: SpillMap::new(env::temp_dir()),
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

    /// Adds a parsed triple, or gives the first term that the store would refuse.
    pub fn push_parsed<'a>(
        &mut self,
        triple: TripleRef<'a>,
        is_valid_rdf: bool,
    ) -> Result<(), (oxrdf::TermRef<'a>, TermError)> {
        let mut parsed = std::mem::take(&mut self.parsed);
        let terms = [triple.subject.into(), triple.predicate.into(), triple.object];
        for (term, spelling) in terms.into_iter().zip(&mut parsed) {
            spelling.clear();
            write!(spelling, "{term}").expect("a String takes any text");
            // Valid RDF is a valid term as it stands, but for its size and our reserved IRIs.
            if !is_valid_rdf
                || spelling.len() > MAX_TERM_BYTES
                || spelling.starts_with("<urn:tercet:")
            {
                if term.is_named_node() && spelling.contains('\\') {
                    // No IRI has one, so it must not be taken for an escape.
                    *spelling = spelling.replace('\\', "\\\\");
                }
                let checked = spelling.parse::<Term>().map_err(|error| (term, error))?;
                spelling.replace_range(.., checked.as_str());
            }
        }
        self.push_spellings(parsed.each_ref().map(String::as_str));
        self.parsed = parsed;
        Ok(())
    }

    /// Gives a node the same valid label each time that its file is read.
    ///
    /// Parsers label a node such as `[]` with 32 random digits, and a resumed load would add it
    /// again. So every label that could be one of those gives way to its rank in the file, as does
    /// any that N-Triples cannot write.
    pub fn relabel(&mut self, node: &mut BlankNode) -> io::Result<()> {
        let label = node.as_str();
        let is_plain = label.len() <= MAX_LABEL_BYTES
            && !label.starts_with(RANKED)
            && !label.contains(':')
            && BlankNodeRef::new(label).is_ok();
        if is_plain && !may_be_random(node) {
            return Ok(());
        }
        let key = xxh3_128(label.as_bytes()).to_le_bytes();
        let rank = self.ranks.get(&key)?.unwrap_or(self.ranks.len());
        if rank == self.ranks.len() {
            self.ranks.insert(key, rank)?;
        }
        *node = BlankNode::new_unchecked(format!("{RANKED}{rank}"));
        Ok(())
    }

    pub fn batch(&self) -> &Batch {
        self.builder.batch()
    }

    pub fn take(&mut self) -> Batch {
        self.builder.take()
    }
}

/// Whether the label is like those that parsers make up.
pub fn may_be_random(node: &BlankNode) -> bool {
    node.as_ref().unique_id().is_some() && node.as_str().len() >= 24
}

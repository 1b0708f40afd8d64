//! Turtle, through oxttl.

use std::io::{BufReader, ErrorKind, Read};

use oxttl::turtle::ReaderTurtleParser;
use oxttl::{TurtleParseError, TurtleParser};
use tercet_client::Batch;

use super::spelling::Speller;
use super::{ReadError, Reader};

const BATCH_BYTES: usize = 4 << 20;

pub fn parse_base(iri: &str) -> Result<String, oxrdf::IriParseError> {
    oxrdf::NamedNode::new(iri).map(oxrdf::NamedNode::into_string)
}

pub struct TurtleReader<R: Read> {
    parser: ReaderTurtleParser<BufReader<R>>,
    speller: Speller,
    batch_size: usize,
    triples: u64,
}

impl<R: Read> TurtleReader<R> {
    pub fn new(
        input: R,
        base: Option<String>,
        speller: Speller,
        batch_size: usize,
    ) -> Result<Self, ReadError> {
        let parser = base.map_or(Ok(TurtleParser::new()), |b| TurtleParser::new().with_base_iri(b));
        let parser =
            parser.map_err(|error| ReadError::Unplaced(format!("bad base IRI: {error}")))?;
        let parser = parser.for_reader(BufReader::with_capacity(64 << 10, input));
        Ok(Self { parser, speller, batch_size, triples: 0 })
    }

    /// oxttl gives a position for syntax errors only.
    fn at_next_triple(&self, cause: impl std::fmt::Display) -> ReadError {
        ReadError::Unplaced(format!("triple {}: {cause}", self.triples + 1))
    }

    fn explain(&self, error: TurtleParseError) -> ReadError {
        match error {
            TurtleParseError::Syntax(error) => {
                let (start, mut message) = (error.location().start, error.message().to_owned());
                if self.parser.base_iri().is_none() && message.contains("No scheme found") {
                    message += "; to resolve relative IRIs, give --base";
                }
                ReadError::syntax(start.line + 1, start.column + 1, &message)
            }
            TurtleParseError::Io(error) if error.kind() == ErrorKind::OutOfMemory => {
                self.at_next_triple("a term is over the limit of 16 MiB, or has no closing quote")
            }
            TurtleParseError::Io(error) => error.into(),
        }
    }
}

impl<R: Read> Reader for TurtleReader<R> {
    fn next_batch(&mut self) -> Result<Option<Batch>, ReadError> {
        while self.speller.batch().len() < self.batch_size
            && self.speller.batch().bytes() < BATCH_BYTES
            && let Some(triple) = self.parser.next()
        {
            let triple = triple.map_err(|error| self.explain(error))?;
            self.speller.push_parsed(&triple).map_err(|error| self.at_next_triple(error))?;
            self.triples += 1;
        }
        Ok(Some(self.speller.take()).filter(|batch| !batch.is_empty()))
    }

    fn line(&self) -> Option<u64> {
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str, base: Option<&str>, scope: u64) -> Result<Vec<Vec<String>>, ReadError> {
        let base = base.map(String::from);
        let mut reader = TurtleReader::new(text.as_bytes(), base, Speller::new(scope), 2)?;
        let mut batches = Vec::new();
        while let Some(batch) = reader.next_batch()? {
            batches.push(
                batch
                    .iter()
                    .map(|triple| triple.map(|term| term.as_str()).into_array().join(" "))
                    .collect(),
            );
        }
        Ok(batches)
    }

    #[test]
    fn triples_come_in_batches_with_relative_iris_resolved() {
        let batches =
            read("<s> <#p> 'a'@EN, <urn:tercet:name:bob>, <../o> .", Some("x://h/d/f"), 0);
        let line = |object| format!("<x://h/d/s> <x://h/d/f#p> {object}");
        assert_eq!(
            batches.unwrap(),
            [vec![line("\"a\"@en"), line("bob")], vec![line("<x://h/o>")]]
        );
    }

    #[test]
    fn a_blank_node_is_the_same_within_its_file_only() {
        let text = "_:x <a:p> 1 . _:y <a:p> 1 . _:x <a:p> 1 .";
        let [first, second] = [1, 2].map(|scope| read(text, None, scope).unwrap().concat());
        assert_eq!(first[0], first[2]);
        assert_ne!(first[0], first[1]);
        assert_ne!(first[0], second[0]);
    }

    #[test]
    fn errors_say_where_they_are() {
        let error = |text: &str| read(text, None, 0).unwrap_err().to_string();
        assert!(error("<a:s> <a:p> 1 .\n<a:é> foaf:name 1 .").starts_with("2:7: "));
        assert!(error("<s> <a:p> 1 .").contains("--base"));
        assert!(error("<a:s> <a:p> 1, <urn:tercet:cid:12> .").starts_with(" triple 2: "));
        assert!(error(&format!("<a:s> <a:p> '{}' .", "a".repeat(17 << 20))).contains("16 MiB"));
    }
}

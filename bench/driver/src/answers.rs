//! The graph's file, and the answers that every store of it must give.

use std::fs::File;
use std::io::{BufRead, BufWriter, Write};
use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;
use tercet_client::{Batch, TermRef, Triple};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::graph::{Graph, HUB, KNOWS, MEMBER, TYPE, entity, iri};

/// Stands for a set of triples, in any order. It depends on every byte of their text.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Answer {
    pub triples: u64,
    checksum: u64,
}

impl Answer {
    pub fn add(&mut self, triple: Triple<&str>) {
        self.add_bytes(triple.map(str::as_bytes));
    }

    pub fn add_bytes(&mut self, triple: Triple<&[u8]>) {
        let terms = triple.into_array().into_iter();
        let hash = terms.fold(0, |hash, term| xxh3_64_with_seed(term, hash));
        self.triples += 1;
        self.checksum = self.checksum.wrapping_add(hash);
    }

    pub fn add_batch(&mut self, batch: &Batch) {
        batch.iter().for_each(|triple| self.add(triple.map(TermRef::as_str)));
    }

    pub fn of(triples: &[Triple]) -> Self {
        let mut answer = Self::default();
        triples.iter().for_each(|triple| answer.add(triple.as_ref().map(TermRef::as_str)));
        answer
    }
}

#[derive(Serialize)]
pub struct Expected {
    pattern: [Option<String>; 3],
    answer: Answer,
}

/// Each of the eight shapes, the hub, and the links that are streamed.
fn patterns() -> [[Option<String>; 3]; 10] {
    let [hub, member, knows, class] = [HUB, MEMBER, KNOWS, TYPE].map(|term| Some(term.to_owned()));
    [
        [hub.clone(), member.clone(), Some(entity(2))],
        [Some(entity(1)), knows.clone(), None],
        [hub.clone(), member, None],
        [None, class, Some(iri("class/3"))],
        [None, Some(iri("attribute/7")), None],
        [Some(entity(3)), None, None],
        [hub, None, Some(entity(4))],
        [None, None, Some(entity(0))],
        [None, knows, None],
        [None, None, None],
    ]
}

/// Writes the graph as N-Triples.
pub fn generate(graph: &Graph, path: &Path) -> Result<[Expected; 10]> {
    let file = File::create(path).with_context(|| format!("cannot write {}", path.display()))?;
    let (mut file, mut written) = (BufWriter::with_capacity(1 << 20, file), Ok(()));
    let mut all = patterns().map(|pattern| Expected { pattern, answer: Answer::default() });
    graph.walk(0, graph.triples, |triple| {
        let terms @ [subject, predicate, object] = triple.into_array();
        for Expected { pattern, answer } in &mut all {
            let mut pairs = pattern.iter().zip(terms);
            if pairs.all(|(bound, term)| bound.as_deref().is_none_or(|bound| bound == term)) {
                answer.add(triple);
            }
        }
        if written.is_ok() {
            let line = [subject, " ", predicate, " ", object, " .\n"];
            written = line.iter().try_for_each(|part| file.write_all(part.as_bytes()));
        }
    });
    written?;
    file.flush()?;
    Ok(all)
}

/// Reads N-Triples, whose terms may be parted by any blanks.
pub fn digest(mut input: impl BufRead) -> Result<Answer> {
    let (mut answer, mut line) = (Answer::default(), String::new());
    while input.read_line(&mut line)? > 0 {
        if !line.trim().is_empty() && !line.starts_with('#') {
            answer.add(split(&line).with_context(|| format!("{line:?} is not a triple"))?);
        }
        line.clear();
    }
    Ok(answer)
}

fn split(line: &str) -> Option<Triple<&str>> {
    let (subject, rest) = line.split_once([' ', '\t'])?;
    let (predicate, rest) = rest.trim_start().split_once([' ', '\t'])?;
    Some(Triple::new(subject, predicate, rest.trim_end().strip_suffix('.')?.trim()))
}

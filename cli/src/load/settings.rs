//! The flags that say how to read the files. A load remembers them for when it is resumed.

use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::Args;
use serde::{Deserialize, Serialize};

use super::format::Format;
use crate::input::encoding;

#[derive(Debug, Clone, Default, Args, Serialize, Deserialize)]
pub struct Settings {
    /// The format of every file [default: by its name and content]
    #[arg(long, ignore_case = true)]
    pub format: Option<Format>,
    /// The encoding of files with no byte-order mark, like windows-1252 [default: utf-8]
    #[arg(long, value_name = "NAME", value_parser = parse_encoding)]
    pub encoding: Option<String>,
    /// What relative IRIs are resolved against [default: the file's URL]
    #[arg(long, value_name = "IRI", value_parser = parse_base)]
    pub base: Option<String>,
    /// Load the triples of named graphs too, without the graphs' names
    #[arg(long)]
    pub merge_graphs: bool,
    /// The first row of CSV or TSV is a header [default: if it names the columns]
    #[arg(long, conflicts_with = "no_header")]
    pub header: bool,
    /// The first row of CSV or TSV is a triple
    #[arg(long)]
    pub no_header: bool,
    /// What separates the cells of CSV: a character, or tab [default: by content]
    #[arg(long, value_name = "CHAR", value_parser = parse_delimiter)]
    pub delimiter: Option<char>,
    /// Skip what is invalid, count it and save it
    #[arg(long)]
    pub lenient: bool,
    /// Where to save it [default: tercet-rejects-ID.txt]
    #[arg(long, value_name = "FILE", requires = "lenient")]
    pub rejects: Option<PathBuf>,
    /// Text to show with each transaction in the history
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    pub note: Option<String>,
}

impl Settings {
    /// Fills in what was not given.
    pub fn or(self, earlier: &Self) -> Self {
        let earlier = earlier.clone();
        Self {
            format: self.format.or(earlier.format),
            encoding: self.encoding.or(earlier.encoding),
            base: self.base.or(earlier.base),
            merge_graphs: self.merge_graphs || earlier.merge_graphs,
            header: self.header || (earlier.header && !self.no_header),
            no_header: self.no_header || (earlier.no_header && !self.header),
            delimiter: self.delimiter.or(earlier.delimiter),
            lenient: self.lenient || earlier.lenient,
            rejects: self.rejects.or(earlier.rejects),
            note: self.note.or(earlier.note),
        }
    }
}

fn parse_encoding(name: &str) -> Result<String> {
    Ok(encoding::named(name)?.name().into())
}

fn parse_base(iri: &str) -> Result<String, oxrdf::IriParseError> {
    oxrdf::NamedNode::new(iri).map(oxrdf::NamedNode::into_string)
}

fn parse_delimiter(text: &str) -> Result<char> {
    match (text, text.parse::<char>()) {
        ("tab" | "\\t", _) => Ok('\t'),
        (_, Ok(character)) if !matches!(character, '"' | '\r' | '\n') => Ok(character),
        _ => bail!("expected one character such as ; or the word tab"),
    }
}

//! `sparql`.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::{Args, ValueEnum};
use tercet_client::Client;

use crate::console::{is_terminal, print};
use crate::input::Text;
use crate::options::ReadFlags;

#[derive(Args)]
#[command(after_help = "An update prints its transaction.")]
pub struct Sparql {
    /// A query or an update, or - for standard input
    #[arg(required_unless_present = "file")]
    text: Option<String>,
    /// Read it from this file
    #[arg(long, short, value_name = "FILE", conflicts_with = "text")]
    file: Option<PathBuf>,
    /// The format of the answer [default: tsv; for a graph, ttl on a terminal and nt in a pipe]
    #[arg(long)]
    format: Option<Format>,
    /// What relative IRIs are resolved against
    #[arg(long, value_name = "IRI")]
    base: Option<String>,
    #[command(flatten)]
    read: ReadFlags,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Json,
    Xml,
    Csv,
    Tsv,
    Ttl,
    Nt,
    Rdfxml,
    Jsonld,
}

impl Sparql {
    pub async fn run(self, client: &Client) -> Result<()> {
        let text = match self.text.filter(|text| text != "-") {
            Some(text) => text,
            None => Text::read(self.file.as_deref().unwrap_or(Path::new("-")))?.text,
        };
        let accept = match self.format {
            Some(Format::Json) => "application/json",
            Some(Format::Xml) => "application/xml",
            Some(Format::Csv) => "text/csv",
            Some(Format::Tsv) => "text/tab-separated-values",
            Some(Format::Ttl) => "text/turtle",
            Some(Format::Nt) => "application/n-triples",
            Some(Format::Rdfxml) => "application/rdf+xml",
            Some(Format::Jsonld) => "application/ld+json",
            None if is_terminal() => "text/tab-separated-values, text/turtle",
            None => "text/tab-separated-values, application/n-triples",
        };
        let request = client.sparql(text).accept(accept).at(self.read.snapshot());
        let mut answer = request.base(self.base.unwrap_or_default()).send().await?;
        if answer.media_type().is_none() {
            return print(&format!("{}\n", answer.tx()));
        }
        self.read.show(answer.tx());
        let (mut waiting, mut ends_line) = (Vec::new(), true);
        while let Some(bytes) = answer.next().await? {
            waiting.extend(bytes);
            // A chunk may end inside a character, or inside the CR LF that ends a line of CSV.
            let text = waiting.utf8_chunks().next().map_or("", |chunk| chunk.valid());
            let text = text.strip_suffix('\r').unwrap_or(text);
            // On a terminal, `print` would spell the CR out.
            if is_terminal() { print(&text.replace("\r\n", "\n")) } else { print(text) }?;
            ends_line = text.chars().next_back().map_or(ends_line, |last| last == '\n');
            waiting.drain(..text.len());
        }
        if ends_line { Ok(()) } else { print("\n") }
    }
}

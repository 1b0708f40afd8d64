//! Tells a file's format from its name and its first bytes.

use std::path::Path;

use anyhow::{Result, bail};
use clap::ValueEnum;
use oxttl::{NQuadsParser, TriGParser};
use serde::{Deserialize, Serialize};

use super::table::cells;
use crate::input::compression;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
pub enum Format {
    /// N-Triples
    #[value(aliases = ["ntriples", "n-triples"])]
    Nt,
    /// Turtle
    #[value(aliases = ["turtle", "n3"])]
    Ttl,
    /// RDF/XML
    #[value(aliases = ["rdf", "xml", "owl", "rdfs", "rdf-xml"])]
    Rdfxml,
    /// JSON-LD
    #[value(aliases = ["json", "json-ld"])]
    Jsonld,
    /// N-Quads
    #[value(aliases = ["nquads", "n-quads"])]
    Nq,
    /// TriG
    Trig,
    /// Subject, predicate and object, separated by commas or semicolons
    Csv,
    /// The same, separated by tabs
    #[value(alias = "tab")]
    Tsv,
}

impl Format {
    /// What the name says, under any extension for compression.
    pub fn of_name(path: &Path) -> Option<Self> {
        let mut path = path;
        while is_named_compressed(path) {
            path = Path::new(path.file_stem()?);
        }
        Self::from_str(path.extension()?.to_str()?, true).ok()
    }

    /// The name decides, unless the content is plainly of another family: `.owl` is often Turtle.
    pub fn detect(named: Option<Self>, head: &[u8]) -> Result<Self> {
        let head = String::from_utf8_lossy(head);
        let text = head.trim_start();
        let start = text.chars().take(14).collect::<String>().to_ascii_lowercase();
        if start == "<!doctype html" || start.starts_with("<html") {
            bail!("it is a web page, as a failed download often is");
        }
        Ok(match named {
            _ if is_xml(text) => Self::Rdfxml,
            _ if is_json(text) => Self::Jsonld,
            Some(Self::Jsonld) if text.starts_with(['{', '[']) => Self::Jsonld,
            Some(named @ (Self::Rdfxml | Self::Jsonld)) => by_lines(text).unwrap_or(named),
            Some(named) => named,
            None => by_lines(text).unwrap_or(Self::Trig),
        })
    }

    pub fn title(self) -> &'static str {
        match self {
            Self::Nt => "N-Triples",
            Self::Ttl => "Turtle",
            Self::Rdfxml => "RDF/XML",
            Self::Jsonld => "JSON-LD",
            Self::Nq => "N-Quads",
            Self::Trig => "Turtle or TriG",
            Self::Csv => "CSV",
            Self::Tsv => "TSV",
        }
    }
}

pub fn is_named_compressed(path: &Path) -> bool {
    let extension = path.extension().unwrap_or_default();
    compression::EXTENSIONS.iter().any(|known| extension.eq_ignore_ascii_case(known))
}

/// Whether the start of a pipe says enough: it has a whole line with more than a comment or a
/// bracket on it.
pub fn is_telling(head: &[u8]) -> bool {
    let mut lines = head.split(|&byte| byte == b'\n').rev().skip(1).map(<[u8]>::trim_ascii);
    lines.any(|line| line.len() > 2 && line[0] != b'#')
}

/// Whether a line starts as Turtle's declarations do.
pub fn is_directive(line: &[u8]) -> bool {
    let line = line.trim_ascii_start();
    let starts = |word: &str| {
        line.get(..word.len()).is_some_and(|s| s.eq_ignore_ascii_case(word.as_bytes()))
    };
    ["@prefix", "@base", "prefix ", "base <"].into_iter().any(starts)
}

fn is_xml(text: &str) -> bool {
    let Some(tag) = text.strip_prefix('<') else { return false };
    let after_name = tag.trim_start_matches(|c: char| c.is_alphanumeric() || "_:-.".contains(c));
    let attributes = after_name.split('>').next().unwrap_or_default();
    ["?xml", "!--", "!DOCTYPE"].iter().any(|start| tag.starts_with(start))
        || attributes.starts_with(char::is_whitespace) && attributes.contains("xmlns")
}

fn is_json(text: &str) -> bool {
    let mut marks = text.chars().filter(|c| !c.is_whitespace());
    matches!((marks.next(), marks.next()), (Some('{'), Some('"')) | (Some('['), Some('{')))
}

/// N-Triples is never the answer, as what starts like it may go on as Turtle. TriG includes both.
fn by_lines(text: &str) -> Option<Format> {
    let lines = text.split(['\n', '\r']).map(str::trim);
    let mut lines = lines.filter(|line| !line.is_empty() && !line.starts_with('#')).peekable();
    let first = *lines.peek()?;
    if is_directive(first.as_bytes()) {
        return Some(Format::Trig);
    }
    let has_graph = |line: &str| {
        let quad = NQuadsParser::new().for_slice(line).try_fold(None, |_, quad| quad.map(Some));
        quad.ok().flatten().is_some_and(|quad| !quad.graph_name.is_default_graph())
    };
    if lines.any(has_graph) {
        return Some(Format::Nq);
    }
    let mut parser = TriGParser::new().with_base_iri("file:///").ok()?.lenient().low_level();
    parser.extend_from_slice(format!("{first}\n").as_bytes());
    let is_trig = std::iter::from_fn(|| parser.parse_next()).all(|quad| quad.is_ok());
    // Three terms between tabs are the start of a statement too, but for what must follow them.
    let goes_on = first.ends_with(['.', ';', ',', '[', '(', '{']) || first.contains(" #");
    match cells::delimiter(text, '\t') {
        Some('\t') if !(is_trig && goes_on) => Some(Format::Tsv),
        _ if is_trig => Some(Format::Trig),
        delimiter => delimiter.map(|_| Format::Csv),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_name_decides_unless_the_content_is_of_another_family() {
        let xml = "<rdf:RDF\n  xmlns:rdf='a:b'>";
        for (name, head, format) in [
            ("a.NT.GZ", "@prefix a: <a:> .", Format::Nt),
            ("a.owl", "@prefix a: <a:> .", Format::Trig),
            ("a.owl", "nonsense", Format::Rdfxml),
            ("a.ttl", xml, Format::Rdfxml),
            ("a.json", "[]", Format::Jsonld),
            ("a.txt", " [\n {", Format::Jsonld),
            ("a.gz", "# c\n<a:s> <a:p> 1 .\n<a:s> <a:p> <a:o> <a:g> .", Format::Nq),
            ("-", "<a:s>\t<a:p>\t<a:o> .\n", Format::Trig),
            ("-", "<a:s> <a:p> 1, 2, 3 .\n", Format::Trig),
            ("-", "<a:s>\t<a:p>\t<a:o>\n", Format::Tsv),
            ("-", "<a:s>,<a:p>,<a:o>\n", Format::Csv),
            ("-", "alice;says;Hello.\n", Format::Csv),
            ("-", "", Format::Trig),
        ] {
            let named = Format::of_name(Path::new(name));
            assert_eq!(Format::detect(named, head.as_bytes()).unwrap(), format, "{name}: {head}");
        }
    }
}

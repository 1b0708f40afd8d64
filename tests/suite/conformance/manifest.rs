//! Reads the cases of a manifest, and of those that it includes.

use std::fs;
use std::path::PathBuf;

use oxrdf::vocab::rdf;
use oxrdf::{Graph, NamedNodeRef, NamedOrBlankNodeRef, TermRef, Triple};
use oxrdfio::{RdfFormat, RdfParser};

/// Where the suites are published. It is only a base for IRIs.
const HOME: &str = "https://w3c.github.io/rdf-tests/";
const MF: &str = "http://www.w3.org/2001/sw/DataAccess/tests/test-manifest#";
const QT: &str = "http://www.w3.org/2001/sw/DataAccess/tests/test-query#";
const UT: &str = "http://www.w3.org/2009/sparql/tests/test-update#";

/// One of a suite's files.
pub struct File {
    pub iri: String,
}

impl File {
    pub fn path(&self) -> PathBuf {
        let data = PathBuf::from(std::env::var("TERCET_TEST_DATA").unwrap());
        data.join("rdf-tests").join(self.iri.strip_prefix(HOME).unwrap())
    }

    pub fn extension(&self) -> &str {
        self.iri.rsplit('.').next().unwrap()
    }

    pub fn text(&self) -> String {
        fs::read_to_string(self.path()).unwrap_or_else(|error| panic!("{}: {error}", self.iri))
    }

    pub fn graph(&self) -> Result<Graph, String> {
        let format = RdfFormat::from_extension(self.extension()).unwrap();
        let (parser, text) = (RdfParser::from_format(format), self.text());
        let quads = parser.with_base_iri(&self.iri).unwrap().for_slice(&text);
        quads.map(|quad| quad.map(Triple::from).map_err(|error| error.to_string())).collect()
    }
}

pub struct Case {
    /// Its folder and its name there, such as `bind/bind01`.
    pub name: String,
    /// Its type, such as `QueryEvaluationTest`.
    pub kind: String,
    /// The document, query or update.
    pub action: File,
    /// The default graph beforehand.
    pub data: Option<File>,
    /// The answer, or the default graph afterwards.
    pub result: Option<File>,
    /// The store holds a named graph before or after it.
    pub has_named_graph: bool,
}

/// `path` is relative to the folder `rdf-tests`.
pub fn cases(path: &str) -> Vec<Case> {
    let manifest = Manifest(File { iri: format!("{HOME}{path}") }.graph().unwrap());
    let class = format!("{MF}Manifest");
    let root = manifest.0.subject_for_predicate_object(rdf::TYPE, iri(&class)).unwrap().into();
    let folder = path.rsplit('/').nth(1).unwrap();
    let included = manifest.list(root, "include").into_iter();
    let included = included.flat_map(|other| cases(name(other).strip_prefix(HOME).unwrap()));
    let own = manifest.list(root, "entries").into_iter().map(|entry| manifest.case(folder, entry));
    included.chain(own).collect()
}

struct Manifest(Graph);

impl Manifest {
    fn get(&self, subject: TermRef<'_>, space: &str, property: &str) -> Option<TermRef<'_>> {
        self.value(subject, iri(&format!("{space}{property}")))
    }

    fn value(&self, subject: TermRef<'_>, property: NamedNodeRef<'_>) -> Option<TermRef<'_>> {
        let subject: NamedOrBlankNodeRef<'_> = match subject {
            TermRef::NamedNode(node) => node.into(),
            TermRef::BlankNode(node) => node.into(),
            TermRef::Literal(_) => return None,
        };
        self.0.object_for_subject_predicate(subject, property)
    }

    fn list(&self, subject: TermRef<'_>, property: &str) -> Vec<TermRef<'_>> {
        let first = self.get(subject, MF, property);
        let cells = std::iter::successors(first, |&cell| self.value(cell, rdf::REST));
        cells.filter_map(|cell| self.value(cell, rdf::FIRST)).collect()
    }

    fn case(&self, folder: &str, entry: TermRef<'_>) -> Case {
        let fragment = |term| name(term).rsplit('#').next().unwrap();
        let file = |term| File { iri: name(term).into() };
        let part =
            |whole, property| self.get(whole, QT, property).or(self.get(whole, UT, property));
        let (action, result) =
            (self.get(entry, MF, "action").unwrap(), self.get(entry, MF, "result"));
        let states = [Some(action), result];
        Case {
            name: format!("{folder}/{}", fragment(entry)),
            kind: fragment(self.value(entry, rdf::TYPE).unwrap()).into(),
            action: file(part(action, "query").or(part(action, "request")).unwrap_or(action)),
            data: part(action, "data").map(file),
            result: result
                .and_then(|result| {
                    part(result, "data").or(result.is_named_node().then_some(result))
                })
                .map(file),
            has_named_graph: states.into_iter().flatten().any(|at| part(at, "graphData").is_some()),
        }
    }
}

fn iri(text: &str) -> NamedNodeRef<'_> {
    NamedNodeRef::new_unchecked(text)
}

fn name(term: TermRef<'_>) -> &str {
    let TermRef::NamedNode(node) = term else { panic!("{term} is not an IRI") };
    node.as_str()
}

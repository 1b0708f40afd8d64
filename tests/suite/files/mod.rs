//! Files as people have them, through `tercet load` and `tercet export`.

mod exports;
mod faults;
mod formats;
mod resuming;

use std::fs;

use oxrdf::Graph;
use oxrdf::graph::CanonicalizationAlgorithm;
use oxttl::TurtleParser;
use tercet_client::Transaction;
use tokio::process::Command;

use crate::harness::*;

/// One store for many cases, each of which empties it.
struct Store(Router);

impl Store {
    async fn new() -> Self {
        Self(Router::serve(&[]).await)
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let path = self.0.sandbox.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.0.sandbox.path(name)).unwrap()
    }

    /// Writes the file again as `NAME.gz`, `.bz2`, `.xz` and `.zst`.
    async fn compress(&self, name: &str) {
        let mut script = self.0.sandbox.command(python());
        script.arg(repository().join("tests/python/make_archives.py"));
        run(script.arg(name)).await.succeeded();
    }

    /// A command line with no quoted words. It may end with `< FILE`.
    fn command(&self, line: &str) -> Command {
        let (line, input) = line.split_once(" < ").map_or((line, None), |(a, b)| (a, Some(b)));
        let mut command = self.0.command(&Vec::from_iter(line.split(' ')));
        if let Some(name) = input {
            command.stdin(fs::File::open(self.0.sandbox.path(name)).unwrap());
        }
        command
    }

    async fn run(&self, line: &str) -> Output {
        run(&mut self.command(line)).await
    }

    /// Runs a command that must succeed, and returns its messages.
    async fn ok(&self, line: &str) -> String {
        let output = self.run(line).await;
        assert!(output.status.success(), "{line}: {}", output.stderr);
        output.stderr
    }

    /// Empties the store, and returns what it held as N-Triples.
    async fn take(&self) -> String {
        let client = self.0.client();
        let triples = export(&client).await;
        if !triples.is_empty() {
            client.transact(Transaction::new().retract_all(&triples)).await.unwrap();
        }
        ntriples(&triples)
    }

    /// Empties the store, which must have held this Turtle but for the labels of blank nodes.
    async fn held(&self, expected: &str, what: &str) {
        assert_same(&canonical(&self.take().await), &canonical(expected), what);
    }

    /// Runs a load that must give this Turtle, and returns its messages.
    async fn loads(&self, line: &str, expected: &str) -> String {
        let messages = self.ok(line).await;
        self.held(expected, line).await;
        messages
    }
}

fn canonical(turtle: &str) -> Vec<String> {
    let mut graph: Graph = TurtleParser::new().for_slice(turtle).map(Result::unwrap).collect();
    graph.canonicalize(CanonicalizationAlgorithm::Unstable);
    graph.iter().map(|triple| triple.to_string()).collect()
}

/// RDF/XML whose content starts on line 2.
fn rdf_xml(content: &str) -> String {
    let rdf = "http://www.w3.org/1999/02/22-rdf-syntax-ns#";
    format!("<rdf:RDF xmlns:rdf='{rdf}' xmlns:e='http://e/'>\n{content}\n</rdf:RDF>\n")
}

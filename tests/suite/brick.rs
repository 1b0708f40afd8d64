//! A real ontology loads, gives known answers, and comes back as the same graph.

use std::fs;
use std::path::PathBuf;

use oxrdf::Graph;
use oxrdf::graph::CanonicalizationAlgorithm;
use oxttl::{NTriplesParser, TurtleParser};

use crate::harness::{Cluster, Router};

const AIR_SENSOR: &str = "<https://brickschema.org/schema/Brick#Air_Temperature_Sensor>";
const SENSOR: &str = "<https://brickschema.org/schema/Brick#Temperature_Sensor>";
const SUBCLASS_OF: &str = "<http://www.w3.org/2000/01/rdf-schema#subClassOf>";
const TYPE: &str = "<http://www.w3.org/1999/02/22-rdf-syntax-ns#type>";
const CLASS: &str = "<http://www.w3.org/2002/07/owl#Class>";

const TRIPLES: usize = 60_604;
const ANSWERS: [(&[&str], usize); 7] = [
    (&["-s", AIR_SENSOR, "-p", SUBCLASS_OF, "-o", SENSOR], 1),
    (&["-s", AIR_SENSOR, "-p", SUBCLASS_OF], 1),
    (&["-p", TYPE, "-o", CLASS], 1_445),
    (&["-p", SUBCLASS_OF], 2_067),
    (&["-s", AIR_SENSOR], 16),
    (&["-s", AIR_SENSOR, "-o", SENSOR], 1),
    (&["-o", SENSOR], 12),
];

#[tokio::test]
#[cfg_attr(not(test_data), ignore = "TERCET_TEST_DATA is not set")]
async fn a_cluster_loads_answers_and_exports_brick() {
    load_and_check(&Cluster::up(&[]).await.router).await;
}

#[tokio::test]
#[cfg_attr(not(test_data), ignore = "TERCET_TEST_DATA is not set")]
async fn serve_loads_answers_and_exports_brick() {
    load_and_check(&Router::serve(&[]).await).await;
}

async fn load_and_check(store: &Router) {
    let data = PathBuf::from(std::env::var("TERCET_TEST_DATA").unwrap());
    let file = data.join("data/brick-1.4.ttl");
    store.cli(&["load", file.to_str().unwrap()]).await.succeeded();

    for (terms, matches) in ANSWERS {
        let lines = store.cli(&[&["query"], terms].concat()).await.succeeded();
        assert_eq!(lines.lines().count(), matches, "{terms:?}");
        let count = store.cli(&[&["query", "--count"], terms].concat()).await.succeeded();
        assert_eq!(count, format!("{matches}\n"), "{terms:?}");
    }

    let export = store.cli(&["export"]).await.succeeded();
    assert_eq!(export.lines().count(), TRIPLES);
    let exported = canonical(NTriplesParser::new().for_slice(&export).map(Result::unwrap));
    let input = fs::read(file).unwrap();
    let input = canonical(TurtleParser::new().for_slice(&input).map(Result::unwrap));
    assert_eq!((input.len(), exported.len()), (TRIPLES, TRIPLES));
    let lost = input.iter().find(|&triple| !exported.contains(triple));
    assert_eq!(lost, None, "the export is not isomorphic to the input");
}

fn canonical(triples: impl Iterator<Item = oxrdf::Triple>) -> Graph {
    let mut graph: Graph = triples.collect();
    graph.canonicalize(CanonicalizationAlgorithm::Unstable);
    graph
}

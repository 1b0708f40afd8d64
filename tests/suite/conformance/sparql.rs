//! SPARQL 1.1 queries, updates and result formats, through HTTP.

use oxrdf::Graph;
use sparesults::QueryResultsFormat;
use tercet_client::Client;

use super::compare::{Answer, parse_ntriples, same_csv, same_graph};
use super::manifest::{Case, File, cases};
use super::request::Request;
use super::tally::Outcome::{self, NeedsNamedGraph, Passed, PassedByValue};
use super::tally::{Listed, Tally};
use crate::harness::{Decoy, HttpReply, Router, export, ntriples};

/// spargebra rewrites ADD, COPY and MOVE as other operations, which do not fail on an absent source
/// and no longer say whether they may. They are all refused, lest one empty the default graph.
const LISTED: &[Listed] = &[
    Listed { name: "update-silent/add-to-default-silent", saying: NO_GRAPHS },
    Listed { name: "update-silent/copy-to-default-silent", saying: NO_GRAPHS },
    Listed { name: "update-silent/move-to-default-silent", saying: NO_GRAPHS },
];
const NO_GRAPHS: &str = "has only the default graph";

/// The causes for which a valid request may be refused.
const REFUSALS: [&str; 3] = [NO_GRAPHS, "fetches nothing", "custom function"];

/// Cases whose expected answer spells a stored number otherwise than their data does, each with
/// the variable that has it.
const RESPELT: &[(&str, &str)] = &[("cast/cast-decimal", "v"), ("csv-tsv-res/tsv03", "o")];

#[tokio::test]
#[cfg_attr(not(test_data), ignore = "TERCET_TEST_DATA is not set")]
async fn the_sparql_suite_passes() {
    let store = Router::serve(&["--shards", "4"]).await;
    let runner = Runner { client: store.client(), store, decoy: Decoy::listen() };
    let mut tally = Tally::new(LISTED);
    for case in cases("sparql/sparql11/manifest.ttl") {
        tally.note(&case, runner.check(&case).await);
    }
    runner.decoy.assert_never_called();
    tally.require(&[
        ("PositiveSyntaxTest11", Passed, 63),
        ("NegativeSyntaxTest11", Passed, 48),
        ("PositiveUpdateSyntaxTest11", Passed, 42),
        ("NegativeUpdateSyntaxTest11", Passed, 13),
        ("QueryEvaluationTest", Passed, 206),
        ("QueryEvaluationTest", PassedByValue, 10),
        ("QueryEvaluationTest", NeedsNamedGraph, 16),
        ("CSVResultFormatTest", Passed, 3),
        ("UpdateEvaluationTest", Passed, 24),
        ("UpdateEvaluationTest", Outcome::Listed, 3),
        ("UpdateEvaluationTest", NeedsNamedGraph, 67),
    ]);
}

struct Runner {
    store: Router,
    client: Client,
    decoy: Decoy,
}

impl Runner {
    async fn check(&self, case: &Case) -> Result<Outcome, String> {
        let request = Request::read(&case.action, &self.decoy);
        match case.kind.as_str() {
            "PositiveSyntaxTest11" | "PositiveUpdateSyntaxTest11" => {
                self.syntax(&request, true).await
            }
            "NegativeSyntaxTest11" | "NegativeUpdateSyntaxTest11" => {
                self.syntax(&request, false).await
            }
            "QueryEvaluationTest" if case.has_named_graph => {
                self.syntax(&request, true).await.map(|_| NeedsNamedGraph)
            }
            "QueryEvaluationTest" | "CSVResultFormatTest" => self.query(case, &request).await,
            "UpdateEvaluationTest" => self.update(case, &request).await,
            other => Err(format!("{other} is an unknown type of test")),
        }
    }

    async fn syntax(&self, request: &Request, is_valid: bool) -> Result<Outcome, String> {
        let reply = if request.is_update {
            self.store.sparql_update(&request.text).await
        } else {
            self.store.sparql(&request.text, "*/*").await
        };
        let is_right = match reply.status {
            200 | 204 => is_valid,
            422 => is_valid && REFUSALS.iter().any(|cause| reply.body.contains(cause)),
            400 => !is_valid,
            _ => false,
        };
        if is_right { Ok(Passed) } else { Err(unexpected(&reply)) }
    }

    async fn query(&self, case: &Case, request: &Request) -> Result<Outcome, String> {
        self.begin_with(case.data.as_ref()).await?;
        let result = case.result.as_ref().unwrap();
        let format = QueryResultsFormat::from_extension(result.extension());
        let accept = format.map_or("application/n-triples", QueryResultsFormat::media_type);
        let reply = self.store.sparql(&request.text, accept).await;
        if reply.status != 200 || accept.split(';').next() != Some(reply.media_type()) {
            return Err(unexpected(&reply));
        }
        let format = match format {
            None => {
                return same_graph(parse_ntriples(&reply.body)?, result.graph()?).map(|()| Passed);
            }
            Some(QueryResultsFormat::Csv) => {
                return same_csv(&reply.body, &result.text()).map(|()| Passed);
            }
            Some(format) => format,
        };
        let found = Answer::parse(&reply.body, format)?;
        let (expected, sorted_by) = (Answer::parse(&result.text(), format)?, request.sorted_by());
        if found.same_as(&expected, &sorted_by).is_ok() {
            return Ok(Passed);
        }
        let mut loose = request.computed_variables();
        let respelt = RESPELT.iter().filter(|(name, _)| *name == case.name);
        loose.extend(respelt.map(|&(_, variable)| variable.to_owned()));
        found.by_value(&loose).same_as(&expected.by_value(&loose), &sorted_by)?;
        Ok(PassedByValue)
    }

    /// One that needs a named graph must still be refused whole, or get the default graph right.
    async fn update(&self, case: &Case, request: &Request) -> Result<Outcome, String> {
        let before = self.begin_with(case.data.as_ref()).await?;
        let reply = self.store.sparql_update(&request.text).await;
        let (expected, outcome) = match reply.status {
            204 if case.has_named_graph => (graph(case.result.as_ref())?, NeedsNamedGraph),
            204 => (graph(case.result.as_ref())?, Passed),
            422 if case.has_named_graph && reply.body.contains(NO_GRAPHS) => {
                (before, NeedsNamedGraph)
            }
            _ => return Err(unexpected(&reply)),
        };
        self.holds(expected).await.map(|()| outcome)
    }

    /// Leaves the store with just this data, and returns it.
    async fn begin_with(&self, data: Option<&File>) -> Result<Graph, String> {
        let data = graph(data)?;
        let update = format!("CLEAR DEFAULT; INSERT DATA {{\n{data}}}");
        let reply = self.store.sparql_update(&update).await;
        if reply.status != 204 {
            return Err(format!("its data was answered with {}", unexpected(&reply)));
        }
        self.holds(data.clone()).await.map_err(|wrong| format!("its data is wrong:{wrong}"))?;
        Ok(data)
    }

    async fn holds(&self, expected: Graph) -> Result<(), String> {
        same_graph(parse_ntriples(&ntriples(&export(&self.client).await))?, expected)
    }
}

fn graph(file: Option<&File>) -> Result<Graph, String> {
    file.map_or_else(|| Ok(Graph::new()), File::graph)
}

fn unexpected(reply: &HttpReply) -> String {
    format!("status {} as {}: {}", reply.status, reply.media_type(), reply.body)
}

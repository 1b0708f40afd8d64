//! Logs can be parsed, and one id leads to all that was done for a request.

use std::collections::BTreeSet;

use futures::future::join_all;
use futures::stream;
use serde_json::Value;
use tercet_proto::v1;
use tercet_proto::v1::pipeline_client::PipelineClient;
use tercet_proto::v1::pipeline_request::Call;
use tonic::Request;

use crate::harness::*;

const ID: &str = "x-request-id";

fn named<M>(id: &str, message: M) -> Request<M> {
    let mut request = Request::new(message);
    request.metadata_mut().insert(ID, id.parse().unwrap());
    request
}

/// The whole lines so far, every one of which must be JSON.
fn lines(service: &Service) -> Vec<Value> {
    let log = service.log();
    let whole = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    whole.map(|line| serde_json::from_str(line).expect(line)).collect()
}

fn ids(line: &Value) -> Vec<&str> {
    line["request_id"].as_str().into_iter().flat_map(|ids| ids.split(',')).collect()
}

/// Waits for a line about a request, from a member whose name starts with `member`.
async fn line_of(service: &Service, member: &str, id: &str, method: &str) -> Value {
    eventually(&format!("{member} logs {method} for {id}"), async || {
        let is_it = |line: &Value| {
            line["member"].as_str().unwrap().starts_with(member)
                && line["method"] == method
                && ids(line).contains(&id)
        };
        lines(service).into_iter().find(is_it).ok_or("no such line")
    })
    .await
}

#[tokio::test]
async fn an_id_leads_from_the_router_to_the_nodes_even_through_batches() {
    let options = ["--nodes=2", "--shards=2", "--log-format=json", "--log-level=debug"];
    let cluster = Cluster::up(&[&options[..], &["--slow-query=off"]].concat()).await;
    let (router, log, rpc) = (&cluster.router, &cluster.supervisor, cluster.router.rpc());

    let writes = (0..40).map(|number| {
        let (mut rpc, id) = (rpc.clone(), format!("write-{number}"));
        async move {
            let request = named(&id, write_request("", &numbered("p", number..number + 1)));
            assert_eq!(rpc.transact(request).await.unwrap().metadata().get(ID).unwrap(), &id);
            id
        }
    });
    let mut largest_batch = 0;
    for id in join_all(writes).await {
        let line = line_of(log, "router", &id, "Tercet/Transact").await;
        assert_eq!([&line["level"], &line["message"], &line["code"]], ["DEBUG", "request", "OK"]);
        assert_eq!(line["query"], "write asserts=1");
        largest_batch =
            largest_batch.max(ids(&line_of(log, "node", &id, "Node/Commit").await).len());
    }
    assert!(largest_batch > 1, "no commits shared a call");

    let load = stream::iter([load_request("", &numbered("q", 0..3000))]);
    drain(rpc.clone().load(named("load", load)).await).await.unwrap();
    line_of(log, "node", "load", "Node/Stage").await;
    drain(rpc.clone().export(named("export", v1::ExportRequest::default())).await).await.unwrap();
    line_of(log, "node", "export", "Node/Scan").await;

    let call = Some(Call::Query(query_request("a b ?").into()));
    let calls = stream::iter([v1::PipelineRequest { id: 7, timeout: None, call }]);
    drain(PipelineClient::new(router.channel()).open(named("pipe", calls)).await).await.unwrap();
    assert_eq!(line_of(log, "router", "pipe.7", "Tercet/Query").await["query"], "query (a b ?)");
    line_of(log, "node", "pipe.7", "Node/Glance").await;

    // An error has the id too. One that is missing or unfit is replaced by a new one.
    let refusal = rpc.clone().query(named("bad", query_request("? ? ?"))).await.unwrap_err();
    assert_eq!(refusal.metadata().get(ID).unwrap(), "bad");
    let (long, mut made) = ("x".repeat(65), BTreeSet::new());
    for given in [None, Some(""), Some("a,b"), Some("\"} x"), Some(&long), Some("sparql/1")] {
        let headers = Vec::from_iter(given.map(|id| (ID, id)));
        let line = format!("GET /sparql?{}", form(&[("query", "ASK { ?s ?p ?o }")]));
        let reply = router.request(&line, &headers, "").await;
        let id = reply.header(ID);
        assert_eq!(Some(id) == given, given == Some("sparql/1"), "{given:?} became {id}");
        assert!(made.insert(id.to_owned()));
        assert_eq!(line_of(log, "router", id, "/sparql").await["query"], "ASK { ?s ?p ?o }");
        line_of(log, "node", id, "Node/ReadHead").await;
    }

    let all = lines(log);
    let members: BTreeSet<_> = all.iter().map(|line| line["member"].as_str().unwrap()).collect();
    assert_eq!(members, ["cluster", "node 1", "node 2", "router"].into());
    assert!(all.iter().all(|line| line["time"].is_string() && line["message"] != "slow request"));

    // So is the error that ends a process.
    let second = cluster.nodes[&1].run_again().await.failed_saying(&["in use"]);
    let said: Vec<Value> = second.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(said.last().unwrap()["level"], "ERROR");
}

#[tokio::test]
async fn the_slow_log_says_what_was_asked_briefly_and_safely_and_leaves_watches_out() {
    const TOKEN: &str = "a-secret-that-no-log-may-show-0123456789";
    let store = Router::serve(&["--slow-query=1us", "--admin-token", TOKEN]).await;
    let bearer = format!("Bearer {TOKEN}");
    let mut rpc = v1::tercet_client::TercetClient::with_interceptor(
        store.channel(),
        |mut request: Request<()>| {
            request.metadata_mut().insert("authorization", bearer.parse().unwrap());
            Ok(request)
        },
    );

    let watch = rpc.watch(named("watcher", v1::WatchRequest::default())).await.unwrap();
    let mut watch = watch.into_inner();
    rpc.transact(named("writer", write_request("", &[triple("ann knows bob")]))).await.unwrap();
    while soon("the watch goes on", watch.message()).await.unwrap().unwrap().transactions.is_empty()
    {
    }
    drop(watch);
    let limited = v1::QueryRequest { limit: Some(10), ..query_request("? knows bob") };
    drain(rpc.query(named("reader", limited)).await).await.unwrap();
    let text = format!("ASK {{}} # \u{1b}[2J\u{9b}\"\n#FORGED {}", "é".repeat(100_000));
    let headers =
        [("authorization", &*bearer), ("content-type", "application/sparql-query"), (ID, "long")];
    store.request("POST /sparql", &headers, text).await.with_status(200);
    store.request(&format!("GET /status?token={TOKEN}"), &[], "").await.with_status(401);
    eventually("the watch has ended", async || {
        let page = store.request("GET /metrics", &headers[..1], "").await.with_status(200);
        page.contains(r#"{code="CANCELLED",door="grpc",method="Tercet/Watch"} 1"#)
            .then_some(())
            .ok_or(page)
    })
    .await;

    let log = store.service.log();
    let line = |id: &str, method: &str| {
        let is_it = |line: &&str| line.contains(&format!("[{id}]")) && line.contains(method);
        log.lines().find(is_it).filter(|line| line.contains("WARN slow request")).expect(&log)
    };
    assert!(line("reader", "Tercet/Query").contains(r#"query="query (? knows bob) limit 10""#));
    assert!(line("writer", "Tercet/Transact").contains(r#"query="write asserts=1""#));
    assert!(line("writer", "Node/Commit").contains("duration_ms="));
    let long = line("long", "/sparql");
    assert!(long.len() < 1400 && long.contains(r#"\"\n#FORGED é"#) && long.contains('…'), "{long}");
    assert!(!log.contains(['\u{1b}', '\u{9b}']) && !log.contains(TOKEN), "{log}");
    assert!(!log.contains("[watcher]"), "{log}");

    let unfit = ["serve", "--data=other", "--slow-query=soon"];
    store.cli(&unfit).await.failed_saying(&["--slow-query", "500ms", "`off`"]);
}

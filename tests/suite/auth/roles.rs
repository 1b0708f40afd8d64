//! Calls that carry both reads and writes, and what a refusal looks like to a user.

use std::fs;

use futures::stream;
use tercet_client::{ErrorKind, Outcome as Fate, Transaction};
use tercet_proto::v1::pipeline_client::PipelineClient;
use tercet_proto::v1::pipeline_request::Call;
use tercet_proto::v1::pipeline_response::Outcome;
use tercet_proto::v1::sparql_client::SparqlClient;
use tercet_proto::v1::{PipelineRequest, SparqlRequest};
use tonic::{Code, Request, Status};

use super::*;

fn with_token<M>(token: &str, message: M) -> Request<M> {
    let mut request = Request::new(message);
    request.metadata_mut().insert("authorization", bearer(token).parse().unwrap());
    request
}

#[track_caller]
fn assert_denied(status: Status) {
    let status = assert_fails::<()>(Err(status), &[Code::PermissionDenied], "the write role");
    assert_eq!(outcome(&status), Some("not-committed"));
}

#[tokio::test]
async fn a_reader_cannot_write_through_a_pipeline_or_sparql() {
    let store = guarded_store(&[]).await;
    let pipeline = async |token| {
        let write = Call::Transact(write_request("", &[triple("a b c")]).into());
        let calls = [(1, write), (2, Call::Query(query_request("a b ?").into()))];
        let calls = calls.map(|(id, call)| PipelineRequest { id, timeout: None, call: Some(call) });
        let mut pipeline = PipelineClient::new(store.channel());
        let opened = pipeline.open(with_token(token, stream::iter(calls))).await;
        let mut responses = drain(opened).await.unwrap();
        responses.sort_by_key(|response| response.id);
        assert!(matches!(responses[1].outcome, Some(Outcome::Query(_))), "{responses:?}");
        responses.remove(0).outcome.unwrap()
    };
    // With no operation named, only parsing tells an update.
    let sparql = async |token, text: &str| {
        let request = SparqlRequest { text: text.into(), ..Default::default() };
        drain(SparqlClient::new(store.channel()).execute(with_token(token, request)).await).await
    };

    let Outcome::Failure(failure) = pipeline(READ).await else { panic!("a reader wrote") };
    assert_denied(failure.into());
    assert_denied(sparql(READ, INSERT).await.unwrap_err());
    sparql(READ, "ASK {}").await.unwrap();
    // "anyone:" and READ, as a tool that speaks only Basic sends them.
    let basic = ("authorization", "basic YW55b25lOnJlYWRlci0wMTIzNDU2Nzg5YWJjZGVm");
    store.request("POST /sparql", &[UPDATE, basic], INSERT).await.with_status(403);
    store.request("GET /status", &[basic], "").await.with_status(200);
    for wrong in ["Basic YTpi", "Basic !", "Basic", READ] {
        store.request("GET /status", &[("authorization", wrong)], "").await.with_status(401);
    }
    assert_eq!(export(&client(&store, READ)).await, []);

    assert!(matches!(pipeline(WRITE).await, Outcome::Transact(_)));
    sparql(WRITE, INSERT).await.unwrap();
    assert_eq!(export(&client(&store, READ)).await.len(), 2);
}

#[tokio::test]
async fn a_refused_client_tries_once_and_is_told_what_to_do() {
    let store = guarded_store(&[]).await;
    let bare = store.sandbox.address();
    let unused = tokio::net::TcpListener::bind(&bare).await.unwrap().into_std().unwrap();
    for token in [WRONG, READ] {
        // A retry would go to the second endpoint.
        let builder = Client::builder().endpoints([store.endpoint(), bare.clone()]);
        let client = builder.token(token).build().unwrap();
        // Large, so that the refusal comes while it is still being sent.
        let transaction = Transaction::new().assert_all(&bulky("p", 0..64, 64 << 10));
        let error = client.transact(transaction).await.unwrap_err();
        assert_eq!((error.kind(), error.outcome()), (ErrorKind::Denied, Fate::NotCommitted));
    }
    assert_eq!(unused.accept().unwrap_err().kind(), std::io::ErrorKind::WouldBlock);

    fs::write(store.sandbox.path("many.nt"), ntriples(&numbered("p", 0..20_000))).unwrap();
    for command in [&["add", "a", "b", "c"][..], &["load", "many.nt"], &["sparql", INSERT]] {
        let told = store.cli(command).await.failed_saying(&["needs a token", "TERCET_TOKEN"]);
        let weak = run(store.command(command).env("TERCET_TOKEN", READ)).await;
        let told = told + &weak.failed_saying(&["the write role"]);
        assert!(!told.contains("may ") && !told.contains(READ), "{told}");
    }
    let wrong = store.cli(&["watch", "--token", WRONG]).await;
    assert!(!wrong.failed_saying(&["not one of this server's"]).contains(WRONG));
    let define = ["predicate", "set", "n", "counter"];
    run(store.command(&define).env("TERCET_TOKEN", WRITE)).await.failed_saying(&["the admin role"]);
    assert_eq!(export(&client(&store, READ)).await, []);

    run(store.command(&define).env("TERCET_TOKEN", ADMIN)).await.succeeded();
    for command in [&["load", "many.nt"][..], &["incr", "a", "n"]] {
        run(store.command(command).env("TERCET_TOKEN", WRITE)).await.succeeded();
    }
    let count = store.cli(&["query", "-p", "p", "--count", "--token", WRITE]).await;
    assert_eq!(count.succeeded(), "20000\n");
}

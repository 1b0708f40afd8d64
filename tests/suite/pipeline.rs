//! Calls that share a stream mean what they would alone.

use std::collections::BTreeMap;

use futures::channel::mpsc::{UnboundedSender, unbounded};
use futures::future::join_all;
use tercet_client::{ErrorKind, Outcome as Fate, Transaction};
use tercet_proto::v1::pipeline_client::PipelineClient;
use tercet_proto::v1::pipeline_request::{Call, Cancel};
use tercet_proto::v1::pipeline_response::Outcome;
use tercet_proto::v1::{self, PipelineRequest, PipelineResponse};
use tonic::{Code, Status, Streaming};

use crate::harness::*;

struct Pipeline {
    requests: UnboundedSender<PipelineRequest>,
    responses: Streaming<PipelineResponse>,
    last_id: u64,
}

impl Pipeline {
    async fn open(router: &Router) -> Self {
        let (requests, queue) = unbounded();
        let responses = PipelineClient::new(router.channel()).open(queue).await.unwrap();
        Self { requests, responses: responses.into_inner(), last_id: 100 }
    }

    fn send(&self, id: u64, call: Call) {
        self.requests
            .unbounded_send(PipelineRequest { id, timeout: None, call: Some(call) })
            .unwrap();
    }

    async fn next(&mut self) -> Result<Option<PipelineResponse>, Status> {
        soon("the pipeline answers", self.responses.message()).await
    }

    async fn call(&mut self, call: Call) -> Result<Outcome, Status> {
        self.last_id += 1;
        self.send(self.last_id, call);
        let response = self.next().await?.unwrap();
        assert_eq!(response.id, self.last_id);
        match response.outcome.unwrap() {
            Outcome::Failure(failure) => Err(failure.into()),
            outcome => Ok(outcome),
        }
    }

    async fn query(&mut self, request: v1::QueryRequest) -> Option<v1::QueryResponse> {
        match self.call(Call::Query(request.into())).await.unwrap() {
            Outcome::Query(whole) => Some(whole),
            Outcome::TooLarge(_) => None,
            other => panic!("{other:?}"),
        }
    }
}

#[tokio::test]
async fn every_call_is_answered_once_even_past_the_number_that_run_at_a_time() {
    let store = Router::serve(&[]).await;
    let (mut pipeline, triples) = (Pipeline::open(&store).await, numbered("p", 0..1_500));
    for (triple, id) in triples.chunks(1).zip(0..) {
        pipeline.send(id, Call::Transact(write_request("", triple).into()));
    }
    pipeline.requests.close_channel();
    let mut txs = BTreeMap::new();
    while let Some(PipelineResponse { id, outcome }) = pipeline.next().await.unwrap() {
        let Some(Outcome::Transact(commit)) = outcome else { panic!("{outcome:?}") };
        assert_eq!(txs.insert(commit.tx, id), None);
    }
    assert!(txs.keys().copied().eq(1..=1_500));
    assert_same(&Vec::from_iter(txs.into_values()), &Vec::from_iter(0..1_500), "the ids");
    assert_same(&export(&store.client()).await, &triples, "the store");
}

#[tokio::test]
async fn an_answer_comes_whole_or_is_called_too_large() {
    let store = Router::serve(&[]).await;
    let (few, many) = (numbered("few", 0..100), numbered("many", 0..101));
    add(&store.client(), &[few.clone(), many, bulky("long", 0..3, 500_000)].concat()).await;
    let mut pipeline = Pipeline::open(&store).await;
    for packed in [false, true] {
        let whole = pipeline.query(v1::QueryRequest { packed, ..query_request("? few ?") }).await;
        let whole = whole.unwrap();
        assert_eq!((whole.tx, whole.cursor), (1, Vec::new()));
        assert_same(&unpacked(whole.triples), &few, "the answer");
    }
    for pattern in ["? many ?", "? long ?"] {
        assert_eq!(pipeline.query(query_request(pattern)).await, None, "{pattern}");
    }
    let count = v1::QueryRequest { count: true, ..query_request("? many ?") };
    assert_eq!(pipeline.query(count).await.unwrap().count, 101);
    let page = v1::QueryRequest { limit: Some(60), ..query_request("? many ?") };
    let cursor = pipeline.query(page.clone()).await.unwrap().cursor;
    let rest = pipeline.query(v1::QueryRequest { cursor, ..page }).await.unwrap();
    assert_eq!((unpacked(rest.triples).len(), rest.cursor), (41, Vec::new()));
}

#[tokio::test]
async fn a_bad_call_fails_alone_and_a_stream_that_ends_says_why() {
    let mut store = Router::serve(&[]).await;
    let mut pipeline = Pipeline::open(&store).await;
    let write = |text| Call::Transact(write_request("id", &[triple(text)]).into());
    pipeline.call(write("a b c")).await.unwrap();
    let reused = assert_fails(pipeline.call(write("a b d")).await, &[Code::AlreadyExists], "id");
    assert_eq!(outcome(&reused), Some("not-committed"));
    let all = pipeline.call(Call::Query(query_request("? ? ?").into())).await;
    assert_fails(all, &[Code::InvalidArgument], "export");
    pipeline.send(99, Call::Cancel(Cancel {}));
    let huge =
        pipeline.call(Call::Transact(write_request("", &bulky("p", 0..1, 70_000)).into())).await;
    let huge = assert_fails(huge, &[Code::InvalidArgument], "64 KiB");
    assert_eq!(outcome(&huge), Some("not-committed"));

    let mut idle = Pipeline::open(&store).await;
    let ((), ending) = tokio::join!(store.service.terminate(), idle.next());
    assert_fails(ending, &[Code::Unavailable], "shutting down");
}

#[tokio::test]
async fn a_call_that_waits_holds_up_no_other_and_ends_by_its_timeout_or_a_cancel() {
    let mut cluster = Cluster::up(&["--nodes", "2", "--shards", "1", "--replicas", "1"]).await;
    cluster.kill(&[2]).await;
    let mut pipeline = Pipeline::open(&cluster.router).await;
    let requests = pipeline.requests.clone();
    let get_stuck = |id, timeout: &str| {
        let (call, timeout) =
            (Some(Call::Query(query_request("a ? ?").into())), timeout.parse().ok());
        requests.unbounded_send(PipelineRequest { id, timeout, call }).unwrap();
    };
    get_stuck(1, "600s");
    pipeline.call(Call::Transact(Box::default())).await.unwrap();
    get_stuck(2, "3s");
    pipeline.send(1, Call::Cancel(Cancel {}));
    requests.close_channel();

    let PipelineResponse { id, outcome } = pipeline.next().await.unwrap().unwrap();
    let Some(Outcome::Failure(failure)) = outcome.filter(|_| id == 2) else { panic!("{id}") };
    assert_fails(Err::<(), _>(failure.into()), NO_ANSWER, "shard 0");
    assert_eq!(pipeline.next().await.unwrap(), None);
}

#[tokio::test]
async fn a_busy_client_gets_large_answers_and_errors_and_outlives_its_router() {
    let mut store = Router::serve(&[]).await;
    let (client, mut all) = (store.client(), Vec::new());
    for round in 0..6 {
        let triples = numbered("p", all.len()..all.len() + 60);
        let writes = join_all(triples.chunks(1).map(|triple| add(&client, triple)));
        let restart = async {
            if round == 3 {
                store.service.kill().await;
                store.restart().await;
            }
        };
        tokio::join!(writes, restart);
        all.extend(triples);
        assert_same(&find(&client, "? p ?").await, &all, "the answer");
        let error = client
            .transact(Transaction::new().increment(&all[0].subject, &all[0].predicate, 1))
            .await;
        let error = error.unwrap_err();
        assert_eq!(
            (error.kind(), error.outcome()),
            (ErrorKind::FailedPrecondition, Fate::NotCommitted)
        );
    }
    assert_eq!(client.status().await.unwrap().tx.0, all.len() as u64);
}

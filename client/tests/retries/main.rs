//! What the client does when a router fails, held against a router that fails on cue.

mod router;

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures::{StreamExt, stream};
use tercet_client::{Client, ErrorKind, Outcome, Pattern, Transaction, TxId};
use tercet_proto::trailers;
use tercet_proto::v1::read_options::Snapshot;
use tokio::net::TcpSocket;
use tonic::Status;

use crate::router::{Router, batch, triple};

fn refused(status: Status) -> Result<(), Status> {
    Err(trailers::Outcome::NotCommitted.mark(status))
}

fn lost() -> Result<(), Status> {
    Err(Status::unavailable("shard 3 has no leader"))
}

/// A port that refuses connections for as long as the socket lives.
fn closed_port() -> (TcpSocket, String) {
    let socket = TcpSocket::new_v4().expect("a socket");
    socket.bind(([127, 0, 0, 1], 0).into()).expect("a free port");
    let address = socket.local_addr().expect("a bound socket").to_string();
    (socket, address)
}

#[tokio::test]
async fn a_write_fails_over_and_keeps_its_request_id() {
    let (_socket, dead) = closed_port();
    let (failing, working) = (Router::start([lost()]), Router::start([]));
    let endpoints = [dead, failing.address.to_string(), working.address.to_string()];
    let client = Client::builder().endpoints(endpoints).build().unwrap();

    assert_eq!(client.assert(&triple()).await.unwrap().tx, TxId(1));
    assert_eq!(failing.state().transacts, working.state().transacts);
    assert_eq!(client.assert(&triple()).await.unwrap().tx, TxId(2));
    assert_eq!(failing.state().transacts.len(), 1);
}

#[tokio::test]
async fn with_no_server_the_error_says_how_to_start_one() {
    let (_socket, dead) = closed_port();
    let client = Client::new(dead).unwrap();
    let load = client.load(stream::iter([batch()])).finish().await.unwrap_err();
    for error in [client.assert(&triple()).await.unwrap_err(), load] {
        assert_eq!(
            (error.kind(), error.outcome()),
            (ErrorKind::Unreachable, Outcome::NotCommitted)
        );
        assert!(error.to_string().contains("tercet serve"), "{error}");
    }
}

#[tokio::test]
async fn a_refusal_does_not_clear_the_doubt_of_an_earlier_try() {
    let busy = || refused(Status::resource_exhausted("busy"));
    for (first, outcome) in [(busy(), Outcome::NotCommitted), (lost(), Outcome::Unknown)] {
        let router = Router::start([first, refused(Status::aborted("changed"))]);
        let error = router.client().assert(&triple()).await.unwrap_err();
        assert_eq!((error.kind(), error.outcome()), (ErrorKind::Aborted, outcome));
    }
}

#[tokio::test]
async fn the_timeout_reaches_the_router_and_its_error_comes_back() {
    let router = Router::start([refused(Status::deadline_exceeded("shard 3 has no leader"))]);
    let client = router.client().with_timeout(Duration::MAX);
    let error = client.assert(&triple()).await.unwrap_err();
    assert_eq!(error.to_string(), "shard 3 has no leader");
    assert!(matches!(router.state().timeouts[..], [Some(_)]));
}

#[tokio::test]
async fn a_stalled_stream_ends_at_its_timeout() {
    let client = Router::start([]).client().with_timeout(Duration::from_millis(100));
    assert_eq!(client.export().all().await.unwrap_err().kind(), ErrorKind::DeadlineExceeded);
}

#[tokio::test]
async fn a_read_is_retried_only_before_its_first_result() {
    let router = Router::start([lost(), Ok(()), lost()]);
    let mut triples = router.client().query(&triple().map(Some)).stream().await.unwrap();
    assert_eq!(triples.next().await.unwrap(), Some(batch()));
    for _ in 0..2 {
        let error = triples.next().await.unwrap_err();
        assert_eq!(
            (error.kind(), error.outcome()),
            (ErrorKind::Unavailable, Outcome::NotCommitted)
        );
    }
}

#[tokio::test]
async fn a_history_with_no_responses_is_empty() {
    assert_eq!(Router::start([]).client().history(&Pattern::ANY).all().await.unwrap(), []);
}

#[tokio::test]
async fn a_conflict_is_decided_again_on_a_new_snapshot() {
    let four_responses = std::iter::repeat_n(Ok(()), 4);
    let router = Router::start(four_responses.chain([refused(Status::aborted("changed"))]));
    let client = router.client();
    let task = tokio::spawn(async move {
        let exact = &triple().map(Some);
        let key = &Pattern { object: None, ..exact.clone() };
        let decide = |reads: tercet_client::Reads| async move {
            tokio::try_join!(reads.query(key), reads.count(exact))?;
            Ok(Transaction::new().assert(&triple()))
        };
        client.transact_with(decide).await
    });
    assert!(task.await.unwrap().unwrap().is_some());

    let state = router.state();
    let reads: Vec<_> = state.queries.iter().map(|query| query.read?.snapshot).collect();
    assert_eq!(reads, [None, Some(Snapshot::AsOfTx(1)), None, Some(Snapshot::AsOfTx(3))]);
    let guards = state.transacts.iter().map(|request| request.guard.as_ref().unwrap());
    let guards: Vec<_> = guards.map(|guard| (guard.read_tx, guard.patterns.len())).collect();
    assert_eq!(guards, [(1, 2), (3, 2)]);
}

#[tokio::test]
async fn a_load_commits_each_batch_once_across_broken_streams() {
    let router = Router::start([Ok(()), lost(), lost(), Ok(()), Ok(()), lost()]);
    let taken = AtomicU64::new(0);
    let batches = stream::repeat(batch()).take(10);
    let batches = batches.inspect(|_| _ = taken.fetch_add(1, Ordering::Relaxed));
    let mut load = router.client().load(batches).window(3);
    while let Some(loaded) = load.next().await.unwrap() {
        assert_eq!(loaded.tx, Some(TxId(loaded.batches)));
        assert!(taken.load(Ordering::Relaxed) <= loaded.batches + 3);
    }
    assert_eq!((load.loaded().triples, router.state().committed.len()), (10, 10));
}

#[tokio::test]
async fn a_failed_load_says_whether_later_batches_may_be_committed() {
    let invalid = || refused(Status::invalid_argument("bad term"));
    for (script, outcome) in [
        (vec![Ok(()), invalid()], Outcome::NotCommitted),
        (vec![Ok(()), lost(), invalid()], Outcome::Unknown),
    ] {
        let mut load = Router::start(script).client().load(stream::repeat(batch()));
        assert_eq!(load.finish().await.unwrap_err().outcome(), outcome);
        assert_eq!(load.loaded().batches, 1);
    }
}

#[tokio::test]
async fn a_watch_resumes_on_another_router_with_no_gap_or_repeat() {
    let routers =
        [Router::start([Ok(()), Ok(()), lost()]), Router::start([Ok(()), Ok(()), lost()])];
    let endpoints = routers.iter().map(|router| router.address.to_string());
    let client = Client::builder().endpoints(endpoints).build().unwrap();
    let mut watcher = client.watch(&Pattern::ANY).start().await.unwrap();
    let mut seen = Vec::new();
    while seen.len() < 5 {
        seen.extend(watcher.next().await.unwrap().change_sets.iter().map(|set| set.tx.0));
    }
    assert_eq!(seen, [1, 2, 3, 4, 5]);
}

/// The clock is real, so this checks only that a pause is not too short.
#[tokio::test]
async fn calls_loads_and_watches_wait_as_long_as_an_overloaded_router_asks() {
    const HINT: Duration = Duration::from_millis(300);
    let busy = || Router::start([refused(trailers::overloaded("busy", HINT))]).client();
    let waits = async |call: futures::future::LocalBoxFuture<'_, bool>| {
        let start = std::time::Instant::now();
        assert!(call.await && start.elapsed() >= HINT);
    };
    let all = triple().map(Some);
    tokio::join!(
        waits(Box::pin(async { busy().assert(&triple()).await.is_ok() })),
        waits(Box::pin(async { busy().query(&all).all().await.is_ok() })),
        waits(Box::pin(async { busy().load(stream::iter([batch()])).finish().await.is_ok() })),
        waits(Box::pin(async { busy().watch(&all).start().await.is_ok() })),
    );
}

#[tokio::test]
async fn a_full_disk_a_size_and_a_hint_past_the_timeout_are_not_retried() {
    let hint = Duration::from_secs(3600);
    for (status, kind, retry_after) in [
        (trailers::disk_full(1), ErrorKind::DiskFull, None),
        (Status::invalid_argument("too large"), ErrorKind::InvalidArgument, None),
        (trailers::overloaded("busy", hint), ErrorKind::Overloaded, Some(hint)),
    ] {
        let router = Router::start([refused(status)]);
        let error = router.client().assert(&triple()).await.unwrap_err();
        assert_eq!((error.kind(), error.retry_after()), (kind, retry_after));
        assert_eq!(router.state().transacts.len(), 1);
    }
}

//! Ten times the load that a cluster sustains, under a memory cap.
//!
//! It lasts 10 s, or `TERCET_TEST_OVERLOAD_SECONDS`. `--nocapture` shows its figures.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::join_all;
use tercet_client::{Client, Triple};
use tercet_proto::{trailers, v1};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};
use tonic::{Code, Status};

use super::cap::{peak_mib, under_cap};
use super::sizes::exceed_each_size;
use super::{assert_healthy, metric};
use crate::harness::*;

const CAP_MIB: u64 = 384;
const OPTIONS: &str = "--nodes 3 --shards 4 --cache-mb 16 --buffer-mb 32 --request-memory-mb 32";
const TRIPLES_A_WRITE: usize = 250;
/// Each may have sent 32 MiB that the router has not read, however fast the sender is.
const CONNECTIONS: usize = 2;
/// Enough to keep a cluster busy, and too few to be refused.
const SENDERS: usize = 32;
/// For each second of the offer. This bounds the test's own memory. A router that took on so many
/// would pass the cap.
const MAX_UNANSWERED: usize = 205;
/// What each read must find.
const KNOWN: &str = "known p o";

/// A write's predicate and number of triples, and what its sender was told.
type Fate = (String, usize, Result<(), Status>);

/// The unit of load: a large write, a small write and a read, all at once.
struct Round {
    writes: [Fate; 2],
    read: Result<(), Status>,
}

impl Round {
    fn failures(&self) -> impl Iterator<Item = &Status> {
        let outcomes = self.writes.iter().map(|fate| &fate.2).chain([&self.read]);
        outcomes.filter_map(|outcome| outcome.as_ref().err())
    }
}

/// Makes large writes that differ only in their predicate, so that they cost their sender little.
struct Writer {
    template: v1::TransactRequest,
    predicate_at: usize,
    connections: Vec<tercet_proto::v1::tercet_client::TercetClient<tonic::transport::Channel>>,
    next: Cell<usize>,
}

fn predicate(number: usize) -> String {
    format!("w{number:08}")
}

fn text_of(request: &mut v1::TransactRequest) -> &mut String {
    &mut request.asserts.as_mut().unwrap().packed.as_mut().unwrap().text
}

impl Writer {
    fn new(router: &Router) -> Self {
        let mut template = write_request("", &bulky(&predicate(0), 0..TRIPLES_A_WRITE, 1000));
        let predicate_at = text_of(&mut template).find(&predicate(0)).unwrap();
        let connections = (0..CONNECTIONS).map(|_| router.rpc()).collect();
        Self { template, predicate_at, connections, next: Cell::new(0) }
    }

    /// One try of each request, on a client that never retries.
    fn round(&self) -> impl Future<Output = Round> + use<> {
        let (number, mut large) = (self.next.replace(self.next.get() + 1), self.template.clone());
        let (name, rpc) = (predicate(number), self.connections[number % CONNECTIONS].clone());
        text_of(&mut large).replace_range(self.predicate_at..self.predicate_at + name.len(), &name);
        let small_name = format!("s{number}");
        let small = write_request("", &numbered(&small_name, 0..1));
        async move {
            let write = async |request| rpc.clone().transact(request).await.map(drop);
            let read = async {
                let responses = drain(rpc.clone().query(query_request("known ? ?")).await).await?;
                let found: Vec<_> =
                    responses.into_iter().flat_map(|it| unpacked(it.triples)).collect();
                assert_eq!(found, [triple(KNOWN)]);
                Ok(())
            };
            let (large, small, read) = tokio::join!(write(large), write(small), read);
            Round { writes: [(name, TRIPLES_A_WRITE, large), (small_name, 1, small)], read }
        }
    }

    /// The rounds a second of senders that each do `count`, one after another. Nothing may fail.
    async fn sustained_rate(&self, count: u64, rounds: &mut Vec<Round>) -> f64 {
        let start = Instant::now();
        let sender = async |_| {
            let mut own = Vec::new();
            for _ in 0..count {
                let round = soon("a round ends", self.round()).await;
                assert!(round.failures().next().is_none(), "{:?}", round.failures().next());
                own.push(round);
            }
            own
        };
        rounds.extend(join_all((0..SENDERS).map(sender)).await.into_iter().flatten());
        SENDERS as f64 * count as f64 / start.elapsed().as_secs_f64()
    }

    /// Starts `count` rounds evenly over `time`, without waiting for answers until too many are
    /// missing. Returns them, and the time that starting them took.
    async fn offer(&self, count: usize, time: Duration) -> (Vec<Round>, Duration) {
        let (start, mut rounds) = (Instant::now(), JoinSet::new());
        let places = Arc::new(Semaphore::new(MAX_UNANSWERED * time.as_secs() as usize));
        for index in 0..count {
            sleep_until(start + time.mul_f64(index as f64 / count as f64)).await;
            let place = soon("a round ends", places.clone().acquire_owned()).await.unwrap();
            rounds.spawn(self.round().inspect(|_| drop(place)));
        }
        let took = start.elapsed();
        (soon("every request is answered", rounds.join_all()).await, took)
    }
}

/// How many writes and reads have reached the router and ended, by its own count.
async fn ended(router: &Router) -> [usize; 2] {
    let of = async |method| {
        metric(router, &format!("tercet_requests_total door=grpc method=Tercet/{method}")).await
    };
    [of("Transact").await, of("Query").await]
}

/// Small writes through the Rust client, and checks of health. Returns what was acknowledged.
async fn bystander(router: &Router, client: &Client, until: Instant) -> Vec<Triple> {
    let (mut written, mut longest, mut unready) = (Vec::new(), Duration::ZERO, 0);
    while Instant::now() < until {
        let start = Instant::now();
        assert_healthy(router).await;
        unready +=
            usize::from(soon("readiness answers", router.get("/ready")).await.unwrap().0 != 200);
        longest = longest.max(start.elapsed());
        let one = numbered("small", written.len()..written.len() + 1);
        add(client, &one).await;
        written.extend(one);
        sleep(Duration::from_millis(100)).await;
    }
    println!(
        "{} small writes; health took up to {longest:.1?}; {unready} times not ready",
        written.len()
    );
    written
}

/// An acknowledged write is whole, a refused one is absent, and any other is one or the other.
async fn check_fates(router: &Router, rounds: &[Round]) {
    let fates: Vec<_> = rounds.iter().flat_map(|round| &round.writes).collect();
    for some in fates.chunks(1000) {
        let of = |fate: &&Fate| (&pattern(&format!("? {} ?", fate.0))).into();
        let request = v1::QueryManyRequest {
            patterns: some.iter().map(of).collect(),
            count: true,
            ..Default::default()
        };
        let mut counts = vec![0; some.len()];
        for response in drain(router.rpc().query_many(request).await).await.unwrap() {
            response.matches.iter().for_each(|it| counts[it.pattern as usize] += it.count as usize);
        }
        for (fate, count) in some.iter().zip(counts) {
            let allowed: &[_] = match &fate.2 {
                Ok(()) => &[fate.1],
                Err(status) if outcome(status) == Some("not-committed") => &[0],
                Err(_) => &[0, fate.1],
            };
            assert!(allowed.contains(&count), "{count} triples of {fate:?}");
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn ten_times_the_sustainable_load_kills_nothing_and_loses_no_acknowledged_write() {
    let seconds =
        std::env::var("TERCET_TEST_OVERLOAD_SECONDS").map_or(10, |it| it.parse().unwrap());
    let time = Duration::from_secs(seconds);
    let cluster = Cluster::up(&OPTIONS.split(' ').collect::<Vec<_>>()).await;
    let (router, writer) = (&cluster.router, Writer::new(&cluster.router));
    let members: Vec<_> = [&router.service].into_iter().chain(cluster.nodes.values()).collect();
    let client = cluster.client.with_timeout(Duration::from_secs(60));

    let run = async {
        add(&client, &[triple(KNOWN)]).await;
        let (mut rounds, each) = (Vec::new(), (seconds / 4).max(2));
        // The first writes also fill the dictionaries, which is slower.
        let cold = writer.sustained_rate(each, &mut rounds).await;
        let before = writer.sustained_rate(each, &mut rounds).await.max(cold);
        let tenfold = (10.0 * before * time.as_secs_f64()).ceil() as usize;
        let [writes, reads] = ended(router).await;
        let ((offered, took), small, ()) = tokio::join!(
            writer.offer(tenfold, time),
            bystander(router, &client, Instant::now() + time),
            async {
                sleep(time / 2).await;
                exceed_each_size(router, true).await
            }
        );
        let failures: Vec<_> = offered.iter().flat_map(Round::failures).collect();
        let large = offered.iter().filter(|round| round.writes[0].2.is_ok()).count();
        let (refused, other): (Vec<&Status>, _) =
            failures.iter().copied().partition(|it| it.code() == Code::ResourceExhausted);
        println!(
            "sustained {before:.0} rounds/s; offered {} in {took:.1?}: {} requests served, of which {large} large writes, {} refused, {} other failures, such as {:?}",
            offered.len(),
            3 * offered.len() - failures.len(),
            refused.len(),
            other.len(),
            other.first(),
        );
        assert!(!refused.is_empty(), "the cluster was never overloaded");
        assert!(large > 0, "no large write was served under overload");
        refused.iter().for_each(|it| assert!(trailers::retry_after(it).is_some(), "{it:?}"));
        other.iter().for_each(|it| assert!(NO_ANSWER.contains(&it.code()), "{it:?}"));
        rounds.extend(offered);
        let reached = ended(router).await;
        assert!(
            reached[0] >= writes + 2 * tenfold && reached[1] >= reads + tenfold,
            "{tenfold} rounds took the router's counts from {writes} and {reads} to {reached:?}"
        );

        cluster.settled().await;
        // The first load again, of which nothing may be refused.
        let after = writer.sustained_rate(each, &mut rounds).await;
        // These need most of the budget, so none of it has leaked.
        exceed_each_size(router, false).await;
        check_fates(router, &rounds).await;
        assert_same(&find(&client, "? small ?").await, &small, "the small writes");
        assert_eq!(router.get("/ready").await.unwrap(), (200, "ready".into()));
        let peaks: Vec<_> = members.iter().map(|member| peak_mib(member)).collect();
        println!("afterwards {after:.0} rounds/s; peak MiB of the router and nodes: {peaks:?}");
    };
    under_cap(&members, CAP_MIB, run).await;
}

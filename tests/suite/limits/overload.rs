//! Ten times the load that a cluster sustains, under a memory cap.
//!
//! It lasts 10 s, or `TERCET_TEST_OVERLOAD_SECONDS`. `--nocapture` shows its figures.

use std::cell::Cell;
use std::time::Duration;

use futures::future::join_all;
use tercet_client::{Client, Triple};
use tercet_proto::{trailers, v1};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};
use tonic::{Code, Status};

use super::assert_healthy;
use super::cap::{peak_mib, under_cap};
use super::sizes::exceed_each_size;
use crate::harness::*;

const CAP_MIB: u64 = 384;
const OPTIONS: &str = "--nodes 3 --shards 4 --cache-mb 16 --buffer-mb 32 --request-memory-mb 32";
const TRIPLES_A_WRITE: usize = 250;
const CONNECTIONS: usize = 8;
/// Enough to keep a cluster busy, and too few to be refused.
const SENDERS: usize = 32;
const MEASURING: Duration = Duration::from_secs(2);

/// A write's number, and what its sender was told.
type Fate = (usize, Result<(), Status>);

/// Makes writes that differ only in their predicate, so that they cost their sender little.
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

    /// One try, on a client that never retries.
    fn write(&self) -> impl Future<Output = Fate> + use<> {
        let (number, mut request) = (self.next.replace(self.next.get() + 1), self.template.clone());
        let (name, mut rpc) = (predicate(number), self.connections[number % CONNECTIONS].clone());
        text_of(&mut request)
            .replace_range(self.predicate_at..self.predicate_at + name.len(), &name);
        async move { (number, rpc.transact(request).await.map(drop)) }
    }

    /// The writes a second of senders that each wait for their last. None may fail.
    async fn sustained_rate(&self, fates: &mut Vec<Fate>) -> f64 {
        let start = Instant::now();
        let sender = async |_| {
            let mut own = Vec::new();
            while start.elapsed() < MEASURING {
                own.push(soon("a write ends", self.write()).await);
            }
            own
        };
        let served: Vec<_> =
            join_all((0..SENDERS).map(sender)).await.into_iter().flatten().collect();
        served.iter().for_each(|fate| assert!(fate.1.is_ok(), "{fate:?}"));
        let rate = served.len() as f64 / start.elapsed().as_secs_f64();
        fates.extend(served);
        rate
    }

    /// Starts each write when it is due, whatever has become of the others. Returns their fates,
    /// and the time that starting them took.
    async fn offer(&self, rate: f64, time: Duration) -> (Vec<Fate>, Duration) {
        let (start, mut writes) = (Instant::now(), JoinSet::new());
        for index in 0..(rate * time.as_secs_f64()) as u32 {
            sleep_until(start + Duration::from_secs_f64(f64::from(index) / rate)).await;
            writes.spawn(self.write());
        }
        let took = start.elapsed();
        (soon("every write is answered", writes.join_all()).await, took)
    }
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
async fn check_fates(router: &Router, fates: &[Fate]) {
    for some in fates.chunks(1000) {
        let of = |(number, _): &Fate| (&pattern(&format!("? {} ?", predicate(*number)))).into();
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
            let allowed: &[_] = match &fate.1 {
                Ok(()) => &[TRIPLES_A_WRITE],
                Err(status) if outcome(status) == Some("not-committed") => &[0],
                Err(_) => &[0, TRIPLES_A_WRITE],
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
        let mut fates = Vec::new();
        // The first writes also fill the dictionaries, which is slower.
        let cold = writer.sustained_rate(&mut fates).await;
        let before = writer.sustained_rate(&mut fates).await.max(cold);
        let ((offered, took), small, ()) = tokio::join!(
            writer.offer(10.0 * before, time),
            bystander(router, &client, Instant::now() + time),
            async {
                sleep(time / 2).await;
                exceed_each_size(router, true).await
            }
        );
        let failures: Vec<_> = offered.iter().filter_map(|fate| fate.1.as_ref().err()).collect();
        let (refused, other): (Vec<&Status>, _) =
            failures.iter().copied().partition(|it| it.code() == Code::ResourceExhausted);
        println!(
            "sustained {before:.0} writes/s; offered {} in {took:.1?}: {} acknowledged, {} refused, {} other failures, such as {:?}",
            offered.len(),
            offered.len() - failures.len(),
            refused.len(),
            other.len(),
            other.first(),
        );
        assert!(!refused.is_empty(), "the cluster was never overloaded");
        assert!(failures.len() < offered.len(), "nothing was served under overload");
        refused.iter().for_each(|it| assert!(trailers::retry_after(it).is_some(), "{it:?}"));
        other.iter().for_each(|it| assert!(NO_ANSWER.contains(&it.code()), "{it:?}"));
        fates.extend(offered);

        cluster.settled().await;
        let after = writer.sustained_rate(&mut fates).await;
        // These need most of the budget, so none of it has leaked.
        exceed_each_size(router, false).await;
        check_fates(router, &fates).await;
        assert_same(&find(&client, "? small ?").await, &small, "the small writes");
        assert_eq!(router.get("/ready").await.unwrap().0, 200);
        let peaks: Vec<_> = members.iter().map(|member| peak_mib(member)).collect();
        println!("afterwards {after:.0} writes/s; peak MiB of the router and nodes: {peaks:?}");
    };
    under_cap(&members, CAP_MIB, run).await;
}

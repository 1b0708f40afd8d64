//! SPARQL's two doors, `http` and `grpc`. A request runs on a thread of its own, which reads the
//! shards through a `view` of one transaction, and hands its `answer` over as it is written.

mod answer;
mod grpc;
mod http;
mod negotiate;
mod view;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, stream};
use tercet_model::{Batch, Cid, Pattern, Term, TxId};
use tercet_proto::auth::Role;
use tercet_proto::observe;
use tercet_proto::stream::Responses;
use tercet_proto::trailers::overloaded;
use tercet_proto::v1::{self, ReadOptions};
use tercet_sparql::{Error, Format, Operation, Pool, Query, Request, Update};
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, mpsc};
use tokio::time::Instant;
use tonic::{Code, Status};
use xxhash_rust::xxh3::xxh3_64;

use self::answer::{Chunk, Writer};
pub(crate) use self::http::routes;
use self::view::{Statistics, View, Watch};
use crate::commit::{not_committed, recall};
use crate::deadline::Deadline;
use crate::grpc::Api;
use crate::intent::{Origin, bare_commit, hash_of_id};
use crate::limits::{Budget, LONG_PAUSE};

/// More wait for a turn, within their time limit.
const MAX_RUNNING: usize = 64;
/// Running or waiting. It leaves most of a router's places for other requests.
const MAX_OPEN: usize = 1024;
/// The longest pause before an update that has met a conflict is run again.
const MAX_PAUSE: Duration = Duration::from_millis(250);
/// How long an update keeps meeting conflicts before it gives up.
const CONFLICT_PATIENCE: Duration = Duration::from_secs(30);

/// How much SPARQL may use of a router.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct SparqlLimits {
    /// For one request, until the last byte of its answer.
    pub time: Duration,
    /// For all running requests together.
    pub memory_bytes: usize,
}

impl Default for SparqlLimits {
    fn default() -> Self {
        Self { time: Duration::from_secs(300), memory_bytes: 512 << 20 }
    }
}

/// What a router's requests share.
pub(crate) struct Engine {
    time: Duration,
    pool: Arc<Pool>,
    turns: Arc<Semaphore>,
    places: Budget,
    statistics: Statistics,
}

impl Engine {
    pub fn new(limits: SparqlLimits) -> Self {
        Self {
            // A read is not kept readable for longer.
            time: limits.time.min(Duration::from_secs(3600)),
            pool: Pool::new(limits.memory_bytes),
            turns: Arc::new(Semaphore::new(MAX_RUNNING)),
            places: Budget::of_places(MAX_OPEN, "SPARQL requests", LONG_PAUSE),
            statistics: Statistics::default(),
        }
    }
}

/// A request, as either door takes it.
#[derive(Default)]
struct Call {
    role: Role,
    text: String,
    operation: Option<Operation>,
    base: Option<String>,
    accept: String,
    read: Option<ReadOptions>,
    request_id: Vec<u8>,
    timeout: Option<Duration>,
}

/// The start of an answer. Most failures come before it.
struct Answer {
    tx: TxId,
    /// An update has none.
    format: Option<Format>,
    first: Bytes,
    /// Dropping it calls the work off.
    rest: Option<Responses<Bytes>>,
}

async fn execute(api: Api, call: Call) -> Result<Answer, Status> {
    observe::describe(&call.text);
    let engine = api.sparql.clone();
    let place = engine.places.take(1)?;
    let limit = call.timeout.map_or(engine.time, |asked| asked.min(engine.time));
    let watch = Watch { limit, end: Instant::now() + limit, left: api.shutdown.child_token() };
    let leaving = watch.left.clone().drop_guard();
    let turn = watch.within(async { Ok(engine.turns.clone().acquire_owned().await) }).await;
    let turn = turn.map_err(|_| {
        not_committed(overloaded(format!("{MAX_RUNNING} other queries are running"), LONG_PAUSE))
    })?;

    let (sender, mut chunks) = mpsc::channel(2);
    // Room for a failure, which must get through even if the reader is slow.
    let last_word = sender.clone().reserve_owned().await;
    let job = Job { api, call, watch, runtime: Handle::current(), sender };
    tercet_sparql::spawn(
        engine.pool.clone(),
        observe::carry_blocking(move || {
            let _entered = job.runtime.enter();
            if let (Err(status), Ok(last_word)) = (job.run(), last_word) {
                last_word.send(Err(status));
            }
            drop((turn, place));
        }),
    )
    .map_err(|error| {
        not_committed(overloaded(format!("cannot start a thread: {error}"), LONG_PAUSE))
    })?;

    let lost = || Status::internal("the query stopped without an answer");
    let Chunk { tx, format, data: first, is_last } = chunks.recv().await.ok_or_else(lost)??;
    let rest = stream::try_unfold(Some((chunks, leaving)), move |state| async move {
        let Some((mut chunks, leaving)) = state else { return Ok(None) };
        let Chunk { data, is_last, .. } = chunks.recv().await.ok_or_else(lost)??;
        Ok(Some((data, (!is_last).then_some((chunks, leaving)))))
    });
    Ok(Answer { tx, format, first, rest: (!is_last).then(|| rest.boxed()) })
}

/// A request on its own thread.
struct Job {
    api: Api,
    call: Call,
    watch: Watch,
    runtime: Handle,
    sender: mpsc::Sender<Result<Chunk, Status>>,
}

/// The status that an error of the engine carries, or one that says the same.
fn status_of(error: Error) -> Status {
    let inner = match error {
        Error::Syntax(cause) => return Status::invalid_argument(cause),
        Error::Refused(cause) => return Status::failed_precondition(cause),
        Error::Store(inner) => inner,
        Error::Output(error) => match error.downcast::<Status>() {
            Ok(status) => return status,
            Err(error) => error.into(),
        },
    };
    inner
        .downcast()
        .map_or_else(|other| Status::failed_precondition(other.to_string()), |status| *status)
}

fn by_cids(pattern: &Pattern<Cid>) -> v1::Pattern {
    (&pattern.map_bound(|&cid| Term::from(cid))).into()
}

impl Job {
    fn run(&self) -> Result<(), Status> {
        let Call { text, operation, base, .. } = &self.call;
        match Request::parse(text, *operation, base.as_deref())
            .map_err(status_of)
            .map_err(not_committed)?
        {
            Request::Query(query) => self.query(&query).map_err(not_committed),
            Request::Update(update) => {
                self.call.role.require(Role::Write)?;
                let chunk = Chunk {
                    tx: self.update(&update)?,
                    format: None,
                    data: Bytes::new(),
                    is_last: true,
                };
                // A caller that has left needs no answer.
                self.sender.try_send(Ok(chunk)).ok();
                Ok(())
            }
        }
    }

    fn wait<T>(&self, work: impl Future<Output = Result<T, Status>>) -> Result<T, Status> {
        self.runtime.block_on(self.watch.within(work))
    }

    fn query(&self, query: &Query) -> Result<(), Status> {
        let format = negotiate::choose(&self.call.accept, query.formats())?;
        let view = View::open(self, self.call.read, false)?;
        let mut writer = Writer::new(self, view.tx(), format);
        query.run(&view, format, &mut writer).map_err(status_of)?;
        writer.finish()
    }

    /// Runs an update on the latest state, and again if what it read changes before it commits.
    fn update(&self, update: &Update) -> Result<TxId, Status> {
        if self.call.read.is_some_and(|read| read.snapshot.is_some()) {
            return Err(not_committed(Status::invalid_argument(
                "an update cannot be as of the past",
            )));
        }
        let (digest, id) = (xxh3_64(self.call.text.as_bytes()), &self.call.request_id);
        // A retry could otherwise fail to run again, or run until its id is forgotten.
        if update.reads() && !id.is_empty() {
            let earlier = async {
                let cluster = self.api.cluster(Deadline::default()).await?;
                recall(&cluster, bare_commit(hash_of_id(id), digest), Deadline::default()).await
            };
            if let Some(tx) = self.wait(earlier).map_err(not_committed)? {
                return Ok(tx);
            }
        }
        let (give_up, mut pause) = (Instant::now() + CONFLICT_PATIENCE, Duration::from_millis(2));
        loop {
            let prepare = || {
                let view = View::open(self, None, true)?;
                Ok((update.run(&view).map_err(status_of)?, view))
            };
            // The view keeps the history that the guard is checked against.
            let (changes, view) = prepare().map_err(not_committed)?;
            let writes = !(changes.sweeps.is_empty()
                && changes.retracts.is_empty()
                && changes.asserts.is_empty());
            let triples = |batch: Batch| Some(batch.into());
            let request = v1::TransactRequest {
                request_id: self.call.request_id.clone(),
                retract_patterns: changes.sweeps.iter().map(by_cids).collect(),
                retracts: triples(changes.retracts),
                asserts: triples(changes.asserts),
                guard: view.guard().filter(|_| writes),
                ..Default::default()
            };

            // Once it is sent it is seen through, so that its outcome is known.
            let write =
                self.api.write_from(Origin::Sparql { digest }, request, Deadline::default());
            match self
                .watch
                .check()
                .map_err(not_committed)
                .and_then(|()| self.runtime.block_on(write))
            {
                Err(status) if status.code() == Code::Aborted && Instant::now() < give_up => {}
                Err(status) if status.code() == Code::InvalidArgument => {
                    return Err(not_committed(Status::failed_precondition(status.message())));
                }
                outcome => return outcome.map(|committed| TxId(committed.tx)),
            }
            std::thread::sleep(pause.mul_f64(rand::random()));
            pause = MAX_PAUSE.min(2 * pause);
        }
    }
}

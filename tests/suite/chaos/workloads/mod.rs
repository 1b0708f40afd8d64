//! Clients that keep a cluster busy through any fault, and the checks of what they were told.
//!
//! | Workload | Its clients | What must hold |
//! |---|---|---|
//! | `Registers` | Write, and compare-and-set by a guard | Each register is linearizable |
//! | `Sets`, `RawSets` | Add to and remove from several keys at once | A read has exactly the writes up to its `TxId` |
//! | `Transfers` | Move amounts between accounts, by a guard | Every state has the same total |
//! | `Counters` | Increment, and often resend | Each increment counts once |
//!
//! Each has a reader and a writer pinned to each router, and a writer that fails over and retries.
//! Two are also watched.
//!
//! - `writers`, `readers` and `reshaping` decide what to ask.
//! - `store` asks it, by way of `wire`, and records it in a `history`.
//! - `checkers` judge the history.

mod checkers;
mod history;
mod readers;
mod reshaping;
mod store;
mod tests;
mod wire;
mod writers;

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use futures::future::join_all;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use history::{Key, Operation, Read, Route, Workload, Write};
use reshaping::{Reshaping, spread_keys};
use store::Store;
use writers::Writers;

const ACCOUNTS: Key = 8;
const OPENING_BALANCE: i64 = 1_000;
/// As many powers of 4 as fit in a counter, with room for each to be applied three times.
const INCREMENTS_PER_COUNTER: u32 = 31;

/// A client's longest pause between calls. It paces them all to about 120 calls a second.
const LONGEST_PAUSE: Duration = Duration::from_millis(450);
/// How long a caller waits for a reshaping to begin. In an outage it begins later.
const HEAD_START: Duration = Duration::from_secs(2);
/// A cluster that should be working is stuck if it takes longer than this.
const PATIENCE: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

pub struct Workloads {
    store: Arc<Store>,
    writers: [Arc<Writers>; 5],
    reshaping: Arc<Reshaping>,
    has_spread: AtomicBool,
    clients: JoinSet<()>,
    reshapings: Mutex<JoinSet<()>>,
    stall: Mutex<Option<String>>,
    /// When the end of the run began. All its steps share one `PATIENCE`.
    ending: Option<Instant>,
    /// The clients' own, so that a busy test cannot hold them up. Only `drop` takes it.
    runtime: Option<Runtime>,
}

pub struct Outcome {
    /// The reads and writes that succeeded.
    pub operations: u64,
    pub violations: Vec<String>,
}

impl Workloads {
    /// Starts the clients on two routers of a fresh cluster. `history` is the folder to record in.
    pub async fn start(endpoints: &[String], seed: u64, history: PathBuf) -> Self {
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let handle = runtime.handle().clone();
        let mut all = Self {
            store: Arc::new(Store::new(endpoints, &history)),
            writers: Workload::ALL.map(|workload| Arc::new(Writers::new(workload))),
            reshaping: Arc::default(),
            has_spread: false.into(),
            clients: JoinSet::new(),
            reshapings: Mutex::default(),
            stall: Mutex::default(),
            ending: None,
            runtime: Some(runtime),
        };
        // A connection lives on the runtime that first uses it.
        all.wait("the workloads are set up", handle.spawn(set_up(all.store.clone()))).await;

        let mut seeds = StdRng::seed_from_u64(seed);
        let mut rng = || StdRng::seed_from_u64(seeds.random());
        let (store, clients) = (&all.store, &mut all.clients);
        for writers in &all.writers {
            for route in [Route::Pinned(0), Route::Pinned(1)] {
                let reader = readers::query(writers.clone(), store.clone(), route, rng());
                clients.spawn_on(reader, &handle);
            }
            for route in [Route::Pinned(0), Route::Pinned(1), Route::Roaming] {
                clients.spawn_on(writers.clone().run(store.clone(), route, rng()), &handle);
            }
        }
        for workload in Workload::WATCHED {
            clients.spawn_on(readers::watch(workload, store.clone(), rng()), &handle);
        }
        all
    }

    /// Returns once every workload has had a new write acknowledged. If that takes a minute, it
    /// returns all the same and the run has a violation.
    pub async fn progress(&self) {
        let first = self.store.history.with(<[_]>::len);
        self.until(|history| {
            let idle = |workload: &Workload| {
                let mut own = history[first..].iter().filter(|new| new.workload == *workload);
                !own.any(Operation::is_acknowledged_write)
            };
            let idle = Workload::ALL.into_iter().filter(idle);
            idle.map(|workload| format!("{workload:?} has a new write acknowledged")).collect()
        })
        .await;
    }

    /// Pushes the hot keys past the spread threshold. Each call takes new ones.
    pub async fn spread(&self) {
        self.has_spread.store(true, Ordering::Relaxed);
        let sets =
            [Workload::Sets, Workload::RawSets].map(|set| self.writers[set as usize].clone());
        self.reshape(|reshaping, store, begun| async move {
            reshaping.spread(&store, &sets, &begun).await;
        })
        .await;
    }

    /// Asks for the next change of kind of the accounts' predicate.
    pub async fn migrate(&self) {
        self.reshape(|reshaping, store, begun| async move {
            reshaping.migrate(&store, &begun).await;
        })
        .await;
    }

    /// Ends the run on a cluster that has been healed, and judges it. If that takes a minute, the
    /// run has a violation.
    pub async fn finish(mut self) -> Outcome {
        self.ending = Some(Instant::now());
        if !self.has_spread.load(Ordering::Relaxed) {
            self.spread().await;
        }
        let reshapings = std::mem::take(self.reshapings.get_mut().unwrap());
        self.wait("the spreads and changes of kind are done", reshapings.join_all()).await;
        let spread = async {
            while spread_keys(&self.store).await == 0 {
                sleep(POLL_INTERVAL).await;
            }
        };
        self.wait("a hot key is spread", spread).await;
        self.progress().await;

        // The clients run on, so these are final for the writes so far. Later ones are checked too.
        let settled = self.store.history.with(<[_]>::len);
        let last_reads = Workload::ALL.map(|workload| read_everything(&self.store, workload));
        self.wait("everything is read through both routers", join_all(last_reads)).await;
        self.until(|history| checkers::unexercised(history, settled)).await;

        self.clients.abort_all();
        let mut violations = Vec::new();
        while let Some(ended) = self.clients.join_next().await {
            violations.extend(ended.err().filter(|e| e.is_panic()).map(|e| e.to_string()));
        }
        let history = self.store.history.with(<[_]>::to_vec);
        violations.extend(checkers::check(&history));
        violations.extend(self.stall.get_mut().unwrap().take());
        Outcome { operations: history.iter().filter_map(Operation::tx).count() as u64, violations }
    }

    async fn reshape<F: Future<Output = ()> + Send + 'static>(
        &self,
        task: impl FnOnce(Arc<Reshaping>, Arc<Store>, Arc<Notify>) -> F,
    ) {
        let begun = Arc::new(Notify::new());
        let task = task(self.reshaping.clone(), self.store.clone(), begun.clone());
        self.reshapings.lock().unwrap().spawn_on(task, self.runtime.as_ref().unwrap().handle());
        _ = timeout(HEAD_START, begun.notified()).await;
    }

    /// Waits until `lacking` names nothing that the history lacks.
    async fn until(&self, lacking: impl Fn(&[Operation]) -> Vec<String>) {
        let complete = async {
            while !self.store.history.with(&lacking).is_empty() {
                sleep(POLL_INTERVAL).await;
            }
        };
        if timeout(self.patience(), complete).await.is_err() {
            self.stalled(&self.store.history.with(&lacking).join(", and "));
        }
    }

    /// A stall is not a panic, because the checkers may be able to say what caused it.
    async fn wait(&self, what: &str, future: impl Future) {
        if timeout(self.patience(), future).await.is_err() {
            self.stalled(what);
        }
    }

    fn patience(&self) -> Duration {
        if self.stall.lock().unwrap().is_some() {
            return HEAD_START;
        }
        self.ending.map_or(PATIENCE, |began| PATIENCE.saturating_sub(began.elapsed()))
    }

    fn stalled(&self, what: &str) {
        let stall = format!("waited {PATIENCE:?} in vain until {what}");
        self.stall.lock().unwrap().get_or_insert(stall);
    }
}

impl Drop for Workloads {
    fn drop(&mut self) {
        // A plain drop blocks, which async code may not.
        self.runtime.take().unwrap().shutdown_background();
    }
}

async fn set_up(store: Arc<Store>) {
    for (workload, kind) in [(Workload::Registers, "single"), (Workload::Counters, "counter")] {
        while !store.define(workload, kind, || {}).await {
            sleep(POLL_INTERVAL).await;
        }
    }
    let add = (0..ACCOUNTS).map(|account| (account, OPENING_BALANCE)).collect();
    store.insist(Workload::Transfers, &Write { add, ..Write::default() }).await;
}

async fn read_everything(store: &Store, workload: Workload) {
    for route in [Route::Pinned(0), Route::Pinned(1)] {
        while store.read(workload, route, Read::default()).await.is_none() {
            sleep(POLL_INTERVAL).await;
        }
    }
}

async fn pause(rng: &mut StdRng) {
    sleep(LONGEST_PAUSE.mul_f64(rng.random())).await;
}

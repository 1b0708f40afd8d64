//! The cluster as of one transaction, as the engine reads it.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tercet_kinds::Rule;
use tercet_model::{Batch, Cid, Pattern, TxId};
use tercet_proto::trailers;
use tercet_proto::v1::{self, ReadOptions};
use tercet_sparql::{Assertion, Distinct, Error, Matches, Store, Wanted};
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::{Job, by_cids};
use crate::cluster::Cluster;
use crate::deadline::Deadline;
use crate::intent::MAX_PATTERNS;
use crate::predicates::totals;
use crate::scatter::{Found, Plan, Scatter};
use crate::snapshot::Snapshot;

/// Only the ratios of statistics are used, and those change slowly.
const STATISTICS_LIFE: Duration = Duration::from_secs(10);
const MAX_KNOWN_PREDICATES: usize = 10_000;

/// When a request must end.
pub(super) struct Watch {
    pub limit: Duration,
    pub end: Instant,
    /// The caller has left, or the router is stopping.
    pub left: CancellationToken,
}

impl Watch {
    fn late(&self) -> Status {
        Status::deadline_exceeded(format!(
            "the request has passed its time limit of {:?}",
            self.limit
        ))
    }

    fn called_off() -> Status {
        Status::unavailable("the request was called off, or the router is shutting down")
    }

    pub fn check(&self) -> Result<(), Status> {
        match (self.left.is_cancelled(), Instant::now() >= self.end) {
            (true, _) => Err(Self::called_off()),
            (_, true) => Err(self.late()),
            _ => Ok(()),
        }
    }

    pub async fn within<T>(
        &self,
        work: impl Future<Output = Result<T, Status>>,
    ) -> Result<T, Status> {
        tokio::select! {
            biased;
            outcome = work => outcome,
            () = self.left.cancelled() => Err(Self::called_off()),
            () = sleep_until(self.end) => Err(self.late()),
        }
    }
}

/// Predicates' statistics, with when they were read.
#[derive(Default)]
pub(super) struct Statistics(Mutex<HashMap<Cid, (Distinct, Instant)>>);

/// What an update has read. Past what a guard can hold, it is widened, which only adds conflicts.
#[derive(Default)]
struct Reads {
    patterns: HashSet<Pattern<Cid>>,
    /// 1 once only their predicates are kept, and 2 once nothing is.
    widenings: u8,
}

impl Reads {
    fn note(&mut self, pattern: Pattern<Cid>) {
        self.patterns.insert(match self.widenings {
            0 => pattern,
            1 => Pattern { predicate: pattern.predicate, ..Pattern::ANY },
            _ => Pattern::ANY,
        });
        if self.patterns.len() > MAX_PATTERNS {
            self.widenings += 1;
            std::mem::take(&mut self.patterns).into_iter().for_each(|pattern| self.note(pattern));
        }
    }
}

pub(super) struct View<'a> {
    job: &'a Job,
    cluster: Arc<Cluster>,
    snapshot: RefCell<Snapshot>,
    reads: Option<RefCell<Reads>>,
}

fn failed(status: Status) -> Error {
    Error::Store(Box::new(status))
}

impl<'a> View<'a> {
    pub fn open(
        job: &'a Job,
        read: Option<ReadOptions>,
        notes_reads: bool,
    ) -> Result<Self, Status> {
        job.wait(async {
            let cluster = job.api.cluster(Deadline::default()).await?;
            let snapshot = RefCell::new(cluster.snapshot(read, Deadline::default()).await?);
            Ok(Self { job, cluster, snapshot, reads: notes_reads.then(RefCell::default) })
        })
    }

    pub fn tx(&self) -> TxId {
        self.snapshot.borrow().tx
    }

    /// The condition that nothing that was read has changed, if anything was.
    pub fn guard(&self) -> Option<v1::Guard> {
        let patterns: Vec<_> = self.reads.as_ref()?.borrow().patterns.iter().map(by_cids).collect();
        (!patterns.is_empty()).then(|| v1::Guard {
            read_tx: self.tx().0,
            patterns,
            keys: Vec::new(),
        })
    }

    fn note(&self, patterns: &[Pattern<Cid>]) -> Result<(), Status> {
        let rules = &self.snapshot.borrow().rules;
        patterns
            .iter()
            .flat_map(|pattern| &pattern.predicate)
            .try_for_each(|one| rules.check_listable(one))?;
        if let Some(reads) = &self.reads {
            patterns.iter().for_each(|&pattern| reads.borrow_mut().note(pattern));
        }
        Ok(())
    }

    /// Starts a read, and starts it again if data has moved since the last. History moves with it.
    fn begin<T>(&self, start: impl AsyncFn(Snapshot) -> Result<T, Status>) -> Result<T, Status> {
        loop {
            self.job.watch.check()?;
            let snapshot = self.snapshot.borrow().clone();
            match self.job.wait(start(snapshot.clone())) {
                Err(status) if trailers::is_moved(&status) => {
                    let head = self.job.wait(self.cluster.head(Deadline::default()))?;
                    self.snapshot.replace(snapshot.under(head, self.cluster.rules()?));
                }
                outcome => return outcome,
            }
        }
    }

    fn read(
        &self,
        patterns: &[Pattern<Cid>],
        plan: &dyn Fn(Plan) -> Plan,
    ) -> Result<impl Iterator<Item = Result<Found, Status>> + use<'_, 'a>, Status> {
        let (first, mut scatter) = self.begin(async |snapshot| {
            let mut scatter =
                Scatter::new(self.cluster.clone(), plan(Plan::new(snapshot, Deadline::default())));
            for (index, &cids) in patterns.iter().enumerate() {
                scatter.add_everywhere(index, &self.cluster.locate_cids(cids));
            }
            Ok((scatter.next().await?, scatter))
        })?;
        let next = move || match scatter.ready() {
            Some(found) => Some(Ok(found)),
            None => self.job.watch.check().and_then(|()| self.job.wait(scatter.next())).transpose(),
        };
        Ok(first.map(Ok).into_iter().chain(std::iter::from_fn(next)))
    }

    fn counts(&self, patterns: &[Pattern<Cid>], estimate: bool) -> Result<Vec<u64>, Status> {
        let mut counts = vec![0; patterns.len()];
        for found in self.read(patterns, &|plan| Plan { count: true, estimate, ..plan })? {
            let Found { pattern, part, .. } = found?;
            counts[pattern] += part.count;
        }
        Ok(counts)
    }
}

impl Store for View<'_> {
    fn scan(
        &self,
        patterns: Vec<Pattern<Cid>>,
        wanted: Wanted,
    ) -> tercet_sparql::Result<Matches<'_>> {
        self.note(&patterns).map_err(failed)?;
        let unwanted = (0..3).map(|at| u32::from(!wanted.positions[at]) << at).sum();
        let limit = wanted.only_one.then_some(1);
        let parts =
            self.read(&patterns, &|plan| Plan { unwanted, limit, ..plan }).map_err(failed)?;
        let batch = |found: Result<Found, Status>| {
            let Found { pattern, part, .. } = found?;
            Ok(part.triples.map(Batch::try_from).transpose()?.map(|batch| (pattern, batch)))
        };
        Ok(Box::new(parts.filter_map(move |found| batch(found).map_err(failed).transpose())))
    }

    fn count(&self, pattern: Pattern<Cid>) -> tercet_sparql::Result<Option<u64>> {
        let counts = self.note(&[pattern]).and_then(|()| self.counts(&[pattern], false));
        Ok(counts.map_err(failed)?.pop())
    }

    fn estimate(&self, patterns: Vec<Pattern<Cid>>) -> tercet_sparql::Result<Vec<u64>> {
        self.counts(&patterns, true).map_err(failed)
    }

    fn distinct(&self, predicates: &[Cid]) -> tercet_sparql::Result<Vec<Distinct>> {
        let known = &self.job.api.sparql.statistics.0;
        let is_unknown = |one: &Cid| {
            known.lock().get(one).is_none_or(|(_, read)| read.elapsed() > STATISTICS_LIFE)
        };
        let unknown: Vec<_> = predicates.iter().copied().filter(is_unknown).collect();
        if !unknown.is_empty() {
            let read = async |snapshot| {
                totals(&self.cluster, &snapshot, &unknown, Deadline::default()).await
            };
            let (totals, mut known) = (self.begin(read).map_err(failed)?, known.lock());
            if known.len() > MAX_KNOWN_PREDICATES {
                known.clear();
            }
            for (predicate, total) in totals.into_iter().filter(|(_, total)| total.triples > 0) {
                let [subjects, objects] = total.distinct();
                known.insert(
                    predicate,
                    (Distinct { triples: total.triples, subjects, objects }, Instant::now()),
                );
            }
        }
        let known = known.lock();
        Ok(predicates
            .iter()
            .map(|one| known.get(one).map(|known| known.0).unwrap_or_default())
            .collect())
    }

    fn shards(&self) -> u64 {
        self.snapshot.borrow().rules.layout.shards().into()
    }

    fn assertion(&self, predicate: &Cid) -> Assertion {
        match self.snapshot.borrow().rules.registry.get(predicate).map(|one| one.active.kind.rule())
        {
            None | Some(Rule::Add) => Assertion::Adds,
            Some(Rule::Replace) => Assertion::Replaces,
            Some(Rule::Absorb) => Assertion::IsAbsorbed,
        }
    }

    fn check(&self) -> tercet_sparql::Result<()> {
        self.job.watch.check().map_err(failed)
    }
}

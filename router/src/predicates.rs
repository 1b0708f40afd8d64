//! The registry: changing definitions, and listing predicates with their statistics.

use std::cmp::Ordering;
use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use tercet_kinds::Rule;
use tercet_model::{Cid, Position, Sketch, Term, TermRef};
use tercet_proto::internal::amendment::Change;
use tercet_proto::internal::{
    Conversion, Edition, PredicateStatistics, Registration, StatisticsRequest, StatisticsResponse,
    Vantage,
};
use tercet_proto::link::Client;
use tercet_proto::stream::{Responses, respond};
use tercet_proto::v1::{
    Declaration, DefineRequest, DefineResponse, ListRequest, ListResponse, PredicateStatus,
};
use tokio::time::timeout;
use tonic::{Response, Status};

use crate::cluster::Cluster;
use crate::deadline::Deadline;
use crate::intent::{cids_of, fingerprints_of, within};
use crate::merge::{Merge, Paged};
use crate::snapshot::Snapshot;
use crate::status::conversion_progress;

/// Every member of the cluster holds the registry, so what goes into it is kept small.
const MAX_PREDICATE_BYTES: usize = 2048;
const MAX_DEFINITION_BYTES: usize = 1024;
const PROGRESS_EVERY: Duration = Duration::from_millis(300);
const RESPONSE_PREDICATES: usize = 256;

pub(crate) fn registration(declaration: Declaration) -> Result<Registration, Status> {
    let predicate = Term::try_from(declaration.predicate.unwrap_or_default())?;
    Position::Predicate
        .check(predicate.as_ref())
        .map_err(|error| Status::invalid_argument(error.to_string()))?;
    within("bytes in a registered predicate", predicate.as_str().len(), MAX_PREDICATE_BYTES)?;
    let mut definition = declaration.definition.unwrap_or_default();
    within(
        "bytes in a definition",
        prost::Message::encoded_len(&definition),
        MAX_DEFINITION_BYTES,
    )?;
    let kind = tercet_kinds::build(&definition.kind, &definition.parameters);
    kind.map_err(|cause| Status::invalid_argument(format!("{predicate:.200}: {cause}")))?;
    if definition.kind == "set" {
        definition.kind.clear();
    }
    let pending = Some(Edition { definition: Some(definition), ..Default::default() });
    Ok(Registration { predicate: predicate.to_string(), active: None, pending })
}

pub(crate) async fn define(
    cluster: Arc<Cluster>,
    request: DefineRequest,
    deadline: Deadline,
) -> Result<Responses<DefineResponse>, Status> {
    let registrations =
        request.declarations.into_iter().map(registration).collect::<Result<Vec<_>, _>>()?;
    let mut seen = HashSet::new();
    if let Some(twice) =
        registrations.iter().find(|one| !seen.insert(TermRef::trusted(&one.predicate).cid()))
    {
        return Err(Status::invalid_argument(format!(
            "{:.200} is declared twice",
            twice.predicate
        )));
    }
    let id = rand::random();
    cluster.amend(Change::Convert(Conversion { id, registrations }), deadline).await?;

    Ok(respond(move |mut outbox| async move {
        let (mut topologies, mut progress) =
            (cluster.members.subscribe(), DefineResponse::default());
        loop {
            let ended =
                topologies.wait_for(|topology| topology.conversions.iter().all(|one| one.id != id));
            if timeout(PROGRESS_EVERY, ended).await.is_ok() {
                break;
            }
            deadline.check().map_err(|_| {
                Status::deadline_exceeded("the change is still under way, and goes on")
            })?;
            let topology = cluster.topology();
            if topology.conversions.first().is_some_and(|first| first.id == id) {
                let (done, total) =
                    conversion_progress(&topology, &cluster.survey(Vec::new(), false).await);
                (progress.done, progress.total) =
                    (done.max(progress.done), total.max(progress.total));
            }
            outbox.send(progress).await?;
        }
        let conclusion = cluster.topology().conclusions.iter().find(|one| one.id == id).cloned();
        let conclusion = conclusion.ok_or_else(|| {
            Status::unknown("the change has ended; list the predicates to see how")
        })?;
        if let Some(refusal) = conclusion.refusal {
            return Err(Status::failed_precondition(refusal));
        }
        outbox
            .send(DefineResponse { done: progress.total, tx: Some(conclusion.tx), ..progress })
            .await
    }))
}

impl Paged for StatisticsRequest {
    type Reply = StatisticsResponse;
    type Item = PredicateStatistics;

    fn place(&mut self) -> (&mut Option<Vantage>, &mut Vec<u64>) {
        (&mut self.vantage, &mut self.after)
    }

    async fn send(self, mut node: Client) -> Result<Response<StatisticsResponse>, Status> {
        node.statistics(self).await
    }

    fn unpack(reply: StatisticsResponse) -> Result<(Vec<PredicateStatistics>, Vec<u64>), Status> {
        Ok((reply.predicates, reply.next))
    }

    fn order(_: &PredicateStatistics, _: &PredicateStatistics) -> Ordering {
        Ordering::Equal
    }
}

/// One predicate over all shards.
pub(crate) struct Total {
    predicate: Term,
    pub triples: u64,
    sketches: [Sketch; 2],
}

impl Total {
    /// About how many subjects and objects it has.
    pub fn distinct(&self) -> [u64; 2] {
        self.sketches.each_ref().map(|sketch| sketch.estimate().min(self.triples))
    }
}

/// Those of the `wanted` predicates that are registered or have triples. If none is wanted, all are.
pub(crate) async fn totals(
    cluster: &Cluster,
    snapshot: &Snapshot,
    wanted: &[Cid],
    deadline: Deadline,
) -> Result<BTreeMap<Cid, Total>, Status> {
    let (predicates, wanted) = (fingerprints_of(cluster, wanted), HashSet::<_>::from_iter(wanted));
    let empty = |predicate: &Term| Total {
        predicate: predicate.clone(),
        triples: 0,
        sketches: Default::default(),
    };
    let registered =
        snapshot.rules.registry.iter().filter(|(cid, _)| wanted.is_empty() || wanted.contains(cid));
    let mut totals: BTreeMap<_, _> =
        registered.map(|(&cid, one)| (cid, empty(&one.predicate))).collect();

    let ask = |shard| StatisticsRequest {
        vantage: Some(snapshot.vantage(shard)),
        predicates: predicates.clone(),
        after: Vec::new(),
    };
    let mut shares =
        Merge::new(cluster, (0..snapshot.rules.layout.shards()).map(ask).collect(), deadline);
    while let Some(share) = shares.next().await? {
        let predicate = TermRef::trusted(&share.predicate).to_term();
        let total = totals.entry(predicate.cid()).or_insert_with(|| empty(&predicate));
        if predicate.as_ref().bare_cid().is_none() {
            total.predicate = predicate;
        }
        total.triples += share.triples;
        total
            .sketches
            .iter_mut()
            .zip(share.sketches.as_chunks().0)
            .for_each(|(sum, one)| sum.merge(&Sketch(*one)));
    }
    Ok(totals)
}

pub(crate) async fn list(
    cluster: Arc<Cluster>,
    request: ListRequest,
    deadline: Deadline,
) -> Result<Responses<ListResponse>, Status> {
    let wanted = cids_of(request.predicates)?;
    let snapshot = cluster.snapshot(None, deadline).await?;
    let (registry, totals) =
        (&snapshot.rules.registry, totals(&cluster, &snapshot, &wanted, deadline).await?);
    let status = |(cid, total): (Cid, Total)| {
        let registered = registry.get(&cid);
        let ([subjects, objects], Total { predicate, triples, .. }) = (total.distinct(), total);
        let has_one_each = registered.is_some_and(|one| one.active.kind.rule() == Rule::Replace);
        PredicateStatus {
            predicate: Some(predicate.as_ref().into()),
            definition: Some(
                registered.map(|one| one.active.definition.clone()).unwrap_or_default(),
            ),
            pending: registered.and_then(|one| Some(one.pending.as_ref()?.definition.clone())),
            triples,
            subjects: if has_one_each { triples } else { subjects },
            objects,
        }
    };
    let all: Vec<_> = totals.into_iter().map(status).collect();
    Ok(stream::iter(all)
        .chunks(RESPONSE_PREDICATES)
        .map(|predicates| Ok(ListResponse { predicates }))
        .boxed())
}

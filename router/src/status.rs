//! Asks every node how it is, for `Status`, for readiness and for stale reads.

use std::sync::Arc;
use std::time::Duration;

use tercet_model::{NodeId, ShardId, TermRef};
use tercet_proto::internal::{self, Head, ReplicaReport, Topology};
use tercet_proto::members::Survey;
use tercet_proto::topology::Group;
use tercet_proto::v1::{
    Activity, CatalogStatus, NodeStatus, ReplicaState, ReplicaStatus, Settings, ShardStatus,
    SpreadKey, StatusResponse,
};
use tokio::time::{Instant, timeout};

use crate::cluster::Cluster;
use crate::retention;

/// How long a status waits for the catalog's leader, and then for shards that are applying a load.
const ANSWER: Duration = Duration::from_secs(1);
const CATCHING_UP: Duration = Duration::from_secs(5);

impl Cluster {
    /// Asks every node how it is, and remembers the newest head that any has.
    pub async fn survey(&self, await_txs: Vec<u64>, confirm_leaders: bool) -> Survey {
        let mut survey = self.members.survey(await_txs, confirm_leaders).await;
        for head in survey.reports.values_mut().filter_map(|report| report.head.take()) {
            self.remember(Arc::new(head));
        }
        survey
    }

    /// The groups for which a survey found no leader.
    pub fn leaderless(&self, survey: &Survey) -> Vec<Group> {
        // A shard that is still being filled serves nobody yet.
        let serving =
            self.topology().groups().take(1 + self.topology().rules().layout().shards as usize);
        serving.filter(|&group| survey.leader(group).is_none()).collect()
    }

    /// A strict head, if one pass over the catalog's replicas finds its leader.
    async fn quick_head(&self) -> Option<Arc<Head>> {
        for _ in 0..=self.topology().replicas(Group::Catalog).len() {
            if let Ok(head) = self.try_head().await {
                return Some(head);
            }
        }
        None
    }

    /// Gives shards that have a quorum time to reach `head`, so that counts include a load that has
    /// just ended.
    async fn survey_at(&self, head: &Head) -> Survey {
        let give_up = Instant::now() + CATCHING_UP;
        loop {
            let survey = self.survey(head.shard_txs.clone(), true).await;
            let is_catching_up = |(shard, &need): (ShardId, &u64)| {
                let group = Group::Shard(shard);
                let reached: Vec<_> =
                    survey.working(group).map(|(_, replica)| replica.through).collect();
                reached.len() * 2 > self.topology().replicas(group).len()
                    && reached.iter().all(|&through| through < need)
            };
            if Instant::now() > give_up || !(0..).zip(&head.shard_txs).any(is_catching_up) {
                return survey;
            }
        }
    }

    pub async fn status(&self) -> StatusResponse {
        let (head, survey) = match timeout(ANSWER, self.quick_head()).await {
            // Shards do not catch up with a restore until it ends.
            Ok(Some(head)) if self.topology().restoring().is_none() => {
                (head.clone(), self.survey_at(&head).await)
            }
            _ => {
                let survey = self.survey(Vec::new(), true).await;
                (self.last_head().unwrap_or_default(), survey)
            }
        };
        let topology = self.topology();

        let replicas = |group: Group, need: u64| -> Vec<ReplicaStatus> {
            let status = |&node: &NodeId| {
                let report = survey.replicas(group).find(|(holder, _)| *holder == node);
                replica_status(node, report.map(|(_, report)| report), need, head.tx)
            };
            let mut replicas: Vec<_> = topology.replicas(group).iter().map(status).collect();
            replicas.sort_by_key(|replica| replica.node);
            replicas
        };
        let shard = |id| {
            let group = Group::Shard(id);
            let replicas = replicas(group, head.shard_txs.get(id as usize).copied().unwrap_or(0));
            let (triples, key_values) =
                survey.foremost(group).map_or((0, 0), |best| (best.triples, best.pairs));
            ShardStatus { id, leader: survey.leader(group), replicas, triples, key_values }
        };
        let nodes = topology.nodes.iter().map(|member| NodeStatus {
            id: member.id,
            address: member.address.clone(),
            up: survey.is_up(member.id),
            leaving: member.leaving,
            disk_full: survey.reports.get(&member.id).is_some_and(|report| report.disk_full),
        });
        StatusResponse {
            tx: head.tx,
            nodes: nodes.collect(),
            shards: topology.shard_ids().map(shard).collect(),
            catalog: Some(CatalogStatus {
                leader: survey.leader(Group::Catalog),
                replicas: replicas(Group::Catalog, head.tx),
            }),
            retention: Some(retention::describe(&head)),
            epoch: topology.epoch,
            activities: activities(&topology, &survey),
            spread_keys: topology.rules().layout().spread.iter().map(spread_key).collect(),
            settings: Some(Settings {
                replicas: topology.wanted_replicas,
                promotion_threshold: topology.rules().promotion_threshold,
                spread_threshold: topology.rules().spread_threshold,
                profile: topology.rules().profile,
                batch_size: topology.batch_limit(),
            }),
        }
    }
}

pub(crate) fn spread_key(key: &internal::SpreadKey) -> SpreadKey {
    let term = |spelling: &String| key.raw.is_empty().then(|| TermRef::trusted(spelling).into());
    SpreadKey { subject: term(&key.subject), predicate: term(&key.predicate), raw: key.raw.clone() }
}

/// How far the shards are with the conversion under way, in triples.
pub(crate) fn conversion_progress(topology: &Topology, survey: &Survey) -> (u64, u64) {
    let reports = topology.shard_ids().filter_map(|shard| survey.foremost(Group::Shard(shard)));
    reports
        .filter_map(|report| report.converted)
        .fold((0, 0), |(done, total), one| (done + one.done, total + one.total))
}

/// Everything in which the cluster differs from what has been asked of it.
fn activities(topology: &Topology, survey: &Survey) -> Vec<Activity> {
    let mut all = Vec::new();
    let mut add = |description: String, done: u64, total: u64| {
        all.push(Activity { description, done, total })
    };
    let (rules, loads) = (topology.rules(), topology.loads());
    for node in topology.nodes.iter().filter(|member| member.leaving).map(|member| member.id) {
        add(
            format!("draining node {node}: {} replicas left", topology.held_by(node).count()),
            0,
            0,
        );
    }
    let placements =
        || topology.groups().filter_map(|group| Some((group, topology.placement(group)?)));
    for (group, replicas) in placements().filter(|(_, replicas)| !replicas.target.is_empty()) {
        add(format!("moving {group} to nodes {:?}", replicas.target), 0, 0);
    }
    let (wanted, groups) = (topology.wanted_replicas as usize, placements().count());
    let right = placements().filter(|(_, replicas)| replicas.voters().len() == wanted).count();
    if right < groups {
        add(format!("changing groups to {wanted} replicas"), right as u64, groups as u64);
    }
    if let (Some(least), Some(most)) = (loads.values().min(), loads.values().max())
        && most - least > 1
    {
        add(format!("balancing: nodes hold from {least} to {most} shards"), 0, 0);
    }

    let reports: Vec<_> =
        topology.shard_ids().filter_map(|shard| survey.foremost(Group::Shard(shard))).collect();
    let layout = rules.layout();
    let copied = survey.leader(Group::Catalog).map_or(0, |leader| survey.reports[&leader].copied);
    match &rules.next_layout {
        Some(next) if next.shards > layout.shards => {
            add(format!("growing to {} shards: entries copied", next.shards), copied, 0)
        }
        Some(next) => add(
            format!("spreading {} keys: entries copied", next.spread.len() - layout.spread.len()),
            copied,
            0,
        ),
        None if topology.wanted_shards > layout.shards => {
            add(format!("about to grow to {} shards", topology.wanted_shards), 0, 0)
        }
        None if layout.shards > 1 && reports.iter().any(|report| !report.hot_keys.is_empty()) => {
            add("about to spread keys".into(), 0, 0)
        }
        None => {}
    }
    let tidy =
        reports.iter().filter(|report| report.through >= layout.tx && !report.untidy).count();
    if let Some(restore) = topology.restoring() {
        add(format!("an unfinished restore of transaction {}", restore.tx), 0, 0);
    } else if tidy < reports.len() {
        add(
            "shards erasing the data that moved away, once the reads that began before have ended"
                .into(),
            tidy as u64,
            reports.len() as u64,
        );
    }
    if !topology.conversions.is_empty() {
        let (done, total) = conversion_progress(topology, survey);
        add("converting predicates: triples checked".into(), done, total);
    }
    all
}

/// `need` is the last transaction that touched the replica's group.
fn replica_status(
    node: NodeId,
    report: Option<&ReplicaReport>,
    need: u64,
    latest: u64,
) -> ReplicaStatus {
    let Some(report) = report else {
        return ReplicaStatus { node, state: ReplicaState::Down.into(), ..Default::default() };
    };
    let (state, tx) = match report {
        ReplicaReport { failure: Some(_), .. } => (ReplicaState::Failed, 0),
        ReplicaReport { recovering: true, .. } => (ReplicaState::Recovering, report.through),
        _ if report.through < need => (ReplicaState::Behind, report.through),
        _ => (ReplicaState::Current, report.through.max(latest)),
    };
    ReplicaStatus {
        node,
        state: state.into(),
        tx,
        triples: report.triples,
        failure: report.failure.clone().unwrap_or_default(),
        staged_bytes: report.staged_bytes,
    }
}

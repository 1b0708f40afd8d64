//! Asks every node how it is, for `Status`, for readiness and for stale reads.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use tercet_model::{NodeId, ShardId};
use tercet_proto::internal::{Head, ReplicaReport, ReportRequest, ReportResponse};
use tercet_proto::keys::Group;
use tercet_proto::v1::{
    CatalogStatus, NodeStatus, ReplicaState, ReplicaStatus, ShardStatus, StatusResponse,
};
use tokio::time::{Instant, timeout};

use crate::cluster::Cluster;
use crate::retention;

/// How long a node has to report, beyond any waiting that it is asked to do.
const ANSWER: Duration = Duration::from_secs(1);
/// The longest that a node waits for a quorum or for a replica to catch up.
const WAITING: Duration = Duration::from_secs(1);
const CATCHING_UP: Duration = Duration::from_secs(5);

/// The reports of the nodes that answered.
pub(crate) struct Survey {
    reports: BTreeMap<NodeId, ReportResponse>,
    head: Option<Arc<Head>>,
}

impl Survey {
    /// The newest head that the router or any catalog replica has.
    pub fn head(&self) -> Option<Arc<Head>> {
        self.head.clone()
    }

    pub fn replicas(&self, group: Group) -> impl Iterator<Item = (NodeId, &ReplicaReport)> {
        self.reports.iter().filter_map(move |(&node, report)| {
            Some((node, report.replicas.iter().find(|replica| replica.group == group.number())?))
        })
    }

    /// The replicas that can serve reads.
    pub fn working(&self, group: Group) -> impl Iterator<Item = &ReplicaReport> {
        let reports = self.replicas(group).map(|(_, replica)| replica);
        reports.filter(|replica| replica.failure.is_none() && !replica.recovering)
    }

    pub fn leader(&self, group: Group) -> Option<NodeId> {
        self.replicas(group).find(|(_, replica)| replica.leads).map(|(node, _)| node)
    }
}

impl Cluster {
    pub async fn survey(&self, await_txs: Vec<u64>, confirm_leaders: bool) -> Survey {
        let limit = if confirm_leaders { ANSWER + WAITING } else { ANSWER };
        let request = &ReportRequest { await_txs, confirm_leaders };
        let reports = join_all(self.topology().nodes.iter().map(|member| async move {
            let mut node = self.links.client(member.id).ok()?;
            let report = timeout(limit, node.report(request.clone())).await.ok()?.ok()?;
            Some((member.id, report.into_inner()))
        }));
        let mut reports: BTreeMap<_, _> = reports.await.into_iter().flatten().collect();
        for head in reports.values_mut().filter_map(|report| report.head.take()) {
            self.remember(Arc::new(head));
        }
        Survey { reports, head: self.last_head() }
    }

    /// The groups that have no leader with a quorum.
    pub async fn leaderless(&self) -> Vec<Group> {
        let survey = self.survey(Vec::new(), true).await;
        self.topology().groups().filter(|&group| survey.leader(group).is_none()).collect()
    }

    /// A strict head, if one pass over the catalog's replicas finds its leader.
    async fn quick_head(&self) -> Option<Arc<Head>> {
        for _ in self.topology().replicas(Group::Catalog) {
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
                    survey.working(group).map(|replica| replica.through).collect();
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
            Ok(Some(head)) => (head.clone(), self.survey_at(&head).await),
            _ => {
                let survey = self.survey(Vec::new(), true).await;
                (survey.head().unwrap_or_default(), survey)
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
            let triples =
                replicas.iter().map(|one| (one.tx, one.triples)).max().unwrap_or_default().1;
            ShardStatus { id, leader: survey.leader(group), replicas, triples }
        };
        let nodes = topology.nodes.iter().map(|member| NodeStatus {
            id: member.id,
            address: member.address.clone(),
            up: survey.reports.contains_key(&member.id),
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
        }
    }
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

//! What an operator asks of a router: changes of shape, and how far they have come.

use tercet_model::NodeId;
use tercet_proto::v1::cluster_client::ClusterClient;
use tercet_proto::v1::reshape_request::Change;
use tercet_proto::v1::{
    ReplicaState, ReplicaStatus, ReshapeRequest, StatusRequest, StatusResponse,
};
use tonic::Status;

use super::{Router, eventually};

impl Router {
    /// Records a wish, and does not wait for it to be met.
    pub async fn reshape(&self, change: Change) -> Result<(), Status> {
        let request = ReshapeRequest { change: Some(change) };
        ClusterClient::new(self.channel()).reshape(request).await.map(drop)
    }

    pub async fn status(&self) -> StatusResponse {
        self.rpc().status(StatusRequest {}).await.unwrap().into_inner()
    }

    pub async fn status_where(
        &self,
        what: &str,
        holds: impl Fn(&StatusResponse) -> bool,
    ) -> StatusResponse {
        eventually(what, async || {
            let status = self.status().await;
            if holds(&status) { Ok(status) } else { Err(status) }
        })
        .await
    }

    /// Waits until nothing is under way, every group has a leader, and every replica is current.
    pub async fn settled(&self) -> StatusResponse {
        let is_settled = |now: &StatusResponse| now.activities.is_empty() && is_healthy(now);
        self.status_where("the cluster has settled", is_settled).await
    }
}

/// Whether every group has a leader, and every replica is current.
pub fn is_healthy(status: &StatusResponse) -> bool {
    let is_current = |replica: &ReplicaStatus| replica.state() == ReplicaState::Current;
    groups(status).all(|(leader, all)| leader.is_some() && all.iter().all(is_current))
}

/// The leader and the replicas of the catalog, and then of each shard.
pub fn groups(status: &StatusResponse) -> impl Iterator<Item = (Option<NodeId>, &[ReplicaStatus])> {
    let catalog = status.catalog.iter().map(|catalog| (catalog.leader, &catalog.replicas[..]));
    catalog.chain(status.shards.iter().map(|shard| (shard.leader, &shard.replicas[..])))
}

/// The nodes that hold the catalog, and then those of each shard.
pub fn placements(status: &StatusResponse) -> Vec<Vec<NodeId>> {
    groups(status).map(|(_, all)| all.iter().map(|replica| replica.node).collect()).collect()
}

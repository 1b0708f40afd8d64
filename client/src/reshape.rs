//! Changing a running cluster's shape and settings.

use std::time::Duration;

use tercet_model::NodeId;
use tercet_proto::v1::{self, reshape_request::Change};
use tokio::time::{Instant, sleep};

use crate::retry::Tries;
use crate::{Client, Error, ErrorKind, Result, Status};

const POLL: Duration = Duration::from_millis(200);

/// A change to a cluster. A node joins by being started with a member's address.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reshape {
    /// Move this node's replicas to the others, and remove it. It may be down for good.
    RemoveNode(NodeId),
    /// Keep this many replicas of each shard and of the catalog.
    Replicas(u32),
    /// Have this many shards. The number can only grow.
    Shards(u32),
    /// Let a key with more values than this move to a value list.
    PromotionThreshold(u64),
    /// Spread a key over all shards when a write leaves it with more values than this.
    SpreadThreshold(u64),
    /// Let a router put up to this many concurrent writes in one call to a group.
    BatchSize(u32),
}

impl Client {
    /// Records a change, and returns the [epoch](Status::epoch) that includes it. The cluster works
    /// towards it in the background, also across restarts. Repeating it is harmless.
    ///
    /// One that cannot be met, or would cost a group its quorum, is
    /// [`FailedPrecondition`](ErrorKind::FailedPrecondition).
    pub async fn reshape(&self, change: Reshape) -> Result<u64> {
        let change = match change {
            Reshape::RemoveNode(node) => Change::RemoveNode(node),
            Reshape::Replicas(replicas) => Change::Replicas(replicas),
            Reshape::Shards(shards) => Change::Shards(shards),
            Reshape::PromotionThreshold(values) => Change::PromotionThreshold(values),
            Reshape::SpreadThreshold(values) => Change::SpreadThreshold(values),
            Reshape::BatchSize(writes) => Change::BatchSize(writes),
        };
        let request = v1::ReshapeRequest { change: Some(change) };
        let response = Tries::of_call(self)
            .run(&request, |rpc, request| async move { rpc.cluster().reshape(request).await })
            .await
            .map_err(Error::of_change)?;
        Ok(response.into_inner().epoch)
    }

    /// Waits until the cluster [is settled](Status::is_settled), and shows `progress` each status
    /// before that. Only the client's timeout limits the wait.
    pub async fn wait_until_settled(&self, mut progress: impl FnMut(&Status)) -> Result<Status> {
        let started = Instant::now();
        loop {
            let status = self.status().await?;
            if status.is_settled() {
                return Ok(status);
            }
            progress(&status);
            if self.timeout().is_some_and(|timeout| started.elapsed() + POLL >= timeout) {
                let cause = status.activities.first().map(|activity| &*activity.description);
                let cause = cause.unwrap_or("a shard or the catalog has no leader");
                let message = format!("the cluster did not settle in time: {cause}");
                return Err(Error::new(ErrorKind::DeadlineExceeded, message));
            }
            sleep(POLL).await;
        }
    }
}

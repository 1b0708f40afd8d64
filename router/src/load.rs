//! A streaming load: many writes are prepared and staged at once, and committed strictly in order.

use std::sync::Arc;

use futures::StreamExt;
use tercet_proto::stream::Outbox;
use tercet_proto::v1::{LoadRequest, LoadResponse, TransactRequest};
use tokio_util::task::AbortOnDropHandle;
use tonic::{Status, Streaming};

use crate::cluster::Cluster;
use crate::commit::{Admission, not_committed};
use crate::deadline::Deadline;
use crate::grpc::oversized;

/// How many requests may wait, staged, for their turn to commit.
const WINDOW: usize = 2;

pub(crate) async fn run(
    cluster: Arc<Cluster>,
    admission: Admission,
    mut requests: Streaming<LoadRequest>,
    deadline: Deadline,
    mut outbox: Outbox<LoadResponse>,
) -> Result<(), Status> {
    let (queue, mut staging) = tokio::sync::mpsc::channel(WINDOW);
    let reader = tokio::spawn(async move {
        while let Ok(place) = queue.reserve().await
            && let Some(request) = requests.next().await
        {
            let admitted = async {
                let LoadRequest { request_id, triples, note } =
                    request.map_err(|status| not_committed(oversized(status)))?;
                let request =
                    TransactRequest { request_id, asserts: triples, note, ..Default::default() };
                admission.admit(request, deadline).await
            };
            // Admission is in order, so that a request never waits for room held by a later one.
            let (admitted, cluster) = (admitted.await, cluster.clone());
            let stage = async move { admitted?.stage(cluster, deadline).await };
            place.send(AbortOnDropHandle::new(tokio::spawn(stage)));
        }
    });
    let reader = AbortOnDropHandle::new(reader);
    let crashed = |error: tokio::task::JoinError| Status::internal(error.to_string());
    while let Some(staged) = staging.recv().await {
        let staged = staged.await.map_err(crashed)??;
        let triples = staged.asserted() as u64;
        outbox.send(LoadResponse { tx: staged.commit().await?.tx, triples }).await?;
    }
    reader.await.map_err(crashed)
}

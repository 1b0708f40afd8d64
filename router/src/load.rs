//! A streaming load: many writes are prepared and staged at once, and committed strictly in order.

use std::sync::Arc;

use tercet_proto::observe::carry;
use tercet_proto::stream::Outbox;
use tercet_proto::v1::{LoadRequest, LoadResponse, TransactRequest};
use tokio::sync::{mpsc, oneshot};
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;

use crate::cluster::Cluster;
use crate::commit::{Admission, not_committed};
use crate::deadline::Deadline;
use crate::intent::Origin;
use crate::limits::Messages;

/// How many requests may wait, staged, for their turn to commit.
const WINDOW: usize = 2;

/// Each batch commits in a task of its own, so a caller that stops reading holds no room.
pub(crate) async fn run(
    cluster: Arc<Cluster>,
    admission: Admission,
    mut requests: Messages,
    deadline: Deadline,
    mut outbox: Outbox<LoadResponse>,
) -> Result<(), Status> {
    let (queue, mut batches) = mpsc::channel(WINDOW);
    let reader = tokio::spawn(carry(async move {
        let mut last_committed: Option<oneshot::Receiver<()>> = None;
        while let Ok(place) = queue.reserve().await
            && let Some(request) = requests.next_batch().await.map_err(not_committed)?
        {
            let (LoadRequest { request_id, triples, note }, room) = request;
            let request =
                TransactRequest { request_id, asserts: triples, note, ..Default::default() };
            // Admission is in order, so that a request never waits for room held by a later one.
            let admitted = admission.admit(Origin::Client, request, deadline).await?;
            let (cluster, (announce, committed)) = (cluster.clone(), oneshot::channel());
            let turn = last_committed.replace(committed);
            let write = async move {
                let staged = admitted.stage(cluster, deadline).await?;
                drop(room);
                if let Some(turn) = turn {
                    turn.await.map_err(|_| Status::cancelled("an earlier batch failed"))?;
                }
                let triples = staged.asserted() as u64;
                let tx = staged.commit().await?.tx;
                // The last batch has nobody to tell.
                _ = announce.send(());
                Ok::<_, Status>(LoadResponse { tx, triples })
            };
            place.send(AbortOnDropHandle::new(tokio::spawn(carry(write))));
        }
        Ok(())
    }));
    let reader = AbortOnDropHandle::new(reader);
    let crashed = |error: tokio::task::JoinError| Status::internal(error.to_string());
    while let Some(batch) = batches.recv().await {
        outbox.send(batch.await.map_err(crashed)??).await?;
    }
    reader.await.map_err(crashed)?
}

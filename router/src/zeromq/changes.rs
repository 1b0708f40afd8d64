//! Follows the whole store, whoever writes to it, and goes on from where it was after a failure.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt;
use tercet_model::{Change, TxId};
use tercet_proto::trailers;
use tercet_proto::v1::WatchRequest;
use tercet_proto::v1::watch_request::Start;
use tokio::sync::mpsc;
use tokio::time::sleep;
use tonic::Status;

use super::pair_changes::PairFeed;
use super::reply;
use crate::cluster::Cluster;
use crate::deadline::Deadline;
use crate::grpc::Api;
use crate::history;

const RETRY_PAUSE: Duration = Duration::from_millis(250);

/// Encoded messages.
pub(super) type Events = Vec<Vec<u8>>;

/// Finds the latest transaction, says so with no events, and then sends every later change.
pub(super) async fn follow(api: Api, outbox: mpsc::Sender<Events>) {
    let cluster = api.cluster.wait().await;
    let start = loop {
        match cluster.head(Deadline::default()).await {
            Ok(head) => break TxId(head.tx),
            Err(_) => sleep(RETRY_PAUSE).await,
        }
    };
    outbox.send(Events::new()).await.ok();
    // Apart, because pairs are found by scanning, which must not hold up the triples.
    tokio::join!(triples(cluster, start, &outbox), pairs(cluster, start, &outbox));
}

/// Waits out a failure. If the changes that were wanted are gone, it tells the subscribers, and
/// gives the transaction after which they are kept.
async fn recover(status: &Status, outbox: &mpsc::Sender<Events>) -> Option<TxId> {
    let kept_after = trailers::oldest_tx(status);
    if kept_after.is_some() {
        tracing::warn!("ZeroMQ PUB has missed changes: {}", status.message());
        outbox.send(vec![reply::gap()]).await.ok();
    } else {
        tracing::debug!("ZeroMQ PUB is waiting for changes: {}", status.message());
        sleep(RETRY_PAUSE).await;
    }
    kept_after
}

async fn triples(cluster: &Arc<Cluster>, start: TxId, outbox: &mpsc::Sender<Events>) {
    let mut place = Place { complete: start, cursor: None };
    loop {
        let Err(status) = place.watch(cluster, outbox).await;
        if let Some(complete) = recover(&status, outbox).await {
            place = Place { complete, cursor: None };
        } else if trailers::is_moved(&status) {
            // The cursor is into a transaction whose order has changed. Repeating it loses nothing.
            place.cursor = None;
        }
    }
}

/// How far the triples have been published.
struct Place {
    complete: TxId,
    cursor: Option<Vec<u8>>,
}

impl Place {
    async fn watch(
        &mut self,
        cluster: &Arc<Cluster>,
        outbox: &mpsc::Sender<Events>,
    ) -> Result<Infallible, Status> {
        let start =
            self.cursor.clone().map_or(Start::FirstTx(self.complete.next().0), Start::Cursor);
        let request = WatchRequest { pattern: None, start: Some(start) };
        let mut responses = history::watch(cluster.clone(), request, Deadline::default()).await?;
        while let Some(response) = responses.try_next().await? {
            let mut events = Vec::new();
            for change in response.transactions.into_iter().flat_map(|set| set.changes) {
                let Change { operation, triple } = Change::try_from(change)?;
                events.push(reply::change(operation, triple.map(|term| term.cid()).into_array()));
            }
            outbox.send(events).await.ok();
            (self.complete, self.cursor) = (TxId(response.complete_tx), Some(response.cursor));
        }
        Err(Status::unavailable("the watch ended"))
    }
}

async fn pairs(cluster: &Cluster, start: TxId, outbox: &mpsc::Sender<Events>) {
    let mut feed = PairFeed::after(start);
    loop {
        match feed.next(cluster).await {
            Ok(changes) => {
                for some in changes.chunks(4096) {
                    let events = some.iter().map(|change| {
                        reply::change(change.operation, [change.pair.key, change.pair.value])
                    });
                    let events: Events = events.collect();
                    outbox.send(events).await.ok();
                }
            }
            Err(status) => {
                if let Some(complete) = recover(&status, outbox).await {
                    feed = PairFeed::after(complete);
                }
            }
        }
    }
}

//! Picks the one transaction whose state a read sees.

use std::sync::Arc;
use std::time::SystemTime;

use tercet_model::{ShardId, TxId};
use tercet_proto::internal::{Head, HeadRequest};
use tercet_proto::keys::Group;
use tercet_proto::link::Client;
use tercet_proto::v1::ReadOptions;
use tercet_proto::v1::read_options::Snapshot as Wanted;
use tercet_proto::{Timestamp, convert, trailers};
use tonic::Status;

use crate::cluster::Cluster;
use crate::deadline::Deadline;

#[derive(Clone)]
pub(crate) struct Snapshot {
    pub tx: TxId,
    /// A head at or after `tx`.
    pub head: Arc<Head>,
}

impl Snapshot {
    fn latest(head: Arc<Head>) -> Self {
        Self { tx: TxId(head.tx), head }
    }

    /// A replica that has applied through this has all of its shard's part in the snapshot.
    pub fn need(&self, shard: ShardId) -> u64 {
        self.head.shard_txs.get(shard as usize).map_or(self.tx.0, |&last| last.min(self.tx.0))
    }

    pub fn horizon(&self) -> TxId {
        TxId(self.head.horizon)
    }
}

impl Cluster {
    pub async fn snapshot(
        &self,
        options: Option<ReadOptions>,
        deadline: Deadline,
    ) -> Result<Snapshot, Status> {
        let snapshot = match options.and_then(|options| options.snapshot) {
            None | Some(Wanted::Stale(false)) => Snapshot::latest(self.head(deadline).await?),
            Some(Wanted::Stale(true)) => deadline.persist(Group::Catalog, || self.stale()).await?,
            Some(Wanted::AtLeastTx(tx)) => self.at_least(TxId(tx), deadline).await?,
            Some(Wanted::AsOfTx(tx)) => {
                Snapshot { tx: TxId(tx), head: self.head_reaching(TxId(tx), deadline).await? }
            }
            Some(Wanted::AsOfTime(time)) => {
                let head = self.head_at_time(time, deadline).await?;
                let behind = || trailers::before_horizon(TxId(head.horizon));
                Snapshot { tx: TxId(head.found_tx.ok_or_else(behind)?), head }
            }
        };
        if snapshot.tx < snapshot.horizon() {
            return Err(trailers::before_horizon(snapshot.horizon()));
        }
        Ok(snapshot)
    }

    /// Any head at or after `tx`. It needs no quorum if the router or any catalog replica has one.
    pub async fn head_reaching(&self, tx: TxId, deadline: Deadline) -> Result<Arc<Head>, Status> {
        let cached = || self.last_head().filter(|head| head.tx >= tx.0);
        let fetch = || async {
            match self.try_head().await {
                Ok(head) if head.tx >= tx.0 => Ok(head),
                Ok(head) => Err(Status::out_of_range(format!(
                    "transaction {tx} has not happened: the latest is {}",
                    head.tx
                ))),
                Err(status) => {
                    self.survey(Vec::new(), false).await;
                    cached().ok_or(status)
                }
            }
        };
        match cached() {
            Some(head) => Ok(head),
            None => deadline.persist(Group::Catalog, fetch).await,
        }
    }

    /// A stale read with a floor. It never waits for more than the caller asked for.
    async fn at_least(&self, tx: TxId, deadline: Deadline) -> Result<Snapshot, Status> {
        if let Some(stale) = self.stale().await.ok().filter(|stale| stale.tx >= tx) {
            return Ok(stale);
        }
        let head = self.head_reaching(tx, deadline).await?;
        let tx = tx.max(TxId(head.horizon));
        Ok(Snapshot { tx, head })
    }

    /// The latest head, with the last transaction at or before `time`.
    pub async fn head_at_time(
        &self,
        time: Timestamp,
        deadline: Deadline,
    ) -> Result<Arc<Head>, Status> {
        let time = SystemTime::try_from(time)
            .map_err(|error| Status::invalid_argument(error.to_string()))?;
        let find_time = Some(convert::micros(time));
        let request =
            HeadRequest { known_epoch: self.topology().epoch, wait_after: None, find_time };
        let find = async move |mut node: Client| node.read_head(request).await;
        let head =
            deadline.persist(Group::Catalog, || self.links.call_leader(Group::Catalog, find));
        Ok(self.remember(Arc::new(head.await?)))
    }

    /// The newest transaction that some reachable replica of each shard has applied.
    async fn stale(&self) -> Result<Snapshot, Status> {
        let survey = self.survey(Vec::new(), false).await;
        let head =
            survey.head().ok_or_else(|| Status::unavailable("none of its replicas answers"))?;
        let latest = Snapshot::latest(head);
        // A shard with no replica in reach sets no limit: only reads that need it should fail.
        let limits = self.topology().shard_ids().filter_map(|shard| {
            let reached = survey.working(Group::Shard(shard)).map(|replica| replica.through);
            reached.max().filter(|&best| best < latest.need(shard))
        });
        let tx = limits.min().map_or(latest.tx, TxId);
        if tx < latest.horizon() {
            return Err(Status::unavailable(
                "a shard's replicas are all behind the retention horizon",
            ));
        }
        Ok(Snapshot { tx, ..latest })
    }
}

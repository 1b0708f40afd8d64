//! Picks the one transaction whose state a read sees.

use std::sync::Arc;
use std::time::SystemTime;

use tercet_model::{ShardId, TxId};
use tercet_proto::internal::{Head, HeadRequest, Lull, Vantage};
use tercet_proto::topology::Group;
use tercet_proto::v1::ReadOptions;
use tercet_proto::v1::read_options::Snapshot as Wanted;
use tercet_proto::{Timestamp, convert, trailers};
use tonic::Status;

use crate::cluster::Cluster;
use crate::deadline::Deadline;
use crate::pins::Pin;
use crate::rulebook::Rulebook;

#[derive(Clone)]
pub(crate) struct Snapshot {
    pub tx: TxId,
    /// A head at or after `tx`.
    pub head: Arc<Head>,
    /// Data moves with its history, so even a past read goes by the latest rules.
    pub rules: Arc<Rulebook>,
    /// The layout that the read goes by, which is older than the rules' if it is a cursor's.
    pub layout_tx: u64,
    _pin: Option<Arc<Pin>>,
}

impl Snapshot {
    pub fn vantage(&self, shard: ShardId) -> Vantage {
        let last =
            self.head.shard_txs.get(shard as usize).map_or(self.tx.0, |&last| last.min(self.tx.0));
        let last = self.lull_around(shard, last).map_or(last, |lull| lull.after);
        let (layout, resumed) = (self.layout_tx, self.layout_tx != self.rules.layout_tx);
        Vantage { shard, as_of: self.tx.0, need: last.max(layout), layout, resumed }
    }

    /// The stretch without writes to a shard that `tx` falls in, if the head knows of one.
    fn lull_around(&self, shard: ShardId, tx: u64) -> Option<&Lull> {
        self.head.lulls.get(shard as usize).filter(|lull| (lull.after..lull.next).contains(&tx))
    }

    /// The same state, under later rules.
    pub fn under(self, head: Arc<Head>, rules: Arc<Rulebook>) -> Self {
        Self { head, layout_tx: rules.layout_tx, rules, ..self }
    }

    pub fn horizon(&self) -> TxId {
        TxId(self.head.horizon)
    }
}

impl Cluster {
    /// The state after `tx`, which nothing keeps readable beyond a few seconds.
    pub fn unpinned(&self, tx: TxId, head: Arc<Head>) -> Result<Snapshot, Status> {
        let rules = self.rules()?;
        Ok(Snapshot { tx, head, layout_tx: rules.layout_tx, rules, _pin: None })
    }

    pub fn latest(&self, head: Arc<Head>) -> Result<Snapshot, Status> {
        self.unpinned(TxId(head.tx), head)
    }

    pub async fn snapshot(
        &self,
        options: Option<ReadOptions>,
        deadline: Deadline,
    ) -> Result<Snapshot, Status> {
        if self.topology().restoring().is_some() {
            Box::pin(self.require_restored(deadline)).await?;
        }
        let snapshot = match options.and_then(|options| options.snapshot) {
            None | Some(Wanted::Stale(false)) => self.latest(self.head(deadline).await?)?,
            Some(Wanted::Stale(true)) => deadline.persist(Group::Catalog, || self.stale()).await?,
            Some(Wanted::AtLeastTx(tx)) => self.at_least(TxId(tx), deadline).await?,
            Some(Wanted::AsOfTx(tx)) => {
                self.unpinned(TxId(tx), self.head_reaching(TxId(tx), deadline).await?)?
            }
            Some(Wanted::AsOfTime(time)) => {
                let head = self.head_at_time(time, deadline).await?;
                let behind = || trailers::before_horizon(TxId(head.horizon));
                self.unpinned(TxId(head.found_tx.ok_or_else(behind)?), head)?
            }
        };
        if snapshot.tx < snapshot.horizon() {
            return Err(trailers::before_horizon(snapshot.horizon()));
        }
        Ok(Snapshot { _pin: Some(Arc::new(self.pins.hold(snapshot.tx))), ..snapshot })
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
        self.unpinned(tx, head)
    }

    /// The latest head, with the last transaction at or before `time`.
    pub async fn head_at_time(
        &self,
        time: Timestamp,
        deadline: Deadline,
    ) -> Result<Arc<Head>, Status> {
        let time = SystemTime::try_from(time)
            .map_err(|error| Status::invalid_argument(error.to_string()))?;
        let request = HeadRequest { find_time: Some(convert::micros(time)), ..Default::default() };
        let head = deadline.persist(Group::Catalog, || self.members.read_head(request));
        Ok(self.remember(Arc::new(head.await?)))
    }

    /// The newest transaction that some reachable replica of each shard has applied.
    async fn stale(&self) -> Result<Snapshot, Status> {
        let survey = self.survey(Vec::new(), false).await;
        let head =
            self.last_head().ok_or_else(|| Status::unavailable("none of its replicas answers"))?;
        let latest = self.latest(head)?;
        // A shard with no replica in reach sets no limit: only reads that need it should fail.
        let limits = (0..latest.rules.layout.shards()).filter_map(|shard| {
            let best = survey.foremost(Group::Shard(shard))?.through;
            // An idle shard's position stands still, though it is right up to its next write.
            let reach = latest.lull_around(shard, best).map_or(best, |lull| lull.next - 1);
            (best < latest.vantage(shard).need).then_some(reach)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_replica_that_has_not_applied_a_write_serves_the_states_before_it() {
        let lulls = vec![Lull { after: 5, next: 1000 }];
        let head = Arc::new(Head { tx: 1000, shard_txs: vec![1000], lulls, ..Default::default() });
        let rules = Arc::new(Rulebook::new(&Default::default()).unwrap());
        let need = |tx| {
            let (head, rules) = (head.clone(), rules.clone());
            Snapshot { tx: TxId(tx), head, rules, layout_tx: 0, _pin: None }.vantage(0).need
        };
        assert_eq!([3, 5, 999, 1000].map(need), [3, 5, 5, 1000]);
    }
}

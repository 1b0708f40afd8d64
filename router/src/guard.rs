//! The condition of a conditional transaction, and the exact check for when the catalog is in doubt.

use tercet_model::{Cid, FingerprintKey, Pattern, TxId};
use tercet_proto::internal::PairsRequest;
use tercet_proto::keys::marks;
use tercet_proto::{trailers, v1};
use tonic::Status;

use crate::cluster::Cluster;
use crate::deadline::Deadline;
use crate::feed::{self, Feed};
use crate::intent::{locate_all, raw_keys};
use crate::keys;
use crate::merge::Merge;
use crate::rulebook::Located;

const MAX_KEYS: usize = 1000;

pub(crate) struct Guard {
    pub read_tx: TxId,
    pub patterns: Vec<Located>,
    keys: Vec<Cid>,
    /// What the catalog compares with recent writes.
    pub marks: Vec<u32>,
}

/// To the catalog, a raw key looks like a subject with a predicate of its own.
pub(crate) fn raw_marks(key: &Cid, secret: &FingerprintKey) -> [u32; 4] {
    marks(
        Pattern::new(Some(key), Some(&Cid([0xFF; 32])), None)
            .map_bound(|cid| secret.fingerprint(cid)),
    )
}

impl Guard {
    pub fn new(cluster: &Cluster, guard: v1::Guard) -> Result<Self, Status> {
        let patterns = locate_all(cluster, guard.patterns, None)?;
        let keys = raw_keys("guarded keys", &guard.keys, MAX_KEYS)?;
        let of_key = |key| raw_marks(key, &cluster.key);
        let marks = patterns
            .iter()
            .flat_map(|pattern| marks(pattern.keys))
            .chain(keys.iter().flat_map(of_key))
            .collect();
        Ok(Self { read_tx: TxId(guard.read_tx), patterns, keys, marks })
    }

    /// Asks the shards whether anything guarded really changed in the transactions (since, last].
    pub async fn check(
        &self,
        cluster: &Cluster,
        since: TxId,
        last: TxId,
        deadline: Deadline,
    ) -> Result<(), Status> {
        let read_tx = self.read_tx;
        let cause = loop {
            match self.first_change(cluster, since, last, deadline).await {
                Ok(None) => return Ok(()),
                Ok(Some(cause)) => break format!("{cause} changed what was read at {read_tx}"),
                Err(status) if trailers::is_moved(&status) => drop(cluster.head(deadline).await?),
                Err(status) if trailers::oldest_tx(&status).is_some() => {
                    break format!(
                        "the history since {read_tx}, when it was read, is no longer kept"
                    );
                }
                Err(status) => return Err(status),
            }
        };
        Err(Status::aborted(format!("conflict: {cause}; read again and retry")))
    }

    async fn first_change(
        &self,
        cluster: &Cluster,
        since: TxId,
        last: TxId,
        deadline: Deadline,
    ) -> Result<Option<String>, Status> {
        let until = cluster.unpinned(last, cluster.head_reaching(last, deadline).await?)?;
        let mut requests = feed::requests(&until, since.next(), &self.patterns, None);
        requests.iter_mut().for_each(|request| (request.limit, request.gapless) = (1, true));
        if let Some(change) = Feed::new(cluster, requests, deadline).next().await? {
            return Ok(Some(format!("transaction {}", change.tx)));
        }
        let requests = self.keys.iter().flat_map(|&key| keys::requests_for_key(&until, key, None));
        let requests = requests.map(|request| PairsRequest {
            limit: 1,
            changed_after: Some(since.0),
            ..request
        });
        let changed = Merge::new(cluster, requests.collect(), deadline).next().await?;
        Ok(changed.map(|_| "a write to a raw key".to_owned()))
    }
}

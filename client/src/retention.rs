//! How much history is kept.

use std::time::{Duration, SystemTime};

use tercet_model::TxId;
use tercet_proto::v1::{self, set_retention_request::Rule};

use crate::retry::Tries;
use crate::{Client, Error, Result};

/// How much history is kept.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Retention {
    /// The horizon: the oldest transaction whose state can be read. It never moves back.
    pub oldest_tx: TxId,
    /// How far behind the present the horizon follows. With `None` it stays where it is.
    pub keep: Option<Duration>,
}

/// A change to the retention.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum RetentionRule {
    /// Stop moving the horizon, as in a new store.
    KeepAll,
    /// Keep moving the horizon, so that reads can go back this far.
    Keep(Duration),
    /// Move the horizon to this transaction now.
    Horizon(TxId),
    /// Move the horizon now, to the last transaction committed at or before this time.
    HorizonTime(SystemTime),
}

impl Retention {
    pub(crate) fn decode(retention: Option<v1::Retention>) -> Self {
        let v1::Retention { oldest_tx, keep } = retention.unwrap_or_default();
        Self { oldest_tx: TxId(oldest_tx), keep: keep.and_then(|keep| keep.try_into().ok()) }
    }
}

impl Client {
    /// How much history is kept.
    pub async fn retention(&self) -> Result<Retention> {
        Ok(self.status().await?.retention)
    }

    /// Changes how much history is kept. History that it gives up cannot be brought back.
    pub async fn set_retention(&self, rule: RetentionRule) -> Result<Retention> {
        let rule = match rule {
            RetentionRule::KeepAll => Rule::KeepAll(true),
            RetentionRule::Keep(keep) => {
                Rule::Keep(keep.try_into().map_err(|_| Error::invalid("too long to keep"))?)
            }
            RetentionRule::Horizon(tx) => Rule::HorizonTx(tx.0),
            RetentionRule::HorizonTime(time) => Rule::HorizonTime(time.into()),
        };
        let request = v1::SetRetentionRequest { rule: Some(rule) };
        let response = Tries::of_call(self)
            .run(&request, |rpc, request| async move { rpc.tercet().set_retention(request).await })
            .await?;
        Ok(Retention::decode(response.into_inner().retention))
    }
}

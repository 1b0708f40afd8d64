//! Which state of the store a read sees.

use std::time::SystemTime;

use tercet_model::TxId;
use tercet_proto::v1::{self, read_options};

/// Which state a read sees. Every read sees exactly one transaction's state.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Snapshot {
    /// The latest: it has every write that was acknowledged before the read began.
    #[default]
    Strict,
    /// The state just after this transaction.
    AsOf(TxId),
    /// The state after the last transaction committed at or before this time.
    AsOfTime(SystemTime),
    /// Any state that includes this transaction.
    AtLeast(TxId),
    /// The newest state that reachable replicas can all serve. It needs no quorum.
    Stale,
}

impl Snapshot {
    pub(crate) fn encode(self) -> Option<v1::ReadOptions> {
        let snapshot = match self {
            Self::Strict => return None,
            Self::AsOf(tx) => read_options::Snapshot::AsOfTx(tx.0),
            Self::AsOfTime(time) => read_options::Snapshot::AsOfTime(time.into()),
            Self::AtLeast(tx) => read_options::Snapshot::AtLeastTx(tx.0),
            Self::Stale => read_options::Snapshot::Stale(true),
        };
        Some(v1::ReadOptions { snapshot: Some(snapshot) })
    }
}

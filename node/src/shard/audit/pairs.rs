//! The trees of the raw key space, against each other.

use tercet_btree::Pair;

use super::Auditor;
use crate::digest::Tally;
use crate::error::StateResult;
use crate::shard::pairs::{CURRENT, HISTORY, METADATA, METADATA_IDS, RETIRED};

/// If the entry is a marker, adds the key that its metadata is filed under.
fn add_marker<const V: usize>(markers: &mut Tally, Pair { key, value }: &Pair<4, V>) {
    if value[..4] == *key {
        markers.add(&value[..5]);
    }
}

impl Auditor<'_> {
    pub(super) fn check_pairs(&self) -> StateResult<()> {
        let mut markers = self.pass.tally(CURRENT, |markers, pair| add_marker(markers, &pair))?;
        let history = self.pass.tally(HISTORY, |history, pair| {
            add_marker(&mut markers, &pair);
            history.add_pair(&pair);
        })?;
        let retired =
            self.pass.tally(RETIRED, |retired, Pair { key: [tx, key @ ..], value }| {
                let [a, b, c, d, added] = value;
                retired.add_pair(&Pair::new(key, [a, b, c, d, added, tx]));
            })?;
        retired.expect(history, ["the retired pairs", "the pairs' history"])?;
        let described = self.pass.tally(METADATA_IDS, |tally, pair| tally.add(&pair.key))?;
        described.expect(markers, ["the keys' metadata", "their markers"])?;
        self.check_blobs(METADATA_IDS, METADATA)
    }
}

//! Cursors as opaque bytes: a version, a message, and a checksum.
//!
//! The checksum also covers the pattern's fingerprints and the cluster's id, so a cursor is accepted
//! by any router of its cluster, and only with its own pattern.

use prost::Message;
use tercet_proto::internal::KeyPattern;
use tonic::Status;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::cluster::Cluster;
use crate::rulebook::Located;

const VERSION: u8 = 1;

/// What a cursor is good for.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    Page,
    Watch,
}

pub(crate) struct Seal(u64);

impl Seal {
    pub fn new(cluster: &Cluster, purpose: Purpose, pattern: &Located, predicates: &[u8]) -> Self {
        let seed = cluster.topology().cluster_id.wrapping_add(purpose as u64);
        Self(xxh3_64_with_seed(
            &[&KeyPattern::from(pattern.keys).encode_to_vec(), predicates].concat(),
            seed,
        ))
    }

    pub fn close(&self, cursor: &impl Message) -> Vec<u8> {
        let mut bytes = [vec![VERSION], cursor.encode_to_vec()].concat();
        bytes.extend(self.checksum(&bytes));
        bytes
    }

    pub fn open<M: Message + Default>(&self, bytes: &[u8]) -> Result<M, Status> {
        let sound = bytes.split_last_chunk().filter(|(body, sum)| self.checksum(body) == **sum);
        let cursor = match sound {
            Some(([VERSION, message @ ..], _)) => M::decode(message).ok(),
            _ => None,
        };
        cursor.ok_or_else(|| {
            Status::invalid_argument("the cursor is damaged, or is for another pattern or cluster")
        })
    }

    fn checksum(&self, body: &[u8]) -> [u8; 8] {
        xxh3_64_with_seed(body, self.0).to_le_bytes()
    }
}

#[cfg(test)]
mod tests {
    use tercet_proto::internal::WatchCursor;

    use super::*;

    #[test]
    fn a_cursor_opens_only_whole_and_under_its_own_seal() {
        let cursor = WatchCursor { next_tx: 9, sent: 2, layout: 4, shards: 8 };
        let bytes = Seal(1).close(&cursor);
        assert_eq!(Seal(1).open::<WatchCursor>(&bytes).unwrap(), cursor);
        assert!(Seal(2).open::<WatchCursor>(&bytes).is_err());
        assert!((0..bytes.len()).all(|cut| Seal(1).open::<WatchCursor>(&bytes[..cut]).is_err()));
    }
}

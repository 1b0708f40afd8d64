//! Checks a write and splits it by shard. Whatever can be refused is refused here. No I/O.

use prost::Message;
use tercet_model::{
    Batch, Cid, Fingerprint, FingerprintKey, Pattern, Position, Ring, ShardId, TxId,
};
use tercet_proto::convert::Malformed;
use tercet_proto::internal::{Commit, Slice};
use tercet_proto::keys::{encode_fingerprint, mark, marks};
use tercet_proto::{MAX_REQUEST_BYTES, v1};
use tonic::Status;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed, xxh3_128};

use crate::cluster::{Cluster, Located};

const MAX_TRIPLES: usize = 1_000_000;
const MAX_PATTERNS: usize = 10_000;
const MAX_NOTE_BYTES: usize = 4096;
const MAX_REQUEST_ID_BYTES: usize = 128;

/// A write that only needs an attempt's id and expiry before it is staged and committed.
pub(crate) struct Write {
    pub slices: Vec<(ShardId, Slice)>,
    pub commit: Commit,
    pub guard: Option<Guard>,
    pub asserted: usize,
}

pub(crate) struct Guard {
    pub read_tx: TxId,
    pub patterns: Vec<Located>,
}

fn within(what: &str, size: usize, limit: usize) -> Result<(), Status> {
    if size <= limit {
        return Ok(());
    }
    Err(Status::invalid_argument(format!("too many {what}: {size}, and the limit is {limit}")))
}

/// Checks a list of patterns, in which (?,?,?) is refused with `if_any` if that is given.
pub(crate) fn locate_all(
    cluster: &Cluster,
    patterns: Vec<v1::Pattern>,
    if_any: Option<&'static str>,
) -> Result<Vec<Located>, Status> {
    within("patterns in one request", patterns.len(), MAX_PATTERNS)?;
    let locate = |pattern| match (Pattern::try_from(pattern)?, if_any) {
        (pattern, Some(cause)) if pattern.is_any() => Err(Status::invalid_argument(cause)),
        (pattern, _) => Ok(cluster.locate(&pattern)),
    };
    patterns.into_iter().map(locate).collect()
}

impl Write {
    pub fn new(cluster: &Cluster, request: v1::TransactRequest) -> Result<Self, Status> {
        const SWEEPS_ALL: &str = "a retract pattern needs a subject, a predicate or an object";
        within("bytes in the request id", request.request_id.len(), MAX_REQUEST_ID_BYTES)?;
        within("bytes in the note", request.note.len(), MAX_NOTE_BYTES)?;
        let asserts = Batch::try_from(request.asserts.unwrap_or_default())?;
        let retracts = Batch::try_from(request.retracts.unwrap_or_default())?;
        within("triples in one transaction", asserts.len() + retracts.len(), MAX_TRIPLES)?;
        let terms = asserts.terms().len() + retracts.terms().len();
        within("terms in one transaction", terms, 3 * MAX_TRIPLES)?;
        let asserts = Hashed::new(asserts, &cluster.key)?;
        let retracts = Hashed::new(retracts, &cluster.key)?;
        asserts.check_positions()?;
        let sweeps = locate_all(cluster, request.retract_patterns, Some(SWEEPS_ALL))?;
        let guard = request.guard.map(|guard| {
            let patterns = locate_all(cluster, guard.patterns, None);
            patterns.map(|patterns| Guard { read_tx: TxId(guard.read_tx), patterns })
        });

        let slices =
            split(&cluster.ring, cluster.topology().shard_ids().end, &asserts, &retracts, &sweeps);
        for (shard, slice) in &slices {
            within(&format!("bytes for shard {shard}"), slice.encoded_len(), MAX_REQUEST_BYTES)?;
        }
        let id = match request.request_id.as_slice() {
            [] => rand::random(),
            id => xxh3_128(id),
        };
        let commit = Commit {
            request_high: (id >> 64) as u64,
            request_low: id as u64,
            digest: digest(&asserts, &retracts, &sweeps, &request.note),
            epoch: cluster.topology().epoch,
            shards: slices.iter().map(|(shard, _)| *shard).collect(),
            footprint: footprint(&asserts, &retracts, &sweeps),
            note: request.note,
            ..Default::default()
        };
        Ok(Self { slices, commit, guard: guard.transpose()?, asserted: asserts.batch.len() })
    }
}

/// A checked batch, with each term's CID and fingerprint.
struct Hashed {
    batch: Batch,
    cids: Vec<Cid>,
    fingerprints: Vec<Fingerprint>,
    /// For each term, a bit for each position in which it stands.
    positions: Vec<u8>,
}

impl Hashed {
    fn new(batch: Batch, key: &FingerprintKey) -> Result<Self, Status> {
        let batch = batch.canonicalize().map_err(Malformed::from)?;
        let cids: Vec<_> = batch.terms().iter().map(|term| term.cid()).collect();
        let mut positions = vec![0; cids.len()];
        for row in batch.rows() {
            row.iter().enumerate().for_each(|(bit, &term)| positions[term as usize] |= 1 << bit);
        }
        let fingerprints = cids.iter().map(|cid| key.fingerprint(cid)).collect();
        Ok(Self { batch, cids, fingerprints, positions })
    }

    /// Each term's index, with each position in which it stands.
    fn uses(&self) -> impl Iterator<Item = (u32, Position)> {
        (0..).zip(&self.positions).flat_map(|(term, &bits)| {
            let used =
                Position::ALL.into_iter().filter(move |&position| bits >> position as u8 & 1 == 1);
            used.map(move |position| (term, position))
        })
    }

    fn check_positions(&self) -> Result<(), Status> {
        let checked = self.uses().try_for_each(|(term, at)| at.check(self.batch.terms().get(term)));
        checked.map_err(|error| Status::invalid_argument(error.to_string()))
    }

    /// Adds the rows, and the terms that they use, to their shards' drafts.
    fn deal(&self, ring: &Ring, drafts: &mut [Draft], asserted: bool) {
        let mut rows = vec![Vec::new(); drafts.len()];
        for row in self.batch.rows() {
            let [subject, predicate, _] = row.map(|term| &self.cids[term as usize]);
            rows[ring.shard(subject, predicate) as usize].push(*row);
        }
        // For each term, the last shard that took it and the index that it has there.
        let mut taken = vec![(usize::MAX, 0); self.cids.len()];
        for (shard, (draft, rows)) in drafts.iter_mut().zip(rows).enumerate() {
            let mut indexes = rows.into_flattened();
            for index in &mut indexes {
                let term = *index as usize;
                if taken[term].0 != shard {
                    taken[term] = (shard, draft.slice.lengths.len() as u32);
                    // A retraction finds its terms by fingerprint and must not add them.
                    let text = if asserted { self.batch.terms().get(*index).as_str() } else { "" };
                    draft.text.extend_from_slice(text.as_bytes());
                    draft.slice.lengths.push(text.len() as u32);
                    draft.fingerprints.extend(encode_fingerprint(self.fingerprints[term]));
                }
                *index = taken[term].1;
            }
            *(if asserted { &mut draft.slice.asserts } else { &mut draft.slice.retracts }) =
                indexes;
        }
    }
}

#[derive(Default, Clone)]
struct Draft {
    slice: Slice,
    text: Vec<u8>,
    fingerprints: Vec<u8>,
}

fn split(
    ring: &Ring,
    shards: u32,
    asserts: &Hashed,
    retracts: &Hashed,
    sweeps: &[Located],
) -> Vec<(ShardId, Slice)> {
    let mut drafts = vec![Draft::default(); shards as usize];
    asserts.deal(ring, &mut drafts, true);
    retracts.deal(ring, &mut drafts, false);
    let finish = |(shard, Draft { slice, text, fingerprints })| {
        let sweeps = sweeps.iter().filter(|sweep| sweep.touches(shard));
        let sweeps: Vec<_> = sweeps.map(|sweep| sweep.keys.into()).collect();
        let used = !slice.lengths.is_empty() || !sweeps.is_empty();
        used.then(|| {
            (shard, Slice { text: text.into(), fingerprints: fingerprints.into(), sweeps, ..slice })
        })
    };
    (0..).zip(drafts).filter_map(finish).collect()
}

fn footprint(asserts: &Hashed, retracts: &Hashed, sweeps: &[Located]) -> Vec<u32> {
    let mut all: Vec<u32> = sweeps.iter().flat_map(|sweep| marks(sweep.keys)).collect();
    for hashed in [asserts, retracts] {
        all.extend(
            hashed.uses().map(|(term, at)| mark(at, Some(hashed.fingerprints[term as usize]))),
        );
    }
    all.sort_unstable();
    all.dedup();
    all
}

/// A hash of what the write does, whatever the order and form in which its triples were sent.
fn digest(asserts: &Hashed, retracts: &Hashed, sweeps: &[Located], note: &str) -> u64 {
    let mix = |words: [u64; 3]| xxh3_64(words.map(u64::to_le_bytes).as_flattened());
    let sum = |hashed: &Hashed| {
        let rows = hashed.batch.rows().iter();
        let rows = rows.map(|row| row.map(|term| hashed.fingerprints[term as usize].0[0]));
        rows.map(mix).fold(0, u64::wrapping_add)
    };
    let swept = sweeps.iter().map(|sweep| sweep.keys.map(|term| term.map_or(0, |term| term.0[0])));
    let swept = swept.map(|pattern| mix(pattern.into_array())).fold(0, u64::wrapping_add);
    xxh3_64_with_seed(note.as_bytes(), mix([sum(asserts), sum(retracts), swept]))
}

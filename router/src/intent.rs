//! Checks and hashes a write, as far as that does not depend on the cluster's rules. No I/O.

use tercet_model::{Batch, Cid, Fingerprint, FingerprintKey, Pattern, Position, Term, Triple};
use tercet_proto::clock;
use tercet_proto::convert::Malformed;
use tercet_proto::internal::Commit;
use tercet_proto::keys::{RawPair, encode_fingerprint};
use tercet_proto::v1;
use tonic::Status;
use xxhash_rust::xxh3::{Xxh3, xxh3_64, xxh3_128};

use crate::cluster::Cluster;
use crate::guard::Guard;
use crate::rulebook::Located;

const MAX_TRIPLES: usize = 1_000_000;
pub(crate) const MAX_PATTERNS: usize = 10_000;
const MAX_NOTE_BYTES: usize = 4096;
const MAX_REQUEST_ID_BYTES: usize = 128;
const MAX_METADATA_BYTES: usize = 1 << 20;

pub(crate) fn within(
    what: impl std::fmt::Display,
    size: usize,
    limit: usize,
) -> Result<(), Status> {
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

/// Checks a list of predicates, and gives their CIDs.
pub(crate) fn cids_of(terms: Vec<v1::Term>) -> Result<Vec<Cid>, Status> {
    within("predicates in one request", terms.len(), MAX_PATTERNS)?;
    let cids = terms.into_iter().map(|term| Ok(Term::try_from(term)?.cid()));
    Ok(cids.collect::<Result<_, Malformed>>()?)
}

pub(crate) fn fingerprints_of(cluster: &Cluster, cids: &[Cid]) -> Vec<u8> {
    cids.iter().flat_map(|cid| encode_fingerprint(cluster.key.fingerprint(cid))).collect()
}

/// A raw key or value.
pub(crate) fn raw(bytes: &[u8]) -> Result<Cid, Status> {
    let wrong = |_| {
        Status::invalid_argument(format!(
            "a key or a value has 16 or 32 bytes, not {}",
            bytes.len()
        ))
    };
    Cid::from_bytes(bytes).map_err(wrong)
}

pub(crate) fn raw_keys(what: &str, keys: &[Vec<u8>], limit: usize) -> Result<Vec<Cid>, Status> {
    within(what, keys.len(), limit)?;
    keys.iter().map(|key| raw(key)).collect()
}

pub(crate) fn raw_pair(key: Cid, value: &[u8]) -> Result<RawPair, Status> {
    let pair = RawPair { key, value: raw(value)? };
    if pair.is_marker() {
        return Err(Status::invalid_argument(format!(
            "the value equals its key, {key}: that entry marks the key's metadata, so set or remove the metadata instead"
        )));
    }
    Ok(pair)
}

/// A checked batch, with each term's CID and fingerprint.
pub(crate) struct Hashed {
    pub batch: Batch,
    pub cids: Vec<Cid>,
    pub fingerprints: Vec<Fingerprint>,
    /// For each term, a bit for each position in which it stands.
    positions: Vec<u8>,
}

impl Hashed {
    pub fn new(batch: Batch, key: &FingerprintKey) -> Result<Self, Status> {
        let batch = batch.canonicalize().map_err(Malformed::from)?;
        let cids = batch.terms().cids();
        let mut positions = vec![0; cids.len()];
        for row in batch.rows() {
            row.iter().enumerate().for_each(|(bit, &term)| positions[term as usize] |= 1 << bit);
        }
        let fingerprints = cids.iter().map(|cid| key.fingerprint(cid)).collect();
        Ok(Self { batch, cids, fingerprints, positions })
    }

    /// For triples that are to be stored, which RDF must be able to write.
    fn storable(batch: Batch, key: &FingerprintKey) -> Result<Self, Status> {
        let hashed = Self::new(batch, key)?;
        let checked =
            hashed.uses().try_for_each(|(term, at)| at.check(hashed.batch.terms().get(term)));
        checked.map_err(|error| Status::invalid_argument(error.to_string()))?;
        Ok(hashed)
    }

    /// Each term's index, with each position in which it stands.
    pub fn uses(&self) -> impl Iterator<Item = (u32, Position)> {
        (0..).zip(&self.positions).flat_map(|(term, &bits)| {
            let used =
                Position::ALL.into_iter().filter(move |&position| bits >> position as u8 & 1 == 1);
            used.map(move |position| (term, position))
        })
    }

    /// The index and the CID of each term that is a predicate.
    pub fn predicates(&self) -> impl Iterator<Item = (usize, &Cid)> {
        let is_predicate =
            |(term, _): &(usize, _)| self.positions[*term] >> Position::Predicate as u8 & 1 == 1;
        self.cids.iter().enumerate().filter(is_predicate)
    }

    /// A hash of the triples, whatever the order and the form in which they were sent.
    fn digest(&self) -> u64 {
        let rows = self
            .batch
            .rows()
            .iter()
            .map(|row| row.map(|term| self.fingerprints[term as usize].0[0]));
        rows.map(|words| xxh3_64(words.map(u64::to_le_bytes).as_flattened()))
            .fold(0, u64::wrapping_add)
    }
}

/// Checked writes to the raw key space.
#[derive(Default)]
pub(crate) struct RawIntent {
    pub inserts: Vec<RawPair>,
    /// With the marker of each key whose metadata is to go.
    pub deletes: Vec<RawPair>,
    pub sweeps: Vec<Cid>,
    pub metadata: Vec<(Cid, Vec<u8>)>,
}

impl RawIntent {
    fn new(changes: v1::KeyChanges) -> Result<Self, Status> {
        let pairs = |lists: &[v1::KeyValues]| -> Result<Vec<RawPair>, Status> {
            let mut pairs = Vec::new();
            for list in lists {
                let key = raw(&list.key)?;
                list.values
                    .iter()
                    .try_for_each(|value| raw_pair(key, value).map(|pair| pairs.push(pair)))?;
            }
            Ok(pairs)
        };
        let (inserts, mut deletes, mut metadata) =
            (pairs(&changes.inserts)?, pairs(&changes.deletes)?, Vec::new());
        for v1::KeyMetadata { key, metadata: blob } in changes.metadata {
            within("bytes of metadata", blob.as_ref().map_or(0, Vec::len), MAX_METADATA_BYTES)?;
            match blob {
                Some(blob) => metadata.push((raw(&key)?, blob)),
                None => deletes.push(RawPair::marker(raw(&key)?)),
            }
        }
        Ok(Self {
            inserts,
            deletes,
            metadata,
            sweeps: raw_keys("keys to delete", &changes.delete_keys, MAX_PATTERNS)?,
        })
    }

    /// Every entry that is added or removed by name.
    pub fn pairs(&self) -> impl Iterator<Item = RawPair> {
        let markers = self.metadata.iter().map(|(key, _)| RawPair::marker(*key));
        self.inserts.iter().chain(&self.deletes).copied().chain(markers)
    }
}

/// A request without an id is like no other.
pub(crate) fn hash_of_id(request_id: &[u8]) -> u128 {
    if request_id.is_empty() { rand::random() } else { xxh3_128(request_id) }
}

/// A commit record that only names its request.
pub(crate) fn bare_commit(request_id: u128, digest: u64) -> Commit {
    let (request_high, request_low) = ((request_id >> 64) as u64, request_id as u64);
    Commit { request_high, request_low, digest, ..Default::default() }
}

/// Where a write comes from.
#[derive(Clone, Copy)]
pub(crate) enum Origin {
    /// A client has spelt it out.
    Client,
    /// It was worked out from an update with this hash. A retry may work out another write, and is
    /// the same request all the same. It may also clear the store, since its text said so.
    Sparql { digest: u64 },
}

/// What a client wants written.
pub(crate) struct Intent {
    pub request_id: u128,
    /// A hash of what the write does.
    pub digest: u64,
    pub note: String,
    pub guard: Option<Guard>,
    pub asserts: Hashed,
    pub retracts: Hashed,
    pub sweeps: Vec<Located>,
    /// Each with its predicate again in place of an object, and with an entry in the next two.
    pub increments: Hashed,
    pub deltas: Vec<i64>,
    pub counters: Vec<Located>,
    /// Each with its value as the object, and with its time in microseconds.
    pub samples: Hashed,
    pub times: Vec<i64>,
    pub raw: RawIntent,
}

fn batch_of(triples: impl Iterator<Item = v1::Triple>) -> Result<Batch, Malformed> {
    v1::Triples { plain: triples.collect(), packed: None }.try_into()
}

fn sample_time(time: tercet_proto::Timestamp) -> Result<i64, Status> {
    let micros = time
        .seconds
        .checked_mul(1_000_000)
        .and_then(|micros| micros.checked_add((time.nanos / 1000).into()));
    micros
        .filter(|_| (0..1_000_000_000).contains(&time.nanos))
        .ok_or_else(|| Status::invalid_argument("a sample's time is out of range"))
}

impl Intent {
    pub fn new(
        cluster: &Cluster,
        origin: Origin,
        request: v1::TransactRequest,
    ) -> Result<Self, Status> {
        const SWEEPS_ALL: &str = "a retract pattern needs a subject, a predicate or an object";
        let v1::TransactRequest {
            request_id,
            asserts,
            retracts,
            retract_patterns,
            guard,
            note,
            increments,
            samples,
            keys,
        } = request;
        within("bytes in the request id", request_id.len(), MAX_REQUEST_ID_BYTES)?;
        within("bytes in the note", note.len(), MAX_NOTE_BYTES)?;
        within("increments in one transaction", increments.len(), MAX_PATTERNS)?;
        let (asserts, retracts) = (
            Batch::try_from(asserts.unwrap_or_default())?,
            Batch::try_from(retracts.unwrap_or_default())?,
        );
        let raw = RawIntent::new(keys.unwrap_or_default())?;
        let triples = asserts.len() + retracts.len() + samples.len() + raw.pairs().count();
        within("triples in one transaction", triples, MAX_TRIPLES)?;
        within(
            "terms in one transaction",
            asserts.terms().len() + retracts.terms().len(),
            3 * MAX_TRIPLES,
        )?;

        let deltas: Vec<_> = increments.iter().map(|increment| increment.delta).collect();
        let increments =
            increments.into_iter().map(|v1::Increment { subject, predicate, .. }| v1::Triple {
                subject,
                object: predicate.clone(),
                predicate,
            });
        let increments = Hashed::storable(batch_of(increments)?, &cluster.key)?;
        let counter = |triple: Triple<_>| {
            cluster.locate(&Triple {
                object: None,
                ..triple.map(|term| Some(tercet_model::TermRef::to_term(term)))
            })
        };
        let given_times = samples.iter().map(|sample| sample.time.map(sample_time).transpose());
        let given_times = given_times.collect::<Result<Vec<_>, _>>()?;
        let samples =
            samples.into_iter().map(|v1::Sample { subject, predicate, value, .. }| v1::Triple {
                subject,
                predicate,
                object: value,
            });
        let now = clock::now() as i64;

        let mut intent = Self {
            request_id: hash_of_id(&request_id),
            digest: 0,
            note,
            guard: guard.map(|guard| Guard::new(cluster, guard)).transpose()?,
            asserts: Hashed::storable(asserts, &cluster.key)?,
            retracts: Hashed::new(retracts, &cluster.key)?,
            sweeps: locate_all(
                cluster,
                retract_patterns,
                matches!(origin, Origin::Client).then_some(SWEEPS_ALL),
            )?,
            counters: increments.batch.iter().map(counter).collect(),
            increments,
            deltas,
            samples: Hashed::storable(batch_of(samples)?, &cluster.key)?,
            times: given_times.iter().map(|time| time.unwrap_or(now)).collect(),
            raw,
        };
        intent.digest = match origin {
            Origin::Client => intent.digest(&given_times),
            Origin::Sparql { digest } => digest,
        };
        Ok(intent)
    }

    /// The part of its commit record that is the same under any rules.
    pub fn commit(&self) -> Commit {
        Commit { note: self.note.clone(), ..bare_commit(self.request_id, self.digest) }
    }

    /// Covers only what the client said, so that a retry at another time has the same.
    fn digest(&self, given_times: &[Option<i64>]) -> u64 {
        let mut hasher = Xxh3::new();
        let batches =
            [&self.asserts, &self.retracts, &self.increments, &self.samples].map(Hashed::digest);
        let swept = self
            .sweeps
            .iter()
            .flat_map(|sweep| sweep.keys.map(|term| term.map_or(0, |term| term.0[0])).into_array());
        let numbers = self
            .deltas
            .iter()
            .copied()
            .chain(given_times.iter().map(|time| time.unwrap_or(i64::MIN)));
        let sizes = [self.raw.inserts.len(), self.raw.deletes.len(), self.note.len()]
            .map(|size| size as u64);
        for word in
            batches.into_iter().chain(sizes).chain(swept).chain(numbers.map(|number| number as u64))
        {
            hasher.update(&word.to_le_bytes());
        }
        self.raw.pairs().for_each(|pair| hasher.update([pair.key.0, pair.value.0].as_flattened()));
        self.raw.sweeps.iter().for_each(|key| hasher.update(&key.0));
        self.raw.metadata.iter().for_each(|(_, blob)| hasher.update(&xxh3_64(blob).to_le_bytes()));
        hasher.update(self.note.as_bytes());
        hasher.digest()
    }
}

//! Slices that are durable, invisible, and waiting for the catalog's word.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use prost::Message;
use tercet_model::{Batch, Cid, Fingerprint, Pattern, TermRef};
use tercet_proto::convert::Malformed;
use tercet_proto::internal::{Commit, Increment, RawChanges, Slice, StageId};
use tercet_proto::keys::{RawPair, decode_fingerprint, decode_numbers};
use tercet_proto::v1::KeyMetadata;

/// Counted for each slice beyond its content, which also bounds the catalog's backlog for the shard.
const SLICE_OVERHEAD_BYTES: usize = 1024;

type Id = (u64, u64);

fn id(stage: Option<StageId>) -> Id {
    stage.map_or((0, 0), |stage| (stage.router, stage.sequence))
}

/// The memory that a slice is counted as taking.
pub(super) fn bytes(slice: &Slice) -> usize {
    let numbers = slice.lengths.len() + slice.asserts.len() + slice.retracts.len();
    let small = (slice.sweeps.len() + slice.increments.len()) * 128;
    let absorbs =
        slice.absorbs.as_ref().map_or(0, |packed| packed.text.len() + packed.indexes.len() * 4);
    let raw = slice.raw.as_deref().map_or(0, Message::encoded_len);
    SLICE_OVERHEAD_BYTES
        + slice.text.len()
        + slice.fingerprints.len()
        + numbers
        + small
        + absorbs
        + raw
}

#[derive(Default)]
pub(super) struct Staged {
    slices: BTreeMap<Id, Slice>,
    expiries: BTreeSet<(u64, Id)>,
    bytes: usize,
}

impl Staged {
    /// Holds a slice. Staging the same one again changes nothing.
    pub fn insert(&mut self, slice: Slice) {
        self.remove(slice.id);
        self.bytes += bytes(&slice);
        self.expiries.insert((slice.expires, id(slice.id)));
        self.slices.insert(id(slice.id), slice);
    }

    pub fn get(&self, stage: Option<StageId>) -> Option<&Slice> {
        self.slices.get(&id(stage))
    }

    pub fn remove(&mut self, stage: Option<StageId>) {
        self.remove_id(id(stage));
    }

    fn remove_id(&mut self, id: Id) {
        if let Some(slice) = self.slices.remove(&id) {
            self.bytes -= bytes(&slice);
            self.expiries.remove(&(slice.expires, id));
        }
    }

    /// Drops the slices that the catalog, with its clock at `clock`, would refuse to commit.
    pub fn expire(&mut self, clock: u64) {
        while let Some(&(_, id)) = self.expiries.first().filter(|(expires, _)| *expires < clock) {
            self.remove_id(id);
        }
    }

    /// Drops the slices that the catalog would refuse now that these rules are in force.
    pub fn drop_older_than(&mut self, rules_tx: u64) {
        let stale = self.slices.iter().filter(|(_, slice)| slice.rules_tx < rules_tx);
        stale.map(|(&id, _)| id).collect::<Vec<_>>().into_iter().for_each(|id| self.remove_id(id));
    }

    pub fn first_expiry(&self) -> Option<u64> {
        self.expiries.first().map(|(expires, _)| *expires)
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn to_vec(&self) -> Vec<Slice> {
        self.slices.values().cloned().collect()
    }
}

pub(super) fn decode_inline(slice: &Bytes) -> Result<Slice, Malformed> {
    Slice::decode(slice.clone()).map_err(|_| Malformed::Message("an inline slice is unreadable"))
}

/// Checks a commit's inline slices, as their shards' leaders would if they were staged.
pub(crate) fn check_inline(commit: &Commit) -> Result<(), Malformed> {
    if ![0, commit.shards.len()].contains(&commit.slices.len()) {
        return Err(Malformed::Message("an inline write needs one slice for each shard"));
    }
    commit.slices.iter().try_for_each(|slice| Checked::new(&decode_inline(slice)?).map(drop))
}

/// A slice whose parts are known to fit together.
///
/// A leader checks each slice before it enters the log, because applying it cannot refuse.
pub(super) struct Checked<'a> {
    text: &'a str,
    lengths: Vec<u32>,
    fingerprints: &'a [[u8; 16]],
    pub asserts: Vec<[u32; 3]>,
    pub retracts: Vec<[u32; 3]>,
    pub sweeps: Vec<Pattern<Fingerprint>>,
    pub increments: &'a [Increment],
    pub absorbs: Batch,
    pub raw: CheckedRaw<'a>,
}

#[derive(Default)]
pub(super) struct CheckedRaw<'a> {
    /// Sorted and distinct, with a marker for each piece of `metadata`.
    pub inserts: Vec<RawPair>,
    /// Sorted and distinct.
    pub deletes: Vec<RawPair>,
    pub sweeps: Vec<Cid>,
    pub metadata: BTreeMap<Cid, &'a [u8]>,
}

impl<'a> CheckedRaw<'a> {
    fn new(raw: &'a RawChanges) -> Result<Self, Malformed> {
        let blob = |one: &'a KeyMetadata| Ok((Cid::from_bytes(&one.key)?, one.metadata()));
        let metadata: BTreeMap<_, _> =
            raw.metadata.iter().map(blob).collect::<Result<_, Malformed>>()?;
        let (mut inserts, mut deletes) =
            (RawPair::decode_all(&raw.inserts)?, RawPair::decode_all(&raw.deletes)?);
        inserts.extend(metadata.keys().copied().map(RawPair::marker));
        for pairs in [&mut inserts, &mut deletes] {
            pairs.sort_unstable();
            pairs.dedup();
        }
        let sweeps = raw.sweeps.chunks(32).map(Cid::from_bytes).collect::<Result<_, _>>()?;
        Ok(Self { inserts, deletes, sweeps, metadata })
    }
}

impl<'a> Checked<'a> {
    pub fn new(slice: &'a Slice) -> Result<Self, Malformed> {
        let malformed = Malformed::Message("the parts of a slice do not fit together");
        let (Ok(text), (fingerprints, [])) =
            (str::from_utf8(&slice.text), slice.fingerprints.as_chunks())
        else {
            return Err(malformed);
        };
        let lengths = decode_numbers::<1>(&slice.lengths)?.into_flattened();
        let (asserts, retracts) =
            (decode_numbers(&slice.asserts)?, decode_numbers(&slice.retracts)?);
        let cut = |rest: &'a str, &length: &u32| rest.get(length as usize..);
        let length = |&index: &u32| lengths.get(index as usize).copied();
        let counted = slice.increments.iter().flat_map(|one| [&one.subject, &one.predicate]);
        if fingerprints.len() != lengths.len()
            || lengths.iter().try_fold(text, cut) != Some("")
            || asserts
                .as_flattened()
                .iter()
                .chain(counted)
                .any(|index| length(index).unwrap_or(0) == 0)
            || retracts.as_flattened().iter().any(|index| length(index).is_none())
        {
            return Err(malformed);
        }
        let sweeps = slice.sweeps.iter().map(Pattern::try_from).collect::<Result<_, _>>()?;
        let absorbs = slice.absorbs.as_deref().cloned().unwrap_or_default().try_into()?;
        let raw = slice.raw.as_deref().map(CheckedRaw::new).transpose()?.unwrap_or_default();
        let increments = &slice.increments;
        Ok(Self {
            text,
            lengths,
            fingerprints,
            asserts,
            retracts,
            sweeps,
            increments,
            absorbs,
            raw,
        })
    }

    /// How many terms it has.
    pub fn terms(&self) -> usize {
        self.lengths.len()
    }

    pub fn fingerprint(&self, index: u32) -> Fingerprint {
        decode_fingerprint(&self.fingerprints[index as usize])
    }

    pub fn fingerprints(&self) -> impl Iterator<Item = Fingerprint> {
        self.fingerprints.iter().map(decode_fingerprint)
    }

    /// Each term's spelling, if an assert uses it.
    pub fn spellings(&self) -> impl Iterator<Item = Option<TermRef<'a>>> {
        self.lengths.iter().scan(self.text, |rest, &length| {
            let spelling;
            (spelling, *rest) = rest.split_at(length as usize);
            Some((length > 0).then(|| TermRef::trusted(spelling)))
        })
    }
}

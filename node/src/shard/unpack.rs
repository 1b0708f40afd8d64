//! Takes in the parcels that a move or a restore brings to a shard.

use std::collections::BTreeMap;

use tercet_btree::Pair;
use tercet_model::{Batch, Operation, TermRef, Triple};
use tercet_proto::convert::Malformed;
use tercet_proto::internal::Parcel;
use tercet_proto::keys::RawPair;
use tercet_proto::v1::RawStay;

use super::extra::ENTRIES;
use super::index::{Index, Probe, Version};
use super::ledger::Ledger;
use super::pairs::{self, PairVersion};
use super::statistics;
use crate::error::StateResult;

/// A parcel whose parts are known to fit together.
pub(super) struct Unpacked<'a> {
    triples: Batch,
    stays: &'a [[u64; 2]],
    pairs: BTreeMap<PairVersion, &'a [u8]>,
    absorbed: &'a [[u64; 5]],
    dropped: &'a BTreeMap<String, u64>,
}

fn version<T>(item: T, [asserted, retracted]: [u64; 2]) -> Version<T> {
    Version { item, asserted, retracted: (retracted > 0).then_some(retracted) }
}

impl<'a> Unpacked<'a> {
    pub fn new(parcel: &'a Parcel) -> Result<Self, Malformed> {
        let triples = Batch::try_from(parcel.triples.clone().unwrap_or_default())?;
        let pair = |stay: &'a RawStay| {
            Ok((
                version(RawPair::decode(&stay.pair)?, [stay.asserted, stay.retracted]),
                &stay.metadata[..],
            ))
        };
        let pairs = parcel.pairs.iter().map(pair).collect::<Result<_, Malformed>>()?;
        match (parcel.stays.as_chunks(), parcel.absorbed.as_chunks()) {
            ((stays, []), (absorbed, [])) if stays.len() == triples.len() => {
                Ok(Self { triples, stays, pairs, absorbed, dropped: &parcel.dropped })
            }
            _ => Err(Malformed::Message("the parts of a parcel do not fit together")),
        }
    }
}

/// What a shard must do with the versions in a parcel.
struct Arrivals<T> {
    retired: Vec<Version<T>>,
    added: Vec<Version<T>>,
}

impl<T: Copy> Arrivals<T> {
    /// `held` gives the shard's own version with the same start, and is asked in ascending order.
    fn sort_out(
        sorted: impl IntoIterator<Item = Version<T>>,
        horizon: u64,
        mut held: impl FnMut(&Version<T>) -> StateResult<Option<Version<T>>>,
    ) -> StateResult<Self> {
        let mut arrivals = Self { retired: Vec::new(), added: Vec::new() };
        for version in sorted {
            match held(&version)? {
                None if version.retracted.is_none_or(|retracted| retracted > horizon) => {
                    arrivals.added.push(version)
                }
                Some(own) if own.is_current() && !version.is_current() => {
                    arrivals.retired.push(version)
                }
                _ => {}
            }
        }
        Ok(arrivals)
    }
}

impl Ledger<'_> {
    pub fn unpack(&mut self, parcel: &Unpacked<'_>) -> StateResult<()> {
        self.unpack_triples(parcel)?;

        let (mut current, mut history) =
            (Probe::new(self.store, pairs::CURRENT), Probe::new(self.store, pairs::HISTORY));
        let arrivals =
            Arrivals::sort_out(parcel.pairs.keys().copied(), self.horizon(), |version| {
                let is_current = current
                    .find(pairs::stored(&version.item, &[version.asserted], 0), 5)?
                    .is_some();
                let past = history.find(pairs::stored(&version.item, &[version.asserted], 0), 5)?;
                Ok(past
                    .map(|past| version.closed(past.value[5]))
                    .or(is_current.then(|| version.opened())))
            })?;
        self.retire_pairs(&arrivals.retired)?;
        self.insert_pairs(&arrivals.added, |marker| parcel.pairs[marker])?;

        let absorbed = parcel
            .absorbed
            .iter()
            .map(|&[index, a, b, c, tx]| Pair::new([index, a, b, c], [0, 0, tx]));
        self.change(ENTRIES, Vec::new(), absorbed.collect(), false)?;
        parcel.absorbed.iter().for_each(|entry| self.note_change(Operation::Assert, entry[4]));

        let predicates: Vec<_> =
            parcel.dropped.keys().map(|spelling| TermRef::trusted(spelling)).collect();
        let ids = self.intern(&predicates)?;
        for ((id, _), &tx) in ids.into_iter().zip(parcel.dropped.values()) {
            let dropped = self.state.dropped.entry(id).or_default();
            *dropped = tx.max(*dropped);
        }
        Ok(())
    }

    fn unpack_triples(&mut self, parcel: &Unpacked<'_>) -> StateResult<()> {
        let terms: Vec<_> = parcel.triples.terms().iter().collect();
        let terms = self.intern(&terms)?;
        let rows = parcel
            .triples
            .rows()
            .iter()
            .map(|row| Triple::from(row.map(|index| terms[index as usize])));
        let rows: Vec<_> =
            rows.zip(parcel.stays).map(|(triple, &stay)| version(triple, stay)).collect();
        let mut versions: Vec<_> =
            rows.iter().map(|row| row.with(row.item.map(|(id, _)| id))).collect();
        versions.sort_unstable();
        // A restore's parcels come from outside, and the trees are promised that inserts are absent.
        versions.dedup_by_key(|version| version.opened());

        let (mut current, mut history) = (
            Probe::new(self.store, Index::Spo.current()),
            Probe::new(self.store, Index::Spo.history()),
        );
        let arrivals = Arrivals::sort_out(versions, self.horizon(), |version| {
            let Triple { subject, predicate, object } = version.item;
            let is_current = current
                .find(Pair::new([subject, predicate], [object, version.asserted]), 2)?
                .is_some();
            let past =
                history.find(Pair::new([subject, predicate], [object, version.asserted, 0]), 2)?;
            Ok(past
                .map(|past| version.closed(past.value[2]))
                .or(is_current.then(|| version.opened())))
        })?;
        self.retire(&arrivals.retired)?;
        self.insert(&arrivals.added)?;
        let present = rows.iter().filter(|row| row.is_current()).map(|row| row.item);
        statistics::observe(
            self.store,
            present.map(|triple| (triple.predicate.0, triple.subject.1, triple.object.1)),
        )
    }
}

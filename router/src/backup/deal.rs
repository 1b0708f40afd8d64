//! Checks a piece of a backup, and turns it into parcels for this cluster's shards. No I/O.

use std::collections::{BTreeMap, HashSet};

use tercet_kinds::Rule;
use tercet_model::{Batch, BatchBuilder, Cid, Key, ShardId, Term};
use tercet_proto::convert::Malformed;
use tercet_proto::internal::Parcel;
use tercet_proto::keys::RawPair;
use tercet_proto::v1::{BackupPiece, FilterEntries, HistoryGap, RawStay};

use crate::rulebook::Rulebook;

const MISFIT: Malformed = Malformed::Message("the parts of a backup's piece do not fit together");

/// Refuses stays that would make one item present twice at once. An exact repeat does no harm.
fn check_apart<T: Ord>(mut stays: Vec<(T, [u64; 2])>) -> Result<(), Malformed> {
    stays.sort_unstable();
    stays.dedup();
    let are_apart = |(a, [_, end]): &(T, [u64; 2]), (b, [start, _]): &(T, [u64; 2])| {
        a != b || (1..=*start).contains(end)
    };
    if !stays.is_sorted_by(are_apart) {
        return Err(Malformed::Message("two stays of one triple or pair overlap"));
    }
    Ok(())
}

struct Dealer<'a> {
    rules: &'a Rulebook,
    /// The transaction that is being restored.
    tx: u64,
    parcels: BTreeMap<ShardId, Parcel>,
}

/// The piece as it stood after `tx`, less the triples of the `superseded` predicates.
pub(super) fn deal(
    piece: BackupPiece,
    superseded: Vec<HistoryGap>,
    rules: &Rulebook,
    tx: u64,
) -> Result<BTreeMap<ShardId, Parcel>, Malformed> {
    let cid = |gap: HistoryGap| Ok(Term::try_from(gap.predicate.unwrap_or_default())?.cid());
    let superseded = superseded.into_iter().map(cid).collect::<Result<_, Malformed>>()?;
    let triples = Batch::try_from(piece.triples.unwrap_or_default())?.canonicalize()?;
    let mut dealer = Dealer { rules, tx, parcels: BTreeMap::new() };
    dealer.triples(&triples, &piece.stays, &superseded)?;
    piece.pairs.into_iter().try_for_each(|stay| dealer.pair(stay))?;
    let pairs = dealer.parcels.values().flat_map(|parcel| &parcel.pairs);
    check_apart(pairs.map(|stay| (&stay.pair[..], [stay.asserted, stay.retracted])).collect())?;
    piece.filters.into_iter().try_for_each(|filter| dealer.filter(filter))?;
    Ok(dealer.parcels)
}

impl Dealer<'_> {
    /// A stay as it was known after the transaction, if it had begun.
    fn clip(&self, [asserted, retracted]: [u64; 2]) -> Result<Option<[u64; 2]>, Malformed> {
        if asserted == 0 || (1..=asserted).contains(&retracted) {
            return Err(Malformed::Message("a stay must begin with a transaction, and end later"));
        }
        let retracted = if retracted > self.tx { 0 } else { retracted };
        Ok((asserted <= self.tx).then_some([asserted, retracted]))
    }

    fn triples(
        &mut self,
        triples: &Batch,
        stays: &[u64],
        superseded: &HashSet<Cid>,
    ) -> Result<(), Malformed> {
        if stays.len() != 2 * triples.len() {
            return Err(MISFIT);
        }
        let (cids, mut batches) = (triples.terms().cids(), BTreeMap::<_, BatchBuilder>::new());
        let mut dealt = Vec::with_capacity(triples.len());
        for ((row, triple), &stay) in
            triples.rows().iter().zip(triples.iter()).zip(stays.as_chunks().0)
        {
            let [subject, predicate, object] = row.map(|term| cids[term as usize]);
            if let Some(stay) = self.clip(stay)?.filter(|_| !superseded.contains(&predicate)) {
                let shard = self.rules.layout.shard(&Key::Composite(subject, predicate), &object);
                batches.entry(shard).or_default().push(triple);
                self.parcels.entry(shard).or_default().stays.extend(stay);
                dealt.push(([subject, predicate, object], stay));
            }
        }
        check_apart(dealt)?;
        for (shard, mut batch) in batches {
            self.parcels.entry(shard).or_default().triples = Some(batch.take().into());
        }
        Ok(())
    }

    fn pair(&mut self, stay: RawStay) -> Result<(), Malformed> {
        let RawPair { key, value } = RawPair::decode(&stay.pair)?;
        if let Some([asserted, retracted]) = self.clip([stay.asserted, stay.retracted])? {
            let parcel = self.parcels.entry(self.rules.layout.shard(&Key::Raw(key), &value));
            parcel.or_default().pairs.push(RawStay { asserted, retracted, ..stay });
        }
        Ok(())
    }

    fn filter(&mut self, filter: FilterEntries) -> Result<(), Malformed> {
        let predicate = Term::try_from(filter.predicate.unwrap_or_default())?;
        let edition = self.rules.registry.get(&predicate.cid()).map(|one| &one.active);
        let index = edition.filter(|it| it.kind.rule() == Rule::Absorb).map(|it| it.index);
        let (entries, []) = filter.entries.as_chunks() else { return Err(MISFIT) };
        for &[slot, generation, hash, tx] in entries {
            if self.clip([tx, 0])?.is_some() {
                let shard = self.rules.layout.owner(slot.try_into().map_err(|_| MISFIT)?);
                let entry = [index.ok_or(MISFIT)?, slot, generation, hash, tx];
                self.parcels.entry(shard).or_default().absorbed.extend(entry);
            }
        }
        Ok(())
    }
}

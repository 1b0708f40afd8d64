//! Applies committed transactions to a shard.
//!
//! Only real changes are written: asserting a present triple or retracting an absent one leaves no
//! trace. A triple that a slice both retracts and asserts is treated as asserted only.

use tercet_kinds::{Edition, Entry};
use tercet_model::{Cid, Fingerprint, Operation, Pattern, Term, TermRef, Triple};
use tercet_proto::internal::{Increment, SweepProgress};
use tercet_proto::keys::{RawPair, position};

use super::dictionary::{self, Interned, TermId, sorted};
use super::extra::{ENTRIES, stored_range};
use super::index::{Index, Probe, Version};
use super::ledger::Ledger;
use super::ownership::retain_own;
use super::pairs::{self, PairRange, PairVersion};
use super::plan::{Plan, Selection, for_each_step};
use super::rulebook::Rulebook;
use super::staged::Checked;
use super::statistics;
use crate::error::{StateError, StateResult};

/// An assert, with the fingerprints of its subject and object.
type Sighting = (Triple<TermId>, Fingerprint, Fingerprint);

impl Ledger<'_> {
    /// Applies a slice, and says whether it is done.
    ///
    /// A sweep can match any number of triples, so it stops when the budget is spent, and a later
    /// entry goes on. Readers see none of it meanwhile, as no read is as of this transaction yet.
    pub fn write(&mut self, slice: &Checked<'_>, tx: u64) -> StateResult<bool> {
        let first_new_id = self.state.next_term_id;
        let next_id = &mut self.state.next_term_id;
        let Interned { ids, revealed } =
            dictionary::intern(self.store, next_id, slice.fingerprints(), slice.spellings())?;
        self.index_revealed(&revealed)?;
        let retracts = sorted(known(&slice.retracts, &ids));
        let counted = self.count(slice, &ids, &retracts)?;
        let asserts = sorted(known(&slice.asserts, &ids).chain(counted.iter().map(|one| one.0)));
        if !self.sweep(slice, &asserts, tx)? {
            return Ok(false);
        }

        let mut retired = Vec::new();
        let mut probe = Probe::new(self.store, Index::Spo.current());
        for &triple in &sorted([retracts, self.replaced(&asserts)?].concat()) {
            if asserts.binary_search(&triple).is_err() {
                retired.extend(probe.current(triple)?.map(|version| version.closed(tx)));
            }
        }
        drop(probe);
        self.retire(&retired)?;

        let versions = asserts.into_iter().map(|triple| Version::new(triple, tx));
        self.add_absent(versions.collect(), first_new_id)?;
        let counted =
            counted.iter().map(|&(triple, subject, object)| (triple.predicate, subject, object));
        statistics::observe(self.store, sightings(slice, &ids).chain(counted))?;
        self.spend(slice.asserts.len() + slice.retracts.len() + slice.increments.len());

        self.absorb(&slice.absorbs, tx)?;
        self.write_pairs(&slice.raw, tx)?;
        Ok(true)
    }

    /// Applies slices that only add triples, each with its transaction, in one pass over each tree.
    pub fn write_additions(&mut self, slices: &[(u64, Checked<'_>)]) -> StateResult<()> {
        let (first_new_id, all) = (self.state.next_term_id, slices.iter().map(|(_, slice)| slice));
        let (fingerprints, spellings) =
            (all.clone().flat_map(Checked::fingerprints), all.flat_map(Checked::spellings));
        let Interned { ids, revealed } =
            dictionary::intern(self.store, &mut self.state.next_term_id, fingerprints, spellings)?;
        self.index_revealed(&revealed)?;
        let numbered = slices.iter().scan(ids.as_slice(), |rest, (tx, slice)| {
            Some((*tx, slice, rest.split_off(..slice.terms())?))
        });
        let mut versions = Vec::with_capacity(slices.iter().map(|(_, it)| it.asserts.len()).sum());
        for (tx, slice, ids) in numbered.clone() {
            versions.extend(known(&slice.asserts, ids).map(|triple| Version::new(triple, tx)));
        }
        self.spend(versions.len());
        // Of several transactions that assert one triple, the first adds it.
        versions.sort_unstable_by_key(|version| (version.item, version.asserted));
        versions.dedup_by_key(|version| version.item);
        self.add_absent(versions, first_new_id)?;
        statistics::observe(self.store, numbered.flat_map(|(_, slice, ids)| sightings(slice, ids)))
    }

    /// Inserts those of the sorted versions whose triples are absent.
    fn add_absent(&mut self, mut versions: Vec<Version>, first_new_id: TermId) -> StateResult<()> {
        let is_old = |triple: Triple<TermId>| {
            triple.predicate.max(triple.object) < first_new_id
                && self.subjects.may_include(triple.subject)
        };
        let old = versions.iter().map(|version| version.item).filter(|&triple| is_old(triple));
        let keys: Vec<_> = old.map(|triple| [triple.subject, triple.predicate]).collect();
        // A key's least value is far cheaper to find than a triple, and mostly settles it.
        let mut least = self.store.first_values(Index::Spo.current(), &keys)?.into_iter();
        drop(keys);
        let (mut probe, mut absent) = (Probe::new(self.store, Index::Spo.current()), 0);
        for index in 0..versions.len() {
            let triple = versions[index].item;
            let least = is_old(triple).then(|| least.next()).flatten().flatten();
            if least.is_none_or(|[least, _]| least > triple.object)
                || probe.current(triple)?.is_none()
            {
                versions[absent] = versions[index];
                absent += 1;
            }
        }
        // Its snapshot would make the store copy what it changes.
        drop((probe, least));
        self.insert(&versions[..absent])?;
        self.weigh_keys(&versions[..absent])
    }

    /// Numbers terms that come without fingerprints, and returns each one's id and fingerprint.
    pub fn intern(&mut self, terms: &[TermRef<'_>]) -> StateResult<Vec<(TermId, Fingerprint)>> {
        let fingerprints: Vec<_> =
            terms.iter().map(|term| self.book.seat.key.fingerprint(&term.cid())).collect();
        let (next_id, spellings) = (&mut self.state.next_term_id, terms.iter().copied().map(Some));
        let interned =
            dictionary::intern(self.store, next_id, fingerprints.iter().copied(), spellings)?;
        self.index_revealed(&interned.revealed)?;
        Ok(interned.ids.into_iter().flatten().zip(fingerprints).collect())
    }

    /// Indexes the triples whose object was a bare CID, now that their kinds can read it.
    fn index_revealed(&mut self, literals: &[TermId]) -> StateResult<()> {
        let Some(&first) = literals.first() else { return Ok(()) };
        let (trees, book, bare) = (self.store.snapshot(), self.book, Term::from(Cid::MIN));
        let cares = |edition: &Edition| {
            edition.kind.has_index() && edition.kind.check(bare.as_ref()).is_ok()
        };
        let predicates = book.predicates().into_iter().filter(|(_, one)| one.editions().any(cares));
        let predicates: Vec<_> = predicates.map(|(id, _)| id).collect();
        let having =
            |object| Selection::new(Pattern::new(None, None, object), Some(predicates.clone()));
        // Without an index by object, one scan serves for all.
        let literals = sorted(literals.iter().copied());
        let is_indexed = Plan::new(&trees, book, having(Some(first)), None)?.index != Index::Spo;
        let objects =
            if is_indexed { literals.iter().copied().map(Some).collect() } else { vec![None] };
        let is_revealed = |version: &Version| literals.binary_search(&version.item.object).is_ok();
        objects.into_iter().try_for_each(|object| {
            let index = |versions: Vec<_>| self.index_kinds(Operation::Assert, &versions);
            for_each_step(&trees, book, &having(object), false, is_revealed, index)
        })
    }

    /// Turns each increment into the assert of its counter's new value.
    fn count(
        &mut self,
        slice: &Checked<'_>,
        ids: &[Option<TermId>],
        retracts: &[Triple<TermId>],
    ) -> StateResult<Vec<Sighting>> {
        if slice.increments.is_empty() {
            return Ok(Vec::new());
        }
        let sweeps = slice.sweeps.iter().map(|sweep| dictionary::resolve(self.store, *sweep));
        let sweeps: Vec<_> = sweeps.filter_map(Result::transpose).collect::<Result<_, _>>()?;
        let is_kept = |triple: &Triple<TermId>| {
            retracts.binary_search(triple).is_err()
                && !sweeps.iter().any(|sweep| sweep.matches(triple))
        };
        let sum = |increment: &Increment| -> StateResult<([TermId; 2], Term)> {
            let unfit = || StateError::Inconsistent("an increment is not of a counter".into());
            let id = |index: u32| ids[index as usize].ok_or_else(unfit);
            let [subject, predicate] = [id(increment.subject)?, id(increment.predicate)?];
            let old =
                self.store.get(Index::Spo.current(), [subject, predicate]).next().transpose()?;
            let old =
                old.map(|[object, _]| Triple::new(subject, predicate, object)).filter(is_kept);
            let old = old.map(|triple| dictionary::term(self.store, triple.object)).transpose()?;
            let delta = i128::from(increment.delta_high) << 64 | i128::from(increment.delta_low);
            let kind = &self.book.predicate(predicate).ok_or_else(unfit)?.active.kind;
            Ok((
                [subject, predicate],
                kind.increment(old.as_ref().map(Term::as_ref), delta).ok_or_else(unfit)?,
            ))
        };
        let sums = slice.increments.iter().map(sum).collect::<StateResult<Vec<_>>>()?;
        let terms: Vec<_> = sums.iter().map(|(_, term)| term.as_ref()).collect();
        let objects = self.intern(&terms)?;
        let sightings = sums.iter().zip(objects).zip(slice.increments).map(
            |((([s, p], _), (o, object)), increment)| {
                (Triple::new(*s, *p, o), slice.fingerprint(increment.subject), object)
            },
        );
        Ok(sightings.collect())
    }

    /// The present values that these asserts replace.
    fn replaced(&self, asserts: &[Triple<TermId>]) -> StateResult<Vec<Triple<TermId>>> {
        let replacing = asserts
            .iter()
            .filter(|t| self.book.replaces(t.predicate) && self.subjects.may_include(t.subject));
        let keys: Vec<_> = replacing.map(|triple| [triple.subject, triple.predicate]).collect();
        let values = self.store.first_values(Index::Spo.current(), &keys)?;
        Ok(keys
            .iter()
            .zip(values)
            .filter_map(|(&[s, p], value)| Some(Triple::new(s, p, value?[0])))
            .collect())
    }

    /// Retracts what the slice's patterns and keys match, except what it adds, and says if it is done.
    fn sweep(
        &mut self,
        slice: &Checked<'_>,
        spared: &[Triple<TermId>],
        tx: u64,
    ) -> StateResult<bool> {
        let SweepProgress { index: first, mut after } = self.state.sweep.take().unwrap_or_default();
        for index in first as usize..slice.sweeps.len() + slice.raw.sweeps.len() {
            after = match index.checked_sub(slice.sweeps.len()) {
                None => self.sweep_triples(slice.sweeps[index], &after, spared, tx)?,
                Some(key) => self.sweep_key(slice, key, &after, tx)?,
            };
            if !after.is_empty() {
                self.state.sweep = Some(SweepProgress { index: index as u32, after });
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn sweep_triples(
        &mut self,
        pattern: Pattern<Fingerprint>,
        after: &[u64],
        spared: &[Triple<TermId>],
        tx: u64,
    ) -> StateResult<Vec<u64>> {
        let Some(pattern) = dictionary::resolve(self.store, pattern)? else {
            return Ok(Vec::new());
        };
        let plan = Plan::resumed(self.store, self.book, pattern.into(), position(after)?)?;
        let mut walk =
            plan.walk(false, self.allowance(), |v| spared.binary_search(&v.item).is_err())?;
        self.shorten(&mut walk)?;
        let next = plan.next(&walk);
        retain_own(self.book.owner(), self.store, &mut walk.versions, |version| version.item)?;
        self.retire(&walk.versions.iter().map(|version| version.closed(tx)).collect::<Vec<_>>())?;
        self.spend(walk.seen);
        Ok(next.map(Vec::from).unwrap_or_default())
    }

    fn sweep_key(
        &mut self,
        slice: &Checked<'_>,
        key: usize,
        after: &[u64],
        tx: u64,
    ) -> StateResult<Vec<u64>> {
        let owner = self.book.owner();
        let doomed = |version: &PairVersion| {
            slice.raw.inserts.binary_search(&version.item).is_err()
                && owner.is_none_or(|owner| owner.owns_pair(&version.item))
        };
        let range = PairRange::of_key(slice.raw.sweeps[key]);
        let walk = range.walk(
            self.store,
            pairs::from_position(after)?,
            false,
            self.allowance(),
            doomed,
        )?;
        self.retire_pairs(
            &walk.versions.iter().map(|version| version.closed(tx)).collect::<Vec<_>>(),
        )?;
        self.spend(walk.seen);
        Ok(walk.stopped_at.as_ref().map(RawPair::position).unwrap_or_default())
    }

    /// Retracts the triples that their kinds find too old at this commit time, and says if it is done.
    pub fn expire(&mut self, micros: u64, tx: u64) -> StateResult<bool> {
        for (predicate, range) in expired(self.book, micros) {
            let entries = self.store.range(ENTRIES, range).take(self.allowance());
            let entries = entries.collect::<Result<Vec<_>, _>>()?;
            let version = |&[subject, object, asserted]: &[u64; 3]| {
                Version::new(Triple::new(subject, predicate, object), asserted).closed(tx)
            };
            let unfinished = entries.len() == self.allowance();
            self.retire(&sorted(entries.iter().map(|entry| version(&entry.value))))?;
            self.spend(entries.len());
            if unfinished {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

type EntryRange = std::ops::RangeInclusive<tercet_btree::Pair<4, 3>>;

/// Each predicate with a retention, and the index entries that are too old at this time.
///
/// Nothing expires while data is moving: the shard may not own it, or may be fenced.
pub(super) fn expired(book: &Rulebook, micros: u64) -> Vec<(TermId, EntryRange)> {
    let predicates = book.expiring.iter().filter(|_| book.shift.is_none());
    let ranges = predicates.filter_map(|&id| {
        let edition = &book.predicate(id)?.active;
        let keys = edition.kind.expired(micros.try_into().unwrap_or(i64::MAX))?;
        Some((id, stored_range(edition.index, &Entry::with_keys(keys))))
    });
    ranges.collect()
}

/// Each assert's predicate, with the fingerprints of its subject and object.
fn sightings(
    slice: &Checked<'_>,
    ids: &[Option<TermId>],
) -> impl Iterator<Item = (TermId, Fingerprint, Fingerprint)> {
    slice.asserts.iter().filter_map(|&[subject, predicate, object]| {
        Some((ids[predicate as usize]?, slice.fingerprint(subject), slice.fingerprint(object)))
    })
}

/// The rows whose terms all have ids.
fn known(rows: &[[u32; 3]], ids: &[Option<TermId>]) -> impl Iterator<Item = Triple<TermId>> {
    let id = |index: u32| ids[index as usize];
    rows.iter().filter_map(move |&[s, p, o]| Some(Triple::new(id(s)?, id(p)?, id(o)?)))
}

//! Applies one committed slice to the trees.
//!
//! Only real changes are written: asserting a present triple or retracting an absent one leaves no
//! trace. A triple that a slice both retracts and asserts is treated as asserted only.

use tercet_btree::{Pair, Store};
use tercet_model::{Operation, Triple, TxId};
use tercet_proto::internal::{ShardState, SweepProgress};
use tercet_proto::keys::{position, stamp};

use super::dictionary::{self, TermId};
use super::index::{Index, LOG, Probe, Span, entry};
use super::staged::Checked;
use crate::error::StateResult;

/// One transaction's work on one shard.
pub(super) struct Write<'a> {
    pub store: &'a mut Store,
    pub state: &'a mut ShardState,
    pub tx: u64,
    /// About how many more triples this log entry may touch.
    pub budget: &'a mut u64,
}

impl Write<'_> {
    /// Applies the slice, and says whether it is done.
    ///
    /// A sweep can match any number of triples, so it stops when the budget is spent, and a later
    /// entry goes on. Readers see none of it meanwhile, as no read is as of this transaction yet.
    pub fn apply(mut self, slice: &Checked<'_>) -> StateResult<bool> {
        let first_new_id = self.state.next_term_id;
        let next_id = &mut self.state.next_term_id;
        let ids = dictionary::intern(self.store, next_id, slice.fingerprints(), slice.spellings())?;
        let asserts = known_triples(slice.asserts, &ids);
        if !self.sweep(slice, &asserts)? {
            return Ok(false);
        }

        let mut present = Vec::new();
        let mut probe = Probe::new(self.store, Index::Spo.current());
        for triple in known_triples(slice.retracts, &ids) {
            if asserts.binary_search(&triple).is_err() {
                present
                    .extend(probe.find(triple.into_array())?.map(|pair| (triple, pair.value[1])));
            }
        }
        self.retract(&present)?;

        let mut absent = Vec::with_capacity(asserts.len());
        let mut probe = Probe::new(self.store, Index::Spo.current());
        for triple in asserts {
            let key = triple.into_array();
            if key.iter().any(|&id| id >= first_new_id) || probe.find(key)?.is_none() {
                absent.push(triple);
            }
        }
        self.assert(&absent)?;
        self.spend(slice.asserts.len() + slice.retracts.len());
        Ok(true)
    }

    fn spend(&mut self, triples: usize) {
        *self.budget = self.budget.saturating_sub(triples as u64);
    }

    /// Retracts what the slice's patterns match, except `spared`, and says whether it is done.
    fn sweep(&mut self, slice: &Checked<'_>, spared: &[Triple<TermId>]) -> StateResult<bool> {
        let progress = self.state.sweep.take().unwrap_or_default();
        let mut after = position(&progress.after)?;
        for (pattern, index) in slice.sweeps.iter().zip(0..).skip(progress.index as usize) {
            let after = after.take();
            let Some(pattern) = dictionary::resolve(self.store, *pattern)? else { continue };
            let span = Span::new(pattern, after);
            let mut versions = span.versions(self.store, false);
            let step = versions.by_ref().take((*self.budget).max(1) as usize);
            let step = step.collect::<Result<Vec<_>, _>>()?;
            let unfinished = versions.next().is_some();

            let matches =
                step.iter().map(|version| (span.index.triple(version.key), version.asserted));
            let doomed = matches.filter(|(triple, _)| spared.binary_search(triple).is_err());
            self.retract(&doomed.collect::<Vec<_>>())?;
            self.spend(step.len());
            if let Some(last) = step.last().filter(|_| unfinished) {
                self.state.sweep = Some(SweepProgress { index, after: last.key.into() });
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Adds triples that are absent.
    fn assert(&mut self, triples: &[Triple<TermId>]) -> StateResult<()> {
        if triples.is_empty() {
            return Ok(());
        }
        for index in Index::ALL {
            let entries = triples.iter().map(|&triple| entry(index.key(triple), self.tx));
            self.store.apply_exact(index.current(), Vec::new(), entries.collect())?;
        }
        self.log(Operation::Assert, triples.iter().copied())
    }

    /// Moves present triples, each with the transaction that asserted it, into history.
    fn retract(&mut self, triples: &[(Triple<TermId>, u64)]) -> StateResult<()> {
        if triples.is_empty() {
            return Ok(());
        }
        for index in Index::ALL {
            let (current, history) = (triples.iter())
                .map(|&(triple, asserted)| {
                    let [a, b, c] = index.key(triple);
                    (Pair::new([a, b], [c, asserted]), Pair::new([a, b], [c, asserted, self.tx]))
                })
                .unzip();
            self.store.apply_exact(index.current(), current, Vec::new())?;
            self.store.apply_exact(index.history(), Vec::new(), history)?;
        }
        self.state.last_retraction = self.tx;
        self.log(Operation::Retract, triples.iter().map(|(triple, _)| *triple))
    }

    fn log(
        &mut self,
        operation: Operation,
        triples: impl Iterator<Item = Triple<TermId>>,
    ) -> StateResult<()> {
        self.state.last_change = self.tx;
        let stamp = stamp(TxId(self.tx), operation);
        let entries = triples.map(|t| Pair::new([stamp, t.subject], [t.predicate, t.object]));
        Ok(self.store.apply_exact(LOG, Vec::new(), entries.collect())?)
    }
}

/// The rows whose terms all have ids, sorted and each once.
fn known_triples(rows: &[[u32; 3]], ids: &[Option<TermId>]) -> Vec<Triple<TermId>> {
    let id = |index: u32| ids[index as usize];
    let known = |&[s, p, o]: &[u32; 3]| Some(Triple::new(id(s)?, id(p)?, id(o)?));
    let mut triples = Vec::with_capacity(rows.len());
    triples.extend(rows.iter().filter_map(known));
    triples.sort_unstable();
    triples.dedup();
    triples
}

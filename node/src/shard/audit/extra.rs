//! Kinds' extra indexes, against the keys that their triples call for.
//!
//! An absorbing kind keeps no triples to compare with, and only a kind can read its blobs.

use foldhash::{HashMap, HashSet};
use tercet_kinds::{Edition, Entry, Rule};
use tercet_model::{Cid, Term};
use tercet_proto::internal::chore::Task;

use super::Auditor;
use crate::digest::Tally;
use crate::error::StateResult;
use crate::shard::dictionary::TermId;
use crate::shard::extra::{BLOB_IDS, BLOBS, ENTRIES, facts, spell, stored};
use crate::shard::index::{Index, Version, key_of};

const BATCH: usize = 8192;

type Editions<'a> = HashMap<TermId, &'a Edition>;

impl Auditor<'_> {
    pub(super) fn check_extra(&self) -> StateResult<()> {
        let (editions, exempt) = self.sort_out_indexes();
        let (mut wanted, mut batch) = (Tally::default(), Vec::new());
        if !editions.is_empty() {
            self.pass.each(Index::Spo.current(), |pair| {
                let version = Version::new(Index::Spo.triple(key_of(&pair)), pair.value[1]);
                batch.extend(editions.contains_key(&version.item.predicate).then_some(version));
                if batch.len() == BATCH {
                    self.add_entries(&editions, &std::mem::take(&mut batch), &mut wanted)?;
                }
                Ok(())
            })?;
        }
        self.add_entries(&editions, &batch, &mut wanted)?;
        let found = self.pass.tally(ENTRIES, |tally, pair| {
            if !exempt.contains(&pair.key[0]) {
                tally.add_pair(&pair);
            }
        })?;
        found.expect(wanted, ["the kinds' indexes", "their triples"])?;
        self.check_blobs(BLOB_IDS, BLOBS)
    }

    /// The editions whose indexes follow from their triples, and the indexes that do not.
    fn sort_out_indexes(&self) -> (Editions<'_>, HashSet<u64>) {
        let dropping = self.tasks().filter_map(|task| match task {
            Task::DropIndex(index) => Some(index),
            _ => None,
        });
        let (mut editions, mut exempt) = (Editions::default(), HashSet::from_iter(dropping));
        let bare = Term::from(Cid([0; 32]));
        for (id, registered) in self.book.predicates() {
            exempt.extend(registered.new_index().map(|pending| pending.index));
            let Edition { kind, index, .. } = &registered.active;
            // A move's leftovers are not vetted, so one may be a bare CID that the kind would refuse,
            // and that is not indexed when its text arrives.
            let may_lag = self.book.shift.is_some() && kind.check(bare.as_ref()).is_err();
            if kind.rule() == Rule::Absorb || may_lag {
                exempt.insert(*index);
            } else if kind.has_index() {
                editions.insert(id, &registered.active);
            }
        }
        (editions, exempt)
    }

    fn add_entries(
        &self,
        editions: &Editions<'_>,
        mut versions: &[Version],
        wanted: &mut Tally,
    ) -> StateResult<()> {
        let mut keys = Vec::new();
        while !versions.is_empty() {
            self.pass.go_on()?;
            let spelt = spell(self.pass.trees, versions)?;
            for (fact, version) in facts(versions, &spelt).iter().zip(versions) {
                let edition = editions[&version.item.predicate];
                edition.kind.keys(fact, &mut keys);
                keys.sort_unstable();
                keys.dedup();
                for key in keys.drain(..) {
                    let entry = Entry { key, subject: fact.subject, object: fact.object };
                    wanted.add_pair(&stored(edition.index, entry, version.asserted));
                }
            }
            versions = &versions[spelt.len()..];
        }
        Ok(())
    }
}

//! Reads the rig's shards as a router would, in tiny pages.

use tercet_btree::Error::NotQuick;
use tercet_model::{Cid, Operation, Pattern, Term, TermRef, Triple, TxId};
use tercet_proto::internal::{PairsRequest, SearchRequest, Vantage};
use tercet_proto::keys::{RawPair, change_at};
use tercet_proto::v1::search::Query;
use tercet_proto::v1::{RangeSearch, Search as Wanted};

use super::rig::{Rig, fingerprint};
use crate::error::{StateError, StateResult};
use crate::machine::StateMachine;
use crate::shard::changes::ChangeSearch;
use crate::shard::view::{Reading, Search};

/// What a read is as of, and the layout that it goes by with its number of shards.
#[derive(Debug, Clone, Copy)]
pub struct At {
    pub tx: u64,
    pub layout: u64,
    pub shards: u32,
}

impl Rig {
    pub fn at(&self, tx: u64) -> At {
        At { tx, layout: self.rules.layout().tx, shards: self.rules.layout().shards }
    }

    /// Gathers every shard's pages, given a step that returns items and whether there are more.
    fn gather<T: Ord, P: Default>(
        &mut self,
        at: At,
        oldest: u64,
        step: impl Fn(Reading<'_>, &mut P) -> StateResult<(Vec<T>, bool)>,
    ) -> StateResult<Vec<T>> {
        let mut all = Vec::new();
        for (member, shard) in self.members.iter_mut().zip(0..at.shards) {
            let view = member.shard.view();
            let vantage = Vantage {
                shard,
                as_of: at.tx,
                need: view.latest.through,
                layout: at.layout,
                resumed: true,
            };
            let (contents, mut position) = (view.contents(&vantage, oldest)?, P::default());
            loop {
                let (items, more) = step(contents.at(&vantage)?, &mut position)?;
                all.extend(items);
                if !more {
                    break;
                }
            }
        }
        all.sort();
        Ok(all)
    }

    pub fn read(
        &mut self,
        pattern: &Pattern,
        kept: Option<&[Term]>,
        at: At,
    ) -> StateResult<Vec<Triple>> {
        let predicates = kept.map(|kept| kept.iter().map(fingerprint).collect());
        let search = Search { predicates, ..pattern.map_bound(fingerprint).into() };
        let found = self.gather(at, at.tx, |reading, after| {
            let search = Search { after: *after, ..search.clone() };
            let quick = reading.read_quickly(&search, Some(3));
            let page = reading.read(&search, Some(3))?;
            match quick {
                Ok(quick) => assert_eq!(
                    (&quick.triples, &quick.positions, quick.next),
                    (&page.triples, &page.positions, page.next)
                ),
                Err(error) => assert!(matches!(error, StateError::Store(NotQuick { .. }))),
            }
            *after = page.next;
            Ok((
                page.triples.iter().map(|triple| triple.map(TermRef::to_term)).collect(),
                after.is_some(),
            ))
        })?;
        let counts = self.gather(at, at.tx, |reading, (): &mut ()| {
            Ok((vec![reading.read(&search, None)?.count], false))
        })?;
        assert_eq!(counts.iter().sum::<u64>(), found.len() as u64);
        Ok(found)
    }

    pub fn changes(
        &mut self,
        pattern: &Pattern,
        first: u64,
        at: At,
    ) -> StateResult<Vec<(u64, Operation, Triple)>> {
        self.gather(at, first - 1, |reading, after| {
            let patterns = vec![pattern.map_bound(fingerprint)];
            let page = reading.changes(&ChangeSearch {
                patterns,
                first_tx: TxId(first),
                after: *after,
                limit: 3,
                gapless: true,
            })?;
            assert!(after.iter().chain(&page.positions).is_sorted());
            *after = page.next;
            let changes =
                page.positions.iter().map(|&position| change_at(position)).zip(page.triples.iter());
            let changes = changes.map(|((tx, change), triple)| {
                (tx.0, change.operation, triple.map(TermRef::to_term))
            });
            Ok((changes.collect(), after.is_some()))
        })
    }

    pub fn pairs(&mut self, at: At) -> Vec<(RawPair, Vec<u8>)> {
        let [first, last] = [0, 0xFF].map(|byte| RawPair::marker(Cid([byte; 32])).to_bytes());
        let all = self.gather(at, at.tx, |reading, after: &mut Vec<u64>| {
            let request = PairsRequest {
                first: first.clone(),
                last: last.clone(),
                after: after.clone(),
                limit: 3,
                ..Default::default()
            };
            let mut page = reading.pairs(&request)?;
            *after = page.next;
            let with_blob = |pair: RawPair| {
                (pair, if pair.is_marker() { page.metadata.remove(0) } else { Vec::new() })
            };
            Ok((
                RawPair::decode_all(&page.pairs)?.into_iter().map(with_blob).collect(),
                !after.is_empty(),
            ))
        });
        all.unwrap()
    }

    /// The subjects and values in the extra index of a `single` predicate.
    pub fn ranged(
        &mut self,
        index: u64,
        descending: bool,
        at: At,
    ) -> StateResult<Vec<(Term, Term)>> {
        let search =
            Some(Wanted { query: Some(Query::Range(RangeSearch { values: None, descending })) });
        self.gather(at, at.tx, |reading, after: &mut Vec<u64>| {
            let request = SearchRequest {
                index,
                search: search.clone(),
                after: after.clone(),
                limit: 2,
                ..Default::default()
            };
            let page = reading.search(&request)?;
            *after = page.next;
            let term = |term: Option<_>| {
                Term::try_from(tercet_proto::v1::Term::clone(&term.unwrap())).unwrap()
            };
            let hits = page
                .hits
                .into_iter()
                .flat_map(|ranked| ranked.hit)
                .map(|hit| (term(hit.subject), term(hit.value)));
            Ok((hits.collect(), !after.is_empty()))
        })
    }
}

//! The reverse indexes, the log and the counts, against SPO and its history.

use tercet_btree::Pair;
use tercet_model::Operation;
use tercet_proto::internal::chore::Task;
use tercet_proto::keys::change_at;

use super::Auditor;
use crate::digest::{Tally, require};
use crate::error::StateResult;
use crate::shard::changes::position_of;
use crate::shard::dictionary::{self, TermId};
use crate::shard::index::{Index, LOG, Version, key_of};
use crate::shard::ledger::DOOMED;
use crate::shard::statistics::COUNTS;

fn row(version: &Version) -> [u64; 5] {
    let [subject, predicate, object] = version.item.into_array();
    [subject, predicate, object, version.asserted, version.retracted.unwrap_or(u64::MAX)]
}

impl Auditor<'_> {
    /// Calls `visit` with every version in an index and in its history twin.
    pub(super) fn each_version(
        &self,
        index: Index,
        mut visit: impl FnMut(Version) -> StateResult<()>,
    ) -> StateResult<()> {
        self.pass.each(index.current(), |pair| {
            visit(Version::new(index.triple(key_of(&pair)), pair.value[1]))
        })?;
        self.pass.each(index.history(), |pair| {
            visit(Version::new(index.triple(key_of(&pair)), pair.value[1]).closed(pair.value[2]))
        })
    }

    /// The predicates whose reverse entries are being built or dropped, in ascending order.
    fn unsettled(&self) -> Vec<TermId> {
        let dropping = self.tasks().filter_map(|task| match task {
            Task::DropReverse(predicate) => Some(predicate),
            _ => None,
        });
        let is_partial =
            !self.state.misfits.is_empty() || self.tasks().any(|task| task == Task::Convert(true));
        let unindexed = self.book.unindexed.iter().copied();
        let building = unindexed.filter(|&id| is_partial && self.book.writes_reverse(id));
        dictionary::sorted(dropping.chain(building))
    }

    pub(super) fn check_triples(&self) -> StateResult<()> {
        let (unsettled, horizon) = (self.unsettled(), self.state.horizon.unwrap_or_default().tx);
        let is_settled =
            |version: &Version| unsettled.binary_search(&version.item.predicate).is_err();
        // The log is purged in steps, so only its entries after the horizon are certain.
        let log = |tally: &mut Tally, entry: Pair<2, 2>| {
            if change_at(position_of(&entry)).0.0 > horizon {
                tally.add_pair(&entry);
            }
        };

        let [mut reversed, mut logged, mut counted] = [Tally::default(); 3];
        self.each_version(Index::Spo, |version| {
            if is_settled(&version) && self.book.writes_reverse(version.item.predicate) {
                reversed.add(&row(&version));
            }
            let entries = [Operation::Assert, Operation::Retract].map(|op| version.logged(op));
            entries.into_iter().flatten().for_each(|entry| log(&mut logged, entry));
            counted.add(&[version.item.predicate, u64::from(!version.is_current())]);
            Ok(())
        })?;

        for index in [Index::Pos, Index::Osp] {
            let mut found = Tally::default();
            self.each_version(index, |version| {
                if is_settled(&version) {
                    found.add(&row(&version));
                }
                Ok(())
            })?;
            let is_kept = self.book.indexes().contains(&index);
            found
                .expect(if is_kept { reversed } else { Tally::default() }, [index.name(), "SPO"])?;
        }
        self.pass.tally(LOG, log)?.expect(logged, ["the log", "SPO"])?;
        let counts = self.pass.tally(COUNTS, |tally, Pair { key: [predicate], value }| {
            tally.add_times(&[predicate, 0], value[0]);
            tally.add_times(&[predicate, 1], value[1]);
        })?;
        counts.expect(counted, ["the predicates' counts", "SPO"])?;
        self.pass.each(DOOMED, |Pair { key: [retracted, s], value: [p, o, asserted] }| {
            let history = Index::Spo.history();
            let is_there = self.pass.trees.contains(history, [s, p], [o, asserted, retracted])?;
            require(is_there, || format!("the values to drop against the history of {retracted}"))
        })
    }
}

//! The catalog's part in a restore.
//!
//! Beginning one takes a catalog with no transactions straight to the backup's last, which brings
//! the backup's rules. So a restore uses up no transaction of its own. Until it is finished, the
//! catalog commits nothing, and its commit times have gaps and must not be read. Sealing it checks
//! that the gaps are filled, so that shards are opened only for a restore that can then finish.

use std::sync::Arc;

use prost::Message;
use tercet_proto::internal::committed::Work;
use tercet_proto::internal::restore_step::Step;
use tercet_proto::internal::{
    BeginRestore, CatalogCommand, Committed, Horizon, Restore, RestoreStep, Topology,
};
use tercet_proto::topology::{RESTORING, new_index};
use tonic::Status;

use super::machine::Catalog;
use super::view::{CatalogView, TIMES};
use super::{CatalogReplica, records};
use crate::error::StateResult;

impl Catalog {
    /// Takes a step if it is the next, and ignores it otherwise.
    pub(super) fn restore(&mut self, RestoreStep { id, step }: RestoreStep) -> StateResult<()> {
        let is_running = self.topology.restoring().is_some_and(|restore| restore.id == id);
        let is_sealed = self.topology.restoring().is_some_and(|restore| restore.sealed);
        let is_idle = self.topology.restoring().is_none();
        let kept = self.state.horizon.unwrap_or_default().tx.max(1)..=self.state.tx;
        match step {
            Some(Step::Begin(begin)) if self.state.tx == 0 && is_idle => {
                self.begin_restore(id, begin)
            }
            Some(Step::Records(piece)) if is_running => {
                let mut all = piece.transactions;
                all.retain(|record| kept.contains(&record.tx));
                self.state.time = all.iter().map(|it| it.time).fold(self.state.time, u64::max);
                records::save(&mut self.store, all)?;
            }
            Some(Step::Seal(_))
                if is_running && !is_sealed && self.store.len(TIMES) == kept.count() as u64 =>
            {
                let topology = Arc::make_mut(&mut self.topology);
                topology.epoch += 1;
                topology.restore.get_or_insert_default().sealed = true;
            }
            Some(Step::Finish(finish)) if is_running && is_sealed => {
                self.state.keep_micros = finish.keep_micros;
                let topology = Arc::make_mut(&mut self.topology);
                topology.epoch += 1;
                topology.restore.get_or_insert_default().finished = true;
            }
            _ => {}
        }
        Ok(())
    }

    fn begin_restore(&mut self, id: u64, begin: BeginRestore) {
        let BeginRestore { tx, horizon, mut registrations, spread } = begin;
        // Older segments bring back history that was purged later, and it must leave the disk again.
        let horizon = Some(Horizon { tx: horizon, scrub_tx: horizon });
        (self.state.tx, self.state.horizon, self.state.keep_micros) = (tx, horizon, None);
        let topology = Arc::make_mut(&mut self.topology);
        for (registration, place) in registrations.iter_mut().zip(0..) {
            registration.active.get_or_insert_default().index = new_index(topology.epoch, place);
        }
        topology.epoch += 1;
        topology.restore = Some(Restore { id, tx, finished: false, sealed: false });
        if tx > 0 {
            let rules = topology.rules.get_or_insert_default();
            let layout = rules.layout.get_or_insert_default();
            (layout.tx, layout.spread) = (tx, spread);
            (rules.tx, rules.registrations) = (tx, registrations);
            let work = Some(Work::Restore(rules.encode_to_vec().into()));
            self.queues
                .iter_mut()
                .for_each(|queue| queue.push(Committed { tx, work: work.clone() }));
        }
    }
}

impl CatalogView {
    /// Refuses what needs the commit times while a restore is still bringing them.
    pub fn require_whole(&self) -> Result<(), Status> {
        self.topology.restoring().map_or(Ok(()), |_| Err(Status::failed_precondition(RESTORING)))
    }
}

/// Refuses a revision of what a restore depends on.
pub(super) fn check_revision(old: &Topology, new: &Topology) -> Result<(), Status> {
    let touches_data = old.rules != new.rules
        || old.conversions != new.conversions
        || old.wanted_shards != new.wanted_shards;
    if old.restoring().is_some() && touches_data {
        return Err(Status::failed_precondition(RESTORING));
    }
    Ok(())
}

impl CatalogReplica {
    pub async fn restore(&self, step: RestoreStep) -> Result<Topology, Status> {
        let (id, finishes) = (step.id, matches!(step.step, Some(Step::Finish(_))));
        let seals = matches!(step.step, Some(Step::Seal(_)));
        self.propose(CatalogCommand { restore: Some(step), ..Default::default() }).await?;
        let view = self.replica.view()?;
        let is_taken =
            |restore: Restore| if seals { restore.sealed } else { restore.finished == finishes };
        let refusal = match view.topology.restore {
            Some(restore) if restore.id == id && is_taken(restore) => {
                return Ok(Topology::clone(&view.topology));
            }
            Some(Restore { id: running, finished: false, .. }) if running == id => {
                "the restore cannot finish, because some transactions' records are missing".into()
            }
            Some(Restore { tx, finished: false, .. }) => format!(
                "the cluster holds an unfinished restore of another backup or transaction, or with \
                 other options. Finish that one, with its folder, `--as-of {tx}` and `--keep-all` \
                 if it had that, or start a cluster on empty folders"
            ),
            _ => format!(
                "the cluster is not empty: it is at transaction {}. A restore keeps the backup's \
                 transaction numbers, so start a new cluster on empty folders for it",
                view.state.tx
            ),
        };
        Err(Status::failed_precondition(refusal))
    }
}

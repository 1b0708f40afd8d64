//! The catalog's state machine. A commit's place in its log is the commit point.

use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use tercet_btree::{Pair, Store};
use tercet_proto::internal::committed::Work;
use tercet_proto::internal::retention_rule::Rule;
use tercet_proto::internal::verdict::Verdict as Kind;
use tercet_proto::internal::{
    Backlog, CatalogCommand, CatalogState, Commit, Committed, Mark, ShardPosition, Topology,
    Transaction, Verdict, Verdicts,
};
use tercet_proto::topology::THIS_TX;

use super::footprints::Footprints;
use super::queue::Queue;
use super::records::{self, REPLACED};
use super::requests::{self, Requests};
use super::view::{CatalogView, NOTES, TIMES};
use crate::error::StateResult;
use crate::machine::{Garbage, StateMachine};

/// The most transactions that one command forgets.
const PURGE_STEP: usize = 65_536;

pub(crate) struct Catalog {
    pub(super) store: Store,
    /// Without its topology, backlogs and footprints, which are too large to copy into every view.
    pub(super) state: CatalogState,
    pub(super) topology: Arc<Topology>,
    /// Indexed by shard id.
    pub(super) queues: Vec<Queue>,
    footprints: Footprints,
    garbage: Garbage,
}

impl Catalog {
    pub fn new(store: Store, saved: Option<CatalogState>, genesis: &Topology) -> Self {
        let mut state = saved.unwrap_or_else(|| CatalogState {
            backlogs: vec![Backlog::default(); genesis.shards.len()],
            ..Default::default()
        });
        let footprints = Footprints::new(std::mem::take(&mut state.footprints));
        let topology = Arc::new(state.topology.take().unwrap_or_else(|| genesis.clone()));
        let queues = state.backlogs.drain(..).map(Queue::from).collect();
        Self { store, state, topology, queues, footprints, garbage: Garbage::default() }
    }

    fn commit(&mut self, commit: Commit, requests: &mut Requests) -> StateResult<Kind> {
        // First, so that a retry is answered even if it would no longer be allowed to commit.
        if let Some(verdict) = requests.recall(&commit) {
            return Ok(verdict);
        }
        if let Some(restore) = self.topology.restoring() {
            return Ok(Kind::Restoring(restore.tx));
        }
        let (state, rules_tx) = (&self.state, self.topology.rules().tx);
        let unknown_shard = commit.shards.iter().any(|&shard| shard as usize >= self.queues.len());
        if commit.rules_tx != rules_tx || unknown_shard {
            return Ok(Kind::StaleRules(rules_tx));
        }
        if commit.expires < state.clock {
            return Ok(Kind::Expired(state.clock));
        }
        if commit.condition.as_ref().is_some_and(|guard| !self.footprints.clear(guard, state.tx)) {
            return Ok(Kind::GuardInDoubt(state.tx));
        }

        let work = commit.stage.map_or(Work::ExpireAt(state.time), Work::Stage);
        let mut inline = commit.slices.iter().cloned().map(Work::Inline);
        let works =
            commit.shards.iter().map(|&shard| (shard, inline.next().unwrap_or(work.clone())));
        let transaction = self.append(works);
        if !commit.note.is_empty() {
            self.store.put_blob(NOTES, transaction.tx, commit.note.as_bytes())?;
        }
        requests.remember(&commit, &transaction);
        self.footprints.push(commit.footprint);
        Ok(Kind::Committed(Transaction { stage: commit.stage, ..transaction }))
    }

    /// Makes the next transaction, in which these shards have this work. Its time is yet to be saved.
    fn append(&mut self, works: impl Iterator<Item = (u32, Work)>) -> Transaction {
        let state = &mut self.state;
        state.tx += 1;
        // No two transactions share a time, so that a commit time names exactly its transaction.
        state.time += 1;
        for (shard, work) in works {
            self.queues[shard as usize].push(Committed { tx: state.tx, work: Some(work) });
        }
        Transaction { tx: state.tx, time: state.time, ..Default::default() }
    }

    /// Saves the times of the transactions after `last`. One command's are a microsecond apart.
    fn save_times(&mut self, last: u64) -> StateResult<()> {
        let CatalogState { tx: latest, time, .. } = self.state;
        let times = (last + 1..=latest).map(|tx| Pair::new([tx], [time - (latest - tx)]));
        Ok(self.store.apply_exact(TIMES, Vec::new(), times.collect())?)
    }

    /// Takes a topology that was made from the current one, and says whether it did.
    fn revise(&mut self, mut new: Topology) -> StateResult<bool> {
        if new.epoch != self.topology.epoch + 1 {
            return Ok(false);
        }
        self.queues.resize(new.shards.len().max(self.queues.len()), Queue::default());
        let (shards, tx) = (new.shard_ids(), self.state.tx + 1);
        if let Some(rules) = new.rules.as_mut().filter(|rules| *rules != self.topology.rules()) {
            rules.tx = tx;
            let replaced = records::replaced(self.topology.rules(), rules);
            records::save_replaced(&mut self.store, tx, replaced)?;
            let layouts = rules.layout.iter_mut().chain(&mut rules.next_layout);
            let editions = rules.registrations.iter_mut().filter_map(|one| one.active.as_mut());
            let marks = layouts
                .map(|layout| &mut layout.tx)
                .chain(editions.map(|edition| &mut edition.no_history_tx))
                .chain(new.conclusions.iter_mut().map(|one| &mut one.tx));
            marks.filter(|mark| **mark == THIS_TX).for_each(|mark| *mark = tx);
            let work = Work::Rules(rules.encode_to_vec().into());
            self.append(shards.map(|shard| (shard, work.clone())));
            self.footprints.push(Vec::new());
        }
        self.topology = Arc::new(new);
        Ok(true)
    }

    fn forget_applied(&mut self, ShardPosition { shard, through }: ShardPosition) {
        if let Some(queue) = self.queues.get_mut(shard as usize) {
            queue.forget(through);
        }
    }

    fn retain(&mut self, rule: Rule) {
        match rule {
            Rule::KeepAll(_) => self.state.keep_micros = None,
            Rule::KeepMicros(micros) => self.state.keep_micros = Some(micros),
            Rule::HorizonTx(tx) => {
                let horizon = self.state.horizon.get_or_insert_default();
                horizon.tx = horizon.tx.max(tx.min(self.state.tx));
                horizon.scrub_tx = horizon.tx;
                self.garbage.demand_scrub();
            }
        }
    }

    /// Moves the horizon as far as the rule says, and forgets some of what lies behind it.
    fn purge(&mut self) -> StateResult<()> {
        let due = self.view().due_horizon(self.state.time)?;
        self.state.horizon.get_or_insert_default().tx = due;
        self.footprints.keep_last(self.state.tx - due);
        // The horizon's own time stays: it tells which times can still be read.
        let behind = self.store.range(TIMES, ..Pair::new([due], [0])).take(PURGE_STEP);
        let behind = behind.collect::<Result<Vec<_>, _>>()?;
        let txs: Vec<u64> = behind.iter().map(|pair| pair.key[0]).collect();
        for blobs in [NOTES, REPLACED] {
            let mut having = Vec::new();
            self.store.for_each_blob(blobs, &txs, |tx, blob| having.extend(blob.map(|_| tx)))?;
            having.into_iter().try_for_each(|tx| self.store.remove_blob(blobs, tx))?;
        }
        self.store.apply_exact(TIMES, behind, Vec::new())?;
        self.garbage.purged(txs.len(), txs.len() == PURGE_STEP, self.store.len(TIMES));
        Ok(())
    }
}

impl StateMachine for Catalog {
    type Command = CatalogCommand;
    type State = CatalogState;
    type View = CatalogView;

    fn apply(&mut self, command: CatalogCommand) -> StateResult<Bytes> {
        requests::forget(&mut self.store, self.state.clock, command.clock)?;
        self.state.clock = self.state.clock.max(command.clock);
        self.state.time = self.state.time.max(command.time);
        command.applied.into_iter().for_each(|position| self.forget_applied(position));
        if let Some(rule) = command.retention.and_then(|retention| retention.rule)
            && self.topology.restoring().is_none()
        {
            self.retain(rule);
        }
        // Commits are the hot path, so purging is left to commands that have none.
        if command.commits.is_empty() {
            self.purge()?;
        }
        command.restore.map_or(Ok(()), |step| self.restore(step))?;
        let last = self.state.tx;
        let revised = command.revision.map_or(Ok(false), |new| self.revise(new))?;
        let mut requests = Requests::look_up(&self.store, &command.commits)?;
        let decide = |commit| Ok(Verdict { verdict: Some(self.commit(commit, &mut requests)?) });
        let verdicts = command.commits.into_iter().map(decide).collect::<StateResult<_>>()?;
        requests.save(&mut self.store, self.state.clock)?;
        self.save_times(last)?;
        Ok(Verdicts { verdicts, revised }.encode_to_vec().into())
    }

    fn mark(command: &CatalogCommand) -> Option<Mark> {
        command.mark
    }

    fn view(&mut self) -> CatalogView {
        CatalogView {
            state: self.state.clone(),
            topology: self.topology.clone(),
            queues: self.queues.clone(),
            trees: self.store.snapshot(),
        }
    }

    fn state(&self) -> CatalogState {
        CatalogState {
            topology: Some(Topology::clone(&self.topology)),
            backlogs: self.queues.iter().map(Backlog::from).collect(),
            footprints: self.footprints.to_vec(),
            ..self.state.clone()
        }
    }

    fn store(&self) -> &Store {
        &self.store
    }

    fn store_mut(&mut self) -> &mut Store {
        &mut self.store
    }

    fn garbage(&self) -> &Garbage {
        &self.garbage
    }

    fn garbage_mut(&mut self) -> &mut Garbage {
        &mut self.garbage
    }
}

//! The shard's state machine: it holds slices, and applies them when the catalog commits them.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use tercet_btree::Store;
use tercet_model::FingerprintKey;
use tercet_proto::convert::Malformed;
use tercet_proto::internal::shard_command::Command;
use tercet_proto::internal::{Advance, Committed, Horizon, ShardCommand, ShardState};

use super::purge;
use super::staged::{Checked, Staged};
use super::view::{Contents, ShardView};
use super::write::Write;
use crate::error::{StateError, StateResult};
use crate::machine::{Garbage, StateMachine};

/// Reads are usually a few transactions behind the writer. Serving them from the contents of that
/// moment spares them the history trees.
const RECENT_CONTENTS: usize = 8;

pub(crate) struct Shard {
    store: Store,
    key: FingerprintKey,
    /// Without its slices, which are in `staged`.
    state: ShardState,
    staged: Staged,
    purging: bool,
    garbage: Garbage,
    recent: VecDeque<Arc<Contents>>,
}

impl Shard {
    pub fn new(store: Store, saved: Option<ShardState>, key: FingerprintKey) -> StateResult<Self> {
        let mut state = saved.unwrap_or_default();
        let mut staged = Staged::default();
        state.staged.drain(..).for_each(|slice| staged.insert(slice));
        let horizon = state.horizon.unwrap_or_default();
        let purging = purge::is_pending(&store, horizon.tx)?;
        let mut garbage = Garbage::default();
        if purging && horizon.scrub_tx == horizon.tx {
            garbage.demand_scrub();
        }
        Ok(Self { store, key, state, staged, purging, garbage, recent: VecDeque::new() })
    }

    fn advance(&mut self, advance: Advance) -> StateResult<()> {
        // It would leave a gap. A repeat or an overlap is harmless.
        if advance.after > self.state.through {
            return Ok(());
        }
        if self.apply_commits(&advance.commits, advance.budget)? {
            self.state.through = self.state.through.max(advance.through);
            self.staged.expire(advance.clock);
        }
        self.move_horizon(advance.horizon.unwrap_or_default());
        if self.purging {
            let horizon = self.state.horizon.unwrap_or_default().tx;
            let removed = purge::step(&mut self.store, self.key, horizon, advance.budget)?;
            self.purging = purge::is_pending(&self.store, horizon)?;
            let live = self.store.len(super::index::Index::Spo.current());
            self.garbage.purged(removed, self.purging, live);
        }
        Ok(())
    }

    /// Applies commits in order while the budget lasts, and says whether all are done.
    fn apply_commits(&mut self, commits: &[Committed], mut budget: u64) -> StateResult<bool> {
        for &Committed { tx, stage } in commits {
            if tx <= self.state.through {
                continue;
            }
            let slice = self.staged.get(stage).ok_or_else(|| {
                StateError::Inconsistent(format!("transaction {tx} is committed but not staged"))
            })?;
            let (store, state) = (&mut self.store, &mut self.state);
            if budget == 0
                || !(Write { store, state, tx, budget: &mut budget })
                    .apply(&Checked::new(slice)?)?
            {
                return Ok(false);
            }
            self.staged.remove(stage);
            self.state.through = tx;
        }
        Ok(true)
    }

    fn move_horizon(&mut self, wanted: Horizon) {
        let (old, through) = (self.state.horizon.unwrap_or_default(), self.state.through);
        let new = Horizon {
            tx: wanted.tx.min(through).max(old.tx),
            scrub_tx: wanted.scrub_tx.min(through).max(old.scrub_tx),
        };
        if new.scrub_tx > old.scrub_tx {
            self.garbage.demand_scrub();
        }
        self.purging |= new.is_past(&old);
        self.state.horizon = Some(new);
    }
}

impl StateMachine for Shard {
    type Command = ShardCommand;
    type State = ShardState;
    type View = ShardView;

    fn apply(&mut self, command: ShardCommand) -> StateResult<Bytes> {
        match command.command.ok_or(Malformed::Message("a shard command is empty"))? {
            Command::Stage(stage) => stage.slices.into_iter().for_each(|s| self.staged.insert(s)),
            Command::Advance(advance) => self.advance(advance)?,
        }
        Ok(Bytes::new())
    }

    fn view(&mut self) -> ShardView {
        let latest = Arc::new(Contents {
            trees: self.store.snapshot(),
            through: self.state.through,
            last_change: self.state.last_change,
            last_retraction: self.state.last_retraction,
        });
        // Contents with the same changes are interchangeable, and the newer reach further.
        self.recent.pop_back_if(|last| last.last_change == latest.last_change);
        if self.recent.len() == RECENT_CONTENTS {
            self.recent.pop_front();
        }
        self.recent.push_back(latest.clone());
        ShardView {
            latest,
            recent: self.recent.iter().cloned().collect(),
            horizon: self.state.horizon.unwrap_or_default(),
            purging: self.purging,
            staged_bytes: self.staged.bytes(),
            first_expiry: self.staged.first_expiry(),
        }
    }

    fn state(&self) -> ShardState {
        ShardState { staged: self.staged.to_vec(), ..self.state.clone() }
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

    fn checkpointed(&mut self) {
        self.recent.clear();
    }
}

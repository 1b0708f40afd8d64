//! The shard's state machine: it holds slices, and applies them when the catalog commits them.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use tercet_btree::Store;
use tercet_proto::convert::Malformed;
use tercet_proto::internal::chore::Task;
use tercet_proto::internal::committed::Work;
use tercet_proto::internal::shard_command::Command;
use tercet_proto::internal::{
    Advance, Committed, Horizon, Mark, Parcel, Progress, Rules, ShardCommand, ShardState, Slice,
    Stage,
};

use super::extra::ABSORBED_JOURNAL;
use super::index::Index;
use super::ledger::Ledger;
use super::pairs::{CURRENT, JOURNAL};
use super::rulebook::{Rulebook, Seat, named_terms};
use super::staged::{Checked, Staged, decode_inline};
use super::subjects::Subjects;
use super::unpack::Unpacked;
use super::view::{Contents, ShardView};
use super::{chores, purge, statistics};
use crate::error::{StateError, StateResult};
use crate::machine::{Garbage, StateMachine};
use crate::versioned::FormatError;

/// Reads are usually a few transactions behind the writer. Serving them from the contents of that
/// moment spares them the history trees.
const RECENT_CONTENTS: usize = 8;

/// After a larger write they would also hold on to much of the buffer as it was before.
const RECENT_BYTES: usize = 256 << 10;

/// Background work gets this fraction of an entry's budget, because writes wait while it runs.
const CHORE_SHARE: u64 = 4;

pub(crate) struct Shard {
    store: Store,
    /// Without its slices, which are in `staged`.
    state: ShardState,
    book: Arc<Rulebook>,
    staged: Staged,
    subjects: Subjects,
    /// The oldest retraction whose old value is waiting to be dropped.
    first_doomed: Option<u64>,
    /// How many triples the conversion under way has to go through.
    convertible: u64,
    garbage: Garbage,
    recent: VecDeque<Arc<Contents>>,
    /// The size of the buffer at the last view.
    viewed_bytes: usize,
}

impl Shard {
    pub fn new(
        store: Store,
        saved: Option<ShardState>,
        seat: Seat,
        genesis: &Rules,
    ) -> StateResult<Self> {
        let mut state = saved
            .unwrap_or_else(|| ShardState { rules: Some(genesis.clone()), ..Default::default() });
        let mut staged = Staged::default();
        state.staged.drain(..).for_each(|slice| staged.insert(slice));
        let book = Arc::new(Rulebook::new(&store, seat, &state)?);
        let (first_doomed, garbage) = (purge::first_doomed(&store)?, Garbage::default());
        let mut shard = Self {
            subjects: Subjects::new(state.next_term_id),
            store,
            state,
            book,
            staged,
            first_doomed,
            convertible: 0,
            garbage,
            recent: VecDeque::new(),
            viewed_bytes: 0,
        };
        shard.reread_rules()?;
        Ok(shard)
    }

    fn ledger(&mut self, budget: u64) -> Ledger<'_> {
        let Self { store, state, book, subjects, .. } = self;
        Ledger { store, state, book, subjects, budget }
    }

    fn rules_tx(&self) -> u64 {
        self.state.rules.as_ref().map_or(0, |rules| rules.tx)
    }

    fn reread_rules(&mut self) -> StateResult<()> {
        self.book = Arc::new(Rulebook::new(&self.store, self.book.seat, &self.state)?);
        let threshold = self.state.rules.as_ref().map_or(0, |rules| rules.promotion_threshold);
        self.store.set_promotion_threshold(threshold.try_into().unwrap_or(usize::MAX));
        let counts = chores::converting(&self.book)
            .into_iter()
            .map(|id| statistics::counts(&self.store, id));
        self.convertible = counts.map(|counts| Ok(counts?[0])).sum::<StateResult<_>>()?;
        Ok(())
    }

    fn stage(&mut self, Stage { slices, abandoned }: Stage) {
        let rules_tx = self.rules_tx();
        slices
            .into_iter()
            .filter(|slice| slice.rules_tx >= rules_tx)
            .for_each(|slice| self.staged.insert(slice));
        abandoned.into_iter().for_each(|id| self.staged.remove(Some(id)));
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
        if !self.book.holds_history() {
            self.let_go(advance.horizon.unwrap_or_default(), advance.unread_tx);
        }
        // A sweep's terms are numbered before they are used, and must not pass for orphans.
        if self.state.sweep.is_none() {
            self.housekeep(advance.budget.div_ceil(CHORE_SHARE))?;
        }
        Ok(())
    }

    /// Applies commits in order while the budget lasts, and says whether all are done.
    fn apply_commits(&mut self, commits: &[Committed], mut budget: u64) -> StateResult<bool> {
        let mut rest = &commits[commits.partition_point(|one| one.tx <= self.state.through)..];
        while let Some(first) = rest.first() {
            if budget == 0 {
                return Ok(false);
            }
            let additions = leading_additions(&self.staged, &self.book, rest, budget)?;
            let Self { store, state, book, subjects, .. } = self;
            let mut ledger = Ledger { store, state, book, subjects, budget };
            if !additions.is_empty() {
                let checked = additions.iter().map(|(tx, slice)| Ok((*tx, Checked::new(slice)?)));
                ledger.write_additions(&checked.collect::<StateResult<Vec<_>>>()?)?;
            } else if let Some(slice) = slice_of(&self.staged, first)? {
                if !ledger.write(&Checked::new(&slice)?, first.tx)? {
                    return Ok(false);
                }
            } else if let Some(Work::ExpireAt(micros)) = first.work
                && !ledger.expire(micros, first.tx)?
            {
                return Ok(false);
            }
            budget = ledger.budget;
            let done;
            (done, rest) = rest.split_at(additions.len().max(1));
            done.iter().try_for_each(|commit| self.conclude(commit))?;
        }
        Ok(true)
    }

    /// Moves past a commit whose triples are written.
    fn conclude(&mut self, commit: &Committed) -> StateResult<()> {
        match commit.work.as_ref().ok_or(Malformed::Message("a commit is empty"))? {
            Work::Stage(id) => self.staged.remove(Some(*id)),
            work @ (Work::Rules(rules) | Work::Restore(rules)) => {
                self.state.restoring = matches!(work, Work::Restore(_));
                self.adopt(Rules::decode(rules.clone()).map_err(FormatError::from)?)?
            }
            Work::Inline(_) | Work::ExpireAt(_) => {}
        }
        self.state.through = commit.tx;
        Ok(())
    }

    fn adopt(&mut self, rules: Rules) -> StateResult<()> {
        self.staged.drop_older_than(rules.tx);
        // Only routers act on a fence. Writes are waiting for it, so it must cost no more than this.
        let own = self.state.rules.get_or_insert_default();
        (own.tx, own.fenced) = (rules.tx, rules.fenced);
        if *own == rules {
            return Ok(());
        }
        self.ledger(0).intern(&named_terms(&rules))?;
        let ends_copy = rules.next_layout.is_none();
        let old = self.state.rules.replace(rules).unwrap_or_default();
        if old.next_layout.is_some() && ends_copy {
            self.state.previous_layout = old.layout;
            self.store.clear(JOURNAL)?;
            self.store.clear(ABSORBED_JOURNAL)?;
        }
        let old = self.book.clone();
        self.reread_rules()?;
        let book = self.book.clone();
        self.state.hot_keys.retain(|key| book.can_spread(&key.key()));
        if book.spread_threshold > old.spread_threshold {
            self.state.hot_keys.clear();
        }
        self.ledger(0).follow_rules(&old);
        Ok(())
    }

    /// Takes the catalog's word on what no read needs any more.
    fn let_go(&mut self, wanted: Horizon, unread_tx: u64) {
        let (old, through) = (self.state.horizon.unwrap_or_default(), self.state.through);
        let new = Horizon {
            tx: wanted.tx.min(through).max(old.tx),
            scrub_tx: wanted.scrub_tx.min(through).max(old.scrub_tx),
        };
        self.state.scrub_wanted |= new.scrub_tx > old.scrub_tx;
        self.state.horizon = Some(new);
        self.state.unread_tx = unread_tx.min(through).max(self.state.unread_tx);
        self.state.purging |= new.is_past(&old);
    }

    fn housekeep(&mut self, budget: u64) -> StateResult<()> {
        self.first_doomed = purge::first_doomed(&self.store)?;
        let may_purge = !self.book.holds_history();
        self.state.purging |= self.first_doomed.is_some_and(|tx| tx <= self.state.unread_tx);
        let had_previous = self.state.previous_layout.is_some();
        let mut ledger = self.ledger(budget);
        if may_purge && ledger.state.purging {
            ledger.state.purging = !ledger.purge()?;
        }
        let thorough = ledger.state.scrub_wanted && !ledger.state.purging;
        ledger.start_chores(thorough);
        ledger.do_chores()?;
        let spent = budget - ledger.budget;
        if spent == 0 && !thorough {
            return Ok(());
        }

        self.first_doomed = purge::first_doomed(&self.store)?;
        if had_previous && self.state.previous_layout.is_none() {
            self.reread_rules()?;
        }
        let has_orphans = self.state.scrub_wanted && self.store.len(purge::ORPHANS) > 0;
        let unfinished = self.state.purging || !self.state.chores.is_empty() || has_orphans;
        if !unfinished && std::mem::take(&mut self.state.scrub_wanted) {
            self.garbage.demand_scrub();
        }
        let live = self.store.len(Index::Spo.current()) + self.store.len(CURRENT);
        self.garbage.purged(spent as usize, unfinished, live);
        Ok(())
    }

    fn receive(&mut self, parcel: &Parcel) -> StateResult<()> {
        let restore = self.book.is_restoring.then_some(self.book.layout_tx);
        if restore.or(self.book.copying().map(|shift| shift.to_tx)) == Some(parcel.r#move) {
            self.ledger(0).unpack(&Unpacked::new(parcel)?)?;
            if parcel.ends_restore {
                self.state.restoring = false;
                self.first_doomed = purge::first_doomed(&self.store)?;
                self.reread_rules()?;
            }
        }
        Ok(())
    }

    fn progress(&self) -> Option<Progress> {
        let (under_way, total) = (self.chore(Task::Convert(true)), self.convertible);
        let done = under_way.unwrap_or(total);
        self.book.is_converting.then_some(Progress {
            done,
            total: total.max(done),
            finished: under_way.is_none(),
        })
    }

    fn chore(&self, task: Task) -> Option<u64> {
        self.state.chores.iter().find(|chore| chore.task == Some(task)).map(|chore| chore.done)
    }
}

/// The slice of a commit that has one.
fn slice_of<'a>(staged: &'a Staged, commit: &Committed) -> StateResult<Option<Cow<'a, Slice>>> {
    let unstaged = || {
        StateError::Inconsistent(format!("transaction {} is committed but not staged", commit.tx))
    };
    Ok(match &commit.work {
        Some(Work::Stage(id)) => Some(Cow::Borrowed(staged.get(Some(*id)).ok_or_else(unstaged)?)),
        Some(Work::Inline(slice)) => Some(Cow::Owned(decode_inline(slice)?)),
        _ => None,
    })
}

/// The first commits that only add triples, about a budget's worth. They are applied together.
fn leading_additions<'a>(
    staged: &'a Staged,
    book: &Rulebook,
    commits: &[Committed],
    budget: u64,
) -> StateResult<Vec<(u64, Cow<'a, Slice>)>> {
    let (mut additions, mut triples) = (Vec::new(), 0);
    for commit in commits {
        match slice_of(staged, commit)? {
            Some(slice) if triples < budget && book.only_adds(&slice) => {
                triples += (slice.asserts.len() / size_of::<[u32; 3]>()) as u64;
                additions.push((commit.tx, slice));
            }
            _ => break,
        }
    }
    Ok(additions)
}

impl StateMachine for Shard {
    type Command = ShardCommand;
    type State = ShardState;
    type View = ShardView;

    fn apply(&mut self, command: ShardCommand) -> StateResult<Bytes> {
        match command.command.ok_or(Malformed::Message("a shard command is empty"))? {
            Command::Stage(stage) => self.stage(stage),
            Command::Advance(advance) => self.advance(advance)?,
            Command::Parcel(parcel) => self.receive(&parcel)?,
            Command::Mark(_) => {}
        }
        Ok(Bytes::new())
    }

    fn mark(command: &ShardCommand) -> Option<Mark> {
        if let Some(Command::Mark(mark)) = command.command { Some(mark) } else { None }
    }

    fn view(&mut self) -> ShardView {
        let horizon = self.state.horizon.unwrap_or_default();
        let latest = Arc::new(Contents {
            trees: self.store.snapshot(),
            book: self.book.clone(),
            rules_tx: self.rules_tx(),
            through: self.state.through,
            last_change: self.state.last_change,
            last_retraction: self.state.last_retraction,
            horizon: horizon.tx,
            dropped: self.state.dropped.clone(),
        });
        let viewed_bytes = std::mem::replace(&mut self.viewed_bytes, self.store.buffered_bytes());
        if self.viewed_bytes.abs_diff(viewed_bytes) > RECENT_BYTES {
            self.recent.clear();
        }
        // Contents with the same changes are interchangeable, and the newer reach further.
        self.recent.pop_back_if(|last| last.last_change == latest.last_change);
        if self.recent.len() == RECENT_CONTENTS {
            self.recent.pop_front();
        }
        self.recent.push_back(latest.clone());
        // Reads are answered from these alone, so none sees a part of a restore.
        if self.book.is_restoring {
            self.recent.clear();
        }

        let is_held = self.book.holds_history();
        let has_previous =
            self.state.previous_layout.is_some() && self.chore(Task::Tidy(true)).is_none();
        let awaited =
            self.first_doomed.into_iter().chain(has_previous.then_some(self.book.layout_tx));
        ShardView {
            latest,
            recent: self.recent.iter().cloned().collect(),
            horizon,
            busy: ((self.state.purging || self.state.scrub_wanted) && !is_held)
                || !self.state.chores.is_empty(),
            awaits_unread: awaited.min().filter(|_| !is_held),
            has_previous,
            staged_bytes: self.staged.bytes(),
            first_expiry: self.staged.first_expiry(),
            converted: self.progress(),
            misfits: self.state.misfits.clone(),
            hot_keys: self.state.hot_keys.clone(),
        }
    }

    fn state(&self) -> ShardState {
        ShardState { staged: self.staged.to_vec(), ..self.state.clone() }
    }

    /// A load's slices grow by about this much as they become index entries, log and terms.
    fn expected_bytes(&self) -> usize {
        self.staged.bytes() * 5 / 2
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

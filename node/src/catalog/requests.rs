//! The request ids of recent commits, so that a retry takes effect once.
//!
//! Two trees take turns, one window each. Forgetting a window is one `clear`.

use foldhash::HashMap;
use tercet_btree::{Pair, Snapshot, Store, Tree};
use tercet_proto::internal::verdict::Verdict;
use tercet_proto::internal::{Commit, StageId, Transaction};

use crate::error::StateResult;

/// A request id is remembered for at least this much of the lease clock, and at most twice as much.
pub(super) const WINDOW_MILLIS: u64 = 15 * 60 * 1000;

/// Request id to (transaction, commit time, digest of the write, the attempt's two numbers).
pub(super) const WINDOWS: [Tree<2, 5>; 2] = [Tree::new("requests_even"), Tree::new("requests_odd")];

fn window(number: u64) -> Tree<2, 5> {
    WINDOWS[(number % 2) as usize]
}

fn id(commit: &Commit) -> [u64; 2] {
    [commit.request_high, commit.request_low]
}

/// What is known of the request ids of some commits. The trees are read once, and written once.
pub(super) struct Requests {
    known: HashMap<[u64; 2], [u64; 5]>,
    new: Vec<Pair<2, 5>>,
}

impl Requests {
    pub fn look_up(trees: &Snapshot, commits: &[Commit]) -> StateResult<Self> {
        let (mut ids, mut known) = (Vec::from_iter(commits.iter().map(id)), HashMap::default());
        ids.sort_unstable();
        for tree in WINDOWS {
            let found = ids.iter().zip(trees.first_values(tree, &ids)?);
            known.extend(found.filter_map(|(&id, value)| Some((id, value?))));
        }
        Ok(Self { known, new: Vec::new() })
    }

    /// The verdict on a request whose id is already a transaction's.
    pub fn recall(&self, commit: &Commit) -> Option<Verdict> {
        let &[tx, time, digest, router, sequence] = self.known.get(&id(commit))?;
        let stage = Some(StageId { router, sequence });
        Some(match digest == commit.digest {
            true => Verdict::Committed(Transaction { tx, time, note: String::new(), stage }),
            false => Verdict::RequestReused(tx),
        })
    }

    pub fn remember(&mut self, commit: &Commit, transaction: &Transaction) {
        let StageId { router, sequence } = commit.stage.unwrap_or_default();
        let value = [transaction.tx, transaction.time, commit.digest, router, sequence];
        self.known.insert(id(commit), value);
        self.new.push(Pair::new(id(commit), value));
    }

    pub fn save(self, store: &mut Store, clock: u64) -> StateResult<()> {
        Ok(store.apply_exact(window(clock / WINDOW_MILLIS), Vec::new(), self.new)?)
    }
}

/// Empties the trees whose turn comes as the clock moves from `before` to `now`.
pub(super) fn forget(store: &mut Store, before: u64, now: u64) -> StateResult<()> {
    for number in (before / WINDOW_MILLIS + 1..=now / WINDOW_MILLIS).take(WINDOWS.len()) {
        store.clear(window(number))?;
    }
    Ok(())
}

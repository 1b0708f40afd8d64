//! The request ids of recent commits, so that a retry takes effect once.
//!
//! Two trees take turns, one window each. Forgetting a window is one `clear`.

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

/// The verdict on a request whose id is already a transaction's.
pub(super) fn recall(trees: &Snapshot, commit: &Commit) -> StateResult<Option<Verdict>> {
    for tree in WINDOWS {
        let found = trees.get(tree, [commit.request_high, commit.request_low]).next();
        if let Some([tx, time, digest, router, sequence]) = found.transpose()? {
            let stage = Some(StageId { router, sequence });
            return Ok(Some(match digest == commit.digest {
                true => Verdict::Committed(Transaction { tx, time, note: String::new(), stage }),
                false => Verdict::RequestReused(tx),
            }));
        }
    }
    Ok(None)
}

pub(super) fn remember(
    store: &mut Store,
    clock: u64,
    commit: &Commit,
    transaction: &Transaction,
) -> StateResult<()> {
    let id = [commit.request_high, commit.request_low];
    let StageId { router, sequence } = commit.stage.unwrap_or_default();
    let pair = Pair::new(id, [transaction.tx, transaction.time, commit.digest, router, sequence]);
    Ok(store.apply_exact(window(clock / WINDOW_MILLIS), Vec::new(), vec![pair])?)
}

/// Empties the trees whose turn comes as the clock moves from `before` to `now`.
pub(super) fn forget(store: &mut Store, before: u64, now: u64) -> StateResult<()> {
    for number in (before / WINDOW_MILLIS + 1..=now / WINDOW_MILLIS).take(WINDOWS.len()) {
        store.clear(window(number))?;
    }
    Ok(())
}

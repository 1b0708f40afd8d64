//! Decides which levels of a tree merge.
//!
//! A level merges with those above it once they have grown to its size. As in a binary counter, a
//! row is then written about once for each fourfold growth of its tree. That is for the sake of
//! reads, which pay for each level. So where they are few, levels can wait for several times their
//! size. And a caller with time to spare can tidy: levels then merge far sooner.

use crate::manifest::StoredTree;
use crate::tree::pairs;

/// Removes slow reads until they meet their pairs, so all levels merge at one in this many inserts.
const INSERTS_PER_REMOVE: u64 = 16;
/// Tidying merges a level with those above it unless it has over this many times their rows. That
/// bounds how often a trickle of writes can rewrite it.
const TIDY_RATIO: u64 = 8;

/// How one checkpoint treats one tree.
#[derive(Clone, Copy)]
pub struct Policy {
    /// How many times its own size a level waits for above it, if merges are lazy.
    pub patience: Option<u64>,
    pub tidying: bool,
}

impl Policy {
    /// The lowest level that should merge with all above it and with the `rows` that arrive, of
    /// which some are `removes`. A level of up to `level_pairs` never waits.
    pub fn first_to_absorb(
        self,
        tree: &StoredTree,
        rows: u64,
        removes: u64,
        level_pairs: u64,
    ) -> Option<usize> {
        let levels = tree.levels.iter();
        let all = levels.clone().fold(rows, |all, level| all.saturating_add(level.rows()));
        let removes = levels.fold(removes, |sum, level| sum.saturating_add(pairs(level.removes)));
        let is_cluttered =
            removes.saturating_mul(INSERTS_PER_REMOVE) >= all.saturating_sub(removes);
        if is_cluttered && !tree.is_merging() {
            return Some(0);
        }
        let patience = self.patience.unwrap_or(1);
        first_where(tree, rows, |own, above| own <= level_pairs.max(above / patience))
    }

    /// The lowest level that should merge with all above it though nothing arrives: it is being
    /// tidied, or it has waited and now has readers.
    pub fn first_overdue(self, tree: &StoredTree) -> Option<usize> {
        first_where(tree, 0, |own, above| match self.tidying {
            true => own <= above.saturating_mul(TIDY_RATIO),
            false => self.patience.is_some_and(|patience| own <= above / patience),
        })
    }

    /// Whether there is a merge to start or to go on with, though nothing arrives.
    pub fn has_work(self, tree: &StoredTree) -> bool {
        tree.is_merging() || self.first_overdue(tree).is_some()
    }
}

/// Whether tidying has a merge to start or to go on with.
pub fn is_untidy(tree: &StoredTree) -> bool {
    Policy { patience: None, tidying: true }.has_work(tree)
}

/// The lowest free level that `is_due`, given its own rows and all above it, if there are any.
fn first_where(
    tree: &StoredTree,
    mut above: u64,
    is_due: impl Fn(u64, u64) -> bool,
) -> Option<usize> {
    let mut first = None;
    for (index, level) in tree.levels.iter().enumerate().skip(tree.first_free_level()).rev() {
        if above > 0 && is_due(level.rows(), above) {
            first = Some(index);
        }
        above = above.saturating_add(level.rows());
    }
    first
}

//! How much a shard's leader applies in one log entry, and how long it lets writes gather for the
//! next. A read at the leader that needs them ends any such pause.

use std::time::Duration;

use tercet_proto::internal::Committed;
use tercet_proto::internal::committed::Work;

use super::view::ShardView;

/// With more than this staged, a shard takes no more until it has applied some.
pub(super) const MAX_STAGED_BYTES: usize = 16 << 20;
/// About how many triples one log entry may touch, which bounds its time and its memory.
const ENTRY_BUDGET: u64 = 32_768;

/// Each log entry costs every replica an fsync, which would compete with the inline writes that
/// are not yet acknowledged.
const INLINE_PAUSE: Duration = Duration::from_millis(100);
const FEW_COMMITS: usize = 1024;

/// With this much staged, a shard takes it that a load is under way. An entry of a load reads
/// most of the dictionary's leaves however many triples it has, so fewer entries are cheaper.
const LOAD_BYTES: usize = 256 << 10;
/// Under the time that a follower lets a read wait, as only a read at the leader ends a pause.
const LOAD_PAUSE: Duration = Duration::from_millis(500);
/// Few slices are denser, so one entry can usually apply all that has gathered.
const BYTES_PER_TRIPLE: usize = 64;

#[derive(Debug, PartialEq)]
pub(super) struct Pace {
    /// For the entry that applies the commits.
    pub budget: u64,
    /// Once they are all applied.
    pub pause: Duration,
    /// The pause ends early when this many bytes are staged.
    pub enough: usize,
}

impl Pace {
    /// For a shard with a backlog of background work, and for writes that gain nothing by waiting.
    pub const PROMPT: Self = Self { budget: ENTRY_BUDGET, pause: Duration::ZERO, enough: 0 };

    /// `checkpoint_bytes` is the size of buffer at which the shard checkpoints.
    pub fn new(commits: &[Committed], staged_bytes: usize, checkpoint_bytes: usize) -> Self {
        let is_inline = |commit: &Committed| matches!(commit.work, Some(Work::Inline(_)));
        let is_staged = |commit: &Committed| matches!(commit.work, Some(Work::Stage(_)));
        if !(1..FEW_COMMITS).contains(&commits.len()) {
            Self::PROMPT
        } else if commits.iter().all(is_inline) {
            Self { pause: INLINE_PAUSE, enough: MAX_STAGED_BYTES, ..Self::PROMPT }
        } else if staged_bytes >= LOAD_BYTES && commits.iter().any(is_staged) {
            // What gathers takes memory twice more, as it is applied and as it overfills the buffer.
            let enough = (checkpoint_bytes / 3).min(MAX_STAGED_BYTES / 2);
            let budget = ENTRY_BUDGET.max((enough / BYTES_PER_TRIPLE) as u64);
            Self { budget, pause: LOAD_PAUSE, enough }
        } else {
            Self::PROMPT
        }
    }

    /// Whether the pause after the commits up to `through` is over, even if no read waits.
    pub fn is_over(&self, view: &ShardView, through: u64) -> bool {
        // A conversion's fence holds writers until every shard has applied it, and no read asks for it.
        let is_awaited = view.latest.book.is_converting;
        is_awaited || view.latest.through < through || view.busy || view.staged_bytes >= self.enough
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROOMY: usize = 1 << 30;

    fn commits(work: Work, count: usize) -> Vec<Committed> {
        vec![Committed { tx: 1, work: Some(work) }; count]
    }

    fn staged() -> Vec<Committed> {
        commits(Work::Stage(Default::default()), 1)
    }

    #[test]
    fn a_load_gathers_in_proportion_to_the_buffer_and_never_until_staging_waits() {
        let [small, medium, large] =
            [3 << 10, 12 << 20, ROOMY].map(|buffer| Pace::new(&staged(), LOAD_BYTES, buffer));

        assert_eq!((small.enough, small.budget), (1 << 10, ENTRY_BUDGET));
        assert_eq!((medium.enough, medium.budget), (4 << 20, 2 * ENTRY_BUDGET));
        assert_eq!((large.enough, large.budget), (MAX_STAGED_BYTES / 2, 4 * ENTRY_BUDGET));
        assert!(!large.pause.is_zero() && large.pause < crate::replica::BRIEFLY);
    }

    #[test]
    fn small_staged_writes_and_changes_of_rules_are_applied_promptly() {
        let rules = commits(Work::Rules(Default::default()), 1);

        assert_eq!(Pace::new(&staged(), LOAD_BYTES - 1, ROOMY), Pace::PROMPT);
        assert_eq!(Pace::new(&rules, LOAD_BYTES, ROOMY), Pace::PROMPT);
        assert_eq!(Pace::new(&[], LOAD_BYTES, ROOMY), Pace::PROMPT);
    }

    #[test]
    fn inline_writes_gather_unless_there_is_a_backlog() {
        let pace = |count| Pace::new(&commits(Work::Inline(Default::default()), count), 0, ROOMY);

        assert_eq!((pace(1).pause, pace(1).budget), (INLINE_PAUSE, ENTRY_BUDGET));
        assert_eq!(pace(FEW_COMMITS), Pace::PROMPT);
    }
}

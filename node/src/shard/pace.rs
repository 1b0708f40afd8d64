//! How much a shard's leader applies in one log entry, and how long it lets writes gather for the
//! next. A read at the leader that needs them ends any such pause.

use std::time::Duration;

use tercet_proto::internal::Committed;
use tercet_proto::internal::committed::Work;

use super::dictionary;
use super::view::ShardView;

/// Any shard takes slices until it has this much staged.
const STAGED_BYTES: usize = 16 << 20;
/// This much may be acknowledged as staged before the machine has seen it, so that a load goes on
/// while one shard applies a long entry. More waits for the machine, which is the push-back.
pub(super) const EARLY_BYTES: usize = 4 << 20;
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
/// With fewer terms, gathering more than half of [`STAGED_BYTES`] costs memory and saves no time.
const MANY_TERMS: u64 = 1 << 20;
/// Few slices are denser, so one entry can usually apply all that has gathered.
const BYTES_PER_TRIPLE: usize = 64;

/// How many bytes of a load's slices a shard lets gather.
#[derive(Clone, Copy)]
pub(super) struct Appetite(usize);

impl Appetite {
    /// `checkpoint_bytes` is the size of buffer at which the shard checkpoints.
    pub fn of(view: &ShardView, checkpoint_bytes: usize) -> Self {
        Self::new(dictionary::len(&view.latest.trees), checkpoint_bytes)
    }

    /// What gathers takes memory twice more, as it is applied and as it overfills the buffer.
    fn new(terms: u64, checkpoint_bytes: usize) -> Self {
        Self(match terms {
            ..MANY_TERMS => (checkpoint_bytes / 3).min(STAGED_BYTES / 2),
            // One entry then about fills the buffer, and its checkpoint has no runs to merge.
            _ => (checkpoint_bytes / 16 * 9).min(STAGED_BYTES),
        })
    }

    /// With this much staged, a shard takes no more until it has applied some. It is enough for one
    /// entry's slices to gather while another's are applied.
    pub fn max_staged_bytes(self) -> usize {
        STAGED_BYTES.max(2 * self.0)
    }
}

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

    pub fn new(commits: &[Committed], staged_bytes: usize, Appetite(enough): Appetite) -> Self {
        let is_inline = |commit: &Committed| matches!(commit.work, Some(Work::Inline(_)));
        let is_staged = |commit: &Committed| matches!(commit.work, Some(Work::Stage(_)));
        if !(1..FEW_COMMITS).contains(&commits.len()) {
            Self::PROMPT
        } else if commits.iter().all(is_inline) {
            Self { pause: INLINE_PAUSE, enough: STAGED_BYTES, ..Self::PROMPT }
        } else if staged_bytes >= LOAD_BYTES && commits.iter().any(is_staged) {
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

    const ROOMY: Appetite = Appetite(STAGED_BYTES);

    fn commits(work: Work, count: usize) -> Vec<Committed> {
        vec![Committed { tx: 1, work: Some(work) }; count]
    }

    fn staged() -> Vec<Committed> {
        commits(Work::Stage(Default::default()), 1)
    }

    #[test]
    fn a_load_gathers_in_proportion_to_the_buffer() {
        let [small, medium, large] = [3 << 10, 12 << 20, 1 << 30]
            .map(|buffer| Pace::new(&staged(), LOAD_BYTES, Appetite::new(0, buffer)));

        assert_eq!((small.enough, small.budget), (1 << 10, ENTRY_BUDGET));
        assert_eq!((medium.enough, medium.budget), (4 << 20, 2 * ENTRY_BUDGET));
        assert_eq!((large.enough, large.budget), (STAGED_BYTES / 2, 4 * ENTRY_BUDGET));
        assert!(!large.pause.is_zero() && large.pause < crate::replica::BRIEFLY);
    }

    #[test]
    fn a_large_dictionary_gathers_up_to_twice_as_much_and_never_until_staging_waits() {
        for buffer in [3 << 10, 12 << 20, 18 << 20, 1 << 30] {
            let [few, many] =
                [MANY_TERMS - 1, MANY_TERMS].map(|terms| Appetite::new(terms, buffer));

            assert!((3 * few.0 / 2..=2 * few.0).contains(&many.0));
            assert_eq!(few.max_staged_bytes(), STAGED_BYTES);
            assert!((2 * many.0..=2 * STAGED_BYTES).contains(&many.max_staged_bytes()));
        }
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

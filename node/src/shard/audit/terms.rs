//! The dictionary against its text, and the triples against both.

use std::ops::Range;

use super::Auditor;
use crate::digest::{Tally, require};
use crate::error::StateResult;
use crate::shard::dictionary::{self, IDS, TermId};
use crate::shard::index::Index;

/// The ids that one pass over the triples checks, with a bit for each: 32 MiB.
const IDS_PER_PASS: u64 = 1 << 28;

impl Auditor<'_> {
    pub(super) fn check_terms(&self) -> StateResult<()> {
        let (mut spelt, end) = (Tally::default(), self.state.next_term_id);
        for first in (0..end.max(1)).step_by(IDS_PER_PASS as usize) {
            self.check_ids(first..end.min(first + IDS_PER_PASS), &mut spelt)?;
        }
        let listed = self.pass.tally(IDS, |tally, pair| tally.add_pair(&pair))?;
        listed.expect(spelt, ["the dictionary", "its text"])
    }

    /// Adds to `spelt` the entries that these ids' text calls for, and checks that triples use no others.
    fn check_ids(&self, ids: Range<TermId>, spelt: &mut Tally) -> StateResult<()> {
        let mut has_text = vec![0u64; (ids.end - ids.start).div_ceil(64) as usize];
        let bit = |id: TermId| (((id - ids.start) / 64) as usize, 1 << (id % 64));
        self.pass.each_stride(ids.clone(), |some| {
            let found = dictionary::read_terms(self.pass.trees, some, |id, term| {
                spelt.add_pair(&dictionary::entry(self.book.seat.key, id, term));
                let (word, mask) = bit(id);
                has_text[word] |= mask;
            });
            found.map(drop)
        })?;
        let lacks_text = |id: TermId| {
            id >= self.state.next_term_id
                || ids.contains(&id) && has_text[bit(id).0] & bit(id).1 == 0
        };
        self.each_version(Index::Spo, |version| {
            version.item.into_array().into_iter().try_for_each(|id| {
                require(!lacks_text(id), || format!("SPO against the text, which lacks term {id}"))
            })
        })
    }
}

//! Pages through hits that are found out of order, by keeping the first few of each pass.

use std::collections::BTreeMap;

use tercet_model::Cid;

use crate::{Entry, Hit, Page, Refusal, Step, argument, scan};

/// The hits with the least positions after a step's start. A position begins with the hit's rank.
pub struct Best<const N: usize> {
    after: Option<[u64; N]>,
    limit: usize,
    /// One more than the limit, to tell whether there is another page.
    hits: BTreeMap<[u64; N], Hit>,
}

impl<const N: usize> Best<N> {
    /// An empty page for this step.
    pub fn new(step: &Step<'_>) -> Result<Self, Refusal> {
        Ok(Self { after: argument::after(step)?, limit: step.limit.max(1), hits: BTreeMap::new() })
    }

    /// The position from which hits can no longer get in, once there is one.
    pub fn cutoff(&self) -> Option<[u64; N]> {
        self.hits.keys().next_back().copied().filter(|_| self.hits.len() > self.limit)
    }

    /// Whether a hit at this position would get in, and is not in yet.
    pub fn wants(&self, position: [u64; N]) -> bool {
        self.after < Some(position)
            && self.cutoff().is_none_or(|cutoff| position < cutoff)
            && !self.hits.contains_key(&position)
    }

    /// Takes the hit, if its position is wanted.
    pub fn offer(&mut self, position: [u64; N], hit: impl FnOnce() -> Hit) {
        if self.wants(position) {
            if self.hits.len() > self.limit {
                self.hits.pop_last();
            }
            self.hits.insert(position, Hit { position: position.into(), ..hit() });
        }
    }

    /// The page, once every hit has been offered.
    pub fn page(self) -> Page {
        let more = self.hits.len() > self.limit;
        let hits: Vec<Hit> = self.hits.into_values().take(self.limit).collect();
        let next = hits.last().filter(|_| more).map(|hit| hit.position.clone());
        Page { hits, unlisted: 0, next }
    }
}

impl Best<3> {
    /// Offers an entry's triple with a score. Its ids settle ties.
    pub fn offer_scored(&mut self, entry: &Entry, rank: u64, score: f64) {
        let hit = || Hit { rank: vec![rank], score: Some(score), ..scan::hit(entry) };
        self.offer([rank, entry.subject, entry.object], hit);
    }
}

/// A rank that is the same for a term on every shard, and that no other term has.
pub fn rank_of(cid: Cid) -> [u64; 4] {
    let (words, _) = cid.0.as_chunks();
    std::array::from_fn(|word| u64::from_be_bytes(words[word]))
}

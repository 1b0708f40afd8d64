//! Which of a shard's newest terms have been the subject of a triple.
//!
//! A load often names an entity as an object long before it describes it. This spares each of its
//! triples a search of SPO, and SPO the filters that such searches need. It is in memory only, and
//! changes no outcome, so replicas need not agree on it.

use super::dictionary::TermId;

/// 2 MiB, for 16M terms.
const MAX_WORDS: usize = 1 << 18;

pub(super) struct Subjects {
    /// Nothing is known of earlier ids.
    first: TermId,
    /// A bit for each id from `first` on. Those past the end are clear.
    words: Vec<u64>,
}

impl Subjects {
    /// For a shard that has given out no id from `first` on.
    pub fn new(first: TermId) -> Self {
        Self { first, words: Vec::new() }
    }

    /// False only if the term was never a subject.
    pub fn may_include(&self, id: TermId) -> bool {
        self.place(id).is_none_or(|(word, bit)| self.words.get(word).is_some_and(|w| w & bit != 0))
    }

    pub fn insert(&mut self, id: TermId) {
        while let Some((word, bit)) = self.place(id) {
            if word < MAX_WORDS {
                if word >= self.words.len() {
                    self.words.resize((word + 1).next_power_of_two(), 0);
                }
                self.words[word] |= bit;
                return;
            }
            self.words.drain(..self.words.len().min(MAX_WORDS / 2));
            self.first += 64 * (MAX_WORDS / 2) as u64;
        }
    }

    fn place(&self, id: TermId) -> Option<(usize, u64)> {
        let offset = id.checked_sub(self.first)?;
        Some(((offset / 64) as usize, 1 << (offset % 64)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WINDOW: u64 = 64 * MAX_WORDS as u64;

    #[test]
    fn terms_from_before_the_start_may_all_be_subjects() {
        let mut subjects = Subjects::new(100);
        [7, 101, 230].into_iter().for_each(|id| subjects.insert(id));

        let included = (0..1000).filter(|&id| subjects.may_include(id));
        assert!(included.eq((0..100).chain([101, 230])));
    }

    #[test]
    fn the_oldest_terms_are_forgotten_and_no_subject_is_ever_denied() {
        let ids = [3, WINDOW - 1, WINDOW, WINDOW + 9, 5, 3 * WINDOW / 2 + 1, 7 * WINDOW + 2];
        let mut subjects = Subjects::new(1);
        for (count, &id) in (1..).zip(&ids) {
            subjects.insert(id);
            assert!(ids[..count].iter().all(|&id| subjects.may_include(id)), "{id}");
            assert!(subjects.words.len() <= MAX_WORDS);
            let newest = ids[..count].iter().max().unwrap();
            assert!(!subjects.may_include(newest + 1) && !subjects.may_include(newest - 2));
        }
    }
}

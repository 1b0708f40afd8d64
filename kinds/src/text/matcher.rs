//! Decides whether a text matches a query, in one pass over its words.
//!
//! A query is some runs of words, each of which must occur. A phrase is one run. Otherwise each
//! word is its own, except that words written without a break stay together: "東京" must not match
//! "京都の東". One bit for each of the query's words tracks all runs at once (shift-and).

use tercet_proto::v1::search::Query;
use tercet_proto::v1::{TextMode, TextSearch};

use super::words;
use crate::Refusal;

const MAX_QUERY_BYTES: usize = 64 << 10;

/// One of a query's distinct words.
pub struct Word {
    /// Its folded text.
    pub text: String,
    /// Whether it stands for every word that starts with it.
    pub is_prefix: bool,
    /// A bit for each place that it has in the query.
    places: u128,
}

/// A checked text query.
pub struct Matcher {
    /// The distinct words, in order of first use.
    pub words: Vec<Word>,
    /// The places at which runs start.
    starts: u128,
    /// The places at which they end.
    ends: u128,
}

/// How a text matched.
pub struct Match {
    /// How often each of the query's words occurs.
    pub occurrences: Vec<u32>,
    /// How many words the text has.
    pub length: u32,
}

impl Matcher {
    /// Checks a query.
    pub fn new(query: &Query) -> Result<Self, Refusal> {
        let Query::Text(TextSearch { text, mode }) = query else {
            return Err(Refusal::new("its only query is text"));
        };
        let mode = TextMode::try_from(*mode)
            .map_err(|_| Refusal(format!("there is no text mode {mode}")))?;
        if text.len() > MAX_QUERY_BYTES {
            return Err(Refusal::new("the query's text must be at most 64 KiB"));
        }
        let mut written = Vec::new();
        words::each(text, |word, touches| written.push((word.to_owned(), touches)));
        let length = written.len();
        if !(1..=u128::BITS as usize).contains(&length) {
            return Err(Refusal::new("the query needs 1 to 128 words"));
        }

        let (mut words, mut starts) = (Vec::<Word>::new(), 1);
        for (place, (text, touches)) in written.into_iter().enumerate() {
            starts |= u128::from(mode != TextMode::Phrase && !touches) << place;
            let is_prefix = mode == TextMode::Prefix && place + 1 == length;
            match words.iter_mut().find(|word| word.text == text && !is_prefix) {
                Some(word) => word.places |= 1 << place,
                None => words.push(Word { text, is_prefix, places: 1 << place }),
            }
        }
        Ok(Self { words, starts, ends: starts >> 1 | 1 << (length - 1) })
    }

    /// The query's word, if it is one whole word and no more.
    pub fn only_word(&self) -> Option<&Word> {
        self.words.first().filter(|word| self.ends == 1 && !word.is_prefix)
    }

    /// How a text matches, if it does.
    pub fn find(&self, text: &str) -> Option<Match> {
        let mut found = Match { occurrences: vec![0; self.words.len()], length: 0 };
        let (mut under_way, mut reached) = (0u128, 0);
        words::each(text, |seen, _| {
            let mut places = 0;
            for (word, occurrences) in self.words.iter().zip(&mut found.occurrences) {
                if seen == word.text || word.is_prefix && seen.starts_with(&word.text) {
                    places |= word.places;
                    *occurrences += 1;
                }
            }
            under_way = (under_way << 1 | self.starts) & places;
            reached |= under_way;
            found.length += 1;
        });
        (reached & self.ends == self.ends).then_some(found)
    }
}

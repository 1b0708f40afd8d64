//! Runs one step of a kind's query, and spells out its hits.

mod reader;

use foldhash::HashMap;
use tercet_kinds::{Hit, Step, Value};
use tercet_proto::convert::{Malformed, signed_timestamp};
use tercet_proto::internal::{RankedHit, SearchRequest, SearchResponse};
use tercet_proto::{trailers, v1};

use self::reader::Reader;
use super::dictionary::{self, PAGE_TEXT_BYTES};
use super::view::Reading;
use crate::error::StateResult;

const MAX_HITS: u32 = 10_000;

impl Reading<'_> {
    pub fn search(&self, request: &SearchRequest) -> StateResult<SearchResponse> {
        let (predicate, registered) =
            self.book.with_index(request.index).ok_or_else(trailers::moved)?;
        self.check_dropped(self.as_of, |id| id == predicate)?;
        let query = request.search.as_ref().and_then(|search| search.query.as_ref());
        let query = query
            .ok_or_else(|| tonic::Status::from(Malformed::Message("the search has no query")))?;
        let (kind, reader) = (&registered.active.kind, Reader::new(self, predicate, registered));
        if request.wants_tally {
            return Ok(SearchResponse { tally: kind.tally(query, &reader)?, ..Default::default() });
        }
        let limit = request.limit.clamp(1, MAX_HITS) as usize;
        let step = Step {
            query,
            tally: &request.tally,
            after: &request.after,
            limit,
            count: request.count,
        };
        let mut page = kind.search(&step, &reader)?;

        let hits = self.spell_hits(&page.hits, request.count)?;
        if hits.len() < page.hits.len() {
            page.next = Some(page.hits.swap_remove(hits.len() - 1).position);
        }
        let next = page.next.unwrap_or_default();
        Ok(SearchResponse { hits, unlisted: page.unlisted, tally: Vec::new(), next })
    }

    /// The first of the hits: at least one, and as many as fit in a page.
    fn spell_hits(&self, hits: &[Hit], ranks_only: bool) -> StateResult<Vec<RankedHit>> {
        let (mut spelt, mut bytes) = (Vec::new(), 0);
        for some in hits.chunks(64) {
            let stored =
                |hit: &Hit| if let Some(Value::Stored(id)) = hit.value { Some(id) } else { None };
            let ids =
                some.iter().filter(|_| !ranks_only).flat_map(|hit| [hit.subject, stored(hit)]);
            let ids = dictionary::sorted(ids.flatten());
            // Terms that do not fit in the page are read one at a time, if their turn comes.
            let (mut terms, mut held) = (HashMap::default(), 0);
            dictionary::for_each_term(self.trees, &ids, |id, term| {
                held += term.as_str().len();
                if held <= PAGE_TEXT_BYTES {
                    terms.insert(id, v1::Term::from(term));
                }
            })?;
            let term = |id| match terms.get(&id) {
                Some(term) => Ok(term.clone()),
                None => dictionary::term(self.trees, id).map(|term| term.as_ref().into()),
            };
            for hit in some {
                if bytes > PAGE_TEXT_BYTES {
                    return Ok(spelt);
                }
                let value = |value: &Value| match value {
                    Value::Stored(id) => term(*id),
                    Value::Derived(term) => Ok(term.as_ref().into()),
                };
                let shown = v1::Hit {
                    subject: hit.subject.filter(|_| !ranks_only).map(term).transpose()?,
                    value: hit.value.as_ref().filter(|_| !ranks_only).map(value).transpose()?,
                    time: hit.micros.map(signed_timestamp),
                    score: hit.score,
                    count: hit.count,
                };
                bytes += prost::Message::encoded_len(&shown);
                spelt.push(RankedHit { rank: hit.rank.clone(), hit: Some(shown) });
            }
        }
        Ok(spelt)
    }
}

//! Reads of a shard, as of any transaction that it has reached.
//!
//! Each read does a bounded step and returns a position to go on from. Nothing is held between
//! steps, so a slow reader pins no memory or files, and another replica can take over at any one.

use std::collections::BTreeMap;
use std::sync::Arc;

use tercet_btree::Snapshot;
use tercet_model::{Batch, Fingerprint, Pattern, Triple, TxId};
use tercet_proto::internal::{Horizon, Progress, SpreadKey, Vantage};
use tercet_proto::trailers;
use tercet_proto::v1::ShardWork;
use tonic::Status;

use super::dictionary::{self, TermId};
use super::index::{Index, STEP_ENTRIES};
use super::ownership::{Owner, retain_own};
use super::plan::{Plan, Position, Selection};
use super::rulebook::Rulebook;
use crate::error::StateResult;

/// A quick read may do about as much as reading this many entries.
const QUICK_EFFORT: usize = 16_384;

/// What a shard's machine publishes after each batch of commands.
pub(crate) struct ShardView {
    pub(super) latest: Arc<Contents>,
    /// Oldest first.
    pub(super) recent: Vec<Arc<Contents>>,
    pub(super) horizon: Horizon,
    /// It has work to do that needs nothing from the catalog.
    pub(super) busy: bool,
    /// It has work to do once no running read is as of a transaction before this.
    pub(super) awaits_unread: Option<u64>,
    /// The data of the layout before the last move is all still here.
    pub(super) has_previous: bool,
    pub(super) staged_bytes: usize,
    pub(super) first_expiry: Option<u64>,
    pub(super) converted: Option<Progress>,
    pub(super) misfits: Vec<String>,
    pub(super) hot_keys: Vec<SpreadKey>,
}

impl ShardView {
    /// The oldest contents at hand that can answer, with all history since the state `oldest`.
    pub(super) fn contents(&self, vantage: &Vantage, oldest: u64) -> Result<Arc<Contents>, Status> {
        if oldest < self.horizon.tx {
            return Err(trailers::before_horizon(TxId(self.horizon.tx)));
        }
        if vantage.layout < self.latest.book.layout_tx && !(vantage.resumed && self.has_previous) {
            return Err(trailers::moved());
        }
        let reaching = self.recent.iter().find(|contents| contents.through >= vantage.need);
        let behind =
            || Status::unavailable(format!("it has not applied transaction {}", vantage.need));
        reaching.cloned().ok_or_else(behind)
    }
}

/// The trees at one moment, with the rules that they were under.
pub(super) struct Contents {
    pub trees: Snapshot,
    pub book: Arc<Rulebook>,
    pub rules_tx: u64,
    pub through: u64,
    pub last_change: u64,
    pub last_retraction: u64,
    pub horizon: u64,
    /// By predicate: the last retraction whose old value has been dropped.
    pub dropped: BTreeMap<TermId, u64>,
}

impl Contents {
    pub fn triples(&self) -> u64 {
        self.trees.len(Index::Spo.current())
    }

    pub fn at(&self, vantage: &Vantage) -> StateResult<Reading<'_>> {
        let (trees, book) = (&self.trees, self.book.as_ref());
        Ok(Reading {
            contents: self,
            trees,
            book,
            as_of: vantage.as_of,
            owner: book.owner_under(vantage.layout)?,
        })
    }
}

/// Some contents, as of one transaction and under one layout.
#[derive(Clone, Copy)]
pub(super) struct Reading<'a> {
    pub contents: &'a Contents,
    pub trees: &'a Snapshot,
    pub book: &'a Rulebook,
    pub as_of: u64,
    pub owner: Option<Owner<'a>>,
}

/// A pattern read that has got as far as `after`.
#[derive(Debug, Clone)]
pub(super) struct Search {
    pub pattern: Pattern<Fingerprint>,
    /// The predicates to keep, if not all.
    pub predicates: Option<Arc<[Fingerprint]>>,
    pub after: Option<Position>,
    /// Refuse, rather than filter a range that is wider than the matches.
    pub only_if_indexed: bool,
    /// A count may be that of the current entries in the plan's range.
    pub estimate: bool,
    /// The positions whose text is not needed.
    pub unwanted: [bool; 3],
}

impl From<Pattern<Fingerprint>> for Search {
    fn from(pattern: Pattern<Fingerprint>) -> Self {
        let (predicates, after, only_if_indexed, estimate, unwanted) = Default::default();
        Self { pattern, predicates, after, only_if_indexed, estimate, unwanted }
    }
}

impl Search {
    /// The triple with one of its wanted terms in place of the others, which then cost no text.
    fn wanted_of(&self, triple: Triple<TermId>) -> Triple<TermId> {
        let ids = triple.into_array();
        let wanted = self.unwanted.iter().position(|unwanted| !unwanted);
        let filler = wanted.map_or(triple.predicate, |at| ids[at]);
        [0, 1, 2].map(|at| if self.unwanted[at] { filler } else { ids[at] }).into()
    }
}

/// One step's matches.
#[derive(Default)]
pub(super) struct Page {
    pub triples: Batch,
    /// The position of each triple.
    pub positions: Vec<Position>,
    pub count: u64,
    /// Where to go on, if there may be more.
    pub next: Option<Position>,
    pub work: ShardWork,
}

impl Reading<'_> {
    pub fn needs_history(&self) -> bool {
        self.as_of < self.contents.last_retraction
    }

    /// Whether the current entries that match a pattern are exactly what this read sees of it.
    pub fn is_plain(&self, pattern: &Pattern<TermId>) -> bool {
        self.as_of >= self.contents.last_change
            && self.owner.is_none_or(|owner| !owner.doubts(pattern))
    }

    /// Refuses a read of the state `oldest` if `no_history` has dropped part of it.
    pub fn check_dropped(&self, oldest: u64, is_read: impl Fn(TermId) -> bool) -> StateResult<()> {
        match self.contents.dropped.iter().find(|&(&id, &dropped)| oldest < dropped && is_read(id))
        {
            Some((&id, &dropped)) => {
                Err(trailers::dropped(dictionary::term(self.trees, id)?.as_str(), TxId(dropped))
                    .into())
            }
            None => Ok(()),
        }
    }

    /// [`Self::read`], for a thread that must not be held up. It also fails if it needs the disk
    /// or much work.
    pub fn read_quickly(&self, search: &Search, limit: Option<usize>) -> StateResult<Page> {
        Reading { trees: &self.trees.quick_only(QUICK_EFFORT), ..*self }.read(search, limit)
    }

    /// The next matches, at most `limit` and at least 1; or without a limit, only their number.
    pub fn read(&self, search: &Search, limit: Option<usize>) -> StateResult<Page> {
        let kept = search
            .predicates
            .as_ref()
            .map(|kept| dictionary::find_all(self.trees, kept))
            .transpose()?;
        let Some(pattern) = dictionary::resolve(self.trees, search.pattern)? else {
            // The term may be missing because its triples were dropped.
            let predicate = search
                .pattern
                .predicate
                .map(|term| dictionary::find(self.trees, term))
                .transpose()?;
            if predicate != Some(None) {
                let selection = Selection::new(Pattern::new(None, predicate.flatten(), None), kept);
                self.check_dropped(self.as_of, |id| selection.has_predicate(id))?;
            }
            return Ok(Page::default());
        };
        let selection = Selection::new(pattern, kept);
        self.check_dropped(self.as_of, |id| selection.has_predicate(id))?;
        let plan = Plan::new(self.trees, self.book, selection, search.after)?;
        let mut page = Page::default();
        if plan.is_empty() {
            return Ok(page);
        }
        if search.only_if_indexed && !plan.exact {
            return Err(Status::unavailable("no index has the matches together").into());
        }
        (page.work.index, page.work.scan) = (plan.index.name().into(), !plan.exact);
        if limit.is_none() && (search.estimate || plan.exact && self.is_plain(&pattern)) {
            return Ok(Page { count: plan.current_entries()?, ..page });
        }

        let mut walk = self.visible(&plan, pattern, limit.unwrap_or(STEP_ENTRIES))?;
        (page.next, page.work.entries) = (plan.next(&walk), walk.seen as u64);
        retain_own(self.owner, self.trees, &mut walk.versions, |version| version.item)?;
        if limit.is_none() {
            return Ok(Page { count: walk.versions.len() as u64, ..page });
        }
        let ids: Vec<_> = walk.versions.iter().map(|one| search.wanted_of(one.item)).collect();
        page.triples = dictionary::spell(self.trees, &ids)?;
        let spelt = &walk.versions[..page.triples.len()];
        page.positions = spelt.iter().map(|version| plan.position(version.item)).collect();
        if page.triples.len() < ids.len() {
            page.next = page.positions.last().copied();
        }
        Ok(Page { count: page.triples.len() as u64, ..page })
    }
}

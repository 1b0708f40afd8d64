//! One copy-on-write B+Tree on disk: [`Scan`] reads it, and [`Edit`] makes a changed copy. A merge
//! takes trees apart through a [`Drain`] each, and fills another through an [`Append`].

mod append;
mod builder;
mod drain;
mod edit;
mod scan;

use std::sync::Arc;

pub use append::Append;
pub use drain::Drain;
pub use edit::Edit;
pub use scan::Scan;

use crate::Result;
use crate::filter::Mark;
use crate::page::{LEAF, Link, Page, PageLink};
use crate::rows::{Row, Shape, Span, less, locate, lower_bound, same};
use crate::segment::{Fetch, Writer};
use crate::value_list::Chunk;

/// A tree or a subtree. It has at least one pair.
#[derive(Clone, Copy, Debug)]
pub struct Root {
    pub shape: Shape,
    pub height: usize,
    pub link: Link,
}

pub fn pairs(root: Option<Root>) -> u64 {
    root.map_or(0, |root| root.link.pairs)
}

impl Root {
    /// Child `index` of a branch.
    pub fn child(branch: &Page, index: usize) -> Self {
        Self { shape: branch.shape, height: branch.height - 1, link: branch.links[index].link }
    }

    pub fn page(&self, fetch: &dyn Fetch) -> Result<Arc<Page>> {
        self.checked(fetch.page(&self.link)?, fetch)
    }

    /// The page, which the tree being written no longer needs.
    fn take_page(&self, writer: &mut Writer) -> Result<Arc<Page>> {
        let page = self.page(writer)?;
        writer.release(self.link.segment, self.link.bytes)?;
        Ok(page)
    }

    /// The page that was read through the link, if it is what the link says.
    #[inline]
    pub fn checked(&self, page: Arc<Page>, fetch: &dyn Fetch) -> Result<Arc<Page>> {
        if (page.shape, page.height, page.pairs) != (self.shape, self.height, self.link.pairs) {
            return Err(fetch.corrupt(self.link.segment, "a page does not match its link"));
        }
        Ok(page)
    }

    /// How many pairs are less than `target`.
    pub fn rank(mut self, fetch: &dyn Fetch, target: &[u64]) -> Result<u64> {
        let mut rank = 0;
        loop {
            let page = self.page(fetch)?;
            if page.height == LEAF {
                let entry = page.lower_bound(0, target);
                let beyond = Piece::around(&page, entry, fetch, target)?.map_or(0, |p| p.len());
                return Ok(rank + page.pairs_before(entry) - beyond as u64);
            }
            let index = page.child_for(target);
            rank += page.links[index].before;
            self = Self::child(&page, index);
        }
    }

    /// How many pairs are within `span`.
    pub fn count(mut self, fetch: &dyn Fetch, span: &Span) -> Result<u64> {
        let Some(end) = &span.end else {
            return Ok(self.link.pairs.saturating_sub(self.rank(fetch, &span.start)?));
        };
        // The two ends share the start of their paths, on which a filter may spare the leaves.
        let mark = span.first_word().map(Mark::of);
        while self.height > LEAF {
            let page = self.page(fetch)?;
            if mark.is_some_and(|mark| page.filter.excludes(&mark)) {
                return Ok(0);
            }
            let child = page.child_for(&span.start);
            if child != page.child_for(end) {
                break;
            }
            self = Self::child(&page, child);
        }
        Ok(self.rank(fetch, end)?.saturating_sub(self.rank(fetch, &span.start)?))
    }

    /// The pair that `rank` pairs are less than. The tree has more than `rank` pairs.
    pub fn select(mut self, fetch: &dyn Fetch, mut rank: u64) -> Result<Row> {
        loop {
            let page = self.page(fetch)?;
            let earlier = &page.links[..page.links.partition_point(|link| link.before <= rank)];
            let Some(&PageLink { entry, before, link }) = earlier.last() else {
                return Ok(page.row(rank as usize));
            };
            rank -= before;
            if page.height > LEAF {
                self = Self::child(&page, entry);
            } else if let Some(beyond) = rank.checked_sub(link.pairs) {
                return Ok(page.row(entry + 1 + beyond as usize));
            } else {
                let (mut piece, mut row) = (Piece::open(&page, entry, &link, fetch)?, Vec::new());
                piece.next += rank as usize;
                piece.read(1, &mut row);
                return Ok(Row::new(&row));
            }
        }
    }

    /// The subtree of `height` in which `target` belongs, and the first pair after it.
    pub fn subtree_for(
        mut self,
        fetch: &dyn Fetch,
        height: usize,
        target: &[u64],
    ) -> Result<(Self, Option<Row>)> {
        let mut next = None;
        while self.height > height {
            let page = self.page(fetch)?;
            let index = page.child_for(target);
            if index + 1 < page.len {
                next = Some(page.row(index + 1));
            }
            self = Self::child(&page, index);
        }
        Ok((self, next))
    }
}

/// The unread values of a piece of a value list.
pub struct Piece {
    first: Row,
    shape: Shape,
    chunk: Arc<Chunk>,
    next: usize,
    end: usize,
}

impl Piece {
    /// The piece that `link`, of the leaf's `entry`, leads to.
    pub fn open(leaf: &Page, entry: usize, link: &Link, fetch: &dyn Fetch) -> Result<Self> {
        let chunk = fetch.chunk(link)?;
        let end = link.start.saturating_add(link.pairs);
        if chunk.width != leaf.shape.value || end > chunk.len() as u64 {
            return Err(fetch.corrupt(link.segment, "a value list does not match its link"));
        }
        let (next, end) = (link.start as usize, end as usize);
        Ok(Self { first: leaf.row(entry), shape: leaf.shape, chunk, next, end })
    }

    /// The values from `target` on, if the entry before `entry` is a piece of `target`'s key.
    fn around(
        leaf: &Page,
        entry: usize,
        fetch: &dyn Fetch,
        target: &[u64],
    ) -> Result<Option<Self>> {
        let (key, value) = target.split_at(leaf.shape.key);
        match leaf.links_from(entry.saturating_sub(1)).first() {
            Some(found) if found.entry + 1 == entry && leaf.compare(found.entry, key).is_eq() => {
                let mut piece = Self::open(leaf, found.entry, &found.link, fetch)?;
                piece.next += lower_bound(piece.values(), value.len(), value);
                Ok(Some(piece))
            }
            _ => Ok(None),
        }
    }

    /// Moves forward to `target` and says so, if that leaves values to read.
    fn seek(&mut self, target: &[u64]) -> bool {
        let ((key, value), values) = (target.split_at(self.shape.key), self.values());
        let last = values.rchunks_exact(value.len()).next();
        let is_within = same(&self.first, key) && last.is_some_and(|last| !less(last, value));
        if is_within {
            self.next += locate(values, value.len(), value);
        }
        is_within
    }

    pub fn len(&self) -> usize {
        self.end - self.next
    }

    fn values(&self) -> &[u64] {
        &self.chunk.values[self.next * self.shape.value..self.end * self.shape.value]
    }

    /// Appends up to `limit` rows to `out`.
    pub fn read(&mut self, limit: usize, out: &mut Vec<u64>) {
        let (count, from) = (self.len().min(limit), out.len());
        out.resize(from + count * self.shape.width(), 0);
        let (rows, values) = (&mut out[from..], self.values());
        match (self.shape.key, self.shape.value) {
            (1, 1) => join(rows, &self.first[..1], values, 1),
            (2, 2) => join(rows, &self.first[..2], values, 2),
            (2, 3) => join(rows, &self.first[..2], values, 3),
            (key, value) => join(rows, &self.first[..key], values, value),
        }
        self.next += count;
    }
}

/// Fills `rows` with `key` beside each of `values`. Constant widths unroll it.
#[inline(always)]
fn join(rows: &mut [u64], key: &[u64], values: &[u64], width: usize) {
    for (row, value) in rows.chunks_exact_mut(key.len() + width).zip(values.chunks_exact(width)) {
        row[..key.len()].copy_from_slice(key);
        row[key.len()..].copy_from_slice(value);
    }
}

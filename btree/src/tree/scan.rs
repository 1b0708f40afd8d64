//! Reads one tree forwards, a batch of rows at a time.

use std::sync::Arc;

use super::{Piece, Root};
use crate::Result;
use crate::page::{LEAF, Page, PageLink};
use crate::rows::{gallop, less};
use crate::segment::Fetch;

/// A seek may want a single row, and a long scan wants many, so batches grow between these.
const FIRST_BATCH: usize = 4;
const LARGEST_BATCH: usize = 512;

/// The branches from the root down, each with the child that a scan is in.
type Path = Vec<(Arc<Page>, usize)>;

pub struct Scan {
    path: Path,
    leaf: Arc<Page>,
    /// The leaf's first entry that has not been decoded.
    entry: usize,
    /// The rest of the entry before it, if that is a piece.
    rest: Rest,
    rows: Vec<u64>,
    /// The words of `rows` that have been consumed.
    consumed: usize,
    batch: usize,
}

enum Rest {
    Nothing,
    /// Only its first pair was read, from the leaf. A scan that ends there never loads the chunk.
    Unopened(PageLink),
    Open(Box<Piece>),
}

impl Scan {
    /// A scan of the rows from `start` on.
    pub fn new(root: Root, fetch: &dyn Fetch, start: &[u64]) -> Result<Self> {
        let (path, leaf) = Self::path_to_leaf(root, fetch, start)?;
        let mut scan = Self::before(path, leaf.page(fetch)?, start);
        scan.seek_in_leaf(fetch, start)?;
        Ok(scan)
    }

    /// The first step of [`Scan::new`]: the branches above the leaf for `start`, and that leaf.
    pub fn path_to_leaf(
        mut subtree: Root,
        fetch: &dyn Fetch,
        start: &[u64],
    ) -> Result<(Path, Root)> {
        let mut path = Vec::with_capacity(subtree.height - LEAF);
        while subtree.height > LEAF {
            let page = subtree.page(fetch)?;
            let child = page.child_for(start);
            subtree = Root::child(&page, child);
            path.push((page, child));
        }
        Ok((path, subtree))
    }

    /// The second step. The scan has no rows until [`Scan::seek_in_leaf`], and meanwhile the
    /// processor loads those that it will need.
    pub fn before(path: Path, leaf: Arc<Page>, start: &[u64]) -> Self {
        leaf.prefetch(start);
        let rows = Vec::with_capacity(4 * FIRST_BATCH * start.len());
        Self { path, leaf, entry: 0, rest: Rest::Nothing, rows, consumed: 0, batch: 0 }
    }

    /// The next rows. There is at least one until the tree ends.
    #[inline]
    pub fn rows(&self) -> &[u64] {
        &self.rows[self.consumed..]
    }

    /// Moves past the first `words` of [`Scan::rows`].
    #[inline]
    pub fn consume(&mut self, fetch: &dyn Fetch, words: usize) -> Result<()> {
        self.consumed += words;
        if self.consumed < self.rows.len() { Ok(()) } else { self.refill(fetch) }
    }

    /// Moves forward to the first row that is not less than `target`.
    pub fn seek(&mut self, fetch: &dyn Fetch, target: &[u64]) -> Result<()> {
        let (rows, width) = (self.rows(), target.len());
        if rows.is_empty() {
            return Ok(());
        }
        if !less(&rows[rows.len() - width..], target) {
            return self.consume(fetch, gallop(rows, width, target) * width);
        }
        if let Rest::Open(piece) = &mut self.rest
            && piece.seek(target)
        {
            self.batch = FIRST_BATCH;
            return self.refill(fetch);
        }
        let is_left = |(branch, child): &(Arc<Page>, usize)| {
            child + 1 < branch.len && branch.compare(child + 1, target).is_le()
        };
        if let Some(depth) = self.path.iter().position(is_left) {
            self.path.truncate(depth + 1);
            let (branch, child) = &mut self.path[depth];
            *child = branch.child_for(target);
            let subtree = Root::child(branch, *child);
            self.leaf = descend(&mut self.path, subtree, fetch, Some(target))?;
            self.entry = 0;
        }
        self.seek_in_leaf(fetch, target)
    }

    /// Moves to the first row that is not less than `target`, which belongs in the scan's leaf.
    pub fn seek_in_leaf(&mut self, fetch: &dyn Fetch, target: &[u64]) -> Result<()> {
        self.entry = self.leaf.lower_bound(self.entry, target);
        self.rest = match Piece::around(&self.leaf, self.entry, fetch, target)? {
            Some(piece) => Rest::Open(Box::new(piece)),
            None => Rest::Nothing,
        };
        self.batch = FIRST_BATCH;
        self.refill(fetch)
    }

    fn refill(&mut self, fetch: &dyn Fetch) -> Result<()> {
        let limit = self.batch;
        self.batch = LARGEST_BATCH.min(4 * limit);
        self.rows.clear();
        self.consumed = 0;

        if let Rest::Unopened(PageLink { entry, link, .. }) = &self.rest {
            let mut piece = Piece::open(&self.leaf, *entry, link, fetch)?;
            piece.next += 1;
            self.rest = Rest::Open(Box::new(piece));
        }
        if let Rest::Open(piece) = &mut self.rest
            && piece.len() > 0
        {
            piece.read(limit, &mut self.rows);
            return Ok(());
        }
        self.rest = Rest::Nothing;

        if self.entry == self.leaf.len && !self.next_leaf(fetch)? {
            return Ok(());
        }
        let mut end = self.leaf.len.min(self.entry + limit);
        if let Some(link) = self.leaf.links_from(self.entry).first().filter(|l| l.entry < end) {
            end = link.entry + 1;
            self.rest = Rest::Unopened(*link);
        }
        self.leaf.unpack(self.entry..end, &mut self.rows);
        self.entry = end;
        Ok(())
    }

    fn next_leaf(&mut self, fetch: &dyn Fetch) -> Result<bool> {
        while let Some((branch, child)) = self.path.last_mut() {
            if *child + 1 < branch.len {
                *child += 1;
                let subtree = Root::child(branch, *child);
                self.leaf = descend(&mut self.path, subtree, fetch, None)?;
                self.entry = 0;
                return Ok(true);
            }
            self.path.pop();
        }
        Ok(false)
    }
}

/// Extends `path` to the leaf for `target`, or to the first leaf, and returns that leaf.
fn descend(
    path: &mut Path,
    mut subtree: Root,
    fetch: &dyn Fetch,
    target: Option<&[u64]>,
) -> Result<Arc<Page>> {
    loop {
        let page = subtree.page(fetch)?;
        if page.height == LEAF {
            return Ok(page);
        }
        let child = target.map_or(0, |target| page.child_for(target));
        subtree = Root::child(&page, child);
        path.push((page, child));
    }
}

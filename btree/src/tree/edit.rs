//! Merges a sorted change into a tree, writing new pages only along the paths that it touches.

use std::collections::BTreeSet;
use std::ops::Range;

use super::builder::Builder;
use super::{Piece, Root};
use crate::Result;
use crate::delta::{DeltaSlice, without};
use crate::entries::Entries;
use crate::page::{LEAF, Link, Page, PageLink};
use crate::rows::{Row, Shape, gallop, less, lower_bound, same};
use crate::segment::Writer;
use crate::union::union;

/// One leaf can link to millions of values, so it is merged about this many chunks at a time.
const CHUNKS_PER_STRETCH: usize = 8;

/// A part of a leaf that is being merged.
#[derive(Default)]
struct Stretch {
    /// Its entries, with the pieces that must be rewritten spelled out.
    rows: Vec<u64>,
    /// The keys of those pieces, each once.
    listed_keys: Vec<u64>,
    /// The other pieces, with their first rows.
    kept: Vec<(Row, Link)>,
}

/// How to make a changed copy of a tree.
#[derive(Clone, Copy)]
pub struct Edit<'a> {
    pub shape: Shape,
    pub promotion_threshold: usize,
    /// Segments that the copy must not need.
    pub vacate: &'a BTreeSet<u64>,
}

impl Edit<'_> {
    pub fn new(shape: Shape, promotion_threshold: usize) -> Self {
        static NO_SEGMENTS: BTreeSet<u64> = BTreeSet::new();
        Self { shape, promotion_threshold, vacate: &NO_SEGMENTS }
    }

    /// For trees of removes and of blob blocks, whose values are no key's list.
    pub fn without_lists(self) -> Self {
        Self { promotion_threshold: usize::MAX, ..self }
    }

    /// Replaces `root` with a copy that has `delta` applied.
    pub fn apply(
        &self,
        writer: &mut Writer,
        root: &mut Option<Root>,
        delta: DeltaSlice,
    ) -> Result<()> {
        let mut builder = Builder::new(self.shape);
        match *root {
            Some(old) if delta.is_empty() && !self.must_move(writer, old)? => return Ok(()),
            Some(old) => self.rewrite(writer, &mut builder, old, delta)?,
            None => {
                let entries = Entries { rows: delta.inserts.to_vec(), ..Entries::new(self.shape) };
                self.promote(writer, &mut builder, &entries, &[])?;
            }
        }
        *root = builder.finish(writer)?;
        Ok(())
    }

    fn rewrite(
        &self,
        writer: &mut Writer,
        builder: &mut Builder,
        subtree: Root,
        mut delta: DeltaSlice,
    ) -> Result<()> {
        let page = subtree.take_page(writer)?;
        if page.height == LEAF {
            return self.merge_leaf(writer, builder, &page, delta);
        }
        let width = self.shape.width();
        let mut firsts = Vec::new();
        page.unpack(0..page.len, &mut firsts);
        for (index, first) in firsts.chunks_exact(width).enumerate() {
            let child = Root::child(&page, index);
            let part =
                delta.take_before(firsts.get((index + 1) * width..(index + 2) * width), width);
            if part.is_empty() && !self.must_move(writer, child)? {
                self.keep(writer, builder, first, child)?;
            } else {
                self.rewrite(writer, builder, child, part)?;
            }
        }
        Ok(())
    }

    /// Adds an old subtree, and rewrites no more of it than an underfull page before it needs.
    pub(super) fn keep(
        &self,
        writer: &mut Writer,
        builder: &mut Builder,
        first: &[u64],
        subtree: Root,
    ) -> Result<()> {
        match builder.try_push_subtree(writer, first, subtree)? {
            true => Ok(()),
            false => self.rewrite(writer, builder, subtree, DeltaSlice::default()),
        }
    }

    /// Whether any of `subtree` is in a segment to be vacated.
    fn must_move(&self, writer: &Writer, subtree: Root) -> Result<bool> {
        let Link { oldest, segment, .. } = subtree.link;
        match self.vacate.range(oldest..=segment).next_back() {
            None => return Ok(false),
            Some(&newest) if newest == segment => return Ok(true),
            Some(_) => {}
        }
        let page = subtree.page(writer)?;
        for (index, PageLink { link, .. }) in page.links.iter().enumerate() {
            if self.vacate.contains(&link.segment)
                || page.height > LEAF && self.must_move(writer, Root::child(&page, index))?
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn merge_leaf(
        &self,
        writer: &mut Writer,
        builder: &mut Builder,
        leaf: &Page,
        mut delta: DeltaSlice,
    ) -> Result<()> {
        let width = self.shape.width();
        let most_words = CHUNKS_PER_STRETCH * writer.sizes.chunk_values * width;
        let (mut stretch, mut next) = (Stretch::default(), 0);
        for &PageLink { entry, link, .. } in &leaf.links {
            let first = leaf.row(entry);
            leaf.unpack(next..entry, &mut stretch.rows);
            next = entry + 1;
            if stretch.rows.len() >= most_words {
                let part = delta.take_before(Some(&first), width);
                self.merge_stretch(writer, builder, std::mem::take(&mut stretch), part)?;
            }
            if self.vacate.contains(&link.segment) || self.touches(delta, leaf, entry, &first) {
                let mut piece = Piece::open(leaf, entry, &link, writer)?;
                piece.read(usize::MAX, &mut stretch.rows);
                writer.release(link.segment, link.bytes)?;
                if !stretch.listed_keys.ends_with(&first[..self.shape.key]) {
                    stretch.listed_keys.extend_from_slice(&first[..self.shape.key]);
                }
            } else {
                stretch.rows.extend_from_slice(&first);
                stretch.kept.push((first, link));
            }
        }
        leaf.unpack(next..leaf.len, &mut stretch.rows);
        self.merge_stretch(writer, builder, stretch, delta)
    }

    fn merge_stretch(
        &self,
        writer: &mut Writer,
        builder: &mut Builder,
        old: Stretch,
        delta: DeltaSlice,
    ) -> Result<()> {
        let width = self.shape.width();
        let rows = union(&without(&old.rows, delta.removes, width), delta.inserts, width);
        let place = |(first, link): &(Row, Link)| (lower_bound(&rows, width, first), *link);
        let links = old.kept.iter().map(place).collect();
        let entries = Entries { shape: self.shape, rows, links };
        self.promote(writer, builder, &entries, &old.listed_keys)
    }

    /// Whether `delta` has a row within the piece at `entry`, or right after it in its list.
    fn touches(&self, delta: DeltaSlice, leaf: &Page, entry: usize, first: &[u64]) -> bool {
        let width = self.shape.width();
        [delta.removes, delta.inserts].into_iter().any(|rows| {
            rows.chunks_exact(width).nth(lower_bound(rows, width, first)).is_some_and(|row| {
                same(row, &first[..self.shape.key])
                    && (entry + 1 == leaf.len || less(row, &leaf.row(entry + 1)))
            })
        })
    }

    /// Adds `entries` to `builder`, and moves values out to lists: those of keys above the threshold
    /// if the leaf overflows, and those just taken from lists. The latter stay in the leaf once they
    /// are down to half of the threshold, so that a key near it does not move to and fro.
    pub(super) fn promote(
        &self,
        writer: &mut Writer,
        builder: &mut Builder,
        entries: &Entries,
        listed_keys: &[u64],
    ) -> Result<()> {
        let (key_width, threshold) = (self.shape.key, self.promotion_threshold);
        let most = writer.sizes.page_entries;
        let mut overflows = None;

        let mut copied = 0;
        let mut was_relisted = vec![false; listed_keys.len() / key_width];
        let shortest = if listed_keys.is_empty() { threshold } else { threshold / 2 };
        for run in runs(entries, shortest.saturating_add(1)) {
            let key = &entries.row(run.start)[..key_width];
            let index = lower_bound(listed_keys, key_width, key);
            if listed_keys.chunks_exact(key_width).nth(index).is_some_and(|k| same(k, key)) {
                was_relisted[index] = true;
            } else if run.len() > threshold
                && *overflows.get_or_insert_with(|| entries.fit(0, most).to < entries.len())
            {
                writer.activity.promotions += 1;
            } else {
                continue;
            }
            builder.push_entries(writer, entries, copied..run.start)?;
            copied = run.end;
            let piece_len = run.len().div_ceil(run.len().div_ceil(writer.sizes.chunk_values));
            for rows in entries.rows_in(run).chunks(piece_len * self.shape.width()) {
                let link = writer.put_piece(self.shape, rows)?;
                builder.push_piece(&rows[..self.shape.width()], link);
            }
        }
        for (key, _) in listed_keys.chunks_exact(key_width).zip(was_relisted).filter(|one| !one.1) {
            let entry = lower_bound(&entries.rows, self.shape.width(), key);
            let is_in_leaf = entry < entries.len()
                && same(entries.row(entry), key)
                && entries.links_in(entry..entry + 1).is_empty();
            writer.activity.demotions += u64::from(is_in_leaf);
        }
        builder.push_entries(writer, entries, copied..entries.len())
    }
}

/// The stretches of at least `shortest` entries that share a key and have no link.
fn runs(entries: &Entries, shortest: usize) -> Vec<Range<usize>> {
    let (key_width, width) = (entries.shape.key, entries.shape.width());
    let mut runs = Vec::new();
    let mut start = 0;
    for end in entries.links.iter().map(|&(entry, _)| entry).chain([entries.len()]) {
        while end.saturating_sub(start) >= shortest {
            // Any long enough run that starts at or before the probe includes it.
            let probe = start + shortest - 1;
            let key = &entries.row(probe)[..key_width];
            let halfway = probe - shortest / 2;
            if !same(entries.row(halfway), key) {
                start = halfway + 1;
                continue;
            }
            let first = start + lower_bound(entries.rows_in(start..probe), width, key);
            let after = match Row::new(key).successor() {
                Some(next_key) => gallop(entries.rows_in(probe + 1..end), width, &next_key),
                None => end - probe - 1,
            };
            start = probe + 1 + after;
            if start - first >= shortest {
                runs.push(first..start);
            }
        }
        start = end + 1;
    }
    runs
}

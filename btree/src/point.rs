//! Reads the few rows of one key, without setting up a scan of each layer.

use std::sync::Arc;

use crate::Result;
use crate::filter::Mark;
use crate::layers::TreeLayers;
use crate::page::{LEAF, Page};
use crate::rows::{MAX_WIDTH, Span, at, compare, less, locate, unrolled};
use crate::segment::Segments;
use crate::tree::Root;

/// A scan is the cheaper way to read more rows than this.
const MOST_ROWS: usize = 24;

/// Where the rows of a span can be in one tree.
enum Place {
    Nowhere,
    /// In this leaf, which is under that branch unless it is the root.
    Leaf(Arc<Page>, Option<Arc<Page>>),
    SeveralLeaves,
}

/// Fills `out` with all the rows of `span`, and says so, if that is simple: they share their first
/// word and are few, and no layer has them in a value list, among removes or in several leaves.
pub fn read(
    segments: &Segments,
    tree: &TreeLayers,
    span: &Span,
    out: &mut Vec<u64>,
) -> Result<bool> {
    let (Some(word), Some(end)) = (span.first_word(), &span.end) else { return Ok(false) };
    let (mark, width) = (Mark::of(word), span.start.len());
    unrolled!(width => read_of_width(segments, tree, &mark, &span.start[..width], &end[..width], out))
}

#[inline(always)]
fn read_of_width(
    segments: &Segments,
    tree: &TreeLayers,
    mark: &Mark,
    start: &[u64],
    end: &[u64],
    out: &mut Vec<u64>,
) -> Result<bool> {
    // All the leaves are found before any is searched, so that their cache misses overlap.
    let (width, mut leaves) = (start.len(), Vec::new());
    for (root, removes) in tree.stored.roots() {
        match place(segments, root, mark, start, end)? {
            Place::Nowhere => {}
            Place::Leaf(leaf, branch) => leaves.push((leaf, branch, removes)),
            Place::SeveralLeaves => return Ok(false),
        }
    }
    out.reserve(8 * width);
    for run in tree.runs.iter().filter(|run| !run.filter.excludes(mark)) {
        let before = out.len();
        for (rows, removes) in [(&run.removes, true), (&run.inserts, false)] {
            let rows = rows[locate(rows, width, start) * width..].chunks_exact(width);
            for row in rows.take_while(|row| less(row, end)) {
                if removes || !insert(out, row) {
                    return Ok(false);
                }
            }
        }
        if out.len() == before {
            run.count_lookups(segments, 1, width)?;
        }
    }
    for (leaf, branch, removes) in leaves {
        let (first, mut row) = (leaf.lower_bound(0, start), [0; MAX_WIDTH]);
        let (mut entry, row) = (first, &mut row[..width]);
        while entry < leaf.len && leaf.compare(entry, end).is_lt() {
            leaf.read_row(entry, row);
            if removes || !insert(out, row) {
                return Ok(false);
            }
            entry += 1;
        }
        // A piece of a list that starts before the span may reach into it.
        let pieces = leaf.links_from(first.saturating_sub(1)).iter();
        let mut pieces = pieces.take_while(|piece| piece.entry < entry);
        if pieces.any(|piece| leaf.compare(piece.entry, &start[..leaf.shape.key]).is_ge()) {
            return Ok(false);
        }
        if let Some(branch) = branch.filter(|_| entry == first) {
            segments.count_lookups(&branch, 1)?;
        }
    }
    Ok(true)
}

#[inline(always)]
fn place(
    segments: &Segments,
    root: Root,
    mark: &Mark,
    start: &[u64],
    end: &[u64],
) -> Result<Place> {
    let (mut page, mut branch) = (root.page(segments)?, None);
    while page.height > LEAF {
        page.prefetch_link(start);
        if page.filter.excludes(mark) {
            return Ok(Place::Nowhere);
        }
        let child = page.child_for(start);
        page.prefetch_child(child);
        if child + 1 < page.len && page.compare(child + 1, end).is_lt() {
            return Ok(Place::SeveralLeaves);
        }
        let below = Root::child(&page, child).page(segments)?;
        page.found_child(child, &below);
        branch = Some(std::mem::replace(&mut page, below));
    }
    page.prefetch(start);
    Ok(Place::Leaf(page, branch))
}

/// Puts `row` in its place among the sorted `rows`, unless they are too many.
#[inline(always)]
fn insert(rows: &mut Vec<u64>, row: &[u64]) -> bool {
    let (width, count) = (row.len(), rows.len() / row.len());
    let greater = (0..count).rev().take_while(|&index| less(row, at(rows, width, index))).count();
    let index = count - greater;
    if index == 0 || compare(row, at(rows, width, index - 1)).is_ne() {
        rows.extend_from_slice(row);
        if greater > 0 {
            rows.copy_within(index * width..count * width, (index + 1) * width);
            rows[index * width..][..width].copy_from_slice(row);
        }
    }
    count < MOST_ROWS
}

//! Reads a range from its end, as a series of windows that are each read forwards.
//!
//! The counts in the branches tell where a window must start to hold so many rows of a layer. One
//! merge then serves both directions, and pages and lists are only ever decoded in order.

use std::sync::Arc;

use crate::Result;
use crate::cursor::Merge;
use crate::layers::TreeLayers;
use crate::rows::{Row, Span, at, less};
use crate::segment::Segments;

/// The most rows that a window takes from one layer.
const LONGEST_STRIDE: usize = 4096;

/// The last `limit` rows of `span`, greatest first.
pub fn last_rows(
    segments: &Arc<Segments>,
    tree: &Arc<TreeLayers>,
    mut span: Span,
    limit: usize,
) -> Result<Vec<u64>> {
    let width = tree.stored.shape.width();
    let layers = tree.stored.roots().count() + tree.runs.len();
    let mut stride = limit.div_ceil(layers.max(1)).min(LONGEST_STRIDE);
    let (mut rows, mut window) = (Vec::new(), Vec::new());
    while rows.len() / width < limit && span.ends_after(&span.start) {
        let start = window_start(segments, tree, &span, stride)?;
        window.clear();
        Merge::new(segments.clone(), Ok(Some(tree)), Span { start, ..span })
            .read(usize::MAX, &mut window)?;
        let wanted = limit - rows.len() / width;
        rows.extend(window.rchunks_exact(width).take(wanted).flatten());
        span.end = Some(start);
        // Doubling crosses a long stretch of removed rows in few windows.
        stride = LONGEST_STRIDE.min(2 * stride);
    }
    Ok(rows)
}

/// The least row from which no layer inserts more than `stride` rows before the end of `span`.
/// Removes need no bound of their own, as each hides one of those inserts.
fn window_start(segments: &Segments, tree: &TreeLayers, span: &Span, stride: usize) -> Result<Row> {
    let width = tree.stored.shape.width();
    let mut start = span.start;
    let mut offer = |row: &[u64]| {
        if less(&start, row) && span.ends_after(row) {
            start = Row::new(row);
        }
    };
    for (root, _) in tree.stored.roots().filter(|(_, removes)| !removes) {
        let end = span.end.map_or(Ok(root.link.pairs), |end| root.rank(segments, &end))?;
        if let Some(rank) = end.checked_sub(stride as u64) {
            offer(&root.select(segments, rank)?);
        }
    }
    for run in &tree.runs {
        if let Some(index) = span.count_before_end(&run.inserts, width).checked_sub(stride) {
            offer(at(&run.inserts, width, index));
        }
    }
    Ok(start)
}

//! Decides which level of a tree each buffered row is merged into.
//!
//! Merging a few rows into each leaf of a large tree rewrites all of it. So a tree has smaller
//! trees above it, which absorb scattered changes. A level that is over its capacity hands one
//! range down per checkpoint, and sweeps the key space in turn, so the range that it hands down is
//! its densest. Rows that are dense already, as appends are, pass through every level.

use std::borrow::Cow;

use crate::Result;
use crate::delta::{Delta, DeltaSlice};
use crate::manifest::{Level, StoredTree};
use crate::page::LEAF;
use crate::rows::{Row, Span, at, same, union};
use crate::segment::{Fetch, Writer};
use crate::tree::{Edit, Root, Scan, pairs};

/// Each level holds this many times more than the one above it.
const GROWTH: u64 = 8;
/// A change goes straight into a bottom leaf that holds at most this many pairs for each row of it.
const DENSE: u64 = 4;
/// A dense change takes down at most this many of a level's rows for each of its own.
const CARRIED: u64 = 4;
/// A remove takes this much of a level's capacity, as it slows reads until it meets its pair.
const REMOVE_WEIGHT: u64 = 4;

/// Merges `delta` into `tree`.
pub fn merge(
    writer: &mut Writer,
    edit: Edit,
    tree: &mut StoredTree,
    delta: Cow<Delta>,
) -> Result<()> {
    let width = tree.shape.width();
    let capacities: Vec<u64> =
        std::iter::successors(Some(pairs(tree.bottom()) / GROWTH), |room| Some(room / GROWTH))
            .take_while(|&room| room >= writer.sizes.level_pairs as u64)
            .collect();
    let depth = tree.levels.len().max(capacities.len() + 1);
    tree.levels.resize(depth, Level::empty(tree.shape));

    let mut dense = Vec::new();
    if let Some(bottom) = tree.bottom().filter(|_| !capacities.is_empty()) {
        find_dense(writer, bottom, Span::all(width), delta.as_slice(), &mut dense)?;
    }

    let most_carried = CARRIED * (delta.words() / width) as u64 + writer.sizes.level_pairs as u64;
    let mut falling = delta;
    for (index, level) in tree.levels.iter_mut().enumerate().skip(1).rev() {
        let capacity = capacities.get(index - 1).copied().unwrap_or(0);
        dense = affordable(writer, level, dense, most_carried)?;
        let mut passing = dense.clone();
        passing.extend(overflow(writer, level, capacity, weight_outside(&falling, &dense, width))?);
        let passing = coalesce(passing);
        if level.is_empty() && weight_outside(&falling, &passing, width) == 0 {
            continue;
        }
        let (through, staying) = falling.partition(&passing, width);
        let leaving = Delta {
            removes: read(writer, level.removes, &passing)?,
            inserts: read(writer, level.inserts, &passing)?,
        };
        update(writer, edit, level, &staying, &leaving)?;
        writer.activity.pairs_moved_down += (leaving.words() / width) as u64;
        falling = Cow::Owned(leaving.then(&through, width));
        writer.end_of_level()?;
    }
    edit.apply(writer, &mut tree.levels[0].inserts, falling.as_slice())?;
    while tree.levels.pop_if(|level| level.is_empty()).is_some() {}
    writer.end_of_level()
}

fn weight(inserts: u64, removes: u64) -> u64 {
    inserts.saturating_add(removes.saturating_mul(REMOVE_WEIGHT))
}

/// The weight of the rows of `delta` outside `spans`.
fn weight_outside(delta: &Delta, spans: &[Span], width: usize) -> u64 {
    let of = |part: DeltaSlice| {
        weight((part.inserts.len() / width) as u64, (part.removes.len() / width) as u64)
    };
    let mut rest = delta.as_slice();
    let mut outside = 0;
    for span in spans {
        outside += of(rest.take_before(Some(&span.start), width));
        rest.take_before(span.end.as_deref(), width);
    }
    outside + of(rest)
}

/// Appends the spans of the leaves under `subtree` that `delta` changes densely.
fn find_dense(
    fetch: &dyn Fetch,
    subtree: Root,
    span: Span,
    mut delta: DeltaSlice,
    dense: &mut Vec<Span>,
) -> Result<()> {
    let width = subtree.shape.width();
    if delta.is_empty() {
        return Ok(());
    }
    if subtree.height == LEAF {
        if (delta.words() / width) as u64 * DENSE >= subtree.link.pairs {
            match dense.last_mut() {
                Some(last) if last.end == Some(span.start) => last.end = span.end,
                _ => dense.push(span),
            }
        }
        return Ok(());
    }
    let page = subtree.page(fetch)?;
    let mut start = span.start;
    for index in 0..page.len {
        let end = if index + 1 < page.len { Some(page.row(index + 1)) } else { span.end };
        let part = delta.take_before(end.as_deref(), width);
        find_dense(fetch, Root::child(&page, index), Span { start, end }, part, dense)?;
        start = end.unwrap_or(start);
    }
    Ok(())
}

/// Some of `spans`, in which `level` has at most `budget` rows in all.
///
/// Rows that pass through a level take its own rows in their span along, in memory. Slow appends
/// can heap a whole level over one leaf, and those rows must wait for the sweep.
fn affordable(
    fetch: &dyn Fetch,
    level: &Level,
    spans: Vec<Span>,
    mut budget: u64,
) -> Result<Vec<Span>> {
    if pairs(level.inserts).saturating_add(pairs(level.removes)) <= budget {
        return Ok(spans);
    }
    let mut kept = Vec::new();
    for span in spans {
        let count = |root: Option<Root>| root.map_or(Ok(0), |root| root.count(fetch, &span));
        let held = count(level.inserts)?.saturating_add(count(level.removes)?);
        if let Some(left) = budget.checked_sub(held) {
            budget = left;
            kept.push(span);
        }
    }
    Ok(kept)
}

/// The range that must leave `level` to make room for rows of weight `arriving`.
fn overflow(
    writer: &Writer,
    level: &mut Level,
    capacity: u64,
    arriving: u64,
) -> Result<Option<Span>> {
    let everything = Span::all(level.sweep.len());
    if arriving >= capacity {
        return Ok(Some(everything));
    }
    let load = weight(pairs(level.inserts), pairs(level.removes)).saturating_add(arriving);
    if load <= capacity {
        return Ok(None);
    }
    // Enough to be worth a visit to the next level, and in proportion to this checkpoint.
    let least = (capacity / 4).min(writer.sizes.level_pairs as u64).max(1);
    let amount = (load - capacity).clamp(least, 2 * arriving + 4 * least);
    let ends = [
        row_after(writer, level.inserts, &level.sweep, amount)?,
        row_after(writer, level.removes, &level.sweep, amount.div_ceil(REMOVE_WEIGHT))?,
    ];
    let end = ends.into_iter().flatten().min_by(|a, b| a[..].cmp(b));
    let start = std::mem::replace(&mut level.sweep, end.unwrap_or(everything.start));
    Ok(Some(Span { start, end }))
}

/// The row that follows the first `count` rows from `start` on.
fn row_after(
    fetch: &dyn Fetch,
    root: Option<Root>,
    start: &[u64],
    count: u64,
) -> Result<Option<Row>> {
    let Some(root) = root else { return Ok(None) };
    let mut scan = Scan::new(root, fetch, start)?;
    let (width, mut count) = (start.len(), count as usize);
    loop {
        match scan.rows().len() / width {
            0 => return Ok(None),
            batch if count < batch => return Ok(Some(Row::new(at(scan.rows(), width, count)))),
            batch => {
                count -= batch;
                scan.consume(fetch, batch * width)?;
            }
        }
    }
}

/// Sorts spans and joins those that overlap.
fn coalesce(mut spans: Vec<Span>) -> Vec<Span> {
    spans.sort_by(|a, b| a.start[..].cmp(&b.start));
    spans.dedup_by(|next, last| {
        let overlaps = last.ends_after(&next.start);
        if overlaps && last.end.is_some_and(|end| next.ends_after(&end)) {
            last.end = next.end;
        }
        overlaps
    });
    spans
}

fn read(fetch: &dyn Fetch, root: Option<Root>, spans: &[Span]) -> Result<Vec<u64>> {
    let mut rows = Vec::new();
    if let (Some(root), Some(first)) = (root, spans.first()) {
        let mut scan = Scan::new(root, fetch, &first.start)?;
        spans.iter().try_for_each(|span| scan.read(fetch, span, &mut rows))?;
    }
    Ok(rows)
}

/// Takes `leaving` out of `level` and adds `staying`, whose rows cancel their opposites there.
fn update(
    writer: &mut Writer,
    edit: Edit,
    level: &mut Level,
    staying: &Delta,
    leaving: &Delta,
) -> Result<()> {
    let width = edit.shape.width();
    let (undone_inserts, new_removes) = split_by_presence(writer, level.inserts, &staying.removes)?;
    let (undone_removes, new_inserts) = split_by_presence(writer, level.removes, &staying.inserts)?;

    let removes = &union(&leaving.inserts, &undone_inserts, width);
    edit.apply(writer, &mut level.inserts, DeltaSlice { removes, inserts: &new_inserts })?;
    let removes = &union(&leaving.removes, &undone_removes, width);
    let delta = DeltaSlice { removes, inserts: &new_removes };
    edit.without_lists().apply(writer, &mut level.removes, delta)
}

/// The `rows` that are in the tree, and those that are not.
fn split_by_presence(
    fetch: &dyn Fetch,
    root: Option<Root>,
    rows: &[u64],
) -> Result<(Vec<u64>, Vec<u64>)> {
    let Some(root) = root.filter(|_| !rows.is_empty()) else {
        return Ok((Vec::new(), rows.to_vec()));
    };
    let width = root.shape.width();
    let (mut present, mut absent) = (Vec::new(), Vec::new());
    let mut scan = Scan::new(root, fetch, &rows[..width])?;
    for row in rows.chunks_exact(width) {
        scan.seek(fetch, row)?;
        let found = !scan.rows().is_empty() && same(scan.rows(), row);
        if found { &mut present } else { &mut absent }.extend_from_slice(row);
    }
    Ok((present, absent))
}

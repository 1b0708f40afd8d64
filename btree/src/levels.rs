//! Takes each buffered row to a level of its tree, and carries out merges of levels.
//!
//! Merging a few rows into each leaf of a large tree rewrites all of it. So scattered changes make
//! a new level, which merges with others when the [`Policy`] says so. Appends and dense removes
//! touch few leaves, and go straight to where they belong.

use crate::Result;
use crate::delta::{Delta, DeltaSlice};
use crate::manifest::{Level, StoredTree};
use crate::policy::Policy;
use crate::rows::{Row, Span, same};
use crate::segment::{Fetch, Writer};
use crate::tree::{Append, Drain, Edit, Root, Scan};
use crate::window::{Side, WINDOW_ROWS, Window, net, sides};

/// A tree of one level is edited in place while it has fewer than this many times `level_pairs`.
const SMALL_TREE: u64 = 8;
/// Removes are dense where the tree has at most this many rows for each of them.
const DENSE: u64 = 4;
/// A checkpoint takes a merge further by this many rows for each that it brings to the tree,
const PACE: u64 = 8;
/// or by this many times `level_pairs` if that is more.
const LEAST_STEP: u64 = 128;

/// The buffered changes of one tree, on their way into its levels.
pub struct Arrival<'a> {
    edit: Edit<'static>,
    policy: Policy,
    /// Oldest first.
    runs: Vec<DeltaSlice<'a>>,
    /// The parts of the runs that lie beyond all that the tree holds.
    appended: Vec<DeltaSlice<'a>>,
    /// The most rows that each merge may write.
    budget: u64,
    in_place: bool,
}

impl<'a> Arrival<'a> {
    pub fn new(
        writer: &Writer,
        edit: Edit<'static>,
        policy: Policy,
        tree: &StoredTree,
        mut runs: Vec<DeltaSlice<'a>>,
    ) -> Result<Self> {
        let (width, level_pairs) = (tree.shape.width(), writer.sizes.level_pairs as u64);
        let arriving = rows_of(&runs, width);
        let budget = (PACE * arriving).max(LEAST_STEP * level_pairs);
        let in_place = matches!(&tree.levels[..], [only]
            if only.rows().max(arriving) < SMALL_TREE * level_pairs);
        let mut appended = Vec::new();
        if !in_place && let Some(end) = end_of(writer, tree)? {
            let mut beyond = runs.clone();
            let within = beyond.iter_mut().map(|run| run.take_before(Some(&end), width)).collect();
            if DENSE * rows_of(&beyond, width) >= arriving.max(1) {
                (runs, appended) = (within, beyond);
            }
        }
        Ok(Self { edit, policy, runs, appended, budget, in_place })
    }

    /// Whether all of it is appended.
    pub fn only_appends(&self) -> bool {
        self.runs.iter().all(|run| run.is_empty())
    }

    /// The bytes that [`Arrival::merge`] holds in memory as one change. The rest is streamed.
    pub fn gathered_bytes(&self) -> usize {
        let words = self.runs.iter().map(|run| run.words()).sum::<usize>();
        if self.in_place || self.has_removes() { words * size_of::<u64>() } else { 0 }
    }

    fn has_removes(&self) -> bool {
        self.runs.iter().any(|run| !run.removes.is_empty())
    }

    /// The first step: adds the rows beyond the tree's end to its lowest level that can take them.
    pub fn append(&self, writer: &mut Writer, tree: &mut StoredTree) -> Result<()> {
        if self.appended.is_empty() {
            return Ok(());
        }
        if tree.levels.is_empty() {
            tree.levels.push(Level::default());
        }
        // The target of a merge is still waiting for lesser rows.
        let index = usize::from(tree.levels.get(1).is_some_and(|level| level.draining));
        let target = &mut tree.levels[index];
        Pour { edit: self.edit, target, is_bottom: true, sources: &mut [], runs: &self.appended }
            .run(writer, u64::MAX)?;
        tree.drop_empty_levels();
        Ok(())
    }

    /// The second step: adds the other rows, and takes each merge that is under way further.
    pub fn merge(&self, writer: &mut Writer, tree: &mut StoredTree) -> Result<()> {
        let (edit, width) = (self.edit, tree.shape.width());
        if self.gathered_bytes() == 0 {
            self.add_level(writer, tree, &self.runs)?;
        } else {
            let mut delta = net(self.runs.iter().copied(), width);
            if self.in_place {
                edit.apply(writer, &mut tree.levels[0].inserts, delta.as_slice())?;
            } else {
                remove_dense(writer, edit, tree, &mut delta)?;
                self.add_level(writer, tree, &[delta.as_slice()])?;
            }
        }
        if let Some(first) = self.policy.first_overdue(tree) {
            tree.start_merge(first);
        }
        let mut index = 0;
        while let Some((target, above)) = tree.levels[index..].split_first_mut() {
            let count = above.iter().take_while(|level| level.draining).count();
            if count > 0 {
                let (sources, is_bottom) = (&mut above[..count], index == 0);
                Pour { edit, target, is_bottom, sources, runs: &[] }.run(writer, self.budget)?;
                writer.end_of_level();
            }
            index += 1 + count;
        }
        tree.drop_empty_levels();
        writer.end_of_level();
        Ok(())
    }

    /// Makes a level of `runs` and of the levels that they outgrow, or starts to.
    fn add_level(
        &self,
        writer: &mut Writer,
        tree: &mut StoredTree,
        runs: &[DeltaSlice],
    ) -> Result<()> {
        tree.drop_empty_levels();
        let (edit, width) = (self.edit, tree.shape.width());
        let arriving = rows_of(runs, width);
        if arriving == 0 {
            return Ok(());
        }
        let removes = runs.iter().map(|run| (run.removes.len() / width) as u64).sum();
        let first =
            self.policy.first_to_absorb(tree, arriving, removes, writer.sizes.level_pairs as u64);
        let first = first.unwrap_or(tree.levels.len());
        let rows = tree.levels[first..].iter().map(Level::rows).fold(arriving, u64::saturating_add);
        let kept = if rows <= self.budget { first } else { tree.levels.len() };
        let (mut level, sources) = (Level::default(), &mut tree.levels.split_off(kept));
        Pour { edit, target: &mut level, is_bottom: kept == 0, sources, runs }
            .run(writer, u64::MAX)?;
        tree.levels.push(level);
        if first < kept {
            tree.start_merge(first);
        }
        writer.end_of_level();
        Ok(())
    }
}

fn rows_of(runs: &[DeltaSlice], width: usize) -> u64 {
    runs.iter().map(|run| (run.words() / width) as u64).sum()
}

/// The least row that is greater than all in the tree's levels, if there is such a row.
fn end_of(fetch: &dyn Fetch, tree: &StoredTree) -> Result<Option<Row>> {
    let mut end = Row::zero(tree.shape.width());
    for (root, _) in tree.roots() {
        match root.select(fetch, root.link.pairs.saturating_sub(1))?.successor() {
            Some(after) if after[..] > end[..] => end = after,
            Some(_) => {}
            None => return Ok(None),
        }
    }
    Ok(Some(end))
}

/// Moves rows from the start of some levels and runs to the end of a target.
struct Pour<'a> {
    edit: Edit<'static>,
    target: &'a mut Level,
    /// Whether nothing below the target holds any of these rows, so that it needs no removes.
    is_bottom: bool,
    sources: &'a mut [Level],
    runs: &'a [DeltaSlice<'a>],
}

impl Pour<'_> {
    /// Stops after about `budget` rows, and leaves the rest in the sources.
    fn run(self, writer: &mut Writer, budget: u64) -> Result<()> {
        let Self { edit, target, is_bottom, sources, runs } = self;
        let (width, mut drains) = (edit.shape.width(), Vec::new());
        for level in sources {
            for (place, removes) in [(&mut level.removes, true), (&mut level.inserts, false)] {
                if let Some(root) = place.take() {
                    drains.push((Drain::new(writer, root)?, removes, place));
                }
            }
        }
        let mut inserts = Append::new(edit, target.inserts);
        let mut removes = Append::new(edit.without_lists(), target.removes);
        let (mut runs, mut window) = (sides(runs.iter().copied()), Window::default());
        let mut moved = 0;
        while moved < budget {
            let most = (budget - moved).min(WINDOW_ROWS as u64) as usize * width;
            let stored = drains.iter().map(|(drain, removes, _)| Side {
                rows: &drain.rows()[..drain.rows().len().min(most)],
                removes: *removes,
            });
            window.merge(stored.chain(runs.iter().copied()), width, inserts.rows(), removes.rows());
            if window.taken.iter().all(|&words| words == 0) {
                break;
            }
            let (from_drains, from_runs) = window.taken.split_at(drains.len());
            for ((drain, ..), &words) in drains.iter_mut().zip(from_drains) {
                inserts.listed_keys.append(&mut drain.listed_keys);
                drain.consume(writer, words)?;
                moved += (words / width) as u64;
            }
            runs.iter_mut().zip(from_runs).for_each(|(run, &words)| run.rows = &run.rows[words..]);
            if is_bottom {
                removes.rows().clear();
            }
            inserts.advance(writer)?;
            removes.advance(writer)?;
        }
        writer.activity.pairs_moved_down += moved;
        writer.activity.merges_paused +=
            u64::from(drains.iter().any(|one| !one.0.rows().is_empty()));
        (target.inserts, target.removes) = (inserts.finish(writer)?, removes.finish(writer)?);
        for (drain, removes, place) in drains {
            *place = drain.rest(writer, if removes { edit.without_lists() } else { edit })?;
        }
        Ok(())
    }
}

/// Takes the dense removes out of `delta`, and their pairs out of the levels that hold them.
///
/// A queue's head is removed densely, and each read of it would have to step over those removes.
fn remove_dense(
    writer: &mut Writer,
    edit: Edit,
    tree: &mut StoredTree,
    delta: &mut Delta,
) -> Result<()> {
    let width = tree.shape.width();
    let (mut dense, mut sparse) = (Vec::new(), Vec::new());
    for rows in delta.removes.chunks((writer.sizes.page_entries / 8).max(4) * width) {
        let end = Row::new(&rows[rows.len() - width..]).successor();
        let span = Span { start: Row::new(&rows[..width]), end };
        let mut held = 0u64;
        for (root, _) in tree.roots() {
            held = held.saturating_add(root.count(writer, &span)?);
        }
        let is_dense = held <= DENSE * (rows.len() / width) as u64;
        if is_dense { &mut dense } else { &mut sparse }.extend_from_slice(rows);
    }
    delta.removes = sparse;
    // A pair that is present was inserted by the newest level that mentions it.
    for level in tree.levels.iter_mut().rev() {
        let present;
        (present, dense) = split_by_presence(writer, level.inserts, &dense)?;
        edit.apply(writer, &mut level.inserts, DeltaSlice { removes: &present, inserts: &[] })?;
    }
    Ok(())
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

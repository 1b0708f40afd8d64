//! Writes a frozen buffer to disk: merge, clean, commit.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::cleaner::{self, Usage};
use crate::cursor::Merge;
use crate::delta::DeltaSlice;
use crate::layers::{BlobLayers, TreeLayers};
use crate::levels::Arrival;
use crate::manifest::{Level, Manifest, Named, StoredTree};
use crate::policy::Policy;
use crate::rows::Span;
use crate::segment::{Segment, Writer};
use crate::snapshot::Content;
use crate::tree::{Append, Edit};
use crate::{Activity, Result, Saved, Sizes, Workroom, blob};

/// About how many times a merge holds a change that it gathers: joined, and then divided.
const MERGE_COPIES: usize = 3;

/// Lets only a store's latest checkpoint write, and only one at a time. Recovery takes the
/// highest-numbered manifest, which must therefore be the latest.
#[derive(Default)]
pub(crate) struct Turns {
    latest: AtomicU64,
    writing: Mutex<()>,
    /// Segments written since the last finish. They stay until a manifest supersedes them.
    written: Mutex<Vec<Arc<Segment>>>,
}

pub(crate) struct Turn {
    turns: Arc<Turns>,
    number: u64,
}

impl Turns {
    pub fn begin(self: &Arc<Self>) -> Turn {
        Turn { turns: self.clone(), number: self.latest.fetch_add(1, Ordering::SeqCst) + 1 }
    }

    /// The segments written since the last finish, if `turn` is this store's latest.
    pub fn finish(self: &Arc<Self>, turn: &Turn) -> Option<Vec<Arc<Segment>>> {
        let latest = Arc::ptr_eq(self, &turn.turns) && turn.is_latest();
        latest.then(|| std::mem::take(&mut *self.written.lock()))
    }
}

impl Turn {
    fn is_latest(&self) -> bool {
        self.turns.latest.load(Ordering::SeqCst) == self.number
    }
}

/// A frozen write buffer, ready to be written on any thread.
#[must_use = "a checkpoint does nothing until it is written"]
pub struct Checkpoint {
    pub(crate) content: Arc<Content>,
    pub(crate) turn: Turn,
    pub(crate) applied_index: u64,
    pub(crate) state: Vec<u8>,
    pub(crate) promotion_threshold: usize,
    pub(crate) lazy_merges: bool,
    pub(crate) sizes: Sizes,
    pub(crate) workroom: Workroom,
    pub(crate) compacting: bool,
    pub(crate) tidying: bool,
}

/// A checkpoint that is durable, for [`Store::finish_checkpoint`](crate::Store::finish_checkpoint).
#[must_use = "the store keeps its frozen buffer until the checkpoint is finished"]
pub struct Checkpointed {
    pub(crate) saved: Saved,
    pub(crate) turn: Turn,
    pub(crate) activity: Activity,
}

impl Checkpoint {
    /// Also rewrites the whole store, with one level a tree. No file of the new checkpoint then
    /// holds anything that was removed.
    pub fn compacting(self) -> Self {
        Self { compacting: true, ..self }
    }

    /// Also takes one bounded step towards fewer levels, which make reads faster. A caller that is
    /// idle repeats it while [`Store::is_untidy`](crate::Store::is_untidy).
    pub fn tidying(self) -> Self {
        Self { tidying: true, ..self }
    }

    /// Does all the checkpoint's I/O. When it succeeds the checkpoint is durable.
    ///
    /// When it fails the store is unchanged, and a later checkpoint includes these writes. A
    /// crash meanwhile recovers either this checkpoint, whole, or the one before.
    pub fn write(self) -> Result<Checkpointed> {
        let turns = self.turn.turns.clone();
        let _writing = turns.writing.lock();
        if !self.turn.is_latest() {
            return Err(self.content.segments.folder.stale());
        }
        let mut writer = Writer::new(&self.content.segments, self.sizes);
        let (manifest, last) = match self.write_segments(&mut writer) {
            Ok(written) => written,
            Err(error) => {
                writer.abandon();
                return Err(error);
            }
        };
        let written = writer.segments.open.range(writer.first_number..);
        turns.written.lock().extend(written.map(|(_, segment)| segment.clone()));

        let mut segments = (*self.content.segments).clone();
        segments.open = writer.segments.open;
        Arc::make_mut(&mut segments.open)
            .retain(|number, _| *number == last || manifest.segments.contains_key(number));
        let saved = Saved::new(manifest, segments);
        let activity = Activity { checkpoints: 1, ..writer.activity };
        Ok(Checkpointed { saved, turn: self.turn, activity })
    }

    fn write_segments(&self, writer: &mut Writer) -> Result<(Manifest, u64)> {
        let mut manifest = Manifest { applied_index: self.applied_index, ..Manifest::default() };
        for map in &self.content.blobs {
            manifest.blobs.push((map.name.clone(), merge_blobs(writer, map)?));
        }
        if self.compacting {
            for tree in &self.content.trees {
                manifest.trees.push((tree.name.clone(), self.rebuild_tree(writer, tree)?));
            }
        } else {
            manifest.trees = self.merge_trees(writer)?;
        }
        self.clean(writer, &mut manifest)?;
        let last = writer.commit(&mut manifest, &self.state)?;
        Ok((manifest, last))
    }

    /// Writes what will live longest first, so that it shares few segments with what dies soon.
    fn merge_trees(&self, writer: &mut Writer) -> Result<Named> {
        let (mut trees, mut arrivals) = (Named::new(), Vec::new());
        for (index, tree) in self.content.trees.iter().enumerate() {
            trees.push((tree.name.clone(), tree.stored.clone()));
            let policy = self.policy(tree);
            if !tree.runs.is_empty() || policy.has_work(&tree.stored) {
                let edit = Edit::new(tree.stored.shape, self.promotion_threshold);
                let runs = tree.runs.iter().map(|run| run.as_slice()).collect();
                arrivals.push((index, Arrival::new(writer, edit, policy, &tree.stored, runs)?));
            }
        }
        for only_appends in [true, false] {
            for (index, arrival) in &arrivals {
                if arrival.only_appends() == only_appends {
                    let (name, tree) = &mut trees[*index];
                    *tree = writer.rewrite(name, tree, |to, tree| arrival.append(to, tree))?;
                    writer.end_of_level();
                }
            }
            writer.end_of_lifetime();
        }
        for (index, arrival) in &arrivals {
            let _room = self.workroom.take(MERGE_COPIES * arrival.gathered_bytes());
            let (name, tree) = &mut trees[*index];
            *tree = writer.rewrite(name, tree, |to, tree| arrival.merge(to, tree))?;
        }
        Ok(trees)
    }

    fn policy(&self, tree: &TreeLayers) -> Policy {
        let words: usize = tree.runs.iter().map(|run| run.words()).sum();
        // A few reads beside a few writes are no reason to merge much.
        let rows = (words / tree.stored.shape.width()).max(self.sizes.level_pairs) as u64;
        let patience = self.lazy_merges.then(|| tree.demand.take_patience(rows));
        Policy { patience, tidying: self.tidying }
    }

    fn rebuild_tree(&self, writer: &mut Writer, tree: &Arc<TreeLayers>) -> Result<Arc<StoredTree>> {
        let shape = tree.stored.shape;
        let segments = Arc::new(self.content.segments.for_one_pass());
        let mut merge = Merge::new(segments, Ok(Some(tree)), Span::all(shape.width()));
        writer.rewrite(&tree.name, &StoredTree::empty(shape), |writer, stored| {
            let mut append = Append::new(Edit::new(shape, self.promotion_threshold), None);
            while !merge.peek()?.is_empty() {
                merge.read(append.rows().len() + 1, append.rows())?;
                append.advance(writer)?;
            }
            stored.levels.push(Level::of(append.finish(writer)?));
            stored.drop_empty_levels();
            writer.end_of_level();
            Ok(())
        })
    }

    /// Copies live data out of the segments that the cleaner chooses.
    fn clean(&self, writer: &mut Writer, manifest: &mut Manifest) -> Result<()> {
        let live = manifest.live_bytes();
        let all = manifest.trees.iter().chain(&manifest.blobs).map(|(_, tree)| tree);
        let settled: BTreeSet<u64> = all
            .filter(|tree| !tree.is_merging())
            .flat_map(|tree| tree.live.keys().copied())
            .collect();
        let older = self.content.segments.open.iter().filter_map(|(&segment, file)| {
            let live = *live.get(&segment)?;
            let dead = file.header.payload.saturating_sub(live);
            Some(Usage { segment, live, dead, merging: !settled.contains(&segment) })
        });
        let vacate: &BTreeSet<u64> = &match self.compacting {
            true => older.map(|usage| usage.segment).collect(),
            false => {
                let segment_bytes = self.sizes.segment_bytes as u64;
                let upper = manifest.trees.iter().flat_map(|(_, tree)| tree.levels.iter().skip(1));
                cleaner::choose(
                    older.collect(),
                    upper.count(),
                    writer.written_bytes(),
                    segment_bytes,
                )
            }
        };
        writer.activity.segments_cleaned += vacate.len() as u64;

        let must_move = |tree: &StoredTree| vacate.iter().any(|old| tree.live.contains_key(old));
        for (name, index) in manifest.blobs.iter_mut().filter(|(_, index)| must_move(index)) {
            *index =
                writer.rewrite(name, index, |writer, index| blob::vacate(writer, index, vacate))?;
        }
        for (name, tree) in manifest.trees.iter_mut().filter(|(_, tree)| must_move(tree)) {
            let edit = Edit { vacate, ..Edit::new(tree.shape, self.promotion_threshold) };
            *tree = writer.rewrite(name, tree, |writer, tree| {
                tree.levels.iter_mut().try_for_each(|level| {
                    writer.end_of_copy();
                    edit.apply(writer, &mut level.inserts, DeltaSlice::default())?;
                    edit.without_lists().apply(writer, &mut level.removes, DeltaSlice::default())
                })
            })?;
        }
        Ok(())
    }
}

fn merge_blobs(writer: &mut Writer, map: &BlobLayers) -> Result<Arc<StoredTree>> {
    if map.runs.is_empty() {
        return Ok(map.stored.clone());
    }
    writer.rewrite(&map.name, &map.stored, |writer, index| blob::merge(writer, index, &map.runs))
}

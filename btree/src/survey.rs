//! Walks a checkpoint's trees, to check their structure and describe it.

use std::collections::BTreeMap;

use crate::manifest::{LiveBytes, Manifest, StoredTree};
use crate::page::{LEAF, Link, PageLink};
use crate::rows::{Row, less, same};
use crate::segment::{Fetch, Segments};
use crate::tree::{Piece, Root};
use crate::{Result, blob};

/// The structure of a checkpoint.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Survey {
    /// Each tree, by name.
    pub trees: BTreeMap<String, TreeSurvey>,
    /// Each blob map, by name. Its pairs are its blocks.
    pub blobs: BTreeMap<String, TreeSurvey>,
}

/// The structure of one tree, over all of its levels.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TreeSurvey {
    /// The levels that hold anything.
    pub levels: usize,
    /// The most pages on a path from a root to a leaf.
    pub height: usize,
    /// Branch pages.
    pub branches: u64,
    /// Leaf pages.
    pub leaves: u64,
    /// The pairs in the tree.
    pub pairs: u64,
    /// Removes that have not yet met their pairs.
    pub pending_removes: u64,
    /// Pieces of value lists.
    pub pieces: u64,
    /// The values in those pieces.
    pub listed_values: u64,
    /// The bytes of segments that it needs. The share of value lists is an estimate.
    pub live_bytes: u64,
}

pub(crate) fn of(manifest: &Manifest, segments: &Segments) -> Result<Survey> {
    let mut survey = Survey::default();
    for (name, tree) in &manifest.trees {
        survey.trees.insert(name.to_string(), Walk::new(segments).tree(tree)?);
    }
    for (name, index) in &manifest.blobs {
        let mut walk = Walk::new(segments);
        let mut last = None;
        blob::for_each_block(segments, index.bottom(), |link| {
            walk.charge(link.segment, link.length);
            if last.replace(link.last) >= Some(link.first) {
                return Err(segments.corrupt(link.segment, "blob blocks overlap"));
            }
            link.read(segments).map(drop)
        })?;
        survey.blobs.insert(name.to_string(), walk.tree(index)?);
    }
    Ok(survey)
}

struct Walk<'a> {
    segments: &'a Segments,
    found: TreeSurvey,
    live: LiveBytes,
    /// The last row of the root being walked.
    last: Option<Row>,
}

impl<'a> Walk<'a> {
    fn new(segments: &'a Segments) -> Self {
        Self { segments, found: TreeSurvey::default(), live: LiveBytes::new(), last: None }
    }

    fn tree(mut self, tree: &StoredTree) -> Result<TreeSurvey> {
        for (root, removes) in tree.roots() {
            self.last = None;
            self.subtree(root, None)?;
            self.found.height = self.found.height.max(root.height);
            self.found.pending_removes += if removes { root.link.pairs } else { 0 };
        }
        let mut segments = self.live.keys().chain(tree.live.keys());
        if let Some(&wrong) = segments.find(|&s| self.live.get(s) != tree.live.get(s)) {
            return Err(self.segments.corrupt(wrong, "the manifest miscounts its live bytes"));
        }
        self.found.levels = tree.levels.iter().filter(|level| !level.is_empty()).count();
        Ok(TreeSurvey { pairs: tree.len(), ..self.found })
    }

    fn subtree(&mut self, subtree: Root, first: Option<&[u64]>) -> Result<()> {
        let page = subtree.page(self.segments)?;
        let Link { segment, bytes, oldest, .. } = subtree.link;
        self.charge(segment, bytes);
        let below = page.links.iter().map(|found| found.link);
        let ages_agree = below.clone().fold(segment, |o, link| o.min(link.oldest)) == oldest
            && below.clone().all(|link| link.segment <= segment);
        self.check(ages_agree && first.is_none_or(|first| same(first, &page.row(0))), segment)?;

        if page.height > LEAF {
            self.found.branches += 1;
            return (0..page.len).try_for_each(|index| {
                self.subtree(Root::child(&page, index), Some(&page.row(index)))
            });
        }
        self.found.leaves += 1;
        let (mut rows, mut next) = (Vec::new(), 0);
        for &PageLink { entry, link, .. } in &page.links {
            page.unpack(next..entry, &mut rows);
            let start = rows.len();
            Piece::open(&page, entry, &link, self.segments)?.read(usize::MAX, &mut rows);
            self.check(same(&rows[start..], &page.row(entry)), link.segment)?;
            self.check_order(&mut rows, page.shape.width(), segment)?;
            self.charge(link.segment, link.bytes);
            self.found.pieces += 1;
            self.found.listed_values += link.pairs;
            next = entry + 1;
        }
        page.unpack(next..page.len, &mut rows);
        self.check_order(&mut rows, page.shape.width(), segment)
    }

    /// Checks that `rows` ascend from the last row, and empties them.
    fn check_order(&mut self, rows: &mut Vec<u64>, width: usize, segment: u64) -> Result<()> {
        let all = self.last.as_deref().into_iter().chain(rows.chunks_exact(width));
        self.check(all.is_sorted_by(|a, b| less(a, b)), segment)?;
        self.last = rows.rchunks_exact(width).next().map(Row::new).or(self.last);
        rows.clear();
        Ok(())
    }

    fn check(&self, holds: bool, segment: u64) -> Result<()> {
        if holds { Ok(()) } else { Err(self.segments.corrupt(segment, "a tree is out of order")) }
    }

    fn charge(&mut self, segment: u64, bytes: u64) {
        let live = self.live.entry(segment).or_default();
        *live = live.saturating_add(bytes);
        self.found.live_bytes = self.found.live_bytes.saturating_add(bytes);
    }
}

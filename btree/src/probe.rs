//! Looks many keys up at once, one layer at a time.

use std::ops::Range;
use std::sync::Arc;

use crate::Result;
use crate::cache::Keep;
use crate::cursor::Merge;
use crate::filter::{Filter, Mark};
use crate::layers::TreeLayers;
use crate::page::{LEAF, Page};
use crate::rows::{Row, Shape, Span, at, gallop, less, locate, same};
use crate::segment::{LEAVES_AT_ONCE, Leaves, Segments};
use crate::tree::Root;

/// This many searches of leaves are begun together, so that their cache misses overlap.
const OVERLAP: usize = 8;

/// Bulk lookups seldom come alone, so each key counts as this many towards building a filter.
const FOLLOWERS: usize = 8;

/// The least value of each key, where it has one.
pub struct FirstValues<'a> {
    shape: Shape,
    keys: &'a [u64],
    marks: Vec<Mark>,
    found: Vec<bool>,
    values: Vec<u64>,
    /// Keys that some layer removes a value of. Only a merge of the layers can answer for them.
    in_doubt: Vec<usize>,
}

impl<'a> FirstValues<'a> {
    /// Looks up `keys`, which ascend. They may repeat.
    pub fn of(segments: &Arc<Segments>, tree: &Arc<TreeLayers>, keys: &'a [u64]) -> Result<Self> {
        let shape = tree.stored.shape;
        let marks: Vec<_> = keys.chunks_exact(shape.key).map(|key| Mark::of(key[0])).collect();
        let count = marks.len();
        let (found, values) = (vec![false; count], vec![0; count * shape.value]);
        let mut firsts = Self { shape, keys, marks, found, values, in_doubt: Vec::new() };
        if let Some(demand) = tree.demand_for_merges() {
            demand.add_search();
            demand.add_bulk(count);
        }
        for (root, removes) in tree.stored.roots() {
            firsts.probe_disk(segments, root, removes)?;
        }
        for run in &tree.runs {
            run.count_lookups(segments, count, shape.width())?;
            let candidates = firsts.candidates(0..count, run.filter.get());
            firsts.probe_buffer(&run.removes, &candidates, true);
            firsts.probe_buffer(&run.inserts, &candidates, false);
        }

        let mut in_doubt = std::mem::take(&mut firsts.in_doubt);
        if !in_doubt.is_empty() {
            in_doubt.sort_unstable();
            in_doubt.dedup();
            let mut merge = Merge::new(segments.clone(), Ok(Some(tree)), Span::all(shape.width()));
            for index in in_doubt {
                merge.seek(&Row::padded(firsts.key(index), shape.width()));
                firsts.found[index] = false;
                firsts.offer(index, merge.peek()?, false);
            }
        }
        Ok(firsts)
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<&[u64]> {
        self.found[index].then(|| at(&self.values, self.shape.value, index))
    }

    #[inline]
    fn key(&self, index: usize) -> &'a [u64] {
        at(self.keys, self.shape.key, index)
    }

    /// Those of the keys that `filter` lets through.
    fn candidates(&self, keys: Range<usize>, filter: Option<&Filter>) -> Vec<usize> {
        let Some(filter) = filter else { return keys.collect() };
        filter.warm_for(keys.len());
        // With no branch on the outcome, the processor runs ahead and overlaps the cache misses.
        let (mut passed, mut count) = (vec![0; keys.len()], 0);
        for (mark, index) in self.marks[keys.clone()].iter().zip(keys) {
            passed[count] = index;
            count += usize::from(filter.may_hold(mark));
        }
        passed.truncate(count);
        passed
    }

    fn probe_disk(&mut self, segments: &Segments, root: Root, removes: bool) -> Result<()> {
        let (key_width, count) = (self.shape.key, self.marks.len());
        let (mut from, mut leaves) = (0, Leaves::new(segments, Keep::Seldom));
        while from < count {
            let least = Row::padded(self.key(from), self.shape.width());
            let (subtree, next) = root.subtree_for(segments, LEAF + 1, &least)?;
            let mut to = count;
            if let Some(next) = next {
                to = from + gallop(&self.keys[from * key_width..], key_width, &next);
                // The key that starts the next subtree may have lesser values in this one.
                while to < count && same(self.key(to), &next) {
                    self.offer(to, &next, removes);
                    to += 1;
                }
                to = to.max(from + 1);
            }
            let page = subtree.page(segments)?;
            if page.height == LEAF {
                (from..to).for_each(|index| _ = self.probe_page(&page, 0, index, removes));
            } else {
                segments.count_lookups(&page, FOLLOWERS * (to - from))?;
                let candidates = self.candidates(from..to, page.filter.get());
                self.probe_leaves(&mut leaves, &page, &candidates, removes)?;
            }
            from = to;
        }
        Ok(())
    }

    fn probe_leaves(
        &mut self,
        leaves: &mut Leaves,
        branch: &Page,
        candidates: &[usize],
        removes: bool,
    ) -> Result<()> {
        // Each is a key, and the place of its leaf among `children`.
        let (mut searches, mut children) = (Vec::with_capacity(candidates.len()), Vec::new());
        let mut entry = 0;
        for &index in candidates {
            if entry < branch.len && branch.compare(entry, self.key(index)).is_le() {
                entry = self.probe_page(branch, entry, index, removes);
            }
            // The key's first pair may also lie within the child before that entry.
            let Some(child) = entry.checked_sub(1) else { continue };
            if children.last() != Some(&child) {
                children.push(child);
            }
            searches.push((index, children.len() - 1));
        }
        let batches = searches.chunk_by(|a, b| a.1 / LEAVES_AT_ONCE == b.1 / LEAVES_AT_ONCE);
        for (searches, children) in batches.zip(children.chunks(LEAVES_AT_ONCE)) {
            let leaves = leaves.read(branch, children.iter().copied())?;
            for some in searches.chunks(OVERLAP) {
                for &(index, leaf) in some {
                    leaves[leaf % LEAVES_AT_ONCE].prefetch(self.key(index));
                }
                for &(index, leaf) in some {
                    self.probe_page(&leaves[leaf % LEAVES_AT_ONCE], 0, index, removes);
                }
            }
        }
        Ok(())
    }

    /// Finds the first entry from `from` on that is not less than the key, and takes note of it. A
    /// key's least value is always an entry, so no value list is read.
    fn probe_page(&mut self, page: &Page, from: usize, index: usize, removes: bool) -> usize {
        let key = self.key(index);
        let entry = page.lower_bound(from, key);
        if entry < page.len && page.compare(entry, key).is_eq() {
            self.offer(index, &page.row(entry), removes);
        }
        entry
    }

    fn probe_buffer(&mut self, mut rows: &[u64], candidates: &[usize], removes: bool) {
        let width = self.shape.width();
        for &index in candidates {
            if rows.is_empty() {
                break;
            }
            rows = &rows[locate(rows, width, self.key(index)) * width..];
            self.offer(index, rows, removes);
        }
    }

    /// Takes note of a layer's `rows` from the key on.
    #[inline(always)]
    fn offer(&mut self, index: usize, rows: &[u64], removes: bool) {
        if rows.is_empty() || !same(rows, self.key(index)) {
            return;
        }
        let value = &rows[self.shape.key..self.shape.width()];
        if removes {
            self.in_doubt.push(index);
        } else if self.get(index).is_none_or(|least| less(value, least)) {
            self.found[index] = true;
            self.values[index * value.len()..][..value.len()].copy_from_slice(value);
        }
    }
}

//! Looks many keys up at once, one layer at a time.

use std::sync::Arc;

use crate::Result;
use crate::cursor::Merge;
use crate::layers::TreeLayers;
use crate::page::{LEAF, Page};
use crate::rows::{Row, Shape, Span, gallop, less, same, unrolled};
use crate::segment::Segments;
use crate::tree::Root;

/// The least value of each key, where it has one.
pub struct FirstValues {
    width: usize,
    found: Vec<bool>,
    values: Vec<u64>,
    /// Keys that some layer removes a value of. Only a merge of the layers can answer for them.
    in_doubt: Vec<usize>,
}

impl FirstValues {
    /// Looks up `keys`, which ascend. They may repeat.
    pub fn of(segments: &Arc<Segments>, tree: &Arc<TreeLayers>, keys: &[u64]) -> Result<Self> {
        let shape = tree.stored.shape;
        let count = keys.len() / shape.key;
        let (found, values) = (vec![false; count], vec![0; count * shape.value]);
        let mut firsts = Self { width: shape.value, found, values, in_doubt: Vec::new() };
        for (root, removes) in tree.stored.roots() {
            firsts.probe_disk(segments, root, keys, removes)?;
        }
        for run in &tree.runs {
            firsts.probe_buffer(&run.removes, shape, keys, true);
            firsts.probe_buffer(&run.inserts, shape, keys, false);
        }

        let mut in_doubt = std::mem::take(&mut firsts.in_doubt);
        in_doubt.sort_unstable();
        let mut merge = Merge::new(segments.clone(), Ok(Some(tree)), Span::all(shape.width()));
        for index in in_doubt {
            let key = &keys[index * shape.key..][..shape.key];
            merge.seek(&Row::padded(key, shape.width()));
            firsts.found[index] = false;
            firsts.offer(index, key, merge.peek()?, false);
        }
        Ok(firsts)
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<&[u64]> {
        self.found[index].then(|| &self.values[index * self.width..][..self.width])
    }

    fn probe_disk(
        &mut self,
        segments: &Segments,
        root: Root,
        keys: &[u64],
        removes: bool,
    ) -> Result<()> {
        let mut keys = keys.chunks_exact(root.shape.key).enumerate().peekable();
        while let Some(&(_, key)) = keys.peek() {
            let least = Row::padded(key, root.shape.width());
            let (subtree, next) = root.subtree_for(segments, LEAF + 1, &least)?;
            let (page, next) = (subtree.page(segments)?, next.as_deref().unwrap_or_default());
            let filter =
                if page.height > LEAF { segments.filter(&subtree.link, &page)? } else { None };
            let mut open: Option<(usize, Arc<Page>)> = None;
            let (mut entry, mut current) = (0, keys.next());
            while let Some((index, key)) = current {
                current = keys.next_if(|(_, key)| next.is_empty() || less(key, next));
                entry = self.probe_page(&page, entry, index, key, removes);
                if entry == page.len {
                    self.offer(index, key, next, removes);
                }
                // The key's first pair may also lie within the child before that entry.
                let Some(child) = entry.checked_sub(1).filter(|_| page.height > LEAF) else {
                    continue;
                };
                if filter.as_ref().is_some_and(|filter| filter.excludes(child, key)) {
                    continue;
                }
                let (_, leaf) = match &mut open {
                    Some(leaf) if leaf.0 == child => leaf,
                    open => open.insert((child, Root::child(&page, child).page(segments)?)),
                };
                filter.iter().for_each(|filter| filter.learn(child, leaf));
                self.probe_page(leaf, 0, index, key, removes);
            }
        }
        Ok(())
    }

    /// Finds the first entry from `from` on that is not less than `key`, and takes note of it. A
    /// key's least value is always an entry, so no value list is read.
    fn probe_page(
        &mut self,
        page: &Page,
        from: usize,
        index: usize,
        key: &[u64],
        removes: bool,
    ) -> usize {
        let entry = page.lower_bound(from, key);
        if entry < page.len && page.compare(entry, key).is_eq() {
            self.offer(index, key, &page.row(entry), removes);
        }
        entry
    }

    fn probe_buffer(&mut self, mut rows: &[u64], shape: Shape, keys: &[u64], removes: bool) {
        let width = shape.width();
        unrolled!(width => for (index, key) in keys.chunks_exact(shape.key).enumerate() {
            if rows.is_empty() {
                break;
            }
            rows = &rows[gallop(rows, width, key) * width..];
            self.offer(index, key, rows, removes);
        });
    }

    /// Takes note of a layer's `rows` from `key` on.
    #[inline(always)]
    fn offer(&mut self, index: usize, key: &[u64], rows: &[u64], removes: bool) {
        if rows.is_empty() || !same(rows, key) {
            return;
        }
        let value = &rows[key.len()..][..self.width];
        if removes {
            self.in_doubt.push(index);
        } else if self.get(index).is_none_or(|least| less(value, least)) {
            self.found[index] = true;
            self.values[index * self.width..][..self.width].copy_from_slice(value);
        }
    }
}

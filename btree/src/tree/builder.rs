//! Builds a tree from left to right, out of new leaf entries and subtrees of an old tree.

use std::ops::Range;

use super::Root;
use crate::Result;
use crate::entries::Entries;
use crate::page::{LEAF, Link, PAGE_BYTES};
use crate::rows::{Row, Shape};
use crate::segment::Writer;

pub struct Builder {
    shape: Shape,
    /// Entries that await a page, by the height of that page, leaves first. Those of a greater
    /// height sort before those of a lesser one.
    waiting: Vec<Entries>,
}

/// What to do with entries that do not fill a page.
#[derive(Clone, Copy, PartialEq)]
enum Remainder {
    /// More entries follow them.
    Keep,
    /// An old subtree follows them, so the last two pages share evenly.
    Balance,
    /// The tree ends there, which is where appends will come.
    Write,
}

impl Builder {
    pub fn new(shape: Shape) -> Self {
        Self { shape, waiting: vec![Entries::new(shape)] }
    }

    /// Adds the first row of a piece of a value list, for a leaf.
    pub fn push_piece(&mut self, first: &[u64], link: Link) {
        self.waiting[0].push_link(first, link);
    }

    /// Adds some of `entries`, for leaves.
    pub fn push_entries(
        &mut self,
        writer: &mut Writer,
        entries: &Entries,
        some: Range<usize>,
    ) -> Result<()> {
        self.waiting[0].extend(entries, some);
        let (mut height, plenty) = (LEAF, 2 * writer.sizes.page_entries);
        while self.waiting.get(height - LEAF).is_some_and(|entries| entries.len() >= plenty) {
            self.write_pages(writer, height, Remainder::Keep)?;
            height += 1;
        }
        Ok(())
    }

    /// Adds an old subtree whole, unless that would leave an underfull page before it. Then the
    /// caller must add its content, which merges or rebalances the two.
    pub fn try_push_subtree(
        &mut self,
        writer: &mut Writer,
        first: &[u64],
        subtree: Root,
    ) -> Result<bool> {
        for height in LEAF..=subtree.height {
            if self.is_underfull(height, writer.sizes.page_entries) {
                writer.activity.merges += 1;
                return Ok(false);
            }
            self.write_pages(writer, height, Remainder::Balance)?;
        }
        self.push_link(subtree.height + 1, first, subtree.link);
        Ok(true)
    }

    pub fn finish(mut self, writer: &mut Writer) -> Result<Option<Root>> {
        let mut height = LEAF;
        while let Some((entries, above)) = self.waiting[height - LEAF..].split_first() {
            if height > LEAF && entries.len() == 1 && above.iter().all(|e| e.rows.is_empty()) {
                let link = entries.links[0].1;
                return Ok(Some(Root { shape: self.shape, height: height - 1, link }));
            }
            self.write_pages(writer, height, Remainder::Write)?;
            height += 1;
        }
        Ok(None)
    }

    fn is_underfull(&self, height: usize, most: usize) -> bool {
        self.waiting.get(height - LEAF).is_some_and(|entries| {
            (1..most / 4).contains(&entries.len()) && {
                let fit = entries.fit(0, most);
                fit.to == entries.len() && fit.bytes() < PAGE_BYTES / 4
            }
        })
    }

    fn push_link(&mut self, height: usize, first: &[u64], link: Link) {
        while self.waiting.len() <= height - LEAF {
            self.waiting.push(Entries::new(self.shape));
        }
        self.waiting[height - LEAF].push_link(first, link);
    }

    fn write_pages(
        &mut self,
        writer: &mut Writer,
        height: usize,
        remainder: Remainder,
    ) -> Result<()> {
        let Some(len) = self.waiting.get(height - LEAF).map(Entries::len) else { return Ok(()) };
        let most = writer.sizes.page_entries;
        let (mut from, mut kept) = (0, 0);
        while len - from > kept {
            let entries = &self.waiting[height - LEAF];
            let mut fit = entries.fit(from, most);
            if remainder == Remainder::Keep {
                // About a page's worth stays, so that the last two pages can still be balanced.
                if len - fit.to < fit.to - from {
                    break;
                }
                kept = 2 * (fit.to - from) - 1;
            }
            if fit.to < len {
                writer.activity.splits += 1;
                if remainder == Remainder::Balance && len - fit.to < fit.to - from {
                    fit = entries.fit(from, (len - from).div_ceil(2));
                }
            }
            let first = Row::new(entries.row(from));
            let link = writer.put_page(entries, &fit, height)?;
            self.push_link(height + 1, &first, link);
            from = fit.to;
        }
        self.waiting[height - LEAF].drop_first(from);
        Ok(())
    }
}

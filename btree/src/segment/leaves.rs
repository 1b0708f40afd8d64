//! Reads many leaves of a branch, as bulk lookups and filters do.
//!
//! A merge writes leaves side by side, so those that the cache lacks come from the disk in one
//! call. Their memory is used again for the next ones, while the processor's cache still has it.

use std::sync::Arc;

use super::{Kind, Segments};
use crate::Result;
use crate::cache::Keep;
use crate::page::{Link, Page};
use crate::tree::Root;

/// The most leaves that a caller should ask for at once.
pub const LEAVES_AT_ONCE: usize = 16;

pub struct Leaves<'a> {
    segments: &'a Segments,
    keep: Keep,
    /// The last that were asked for.
    pages: Vec<Arc<Page>>,
    /// Those among them that are still to be read, which are neighbours on disk.
    missing: Vec<Root>,
    spare: Vec<Vec<u8>>,
}

impl<'a> Leaves<'a> {
    pub fn new(segments: &'a Segments, keep: Keep) -> Self {
        Self { segments, keep, pages: Vec::new(), missing: Vec::new(), spare: Vec::new() }
    }

    /// These children of `branch`, which are leaves.
    pub fn read(
        &mut self,
        branch: &Page,
        children: impl Iterator<Item = usize>,
    ) -> Result<&[Arc<Page>]> {
        let uncached = self.pages.drain(..).filter_map(Arc::into_inner);
        self.spare.extend(uncached.map(Page::into_buffer));
        self.missing.clear();
        for leaf in children.map(|child| Root::child(branch, child)) {
            let Link { segment, slot, .. } = leaf.link;
            let cached = self.segments.find(self.segments.key(segment, Kind::Page, slot))?;
            let follows = |last: &Root| {
                last.link.segment == segment && last.link.slot.checked_add(1) == Some(slot)
            };
            if cached.is_some() || !self.missing.last().is_some_and(follows) {
                self.read_missing()?;
            }
            match cached {
                Some(page) => self.pages.push(leaf.checked(page, self.segments)?),
                None => self.missing.push(leaf),
            }
        }
        self.read_missing()?;
        Ok(&self.pages)
    }

    fn read_missing(&mut self) -> Result<()> {
        let Some(&Root { link: first, .. }) = self.missing.first() else { return Ok(()) };
        let buffer = |_| self.spare.pop().unwrap_or_else(Page::buffer);
        let buffers = self.missing.iter().map(buffer).collect();
        let pages = self.segments.segment(first.segment)?.pages(first.slot, buffers)?;
        // All enter the cache or none does, so that what it lacks stays side by side.
        let mut keep = self.keep;
        for (leaf, page) in self.missing.drain(..).zip(pages) {
            let page = leaf.checked(Arc::new(page?), self.segments)?;
            let key = self.segments.key(first.segment, Kind::Page, leaf.link.slot);
            let is_kept = self.segments.folder.cache.insert(key, &page, page.memory(), keep);
            keep = if is_kept { Keep::Briefly } else { Keep::Never };
            self.pages.push(page);
        }
        Ok(())
    }
}

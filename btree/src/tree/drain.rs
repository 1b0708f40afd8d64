//! Takes a tree apart from its start, for a merge.

use std::sync::Arc;

use super::builder::Builder;
use super::{Edit, Piece, Root};
use crate::Result;
use crate::entries::Entries;
use crate::page::{LEAF, Page, PageLink};
use crate::segment::Writer;
use crate::window::WINDOW_ROWS;

/// Reads a tree's rows in order, and releases each page and piece as it comes to it.
pub struct Drain {
    /// The pages from the root down, each with its first entry that has not been taken.
    path: Vec<(Arc<Page>, usize)>,
    rows: Vec<u64>,
    /// The words of `rows` that have been consumed.
    consumed: usize,
    width: usize,
    /// The key of each piece that was read, until the caller takes them.
    pub listed_keys: Vec<u64>,
}

impl Drain {
    pub fn new(writer: &mut Writer, root: Root) -> Result<Self> {
        let path = vec![(root.take_page(writer)?, 0)];
        let (rows, listed_keys, width) = (Vec::new(), Vec::new(), root.shape.width());
        let mut drain = Self { path, rows, consumed: 0, width, listed_keys };
        drain.consume(writer, 0)?;
        Ok(drain)
    }

    /// The next rows. There is at least one until the tree ends.
    pub fn rows(&self) -> &[u64] {
        &self.rows[self.consumed..]
    }

    /// Moves past the first `words` of [`Drain::rows`].
    pub fn consume(&mut self, writer: &mut Writer, words: usize) -> Result<()> {
        self.consumed += words;
        // The side with the fewest rows at hand sets the size of a window.
        if self.rows().len() >= WINDOW_ROWS / 4 * self.width {
            return Ok(());
        }
        self.rows.drain(..std::mem::take(&mut self.consumed));
        while self.rows.len() < WINDOW_ROWS * self.width
            && let Some((page, next)) = self.path.last_mut()
        {
            if *next == page.len {
                self.path.pop();
            } else if page.height > LEAF {
                let child = Root::child(page, *next).take_page(writer)?;
                *next += 1;
                self.path.push((child, 0));
            } else {
                match page.links_from(*next).first() {
                    Some(PageLink { entry, link, .. }) if entry == next => {
                        Piece::open(page, *entry, link, writer)?.read(usize::MAX, &mut self.rows);
                        writer.release(link.segment, link.bytes)?;
                        self.listed_keys.extend_from_slice(&page.row(*entry)[..page.shape.key]);
                        *next += 1;
                    }
                    piece => {
                        let end = piece.map_or(page.len, |piece| piece.entry);
                        let end = end.min(*next + WINDOW_ROWS);
                        page.unpack(*next..end, &mut self.rows);
                        *next = end;
                    }
                }
            }
        }
        Ok(())
    }

    /// The tree of the rows that were not consumed. It shares the pages that were not reached.
    pub fn rest(self, writer: &mut Writer, edit: Edit) -> Result<Option<Root>> {
        let mut builder = Builder::new(edit.shape);
        let entries = Entries { rows: self.rows().to_vec(), ..Entries::new(edit.shape) };
        edit.promote(writer, &mut builder, &entries, &[])?;
        for (page, next) in self.path.iter().rev() {
            if page.height == LEAF {
                builder.push_entries(writer, &Entries::of(page), *next..page.len)?;
                continue;
            }
            for index in *next..page.len {
                edit.keep(writer, &mut builder, &page.row(index), Root::child(page, index))?;
            }
        }
        builder.finish(writer)
    }
}

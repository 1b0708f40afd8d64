//! Adds rows at the end of a tree as they arrive, in full pages.

use super::builder::Builder;
use super::{Edit, Root};
use crate::Result;
use crate::entries::Entries;
use crate::page::LEAF;
use crate::rows::{Row, lower_bound};
use crate::segment::Writer;
use crate::sort::sort;

pub struct Append<'a> {
    edit: Edit<'a>,
    /// The tree as it was, until the first new row comes.
    untouched: Option<Root>,
    builder: Builder,
    /// Rows that wait until it is known which of them belong in value lists.
    pending: Entries,
    /// Keys, in any order, whose values were in lists where the rows come from.
    pub listed_keys: Vec<u64>,
}

impl<'a> Append<'a> {
    pub fn new(edit: Edit<'a>, root: Option<Root>) -> Self {
        let (builder, pending) = (Builder::new(edit.shape), Entries::new(edit.shape));
        Self { edit, untouched: root, builder, pending, listed_keys: Vec::new() }
    }

    /// Where the caller adds rows that are greater than all before, and then calls `advance`.
    pub fn rows(&mut self) -> &mut Vec<u64> {
        &mut self.pending.rows
    }

    /// Writes the rows that were added, once there are enough of them.
    pub fn advance(&mut self, writer: &mut Writer) -> Result<()> {
        let chunk_values = writer.sizes.chunk_values;
        if self.pending.len() < writer.sizes.page_entries.max(2 * chunk_values) {
            return Ok(());
        }
        self.open(writer)?;
        // More values of the last key may follow. They wait, but for whole chunks of a long list.
        let (len, shape) = (self.pending.len(), self.edit.shape);
        let key = &Row::new(&self.pending.row(len - 1)[..shape.key]);
        let unlinked = self.pending.links.last().map_or(0, |(entry, _)| entry + 1);
        let rows = self.pending.rows_in(unlinked..len);
        let values = len - unlinked - lower_bound(rows, shape.width(), key);
        let waiting = if values < len / 2 { values } else { values % chunk_values };
        let waiting = self.pending.rows.split_off((len - waiting) * shape.width());
        self.write(writer)?;
        self.listed_keys.drain(..lower_bound(&self.listed_keys, shape.key, key) * shape.key);
        self.pending.links.clear();
        self.pending.rows.clear();
        self.pending.rows.extend_from_slice(&waiting);
        Ok(())
    }

    pub fn finish(mut self, writer: &mut Writer) -> Result<Option<Root>> {
        if self.pending.rows.is_empty() && self.untouched.is_some() {
            return Ok(self.untouched);
        }
        self.open(writer)?;
        self.write(writer)?;
        self.builder.finish(writer)
    }

    fn write(&mut self, writer: &mut Writer) -> Result<()> {
        sort(&mut self.listed_keys, self.edit.shape.key);
        self.edit.promote(writer, &mut self.builder, &self.pending, &self.listed_keys)
    }

    /// Keeps all of the old tree but its last leaf, whose entries go before the new rows.
    fn open(&mut self, writer: &mut Writer) -> Result<()> {
        while let Some(subtree) = self.untouched.take() {
            let page = subtree.take_page(writer)?;
            if page.height == LEAF {
                let new = std::mem::replace(&mut self.pending, Entries::of(&page));
                self.pending.rows.extend_from_slice(&new.rows);
                break;
            }
            for index in 0..page.len - 1 {
                let child = Root::child(&page, index);
                self.edit.keep(writer, &mut self.builder, &page.row(index), child)?;
            }
            self.untouched = Some(Root::child(&page, page.len - 1));
        }
        Ok(())
    }
}

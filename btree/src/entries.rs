//! Entries on their way into pages: how many fit in one, and the page that they make.

use std::ops::Range;

use crate::bits::SLACK;
use crate::packed::Bounds;
use crate::page::{HEADER_BYTES, LINK_WORDS, Link, PAGE_BYTES, Page, checksum};
use crate::rows::{Shape, at};

/// Sorted rows, some of which have links.
#[derive(Debug)]
pub struct Entries {
    pub shape: Shape,
    pub rows: Vec<u64>,
    /// The entries that have links, in order.
    pub links: Vec<(usize, Link)>,
}

/// Consecutive [`Entries`] that fit in one page.
#[derive(Clone, Copy)]
pub struct Fit {
    pub from: usize,
    pub to: usize,
    rows: Bounds,
    links: Bounds,
}

impl Fit {
    pub fn bytes(&self) -> usize {
        HEADER_BYTES + self.rows.bytes() + self.links.bytes() + SLACK
    }
}

impl Entries {
    pub fn new(shape: Shape) -> Self {
        Self { shape, rows: Vec::new(), links: Vec::new() }
    }

    pub fn of(page: &Page) -> Self {
        let links = page.links.iter().map(|found| (found.entry, found.link)).collect();
        let mut entries = Self { shape: page.shape, rows: Vec::new(), links };
        page.unpack(0..page.len, &mut entries.rows);
        entries
    }

    pub fn len(&self) -> usize {
        self.rows.len() / self.shape.width()
    }

    pub fn row(&self, entry: usize) -> &[u64] {
        at(&self.rows, self.shape.width(), entry)
    }

    pub fn push_link(&mut self, first: &[u64], link: Link) {
        self.links.push((self.len(), link));
        self.rows.extend_from_slice(first);
    }

    pub fn links_in(&self, entries: Range<usize>) -> &[(usize, Link)] {
        let index = |bound: usize| self.links.partition_point(|&(entry, _)| entry < bound);
        &self.links[index(entries.start)..index(entries.end)]
    }

    pub fn rows_in(&self, entries: Range<usize>) -> &[u64] {
        &self.rows[entries.start * self.shape.width()..entries.end * self.shape.width()]
    }

    pub fn extend(&mut self, other: &Self, entries: Range<usize>) {
        let len = self.len();
        let links = other.links_in(entries.clone()).iter();
        self.links.extend(links.map(|&(entry, link)| (len + entry - entries.start, link)));
        self.rows.extend_from_slice(other.rows_in(entries));
    }

    pub fn drop_first(&mut self, count: usize) {
        self.rows.drain(..count * self.shape.width());
        self.links.retain(|&(entry, _)| entry >= count);
        self.links.iter_mut().for_each(|(entry, _)| *entry -= count);
    }

    /// As many entries from `from` on as fit in a page, up to `limit` of them.
    pub fn fit(&self, from: usize, limit: usize) -> Fit {
        let end = self.len().min(from + limit);
        let (rows, links) = (Bounds::new(self.shape.width()), Bounds::new(LINK_WORDS));
        let mut fit = Fit { from, to: from, rows, links };
        for step in [256, 32, 4, 1] {
            while fit.to < end {
                let mut wider = Fit { to: end.min(fit.to + step), ..fit };
                wider.rows.add(self.rows_in(fit.to..wider.to));
                for (entry, link) in self.links_in(fit.to..wider.to) {
                    wider.links.add(&link.words(*entry));
                }
                if wider.bytes() > PAGE_BYTES {
                    break;
                }
                fit = wider;
            }
        }
        fit
    }

    /// Appends the page of `fit` to `out`, to be page `slot` of `segment`, and returns its link.
    pub fn encode(&self, fit: &Fit, height: usize, at: (u64, u64), out: &mut Vec<u8>) -> Link {
        let (segment, slot) = at;
        let (start, len, links) = (out.len(), fit.to - fit.from, self.links_in(fit.from..fit.to));
        out.extend([0, 0, 0, 0, height as u8, self.shape.key as u8, self.shape.value as u8, 0]);
        out.extend((len as u16).to_le_bytes());
        out.extend((links.len() as u16).to_le_bytes());
        fit.rows.pack(self.rows_in(fit.from..fit.to), out);

        let words: Vec<u64> = links.iter().flat_map(|(e, link)| link.words(e - fit.from)).collect();
        let mut bounds = Bounds::new(LINK_WORDS);
        bounds.add(&words);
        bounds.pack(&words, out);

        out.resize(start + PAGE_BYTES, 0);
        let (stored, rest) = out[start..].split_at_mut(4);
        stored.copy_from_slice(&checksum(segment, slot, rest));
        Link {
            pairs: links.iter().fold(len as u64, |pairs, (_, link)| pairs + link.pairs - 1),
            segment,
            slot,
            start: 0,
            bytes: PAGE_BYTES as u64,
            oldest: links.iter().fold(segment, |oldest, (_, link)| oldest.min(link.oldest)),
        }
    }
}

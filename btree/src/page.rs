//! The page: sorted entries, some of which link to the pairs that they stand for.
//!
//! An entry is always a real pair. In a branch it is the first pair of a child, and every entry has
//! a link. In a leaf, an entry with a link is the first pair of a piece of a value list.

use std::cmp::Ordering;
use std::ops::Range;

use crate::packed::{Bounds, Column, SLACK};
use crate::rows::{MAX_WIDTH, Row, Shape, at, bisect};

pub const PAGE_BYTES: usize = 8192;
pub const MAX_ENTRIES: usize = 8192;
/// The height of a leaf. A branch is one higher than its children.
pub const LEAF: usize = 1;
const HEADER_BYTES: usize = 12;
/// The entry's index, and the fields of its [`Link`].
const LINK_WORDS: usize = 7;

/// Where a page, or a piece of a value list, is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link {
    /// The pairs that it holds, in itself or below.
    pub pairs: u64,
    pub segment: u64,
    /// The number of the page, or of the chunk, in its segment.
    pub slot: u64,
    /// The index of a piece's first value in its chunk.
    pub start: u64,
    /// What it counts towards the live bytes of its segment.
    pub bytes: u64,
    /// The oldest segment that it or anything below it is in, so the cleaner can skip subtrees.
    pub oldest: u64,
}

impl Link {
    fn words(&self, entry: usize) -> [u64; LINK_WORDS] {
        [entry as u64, self.pairs, self.segment, self.slot, self.start, self.bytes, self.oldest]
    }
}

/// A link of a page, with its place there.
#[derive(Clone, Copy, Debug)]
pub struct PageLink {
    pub entry: usize,
    /// The pairs that the page's earlier entries stand for.
    pub before: u64,
    pub link: Link,
}

/// A page that has been read and checked.
#[derive(Debug)]
#[repr(C)] // What a search needs lies together.
pub struct Page {
    pub shape: Shape,
    pub height: usize,
    pub len: usize,
    pub pairs: u64,
    pub links: Vec<PageLink>,
    bytes: Vec<u8>,
    slope: Slope,
    columns: [Column; MAX_WIDTH],
}

/// Guesses a row's entry from the first column that varies, as if that column rose evenly. Hashes
/// and dense ids nearly do, so a search from the guess touches one or two cache lines.
#[derive(Debug)]
struct Slope {
    column: usize,
    least: u64,
    entries_per_unit: f64,
}

/// The checksum covers the address too, so that a page in the wrong place fails it.
pub fn checksum(segment: u64, place: u64, bytes: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&segment.to_le_bytes());
    hasher.update(&place.to_le_bytes());
    hasher.update(bytes);
    hasher.finalize().to_le_bytes()
}

impl Page {
    /// A buffer to read a page into, at its start.
    pub fn buffer() -> Vec<u8> {
        vec![0; PAGE_BYTES + SLACK]
    }

    /// Checks and decodes a filled [`Page::buffer`].
    pub fn decode(bytes: Vec<u8>, segment: u64, slot: u64) -> Option<Self> {
        let (stored, rest) = bytes.get(..PAGE_BYTES)?.split_first_chunk()?;
        if *stored != checksum(segment, slot, rest) {
            return None;
        }
        let height = usize::from(bytes[4]);
        let shape = Shape { key: bytes[5].into(), value: bytes[6].into() };
        let len = usize::from(u16::from_le_bytes([bytes[8], bytes[9]]));
        let linked = usize::from(u16::from_le_bytes([bytes[10], bytes[11]]));
        let links_fit = if height == LEAF { linked <= len } else { linked == len };
        if !shape.is_valid() || height < LEAF || !(1..=MAX_ENTRIES).contains(&len) || !links_fit {
            return None;
        }
        let mut at = HEADER_BYTES;
        let mut columns = [Column::default(); MAX_WIDTH];
        for column in &mut columns[..shape.width()] {
            *column = Column::parse(&bytes, &mut at, len)?;
        }
        let links = if linked == 0 { Vec::new() } else { decode_links(&bytes, at, linked, len)? };
        let column = columns.iter().position(|column| !column.is_constant()).unwrap_or(0);
        let [least, most] = [0, len - 1].map(|entry| columns[column].get(&bytes, entry));
        let entries_per_unit = len as f64 / (most.saturating_sub(least) as f64 + 1.0);
        let slope = Slope { column, least, entries_per_unit };
        let mut page = Self { shape, height, len, pairs: 0, links, bytes, slope, columns };
        page.pairs = page.pairs_before(len);
        Some(page)
    }

    pub fn memory(&self) -> usize {
        size_of::<Self>() + self.bytes.len() + self.links.len() * size_of::<PageLink>()
    }

    pub fn row(&self, entry: usize) -> Row {
        Row::from_fn(self.shape.width(), |column| self.columns[column].get(&self.bytes, entry))
    }

    /// Appends the rows of `entries` to `out`.
    pub fn unpack(&self, entries: Range<usize>, out: &mut Vec<u64>) {
        let (width, from) = (self.shape.width(), out.len());
        out.resize(from + entries.len() * width, 0);
        if !entries.is_empty() {
            for (index, column) in self.columns[..width].iter().enumerate() {
                column.unpack(&self.bytes, entries.clone(), &mut out[from + index..], width);
            }
        }
    }

    /// Compares an entry with a row or a key.
    #[inline(always)]
    pub fn compare(&self, entry: usize, target: &[u64]) -> Ordering {
        for (column, word) in self.columns.iter().zip(target) {
            let found = column.get(&self.bytes, entry);
            if found != *word {
                return found.cmp(word);
            }
        }
        Ordering::Equal
    }

    /// The first entry from `from` on that is not less than `target`.
    pub fn lower_bound(&self, from: usize, target: &[u64]) -> usize {
        self.search(from, target, |entry| self.compare(entry, target).is_lt())
    }

    /// The last entry that is not greater than `target`, or the first of all.
    pub fn child_for(&self, target: &[u64]) -> usize {
        self.search(1, target, |entry| self.compare(entry, target).is_le()) - 1
    }

    /// The first entry from `from` on at which `before` is false, sought outwards from a guess.
    #[inline(always)]
    fn search(&self, from: usize, target: &[u64], before: impl Fn(usize) -> bool) -> usize {
        let Slope { column, least, entries_per_unit } = self.slope;
        let rise = target.get(column).map_or(0, |word| word.saturating_sub(least));
        let (mut low, mut high, mut step) = (from, self.len, 4);
        if low < high {
            let mut probe = ((rise as f64 * entries_per_unit) as usize).clamp(low, high - 1);
            while (low..high).contains(&probe) {
                if before(probe) {
                    (low, probe) = (probe + 1, probe + step);
                } else {
                    (high, probe) = (probe, probe.wrapping_sub(step));
                }
                step *= 3;
            }
        }
        bisect(low, high, before)
    }

    /// The links of the entries from `entry` on.
    pub fn links_from(&self, entry: usize) -> &[PageLink] {
        &self.links[self.links.partition_point(|link| link.entry < entry)..]
    }

    /// The pairs that the entries before `entry` stand for.
    pub fn pairs_before(&self, entry: usize) -> u64 {
        match self.links[..self.links.len() - self.links_from(entry).len()].last() {
            Some(last) => last.before + last.link.pairs + (entry - last.entry - 1) as u64,
            None => entry as u64,
        }
    }
}

fn decode_links(bytes: &[u8], mut at: usize, count: usize, len: usize) -> Option<Vec<PageLink>> {
    /// More than any disk holds, and little enough that sums of counts cannot overflow.
    const MAX_PAIRS: u64 = 1 << 50;

    let mut columns = [Column::default(); LINK_WORDS];
    for column in &mut columns {
        *column = Column::parse(bytes, &mut at, count)?;
    }
    let mut links = Vec::with_capacity(count);
    let (mut next_entry, mut before) = (0, 0);
    for index in 0..count {
        let [entry, pairs, segment, slot, start, bytes, oldest] =
            columns.map(|column| column.get(bytes, index));
        let valid = (next_entry..len as u64).contains(&entry) && (1..=MAX_PAIRS).contains(&pairs);
        if !valid || oldest > segment {
            return None;
        }
        before += entry - next_entry;
        let link = Link { pairs, segment, slot, start, bytes, oldest };
        links.push(PageLink { entry: entry as usize, before, link });
        (next_entry, before) = (entry + 1, before + pairs);
    }
    Some(links)
}

/// Entries on their way into pages.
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
        HEADER_BYTES + self.rows.bytes() + self.links.bytes()
    }
}

impl Entries {
    pub fn new(shape: Shape) -> Self {
        Self { shape, rows: Vec::new(), links: Vec::new() }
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
        for step in [128, 16, 1] {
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

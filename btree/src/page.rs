//! The page: sorted entries, some of which link to the pairs that they stand for.
//!
//! An entry is always a real pair. In a branch it is the first pair of a child, and every entry has
//! a link. In a leaf, an entry with a link is the first pair of a piece of a value list.

use std::cmp::Ordering;
use std::ops::Range;

use crate::cache::allocated;

use crate::cpu::prefetch;
use crate::filter::LazyFilter;
use crate::hint::Hint;
use crate::packed::Column;
use crate::rows::{MAX_WIDTH, Row, Shape, search_from};

pub const PAGE_BYTES: usize = 8192;
pub const MAX_ENTRIES: usize = 8192;
/// The height of a leaf. A branch is one higher than its children.
pub const LEAF: usize = 1;
pub const HEADER_BYTES: usize = 12;
/// The entry's index, and the fields of its [`Link`].
pub const LINK_WORDS: usize = 7;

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
    pub fn words(&self, entry: usize) -> [u64; LINK_WORDS] {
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
    /// Over the leaves of a branch that has leaves as its children.
    pub filter: LazyFilter,
    /// One for each child of a branch.
    hints: Box<[Hint]>,
    /// Its segment and its slot.
    pub address: (u64, u64),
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
    hasher.update([segment, place].map(u64::to_le_bytes).as_flattened());
    hasher.update(bytes);
    hasher.finalize().to_le_bytes()
}

impl Page {
    /// A buffer to read a page into.
    pub fn buffer() -> Vec<u8> {
        vec![0; PAGE_BYTES]
    }

    /// Its [`Page::buffer`], for another page.
    pub fn into_buffer(self) -> Vec<u8> {
        self.bytes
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
        let (filter, address) = (LazyFilter::default(), (segment, slot));
        let hints = (0..if height > LEAF { len } else { 0 }).map(|_| Hint::default()).collect();
        let mut page = Self {
            shape,
            height,
            len,
            pairs: 0,
            links,
            bytes,
            slope,
            columns,
            filter,
            hints,
            address,
        };
        page.pairs = page.pairs_before(len);
        Some(page)
    }

    pub fn memory(&self) -> usize {
        [size_of::<Self>(), PAGE_BYTES, size_of_val(&self.links[..]), size_of_val(&*self.hints)]
            .map(allocated)
            .iter()
            .sum()
    }

    pub fn row(&self, entry: usize) -> Row {
        Row::from_fn(self.shape.width(), |column| self.columns[column].get(&self.bytes, entry))
    }

    #[inline(always)]
    pub fn read_row(&self, entry: usize, row: &mut [u64]) {
        for (word, column) in row.iter_mut().zip(&self.columns) {
            *word = column.get(&self.bytes, entry);
        }
    }

    /// Appends the rows of `entries` to `out`.
    pub fn unpack(&self, entries: Range<usize>, out: &mut Vec<u64>) {
        let (width, from) = (self.shape.width(), out.len());
        out.resize(from + entries.len() * width, 0);
        if entries.is_empty() {
            return;
        }
        for (index, column) in self.columns[..width].iter().enumerate() {
            column.unpack(&self.bytes, entries.clone(), &mut out[from + index..], width);
        }
    }

    /// Appends the first word of each entry to `out`, without repeats.
    pub fn first_words(&self, out: &mut Vec<u64>) {
        let from = out.len();
        out.resize(from + self.len, 0);
        let words = &mut out[from..];
        self.columns[0].unpack(&self.bytes, 0..self.len, words, 1);
        let (mut kept, mut last) = (1, words[0]);
        for index in 1..words.len() {
            let word = words[index];
            words[kept] = word;
            (kept, last) = (kept + usize::from(word != last), word);
        }
        out.truncate(from + kept);
    }

    /// Starts to load what a search for `target` will probably read.
    #[inline]
    pub fn prefetch(&self, target: &[u64]) {
        let guess = self.guess(target).min(self.len);
        self.columns[..self.shape.width()].iter().for_each(|c| c.prefetch(&self.bytes, guess));
    }

    /// The same for a branch's link to the child that `target` is probably in.
    #[inline]
    pub fn prefetch_link(&self, target: &[u64]) {
        let guess = self.guess(target).min(self.len);
        (0..3)
            .for_each(|at| prefetch(self.links.as_ptr().wrapping_add(guess + at).wrapping_sub(1)));
        prefetch(self.hints.as_ptr().wrapping_add(guess));
    }

    /// Starts to load a branch's child from where it was last found.
    #[inline]
    pub fn prefetch_child(&self, index: usize) {
        self.hints[index].follow(PAGE_BYTES);
    }

    #[inline]
    pub fn found_child(&self, index: usize, child: &Page) {
        self.hints[index].set(child, &child.bytes);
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
        search_from(self.guess(target), from..self.len, |entry| self.compare(entry, target).is_lt())
    }

    /// The last entry that is not greater than `target`, or the first of all.
    pub fn child_for(&self, target: &[u64]) -> usize {
        let before = |entry| self.compare(entry, target).is_le();
        search_from(self.guess(target), 1..self.len, before) - 1
    }

    #[inline(always)]
    fn guess(&self, target: &[u64]) -> usize {
        let Slope { column, least, entries_per_unit } = self.slope;
        let rise = target.get(column).map_or(0, |word| word.saturating_sub(least));
        (rise as f64 * entries_per_unit) as usize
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

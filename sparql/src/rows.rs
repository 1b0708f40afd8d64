//! Batches of solutions, and what passes them on.

use std::cell::Cell;

use foldhash::HashMap;

use crate::error::Flow;
use crate::memory::{self, Charge};
use crate::value::Value;
use crate::{Result, Store};

/// A variable's place in every row of a query.
pub type Slot = usize;
pub type Row = [Option<Value>];
/// Takes an operator's rows.
pub type Emit<'a> = dyn FnMut(Rows) -> Flow + 'a;

/// The first batches are small, so that a `LIMIT` is met before much is read.
const FIRST_BATCH_ROWS: usize = 64;
const BATCH_CELLS: usize = 1 << 15;
const BATCH_TEXT_BYTES: usize = 1 << 20;
const STEPS_PER_CHECK: u32 = 256;

/// What all the operators of a running query share.
pub struct Context<'a> {
    pub store: &'a dyn Store,
    /// The slots in a row.
    pub width: usize,
    steps: Cell<u32>,
}

impl<'a> Context<'a> {
    pub fn new(store: &'a dyn Store, width: usize) -> Self {
        Self { store, width: width.max(1), steps: Cell::new(0) }
    }

    /// Fails if the query is out of time or memory, or its caller has left.
    pub fn check(&self) -> Result<()> {
        memory::require(0).and_then(|()| self.store.check())
    }

    /// The same, now and then. Every loop that can run long calls it.
    #[inline]
    pub fn step(&self) -> Result<()> {
        let steps = self.steps.get().wrapping_add(1);
        self.steps.set(steps);
        if steps.is_multiple_of(STEPS_PER_CHECK) { self.check() } else { Ok(()) }
    }

    pub fn rows(&self) -> Rows {
        Rows {
            width: self.width,
            cells: Vec::new(),
            origins: Vec::new(),
            charge: Charge::default(),
        }
    }

    /// One solution that binds nothing.
    pub fn unit(&self) -> Rows {
        let mut rows = self.rows();
        rows.push(&vec![None; self.width], 0);
        rows
    }

    pub fn output<'e>(&'e self, emit: &'e mut Emit<'e>) -> Output<'e> {
        Output { context: self, rows: self.rows(), limit: FIRST_BATCH_ROWS, text_bytes: 0, emit }
    }
}

/// Solutions, end to end. Each has an origin: a number that it inherits from the input row that it
/// extends, by which an operator such as `OPTIONAL` knows which of its rows found a match.
pub struct Rows {
    width: usize,
    cells: Vec<Option<Value>>,
    pub origins: Vec<u32>,
    charge: Charge,
}

impl Rows {
    pub fn len(&self) -> usize {
        self.origins.len()
    }

    pub fn is_empty(&self) -> bool {
        self.origins.is_empty()
    }

    #[inline]
    pub fn row(&self, index: usize) -> &Row {
        &self.cells[index * self.width..][..self.width]
    }

    #[inline]
    pub fn row_mut(&mut self, index: usize) -> &mut Row {
        &mut self.cells[index * self.width..][..self.width]
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Row, u32)> {
        self.cells.chunks_exact(self.width).zip(self.origins.iter().copied())
    }

    #[inline]
    pub fn push(&mut self, row: &Row, origin: u32) -> &mut Row {
        let room = self.cells.capacity();
        self.cells.extend_from_slice(row);
        self.origins.push(origin);
        if self.cells.capacity() != room {
            let cells = self.cells.capacity() * size_of::<Option<Value>>();
            self.charge.set(cells + self.origins.capacity() * size_of::<u32>());
        }
        self.row_mut(self.len() - 1)
    }

    pub fn truncate(&mut self, len: usize) {
        self.cells.truncate(len * self.width);
        self.origins.truncate(len);
    }

    /// Keeps the rows that `keep` accepts. It may change them.
    pub fn retain<E>(
        &mut self,
        mut keep: impl FnMut(&mut Row) -> Result<bool, E>,
    ) -> Result<(), E> {
        let (width, mut kept) = (self.width, 0);
        for index in 0..self.len() {
            if keep(self.row_mut(index))? {
                if kept < index {
                    let (before, after) = self.cells.split_at_mut(index * width);
                    before[kept * width..][..width].swap_with_slice(&mut after[..width]);
                    self.origins[kept] = self.origins[index];
                }
                kept += 1;
            }
        }
        self.truncate(kept);
        Ok(())
    }

    /// A copy in which each row's origin is its index.
    pub fn numbered(&self, context: &Context) -> Self {
        let mut copy = context.rows();
        self.iter().zip(0..).for_each(|((row, _), index)| _ = copy.push(row, index));
        copy
    }
}

/// Binds a slot, unless it holds another value.
#[inline]
pub fn bind(row: &mut Row, slot: Slot, value: &Value) -> bool {
    match &row[slot] {
        Some(held) => held == value,
        None => {
            row[slot] = Some(value.clone());
            true
        }
    }
}

pub fn key_of(row: &Row, slots: &[Slot]) -> Vec<Option<Value>> {
    slots.iter().map(|&slot| row[slot].clone()).collect()
}

/// Gathers rows into batches.
pub struct Output<'e> {
    context: &'e Context<'e>,
    rows: Rows,
    limit: usize,
    text_bytes: usize,
    emit: &'e mut Emit<'e>,
}

impl Output<'_> {
    /// Adds `row` with some more bindings, unless it conflicts with one.
    #[inline]
    pub fn push<'v>(
        &mut self,
        (row, origin): (&Row, u32),
        bindings: impl IntoIterator<Item = (Slot, &'v Value)>,
    ) -> Flow {
        self.context.step()?;
        let new = self.rows.push(row, origin);
        for (slot, value) in bindings {
            self.text_bytes += value.term().as_str().len();
            if !bind(new, slot, value) {
                self.rows.truncate(self.rows.len() - 1);
                return Ok(());
            }
        }
        if self.rows.len() < self.limit && self.text_bytes < BATCH_TEXT_BYTES {
            return Ok(());
        }
        self.limit = (8 * self.limit).min(BATCH_CELLS / self.context.width).max(FIRST_BATCH_ROWS);
        self.flush()
    }

    /// Passes on the rows so far. It must be called at the end.
    pub fn flush(&mut self) -> Flow {
        self.text_bytes = 0;
        match self.rows.is_empty() {
            true => Ok(()),
            false => (self.emit)(std::mem::replace(&mut self.rows, self.context.rows())),
        }
    }
}

/// The numbers from 0 up, each filed under a key.
pub struct Index<K> {
    /// The number last filed under each key.
    heads: HashMap<K, u32>,
    /// For each number, the one before it under the same key.
    earlier: Vec<Option<u32>>,
    charge: Charge,
}

impl<K> Default for Index<K> {
    fn default() -> Self {
        Self { heads: HashMap::default(), earlier: Vec::new(), charge: Charge::default() }
    }
}

impl<K: Eq + std::hash::Hash> Index<K> {
    /// Files the next number.
    pub fn push(&mut self, key: K) {
        let earlier = self.heads.insert(key, self.earlier.len() as u32);
        self.charge.add(if earlier.is_some() { 16 } else { 32 + 4 * size_of::<K>() });
        self.earlier.push(earlier);
    }

    pub fn get(&self, key: &K) -> impl Iterator<Item = usize> {
        self.from(self.heads.get(key).copied())
    }

    /// Each key, with what [`Index::from`] takes to give its numbers.
    pub fn heads(&self) -> impl Iterator<Item = (&K, u32)> {
        self.heads.iter().map(|(key, &head)| (key, head))
    }

    pub fn from(&self, head: Option<u32>) -> impl Iterator<Item = usize> {
        std::iter::successors(head, |&at| self.earlier[at as usize]).map(|at| at as usize)
    }
}

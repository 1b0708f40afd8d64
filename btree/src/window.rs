//! Merges any number of layers, a window of rows at a time.
//!
//! A window is small enough to stay in the processor's cache while it is merged two layers at a
//! time, so a row crosses main memory once however many layers there are.

use crate::delta::{Delta, DeltaSlice};
use crate::rows::{at, bisect, difference, less};
use crate::union::{append_union, union};

/// The most rows that a window takes from one side.
pub const WINDOW_ROWS: usize = 512;

/// The next rows of the inserts or of the removes of one layer.
#[derive(Clone, Copy, Debug)]
pub struct Side<'a> {
    pub rows: &'a [u64],
    pub removes: bool,
}

/// The buffers of a merge.
#[derive(Default)]
pub struct Window {
    /// The words that the last window took from each side.
    pub taken: Vec<usize>,
    spare: Vec<Vec<u64>>,
}

impl Window {
    /// Appends the net change of the next window to `inserts` and `removes`.
    ///
    /// The sides come oldest first, and one is empty only if it has ended. Unless all are, the
    /// window takes at least one row.
    pub fn merge<'a>(
        &mut self,
        sides: impl Iterator<Item = Side<'a>>,
        width: usize,
        inserts: &mut Vec<u64>,
        removes: &mut Vec<u64>,
    ) {
        let near = |side: Side<'a>| Side {
            rows: &side.rows[..side.rows.len().min(WINDOW_ROWS * width)],
            ..side
        };
        let mut sides: Vec<_> = sides.map(near).collect();
        // Beyond the last row that a side offers, it may have rows that it has not read yet.
        let lasts = sides.iter().filter_map(|side| side.rows.rchunks_exact(width).next());
        let last = lasts.min().unwrap_or_default();
        self.taken.clear();
        for Side { rows, .. } in &mut sides {
            let within = |index| !less(last, at(rows, width, index));
            let count = match rows.len() / width {
                count if count == 0 || within(count - 1) => count,
                _ if !within(0) => 0,
                count => bisect(1, count - 1, within),
            };
            *rows = &rows[..count * width];
            self.taken.push(rows.len());
        }
        sides.retain(|side| !side.rows.is_empty());
        if sides.iter().any(|side| side.removes) {
            let net = cancel(&sides, width);
            inserts.extend_from_slice(&net.inserts);
            removes.extend_from_slice(&net.removes);
        } else {
            self.unite(&sides, width, inserts);
        }
    }

    /// Splits the sides where their sizes balance, so that the rows of large ones move least often.
    fn unite(&mut self, sides: &[Side], width: usize, out: &mut Vec<u64>) {
        if let [] | [_] = sides {
            return sides.iter().for_each(|side| out.extend_from_slice(side.rows));
        }
        let all: usize = sides.iter().map(|side| side.rows.len()).sum();
        let (mut split, mut before) = (1, sides[0].rows.len());
        while split + 1 < sides.len() && 2 * before + sides[split].rows.len() < all {
            before += sides[split].rows.len();
            split += 1;
        }
        let halves = [&sides[..split], &sides[split..]];
        let united = halves.map(|half| {
            (half.len() > 1).then(|| {
                let mut rows = self.spare.pop().unwrap_or_default();
                rows.clear();
                self.unite(half, width, &mut rows);
                rows
            })
        });
        let [a, b] = [0, 1].map(|half| united[half].as_deref().unwrap_or(halves[half][0].rows));
        append_union(a, b, width, out);
        self.spare.extend(united.into_iter().flatten());
    }
}

/// The net change of `sides`. It starts from the newest, which are the smallest.
fn cancel(sides: &[Side], width: usize) -> Delta {
    let mut net = Delta::default();
    for side in sides.iter().rev() {
        let (alike, opposite) = match side.removes {
            true => (&mut net.removes, &mut net.inserts),
            false => (&mut net.inserts, &mut net.removes),
        };
        *alike = union(alike, &crate::delta::without(side.rows, opposite, width), width);
        *opposite = difference(opposite, side.rows, width);
    }
    net
}

/// The sides of `runs` that have rows.
pub fn sides<'a>(runs: impl IntoIterator<Item = DeltaSlice<'a>>) -> Vec<Side<'a>> {
    let both = runs.into_iter().flat_map(|run| {
        [Side { rows: run.removes, removes: true }, Side { rows: run.inserts, removes: false }]
    });
    both.filter(|side| !side.rows.is_empty()).collect()
}

/// The change made by all of `runs`, which are given oldest first.
pub fn net<'a>(runs: impl IntoIterator<Item = DeltaSlice<'a>>, width: usize) -> Delta {
    let mut sides = sides(runs);
    let room = |removes| {
        let alike = sides.iter().filter(|side| side.removes == removes);
        Vec::with_capacity(alike.map(|side| side.rows.len()).sum())
    };
    let (mut net, mut window) =
        (Delta { removes: room(true), inserts: room(false) }, Window::default());
    while !sides.is_empty() {
        window.merge(sides.iter().copied(), width, &mut net.inserts, &mut net.removes);
        sides.iter_mut().zip(&window.taken).for_each(|(side, &n)| side.rows = &side.rows[n..]);
        sides.retain(|side| !side.rows.is_empty());
    }
    net.removes.shrink_to_fit();
    net.inserts.shrink_to_fit();
    net
}

//! The Z-order curve through a grid of 2^32 by 2^32 squares, each under a centimetre across.
//!
//! A square's code interleaves the bits of its column and row, the column's in the even places.
//! The codes that share a prefix are a cell of a quadtree.

use super::sphere::{Point, Rectangle};

const COLUMN: u64 = 0x5555_5555_5555_5555;
const ROW: u64 = !COLUMN;
const SQUARES: f64 = (1u64 << 32) as f64;

/// The code of the square that holds a point.
pub fn code(point: Point) -> u64 {
    // The cast saturates, which puts the far edges in the last squares.
    let spread = |degrees: f64, span: f64| {
        let square = u64::from(((degrees / span + 0.5) * SQUARES) as u32);
        (0..32).fold(0, |code, bit| code | (square >> bit & 1) << (2 * bit))
    };
    spread(point.longitude, 360.0) | spread(point.latitude, 180.0) << 1
}

/// A rectangle of squares, as the codes of its south-western and north-eastern corners.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Block {
    /// The least code in it.
    pub first: u64,
    /// The greatest.
    pub last: u64,
}

impl Block {
    /// The root of the quadtree.
    pub const WORLD: Self = Self { first: 0, last: u64::MAX };

    /// The squares that a rectangle touches.
    pub fn covering(area: &Rectangle) -> Self {
        Self {
            first: code(Point { longitude: area.west, latitude: area.south }),
            last: code(Point { longitude: area.east, latitude: area.north }),
        }
    }

    /// The area of the squares.
    pub fn area(self) -> Rectangle {
        let square = |code: u64| (0..32).fold(0, |n, bit| n | (code >> (2 * bit) & 1) << bit);
        let edge = |square: u64, span: f64| (square as f64 / SQUARES - 0.5) * span;
        Rectangle {
            west: edge(square(self.first), 360.0),
            south: edge(square(self.first >> 1), 180.0),
            east: edge(square(self.last) + 1, 360.0),
            north: edge(square(self.last >> 1) + 1, 180.0),
        }
    }

    /// The quarters of a cell, in order, unless it is one square.
    pub fn quarters(self) -> Option<[Self; 4]> {
        let size = (self.last - self.first) / 4 + 1;
        let quarter = |first| Self { first, last: first + (size - 1) };
        (self.first < self.last).then(|| [0, 1, 2, 3].map(|n| quarter(self.first + n * size)))
    }

    /// The least code in the block that is not below `from`.
    pub fn seek(self, from: u64) -> Option<u64> {
        if self.meets(Self { first: from, last: from }) {
            return Some(from);
        }
        self.seek_in(Self::WORLD, from)
    }

    fn seek_in(self, cell: Self, from: u64) -> Option<u64> {
        if cell.last < from || !self.meets(cell) {
            return None;
        }
        if cell.first >= from {
            let corner = |axis: u64| (self.first & axis).max(cell.first & axis);
            return Some(corner(COLUMN) | corner(ROW));
        }
        cell.quarters()?.into_iter().find_map(|quarter| self.seek_in(quarter, from))
    }

    fn meets(self, other: Self) -> bool {
        [COLUMN, ROW].into_iter().all(|axis| {
            self.first & axis <= other.last & axis && other.first & axis <= self.last & axis
        })
    }
}

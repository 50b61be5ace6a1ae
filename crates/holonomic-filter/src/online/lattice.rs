//! Cells that cover a system's variables, halved on demand.
//!
//! A cell's shape depends only on where it is, never on the rows that came before, so a row's answer
//! does not either.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};

/// What has been decided of a cell.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Status {
    #[default]
    Unexamined,
    /// Too large for one Taylor step.
    Coarse,
    /// Too large as well, as the anchor of this number showed.
    Surveyed(u32),
    /// Small enough, but no anchor at its centre serves it.
    Barren,
    /// The number of the anchor at its centre.
    Anchored(u32),
}

impl Status {
    #[inline]
    pub(crate) fn is_coarse(self) -> bool {
        matches!(self, Self::Coarse | Self::Surveyed(_))
    }
}

/// Where a cell lies.
pub(super) struct Extent {
    pub centre: Vec<f64>,
    /// The half-widths.
    pub radii: Vec<f64>,
    /// The anchor of the smallest cell round this one that has any.
    pub enclosing_anchor: Option<u32>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Cell {
    /// Where the cell is halved.
    cut: f64,
    axis: u32,
    /// The number of the lower half, which the upper follows; 0 until they exist.
    halves: u32,
    pub status: Status,
}

/// The keys are short and not chosen by an adversary, so one multiplication a word mixes enough.
#[derive(Default)]
struct Mixer(u64);

impl Hasher for Mixer {
    fn write(&mut self, bytes: &[u8]) {
        for word in bytes.chunks_exact(8) {
            let word = word.try_into().map_or(0, u64::from_ne_bytes);
            self.0 = (self.0.rotate_left(26) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        }
    }

    fn finish(&self) -> u64 {
        self.0 ^ (self.0 >> 32)
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Lattice {
    /// The largest cells: in each variable, from 0 to ±1 or between successive powers of two.
    roots: HashMap<Vec<u64>, u32, BuildHasherDefault<Mixer>>,
    key: Vec<u64>,
    pub cells: Vec<Cell>,
}

impl Lattice {
    /// The largest cell that holds a finite point.
    #[inline]
    pub(crate) fn root(&mut self, point: &[f64]) -> usize {
        self.key.clear();
        self.key
            .extend(point.iter().map(|&value| near_end(value).to_bits() >> 52));
        if let Some(&known) = self.roots.get(&self.key) {
            return known as usize;
        }
        self.roots.insert(self.key.clone(), self.cells.len() as u32);
        self.cells.push(Cell::default());
        self.cells.len() - 1
    }

    /// The first cell from `cell` down that holds the point and is not coarse.
    #[inline]
    pub(crate) fn descend(&mut self, mut cell: usize, point: &[f64]) -> usize {
        while self.cells[cell].status.is_coarse() {
            cell = self.half(cell, point);
        }
        cell
    }

    /// The half of an examined cell that holds the point.
    #[inline]
    pub(crate) fn half(&mut self, cell: usize, point: &[f64]) -> usize {
        if self.cells[cell].halves == 0 {
            self.cells[cell].halves = self.cells.len() as u32;
            self.cells.extend([Cell::default(); 2]);
        }
        let Cell {
            cut, axis, halves, ..
        } = self.cells[cell];
        halves as usize + usize::from(point[axis as usize] >= cut)
    }

    /// The extent of a cell that holds the point.
    pub(crate) fn extent(&mut self, cell: usize, point: &[f64]) -> Extent {
        let ends = point.iter().map(|&value| near_end(value));
        let (mut centre, mut radii): (Vec<f64>, Vec<f64>) = ends
            .map(|end| {
                (
                    end + (0.5 * end.abs().max(1.0)).copysign(end),
                    0.5 * end.abs().max(1.0),
                )
            })
            .unzip();
        let (mut at, mut enclosing_anchor) = (self.root(point), None);
        while at != cell {
            if let Status::Surveyed(anchor) | Status::Anchored(anchor) = self.cells[at].status {
                enclosing_anchor = Some(anchor);
            }
            let axis = self.cells[at].axis as usize;
            radii[axis] *= 0.5;
            centre[axis] += if point[axis] >= centre[axis] {
                radii[axis]
            } else {
                -radii[axis]
            };
            at = self.half(at, point);
        }
        Extent {
            centre,
            radii,
            enclosing_anchor,
        }
    }

    /// Records how a cell is to be halved, and its status.
    pub(crate) fn decide(&mut self, cell: usize, axis: usize, cut: f64, status: Status) {
        self.cells[cell] = Cell {
            cut,
            axis: axis as u32,
            halves: 0,
            status,
        };
    }
}

/// The end nearer to 0 of the largest cell that holds a value.
#[inline]
fn near_end(value: f64) -> f64 {
    if value.abs() < 1.0 {
        0.0_f64.copysign(value)
    } else {
        f64::from_bits(value.to_bits() >> 52 << 52)
    }
}

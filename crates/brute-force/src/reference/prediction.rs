//! The Chapman–Kolmogorov integral, done afresh for each point at which it is wanted.

use std::array::from_fn;
use std::cell::OnceCell;
use std::collections::BinaryHeap;
use std::rc::Rc;

use numerics::find_root;

use super::posterior::{Panel, Posterior};
use super::rule::{NODES, RULE, Ranked, Values, add_rows, dot, ln_add, range, scaled};
use super::stretch::Axis;
use crate::Family;
use crate::Unresolved;
use crate::case::RowEntry;

/// The most pieces that one integral may visit.
const MAX_PIECES: usize = 5000;
/// Breaks of a higher order than this are left for bisection to find.
const MAX_ORDER: i32 = 4;

/// A part of one of the last posterior's panels, with the law of the move from each node.
struct Piece {
    panel: usize,
    ends: [f64; 2],
    /// Whether it is known to hold no corner of the noise, for the point in hand.
    is_cut: bool,
    /// The logarithm of the posterior's density over the move's spread.
    ln_density: Values,
    centres: Values,
    spreads: Values,
    /// For each node, the conditional moments of every earlier state.
    history: Vec<f64>,
    /// The centre and the spread at each end.
    end_laws: [(f64, f64); 2],
    centre_range: (f64, f64),
    spread_range: (f64, f64),
    /// The logarithm of its mass over its least spread.
    ln_height: f64,
    halves: OnceCell<[Rc<Piece>; 2]>,
}

/// The density of the next state, on the axis of its law, before its observations.
pub(super) struct Prediction<'c> {
    source: Posterior<'c>,
    law: &'c RowEntry,
    /// What each earlier state's moments are taken about.
    origins: &'c [f64],
    pieces: Vec<Rc<Piece>>,
}

impl<'c> Prediction<'c> {
    pub(super) fn new(source: Posterior<'c>, law: &'c RowEntry, origins: &'c [f64]) -> Self {
        let mut this = Self {
            source,
            law,
            origins,
            pieces: Vec::new(),
        };
        let panels = this.source.panels.iter().enumerate();
        this.pieces = panels
            .map(|(index, panel)| this.piece(index, panel.span.ends, false))
            .collect();
        this
    }

    /// The numbers in a point's history: two for each earlier row.
    pub(super) fn history_len(&self) -> usize {
        2 * self.origins.len()
    }

    /// The centre and the spread of the move from a value of the source's variable.
    fn law_at(&self, v: f64) -> (f64, f64) {
        let x = self.source.stretch.last_state(v);
        (
            self.law.family.axis(self.law.centre.at(x)),
            self.law.spread.at(x),
        )
    }

    fn piece(&self, panel: usize, ends: [f64; 2], is_cut: bool) -> Rc<Piece> {
        let nodes = RULE.nodes(ends[0], ends[1]);
        let mut history = Vec::with_capacity(NODES * self.history_len());
        let ln_density = nodes.map(|v| self.source.at(panel, v, self.origins, &mut history));
        let (laws, end_laws) = (nodes.map(|v| self.law_at(v)), ends.map(|v| self.law_at(v)));
        let spread_range = range(laws.iter().chain(&end_laws).map(|law| law.1));
        let (top, density) = scaled(&ln_density);
        let mass = (ends[1] - ends[0]) * dot(&density, &RULE.weights);
        Rc::new(Piece {
            panel,
            ends,
            is_cut,
            ln_density: from_fn(|i| ln_density[i] - laws[i].1.ln()),
            centres: laws.map(|law| law.0),
            spreads: laws.map(|law| law.1),
            history,
            end_laws,
            centre_range: range(laws.iter().chain(&end_laws).map(|law| law.0)),
            spread_range,
            ln_height: top + (mass / spread_range.0).ln(),
            halves: OnceCell::new(),
        })
    }

    /// The most that a piece adds to the density between two points, less the noise's peak.
    fn piece_bound(&self, piece: &Piece, low: f64, high: f64) -> f64 {
        let (least, most) = piece.centre_range;
        let gap = (low - most).max(0.0) + (high - least).min(0.0);
        piece.ln_height + self.law.family.ln_shape(gap / piece.spread_range.1)
    }

    /// About the most that the log-density can be between two points.
    pub(super) fn ln_bound(&self, low: f64, high: f64) -> f64 {
        let bounds = self
            .pieces
            .iter()
            .map(|piece| self.piece_bound(piece, low, high));
        range(bounds).1 + self.law.family.ln_peak() + 2.0
    }

    /// Whether a peak of the density could hide between the nodes of a panel.
    pub(super) fn is_too_wide(&self, low: f64, high: f64) -> bool {
        self.pieces.iter().any(|piece| {
            let (least, most) = piece.centre_range;
            let gap = (low - most).max(least - high).max(0.0);
            high - low > 12.0 * (gap + most - least + piece.spread_range.0)
        })
    }

    /// Where the density is not smooth, with the order of each place.
    pub(super) fn breaks(&self) -> Vec<(f64, i32)> {
        let gain = if self.law.family == Family::Uniform {
            1
        } else {
            2
        };
        let ends =
            |panel: &Panel| [0, 1].map(|k| (panel.span.ends[k], panel.span.orders[k] + gain));
        let mut sources: Vec<_> = self.source.panels.iter().flat_map(ends).collect();
        if self.source.stretch.axis == Axis::Log {
            sources.push((f64::NEG_INFINITY, gain));
        }
        sources.retain(|&(_, order)| order <= MAX_ORDER);
        let images = sources.into_iter().flat_map(|(v, order)| {
            let (centre, spread) = self.law_at(v);
            let corners = self.law.family.corners().iter();
            corners.map(move |corner| (centre + corner * spread, order))
        });
        images.collect()
    }

    /// The piece in parts that hold no corner of the noise. `None` if it holds none itself.
    fn cut(&self, piece: &Piece, point: f64) -> Option<Vec<Rc<Piece>>> {
        let mut cuts = Vec::new();
        for corner in self.law.family.corners().iter().filter(|_| !piece.is_cut) {
            let gap = |(centre, spread): (f64, f64)| centre + corner * spread - point;
            // Panels end wherever a corner's path turns, so it is crossed at most once.
            if gap(piece.end_laws[0]) * gap(piece.end_laws[1]) < 0.0 {
                let [low, high] = piece.ends;
                cuts.extend(find_root(|v| gap(self.law_at(v)), low, high, 0.0));
            }
        }
        if cuts.is_empty() {
            return None;
        }
        cuts.extend(piece.ends);
        cuts.sort_by(f64::total_cmp);
        let is_reached = |ends: &[f64; 2]| {
            let (centre, spread) = self.law_at(0.5 * (ends[0] + ends[1]));
            self.law
                .family
                .ln_shape((point - centre) / spread)
                .is_finite()
        };
        let parts = cuts
            .windows(2)
            .map(|ends| [ends[0], ends[1]])
            .filter(is_reached);
        Some(
            parts
                .map(|ends| self.piece(piece.panel, ends, true))
                .collect(),
        )
    }

    fn halves(&self, piece: &Piece) -> [Rc<Piece>; 2] {
        let ([low, high], middle) = (piece.ends, 0.5 * (piece.ends[0] + piece.ends[1]));
        let half = |ends| self.piece(piece.panel, ends, piece.is_cut);
        piece
            .halves
            .get_or_init(|| [[low, middle], [middle, high]].map(half))
            .clone()
    }

    /// The log-density at a point, to a relative `tolerance`. The conditional moments of the earlier
    /// states, given that point, go to `history`.
    pub(super) fn ln_density(
        &self,
        point: f64,
        tolerance: f64,
        history: &mut [f64],
    ) -> Result<f64, Unresolved> {
        let ranked = |piece: Rc<Piece>| Ranked(self.piece_bound(&piece, point, point), piece);
        let pieces = self.pieces.iter().cloned().map(ranked);
        let mut heap: BinaryHeap<_> = pieces.filter(|piece| piece.0.is_finite()).collect();
        let (mut ln_total, ln_tolerance) = (f64::NEG_INFINITY, tolerance.ln());
        history.fill(0.0);
        for _ in 0..MAX_PIECES {
            let matters = |piece: &Ranked<_>| piece.0 > ln_total + ln_tolerance - 2.0;
            let Some(Ranked(bound, piece)) = heap.pop().filter(matters) else {
                return Ok(ln_total + self.law.family.ln_peak());
            };
            if let Some(parts) = self.cut(&piece, point) {
                heap.extend(parts.into_iter().map(ranked));
                continue;
            }
            let noise = |i: usize| (point - piece.centres[i]) / piece.spreads[i];
            let (top, values) = scaled(&from_fn(|i| {
                piece.ln_density[i] + self.law.family.ln_shape(noise(i))
            }));
            if top == f64::NEG_INFINITY {
                continue;
            }
            let (mean, width) = (dot(&values, &RULE.weights), piece.ends[1] - piece.ends[0]);
            let ln_with = ln_add(ln_total, top + (mean * width).ln());
            // The rule is exact to twice the degree of the polynomial through its nodes.
            let error =
                (RULE.roughness(&values) / mean).powi(2) * (bound - ln_with).min(10.0).exp();
            if error > tolerance && width > 1e-14 * piece.ends[0].abs() {
                heap.extend(self.halves(&piece).map(ranked));
                continue;
            }
            let (kept, added) = ((ln_total - ln_with).exp(), width * (top - ln_with).exp());
            history.iter_mut().for_each(|moment| *moment *= kept);
            add_rows(
                history,
                &from_fn(|i| added * RULE.weights[i] * values[i]),
                &piece.history,
            );
            ln_total = ln_with;
        }
        Err(Unresolved::OverBudget)
    }
}

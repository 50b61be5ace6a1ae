//! The roots and extrema of functions, from Chebyshev samples that are refined until they follow them.

use super::chebyshev::{self, NODES, Span, largest, smallest};
use crate::roots::{self, Functions};

/// Margin: how often a span may be halved for its nodes to follow the functions.
const MAX_HALVINGS: u32 = 7;
/// The most spans looked at, however wild the functions.
const SPAN_BUDGET: usize = 2000;

/// What a search found.
#[derive(Debug, Default)]
pub(crate) struct CriticalPoints {
    pub roots: Vec<f64>,
    pub turns: Vec<f64>,
    /// The spans, halved until their nodes follow the functions.
    pub spans: Vec<Span>,
    /// Whether a function is zero on a whole stretch.
    pub has_flat_zero: bool,
}

/// Searches ascending spans. Turning atoms are listed if `wants_turns`, and are otherwise
/// located only where two roots could hide between neighbouring nodes.
pub(crate) fn find(
    spans: impl IntoIterator<Item = Span>,
    wants_turns: bool,
    functions: &mut Functions<'_>,
) -> CriticalPoints {
    let mut search = Search {
        functions,
        buffer: Vec::new(),
        labels: Vec::new(),
        samples: Vec::new(),
        spans: Vec::new(),
    };
    spans.into_iter().for_each(|span| search.sample(span, 0));
    let mut found = CriticalPoints {
        spans: std::mem::take(&mut search.spans),
        ..CriticalPoints::default()
    };
    let labels = std::mem::take(&mut search.labels);
    for (function, values) in std::mem::take(&mut search.samples).into_iter().enumerate() {
        let mut path: Vec<(f64, f64)> = labels.iter().copied().zip(values).collect();
        search.add_turns(function, &mut path, wants_turns, &mut found);
        search.add_roots(function, &path, &mut found);
    }
    found
}

struct Search<'a, 'f> {
    functions: &'a mut Functions<'f>,
    buffer: Vec<f64>,
    labels: Vec<f64>,
    /// Each function's value at each label.
    samples: Vec<Vec<f64>>,
    spans: Vec<Span>,
}

impl Search<'_, '_> {
    fn sample(&mut self, span: Span, halvings: u32) {
        let nodes = span.nodes();
        self.buffer.clear();
        (self.functions)(&nodes, &mut self.buffer);
        let (blocks, _) = self.buffer.as_chunks::<NODES>();
        let is_unresolved = |values| {
            let (low, high) = (smallest(values), largest(values));
            chebyshev::tail(values) > 1e-3 * (high - low) + 1e-13 * high.abs().max(low.abs())
        };
        let may_halve =
            halvings < MAX_HALVINGS && self.labels.len() < SPAN_BUDGET * NODES && !span.is_tiny();
        if may_halve && blocks.iter().any(is_unresolved) {
            return span
                .halves()
                .into_iter()
                .for_each(|half| self.sample(half, halvings + 1));
        }
        self.spans.push(span);
        // Two spans' end nodes all but coincide, and rounding between them would pass for a turn.
        let skipped = self
            .labels
            .last()
            .is_some_and(|last| nodes[0] - last < 1e-3 * (nodes[1] - nodes[0]));
        self.labels.extend(&nodes[usize::from(skipped)..]);
        self.samples.resize(blocks.len(), Vec::new());
        for (sample, values) in self.samples.iter_mut().zip(blocks) {
            sample.extend(&values[usize::from(skipped)..]);
        }
    }

    fn add_turns(
        &mut self,
        function: usize,
        path: &mut Vec<(f64, f64)>,
        wants_turns: bool,
        found: &mut CriticalPoints,
    ) {
        let mut turns = Vec::new();
        for window in path.windows(3) {
            let [(low, before), (_, value), (high, after)] = [window[0], window[1], window[2]];
            let (rise, fall) = (value - before, value - after);
            let (change, noise) = (
                rise.abs().max(fall.abs()),
                16.0 * f64::EPSILON * value.abs(),
            );
            let is_turn = rise != 0.0 && rise.signum() * fall >= 0.0 && change > noise;
            let may_cross = rise * value < 0.0 && value.abs() < 4.0 * change;
            if is_turn && (wants_turns || may_cross) {
                turns.push(self.extremum(function, Span { low, high }, rise.signum()));
            }
        }
        found.turns.extend(turns.iter().map(|turn| turn.0));
        if !turns.is_empty() {
            path.extend(turns);
            path.sort_by(|a, b| a.0.total_cmp(&b.0));
        }
    }

    /// The label and value of a function's maximum, or minimum if `sign` is −1.
    fn extremum(&mut self, function: usize, mut span: Span, sign: f64) -> (f64, f64) {
        let mut best = (span.middle(), f64::NAN);
        for _ in 0..8 {
            let labels: [f64; NODES] = std::array::from_fn(|node| {
                span.low + span.width() * (node as f64 / (NODES - 1) as f64)
            });
            self.buffer.clear();
            (self.functions)(&labels, &mut self.buffer);
            let values = &self.buffer[function * NODES..][..NODES];
            let top = (0..NODES).fold(NODES / 2, |top, node| {
                if sign * values[node] > sign * values[top] {
                    node
                } else {
                    top
                }
            });
            best = (labels[top], values[top]);
            span = Span {
                low: labels[top.saturating_sub(1)],
                high: labels[(top + 1).min(NODES - 1)],
            };
        }
        best
    }

    fn add_roots(&mut self, function: usize, path: &[(f64, f64)], found: &mut CriticalPoints) {
        let (labels, values): (Vec<f64>, Vec<f64>) = path.iter().copied().unzip();
        found.has_flat_zero |= path.windows(2).any(|pair| {
            let (low, high) = (pair[0].0, pair[1].0);
            pair[0].1 == 0.0 && pair[1].1 == 0.0 && !Span { low, high }.is_tiny()
        });
        let roots = roots::locate(
            (&labels, &values),
            (self.functions, function),
            f64::EPSILON,
            &mut self.buffer,
        );
        found.roots.extend(roots.map(|root| root.at));
    }
}

//! Where functions of the label cross zero or turn round.

use super::chebyshev::{self, NODES, Span, largest, smallest};

/// How often a span may be halved for its nodes to follow the functions.
const MOST_HALVINGS: u32 = 7;
/// The most spans looked at, however wild the functions.
const SPAN_BUDGET: usize = 2000;

/// Appends the values of some functions at the given labels, one function after another.
pub(crate) type Functions<'a> = dyn FnMut(&[f64], &mut Vec<f64>) + 'a;

/// What a search found.
#[derive(Debug, Default)]
pub(crate) struct Landmarks {
    pub roots: Vec<f64>,
    pub turns: Vec<f64>,
    /// The spans, halved until their nodes follow the functions.
    pub spans: Vec<Span>,
    /// Whether a function is zero on a whole stretch.
    pub has_flat_zero: bool,
}

/// Searches ascending spans. Turning points are listed if `wants_turns`, and are otherwise
/// located only where two roots could hide between neighbouring nodes.
pub(crate) fn find(
    spans: impl IntoIterator<Item = Span>,
    wants_turns: bool,
    functions: &mut Functions<'_>,
) -> Landmarks {
    let mut search = Search {
        functions,
        buffer: Vec::new(),
        labels: Vec::new(),
        traces: Vec::new(),
        spans: Vec::new(),
    };
    spans.into_iter().for_each(|span| search.trace(span, 0));
    let mut found = Landmarks {
        spans: std::mem::take(&mut search.spans),
        ..Landmarks::default()
    };
    let labels = std::mem::take(&mut search.labels);
    for (function, values) in std::mem::take(&mut search.traces).into_iter().enumerate() {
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
    traces: Vec<Vec<f64>>,
    spans: Vec<Span>,
}

impl Search<'_, '_> {
    fn value(&mut self, function: usize, label: f64) -> f64 {
        self.buffer.clear();
        (self.functions)(&[label], &mut self.buffer);
        self.buffer[function]
    }

    fn trace(&mut self, span: Span, halvings: u32) {
        let nodes = span.nodes();
        self.buffer.clear();
        (self.functions)(&nodes, &mut self.buffer);
        let (blocks, _) = self.buffer.as_chunks::<NODES>();
        let is_wild = |values| {
            let (low, high) = (smallest(values), largest(values));
            chebyshev::tail(values) > 1e-3 * (high - low) + 1e-13 * high.abs().max(low.abs())
        };
        let may_halve =
            halvings < MOST_HALVINGS && self.labels.len() < SPAN_BUDGET * NODES && !span.is_tiny();
        if may_halve && blocks.iter().any(is_wild) {
            return span
                .halves()
                .into_iter()
                .for_each(|half| self.trace(half, halvings + 1));
        }
        self.spans.push(span);
        // Two spans' end nodes all but coincide, and rounding between them would pass for a turn.
        let skipped = self
            .labels
            .last()
            .is_some_and(|last| nodes[0] - last < 1e-3 * (nodes[1] - nodes[0]));
        self.labels.extend(&nodes[usize::from(skipped)..]);
        self.traces.resize(blocks.len(), Vec::new());
        for (trace, values) in self.traces.iter_mut().zip(blocks) {
            trace.extend(&values[usize::from(skipped)..]);
        }
    }

    fn add_turns(
        &mut self,
        function: usize,
        path: &mut Vec<(f64, f64)>,
        wants_turns: bool,
        found: &mut Landmarks,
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
                turns.push(self.climb(function, Span { low, high }, rise.signum()));
            }
        }
        found.turns.extend(turns.iter().map(|turn| turn.0));
        if !turns.is_empty() {
            path.extend(turns);
            path.sort_by(|a, b| a.0.total_cmp(&b.0));
        }
    }

    /// The label and value of a function's maximum, or minimum if `sign` is −1.
    fn climb(&mut self, function: usize, mut span: Span, sign: f64) -> (f64, f64) {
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

    fn add_roots(&mut self, function: usize, path: &[(f64, f64)], found: &mut Landmarks) {
        for pair in path.windows(2) {
            let [(low, before), (high, after)] = [pair[0], pair[1]];
            found.has_flat_zero |= before == 0.0 && after == 0.0 && !Span { low, high }.is_tiny();
            if (before < 0.0 && after >= 0.0) || (before > 0.0 && after <= 0.0) {
                let root = numerics::find_root(
                    |label| self.value(function, label),
                    low,
                    high,
                    1e-16 * (high - low),
                );
                found.roots.extend(root.ok());
            }
        }
    }
}

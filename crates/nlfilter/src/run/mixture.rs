//! Averaging a series' output over draws of the parameters.
//!
//! Each draw is filtered by itself, so that only a few filters exist at once, and the cells are combined:
//! moments and probabilities exactly, and quantiles through a table of each draw's own.

use numerics::{find_root, normal};

use super::columns::{Columns, Role};

/// The normal score of the outermost quantile in a draw's table. Beyond it the tail is taken as normal.
const REACH: f64 = 3.6;

/// The tables of one series hold at most so many numbers. Past that, quantiles use some of the draws.
const MOST_TABULATED: usize = 1 << 27;

/// The normal scores at which each draw gives its quantiles.
#[derive(Clone, Copy)]
pub(super) struct Ladder {
    rungs: usize,
}

impl Ladder {
    /// Fewer rungs serve more draws, whose own sampling error is larger than that of interpolation.
    pub(super) fn for_draws(count: usize) -> Self {
        Self {
            rungs: (4000 / count).clamp(10, 65),
        }
    }

    pub(super) fn probabilities(self, draw: usize) -> Vec<f64> {
        (0..self.rungs)
            .map(|rung| normal::cdf(self.score(draw, rung as f64)))
            .collect()
    }

    /// Each draw's rungs are shifted by the golden ratio, so that the steps of counts average out.
    fn score(self, draw: usize, rung: f64) -> f64 {
        let shift = (0.5 + draw as f64 * 0.618_033_988_749_895).fract();
        2.0 * REACH * (rung + shift) / self.rungs as f64 - REACH
    }

    /// The probability of `value` or less, by a monotone cubic through a draw's `quantiles`.
    fn probability(self, draw: usize, quantiles: &[f64], value: f64) -> f64 {
        let passed = quantiles.partition_point(|&quantile| quantile <= value);
        let left = passed.clamp(1, self.rungs - 1) - 1;
        let width = |left: usize| quantiles[left + 1] - quantiles[left];
        if width(left) <= 0.0 {
            return f64::from(passed > 0);
        }
        let share = (value - quantiles[left]) / width(left);
        // Fritsch and Butland's slope, the harmonic mean of the chords', as a multiple of this chord's.
        let slope = |neighbour: Option<usize>| match neighbour.map(width) {
            Some(other) if other > 0.0 => 2.0 * width(left) / (width(left) + other),
            _ => 1.0,
        };
        let (start, end) = (
            slope(left.checked_sub(1)),
            slope((left + 2 < self.rungs).then_some(left + 1)),
        );
        let inside = share.clamp(0.0, 1.0);
        let bend =
            inside * (1.0 - inside) * ((start - 1.0) * (1.0 - inside) - (end - 1.0) * inside);
        normal::cdf(self.score(draw, left as f64 + share + bend))
    }
}

/// Sums over the draws so far, for every cell of a series.
pub(super) struct Mixture<'a> {
    roles: &'a [Role],
    probabilities: &'a [f64],
    ladder: Ladder,
    /// For each cell, the cell of a draw's row that it comes from. For a quantile it starts a table.
    sources: Vec<usize>,
    draw_width: usize,
    count: usize,
    /// The first draw's cells. Means are summed as differences from them, to keep their digits.
    first: Vec<f64>,
    sums: Vec<[f64; 2]>,
    /// For every `stride`th draw, its number and its tables, row by row.
    tables: Vec<(usize, Vec<f64>)>,
    stride: usize,
    total: usize,
}

impl<'a> Mixture<'a> {
    /// `of_draw` are the columns of one of `total` draws, whose quantiles are those of the ladder.
    pub(super) fn new(columns: &'a Columns, of_draw: &Columns, total: usize) -> Self {
        let starts_cell = |(_, role): &(usize, &Role)| !matches!(role, Role::Quantile(1..));
        let mut starts = of_draw.roles.iter().enumerate().filter(starts_cell);
        let mut source = 0;
        let sources = columns.roles.iter().enumerate().map(|cell| {
            if starts_cell(&cell) {
                source = starts.next().map_or(source, |(start, _)| start);
            }
            source
        });
        Self {
            roles: &columns.roles,
            probabilities: &columns.quantiles,
            ladder: Ladder::for_draws(total),
            sources: sources.collect(),
            draw_width: of_draw.width(),
            count: 0,
            first: Vec::new(),
            sums: Vec::new(),
            tables: Vec::new(),
            stride: 1,
            total,
        }
    }

    /// Takes the next draw's cells, row by row.
    pub(super) fn add(&mut self, cells: &[f64]) {
        let (width, rows) = (self.roles.len(), cells.len() / self.draw_width);
        if self.count == 0 {
            self.first = cells.to_vec();
            self.sums = vec![[0.0; 2]; rows * width];
            let tabulated = rows * self.table_starts().count() * self.ladder.rungs;
            self.stride = tabulated
                .saturating_mul(self.total)
                .div_ceil(MOST_TABULATED)
                .max(1);
        }
        let pairs = cells
            .chunks(self.draw_width)
            .zip(self.first.chunks(self.draw_width));
        for (sums, (row, first)) in self.sums.chunks_mut(width).zip(pairs) {
            let offset = |cell: usize| row[self.sources[cell]] - first[self.sources[cell]];
            for (cell, (sum, role)) in sums.iter_mut().zip(self.roles).enumerate() {
                let value = row[self.sources[cell]];
                let terms = match *role {
                    Role::Mean => [offset(cell), offset(cell).powi(2)],
                    Role::Sd => [value * value, 0.0],
                    Role::Error | Role::Average => [value, 0.0],
                    Role::Covariance(a, b) => [value + offset(a) * offset(b), 0.0],
                    Role::Residual => [normal::cdf(value), normal::cdf(-value)],
                    Role::Quantile(_) => continue,
                    Role::LogLikelihood => {
                        // The sum of exponentials, relative to the largest so far.
                        let peak = if self.count == 0 {
                            value
                        } else {
                            value.max(sum[1])
                        };
                        *sum = [
                            sum[0] * (sum[1] - peak).min(0.0).exp() + (value - peak).exp(),
                            peak,
                        ];
                        continue;
                    }
                };
                *sum = [sum[0] + terms[0], sum[1] + terms[1]];
            }
        }
        if self.count.is_multiple_of(self.stride) {
            let starts: Vec<usize> = self.table_starts().collect();
            let tables = cells.chunks(self.draw_width).flat_map(|row| {
                starts
                    .iter()
                    .flat_map(|&start| &row[start..][..self.ladder.rungs])
            });
            self.tables.push((self.count, tables.copied().collect()));
        }
        self.count += 1;
    }

    pub(super) fn rows(&self) -> usize {
        self.sums.len() / self.roles.len()
    }

    /// Writes the cells of one row of the mixture.
    pub(super) fn fill(&self, row: usize, cells: &mut [f64]) {
        let (count, first) = (self.count as f64, &self.first[row * self.draw_width..]);
        let mean = |cell: usize| self.sums[row * self.roles.len() + cell].map(|sum| sum / count);
        let between = |cell: usize| (mean(cell)[1] - mean(cell)[0].powi(2)).abs();
        let mut table = row * self.table_starts().count();
        for (cell, (out, role)) in cells.iter_mut().zip(self.roles).enumerate() {
            let [value, other] = mean(cell);
            *out = match *role {
                Role::Mean => first[self.sources[cell]] + value,
                Role::Sd => (value + between(cell - 1)).sqrt(),
                // The method's own error, and the standard error that comes of a finite number of draws.
                Role::Error => value + (between(cell - 2) / (count - 1.0).max(1.0)).sqrt(),
                Role::Average => value,
                Role::Covariance(a, b) => value - mean(a)[0] * mean(b)[0],
                Role::LogLikelihood => value.ln() + other * count,
                Role::Residual if value.is_nan() => f64::NAN,
                Role::Residual => normal::quantile(value.min(other).max(f64::MIN_POSITIVE))
                    .copysign(value - other),
                Role::Quantile(index) => {
                    table += usize::from(index == 0);
                    self.quantile(table - 1, self.probabilities[index])
                }
            };
        }
    }

    fn table_starts(&self) -> impl Iterator<Item = usize> {
        let cells = self.roles.iter().zip(&self.sources);
        cells.filter_map(|(role, &source)| matches!(role, Role::Quantile(0)).then_some(source))
    }

    fn quantile(&self, table: usize, probability: f64) -> f64 {
        let rungs = self.ladder.rungs;
        let tables =
            || (self.tables.iter()).map(|(draw, all)| (*draw, &all[table * rungs..][..rungs]));
        let values = || tables().flat_map(|(_, quantiles)| quantiles.iter().copied());
        if !values().all(f64::is_finite) {
            return f64::NAN;
        }
        let (low, high) = (
            values().fold(f64::MAX, f64::min),
            values().fold(f64::MIN, f64::max),
        );
        let excess = |value: f64| {
            let below =
                tables().map(|(draw, quantiles)| self.ladder.probability(draw, quantiles, value));
            below.sum::<f64>() / self.tables.len() as f64 - probability
        };
        let span = high - low;
        let root = find_root(excess, low - 4.0 * span, high + 4.0 * span, 1e-12 * span);
        // A normal tail must not carry a positive quantity past zero.
        let root = root.map_or(low, |root| if low >= 0.0 { root.max(0.0) } else { root });
        match values().all(|value| value.fract() == 0.0) {
            true => root.round(),
            false => root,
        }
    }
}

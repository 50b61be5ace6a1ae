//! Expectations of smooth functions of many standard normals, on Smolyak's sparse grids.

use hermite_poly::GaussHermite;

use super::integrand::Integrand;

/// The level that must be reached, if it is cheap, so that a kink in a tail is noticed.
const SEARCHING_LEVEL: usize = 7;
/// The most points in a level that counts as cheap.
const CHEAP: f64 = 5e4;
/// The highest level. A function that needs more is not smooth, and goes to another rule.
const TOP_LEVEL: usize = 16;
/// The most points in one level.
const BUDGET: f64 = 1e6;
/// How closely two levels must agree, as a share of the function's size.
const TOLERANCE: f64 = 1e-9;
/// The points evaluated at a time, which affects only the speed.
const BATCH: usize = 256;

/// The expectation, if two successive levels agree.
pub(crate) fn expectation(integrand: &mut Integrand<'_, '_>) -> Option<f64> {
    let (rank, resolution) = (integrand.rank(), integrand.resolution());
    let mut centre = [0.0];
    integrand.evaluate(&vec![0.0; rank], &mut centre);
    let mut grid = Grid {
        integrand,
        centre: centre[0],
        rules: Vec::new(),
        point: vec![0.0; rank],
        points: Vec::new(),
        weights: Vec::new(),
        sum: 0.0,
        size: 0.0,
    };
    let sizes = level_sizes(rank);
    let top = sizes.iter().rposition(|&size| size <= BUDGET)?;
    let cheap = sizes.iter().rposition(|&size| size <= CHEAP)?;
    let (mut layers, mut last, mut spread) = (vec![0.0], 0.0, 0.0);
    for level in 1..=top {
        grid.rules.push(GaussHermite::new(2 * level + 1).ok()?);
        (grid.sum, grid.size) = (0.0, 0.0);
        grid.visit(0, level, 1.0);
        grid.flush();
        layers.push(grid.sum);
        if level == 1 {
            spread = grid.size / (rank as f64).sqrt();
        }
        // The combination formula: the layers below, with alternating binomial weights.
        let (mut value, mut binomial) = (0.0, 1.0);
        for (back, layer) in layers.iter().rev().enumerate().take(rank) {
            value += binomial * layer;
            binomial *= -((rank - 1 - back) as f64) / (back + 1) as f64;
        }
        let allowance = TOLERANCE * (spread + (grid.centre + value).abs()) + resolution * grid.size;
        if !allowance.is_finite() {
            return None;
        }
        if level >= cheap.clamp(2, SEARCHING_LEVEL) && (value - last).abs() <= allowance {
            return Some(grid.centre + value);
        }
        last = value;
    }
    None
}

/// The number of points in each level: the coefficients of (1 + 3x + 5x² + …)^rank.
fn level_sizes(rank: usize) -> [f64; TOP_LEVEL + 1] {
    let mut sizes = [0.0; TOP_LEVEL + 1];
    sizes[0] = 1.0;
    for _ in 0..rank {
        sizes = std::array::from_fn(|level| {
            let ways = (0..=level).map(|own| (2 * own + 1) as f64 * sizes[level - own]);
            ways.sum()
        });
    }
    sizes
}

/// Sums f − f(0) over the product rules whose levels add up to a given total.
struct Grid<'i, 'a, 'f> {
    integrand: &'i mut Integrand<'a, 'f>,
    centre: f64,
    /// The rule of level k + 1 is at k. That of level 0 is the centre alone.
    rules: Vec<GaussHermite>,
    point: Vec<f64>,
    points: Vec<f64>,
    weights: Vec<f64>,
    sum: f64,
    size: f64,
}

impl Grid<'_, '_, '_> {
    fn visit(&mut self, first_axis: usize, levels_left: usize, weight: f64) {
        if levels_left == 0 {
            self.points.extend_from_slice(&self.point);
            self.weights.push(weight);
            if self.weights.len() == BATCH {
                self.flush();
            }
            return;
        }
        for axis in first_axis..self.point.len() {
            let is_last = axis + 1 == self.point.len();
            for level in if is_last { levels_left } else { 1 }..=levels_left {
                for node in 0..=2 * level {
                    let rule = &self.rules[level - 1];
                    self.point[axis] = rule.nodes()[node];
                    self.visit(axis + 1, levels_left - level, weight * rule.weights()[node]);
                }
            }
            self.point[axis] = 0.0;
        }
    }

    fn flush(&mut self) {
        let values = &mut [0.0; BATCH][..self.weights.len()];
        if !values.is_empty() {
            self.integrand.evaluate(&self.points, values);
        }
        // Summing each batch apart keeps the rounding of a million terms small.
        let mut sum = 0.0;
        for (value, weight) in values.iter().zip(self.weights.drain(..)) {
            sum += weight * (value - self.centre);
            self.size += weight * (value - self.centre).abs();
        }
        self.sum += sum;
        self.points.clear();
    }
}

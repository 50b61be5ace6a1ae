//! A function of the state, seen as a function of as few independent standard normals as possible.

use crate::{ErrorKind, Estimate, Result, StateFunction, States, factor_semidefinite};

/// The number of scattered points at which a function's structure is tested.
const PROBES: usize = 48;
/// How closely a function must follow its projection on one direction, which differences find to about
/// ten digits, to count as a function of that direction alone.
const RIDGE_TOLERANCE: f64 = 1e-7;

/// z ↦ f(mean + Σ zₖ · directionₖ).
pub(crate) struct Integrand<'a, 'f> {
    function: &'a mut StateFunction<'f>,
    mean: &'a [f64],
    /// One direction after another.
    directions: Vec<f64>,
    states: Vec<f64>,
    resolution: f64,
}

impl<'a, 'f> Integrand<'a, 'f> {
    pub(crate) fn new(estimate: &'a Estimate, function: &'a mut StateFunction<'f>) -> Result<Self> {
        let (mean, n) = (estimate.mean(), estimate.mean().len());
        let used = used_states(estimate, function);
        let block: Vec<f64> = (used.iter())
            .flat_map(|i| used.iter().map(move |j| estimate.covariance()[i * n + j]))
            .collect();
        let mut factor = vec![0.0; block.len()];
        factor_semidefinite(&block, &mut factor, &mut vec![0; used.len()]).ok_or(
            ErrorKind::NotSemidefinite {
                quantity: "the belief's covariance",
            },
        )?;
        let mut directions = Vec::new();
        for column in 0..used.len() {
            let loadings = factor.iter().skip(column).step_by(used.len());
            if loadings.clone().any(|&loading| loading != 0.0) {
                let start = directions.len();
                directions.resize(start + n, 0.0);
                for (state, &loading) in used.iter().zip(loadings) {
                    directions[start + state] = loading;
                }
            }
        }
        let resolutions = used.iter().map(|&i| mean[i].abs() / estimate.sd(i));
        Ok(Self {
            resolution: f64::EPSILON * resolutions.fold(1.0, f64::max),
            function,
            mean,
            directions,
            states: Vec::new(),
        })
    }

    /// The number of standard normals.
    pub(crate) fn rank(&self) -> usize {
        self.directions.len() / self.mean.len().max(1)
    }

    pub(crate) fn into_directions(self) -> Vec<f64> {
        self.directions
    }

    /// The spacing of `f64` at the mean, in sds: no answer can be finer.
    pub(crate) fn resolution(&self) -> f64 {
        self.resolution
    }

    /// Evaluates at `out.len()` points, given one after another.
    pub(crate) fn evaluate(&mut self, points: &[f64], out: &mut [f64]) {
        let (n, rank, count) = (self.mean.len(), self.rank(), out.len());
        self.states.clear();
        self.states.resize(n * count, 0.0);
        for (at, &z) in points.iter().enumerate().filter(|(_, z)| **z != 0.0) {
            let coordinates = self.states.iter_mut().skip(at / rank).step_by(count);
            for (state, loading) in coordinates.zip(&self.directions[at % rank * n..]) {
                *state += z * loading;
            }
        }
        for (states, mean) in self.states.chunks_exact_mut(count).zip(self.mean) {
            states.iter_mut().for_each(|state| *state += mean);
        }
        (self.function)(States::new(&self.states, count), out);
    }

    /// Keeps one direction, if the function is of one linear combination, such as `max(a + b - c, 0)`.
    pub(crate) fn collapse_ridge(&mut self) {
        let (n, rank) = (self.mean.len(), self.rank());
        let points: Vec<f64> = (0..PROBES * rank)
            .map(|at| scatter(at / rank, at % rank))
            .collect();
        let mut values = [0.0; PROBES];
        self.evaluate(&points, &mut values);
        let first = (points.chunks_exact(rank)).find_map(|at| self.steepest(at));
        let mut axis = first.filter(|it| self.is_ridge(it, &points, &values));
        // A sharp distribution function is flat to rounding at most probes. Its slope is surest midway.
        if axis.is_none() && values.iter().all(|value| (0.0..=1.0).contains(value)) {
            let inside = |k: &usize| values[*k].min(1.0 - values[*k]);
            let middle = (0..PROBES).max_by(|a, b| inside(a).total_cmp(&inside(b)));
            let second = middle.and_then(|k| self.steepest(&points[k * rank..][..rank]));
            axis = second.filter(|it| self.is_ridge(it, &points, &values));
        }
        if let Some((axis, _)) = axis {
            let loading = |i| {
                (0..rank)
                    .map(|k| axis[k] * self.directions[k * n + i])
                    .sum()
            };
            self.directions = (0..n).map(loading).collect();
        }
    }

    /// Whether the function has its `values` also at the projections of `points` on an axis.
    fn is_ridge(
        &mut self,
        (axis, slope): &(Vec<f64>, f64),
        points: &[f64],
        values: &[f64],
    ) -> bool {
        let mut shadows = Vec::with_capacity(points.len());
        for point in points.chunks_exact(axis.len()) {
            let along: f64 = point.iter().zip(axis).map(|(z, w)| z * w).sum();
            shadows.extend(axis.iter().map(|w| along * w));
        }
        let mut shadow_values = [0.0; PROBES];
        self.evaluate(&shadows, &mut shadow_values);
        values.iter().zip(shadow_values).all(|(value, shadow)| {
            (value - shadow).abs() <= RIDGE_TOLERANCE * (slope + (value - values[0]).abs())
                || (value.is_nan() && shadow.is_nan())
        })
    }

    /// The direction and length of the gradient, unless it vanishes.
    fn steepest(&mut self, point: &[f64]) -> Option<(Vec<f64>, f64)> {
        let (rank, step) = (point.len(), self.resolution.cbrt());
        let mut points = point.repeat(2 * rank);
        for k in 0..rank {
            points[2 * k * rank + k] += step;
            points[(2 * k + 1) * rank + k] -= step;
        }
        let mut values = vec![0.0; 2 * rank];
        self.evaluate(&points, &mut values);
        let rises = values.chunks_exact(2).map(|pair| pair[0] - pair[1]);
        let length = rises.clone().fold(0.0, f64::hypot);
        (length.is_normal()).then(|| {
            (
                rises.map(|rise| rise / length).collect(),
                0.5 * length / step,
            )
        })
    }
}

/// The uncertain states whose change is felt at some probe. NaN is among the changes, and it passes
/// through any formula that mentions the state.
fn used_states(estimate: &Estimate, function: &mut StateFunction<'_>) -> Vec<usize> {
    let n = estimate.mean().len();
    let uncertain: Vec<usize> = (0..n).filter(|&i| estimate.sd(i) > 0.0).collect();
    if uncertain.len() < 2 {
        return uncertain;
    }
    let place = |state: usize, z: f64| estimate.mean()[state] + z * estimate.sd(state);
    let probes: Vec<f64> = (0..n * PROBES)
        .map(|at| place(at / PROBES, scatter(at % PROBES, at / PROBES)))
        .collect();
    let (mut before, mut after, mut moved) = ([0.0; PROBES], [0.0; PROBES], probes.clone());
    function(States::new(&probes, PROBES), &mut before);
    let mut used = uncertain.clone();
    used.retain(|&state| {
        let column = state * PROBES..(state + 1) * PROBES;
        let is_felt = [9.0, -9.0, f64::NAN].into_iter().any(|z| {
            moved[column.clone()].fill(place(state, z));
            function(States::new(&moved, PROBES), &mut after);
            (before.iter().zip(&after)).any(|(a, b)| a != b && !(a.is_nan() && b.is_nan()))
        });
        moved[column.clone()].copy_from_slice(&probes[column]);
        is_felt
    });
    // A function that no probe moved may still live on a small region.
    if used.is_empty() && uncertain.len() <= 3 {
        return uncertain;
    }
    used
}

/// A coordinate of a probe, in sds. Later probes lie farther out.
fn scatter(probe: usize, coordinate: usize) -> f64 {
    let phase = ((probe + 1) * (coordinate + 2)) as f64;
    let unit = (phase * ((coordinate + 2) as f64).cbrt().sin().abs() * 7.3).fract();
    (2.0 * unit - 1.0) * (1.0 + probe as f64 / 6.0)
}

//! Expectations and quantiles straight from a grid, where its nodes are shown to be enough.
//!
//! Each answer is `None` otherwise, and is then left to a density, which takes a hundred times as long.

use std::borrow::Cow;
use std::f64::consts::{PI, TAU};

use super::grid::PointMassGrid;
use super::update;
use crate::one_state::report::{RealFunction, common_value};

/// Margin: an answer may be off by this many tolerances, relative to its size.
const TOLERANCE_FACTOR: f64 = 10.0;
/// Margin: a function that grows by more than this beyond the nodes may have no expectation at all.
const MAX_GROWTH: f64 = 1e8;
/// A spectrum costs the square of the nodes.
const MAX_NODES_FOR_SPECTRUM: usize = 1024;

/// A grid, and for a smoothed belief the factor β on each node.
pub(crate) struct GridQueries<'a> {
    grid: Cow<'a, PointMassGrid>,
    betas: Option<&'a [f64]>,
}

impl<'a> GridQueries<'a> {
    pub(crate) fn new(grid: Cow<'a, PointMassGrid>, betas: Option<&'a [f64]>) -> Self {
        Self { grid, betas }
    }

    /// The weights and their errors.
    fn smoothed_masses(&self) -> [Vec<f64>; 2] {
        [&self.grid.weights, &self.grid.errors].map(|values| match self.betas {
            Some(betas) => values.iter().zip(betas).map(|(a, b)| a * b).collect(),
            None => values.clone(),
        })
    }

    pub(crate) fn expectation(
        &self,
        function: &mut RealFunction<'_>,
        tolerance: f64,
    ) -> Option<f64> {
        let (nodes, [mut terms, mut errors]) = (&self.grid.nodes, self.smoothed_masses());
        let (len, axis) = (nodes.len(), nodes.axis);
        let (low, high) = (nodes.coordinates[0], nodes.coordinates[len - 1]);
        let beyond = [-2.0, -0.5, 1.5, 3.0].map(|share| low + share * (high - low));
        let states = [nodes.states(), &beyond.map(|x| axis.state(axis.limit(x)))].concat();
        let mut values = vec![0.0; states.len()];
        function(&states, &mut values);
        let (values, beyond) = values.split_at(len);
        let largest = values.iter().fold(0.0, |most, value| value.abs().max(most));
        let is_flat = values.iter().all(|&value| value == values[0]);
        if is_flat || beyond.iter().any(|far| far.abs() > MAX_GROWTH * largest) {
            return None;
        }
        let at_mode = values[(0..len).fold(0, |best, node| {
            if terms[node] > terms[best] {
                node
            } else {
                best
            }
        })];
        let common = common_value(
            at_mode,
            terms
                .iter()
                .zip(values)
                .map(|(term, value)| term * (value - at_mode).abs())
                .sum(),
        );
        for ((term, error), value) in terms.iter_mut().zip(&mut errors).zip(values) {
            (*term, *error) = (*term * (value - common), *error * (value - common).abs());
        }
        let sizes: Vec<f64> = terms.iter().map(|term| term.abs()).collect();
        update::add_cut_tails(&sizes, &mut errors);
        // Symmetry can hide a kink or a jump from the two half rules, but not from their first moments too.
        let (mut gap, mut moment_gap) = (0.0, 0.0);
        for (node, term) in terms.iter().enumerate() {
            let signed = if node % 2 == 0 { *term } else { -term };
            gap += signed;
            moment_gap += signed * (node as f64 / len as f64 - 0.5);
        }
        let uncertainty = gap.abs() + 10.0 * moment_gap.abs() + errors.iter().sum::<f64>();
        let size: f64 = sizes.iter().sum();
        (size.is_finite()
            && uncertainty < TOLERANCE_FACTOR * (tolerance * size + f64::EPSILON * common.abs()))
        .then(|| common + terms.iter().sum::<f64>())
    }

    /// The fractional number of the node at a coordinate, within the nodes' reach.
    fn place_of(&self, coordinate: f64) -> f64 {
        let coordinates = &self.grid.nodes.coordinates;
        let after = coordinates.partition_point(|&node| node < coordinate);
        if after == 0 || after == coordinates.len() {
            return after as f64 - 0.5;
        }
        let gap = |place| interpolate(coordinates, place, 12) - coordinate;
        numerics::find_root(gap, after as f64 - 1.0, after as f64, 1e-13).unwrap_or(after as f64)
    }
}

/// A quantile of weighted grids, which share an axis. It is sought among the nodes of the heaviest.
pub(crate) fn grid_quantile<'a>(
    grids: impl Iterator<Item = (f64, &'a GridQueries<'a>)>,
    probability: f64,
    tolerance: f64,
) -> Option<f64> {
    let spectra = grids.map(|(weight, grid)| {
        let [masses, errors] = grid.smoothed_masses();
        (masses.len() <= MAX_NODES_FOR_SPECTRUM)
            .then(|| (weight, grid, Spectrum::of(&masses), errors))
    });
    let mut parts = spectra.collect::<Option<Vec<_>>>()?;
    parts.sort_by(|a, b| b.0.total_cmp(&a.0));
    let (nodes, starts) = (
        &parts.first()?.1.grid.nodes,
        Vec::from_iter(parts.iter().map(|part| part.2.integral(-0.5))),
    );
    let place_in = |part: usize, place: f64| match part {
        0 => place,
        _ => parts[part]
            .1
            .place_of(interpolate(&nodes.coordinates, place, 12)),
    };
    let below = |place: f64| {
        (parts.iter().enumerate())
            .map(|(index, part)| part.0 * (part.2.integral(place_in(index, place)) - starts[index]))
            .sum::<f64>()
    };
    let place = numerics::find_root(
        |place| below(place) - probability,
        -0.5,
        nodes.len() as f64 - 0.5,
        1e-13,
    )
    .ok()?;
    let (mut uncertainty, mut is_smooth) = (0.0, true);
    for (index, (weight, grid, spectrum, errors)) in parts.iter().enumerate() {
        let (place, own) = (place_in(index, place), &grid.grid.nodes);
        let (below, above) = errors.split_at((place + 0.5) as usize);
        uncertainty += weight
            * ((1.0 - probability) * below.iter().sum::<f64>()
                + probability * above.iter().sum::<f64>()
                + spectrum.error());
        let [rough, fine] = [8, 12].map(|count| interpolate(&own.coordinates, place, count));
        is_smooth &= (rough - fine).abs()
            < tolerance * own.widths[(place as usize).min(own.len() - 1)]
                + 2.0 * f64::EPSILON * fine.abs();
    }
    let is_sure = is_smooth
        && uncertainty < TOLERANCE_FACTOR * tolerance * probability.min(1.0 - probability);
    is_sure.then(|| nodes.axis.state(interpolate(&nodes.coordinates, place, 12)))
}

/// The Fourier series through a grid's weights, as a function of the node's number.
///
/// Its last term is the gap between the half rules, so it is as accurate as the grid claims to be.
struct Spectrum {
    period: f64,
    /// The real and imaginary parts of the terms from the first harmonic up.
    parts: [Vec<f64>; 2],
}

impl Spectrum {
    fn of(weights: &[f64]) -> Self {
        let (period, count) = (weights.len() as f64, weights.len() / 2);
        let (sines, cosines): (Vec<f64>, Vec<f64>) = (1..=count)
            .map(|harmonic| (TAU * harmonic as f64 / period).sin_cos())
            .unzip();
        let (mut real, mut imaginary) = (vec![0.0; count], vec![0.0; count]);
        for weight in weights.iter().rev() {
            let turns = sines.iter().zip(&cosines);
            for ((re, im), (sin, cos)) in real.iter_mut().zip(&mut imaginary).zip(turns) {
                (*re, *im) = (*re * cos + *im * sin + weight, *im * cos - *re * sin);
            }
        }
        let parts = [real, imaginary];
        Self { period, parts }
    }

    /// The series' integral, up to a constant.
    fn integral(&self, place: f64) -> f64 {
        let (step_sin, step_cos) = (TAU * place / self.period).sin_cos();
        let ([real, imaginary], mut sum) = (&self.parts, 0.0);
        let (mut sin, mut cos) = (step_sin, step_cos);
        for (harmonic, (re, im)) in (1..).zip(real.iter().zip(imaginary)) {
            sum += (re * sin + im * cos) / f64::from(harmonic);
            (sin, cos) = (
                sin * step_cos + cos * step_sin,
                cos * step_cos - sin * step_sin,
            );
        }
        place / self.period + sum / PI
    }

    /// The error of a probability, were the terms beyond the last to fall as slowly as a kink's.
    fn error(&self) -> f64 {
        let [real, imaginary] = &self.parts;
        let last = real.iter().zip(imaginary).rev().take(3);
        0.3 * last.fold(0.0, |most, (re, im)| re.hypot(*im).max(most))
    }
}

/// The polynomial through the `count` values nearest to a fractional index.
fn interpolate(values: &[f64], place: f64, count: usize) -> f64 {
    let first = (place as usize + 1).saturating_sub(count / 2);
    let first = first.min(values.len() - count);
    let origin = values[first + count / 2];
    let term = |node: usize| {
        let others = (first..first + count).filter(|&other| other != node);
        let factors = others.map(|other| (place - other as f64) / (node as f64 - other as f64));
        (values[node] - origin) * factors.product::<f64>()
    };
    origin + (first..first + count).map(term).sum::<f64>()
}

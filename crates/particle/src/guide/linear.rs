//! Conditioning a standard normal vector on the linear Gaussian observations.
//!
//! The equations are made orthonormal by Gram and Schmidt's method, which forms no covariance, and so
//! takes exact and nearly duplicate sensors alike. `kalman_core` conditions one mean and its factor; here a
//! block of particles shares one factorisation, and only the rule for exact sensors is taken from there.

use kalman_core::dense::dot;
use kalman_core::exact;
use numerics::normal::LN_SQRT_2PI;
use sde_sim::Loadings;
use state_space::{
    Dependence, Entry, Evaluator, Form, Law, Model, Row, Stage, States, Values, factor_semidefinite,
};

#[derive(Clone, Debug, Default)]
pub(super) struct Constraints {
    /// The length of the normal vector: the move's noises, then the observations'.
    width: usize,
    /// The value observed, for each equation.
    observed: Vec<f64>,
    /// Each equation's slope along each state.
    slopes: Vec<f64>,
    /// The equation, the place in the vector, and the size of each term of the observations' noise.
    noise_terms: Vec<(usize, usize, f64)>,
    /// A column for each equation: what it lacks at the mean, and after `solve` in standard units.
    gaps: Vec<f64>,
    /// The orthonormal equations, row by row: one set for all states, or one for each.
    bases: Vec<f64>,
    is_shared: bool,
    /// The original equations in terms of the orthonormal ones, and the size of each before cancellation.
    triangle: Vec<f64>,
    sizes: Vec<f64>,
    remaining: Vec<Option<f64>>,
    point_masses: Vec<u32>,
    coefficients: Vec<f64>,
    covariance: Vec<f64>,
    root: Vec<f64>,
    pivots: Vec<usize>,
}

fn is_linear_gaussian(entry: &Entry) -> bool {
    let (means, noise) = entry.dependence().split_at(entry.targets().len());
    matches!(
        entry.form(),
        Form::Draw(Law::Normal) | Form::Exact | Form::JointNormal
    ) && means.iter().all(|&kind| kind <= Dependence::Affine)
        && noise.iter().all(|&kind| kind == Dependence::Constant)
}

impl Constraints {
    pub(super) fn width(&self) -> usize {
        self.width
    }

    pub(super) fn remaining(&self) -> &[Option<f64>] {
        &self.remaining
    }

    pub(super) fn point_masses(&self) -> &[u32] {
        &self.point_masses
    }

    /// Takes an equation from each linear Gaussian observation of the row.
    pub(super) fn read(
        &mut self,
        model: &dyn Model,
        evaluator: &mut Evaluator,
        row: &Row<'_>,
        means: States<'_>,
        noises: usize,
    ) {
        let stride = model.layout().states().len() + 1;
        self.width = noises;
        self.observed.clear();
        self.slopes.clear();
        self.noise_terms.clear();
        self.gaps.clear();
        self.remaining.clear();
        self.remaining.extend_from_slice(row.observations());
        for (id, entry) in model.layout().entries_with_ids(Stage::Observation) {
            if !(entry.is_observed(row) && is_linear_gaussian(entry)) {
                continue;
            }
            evaluator.affine_coefficients(model, id, row, &mut self.coefficients);
            // An entry with bad arguments is left for the likelihood, which reports it.
            let Some(rank) = self.factor_noise(entry, stride) else {
                continue;
            };
            let (arguments, size) = (
                evaluator.arguments(model, id, row, means),
                entry.targets().len(),
            );
            for (place, &target) in entry.targets().iter().enumerate() {
                let Some(value) = self.remaining[target].take() else {
                    continue;
                };
                let (equation, predicted) = (self.observed.len(), arguments.get(place));
                self.observed.push(value);
                self.slopes
                    .extend_from_slice(&self.coefficients[place * stride..][1..stride]);
                self.gaps
                    .extend((0..means.len()).map(|index| value - predicted.at(index)));
                let term = |noise| {
                    (
                        equation,
                        self.width + noise,
                        self.root[place * size + noise],
                    )
                };
                self.noise_terms.extend((0..rank).map(term));
            }
            self.width += rank;
        }
    }

    /// Finds the square root of an entry's covariance, and returns its rank.
    fn factor_noise(&mut self, entry: &Entry, stride: usize) -> Option<usize> {
        if !self.coefficients.iter().all(|value| value.is_finite()) {
            return None;
        }
        let size = entry.targets().len();
        self.covariance.clear();
        self.covariance
            .extend(self.coefficients.iter().step_by(stride).skip(size));
        self.root.resize(size * size, 0.0);
        self.pivots.resize(size, 0);
        if entry.form() == Form::JointNormal {
            return factor_semidefinite(&self.covariance, &mut self.root, &mut self.pivots);
        }
        let sd = self.covariance.first().copied().unwrap_or(0.0);
        self.root[0] = sd;
        (sd >= 0.0).then_some(usize::from(sd > 0.0))
    }

    /// Solves the equations for each state, and adds their log-likelihood to its weight.
    pub(super) fn solve(&mut self, loadings: &Loadings, log_weights: &mut [f64]) {
        let (len, count) = (log_weights.len(), self.observed.len());
        self.is_shared = loadings
            .elements()
            .all(|(.., size)| matches!(size, Values::Uniform(_)));
        self.bases.clear();
        self.point_masses.clear();
        if count == 0 {
            return;
        }
        let mut peak = 0.0;
        for (index, log_weight) in log_weights.iter_mut().enumerate() {
            if index == 0 || !self.is_shared {
                peak = self.orthonormalise(loadings, index);
            }
            *log_weight += peak;
            for (k, parts) in self.triangle.chunks_exact(count).enumerate() {
                let gap = self.gaps[k * len + index];
                let rest = gap
                    - (0..k)
                        .map(|l| parts[l] * self.gaps[l * len + index])
                        .sum::<f64>();
                let mut standard = 0.0;
                let level = self.observed[k].abs() + gap.abs() + self.sizes[k];
                if parts[k] != 0.0 {
                    standard = rest / parts[k];
                } else if exact::judge(rest, 0.0, self.sizes[k], level).is_ok() {
                    self.point_masses.resize(len, 0);
                    self.point_masses[index] += 1;
                } else {
                    *log_weight = f64::NEG_INFINITY;
                }
                *log_weight -= 0.5 * standard * standard;
                self.gaps[k * len + index] = standard;
            }
        }
    }

    /// Appends one state's orthonormal equations, and returns the peak of their log-density.
    fn orthonormalise(&mut self, loadings: &Loadings, index: usize) -> f64 {
        let (count, width, start) = (self.observed.len(), self.width, self.bases.len());
        self.bases.resize(start + count * width, 0.0);
        let basis = &mut self.bases[start..];
        for (values, len) in [
            (&mut self.triangle, count * count),
            (&mut self.sizes, count),
        ] {
            values.clear();
            values.resize(len, 0.0);
        }
        let of_move = loadings.elements().flat_map(|(state, noise, size)| {
            let slopes = self
                .slopes
                .chunks_exact(self.slopes.len() / count)
                .enumerate();
            slopes.map(move |(equation, slopes)| (equation, noise, slopes[state] * size.at(index)))
        });
        for (equation, place, term) in of_move.chain(self.noise_terms.iter().copied()) {
            basis[equation * width + place] += term;
            self.sizes[equation] += term.abs();
        }
        let mut peak = 0.0;
        for (k, parts) in self.triangle.chunks_exact_mut(count).enumerate() {
            let (earlier, later) = basis.split_at_mut(k * width);
            let equation = &mut later[..width];
            // The second pass removes what the rounding of the first left.
            for l in (0..k).chain(0..k) {
                let known = &earlier[l * width..][..width];
                let part = dot(known, equation);
                equation
                    .iter_mut()
                    .zip(known)
                    .for_each(|(value, known)| *value -= part * known);
                parts[l] += part;
            }
            let norm = dot(equation, equation).sqrt();
            // An equation that would say nothing new if it were met is implied by the earlier ones.
            if !norm.is_nan() && exact::judge(0.0, norm, self.sizes[k], 0.0) == Ok(false) {
                equation.fill(0.0);
            } else {
                equation.iter_mut().for_each(|value| *value /= norm);
                parts[k] = norm;
                peak -= norm.ln() + LN_SQRT_2PI;
            }
        }
        peak
    }

    /// Moves each state's vector, stored by coordinate, to the nearest one that meets the equations.
    pub(super) fn condition(&self, noise: &mut [f64], len: usize) {
        let (count, width) = (self.observed.len(), self.width);
        let stride = if self.is_shared { 0 } else { count * width };
        for (k, gaps) in self.gaps.chunks_exact(len).enumerate() {
            for (index, gap) in gaps.iter().enumerate() {
                let equation = || {
                    self.bases[index * stride + k * width..][..width]
                        .iter()
                        .enumerate()
                };
                let lack = gap
                    - equation()
                        .map(|(place, part)| part * noise[place * len + index])
                        .sum::<f64>();
                equation().for_each(|(place, part)| noise[place * len + index] += lack * part);
            }
        }
    }
}

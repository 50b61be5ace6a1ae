//! The equations for the mean and covariance of a diffusion that is held to be Gaussian.
//!
//! With x(t) = m + B z + noise of covariance Ω, where z is the whitened state at the row before:
//! m′ = E f, B′ = A B and Ω′ = A Ω + Ω Aᵀ + E G Gᵀ. A is the Jacobian of the drift f, or its regression
//! on the state. P = B Bᵀ + Ω then obeys the usual equation, and B is what a smoother needs.

use kalman_core::dense::dot;
use numerics::{DormandPrince, OdeError};
use state_space::{ErrorKind, Result, Row};

use super::stage::{Approximation, LinearisedStage, Rule};
use crate::sqrt::{Form, Linearisation, SqrtGaussian, set_sparse};

/// The error allowed in a step, in sds: for a linear diffusion, whose filter is exact, and for others.
const TOLERANCES: [f64; 2] = [1e-12, 1e-8];
/// Points are spread over at least this share of each state's variance, even if the others determine
/// it, so that the regression has a slope in every direction. The belief itself is not widened.
const LEAST_SHARE: f64 = 1e-12;

#[derive(Clone, Debug)]
pub(crate) struct MomentEquations {
    solver: DormandPrince,
    all_states: Vec<usize>,
    /// The change in m, then B and Ω row by row.
    moments: Vec<f64>,
    /// The sd that each state would gather from its own noise over the whole step.
    noise_scales: Vec<f64>,
    /// The error in each mean that the rounding of the time makes unavoidable.
    floors: Vec<f64>,
    sds: Vec<[f64; 2]>,
    rates: Rates,
}

#[derive(Clone, Debug)]
struct Rates {
    /// The belief at the time in hand.
    now: SqrtGaussian,
    covariance: Vec<f64>,
    /// A lower triangular factor of it.
    factor: Vec<f64>,
    slope: Vec<f64>,
}

impl MomentEquations {
    pub(crate) fn new(n: usize) -> Self {
        Self {
            solver: DormandPrince::default(),
            all_states: (0..n).collect(),
            moments: vec![0.0; n + 2 * n * n],
            noise_scales: vec![0.0; n],
            floors: vec![0.0; n],
            sds: vec![[0.0; 2]; n],
            rates: Rates {
                now: SqrtGaussian::new(n, Form::Triangular),
                covariance: vec![0.0; n * n],
                factor: vec![0.0; n * n],
                slope: vec![0.0; n * n],
            },
        }
    }

    /// Solves from the row before to `row`, pausing at each of `stops`, and completes `map`.
    pub(crate) fn solve(
        &mut self,
        approximation: &mut Approximation<'_>,
        stage: &mut LinearisedStage,
        row: &Row<'_>,
        belief: &SqrtGaussian,
        stops: &[f64],
        map: &mut Linearisation,
    ) -> Result<()> {
        let (n, dt) = (belief.mean.len(), row.dt());
        let at_time = |elapsed: f64| row.with_time(row.time() - (dt - elapsed), dt);
        self.find_scales(approximation, stage, row, belief, stops)?;
        self.moments.fill(0.0);
        // A diffuse belief needs the whole transition matrix, which is B if it starts as the identity.
        let is_diffuse = belief.is_diffuse();
        for (i, loadings) in self.moments[n..][..n * n].chunks_exact_mut(n).enumerate() {
            match is_diffuse {
                true => loadings[i] = 1.0,
                false => loadings.copy_from_slice(belief.loadings(i)),
            }
        }
        // Rounding in a large mean is noise in the rates, which no step is short enough to resolve.
        let blur = (0..n).map(|i| {
            let sd = belief.sd(i) + self.noise_scales[i];
            if sd > 0.0 {
                f64::EPSILON * belief.mean[i].abs() / sd
            } else {
                0.0
            }
        });
        let tolerance = match stage.is_linear() {
            true => TOLERANCES[0],
            false => blur.fold(TOLERANCES[1], f64::max).min(1e-5),
        };
        for (start, end) in std::iter::once(&0.0).chain(stops).zip(stops) {
            let (mut failure, mut calls_since) = (None, 0);
            let outcome = self.solver.solve(
                &mut self.moments,
                end - start,
                |elapsed, moments, out| {
                    let row = at_time(start + elapsed);
                    calls_since += 1;
                    if !moments.iter().all(|value| value.is_finite()) {
                        out.fill(f64::NAN);
                    } else if let Err(error) =
                        (self.rates).find(approximation, stage, &row, &belief.mean, moments, out)
                    {
                        (failure, calls_since) = (Some(error), 0);
                        out.fill(f64::NAN);
                    }
                },
                |moments, out| {
                    allow(
                        tolerance,
                        &belief.mean,
                        &self.noise_scales,
                        &mut self.sds,
                        moments,
                        out,
                    );
                    for (limit, floor) in out.iter_mut().zip(&self.floors) {
                        *limit += floor;
                    }
                },
            );
            match (outcome, failure) {
                (Ok(()), _) => {}
                (Err(_), Some(error)) if calls_since < 12 => return Err(error),
                (Err(OdeError::Stalled { .. }), _) => return Err(ErrorKind::Explodes.into()),
                (Err(_), _) => {
                    let procedure = "the integration of a stiff diffusion's moments";
                    return Err(ErrorKind::NoConvergence { procedure }.into());
                }
            }
        }
        let (change, loadings, noise) = split(&self.moments, n);
        factor_leniently(noise, n, 0.0, &mut self.rates.factor);
        map.push_noise(&self.all_states, &self.rates.factor, n);
        map.shift.copy_from_slice(change);
        map.regression.reset(n, n);
        for (i, loadings) in loadings.chunks_exact(n).enumerate() {
            map.slopes[i].clear();
            match is_diffuse {
                true => set_sparse(&mut map.slopes[i], loadings.iter().copied()),
                false => map.regression.row_mut(i)[..n].copy_from_slice(loadings),
            }
        }
        Ok(())
    }

    /// Sets the scales and floors. Without them, a state that is known exactly and is then pushed from
    /// rest could not take a step.
    fn find_scales(
        &mut self,
        approximation: &mut Approximation<'_>,
        stage: &mut LinearisedStage,
        row: &Row<'_>,
        belief: &SqrtGaussian,
        stops: &[f64],
    ) -> Result<()> {
        let (n, dt) = (belief.mean.len(), row.dt());
        let grain = f64::EPSILON * (row.time().abs() + dt);
        self.noise_scales.fill(0.0);
        self.floors.fill(0.0);
        let first_drift = &mut self.moments[..n];
        for &elapsed in std::iter::once(&0.0).chain(stops) {
            let row = row.with_time(row.time() - (dt - elapsed), dt);
            approximation.linearise(stage, &row, belief)?;
            let base = &stage.map.base;
            if elapsed == 0.0 {
                first_drift.copy_from_slice(base);
            }
            for i in 0..n {
                self.noise_scales[i] =
                    self.noise_scales[i].max((stage.map.noise_covariance(i, i) * dt).sqrt());
                self.floors[i] = self.floors[i].max(grain * (base[i] - first_drift[i]).abs());
            }
        }
        // A state that the time reaches only through others takes a small share of their floors.
        for i in (0..n).cycle().take(n * n) {
            if self.floors[i] == 0.0 {
                let inflow = stage.map.slopes[i]
                    .iter()
                    .map(|&(j, slope)| slope.abs() * self.floors[j]);
                self.floors[i] = 1e-6 * dt * inflow.sum::<f64>();
            }
        }
        Ok(())
    }
}

impl Rates {
    fn find(
        &mut self,
        approximation: &mut Approximation<'_>,
        stage: &mut LinearisedStage,
        row: &Row<'_>,
        start: &[f64],
        moments: &[f64],
        out: &mut [f64],
    ) -> Result<()> {
        let n = start.len();
        let (change, loadings, noise) = split(moments, n);
        (0..n).for_each(|i| self.now.mean[i] = start[i] + change[i]);
        let has_points = matches!(approximation.rule, Rule::Points(_)) && !stage.is_linear();
        if has_points {
            for (at, value) in self.covariance.iter_mut().enumerate() {
                *value = noise[at] + dot(&loadings[at / n * n..][..n], &loadings[at % n * n..]);
            }
            factor_leniently(&self.covariance, n, LEAST_SHARE, &mut self.factor);
            for (i, loadings) in self.factor.chunks_exact(n).enumerate() {
                self.now.loadings_mut(i).copy_from_slice(loadings);
            }
        }
        approximation.linearise(stage, row, &self.now)?;
        let (map, factor) = (&stage.map, &self.factor);
        for (i, slope) in self.slope.chunks_exact_mut(n).enumerate() {
            slope.fill(0.0);
            // The points gave A L.
            for j in (0..n)
                .rev()
                .filter(|&j| has_points && factor[j * n + j] > 0.0)
            {
                let later: f64 = (j + 1..n).map(|k| slope[k] * factor[k * n + j]).sum();
                slope[j] = (map.regression[(i, j)] - later) / factor[j * n + j];
            }
            map.slopes[i]
                .iter()
                .for_each(|&(j, value)| slope[j] += value);
            out[i] = map.base[i] + map.shift[i];
        }
        let (loading_rates, noise_rates) = out[n..].split_at_mut(n * n);
        let times = |i: usize, matrix: &[f64], j: usize| -> f64 {
            (0..n)
                .map(|k| self.slope[i * n + k] * matrix[k * n + j])
                .sum()
        };
        for i in 0..n {
            (0..n).for_each(|j| loading_rates[i * n + j] = times(i, loadings, j));
            for j in 0..=i {
                let rate = times(i, noise, j) + times(j, noise, i) + map.noise_covariance(i, j);
                (noise_rates[i * n + j], noise_rates[j * n + i]) = (rate, rate);
            }
        }
        Ok(())
    }
}

/// Writes the error that each moment may gain in a step. Ω is judged by its own size, which a vague
/// belief may dwarf.
fn allow(
    tolerance: f64,
    start: &[f64],
    noise_scales: &[f64],
    sds: &mut [[f64; 2]],
    moments: &[f64],
    out: &mut [f64],
) {
    let n = start.len();
    let (change, loadings, noise) = split(moments, n);
    for i in 0..n {
        let (row, own) = (&loadings[i * n..][..n], noise[i * (n + 1)].abs());
        let sd = (dot(row, row) + own).sqrt() + 1e-3 * noise_scales[i];
        sds[i] = [sd, own.sqrt() + 1e-3 * noise_scales[i] + 1e-5 * sd];
        let scale = if sd > 0.0 {
            sd.min(sds[i][1] + change[i].abs())
        } else {
            change[i].abs()
        };
        out[i] = tolerance * scale + f64::EPSILON * (start[i].abs() + change[i].abs());
    }
    for at in 0..n * n {
        let (i, j) = (at / n, at % n);
        out[n + at] = tolerance * (loadings[at].abs() + 1e-2 * sds[i][0]);
        out[n + n * n + at] = tolerance * sds[i][1] * sds[j][1];
    }
}

fn split(moments: &[f64], n: usize) -> (&[f64], &[f64], &[f64]) {
    (&moments[..n], &moments[n..][..n * n], &moments[n + n * n..])
}

/// A Cholesky factor of a matrix that the solver's error may have left a little indefinite. Each pivot
/// keeps at least `least_share` of its variance, and no correlation passes 1.
fn factor_leniently(matrix: &[f64], n: usize, least_share: f64, factor: &mut [f64]) {
    factor.fill(0.0);
    for i in 0..n {
        let variance = matrix[i * (n + 1)].max(0.0);
        let mut rest = variance;
        for j in 0..i {
            if factor[j * n + j] > 0.0 {
                let explained: f64 = (0..j).map(|k| factor[i * n + k] * factor[j * n + k]).sum();
                let loading = (matrix[i * n + j] - explained) / factor[j * n + j];
                factor[i * n + j] = loading.abs().min(rest.sqrt()).copysign(loading);
                rest = (rest - factor[i * n + j].powi(2)).max(0.0);
            }
        }
        let is_rounding = rest <= 4.0 * n as f64 * f64::EPSILON * variance;
        factor[i * n + i] =
            f64::max(if is_rounding { 0.0 } else { rest }, least_share * variance).sqrt();
    }
}

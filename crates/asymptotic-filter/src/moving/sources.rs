//! The cumulants of the initial or the transition stage, as Taylor series in the old state.

use numerics::{Scalar, Taylor};
use state_space::{
    Context, Dependence, Differentiable, Entry, ErrorKind, Form, Law, Layout, Result, Stage,
    factor_semidefinite,
};

use crate::algebra::{Shape, Source};
use crate::expander::{Expander, check_arguments};

/// The coefficients of θ ↦ log E exp(θ·x′), given the old state. The first are the means, by state.
#[derive(Clone)]
pub(super) struct Sources {
    stage: Stage,
    pub list: Vec<Source>,
    pub values: Vec<f64>,
    /// A square root of the noise's covariance at the point of expansion. Diffusions leave it at zero.
    pub noise: Vec<f64>,
    /// For each j from 2 on, a lognormal's cumulant κⱼ/(j! meanʲ) as a polynomial in exp(log_sd²) − 1.
    lognormal: Vec<Vec<f64>>,
    spare: Vec<f64>,
    pivots: Vec<usize>,
}

impl Sources {
    pub(crate) fn new(layout: &Layout, stage: Stage, shape: &Shape) -> Self {
        let n = shape.states;
        let mut means = vec![(0, Dependence::Constant); n];
        let mut others = Vec::new();
        for entry in layout.entries(stage) {
            let targets = entry.targets();
            let (location, spread) = entry.dependence().split_at(targets.len());
            let varies = |arguments: &[Dependence]| {
                let is_constant = arguments
                    .iter()
                    .all(|&argument| argument == Dependence::Constant);
                if is_constant {
                    Dependence::Constant
                } else {
                    Dependence::General
                }
            };
            if is_skewed(entry) {
                let (target, dependence) = (targets[0], varies(entry.dependence()));
                means[target] = (1 + target, dependence);
                others.extend((2..=shape.order + 2).map(|j| (shape.power(target, j), dependence)));
                continue;
            }
            for (place, &i) in targets.iter().enumerate() {
                means[i] = (1 + i, location[place]);
                if entry.form() != Form::Exact {
                    others.extend(
                        targets[..=place]
                            .iter()
                            .map(|&j| (shape.pair(i, j), varies(spread))),
                    );
                }
            }
        }
        let mut end = 0;
        let list = means
            .into_iter()
            .chain(others)
            .map(|(monomial, dependence)| {
                let degree = match dependence {
                    _ if stage == Stage::Initial => 0,
                    Dependence::Constant => 0,
                    Dependence::Affine => 1,
                    _ => shape.order + 2 - shape.monomials.degree_of(monomial),
                };
                let start = end;
                end += shape.monomials.count_up_to(degree);
                Source {
                    monomial,
                    coefficients: start..end,
                }
            });
        Self {
            stage,
            list: list.collect(),
            values: vec![0.0; end],
            noise: vec![0.0; n * n],
            lognormal: lognormal_cumulants(shape.order + 2),
            spare: vec![0.0; 2 * n * n],
            pivots: vec![0; n],
        }
    }

    /// The Taylor coefficients of one source.
    #[inline]
    pub(crate) fn series(&self, source: usize) -> &[f64] {
        &self.values[self.list[source].coefficients.clone()]
    }

    /// Expands every entry about `point`.
    pub(crate) fn expand(
        &mut self,
        model: &dyn Differentiable,
        context: Context<'_>,
        expander: &mut Expander,
        point: &[f64],
    ) -> Result<()> {
        let mut next = point.len();
        for (id, entry) in model.layout().entries_with_ids(self.stage) {
            let read = |arguments: &mut [Taylor]| self.read(entry, arguments, &mut next);
            let outcome = expander.expand(model, (id, context), point, read);
            outcome.map_err(|kind| model.layout().error_in(id, kind))?;
        }
        Ok(())
    }

    #[inline]
    fn read(
        &mut self,
        entry: &Entry,
        arguments: &[Taylor],
        next: &mut usize,
    ) -> Result<(), ErrorKind> {
        check_arguments(entry, arguments)?;
        let (targets, n) = (entry.targets(), self.pivots.len());
        if is_skewed(entry) {
            return self.read_skewed(entry, [arguments[0], arguments[1]], next);
        }
        let (means, spread) = arguments.split_at(targets.len());
        let width = spread.len() / targets.len();
        for (i, (&target, &mean)) in targets.iter().zip(means).enumerate() {
            self.write(target, mean)?;
            for j in (0..=i).filter(|_| entry.form() != Form::Exact) {
                let covariance = if entry.form() == Form::JointNormal {
                    spread[i * width + j]
                } else {
                    let products =
                        (0..width).map(|k| spread[i * width + k] * spread[j * width + k]);
                    products.fold(Taylor::default(), |sum, product| sum + product)
                };
                self.write(*next, if i == j { covariance * 0.5 } else { covariance })?;
                *next += 1;
            }
        }
        match entry.form() {
            Form::Draw(_) => self.noise[targets[0] * (n + 1)] = spread[0].value(),
            Form::JointNormal => {
                let factor = factor_covariance(spread, &mut self.spare, &mut self.pivots[..width])?;
                for (at, &element) in factor.iter().enumerate() {
                    self.noise[targets[at / width] * n + targets[at % width]] = element;
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// A gamma or lognormal law, whose j-th cumulant is of order j − 2 as its relative spread shrinks.
    fn read_skewed(
        &mut self,
        entry: &Entry,
        [a, b]: [Taylor; 2],
        next: &mut usize,
    ) -> Result<(), ErrorKind> {
        let target = entry.targets()[0];
        let is_gamma = entry.form() == Form::Draw(Law::Gamma);
        let square = b * b;
        let mean = if is_gamma {
            a / b
        } else {
            (a + square * 0.5).exp()
        };
        self.write(target, mean)?;
        for j in 2..self.lognormal.len() + 2 {
            let cumulant = if is_gamma {
                a * b.powi(-(j as i32)) / j as f64
            } else {
                // exp(s) − 1 without cancellation.
                let excess = (square * 0.5).exp() * (square * 0.5).sinh() * 2.0;
                let coefficients = self.lognormal[j - 2].iter().rev();
                coefficients.fold(Taylor::default(), |sum, &c| sum * excess + c)
                    * mean.powi(j as i32)
            };
            if j == 2 {
                self.noise[target * (self.pivots.len() + 1)] = (2.0 * cumulant.value()).sqrt();
            }
            self.write(*next, cumulant)?;
            *next += 1;
        }
        Ok(())
    }

    #[inline]
    fn write(&mut self, source: usize, series: Taylor) -> Result<(), ErrorKind> {
        let values = &mut self.values[self.list[source].coefficients.clone()];
        series.write_coefficients(values);
        check_derivatives(values)
    }
}

pub(super) fn is_skewed(entry: &Entry) -> bool {
    matches!(entry.form(), Form::Draw(Law::Gamma | Law::LogNormal))
}

#[inline]
pub(super) fn check_derivatives(coefficients: &[f64]) -> Result<(), ErrorKind> {
    if coefficients.iter().all(|value| value.is_finite()) {
        return Ok(());
    }
    Err(ErrorKind::NotFinite {
        quantity: "a derivative at the estimate",
    })
}

/// The square root of the constant terms of a covariance, in the second half of `spare`.
pub(super) fn factor_covariance<'a>(
    covariance: &[Taylor],
    spare: &'a mut [f64],
    pivots: &mut [usize],
) -> Result<&'a [f64], ErrorKind> {
    let (matrix, factor) = spare[..2 * covariance.len()].split_at_mut(covariance.len());
    matrix
        .iter_mut()
        .zip(covariance)
        .for_each(|(element, series)| *element = series.value());
    match factor_semidefinite(matrix, factor, pivots) {
        Some(_) => Ok(factor),
        None => Err(ErrorKind::NotSemidefinite {
            quantity: "the covariance",
        }),
    }
}

/// The moments of a lognormal of mean 1 are (1 + t)^(j(j−1)/2). Turning them into cumulants as
/// polynomials in t, whose coefficients are whole numbers, cancels the low powers exactly.
fn lognormal_cumulants(highest: usize) -> Vec<Vec<f64>> {
    let binomial =
        |n: usize, k: usize| (0..k).fold(1.0, |c, i| c * (n - i) as f64 / (i + 1) as f64);
    let moment = |j: usize| {
        let pairs = j * (j - 1) / 2;
        (0..=pairs).map(move |k| binomial(pairs, k))
    };
    let mut cumulants: Vec<Vec<f64>> = vec![vec![1.0]];
    for j in 2..=highest {
        let mut cumulant: Vec<f64> = moment(j).collect();
        for (i, lower) in cumulants.iter().enumerate() {
            for (shift, factor) in moment(j - 1 - i).enumerate() {
                kalman_core::dense::add_scaled(
                    &mut cumulant[shift..],
                    -binomial(j - 1, i) * factor,
                    lower,
                );
            }
        }
        cumulants.push(cumulant);
    }
    let mut factorial = 1.0;
    for (i, cumulant) in cumulants.iter_mut().enumerate() {
        factorial *= (i + 1) as f64;
        cumulant
            .iter_mut()
            .for_each(|coefficient| *coefficient /= factorial);
    }
    cumulants.split_off(1)
}

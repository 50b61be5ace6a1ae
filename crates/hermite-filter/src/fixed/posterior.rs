//! The two integrals of a step: normalising the belief, and projecting it on the next kernel.

use super::density::{Density, Prediction};
use super::kernel::SeparableKernel;
use super::row_model::{PreparedModel, sort_points};
use super::support::{RoughMoments, SupportSearch};
use numerics::{Integral, Integrator, QuadratureError, dispatch};
use state_space::{
    EntryId, Error, ErrorKind, Estimate, Form, Law, Likelihood, Result, Row, Stage, States, Warning,
};

const INITIAL: EntryId = EntryId {
    stage: Stage::Initial,
    index: 0,
};
/// The finest tolerance of the quadrature.
pub(super) const MIN_TOLERANCE: f64 = 1e-14;
/// An envelope of this mass will not shrink again, and is dropped before it overflows.
const MAX_ENVELOPE: f64 = 1e3;

/// The belief at one row.
#[derive(Clone)]
pub(super) struct Posterior<'m, K> {
    pub density: Density<'m, K>,
    /// The state, if it is known exactly. The density is then unused.
    pub point: Option<f64>,
    /// Break points that span the density.
    pub points: Vec<f64>,
    pub estimate: Estimate,
    /// Whether the envelope has stopped being one, at this row or before.
    pub is_bound_lost: bool,
    integrator: Integrator,
    tolerance: f64,
    search: SupportSearch,
    source_points: Vec<f64>,
}

/// Integrates as well as the budget allows. The caller accounts for the errors that are left.
pub(super) fn integrate<'i>(
    integrator: &'i mut Integrator,
    tolerance: f64,
    points: &[f64],
    components: usize,
    mut integrand: impl FnMut(&[f64], &mut [f64]),
) -> Result<&'i Integral, QuadratureError> {
    // What a small budget leaves is usually the rounding of a long series, which no budget removes.
    let noise = (1e4 * tolerance).max(1e-10);
    for budget in [2_000 + 50 * points.len(), 20_000 + 200 * points.len()] {
        *integrator = std::mem::take(integrator)
            .with_end_checks()
            .with_tolerance(tolerance)
            .with_absolute_tolerance(tolerance)
            .with_budget(budget);
        match integrator.integrate(points, components, &mut integrand) {
            Ok(_) => break,
            Err(QuadratureError::NotConverged { .. }) => {}
            Err(error) => return Err(error),
        }
        let Integral { values, errors, .. } = integrator.last();
        let size = values.iter().fold(1.0, |size, value| value.abs().max(size));
        if errors.iter().all(|&error| error <= noise * size) {
            break;
        }
    }
    Ok(integrator.last())
}

pub(super) fn not_finite<E>(quantity: &'static str) -> impl Fn(E) -> Error {
    move |_| ErrorKind::NotFinite { quantity }.into()
}

impl<'m, K: SeparableKernel> Posterior<'m, K> {
    pub(crate) fn new(prepared: PreparedModel<'m>, kernel: K) -> Self {
        Self {
            density: Density::new(prepared, kernel),
            point: None,
            points: Vec::new(),
            estimate: Estimate::new(1),
            is_bound_lost: false,
            integrator: Integrator::new(),
            tolerance: MIN_TOLERANCE,
            search: SupportSearch::default(),
            source_points: Vec::new(),
        }
    }

    /// Takes the model's initial law as the prior.
    pub(crate) fn start(&mut self, row: &Row<'_>) -> Result<()> {
        let prepared = &mut self.density.prepared;
        prepared.prepare(Stage::Initial, row);
        prepared
            .evaluator
            .check_arguments(&*prepared.model, INITIAL, row, &[0.0])?;
        let form = prepared.model.layout().entry(INITIAL).form();
        let arguments = prepared.arguments(INITIAL, &[0.0]);
        let argument = |k: usize| arguments.get(k).at(0);
        let law = match form {
            Form::Draw(law) => law.at(arguments, 0),
            Form::JointNormal => Law::Normal.with(&[argument(0), argument(1).sqrt()]),
            _ => Law::Normal.with(&[argument(0), 0.0]),
        }?;
        self.point = law.point_mass();
        // A strong pole at zero holds mass nearer to it than any node can get.
        self.is_bound_lost =
            self.point.is_none() && law.support().0 == 0.0 && law.cdf(1e-280) > f64::EPSILON;
        self.density.initial = Some(law);
        Ok(())
    }

    /// Takes as the prior the move from `before`, by equation (6).
    pub(crate) fn follow(&mut self, before: &mut Self, row: &Row<'_>) -> Result<()> {
        self.density.kernel.prepare(row)?;
        (self.point, self.density.initial, self.is_bound_lost) = (None, None, before.is_bound_lost);
        before.project(&mut self.density.kernel, &mut self.density.prediction)
    }

    /// Finds dₙ = ∫ q ψₙ and gₙ = ∫ e ψₙ, for the density q and its envelope e.
    pub(crate) fn project(&mut self, kernel: &mut K, prediction: &mut Prediction) -> Result<()> {
        let terms = kernel.terms();
        let quantity = "the transition's mean at a state that the belief allows";
        prediction.coefficients.resize(terms, 0.0);
        prediction.carried.clear();
        prediction.carried.resize(terms, 0.0);
        if let Some(point) = self.point {
            let mut tail = [0.0];
            kernel.write_sources(&[point], &mut prediction.coefficients, &mut tail);
            prediction.fresh = tail[0];
        } else {
            let span = self.points[0]..self.points[self.points.len() - 1];
            self.source_points.clone_from(&self.points);
            self.source_points.extend(
                kernel
                    .source_points()
                    .iter()
                    .filter(|point| span.contains(point)),
            );
            sort_points(&mut self.source_points);
            let density = &mut self.density;
            let integral = integrate(&mut self.integrator, self.tolerance, &self.source_points, 2 * terms + 1, |states, out| {
                density.evaluate(states);
                let (sources, rest) = out.split_at_mut(terms * states.len());
                let (carried, tail) = rest.split_at_mut(sources.len());
                kernel.write_sources(states, sources, tail);
                dispatch!(_simd => weigh(&density.values, &density.envelope, sources, carried, tail));
            })
            .map_err(not_finite(quantity))?;
            prediction
                .coefficients
                .copy_from_slice(&integral.values[..terms]);
            if !self.is_bound_lost {
                prediction
                    .carried
                    .copy_from_slice(&integral.values[terms..2 * terms]);
            }
            // An error in a coefficient moves the prediction by at most that many hulls.
            prediction.fresh = integral.values[2 * terms] + integral.errors.iter().sum::<f64>();
        }
        let size: f64 = prediction.coefficients.iter().map(|d| d.abs()).sum();
        prediction.fresh += 8.0 * f64::EPSILON * size;
        if prediction.fresh.is_finite() {
            Ok(())
        } else {
            Err(ErrorKind::NotFinite { quantity }.into())
        }
    }

    /// Multiplies the prior by the row's likelihood, normalises, and fills the estimate.
    pub(crate) fn condition(&mut self, row: &Row<'_>, undefined_share: f64) -> Result<()> {
        self.density.prepared.prepare(Stage::Observation, row);
        self.density.is_absolute = false;
        self.estimate.set_warning(None);
        self.estimate.set_has_mean(0, true);
        if let Some(point) = self.point {
            return self.condition_point(point, row);
        }
        let rough = self
            .search
            .run(&mut self.density, undefined_share, &mut self.points)?;
        self.density.shift = rough.ln_mass;
        self.is_bound_lost |= !rough.is_resolved || rough.edges[0] > f64::EPSILON;
        // Accuracy far beyond the truncation's, or the rounding's, would be wasted.
        self.density.rounding = rough.rounding;
        self.tolerance = (1e-4 * rough.fresh_error)
            .max(rough.rounding)
            .clamp(MIN_TOLERANCE, 1e-6);
        if !self.normalise(rough)? {
            self.density.is_absolute = true;
            if !self.normalise(rough)? {
                return Err(ErrorKind::ImpossibleObservation.into());
            }
        }
        self.estimate.set_log_likelihood(if row.is_observed() {
            self.density.shift
        } else {
            0.0
        });
        Ok(())
    }

    /// Makes the density φᵢ times the row's likelihood, over the exponential of the number returned.
    pub(crate) fn condition_term(
        &mut self,
        i: usize,
        row: &Row<'_>,
        undefined_share: f64,
    ) -> Result<f64> {
        let density = &mut self.density;
        let terms = density.kernel.terms();
        let coefficients = (0..terms).map(|n| f64::from(n == i)).collect();
        density.prediction = Prediction {
            coefficients,
            carried: vec![0.0; terms],
            fresh: 0.0,
        };
        (
            density.initial,
            density.is_absolute,
            self.point,
            self.tolerance,
        ) = (None, false, None, MIN_TOLERANCE);
        density.prepared.prepare(Stage::Observation, row);
        density.shift = self
            .search
            .run(density, undefined_share, &mut self.points)?
            .ln_mass;
        Ok(density.shift)
    }

    fn condition_point(&mut self, point: f64, row: &Row<'_>) -> Result<()> {
        let PreparedModel {
            model, evaluator, ..
        } = &mut self.density.prepared;
        let mut ln_likelihood = [0.0];
        let state = [point];
        let faults = Likelihood::default().add(
            &**model,
            evaluator,
            row,
            States::single(&state),
            &mut ln_likelihood,
        );
        if let Some(id) = faults.undefined.or(faults.impossible) {
            evaluator.check_arguments(&**model, id, row, &state)?;
            return Err(model
                .layout()
                .error_in(id, ErrorKind::ImpossibleObservation));
        }
        let (mean, variance) = self.estimate.moments_mut();
        (mean[0], variance[0]) = (point, 0.0);
        self.estimate.set_error(0, Some(0.0));
        self.estimate.set_log_likelihood(ln_likelihood[0]);
        Ok(())
    }

    /// Returns false, and changes nothing, if the mass or the variance is not positive.
    fn normalise(&mut self, rough: RoughMoments) -> Result<bool> {
        let exists = |power: usize| {
            self.density.initial.is_none()
                || rough.edges[0] > f64::EPSILON
                || rough.edges[power] < 1e-3
        };
        let (has_mean, has_variance) = (exists(1), exists(1) && exists(2));
        let density = &mut self.density;
        let integral = integrate(
            &mut self.integrator,
            self.tolerance,
            &self.points,
            5,
            |states, out| {
                density.evaluate(states);
                for (i, state) in states.iter().enumerate() {
                    let z = if has_mean {
                        (state - rough.centre) / rough.sd
                    } else {
                        0.0
                    };
                    let (q, e, square) = (
                        density.values[i],
                        density.envelope[i],
                        if has_variance { z * z } else { 0.0 },
                    );
                    for (k, value) in [q, q * z, q * square, e, e * z.abs()]
                        .into_iter()
                        .enumerate()
                    {
                        out[k * states.len() + i] = value;
                    }
                }
            },
        )
        .map_err(not_finite("the belief's density"))?;
        let mass = integral.values[0];
        let [_, offset, square, envelope, first_moment] =
            [0, 1, 2, 3, 4].map(|k| integral.values[k] / mass);
        let errors = [0, 1, 2, 3, 4].map(|k| integral.errors[k] / mass);
        let variance = if has_variance {
            square - offset * offset
        } else {
            f64::INFINITY
        };
        if !(mass > 0.0 && variance > 0.0) {
            return Ok(false);
        }
        self.density.shift += mass.ln();
        self.points.clear();
        self.points.extend(self.integrator.last_points());
        sort_points(&mut self.points);
        let mean = rough.centre + rough.sd * offset;
        let (means, variances) = self.estimate.moments_mut();
        (means[0], variances[0]) = (mean, rough.sd * rough.sd * variance);

        // |exact mean − mean| ≤ ∫ |x − mean| e / (1 − ∫ e), with the quadrature's errors counted into e.
        let slack = envelope + errors[0] + errors[3];
        let cut_tail = 100.0 * rough.edges[1];
        let spread = first_moment + errors[1] + errors[4] + cut_tail + offset.abs() * slack;
        self.is_bound_lost |= slack > MAX_ENVELOPE;
        let is_bounded = slack < 1.0 && !self.is_bound_lost;
        let bound = rough.sd * spread / (1.0 - slack) + f64::EPSILON * mean.abs();
        self.estimate
            .set_error(0, (is_bounded && has_mean).then_some(bound));
        self.estimate.set_has_mean(0, has_mean);
        self.estimate.set_warning(if !is_bounded {
            let cause = match (rough.is_resolved, self.density.initial) {
                (false, _) => "the likelihood has too many narrow peaks",
                (true, Some(_)) => "the first belief has mass beyond the reach of the quadrature",
                (true, None) => {
                    "there are too few terms for these observations, or one of them is too unlikely"
                }
            };
            Some(Warning::NoBound { cause })
        } else {
            (!has_variance).then_some(Warning::MomentDoesNotExist {
                moment: if has_mean { "sd" } else { "mean and sd" },
            })
        });
        Ok(true)
    }
}

/// Turns the ψₙ into q ψₙ and e ψₙ, and the tail into (|q| + e) times it.
#[inline(always)]
fn weigh(
    values: &[f64],
    envelope: &[f64],
    sources: &mut [f64],
    carried: &mut [f64],
    tail: &mut [f64],
) {
    // Where there is no mass the transition need not be defined.
    let times = |weight: f64, source: f64| if weight == 0.0 { 0.0 } else { weight * source };
    for (sources, carried) in sources
        .chunks_exact_mut(values.len())
        .zip(carried.chunks_exact_mut(values.len()))
    {
        for ((source, carried), (&q, &e)) in sources
            .iter_mut()
            .zip(carried)
            .zip(values.iter().zip(envelope))
        {
            (*source, *carried) = (times(q, *source), times(e, *source));
        }
    }
    for (tail, (q, e)) in tail.iter_mut().zip(values.iter().zip(envelope)) {
        *tail = times(q.abs() + e, *tail);
    }
}

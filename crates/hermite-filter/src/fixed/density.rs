//! The belief at one row as a function, equation (5), with its envelope.

use super::kernel::SeparableKernel;
use super::row_model::PreparedModel;
use numerics::{dispatch, normal, simd};
use state_space::{Distribution, EntryId, Faults, Likelihood, Stage, States, Values};

/// The prediction Σ dₙ φₙ. The exact one is within Σ gₙ φₙ + r · hull of it.
#[derive(Clone, Default)]
pub(super) struct Prediction {
    /// The dₙ.
    pub coefficients: Vec<f64>,
    /// The gₙ, which carry the errors of earlier moves.
    pub carried: Vec<f64>,
    /// r, the error of the latest move.
    pub fresh: f64,
}

/// The prior times the likelihood, over exp(`shift`). Evaluating it fills the public columns.
#[derive(Clone)]
pub(super) struct Density<'m, K> {
    pub prepared: PreparedModel<'m>,
    pub kernel: K,
    /// The prior at the first row. At later ones it is the prediction.
    pub initial: Option<Distribution>,
    pub prediction: Prediction,
    pub shift: f64,
    /// The relative error that rounding leaves in a value.
    pub rounding: f64,
    /// Whether the absolute value stands in for a prediction too negative to use. The exact density
    /// is not negative, so it is no further from that.
    pub is_absolute: bool,
    /// The factor that is kept in logarithms: the likelihood, and at the first row the prior too.
    pub ln_factors: Vec<f64>,
    pub values: Vec<f64>,
    pub envelope: Vec<f64>,
    pub hull: Vec<f64>,
    likelihood: Likelihood,
    terms: Vec<f64>,
}

impl<'m, K: SeparableKernel> Density<'m, K> {
    pub(crate) fn new(prepared: PreparedModel<'m>, kernel: K) -> Self {
        Self {
            prepared,
            kernel,
            initial: None,
            prediction: Prediction::default(),
            shift: 0.0,
            rounding: 0.0,
            is_absolute: false,
            ln_factors: Vec::new(),
            values: Vec::new(),
            envelope: Vec::new(),
            hull: Vec::new(),
            likelihood: Likelihood::default(),
            terms: Vec::new(),
        }
    }

    /// Appends points that span the prior.
    pub(crate) fn prior_points(&self, points: &mut Vec<f64>) {
        let Some(law) = self.initial else {
            return points.extend(self.kernel.target_points());
        };
        let (centre, farthest) = (law.centre(), 1e30 * law.scale());
        let scores = [
            0.7, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0, 9.5, 11.0, 14.0, 20.0, 28.0, 37.0,
        ];
        let quantiles = scores
            .map(|z| normal::cdf(-z))
            .map(|p| [law.quantile(p), law.upper_quantile(p)]);
        let (low, high) = law.support();
        let ends = [low, high].into_iter().filter(|end| end.is_finite());
        // Quantiles crowd into a pole at the edge, which is better left to the adaptive quadrature.
        let nearest = 1e-12 * (law.quantile(0.5) - low);
        let is_clear = |x: &f64| !low.is_finite() || x - low > nearest;
        let candidates = quantiles
            .into_iter()
            .flatten()
            .filter(|x| !x.is_nan())
            .filter(is_clear)
            .chain(ends);
        points.extend(candidates.map(|x| x.clamp(centre - farthest, centre + farthest)));
    }

    /// Appends the kinks of the likelihood that lie within `grid`.
    pub(crate) fn find_kinks(&mut self, grid: &[f64], kinks: &mut Vec<f64>) {
        for index in 0..self
            .prepared
            .model
            .layout()
            .entries(Stage::Observation)
            .len()
        {
            let id = EntryId {
                stage: Stage::Observation,
                index,
            };
            if self
                .prepared
                .model
                .layout()
                .entry(id)
                .is_observed(&self.prepared.rows.row(0))
            {
                self.prepared.find_kinks(id, grid, kinks);
            }
        }
    }

    /// Fills `ln_factors`, and the other columns with what that factor multiplies.
    pub(crate) fn evaluate_factors(&mut self, states: &[f64]) -> Faults {
        let len = states.len();
        for column in [
            &mut self.ln_factors,
            &mut self.values,
            &mut self.envelope,
            &mut self.hull,
        ] {
            column.clear();
            column.resize(len, 0.0);
        }
        if let Some(law) = self.initial {
            let arguments =
                [0, 1, 2].map(|k| Values::Uniform(law.arguments().get(k).copied().unwrap_or(0.0)));
            law.law()
                .add_log_density(Values::Varying(states), &arguments, &mut self.ln_factors);
            // A node that rounds onto an integrable pole has no width.
            self.ln_factors
                .iter_mut()
                .filter(|ln| **ln == f64::INFINITY)
                .for_each(|ln| *ln = f64::NEG_INFINITY);
            self.values.fill(1.0);
        } else {
            let needed = self.kernel.terms() * len;
            self.terms.resize(self.terms.len().max(needed), 0.0);
            self.kernel
                .write_targets(states, &mut self.terms[..needed], &mut self.hull);
            dispatch!(_simd => combine(&self.prediction, &self.terms, &mut self.values, &mut self.envelope));
            for (envelope, hull) in self.envelope.iter_mut().zip(&self.hull) {
                *envelope = (*envelope + self.prediction.fresh * hull).abs();
            }
            if self.is_absolute {
                self.values
                    .iter_mut()
                    .for_each(|value| *value = value.abs());
            }
        }
        let PreparedModel {
            model,
            evaluator,
            rows,
            ..
        } = &mut self.prepared;
        self.likelihood.add(
            &**model,
            evaluator,
            &rows.row(0),
            States::new(states, len),
            &mut self.ln_factors,
        )
    }

    /// Fills `values` and `envelope`. An undefined likelihood counts as zero.
    pub(crate) fn evaluate(&mut self, states: &[f64]) {
        self.evaluate_factors(states);
        // The cap bites only where the prediction has underflowed, and the envelope is vast anyway.
        let capped = |ln: f64| {
            if ln.is_nan() {
                f64::NEG_INFINITY
            } else {
                (ln - self.shift).min(600.0)
            }
        };
        self.ln_factors.iter_mut().for_each(|ln| *ln = capped(*ln));
        simd::exp(&mut self.ln_factors);
        for ((value, envelope), factor) in self
            .values
            .iter_mut()
            .zip(&mut self.envelope)
            .zip(&self.ln_factors)
        {
            *value *= factor;
            *envelope = *envelope * factor + self.rounding * value.abs();
        }
    }
}

#[inline(always)]
fn combine(prediction: &Prediction, terms: &[f64], values: &mut [f64], envelope: &mut [f64]) {
    let coefficients = prediction.coefficients.iter().zip(&prediction.carried);
    for (row, (coefficient, carried)) in terms.chunks_exact(values.len().max(1)).zip(coefficients) {
        for ((value, envelope), term) in values.iter_mut().zip(&mut *envelope).zip(row) {
            *value += coefficient * term;
            *envelope += carried * term;
        }
    }
}

//! The transition kernel p(x′ | x), from each of a list of states x.
//!
//! A *knot* is a place where that density has its peak or an edge.

use std::ops::Range;

use numerics::Scalar;
use state_space::{Form, Law, Values};

use super::row::RowModel;
use crate::one_state::axis::Axis;

/// No tail is followed further than this many widths: beyond, the width is lost in rounding.
pub(crate) const HORIZON: f64 = 1e12;

/// Speed: a batch this short would spend most of its time on a Student law's constant, so that is kept.
const SHORT_BATCH: usize = 32;

/// The laws of a transition, once those that differ only by an [`Axis`] or by an argument are merged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Family {
    #[default]
    Normal,
    Student,
    Laplace,
    Uniform,
    /// The logarithm of a gamma variable.
    LogGamma,
    /// The logarithm of a Weibull variable.
    Gumbel,
    /// The log-odds of a beta variable.
    LogitBeta,
}

impl Family {
    /// The family and the axis of an entry. An exact transition is a normal one without spread.
    pub(crate) fn of(form: Form) -> Option<(Self, Axis)> {
        Some(match form {
            Form::Exact
            | Form::Diffuse
            | Form::JointNormal
            | Form::Diffusion { .. }
            | Form::Draw(Law::Normal) => (Self::Normal, Axis::Linear),
            Form::Draw(Law::LogNormal) => (Self::Normal, Axis::Log),
            Form::Draw(Law::StudentT | Law::Cauchy) => (Self::Student, Axis::Linear),
            Form::Draw(Law::Laplace) => (Self::Laplace, Axis::Linear),
            Form::Draw(Law::Uniform) => (Self::Uniform, Axis::Linear),
            Form::Draw(Law::Gamma | Law::Exponential) => (Self::LogGamma, Axis::Log),
            Form::Draw(Law::Weibull) => (Self::Gumbel, Axis::Log),
            Form::Draw(Law::Beta) => (Self::LogitBeta, Axis::Logit),
            _ => return None,
        })
    }

    /// The first derivative of the density that jumps, if any does.
    pub(crate) fn roughness(self) -> Option<i32> {
        match self {
            Self::Uniform => Some(0),
            Self::Laplace => Some(1),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, Default)]
struct Column {
    values: Vec<f64>,
    is_uniform: bool,
}

impl Column {
    #[inline]
    fn extend(&mut self, values: Values<'_>) {
        self.is_uniform = matches!(values, Values::Uniform(_));
        match values {
            Values::Uniform(value) => {
                self.values.clear();
                self.values.push(value);
            }
            Values::Varying(values) => self.values.extend_from_slice(values),
        }
    }

    /// Appends a function of two arguments.
    fn extend_with(
        &mut self,
        a: Values<'_>,
        b: Values<'_>,
        len: usize,
        function: impl Fn(f64, f64) -> f64,
    ) {
        if let (Values::Uniform(a), Values::Uniform(b)) = (a, b) {
            return self.extend(Values::Uniform(function(a, b)));
        }
        self.is_uniform = false;
        self.values
            .extend((0..len).map(|index| function(a.at(index), b.at(index))));
    }

    #[inline]
    fn at(&self, index: usize) -> f64 {
        self.values[if self.is_uniform { 0 } else { index }]
    }

    #[inline]
    fn slice(&self, range: Range<usize>) -> Values<'_> {
        if self.is_uniform || range.len() == 1 {
            Values::Uniform(self.at(range.start))
        } else {
            Values::Varying(&self.values[range])
        }
    }
}

/// The transitions from a list of states, on the axis of their law.
#[derive(Clone, Debug, Default)]
pub(crate) struct Kernel {
    pub family: Family,
    pub axis: Axis,
    len: usize,
    /// The mode, or a uniform law's low end.
    centre: Column,
    scale: Column,
    /// The degrees of freedom, a gamma law's shape, or a uniform law's high end.
    shape: Column,
    /// A gamma law's rate, or a beta law's second shape.
    rate: Column,
    /// The logarithm of a beta law's normalising constant.
    log_beta: Column,
    /// The last Student law's degrees of freedom and scale, and its log-density at its centre.
    student_peak: ([f64; 2], f64),
    /// Whether this is one term of a mixture, or is truncated. Its density is then that of its family,
    /// between the `limits`, times a weight.
    pub is_weighted: bool,
    pub is_truncated: bool,
    log_weights: Vec<f64>,
    limits: Vec<(f64, f64)>,
}

impl Kernel {
    /// Replaces the list by the transitions from `states`.
    #[inline]
    pub(crate) fn fill(&mut self, model: &mut RowModel<'_>, states: &[f64]) {
        self.truncate(0);
        self.extend(model, states);
    }

    /// Appends the transitions from `states`, and returns their places in the list.
    pub(crate) fn extend(&mut self, model: &mut RowModel<'_>, states: &[f64]) -> Range<usize> {
        let (entry, form, len) = (
            model.transition_entry(),
            model.branches()[model.branch].form,
            states.len(),
        );
        (self.family, self.axis) = Family::of(form).unwrap_or_default();
        let [zero, one] = [0.0, 1.0].map(Values::Uniform);
        match form {
            Form::Diffusion { .. } => {
                let (centres, sd) = model.gaussian_transition(states);
                self.append_located(Values::Varying(centres), Values::Uniform(sd), one);
            }
            Form::Diffuse => {
                self.append_located(zero, Values::Uniform(model.scratch.diffuse_sd), one)
            }
            _ => {
                let (first, state) = (
                    model.branches()[model.branch].first,
                    model.scratch.regimes.state,
                );
                let (layout, arguments) = (
                    model.model.layout().entry(entry),
                    model.arguments(entry, states),
                );
                let argument = |position: usize| match position < arguments.count() {
                    // An argument that only the regime sets is the same for all.
                    true if !layout.reads(position, state) => {
                        Values::Uniform(arguments.get(position).at(0))
                    }
                    true => arguments.get(position),
                    false => one,
                };
                self.append(
                    form,
                    [argument(first), argument(first + 1), argument(first + 2)],
                    len,
                );
            }
        }
        if self.family == Family::Student
            && self.student_peak.0 != [self.shape.at(0), self.scale(0)]
        {
            let [freedom, scale] = [self.shape.at(0), self.scale(0)];
            self.student_peak = (
                [freedom, scale],
                Law::StudentT.log_density(0.0, &[freedom, 0.0, scale]),
            );
        }
        self.is_truncated = !model.branches()[model.branch].truncations.is_empty();
        self.is_weighted = self.is_truncated || model.is_switching();
        if self.is_weighted {
            self.append_weights(model, states);
        }
        self.len += states.len();
        self.len - states.len()..self.len
    }

    /// Appends the probability of the model's branch and regimes, over the mass that its truncations leave.
    fn append_weights(&mut self, model: &mut RowModel<'_>, states: &[f64]) {
        let (start, branch) = (
            self.log_weights.len(),
            model.branches()[model.branch].clone(),
        );
        self.log_weights.resize(start + states.len(), 0.0);
        self.limits
            .resize(start + states.len(), (f64::NEG_INFINITY, f64::INFINITY));
        let log_weights = &mut self.log_weights[start..];
        model.add_log_switch_probability(states, log_weights);
        if branch.choices.is_empty() && !self.is_truncated {
            return;
        }
        let arguments = model.arguments(model.transition_entry(), states);
        let of = |law: Law, first: usize| {
            (first..first + law.argument_names().len()).map(|position| arguments.get(position))
        };
        for &(law, first, choice) in &branch.choices {
            law.add_log_density(
                Values::Uniform(choice as f64),
                &Vec::from_iter(of(law, first)),
                log_weights,
            );
        }
        for &(law, inner, first) in &branch.truncations {
            for (index, (log_weight, limits)) in log_weights
                .iter_mut()
                .zip(&mut self.limits[start..])
                .enumerate()
            {
                let values = Vec::from_iter(of(law, first).map(|values| values.at(index)));
                let (own, &[low, high]) =
                    values.split_last_chunk().unwrap_or((&[], &[f64::NAN; 2]));
                *limits = (
                    limits.0.max(self.axis.coordinate(low)),
                    limits.1.min(self.axis.coordinate(high)),
                );
                // The two densities differ by the same factor at any value that both allow.
                let value = inner.with(own).map_or(f64::NAN, |draw| {
                    let inset = draw.scale().min(0.5 * (high - low));
                    draw.centre().min(high - inset).max(low + inset)
                });
                *log_weight += law.log_density(value, &values) - inner.log_density(value, own);
            }
        }
    }

    #[inline]
    fn append(&mut self, form: Form, [a, b, c]: [Values<'_>; 3], len: usize) {
        let one = Values::Uniform(1.0);
        match form {
            Form::Exact => self.append_located(a, Values::Uniform(0.0), one),
            Form::JointNormal => {
                self.centre.extend(a);
                self.scale
                    .extend_with(b, one, len, |variance, _| variance.sqrt());
                self.shape.extend(one);
            }
            Form::Draw(Law::StudentT) => self.append_located(b, c, a),
            Form::Draw(Law::Uniform) => {
                self.centre.extend(a);
                self.scale.extend_with(a, b, len, |low, high| high - low);
                self.shape.extend(b);
            }
            Form::Draw(Law::Gamma) => self.append_gamma(a, b, len),
            Form::Draw(Law::Exponential) => self.append_gamma(one, a, len),
            Form::Draw(Law::Weibull) => {
                self.centre.extend_with(b, b, len, |scale, _| scale.ln());
                self.scale.extend_with(a, a, len, |shape, _| shape.recip());
                self.shape.extend(one);
            }
            Form::Draw(Law::Beta) => {
                self.centre.extend_with(a, b, len, |a, b| a.ln() - b.ln());
                self.scale.extend_with(a, b, len, |a, b| {
                    (a.max(1.0).recip() + b.max(1.0).recip()).sqrt()
                });
                self.log_beta
                    .extend_with(a, b, len, |a, b| a.lgamma() + b.lgamma() - (a + b).lgamma());
                self.shape.extend(a);
                self.rate.extend(b);
            }
            _ => self.append_located(a, b, one),
        }
    }

    #[inline]
    fn append_located(&mut self, centre: Values<'_>, scale: Values<'_>, shape: Values<'_>) {
        self.centre.extend(centre);
        self.scale.extend(scale);
        self.shape.extend(shape);
    }

    fn append_gamma(&mut self, shape: Values<'_>, rate: Values<'_>, len: usize) {
        self.centre
            .extend_with(shape, rate, len, |shape, rate| shape.ln() - rate.ln());
        // Below shape 1 the left tail lengthens, but the right side stays a cliff of width 1.
        self.scale
            .extend_with(shape, shape, len, |shape, _| shape.max(1.0).sqrt().recip());
        self.shape.extend(shape);
        self.rate.extend(rate);
    }

    /// Keeps the first `len` transitions.
    #[inline]
    pub(crate) fn truncate(&mut self, len: usize) {
        self.len = len;
        for column in [
            &mut self.centre,
            &mut self.scale,
            &mut self.shape,
            &mut self.rate,
            &mut self.log_beta,
        ] {
            column.values.truncate(len);
        }
        self.log_weights.truncate(len);
        self.limits.truncate(len);
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(crate) fn centres(&self) -> Values<'_> {
        self.centre.slice(0..self.len)
    }

    #[inline]
    pub(crate) fn scales(&self) -> Values<'_> {
        self.scale.slice(0..self.len)
    }

    #[inline]
    pub(crate) fn shapes(&self) -> Values<'_> {
        self.shape.slice(0..self.len)
    }

    #[inline]
    pub(crate) fn centre(&self, index: usize) -> f64 {
        self.centre.at(index)
    }

    #[inline]
    pub(crate) fn scale(&self, index: usize) -> f64 {
        self.scale.at(index)
    }

    /// The logarithm of the factor on a transition's density.
    #[inline]
    pub(crate) fn log_weight(&self, index: usize) -> f64 {
        self.log_weights.get(index).copied().unwrap_or(0.0)
    }

    /// The coordinates between which a transition ends.
    #[inline]
    pub(crate) fn limits(&self, index: usize) -> (f64, f64) {
        self.limits
            .get(index)
            .copied()
            .unwrap_or((f64::NEG_INFINITY, f64::INFINITY))
    }

    /// The state that a transition without noise leads to.
    pub(crate) fn state_at_centre(&self, index: usize) -> f64 {
        self.axis.state(self.centre(index))
    }

    /// The number of [`knot`](Self::knot)s that a transition has.
    pub(crate) fn knot_count(&self) -> usize {
        1 + usize::from(self.family == Family::Uniform)
    }

    /// A place where a transition's density has its peak or an edge.
    #[inline]
    pub(crate) fn knot(&self, knot: usize, index: usize) -> f64 {
        if knot == 0 {
            self.centre.at(index)
        } else {
            self.shape.at(index)
        }
    }

    /// Whether a transition's arguments are defined and in range.
    #[inline]
    pub(crate) fn is_valid(&self, index: usize) -> bool {
        let has_shape = self.family == Family::Uniform || self.shape.at(index) > 0.0;
        has_shape
            && !self.log_weight(index).is_nan()
            && self.centre(index).is_finite()
            && (0.0..f64::INFINITY).contains(&self.scale(index))
    }

    /// Whether a transition's spread is nothing, or is lost in the rounding of its centre.
    pub(crate) fn is_noiseless(&self, index: usize) -> bool {
        self.scale(index) <= f64::EPSILON * self.centre(index).abs()
    }

    /// How far below and above its centre a transition's log-density has fallen by `depth`.
    #[inline]
    pub(crate) fn extent(&self, index: usize, depth: f64) -> (f64, f64) {
        let (scale, shape) = (self.scale(index), self.shape.at(index));
        let even = |radius: f64| (scale * radius, scale * radius);
        match self.family {
            Family::Normal => even((2.0 * depth).sqrt()),
            Family::Laplace => even(depth),
            Family::Student => even(
                (shape * (2.0 * depth / (shape + 1.0)).exp_m1())
                    .sqrt()
                    .min(HORIZON),
            ),
            Family::Uniform => (0.0, scale),
            Family::LogGamma => {
                let below = depth / shape + (2.0 * depth / shape).sqrt();
                (below, below.ln_1p())
            }
            Family::Gumbel => (scale * (depth + 1.0), scale * (2.0 * depth + 2.0).ln()),
            Family::LogitBeta => {
                let shapes = [shape, self.rate.at(index)];
                let core = (2.0 * depth * (shapes[0].recip() + shapes[1].recip())).sqrt();
                (core + depth / shapes[0], core + depth / shapes[1])
            }
        }
    }

    /// A bound on the log-density at `distance` from the centre or further, for scales from `least` to
    /// `largest`.
    #[inline]
    pub(crate) fn log_density_bound(&self, distance: f64, (least, largest): (f64, f64)) -> f64 {
        let z = distance / largest;
        let fall = match (self.family, self.shapes()) {
            (Family::Normal, _) => 0.5 * z * z,
            (Family::Laplace, _) => z,
            (Family::Uniform, _) if distance > 0.0 => f64::INFINITY,
            (Family::Student, Values::Uniform(freedom)) => {
                0.5 * (freedom + 1.0) * rough_ln(1.0 + z * z / freedom)
            }
            _ => 0.0,
        };
        -rough_ln(least) - fall
    }

    /// The probability that a Student or Laplace transition ends outside an interval.
    pub(crate) fn mass_outside(&self, index: usize, low: f64, high: f64) -> f64 {
        let (centre, scale) = (self.centre(index), self.scale(index));
        let law = match self.family {
            Family::Student => Law::StudentT.with(&[self.shape.at(index), centre, scale]),
            _ => Law::Laplace.with(&[centre, scale]),
        };
        law.map_or(0.0, |law| law.cdf(low) + law.survival(high))
    }

    /// The depth to which a transition's tail must be followed for its variance to be right to `depth`.
    pub(crate) fn depth_for_variance(&self, index: usize, depth: f64) -> f64 {
        let freedom = self.shape.at(index);
        depth * (freedom + 1.0) / (freedom - 2.0).max(0.1)
    }

    /// Adds the log-density of reaching each of `targets` by the transition `index`, less its weight.
    #[inline]
    pub(crate) fn add_from(&self, index: usize, targets: &[f64], out: &mut [f64]) {
        self.add_log_density(index..index + 1, Values::Varying(targets), out);
    }

    /// Adds the log-density of reaching `target` by each of the transitions in `range`, less their weights.
    #[inline]
    pub(crate) fn add_to(&self, target: f64, range: Range<usize>, out: &mut [f64]) {
        self.add_log_density(range, Values::Uniform(target), out);
    }

    #[inline(always)]
    fn add_log_density(&self, range: Range<usize>, targets: Values<'_>, out: &mut [f64]) {
        let [centre, scale, shape] =
            [&self.centre, &self.scale, &self.shape].map(|column| column.slice(range.clone()));
        let each = |out: &mut [f64], term: &dyn Fn(usize, f64) -> f64| {
            (out.iter_mut().enumerate())
                .for_each(|(place, sum)| *sum += term(place, targets.at(place)));
        };
        match self.family {
            Family::Student
                if self.shape.is_uniform && self.scale.is_uniform && out.len() <= SHORT_BATCH =>
            {
                let (freedom, mut logs) = (shape.at(0), [1.0; SHORT_BATCH]);
                let (logs, factor) = (
                    &mut logs[..out.len()],
                    (scale.at(0).powi(2) * freedom).recip(),
                );
                (logs.iter_mut().enumerate()).for_each(|(place, log)| {
                    *log += factor * (targets.at(place) - centre.at(place)).powi(2)
                });
                numerics::simd::ln(logs);
                (out.iter_mut().zip(logs)).for_each(|(sum, log)| {
                    *sum += self.student_peak.1 - 0.5 * (freedom + 1.0) * *log
                });
            }
            Family::Normal => Law::Normal.add_log_density(targets, &[centre, scale], out),
            Family::Student => Law::StudentT.add_log_density(targets, &[shape, centre, scale], out),
            Family::Laplace => Law::Laplace.add_log_density(targets, &[centre, scale], out),
            Family::Uniform => Law::Uniform.add_log_density(targets, &[centre, shape], out),
            Family::LogGamma => {
                let mut states: Vec<f64> = (0..out.len()).map(|place| targets.at(place)).collect();
                self.axis.to_states(&mut states);
                Law::Gamma.add_log_density(
                    Values::Varying(&states),
                    &[shape, self.rate.slice(range.clone())],
                    out,
                );
                each(out, &|_, target| target);
            }
            Family::Gumbel => each(out, &|place, target| {
                let z = (target - centre.at(place)) / scale.at(place);
                z - z.exp() - scale.at(place).ln()
            }),
            Family::LogitBeta => {
                let (other, log_beta) = (
                    self.rate.slice(range.clone()),
                    self.log_beta.slice(range.clone()),
                );
                each(out, &|place, target| {
                    let (a, b) = (shape.at(place), other.at(place));
                    a * target.min(0.0)
                        - b * target.max(0.0)
                        - (a + b) * (-target.abs()).exp().ln_1p()
                        - log_beta.at(place)
                });
            }
        }
        self.apply_limits(range, targets, out);
    }

    /// Gives no density to the targets beyond the limits of the transitions in `range`, or of its only one.
    #[inline]
    pub(crate) fn apply_limits(&self, range: Range<usize>, targets: Values<'_>, out: &mut [f64]) {
        for (place, sum) in out.iter_mut().enumerate().take_while(|_| self.is_truncated) {
            let (low, high) = self.limits[(range.start + place).min(range.end - 1)];
            *sum = if (low..=high).contains(&targets.at(place)) {
                *sum
            } else {
                f64::NEG_INFINITY
            };
        }
    }
}

/// The logarithm of a positive number, less at most 0.06, read off its bits.
#[inline]
fn rough_ln(value: f64) -> f64 {
    (value.to_bits() as i64 - 1.0_f64.to_bits() as i64) as f64
        * (std::f64::consts::LN_2 * f64::EPSILON)
}

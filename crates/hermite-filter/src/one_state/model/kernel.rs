//! The transition kernel p(x′ | x), from each of a list of states x.
//!
//! A *knot* is a place where that density has its peak or an edge.

use std::ops::Range;

use state_space::{Arguments, Form, Law, States, Values};

use super::row::RowModel;
use crate::one_state::axis::Axis;

/// No tail is followed further than this many widths: beyond, the width is lost in rounding.
pub(crate) const HORIZON: f64 = 1e12;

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
}

impl Family {
    /// The family and the axis of an entry. An exact transition is a normal one without spread.
    pub(crate) fn of(form: Form) -> Option<(Self, Axis)> {
        Some(match form {
            Form::Exact | Form::JointNormal | Form::Diffusion { .. } | Form::Draw(Law::Normal) => {
                (Self::Normal, Axis::Linear)
            }
            Form::Draw(Law::LogNormal) => (Self::Normal, Axis::Log),
            Form::Draw(Law::StudentT | Law::Cauchy) => (Self::Student, Axis::Linear),
            Form::Draw(Law::Laplace) => (Self::Laplace, Axis::Linear),
            Form::Draw(Law::Uniform) => (Self::Uniform, Axis::Linear),
            Form::Draw(Law::Gamma | Law::Exponential) => (Self::LogGamma, Axis::Log),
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
    /// A gamma law's rate.
    rate: Column,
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
        let entry = model.transition_entry();
        let form = model.model.layout().entry(entry).form();
        (self.family, self.axis) = Family::of(form).unwrap_or_default();
        if let Form::Diffusion { .. } = form {
            let (centres, sd) = model.gaussian_transition(states);
            let [sd, one] = [sd, 1.0].map(Values::Uniform);
            self.append_located(Values::Varying(centres), sd, one);
        } else {
            let batch = States::new(states, states.len());
            let evaluator = &mut model.scratch.evaluator;
            let arguments = evaluator.arguments(model.model, entry, &model.row, batch);
            self.append(form, arguments, states.len());
        }
        self.len += states.len();
        self.len - states.len()..self.len
    }

    fn append(&mut self, form: Form, arguments: &Arguments, len: usize) {
        let ([a, b, c], one) = (arguments.leading(), Values::Uniform(1.0));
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
        ] {
            column.values.truncate(len);
        }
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

    /// The depth to which a transition's tail must be followed for its variance to be right to `depth`.
    pub(crate) fn depth_for_variance(&self, index: usize, depth: f64) -> f64 {
        let freedom = self.shape.at(index);
        depth * (freedom + 1.0) / (freedom - 2.0).max(0.1)
    }

    /// Adds the log-density of reaching each of `targets` by the transition `index`.
    #[inline]
    pub(crate) fn add_from(&self, index: usize, targets: &[f64], out: &mut [f64]) {
        if self.family != Family::LogGamma {
            return self.add_located(index..index + 1, Values::Varying(targets), out);
        }
        let arguments = [self.shape.at(index), self.rate.at(index)].map(Values::Uniform);
        let mut buffer = [0.0; 128];
        for (targets, out) in targets
            .chunks(buffer.len())
            .zip(out.chunks_mut(buffer.len()))
        {
            let states = &mut buffer[..targets.len()];
            states.copy_from_slice(targets);
            self.axis.to_states(states);
            Law::Gamma.add_log_density(Values::Varying(states), &arguments, out);
            out.iter_mut()
                .zip(targets)
                .for_each(|(sum, target)| *sum += target);
        }
    }

    /// Adds the log-density of reaching `target` by each of the transitions in `range`.
    #[inline]
    pub(crate) fn add_to(&self, target: f64, range: Range<usize>, out: &mut [f64]) {
        if self.family != Family::LogGamma {
            return self.add_located(range, Values::Uniform(target), out);
        }
        let arguments = [self.shape.slice(range.clone()), self.rate.slice(range)];
        Law::Gamma.add_log_density(Values::Uniform(target.exp()), &arguments, out);
        out.iter_mut().for_each(|sum| *sum += target);
    }

    #[inline]
    fn add_located(&self, range: Range<usize>, value: Values<'_>, out: &mut [f64]) {
        let (centre, scale) = (
            self.centre.slice(range.clone()),
            self.scale.slice(range.clone()),
        );
        match self.family {
            Family::Student => {
                Law::StudentT.add_log_density(
                    value,
                    &[self.shape.slice(range), centre, scale],
                    out,
                );
            }
            Family::Uniform => {
                Law::Uniform.add_log_density(value, &[centre, self.shape.slice(range)], out)
            }
            Family::Laplace => Law::Laplace.add_log_density(value, &[centre, scale], out),
            _ => Law::Normal.add_log_density(value, &[centre, scale], out),
        }
    }
}

/// The logarithm of a positive number, less at most 0.06, read off its bits.
#[inline]
fn rough_ln(value: f64) -> f64 {
    (value.to_bits() as i64 - 1.0_f64.to_bits() as i64) as f64
        * (std::f64::consts::LN_2 * f64::EPSILON)
}

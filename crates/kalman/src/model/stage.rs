//! From a stage of a model to its [`Linearisation`] about a belief.

use std::sync::Arc;

use numerics::TaylorSpace;
use state_space::{
    Differentiable, ErrorKind, Evaluator, Form, Layout, Model, Result, Row, Stage, States, Taylor,
};

use super::part::{Factor, Part};
use super::points::{Points, Regression, Remainder};
use crate::sqrt::{Linearisation, SparseRow, SqrtGaussian, set_sparse};

/// An affine function is probed this far out, where its offset is lost in the rounding and cannot
/// disturb the slope. A power of two divides out exactly.
const FAR: f64 = (1_u128 << 127) as f64 * (1_u128 << 127) as f64;
/// A mean below this share of its intercept has lost digits that the model's own formula, such as
/// a (x − b), may keep. It is then evaluated afresh.
const LEAST_SHARE_OF_INTERCEPT: f64 = 1e-3;

/// So many series fit on the stack: six states and their joint law. An entry that needs more allocates.
const ON_STACK: usize = 48;

/// How the moments of nonlinear entries are found.
#[derive(Clone)]
pub(crate) enum Rule<'m> {
    /// There are no such entries.
    Linear,
    Tangent(Arc<dyn Differentiable + 'm>, Box<TaylorSpace>),
    Points(Points),
}

/// A model, its rule, and the scratch space that its stages share.
#[derive(Clone)]
pub(crate) struct Approximation<'m> {
    pub model: Arc<dyn Model + 'm>,
    pub rule: Rule<'m>,
    /// Whether a negative weight has had to be overruled since this was last cleared.
    pub was_mended: bool,
    pub evaluator: Evaluator,
    regression: Regression,
    /// The belief's mean, the origin, then a far point on each axis.
    probes: Vec<f64>,
    gradient: Vec<f64>,
}

/// The entries of one stage, and their latest linearisation.
#[derive(Clone, Debug)]
pub(crate) struct LinearisedStage {
    stage: Stage,
    pub parts: Vec<Part>,
    pub map: Linearisation,
    /// Each linear target's mean at the origin.
    intercepts: Vec<f64>,
    /// Whether no row changes any entry.
    pub is_constant: bool,
    /// Whether every entry is linear, the same at every row, and already in `map`.
    is_known: bool,
}

impl LinearisedStage {
    pub(crate) fn new(layout: &Layout, stage: Stage) -> Result<Self> {
        let parts = (layout.entries_with_ids(stage))
            .map(|(id, entry)| Part::new(id, entry).map_err(|kind| layout.error_in(id, kind)))
            .collect::<Result<Vec<_>>>()?;
        let targets = parts.iter().map(|part| part.targets.len()).sum();
        let mut map = Linearisation::new(targets);
        for part in &parts {
            for &target in &part.targets {
                map.kinds[target].is_angle = part.is_angle();
                map.kinds[target].is_diffuse = part.form == Form::Diffuse;
            }
        }
        Ok(Self {
            stage,
            is_constant: (parts.iter())
                .all(|part| !part.mean_varies_by_row && !part.noise_varies_by_row),
            parts,
            map,
            intercepts: vec![0.0; targets],
            is_known: false,
        })
    }

    pub(crate) fn is_linear(&self) -> bool {
        self.parts.iter().all(|part| part.is_linear)
    }
}

/// Finds the means of `targets` from their intercepts and slopes, and says whether all are accurate.
#[inline(always)]
fn extrapolate(
    map: &mut Linearisation,
    intercepts: &[f64],
    targets: impl Iterator<Item = usize>,
    mean: &[f64],
) -> bool {
    targets.fold(true, |is_accurate, target| {
        let terms = map.slopes[target].iter();
        let base =
            terms.fold(0.0, |sum, &(state, slope)| sum + slope * mean[state]) + intercepts[target];
        map.base[target] = base;
        is_accurate
            & base.is_finite()
            & (base.abs() >= LEAST_SHARE_OF_INTERCEPT * intercepts[target].abs())
    })
}

impl<'m> Approximation<'m> {
    pub(crate) fn new(model: Arc<dyn Model + 'm>) -> Self {
        let n = model.layout().states().len();
        let mut probes = vec![0.0; n * (n + 2)];
        (0..n).for_each(|state| probes[state * (n + 2) + state + 2] = FAR);
        Self {
            model,
            rule: Rule::Linear,
            was_mended: false,
            evaluator: Evaluator::default(),
            regression: Regression::default(),
            probes,
            gradient: vec![0.0; n],
        }
    }

    /// Linearises a stage about `belief`. Linear entries are taken exactly, whatever the rule, and are
    /// evaluated only once unless they vary by row. Entries that `row` does not observe are passed over.
    #[inline]
    pub(crate) fn linearise(
        &mut self,
        stage: &mut LinearisedStage,
        row: &Row<'_>,
        belief: &SqrtGaussian,
    ) -> Result<()> {
        let targets = 0..stage.intercepts.len();
        if stage.is_known && extrapolate(&mut stage.map, &stage.intercepts, targets, &belief.mean) {
            return Ok(());
        }
        self.evaluate(stage, row, belief)
    }

    fn evaluate(
        &mut self,
        stage: &mut LinearisedStage,
        row: &Row<'_>,
        belief: &SqrtGaussian,
    ) -> Result<()> {
        let LinearisedStage {
            stage,
            parts,
            map,
            intercepts,
            is_known,
            ..
        } = stage;
        let is_active = |part: &Part| {
            *stage != Stage::Observation
                || (part.targets.iter()).any(|&target| row.observations()[target].is_some())
        };
        *is_known = false;
        self.evaluator.prepare(&*self.model, *stage, row);
        map.begin();
        let mut has_points = false;
        for part in parts.iter_mut().filter(|part| is_active(part)) {
            if part.is_known
                && extrapolate(map, intercepts, part.targets.iter().copied(), &belief.mean)
            {
                continue;
            }
            let outcome = if part.is_linear {
                self.take_linear(part, row, belief, map, intercepts)
            } else if let Rule::Points(points) = &self.rule {
                if !std::mem::replace(&mut has_points, true) {
                    self.regression.begin(points, belief, map);
                }
                self.take_points(part, row, map)
            } else {
                self.take_tangent(part, row, belief, map)
            };
            if let Err(kind) = outcome.and_then(|()| part.factorise()) {
                // A failure may leave rubbish where a constant covariance was remembered.
                (part.factor, part.is_known) = Default::default();
                return Err(self.model.layout().error_in(part.id, kind));
            }
            part.is_known = part.is_linear && !part.mean_varies_by_row && !part.noise_varies_by_row;
        }
        let mut remainder = Remainder::Apart;
        // The remainder of a drift is of second order in the time step.
        if has_points
            && !matches!(parts[0].form, Form::Diffusion { .. })
            && let Rule::Points(points) = &self.rule
        {
            let taken = parts
                .iter()
                .filter(|part| is_active(part) && !part.is_linear);
            remainder = self.regression.push_remainder(points, taken, map)?;
            self.was_mended |= remainder == Remainder::Mended;
        }
        *is_known = true;
        for part in parts {
            if !is_active(part) {
                *is_known = false;
                continue;
            }
            *is_known &= part.is_known;
            let rank = if part.is_linear || remainder != Remainder::WithNoise {
                part.factor.rank
            } else {
                0
            };
            let Factor { values, sds, .. } = &part.factor;
            for (place, &target) in part.targets.iter().enumerate() {
                map.kinds[target].is_exact = part.factor.rank < part.targets.len();
                map.sds[target] = sds.get(place).filter(|_| rank > 0).map_or(0.0, |&sd| sd);
            }
            if sds.is_empty() {
                map.push_noise(&part.targets, values, rank);
            }
        }
        Ok(())
    }

    fn take_linear(
        &mut self,
        part: &mut Part,
        row: &Row<'_>,
        belief: &SqrtGaussian,
        map: &mut Linearisation,
        intercepts: &mut [f64],
    ) -> Result<(), ErrorKind> {
        let (model, n) = (&*self.model, belief.mean.len());
        let probed = part
            .location
            .filter(|_| part.has_slope && !part.is_slope_known);
        let states = if part.id.stage == Stage::Initial {
            States::none()
        } else if probed.is_some() {
            (0..n).for_each(|state| self.probes[state * (n + 2)] = belief.mean[state]);
            States::new(&self.probes, n + 2)
        } else {
            States::single(&belief.mean)
        };
        let batch = self.evaluator.arguments(model, part.id, row, states);
        part.read(batch, 0)?;
        for (place, (&target, &mean)) in part.targets.iter().zip(&part.mean).enumerate() {
            map.base[target] = mean;
            if let Some(first) = probed {
                let values = batch.get(first + place);
                intercepts[target] = values.at(1);
                let slope = (0..n).map(|state| (values.at(state + 2) - values.at(1)) / FAR);
                set_slope(&mut map.slopes[target], slope)?;
            } else if !part.has_slope {
                intercepts[target] = mean;
            }
        }
        part.is_slope_known = !part.mean_varies_by_row;
        Ok(())
    }

    fn take_tangent(
        &mut self,
        part: &mut Part,
        row: &Row<'_>,
        belief: &SqrtGaussian,
        map: &mut Linearisation,
    ) -> Result<(), ErrorKind> {
        let Rule::Tangent(model, space) = &mut self.rule else {
            unreachable!("a filter without a rule accepts only linear entries");
        };
        space.clear();
        let (n, count) = (belief.mean.len(), part.arguments.len());
        let (mut on_stack, mut on_heap) = ([Taylor::default(); ON_STACK], Vec::new());
        let series = on_stack.get_mut(..n + count).unwrap_or_else(|| {
            on_heap.resize(n + count, Taylor::default());
            &mut on_heap
        });
        let (state, arguments) = series.split_at_mut(n);
        for (index, (variable, &value)) in state.iter_mut().zip(&belief.mean).enumerate() {
            *variable = space.variable(index, value);
        }
        let context = self.evaluator.context(part.id.stage, row);
        model.expand(part.id, context, state, arguments);
        part.read_values(|at| arguments[at].value())?;
        for (place, &target) in part.targets.iter().enumerate() {
            map.base[target] = part.mean[place];
            part.mean_from(arguments, place)
                .write_gradient(&mut self.gradient);
            set_slope(&mut map.slopes[target], self.gradient.iter().copied())?;
        }
        Ok(())
    }

    fn take_points(
        &mut self,
        part: &mut Part,
        row: &Row<'_>,
        map: &mut Linearisation,
    ) -> Result<(), ErrorKind> {
        let Rule::Points(points) = &self.rule else {
            unreachable!("called only for a rule of points");
        };
        let states = self.regression.states(points);
        let batch = self.evaluator.arguments(&*self.model, part.id, row, states);
        self.regression.take(points, part, batch, map)?;
        if points.has_negative_weight() && part.factorise().is_err() {
            part.read(batch, 0)?;
            self.was_mended = true;
        }
        Ok(())
    }
}

#[inline]
fn set_slope(row: &mut SparseRow, slope: impl Iterator<Item = f64>) -> Result<(), ErrorKind> {
    set_sparse(row, slope);
    if row.iter().all(|(_, value)| value.is_finite()) {
        return Ok(());
    }
    let quantity = "the derivative in the state";
    Err(ErrorKind::NotFinite { quantity })
}

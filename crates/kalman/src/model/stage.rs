//! From a stage of a model to its [`Image`] of a belief.

use std::sync::Arc;

use numerics::TaylorSpace;
use smallvec::{SmallVec, smallvec};
use state_space::{
    Differentiable, ErrorKind, Evaluator, Form, Layout, Model, Result, Row, Stage, States, Taylor,
};

use super::part::Part;
use super::points::{Points, Regression, Remainder};
use crate::root::{Image, Root};

/// An affine function is probed this far out, where its offset is lost in the rounding and cannot
/// disturb the slope. A power of two divides out exactly.
const FAR: f64 = (1_u128 << 127) as f64 * (1_u128 << 127) as f64;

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
    evaluator: Evaluator,
    regression: Regression,
    /// The origin, then a far point on each axis.
    probes: Vec<f64>,
}

/// The entries of one stage, and their latest image.
#[derive(Clone, Debug)]
pub(crate) struct StageImage {
    stage: Stage,
    pub parts: Vec<Part>,
    pub image: Image,
}

impl StageImage {
    pub(crate) fn new(layout: &Layout, stage: Stage) -> Result<Self> {
        let parts = (layout.entries_with_ids(stage))
            .map(|(id, entry)| Part::new(id, entry).map_err(|kind| layout.error_in(id, kind)))
            .collect::<Result<Vec<_>>>()?;
        let targets = parts.iter().map(|part| part.targets.len()).sum();
        let mut image = Image::new(targets, layout.states().len());
        for part in parts.iter().filter(|part| part.is_angle()) {
            image.is_angle[part.targets[0]] = true;
        }
        Ok(Self {
            stage,
            parts,
            image,
        })
    }

    pub(crate) fn is_linear(&self) -> bool {
        self.parts.iter().all(|part| part.is_linear)
    }
}

impl<'m> Approximation<'m> {
    pub(crate) fn new(model: Arc<dyn Model + 'm>) -> Self {
        let n = model.layout().states().len();
        let mut probes = vec![0.0; n * (n + 1)];
        (0..n).for_each(|state| probes[state * (n + 1) + state + 1] = FAR);
        Self {
            model,
            rule: Rule::Linear,
            was_mended: false,
            evaluator: Evaluator::default(),
            regression: Regression::default(),
            probes,
        }
    }

    /// Fills the stage's image of `belief`, short of [`Image::apply_slope`]. Linear entries are taken
    /// exactly, whatever the rule. Entries that `row` does not observe are passed over.
    pub(crate) fn linearise(
        &mut self,
        stage: &mut StageImage,
        row: &Row<'_>,
        belief: &Root,
    ) -> Result<()> {
        let StageImage {
            stage,
            parts,
            image,
        } = stage;
        let is_active = |part: &Part| {
            *stage != Stage::Observation
                || part
                    .targets
                    .iter()
                    .any(|&target| row.observations()[target].is_some())
        };
        self.evaluator.prepare(&*self.model, *stage, row);
        image.begin();
        let mut has_points = false;
        for part in parts.iter_mut().filter(|part| is_active(part)) {
            let outcome = if part.is_linear {
                self.take_linear(part, row, belief, image)
            } else if let Rule::Points(points) = &self.rule {
                if !std::mem::replace(&mut has_points, true) {
                    self.regression.begin(points, belief);
                }
                self.take_points(part, row, image)
            } else {
                self.take_tangent(part, row, belief, image)
            };
            if let Err(kind) = outcome.and_then(|()| part.factorise()) {
                // A failure may leave rubbish where a constant covariance was remembered.
                part.factor = Default::default();
                return Err(self.model.layout().error_in(part.id, kind));
            }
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
            remainder = self.regression.push_remainder(points, taken, image)?;
            self.was_mended |= remainder == Remainder::Mended;
        }
        for part in parts.iter().filter(|part| is_active(part)) {
            for &target in &part.targets {
                image.is_exact[target] = part.factor.rank < part.targets.len();
            }
            if part.is_linear || remainder != Remainder::WithNoise {
                image.push_noise(&part.targets, &part.factor.values, part.factor.rank);
            }
        }
        Ok(())
    }

    fn take_linear(
        &mut self,
        part: &mut Part,
        row: &Row<'_>,
        belief: &Root,
        image: &mut Image,
    ) -> Result<(), ErrorKind> {
        let (model, n) = (&*self.model, belief.mean.len());
        let at_mean = match part.id.stage {
            Stage::Initial => States::none(),
            _ => States::single(&belief.mean),
        };
        part.read(self.evaluator.arguments(model, part.id, row, at_mean), 0)?;
        for (&target, &mean) in part.targets.iter().zip(&part.mean) {
            image.base[target] = mean;
        }
        if let Some(first) = part.location
            && part.has_slope
            && !part.is_slope_known
        {
            let probes = States::new(&self.probes, n + 1);
            let batch = self.evaluator.arguments(model, part.id, row, probes);
            for (place, &target) in part.targets.iter().enumerate() {
                let values = batch.get(first + place);
                set_slope(image, target, |state| {
                    (values.at(state + 1) - values.at(0)) / FAR
                })?;
            }
            part.is_slope_known = !part.mean_varies_by_row;
        }
        Ok(())
    }

    fn take_tangent(
        &mut self,
        part: &mut Part,
        row: &Row<'_>,
        belief: &Root,
        image: &mut Image,
    ) -> Result<(), ErrorKind> {
        let Rule::Tangent(model, space) = &mut self.rule else {
            unreachable!("a filter without a rule accepts only linear entries");
        };
        space.clear();
        let state: SmallVec<[Taylor<'_>; 16]> = (belief.mean.iter().enumerate())
            .map(|(index, &value)| space.variable(index, value))
            .collect();
        let mut arguments: SmallVec<[Taylor<'_>; 24]> =
            smallvec![Taylor::default(); part.arguments.len()];
        let context = self.evaluator.context(part.id.stage, row);
        model.expand(part.id, context, &state, &mut arguments);
        for (value, argument) in part.arguments.iter_mut().zip(&arguments) {
            *value = argument.value();
        }
        part.find_moments()?;
        for (place, &target) in part.targets.iter().enumerate() {
            image.base[target] = part.mean[place];
            let mean = part.mean_from(&arguments, place);
            set_slope(image, target, |state| mean.partial(state))?;
        }
        Ok(())
    }

    fn take_points(
        &mut self,
        part: &mut Part,
        row: &Row<'_>,
        image: &mut Image,
    ) -> Result<(), ErrorKind> {
        let Rule::Points(points) = &self.rule else {
            unreachable!("called only for a rule of points");
        };
        let states = self.regression.states(points);
        let batch = self.evaluator.arguments(&*self.model, part.id, row, states);
        self.regression.take(points, part, batch, image)?;
        if points.has_negative_weight() && part.factorise().is_err() {
            part.read(batch, 0)?;
            self.was_mended = true;
        }
        Ok(())
    }
}

fn set_slope(
    image: &mut Image,
    target: usize,
    slope: impl Fn(usize) -> f64,
) -> Result<(), ErrorKind> {
    for state in 0..image.slope.width() {
        let value = slope(state);
        if !value.is_finite() {
            let quantity = "the derivative in the state";
            return Err(ErrorKind::NotFinite { quantity });
        }
        image.slope[(target, state)] = value;
    }
    Ok(())
}

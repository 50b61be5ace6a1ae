//! One twin's belief at one row.

use std::borrow::Cow;

use state_space::{ErrorKind, Model, Result};

use super::image::Image;
use super::integrand::Integrand;
use super::kinks::{Kink, NESTINGS, Switches, nesting};
use super::leap::Leap;
use super::nodes::{Mesh, Nodes};
use super::precision::{NODE_BUDGET, Precision};
use super::space::{Bounds, Chart, Matrix, Vector, to_vector};
use super::survey::Survey;
use super::warp::Warp;
use super::warped::Warped;

/// An integrand that has been surveyed, so that nodes can be laid on it at any spacing.
#[derive(Debug)]
pub(super) struct Posterior {
    pub integrand: Integrand,
    pub survey: Survey,
    pub kinks: Vec<Kink>,
    pub precision: Precision,
    /// The nodes that gave the summary, which the next leap reuses if they are close enough.
    nodes: Option<Nodes>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Summary {
    pub mean: Vector,
    pub covariance: Matrix,
    /// Apart from the covariance, whose entries can leave the range of `f64`.
    pub sd: Vector,
    pub ln_mass: f64,
    /// As [`Posterior::rounding`] gives it.
    pub rounding: f64,
    pub is_clipped: bool,
}

impl Posterior {
    pub(crate) fn new(
        model: &dyn Model,
        integrand: Integrand,
        precision: &Precision,
    ) -> Result<Self> {
        let precision = &match integrand.future.is_empty() {
            true => *precision,
            false => precision.smoothed(),
        };
        let mut switches = Switches::new(model, &integrand, None);
        let survey = Survey::new(model, &integrand, precision, !switches.is_empty())?;
        let kinks = switches.kinks(&survey);
        Ok(Self {
            integrand,
            survey,
            kinks,
            precision: *precision,
            nodes: None,
        })
    }

    /// The spacing that integrates the belief itself, in steps of the survey.
    pub(crate) fn spacing(&self) -> Vector {
        self.survey.spacing(&self.precision)
    }

    /// Nodes no farther apart than `spacing`, as far as the budget allows, that break at the kinks of `leap` too.
    pub(crate) fn nodes(
        &self,
        model: &dyn Model,
        spacing: &Vector,
        leap: Option<&Leap>,
    ) -> Result<Cow<'_, Nodes>> {
        let mut switches = Switches::new(model, &self.integrand, leap);
        let kinks = if leap.is_some() {
            switches.kinks(&self.survey)
        } else {
            self.kinks.clone()
        };
        let mut spacing = spacing.inf(&self.spacing());
        if let Some(nodes) = &self.nodes
            && nodes.kink_count == kinks.len()
            && (nodes.is_clipped || nodes.spacing <= spacing * 1.02)
        {
            return Ok(Cow::Borrowed(nodes));
        }
        let (used, rank) = (self.survey.lattice.used(), self.survey.lattice.rank);
        let bounds = Bounds {
            low: self.survey.bounds.low - used,
            high: self.survey.bounds.high + used,
        };
        let panels = 2.3_f64.powi(kinks.len().min(rank) as i32);
        let count = self.survey.node_count(&spacing) * panels;
        // Most of a thin curved belief's box is empty, and passing over it costs a little too.
        let candidates: f64 = (0..rank)
            .map(|axis| bounds.extent()[axis] / spacing[axis])
            .product();
        let excess = count.max(candidates / 30.0) / self.precision.allowed(NODE_BUDGET);
        if excess > 1.0 {
            spacing = spacing.zip_map(&used, |spacing, used| {
                spacing * excess.powf(used / rank as f64)
            });
        }
        let (survey, frame, nesting) = (
            &self.survey,
            Matrix::identity(),
            nesting(&kinks, &spacing, &NESTINGS),
        );
        let mesh = Mesh {
            survey,
            switches,
            kinks,
            frame,
            bounds,
            spacing,
            nesting,
        };
        Nodes::new(model, &self.integrand, mesh, excess > 1.0, &self.precision).map(Cow::Owned)
    }

    /// A mesh in units of the belief's finest detail. Only its first axis changes the linear function
    /// whose change over a step along each axis of the survey is `gradient`.
    pub(crate) fn turned_mesh<'a>(
        &'a self,
        model: &'a dyn Model,
        gradient: &Vector,
        orders: [[usize; 3]; 2],
    ) -> Mesh<'a> {
        let (survey, used) = (&self.survey, self.survey.lattice.used());
        let widths = survey.curvature.map(|curvature| {
            if curvature > 0.0 {
                curvature.sqrt().recip()
            } else {
                1.0
            }
        });
        let direction = gradient.component_mul(&widths);
        let direction = (direction / direction.amax()).normalize();
        let sign = 1.0_f64.copysign(direction[0]);
        let mirror = (direction + Vector::x() * sign).normalize();
        let turn = (2.0 * mirror * mirror.transpose() - Matrix::identity()) * sign;
        let frame = Matrix::from_diagonal(&widths) * turn;
        let inverse = turn * Matrix::from_diagonal(&widths.map(f64::recip));
        let (mut bounds, radius) = (Bounds::empty(), inverse.abs() * used * 0.5);
        for (index, _) in survey
            .lattice
            .indices()
            .zip(&survey.mask)
            .filter(|(_, is_kept)| **is_kept)
        {
            bounds.include(&(inverse * to_vector(index)), &radius);
        }
        let turned = |kink: &Kink| Kink {
            normal: frame.tr_mul(&kink.normal),
            ..kink.clone()
        };
        let kinks: Vec<Kink> = self.kinks.iter().map(turned).collect();
        // A sinc's ripples in a message need the spacing that the moments had.
        let laid = self
            .nodes
            .as_ref()
            .filter(|_| !self.integrand.future.is_empty());
        let spacing = laid
            .map_or(self.spacing(), |nodes| nodes.spacing)
            .component_div(&widths);
        let spacing = Vector::repeat(
            0.8 * spacing
                .iter()
                .take(survey.lattice.rank)
                .fold(1.0, |least, &h| h.min(least)),
        );
        let (switches, nesting) = (
            Switches::new(model, &self.integrand, None),
            nesting(&kinks, &spacing, &orders),
        );
        Mesh {
            survey,
            switches,
            kinks,
            frame,
            bounds,
            spacing,
            nesting,
        }
    }

    /// Finds the moments. `foresight` is the share of the spacing that the next leap is likely to want.
    pub(crate) fn summarise(&mut self, model: &Warped<'_>, foresight: &Vector) -> Result<Summary> {
        let mut spacing = self.spacing().component_mul(foresight);
        for future in &self.integrand.future {
            // A sinc leaves ripples in a message that cancel only if the nodes resolve them.
            let (chart, cells) = (&future.message.chart, &future.message.field.cells);
            if cells.has_sinc() {
                spacing = spacing.inf(&Image::new(model, self, &future.leap)?.spacing(
                    chart,
                    cells,
                    &self.precision,
                ));
            }
        }
        let nodes = self.nodes(model, &spacing, None)?.into_owned();
        let (mean, units, scatter) = self.moments(&nodes, &model.warps);
        let summary = Summary {
            mean,
            covariance: scatter.component_mul(&(units * units.transpose())),
            sd: scatter
                .diagonal()
                .zip_map(&units, |square, unit| square.max(0.0).sqrt() * unit),
            ln_mass: nodes.ln_mass,
            rounding: self.rounding(),
            is_clipped: nodes.is_clipped
                || self.survey.is_clipped
                || self.integrand.prior.is_clipped
                || self.loosest().is_loosened,
        };
        if !(summary.mean.sum() + summary.covariance.sum()).is_finite() {
            return Err(ErrorKind::NotFinite {
                quantity: "the belief's mean or covariance",
            }
            .into());
        }
        self.nodes = Some(nodes);
        Ok(summary)
    }

    /// The mean of the model's states, a unit for each, and their covariance in those units.
    fn moments(&self, nodes: &Nodes, warps: &[Warp; 3]) -> (Vector, Vector, Matrix) {
        let (chart, lattice) = (&self.integrand.prior.chart, &self.survey.lattice);
        let centre = lattice.point(&self.survey.bounds.centre());
        let (mut base, steps) = (chart.state(&centre), chart.axes * lattice.steps);
        let mut units = Vector::from_fn(|state, _| steps.row(state).amax());
        let offset = |point: &Vector| chart.axes * (point - centre);
        let mut offsets: Vec<Vector> = nodes.points.iter().map(offset).collect();
        for (state, warp) in warps.iter().enumerate() {
            if *warp != Warp::Identity {
                let (value, mut spread) = (base[state], 0.0);
                base[state] = warp.state(value);
                for (offset, weight) in offsets.iter_mut().zip(&nodes.weights) {
                    offset[state] = warp.state(value + offset[state]) - base[state];
                    spread += (offset[state] * weight).abs();
                }
                units[state] = spread;
            }
        }
        let weighted = || offsets.iter().zip(&nodes.weights);
        let shift: Vector = weighted().map(|(offset, w)| offset * *w).sum();
        let units = units.map(|unit| unit.max(f64::MIN_POSITIVE));
        let scales = units.map(f64::recip);
        let squares = weighted().map(|(offset, w)| {
            let deviation = (offset - shift).component_mul(&scales);
            deviation * *w * deviation.transpose()
        });
        (base + shift, units, squares.sum())
    }

    /// The belief's own settings, unless a budget loosened those of a field that it reads.
    pub(crate) fn loosest(&self) -> &Precision {
        let messages = self
            .integrand
            .future
            .iter()
            .map(|future| &future.message.precision);
        let fields = messages.chain([&self.integrand.prior.precision]);
        let loosened = fields.filter(|precision| precision.is_loosened);
        loosened
            .min_by(|a, b| a.accuracy.total_cmp(&b.accuracy))
            .unwrap_or(&self.precision)
    }

    /// The rounding of a state, as a share of the belief's narrowest width.
    pub(crate) fn rounding(&self) -> f64 {
        let (chart, lattice) = (&self.integrand.prior.chart, &self.survey.lattice);
        let centre = lattice.point(&self.survey.bounds.centre());
        let sizes = chart.origin.abs() + chart.axes.abs() * (centre.abs() + lattice.used());
        let to_steps = lattice
            .steps
            .solve_lower_triangular(&chart.inverse)
            .unwrap_or_default();
        f64::EPSILON * (to_steps.abs() * sizes).dot(&self.survey.curvature.map(f64::sqrt))
    }

    /// A rough mean and sd, from the survey alone.
    pub(crate) fn outline(&self) -> (Vector, Vector) {
        let (chart, lattice) = (&self.integrand.prior.chart, &self.survey.lattice);
        let states: Vec<Vector> = lattice
            .points()
            .iter()
            .map(|point| chart.state(point))
            .collect();
        let weights: Vec<f64> = self.survey.drops.iter().map(|drop| (-drop).exp()).collect();
        let fitted = Chart::fit(&states, &weights, &Matrix::zeros(), &Vector::zeros());
        (
            fitted.origin,
            Vector::from_fn(|state, _| fitted.axes.row(state).norm()),
        )
    }

    pub(crate) fn bytes(&self) -> usize {
        let messages = self
            .integrand
            .future
            .iter()
            .map(|future| future.message.field.bytes());
        let nodes = self
            .nodes
            .as_ref()
            .map_or(0, |nodes| 40 * nodes.points.len());
        nodes + 9 * self.survey.drops.len() + self.integrand.prior.bytes() + messages.sum::<usize>()
    }
}

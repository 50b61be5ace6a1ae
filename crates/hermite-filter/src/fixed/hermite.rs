//! The paper's kernel, equation (17).

use super::kernel::SeparableKernel;
use super::mean_range::{MeanRangeSearch, TRANSITION};
use super::row_model::PreparedModel;
use hermite_poly::{CHARLIER, tail_sum, terms_for};
use numerics::normal::FRAC_1_SQRT_2PI;
use numerics::{dispatch, simd};
use state_space::{Dependence, ErrorKind, Form, Law, Model, Result, Row, Stage};
use std::sync::Arc;

/// How the number of terms is chosen.
#[derive(Clone, Copy)]
pub(super) enum Length {
    Terms(usize),
    Tolerance(f64),
}

/// The normal transition density as a Hermite series about the middle c of its mean's range.
///
/// With u = (x′ − c)/σ and t = (a(x) − c)/σ, the terms are φₙ = φ(u) hₙ(u)/σ and ψₙ = tⁿ/√n!, where φ is
/// the standard normal density and hₙ = Heₙ/√n!. [`FixedFilter::new`](super::FixedFilter::new) makes one.
#[derive(Clone)]
pub struct HermiteKernel<'m> {
    prepared: PreparedModel<'m>,
    search: MeanRangeSearch,
    length: Length,
    /// Whether the fields below prepare for every row.
    is_constant: bool,
    centre: f64,
    sd: f64,
    reach: f64,
    /// √n and its inverse, for n from 0 to the number of terms.
    roots: Vec<(f64, f64)>,
    /// The tail over its first term at |t| = `reach`, which bounds that ratio at smaller |t|.
    tail_ratio: f64,
    target_points: Vec<f64>,
    source_points: Vec<f64>,
    standardised: Vec<f64>,
}

impl<'m> HermiteKernel<'m> {
    /// The most terms.
    pub const MAX_TERMS: usize = 500;
    /// The largest [`reach`](Self::reach) A. The terms grow to about exp(A²/2) and cancel, so past
    /// this rounding leaves no digit.
    pub const MAX_REACH: f64 = 8.0;

    pub(super) fn new(model: Arc<dyn Model + 'm>, length: Length) -> Result<Self> {
        let layout = model.layout();
        let entry = layout.entry(TRANSITION);
        let is_normal = matches!(entry.form(), Form::Draw(Law::Normal) | Form::JointNormal);
        if !is_normal || entry.dependence()[1] != Dependence::Constant {
            let requirement = "a normal transition in discrete time, with an sd that does not depend on the state";
            return Err(layout.error_in(TRANSITION, ErrorKind::Unsupported { requirement }));
        }
        let varies_by_row = entry.varies_by_row().contains(&true);
        let (observations, inputs) = (
            vec![None; layout.observations().len()],
            vec![f64::NAN; layout.inputs().len()],
        );
        let mut kernel = Self {
            prepared: PreparedModel::new(model),
            search: MeanRangeSearch::default(),
            length,
            is_constant: false,
            centre: f64::NAN,
            sd: f64::NAN,
            reach: f64::NAN,
            roots: Vec::new(),
            tail_ratio: 1.0,
            target_points: Vec::new(),
            source_points: Vec::new(),
            standardised: Vec::new(),
        };
        if !varies_by_row {
            kernel.prepare(&Row::new(1, &observations).with_inputs(&inputs))?;
            kernel.is_constant = true;
        }
        Ok(kernel)
    }

    /// The middle c of the range of the transition's mean.
    ///
    /// This, `sd` and `reach` are those of the latest move. If the transition uses the row, they are
    /// NaN before the first move.
    pub fn centre(&self) -> f64 {
        self.centre
    }

    /// The transition's sd σ.
    pub fn sd(&self) -> f64 {
        self.sd
    }

    /// The paper's A: the furthest that the transition's mean goes from the centre, in sds.
    pub fn reach(&self) -> f64 {
        self.reach
    }

    pub(super) fn set_length(&mut self, length: Length) {
        self.length = length;
        if !self.reach.is_nan() {
            self.choose_terms();
        }
    }

    fn choose_terms(&mut self) {
        let terms = match self.length {
            Length::Terms(terms) => terms,
            // The margin is for the bound's growth over rows, and for unlikely observations.
            Length::Tolerance(tolerance) => {
                terms_for(self.reach, (1e-7 * tolerance).max(1e-17)).unwrap_or(Self::MAX_TERMS)
            }
        };
        self.roots.clear();
        self.roots.extend(
            (0..=terms)
                .map(|n| (n as f64).sqrt())
                .map(|root| (root, root.recip())),
        );
        let reach = self.padded_reach();
        let (mut term, mut n) = (1.0, terms as f64);
        self.tail_ratio = 1.0;
        while term > f64::EPSILON * self.tail_ratio {
            n += 1.0;
            term *= reach / n.sqrt();
            self.tail_ratio += term;
        }
    }

    /// Allows for the search's falling just short of the true extreme.
    fn padded_reach(&self) -> f64 {
        self.reach * (1.0 + 1e-6)
    }

    fn measure_transition(&mut self) -> Result<(), ErrorKind> {
        let is_variance =
            self.prepared.model.layout().entry(TRANSITION).form() == Form::JointNormal;
        let spread = self.prepared.arguments(TRANSITION, &[0.0]).get(1).at(0);
        if !(spread > 0.0 && spread.is_finite()) {
            let argument = if is_variance { "variance" } else { "sd" };
            return Err(ErrorKind::BadArgument {
                argument,
                expected: "positive for this method",
                value: spread,
            });
        }
        let sd = if is_variance { spread.sqrt() } else { spread };
        let (low, high) = self.search.range(&mut self.prepared, sd)?;
        let (centre, reach) = (0.5 * (low + high), 0.5 * (high - low) / sd);
        if reach > Self::MAX_REACH {
            return Err(ErrorKind::TooLarge {
                quantity: "the range of the transition's mean, in sds of its noise,",
                needed: (2.0 * reach).ceil() as usize,
                limit: 2 * Self::MAX_REACH as usize,
            });
        }
        (self.centre, self.sd, self.reach) = (centre, sd, reach);
        // The outer points go as far as the normal density can be represented. The odd offset keeps
        // the points off round numbers, where a model's steep places tend to be.
        let panels = ((reach + 7.0) / 1.5).ceil() as i32;
        let edge = 1.5 * f64::from(panels);
        let outer = [2.0, 4.5, 8.0, 14.0, 22.0, 31.0].map(|beyond| edge + beyond);
        let core = (-panels..=panels).map(|k| 1.5 * f64::from(k));
        let points = outer.iter().rev().map(|u| -u).chain(core).chain(outer);
        self.target_points.clear();
        self.target_points
            .extend(points.map(|u| centre + sd * (u + 0.0731)));
        let window = (centre - (reach + 12.0) * sd, centre + (reach + 12.0) * sd);
        self.search
            .rough_points(&mut self.prepared, sd, window, &mut self.source_points);
        self.choose_terms();
        Ok(())
    }
}

impl SeparableKernel for HermiteKernel<'_> {
    fn prepare(&mut self, row: &Row<'_>) -> Result<()> {
        if self.is_constant {
            return Ok(());
        }
        self.prepared.prepare(Stage::Transition, row);
        self.measure_transition()
            .map_err(|kind| self.prepared.model.layout().error_in(TRANSITION, kind))
    }

    fn terms(&self) -> usize {
        self.roots.len().saturating_sub(1)
    }

    fn target_points(&self) -> &[f64] {
        &self.target_points
    }

    fn source_points(&self) -> &[f64] {
        &self.source_points
    }

    fn write_targets(&mut self, states: &[f64], terms: &mut [f64], hull: &mut [f64]) {
        self.standardised.clear();
        self.standardised
            .extend(states.iter().map(|x| (x - self.centre) / self.sd));
        hull.iter_mut()
            .zip(&self.standardised)
            .for_each(|(hull, u)| *hull = -0.25 * u * u);
        simd::exp(hull);
        let peak = FRAC_1_SQRT_2PI / self.sd;
        for (first, hull) in terms.iter_mut().zip(hull) {
            *first = peak * *hull * *hull;
            *hull *= CHARLIER * peak;
        }
        dispatch!(_simd => hermite_recurrence(&self.standardised, &self.roots, terms));
    }

    fn write_sources(&mut self, states: &[f64], terms: &mut [f64], tail: &mut [f64]) {
        let means = self.prepared.arguments(TRANSITION, states).get(0);
        self.standardised.clear();
        self.standardised
            .extend((0..states.len()).map(|i| (means.at(i) - self.centre) / self.sd));
        tail.fill(1.0);
        dispatch!(_simd => scaled_powers(&self.standardised, &self.roots, terms, tail));
        for (tail, &t) in tail.iter_mut().zip(&self.standardised) {
            *tail = if t.abs() <= self.padded_reach() {
                tail.abs() * self.tail_ratio
            } else {
                tail_sum(t, self.terms())
            };
        }
    }
}

/// Fills the rows of `terms` after the first by hₙ = (u hₙ₋₁ − √(n−1) hₙ₋₂)/√n.
#[inline(always)]
fn hermite_recurrence(us: &[f64], roots: &[(f64, f64)], terms: &mut [f64]) {
    let len = us.len();
    for n in 1..roots.len() - 1 {
        let (done, next) = terms.split_at_mut(n * len);
        let earlier = done[(n - 1) * len..]
            .iter()
            .zip(&done[n.saturating_sub(2) * len..]);
        let (root, inverse) = (roots[n - 1].0, roots[n].1);
        for ((next, u), (last, before)) in next.iter_mut().zip(us).zip(earlier) {
            *next = (u * last - root * before) * inverse;
        }
    }
}

/// Fills the rows of `terms` with `power` times tⁿ/√n!, and leaves the next such row in `power`.
#[inline(always)]
fn scaled_powers(ts: &[f64], roots: &[(f64, f64)], terms: &mut [f64], power: &mut [f64]) {
    for (row, &(_, inverse)) in terms.chunks_exact_mut(ts.len().max(1)).zip(&roots[1..]) {
        for ((term, power), t) in row.iter_mut().zip(&mut *power).zip(ts) {
            *term = *power;
            *power *= t * inverse;
        }
    }
}

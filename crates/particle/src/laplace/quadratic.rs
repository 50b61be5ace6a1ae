//! Quadratic functions of the state, and the one that fits a row's log-likelihood.

use nalgebra::{DMatrix, DVector};
use state_space::{ErrorKind, Evaluator, Likelihood, Model, Result, Row, Stage, States};

use crate::sums::add_product;

/// How many sds out the log-likelihood is sampled. Truncation errs by its square, and rounding by its inverse square.
const REACH: f64 = 0.01;
/// The share of each variance added to the covariance that sets the directions, so that it has an inverse.
const RIDGE: f64 = 1e-7;

/// value + slope·d − ½ dᵀ curvature d, where d is the state less `centre`.
#[derive(Clone, Debug)]
pub(crate) struct Quadratic {
    pub(super) centre: DVector<f64>,
    pub(super) value: f64,
    pub(super) slope: DVector<f64>,
    pub(super) curvature: DMatrix<f64>,
}

impl Quadratic {
    pub(super) fn zero(centre: DVector<f64>) -> Self {
        let n = centre.len();
        Self {
            centre,
            value: 0.0,
            slope: DVector::zeros(n),
            curvature: DMatrix::zeros(n, n),
        }
    }

    /// Writes the same function about another centre.
    pub(super) fn recentre(&mut self, centre: &DVector<f64>) {
        if self.centre != *centre {
            let shift = centre - &self.centre;
            let fall = &self.curvature * &shift;
            self.value += shift.dot(&self.slope) - 0.5 * shift.dot(&fall);
            self.slope -= fall;
            self.centre.copy_from(centre);
        }
    }

    /// Adds `factor` times its value at each state to `out`.
    pub(crate) fn add(
        &self,
        factor: f64,
        states: States<'_>,
        out: &mut [f64],
        work: &mut Vec<f64>,
    ) {
        let (n, len) = (self.centre.len(), out.len());
        work.clear();
        for (state, centre) in self.centre.iter().enumerate() {
            work.extend(states.coordinate(state).iter().map(|x| x - centre));
        }
        (self.slope.iter()).for_each(|&slope| work.extend(std::iter::repeat_n(slope, len)));
        let (gaps, slopes) = work.split_at_mut(n * len);
        add_product(slopes, -0.5, &self.curvature, gaps, len);
        out.iter_mut().for_each(|out| *out += factor * self.value);
        for (gaps, slopes) in gaps.chunks_exact(len).zip(slopes.chunks_exact(len)) {
            for ((out, gap), slope) in out.iter_mut().zip(gaps).zip(slopes) {
                *out += factor * gap * slope;
            }
        }
    }
}

/// The second-order expansion of a row's log-likelihood.
#[derive(Clone, Debug)]
pub(super) struct Expansion {
    pub(super) exact: Quadratic,
    /// The curvature without its negative part, where it has one.
    pub(super) concave: Option<DMatrix<f64>>,
}

/// Scratch space for a row's log-likelihood.
#[derive(Clone, Debug, Default)]
pub(super) struct Sensors {
    evaluator: Evaluator,
    likelihood: Likelihood,
}

impl Sensors {
    pub(super) fn add(
        &mut self,
        model: &dyn Model,
        row: &Row<'_>,
        states: &[f64],
        out: &mut [f64],
    ) {
        self.evaluator.prepare(model, Stage::Observation, row);
        let states = States::new(states, out.len());
        self.likelihood
            .add(model, &mut self.evaluator, row, states, out);
    }

    /// Expands at `centre`, by central differences along the axes of `covariance`. Those take any law,
    /// and keep their digits where a sharp sensor has made the belief thin.
    pub(super) fn expand(
        &mut self,
        model: &dyn Model,
        row: &Row<'_>,
        centre: &DVector<f64>,
        covariance: &DMatrix<f64>,
    ) -> Result<Expansion> {
        let (layout, n) = (model.layout(), centre.len());
        let mut expansion = Expansion {
            exact: Quadratic::zero(centre.clone()),
            concave: None,
        };
        let observed = layout
            .entries_with_ids(Stage::Observation)
            .filter(|(_, it)| it.is_observed(row));
        let mut seen: Vec<usize> = observed
            .flat_map(|(id, _)| layout.states_read(id))
            .collect();
        seen.retain(|&i| covariance[(i, i)].sqrt() > 16.0 * f64::EPSILON * centre[i].abs());
        seen.sort_unstable();
        seen.dedup();
        let r = seen.len();
        let spread = DMatrix::from_fn(r, r, |i, j| {
            covariance[(seen[i], seen[j])] * if i == j { 1.0 + RIDGE } else { 1.0 }
        });
        let rough = || ErrorKind::Unsupported {
            requirement: "a likelihood that is smooth and positive around the most likely path",
        };
        let axes = spread.cholesky().ok_or_else(rough)?.unpack();
        // A level far above the spread rounds the points themselves.
        let rounding = (0..r).map(|i| f64::EPSILON * centre[seen[i]].abs() / axes.row(i).norm());
        let widest = rounding.fold(0.0, f64::max).powf(0.25).max(REACH);
        let pairs = || (0..r).flat_map(|i| (0..=i).map(move |j| (i, j)));
        let len = 1 + r * (r + 1);
        let (reach, heights) = [widest, 0.03 * widest]
            .into_iter()
            .find_map(|reach| {
                let mut points: Vec<f64> = centre
                    .iter()
                    .flat_map(|&x| std::iter::repeat_n(x, len))
                    .collect();
                for (number, (i, j)) in pairs().enumerate() {
                    for (k, &state) in seen.iter().enumerate() {
                        let offset =
                            reach * (axes[(k, i)] + if i == j { 0.0 } else { axes[(k, j)] });
                        points[state * len + 2 * number + 1] += offset;
                        points[state * len + 2 * number + 2] -= offset;
                    }
                }
                let mut heights = vec![0.0; len];
                self.add(model, row, &points, &mut heights);
                heights
                    .iter()
                    .all(|it| it.is_finite())
                    .then_some((reach, heights))
            })
            .ok_or_else(rough)?;
        expansion.exact.value = heights[0];
        if r == 0 {
            return Ok(expansion);
        }

        let ends = |i: usize, j: usize| {
            let at = i * (i + 1) + 2 * j + 1;
            (heights[at] - heights[0], heights[at + 1] - heights[0])
        };
        let bend = |i, j| -(ends(i, j).0 + ends(i, j).1) / (reach * reach);
        let slope = DVector::from_fn(r, |i, _| (ends(i, i).0 - ends(i, i).1) / (2.0 * reach));
        let curvature = DMatrix::from_fn(r, r, |i, j| match (i.max(j), i.min(j)) {
            _ if i == j => bend(i, i),
            (i, j) => 0.5 * (bend(i, j) - bend(i, i) - bend(j, j)),
        });
        let inverse = axes
            .solve_lower_triangular(&DMatrix::identity(r, r))
            .ok_or_else(rough)?;
        let mut whiten = DMatrix::zeros(r, n);
        for (k, &state) in seen.iter().enumerate() {
            whiten.set_column(state, &inverse.column(k));
        }
        expansion.exact.slope = whiten.tr_mul(&slope);
        expansion.exact.curvature = whiten.tr_mul(&(&curvature * &whiten));
        if (&curvature + DMatrix::identity(r, r) * RIDGE)
            .cholesky()
            .is_none()
        {
            let mut eigen = curvature
                .try_symmetric_eigen(f64::EPSILON, 100 * r)
                .ok_or_else(rough)?;
            eigen.eigenvalues.apply(|value| *value = value.max(0.0));
            expansion.concave = Some(whiten.tr_mul(&(eigen.recompose() * &whiten)));
        }
        Ok(expansion)
    }
}

//! Standard errors, and the reasons why a parameter may have none.

use model_file::ModelFile;
use nalgebra::{DMatrix, DVector};

use super::axis::{self, Axis};
use super::derivatives::{decompose, unit_diagonal};
use super::objective::Objective;
use super::optimum::Optimum;

/// Scores whose correlation matrix has a smaller eigenvalue are dependent but for numerical error.
const DEPENDENT: f64 = 1e-7;

/// Without scores, a Hessian of unit diagonal with a smaller eigenvalue is taken to be singular.
const SINGULAR: f64 = 1e-5;

/// A larger correlation between two estimates is worth a warning.
const ENTANGLED: f64 = 0.995;

/// What the curvature at a maximum says.
pub(super) struct Uncertainty {
    pub values: Vec<f64>,
    /// The covariance of the positions. It is zero for the axes that are held still.
    pub covariance: DMatrix<f64>,
    /// Whether each parameter has a standard error.
    pub is_determined: Vec<bool>,
    /// Moves of the position that leave the likelihood as it is, each about a standard error long.
    ridges: Vec<DVector<f64>>,
    /// Whether the likelihood curves down as at a maximum.
    pub curves_down: bool,
    pub warnings: Vec<String>,
}

impl Uncertainty {
    pub(super) fn at(objective: &Objective<'_>, optimum: &Optimum) -> Self {
        let (axes, count) = (objective.space.axes, optimum.levels.len());
        let mut found = Self {
            values: axis::values(axes, &optimum.here.position),
            covariance: DMatrix::zeros(count, count),
            is_determined: vec![false; count],
            ridges: Vec::new(),
            curves_down: true,
            warnings: Vec::new(),
        };
        let mut interior = Vec::new();
        for (index, axis) in axes.iter().enumerate() {
            let name = &axis.name;
            let (side, bound) = match optimum.levels[index] {
                [false, false] => {
                    interior.push(index);
                    continue;
                }
                [true, true] => {
                    found.warnings.push(format!(
                        "the data say nothing of `{name}`: the likelihood is the same at every value"
                    ));
                    found.values[index] = axis.value(axis.start);
                    (found.ridges).push(DVector::from_fn(count, |i, _| f64::from(i == index)));
                    continue;
                }
                [true, false] => ("lower", axis.min),
                [false, true] => ("upper", axis.max),
            };
            if bound.is_finite() {
                found.snap(objective, optimum, index, bound);
                found.warnings.push(format!(
                    "`{name}` ends on its {side} bound, {bound}, so it has no standard error"
                ));
            } else {
                found.warnings.push(format!(
                    "the data set no {side} limit to `{name}`: the likelihood never falls that way"
                ));
            }
        }
        found.invert(axes, optimum, interior);
        found
    }

    /// Moves a value exactly onto its bound, unless the model fails or changes there.
    fn snap(&mut self, objective: &Objective<'_>, optimum: &Optimum, axis: usize, bound: f64) {
        let (near, here) = (
            std::mem::replace(&mut self.values[axis], bound),
            &optimum.here,
        );
        let request = super::likelihood::Request {
            // The layout may be another on the bound, so nothing is carried over.
            near: None,
            ..here.within(30)
        };
        let there = objective.likelihood.evaluate(&self.values, request);
        let allowed = 1e-4 + here.margin();
        if !there.is_ok_and(|there| (there.total - here.pass.total).abs() < allowed) {
            self.values[axis] = near;
        }
    }

    fn invert(&mut self, all: &[Axis], optimum: &Optimum, mut axes: Vec<usize>) {
        let confounded = self.hold_confounded(optimum, &mut axes);
        if !confounded.is_empty() {
            let names = list(all, &confounded);
            self.warnings.push(format!(
                "the data cannot tell {names} apart: fix one of them in the model"
            ));
        }
        let hessian = optimum.hessian.select_rows(&axes).select_columns(&axes);
        let inverse = hessian.cholesky().map(|factor| factor.inverse());
        let Some(covariance) = inverse.filter(|it| it.iter().all(|it| it.is_finite())) else {
            self.curves_down = false;
            self.warnings.push("the likelihood does not curve down in every direction, so there are no standard errors".into());
            return;
        };
        for (i, &axis) in axes.iter().enumerate() {
            self.is_determined[axis] = !confounded.contains(&axis);
            for (j, &other) in axes.iter().enumerate() {
                self.covariance[(axis, other)] = covariance[(i, j)];
                let correlation =
                    covariance[(i, j)] / (covariance[(i, i)] * covariance[(j, j)]).sqrt();
                if j < i && self.is_determined[axis] && correlation.abs() > ENTANGLED {
                    let names = list(all, &[other, axis]);
                    self.warnings.push(format!("the data can hardly tell {names} apart: their estimates have a correlation of {correlation:.5}"));
                }
            }
        }
    }

    /// Finds the parameters that act only through fewer combinations, and drops from `axes` as many as
    /// must be held for the rest to be determined.
    ///
    /// Such parameters' effects on the rows' terms are linearly dependent. That holds to many digits at
    /// any point, whereas a Hessian is singular only exactly on the ridge.
    fn hold_confounded(&mut self, optimum: &Optimum, axes: &mut Vec<usize>) -> Vec<usize> {
        let (scores, count, mut confounded) = (&optimum.scores, self.values.len(), Vec::new());
        let dot = |i: usize, j: usize| scores[i].iter().zip(&scores[j]).map(|(a, b)| a * b).sum();
        let (all, least) = match scores.is_empty() {
            true => (optimum.hessian.clone(), SINGULAR),
            false => (DMatrix::from_fn(count, count, dot), DEPENDENT),
        };
        while axes.len() > 1 {
            let products = all.select_rows(&*axes).select_columns(&*axes);
            let eigen = decompose(unit_diagonal(&products));
            let lowest = eigen.eigenvalues.iamin();
            let weights = eigen.eigenvectors.column(lowest);
            let mut ridge = DVector::zeros(count);
            let involved = axes.iter().zip(&weights).filter(|(_, it)| it.abs() > 0.01);
            for (&axis, weight) in involved.clone() {
                ridge[axis] = weight / all[(axis, axis)].abs().sqrt();
            }
            // Scores may vanish at a true maximum, as those of a parameter that enters by its square.
            let is_level = ridge.dot(&(&optimum.hessian * &ridge)).abs() < 0.1;
            if eigen.eigenvalues[lowest].abs() > least || !is_level {
                break;
            }
            confounded.extend(involved.map(|(axis, _)| *axis));
            self.ridges.push(ridge);
            axes.remove(weights.iamax());
        }
        confounded.sort_unstable();
        confounded.dedup();
        confounded
    }

    /// The covariance of two parameters' values.
    pub(super) fn between(
        &self,
        axes: &[Axis],
        position: &[f64],
        i: usize,
        j: usize,
    ) -> Option<f64> {
        let slope = |axis: usize| axes[axis].slope(position[axis]);
        let covariance = slope(i) * self.covariance[(i, j)] * slope(j);
        (self.is_determined[i] && self.is_determined[j]).then_some(covariance)
    }

    /// The standard error of each quantity that `derive` gives, by the delta method. One that moves with
    /// a parameter on its bound, or along a ridge, has none.
    pub(super) fn of_derived(
        &self,
        objective: &Objective<'_>,
        (model, optimum): (&ModelFile, &Optimum),
        derive: impl Fn(&ModelFile) -> Vec<f64>,
    ) -> Vec<Option<f64>> {
        let (axes, here) = (objective.space.axes, &optimum.here);
        let slopes = |index: usize| {
            let sd = self.covariance[(index, index)].sqrt();
            let own = optimum.hessian[(index, index)].abs().sqrt().recip();
            let step = 1e-3 * if sd > 0.0 { own.min(sd) } else { own.min(1.0) };
            let side = |by| {
                let values = axis::values(axes, &here.moved(&[(index, by)]));
                Some(DVector::from(derive(
                    &axis::model_at(model, axes, &values).ok()?,
                )))
            };
            Some((side(step)? - side(-step)?) / (2.0 * step))
        };
        let quantities = derive(model).len();
        let slopes = (0..axes.len()).filter(|_| quantities > 0).map(slopes);
        let slopes = slopes
            .collect::<Option<Vec<_>>>()
            .filter(|_| self.curves_down);
        let error = |quantity: usize| {
            let slopes = slopes.as_ref()?;
            let gradient = DVector::from_fn(axes.len(), |index, _| slopes[index][quantity]);
            let moves_along = |ridge: &DVector<f64>| {
                gradient.dot(ridge).abs() > 1e-3 * gradient.abs().dot(&ridge.abs())
            };
            let is_held = |i: usize| optimum.levels[i] != [false; 2] && gradient[i] != 0.0;
            let is_determined =
                !self.ridges.iter().any(moves_along) && !(0..axes.len()).any(is_held);
            let error = gradient.dot(&(&self.covariance * &gradient)).sqrt();
            (is_determined && error.is_finite()).then_some(error)
        };
        (0..quantities).map(error).collect()
    }
}

fn list(all: &[Axis], axes: &[usize]) -> String {
    let mut names: Vec<String> = (axes.iter())
        .map(|&axis| format!("`{}`", all[axis].name))
        .collect();
    let last = names.pop().unwrap_or_default();
    format!("{} and {last}", names.join(", "))
}

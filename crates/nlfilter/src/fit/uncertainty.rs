//! Standard errors, and the reasons why a parameter may have none.

use nalgebra::DMatrix;
use rayon::prelude::*;

use super::FittedParameter;
use super::derivatives::moved;
use super::likelihood::Likelihood;
use super::newton::{Summit, decompose};

/// Scores whose correlation matrix has a smaller eigenvalue are dependent but for numerical error.
const DEPENDENT: f64 = 1e-7;

/// A larger correlation between two estimates is worth a warning.
const ENTANGLED: f64 = 0.995;

/// The estimates at `summit`, and whether the likelihood curves down around them as at a maximum.
/// What is wrong with them is added to `warnings`.
pub(super) fn assess(
    likelihood: &Likelihood<'_>,
    summit: &Summit,
    warnings: &mut Vec<String>,
) -> (Vec<FittedParameter>, bool) {
    let mut values = likelihood.values(&summit.point);
    let mut interior = Vec::new();
    for (index, axis) in likelihood.axes.iter().enumerate() {
        let name = &axis.name;
        let (side, bound) = match summit.is_level[index] {
            [false, false] => {
                interior.push(index);
                continue;
            }
            [true, true] => {
                warnings.push(format!(
                    "the data say nothing of `{name}`: the likelihood is the same at every value"
                ));
                values[index] = axis.value(axis.start);
                continue;
            }
            [true, false] => ("lower", axis.min),
            [false, true] => ("upper", axis.max),
        };
        if bound.is_finite() {
            snap(likelihood, summit, &mut values, index, bound);
            warnings.push(format!(
                "`{name}` ends on its {side} bound, {bound}, so it has no standard error"
            ));
        } else {
            warnings.push(format!(
                "the data set no {side} limit to `{name}`: the likelihood never falls that way"
            ));
        }
    }
    let errors = standard_errors(likelihood, summit, interior, warnings);
    let curves_down = errors.is_some();
    let errors = errors.into_iter().flatten().chain(std::iter::repeat(None));
    let along = likelihood.axes.iter().zip(values).zip(errors);
    let parameters = along.map(|((axis, value), standard_error)| FittedParameter {
        name: axis.name.clone(),
        value,
        standard_error,
    });
    (parameters.collect(), curves_down)
}

/// Moves a value exactly onto its bound, unless the model fails or changes there.
fn snap(likelihood: &Likelihood<'_>, summit: &Summit, values: &mut [f64], axis: usize, bound: f64) {
    let near = std::mem::replace(&mut values[axis], bound);
    let there = likelihood.filter(values);
    if !there.is_ok_and(|there| (there.total + summit.cost).abs() < 1e-4) {
        values[axis] = near;
    }
}

fn standard_errors(
    likelihood: &Likelihood<'_>,
    summit: &Summit,
    mut axes: Vec<usize>,
    warnings: &mut Vec<String>,
) -> Option<Vec<Option<f64>>> {
    let mut errors = vec![None; likelihood.axes.len()];
    let confounded = hold_confounded(likelihood, summit, &mut axes);
    if !confounded.is_empty() {
        let names = list(likelihood, &confounded);
        warnings.push(format!(
            "the data cannot tell {names} apart: fix one of them in the model"
        ));
    }
    if axes.is_empty() {
        return Some(errors);
    }
    let hessian = summit
        .derivatives
        .hessian
        .select_rows(&axes)
        .select_columns(&axes);
    let Some(covariance) = hessian.cholesky().map(|factor| factor.inverse()) else {
        warnings.push("the likelihood does not curve down in every direction, so there are no standard errors".into());
        return None;
    };
    for (i, &axis) in axes
        .iter()
        .enumerate()
        .filter(|(_, axis)| !confounded.contains(axis))
    {
        let slope = likelihood.axes[axis].slope(summit.point[axis]);
        errors[axis] = Some(slope * covariance[(i, i)].sqrt()).filter(|error| error.is_finite());
        for (j, &earlier) in axes[..i].iter().enumerate() {
            let correlation = covariance[(i, j)] / (covariance[(i, i)] * covariance[(j, j)]).sqrt();
            if correlation.abs() > ENTANGLED {
                let names = list(likelihood, &[earlier, axis]);
                warnings.push(format!("the data can hardly tell {names} apart: their estimates have a correlation of {correlation:.5}"));
            }
        }
    }
    Some(errors)
}

/// Finds the parameters that act only through fewer combinations, and drops from `axes` as many as
/// must be held for the rest to be determined.
///
/// Such parameters' effects on the rows' terms are linearly dependent. That holds to many digits at
/// any point, whereas a Hessian is singular only exactly on the ridge.
fn hold_confounded(
    likelihood: &Likelihood<'_>,
    summit: &Summit,
    axes: &mut Vec<usize>,
) -> Vec<usize> {
    let score = |&axis: &usize| {
        let step = summit.derivatives.steps[axis];
        let side = |by| likelihood.filter(&likelihood.values(&moved(&summit.point, &[(axis, by)])));
        let (above, below) = rayon::join(|| side(step).ok(), || side(-step).ok());
        let rises = above?.terms.into_iter().zip(below?.terms);
        Some(rises.map(|(above, below)| above - below).collect())
    };
    let scores: Option<Vec<Vec<f64>>> = axes.par_iter().map(score).collect();
    let (mut scores, mut confounded) = (scores.unwrap_or_default(), Vec::new());
    while scores.len() > 1 {
        let dot = |i: usize, j: usize| scores[i].iter().zip(&scores[j]).map(|(a, b)| a * b).sum();
        let products: DMatrix<f64> = DMatrix::from_fn(scores.len(), scores.len(), dot);
        let eigen = decompose(products.map_with_location(|i, j, product| {
            product / (products[(i, i)] * products[(j, j)]).sqrt()
        }));
        let (lowest, value) = eigen.eigenvalues.argmin();
        if value > DEPENDENT {
            break;
        }
        let weights = eigen.eigenvectors.column(lowest);
        let involved = axes
            .iter()
            .zip(&weights)
            .filter(|(_, weight)| weight.abs() > 0.01);
        confounded.extend(involved.map(|(axis, _)| *axis));
        let held = weights.iamax();
        axes.remove(held);
        scores.remove(held);
    }
    confounded.sort_unstable();
    confounded.dedup();
    confounded
}

fn list(likelihood: &Likelihood<'_>, axes: &[usize]) -> String {
    let mut names: Vec<String> = (axes.iter())
        .map(|&axis| format!("`{}`", likelihood.axes[axis].name))
        .collect();
    let last = names.pop().unwrap_or_default();
    format!("{} and {last}", names.join(", "))
}

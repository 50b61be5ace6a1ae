//! A brute-force filter: the whole path on a fine grid as one Gaussian vector, and each functional as
//! a quadratic form in it.

use estimation_algebra::state_space::{LinearStep, Row, Series};
use nalgebra::{DMatrix, DVector};

/// A linear system of two states, given by hand. Its parts may use the input u.
pub(crate) struct System {
    pub mean: [f64; 2],
    pub covariance: [f64; 4],
    pub slope: [f64; 4],
    pub intercept: fn(f64) -> [f64; 2],
    /// With two noises.
    pub diffusion: [f64; 4],
    /// Each functional's drift, as a symmetric form in (1, the states).
    pub forms: Vec<[f64; 9]>,
    /// A row's sensors, as rows over (1, the states), and their covariance.
    pub sensors: fn(&Row<'_>) -> (Vec<f64>, Vec<f64>),
}

/// At the last row: the total log-likelihood; the means of the states; then for each functional its
/// first three cumulants and its covariances with the first state and the first functional.
///
/// The trapezoid rule's error is a series in the step, whose first terms are extrapolated away.
pub(crate) fn answers(system: &System, series: &Series) -> Vec<f64> {
    let mut table: Vec<_> = [4, 8, 16, 32]
        .map(|it| DVector::from_vec(on_grid(system, series, it)))
        .into();
    for factor in [4.0, 8.0, 16.0] {
        let better = |pair: &[DVector<f64>]| (&pair[1] * factor - &pair[0]) / (factor - 1.0);
        table = table.windows(2).map(better).collect();
    }
    table[0].as_slice().to_vec()
}

fn on_grid(system: &System, series: &Series, pieces: usize) -> Vec<f64> {
    let points = 1 + pieces * (series.len() - 1);
    let size = 3 * points;
    let (mut mean, mut covariance) = (DVector::zeros(size), DMatrix::zeros(size, size));
    mean.as_mut_slice()[..3].copy_from_slice(&[1.0, system.mean[0], system.mean[1]]);
    covariance
        .view_mut((1, 1), (2, 2))
        .copy_from_slice(&system.covariance);
    let (mut weights, mut log_likelihood, mut last) = (vec![0.0; points], 0.0, 0);
    for row in series.rows() {
        for _ in 0..if row.index() == 0 { 0 } else { pieces } {
            let (time, intercept) = (
                row.dt() / pieces as f64,
                (system.intercept)(row.inputs()[0]),
            );
            let step =
                LinearStep::exact(&system.slope, &intercept, &system.diffusion, time).unwrap();
            extend(&mut mean, &mut covariance, 3 * last, &step);
            weights[last] += 0.5 * time;
            last += 1;
            weights[last] += 0.5 * time;
        }
        log_likelihood += condition(&mut mean, &mut covariance, 3 * last, system, &row);
    }
    let spread = |form: &[f64; 9]| {
        DMatrix::from_fn(size, size, |i, j| match i / 3 == j / 3 {
            true => weights[i / 3] * form[3 * (i % 3) + j % 3],
            false => 0.0,
        })
    };
    let mut answers = vec![log_likelihood, mean[3 * last + 1], mean[3 * last + 2]];
    let first = spread(&system.forms[0]);
    let (first_slope, first_product) = (&first * &mean, &first * &covariance);
    for form in system.forms.iter().map(spread) {
        let (slope, product) = (&form * &mean, &form * &covariance);
        let (pull, transposed) = (&covariance * &slope, product.transpose());
        answers.extend([
            product.trace() + slope.dot(&mean),
            2.0 * product.dot(&transposed) + 4.0 * slope.dot(&pull),
            8.0 * (&product * &product).dot(&transposed) + 24.0 * pull.dot(&(&form * &pull)),
            2.0 * pull[3 * last + 1],
            2.0 * first_product.dot(&transposed) + 4.0 * first_slope.dot(&pull),
        ]);
    }
    answers
}

/// Appends the point after the one that starts at `at`.
fn extend(mean: &mut DVector<f64>, covariance: &mut DMatrix<f64>, at: usize, step: &LinearStep) {
    let (f, c) = (step.transition(), step.offset());
    let map = DMatrix::from_row_slice(3, 3, &[1.0, 0.0, 0.0, c[0], f[0], f[1], c[1], f[2], f[3]]);
    let moved = &map * mean.rows(at, 3);
    mean.rows_mut(at + 3, 3).copy_from(&moved);
    let rows = &map * covariance.rows(at, 3);
    covariance.rows_mut(at + 3, 3).copy_from(&rows);
    let columns = covariance.columns(at, 3) * map.transpose();
    covariance.columns_mut(at + 3, 3).copy_from(&columns);
    for (place, noise) in step.covariance().iter().enumerate() {
        covariance[(at + 4 + place / 2, at + 4 + place % 2)] += noise;
    }
}

fn condition(
    mean: &mut DVector<f64>,
    covariance: &mut DMatrix<f64>,
    at: usize,
    system: &System,
    row: &Row<'_>,
) -> f64 {
    let (values, (sensors, noise)) = (row.observations(), (system.sensors)(row));
    let seen: Vec<_> = (0..values.len())
        .filter(|&it| values[it].is_some())
        .collect();
    if seen.is_empty() {
        return 0.0;
    }
    let count = seen.len();
    let sensors = DMatrix::from_fn(count, 3, |i, j| sensors[3 * seen[i] + j]);
    let noise = DMatrix::from_fn(count, count, |i, j| noise[seen[i] * values.len() + seen[j]]);
    let cross = &sensors * covariance.rows(at, 3);
    let total = cross.columns(at, 3) * sensors.transpose() + noise;
    let observed = DVector::from_iterator(count, values.iter().flatten().copied());
    let surprise = observed - &sensors * mean.rows(at, 3);
    let inverse = total.clone().try_inverse().unwrap();
    let gain = cross.transpose() * &inverse;
    *mean += &gain * &surprise;
    *covariance -= gain * cross;
    -0.5 * (surprise.dot(&(inverse * &surprise))
        + (total * std::f64::consts::TAU).determinant().ln())
}

//! Joint draws: a path of the regimes from the backward pass, then the linear states given that path,
//! by forward filtering and backward sampling.

use kalman_core::{covariance, dense, factor_semidefinite};
use rand::RngExt;
use rand_distr::StandardNormal;
use state_space::{Generator, Paths, Result, Series, Stage};

use super::Backward;
use super::linear::LinearLaw;
use crate::mixture::{Mixture, draw};
use crate::moves::Dynamics;

/// `beliefs` are the filtered ones at `rows`, each in so many `paths`.
pub(crate) fn draw_paths(
    dynamics: &mut Dynamics<'_>,
    (rows, beliefs): (&Series, &[&Mixture]),
    paths: usize,
    out: &mut Paths,
    rng: &mut Generator,
) -> Result<()> {
    let (Some(last), count) = (beliefs.last(), out.count()) else {
        return Ok(());
    };
    let (mut backward, weights) = (
        Backward::new(last, dynamics.space.linear.len()),
        last.weights(),
    );
    let mut components: Vec<usize> = (0..count).map(|_| draw(&weights, rng)).collect();
    let mut keys = vec![Vec::new(); rows.len()];
    for position in (0..rows.len()).rev() {
        keys[position] = components
            .iter()
            .map(|&component| beliefs[position].keys[component])
            .collect();
        out.at_mut(position)
            .copy_from_slice(&dynamics.space.decode(&keys[position]));
        if position > 0 {
            let ancestors =
                backward.step(dynamics, &rows.row(position), beliefs[position - 1], paths)?;
            for component in &mut components {
                let (sources, shares) = &ancestors[*component];
                *component = sources[draw(shares, rng)];
            }
        }
    }
    for (path, &first) in components.iter().enumerate() {
        let regimes: Vec<u64> = keys.iter().map(|keys| keys[path]).collect();
        let states = draw_linear(dynamics, rows, &regimes, beliefs[0].select(&[first]), rng)?;
        for (position, values) in states.iter().enumerate() {
            for (state, value) in dynamics.space.linear.iter().zip(values) {
                out.at_mut(position)[state * count + path] = *value;
            }
        }
    }
    Ok(())
}

/// The linear states at each row, given the regimes and the one component `belief` of the first row.
fn draw_linear(
    dynamics: &mut Dynamics<'_>,
    rows: &Series,
    regimes: &[u64],
    mut belief: Mixture,
    rng: &mut Generator,
) -> Result<Vec<Vec<f64>>> {
    let linear = dynamics.space.linear.len();
    let (mut work, mut steps) = (vec![0.0; linear * linear], Vec::new());
    for (row, keys) in rows.rows().skip(1).zip(regimes.windows(2)) {
        for stage in [Stage::Transition, Stage::Observation] {
            dynamics.evaluator.prepare(&*dynamics.model, stage, &row);
        }
        let before = belief.clone();
        let (mean, covariance) = belief.gaussian_mut(0, linear);
        let law = LinearLaw::of_states(dynamics, Stage::Transition, &row, keys[0], mean)?;
        covariance::predict(
            mean,
            covariance,
            &law.slopes,
            &law.offsets,
            &law.covariance,
            &mut work,
        );
        LinearLaw::readings(dynamics, &row, keys[1], mean)?.observe(
            (mean, covariance),
            &mut work,
            None,
        )?;
        steps.push((before, law));
    }
    let mut states = vec![sample(belief.gaussian(0, linear), rng)];
    for (mut belief, law) in steps.into_iter().rev() {
        let (mean, covariance) = belief.gaussian_mut(0, linear);
        for (_, reading) in law.decorrelate(&states[states.len() - 1]).iter(linear) {
            // A draw cannot contradict its own law, so a failure is rounding in what was known already.
            let _ = covariance::observe(mean, covariance, reading, &mut work);
        }
        states.push(sample((mean, covariance), rng));
    }
    states.reverse();
    Ok(states)
}

fn sample((mean, covariance): (&[f64], &[f64]), rng: &mut Generator) -> Vec<f64> {
    let (mut draw, scores): (_, Vec<f64>) = (
        mean.to_vec(),
        mean.iter().map(|_| rng.sample(StandardNormal)).collect(),
    );
    dense::multiply(&square_root(covariance, mean.len()), &scores, &mut draw);
    dense::add_scaled(&mut draw, 1.0, mean);
    draw
}

/// A factor of a covariance, of which rounding may have left a small negative part.
pub(crate) fn square_root(covariance: &[f64], size: usize) -> Vec<f64> {
    let mut factor = vec![0.0; size * size];
    if factor_semidefinite(covariance, &mut factor, &mut vec![0; size]).is_some() {
        return factor;
    }
    let eigen = nalgebra::DMatrix::from_row_slice(size, size, covariance).symmetric_eigen();
    let sds =
        nalgebra::DMatrix::from_diagonal(&eigen.eigenvalues.map(|value| value.max(0.0).sqrt()));
    (eigen.eigenvectors * sds).transpose().as_slice().into()
}

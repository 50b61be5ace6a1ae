//! The exact answer for a linear Gaussian model, as least squares on all of its noises at once.

use std::f64::consts::TAU;

use nalgebra::{DMatrix, DVector};

use super::{Answer, Data, Moments};

/// x′ = transition · x + offset + noise · ξ. The first row's starts from zero.
pub(crate) struct Step {
    pub transition: DMatrix<f64>,
    pub offset: DVector<f64>,
    pub noise: DMatrix<f64>,
}

/// Each observation is normal about `gain · x`.
pub(crate) struct Sensor {
    pub gain: DVector<f64>,
    pub sd: f64,
}

pub(crate) fn solve(steps: &[Step], sensors: &[Sensor], data: &Data) -> Answer {
    let (size, noises) = (
        steps[0].offset.len(),
        steps.iter().map(|step| step.noise.ncols()).sum(),
    );
    // Each state is centre + loading · (all noises), and each equation a row of [matrix, right side].
    let (mut centre, mut loading, mut used) =
        (DVector::zeros(size), DMatrix::zeros(size, noises), 0);
    let mut triangle = DMatrix::<f64>::identity(noises + 1, noises + 1);
    triangle[(noises, noises)] = 0.0;
    let moments = |triangle: &DMatrix<f64>, centre: &DVector<f64>, loading: &DMatrix<f64>| {
        let root = triangle.view((0, 0), (noises, noises));
        let spread = root
            .tr_solve_upper_triangular(&loading.transpose())
            .unwrap();
        let mean = centre + spread.tr_mul(&triangle.view((0, noises), (noises, 1)));
        Moments {
            mean: mean.iter().copied().collect(),
            sd: spread.column_iter().map(|column| column.norm()).collect(),
        }
    };
    let (mut answer, mut states) = (Answer::default(), Vec::new());
    for (step, observations) in steps.iter().zip(data) {
        (centre, loading) = (
            &step.transition * centre + &step.offset,
            &step.transition * loading,
        );
        loading
            .columns_mut(used, step.noise.ncols())
            .copy_from(&step.noise);
        used += step.noise.ncols();
        let mut log_likelihood = 0.0;
        for (sensor, observed) in sensors.iter().zip(observations) {
            let Some(observed) = observed else { continue };
            let mut equation = loading
                .tr_mul(&sensor.gain)
                .push(observed - sensor.gain.dot(&centre))
                / sensor.sd;
            for k in 0..noises {
                let radius = triangle[(k, k)].hypot(equation[k]);
                let (cos, sin) = (triangle[(k, k)] / radius, equation[k] / radius);
                for j in k..=noises {
                    let (above, below) = (triangle[(k, j)], equation[j]);
                    (triangle[(k, j)], equation[j]) =
                        (cos * above + sin * below, cos * below - sin * above);
                }
                log_likelihood += cos.ln();
            }
            log_likelihood -= 0.5 * (equation[noises].powi(2) + TAU.ln()) + sensor.sd.ln();
        }
        answer.log_likelihoods.push(log_likelihood);
        answer.filtered.push(moments(&triangle, &centre, &loading));
        states.push((centre.clone(), loading.clone()));
    }
    answer.smoothed = states
        .iter()
        .map(|(centre, loading)| moments(&triangle, centre, loading))
        .collect();
    answer
}

//! Linear systems, solved in exact rational arithmetic by conditioning the joint law of all rows.

use dashu_ratio::RBig;
use kalman::nalgebra::{DMatrix, DVector};
use state_space::Estimate;

#[derive(Clone, Debug)]
pub(crate) struct System {
    pub start: (DVector<f64>, DMatrix<f64>),
    /// F and Q.
    pub transition: (DMatrix<f64>, DMatrix<f64>),
    /// H and R.
    pub observation: (DMatrix<f64>, DMatrix<f64>),
    pub rows: Vec<Vec<Option<f64>>>,
}

/// Every variable so far, as one Gaussian.
#[derive(Default)]
struct Joint {
    mean: Vec<RBig>,
    covariance: Vec<Vec<RBig>>,
}

fn exact(value: f64) -> RBig {
    RBig::try_from(value).unwrap()
}

impl Joint {
    /// Appends `matrix` times the variables from `source` on, plus noise. Returns where they start.
    fn append(&mut self, matrix: &DMatrix<f64>, source: usize, noise: &DMatrix<f64>) -> usize {
        let first = self.mean.len();
        for i in 0..matrix.nrows() {
            let combine = |values: &[RBig]| {
                let terms =
                    (0..matrix.ncols()).map(|k| exact(matrix[(i, k)]) * &values[source + k]);
                terms.fold(RBig::ZERO, |sum, term| sum + term)
            };
            let mut row: Vec<RBig> = self.covariance.iter().map(|row| combine(row)).collect();
            row.push(combine(&row));
            (0..=i).for_each(|j| row[first + j] += exact(noise[(i, j)]));
            self.covariance
                .iter_mut()
                .zip(&row)
                .for_each(|(old, value)| old.push(value.clone()));
            self.covariance.push(row);
            self.mean.push(combine(&self.mean));
        }
        first
    }

    /// Conditions on the last variable, if there is a value, and drops it. Returns the log-density.
    fn reveal_last(&mut self, value: Option<f64>) -> f64 {
        let (mean, mut cross) = (self.mean.pop().unwrap(), self.covariance.pop().unwrap());
        let variance = cross.pop().unwrap();
        self.covariance
            .iter_mut()
            .for_each(|row| row.truncate(cross.len()));
        let Some(value) = value.filter(|_| variance != RBig::ZERO) else {
            return 0.0;
        };
        let innovation = exact(value) - mean;
        for i in 0..cross.len() {
            let gain = &cross[i] / &variance;
            self.mean[i] += &gain * &innovation;
            for (j, other) in cross.iter().enumerate().take(i + 1) {
                self.covariance[i][j] -= &gain * other;
                self.covariance[j][i] = self.covariance[i][j].clone();
            }
        }
        let distance = (&innovation * &innovation / &variance).to_f64().value();
        -0.5 * (distance + (std::f64::consts::TAU * variance.to_f64().value()).ln())
    }

    fn estimate(&self, first: usize, n: usize, log_likelihood: f64) -> Estimate {
        let mut estimate = Estimate::new(n);
        let (mean, covariance) = estimate.moments_mut();
        for at in 0..n * n {
            mean[at % n] = self.mean[first + at % n].to_f64().value();
            covariance[at] = self.covariance[first + at / n][first + at % n]
                .to_f64()
                .value();
        }
        estimate.set_log_likelihood(log_likelihood);
        estimate
    }
}

impl System {
    /// The filtered estimates, and the smoothed ones.
    pub(crate) fn solve(&self) -> (Vec<Estimate>, Vec<Estimate>) {
        let (n, mut joint, mut filtered) = (self.start.0.len(), Joint::default(), Vec::new());
        joint.append(&DMatrix::zeros(n, 0), 0, &self.start.1);
        joint.mean = self.start.0.iter().map(|&value| exact(value)).collect();
        for (row, values) in self.rows.iter().enumerate() {
            if row > 0 {
                joint.append(&self.transition.0, (row - 1) * n, &self.transition.1);
            }
            // Reversed, so that the first observation is revealed first.
            let ((h, r), m) = (&self.observation, values.len());
            let h = DMatrix::from_fn(m, n, |i, j| h[(m - 1 - i, j)]);
            joint.append(
                &h,
                row * n,
                &DMatrix::from_fn(m, m, |i, j| r[(m - 1 - i, m - 1 - j)]),
            );
            let log_likelihood = values.iter().map(|&value| joint.reveal_last(value)).sum();
            filtered.push(joint.estimate(row * n, n, log_likelihood));
        }
        let smoothed = (filtered.iter().enumerate())
            .map(|(row, estimate)| joint.estimate(row * n, n, estimate.log_likelihood()))
            .collect();
        (filtered, smoothed)
    }
}

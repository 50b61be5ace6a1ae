//! The Kalman–Bucy filter.

use nalgebra::{DMatrix, DVector};
use state_space::{ErrorKind, LinearStep, Result};

use super::{Factored, check_matrix};

/// The filter of dx = (A x + b) dt + G dW from a path dY = H x dt + dV, where V has covariance R per unit
/// of time.
///
/// The Riccati equation is solved through its Hamiltonian and not by small steps, so the covariance is
/// exact for any `dt`. So is the mean, for a path that is straight between its samples.
#[derive(Clone, Debug)]
pub struct KalmanBucyFilter {
    mean: DVector<f64>,
    covariance: DMatrix<f64>,
    /// [[A, G Gᵀ], [Hᵀ R⁻¹ H, −Aᵀ]].
    hamiltonian: DMatrix<f64>,
    /// What drives the Hamiltonian system: a column for b, then one for the rate of each path.
    drives: DMatrix<f64>,
    /// The flow over the last `dt`.
    flow: Option<(f64, Flow)>,
    row: usize,
}

impl KalmanBucyFilter {
    /// Starts from a Gaussian belief about the system with A = `slope`, G = `diffusion`,
    /// H = `observation` and R = `noise`, which must be positive definite.
    pub fn new(
        mean: DVector<f64>,
        covariance: DMatrix<f64>,
        slope: &DMatrix<f64>,
        diffusion: &DMatrix<f64>,
        observation: &DMatrix<f64>,
        noise: &DMatrix<f64>,
    ) -> Result<Self> {
        let (n, m) = (mean.len(), observation.nrows());
        Factored::of_start(&mean, &covariance)?;
        check_matrix("the drift's matrix", slope, (n, n))?;
        check_matrix("the diffusion's matrix", diffusion, (n, diffusion.ncols()))?;
        check_matrix("the observation matrix", observation, (m, n))?;
        let is_definite = Factored::new("the observation's covariance", noise, m)?.rank == m;
        let cholesky =
            noise
                .clone()
                .cholesky()
                .filter(|_| is_definite)
                .ok_or(ErrorKind::Unsupported {
                    requirement: "noise in every direction of the observed path",
                })?;
        let weighted = cholesky.solve(observation).transpose();
        let (mut hamiltonian, mut drives) =
            (DMatrix::zeros(2 * n, 2 * n), DMatrix::zeros(2 * n, 1 + m));
        for (corner, block) in [
            ((0, 0), slope.clone()),
            ((0, n), diffusion * diffusion.transpose()),
            ((n, 0), &weighted * observation),
            ((n, n), -slope.transpose()),
        ] {
            hamiltonian.view_mut(corner, (n, n)).copy_from(&block);
        }
        drives.view_mut((n, 1), (n, m)).copy_from(&-weighted);
        Ok(Self {
            mean,
            covariance,
            hamiltonian,
            drives,
            flow: None,
            row: 0,
        })
    }

    /// Sets the drift's intercept b, which is zero at first.
    pub fn set_intercept(&mut self, intercept: &DVector<f64>) -> Result<()> {
        check_matrix("the drift's intercept", intercept, self.mean.shape())?;
        self.drives
            .view_mut((0, 0), intercept.shape())
            .copy_from(intercept);
        self.flow = None;
        Ok(())
    }

    /// The mean of the state.
    pub fn mean(&self) -> &DVector<f64> {
        &self.mean
    }

    /// The covariance of the state.
    pub fn covariance(&self) -> &DMatrix<f64> {
        &self.covariance
    }

    /// Moves on by the time `dt`, in which the path changed by `increment`. A failure changes nothing.
    pub fn step(&mut self, increment: &DVector<f64>, dt: f64) -> Result<()> {
        let row = self.row + 1;
        (self.mean, self.covariance) = self
            .find_next(increment, dt)
            .map_err(|error| error.at_row(row))?;
        self.row = row;
        Ok(())
    }

    fn find_next(
        &mut self,
        increment: &DVector<f64>,
        dt: f64,
    ) -> Result<(DVector<f64>, DMatrix<f64>)> {
        check_matrix(
            "the path's increment",
            increment,
            (self.drives.ncols() - 1, 1),
        )?;
        if !(dt > 0.0 && dt.is_finite()) {
            return Err(ErrorKind::BadOption {
                option: "dt",
                expected: "positive and finite",
                value: dt,
            }
            .into());
        }
        let flow = match self.flow.take() {
            Some((last, flow)) if last == dt => flow,
            _ => Flow::over(dt, &self.hamiltonian, &self.drives)?,
        };
        let flow = &self.flow.insert((dt, flow)).1;
        let rates = (increment / dt).insert_row(0, 1.0);
        let gain = flow.shrunk_transition(&self.covariance)?;
        let mean = &gain * (&self.mean + &self.covariance * (&flow.evidence * &rates))
            + &flow.offsets * rates;
        let covariance =
            symmetric(gain * &self.covariance * flow.transition.transpose() + &flow.covariance);
        check_matrix("the state's covariance", &covariance, covariance.shape())?;
        check_matrix("the state's mean", &mean, mean.shape())?;
        Ok((mean, covariance))
    }
}

/// What a stretch of the path does to a belief: it weighs the state x at its start by
/// exp(ηᵀx − xᵀJx/2), then moves it to N(F x + c, Q). c and η have a column for each drive.
#[derive(Clone, Debug)]
struct Flow {
    transition: DMatrix<f64>,
    offsets: DMatrix<f64>,
    covariance: DMatrix<f64>,
    evidence: DMatrix<f64>,
    information: DMatrix<f64>,
}

impl Flow {
    /// The Hamiltonian's exponential grows and is safe only for a short time, so that flow is doubled.
    fn over(dt: f64, hamiltonian: &DMatrix<f64>, drives: &DMatrix<f64>) -> Result<Self> {
        let n = hamiltonian.nrows() / 2;
        // Traces of powers measure the eigenvalues, and unlike a norm do not depend on units.
        let square = hamiltonian * hamiltonian;
        let (mut power, mut rate) = (square.clone(), 0.0_f64);
        for half_order in 1..=4 {
            rate = rate.max(power.trace().abs().powf(0.5 / f64::from(half_order)));
            power *= &square;
        }
        super::check_finite("the rate of the Riccati equation", &[rate])?;
        let (mut short, mut doublings) = (dt, 0);
        while rate * short > 1.0 {
            short *= 0.5;
            doublings += 1;
        }
        let step = LinearStep::exact(
            hamiltonian.transpose().as_slice(),
            &vec![0.0; 2 * n],
            &[],
            short,
        )?;
        let exponential = DMatrix::from_row_slice(2 * n, 2 * n, step.transition());
        let driven = DMatrix::from_row_slice(2 * n, 2 * n, step.forcing()) * drives;
        let block = |i, j| exponential.view((i * n, j * n), (n, n)).into_owned();
        let inverse = invert(block(1, 1))?;
        let covariance = symmetric(block(0, 1) * &inverse);
        let mut flow = Self {
            transition: inverse.transpose(),
            offsets: driven.rows(0, n) - &covariance * driven.rows(n, n),
            evidence: -(&inverse * driven.rows(n, n)),
            information: symmetric(inverse * block(1, 0)),
            covariance,
        };
        for _ in 0..doublings {
            flow = flow.doubled()?;
        }
        Ok(flow)
    }

    /// F (I + P J)⁻¹, for a belief of covariance P.
    fn shrunk_transition(&self, covariance: &DMatrix<f64>) -> Result<DMatrix<f64>> {
        let n = covariance.nrows();
        Ok(&self.transition * invert(DMatrix::identity(n, n) + covariance * &self.information)?)
    }

    fn doubled(&self) -> Result<Self> {
        let Self {
            transition,
            offsets,
            covariance,
            evidence,
            information,
        } = self;
        let n = covariance.nrows();
        let shrink = invert(DMatrix::identity(n, n) + covariance * information)?;
        let (forward, backward) = (transition * &shrink, (shrink * transition).transpose());
        Ok(Self {
            transition: &forward * transition,
            offsets: &forward * (offsets + covariance * evidence) + offsets,
            covariance: symmetric(forward * covariance * transition.transpose() + covariance),
            evidence: &backward * (evidence - information * offsets) + evidence,
            information: symmetric(backward * information * transition + information),
        })
    }
}

fn invert(matrix: DMatrix<f64>) -> Result<DMatrix<f64>> {
    let inverse = matrix
        .lu()
        .try_inverse()
        .filter(|inverse| inverse.iter().all(|value| value.is_finite()));
    inverse.ok_or_else(|| ErrorKind::Explodes.into())
}

fn symmetric(matrix: DMatrix<f64>) -> DMatrix<f64> {
    (&matrix + matrix.transpose()) * 0.5
}

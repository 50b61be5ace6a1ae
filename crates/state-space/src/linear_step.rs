//! The exact discretisation of a linear diffusion.

use kalman_core::dense::dot;

use crate::row::check_size;
use crate::{ErrorKind, Result};

/// The step x′ = F x + c + w, with w ~ N(0, Q), that a linear diffusion takes in a given time.
/// Matrices are listed row by row.
#[derive(Clone, Debug, PartialEq)]
pub struct LinearStep {
    transition: Vec<f64>,
    forcing: Vec<f64>,
    offset: Vec<f64>,
    covariance: Vec<f64>,
}

impl LinearStep {
    /// Solves dx = (A x + b) dt + G dW over the time `dt`, where A is `slope`, b is `intercept`, and G is
    /// `diffusion`, with a row for each state and a column for each noise.
    ///
    /// A series gives a short step, which is then doubled. Unlike the exponential of Van Loan's block
    /// matrix, that never forms exp(−A dt), so stiff drifts and long gaps neither overflow nor cancel.
    /// Fails with [`ErrorKind::Explodes`] if an unstable drift passes the range of `f64`.
    pub fn exact(slope: &[f64], intercept: &[f64], diffusion: &[f64], dt: f64) -> Result<Self> {
        let n = intercept.len();
        let noises = diffusion.len().checked_div(n).unwrap_or(0);
        check_size("the drift's matrix", n * n, slope.len())?;
        check_size("the diffusion's matrix", n * noises, diffusion.len())?;
        let norm = (0..n)
            .map(|i| (0..n).map(|k| slope[i * n + k].abs()).sum())
            .fold(0.0, f64::max);
        for (quantity, values) in [
            ("the drift", slope),
            ("the drift", intercept),
            ("the drift", &[norm]),
            ("the diffusion", diffusion),
            ("the time", &[dt]),
        ] {
            if !all_finite(values) {
                return Err(ErrorKind::NotFinite { quantity }.into());
            }
        }
        if dt < 0.0 {
            return Err(ErrorKind::TimeRunsBackwards { from: 0.0, to: dt }.into());
        }

        let (mut short, mut doublings) = (dt, 0);
        while norm * short > 0.25 {
            short *= 0.5;
            doublings += 1;
        }
        let mut step = Self::change_in(short, n, slope, diffusion);
        let mut excess: Vec<f64> = (0..n).map(|i| step.transition[i * (n + 1)]).collect();
        (0..n).for_each(|i| step.transition[i * (n + 1)] += 1.0);
        let mut scratch = step.clone();
        for _ in 0..doublings {
            step.double(&mut excess, &mut scratch);
            if !step.is_finite() {
                break;
            }
        }
        step.offset.resize(n, 0.0);
        multiply(&step.forcing, intercept, n, &mut step.offset);
        if step.is_finite() {
            Ok(step)
        } else {
            Err(ErrorKind::Explodes.into())
        }
    }

    /// The transition matrix F.
    #[inline]
    pub fn transition(&self) -> &[f64] {
        &self.transition
    }

    /// The matrix Γ = ∫ exp(A s) ds, which gives the offset Γ b for any other intercept b. The mean
    /// moves from x to x + Γ (A x + b), a form that keeps its digits when x is large.
    #[inline]
    pub fn forcing(&self) -> &[f64] {
        &self.forcing
    }

    /// The offset c.
    #[inline]
    pub fn offset(&self) -> &[f64] {
        &self.offset
    }

    /// The covariance Q of the noise, which may be singular.
    #[inline]
    pub fn covariance(&self) -> &[f64] {
        &self.covariance
    }

    fn is_finite(&self) -> bool {
        [
            &self.transition,
            &self.forcing,
            &self.offset,
            &self.covariance,
        ]
        .into_iter()
        .all(|part| all_finite(part))
    }

    /// F − I, Γ and Q for a short time `h`. Each element is summed until it settles, however small it
    /// is beside the others, so that units do not matter.
    fn change_in(h: f64, n: usize, slope: &[f64], diffusion: &[f64]) -> Self {
        let noises = diffusion.len().checked_div(n).unwrap_or(0);
        let noise_row = |i: usize| &diffusion[i * noises..][..noises];
        let scaled: Vec<f64> = slope.iter().map(|a| a * h).collect();
        let mut term = Self {
            transition: scaled.clone(),
            forcing: (0..n * n)
                .map(|at| if at % (n + 1) == 0 { h } else { 0.0 })
                .collect(),
            offset: Vec::new(),
            covariance: (0..n * n)
                .map(|at| h * dot(noise_row(at / n), noise_row(at % n)))
                .collect(),
        };
        let (mut sum, mut next) = (term.clone(), term.clone());
        // Noise needs 2n − 1 terms to reach the far end of a chain of integrators.
        for order in 2..2 * n + 20 {
            multiply(&scaled, &term.transition, n, &mut next.transition);
            multiply(&scaled, &term.forcing, n, &mut next.forcing);
            multiply(&scaled, &term.covariance, n, &mut next.covariance);
            for i in 0..n {
                for j in 0..=i {
                    let both = next.covariance[i * n + j] + next.covariance[j * n + i];
                    (next.covariance[i * n + j], next.covariance[j * n + i]) = (both, both);
                }
            }
            let mut has_settled = true;
            for (totals, terms) in sum.parts_mut().into_iter().zip(next.parts_mut()) {
                for (total, term) in totals.iter_mut().zip(terms) {
                    *term /= order as f64;
                    *total += *term;
                    has_settled &= term.abs() <= 0.1 * f64::EPSILON * total.abs();
                }
            }
            if has_settled {
                break;
            }
            std::mem::swap(&mut term, &mut next);
        }
        sum
    }

    fn parts_mut(&mut self) -> [&mut [f64]; 3] {
        [
            &mut self.transition,
            &mut self.forcing,
            &mut self.covariance,
        ]
    }

    /// Follows the step by itself. `excess` is the diagonal of F − I, which keeps the digits of a slow
    /// mode that F itself would round away.
    fn double(&mut self, excess: &mut [f64], scratch: &mut Self) {
        let (n, f) = (excess.len(), &self.transition);
        multiply(f, &self.forcing, n, &mut scratch.forcing);
        multiply(f, &self.covariance, n, &mut scratch.covariance);
        multiply(f, f, n, &mut scratch.transition);
        for (total, later) in self.forcing.iter_mut().zip(&scratch.forcing) {
            *total += later;
        }
        for i in 0..n {
            for j in 0..=i {
                self.covariance[i * n + j] +=
                    dot(&scratch.covariance[i * n..][..n], &f[j * n..][..n]);
                self.covariance[j * n + i] = self.covariance[i * n + j];
            }
            let others = (0..n).filter(|&k| k != i);
            let round_trips: f64 = others.map(|k| f[i * n + k] * f[k * n + i]).sum();
            excess[i] = excess[i] * (2.0 + excess[i]) + round_trips;
            let diagonal = &mut scratch.transition[i * (n + 1)];
            if excess[i].abs() < 0.5 {
                *diagonal = 1.0 + excess[i];
            } else {
                excess[i] = *diagonal - 1.0;
            }
        }
        std::mem::swap(&mut self.transition, &mut scratch.transition);
    }
}

fn all_finite(values: &[f64]) -> bool {
    values.iter().all(|value| value.is_finite())
}

/// `out = square · right`, where `square` is n × n and `right` has n rows.
fn multiply(square: &[f64], right: &[f64], n: usize, out: &mut [f64]) {
    out.fill(0.0);
    let width = right.len().checked_div(n).unwrap_or(0);
    for i in 0..n {
        let row = &mut out[i * width..][..width];
        for (k, &factor) in square[i * n..][..n].iter().enumerate() {
            if factor != 0.0 {
                for (total, value) in row.iter_mut().zip(&right[k * width..]) {
                    *total += factor * value;
                }
            }
        }
    }
}

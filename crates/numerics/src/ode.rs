//! Ordinary differential equations, solved in storage that the caller reuses.

/// Why [`DormandPrince::solve`] stopped short.
#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum OdeError {
    /// No step is short enough: the solution blows up, or leaves the domain of its equation.
    #[error("the solution cannot be continued past time {at}")]
    Stalled {
        /// The time reached.
        at: f64,
    },
    /// The equation is too stiff, or the span too long, for [`DormandPrince::MAX_STEPS`].
    #[error("the steps ran out at time {at}")]
    OutOfSteps {
        /// The time reached.
        at: f64,
    },
}

const NODES: [f64; 6] = [0.2, 0.3, 0.8, 8.0 / 9.0, 1.0, 1.0];
#[rustfmt::skip]
const WEIGHTS: [&[f64]; 6] = [
    &[0.2],
    &[3.0 / 40.0, 9.0 / 40.0],
    &[44.0 / 45.0, -56.0 / 15.0, 32.0 / 9.0],
    &[19372.0 / 6561.0, -25360.0 / 2187.0, 64448.0 / 6561.0, -212.0 / 729.0],
    &[9017.0 / 3168.0, -355.0 / 33.0, 46732.0 / 5247.0, 49.0 / 176.0, -5103.0 / 18656.0],
    &[35.0 / 384.0, 0.0, 500.0 / 1113.0, 125.0 / 192.0, -2187.0 / 6784.0, 11.0 / 84.0],
];
#[rustfmt::skip]
const ERROR_WEIGHTS: [f64; 7] = [
    71.0 / 57600.0, 0.0, -71.0 / 16695.0, 71.0 / 1920.0, -17253.0 / 339200.0, 22.0 / 525.0, -0.025,
];
/// A first step below this share of the span is taken whatever its error. A component that starts
/// as a high power of time has the same relative error however short the step.
const NEGLIGIBLE_START: f64 = 1e-13;

/// The adaptive Runge–Kutta method of order 5(4) by Dormand and Prince.
///
/// It keeps only scratch space, so a solution never depends on earlier ones, and solving again at
/// the same size does not allocate.
#[derive(Debug, Clone, Default)]
pub struct DormandPrince {
    scratch: Vec<f64>,
}

impl DormandPrince {
    /// The most steps in one solution, rejected ones included.
    pub const MAX_STEPS: usize = 200_000;

    /// Carries `y` from time 0 to `span`. After a failure it holds the last good value.
    ///
    /// `rate(t, y, out)` writes dy/dt, with NaN where that is undefined. `allowed(y, out)` writes the
    /// error that each component may gain in a step that ends at `y`.
    pub fn solve(
        &mut self,
        y: &mut [f64],
        span: f64,
        mut rate: impl FnMut(f64, &[f64], &mut [f64]),
        mut allowed: impl FnMut(&[f64], &mut [f64]),
    ) -> Result<(), OdeError> {
        let n = y.len();
        if span == 0.0 || n == 0 {
            return Ok(());
        }
        self.scratch.resize(10 * n, 0.0);
        let (slopes, rest) = self.scratch.split_at_mut(7 * n);
        let (trial, rest) = rest.split_at_mut(n);
        let (errors, limits) = rest.split_at_mut(n);
        rate(0.0, y, &mut slopes[..n]);
        if !(span > 0.0 && span.is_finite() && slopes[..n].iter().all(|slope| slope.is_finite())) {
            return Err(OdeError::Stalled { at: 0.0 });
        }
        let (mut time, mut step) = (0.0, span);
        for _ in 0..Self::MAX_STEPS {
            let is_last = step >= span - time;
            step = step.min(span - time);
            for (stage, (node, weights)) in NODES.iter().zip(WEIGHTS).enumerate() {
                combine(weights, slopes, step, trial);
                trial.iter_mut().zip(&*y).for_each(|(sum, y)| *sum += y);
                rate(
                    time + node * step,
                    trial,
                    &mut slopes[(stage + 1) * n..][..n],
                );
            }
            combine(&ERROR_WEIGHTS, slopes, step, errors);
            allowed(trial, limits);
            let is_finite = trial.iter().chain(&*errors).all(|value| value.is_finite());
            let ratios = errors
                .iter()
                .zip(&*limits)
                .map(|(error, limit)| error.abs() / limit);
            let excess = if is_finite {
                ratios.fold(0.0, f64::max)
            } else {
                f64::INFINITY
            };
            if excess <= 1.0 || (is_finite && time == 0.0 && step < NEGLIGIBLE_START * span) {
                y.copy_from_slice(trial);
                if is_last {
                    return Ok(());
                }
                slopes.copy_within(6 * n.., 0);
                time += step;
            }
            step *= (0.9 * excess.powf(-0.2)).clamp(0.1, 5.0);
            if time + step == time {
                return Err(OdeError::Stalled { at: time });
            }
        }
        Err(OdeError::OutOfSteps { at: time })
    }
}

#[inline]
fn combine(weights: &[f64], slopes: &[f64], step: f64, out: &mut [f64]) {
    out.fill(0.0);
    for (weight, slope) in weights.iter().zip(slopes.chunks_exact(out.len())) {
        let weight = weight * step;
        out.iter_mut()
            .zip(slope)
            .for_each(|(sum, slope)| *sum += weight * slope);
    }
}

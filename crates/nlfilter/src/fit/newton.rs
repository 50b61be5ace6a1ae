//! Damped Newton steps, with probes that tell a maximum from a plateau or a saddle.
//!
//! Every length is set by the curvature, so the search does not depend on the parameters' units.

use nalgebra::{DMatrix, DVector, Dyn, SymmetricEigen};
use rayon::prelude::*;

use super::derivatives::{self, Derivatives, moved};
use super::likelihood::Likelihood;
use crate::{Observer, Result};

const MOST_STEPS: usize = 200;

/// The longest move along a logarithmic axis in one step.
const LONGEST_MOVE: f64 = 4.0;

/// Flatter directions than this, on a unit diagonal, are taken to be this flat.
const LEAST_CURVATURE: f64 = 1e-7;

/// The gain in log-likelihood that may be left when no step finds it.
const NEGLIGIBLE_GAIN: f64 = 1e-3;

/// Where the search ended.
pub(super) struct Summit {
    pub point: Vec<f64>,
    pub cost: f64,
    pub derivatives: Derivatives,
    /// For each axis, whether the cost stays level all the way down it, and all the way up.
    pub is_level: Vec<[bool; 2]>,
    pub has_converged: bool,
}

struct Trial {
    point: Vec<f64>,
    cost: f64,
}

/// The cost near a point, in units that give its Hessian a diagonal of about 1.
struct Quadratic {
    units: DVector<f64>,
    eigen: SymmetricEigen<f64, Dyn>,
    /// The gradient along each eigenvector.
    slopes: DVector<f64>,
}

pub(super) fn climb(likelihood: &Likelihood<'_>, observer: &dyn Observer) -> Result<Summit> {
    let mut here = Trial {
        point: likelihood.start(),
        cost: likelihood.first_cost,
    };
    let steps = derivatives::first_steps(likelihood);
    let mut derivatives = match derivatives::at(likelihood, &here.point, here.cost, &steps) {
        Ok(derivatives) => derivatives,
        Err(point) => {
            if let Some(edge) = likelihood.edges(&here.point).next() {
                return Err(crate::Error::StartOnEdge { edge });
            }
            likelihood.filter(&likelihood.values(&point))?;
            let rule = "the likelihood is not finite near the starting values";
            return Err(crate::Error::Usage { rule });
        }
    };
    let mut is_level = vec![[false; 2]; here.point.len()];
    let mut has_converged = false;
    for step in 1..=MOST_STEPS {
        let quadratic = Quadratic::new(likelihood, &derivatives, here.cost);
        let (gain, enough) = (quadratic.gain(0.0), 3.0 * likelihood.noise(here.cost));
        let share = (1e3 / gain).ln() / (1e3 / enough).ln();
        let status = format_args!("step {step}, log-likelihood {:.4}", -here.cost);
        observer.progress(Some(share.clamp(0.0, 1.0)), &status);
        let mut better = quadratic.descend(likelihood, &here, gain > enough);
        if let Some(last) = better.take_if(|it| gain <= enough || here.cost - it.cost <= enough) {
            here = last;
        }
        let better = (better
            .or_else(|| probe_axes(likelihood, &here, &derivatives, &mut is_level)))
        .or_else(|| quadratic.leave_saddle(likelihood, &here));
        let Some(better) = better else {
            has_converged = gain < NEGLIGIBLE_GAIN.max(100.0 * enough);
            break;
        };
        (here, is_level) = (better, vec![[false; 2]; is_level.len()]);
        match derivatives::at(likelihood, &here.point, here.cost, &derivatives.next_steps) {
            Ok(next) => derivatives = next,
            Err(_) => break,
        }
    }
    Ok(Summit {
        point: here.point,
        cost: here.cost,
        derivatives,
        is_level,
        has_converged,
    })
}

impl Trial {
    fn new(likelihood: &Likelihood<'_>, point: Vec<f64>) -> Self {
        let cost = likelihood.cost(&point);
        Self { point, cost }
    }

    fn after(&self, likelihood: &Likelihood<'_>, step: &DVector<f64>) -> Self {
        let sums = self.point.iter().zip(step).map(|(from, by)| from + by);
        Self::new(likelihood, sums.collect())
    }
}

impl Quadratic {
    fn new(likelihood: &Likelihood<'_>, derivatives: &Derivatives, cost: f64) -> Self {
        let Derivatives {
            gradient,
            hessian,
            steps,
            ..
        } = derivatives;
        let count = gradient.len();
        let units = DVector::from_fn(count, |axis, _| {
            let noise = likelihood.noise(cost) / steps[axis].powi(2);
            let reach = match likelihood.axes[axis].is_bounded() {
                true => gradient[axis].abs() / LONGEST_MOVE,
                false => 0.0,
            };
            hessian[(axis, axis)]
                .abs()
                .max(reach)
                .max(noise)
                .sqrt()
                .recip()
        });
        let scaled = DMatrix::from_fn(count, count, |i, j| hessian[(i, j)] * units[i] * units[j]);
        let eigen = decompose(scaled);
        let slopes = eigen.eigenvectors.tr_mul(&gradient.component_mul(&units));
        Self {
            units,
            eigen,
            slopes,
        }
    }

    /// The move along each eigenvector. It goes downhill where the curvature is negative too.
    fn moves(&self, damping: f64) -> DVector<f64> {
        self.slopes
            .zip_map(&self.eigen.eigenvalues, |slope, curvature| {
                -slope / (curvature.abs().max(LEAST_CURVATURE) + damping)
            })
    }

    /// The fall in cost that a step promises.
    fn gain(&self, damping: f64) -> f64 {
        -0.5 * self.moves(damping).dot(&self.slopes)
    }

    /// A point of lower cost, by the least damping that finds one.
    fn descend(&self, likelihood: &Likelihood<'_>, here: &Trial, persists: bool) -> Option<Trial> {
        let mut promised = f64::INFINITY;
        for damping in (0..=40).map(|level| LEAST_CURVATURE * (3_f64.powi(level) - 1.0)) {
            let mut step =
                (&self.eigen.eigenvectors * self.moves(damping)).component_mul(&self.units);
            // A pass of the filter is dear, so each try must differ from the last.
            if !is_short(likelihood, &step) || self.gain(damping) > 0.6 * promised {
                continue;
            }
            promised = self.gain(damping);
            let mut best = here.after(likelihood, &step);
            if best.cost < here.cost {
                // Far from the maximum, and on the way to a bound, the cost is more like an exponential.
                let is_timid = persists && here.cost - best.cost > 1.15 * promised;
                for _ in 0..if is_timid { 30 } else { 0 } {
                    step *= 2.0;
                    match is_short(likelihood, &step).then(|| here.after(likelihood, &step)) {
                        Some(longer) if longer.cost < best.cost => best = longer,
                        _ => break,
                    }
                }
                return Some(best);
            }
            if !persists || promised < likelihood.noise(here.cost) {
                break;
            }
        }
        None
    }

    fn leave_saddle(&self, likelihood: &Likelihood<'_>, here: &Trial) -> Option<Trial> {
        let (lowest, curvature) = self.eigen.eigenvalues.argmin();
        let direction = self
            .eigen
            .eigenvectors
            .column(lowest)
            .component_mul(&self.units);
        let lengths = [0.5, -0.5, 0.05, -0.05]
            .into_iter()
            .filter(|_| curvature < -1e-3);
        let moves = lengths.map(|length| &direction * length);
        let mut trials = moves
            .filter(|step| is_short(likelihood, step))
            .map(|step| here.after(likelihood, &step));
        trials.find(|trial| trial.cost < here.cost - margin(likelihood, here))
    }
}

fn is_short(likelihood: &Likelihood<'_>, step: &DVector<f64>) -> bool {
    let mut moves = likelihood.axes.iter().zip(step);
    moves.all(|(axis, by)| !axis.is_bounded() || by.abs() <= LONGEST_MOVE)
}

/// The eigenvectors of a symmetric matrix, or of the identity if it is not finite.
pub(super) fn decompose(matrix: DMatrix<f64>) -> SymmetricEigen<f64, Dyn> {
    match matrix.iter().all(|value| value.is_finite()) {
        true => matrix.symmetric_eigen(),
        false => DMatrix::identity(matrix.nrows(), matrix.ncols()).symmetric_eigen(),
    }
}

/// The least difference in cost that a probe takes for real.
fn margin(likelihood: &Likelihood<'_>, here: &Trial) -> f64 {
    1e3 * likelihood.noise(here.cost)
}

/// Looks far along each axis on which the cost is nearly level. Near a bound it is level whether the
/// maximum is on the bound or far inside.
fn probe_axes(
    likelihood: &Likelihood<'_>,
    here: &Trial,
    derivatives: &Derivatives,
    is_level: &mut [[bool; 2]],
) -> Option<Trial> {
    let margin = margin(likelihood, here);
    let probe = |(axis, is_level): (usize, &mut [bool; 2])| {
        let unit = match likelihood.axes[axis].is_bounded() {
            true => 1.0,
            false => 1.0 + here.point[axis].abs(),
        };
        if derivatives.hessian[(axis, axis)] * unit * unit > 0.1 {
            return None;
        }
        let mut best: Option<Trial> = None;
        for (is_level, sign) in is_level.iter_mut().zip([-1.0, 1.0]) {
            let mut lowest = here.cost;
            for length in [1.0, 3.0, 6.0, 10.0, 14.0, 19.0, 25.0, 32.0, 40.0] {
                let trial = Trial::new(
                    likelihood,
                    moved(&here.point, &[(axis, sign * length * unit)]),
                );
                if trial.cost.is_infinite() {
                    break;
                }
                *is_level = trial.cost <= lowest + margin;
                lowest = lowest.min(trial.cost);
                if trial.cost < best.as_ref().map_or(here.cost, |best| best.cost) - margin {
                    best = Some(trial);
                }
                if !*is_level {
                    break;
                }
            }
        }
        best
    };
    let found = is_level.par_iter_mut().enumerate().filter_map(probe);
    found.min_by(|first, second| first.cost.total_cmp(&second.cost))
}

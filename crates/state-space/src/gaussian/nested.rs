//! Expectations over up to three standard normals, by one adaptive integral inside another.

use numerics::{Integrator, QuadratureError, normal};

use super::integrand::Integrand;
use crate::{ErrorKind, Result};

/// The share of the belief on which a function may be undefined.
const NEGLIGIBLE: f64 = 1e-8;
/// The half-widths that are tried in turn, until the integrand has died away at both ends.
const REACHES: [f64; 4] = [8.0, 13.0, 22.0, 37.0];
/// Shifts of the break points, with no rational relation between them.
const SHIFTS: [f64; 3] = [0.137_035_999, -0.271_828_183, 0.414_213_562];
/// The relative accuracy of one, two and three integrals. Each costs a hundred times the one inside it.
const TOLERANCES: [f64; 3] = [1e-11, 1e-9, 1e-6];
/// The accuracy asked for where rounding of the state allows little, and the most that an inner
/// integral of little weight may ignore. Looser ones would stop before a peak is found.
const LOOSEST_TOLERANCE: f64 = 1e-2;
const LOOSEST_FLOOR: f64 = 1e-3;
/// The accuracy that suffices beside a singularity.
const SINGULAR_TOLERANCE: f64 = 1e-5;
/// The share of an integral's allowed error that those inside it may use, so that it sees a smooth function.
const INNER_SHARE: f64 = 0.01;
/// The evaluations for one integral, a quarter as many for each one round it. It only limits the work.
const BUDGET: usize = 20_000;
const NO_EXPECTATION: ErrorKind = ErrorKind::DoesNotExist {
    quantity: "the expectation of a function with a pole, or that outgrows the belief's tails,",
};

/// The expectations of f, of |f|, and of 1 plus the indicator that f is undefined. The 1 makes the
/// integrator's relative tolerance an absolute one for that share.
type Sums = [f64; 3];

pub(crate) fn expectation(integrand: &mut Integrand<'_, '_>) -> Result<f64> {
    let rank = integrand.rank();
    let [value, _, mass] = if rank == 0 {
        let mut value = [0.0];
        integrand.evaluate(&[], &mut value);
        sums_at(value[0])
    } else {
        let tolerance = TOLERANCES[rank - 1];
        let mut nest = Nest {
            tolerance: f64::max(tolerance, 8.0 * integrand.resolution()).min(LOOSEST_TOLERANCE),
            integrand,
            outer: Vec::new(),
            points: Vec::new(),
            values: Vec::new(),
        };
        nest.confirmed(0.0)?
    };
    let share = mass - 1.0;
    if share > NEGLIGIBLE {
        return Err(ErrorKind::Undefined { share }.into());
    }
    if !value.is_finite() {
        return Err(NO_EXPECTATION.into());
    }
    Ok(value)
}

fn sums_at(value: f64) -> Sums {
    if value.is_nan() {
        [0.0, 0.0, 2.0]
    } else {
        [value, value.abs(), 1.0]
    }
}

struct Nest<'i, 'a, 'f> {
    integrand: &'i mut Integrand<'a, 'f>,
    tolerance: f64,
    /// The variables that the enclosing integrals have fixed.
    outer: Vec<f64>,
    points: Vec<f64>,
    values: Vec<f64>,
}

impl Nest<'_, '_, '_> {
    /// A rule is blind to a narrow feature between its nodes. Other break points have other blind
    /// spots, so a second integral must agree, or a third decides.
    fn confirmed(&mut self, floor: f64) -> Result<Sums> {
        let first = self.integral(SHIFTS[0], floor)?;
        if self.integrand.rank() == 3 {
            // Too dear to repeat, and the outer integrals average the rare misses away.
            return Ok(first);
        }
        let second = self.integral(SHIFTS[1], floor)?;
        if (first[0] - second[0]).abs() <= floor.max(self.tolerance * first[1]) {
            return Ok(first);
        }
        let mut all = [first, second, self.integral(SHIFTS[2], floor)?];
        all.sort_by(|a, b| a[0].total_cmp(&b[0]));
        Ok(all[1])
    }

    /// Integrates over the next variable and those inside it. An error below `floor` is of no account.
    fn integral(&mut self, shift: f64, floor: f64) -> Result<Sums> {
        let mut integrator = Integrator::new()
            .with_end_checks()
            .with_tolerance(self.tolerance)
            .with_absolute_tolerance(floor.min(LOOSEST_FLOOR))
            .with_budget(BUDGET >> (2 * (self.integrand.rank() - 1)));
        for reach in REACHES {
            let mut breaks = vec![-reach, -3.0 + shift, shift, 3.0 + shift, reach];
            if reach > REACHES[0] {
                breaks.splice(1..1, [-7.0 + shift]);
                breaks.splice(5..5, [7.0 + shift]);
            }
            let (mut failure, mut size) = (None, 0.0);
            let outcome = integrator.integrate(&breaks, 2, |zs, out| {
                let (values, masses) = out.split_at_mut(zs.len());
                let mut write = |at: usize, [value, _, mass]: Sums| {
                    (values[at], masses[at]) = (value, mass);
                };
                if let Err(error) = self.sample(zs, floor, &mut size, &mut write) {
                    failure = Some(error);
                    out.fill(f64::NAN);
                }
            });
            let outcome = outcome.map(|_| ());
            if let Some(error) = failure {
                return Err(error);
            }
            let integral = integrator.last();
            match outcome {
                Ok(()) => {}
                // A singularity that can be integrated stops just short, at the spacing of `f64`.
                Err(QuadratureError::NotConverged { .. })
                    if integral.errors[0]
                        <= floor.max(
                            self.tolerance.max(SINGULAR_TOLERANCE) * integral.values[0].abs(),
                        ) => {}
                Err(_) => return Err(NO_EXPECTATION.into()),
            }
            let mut edge: f64 = 0.0;
            let mut note = |_, sums: Sums| edge = edge.max(sums[1]);
            self.sample(&[-reach, reach], floor, &mut size.clone(), &mut note)?;
            let (value, mass) = (integral.values[0], integral.values[1]);
            let size = value.abs().max(size);
            if edge <= floor.max(self.tolerance * size) {
                return Ok([value, size, mass]);
            }
        }
        Err(NO_EXPECTATION.into())
    }

    /// Shows `write` the inner sums at each of `zs`, weighted by the normal density. `size` follows the
    /// largest weighted |f| near the centre, where no pole can have inflated it by refinement.
    fn sample(
        &mut self,
        zs: &[f64],
        floor: f64,
        size: &mut f64,
        write: &mut dyn FnMut(usize, Sums),
    ) -> Result<()> {
        let is_innermost = self.outer.len() + 1 == self.integrand.rank();
        if is_innermost {
            self.points.clear();
            for &z in zs {
                self.points.extend_from_slice(&self.outer);
                self.points.push(z);
            }
            self.values.resize(zs.len(), 0.0);
            self.integrand.evaluate(&self.points, &mut self.values);
        }
        let is_first = *size == 0.0;
        // From the middle outwards, so that the far tails know how little they matter.
        let middle = zs.len() / 2;
        for at in (middle..zs.len()).chain((0..middle).rev()) {
            let weight = normal::pdf(zs[at]);
            let sums = if is_innermost {
                sums_at(self.values[at])
            } else {
                self.outer.push(zs[at]);
                let sums = self.confirmed(INNER_SHARE * floor.max(self.tolerance * *size) / weight);
                self.outer.pop();
                sums?
            };
            if !sums[1].is_finite() {
                return Err(NO_EXPECTATION.into());
            }
            if is_first {
                *size = size.max(weight * sums[1]);
            }
            write(at, sums.map(|sum| weight * sum));
        }
        Ok(())
    }
}

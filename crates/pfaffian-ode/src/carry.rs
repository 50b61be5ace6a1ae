//! Carrying a solution along real and complex paths.

use num_complex::Complex64;
use numerics::polynomial;

use crate::error::{check_finite, check_size};
use crate::segment::Segment;
use crate::system::{difference, root_rate};
use crate::taylor::Series;
use crate::{CompiledSystem, Error, Result, classical};

/// The most Taylor steps that one segment may try.
const MAX_STEPS: usize = 20_000;

/// How to solve the ordinary differential equation on a segment.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Method {
    /// The fourth-order predictor and corrector, with no control of the error.
    AdamsBashforthMoulton {
        /// The number of equal steps on each segment.
        steps: usize,
    },
    /// Dormand and Prince's adaptive method, from `ode_solvers`.
    #[cfg(feature = "runge-kutta")]
    RungeKutta {
        /// The relative error allowed in each step.
        tolerance: f64,
    },
    /// Taylor steps, as long as converge quickly.
    Taylor {
        /// The error allowed in each step, relative to the largest component.
        tolerance: f64,
    },
}

impl CompiledSystem {
    /// The solution at `to`, given its value `start` at `from`, along the straight segment.
    /// Fails if that meets the singular locus.
    pub fn carry(
        &self,
        from: &[f64],
        to: &[f64],
        start: &[f64],
        method: Method,
    ) -> Result<Vec<f64>> {
        check_size("a solution", self.rank(), start.len())?;
        if let Some(&fraction) = self.crossings(from, to)?.first() {
            return Err(Error::Singular { fraction });
        }
        let mut solution = start.to_vec();
        let part = |begin: f64, end: f64| {
            let begin = between(from, to, begin);
            self.segment(&begin, &difference(&between(from, to, end), &begin))
        };
        solve(&part, method, &mut solution)?;
        Ok(solution)
    }

    /// The solution at the last point of a complex path of straight segments, given its value at the
    /// first. The path must avoid the singular locus; only the adaptive methods notice if it does not.
    pub fn carry_complex(
        &self,
        path: &[Vec<Complex64>],
        start: &[Complex64],
        method: Method,
    ) -> Result<Vec<Complex64>> {
        check_size("a solution", self.rank(), start.len())?;
        for point in path {
            let (real, imaginary): (Vec<f64>, Vec<f64>) =
                point.iter().map(|z| (z.re, z.im)).unzip();
            self.check_points(&real, &imaginary)?;
        }
        let mut parts: Vec<f64> = start
            .iter()
            .map(|z| z.re)
            .chain(start.iter().map(|z| z.im))
            .collect();
        for ends in path.windows(2) {
            let part = |begin: f64, end: f64| {
                let begin = between(&ends[0], &ends[1], begin);
                self.complex_segment(
                    &begin,
                    &difference(&between(&ends[0], &ends[1], end), &begin),
                )
            };
            solve(&part, method, &mut parts)?;
        }
        let (real, imaginary) = parts.split_at(self.rank());
        Ok(real
            .iter()
            .zip(imaginary)
            .map(|(&re, &im)| Complex64::new(re, im))
            .collect())
    }

    /// Like [`carry`](Self::carry), but passes each singular point through the upper half of the
    /// complex plane of the segment's parameter. A solution that is smooth there comes out real.
    /// Fails if an end is singular.
    pub fn carry_around(
        &self,
        from: &[f64],
        to: &[f64],
        start: &[f64],
        method: Method,
    ) -> Result<Vec<Complex64>> {
        let crossings = self.crossings(from, to)?;
        let locus = self.locus_along(from, &difference(to, from));
        let mut corners = vec![Complex64::ZERO];
        for fraction in crossings {
            let radius = clear_radius(&locus, fraction)
                .min(fraction)
                .min(1.0 - fraction);
            if radius < 1e-12 {
                return Err(Error::Singular { fraction });
            }
            corners.extend(
                [-Complex64::ONE, Complex64::I, Complex64::ONE]
                    .map(|side| side * radius + fraction),
            );
        }
        corners.push(Complex64::ONE);
        let point = |tau: &Complex64| {
            from.iter()
                .zip(to)
                .map(|(from, to)| (1.0 - tau) * from + tau * to)
                .collect()
        };
        let start: Vec<_> = start.iter().map(Complex64::from).collect();
        self.carry_complex(
            &corners.iter().map(point).collect::<Vec<_>>(),
            &start,
            method,
        )
    }
}

/// At most half the distance from a root of a polynomial to its nearest other complex root.
fn clear_radius(coefficients: &[f64], root: f64) -> f64 {
    let (mut shifted, mut derivative) = (Vec::new(), coefficients.to_vec());
    for order in 1..coefficients.len() {
        derivative = polynomial::derivative(&derivative)
            .iter()
            .map(|own| own / order as f64)
            .collect();
        let value = polynomial::value(&derivative, root);
        // Leading values that are lost in rounding belong to the root's multiplicity.
        if !shifted.is_empty() || value.abs() > 1e-10 * polynomial::size(&derivative, root) {
            shifted.push(value);
        }
    }
    0.25 / root_rate(&shifted)
}

fn between<T>(from: &[T], to: &[T], fraction: f64) -> Vec<T>
where
    T: Copy + std::ops::Add<Output = T> + std::ops::Mul<f64, Output = T>,
{
    from.iter()
        .zip(to)
        .map(|(&from, &to)| from * (1.0 - fraction) + to * fraction)
        .collect()
}

/// `part(begin, end)` gives the equation between two fractions of the segment.
fn solve(part: &dyn Fn(f64, f64) -> Segment, method: Method, solution: &mut [f64]) -> Result<()> {
    check_finite("the start", &*solution)?;
    let positive = |option, value: f64| {
        (value > 0.0 && value.is_finite())
            .then_some(value)
            .ok_or(Error::BadOption { option })
    };
    match method {
        Method::AdamsBashforthMoulton { steps } => {
            positive("the number of steps", steps as f64)?;
            classical::adams_bashforth_moulton(&part(0.0, 1.0), steps, solution);
        }
        #[cfg(feature = "runge-kutta")]
        Method::RungeKutta { tolerance } => {
            classical::runge_kutta(
                &part(0.0, 1.0),
                positive("the tolerance", tolerance)?,
                solution,
            )?;
        }
        Method::Taylor { tolerance } => {
            taylor_steps(part, positive("the tolerance", tolerance)?, solution)?
        }
    }
    check_finite("the solution", &*solution)
}

fn taylor_steps(
    part: &dyn Fn(f64, f64) -> Segment,
    tolerance: f64,
    solution: &mut [f64],
) -> Result<()> {
    let largest = |values: &[f64]| {
        values
            .iter()
            .fold(0.0, |largest: f64, value| largest.max(value.abs()))
    };
    let tolerance = tolerance.max(16.0 * f64::EPSILON);
    let (mut series, mut done, mut length) = (Series::default(), 0.0, 1.0_f64);
    for _ in 0..MAX_STEPS {
        let end = (done + length).min(1.0);
        let (segment, allowed) = (
            part(done, end),
            vec![0.1 * tolerance * largest(solution); solution.len()],
        );
        let summed = numerics::dispatch!(simd => series.sum(simd, &segment, solution, &allowed));
        if summed.is_ok()
            && largest(&series.step.errors) <= tolerance * largest(&series.step.values)
        {
            solution.copy_from_slice(&series.step.values);
            if end == 1.0 {
                return Ok(());
            }
            (done, length) = (end, 1.5 * length);
        } else if length > 1e-14 {
            length *= 0.5;
        } else {
            break;
        }
    }
    Err(Error::NoConvergence {
        method: "the Taylor series",
    })
}

//! The general-purpose integrators, on one segment.

use crate::segment::Segment;

/// Fourth-order Adams–Bashforth–Moulton in equal steps, started by three of classical Runge–Kutta.
pub(crate) fn adams_bashforth_moulton(segment: &Segment, steps: usize, solution: &mut [f64]) {
    let h = 1.0 / steps as f64;
    let advance = |from: &[f64], parts: &[(f64, &[f64])], to: &mut [f64]| {
        for (at, to) in to.iter_mut().enumerate() {
            *to = from[at]
                + h * parts
                    .iter()
                    .map(|(weight, slope)| weight * slope[at])
                    .sum::<f64>();
        }
    };
    // The slopes at the last four points, newest first.
    let mut past: [Vec<f64>; 4] = std::array::from_fn(|_| solution.to_vec());
    let [mut trial, mut k2, mut k3, mut k4] = past.clone();
    for step in 0..steps {
        let tau = step as f64 * h;
        past.rotate_right(1);
        segment.slope(tau, solution, &mut past[0]);
        let [f0, f1, f2, f3] = &past;
        if step < 3 {
            advance(solution, &[(0.5, f0)], &mut trial);
            segment.slope(tau + 0.5 * h, &trial, &mut k2);
            advance(solution, &[(0.5, &k2)], &mut trial);
            segment.slope(tau + 0.5 * h, &trial, &mut k3);
            advance(solution, &[(1.0, &k3)], &mut trial);
            segment.slope(tau + h, &trial, &mut k4);
            advance(
                solution,
                &[
                    (1.0 / 6.0, f0),
                    (1.0 / 3.0, &k2),
                    (1.0 / 3.0, &k3),
                    (1.0 / 6.0, &k4),
                ],
                &mut trial,
            );
        } else {
            advance(
                solution,
                &[
                    (55.0 / 24.0, f0),
                    (-59.0 / 24.0, f1),
                    (37.0 / 24.0, f2),
                    (-9.0 / 24.0, f3),
                ],
                &mut trial,
            );
            segment.slope(tau + h, &trial, &mut k4);
            advance(
                solution,
                &[
                    (9.0 / 24.0, &k4),
                    (19.0 / 24.0, f0),
                    (-5.0 / 24.0, f1),
                    (1.0 / 24.0, f2),
                ],
                &mut trial,
            );
        }
        solution.copy_from_slice(&trial);
    }
}

/// Dormand and Prince's adaptive pair of orders 5 and 4.
#[cfg(feature = "runge-kutta")]
pub(crate) fn runge_kutta(
    segment: &Segment,
    tolerance: f64,
    solution: &mut [f64],
) -> crate::Result<()> {
    use ode_solvers::{DVector, Dopri5, OutputType, System};

    struct Equation<'a>(&'a Segment);
    impl System<f64, DVector<f64>> for Equation<'_> {
        fn system(&self, tau: f64, solution: &DVector<f64>, slope: &mut DVector<f64>) {
            self.0.slope(tau, solution.as_slice(), slope.as_mut_slice());
        }
    }

    let failure = crate::Error::NoConvergence {
        method: "the Runge–Kutta method",
    };
    let size = solution
        .iter()
        .fold(f64::MIN_POSITIVE, |size, value| size.max(value.abs()));
    let start = DVector::from_column_slice(solution) / size;
    let mut solver = Dopri5::new(
        Equation(segment),
        0.0,
        1.0,
        1.0,
        start,
        tolerance,
        1e-3 * tolerance,
    );
    // Dense output would drop the end point.
    solver.set_output(OutputType::Sparse);
    solver.integrate().map_err(|_| failure)?;
    solution.copy_from_slice((solver.y_out().last().ok_or(failure)? * size).as_slice());
    Ok(())
}

use numerics::{GaussLegendre, Integrator, QuadratureError, normal};
use std::f64::consts::PI;

const INFINITY: f64 = f64::INFINITY;

fn integrate(points: &[f64], f: impl Fn(f64) -> f64) -> Result<(f64, f64), QuadratureError> {
    let batch =
        |xs: &[f64], values: &mut [f64]| values.iter_mut().zip(xs).for_each(|(v, &x)| *v = f(x));
    Integrator::new()
        .integrate(points, 1, batch)
        .map(|found| (found.values[0], found.errors[0]))
}

#[test]
fn rules_are_exact_to_their_degree() {
    for points in [1, 2, 7, 16, 101] {
        let (rule, degree) = (GaussLegendre::new(points).unwrap(), 2 * points as i32 - 1);
        let sum: f64 = rule
            .on(0.0, 1.0)
            .map(|(x, weight)| weight * x.powi(degree))
            .sum();
        assert!((sum * f64::from(degree + 1) - 1.0).abs() < 1e-13);
        assert!(rule.nodes().is_sorted());
    }
    assert_eq!(GaussLegendre::new(0), Err(QuadratureError::Points(0)));
    for degree in 0..32 {
        let (value, _) = integrate(&[0.0, 1.0], |x| x.powi(degree)).unwrap();
        assert!(
            (value * f64::from(degree + 1) - 1.0).abs() < 3e-15,
            "{degree}"
        );
    }
}

#[test]
fn the_error_estimate_covers_hard_integrands() {
    let cases = [
        (integrate(&[0.0, 1.0], |x| x.powf(-0.9)), 10.0),
        (integrate(&[0.0, 1.0], f64::ln), -1.0),
        (integrate(&[-1.0, 1.0], |x| (x - 0.3).abs()), 1.09),
        (
            integrate(&[0.0, 0.3, 0.3, 1.0], |x| f64::from(x < 0.3)),
            0.3,
        ),
        (
            integrate(&[-INFINITY, INFINITY], |x| 1.0 / (1.0 + x * x)),
            PI,
        ),
        (integrate(&[1.0, INFINITY], |x| x.powf(-1.5)), 2.0),
        (
            integrate(&[0.0, INFINITY], |x| (-x).exp() / x.sqrt()),
            PI.sqrt(),
        ),
        (
            integrate(&[-INFINITY, -1e-9, 1e-9, INFINITY], |x| {
                normal::pdf(x * 1e9) * 1e9
            }),
            1.0,
        ),
        (
            integrate(&[0.0, 100.0], |x| (7.0 * x).sin()),
            (1.0 - 700_f64.cos()) / 7.0,
        ),
        (integrate(&[2.0, 2.0], f64::exp), 0.0),
    ];
    for (index, (found, exact)) in cases.into_iter().enumerate() {
        let (value, error) = found.unwrap();
        assert!(
            (value - exact).abs() <= error && error < 1e-8,
            "{index}: {value} ± {error}"
        );
    }
}

#[test]
fn each_component_meets_its_own_tolerance() {
    let mut integrator = Integrator::new().with_tolerance(1e-13);
    let moments = |xs: &[f64], values: &mut [f64]| {
        for (k, value) in values.iter_mut().enumerate() {
            let x = xs[k % xs.len()];
            *value = (x * 1e-20).powi((k / xs.len()) as i32) * normal::pdf(x);
        }
    };
    let integral = integrator
        .integrate(&[-INFINITY, INFINITY], 5, moments)
        .unwrap();
    for (k, exact) in [1.0, 0.0, 1.0, 0.0, 3.0].into_iter().enumerate() {
        assert!((integral.values[k] * 1e20_f64.powi(k as i32) - exact).abs() < 1e-13);
    }
}

#[test]
fn divergence_and_bad_input_are_errors() {
    use QuadratureError::{NotConverged, NotFinite, Range};
    assert!(matches!(
        integrate(&[0.0, 1.0], f64::recip),
        Err(NotConverged { .. })
    ));
    assert!(matches!(
        integrate(&[-INFINITY, INFINITY], |x| x / (1.0 + x * x)),
        Err(NotConverged { .. })
    ));
    assert!(
        matches!(integrate(&[0.0, 1.0], |x| (1e9 * x).sin()), Err(NotConverged { evaluations }) if evaluations <= 100_000)
    );
    assert!(matches!(
        integrate(&[-1.0, 1.0], f64::sqrt),
        Err(NotFinite { .. })
    ));
    assert_eq!(integrate(&[1.0, 0.0], f64::exp), Err(Range));
    assert_eq!(integrate(&[0.0, f64::NAN], f64::exp), Err(Range));
}

#[test]
fn end_checks_find_jumps_and_kinks_anywhere() {
    let mut integrator = Integrator::new().with_end_checks();
    for at in (0..300)
        .map(|i| (f64::from(i) * 0.618_033_988_749).fract())
        .chain([1e-4, 0.5001, 0.9999])
    {
        let found = integrator.integrate(&[0.0, 1.0], 2, |xs, values| {
            for (i, x) in xs.iter().enumerate() {
                (values[i], values[xs.len() + i]) = (f64::from(*x > at) + 1.0, (x - at).abs());
            }
        });
        let exact = [2.0 - at, 0.5 - at + at * at];
        assert!(
            found
                .unwrap()
                .values
                .iter()
                .zip(exact)
                .all(|(value, exact)| (value - exact).abs() < 2e-10),
            "{at}"
        );
    }
}

use numerics::{Monomials, Scalar, Taylor, TaylorSpace};
use std::f64::consts::PI;

fn every_function<S: Scalar>(x: S, y: S, z: S) -> Vec<S> {
    let u = x * y + z.powi(3) * 0.5 - x / z;
    let positive = u * u + 0.7;
    vec![
        u,
        u.exp(),
        positive.ln(),
        positive.ln_1p(),
        positive.sqrt(),
        positive.powf(-1.3),
        positive.pow(y),
        u.powi(5),
        positive.powi(-2),
        u.sin(),
        u.cos(),
        (u * 0.5).tan(),
        u.sinh(),
        u.cosh(),
        u.tanh(),
        u.atan(),
        x.atan2(-z),
        y.atan2(u),
        u.logistic(),
        positive.lgamma(),
        (x - 2.8).lgamma(),
        (x * 90.0).lgamma(),
        (-x).abs(),
        x.min(y),
        x.max(y),
        z.clamp(0.0, 1.0),
        x.sin(),
        (x + x * 2.0).exp(),
        S::constant(2.0).pow(x),
    ]
}

#[test]
fn series_predict_nearby_values_to_their_order() {
    let (centre, direction) = ([0.4, -0.6, 1.1], [0.7, -0.5, 0.3]);
    for (variables, degree) in [
        (1, 1),
        (3, 1),
        (1, 2),
        (3, 2),
        (2, 3),
        (3, 4),
        (1, 7),
        (3, 9),
    ] {
        let space = TaylorSpace::new(variables, degree).unwrap();
        let monomials = space.monomials();
        let [x, y, z] = [0, 1, 2].map(|i| space.variable(i % variables, 0.0) + centre[i]);
        let step = 1e-11_f64.powf(1.0 / (degree + 1) as f64) / 4.0;
        let shift = direction.map(|d| d * step);
        let [a, b, c] = [0, 1, 2].map(|i| centre[i] + shift[i % variables]);
        for (which, (series, exact)) in every_function(x, y, z)
            .into_iter()
            .zip(every_function(a, b, c))
            .enumerate()
        {
            let term = |i: usize| {
                let powers = monomials.exponents(i).iter().zip(shift);
                powers.fold(series.coefficient(i), |term, (&p, h)| {
                    term * h.powi(p.into())
                })
            };
            let sum: f64 = (0..monomials.count()).map(term).sum();
            assert!(
                (sum - exact).abs() < 3e-11 * exact.abs().max(1.0),
                "function {which}, {variables} variables, degree {degree}: {sum} against {exact}"
            );
        }
    }
}

#[test]
fn identities_hold_in_every_coefficient() {
    for variables in 1..=3 {
        let space = TaylorSpace::new(variables, 7).unwrap();
        let count = space.monomials().count();
        let coefficients: Vec<f64> = (0..count)
            .map(|i| 0.6 * (i as f64).cos() / (1 + i) as f64)
            .collect();
        let u = space.series(&coefficients);
        let pairs = [
            (u.ln().exp(), u),
            (u.tan().atan(), u),
            (u.sin() / u.cos(), u.tan()),
            (u.sinh() / u.cosh(), u.tanh()),
            (u.sqrt() * u.sqrt(), u),
            (u.logistic(), 1.0 / (1.0 + (-u).exp())),
            ((u + 30.0).lgamma() - (u + 29.0).lgamma(), (u + 29.0).ln()),
            (
                (2.0 * u).lgamma() - (u + 0.5).lgamma(),
                u.lgamma() + (2.0 * u - 1.0) * 2_f64.ln() - 0.5 * PI.ln(),
            ),
        ];
        for (left, right) in pairs {
            assert!(
                (0..count).all(|i| (left - right).coefficient(i).abs() < 1e-12),
                "{left:?} {right:?}"
            );
        }
    }
}

fn first_four(series: Taylor) -> [f64; 4] {
    let mut coefficients = [f64::NAN; 4];
    series.write_coefficients(&mut coefficients);
    coefficients
}

#[test]
fn powers_at_zero_and_undefined_values() {
    let space = TaylorSpace::new(1, 5).unwrap();
    let x = space.variable(0, 0.0);
    assert_eq!(first_four(x.powi(3)), [0.0, 0.0, 0.0, 1.0]);
    assert_eq!(first_four(x.powf(0.0)), [1.0, 0.0, 0.0, 0.0]);
    assert_eq!(first_four((x + x * x).powf(2.0)), [0.0, 0.0, 1.0, 2.0]);
    assert_eq!(first_four(x.powf(2.5)), [0.0, 0.0, 0.0, f64::INFINITY]);
    assert_eq!(
        first_four((x - 2.0).pow(3.0.into())),
        [-8.0, 12.0, -6.0, 1.0]
    );
    assert!((x - 1.0).ln().partial(0).is_nan());
    assert!((x - 1.0).sqrt().clamp(0.0, 1.0).value().is_nan());
    assert!(Scalar::max(1.0, f64::NAN).is_nan());
}

#[test]
fn gradients_in_fifty_variables_survive_clearing_and_threads() {
    let mut space = TaylorSpace::new(50, 1).unwrap();
    let check = move || {
        for scale in [1.0, 1e-100] {
            space.clear();
            let logs = (0..50).map(|i| space.variable(i, scale * (i + 1) as f64).ln());
            let mut gradient = [0.0; 50];
            logs.fold(Taylor::default(), |sum, term| sum + term)
                .write_gradient(&mut gradient);
            assert!((0..50).all(|i| (gradient[i] * scale * (i + 1) as f64 - 1.0).abs() < 1e-15));
        }
    };
    std::thread::spawn(check).join().unwrap();
}

#[test]
fn monomials_are_graded_and_limited() {
    let monomials = Monomials::new(2, 2).unwrap();
    let listed: Vec<_> = (0..6).map(|i| monomials.exponents(i)).collect();
    assert_eq!(listed, [[0, 0], [1, 0], [0, 1], [2, 0], [1, 1], [0, 2]]);
    assert_eq!(monomials.index_of(&[1, 1]), Some(4));
    assert_eq!(monomials.index_of(&[2, 1]), None);
    assert_eq!(Monomials::new(10, 8).unwrap().count(), 43_758);
    for (variables, degree) in [(50, 10), (1, usize::MAX), (usize::MAX, 0)] {
        assert!(TaylorSpace::new(variables, degree).is_err());
    }
    assert!(
        TaylorSpace::new(2, 0)
            .unwrap()
            .variable(1, 3.0)
            .exp()
            .is_constant()
    );
    assert_eq!(TaylorSpace::new(0, 3).unwrap().monomials().count(), 1);
}

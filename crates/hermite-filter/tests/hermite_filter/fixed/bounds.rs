use super::*;
use hermite_filter::fixed::{Constants, Theorem1};
use hermite_poly::NormalisedProbabilists;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use state_space::{Row, Warning};

fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(4),
        failure_persistence: None,
        ..Config::default()
    }
}

/// A function bounded by `size`, with kinks at most where `rate · x + phase` is ±1.
#[derive(Clone, Copy, Debug)]
struct Bounded {
    shape: usize,
    size: f64,
    rate: f64,
    phase: f64,
}

impl Bounded {
    fn any(largest: f64) -> impl Strategy<Value = Self> {
        (0..5_usize, 0.2..largest, 0.3..1.5, -1.0..1.0).prop_map(|(shape, size, rate, phase)| {
            Self {
                shape,
                size,
                rate,
                phase,
            }
        })
    }

    fn at(self, x: f64) -> f64 {
        let z = self.rate * x + self.phase;
        let shapes = [
            z.tanh(),
            z.sin(),
            z.clamp(-1.0, 1.0),
            2.0 * z / (1.0 + z * z),
            -z.clamp(-1.0, 1.0).powi(3),
        ];
        self.size * shapes[self.shape]
    }

    fn kinks(self) -> [f64; 2] {
        [-1.0, 1.0].map(|z| (z - self.phase) / self.rate)
    }

    fn function(self) -> Function<'static, 1> {
        of_state(move |[x]| self.at(x)).with_kinks(move |[x], _| self.kinks().map(|kink| x - kink))
    }
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn true_errors_stay_within_both_bounds(
        drift in Bounded::any(3.0),
        sensor in Bounded::any(4.0),
        observations in prop::collection::vec(-6.0..6.0_f64, 5),
        few in 1..15_usize,
        more in 15..45_usize,
    ) {
        let model = moving(drift.function()).observation("y", Law::Normal, (sensor.function(), 1.0)).build().unwrap();
        let mut runs = [few, more, 90].map(|terms| {
            let mut filter = FixedFilter::new(&model).unwrap().with_terms(terms).unwrap();
            filter.step(&Row::new(0, &[None])).unwrap();
            let theorem = Theorem1::new(Constants::new(filter.kernel().reach(), terms, 0.5).unwrap());
            (filter, theorem, terms)
        });
        prop_assert!((runs[0].0.kernel().reach() / drift.size - 1.0).abs() < 1e-6);
        let mut dense = Dense::new(&[drift.kinks(), sensor.kinks()].concat());
        dense.step(|x| x, |_| 1.0);
        for (k, &y) in observations.iter().enumerate() {
            dense.step(|x| drift.at(x), |x| normal::pdf(y - sensor.at(x)));
            for (filter, theorem, terms) in &mut runs {
                let estimate = filter.step(&Row::new(k + 1, &[Some(y)])).unwrap().clone();
                let error = (estimate.mean()[0] - dense.mean()).abs();
                match estimate.error(0) {
                    Some(bound) => prop_assert!(error <= bound + ROUNDING, "{terms} terms: {error:e} > {bound:e}"),
                    None => assert!(matches!(estimate.warning(), Some(Warning::NoBound { .. }))),
                }
                if *terms == 90 {
                    dense.assert_matches(&estimate, 1e-7);
                    continue;
                }
                theorem.step_normal(y, sensor.size);
                let mut density = vec![0.0; dense.nodes.len()];
                filter.belief().unwrap().density(0, &dense.nodes, &mut density).unwrap();
                let gap = |i: usize| (density[i] * dense.widths[i] - dense.masses[i]).abs();
                let norm: f64 = (0..density.len()).map(|i| (0.5 * dense.nodes[i].abs()).exp() * gap(i)).sum();
                // The theorem is about exact arithmetic.
                prop_assert!(theorem.ln_mean_bound().is_none_or(|ln| error <= ln.exp() + ROUNDING));
                prop_assert!(theorem.ln_density_bound().is_none_or(|ln| norm <= ln.exp() + 10.0 * ROUNDING));
            }
        }
    }

    #[test]
    fn propositions_1_and_2(reach in 0.1..4.0, share in -1.0..=1.0_f64, terms in 1..60_usize, alpha in 0.1..1.5) {
        let constants = Constants::new(reach, terms, alpha).unwrap();
        for drift in [reach, share * reach] {
            let (mut kernel_norm, mut remainder_norm) = (0.0, 0.0);
            for x in (-500..=500).map(|i| 0.05 * f64::from(i)) {
                let (mut parts, mut power) = ([0.0; 2], normal::pdf(x));
                for (n, value) in NormalisedProbabilists::values(x).take(200).enumerate() {
                    parts[usize::from(n >= terms)] += power * value;
                    power *= drift / (n as f64 + 1.0).sqrt();
                }
                prop_assert!((parts[0] + parts[1] - normal::pdf(x - drift)).abs() < 1e-11);
                let weight = 0.05 * (alpha * x.abs()).exp();
                kernel_norm += weight * parts[0].abs();
                remainder_norm += weight * parts[1].abs();
            }
            prop_assert!(kernel_norm.ln() <= constants.ln_kernel_norm);
            prop_assert!(remainder_norm.ln() <= constants.ln_remainder_norm);
        }
    }

    #[test]
    fn the_error_falls_faster_than_geometrically(drift in Bounded::any(2.5), y in -3.0..3.0_f64) {
        let drift = Bounded { size: drift.size.max(2.0), ..drift };
        let model = moving(drift.function()).observation("y", Law::Normal, (saturated(2.0, 3), 1.0)).build().unwrap();
        let observations = [-y, 7.0, y, -7.0, 1.0, 0.5 * y].map(Some);
        let exact = run(&model, 90, &observations);
        let [first, second, third] = [4, 20, 36].map(|terms| {
            let errors = run(&model, terms, &observations).into_iter().zip(&exact);
            errors.map(|(cut, exact)| (cut.mean()[0] - exact.mean()[0]).abs()).fold(0.0, f64::max)
        });
        prop_assert!(third / second < second / first && second < first, "{first:e} {second:e} {third:e}");
    }
}

#[test]
fn theorem_1_is_the_papers_sum() {
    let constants = Constants::new(1.0, 30, 1.0).unwrap();
    // With enough terms the infimum is that of the true kernel, which has mass 2Φ(−A).
    let common = constants.ln_common_mass.unwrap().exp();
    assert!((common / (2.0 * normal::cdf(-1.0)) - 1.0).abs() < 1e-5);
    let z = 8_f64.sqrt() * 1.086_435 * 3.469_506_314_521_047_6 * 1_f64.exp();
    assert!((constants.ln_kernel_norm - z.ln()).abs() < 1e-12);
    let mut theorem = Theorem1::new(constants);
    assert_eq!(theorem.ln_density_bound(), Some(f64::NEG_INFINITY));
    let [first, second] = [0.5, -1.5_f64].map(|y| {
        theorem.step_normal(y, 1.0);
        2.0 * z * z / common * (y.abs() + 1.0).powi(2).exp()
    });
    let expected = constants.ln_remainder_norm + (second + second * first).ln();
    assert!((theorem.ln_density_bound().unwrap() - expected).abs() < 1e-12);
    assert!((theorem.ln_mean_bound().unwrap() - expected + 1.0).abs() < 1e-12);
}

#[test]
fn too_few_terms_give_no_bound() {
    let observations = [
        None,
        Some(8.0),
        Some(-8.0),
        Some(8.0),
        Some(0.0),
        Some(-7.0),
    ];
    for terms in 1..8 {
        let last = run(&cubic_sensor(), terms, &observations).pop().unwrap();
        assert!(last.error(0).is_none() && matches!(last.warning(), Some(Warning::NoBound { .. })));
        assert!(
            last.mean()[0].is_finite() && last.sd(0) > 0.0 && last.log_likelihood().is_finite()
        );
    }
    let mut theorem = Theorem1::new(Constants::new(2.0, 5, 1.0).unwrap());
    theorem.step_normal(0.0, 8.0);
    assert_eq!(theorem.ln_mean_bound(), None);
}

#[test]
fn outliers_are_covered_or_warned_of() {
    // From a known state the prediction is N(2, 1), so the posterior mean is 1 + y/2.
    let model = ModelBuilder::new(["x"])
        .initial("x", state_space::Form::Exact, 5.0)
        .transition("x", Law::Normal, (saturated(2.0, 1), 1.0))
        .observation("y", Law::Normal, (of_state(|[x]| x), 1.0))
        .build()
        .unwrap();
    for y in [
        0.0, 8.0, -4.0, -8.0, 14.0, -14.0, 20.0, -20.0, 40.0, -90.0, 1e3, 1e8,
    ] {
        let estimates = FixedFilter::new(&model)
            .unwrap()
            .run(&Series::from_values([None, Some(y)]))
            .unwrap();
        let (estimate, error) = (
            &estimates[1],
            (estimates[1].mean()[0] - 1.0 - 0.5 * y).abs(),
        );
        assert!(
            estimate.error(0).is_none_or(|bound| error <= bound),
            "{y}: {estimate:?}"
        );
        assert!(
            error < 1e-8 || estimate.warning().is_some(),
            "{y}: {estimate:?}"
        );
        assert!(
            (y - 2.0).abs() > 6.0 || estimate.warning().is_none(),
            "{y}: {estimate:?}"
        );
    }
}

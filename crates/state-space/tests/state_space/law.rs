use std::f64::consts::{PI, TAU};

use numerics::TaylorSpace;
use numerics::simd::Level;
use rand::{RngExt, SeedableRng};
use state_space::{Distribution, ErrorKind, Generator, Law, Taylor, Values};

/// Each line of the table: the law, a value, and its log-density, cdf and survival.
fn table() -> impl Iterator<Item = (Distribution, [f64; 4])> {
    include_str!("law_values.txt").lines().skip(1).map(|line| {
        let words: Vec<&str> = line.split(' ').collect();
        let law = Law::ALL.iter().find(|law| law.name() == words[0]).unwrap();
        let arguments: Vec<f64> = words[1].split(',').map(|a| a.parse().unwrap()).collect();
        let numbers = [2, 3, 4, 5].map(|column| words[column].parse().unwrap());
        (law.with(&arguments).unwrap(), numbers)
    })
}

/// Rounding an argument moves a law by this many of its own widths.
fn conditioning(law: &Distribution) -> f64 {
    2e-13 + 100.0 * f64::EPSILON * law.centre().abs() / law.scale()
}

fn agree(found: f64, expected: f64, tolerance: f64) -> bool {
    found == expected
        || (found.is_nan() && expected.is_nan())
        || (expected.is_finite() && (found - expected).abs() <= tolerance)
}

#[test]
fn densities_and_both_tails_match_high_precision_values() {
    for (law, [x, log_density, cdf, survival]) in table() {
        let tolerance = conditioning(&law) + 1e-14 * log_density.abs();
        let mut batch = [0.0; 9];
        let arguments: Vec<_> = law
            .arguments()
            .iter()
            .map(|&a| Values::Uniform(a))
            .collect();
        law.law()
            .add_log_density(Values::Uniform(x), &arguments, &mut batch);
        // A tail also gathers the rounding of a long continued fraction.
        for (found, expected, unit) in [
            (law.log_density(x), log_density, 1.0),
            (batch[8], log_density, 1.0),
            (law.cdf(x), cdf, 30.0 * cdf),
            (law.survival(x), survival, 30.0 * survival),
        ] {
            assert!(
                agree(found, expected, tolerance * unit),
                "{law:?} at {x}: {found}, not {expected}"
            );
        }
    }
}

#[test]
fn quantiles_invert_the_smaller_tail() {
    for (law, [x, _, cdf, survival]) in table().filter(|(_, row)| row[2].min(row[3]) > 1e-300) {
        let nudge = if law.law().is_discrete() {
            30.0 * conditioning(&law)
        } else {
            0.0
        };
        let found = if cdf < survival {
            law.quantile(cdf * (1.0 - nudge))
        } else {
            law.upper_quantile(survival * (1.0 + nudge))
        };
        let tolerance = if law.law().is_discrete() {
            0.0
        } else {
            1e-10 * x.abs().max(1e-4 * f64::from(x == 0.0))
        };
        assert!(agree(found, x, tolerance), "{law:?}: {found}, not {x}");
    }
    let coin = Law::Binomial.with(&[2.0, 0.5]).unwrap();
    assert_eq!(
        [0.0, 0.25, 0.75, 0.76, 1.0].map(|p| coin.quantile(p)),
        [0.0, 0.0, 1.0, 2.0, 2.0]
    );
    assert!(coin.quantile(1.1).is_nan());
}

const AWKWARD: [f64; 16] = [
    0.0,
    1.0,
    2.0,
    7.0,
    0.3,
    0.9,
    1.5,
    40.0,
    -0.5,
    -3.0,
    1e-310,
    1e-170,
    1e170,
    f64::INFINITY,
    f64::NEG_INFINITY,
    f64::NAN,
];

#[test]
fn batches_agree_with_single_values_at_every_level() {
    let mut rng = Generator::seed_from_u64(1);
    for level in Level::available() {
        for &law in Law::ALL {
            for _ in 0..1500 {
                let (len, choices) = (rng.random_range(0..27), [8, 16][rng.random_range(0..2)]);
                let columns: [Vec<f64>; 4] = std::array::from_fn(|_| {
                    (0..=len)
                        .map(|_| AWKWARD[rng.random_range(0..choices)])
                        .collect()
                });
                let inputs = columns.each_ref().map(|column| match rng.random() {
                    true => Values::Uniform(column[0]),
                    false => Values::Varying(&column[..len]),
                });
                let mut out = vec![1.0; len];
                level.run(|| law.add_log_density(inputs[0], &inputs[1..], &mut out));
                for (index, &found) in out.iter().enumerate() {
                    let at = inputs.map(|input| input.at(index));
                    let expected = 1.0 + law.log_density(at[0], &at[1..]);
                    // Neither form knows the direction of so large an angle, or resolves so large a count.
                    let is_lost = (law.is_angular() || law.is_discrete() || law == Law::Gamma)
                        && at.contains(&1e170);
                    assert!(
                        is_lost || agree(found, expected, 1e-12 * (1.0 + expected.abs())),
                        "{law:?} at {at:?} on {}: {found}, not {expected}",
                        level.name()
                    );
                }
            }
        }
    }
}

#[test]
fn valid_arguments_never_give_nan() {
    let mut rng = Generator::seed_from_u64(2);
    for &law in Law::ALL {
        for _ in 0..1000 {
            let at: [f64; 4] = std::array::from_fn(|_| AWKWARD[rng.random_range(0..13)]);
            let at = at.map(|value| if value == 1e-310 { 1e-20 } else { value });
            let Ok(valid) = law.with(&at[1..=law.argument_names().len()]) else {
                assert!(law.log_density(at[0], &at[1..]).is_nan());
                continue;
            };
            let total = valid.cdf(at[0]) + valid.survival(at[0]);
            assert!((total - 1.0).abs() < 1e-12, "{valid:?} at {}", at[0]);
            let answers = [
                valid.log_density(at[0]),
                valid.quantile(0.3),
                valid.sample(&mut rng),
                valid.scale(),
                valid.variance(),
            ];
            assert!(
                !answers.into_iter().any(f64::is_nan),
                "{valid:?} at {}: {answers:?}",
                at[0]
            );
        }
    }
}

#[test]
fn edge_cases_are_as_documented() {
    assert_eq!(
        Law::Normal.log_density(0.3, &[0.1 + 0.2, 0.0]),
        f64::INFINITY
    );
    assert_eq!(Law::Normal.log_density(0.4, &[0.3, 0.0]), f64::NEG_INFINITY);
    assert_eq!(Law::Poisson.log_density(0.0, &[0.0]), 0.0);
    assert_eq!(
        Law::Poisson.log_density(3.0, &[f64::INFINITY]),
        f64::NEG_INFINITY
    );
    assert_eq!(
        Law::Binomial.log_density(4.0, &[3.0, 0.5]),
        f64::NEG_INFINITY
    );
    let error = Law::StudentT.with(&[3.0, 0.0, -1.0]).unwrap_err();
    assert!(matches!(
        error,
        ErrorKind::BadArgument {
            argument: "scale",
            value: -1.0,
            ..
        }
    ));
    let heavy = Law::StudentT.with(&[1.5, 2.0, 1.0]).unwrap();
    assert_eq!((heavy.mean(), heavy.variance()), (Some(2.0), f64::INFINITY));
    assert_eq!(Law::Cauchy.with(&[2.0, 1.0]).unwrap().mean(), None);
}

#[test]
fn draws_follow_the_cdf_and_the_moments() {
    const COUNT: usize = 20_000;
    let (mut rng, mut last) = (Generator::seed_from_u64(3), Vec::new());
    for (law, _) in table() {
        if std::mem::replace(&mut last, law.arguments().to_vec()) == law.arguments() {
            continue;
        }
        let mut draws: Vec<f64> = (0..COUNT).map(|_| law.sample(&mut rng)).collect();
        if law.law().is_angular() {
            assert!(draws.iter().all(|draw| draw.abs() <= PI));
            for draw in &mut draws {
                *draw -= TAU * ((*draw - law.centre()) / TAU).round();
            }
        }
        let average =
            |f: &dyn Fn(f64) -> f64| draws.iter().map(|&x| f(x)).sum::<f64>() / COUNT as f64;
        for probability in [0.02, 0.3, 0.5, 0.9] {
            let cut = law.quantile(probability);
            let (share, expected) = (average(&|x| f64::from(x <= cut)), law.cdf(cut));
            let sd = (expected * (1.0 - expected) / COUNT as f64).sqrt();
            assert!(
                (share - expected).abs() <= 4.5 * sd + 1e-9,
                "{law:?}: {share}, not {expected}"
            );
        }
        let is_heavy = law.law() == Law::StudentT && law.arguments()[0] < 5.0;
        let is_folded = law.law() == Law::WrappedNormal && law.scale() > 0.5;
        if let (Some(mean), 1e-11..f64::INFINITY, false) =
            (law.mean(), law.variance(), is_heavy || is_folded)
        {
            let standard = |x: f64| (x - mean) / law.variance().sqrt();
            let bound = 4.5 / (COUNT as f64).sqrt();
            assert!(average(&standard).abs() < bound, "{law:?}");
            let spread = average(&|x| standard(x).powi(4)).sqrt();
            assert!(
                (average(&|x| standard(x).powi(2)) - 1.0).abs() < bound * spread,
                "{law:?}"
            );
        }
    }
}

#[test]
fn series_give_the_slopes_of_the_log_density() {
    let space = TaylorSpace::new(1, 1).unwrap();
    let is_moderate = |a: &f64| *a == 0.0 || (0.01..1000.0).contains(&a.abs());
    for (law, [x, ..]) in
        table().filter(|(law, row)| law.arguments().iter().chain(&row[..1]).all(is_moderate))
    {
        for moved in usize::from(law.law().argument_names()[0] == "trials")..law.arguments().len() {
            let mut series: Vec<Taylor<'_>> = law.arguments().iter().map(|&a| a.into()).collect();
            series[moved] = space.variable(0, law.arguments()[moved]);
            let slope = law.law().log_density(x.into(), &series).partial(0);
            let at = |shift: f64| {
                let mut arguments = law.arguments().to_vec();
                arguments[moved] += shift;
                law.law().log_density(x, &arguments)
            };
            let expected = (at(1e-6) - at(-1e-6)) / 2e-6;
            assert!(
                agree(slope, expected, 1e-6 * (1.0 + expected.abs())),
                "{law:?} at {x}: {slope}, not {expected}"
            );
        }
    }
}

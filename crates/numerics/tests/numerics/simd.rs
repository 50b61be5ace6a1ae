use numerics::simd::{self, Level};

type Case = (&'static str, fn(&mut [f64]), fn(f64) -> f64, u64);
const CASES: [Case; 5] = [
    ("exp", simd::exp, f64::exp, 1),
    ("ln", simd::ln, f64::ln, 1),
    ("sin", simd::sin, f64::sin, 2),
    ("cos", simd::cos, f64::cos, 2),
    ("tanh", simd::tanh, f64::tanh, 4),
];

fn check_against_std(arguments: &[f64]) {
    for level in Level::available() {
        for (name, kernel, reference, ulps) in CASES {
            let mut values = arguments.to_vec();
            level.run(|| kernel(&mut values));
            for (&x, value) in arguments.iter().zip(values) {
                let expected = reference(x);
                let allowed = if expected.is_finite() { ulps } else { 0 };
                let close = value.to_bits().abs_diff(expected.to_bits()) <= allowed;
                assert!(
                    close || (value.is_nan() && expected.is_nan()),
                    "{} {name}({x:e}) = {value:e}, not {expected:e}",
                    level.name()
                );
            }
        }
    }
}

#[test]
fn kernels_match_the_standard_library_at_every_scale() {
    let weyl = || (1..40_000_u64).map(|i| i.wrapping_mul(0x9e37_79b9_7f4a_7c15));
    check_against_std(&weyl().map(f64::from_bits).collect::<Vec<_>>());
    for scale in [1e-310, 1e-5, 0.5, 2.0, 25.0, 760.0, 2e6] {
        let uniform = weyl().map(|bits| (bits as i64) as f64 / i64::MAX as f64 * scale);
        check_against_std(&uniform.collect::<Vec<_>>());
    }
    let quarter_turns = (0..40_000).map(|k| f64::from(k * 13) * std::f64::consts::FRAC_PI_2);
    check_against_std(&quarter_turns.collect::<Vec<_>>());
}

#[test]
fn special_values_are_right_in_any_lane_of_any_length() {
    let edges = [
        0.0,
        1.0,
        5e-324,
        f64::MIN_POSITIVE,
        708.0,
        709.78,
        709.79,
        745.1,
        745.2,
        746.0,
        f64::MAX,
        f64::INFINITY,
        f64::NAN,
    ];
    check_against_std(&[]);
    for len in 1..20 {
        for place in 0..len {
            for special in edges.into_iter().flat_map(|x| [x, -x]) {
                let mut arguments: Vec<f64> = (0..len).map(|i| 0.3 + i as f64).collect();
                arguments[place] = special;
                check_against_std(&arguments);
            }
        }
    }
}

#[test]
fn a_level_can_be_named_and_forced() {
    let before = simd::level().name();
    let scalar: Level = "scalar".parse().unwrap();
    assert_eq!(scalar.run(|| simd::level().name()), "scalar");
    assert_eq!(simd::level().name(), before);
    assert!(
        "mmx"
            .parse::<Level>()
            .unwrap_err()
            .to_string()
            .contains("scalar")
    );
}

#[test]
fn overlapped_exponentials_match_the_scalar_one_down_to_their_floor() {
    use simd::{lanes, prelude::*};

    #[inline(always)]
    fn each<S: Simd>(simd: S, x: f64) -> [f64; 2] {
        let vectors = [S::f64s::splat(simd, x), S::f64s::splat(simd, -x)];
        lanes::exp_each::<S, 2>(vectors, -600.0).map(|vector| vector.as_slice()[1])
    }
    for level in Level::available() {
        for x in (0..20_000).map(|k| (f64::from(k) / 20_000.0).powi(3) * 709.0) {
            let values = level.run(|| numerics::dispatch!(simd => each(simd, x)));
            for (value, x) in values.into_iter().zip([x, (-x).max(-600.0)]) {
                let error = (value / x.exp() - 1.0).abs();
                assert!(error <= (x.abs() + 2.0) * f64::EPSILON, "{x}: {error:e}");
            }
        }
    }
}

//! Nonlinear diffusions whose filters or moments are known in closed form.

use hermite_filter::{HermiteFilter, HermiteSmoother};
use model_file::ModelFile;
use state_space::{ErrorKind, Estimate, Filter, Row, Series, Smoother};

use super::linear::{Move, kalman, smooth};

fn diffusion(initial: &str, drift: &str, noise: &str, observation: &str) -> ModelFile {
    let text = format!(
        "time = 't'\ninitial.x = '{initial}'\nobservation.y = '{observation}'\n\
         transition.x = {{ drift = '{drift}', diffusion = '{noise}' }}"
    );
    text.parse().unwrap()
}

fn series(times: &[f64], readings: &[Option<f64>]) -> Series {
    let mut series = Series::new();
    for (index, (&time, &reading)) in times.iter().zip(readings).enumerate() {
        series.push(&Row::new(index, &[reading]).with_time(time, time - times[index.max(1) - 1]));
    }
    series
}

/// The times after these gaps, over and over.
fn times(gaps: &[f64], rows: usize) -> Vec<f64> {
    let gaps = std::iter::once(&0.0).chain(gaps.iter().cycle()).take(rows);
    gaps.scan(0.0, |time, gap| {
        *time += gap;
        Some(*time)
    })
    .collect()
}

fn wiggles(rows: usize) -> Vec<Option<f64>> {
    let reading = |row: usize| {
        (row % 7 != 5).then(|| 0.7 * (0.4 * row as f64).sin() + 0.4 * (2.3 * row as f64).cos())
    };
    (0..rows).map(reading).collect()
}

#[track_caller]
fn assert_exact(what: &str, estimate: &Estimate, (mean, sd): (f64, f64), allowed: f64) {
    let (miss, error) = (
        (estimate.mean()[0] - mean).abs(),
        estimate.error(0).unwrap(),
    );
    assert!(
        estimate.warning().is_none(),
        "{what}: {estimate:?}, {:e}",
        miss / sd
    );
    assert!(miss <= error + 1e-12 * sd, "{what}: {miss:e} > {error:e}");
    assert!(
        error <= allowed * sd,
        "{what}: an error of {:e}",
        error / sd
    );
    assert!(
        (estimate.sd(0) / sd - 1.0).abs() <= allowed,
        "{what}: {estimate:?}, not {sd}"
    );
}

/// x = `state`(z), where dz = (`push`(t) − `rate`·z) dt + `noise` dW is read with an sd of `sensor`. So x
/// follows a nonlinear diffusion, but the filter for z is Kalman's.
struct Disguise {
    model: ModelFile,
    state: fn(f64) -> f64,
    rate: f64,
    noise: f64,
    sensor: f64,
    /// The sd of z at the start.
    start: f64,
    /// What the push adds to z between two times.
    pushed: fn(f64, f64) -> f64,
    allowed: f64,
}

impl Disguise {
    /// With `formulas` for x in terms of z, for z in terms of x, and for dx/dz and d²x/dz².
    fn new(
        state: fn(f64) -> f64,
        formulas: [&str; 4],
        push: &str,
        [rate, noise, sensor, start]: [f64; 4],
    ) -> Self {
        let [initial, z, slope, bend] = formulas;
        let drift = format!(
            "({push} - {rate:e}*{z})*{slope} + {:e}*{bend}",
            0.5 * noise * noise
        );
        let model = diffusion(
            initial,
            &drift,
            &format!("{noise:e}*{slope}"),
            &format!("normal({z}, {sensor:e})"),
        );
        Self {
            model,
            state,
            rate,
            noise,
            sensor,
            start,
            pushed: |_, _| 0.0,
            allowed: 1e-8,
        }
    }

    /// z itself, with a drift that is not affine in form.
    fn plain(push: &str, numbers: [f64; 4]) -> Self {
        let initial = format!("normal(0, {:e})", numbers[3]);
        Self::new(
            |z| z,
            [&initial, "((x^3 + x)/(x^2 + 1))", "1", "0"],
            push,
            numbers,
        )
    }

    /// x = exp(z), which starts from `initial`.
    fn exponential(initial: &str, push: &str, numbers: [f64; 4]) -> Self {
        Self::new(f64::exp, [initial, "log(x)", "x", "x"], push, numbers)
    }

    fn moments(&self, [mean, variance, _]: [f64; 3]) -> (f64, f64) {
        let (sd, centre) = (variance.sqrt(), (self.state)(mean));
        let average = |power: i32| {
            let term =
                |z: f64| ((self.state)(mean + sd * z) - centre).powi(power) * (-0.5 * z * z).exp();
            (-150..=150).map(|k| term(0.1 * f64::from(k))).sum::<f64>()
        };
        let shift = average(1) / average(0);
        (
            centre + shift,
            (average(2) / average(0) - shift * shift).sqrt(),
        )
    }

    #[track_caller]
    fn check(&self, times: &[f64], readings: &[Option<f64>]) {
        let step = |pair: &[f64]| {
            let gap = pair[1] - pair[0];
            let memory = if self.rate == 0.0 {
                gap
            } else {
                -(-2.0 * self.rate * gap).exp_m1() / (2.0 * self.rate)
            };
            Move {
                factor: (-self.rate * gap).exp(),
                offset: (self.pushed)(pair[0], pair[1]),
                variance: self.noise.powi(2) * memory,
            }
        };
        let moves: Vec<Move> = times.windows(2).map(step).collect();
        let exact = kalman(self.start.powi(2), &moves, self.sensor.powi(2), readings);
        let mut smoother = HermiteSmoother::new(&self.model).unwrap();
        let filtered = smoother.run(&series(times, readings)).unwrap();
        for (row, (estimate, &exact)) in filtered
            .iter()
            .zip(&exact)
            .enumerate()
            .filter(|(_, (_, exact))| exact[1] > 0.0)
        {
            assert_exact(
                &format!("row {row}"),
                estimate,
                self.moments(exact),
                self.allowed,
            );
            assert!(
                (estimate.log_likelihood() - exact[2]).abs() < 10.0 * self.allowed,
                "row {row}"
            );
        }
        let smoothed = smoother.smoothed().unwrap();
        for (row, (estimate, exact)) in smoothed
            .iter()
            .zip(smooth(exact, &moves))
            .enumerate()
            .filter(|(_, (_, exact))| exact[1] > 0.0)
        {
            assert_exact(
                &format!("smoothed row {row}"),
                estimate,
                self.moments(exact),
                self.allowed,
            );
        }
    }
}

const GAPS: [f64; 5] = [0.3, 1.5, 0.05, 0.0, 0.7];

#[test]
fn a_positive_state_with_proportional_noise() {
    for (rate, noise) in [(0.5, 0.6), (0.0, 0.2)] {
        let disguise = Disguise::exponential("lognormal(0, 0.5)", "0", [rate, noise, 0.5, 0.5]);
        disguise.check(&times(&GAPS, 20), &wiggles(20));
    }
}

#[test]
fn noise_that_grows_with_the_state_from_a_known_point() {
    let formulas = ["0", "log(x + sqrt(1 + x^2))", "sqrt(1 + x^2)", "x"];
    Disguise::new(f64::sinh, formulas, "0", [0.8, 0.7, 0.6, 0.0])
        .check(&times(&GAPS, 20), &wiggles(20));
}

#[test]
fn a_share_whose_noise_vanishes_at_both_ends() {
    let formulas = [
        "0.5",
        "log(x/(1 - x))",
        "(x*(1 - x))",
        "(x*(1 - x)*(1 - 2*x))",
    ];
    let logistic = |z: f64| (1.0 + (-z).exp()).recip();
    Disguise::new(logistic, formulas, "0", [0.4, 1.0, 0.8, 0.0])
        .check(&times(&GAPS, 20), &wiggles(20));
}

#[test]
fn very_short_and_very_long_gaps() {
    let disguise = Disguise::plain("0", [1.0, 0.8, 0.5, 1.0]);
    disguise.check(&times(&[1e-3], 60), &wiggles(60));
    disguise.check(&times(&[1e-9, 1e4, 1e-5, 30.0], 12), &wiggles(12));
}

#[test]
fn a_vague_start_and_a_sharp_sensor() {
    Disguise::plain("0", [0.3, 1.0, 0.5, 30.0])
        .check(&times(&GAPS, 8), &[&[None, None], &wiggles(6)[..]].concat());
    Disguise::plain("0", [0.3, 1.0, 1e-3, 1.0]).check(&times(&[0.3, 1.0], 12), &wiggles(12));
}

#[test]
fn an_unstable_drift() {
    Disguise::plain("0", [-1.2, 0.5, 0.5, 1.0]).check(&times(&GAPS, 15), &wiggles(15));
}

#[test]
fn a_drift_that_is_fast_beside_the_noise() {
    for noise in [0.01, 1e-4] {
        let disguise = Disguise {
            pushed: |from, to| 2.0 * (1.0 - (0.5 * (from - to)).exp()),
            ..Disguise::exponential("1", "1", [0.5, noise, 2.0 * noise, 0.0])
        };
        let times = times(&[0.5], 6);
        let near_path = |(time, y): (&f64, Option<f64>)| {
            Some(2.0 * (1.0 - (-0.5 * time).exp()) + 2.0 * noise * y?)
        };
        disguise.check(
            &times,
            &times
                .iter()
                .zip(wiggles(6))
                .map(near_path)
                .collect::<Vec<_>>(),
        );
    }
}

#[test]
fn an_outlier_and_a_lasting_shift_reach_into_the_tails() {
    let (mut outlier, mut shift) = (wiggles(16), wiggles(16));
    outlier[8] = Some(12.0);
    shift[8..]
        .iter_mut()
        .flatten()
        .for_each(|reading| *reading += 5.0);
    for readings in [outlier, shift] {
        Disguise::plain("0", [0.2, 0.5, 0.5, 1.0]).check(&times(&[0.5], 16), &readings);
    }
}

#[test]
fn a_drift_that_changes_between_the_rows() {
    let wave = Disguise {
        pushed: |from, to| 0.5 * ((2.0 * from).cos() - (2.0 * to).cos()),
        ..Disguise::exponential("1", "sin(2*t)", [0.0, 0.4, 0.5, 0.0])
    };
    wave.check(&times(&GAPS, 8), &wiggles(8));
    let pulse = Disguise {
        pushed: |from, to| {
            if from < 1.234 && to > 1.234 {
                0.5 * std::f64::consts::PI.sqrt()
            } else {
                0.0
            }
        },
        ..Disguise::exponential("1", "500*exp(-((t - 1.234)/0.001)^2)", [0.0, 0.4, 0.5, 0.0])
    };
    pulse.check(&times(&GAPS, 5), &wiggles(5));
}

#[test]
fn units_and_levels_change_nothing() {
    let (times, readings) = (times(&GAPS, 12), wiggles(12));
    let run = |origin: f64, unit: f64| {
        let z = format!("((x - {origin:e})/{unit:e})");
        let (initial, drift) = (
            format!("normal({origin:e}, {unit:e})"),
            format!("{unit:e}*({z} - {z}^3)"),
        );
        let model = diffusion(
            &initial,
            &drift,
            &format!("{:e}", 0.7 * unit),
            &format!("normal({z}, 0.8)"),
        );
        HermiteFilter::new(model)
            .unwrap()
            .run(&series(&times, &readings))
            .unwrap()
    };
    let standard = run(0.0, 1.0);
    for (origin, unit) in [(0.0, 1e-40), (0.0, 1e40), (1e7, 0.01)] {
        for (estimate, standard) in run(origin, unit).iter().zip(&standard) {
            let miss = ((estimate.mean()[0] - origin) / unit - standard.mean()[0]).abs();
            let error = estimate.error(0).unwrap() / unit;
            assert!(
                miss <= error + standard.error(0).unwrap() && estimate.warning().is_none(),
                "{unit}: {miss:e}, {estimate:?}"
            );
            assert!(
                error < 1e-8 + 100.0 * f64::EPSILON * origin / unit,
                "{unit}: {error:e}"
            );
        }
    }
}

/// The estimate after `gap`, with nothing observed.
fn forecast(model: ModelFile, gap: f64) -> state_space::Result<Estimate> {
    let estimates = HermiteFilter::new(model)?.run(&series(&[0.0, 0.5 * gap, gap], &[None; 3]))?;
    Ok(estimates[2].clone())
}

#[test]
fn a_square_root_diffusion_has_its_known_moments_even_where_it_touches_zero() {
    for (start, noise) in [(1.0, 0.4), (0.1, 1.0), (0.5, 1.6), (0.0, 0.8)] {
        let model = diffusion(
            &start.to_string(),
            "0.7 - x",
            &format!("{noise}*sqrt(x)"),
            "normal(x, 1)",
        );
        let kept = (-1.5_f64).exp();
        let variance = noise * noise * (start * kept * (1.0 - kept) + 0.35 * (1.0 - kept).powi(2));
        let exact = (0.7 + (start - 0.7) * kept, variance.sqrt());
        assert_exact(
            &format!("from {start}"),
            &forecast(model, 1.5).unwrap(),
            exact,
            1e-8,
        );
    }
}

#[test]
fn a_drift_with_a_jump_or_a_pole_settles_to_its_stationary_law() {
    let laplace = diffusion(
        "normal(1, 0.5)",
        "(0.3 - x)/abs(x - 0.3)",
        "1",
        "normal(x, 1)",
    );
    assert_exact(
        "a jump",
        &forecast(laplace, 200.0).unwrap(),
        (0.3, 0.5_f64.sqrt()),
        1e-8,
    );
    // The chi law with four degrees of freedom.
    let chi = diffusion("2", "3/x - x", "sqrt(2)", "normal(x, 1)");
    let mean = 0.75 * std::f64::consts::TAU.sqrt();
    assert_exact(
        "a pole",
        &forecast(chi, 40.0).unwrap(),
        (mean, (4.0 - mean * mean).sqrt()),
        1e-8,
    );
}

#[test]
fn a_steep_drift_gathers_a_very_vague_start() {
    // The stationary density is exp(−x⁴/2), whose variance is √2 Γ(3/4) / Γ(1/4).
    let variance = 2_f64.sqrt() * 1.225_416_702_465_177_6 / 3.625_609_908_221_908;
    let model = diffusion("normal(30, 100)", "-x^3", "1", "normal(x, 1)");
    assert_exact(
        "settled",
        &forecast(model, 60.0).unwrap(),
        (0.0, variance.sqrt()),
        1e-8,
    );
}

#[test]
fn a_start_that_touches_a_pole_of_the_drift() {
    // Bessel's process in three dimensions: the mean of x² grows by 3 in unit time.
    for tolerance in [1e-4, 1e-8] {
        let filter = HermiteFilter::new(diffusion("exponential(2)", "1/x", "1", "normal(x, 1)"));
        let mut filter = filter.unwrap().with_tolerance(tolerance).unwrap();
        let last = &filter.run(&series(&[0.0, 0.3], &[None; 2])).unwrap()[1];
        assert!((last.mean()[0].hypot(last.sd(0)).powi(2) - 1.4).abs() < tolerance);
    }
}

#[test]
fn proportional_noise_from_a_start_of_either_sign() {
    let model = diffusion("normal(0.5, 1)", "-x", "0.8*x", "normal(x, 1)");
    let (mean, square) = (0.5 * (-3_f64).exp(), 1.25 * (3.0 * (0.64 - 2.0_f64)).exp());
    assert_exact(
        "shrunk",
        &forecast(model, 3.0).unwrap(),
        (mean, (square - mean * mean).sqrt()),
        1e-8,
    );
}

#[test]
fn without_noise_the_state_follows_the_drift() {
    let estimate = forecast(diffusion("2", "-x^2", "0", "normal(x, 1)"), 3.0).unwrap();
    assert!((estimate.mean()[0] - 2.0 / 7.0).abs() < 1e-12 && estimate.sd(0) == 0.0);
}

#[test]
fn an_explosion_or_an_undefined_drift_is_named() {
    for (drift, noise) in [("1 + x^2", "0.3"), ("x^3", "1"), ("x^2", "0")] {
        let error = forecast(diffusion("1", drift, noise, "normal(x, 1)"), 3.0).unwrap_err();
        assert_eq!(*error.kind(), ErrorKind::Explodes, "{drift}");
    }
    let error = forecast(diffusion("1", "sqrt(x)", "1", "normal(x, 1)"), 3.0).unwrap_err();
    assert!(
        matches!(error.kind(), ErrorKind::Undefined { .. }),
        "{error}"
    );
    assert!(
        forecast(diffusion("1", "sqrt(x)", "0.2", "normal(x, 1)"), 1.0)
            .unwrap()
            .warning()
            .is_none()
    );
}

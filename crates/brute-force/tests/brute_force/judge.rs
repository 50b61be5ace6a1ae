use brute_force::Family::Normal;
use brute_force::{
    Case, Entry, Judgement, Promise, Quantity, Solution, Units, Verdict, judge, judge_forecasts,
};
use kalman::{GaussianSmoother, KalmanFilter};

fn linear(readings: &[Option<f64>], units: Units) -> Case {
    let written: Vec<_> = readings
        .iter()
        .map(|y| y.map(|y| units.origin + units.unit * y))
        .collect();
    let transition = Entry::new(Normal, "0.9*x + cos(k)", 0.3);
    let case = super::case(
        Entry::new(Normal, 0, 2),
        transition,
        Entry::new(Normal, "x", 0.5),
        &written,
    );
    Case { units, ..case }
}

/// Judges the Kalman filter of one case, and the smoother of another, by the reference of `truth`.
fn judged(filtered: &Case, smoothed: &Case, truth: &Case) -> Judgement {
    let kalman = |case: &Case| KalmanFilter::new(case.load().unwrap().0).unwrap();
    let (mut filter, mut smoother) = (kalman(filtered), GaussianSmoother::new(kalman(smoothed)));
    let (series, solution) = (truth.load().unwrap().1, truth.solve().unwrap());
    judge(
        &mut filter,
        Some(&mut smoother),
        Promise::Bound(1e-10),
        &series,
        &solution,
    )
}

#[test]
fn the_kalman_filter_is_within_at_any_scale_through_outliers_and_shifts() {
    let ordinary = [Some(0.3), Some(1.0), None, None, Some(-0.8)];
    let outlier = [0.0, 0.5, 40.0, 0.2, 0.1].map(Some);
    let shift = [0.0, 0.0, -12.0, -12.0, -12.0, -12.0].map(Some);
    let tiny = Units {
        origin: 0.0,
        unit: 1e-12,
    };
    let high = Units {
        origin: 1e7,
        unit: 0.01,
    };
    for (readings, units) in [
        (&ordinary[..], high),
        (&outlier, Units::STANDARD),
        (&shift, tiny),
    ] {
        let case = linear(readings, units);
        let Judgement {
            verdict, reason, ..
        } = judged(&case, &case, &case);
        assert_eq!(verdict, Verdict::Within, "{units:?}: {reason}");
    }
}

#[test]
fn a_small_fault_in_the_mean_or_the_sd_is_silently_wrong() {
    let truth = linear(&[None, None, Some(1.0)], Units::STANDARD);
    let (mut moved, mut widened) = (truth.clone(), truth.clone());
    moved.transition.centre += " + 2e-8";
    widened.initial.spread += " + 1e-7";
    let expectations = [
        (&moved, &truth, "filter, row 1: the mean"),
        (&truth, &moved, "smoother, going forward, row 1: the mean"),
        (&widened, &truth, "filter, row 0: the sd"),
    ];
    for (filtered, smoothed, start) in expectations {
        let Judgement {
            verdict, reason, ..
        } = judged(filtered, smoothed, &truth);
        assert!(
            verdict == Verdict::SilentlyWrong && reason.starts_with(start),
            "{reason}"
        );
    }
}

#[test]
fn smoothed_rows_log_likelihoods_and_quantiles_are_checked_too() {
    let case = linear(&[Some(0.3), Some(1.0)], Units::STANDARD);
    let (model, series) = case.load().unwrap();
    let reason = |falsify: fn(&mut Solution)| {
        let mut solution = case.solve().unwrap();
        falsify(&mut solution);
        let kalman = || KalmanFilter::new(&model).unwrap();
        let mut smoother = GaussianSmoother::new(kalman());
        judge(
            &mut kalman(),
            Some(&mut smoother),
            Promise::Bound(1e-8),
            &series,
            &solution,
        )
        .reason
    };
    assert!(
        reason(|it| it.rows[0].smoothed[0].mean += 1e-8).starts_with("smoother, row 0: the mean")
    );
    assert!(
        reason(|it| it.rows[1].log_likelihood += 1e-6)
            .starts_with("filter, row 1: the log-likelihood")
    );
    assert!(
        reason(|it| it.rows[1].figures[1].value += 1e-5)
            .starts_with("filter, row 1: Quantile(0.5)")
    );
}

#[test]
fn a_forecast_that_is_off_or_missing_is_found() {
    let solution = linear(&[None], Units::STANDARD).solve().unwrap();
    let exact = |quantity| {
        let mut figures = solution.rows[0].figures.iter();
        figures
            .find(|figure| figure.quantity == quantity)
            .unwrap()
            .value
    };
    for (shift, is_within) in [(0.0, true), (1e-5, false), (f64::NAN, false)] {
        let found = |_, quantity| {
            exact(quantity)
                + if quantity == Quantity::ForecastSd {
                    shift
                } else {
                    0.0
                }
        };
        assert_eq!(judge_forecasts(found, 1e-8, &solution).is_ok(), is_within);
    }
}

//! Figure 1: with g(x) = x the exact filter is Kalman and Bucy's.

use asymptotic_filter::Trials;
use kalman::KalmanFilter;
use state_space::Filter;

use super::{DT, EPSILON, against_time, means, model, papers_filter, squared_gap};
use crate::Result;
use crate::figure::{Figure, Panel, Style};
use crate::reproduce::{Claim, Section};
use crate::table::significant;

const HIGHEST_ORDER: usize = 10;

pub(super) fn reproduce(section: &mut Section) -> Result {
    section.heading("Figure 1: a linear perturbation");
    let model = model(EPSILON, 1)?;
    let (_, series) = Trials::new(1, 1000, DT)?.path(&mut papers_filter(&model, 0)?, 0)?;
    let exact = means(&KalmanFilter::new(&model)?.run(&series)?);
    let mut paths = Panel::new("The mean", "time", "mean");
    let mut gaps = Vec::new();
    for order in 0..=HIGHEST_ORDER {
        let path = means(&papers_filter(&model, order)?.with_gain(1.0)?.run(&series)?);
        if order <= 2 {
            let label = format!("order {order}");
            paths = paths.with_curve(&label, Style::Line, against_time(&path, 0));
        }
        gaps.push(squared_gap(&path, &exact).sqrt());
    }
    section.claim(Claim::new(
        "With g(x) = x, as the order rises",
        "the series converges to the Kalman–Bucy filter",
        format!(
            "the RMS gap falls from {} at order 0 to {} at order {HIGHEST_ORDER}",
            significant(gaps[0], 2),
            significant(gaps[HIGHEST_ORDER], 2)
        ),
        gaps.is_sorted_by(|a, b| *b < 0.5 * a),
    ));
    let paths = paths.with_curve("Kalman–Bucy", Style::Dashed, against_time(&exact, 0));
    let by_order = Panel::new("The gap to Kalman–Bucy", "order", "RMS gap")
        .with_log_y()
        .with_curve(
            "the series",
            Style::JoinedDots,
            (0..).map(f64::from).zip(gaps),
        );
    let caption = "The model is linear, so the true EKF, our expansion and the exact filter all equal \
                   the Kalman–Bucy filter of the sampled path.";
    section.figure("figure-1", caption, &Figure::new([paths, by_order]))
}

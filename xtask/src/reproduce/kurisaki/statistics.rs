//! Table 1 and Figures 3 and 5: errors over many paths.

use model_file::ModelFile;
use rand::{RngExt, SeedableRng};
use state_space::Generator;

use super::experiment::{DAMPINGS, Experiment};
use super::{ADDED, DAMPING, EPSILON, average, model, squared_gap, style_of};
use crate::Result;
use crate::figure::{Figure, Panel, Style};
use crate::reproduce::{Claim, Section};
use crate::table::{Table, significant};

/// The paper's minimum, median, mean and maximum, at orders 0, 1 and 2.
const TABLE_1: [[f64; 4]; 3] = [
    [8.200, 10.91, 10.98, 16.87],
    [7.957, 10.73, 10.76, 35.60],
    [7.912, 11.19, 25.01, 9215.0],
];
const PUBLISHED_PATHS: usize = 1000;
const UNDAMPED: f64 = f64::INFINITY;

pub(super) fn table_1_and_figure_3(section: &mut Section, model: &ModelFile) -> Result {
    section.heading("Table 1: the cubic sensor");
    let (paths, shared) = section.full_or_quick((1000, 1000), (150, 12));
    let experiment = Experiment::run(model, paths, shared)?;
    let caption = "The integral over 100 units of time of the squared distance to the state. The means \
                   and maxima of the undamped orders 1 and 2 come from a few diverging paths, and change \
                   with the seed. Our errors are about 0.16 lower than Euler's method gives, since \
                   each increment of Y reads the state at its end and not at its start.";
    section.table("table-1", caption, table_1(&experiment))?;
    check_table_1(section, &experiment);
    check_added_filters(section, &experiment);

    section.heading("Figure 3: the error against the damping");
    section.claim(best_damping_claim(&experiment, EPSILON, 0.05));
    section.claim(ordering_claim(&experiment, EPSILON));
    let caption = "At r = 0 every order equals order 0. The lines of our expansion and the exact filter \
                   lie on each other.";
    let figure = Figure::new([against_damping(&experiment, EPSILON)]);
    section.figure("figure-3", caption, &figure)
}

pub(super) fn figure_5(section: &mut Section) -> Result {
    section.heading("Figure 5: other sizes of the perturbation");
    let (paths, shared) = section.full_or_quick((100, 100), (12, 3));
    let (mut panels, mut best) = (Vec::new(), Vec::new());
    for epsilon in [0.1, 0.3, 0.4, 0.8] {
        section.progress(&format!("ε = {epsilon}"));
        let experiment = Experiment::run(&model(epsilon, 3)?, paths, shared)?;
        section.claim(best_damping_claim(&experiment, epsilon, 0.1));
        section.claim(ordering_claim(&experiment, epsilon));
        best.extend([1, 2].map(|order| experiment.best_damping(order)));
        panels.push(against_damping(&experiment, epsilon));
    }
    let [least, .., most] = summary(best);
    section.text(&format!(
        "The paper finds about the same best r whatever ε. Ours runs from {least} to {most}."
    ));
    let caption = "Figure 3 for other ε, of our choosing. In each panel, every filter has seen the same paths.";
    section.figure("figure-5", caption, &Figure::new(panels))
}

/// The minimum, the median, the mean and the maximum.
fn summary(mut errors: Vec<f64>) -> [f64; 4] {
    errors.sort_by(f64::total_cmp);
    let last = errors.len() - 1;
    let median = average(&errors[last / 2..=last.div_ceil(2)]);
    [errors[0], median, average(&errors), errors[last]]
}

fn table_1(experiment: &Experiment) -> Table {
    let mut table = Table::new(["filter", "paths", "minimum", "median", "mean", "maximum"]);
    let mut push = |name: String, paths: usize, figures: [f64; 4], digits| {
        let figures = figures.map(|figure| significant(figure, digits));
        table.push([name, paths.to_string()].into_iter().chain(figures));
    };
    for (order, published) in TABLE_1.into_iter().enumerate() {
        push(
            format!("order {order}, as published"),
            PUBLISHED_PATHS,
            published,
            4,
        );
    }
    let undamped = (0..=2).map(|k| (format!("order {k}"), experiment.papers(k, UNDAMPED)));
    let damped = (1..=2).map(|k| {
        (
            format!("order {k}, r = {DAMPING}"),
            experiment.papers(k, DAMPING),
        )
    });
    let added = (0..ADDED.len()).map(|at| (ADDED[at].into(), experiment.added(at)));
    for (name, errors) in undamped.chain(damped).chain(added) {
        push(name, errors.len(), summary(errors), 6);
    }
    table
}

fn check_table_1(section: &mut Section, experiment: &Experiment) {
    let ours = [0, 1, 2].map(|order| summary(experiment.papers(order, UNDAMPED)));
    let published = TABLE_1[0][1];
    section.claim(Claim::close(
        "The median at order 0",
        published,
        ours[0][1],
        0.03 * published,
    ));
    // The paths differ more than the orders do, so the orders are compared on the same paths.
    let baseline = experiment.papers(0, UNDAMPED);
    for order in [1, 2] {
        let error = error_of_median_gap(&experiment.papers(order, UNDAMPED), &baseline);
        // The published gap has a sampling error too.
        let allowed = 3.0 * error * (1.0 + baseline.len() as f64 / PUBLISHED_PATHS as f64).sqrt();
        section.claim(Claim::close(
            format!("The median at order {order} less that at order 0"),
            TABLE_1[order][1] - published,
            ours[order][1] - ours[0][1],
            allowed,
        ));
    }
    let pairs = experiment.papers(1, UNDAMPED).into_iter().zip(&baseline);
    let (wins, paths) = (
        pairs.filter(|&(own, other)| own < *other).count(),
        baseline.len(),
    );
    section.claim(Claim::new(
        "Order 1 against order 0, path by path",
        "it is usually the better",
        format!("it is on {wins} of {paths} paths; we ask for 3 standard errors above half"),
        wins as f64 > 0.5 * paths as f64 + 1.5 * (paths as f64).sqrt(),
    ));
    let [first, last] = [ours[0][2], ours[2][2]];
    section.claim(Claim::new(
        "Without damping, the mean at order 2",
        "is above that at order 0",
        format!("{last:.2} against {first:.2}"),
        last > first,
    ));
}

/// The standard error of the gap between two filters' medians on the same paths, by the bootstrap.
fn error_of_median_gap(errors: &[f64], others: &[f64]) -> f64 {
    /// Enough for the standard error to be within a few per cent.
    const RESAMPLES: usize = 400;
    let mut rng = Generator::seed_from_u64(0);
    let resampled = |_| {
        let pick = |_| rng.random_range(0..errors.len());
        let paths: Vec<usize> = (0..errors.len()).map(pick).collect();
        let median = |of: &[f64]| summary(paths.iter().map(|&path| of[path]).collect())[1];
        median(errors) - median(others)
    };
    let gaps: Vec<f64> = (0..RESAMPLES).map(resampled).collect();
    squared_gap(&gaps, &vec![average(&gaps); RESAMPLES]).sqrt()
}

fn check_added_filters(section: &mut Section, experiment: &Experiment) {
    let [extended, ours, exact] = [0, 1, 2].map(|filter| average(&experiment.added(filter)));
    let damped = experiment.papers_on_shared(2, DAMPING);
    let [extended_gap, our_gap, damped_gap] = experiment.gaps();
    let claim = Claim::new(
        "The damped expansion, beside the extended Kalman filter",
        "is more accurate",
        format!(
            "mean error {damped:.3} against {extended:.3}; RMS gap to the exact filter \
             {damped_gap:.1e} against {extended_gap:.1e}"
        ),
        damped_gap < extended_gap,
    );
    section.claim(claim.with_erratum(
        "what the paper calls the extended Kalman filter is order 0, which is linearised once, at 0",
    ));
    section.claim(Claim::new(
        "Our expansion at order 2, without damping",
        "not run; we ask for a mean error within 0.005 of the exact filter's",
        format!("{ours:.4} against {exact:.4}; RMS gap {our_gap:.1e}"),
        (ours - exact).abs() <= 0.005,
    ));
}

/// Two standard errors of the mean difference between two filters' errors on the same paths.
fn sampling_error(errors: &[f64], others: &[f64]) -> f64 {
    let gaps: Vec<f64> = errors.iter().zip(others).map(|(a, b)| a - b).collect();
    let variance = squared_gap(&gaps, &vec![average(&gaps); gaps.len()]);
    2.0 * (variance / (gaps.len() - 1) as f64).sqrt()
}

/// Holds if the paths cannot tell the best r from one that is near the paper's.
fn best_damping_claim(experiment: &Experiment, epsilon: f64, within: f64) -> Claim {
    let holds = |order| {
        let best = experiment.papers(order, experiment.best_damping(order));
        let is_near = |damping: &f64| (damping - DAMPING).abs() <= within + 1e-9;
        DAMPINGS.into_iter().filter(is_near).any(|damping| {
            let errors = experiment.papers(order, damping);
            average(&errors) <= average(&best) + sampling_error(&errors, &best)
        })
    };
    let [first, second] = [1, 2].map(|order| experiment.best_damping(order));
    Claim::new(
        format!("The best r for orders 1 and 2, at ε = {epsilon}"),
        format!("near one value, which we infer to be {DAMPING}"),
        format!("{first} and {second} (allowed gap {within}, and sampling error)"),
        holds(1) && holds(2),
    )
}

/// At a small ε, order 2 gains less on order 1 than the paths can tell, so sampling error is allowed.
fn ordering_claim(experiment: &Experiment, epsilon: f64) -> Claim {
    let errors = [0, 1, 2].map(|order| experiment.papers(order, experiment.best_damping(order)));
    let allowed = sampling_error(&errors[1], &errors[2]);
    let [baseline, first, second] = errors.map(|errors| average(&errors));
    Claim::new(
        format!("The least mean errors of orders 0, 1 and 2, at ε = {epsilon}"),
        "fall with the order",
        format!("{baseline:.3}, {first:.3}, {second:.3} (the last step ± {allowed:.3})"),
        second < first + allowed && first < baseline,
    )
}

fn against_damping(experiment: &Experiment, epsilon: f64) -> Panel {
    let finite = || DAMPINGS.into_iter().filter(|damping| damping.is_finite());
    let title = format!("ε = {epsilon}, {} paths", experiment.added(0).len());
    let mut panel = Panel::new(&title, "damping r", "mean error");
    for order in 0..=2 {
        let points = finite().map(|r| (r, experiment.papers_on_shared(order, r)));
        let style = [Style::Line, Style::JoinedDots][order.min(1)];
        panel = panel.with_curve(&format!("order {order}"), style, points);
    }
    for (filter, label) in ADDED.into_iter().enumerate() {
        let level = average(&experiment.added(filter));
        panel = panel.with_curve(label, style_of(label), finite().map(|r| (r, level)));
    }
    panel
}

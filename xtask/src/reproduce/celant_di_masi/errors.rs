//! The true error of the cut series beside its two bounds.

use std::f64::consts::LN_10;

use hermite_filter::HermiteFilter;
use hermite_filter::fixed::{Constants, FixedFilter, Theorem1};
use model_file::ModelFile;
use rayon::prelude::*;
use sde_sim::Simulator;
use state_space::{Estimate, Filter, Row, Series};

use super::{ALPHA, LIMIT};
use crate::Result;
use crate::figure::{Figure, Panel, Style};
use crate::reproduce::{Claim, Section};
use crate::table::{Table, significant};

/// The numbers of terms that are followed through time.
const SHOWN: [usize; 3] = [20, 30, 40];

/// The error of the mean and its bounds at each row, for one number of terms. No bound is infinite.
struct Run {
    terms: usize,
    errors: Vec<f64>,
    envelope: Vec<f64>,
    log10_theorem: Vec<f64>,
}

fn largest(values: &[f64]) -> f64 {
    values.iter().copied().fold(0.0, f64::max)
}

fn by_row(values: &[f64]) -> impl Iterator<Item = (f64, f64)> {
    (0_u32..).map(f64::from).zip(values.iter().copied())
}

impl Run {
    fn new(model: &ModelFile, series: &Series, exact: &[Estimate], terms: usize) -> Result<Self> {
        let estimates = FixedFilter::new(model)?.with_terms(terms)?.run(series)?;
        let mut theorem = Theorem1::new(Constants::new(LIMIT, terms, ALPHA)?);
        let theorem = series.rows().map(|row| {
            if let Some(y) = row.observations()[0] {
                theorem.step_normal(y, LIMIT.powi(3));
            }
            theorem.ln_mean_bound().unwrap_or(f64::INFINITY) / LN_10
        });
        let gap = |(cut, exact): (&Estimate, &Estimate)| (cut.mean()[0] - exact.mean()[0]).abs();
        let bound = |estimate: &Estimate| estimate.error(0).unwrap_or(f64::INFINITY);
        Ok(Self {
            terms,
            errors: estimates.iter().zip(exact).map(gap).collect(),
            envelope: estimates.iter().map(bound).collect(),
            log10_theorem: theorem.collect(),
        })
    }
}

/// The true states, and the observations of all rows but the first, as in the paper.
fn simulate(model: &ModelFile, rows: usize) -> Result<(Vec<f64>, Series)> {
    let mut simulator = Simulator::new(model).with_seed(1);
    let (mut states, mut observations) = (Vec::new(), Vec::new());
    for index in 0..rows {
        let draw = simulator.step(&Row::new(index, &[]))?;
        states.push(draw.state()[0]);
        observations.push(draw.observations()[0].filter(|_| index > 0));
    }
    Ok((states, Series::from_values(observations)))
}

pub(super) fn reproduce(section: &mut Section, model: &ModelFile) -> Result {
    section.heading("The cubic sensor");
    let (states, series) = simulate(model, section.full_or_quick(200, 50))?;
    let exact = HermiteFilter::new(model)?
        .with_tolerance(1e-12)?
        .run(&series)?;
    let caption = "A simulated path, and the exact filter.";
    section.figure("path", caption, &path(&states, &exact))?;

    section.heading("Error and bounds");
    let stated = |estimate: &Estimate| estimate.error(0).ok_or("the exact filter has no bound");
    let floor = largest(
        &exact
            .iter()
            .map(stated)
            .collect::<std::result::Result<Vec<_>, _>>()?,
    );
    section.text(&format!(
        "The true error is the distance to the mean of the adaptive filter, a separate computation whose \
         own error is at most {floor:.0e}. The envelope is the bound that hermite-fixed prints. Theorem 1 \
         is the paper's bound. A bound is not drawn where there is none."
    ));
    let terms: Vec<usize> = (5..=50).step_by(section.full_or_quick(1, 5)).collect();
    let run = |&terms: &usize| Run::new(model, &series, &exact, terms);
    let runs = terms.par_iter().map(run).collect::<Result<Vec<_>>>()?;
    let caption = "The error of the mean and its bounds, against the number of terms.";
    section.figure("against-terms", caption, &against_terms(&runs))?;
    let caption = "The same against time.";
    section.figure("against-time", caption, &against_time(&runs))?;
    section.table("bounds", "The same in figures.", table(&runs))?;
    claims(section, &runs, floor);
    Ok(())
}

fn path(states: &[f64], exact: &[Estimate]) -> Figure {
    let means: Vec<f64> = exact.iter().map(|estimate| estimate.mean()[0]).collect();
    let band = by_row(&means).zip(exact).map(|((row, mean), estimate)| {
        (
            row,
            mean - 2.0 * estimate.sd(0),
            mean + 2.0 * estimate.sd(0),
        )
    });
    let panel = Panel::new("The saturated cubic sensor", "row", "x")
        .with_band("mean ± 2 sd", band)
        .with_curve("mean", Style::Line, by_row(&means))
        .with_curve("true state", Style::Dots, by_row(states));
    Figure::new([panel])
}

fn against_terms(runs: &[Run]) -> Figure {
    let curve = |value: fn(&Run) -> f64| runs.iter().map(move |run| (run.terms as f64, value(run)));
    let (error, envelope) = (
        curve(|run| largest(&run.errors)),
        curve(|run| largest(&run.envelope)),
    );
    let (first, tenth) = (
        curve(|run| run.log10_theorem[1]),
        curve(|run| run.log10_theorem[10]),
    );
    Figure::new([
        Panel::new("Largest over all rows", "terms", "error of the mean")
            .with_log_y()
            .with_curve("true error", Style::JoinedDots, error)
            .with_curve("envelope", Style::JoinedDots, envelope),
        Panel::new("Theorem 1", "terms", "log10 of the bound")
            .with_curve("after one row", Style::JoinedDots, first)
            .with_curve("after ten rows", Style::JoinedDots, tenth),
    ])
}

fn against_time(runs: &[Run]) -> Figure {
    let mut errors = Panel::new(
        "True error (dots) and envelope (lines)",
        "row",
        "error of the mean",
    )
    .with_log_y();
    let mut theorem = Panel::new(
        "Theorem 1 (the curves overlap)",
        "row",
        "log10 of the bound",
    );
    for run in runs.iter().filter(|run| SHOWN.contains(&run.terms)) {
        let label = format!("{} terms", run.terms);
        errors = errors
            .with_curve(&label, Style::Line, by_row(&run.envelope).skip(1))
            .with_curve(&label, Style::Dots, by_row(&run.errors).skip(1));
        theorem = theorem.with_curve(&label, Style::Line, by_row(&run.log10_theorem));
    }
    Figure::new([errors, theorem])
}

fn table(runs: &[Run]) -> Table {
    let mut table = Table::new([
        "Terms",
        "Largest true error",
        "Largest envelope",
        "Theorem 1 after one row",
        "Theorem 1 after ten rows",
    ]);
    let or_none = |value: f64, text: String| {
        if value.is_finite() {
            text
        } else {
            "none".into()
        }
    };
    let plain = |value: f64| or_none(value, significant(value, 2));
    let power = |exponent: f64| or_none(exponent, format!("1e{exponent:.0}"));
    for run in runs.iter().filter(|run| run.terms % 10 == 0) {
        table.push([
            run.terms.to_string(),
            plain(largest(&run.errors)),
            plain(largest(&run.envelope)),
            power(run.log10_theorem[1]),
            power(run.log10_theorem[10]),
        ]);
    }
    table
}

/// `floor` is the error of the filter that the runs are measured against.
fn claims(section: &mut Section, runs: &[Run], floor: f64) {
    let tens = runs.iter().filter(|run| run.terms % 10 == 0);
    let errors: Vec<f64> = tens.map(|run| largest(&run.errors)).collect();
    let falls = |pair: &[f64]| pair[1] <= (0.01 * pair[0]).max(floor);
    let listed: Vec<_> = errors.iter().map(|&error| significant(error, 2)).collect();
    section.claim(Claim::new(
        "The filter converges to the exact one",
        "any accuracy can be reached",
        format!("errors of {} with 10, 20, … terms", listed.join(", ")),
        errors.windows(2).all(falls) && errors.last().is_some_and(|&error| error < 1e-10),
    ));
    let rows = runs
        .iter()
        .flat_map(|run| run.errors.iter().zip(&run.envelope).skip(1));
    let bounded = rows.filter(|(_, bound)| bound.is_finite());
    let (held, all) = (
        bounded
            .clone()
            .filter(|&(error, bound)| *error <= bound + floor)
            .count(),
        bounded.count(),
    );
    section.claim(Claim::new(
        "The envelope",
        "(our own bound) it bounds the error of the mean",
        format!("it does on {held} of the {all} rows where it is finite"),
        all > 0 && held == all,
    ));
    let theorem = runs.iter().flat_map(|run| &run.log10_theorem[1..]);
    section.text(&format!(
        "Theorem 1(b) is not checked. Its least value here is 1e{:.0}, which no filter could exceed.",
        theorem.copied().fold(f64::INFINITY, f64::min)
    ));
}

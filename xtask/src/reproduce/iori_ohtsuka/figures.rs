//! Figures 1 to 4, and what the paper reads from them.

use super::runs::{Outcome, Outcomes, Path, ROWS};
use crate::Result;
use crate::figure::{Figure, Panel, Style};
use crate::reproduce::{Claim, Section};
use crate::table::{Table, significant};

pub(super) fn reproduce(section: &mut Section, paths: &[Path], outcomes: &Outcomes) -> Result {
    section.figure(
        "figure-1",
        "Figure 1: one run.",
        &one_run(&paths[0], outcomes),
    )?;
    let caption = "Figure 2: the root mean square error over the runs.";
    section.figure("figure-2", caption, &against_time(&RMSE, paths, outcomes))?;
    let caption =
        "Figure 3: the average of ½ ln variance + (x − mean)²/(2 variance) over the runs.";
    section.figure("figure-3", caption, &against_time(&NLL, paths, outcomes))?;
    let mut table = Table::new(["Filter", RMSE.name, NLL.name]);
    for outcome in outcomes.all() {
        let [rmse, nll] =
            [&RMSE, &NLL].map(|score| format!("{:.3}", score.overall(paths, outcome)));
        table.push([outcome.label, &rmse, &nll]);
    }
    section.table("scores", "The same over all rows but the first.", table)?;
    accuracy_claims(section, paths, outcomes);
    for outcome in [&outcomes.algorithm_1, &outcomes.runge_kutta] {
        algorithm_1_claim(section, outcome, &outcomes.hgm);
    }
    let [rmse, nll] = [&RMSE, &NLL].map(|score| {
        let late: Vec<f64> = (5..ROWS)
            .map(|row| score.at(paths, &outcomes.ekf, row))
            .collect();
        format!("{:.2} to {:.2}", quantile(&late, 0.0), quantile(&late, 1.0))
    });
    section.text(&format!(
        "The EKF's level is not reproduced, and cannot be checked without the paper's settings. After \
         k = 4 the paper's RMSE stays above 2.0 and its NLL above 1.5; ours run from {rmse} and from {nll}."
    ));

    section.heading("Time");
    let caption = "Figure 4: the time of a step, averaged over each run. Boxes show the quartiles, whiskers 5% and 95%.";
    section.figure("figure-4", caption, &times(outcomes))?;
    let caption = "The paper's order of times, which is Python's, beside ours. Times depend on the machine and \
                   its load, so they fail no run.";
    section.table("times", caption, order_of_times(outcomes))
}

/// A loss that is averaged over runs.
struct Score {
    name: &'static str,
    /// Takes the error of the mean, and the stated variance.
    loss: fn(f64, f64) -> f64,
    of_average: fn(f64) -> f64,
}

const RMSE: Score = Score {
    name: "RMSE",
    loss: |error, _| error * error,
    of_average: f64::sqrt,
};
const NLL: Score = Score {
    name: "NLL",
    loss: |error, variance| 0.5 * (variance.ln() + error * error / variance),
    of_average: |average| average,
};

impl Score {
    fn average_loss(&self, paths: &[Path], outcome: &Outcome, row: usize) -> f64 {
        let losses = paths.iter().zip(&outcome.runs).map(|(path, run)| {
            let (mean, variance) = run.moments[row];
            (self.loss)(path.states[row] - mean, variance)
        });
        losses.sum::<f64>() / paths.len() as f64
    }

    fn at(&self, paths: &[Path], outcome: &Outcome, row: usize) -> f64 {
        (self.of_average)(self.average_loss(paths, outcome, row))
    }

    fn overall(&self, paths: &[Path], outcome: &Outcome) -> f64 {
        let total: f64 = (1..ROWS)
            .map(|row| self.average_loss(paths, outcome, row))
            .sum();
        (self.of_average)(total / (ROWS - 1) as f64)
    }
}

fn by_row(value: impl Fn(usize) -> f64) -> impl Iterator<Item = (f64, f64)> {
    (0..ROWS).map(move |row| (row as f64, value(row)))
}

fn one_run(path: &Path, outcomes: &Outcomes) -> Figure {
    let [hgm, exact] = [&outcomes.hgm, &outcomes.exact].map(|outcome| &outcome.runs[0].moments);
    let band = (0_u32..).zip(hgm).map(|(row, (mean, variance))| {
        (
            f64::from(row),
            mean - variance.sqrt(),
            mean + variance.sqrt(),
        )
    });
    let reading = |row| path.series.row(row).observations()[0].unwrap_or(f64::NAN);
    Figure::new([
        Panel::new("(a) The state and its estimates", "k", "x")
            .with_band("hgm ± 1 sd", band)
            .with_curve("true state", Style::Line, by_row(|row| path.states[row]))
            .with_curve("exact", Style::Dots, by_row(|row| exact[row].0))
            .with_curve("hgm ± 1 sd", Style::Dashed, by_row(|row| hgm[row].0)),
        Panel::new("(b) The output", "k", "y").with_curve("output", Style::Line, by_row(reading)),
    ])
    .with_columns(1)
}

/// The lower panel takes off the exact filter's score, and with it the noise that all filters share.
fn against_time(score: &Score, paths: &[Path], outcomes: &Outcomes) -> Figure {
    let mut plain = Panel::new(score.name, "k", score.name);
    let mut excess = Panel::new("Less the exact filter's, without the EKF", "k", "excess");
    for outcome in outcomes.all() {
        let own = |row| score.at(paths, outcome, row);
        let style = if outcome.label.starts_with(outcomes.algorithm_1.label) {
            Style::Dots
        } else {
            Style::Line
        };
        plain = plain.with_curve(outcome.label, style, by_row(own).skip(1));
        if outcome.label != outcomes.ekf.label {
            let gaps = by_row(|row| own(row) - score.at(paths, &outcomes.exact, row));
            excess = excess.with_curve(outcome.label, style, gaps.skip(1));
        }
    }
    Figure::new([plain, excess]).with_columns(1)
}

fn accuracy_claims(section: &mut Section, paths: &[Path], outcomes: &Outcomes) {
    /// How far apart two scores may be and still be called similar.
    const SIMILAR: f64 = 0.03;
    for (figure, score) in [(2, &RMSE), (3, &NLL)] {
        let [hgm, exact, _, _, many, few, ukf, ekf] =
            outcomes.all().map(|outcome| score.overall(paths, outcome));
        let mut claim = |published: &str, ours: String, agrees| {
            section.claim(Claim::new(
                format!("Figure {figure}, {}", score.name),
                published,
                ours,
                agrees,
            ));
        };
        claim(
            "the method and 80 particles are similar",
            format!("{hgm:.3} and {many:.3} (allowed gap {SIMILAR})"),
            (hgm - many).abs() <= SIMILAR,
        );
        claim(
            "both beat 20 particles, the UKF and the EKF",
            format!("those have {few:.3}, {ukf:.3} and {ekf:.3}"),
            hgm.max(many) < few.min(ukf).min(ekf),
        );
        claim(
            "the EKF is the worst",
            format!("{ekf:.3}"),
            ekf > few.max(ukf),
        );
        claim(
            "(our own check) the exact filter is better still",
            format!("{exact:.3}"),
            exact < hgm.min(many),
        );
    }
}

fn algorithm_1_claim(section: &mut Section, outcome: &Outcome, hgm: &Outcome) {
    let runs = outcome.runs.iter().zip(&hgm.runs);
    let rows = runs.flat_map(|(own, ours)| own.moments.iter().zip(&ours.moments).skip(1));
    let gaps: Vec<f64> = rows.map(|(own, ours)| (own.0 - ours.0).abs()).collect();
    let [median, largest] = [0.5, 1.0].map(|level| quantile(&gaps, level));
    section.claim(Claim::new(
        outcome.label,
        "it computes the moment-matched mean",
        format!("its distance to hgm's has median {median:.0e} and reaches {largest:.0e}"),
        median < 1e-6,
    ));
}

fn quantile(values: &[f64], level: f64) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[(level * (sorted.len() - 1) as f64).round() as usize]
}

fn time(outcome: &Outcome, level: f64) -> f64 {
    let times: Vec<f64> = outcome.runs.iter().map(|run| run.microseconds).collect();
    quantile(&times, level)
}

fn times(outcomes: &Outcomes) -> Figure {
    let timed = || outcomes.all().into_iter().chain([&outcomes.cold_hgm]);
    let mut panel = Panel::new("Time of a step", "", "µs")
        .with_log_y()
        .with_x_names(timed().map(|outcome| outcome.label));
    for (place, outcome) in (1_u32..).zip(timed()) {
        let [least, low, median, high, most] =
            [0.05, 0.25, 0.5, 0.75, 0.95].map(|level| time(outcome, level));
        // The box and its whiskers in one stroke.
        let stroke = [
            (0.0, least),
            (0.0, low),
            (-0.3, low),
            (-0.3, median),
            (0.3, median),
            (0.3, high),
            (0.0, high),
            (0.0, most),
            (0.0, high),
            (-0.3, high),
            (-0.3, median),
            (0.3, median),
            (0.3, low),
            (0.0, low),
        ];
        panel = panel.with_curve(
            outcome.label,
            Style::Line,
            stroke.map(|(x, y)| (f64::from(place) + x, y)),
        );
    }
    Figure::new([panel])
}

fn order_of_times(outcomes: &Outcomes) -> Table {
    let mut table = Table::new([
        "Filter",
        "Median µs",
        "The paper's method is",
        "Algorithm 1 is",
        "hgm is",
    ]);
    for (other, published) in [
        (&outcomes.many_particles, "faster"),
        (&outcomes.few_particles, "similar"),
        (&outcomes.ukf, "slower"),
        (&outcomes.ekf, "slower"),
        (&outcomes.exact, "not compared"),
        (&outcomes.runge_kutta, "not compared"),
    ] {
        let [algorithm_1, hgm] = [&outcomes.algorithm_1, &outcomes.hgm].map(|own| {
            let word = match time(own, 0.5) / time(other, 0.5) {
                ..0.67 => "faster",
                1.5.. => "slower",
                _ => "similar",
            };
            format!("{word} ({} µs)", significant(time(own, 0.5), 2))
        });
        table.push([
            other.label,
            &significant(time(other, 0.5), 2),
            published,
            &algorithm_1,
            &hgm,
        ]);
    }
    table
}

//! The finite filter of Section II, against a particle filter.

use estimation_algebra::{Diffusion, FiniteFilter};
use model_file::ModelFile;
use particle::ParticleFilter;
use sde_sim::Simulator;
use state_space::{Estimate, Filter, Model, Row, Series};

use crate::Result;
use crate::figure::{Figure, Panel, Style};
use crate::reproduce::{Claim, Section};
use crate::table::significant;

const MODEL: &str = r#"
    time = "t"
    initial = { x = "normal(0.5, 0.7)", y = "0" }
    transition.x = { drift = "0", diffusion = "1" }
    transition.y = { drift = "x^2", diffusion = "0" }
    observation.z = { drift = "x", diffusion = "1" }
"#;
const ROWS: usize = 61;
const SPACING: f64 = 0.05;
/// The number of the state y.
const Y: usize = 1;

/// The rows, and the true y at each.
fn simulate(model: &ModelFile) -> Result<(Series, Vec<f64>)> {
    let mut simulator = Simulator::new(model).with_seed(1980);
    let (mut series, mut truth, mut before) = (Series::new(), Vec::new(), None);
    for index in 0..ROWS {
        let dt = if index == 0 { 0.0 } else { SPACING };
        let row = Row::new(index, &[]).with_time(index as f64 * SPACING, dt);
        let draw = simulator.step(&row)?;
        let path = draw.observations()[0];
        let increment = path
            .zip(before)
            .map(|(now, before): (f64, f64)| now - before);
        series.push(&row.with_observations(&[increment]));
        truth.push(draw.state()[Y]);
        before = path;
    }
    Ok((series, truth))
}

fn over_time(values: impl IntoIterator<Item = f64>) -> impl Iterator<Item = (f64, f64)> {
    (0..).map(|row| f64::from(row) * SPACING).zip(values)
}

fn root_mean_square(values: impl IntoIterator<Item = f64>) -> f64 {
    let squares: Vec<_> = values.into_iter().map(|value| value * value).collect();
    (squares.iter().sum::<f64>() / squares.len() as f64).sqrt()
}

/// The rows after the first, at which y is known.
fn pairs<'a>(
    exact: &'a [Estimate],
    other: &'a [Estimate],
) -> impl Iterator<Item = (&'a Estimate, &'a Estimate)> {
    exact.iter().zip(other).skip(1)
}

pub(super) fn reproduce(section: &mut Section) -> Result {
    section.heading("The finite filter against a particle filter");
    let model: ModelFile = MODEL.parse()?;
    let (series, truth) = simulate(&model)?;
    let diffusion = Diffusion::new(model.layout(), |id| model.formulas(id))?;
    let exact = FiniteFilter::new(diffusion)?.run(&series)?;
    let counts: &[usize] = section.full_or_quick(&[100, 1000, 10_000, 100_000], &[100, 1000, 5000]);
    let (mut distances, mut stated, mut last) = (Vec::new(), Vec::new(), Vec::new());
    for &count in counts {
        section.progress(&format!("{count} particles"));
        let (mut gaps, mut errors) = (Vec::new(), Vec::new());
        for seed in 0..section.full_or_quick(8, 3) {
            last = (ParticleFilter::new(&model)
                .with_particles(count)
                .with_seed(seed))
            .run(&series)?;
            for (exact, found) in pairs(&exact, &last) {
                gaps.push((found.mean()[Y] - exact.mean()[Y]) / exact.sd(Y));
                errors.extend(found.error(Y).map(|error| error / exact.sd(Y)));
            }
        }
        distances.push((count as f64, root_mean_square(gaps)));
        stated.push((count as f64, root_mean_square(errors)));
    }
    claims(
        section,
        &exact,
        &last,
        [&distances, &stated].map(|it| it[it.len() - 1]),
    );

    let means =
        |estimates: &[Estimate]| Vec::from_iter(over_time(estimates.iter().map(|it| it.mean()[Y])));
    let band = (means(&exact).into_iter().zip(&exact))
        .map(|((t, mean), it)| (t, mean - it.sd(Y), mean + it.sd(Y)));
    let path = Panel::new("The integral of x²", "time", "y")
        .with_band("finite ± 1 sd", band)
        .with_curve("finite", Style::Line, means(&exact))
        .with_curve("particle", Style::Dots, means(&last))
        .with_curve("true y", Style::Dashed, over_time(truth));
    let convergence = Panel::new(
        "Particle less finite",
        "particles",
        "RMS gap in the mean of y, in sds",
    )
    .with_log_x()
    .with_log_y()
    .with_curve("measured", Style::JoinedDots, distances)
    .with_curve("stated error", Style::Dashed, stated);
    let caption = "The band is one sd about the finite filter's mean. The particle filter closes in on \
                   that mean as fast as its own error says it should.";
    section.figure("finite-filter", caption, &Figure::new([path, convergence]))
}

/// The measured and the stated error are each paired with the number of particles.
fn claims(
    section: &mut Section,
    exact: &[Estimate],
    found: &[Estimate],
    [(count, measured), (_, stated)]: [(f64, f64); 2],
) {
    section.claim(Claim::new(
        format!("The mean of y: RMS gap to {count} particles, in sds"),
        format!(
            "0, but for their stated error of {}",
            significant(stated, 2)
        ),
        significant(measured, 2),
        measured < 3.0 * stated,
    ));
    let sds = root_mean_square(pairs(exact, found).map(|(a, b)| b.sd(Y) / a.sd(Y) - 1.0));
    let total =
        |estimates: &[Estimate]| estimates.iter().map(Estimate::log_likelihood).sum::<f64>();
    let within = 10.0 / count.sqrt();
    for (subject, gap) in [
        ("The sd of y: RMS relative gap", sds),
        (
            "The log-likelihood: gap",
            (total(found) - total(exact)).abs(),
        ),
    ] {
        section.claim(Claim::new(
            format!("{subject} to {count} particles"),
            format!(
                "0, but for sampling error: below {}",
                significant(within, 2)
            ),
            significant(gap, 2),
            gap < within,
        ));
    }
}

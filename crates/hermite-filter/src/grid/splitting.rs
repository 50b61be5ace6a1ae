//! A nonlinear diffusion, as exact linear steps that alternate with flows along the rest of the drift.
//!
//! That splitting is symmetric, so its error is a series in the square of the step, and a weighted sum
//! of branches of 1, 2, … n steps has order 2n.

use std::sync::Arc;

use state_space::{ErrorKind, Model, Result};

use super::drift::{self, Drift};
use super::integrand::Integrand;
use super::leap::{KeptRow, Leap};
use super::posterior::Posterior;
use super::precision::Precision;
use super::prior::Prior;
use super::space::{Chart, Matrix, Vector};
use super::transfer::{Source, predict};

const MAX_BRANCHES: usize = 6;
/// The most segments between two rows, counting those that were tried and found too long.
const MAX_SEGMENTS: usize = 400;

/// The leaps of one way through a segment, and the prior after each but the last.
pub(super) struct Branch {
    pub leaps: Vec<Leap>,
    pub priors: Vec<Arc<Prior>>,
}

pub(super) struct Segment {
    pub branches: Vec<Branch>,
    pub end: Arc<Prior>,
}

impl Segment {
    pub(crate) fn bytes(&self) -> usize {
        let priors = self.branches.iter().flat_map(|branch| &branch.priors);
        priors.map(|prior| prior.bytes()).sum()
    }
}

/// The weights that extrapolate branches of `first` to `last` steps to infinitely many.
pub(super) fn coefficients(first: usize, last: usize) -> impl Iterator<Item = f64> {
    let square = |n: usize| (n * n) as f64;
    (first..=last).map(move |n| {
        (first..=last)
            .filter(|&m| m != n)
            .map(|m| square(n) / (square(n) - square(m)))
            .product()
    })
}

fn unobserved(model: &dyn Model, prior: &Arc<Prior>, precision: &Precision) -> Result<Posterior> {
    Posterior::new(
        model,
        Integrand::new(prior.clone(), None, Vec::new()),
        precision,
    )
}

/// Crosses the time to `row` in segments that are short enough to extrapolate, and shows each to `keep`.
pub(super) fn diffuse(
    model: &dyn Model,
    start: &Posterior,
    row: &KeptRow,
    precision: &Precision,
    keep: &mut dyn FnMut(Segment) -> Result<()>,
) -> Result<Arc<Prior>> {
    let stops = drift::stops(model, row);
    let (mut time, mut pieces, mut reached, mut next) = (0.0, 1_usize, None, 0);
    let mut failure = ErrorKind::Explodes;
    for _ in 0..MAX_SEGMENTS + stops.len() {
        let end = if pieces == 1 {
            stops[next]
        } else {
            time + (stops[next] - time) / pieces as f64
        };
        let segment = match cross(
            model,
            reached.as_ref().unwrap_or(start),
            row,
            (time, end),
            precision,
        ) {
            Err(error) if *error.kind() == ErrorKind::Explodes => {
                failure = ErrorKind::Explodes;
                None
            }
            outcome => {
                let procedure =
                    "the diffusion between this row and the one before, which may explode,";
                failure = ErrorKind::NoConvergence { procedure };
                outcome?
            }
        };
        let Some(segment) = segment else {
            pieces *= 2;
            if pieces > 16 * MAX_SEGMENTS {
                break;
            }
            continue;
        };
        let (prior, was_easy) = (
            segment.end.clone(),
            segment.branches.len() < MAX_BRANCHES - 1,
        );
        keep(segment)?;
        next += usize::from(pieces == 1);
        if next == stops.len() {
            return Ok(prior);
        }
        reached = Some(unobserved(model, &prior, precision)?);
        (time, pieces) = (end, if was_easy { pieces / 2 } else { pieces - 1 }.max(1));
    }
    Err(failure.into())
}

impl Branch {
    /// The branch of so many steps, and the belief before its last leap.
    fn new(
        model: &dyn Model,
        (start, drift): (&Posterior, &Drift),
        (from, to): (f64, f64),
        steps: usize,
        precision: &Precision,
    ) -> Result<(Self, Posterior)> {
        let length = (to - from) / steps as f64;
        let time = |k: usize| (from + (k as f64 - 0.5) * length).clamp(from, to);
        let leap = |k| {
            drift.leap(
                model,
                (time(k), time(k + 1)),
                if k < steps { length } else { 0.0 },
            )
        };
        let leaps = (0..=steps).map(leap).collect::<Result<Vec<Leap>>>()?;
        let mut priors = Vec::new();
        let mut take = |posterior: &Posterior, leap: &Leap| {
            let (prior, _) = predict(model, &[Source::whole(posterior, leap)], precision)?;
            priors.push(Arc::new(prior));
            unobserved(model, &priors[priors.len() - 1], precision)
        };
        let mut reached = take(start, &leaps[0])?;
        for leap in &leaps[1..steps] {
            reached = take(&reached, leap)?;
        }
        Ok((Self { leaps, priors }, reached))
    }
}

/// One segment, or `None` if it is too long.
fn cross(
    model: &dyn Model,
    start: &Posterior,
    row: &KeptRow,
    times: (f64, f64),
    precision: &Precision,
) -> Result<Option<Segment>> {
    let drift = linearise(model, start, row, times, precision)?;
    let (mut branches, mut ends, mut moments) = (Vec::new(), Vec::new(), Vec::new());
    let (mut chart, mut last_change) = (None, f64::INFINITY);
    for steps in 1..=MAX_BRANCHES {
        let (branch, end) = Branch::new(model, (start, &drift), times, steps, precision)?;
        moments.push(final_moments(
            model,
            &end,
            &branch.leaps[steps],
            &mut chart,
        )?);
        // The change is the error of the order below. No order can mend what a budget has spoiled.
        let wanted = 30.0 * (-end.loosest().accuracy).exp() + 10.0 * start.rounding();
        branches.push(branch);
        ends.push(end);
        if steps == 1 {
            continue;
        }
        let extrapolate = |first: usize| {
            coefficients(first, steps)
                .zip(&moments[first - 1..])
                .map(|(c, m)| m * c)
                .sum::<Matrix>()
        };
        let change = (extrapolate(1) - extrapolate(2)).amax();
        if change <= wanted {
            let terms = coefficients(1, steps).zip(&ends).zip(&branches);
            let sources: Vec<Source<'_>> = terms
                .map(|((coefficient, posterior), branch)| Source {
                    coefficient,
                    posterior,
                    leap: &branch.leaps[branch.priors.len()],
                })
                .collect();
            let end = Arc::new(predict(model, &sources, precision)?.0);
            return Ok(Some(Segment { branches, end }));
        }
        let hope = change * (0.5 * change / last_change).powi((MAX_BRANCHES - steps) as i32);
        if !(hope <= wanted && change < 0.03) {
            break;
        }
        last_change = change;
    }
    Ok(None)
}

/// The drift, linearised over the width that the belief will have.
fn linearise(
    model: &dyn Model,
    start: &Posterior,
    row: &KeptRow,
    (from, to): (f64, f64),
    precision: &Precision,
) -> Result<Drift> {
    let ((centre, sd), middle) = (start.outline(), 0.5 * (from + to));
    let diffusion = drift::diffusion(model, row, middle, &centre);
    let noises = diffusion.len() / model.layout().states().len();
    let widths = Vector::from_fn(|state, _| {
        let rate = diffusion
            .iter()
            .skip(state * noises)
            .take(noises)
            .fold(0.0, |norm: f64, g| norm.hypot(*g));
        sd[state].hypot(rate * (0.5 * (to - from)).sqrt())
    });
    // A state that is known exactly has no width of its own.
    let least = centre.map(|x| {
        1e-6 * if x == 0.0 {
            widths.max().max(1e-100)
        } else {
            x.abs()
        }
    });
    let widths = widths.zip_map(
        &least,
        |width, least| if width > 0.0 { width } else { least },
    );
    Drift::new(model, row, middle, centre, &widths, precision.accuracy)
}

/// The first three moments along each axis of `chart` after a branch's last leap. The first branch fits the chart.
fn final_moments(
    model: &dyn Model,
    end: &Posterior,
    leap: &Leap,
    chart: &mut Option<Chart>,
) -> Result<Matrix> {
    let nodes = end.nodes(model, &(end.spacing() * 0.85), None)?;
    let mut states = end.integrand.states(&nodes.points);
    leap.apply(model, &mut states)?;
    let defined = states
        .into_iter()
        .zip(&nodes.weights)
        .filter(|(state, _)| state.sum().is_finite());
    let (states, weights): (Vec<Vector>, Vec<f64>) = defined.unzip();
    let chart = chart.get_or_insert_with(|| {
        let sizes: Vec<f64> = weights.iter().map(|weight| weight.abs()).collect();
        Chart::fit(&states, &sizes, &Matrix::zeros(), &Vector::zeros())
    });
    let powers = states.iter().zip(weights).map(|(state, weight)| {
        let z = chart.coordinates(state);
        Matrix::from_columns(&[z, z.map(|z| z * z / 2.0), z.map(|z| z * z * z / 6.0)]) * weight
    });
    Ok(powers.sum())
}

//! From one row to the next, and back: one leap, or many for a nonlinear diffusion.
//!
//! A nonlinear diffusion alternates exact linear steps with flows along the rest of the drift. That
//! splitting is symmetric, so its error is a series in the square of the step, and a weighted sum of
//! branches of 1, 2, … n steps has order 2n.

use std::sync::Arc;

use state_space::{ErrorKind, Model, Result, Stage};

use super::drift::{self, Drift};
use super::integrand::{Future, Integrand};
use super::leap::{KeptRow, Leap};
use super::posterior::Posterior;
use super::precision::Precision;
use super::prior::Prior;
use super::space::{Chart, Matrix, Vector};
use super::transfer::{Source, predict, send_back};

const MAX_BRANCHES: usize = 6;
/// The most segments between two rows, counting those that were tried and found too long.
const MAX_SEGMENTS: usize = 400;
/// The most bytes that a smoother keeps for the way between two rows.
const PASSAGE_BUDGET: usize = 1 << 30;

/// The leaps of one way through a segment, and the prior after each but the last.
struct Branch {
    leaps: Vec<Leap>,
    priors: Vec<Arc<Prior>>,
}

struct Segment {
    branches: Vec<Branch>,
    end: Arc<Prior>,
}

/// The one leap to a row, unless the model is a diffusion that needs many.
fn single_leap(model: &dyn Model, row: &KeptRow, state: &Vector) -> Result<Option<Leap>> {
    if model.layout().is_diffusion() {
        Drift::exact_leap(model, row)
    } else {
        Leap::of_entries(model, row, Stage::Transition, state).map(Some)
    }
}

/// The prior at `row`, and the share of its own spacing that `posterior` needed.
pub(super) fn advance(
    model: &dyn Model,
    posterior: &Posterior,
    row: &KeptRow,
    precision: &Precision,
) -> Result<(Arc<Prior>, Vector)> {
    if let Some(leap) = single_leap(model, row, &posterior.integrand.prior.chart.origin)? {
        let (prior, foresight) = predict(
            model,
            &[Source {
                coefficient: 1.0,
                posterior,
                leap: &leap,
            }],
            precision,
        )?;
        return Ok((Arc::new(prior), foresight));
    }
    let prior = diffuse(model, posterior, row, precision, &mut |_| Ok(()))?;
    Ok((prior, Vector::repeat(1.0)))
}

/// The likelihood of `row` and all later ones, for the row before it, whose filtered belief is `earlier`.
pub(super) fn retreat(
    model: &dyn Model,
    earlier: &Integrand,
    (row, smoothed): (&KeptRow, &Posterior),
    precision: &Precision,
) -> Result<(Vec<Future>, Vector)> {
    if let Some(leap) = single_leap(model, row, &earlier.prior.chart.origin)? {
        let (message, foresight) = send_back(model, smoothed, &leap, precision)?;
        return Ok((
            vec![Future {
                coefficient: 1.0,
                leap,
                message,
            }],
            foresight,
        ));
    }
    let (mut segments, mut bytes) = (Vec::new(), 0);
    let filtered = Posterior::new(model, earlier.clone(), precision)?;
    diffuse(model, &filtered, row, precision, &mut |segment| {
        bytes += segment
            .branches
            .iter()
            .flat_map(|branch| &branch.priors)
            .map(|prior| prior.bytes())
            .sum::<usize>();
        segments.push(segment);
        if bytes > PASSAGE_BUDGET {
            let quantity = "the bytes kept between two rows";
            return Err(ErrorKind::TooLarge {
                quantity,
                needed: bytes,
                limit: PASSAGE_BUDGET,
            }
            .into());
        }
        Ok(())
    })?;
    let between = |prior: &Arc<Prior>, future| {
        Posterior::new(
            model,
            Integrand::new(prior.clone(), None, future),
            precision,
        )
    };
    let mut future = Vec::new();
    for Segment { branches, end } in segments.iter().rev() {
        let at_end = if future.is_empty() {
            None
        } else {
            Some(between(end, std::mem::take(&mut future))?)
        };
        let (last, _) = send_back(
            model,
            at_end.as_ref().unwrap_or(smoothed),
            &branches[0].leaps[1],
            precision,
        )?;
        for (Branch { leaps, priors }, coefficient) in
            branches.iter().zip(coefficients(1, branches.len()))
        {
            let mut message = last.clone();
            for (k, prior) in priors.iter().enumerate().rev() {
                let later = Future {
                    coefficient: 1.0,
                    leap: leaps[k + 1].clone(),
                    message,
                };
                (message, _) =
                    send_back(model, &between(prior, vec![later])?, &leaps[k], precision)?;
            }
            future.push(Future {
                coefficient,
                leap: leaps[0].clone(),
                message,
            });
        }
    }
    Ok((future, Vector::repeat(1.0)))
}

/// The weights that extrapolate branches of `first` to `last` steps to infinitely many.
fn coefficients(first: usize, last: usize) -> impl Iterator<Item = f64> {
    let square = |n: usize| (n * n) as f64;
    (first..=last).map(move |n| {
        (first..=last)
            .filter(|&m| m != n)
            .map(|m| square(n) / (square(n) - square(m)))
            .product()
    })
}

/// Crosses the time to `row` in segments that are short enough to extrapolate, and shows each to `keep`.
fn diffuse(
    model: &dyn Model,
    start: &Posterior,
    row: &KeptRow,
    precision: &Precision,
    keep: &mut dyn FnMut(Segment) -> Result<()>,
) -> Result<Arc<Prior>> {
    let (dt, mut time, mut pieces, mut reached) = (row.get().dt(), 0.0, 1_usize, None);
    let mut failure = ErrorKind::Explodes;
    for _ in 0..MAX_SEGMENTS {
        let end = if pieces == 1 {
            dt
        } else {
            time + (dt - time) / pieces as f64
        };
        let segment = match cross(
            model,
            reached.as_ref().unwrap_or(start),
            row,
            (time, end),
            precision,
        ) {
            Err(error) if *error.kind() == ErrorKind::Explodes => None,
            outcome => {
                failure = ErrorKind::NoConvergence {
                    procedure: "the diffusion between this row and the one before",
                };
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
        if pieces == 1 {
            return Ok(prior);
        }
        reached = Some(Posterior::new(
            model,
            Integrand::new(prior, None, Vec::new()),
            precision,
        )?);
        (time, pieces) = (end, if was_easy { pieces / 2 } else { pieces - 1 });
    }
    Err(failure.into())
}

/// One segment, or `None` if it is too long.
fn cross(
    model: &dyn Model,
    start: &Posterior,
    row: &KeptRow,
    (from, to): (f64, f64),
    precision: &Precision,
) -> Result<Option<Segment>> {
    let drift = linearise(model, start, row, (from, to), precision)?;
    let (mut branches, mut ends, mut moments) = (Vec::new(), Vec::new(), Vec::new());
    let (mut chart, mut last_change) = (None, f64::INFINITY);
    for steps in 1..=MAX_BRANCHES {
        let length = (to - from) / steps as f64;
        let time = |k: usize| (from + (k as f64 - 0.5) * length).clamp(from, to);
        let leap = |k: usize| {
            drift.leap(
                model,
                (time(k), time(k + 1)),
                if k < steps { length } else { 0.0 },
            )
        };
        let leaps = (0..=steps).map(leap).collect::<Result<Vec<Leap>>>()?;
        let (mut priors, mut reached) = (Vec::new(), None);
        for leap in &leaps[..steps] {
            let posterior = reached.as_ref().unwrap_or(start);
            let prior = Arc::new(
                predict(
                    model,
                    &[Source {
                        coefficient: 1.0,
                        posterior,
                        leap,
                    }],
                    precision,
                )?
                .0,
            );
            reached = Some(Posterior::new(
                model,
                Integrand::new(prior.clone(), None, Vec::new()),
                precision,
            )?);
            priors.push(prior);
        }
        ends.extend(reached);
        moments.push(final_moments(
            model,
            &ends[steps - 1],
            &leaps[steps],
            &mut chart,
        )?);
        branches.push(Branch { leaps, priors });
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
        // The change is the error of the order below.
        let wanted = 100.0 * (-precision.accuracy).exp() + 10.0 * start.rounding();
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

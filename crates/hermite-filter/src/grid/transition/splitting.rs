//! A nonlinear diffusion by Strang splitting with Richardson extrapolation.
//!
//! Exact linear steps alternate with flows along the rest of the drift. That splitting is symmetric, so
//! its error is a series in the square of the step, and a weighted sum of the sequences of 1, 2, … n steps
//! across a subinterval has order 2n.

use std::sync::Arc;

use state_space::{ErrorKind, Model, Result, Stage};

use crate::grid::geometry::chart::Chart;
use crate::grid::geometry::vector::{Matrix, Vector};
use crate::grid::model::drift::{self, LinearisedDrift};
use crate::grid::model::row::SharedRow;
use crate::grid::model::step::TransitionStep;
use crate::grid::model::warped::WarpedModel;
use crate::grid::precision::Precision;
use crate::grid::quadrature::posterior::GridPosterior;
use crate::grid::transition::spread::{PredictionTerm, predict};
use crate::grid::update::integrand::Integrand;
use crate::grid::update::prior::GridPrior;

/// Speed: more sequences would amplify the errors of their quadratures.
const MAX_SEQUENCES: usize = 6;
/// Speed: the change that a sequence makes is the error of the order below, so it may pass the accuracy by this factor.
const CHANGE_ALLOWANCE: f64 = 30.0;
/// Speed: across a kink of the drift the extrapolation gains no order, so the coarse filter aims at no more
/// than this accuracy. The gap of the pair states what is reached.
const KINKED_ACCURACY: f64 = 8.0;
/// Speed: the subintervals that are first tried at the full accuracy, in case the belief keeps clear of the kink.
const KINKED_SUBINTERVALS: usize = 6;
/// The most bytes that a smoother keeps for the way between two rows.
const SUBINTERVAL_BUDGET: usize = 1 << 29;

/// Speed: third moments after a flow need closer nodes than the belief alone.
const MOMENT_SPACING: f64 = 0.85;
/// Speed: with a larger change, in sds, the extrapolation is not yet in its asymptotic range.
const LARGEST_CHANGE: f64 = 0.03;
/// The most subintervals between two rows, counting those that were tried and found too long.
const MAX_SUBINTERVALS: usize = 400;

/// The steps of one way through a subinterval, and the prior after each but the last.
pub(crate) struct StrangSequence {
    pub stages: Vec<TransitionStep>,
    pub priors: Vec<Arc<GridPrior>>,
}

pub(crate) struct Subinterval {
    pub sequences: Vec<StrangSequence>,
    pub end: Arc<GridPrior>,
}

impl Subinterval {
    pub(crate) fn bytes(&self) -> usize {
        let priors = self.sequences.iter().flat_map(|sequence| &sequence.priors);
        priors.map(|prior| prior.bytes()).sum()
    }
}

/// The weights that extrapolate sequences of `first` to `last` steps to infinitely many.
pub(crate) fn coefficients(first: usize, last: usize) -> impl Iterator<Item = f64> {
    let square = |n: usize| (n * n) as f64;
    (first..=last).map(move |n| {
        (first..=last)
            .filter(|&m| m != n)
            .map(|m| square(n) / (square(n) - square(m)))
            .product()
    })
}

fn unobserved(
    model: &WarpedModel<'_>,
    prior: &Arc<GridPrior>,
    precision: &Precision,
) -> Result<GridPosterior> {
    GridPosterior::new(
        model,
        Integrand::new(prior.clone(), None, Vec::new()),
        precision,
    )
}

/// Crosses the time to `row` in subintervals that are short enough to extrapolate, and gives those too if it is to `keep` them.
pub(crate) fn diffuse(
    model: &WarpedModel<'_>,
    start: &GridPosterior,
    row: &SharedRow,
    precision: &Precision,
    keep: bool,
) -> Result<(Arc<GridPrior>, Vec<Subinterval>)> {
    let (centre, sd) = start.rough_moments();
    let stops = drift::stops(model, row, &(centre + sd), precision.tolerance);
    let is_kinked = model
        .layout()
        .entries(Stage::Transition)
        .iter()
        .any(|entry| entry.has_kinks());
    let outcome = cross_all(
        model,
        start,
        (row, &stops),
        precision,
        if is_kinked {
            KINKED_SUBINTERVALS
        } else {
            MAX_SUBINTERVALS
        },
        keep,
    );
    match outcome {
        Err(error) if is_kinked && matches!(error.kind(), ErrorKind::NoConvergence { .. }) => {
            cross_all(
                model,
                start,
                (row, &stops),
                &precision.at_most(KINKED_ACCURACY),
                MAX_SUBINTERVALS,
                keep,
            )
        }
        outcome => outcome,
    }
}

/// Gives the prior at the last stop, and the subintervals on the way if they are to be kept. It tries at most
/// `tries` besides those that the stops call for.
fn cross_all(
    model: &WarpedModel<'_>,
    start: &GridPosterior,
    (row, stops): (&SharedRow, &[f64]),
    precision: &Precision,
    tries: usize,
    keep: bool,
) -> Result<(Arc<GridPrior>, Vec<Subinterval>)> {
    let (mut kept, mut needed) = (Vec::new(), 0);
    let (mut time, mut pieces, mut reached, mut next) = (0.0, 1_usize, None, 0);
    let mut failure = ErrorKind::Explodes;
    for _ in 0..tries + 4 * stops.len() {
        let end = if pieces == 1 {
            stops[next]
        } else {
            time + (stops[next] - time) / pieces as f64
        };
        let subinterval = match cross(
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
        let Some(subinterval) = subinterval else {
            pieces *= 2;
            if pieces > 16 * MAX_SUBINTERVALS {
                break;
            }
            continue;
        };
        let (prior, was_easy) = (
            subinterval.end.clone(),
            subinterval.sequences.len() < MAX_SEQUENCES - 1,
        );
        if keep {
            needed += subinterval.bytes();
            kept.push(subinterval);
        }
        if needed > SUBINTERVAL_BUDGET {
            let (quantity, limit) = ("the bytes kept between two rows", SUBINTERVAL_BUDGET);
            return Err(ErrorKind::TooLarge {
                quantity,
                needed,
                limit,
            }
            .into());
        }
        next += usize::from(pieces == 1);
        if next == stops.len() {
            return Ok((prior, kept));
        }
        reached = Some(unobserved(model, &prior, precision)?);
        (time, pieces) = (end, if was_easy { pieces / 2 } else { pieces - 1 }.max(1));
    }
    Err(failure.into())
}

impl StrangSequence {
    /// The sequence of so many steps, and the belief before its last step.
    fn new(
        model: &WarpedModel<'_>,
        (start, drift): (&GridPosterior, &LinearisedDrift),
        (from, to): (f64, f64),
        steps: usize,
        precision: &Precision,
    ) -> Result<(Self, GridPosterior)> {
        let length = (to - from) / steps as f64;
        let time = |k: usize| (from + (k as f64 - 0.5) * length).clamp(from, to);
        let step = |k| {
            TransitionStep::of_splitting(
                model,
                drift,
                (time(k), time(k + 1)),
                if k < steps { length } else { 0.0 },
            )
        };
        let stages = (0..=steps)
            .map(step)
            .collect::<Result<Vec<TransitionStep>>>()?;
        let mut priors = Vec::new();
        let mut take = |posterior: &GridPosterior, step: &TransitionStep| {
            let (prior, _) = predict(model, &[PredictionTerm::whole(posterior, step)], precision)?;
            priors.push(Arc::new(prior));
            unobserved(model, &priors[priors.len() - 1], precision)
        };
        let mut reached = take(start, &stages[0])?;
        for step in &stages[1..steps] {
            reached = take(&reached, step)?;
        }
        Ok((Self { stages, priors }, reached))
    }
}

/// One subinterval, or `None` if it is too long.
fn cross(
    model: &WarpedModel<'_>,
    start: &GridPosterior,
    row: &SharedRow,
    times: (f64, f64),
    precision: &Precision,
) -> Result<Option<Subinterval>> {
    let drift = linearise(model, start, row, times, precision)?;
    let (mut sequences, mut ends, mut moments) = (Vec::new(), Vec::new(), Vec::new());
    let (mut chart, mut last_change) = (None, f64::INFINITY);
    for steps in 1..=MAX_SEQUENCES {
        let (sequence, end) = StrangSequence::new(model, (start, &drift), times, steps, precision)?;
        moments.push(final_moments(
            model,
            &end,
            &sequence.stages[steps],
            &mut chart,
        )?);
        // No order can mend what a budget has spoiled.
        let wanted = CHANGE_ALLOWANCE * (-end.loosest().accuracy).exp() + 10.0 * start.rounding();
        sequences.push(sequence);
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
            let terms = coefficients(1, steps).zip(&ends).zip(&sequences);
            let sources: Vec<PredictionTerm<'_>> = terms
                .map(|((coefficient, posterior), sequence)| PredictionTerm {
                    coefficient,
                    posterior,
                    step: &sequence.stages[sequence.priors.len()],
                })
                .collect();
            let end = Arc::new(predict(model, &sources, precision)?.0);
            return Ok(Some(Subinterval { sequences, end }));
        }
        let projected = change * (0.5 * change / last_change).powi((MAX_SEQUENCES - steps) as i32);
        if !(projected <= wanted && change < LARGEST_CHANGE) {
            break;
        }
        last_change = change;
    }
    Ok(None)
}

/// The drift, linearised over the width that the belief will have.
fn linearise(
    model: &WarpedModel<'_>,
    start: &GridPosterior,
    row: &SharedRow,
    (from, to): (f64, f64),
    precision: &Precision,
) -> Result<LinearisedDrift> {
    let ((centre, sd), middle) = (start.rough_moments(), 0.5 * (from + to));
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
    LinearisedDrift::new(model, row, middle, centre, &widths, precision.accuracy)
}

/// The first three moments along each axis of `chart` after a sequence's last step. The first sequence fits the chart.
fn final_moments(
    model: &WarpedModel<'_>,
    end: &GridPosterior,
    step: &TransitionStep,
    chart: &mut Option<Chart>,
) -> Result<Matrix> {
    let nodes = end.nodes(model, &(end.spacing() * MOMENT_SPACING), Some(step))?;
    let mut states = end.integrand.states(&nodes.points);
    step.apply(model, &mut states)?;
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

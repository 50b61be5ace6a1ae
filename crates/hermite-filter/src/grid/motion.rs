//! From one row to the next, and back: one leap, or many for a nonlinear diffusion.

use std::sync::Arc;

use state_space::{ErrorKind, Model, Result, Stage};

use super::drift::Drift;
use super::integrand::{Future, Integrand, Message};
use super::leap::{KeptRow, Leap};
use super::posterior::Posterior;
use super::precision::Precision;
use super::prior::Prior;
use super::space::Vector;
use super::splitting::{Branch, Segment, coefficients, diffuse};
use super::transfer::{Source, predict, send_back};

/// The most bytes that a smoother keeps for the way between two rows.
const PASSAGE_BUDGET: usize = 1 << 29;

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
        let (prior, foresight) = predict(model, &[Source::whole(posterior, &leap)], precision)?;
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
        return Ok((vec![term(1.0, &leap, message)], foresight));
    }
    let segments = passage(model, earlier, row, precision)?;
    let between = |prior: &Arc<Prior>, future| {
        Posterior::new(
            model,
            Integrand::new(prior.clone(), None, future),
            precision,
        )
    };
    let mut future = Vec::new();
    for Segment { branches, end } in segments.iter().rev() {
        let at_end = (!future.is_empty())
            .then(|| between(end, std::mem::take(&mut future)))
            .transpose()?;
        let at_end = at_end.as_ref().unwrap_or(smoothed);
        let (last, _) = send_back(model, at_end, &branches[0].leaps[1], precision)?;
        for (Branch { leaps, priors }, coefficient) in
            branches.iter().zip(coefficients(1, branches.len()))
        {
            let mut message = last.clone();
            for (k, prior) in priors.iter().enumerate().rev() {
                let smoothed = between(prior, vec![term(1.0, &leaps[k + 1], message)])?;
                (message, _) = send_back(model, &smoothed, &leaps[k], precision)?;
            }
            future.push(term(coefficient, &leaps[0], message));
        }
    }
    Ok((future, Vector::repeat(1.0)))
}

fn term(coefficient: f64, leap: &Leap, message: Arc<Message>) -> Future {
    Future {
        coefficient,
        leap: leap.clone(),
        message,
    }
}

/// The segments of the way from a filtered belief to `row`.
fn passage(
    model: &dyn Model,
    earlier: &Integrand,
    row: &KeptRow,
    precision: &Precision,
) -> Result<Vec<Segment>> {
    let (mut segments, mut needed) = (Vec::new(), 0);
    let filtered = Posterior::new(model, earlier.clone(), precision)?;
    diffuse(model, &filtered, row, precision, &mut |segment| {
        needed += segment.bytes();
        segments.push(segment);
        if needed > PASSAGE_BUDGET {
            let (quantity, limit) = ("the bytes kept between two rows", PASSAGE_BUDGET);
            return Err(ErrorKind::TooLarge {
                quantity,
                needed,
                limit,
            }
            .into());
        }
        Ok(())
    })?;
    Ok(segments)
}

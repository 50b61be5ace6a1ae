//! A mixture as a saved belief, and back.

use state_space::{ErrorKind, Estimate, Result, SavedBelief, Series, StateLaw};

use crate::error::MergeError;
use crate::mixture::Mixture;
use crate::space::Space;
use crate::switching::square_root;

const TAIL_SHARES: &str = "tail_shares";
/// The error of merging in sds, and that of the log-likelihood.
const ERRORS: &str = "errors";

pub(crate) fn write(
    mixture: &Mixture,
    (merge_error, estimate): (MergeError, &Estimate),
    space: &Space,
) -> SavedBelief {
    let linear = space.linear.len();
    let component = |(at, &log_weight): (usize, &f64)| {
        let mut root = vec![0.0; space.states * linear];
        for (state, row) in space
            .linear
            .iter()
            .zip(square_root(mixture.gaussian(at, linear).1, linear).chunks(linear))
        {
            root[state * linear..][..linear].copy_from_slice(row);
        }
        let mean = mixture.select(&[at]).centres(space);
        (
            log_weight,
            StateLaw::Gaussian {
                mean,
                root,
                diffuse: Vec::new(),
            },
        )
    };
    let law = match linear {
        0 => StateLaw::Points {
            states: mixture.centres(space),
            log_weights: mixture.log_weights.clone(),
        },
        _ => StateLaw::Mixture(
            mixture
                .log_weights
                .iter()
                .enumerate()
                .map(component)
                .collect(),
        ),
    };
    SavedBelief::new(Some(law), Series::new())
        .with_hint(TAIL_SHARES, mixture.tail_shares.clone())
        .with_hint(
            ERRORS,
            [
                merge_error.gap,
                estimate.log_likelihood_error().unwrap_or(0.0),
            ],
        )
}

/// The saved law, if there is one.
pub(crate) fn read(saved: &SavedBelief, space: &Space) -> Result<Option<Mixture>> {
    let Some(law) = saved.law() else {
        return Ok(None);
    };
    law.check(space.states)?;
    let mut mixture = Mixture::default();
    let mut add = |log_weight: f64, mean: &[f64], root: &[f64]| -> Result<()> {
        let problem = "has a value that a regime or a count of this model cannot have";
        mixture.keys.push(
            space
                .encode(mean)
                .ok_or(ErrorKind::BadSavedBelief { problem })?,
        );
        mixture.log_weights.push(log_weight);
        let (width, linear) = (root.len() / space.states, || space.linear.iter());
        let row = |state: &usize| &root[state * width..][..width];
        mixture.moments.extend(linear().map(|&state| mean[state]));
        mixture.moments.extend(
            linear().flat_map(|i| linear().map(move |j| kalman_core::dense::dot(row(i), row(j)))),
        );
        Ok(())
    };
    match law {
        StateLaw::Points {
            states,
            log_weights,
        } if space.linear.is_empty() => {
            for (at, &log_weight) in log_weights.iter().enumerate() {
                let point: Vec<f64> = states[at..]
                    .iter()
                    .copied()
                    .step_by(log_weights.len())
                    .collect();
                add(log_weight, &point, &[])?;
            }
        }
        StateLaw::Mixture(parts) if !space.linear.is_empty() => {
            for (log_weight, part) in parts {
                match part {
                    StateLaw::Gaussian {
                        mean,
                        root,
                        diffuse,
                    } if diffuse.is_empty() => add(*log_weight, mean, root)?,
                    _ => return Err(part.unsupported()),
                }
            }
        }
        _ => return Err(law.unsupported()),
    }
    if space.count.is_some() {
        let shares = saved.hint(TAIL_SHARES).unwrap_or_default();
        let share = |at: usize| shares.get(at).map_or(0.0, |share| share.abs().min(1.0));
        mixture.tail_shares = (0..mixture.len()).map(share).collect();
    }
    let mut order: Vec<usize> = (0..mixture.len())
        .filter(|&at| mixture.log_weights[at].is_finite())
        .collect();
    order.sort_by_key(|&at| mixture.keys[at]);
    let mut mixture = mixture.select(&order);
    mixture.normalise();
    Ok(Some(mixture))
}

/// The error of merging in sds, and that of the log-likelihood.
pub(crate) fn errors(saved: &SavedBelief) -> [f64; 2] {
    let errors = saved.hint(ERRORS).unwrap_or_default();
    [0, 1].map(|at| {
        errors
            .get(at)
            .filter(|error| error.is_finite())
            .map_or(0.0, |error| error.abs())
    })
}

//! Replays a stored certificate against a model.

use std::fmt;

use estimation_algebra::{Certificate, Rejection, Verdict};
use model_file::ModelFile;
use serde::Serialize;

use super::algebra::algebra_of;

/// What a certificate was found to prove.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Verified {
    /// The verdict on the model's estimation algebra.
    pub verdict: Verdict,
    /// The number of steps that were replayed.
    pub steps: usize,
}

/// Checks the certificate in `text`, with no search.
pub fn verify(model: &ModelFile, text: &str) -> Result<Verified, Rejection> {
    let certificate = Certificate::from_json(text)?;
    let algebra = algebra_of(model).map_err(|_| Rejection::OtherModel)?;
    Ok(Verified {
        verdict: certificate.check(&algebra)?,
        steps: certificate.step_count(),
    })
}

impl fmt::Display for Verified {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { verdict, steps } = self;
        writeln!(
            formatter,
            "All {steps} steps hold, and prove the verdict `{verdict}`."
        )
    }
}

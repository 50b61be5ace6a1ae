//! The likelihood of a whole series, which can use later rows to place earlier particles.

use state_space::{ErrorKind, Estimate, Filter, Result, Row, Series, Warning};

use crate::ParticleFilter;
use crate::laplace::{Approximation, Guess, checked_rows};

/// The share of draws that a twist by many rows leaves alone. Each row loses about that share of its sample.
pub(crate) const UNTWISTED: f64 = 0.02;

/// The log-likelihood of a series.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct SeriesLikelihood {
    /// The log-likelihood.
    pub value: f64,
    /// Its standard error, if the method can tell.
    pub error: Option<f64>,
    /// Each row's part of it. Where later rows were used, the split is the Laplace approximation's.
    pub terms: Vec<f64>,
    /// The first reason to doubt it, with the position of its row.
    pub warning: Option<(usize, Warning)>,
}

pub(crate) fn collect_rows<'a>(rows: impl IntoIterator<Item = Row<'a>>) -> Series {
    let mut series = Series::new();
    rows.into_iter().for_each(|row| series.push(&row));
    series
}

impl ParticleFilter<'_> {
    /// The log-likelihood by particles twisted with the Laplace approximation of the whole series, whatever the
    /// filter's proposal. Where the posterior has one mode, its variance is far below any filter's.
    ///
    /// It takes the models of [`LaplaceFilter`](crate::LaplaceFilter), and restarts the filter.
    pub fn twisted_log_likelihood(&mut self, series: &Series) -> Result<SeriesLikelihood> {
        if self.has_given_start() {
            return Err(ErrorKind::Unsupported {
                requirement: "the model's own start",
            }
            .into());
        }
        self.reset();
        let rows = checked_rows(self.model.layout(), series)?;
        let approximation = self.approximate(&self.current, &rows, Guess::Filtered)?;
        let mut total = self.pass(&rows, Some(&approximation), |_| {})?;
        total.split_as(&approximation)?;
        Ok(total)
    }

    /// Steps on through `rows`, which are those of `twist` if there is one, and shows `visit` each estimate.
    pub(crate) fn pass(
        &mut self,
        rows: &[Row<'_>],
        twist: Option<&Approximation>,
        mut visit: impl FnMut(&Estimate),
    ) -> Result<SeriesLikelihood> {
        let mut total = SeriesLikelihood {
            error: Some(0.0),
            ..SeriesLikelihood::default()
        };
        for (position, row) in rows.iter().enumerate() {
            visit(self.step_with(row, twist.map(|twist| twist.twist(position, UNTWISTED)))?);
            let cloud = &self.current.cloud;
            total.terms.push(cloud.estimate.log_likelihood());
            (total.value, total.error) = (
                cloud.health.log_likelihood,
                cloud.estimate.log_likelihood_error(),
            );
            // Harm to a mean that leaves the likelihood its error is no cause to doubt that.
            if total.warning.is_none() && total.error.is_none() {
                total.warning = cloud
                    .estimate
                    .warning()
                    .map(|warning| (position, warning.clone()));
            }
        }
        Ok(total)
    }
}

impl SeriesLikelihood {
    /// A twisted pass counts the whole approximation at its first row. This spreads it over the rows.
    pub(crate) fn split_as(&mut self, approximation: &Approximation) -> Result<()> {
        (self.terms.iter_mut().zip(approximation.terms()?)).for_each(|(term, part)| *term += part);
        self.terms
            .iter_mut()
            .take(1)
            .for_each(|first| *first -= approximation.log_likelihood);
        Ok(())
    }
}

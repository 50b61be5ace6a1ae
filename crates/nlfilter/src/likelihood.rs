//! The log-likelihood of a table, for a caller that asks at many values of the parameters.

use model_file::ModelFile;
use state_space::Series;

use crate::methods::{Choice, Chosen, Limits, Outputs, Warm};
use crate::table::{Dataset, Reader, Rows, Schema, Table};
use crate::{Error, Failure, Observer, Result};

/// A table that has been read and a method that has been chosen, so that a call costs only its pass.
///
/// ```
/// let nile = nlfilter::examples::find("nile")?;
/// let likelihood = nlfilter::Likelihood::new(&nile.load_model()?, nile.table(), &Default::default(), &())?;
/// assert!(likelihood.at([("r", 15_000.0)], &())? > likelihood.at([("r", 1_000.0)], &())?);
/// # Ok::<(), nlfilter::Error>(())
/// ```
pub struct Likelihood {
    model: ModelFile,
    method: Choice,
    chosen: Chosen,
    dataset: Dataset,
    series: Vec<Series>,
}

impl Likelihood {
    /// Reads `table`. Its series share the parameters, so a fault in any of them is an error.
    pub fn new(
        model: &ModelFile,
        table: Table,
        method: &Choice,
        observer: &dyn Observer,
    ) -> Result<Self> {
        let mut reader = Reader::open(table, Schema::of(model))?;
        let model = reader.adapt(model, observer)?;
        let mut dataset = Dataset::read(reader, observer)?;
        let faults = dataset.take_faults().into_iter().enumerate();
        let series = faults
            .map(|(series, fault)| Ok(fault.and(Rows::new(&model, &dataset, series))?.series));
        let series: Vec<Series> = series.collect::<Result<_>>()?;
        let chosen = method.resolve(&model, Outputs::default())?;
        Ok(Self {
            chosen: chosen.settled_on(&model, series.iter()),
            series,
            method: method.clone(),
            model,
            dataset,
        })
    }

    /// The sum over all series, with these parameters in place of the model's own.
    pub fn at<N: AsRef<str>>(
        &self,
        values: impl IntoIterator<Item = (N, f64)>,
        observer: &dyn Observer,
    ) -> Result<f64> {
        let model = self.model.with_values(values)?;
        self.total(&model, &self.chosen, observer).or_else(|error| {
            // Other values may make a model of another kind, as when a term is no longer zero.
            if matches!(error, Error::Cancelled) || self.chosen.method.check(&model).is_ok() {
                return Err(error);
            }
            self.total(
                &model,
                &self.method.resolve(&model, Outputs::default())?,
                observer,
            )
        })
    }

    fn total(&self, model: &ModelFile, chosen: &Chosen, observer: &dyn Observer) -> Result<f64> {
        let mut sum = 0.0;
        for (number, series) in self.series.iter().enumerate() {
            observer.check()?;
            let place = |row: usize| self.dataset.place(number, row.min(series.len() - 1));
            let total = chosen.total(model, series, &mut Warm::default(), &Limits::default());
            let total =
                total.map_err(|cause| match cause.downcast_ref::<state_space::Error>() {
                    Some(error) if error.row().is_some() => {
                        place(error.row().unwrap_or(0)).failure(model, error.clone())
                    }
                    _ => Failure::new(
                        model,
                        &format_args!("{} cannot start", chosen.name()),
                        cause,
                    ),
                })?;
            if let Some((row, warning)) = &total.warning {
                observer.warning(&format_args!("{}: {warning}", place(*row)));
            }
            sum += total.log_likelihood;
        }
        Ok(sum)
    }
}

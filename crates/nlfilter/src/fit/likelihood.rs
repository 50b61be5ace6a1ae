//! The likelihood of some series, as a function of the free parameters' values.

use model_file::ModelFile;
use rayon::prelude::*;

use super::axis::{Axis, model_at};
use crate::methods::{self, Chosen, Limits, MethodError, Total, Warm};
use crate::table::Rows;
use crate::{Error, Observer, Result};

/// One pass over the data.
#[derive(Clone, Default)]
pub(crate) struct Evaluation {
    pub total: f64,
    /// How far the total may be from the exact one. For a random total, its standard error.
    pub error: Option<f64>,
    /// Each row's part of the total, series by series.
    pub terms: Vec<f64>,
    pub warning: Option<String>,
    /// The cost in roughly nanoseconds, counted and so repeatable.
    pub work: u64,
    /// For each series, what speeds up a pass at nearby values.
    pub warm: Vec<Warm>,
}

/// How a pass may be shortened.
#[derive(Clone, Copy, Default)]
pub(crate) struct Request<'a> {
    /// A pass at nearby values.
    pub near: Option<&'a Evaluation>,
    /// Give up once the rows so far are this many nats less likely than they were in `near`.
    pub slack: Option<f64>,
    /// Give up past this much work.
    pub work: Option<u64>,
    /// Random totals with different numbers here are independent.
    pub replicate: u64,
}

pub(crate) trait Likelihood: Sync {
    fn evaluate(&self, values: &[f64], request: Request<'_>) -> Result<Evaluation>;
}

/// A method's likelihood of series that share their parameters.
#[derive(Clone)]
pub(crate) struct Filtered<'a> {
    pub model: &'a ModelFile,
    pub axes: &'a [Axis],
    pub series: &'a [Rows<'a>],
    pub chosen: Chosen,
    pub observer: &'a dyn Observer,
}

impl Filtered<'_> {
    pub(crate) fn is_random(&self) -> bool {
        !self.chosen.method.about().is_deterministic
    }

    pub(crate) fn rows(&self) -> u64 {
        (self.series.iter().map(|rows| rows.series.len() as u64)).sum()
    }

    /// The same likelihood by another method, if that takes the model.
    pub(crate) fn by_method(&self, name: &str) -> Option<Self> {
        let method = methods::find(name).ok()?;
        method.check(self.model).ok()?;
        Some(Self {
            chosen: Chosen::new(method, Default::default()),
            ..self.clone()
        })
    }

    /// The same likelihood by the first method of `auto`'s plan, if that serves the whole model.
    pub(crate) fn by_first_choice(&self) -> Option<Self> {
        (!self.chosen.is_split()).then(|| Self {
            chosen: Chosen::new(self.chosen.method, self.chosen.settings.clone()),
            ..self.clone()
        })
    }

    /// The same likelihood with `auto`'s method fixed by a trial at `position`, so that it is one function.
    pub(crate) fn settled_at(&self, position: &[f64]) -> Result<Self> {
        let model = model_at(
            self.model,
            self.axes,
            &super::axis::values(self.axes, position),
        )?;
        let series = self.series.iter().map(|rows| &rows.series);
        Ok(Self {
            chosen: self.chosen.settled_on(&model, series),
            ..self.clone()
        })
    }

    /// The same likelihood to a looser tolerance, if the method has one and it is tighter.
    pub(crate) fn loosened(&self, tolerance: f64) -> Option<Self> {
        let mut chosen = self.chosen.clone();
        let option = option_of(&chosen, "tolerance").filter(|_| !self.is_random())?;
        if chosen.settings.number(option) >= Some(tolerance) {
            return None;
        }
        (chosen.settings.set(option, &tolerance.to_string())).ok()?;
        Some(Self {
            chosen,
            ..self.clone()
        })
    }

    /// The work of a Kalman filter, which stands for that of a method that does not count its own.
    fn work_per_row(&self) -> u64 {
        let states = state_space::Model::layout(self.model).states().len() as u64;
        200 + 2 * states.pow(3)
    }

    /// Passes over series number `index`, whose terms start at `first` among all.
    fn total(
        &self,
        model: &ModelFile,
        (index, first): (usize, usize),
        request: Request<'_>,
    ) -> Result<(Total, Warm)> {
        self.observer.check()?;
        let rows = &self.series[index];
        let near = request.near.and_then(|near| near.warm.get(index));
        let mut warm = near.cloned().unwrap_or_default();
        let floor = request.near.zip(request.slack).map(|(near, slack)| {
            let terms = near.terms.iter().skip(first).take(rows.series.len());
            let running_sum = |sum: &mut f64, term: &f64| {
                *sum += term;
                Some(*sum)
            };
            terms.scan(-slack, running_sum).collect::<Vec<f64>>()
        });
        let limits = Limits {
            floor: floor.as_deref(),
            work: request.work,
        };
        let seeded = self.seeded(request.replicate, index)?;
        let chosen = seeded.as_ref().unwrap_or(&self.chosen);
        match chosen.total(model, &rows.series, &mut warm, &limits) {
            Ok(total) => Ok((total, warm)),
            Err(cause) => Err(self.failure(model, rows, cause)),
        }
    }

    /// The method with a seed of its own for each replicate and series. The first has the user's.
    fn seeded(&self, replicate: u64, series: usize) -> Result<Option<Chosen>> {
        let Some(option) = option_of(&self.chosen, "seed") else {
            return Ok(None);
        };
        let mut chosen = self.chosen.clone();
        let number = (replicate.wrapping_mul(self.series.len() as u64)).wrapping_add(series as u64);
        // The golden ratio's multiples keep the runs of neighbouring seeds apart.
        let offset = number.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let seed = (chosen.settings.whole(option).unwrap_or(0)).wrapping_add(offset);
        chosen.settings.set(option, &seed.to_string())?;
        Ok(Some(chosen))
    }

    fn failure(&self, model: &ModelFile, rows: &Rows<'_>, cause: MethodError) -> Error {
        let error = cause.downcast_ref::<state_space::Error>();
        let row = error.and_then(|error| error.row().filter(|&row| row < rows.series.len()));
        match error.zip(row) {
            Some((error, row)) => rows.place(row).failure(model, error.clone()).into(),
            None => {
                let context = format!("{} gives no likelihood", self.chosen.name());
                crate::Failure::new(model, &context, cause).into()
            }
        }
    }
}

fn option_of(chosen: &Chosen, name: &str) -> Option<&'static methods::MethodOption> {
    (chosen.method.about().options.iter()).find(|option| option.name == name)
}

impl Likelihood for Filtered<'_> {
    fn evaluate(&self, values: &[f64], request: Request<'_>) -> Result<Evaluation> {
        let model = model_at(self.model, self.axes, values)?;
        let firsts = self.series.iter().scan(0, |next, rows| {
            Some(std::mem::replace(next, *next + rows.series.len()))
        });
        let firsts: Vec<usize> = firsts.collect();
        let pass = |series| self.total(&model, series, request);
        let totals: Vec<_> = match firsts.len() {
            1 => vec![pass((0, 0))],
            _ => firsts.into_par_iter().enumerate().map(pass).collect(),
        };
        let mut sum = Evaluation {
            error: Some(0.0),
            ..Evaluation::default()
        };
        for (rows, total) in self.series.iter().zip(totals) {
            let (total, warm) = total?;
            sum.total += total.log_likelihood;
            sum.error = add_errors(sum.error, total.error, self.is_random());
            sum.terms.extend(total.terms);
            sum.work += match total.work {
                0 => self.work_per_row() * rows.series.len() as u64,
                counted => counted,
            };
            sum.warm.push(warm);
            if let (None, Some((row, warning))) = (&sum.warning, total.warning) {
                sum.warning = Some(format!("{}: {warning}", rows.place(row)));
            }
        }
        Ok(sum)
    }
}

/// Bounds add, and independent standard errors add in squares.
pub(super) fn add_errors(first: Option<f64>, second: Option<f64>, is_random: bool) -> Option<f64> {
    let (first, second) = first.zip(second)?;
    Some(match is_random {
        true => first.hypot(second),
        false => first + second,
    })
}

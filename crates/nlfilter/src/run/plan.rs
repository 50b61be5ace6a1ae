//! What every series of a run has in common: the model, the method and the columns.

use model_file::ModelFile;
use state_space::Model;

use super::columns::Columns;
use super::mixture::Ladder;
use super::sketch::Subject;
use super::{MAX_FORECAST_ROWS, RunOptions};
use crate::methods::{Choice, Chosen, Outputs};
use crate::{Draws, Error, Result};

/// What a run makes besides its table of estimates.
#[derive(Clone, Copy, Default)]
pub(super) struct Extras {
    pub density: bool,
    pub plot: bool,
    pub residual_plot: bool,
    pub belief: bool,
}

pub(super) struct Plan {
    /// The model as it was given, and as it is filtered: able to take the table's censored cells.
    pub given_model: ModelFile,
    pub model: ModelFile,
    pub options: RunOptions,
    pub chosen: Chosen,
    pub columns: Columns,
    pub extras: Extras,
    /// What the pictures show.
    pub subjects: Vec<Subject>,
}

impl Extras {
    /// Whether any picture is drawn.
    pub(super) fn draws(self) -> bool {
        self.plot || self.residual_plot
    }
}

impl Plan {
    pub(super) fn new(
        [given_model, model]: [&ModelFile; 2],
        options: &RunOptions,
        by: Option<&str>,
        extras: Extras,
    ) -> Result<Self> {
        check(options, by, extras)?;
        let mut options = options.clone();
        options.residuals |= extras.residual_plot;
        let columns = Columns::new(model, &options, by)?;
        let wanted = Outputs {
            smoothing: options.smooth,
            quantiles: !options.quantiles.is_empty(),
            density: extras.density,
            expectations: !options.expectations.is_empty()
                || options.forecast.is_some()
                || options.residuals,
        };
        let mut chosen = options.method.resolve(model, wanted)?;
        if let Some(saved) = &options.resume {
            saved.check_model(given_model)?;
            let (then, now) = (saved.method()?, chosen.name());
            if then != now && !options.method.is_auto() {
                return Err(
                    saved.refusal(format_args!("it was saved by the method {then}, not {now}"))
                );
            }
            if then != now {
                let mut method = Choice::new(then)?;
                method.settings = options.method.settings.clone();
                chosen = method.resolve(model, wanted)?;
            }
        }
        if let Some(draws) = &options.draws {
            (chosen.notes).push(format!(
                "the estimates are averaged over {} draws of the parameters",
                draws.count()
            ));
        }
        Ok(Self {
            subjects: Subject::chosen(model, &options)?,
            given_model: given_model.clone(),
            model: model.clone(),
            options,
            chosen,
            columns,
            extras,
        })
    }

    /// The plan for one draw of the parameters, which gives a table of quantiles in place of those asked for.
    pub(super) fn of_draw(&self, draws: &Draws, draw: usize) -> Result<Self> {
        let mut options = RunOptions {
            draws: None,
            ..self.options.clone()
        };
        if !options.quantiles.is_empty() {
            options.quantiles = Ladder::for_draws(draws.count()).probabilities(draw);
        }
        Self::new(
            [&draws.model(&self.model, draw)?; 2],
            &options,
            None,
            Extras::default(),
        )
    }

    /// Whether readings feed back into the rows of the forecast.
    pub(super) fn simulates_forecast(&self) -> bool {
        self.options.forecast > Some(0) && self.model.layout().has_feedback()
    }

    /// Whether a simulated forecast needs joint draws of the state that only the smoother can give.
    pub(super) fn draws_from_smoother(&self) -> bool {
        self.simulates_forecast()
            && self.model.layout().states().len() > 1
            && !self.chosen.method.about().is_gaussian
    }
}

/// Refuses options that are out of range, or do not suit each other.
pub(super) fn check(options: &RunOptions, by: Option<&str>, extras: Extras) -> Result<()> {
    let pauses = extras.belief || options.resume.is_some();
    let conflicts = [
        (
            pauses && by.is_some(),
            "a saved belief is of one series, so it cannot go with --by",
        ),
        (
            pauses && options.draws.is_some(),
            "a saved belief is for one value of each parameter, so it cannot go with --draws",
        ),
        (
            options.resume.is_some() && options.smooth,
            "--smooth needs the whole series, so it cannot go with --resume",
        ),
        (
            extras.density && options.draws.is_some(),
            "--density cannot go with --draws: ask for --quantiles",
        ),
    ];
    if let Some((_, rule)) = conflicts.into_iter().find(|(holds, _)| *holds) {
        return Err(Error::Usage { rule });
    }
    let bad = |option, expected, value: f64| {
        Err(Error::BadOption {
            option,
            expected,
            value: value.to_string(),
        })
    };
    if let Some(&probability) = (options.quantiles.iter()).find(|&&p| !(p > 0.0 && p < 1.0)) {
        return bad("quantiles", "strictly between 0 and 1", probability);
    }
    if let Some(step) = (options.forecast_step).filter(|step| !(*step > 0.0 && step.is_finite())) {
        return bad("dt", "a positive number", step);
    }
    match options.forecast {
        Some(rows) if rows > MAX_FORECAST_ROWS => {
            bad("forecast", "at most ten million", rows as f64)
        }
        _ => Ok(()),
    }
}

//! The Laplace approximation as a filter, a smoother and a likelihood.

mod approximation;
mod quadratic;
mod step;

use std::sync::Arc;

pub(crate) use approximation::{Approximation, Guess, ROUGH, Segment, Solver};
use nalgebra::DMatrix;
pub(crate) use quadratic::Quadratic;
use sde_sim::Stepping;
use state_space::{
    Belief, ErrorKind, Estimate, Features, Filter, Form, Gaussian, Generator, Layout, Model, Paths,
    Result, Row, SavedBelief, Series, Smoother, Stage, StateLaw, Warning,
};

use crate::SeriesLikelihood;

use crate::twist::Twister;

const FEATURES: Features = Features::GENERAL_SENSORS.union(Features::GENERAL_STATE_LAWS);
/// The rise left in a search whose likelihood must be smooth. It leaves the path about 1e-7 sds off.
const TIGHT: f64 = 1e-14;
/// The same for a filtered estimate.
const CLOSE: f64 = 1e-8;
/// The most rows that a step revisits, and the most arithmetic that they may take. Both are speed settings.
const LONGEST_WINDOW: usize = 24;
const WINDOW_WORK: usize = 1_000_000;
const UNSETTLED: Warning = Warning::NoBound {
    cause: "the search for the most likely path did not reach a maximum",
};

/// Refuses a model that has no Laplace approximation.
pub(crate) fn check(layout: &Layout) -> Result<()> {
    layout.check_features(FEATURES)?;
    for (id, entry) in Stage::ALL
        .into_iter()
        .flat_map(|stage| layout.entries_with_ids(stage))
    {
        let requirement = match (id.stage, entry.form()) {
            (Stage::Observation, Form::Exact) => "noise in every observation",
            (Stage::Observation, _) => continue,
            (_, Form::Draw(law)) if law.has_atoms() => "states with continuous laws",
            _ => continue,
        };
        return Err(layout.error_in(id, ErrorKind::Unsupported { requirement }));
    }
    Ok(())
}

/// Checks the rows of a whole series.
pub(crate) fn checked_rows<'a>(layout: &Layout, series: &'a Series) -> Result<Vec<Row<'a>>> {
    let checked = series.rows().enumerate().map(|(position, row)| {
        let stage = if position == 0 {
            Stage::Initial
        } else {
            Stage::Transition
        };
        layout
            .check_row_accepting(&row, stage, FEATURES)
            .map(|()| row)
    });
    checked.collect()
}

/// The Gaussian around the most likely path, for smooth models of any size.
///
/// Each step searches again over the last 24 rows, or fewer if the model is large. Smoothing searches over all
/// of them. A mean is that path's value. The method keeps one mode, and cannot tell its own error.
#[derive(Clone)]
pub struct LaplaceFilter<'m> {
    model: Arc<dyn Model + 'm>,
    window: Approximation,
    /// The rows of the window, or all rows if they are kept for smoothing.
    rows: Series,
    keeps_rows: bool,
    /// The log-likelihood of the rows before the window, and of all rows.
    absorbed: f64,
    total: f64,
    belief: Option<Gaussian>,
}

impl std::fmt::Debug for LaplaceFilter<'_> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        (formatter
            .debug_struct("LaplaceFilter")
            .field("belief", &self.belief))
        .finish_non_exhaustive()
    }
}

fn belief_at(segment: &Segment, is_settled: bool) -> Gaussian {
    let mut estimate = Estimate::new(segment.mean.len());
    let (mean, covariance) = estimate.moments_mut();
    mean.copy_from_slice(segment.mean.as_slice());
    covariance.copy_from_slice(segment.covariance.as_slice());
    estimate.set_warning((!is_settled).then_some(UNSETTLED));
    estimate.into()
}

impl<'m> LaplaceFilter<'m> {
    /// A filter before its first row. It refuses discrete states and observations without noise.
    pub fn new(model: impl Model + 'm) -> Result<Self> {
        check(model.layout())?;
        Ok(Self {
            window: Approximation::new(model.layout().states().len()),
            model: Arc::new(model),
            rows: Series::new(),
            keeps_rows: false,
            absorbed: 0.0,
            total: 0.0,
            belief: None,
        })
    }

    /// Keeps every row, as smoothing needs. This restarts the filter.
    #[must_use]
    pub fn with_history(mut self) -> Self {
        self.reset();
        Self {
            keeps_rows: true,
            ..self
        }
    }

    /// The Laplace approximation of a series' log-likelihood, which is smooth in the model's parameters.
    pub fn log_likelihood(&self, series: &Series) -> Result<SeriesLikelihood> {
        let whole = self.solve(series)?;
        Ok(SeriesLikelihood {
            value: whole.log_likelihood,
            error: None,
            terms: whole.terms()?,
            warning: (!whole.is_settled).then_some((0, UNSETTLED)),
        })
    }

    fn solver(&self) -> Solver<'_> {
        Solver::new(&*self.model, Stepping::default())
    }

    fn solve(&self, series: &Series) -> Result<Approximation> {
        let layout = self.model.layout();
        let (start, rows) = (
            Approximation::new(layout.states().len()),
            checked_rows(layout, series)?,
        );
        self.solver().solve(start, &rows, Guess::Filtered, TIGHT)
    }

    fn history(&self) -> Result<&Series> {
        let quantity = "smoothed estimates unless it is made `with_history`, and not resumed";
        Ok(self
            .keeps_rows
            .then_some(&self.rows)
            .ok_or(ErrorKind::Unavailable { quantity })?)
    }

    fn window_rows(&self) -> impl Iterator<Item = Row<'_>> {
        (self.rows.len() - self.window.segments.len()..self.rows.len()).map(|at| self.rows.row(at))
    }

    fn follow(&self, row: &Row<'_>) -> Result<Approximation> {
        let is_first = self.window.prior().is_none() && self.window.segments.is_empty();
        let stage = if is_first {
            Stage::Initial
        } else {
            Stage::Transition
        };
        self.model
            .layout()
            .check_row_accepting(row, stage, FEATURES)?;
        row.check_follows(self.rows.rows().next_back().map(|last| last.time()))?;
        self.solver().follow(&self.window, row, Guess::Filtered)
    }

    /// The window that ends at `row`, and the log-likelihood before it.
    fn advance(&self, row: &Row<'_>) -> Result<(Approximation, f64)> {
        let (mut window, mut absorbed) = (self.window.clone(), self.absorbed);
        window.segments.append(&mut self.follow(row)?.segments);
        let cube = self.model.layout().states().len().pow(3);
        let work = |window: &Approximation| {
            window
                .segments
                .iter()
                .map(|it| cube * it.steps.len())
                .sum::<usize>()
        };
        while window.segments.len() > 2
            && (window.segments.len() > LONGEST_WINDOW || work(&window) > WINDOW_WORK)
        {
            absorbed += window.absorb_first()?;
        }
        let rows: Vec<Row<'_>> = self.window_rows().chain([*row]).collect();
        let rows = &rows[rows.len() - window.segments.len()..];
        self.solver().search(&mut window, rows, CLOSE)?;
        Ok((window, absorbed))
    }
}

impl Filter for LaplaceFilter<'_> {
    fn step(&mut self, row: &Row<'_>) -> Result<&Estimate> {
        (self.window, self.absorbed) = self
            .advance(row)
            .map_err(|error| error.at_row(row.index()))?;
        self.rows.push(row);
        if !self.keeps_rows && self.rows.len() > 2 * LONGEST_WINDOW {
            self.rows = crate::series::collect_rows(self.window_rows());
        }
        let last = self.window.segments.len() - 1;
        let belief = self.belief.insert(belief_at(
            &self.window.segments[last],
            self.window.is_settled,
        ));
        if row.is_observed() {
            let before =
                std::mem::replace(&mut self.total, self.absorbed + self.window.log_likelihood);
            belief
                .estimate_mut()
                .set_log_likelihood(self.total - before);
        }
        Ok(belief.estimate())
    }

    fn predict(&mut self, row: &Row<'_>) -> Result<Box<dyn Belief + '_>> {
        let unobserved = vec![None; row.observations().len()];
        let single = (self.follow(&row.with_observations(&unobserved)))
            .map_err(|error| error.at_row(row.index()))?;
        Ok(Box::new(belief_at(
            &single.segments[0],
            self.window.is_settled,
        )))
    }

    fn belief(&self) -> Option<Box<dyn Belief + '_>> {
        Some(Box::new(self.belief.clone()?))
    }

    fn reset(&mut self) {
        self.window = Approximation::new(self.model.layout().states().len());
        self.rows.truncate(0);
        (self.absorbed, self.total, self.belief) = (0.0, 0.0, None);
    }

    fn save(&self) -> Result<SavedBelief> {
        let law = self.window.prior().map(|(mean, root)| StateLaw::Gaussian {
            mean: mean.as_slice().to_vec(),
            root: root.transpose().as_slice().to_vec(),
            diffuse: Vec::new(),
        });
        Ok(SavedBelief::new(
            law,
            crate::series::collect_rows(self.window_rows()),
        ))
    }

    fn resume(&mut self, saved: &SavedBelief) -> Result<()> {
        let n = self.model.layout().states().len();
        self.reset();
        if let Some(law) = saved.law() {
            law.check(n)?;
            let StateLaw::Gaussian {
                mean,
                root,
                diffuse,
            } = law
            else {
                return Err(law.unsupported());
            };
            if !diffuse.is_empty() {
                return Err(law.unsupported());
            }
            let root = DMatrix::from_row_slice(n, root.len() / n, root);
            self.window = Approximation::after(mean, (&root * root.transpose()).as_slice())?;
            self.keeps_rows = false;
        }
        saved.replay(self)
    }
}

impl Smoother for LaplaceFilter<'_> {
    fn smooth(&mut self, visit: &mut dyn FnMut(usize, &dyn Belief) -> Result<()>) -> Result<()> {
        let whole = self.solve(self.history()?)?;
        let mut segments = whole.segments.iter().enumerate().rev();
        segments.try_for_each(|(position, it)| visit(position, &belief_at(it, whole.is_settled)))
    }

    /// Runs the model forwards with its noise drawn from the approximation.
    fn draw_paths(&mut self, count: usize, rng: &mut Generator) -> Result<Paths> {
        let (series, n) = (self.history()?, self.model.layout().states().len());
        let (whole, mut paths) = (self.solve(series)?, Paths::new(series.len(), n, count));
        let (mut twister, mut states, mut unused) =
            (Twister::default(), vec![0.0; n * count], vec![0.0; count]);
        for (position, segment) in whole.segments.iter().enumerate().filter(|_| count > 0) {
            let row = &series.row(position);
            twister.draw(
                (&*self.model, row),
                (segment, 0.0),
                &mut states,
                &mut unused,
                rng,
            );
            if !crate::sums::all_finite(&states) {
                let quantity = "a path drawn from the approximation";
                return Err(
                    state_space::Error::from(ErrorKind::NotFinite { quantity }).at_row(row.index())
                );
            }
            paths.at_mut(position).copy_from_slice(&states);
        }
        if !whole.is_settled {
            paths.set_warning(UNSETTLED);
        }
        Ok(paths)
    }
}

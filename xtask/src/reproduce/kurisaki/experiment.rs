//! Every filter's integrated squared error on simulated paths.

use asymptotic_filter::{SquaredErrors, Trials};
use model_file::ModelFile;
use rayon::prelude::*;
use state_space::Result;

use super::{DAMPING, DT, STEPS, added_filters, average, means, papers_filter, peak, squared_gap};

/// The values of r that are tried. The last is no damping.
#[rustfmt::skip]
pub(super) const DAMPINGS: [f64; 12] =
    [0.0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.8, f64::INFINITY];

/// One filter's figures on one path.
#[derive(Clone, Copy)]
struct Score {
    error: f64,
    /// The mean square of the gap to the exact filter.
    squared_gap: f64,
}

struct Outcome {
    /// The errors of the paper's filter, by order and then by damping.
    papers: Vec<SquaredErrors>,
    /// The added filters, then the paper's at order 2 with its best damping.
    scores: Vec<Score>,
}

pub(super) struct Experiment(Vec<Outcome>);

/// The path of a seed. The paper's filter and the added ones see the same.
pub(super) fn trials(seed: usize) -> Result<Trials> {
    Ok(Trials::new(1, STEPS, DT)?.with_seed(seed as u64))
}

impl Experiment {
    /// Runs the paper's filter on so many `paths`, and the others on the first `shared` of them.
    pub(crate) fn run(model: &ModelFile, paths: usize, shared: usize) -> Result<Self> {
        let on_path = |seed| {
            let (trials, mut filter) = (trials(seed)?, papers_filter(model, 2)?);
            let papers = trials.squared_errors(&mut filter, &DAMPINGS)?;
            let scores = if seed < shared {
                scores(model, trials)?
            } else {
                Vec::new()
            };
            Ok(Outcome { papers, scores })
        };
        let outcomes = (0..paths).into_par_iter().with_max_len(1).map(on_path);
        outcomes.collect::<Result<_>>().map(Self)
    }

    /// The errors of the paper's filter, path by path.
    pub(crate) fn papers(&self, order: usize, damping: f64) -> Vec<f64> {
        let all = self.0.iter().flat_map(|outcome| &outcome.papers);
        let wanted = all.filter(|errors| errors.order == order && errors.damping == damping);
        wanted.map(SquaredErrors::mean).collect()
    }

    /// The errors of an added filter, on the shared paths.
    pub(crate) fn added(&self, filter: usize) -> Vec<f64> {
        self.column(filter, |score| score.error)
    }

    /// The mean error of the paper's filter on the shared paths.
    pub(crate) fn papers_on_shared(&self, order: usize, damping: f64) -> f64 {
        average(&self.papers(order, damping)[..self.added(0).len()])
    }

    /// The RMS gaps to the exact filter of the true EKF, our expansion, and the paper's best filter.
    pub(crate) fn gaps(&self) -> [f64; 3] {
        [0, 1, 3].map(|filter| average(&self.column(filter, |score| score.squared_gap)).sqrt())
    }

    /// The damping with the least mean error.
    pub(crate) fn best_damping(&self, order: usize) -> f64 {
        let errors = DAMPINGS.map(|damping| average(&self.papers(order, damping)));
        DAMPINGS[peak(errors.into_iter().map(|error| -error))]
    }

    fn column(&self, filter: usize, part: fn(&Score) -> f64) -> Vec<f64> {
        let scores = self.0.iter().filter_map(|path| path.scores.get(filter));
        scores.map(part).collect()
    }
}

fn scores(model: &ModelFile, trials: Trials) -> Result<Vec<Score>> {
    let mut damped = papers_filter(model, 2)?.with_damping(DAMPING)?;
    let (states, series) = trials.path(&mut damped, 0)?;
    let mut paths = Vec::new();
    for mut filter in added_filters(model)?
        .into_iter()
        .chain([Box::new(damped) as _])
    {
        paths.push(means(&filter.run(&series)?));
    }
    let score = |path: &Vec<f64>| Score {
        error: squared_gap(path, &states) * states.len() as f64 * DT,
        squared_gap: squared_gap(path, &paths[2]),
    };
    Ok(paths.iter().map(score).collect())
}

//! The simulated paths, and what each filter makes of them.

use std::time::Instant;

use hermite_filter::HermiteFilter;
use holonomic_filter::{Compiler, HolonomicFilter, Method, Route, SymbolicModel};
use kalman::{ExtendedFilter, UnscentedFilter};
use model_file::ModelFile;
use particle::{ParticleFilter, Resampling};
use sde_sim::Simulator;
use state_space::{Filter, Row, Series};

use crate::Result;

pub(super) const ROWS: usize = 100;
/// The paper does not say how many steps it takes.
pub(super) const ABM_STEPS: usize = 100;
/// The relative tolerance of the adaptive carrier.
pub(super) const RUNGE_KUTTA_TOLERANCE: f64 = 1e-10;
/// The paper's (30).
const ANCHORS: [(&str, &[f64]); 4] = [
    ("y", &[-4.0, 4.0]),
    ("u", &[-0.1, 0.1]),
    ("m", &[-2.0, 2.0]),
    ("v", &[2.0, 4.0]),
];

pub(super) struct Path {
    pub states: Vec<f64>,
    pub series: Series,
}

/// One filter's answer on one path.
pub(super) struct Run {
    /// The mean and the variance at each row.
    pub moments: Vec<(f64, f64)>,
    /// The average time of a step after the first.
    pub microseconds: f64,
}

pub(super) struct Outcome {
    pub label: &'static str,
    pub runs: Vec<Run>,
}

pub(super) struct Outcomes {
    pub exact: Outcome,
    pub hgm: Outcome,
    /// The same filter's first pass, in which it makes its anchors.
    pub cold_hgm: Outcome,
    pub algorithm_1: Outcome,
    /// Algorithm 1, carried by the Dormand–Prince method of `ode_solvers`.
    pub runge_kutta: Outcome,
    pub many_particles: Outcome,
    pub few_particles: Outcome,
    pub ukf: Outcome,
    pub ekf: Outcome,
}

impl Outcomes {
    /// The filters that are compared.
    pub(crate) fn all(&self) -> [&Outcome; 8] {
        [
            &self.hgm,
            &self.exact,
            &self.algorithm_1,
            &self.runge_kutta,
            &self.many_particles,
            &self.few_particles,
            &self.ukf,
            &self.ekf,
        ]
    }
}

pub(super) fn simulate(model: &ModelFile, count: u64) -> Result<Vec<Path>> {
    let path = |seed| {
        let mut simulator = Simulator::new(model).with_seed(seed);
        let (mut states, mut observations) = (Vec::new(), Vec::new());
        for index in 0..ROWS {
            let draw = simulator.step(&Row::new(index, &[]))?;
            states.push(draw.state()[0]);
            observations.push(draw.observations()[0]);
        }
        let series = Series::from_values(observations);
        Ok(Path { states, series })
    };
    (0..count).map(path).collect()
}

pub(super) fn filter_all(
    model: &ModelFile,
    symbolic: &SymbolicModel,
    paths: &[Path],
) -> Result<Outcomes> {
    let outcome = |label, filter: &mut dyn Filter| -> Result<Outcome> {
        let runs = paths.iter().map(|path| run(filter, path));
        Ok(Outcome {
            label,
            runs: runs.collect::<Result<_>>()?,
        })
    };
    let particles = |label, count| -> Result<Outcome> {
        let filter = ParticleFilter::new(model).with_particles(count);
        let filter = filter
            .with_resampling(Resampling::Systematic)
            .with_threshold(1.0);
        // These seeds are not the paths', whose noise the particles would then share.
        let seeded = |(seed, path)| run(&mut filter.clone().with_seed(seed), path);
        let runs = (paths.len() as u64..).zip(paths).map(seeded);
        Ok(Outcome {
            label,
            runs: runs.collect::<Result<_>>()?,
        })
    };
    let general = Compiler::default()
        .with_route(Route::General)
        .compile(symbolic)?;
    let carried_by = |method| {
        HolonomicFilter::from_compiled(general.clone()).with_fixed_anchors(&ANCHORS, method)
    };
    let mut algorithm_1 = carried_by(Method::AdamsBashforthMoulton { steps: ABM_STEPS })?;
    let mut runge_kutta = carried_by(Method::RungeKutta {
        tolerance: RUNGE_KUTTA_TOLERANCE,
    })?;
    let mut hgm = HolonomicFilter::new(symbolic)?;
    let mut ukf = UnscentedFilter::new(model)?
        .with_alpha(1.0)?
        .with_beta(0.0)?
        .with_kappa(2.0)?;
    Ok(Outcomes {
        exact: outcome("exact", &mut HermiteFilter::new(model)?)?,
        cold_hgm: outcome("hgm, making its anchors", &mut hgm)?,
        hgm: outcome("hgm", &mut hgm)?,
        algorithm_1: outcome("Algorithm 1", &mut algorithm_1)?,
        runge_kutta: outcome("Algorithm 1, Runge–Kutta", &mut runge_kutta)?,
        many_particles: particles("80 particles", 80)?,
        few_particles: particles("20 particles", 20)?,
        ukf: outcome("UKF", &mut ukf)?,
        ekf: outcome("EKF", &mut ExtendedFilter::new(model)?)?,
    })
}

fn run(filter: &mut dyn Filter, path: &Path) -> Result<Run> {
    filter.reset();
    let (mut moments, mut start) = (Vec::with_capacity(ROWS), Instant::now());
    for row in path.series.rows() {
        let estimate = filter.step(&row)?;
        moments.push((estimate.mean()[0], estimate.covariance()[0]));
        if row.index() == 0 {
            start = Instant::now();
        }
    }
    let microseconds = 1e6 * start.elapsed().as_secs_f64() / (ROWS - 1) as f64;
    Ok(Run {
        moments,
        microseconds,
    })
}

use formula::Expr;
use holonomic_filter::{Compiler, HolonomicFilter, Route, SymbolicModel};
use model_file::ModelFile;
use sde_sim::Simulator;
use state_space::{EntryId, Estimate, Form, Law, Model, Row, Series, Stage};

pub(crate) const PAPER: [&str; 3] = [
    "normal(0, 1)",
    "normal(4*x/(1 + x^2) + cos(0.6*k), 1)",
    "normal(x, 3)",
];

pub(crate) fn parse(text: &str) -> ModelFile {
    ModelFile::from_bytes("model.toml", text.as_bytes()).unwrap()
}

/// A model of the state `x`, the observation `y` and the input `u`.
pub(crate) fn scalar([initial, transition, observation]: [&str; 3]) -> ModelFile {
    parse(&format!(
        "inputs = ['u']\n[initial]\nx = '{initial}'\n[transition]\nx = '{transition}'\n[observation]\ny = '{observation}'"
    ))
}

pub(crate) fn symbolic(file: &ModelFile) -> SymbolicModel {
    SymbolicModel::new(file.layout(), |entry| file.formulas(entry)).unwrap()
}

pub(crate) fn filter(file: &ModelFile, route: Route) -> HolonomicFilter {
    let compiled = Compiler::default()
        .with_route(route)
        .compile(&symbolic(file));
    HolonomicFilter::from_compiled(compiled.unwrap())
}

/// `is_missing` takes a row's index and a column's.
pub(crate) fn simulate(
    file: &ModelFile,
    rows: usize,
    is_missing: impl Fn(usize, usize) -> bool,
) -> Series {
    let (mut simulator, mut series) = (Simulator::new(file).with_seed(3), Series::new());
    for index in 0..rows {
        let inputs = vec![(1.7 * index as f64).sin(); file.layout().inputs().len()];
        let row = Row::new(index, &[]).with_inputs(&inputs);
        let drawn = simulator
            .step(&row)
            .unwrap()
            .observations()
            .iter()
            .enumerate();
        let kept: Vec<_> = drawn
            .map(|(column, value)| value.filter(|_| !is_missing(index, column)))
            .collect();
        series.push(&row.with_observations(&kept));
    }
    series
}

/// The largest gap: of means in sds, of covariances in products of sds, and of log-likelihoods.
pub(crate) fn gap(found: &Estimate, expected: &Estimate) -> f64 {
    let states = expected.mean().len();
    let means = (0..states).map(|at| (found.mean()[at] - expected.mean()[at]) / expected.sd(at));
    let covariances = (0..states * states).map(|at| {
        (found.covariance()[at] - expected.covariance()[at])
            / (expected.sd(at / states) * expected.sd(at % states))
    });
    let gaps = means
        .chain(covariances)
        .chain([found.log_likelihood() - expected.log_likelihood()]);
    gaps.map(f64::abs).max_by(f64::total_cmp).unwrap()
}

/// The moments of weighted points, with the logarithm of the total weight.
pub(crate) fn summarise<const N: usize>(points: &[([f64; N], f64)]) -> Estimate {
    let mass: f64 = points.iter().map(|(_, weight)| weight).sum();
    let average = |of: &dyn Fn(&[f64; N]) -> f64| {
        points.iter().map(|(x, weight)| of(x) * weight).sum::<f64>() / mass
    };
    let mut estimate = Estimate::new(N);
    let (mean, covariance) = estimate.moments_mut();
    (0..N).for_each(|at| mean[at] = average(&|x| x[at]));
    for (at, entry) in covariance.iter_mut().enumerate() {
        *entry = average(&|x| (x[at / N] - mean[at / N]) * (x[at % N] - mean[at % N]));
    }
    estimate.set_log_likelihood(mass.ln());
    estimate
}

/// The trapezoid rule for the standard normal law.
pub(crate) fn normal_nodes() -> impl Iterator<Item = (f64, f64)> + Clone {
    const STEP: f64 = 0.05;
    let places = (-200..=200).map(|at| STEP * f64::from(at));
    places.map(|z| (z, STEP * Law::Normal.log_density(z, &[0.0, 1.0]).exp()))
}

/// One step of moment matching for one state, by the trapezoid rule within 16 of `centre`.
pub(crate) fn brute_force(
    file: &ModelFile,
    previous: Option<&Estimate>,
    row: &Row<'_>,
    centre: f64,
) -> Estimate {
    const STEP: f64 = 0.025;
    let law_of = |id: EntryId| match file.layout().entry(id).form() {
        Form::Draw(law) => (law, file.formulas(id)),
        other => panic!("{other:?} has no density"),
    };
    let at = |formulas: &[Expr], x: f64| -> Vec<f64> {
        let values = [("x", x), ("k", row.index() as f64), ("u", row.inputs()[0])];
        formulas
            .iter()
            .map(|formula| formula.evaluate(&values).unwrap())
            .collect()
    };
    let entries = |stage| {
        file.layout()
            .entries_with_ids(stage)
            .map(|(id, _)| law_of(id))
    };
    let stage = previous.map_or(Stage::Initial, |_| Stage::Transition);
    let (law, formulas) = entries(stage).next().unwrap();
    let sources: Vec<(Vec<f64>, f64)> = match previous {
        Some(belief) => normal_nodes()
            .map(|(z, weight)| (at(&formulas, belief.mean()[0] + z * belief.sd(0)), weight))
            .collect(),
        None => vec![(at(&formulas, 0.0), 1.0)],
    };
    let sensors: Vec<_> = entries(Stage::Observation)
        .zip(row.observations())
        .collect();
    let weight = |x: f64| {
        let seen = sensors.iter().filter_map(|((law, formulas), value)| {
            Some(law.log_density((**value)?, &at(formulas, x)))
        });
        let predicted = sources
            .iter()
            .map(|(arguments, weight)| weight * law.log_density(x, arguments).exp());
        STEP * seen.sum::<f64>().exp() * predicted.sum::<f64>()
    };
    let places = (-640..=640).map(|at| centre + STEP * f64::from(at));
    summarise(&places.map(|x| ([x], weight(x))).collect::<Vec<_>>())
}

//! Random systems of ordinary differential equations, with one uncertain start.

use super::dice::Dice;
use super::{RandomProblem, Source, TOLERANCES, latent};
use crate::flow::FlowCase;
use crate::product::{STATES, in_states, sensor_lines};
use crate::{Entry, Family, Problem};

/// Each system's name, starts and drifts, with `#` for a random rate. Its first state stays positive.
const SYSTEMS: [(&str, &[f64], &[&str]); 4] = [
    (
        "epidemic",
        &[0.1, 4.0],
        &["x*(0.3*#*z - 0.5)", "-0.3*#*x*z"],
    ),
    (
        "predator and prey",
        &[1.5, 0.7],
        &["#*x*(1 - z)", "0.6*z*(x - 1)"],
    ),
    (
        "pendulum of unknown length",
        &[1.0, 0.8, 0.0],
        &["0", "v", "-#*x*sin(z) - 0.1*v"],
    ),
    (
        "epidemic with latency",
        &[0.2, 0.1, 4.0, 0.0],
        &["0.7*z - 0.5*x", "0.4*#*x*v - 0.7*z", "-0.4*#*x*v", "0.5*x"],
    ),
];
const ROWS: usize = 6;
/// The steps in a unit of time of the path that the data come from.
const STEPS: f64 = 20.0;

pub(super) fn system(dice: &mut Dice) -> RandomProblem {
    let (name, starts, drifts) = dice.pick(&SYSTEMS);
    let rate = dice.formula(&["{0.6..1.4}"]);
    let gaps: Vec<f64> = (1..ROWS).map(|_| dice.size(0.3, 1.2)).collect();
    let sensor = match dice.chance(0.5) {
        true => Entry::new(Family::Poisson, dice.formula(&["{2..10}*x"]), 1),
        false => Entry::new(Family::Normal, "z", dice.size(0.2, 0.6)),
    };
    let mut case = FlowCase {
        starts: starts.into(),
        spread: dice.size(0.05, 0.3),
        drifts: drifts
            .iter()
            .map(|drift| drift.replace('#', &rate))
            .collect(),
        sensor,
        records: latent::records(gaps.into_iter()),
    };
    for (row, point) in case.path(dice.score(), STEPS).into_iter().enumerate() {
        let sensor = case.sensor.at_row(&case.records, row);
        let y = sensor.family.sample(
            sensor.centre.at_point(&point),
            sensor.spread.at_point(&point),
            &mut dice.0,
        );
        case.records[row].observations = vec![y];
    }

    let variables = STATES.map(String::from);
    let known = STATES
        .iter()
        .zip(starts)
        .skip(1)
        .map(|(state, start)| format!("{state} = {start:?}\n"));
    let initial = format!(
        "a = \"lognormal(log({}), {})\"\n{}",
        starts[0],
        case.spread,
        known.collect::<String>()
    );
    let line = |(state, drift): (&&str, &String)| {
        format!(
            "{state} = {{ drift = \"{}\", diffusion = \"0\" }}\n",
            in_states(drift, &variables)
        )
    };
    let transition: String = STATES.iter().zip(&case.drifts).map(line).collect();
    let sensors = sensor_lines([(&case.sensor, &variables[..])].into_iter());
    let problem = Problem {
        model: Problem::model_text(&initial, &transition, &sensors),
        records: case.records.clone(),
    };
    RandomProblem::of(problem, Source::Flow(case), vec![name], TOLERANCES[1])
}

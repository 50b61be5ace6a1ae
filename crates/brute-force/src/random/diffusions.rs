//! Random diffusions of one and two states. Each is a diffusion with a known transition law, written
//! by Itô's formula in states that hide it.

use super::dice::Dice;
use super::one_state::PART_ROWS;
use super::{RandomProblem, Source, TOLERANCES, latent};
use crate::Problem;
use crate::curve::VARIABLES;
use crate::dense::{DenseCase, Move};
use crate::product::{STATES, in_states, sensor_lines};

/// A state as a function of its variable `#`, and the inverse, the slope and the curvature of that
/// function in terms of the state `@`.
#[derive(Clone, Copy, PartialEq)]
struct Transform {
    name: &'static str,
    law: &'static str,
    state: &'static str,
    inverse: &'static str,
    slope: &'static str,
    curvature: &'static str,
}

const PLAIN: Transform = Transform {
    name: "plain state",
    law: "normal",
    state: "#",
    inverse: "@",
    slope: "1",
    curvature: "0",
};
const EXPONENTIAL: Transform = Transform {
    name: "proportional noise",
    law: "lognormal",
    state: "exp(#)",
    inverse: "log(@)",
    slope: "@",
    curvature: "@",
};

/// The laws of the variables' moves, with their drifts.
struct Dynamics {
    feature: &'static str,
    moves: Vec<Move>,
    spreads: Vec<String>,
    drifts: Vec<String>,
    /// Each variable's diffusion coefficient.
    noises: Vec<String>,
}

/// Beneš's drift σ²·a·tanh(a·x + c), whose transition is a mixture of two normal laws.
fn benes(count: usize, dice: &mut Dice) -> Dynamics {
    let each: Vec<_> = (VARIABLES[..count].iter())
        .map(|name| {
            (
                name,
                dice.size(0.6, 1.0),
                dice.size(0.4, 1.0) * dice.pick(&[-1.0, 1.0]),
            )
        })
        .collect();
    let terms = each
        .iter()
        .map(|(name, _, slope)| format!(" + ({slope})*{name}"));
    let signal = dice.formula(&["{-0.5..0.5}"]) + &terms.collect::<String>();
    let speed = |noise: f64, slope: f64| format!("{noise}^2*({slope})");
    let towards = |sign: char| Move {
        weight: format!("logistic(0 {sign} 2*({signal}))"),
        centres: each
            .iter()
            .map(|&(name, noise, slope)| format!("{name} {sign} {}*dt", speed(noise, slope)))
            .collect(),
    };
    Dynamics {
        feature: "Beneš drift",
        moves: ['+', '-'].map(towards).into(),
        spreads: each
            .iter()
            .map(|(_, noise, _)| format!("{noise}*sqrt(dt)"))
            .collect(),
        drifts: each
            .iter()
            .map(|&(_, noise, slope)| format!("{}*tanh({signal})", speed(noise, slope)))
            .collect(),
        noises: each.iter().map(|(_, noise, _)| noise.to_string()).collect(),
    }
}

/// Independent Ornstein–Uhlenbeck processes.
fn reverting(count: usize, dice: &mut Dice) -> Dynamics {
    let each: Vec<_> = (VARIABLES[..count].iter())
        .map(|name| (name, dice.size(0.6, 1.0), dice.size(0.1, 1.0)))
        .collect();
    let centres = each
        .iter()
        .map(|(name, _, rate)| format!("{name}*exp(-{rate}*dt)"))
        .collect();
    Dynamics {
        feature: "reverting drift",
        moves: vec![Move {
            weight: "1".into(),
            centres,
        }],
        spreads: each
            .iter()
            .map(|(_, noise, rate)| format!("{noise}*sqrt((1 - exp(-2*{rate}*dt))/(2*{rate}))"))
            .collect(),
        drifts: each
            .iter()
            .map(|(name, _, rate)| format!("-{rate}*{name}"))
            .collect(),
        noises: each.iter().map(|(_, noise, _)| noise.to_string()).collect(),
    }
}

/// The first variable is a Brownian motion whose drift or variance has one short pulse.
fn pulsed(count: usize, dice: &mut Dice) -> Dynamics {
    let mut dynamics = reverting(count, dice);
    let (middle, width, size) = (
        dice.between(0.1, 1.2),
        dice.size(0.003, 0.1),
        dice.size(0.1, 0.6),
    );
    let ramp = |time: &str| format!("tanh(({time} - {middle})/{width})");
    let pulse = format!("{size}/{width}*(1 - {}^2)", ramp("t"));
    let area = format!("{size}*({} - {})", ramp("t"), ramp("t - dt"));
    let variance = format!("{}^2", dynamics.noises[0]);
    if dice.chance(0.5) {
        dynamics.feature = "pulse in the drift";
        (dynamics.drifts[0], dynamics.moves[0].centres[0]) = (pulse, format!("x + {area}"));
        dynamics.spreads[0] = format!("sqrt({variance}*dt)");
    } else {
        dynamics.feature = "pulse in the noise";
        (dynamics.drifts[0], dynamics.moves[0].centres[0]) = ("0".into(), "x".into());
        dynamics.noises[0] = format!("sqrt({variance} + {pulse})");
        dynamics.spreads[0] = format!("sqrt({variance}*dt + {area})");
    }
    dynamics
}

fn diffusion(count: usize, signals: &[&str], dice: &mut Dice) -> RandomProblem {
    let dynamics = dice.pick(&[benes, benes, reverting, pulsed])(count, dice);
    let transforms: Vec<Transform> = (0..count)
        .map(|_| dice.pick(&[PLAIN, EXPONENTIAL]))
        .collect();
    let each = || transforms.iter().zip(STATES).enumerate();
    let gaps: Vec<f64> = (1..PART_ROWS).map(|_| dice.size(0.25, 0.8)).collect();
    let mut case = DenseCase {
        starts: (0..count).map(|_| latent::start(dice)).collect(),
        moves: dynamics.moves,
        spreads: dynamics.spreads,
        states: each()
            .map(|(k, (transform, _))| transform.state.replace('#', VARIABLES[k]))
            .collect(),
        sensors: (0..count).map(|_| latent::sensor(signals, dice)).collect(),
        records: latent::records(gaps.into_iter()),
        ranges: Vec::new(),
        spacing: 0.0,
    };
    latent::simulate(&mut case, dice);

    let variables: Vec<String> = each()
        .map(|(_, (transform, state))| transform.inverse.replace('@', state))
        .collect();
    let (mut initial, mut transition) = (String::new(), String::new());
    for (k, (transform, state)) in each() {
        let [slope, curvature] =
            [transform.slope, transform.curvature].map(|text| text.replace('@', state));
        let (start, drift, noise) = (
            case.starts[k],
            in_states(&dynamics.drifts[k], &variables),
            &dynamics.noises[k],
        );
        initial += &format!(
            "{state} = \"{}({}, {})\"\n",
            transform.law, start.mean, start.sd
        );
        transition += &format!(
            "{state} = {{ drift = \"{slope}*({drift}) + {curvature}*({noise})^2/2\", diffusion = \"{slope}*{noise}\" }}\n"
        );
    }
    let sensors = sensor_lines(case.sensors.iter().map(|sensor| (sensor, &variables[..])));
    let problem = Problem {
        model: Problem::model_text(&initial, &transition, &sensors),
        records: case.records.clone(),
    };
    let features = vec![dynamics.feature, transforms[0].name];
    // A row of two diffusing states costs as much as one of three in discrete time.
    let tolerance = TOLERANCES[2 * (count - 1)];
    RandomProblem::of(problem, Source::Dense(case), features, tolerance)
}

pub(super) fn one_state(dice: &mut Dice) -> RandomProblem {
    diffusion(1, &["x", "{1..2}*tanh(x)"], dice)
}

pub(super) fn two_states(dice: &mut Dice) -> RandomProblem {
    diffusion(2, &["x", "z", "x + {-0.7..0.7}*z"], dice)
}

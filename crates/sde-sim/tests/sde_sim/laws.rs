//! The law after one row, with the default stepping, against closed forms.

use sde_sim::{Plan, Sampler, Stepping, stream};
use state_space::builder::{linear, of_row, of_state, of_state_and_row};
use state_space::{
    Arguments, Context, EntryId, ErrorKind, Form, Layout, Model, ModelBuilder, Result, Row, Stage,
    States,
};

use crate::{average, diffusion};

const COUNT: usize = 20_000;

fn cross(model: &dyn Model, start: &[f64], dt: f64) -> Result<Vec<f64>> {
    let from: Vec<f64> = start.iter().flat_map(|&value| [value; COUNT]).collect();
    let (row, rng) = (Row::new(1, &[]).with_time(dt, dt), &mut stream(5, &[]));
    let (mut plan, mut to) = (Plan::new(Stepping::default()), from.clone());
    plan.prepare(
        model,
        Stage::Transition,
        &row,
        States::new(&from, COUNT),
        rng,
    )?;
    Sampler::default().draw(&plan, model, &row, States::new(&from, COUNT), &mut to, rng);
    Ok(to)
}

#[track_caller]
fn assert_mean(draws: &[f64], function: impl Fn(f64) -> f64, expected: f64) {
    let mean = average(draws, &function);
    let error = (average(draws, |x| (function(x) - mean).powi(2)) / draws.len() as f64).sqrt();
    assert!(
        (mean - expected).abs() < 3.5 * error,
        "{mean} ± {error}, not {expected}"
    );
}

#[test]
fn a_linear_diffusion_is_exact_over_any_gap() {
    let draws = cross(&diffusion(0.0, (linear([[-1e6]]), 2e3)), &[5.0], 1e9).unwrap();
    assert_mean(&draws, |x| x, 0.0);
    assert_mean(&draws, |x| x * x, 2.0);
}

#[test]
fn time_runs_inside_a_linear_diffusion() {
    let drift = of_state_and_row(|[x], row| 10.0 * (5.0 * row.time()).cos() - x).assume_affine();
    let draws = cross(&diffusion(0.0, (drift, 0.5)), &[0.0], 2.0).unwrap();
    let forced = (10_f64.cos() + 5.0 * 10_f64.sin() - (-2_f64).exp()) * 10.0 / 26.0;
    assert_mean(&draws, |x| x, forced);
}

#[test]
fn a_stiff_start_relaxes_to_the_stationary_law() {
    let draws = cross(
        &diffusion(0.0, (of_state(|[x]| -x * x * x), 1.0)),
        &[1e4],
        12.0,
    )
    .unwrap();
    // Integrating x·f + ½ against the stationary density gives zero.
    assert_mean(&draws, |x| x.powi(4), 0.5);
}

#[test]
fn a_long_move_is_accurate_beside_a_tiny_noise() {
    let draws = cross(&diffusion(0.0, (of_state(|[x]| -x * x), 1e-4)), &[2.0], 1.0).unwrap();
    // The noise shifts the mean from the drift's own path by only about 1e-9.
    let sd = average(&draws, |x| (x - 2.0 / 3.0).powi(2)).sqrt();
    let bias = (average(&draws, |x| x) - 2.0 / 3.0) / sd;
    assert!(bias.abs() < 0.03, "{bias}");
}

#[test]
fn a_square_root_diffusion_stays_in_its_domain() {
    let (level, size) = (0.2, 0.9);
    let model = diffusion(0.0, of_state(move |[x]| [level - x, size * x.sqrt()]));
    let draws = cross(&model, &[0.1], 1.0).unwrap();
    assert!(draws.iter().all(|&x| x >= 0.0));
    assert_mean(&draws, |x| x, level - 0.1 * (-1_f64).exp());
}

#[test]
fn a_square_root_diffusion_that_touches_zero_has_its_exact_law() {
    // The Laplace transform of Cox, Ingersoll and Ross's process, with and without inflow.
    for (level, start, dt) in [
        (0.04, 0.04, 1.0),
        (0.04, 0.0, 0.3),
        (0.0, 0.3, 1.0),
        (0.7, 0.01, 2.0),
    ] {
        let model = diffusion(0.0, of_state(move |[x]| [0.5 * (level - x), x.sqrt()]));
        let draws = cross(&model, &[start], dt).unwrap();
        let decay = (-0.5 * dt).exp();
        assert_mean(&draws, |x| x, level + (start - level) * decay);
        for rate in [3.0, 1e3] {
            let stretch = 1.0 + rate * (1.0 - decay);
            let expected = stretch.powf(-level) * (-rate * start * decay / stretch).exp();
            assert_mean(&draws, |x| (-rate * x).exp(), expected);
        }
    }
}

#[test]
fn edges_are_respected_wherever_they_are() {
    // Wright and Fisher's diffusion on (2, 3), whose stationary law is beta(0.1, 0.3).
    let arguments = of_state(|[x]| [0.05 - 0.2 * (x - 2.0), ((x - 2.0) * (3.0 - x)).sqrt()]);
    let draws = cross(&diffusion(0.0, arguments), &[2.25], 2.0).unwrap();
    assert!(draws.iter().all(|x| (2.0..=3.0).contains(x)));
    assert_mean(&draws, |x| x, 2.25);
    assert_mean(
        &draws,
        |x| (x - 2.25).powi(2),
        0.1875 / 1.4 * (1.0 - (-2.8_f64).exp()),
    );
    // Other powers, and a root that is defined beyond its edge.
    for power in [0.35, 0.5, 0.75] {
        let arguments = of_state(move |[x]| [0.5 * (0.04 - x), x.max(0.0).powf(power)]);
        assert_mean(
            &cross(&diffusion(0.0, arguments), &[0.04], 1.0).unwrap(),
            |x| x,
            0.04,
        );
    }
}

#[test]
fn a_call_under_hestons_model_has_its_price() {
    let noise = of_state(|[_, v]| [[-0.9 * v.sqrt(), (0.19 * v).sqrt()], [v.sqrt(), 0.0]]);
    let drift = of_state(|[_, v]| [-0.5 * v, 0.5 * (0.04 - v)]);
    let model = ModelBuilder::new(["log_price", "v"])
        .initial("log_price", Form::Exact, 0.0)
        .initial("v", Form::Exact, 0.0)
        .transition(
            "log_price, v",
            Form::Diffusion { noises: 2 },
            (drift, noise),
        )
        .build()
        .unwrap();
    let draws = cross(&model, &[0.0, 0.04], 1.0).unwrap();
    assert_mean(&draws[..COUNT], f64::exp, 1.0);
    // From the model's characteristic function.
    assert_mean(
        &draws[..COUNT],
        |x| (100.0 * x.exp() - 100.0).max(0.0),
        4.403,
    );
}

#[test]
fn long_steps_report_their_bias() {
    let model = diffusion(0.0, (of_state(|[x]| -x * x), 1e-3));
    let (row, rng, from) = (Row::new(1, &[]), &mut stream(1, &[]), [2.0; 1000]);
    let (mut plan, mut to) = (Plan::new(Stepping::default().with_step(0.125)), from);
    let from = States::new(&from, 1000);
    plan.prepare(&model, Stage::Transition, &row, from, rng)
        .unwrap();
    Sampler::default().draw(&plan, &model, &row, from, &mut to, rng);
    let bias = (average(&to, |x| x) - 2.0 / 3.0).abs();
    assert!((bias..10.0 * bias).contains(&plan.bias(0, 1e-3)), "{bias}");
}

#[test]
fn noise_that_truly_crosses_an_edge_is_undefined() {
    let draws = cross(
        &diffusion(0.0, (of_state(|[x]| 0.0 * x.sqrt()), 1.0)),
        &[1.0],
        1.0,
    )
    .unwrap();
    // Brownian motion falls by 1 in unit time with probability 0.317.
    let share = average(&draws, |x| f64::from(x.is_nan()));
    assert!((0.25..0.33).contains(&share), "{share}");
}

#[test]
fn noise_passes_down_a_chain_of_integrators() {
    let model = ModelBuilder::new(["a", "b", "c"])
        .initial("a, b, c", Form::JointNormal, ([0.0; 3], [0.0; 9]))
        .transition(
            "a, b, c",
            Form::Diffusion { noises: 1 },
            (of_state(|[a, b, _]| [0.0, a, b]), [1.0, 0.0, 0.0]),
        )
        .build()
        .unwrap();
    let draws = cross(&model, &[0.0; 3], 1.0).unwrap();
    assert_mean(&draws[2 * COUNT..], |c| c * c, 1.0 / 20.0);
}

#[test]
fn an_explosion_is_an_error() {
    for model in [
        diffusion(0.0, (of_state(|[x]| x * x), 0.1)),
        diffusion(0.0, (linear([[1e3]]), 0.1)),
    ] {
        let error = cross(&model, &[1.0], 2.0).unwrap_err();
        assert_eq!((error.kind(), error.row()), (&ErrorKind::Explodes, Some(1)));
    }
}

/// A model that knows when its one event is.
struct Announced<M>(M, f64);

impl<M: Model> Model for Announced<M> {
    fn layout(&self) -> &Layout {
        self.0.layout()
    }

    fn prepare(&self, stage: Stage, row: &Row<'_>, constants: &mut Vec<f64>) {
        self.0.prepare(stage, row, constants);
    }

    fn arguments(&self, id: EntryId, context: Context<'_>, at: States<'_>, out: &mut Arguments) {
        self.0.arguments(id, context, at, out);
    }

    fn turning_times(&self, _: &Row<'_>, out: &mut Vec<f64>) {
        *out = vec![self.1];
    }
}

#[test]
fn a_short_pulse_between_rows_is_not_stepped_over() {
    for (middle, area) in [(33.0, 1.0), (100.0, 0.5)] {
        let pulse = of_row(move |row| 20.0 * (1.0 - 20.0 * (row.time() - middle).abs()).max(0.0));
        let model = Announced(diffusion(0.0, (pulse, 0.1)), middle);
        assert_mean(&cross(&model, &[0.0], 100.0).unwrap(), |x| x, area);
    }
}

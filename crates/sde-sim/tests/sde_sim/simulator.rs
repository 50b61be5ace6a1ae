use sde_sim::{Scheme, Simulator, Stepping};
use state_space::builder::{linear, of_row, of_state};
use state_space::{ErrorKind, Form, Law, ModelBuilder, Row, Series};

use crate::{average, diffusion};

#[test]
fn series_are_the_same_on_any_number_of_threads() {
    let simulator = Simulator::new(diffusion(0.0, (of_state(|[x]| x.sin()), 1.0))).with_seed(3);
    let rows = Series::from_values([0.0; 4]);
    let [one, three] = [1, 3].map(|threads| {
        let pool = rayon::ThreadPoolBuilder::new()
            .num_threads(threads)
            .build()
            .unwrap();
        pool.install(|| simulator.replicate(&rows, 20).unwrap())
    });
    assert_eq!(one, three);
    assert_ne!(one[0], one[1]);
    assert_ne!(one, simulator.with_seed(4).replicate(&rows, 20).unwrap());
}

#[test]
fn singular_noise_conserves_its_total_and_a_path_accumulates() {
    let exchange = (
        linear([[0.75, 0.125], [0.25, 0.875]]),
        [[0.09, -0.09], [-0.09, 0.09]],
    );
    let model = ModelBuilder::new(["left", "right"])
        .initial("left", Form::Exact, 7.0)
        .initial("right", Form::Exact, 3.0)
        .transition("left, right", Form::JointNormal, exchange)
        .path_observation("path", (of_state(|[left, right]| left + right), 2.0))
        .build()
        .unwrap();
    let (mut simulator, mut path) = (Simulator::new(model), Vec::new());
    for index in 0..5000 {
        let row = Row::new(index, &[]).with_time(0.25 * index as f64, 0.25);
        let draw = simulator.step(&row).unwrap();
        assert!((draw.state().iter().sum::<f64>() - 10.0).abs() < 1e-11);
        path.push(draw.observations()[0].unwrap());
    }
    let noise: Vec<f64> = path
        .windows(2)
        .map(|pair| pair[1] - pair[0] - 2.5)
        .collect();
    assert_eq!(path[0], 0.0);
    assert!(average(&noise, |x| x).abs() < 0.05 && (average(&noise, |x| x * x) - 1.0).abs() < 0.07);
}

#[test]
fn a_bad_argument_is_named_and_changes_nothing() {
    let model = ModelBuilder::new(["x"])
        .with_inputs(["sd"])
        .initial("x", Law::Normal, (0.0, 1.0))
        .transition("x", Law::Laplace, (linear([[1.0]]), 1.0))
        .observation(
            "y",
            Law::Normal,
            (0.0, of_row(|row| row.inputs()[0]).with_inputs(&["sd"])),
        )
        .build()
        .unwrap();
    let mut simulator = Simulator::new(model);
    let row = |index, sd| Row::new(index, &[]).with_inputs(sd);
    assert_eq!(
        simulator.step(&row(0, &[f64::NAN])).unwrap().observations(),
        [None]
    );
    let mut twin = simulator.clone();
    let message = simulator.step(&row(1, &[-1.0])).unwrap_err().to_string();
    assert!(
        message.starts_with("row 1: observation entry `y`: the sd"),
        "{message}"
    );
    assert_eq!(simulator.step(&row(1, &[1.0])), twin.step(&row(1, &[1.0])));
}

#[test]
fn a_scheme_refuses_what_it_cannot_take() {
    let simulator = Simulator::new(diffusion(1.0, of_state(|[x]| [x, x])));
    let failure = |stepping: Stepping| {
        let rows = Series::from_values([0.0; 2]);
        simulator
            .clone()
            .with_stepping(stepping)
            .replicate(&rows, 1)
            .unwrap_err()
            .kind()
            .clone()
    };
    for scheme in [Scheme::Exact, Scheme::Roessler] {
        assert!(matches!(
            failure(Stepping::default().with_scheme(scheme)),
            ErrorKind::Unsupported { .. }
        ));
    }
    assert!(matches!(
        failure(Stepping::default().with_step(0.0)),
        ErrorKind::BadOption { .. }
    ));
    assert!(matches!(
        failure(Stepping::default().with_step(1e-12)),
        ErrorKind::TooLarge { .. }
    ));
}

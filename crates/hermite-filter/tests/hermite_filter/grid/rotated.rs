//! Independent one-state models, hidden by a linear change of the states.

use nalgebra::DMatrix;
use rand::{RngExt, SeedableRng};
use state_space::Generator;

use super::one_state::{self, Line, NOISE, brute_force, mix, normal};
use super::one_state::{CAUCHY, COUNTS, GENTLE, HEADING, LAPLACE, ROUNDED, SATURATED, TWO_MODES};
use super::{Answer, Data, check, series, simulate};

/// The model whose states are `mixing` times those of the lines.
pub(crate) fn text(lines: &[Line], mixing: &DMatrix<f64>) -> String {
    let (size, inverse) = (lines.len(), mixing.clone().try_inverse().unwrap());
    let join = |item: &dyn Fn(usize) -> String, between: &str| {
        (0..size).map(item).collect::<Vec<_>>().join(between)
    };
    let own = |k: usize, formula: &str| {
        formula.replace(
            '$',
            &format!(
                "({})",
                join(&|j| format!("{:e}*x{j}", inverse[(k, j)]), " + ")
            ),
        )
    };
    let square = mixing * mixing.transpose();
    let covariance = |sd: f64| {
        join(
            &|i| {
                format!(
                    "[{}]",
                    join(&|j| format!("{:e}", square[(i, j)] * sd * sd), ", ")
                )
            },
            ", ",
        )
    };
    let means = join(
        &|i| {
            join(
                &|k| format!("{:e}*({})", mixing[(i, k)], own(k, lines[k].drift.0)),
                " + ",
            )
        },
        ", ",
    );
    let (names, zeros) = (
        join(&|i| format!("x{i}"), ", "),
        join(&|_| "0".into(), ", "),
    );
    let sensors = join(
        &|k| format!("observation.y{k} = \"{}\"", own(k, lines[k].sensor.0)),
        "\n",
    );
    format!(
        "initial.\"{names}\" = \"mvnormal([{zeros}], [{}])\"\ntransition.\"{names}\" = \"mvnormal([{means}], [{}])\"\n{sensors}",
        covariance(1.0),
        covariance(NOISE)
    )
}

fn column(data: &Data, k: usize) -> Vec<Option<f64>> {
    data.iter().map(|row| row[k]).collect()
}

#[track_caller]
fn check_mixed(lines: &[Line], rows: usize, tolerance: f64, seed: u64, alter: impl Fn(&mut Data)) {
    let (mut rng, size) = (Generator::seed_from_u64(seed), lines.len());
    let rotation = DMatrix::from_fn(size, size, |_, _| rng.random_range(-1.0..1.0))
        .qr()
        .q();
    let mixing = DMatrix::from_fn(
        size,
        size,
        |i, j| if i < j { 0.0 } else { 30_f64.powi(i as i32) },
    ) * rotation;
    let (text, times) = (text(lines, &mixing), vec![1.0; rows]);
    let mut data = simulate(&text, &times, seed);
    alter(&mut data);
    let answers: Vec<Answer> = lines
        .iter()
        .enumerate()
        .map(|(k, line)| line.solve(&column(&data, k)))
        .collect();
    check(
        &text,
        &series(&times, &data),
        &mix(&answers, &mixing),
        tolerance,
        1e-11,
    );
}

#[test]
fn each_kind_of_sensor_and_drift() {
    for (seed, line) in [
        TWO_MODES, COUNTS, HEADING, CAUCHY, LAPLACE, ROUNDED, SATURATED,
    ]
    .into_iter()
    .enumerate()
    {
        for tolerance in [1e-8, 1e-4] {
            check_mixed(&[line, GENTLE], 6, tolerance, seed as u64, |data| {
                data[3][0] = None
            });
        }
    }
}

#[test]
fn four_modes() {
    check_mixed(&[TWO_MODES, TWO_MODES], 8, 1e-8, 11, |_| {});
}

#[test]
fn an_outlier() {
    check_mixed(&[GENTLE, COUNTS], 7, 1e-8, 12, |data| {
        data[4][0] = Some(9.5)
    });
}

#[test]
fn three_states() {
    check_mixed(&[GENTLE, TWO_MODES, COUNTS], 5, 1e-4, 13, |_| {});
    check_mixed(&[GENTLE, GENTLE, GENTLE], 3, 1e-8, 14, |_| {});
}

#[test]
fn a_kink_in_each_state() {
    let (lines, mixing) = ([LAPLACE, ROUNDED], DMatrix::identity(2, 2));
    let text = text(&lines, &mixing);
    let data = simulate(&text, &[1.0; 6], 15);
    let answers = [0, 1].map(|k| lines[k].solve(&column(&data, k)));
    check(
        &text,
        &series(&[1.0; 6], &data),
        &mix(&answers, &mixing),
        1e-8,
        1e-11,
    );
}

/// Checks a state `u` with laws of its own, beside a gentle state.
#[track_caller]
fn check_beside(
    laws: [&str; 3],
    data: &[f64],
    tolerance: f64,
    solve: impl Fn(&[Option<f64>]) -> Answer,
) {
    let [start, step, sensor] = laws;
    let gentle = |formula: &str| formula.replace('$', "w");
    let text = format!(
        r#"initial = {{ u = "{start}", w = "normal(0, 1)" }}
        transition = {{ u = "{step}", w = "normal({}, {NOISE})" }}
        observation = {{ y = "{sensor}", z = "{}" }}"#,
        gentle(GENTLE.drift.0),
        gentle(GENTLE.sensor.0),
    );
    let data: Data = data
        .iter()
        .enumerate()
        .map(|(k, &y)| vec![Some(y), Some((k as f64).cos())])
        .collect();
    let answers = [solve(&column(&data, 0)), GENTLE.solve(&column(&data, 1))];
    check(
        &text,
        &series(&vec![1.0; data.len()], &data),
        &mix(&answers, &DMatrix::identity(2, 2)),
        tolerance,
        1e-11,
    );
}

#[test]
fn starts_with_edges() {
    type Density = fn(f64) -> f64;
    let starts: [(&str, Density); 3] = [
        ("uniform(0, 3)", |x| {
            f64::from((0.0..3.0).contains(&x)) / 3.0
        }),
        ("gamma(2, 1)", |x| x.max(0.0) * (-x).exp()),
        ("laplace(0, 1)", |x| 0.5 * (-x.abs()).exp()),
    ];
    for (law, density) in starts {
        check_beside(
            [law, "normal(0.8*u, 0.5)", "normal(u, 0.7)"],
            &[0.4, 1.0, 0.2],
            1e-8,
            |data| {
                brute_force(
                    density,
                    |to, from| normal(to, 0.8 * from, 0.5),
                    |y, x| normal(y, x, 0.7),
                    |_| Vec::new(),
                    (-9.0, 9.0),
                    data,
                )
            },
        );
    }
}

#[test]
fn noise_that_is_not_one_gaussian() {
    type Kernel = fn(f64, f64) -> f64;
    let steps: [(&str, Kernel); 3] = [
        ("normal(0.8*u, 0.5 + 0.3*tanh(u))", |to, from| {
            normal(to, 0.8 * from, 0.5 + 0.3 * from.tanh())
        }),
        ("student_t(9, 0.8*u, 0.5)", |to, from| {
            256.0 / (105.0 * std::f64::consts::PI)
                * (1.0 + (to - 0.8 * from).powi(2) / 2.25).powi(-5)
        }),
        ("gamma(12, 4/(1 + 0.1*u^2)^0.25)", |to, from| {
            let rate = 4.0 / (1.0 + 0.1 * from * from).powf(0.25);
            rate * (rate * to.max(0.0)).powi(11) * (-rate * to).exp() / 39_916_800.0
        }),
    ];
    for (law, kernel) in steps {
        check_beside(
            ["normal(0, 1)", law, "normal(u, 0.7)"],
            &[0.4, 1.9, 2.2],
            1e-6,
            |data| {
                brute_force(
                    |x| normal(x, 0.0, 1.0),
                    kernel,
                    |y, x| normal(y, x, 0.7),
                    |_| Vec::new(),
                    (-9.0, 12.0),
                    data,
                )
            },
        );
    }
}

#[test]
fn a_lasting_shift_that_a_heavy_tailed_sensor_first_takes_for_outliers() {
    let data: Vec<f64> = (0..16).map(|k| if k < 4 { 0.0 } else { 9.0 }).collect();
    check_beside(
        ["normal(0, 1)", "normal(u, 0.3)", "student_t(3, u, 0.4)"],
        &data,
        1e-6,
        |data| {
            let sensor = |y: f64, x: f64| {
                2.0 / (0.4 * std::f64::consts::PI * 3_f64.sqrt())
                    * (1.0 + (y - x).powi(2) / 0.48).powi(-2)
            };
            one_state::brute_force(
                |x| normal(x, 0.0, 1.0),
                |to, from| normal(to, from, 0.3),
                sensor,
                |_| Vec::new(),
                (-9.0, 18.0),
                data,
            )
        },
    );
}

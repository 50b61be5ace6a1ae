//! Linear Gaussian models, which the grid treats like any other.

use nalgebra::{DMatrix, DVector};
use rand::{RngExt, SeedableRng};
use state_space::Generator;

use super::kalman::{Sensor, Step, solve};
use super::{Data, check, series, simulate};

/// A matrix of two rows, listed row by row.
fn matrix(values: &[f64]) -> DMatrix<f64> {
    DMatrix::from_row_slice(2, values.len() / 2, values)
}

fn vector(values: [f64; 2]) -> DVector<f64> {
    DVector::from_row_slice(&values)
}

/// A position and a velocity, driven by an acceleration that is constant over each step.
#[derive(Clone, Copy)]
struct Track {
    start: [f64; 2],
    start_sd: [f64; 2],
    acceleration: f64,
    sensor: f64,
    /// The unit of the velocity, in positions a unit of time.
    unit: f64,
}

const PLAIN: Track = Track {
    start: [0.0, 1.0],
    start_sd: [2.0, 1.0],
    acceleration: 0.7,
    sensor: 0.8,
    unit: 1.0,
};
const UNEVEN: [f64; 12] = [0.0, 1.0, 1.0, 0.3, 0.0, 2.5, 0.01, 1.0, 7.0, 0.5, 0.0, 1.0];

impl Track {
    fn text(self) -> String {
        let Self {
            start: [x, v],
            start_sd: [x_sd, v_sd],
            acceleration: a,
            sensor,
            unit: u,
        } = self;
        format!(
            r#"initial = {{ x = "normal({x:e}, {x_sd:e})", v = "normal({v:e}/{u:e}, {v_sd:e}/{u:e})" }}
            observation.y = "normal(x, {sensor:e})"
            [transition]
            "x, v" = "mvnormal([x + dt*v*{u:e}, v], [[({a:e}*dt^2/2)^2, {a:e}^2*dt^3/2/{u:e}], [{a:e}^2*dt^3/2/{u:e}, ({a:e}*dt/{u:e})^2]])""#
        )
    }

    #[track_caller]
    fn check(self, times: &[f64], alter: impl Fn(&mut Data), slack: f64) {
        let Self {
            start: [x, v],
            start_sd: [x_sd, v_sd],
            acceleration,
            sensor,
            unit,
        } = self;
        let step = |(row, &dt): (usize, &f64)| Step {
            transition: matrix(&[1.0, dt * unit, 0.0, 1.0]),
            offset: if row == 0 {
                vector([x, v / unit])
            } else {
                DVector::zeros(2)
            },
            noise: if row == 0 {
                matrix(&[x_sd, 0.0, 0.0, v_sd / unit])
            } else {
                matrix(&[dt * dt / 2.0, dt / unit]) * acceleration
            },
        };
        let mut data = simulate(&self.text(), times, 1);
        alter(&mut data);
        let steps: Vec<Step> = times.iter().enumerate().map(step).collect();
        let answer = solve(
            &steps,
            &[Sensor {
                gain: vector([1.0, 0.0]),
                sd: sensor,
            }],
            &data,
        );
        check(&self.text(), &series(times, &data), &answer, 1e-8, slack);
    }
}

#[test]
fn noise_of_rank_one_at_uneven_and_equal_times() {
    PLAIN.check(&UNEVEN, |_| {}, 1e-12);
}

#[test]
fn missing_rows() {
    PLAIN.check(
        &UNEVEN,
        |data| {
            [0, 3, 4, 5, 6, 11]
                .into_iter()
                .for_each(|row| data[row][0] = None)
        },
        1e-12,
    );
}

#[test]
fn known_starts() {
    for start_sd in [[0.0, 0.0], [0.0, 1.0], [1.0, 0.0]] {
        Track { start_sd, ..PLAIN }.check(&UNEVEN[..7], |_| {}, 1e-12);
    }
}

#[test]
fn a_vague_start() {
    Track {
        start_sd: [1e6, 1e4],
        ..PLAIN
    }
    .check(&UNEVEN[..7], |_| {}, 1e-8);
}

#[test]
fn no_noise_at_all() {
    Track {
        acceleration: 0.0,
        ..PLAIN
    }
    .check(&[1.0; 25], |_| {}, 1e-12);
}

#[test]
fn a_sensor_far_sharper_than_a_step() {
    Track {
        sensor: 1e-5,
        ..PLAIN
    }
    .check(&[1.0; 6], |_| {}, 1e-8);
}

#[test]
fn wildly_different_units_and_a_high_level() {
    Track {
        unit: 1e-30,
        ..PLAIN
    }
    .check(&UNEVEN[..5], |_| {}, 1e-12);
    Track {
        unit: 1e12,
        start: [1e7, 0.0],
        start_sd: [0.1, 0.01],
        acceleration: 0.01,
        sensor: 0.01,
    }
    .check(&[1.0; 6], |_| {}, 1e-5);
}

#[test]
fn an_outlier_and_a_lasting_shift() {
    PLAIN.check(
        &[1.0; 10],
        |data| data[5][0] = data[5][0].map(|y| y + 14.0),
        1e-12,
    );
    let shift = |data: &mut Data| {
        data[6..]
            .iter_mut()
            .for_each(|row| row[0] = row[0].map(|y| y + 6.0))
    };
    Track {
        acceleration: 0.03,
        ..PLAIN
    }
    .check(&[1.0; 12], shift, 1e-12);
}

/// Dynamics, noise of any rank and sensors drawn at random.
fn check_random(size: usize, rows: usize, tolerance: f64, seed: u64) {
    let mut rng = Generator::seed_from_u64(seed);
    let (rank, sensor_count) = (rng.random_range(1..=size), rng.random_range(1..=2));
    let scales = [rng.random_range(0.1..1.5), rng.random_range(0.05..2.0)];
    let mut draw = |rows, columns| {
        DMatrix::from_fn(rows, columns, |_, _| {
            f64::from(rng.random_range(-16..=16)) / 16.0
        })
    };
    let transition = (draw(size, size) + DMatrix::identity(size, size)) / 2.0;
    let (noise, gains) = (draw(size, rank) * scales[0], draw(sensor_count, size));
    let list = |items: Vec<String>| format!("[{}]", items.join(", "));
    let forms = |matrix: &DMatrix<f64>| -> Vec<String> {
        let form = |i: usize| {
            (0..size)
                .map(|j| format!("{}*x{j}", matrix[(i, j)]))
                .collect::<Vec<_>>()
                .join(" + ")
        };
        (0..matrix.nrows()).map(form).collect()
    };
    let covariance = &noise * noise.transpose();
    let covariance = covariance
        .row_iter()
        .map(|row| list(row.iter().map(f64::to_string).collect()));
    let names: Vec<String> = (0..size).map(|j| format!("x{j}")).collect();
    let mut text: String = names
        .iter()
        .map(|name| format!("initial.{name} = \"normal(1, 2)\"\n"))
        .collect();
    text += &format!(
        "transition.\"{}\" = \"mvnormal({}, {})\"\n",
        names.join(", "),
        list(forms(&transition)),
        list(covariance.collect())
    );
    text.extend(
        forms(&gains)
            .iter()
            .enumerate()
            .map(|(k, form)| format!("observation.y{k} = \"normal({form}, {})\"\n", scales[1])),
    );
    let step = |row| Step {
        transition: transition.clone(),
        offset: DVector::repeat(size, f64::from(row == 0)),
        noise: if row == 0 {
            DMatrix::identity(size, size) * 2.0
        } else {
            noise.clone()
        },
    };
    let sensors: Vec<Sensor> = gains
        .row_iter()
        .map(|gain| Sensor {
            gain: gain.transpose(),
            sd: scales[1],
        })
        .collect();
    let times = vec![1.0; rows];
    let data = simulate(&text, &times, seed);
    let answer = solve(&(0..rows).map(step).collect::<Vec<_>>(), &sensors, &data);
    check(&text, &series(&times, &data), &answer, tolerance, 1e-10);
}

#[test]
fn random_models_of_two_states() {
    (0..12).for_each(|seed| check_random(2, 8, [1e-8, 1e-4][seed as usize % 2], seed));
}

#[test]
fn random_models_of_three_states() {
    (0..3).for_each(|seed| check_random(3, 4, 1e-4, seed));
}

#[test]
fn a_conserved_total_stays_on_its_line() {
    let text = r#"initial = { a = "7", b = "3" }
        transition."a, b" = "mvnormal([0.75*a + 0.125*b, 0.25*a + 0.875*b], [[0.25, -0.25], [-0.25, 0.25]])"
        observation.y = "normal(a, 0.5)""#;
    let step = |row| Step {
        transition: matrix(&[0.75, 0.125, 0.25, 0.875]),
        offset: vector([7.0, 3.0]) * f64::from(row == 0),
        noise: matrix(&[0.5, -0.5]) * f64::from(row > 0),
    };
    let data = simulate(text, &[1.0; 30], 2);
    let answer = solve(
        &(0..30).map(step).collect::<Vec<_>>(),
        &[Sensor {
            gain: vector([1.0, 0.0]),
            sd: 0.5,
        }],
        &data,
    );
    check(text, &series(&[1.0; 30], &data), &answer, 1e-8, 1e-12);
}

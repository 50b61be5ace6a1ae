//! A position without noise and a velocity with it, against a plain filter on a lattice that the
//! position's step maps onto itself.

use super::one_state::normal;
use super::{Answer, Data, Moments, check, run, series, simulate};

/// x′ = x + dt · v, and v′ is normal about `pull(x, v)`.
struct Swing {
    dt: f64,
    pull: fn(f64, f64) -> f64,
    noise: f64,
    sensor: fn(f64, f64) -> f64,
}

const START: [(f64, f64); 2] = [(0.8, 0.3), (0.0, 0.4)];

impl Swing {
    fn solve(&self, data: &Data) -> Answer {
        let (spacing, half_v) = (0.08, 55_usize);
        let half_x = (4.5 / (self.dt * spacing)) as usize;
        let (width, count) = (2 * half_v + 1, (2 * half_v + 1) * (2 * half_x + 1));
        let velocity = |j: usize| (j as f64 - half_v as f64) * spacing;
        let state = |at: usize| {
            [
                ((at / width) as f64 - half_x as f64) * spacing * self.dt,
                velocity(at % width),
            ]
        };
        // For each point: the first point that it can reach, and its chance of reaching each from there on.
        let moves: Vec<(usize, Vec<f64>)> = (0..count)
            .map(|at| {
                let ([x, v], line) = (state(at), (at / width + at % width).wrapping_sub(half_v));
                let mean = (self.pull)(x, v);
                let reached = (0..width).filter(|&j| {
                    line <= 2 * half_x && (velocity(j) - mean).abs() < 10.0 * self.noise
                });
                let first = reached.clone().next().map_or(0, |j| line * width + j);
                (
                    first,
                    reached
                        .map(|j| spacing * normal(velocity(j), mean, self.noise))
                        .collect(),
                )
            })
            .collect();
        let moments = |weights: &[f64]| {
            let average = |function: &dyn Fn([f64; 2]) -> f64| {
                weights
                    .iter()
                    .enumerate()
                    .map(|(at, w)| w * function(state(at)))
                    .sum::<f64>()
            };
            let mean = [0, 1].map(|k| average(&|x| x[k]));
            Moments {
                mean: mean.into(),
                sd: [0, 1]
                    .map(|k| average(&|x| (x[k] - mean[k]).powi(2)).sqrt())
                    .into(),
            }
        };
        let start = |at| {
            (0..2)
                .map(|k| normal(state(at)[k], START[k].0, START[k].1) * spacing)
                .product::<f64>()
                * self.dt
        };
        let (mut prior, mut answer, mut rows) = (
            (0..count).map(start).collect::<Vec<f64>>(),
            Answer::default(),
            Vec::new(),
        );
        for row in data {
            let mut factors: Vec<f64> = (0..count)
                .map(|at| row[0].map_or(1.0, |y| (self.sensor)(y, state(at)[0])))
                .collect();
            let mass: f64 = prior
                .iter()
                .zip(&factors)
                .map(|(p, factor)| p * factor)
                .sum();
            factors.iter_mut().for_each(|factor| *factor /= mass);
            let weights: Vec<f64> = prior
                .iter()
                .zip(&factors)
                .map(|(p, factor)| p * factor)
                .collect();
            prior.fill(0.0);
            for ((first, chances), weight) in moves.iter().zip(&weights) {
                prior[*first..]
                    .iter_mut()
                    .zip(chances)
                    .for_each(|(p, chance)| *p += weight * chance);
            }
            answer.log_likelihoods.push(mass.ln());
            answer.filtered.push(moments(&weights));
            rows.push((weights, factors));
        }
        let mut message = vec![1.0; count];
        for (weights, factors) in rows.iter().rev() {
            let times = |values: &[f64]| {
                values
                    .iter()
                    .zip(&message)
                    .map(|(a, b)| a * b)
                    .collect::<Vec<f64>>()
            };
            answer.smoothed.insert(0, moments(&times(weights)));
            let later = times(factors);
            message = moves
                .iter()
                .map(|(first, chances)| {
                    later[*first..]
                        .iter()
                        .zip(chances)
                        .map(|(a, b)| a * b)
                        .sum()
                })
                .collect();
        }
        answer
    }

    fn text(&self, pull: &str, sensor: &str) -> String {
        format!(
            r#"initial = {{ x = "normal{:?}", v = "normal{:?}" }}
            transition = {{ x = "x + {}*v", v = "normal({pull}, {})" }}
            observation.y = "{sensor}""#,
            START[0], START[1], self.dt, self.noise
        )
    }

    #[track_caller]
    fn check(&self, pull: &str, sensor: &str) {
        let (text, times) = (self.text(pull, sensor), [1.0; 12]);
        let mut data = simulate(&text, &times, 3);
        data[5][0] = None;
        let answer = self.solve(&data);
        for tolerance in [1e-8, 1e-4] {
            check(&text, &series(&times, &data), &answer, tolerance, 1e-11);
        }
    }
}

const PULL: &str = "0.9*v - 0.4*sin(x)";
const PENDULUM: Swing = Swing {
    dt: 0.25,
    pull: |x, v| 0.9 * v - 0.4 * x.sin(),
    noise: 0.15,
    sensor: |y, x| normal(y, x, 0.2),
};

#[test]
fn a_pendulum() {
    PENDULUM.check(PULL, "normal(x, 0.2)");
}

#[test]
fn a_sensor_that_cannot_tell_the_side() {
    Swing {
        sensor: |y, x| normal(y, x.hypot(0.5), 0.1),
        ..PENDULUM
    }
    .check(PULL, "normal(sqrt(x^2 + 0.25), 0.1)");
}

#[test]
fn the_result_is_the_same_for_any_number_of_threads() {
    let text = r#"initial = { x = "normal(0, 0.5)", v = "normal(0, 0.5)", a = "normal(0, 0.5)" }
        transition = { x = "x + 0.5*v", v = "normal(v + 0.5*a, 0.3)", a = "normal(0.5*a - 0.2*sin(x), 0.4)" }
        observation.y = "normal(x, 0.4)""#;
    let series = series(&[1.0; 3], &simulate(text, &[1.0; 3], 4));
    let [one, three] = [1, 3].map(|threads| {
        rayon::ThreadPoolBuilder::new()
            .num_threads(threads)
            .build()
            .unwrap()
            .install(|| run(text, &series, 1e-3))
    });
    assert_eq!(one, three);
}

#[test]
fn every_simd_level_agrees_with_the_scalar_one() {
    let text = PENDULUM.text(PULL, "normal(x, 0.2)");
    let series = series(&[1.0; 4], &simulate(&text, &[1.0; 4], 5));
    let means: Vec<f64> = numerics::simd::Level::available()
        .map(|level| level.run(|| run(&text, &series, 1e-8)[1][0].mean()[1]))
        .collect();
    assert!(
        means.iter().all(|mean| (mean - means[0]).abs() < 1e-11),
        "{means:?}"
    );
}

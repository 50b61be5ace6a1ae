//! A radar follows an aircraft that flies straight, turns, and flies straight again. An interacting
//! multiple-model filter weighs the two kinds of flight, and its gate turns a false echo away.
#![allow(clippy::print_stdout, reason = "an example")]

use kalman::core::Error;
use kalman::fixed::{Ekf, Noise, Number, Sensor};
use kalman::nalgebra::{Matrix2, Matrix5, Vector2, Vector5};
use kalman::state_space::Generator;
use kalman::tracking::Imm;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

/// One second of flight. The state is the position in metres, the speed, the heading and its rate.
fn fly<S: Number>(state: Vector5<S>, is_turning: bool) -> Vector5<S> {
    let [x, y, speed, heading, rate] = state.into();
    let rate = if is_turning { rate } else { S::zero() };
    let (sin, cos) = (heading + rate * 0.5).sin_cos();
    Vector5::new(
        x + speed * cos,
        y + speed * sin,
        speed,
        heading + rate,
        rate,
    )
}

fn range_and_bearing<S: Number>(state: Vector5<S>) -> Vector2<S> {
    Vector2::new(state[0].hypot(state[1]), state[1].atan2(state[0]))
}

fn main() -> Result<(), Error> {
    let sds = Vector2::new(20.0, 0.004);
    let radar = Sensor::new(Noise::from_sds(sds)?)
        .with_angles([false, true])
        .with_gate(25.0)?;
    let noises = [
        Noise::from_sds([1.0, 1.0, 0.3, 0.002, 0.05])?,
        Noise::from_sds([1.0, 1.0, 0.3, 0.002, 0.005])?,
    ];
    let mut truth = Vector5::new(-5000.0, -2000.0, 100.0, 1.5, 0.0);
    let start = Matrix5::from_diagonal(&Vector5::new(1e4, 1e4, 100.0, 0.01, 1e-4));
    let filter = Ekf::new(truth, start)?.with_angles([false, false, false, true, false]);
    let mut imm = Imm::new(
        [filter; 2],
        [0.9, 0.1],
        Matrix2::new(0.97, 0.03, 0.08, 0.92),
    )?;

    let mut rng = Generator::seed_from_u64(1);
    println!("second  miss (m)  P(turning)");
    for second in 1..=90 {
        truth[4] = 0.08;
        truth = fly(truth, (30..55).contains(&second));
        let mut echo =
            range_and_bearing(truth) + sds.map(|sd| sd * rng.sample::<f64, _>(StandardNormal));
        if second == 70 {
            echo[0] += 900.0;
        }
        imm.predict(|mode, filter| filter.predict(&noises[mode], |x| fly(x, mode == 1)))?;
        let fit = imm.update(|_, filter| filter.update(&radar, &echo, range_and_bearing))?;
        if second % 10 == 0 {
            let miss = (imm.mean() - truth).xy().norm();
            let note = if fit.is_none() { "  echo ignored" } else { "" };
            println!(
                "{second:6}  {miss:8.1}  {:10.2}{note}",
                imm.probabilities()[1]
            );
        }
    }
    Ok(())
}

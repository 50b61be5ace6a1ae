//! A robot finds itself on a map from its ranges to the walls. It does not know where it starts, and
//! many places look alike until it passes the pillar.
#![allow(clippy::print_stdout, reason = "an example")]

use particle::ParticleFilter;
use particle::state_space::builder::{of_state, of_state_and_row};
use particle::state_space::{Error, Filter, Law, ModelBuilder, Row};
use sde_sim::Simulator;

/// Each character is a square metre.
const MAP: [&[u8]; 7] = [
    b"####################",
    b"#..................#",
    b"#..................#",
    b"#..................#",
    b"#..................#",
    b"#.......##....#....#",
    b"####################",
];

fn is_free(x: f64, y: f64) -> bool {
    x >= 0.0 && y >= 0.0 && MAP.get(y as usize).and_then(|row| row.get(x as usize)) == Some(&b'.')
}

/// The distance to a wall along a ray, by a sensor that reaches 4 m.
fn range([x, y]: [f64; 2], [east, south]: [f64; 2]) -> f64 {
    let mut distances = (0..80).map(|step| 0.05 * f64::from(step));
    distances
        .find(|far| !is_free(x + far * east, y + far * south))
        .unwrap_or(4.0)
}

/// How far east the robot is told to drive at a row.
fn command(row: &Row<'_>) -> f64 {
    if row.index() <= 26 { 0.5 } else { -0.5 }
}

fn main() -> Result<(), Error> {
    let model = |[west, east, north, south]: [f64; 4]| {
        let sensor = |direction| (4.0, of_state(move |place| range(place, direction)), 0.2);
        ModelBuilder::new(["x", "y"])
            .initial("x", Law::Uniform, (west, east))
            .initial("y", Law::Uniform, (north, south))
            .transition(
                "x",
                Law::Normal,
                (of_state_and_row(|[x, _], row| x + command(row)), 0.1),
            )
            .transition("y", Law::Normal, (of_state(|[_, y]| y), 0.05))
            .observation("ahead", Law::StudentT, sensor([1.0, 0.0]))
            .observation("side", Law::StudentT, sensor([0.0, 1.0]))
            .build()
    };
    let mut world = Simulator::new(model([2.0, 3.0, 2.5, 3.5])?).with_seed(1);
    let mut filter = ParticleFilter::new(model([1.0, 19.0, 1.0, 5.0])?).with_particles(5000);
    println!("row  true x  estimate      sd");
    for index in 0..40 {
        let row = Row::new(index, &[]);
        let draw = world.step(&row)?;
        let estimate = filter.step(&row.with_observations(draw.observations()))?;
        if index % 4 == 0 {
            println!(
                "{index:3}  {:6.2}  {:8.2}  {:6.2}",
                draw.state()[0],
                estimate.mean()[0],
                estimate.sd(0)
            );
        }
    }
    Ok(())
}

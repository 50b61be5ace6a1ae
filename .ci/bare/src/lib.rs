//! With `std` there would be two panic handlers, and with `alloc` no allocator.
#![no_std]

use kalman_core::Error;
use kalman_core::fixed::{Noise, Number, Sensor, SquareRootEkf, Ukf};
use kalman_core::nalgebra::{Matrix2, Vector1, Vector2};

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    loop {}
}

fn swing<S: Number<f32>>(x: Vector2<S>) -> Vector2<S> {
    Vector2::new(x[0] + x[1] * 0.1, x[1] - x[0].sin() * 0.1)
}

fn angles(reading: f32) -> Result<f32, Error> {
    let (noise, sensor) = (Noise::from_sds([0.01, 0.1])?, Sensor::new(Noise::from_sds([0.1])?));
    let mut extended = SquareRootEkf::new(Vector2::zeros(), Matrix2::identity())?;
    let mut unscented = Ukf::new(Vector2::zeros(), Matrix2::identity())?;
    extended.predict(&noise, swing)?;
    unscented.predict(&noise, swing)?;
    extended.update(&sensor, &Vector1::new(reading), |x| Vector1::new(x[0]))?;
    unscented.update(&sensor, &Vector1::new(reading), |x| Vector1::new(x[0]))?;
    Ok(extended.mean()[0] - unscented.mean()[0])
}

/// How far the two filters' angles are apart after one reading.
#[unsafe(no_mangle)]
pub extern "C" fn disagreement(reading: f32) -> f32 {
    angles(reading).unwrap_or(f32::NAN)
}

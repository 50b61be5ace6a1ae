//! What the angular laws lack in closed form.

use std::f64::consts::PI;
use std::sync::LazyLock;

use numerics::GaussLegendre;
use rand::Rng;

use super::Law;
use super::distribution::{normal, uniform};

/// Integrates a function that falls like a bell of the given width, from `start` to π.
fn integrate_to_half_turn(start: f64, width: f64, function: impl Fn(f64) -> f64) -> f64 {
    static RULE: LazyLock<GaussLegendre> =
        LazyLock::new(|| GaussLegendre::new(16).expect("the size is in range"));
    // Each panel spans a bounded fall of the bell, so sixteen points are good to rounding.
    let width = width.min(0.5);
    let step = width * (6.0 * width / start).min(3.0);
    let (mut low, mut total) = (start, 0.0);
    while low < PI {
        let high = (low + step).min(PI);
        let panel: f64 = RULE.on(low, high).map(|(x, w)| w * function(x)).sum();
        total += panel;
        if panel <= 1e-17 * total || panel.is_nan() {
            break;
        }
        low = high;
    }
    total
}

/// The mass between `gap` (at least 0) and half a turn from the mean.
pub(super) fn tail(law: Law, spread: f64, gap: f64) -> f64 {
    let width = if law == Law::VonMises {
        spread.sqrt().recip()
    } else {
        spread
    };
    integrate_to_half_turn(gap, width, |x| law.log_density(x, &[0.0, spread]).exp())
}

pub(super) fn von_mises_variance(concentration: f64) -> f64 {
    thread_local! {
        /// A filter asks at many states in turn, and the concentration rarely differs.
        static LAST: std::cell::Cell<(f64, f64)> = const { std::cell::Cell::new((0.0, PI * PI / 3.0)) };
    }
    if LAST.get().0 != concentration {
        let bell = |x: f64| (-2.0 * concentration * (0.5 * x).sin().powi(2)).exp();
        let width = concentration.sqrt().recip().min(1.0);
        let moment = integrate_to_half_turn(0.0, width, |x| (x / width).powi(2) * bell(x));
        let mass = integrate_to_half_turn(0.0, width, bell);
        LAST.set((concentration, moment / mass * width * width));
    }
    LAST.get().1
}

/// A draw about zero, by rejection from a flat envelope or, once that is wasteful, a normal one.
pub(super) fn sample_von_mises<R: Rng + ?Sized>(concentration: f64, rng: &mut R) -> f64 {
    loop {
        // Within half a turn, 2 sin²(x/2) is at least 2x²/π².
        let (angle, envelope) = if concentration < 1.0 {
            (PI * (2.0 * uniform(rng) - 1.0), 0.0)
        } else {
            let z = normal(rng);
            (0.5 * PI * z / concentration.sqrt(), 0.5 * z * z)
        };
        let fall = concentration * (0.5 * angle).sin().powi(2) * 2.0;
        if angle.abs() <= PI && uniform(rng).ln() <= envelope - fall {
            return angle;
        }
    }
}

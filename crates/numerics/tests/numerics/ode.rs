use numerics::{DormandPrince, OdeError};

fn solve(
    y: &mut [f64],
    span: f64,
    rate: impl FnMut(f64, &[f64], &mut [f64]),
) -> Result<(), OdeError> {
    DormandPrince::default().solve(y, span, rate, |y, out| {
        out.iter_mut()
            .zip(y)
            .for_each(|(out, y)| *out = 1e-11 * y.abs());
    })
}

#[test]
fn follows_an_equation_that_depends_on_time() {
    let mut y = [1.0];
    solve(&mut y, 20.0, |t, y, out| out[0] = t.cos() * y[0]).unwrap();
    assert!((y[0] - 20_f64.sin().exp()).abs() < 1e-9);
}

#[test]
fn starts_a_high_power_of_time_from_zero() {
    let mut y = [0.0];
    solve(&mut y, 2.0, |t, _, out| out[0] = 9.0 * t.powi(8)).unwrap();
    assert!((y[0] / 512.0 - 1.0).abs() < 1e-9);
}

#[test]
fn backs_away_from_where_the_rate_is_undefined() {
    let mut y = [1.0];
    solve(&mut y, 50.0, |_, y, out| out[0] = -y[0].powf(1.5)).unwrap();
    assert!((y[0] * 26.0 * 26.0 - 1.0).abs() < 1e-9);
}

#[test]
fn reports_a_blow_up_and_stiffness() {
    let blow_up = solve(&mut [1.0], 2.0, |_, y, out| out[0] = y[0] * y[0]);
    assert!(matches!(blow_up, Err(OdeError::Stalled { at }) if (at - 1.0).abs() < 1e-6));
    let stiff = solve(&mut [2.0], 1.0, |_, y, out| out[0] = 1e9 * (1.0 - y[0]));
    assert!(matches!(stiff, Err(OdeError::OutOfSteps { .. })));
}

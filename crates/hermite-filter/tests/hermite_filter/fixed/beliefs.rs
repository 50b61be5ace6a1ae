use super::*;
use state_space::{Belief, ErrorKind, Form, Result, States};

fn expect(belief: &dyn Belief, function: fn(f64) -> f64) -> Result<f64> {
    belief.expectation(&mut |states: States<'_>, out: &mut [f64]| {
        out.iter_mut()
            .zip(states.coordinate(0))
            .for_each(|(out, &x)| *out = function(x));
    })
}

#[test]
fn a_normal_posterior_answers_in_closed_form() {
    // The prediction is N(1, 1), and the posterior N(2, ½).
    let model = ModelBuilder::new(["x"])
        .initial("x", Form::Exact, 1.0)
        .transition("x", Law::Normal, (saturated(2.0, 1), 1.0))
        .observation("y", Law::Normal, (of_state(|[x]| x), 1.0));
    let mut filter = FixedFilter::new(model.build().unwrap()).unwrap();
    assert!(filter.belief().is_none());
    filter.run(&Series::from_values([None, Some(3.0)])).unwrap();
    let (belief, sd) = (filter.belief().unwrap(), 0.5_f64.sqrt());
    for probability in [1e-9, 0.05, 0.5, 0.8, 1.0 - 1e-9] {
        assert!(
            (belief.quantile(0, probability).unwrap() - 2.0 - sd * normal::quantile(probability))
                .abs()
                < 1e-10
        );
    }
    let mut density = [f64::NAN; 3];
    belief
        .density(0, &[2.5, -1e300, f64::INFINITY], &mut density)
        .unwrap();
    assert!((density[0] - normal::pdf(0.5 / sd) / sd).abs() < 1e-13 && density[1..] == [0.0; 2]);
    assert!((expect(&*belief, f64::exp).unwrap() - 2.25_f64.exp()).abs() < 1e-11);
    assert!(
        (expect(&*belief, |x| f64::from(x > 2.3)).unwrap() - normal::cdf(-0.3 / sd)).abs() < 1e-11
    );
    assert!(expect(&*belief, |x| (x + 5.0).sqrt()).is_ok());

    let kind = |result: Result<f64>| result.unwrap_err().kind().clone();
    assert!(matches!(
        kind(expect(&*belief, |x| (x * x).exp())),
        ErrorKind::DoesNotExist { .. }
    ));
    assert!(matches!(
        kind(expect(&*belief, |x| (x - 1.0).recip())),
        ErrorKind::DoesNotExist { .. }
    ));
    assert!(matches!(
        kind(expect(&*belief, f64::ln)),
        ErrorKind::Undefined { .. }
    ));
    for probability in [0.0, 1.0, f64::NAN] {
        assert!(matches!(
            kind(belief.quantile(0, probability)),
            ErrorKind::BadOption { .. }
        ));
    }
}

use super::*;
use hermite_filter::fixed::Constants;
use state_space::Form;
use state_space::builder::linear;

#[test]
fn unsuitable_models_are_refused_with_the_reason() {
    let start = || ModelBuilder::new(["x"]).initial("x", Law::Normal, (0.0, 1.0));
    let cases = [
        (
            moving(linear([[1e-6]])),
            "transition entry `x`: this method needs a transition whose mean is bounded",
        ),
        (
            moving(of_state(|[x]| (1.0 + x * x).ln())),
            "grows without limit",
        ),
        (moving(of_state(|[x]| x.exp())), "grows without limit"),
        (moving(of_state(|[x]| x.tan())), "grows without limit"),
        (
            moving(saturated(30.0, 1)),
            "would be 60, past the limit of 16",
        ),
        (moving(f64::NAN), "not finite"),
        (
            start().transition("x", Law::Laplace, (0.0, 1.0)),
            "a normal transition",
        ),
        (
            start().transition("x", Form::Diffusion { noises: 1 }, (0.0, 1.0)),
            "in discrete time",
        ),
        (
            start().transition("x", Law::Normal, (0.0, of_state(|[x]| x.exp()))),
            "does not depend on the state",
        ),
        (
            start().transition("x", Law::Normal, (0.0, 0.0)),
            "the sd must be positive",
        ),
        (
            moving(0.0).observation("y", Form::Exact, linear([[1.0]])),
            "observations with noise",
        ),
    ];
    for (model, expected) in cases {
        let error = FixedFilter::new(model.build().unwrap())
            .err()
            .expect(expected);
        assert!(error.to_string().contains(expected), "{error}");
    }
}

#[test]
fn bad_options_are_refused() {
    let filter = || FixedFilter::new(cubic_sensor()).unwrap();
    assert!(
        [0, 501, usize::MAX]
            .iter()
            .all(|&terms| filter().with_terms(terms).is_err())
    );
    assert!(
        [0.0, -1.0, f64::NAN]
            .iter()
            .all(|&tolerance| filter().with_tolerance(tolerance).is_err())
    );
    assert!(Constants::new(f64::NAN, 10, 1.0).is_err() && Constants::new(1.0, 10, 0.0).is_err());
}

#[test]
fn an_undefined_likelihood_is_an_error_only_where_there_is_mass() {
    let run_with = |offset: f64| {
        let rate = of_state(move |[x]| x + offset).with_kinks(move |[x], _| x + offset);
        let model = moving(saturated(1.0, 1))
            .observation("y", Law::Poisson, rate)
            .build()
            .unwrap();
        FixedFilter::new(model)
            .unwrap()
            .run(&Series::from_values([None, Some(3.0)]))
    };
    assert!(run_with(9.0).unwrap()[1].warning().is_none());
    let error = run_with(2.0).unwrap_err().to_string();
    assert!(
        error.starts_with("row 1: observation entry `y`: the rate must be"),
        "{error}"
    );
}

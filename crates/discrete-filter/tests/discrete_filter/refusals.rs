use discrete_filter::DiscreteFilter;
use model_file::ModelFile;
use state_space::{ErrorKind, Filter, Row};

use crate::filter;

#[test]
fn a_model_outside_the_class_is_refused_with_its_entry() {
    let regime = "initial.s = 0\ntransition.s = \"markov([[0.9, 0.1], [0.2, 0.8]])\"\ninitial.x = \"normal(0, 1)\"\n";
    let cases = [
        (
            "transition.x = \"normal(sin(x), 1)\"\nobservation.y = \"normal(x + s, 1)\"",
            "transition entry `x`",
        ),
        (
            "transition.x = \"normal(x, 1)\"\nobservation.y = \"poisson(exp(x + s))\"",
            "observation entry `y`",
        ),
    ];
    for (rest, place) in cases {
        let model: ModelFile = format!("{regime}{rest}").parse().unwrap();
        let error = DiscreteFilter::new(model).unwrap_err().to_string();
        assert!(error.starts_with(place), "{error}");
    }
}

#[test]
fn a_failed_step_leaves_the_belief_as_it_was() {
    let mut filter = filter(
        "initial.n = \"binomial(4, 0.5)\"\ntransition.n = \"binomial(n, 0.9)\"\nobservation.y = \"binomial(n, 0.5)\"",
    );
    let before = filter.step(&Row::new(0, &[Some(1.0)])).unwrap().clone();
    let error = filter.step(&Row::new(1, &[Some(5.0)])).unwrap_err();
    assert_eq!(
        (error.kind(), error.row()),
        (&ErrorKind::ImpossibleObservation, Some(1))
    );
    assert_eq!(filter.belief().unwrap().estimate(), &before);
}

#[test]
fn a_count_too_wide_to_sum_is_refused() {
    let mut filter = filter(
        "initial.n = \"poisson(1e12)\"\ntransition.n = \"poisson(n)\"\nobservation.y = \"poisson(n)\"",
    );
    let error = filter.step(&Row::new(0, &[None])).unwrap_err();
    assert!(
        matches!(error.kind(), ErrorKind::TooLarge { .. }),
        "{error}"
    );
}

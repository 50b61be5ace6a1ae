//! Random models with brute-force answers. `cargo xtask validate` runs many more.

use brute_force::{Promise, RandomProblem, Verdict, judge, numbers};
use ep_filter::EpFilter;

use crate::support::ep;

#[test]
fn random_linear_models_are_within_three_errors() {
    for (number, _) in numbers().filter(|it| it.1 == "linear states").take(6) {
        let random = RandomProblem::new(1, number).unwrap();
        let ((model, series), solution) = (random.problem.load().unwrap(), random.solve().unwrap());
        let mut filter = EpFilter::new(&model).unwrap();
        let judgement = judge(
            &mut filter,
            Some(&mut ep(&model)),
            Promise::Estimate(3.0),
            &series,
            &solution,
        );
        assert!(
            judgement.verdict <= Verdict::Warned && judgement.means > 0,
            "{number}: {judgement:?}"
        );
    }
}

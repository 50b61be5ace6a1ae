//! The adaptive filter and smoother against brute force. `cargo xtask validate` runs many more.

use brute_force::{Promise, RandomProblem, Verdict, judge};
use hermite_filter::{HermiteFilter, HermiteSmoother};

const SEED: u64 = 1;
/// Three of each of the first kinds.
const MODELS: usize = 51;

#[test]
fn random_models_are_within_their_stated_error() {
    let mut faults = String::new();
    for number in 0..MODELS {
        let random = RandomProblem::new(SEED, number).unwrap();
        let ((model, series), solution) = (random.problem.load().unwrap(), random.solve().unwrap());
        let mut filter = HermiteFilter::new(&model).unwrap();
        let mut smoother = HermiteSmoother::new(&model).unwrap();
        let promise = Promise::Bound(filter.tolerance());
        let judgement = judge(
            &mut filter,
            Some(&mut smoother),
            promise,
            &series,
            &solution,
        );
        let worst_allowed = if random.is_planted {
            Verdict::Warned
        } else {
            Verdict::Within
        };
        if judgement.verdict > worst_allowed {
            faults += &format!(
                "cargo xtask validate --seed {SEED} --only {number}: {}\n",
                judgement.reason
            );
        }
    }
    assert!(faults.is_empty(), "\n{faults}");
}

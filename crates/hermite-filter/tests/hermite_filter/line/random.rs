//! The adaptive filter and smoother against brute force. `cargo xtask validate` runs many more.

use brute_force::{RandomCase, Reference, Verdict, judge, kinds};
use hermite_filter::{DEFAULT_TOLERANCE, HermiteFilter, HermiteSmoother};

const SEED: u64 = 1;
const MODELS_OF_A_KIND: usize = 3;

#[test]
fn random_models_are_within_their_stated_error() {
    let mut faults = String::new();
    for number in 0..MODELS_OF_A_KIND * kinds().count() {
        let RandomCase {
            case, is_planted, ..
        } = RandomCase::new(SEED, number);
        let ((model, series), reference) = (case.load().unwrap(), Reference::new(&case).unwrap());
        let mut filter = HermiteFilter::new(&model).unwrap();
        let mut smoother = HermiteSmoother::new(&model).unwrap();
        let judgement = judge(
            (&mut filter, &mut smoother),
            DEFAULT_TOLERANCE,
            &series,
            case.units,
            &reference,
        );
        let worst_allowed = if is_planted {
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

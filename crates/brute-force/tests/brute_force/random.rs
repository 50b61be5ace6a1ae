use std::collections::BTreeSet;

use brute_force::{RandomProblem, kinds, numbers};
use state_space::{Form, Model, Stage};

#[test]
fn random_models_load_and_have_every_kind_and_many_laws() {
    let (mut laws, mut seen) = (<[BTreeSet<&str>; 3]>::default(), BTreeSet::new());
    for (number, kind) in numbers().take(3000) {
        let random = RandomProblem::new(1, number).unwrap();
        let (model, series) = random.problem.load().unwrap();
        assert!(series.len() == random.problem.records.len() && random.kind == kind);
        seen.insert(kind);
        for (laws, stage) in laws.iter_mut().zip(Stage::ALL) {
            laws.extend(model.layout().entries(stage).iter().filter_map(
                |entry| match entry.form() {
                    Form::Draw(law) => Some(law.name()),
                    _ => None,
                },
            ));
        }
    }
    assert_eq!(seen, kinds().collect());
    assert_eq!(laws.map(|laws| laws.len()), [8, 10, 23]);
}

#[test]
fn a_seed_and_a_number_fix_a_problem() {
    let data = |seed, number| RandomProblem::new(seed, number).unwrap().problem.to_csv();
    assert!(data(3, 40) == data(3, 40) && data(3, 40) != data(4, 40));
}

#[test]
fn uniform_steps_lose_no_mass_between_breaks() {
    let solution = RandomProblem::new(424_242, 162).unwrap().solve().unwrap();
    assert!((solution.rows[2].filtered[0].mean + 1.647_966_38).abs() < 1e-8);
}

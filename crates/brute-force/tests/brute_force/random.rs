use std::collections::BTreeSet;

use brute_force::RandomCase;

#[test]
fn random_models_load_and_use_every_law_in_every_place() {
    let mut laws: [BTreeSet<&str>; 3] = Default::default();
    for number in 0..500 {
        let case = RandomCase::new(1, number).case;
        assert_eq!(case.load().unwrap().1.len(), case.records.len());
        laws[0].insert(case.initial.family.name());
        laws[1].insert(case.transition.family.name());
        laws[2].extend(case.sensors.iter().map(|sensor| sensor.family.name()));
    }
    // A state has eight laws or none, and an observation six more.
    assert_eq!(laws.map(|laws| laws.len()), [9, 9, 14]);
}

#[test]
fn a_seed_and_a_number_fix_a_case() {
    let data = |seed, number| RandomCase::new(seed, number).case.to_csv();
    assert!(data(3, 40) == data(3, 40) && data(3, 40) != data(4, 40));
}

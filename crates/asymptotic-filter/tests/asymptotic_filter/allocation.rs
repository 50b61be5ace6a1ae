//! A steady step allocates nothing.

use state_space::Filter;

use crate::support::*;

/// The allocations in a second pass over some rows, after the first has sized every buffer.
fn allocations(mut filter: impl Filter, model: &model_file::ModelFile) -> u64 {
    let series = with_gaps(&simulate(model, 30, 0.1, 1));
    let first = allocation_counter::measure(|| drop(filter.run(&series).unwrap()));
    assert!(first.count_total > 0);
    filter.reset();
    let pass = || {
        series
            .rows()
            .for_each(|row| assert!(filter.step(&row).is_ok()))
    };
    allocation_counter::measure(pass).count_total
}

#[test]
fn steps_allocate_nothing_once_warm() {
    for text in [
        SMOOTH,
        "x = 'gamma(50, 50)' | x = 'lognormal(log(x)/2, ε)' | y = 'poisson(20*x)'",
        "x = 'normal(0.1, 1)' | x = 'normal(0.9*x, 1)' | y = 'normal(x^2, ε)'",
        "a = 'normal(3, ε)'; b = '0' \
         | 'a, b' = { drift = ['b', '-sin(a)'], diffusion = [['0'], ['ε*cos(b)']] } \
         | 'y, z' = 'mvnormal([atan2(b, a), a*b], [[1, 0.5], [0.5, 1]])'",
    ] {
        let model = model_at(text, 0.1);
        for order in [0, 1, 2, 4] {
            assert_eq!(allocations(moving(&model, order), &model), 0, "{text}");
        }
    }
    let model = papers_model("0.2*x^3");
    assert_eq!(allocations(fixed(&model, 3), &model), 0);
}

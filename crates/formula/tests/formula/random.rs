//! Random formulas in `x` and `y`, as text.

use formula::Function;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

pub(crate) fn config(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    }
}

pub(crate) fn formula() -> impl Strategy<Value = String> {
    let leaves = &[
        "x", "x", "x", "y", "0", "1", "2", "3", "0.5", "0.1", "2.5e-1", "pi",
    ][..];
    select(leaves).prop_map(String::from).prop_recursive(4, 24, 3, |inner| {
        let operators = select(&["+", "-", "*", "/", "^", "*-"][..]);
        let call = |(function, all): (Function, [String; 3])| {
            format!("{}({})", function.name(), all[..function.arity()].join(", "))
        };
        prop_oneof![
            4 => (inner.clone(), operators, inner.clone()).prop_map(|(a, operator, b)| format!("{a}{operator}{b}")),
            2 => inner.clone().prop_map(|a| format!("({a})")),
            1 => inner.clone().prop_map(|a| format!("-{a}")),
            3 => (select(Function::ALL), [inner.clone(), inner.clone(), inner]).prop_map(call),
        ]
    })
}

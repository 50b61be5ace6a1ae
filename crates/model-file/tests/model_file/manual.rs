//! The models in the manual.

/// The text of each model there. The manual is in the repository, outside the packaged crate.
pub(crate) fn examples() -> Vec<String> {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/model-file.md");
    let manual = std::fs::read_to_string(path).unwrap();
    manual
        .split("```toml")
        .skip(1)
        .map(|rest| rest.split("```").next().unwrap().to_owned())
        .collect()
}

#[test]
fn every_example_loads() {
    let examples = examples();
    assert!(examples.len() >= 3);
    for text in examples {
        assert_eq!(crate::load(&text).to_toml(), text);
    }
}

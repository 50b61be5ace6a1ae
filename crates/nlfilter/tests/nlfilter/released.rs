//! Files that commit 1761fa8 wrote, with its answers. They must open in every later release, so none is ever edited.

use std::path::Path;

use crate::support::{Csv, Folder};

/// Runs a stored model on its data, and compares every column but the errors with the stored answer.
fn assert_same_answer(name: &str, options: &str) {
    let (stored, folder) = (
        Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/nlfilter/released"),
        Folder::new(),
    );
    for file in std::fs::read_dir(stored).unwrap().map(Result::unwrap) {
        std::fs::copy(file.path(), folder.path(file.file_name().to_str().unwrap())).unwrap();
    }
    let now = folder
        .run(&format!("run {name}.toml {name}.csv {options}"))
        .succeeds()
        .csv();
    let then = Csv::parse(&folder.read(&format!("{name}.out.csv")));
    assert_eq!((&now.names, now.rows.len()), (&then.names, then.rows.len()));
    for (now, then) in now.rows.iter().zip(&then.rows) {
        assert_eq!(now[0], then[0]);
    }
    for name in then.names[1..]
        .iter()
        .filter(|name| !name.ends_with("_error"))
    {
        for (now, then) in now.numbers(name).into_iter().zip(then.numbers(name)) {
            assert!((now - then).abs() < 1e-7, "{name} is {now}, and was {then}");
        }
    }
}

#[test]
fn a_fitted_model_file_of_format_1_means_what_it_meant() {
    assert_same_answer("fitted", "--smooth");
}

#[test]
fn compiled_filters_of_format_1_open_and_give_the_same_answer() {
    for route in ["fast", "general"] {
        assert_same_answer("compiled", &format!("--method hgm --compiled {route}.hgm"));
    }
}

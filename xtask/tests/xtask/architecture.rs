//! The crates depend on each other as `docs/architecture.md` says.

use std::collections::{BTreeMap, BTreeSet};
use std::process::Command;

use serde_json::Value;

/// The workspace crates that each published crate needs to build.
fn edges_in_manifests() -> BTreeMap<String, BTreeSet<String>> {
    let arguments = ["metadata", "--no-deps", "--format-version", "1"];
    let output = Command::new(env!("CARGO")).args(arguments).output();
    let metadata: Value = serde_json::from_slice(&output.unwrap().stdout).unwrap();
    let name = |item: &Value| item["name"].as_str().unwrap().to_owned();
    let edges = |package: &Value| {
        let all = package["dependencies"].as_array().unwrap().iter();
        let ours = all.filter(|edge| edge["path"].is_string() && edge["kind"] != "dev");
        (name(package), ours.map(name).collect())
    };
    let packages = metadata["packages"].as_array().unwrap().iter();
    let published = packages.filter(|package| package["publish"].is_null());
    published.map(edges).collect()
}

#[test]
fn the_manifests_have_the_edges_that_the_manual_draws() {
    let mut actual = edges_in_manifests();
    let page = include_str!("../../../docs/architecture.md");
    let lines = page.lines().skip_while(|line| !line.contains("Depends on"));
    for line in lines.skip(2).take_while(|line| line.starts_with('|')) {
        let cells: Vec<_> = line.split('|').map(str::trim).collect();
        let (name, drawn) = (cells[1].trim_matches('`'), cells[3]);
        let edges = actual.remove(name);
        let edges = edges.unwrap_or_else(|| panic!("there is no crate {name}"));
        if drawn != "any" {
            let drawn = drawn.split('`').skip(1).step_by(2).map(String::from);
            assert_eq!(edges, drawn.collect(), "the dependencies of {name}");
        }
    }
    assert!(actual.is_empty(), "the table lacks {actual:?}");
}

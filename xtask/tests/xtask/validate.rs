use std::fs::read_to_string;

#[test]
fn one_model_is_judged_and_written_out() {
    let folder = tempfile::tempdir().unwrap();
    let out = folder.path().to_str().unwrap();
    let output = super::xtask(&["validate", "--seed", "1", "--only", "0", "--out", out]);
    assert!(output.status.success(), "{output:?}");
    let read = |name| read_to_string(folder.path().join(name)).unwrap();
    assert!(
        read("1-0/model.toml")
            .parse::<model_file::ModelFile>()
            .is_ok()
    );
    assert_eq!(
        read("1-0/data.csv").lines().count(),
        read("1-0/expected.csv").lines().count()
    );
    assert!(read("models.csv").contains(",within,") && read("report.md").contains("| smooth"));
}

#[test]
fn a_tolerance_that_cannot_be_met_fails_the_run() {
    let folder = tempfile::tempdir().unwrap();
    let out = folder.path().to_str().unwrap();
    let output = super::xtask(&["validate", "--only", "0", "--tolerance", "0", "--out", out]);
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("error: --tolerance must be"));
}

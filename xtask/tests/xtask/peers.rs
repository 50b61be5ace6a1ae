#[test]
fn the_exact_filter_meets_each_tolerance_and_the_ekf_is_far_off() {
    let folder = tempfile::tempdir().unwrap();
    let out = folder.path().to_str().unwrap();
    let output = super::xtask(&["peers", "--ours-only", "--rows", "30", "--out", out]);
    assert!(output.status.success(), "{output:?}");
    let table = std::fs::read_to_string(folder.path().join("peers.md")).unwrap();
    let errors = |label: &str| -> [f64; 3] {
        let line = table.lines().find(|line| line.contains(label)).unwrap();
        let cells: Vec<_> = line.split('|').map(str::trim).collect();
        [4, 6, 8].map(|column| cells[column].parse().unwrap())
    };
    assert!(errors("1e-5 ").iter().all(|&error| error < 1e-5), "{table}");
    assert!(errors("16384").iter().all(|&error| error < 0.3), "{table}");
    assert!(errors("ekf").iter().all(|&error| error > 0.1), "{table}");
}

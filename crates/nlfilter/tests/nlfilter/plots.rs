//! `--plot`

use crate::support::{Folder, WALK, timed_walk};

#[test]
fn the_extension_chooses_the_format_and_the_estimates_do_not_change() {
    let folder = Folder::example("nile");
    let plain = folder.filter("--forecast 5").succeeds().stdout;
    assert_eq!(
        folder.filter("--forecast 5 --plot a.svg").succeeds().stdout,
        plain
    );
    let svg = folder.read("a.svg");
    for label in [
        "year",
        "level",
        "volume",
        "forecast",
        "density",
        "filtered mean",
        "1900",
    ] {
        assert!(svg.contains(&format!(">{label}</text>")), "{label}");
    }
    folder
        .run("compare model.toml data.csv --methods ekf --plot b.PNG")
        .succeeds();
    assert!(
        std::fs::read(folder.path("b.PNG"))
            .unwrap()
            .starts_with(b"\x89PNG")
    );
}

#[test]
fn a_long_series_gives_a_small_file_that_still_shows_its_outlier() {
    let data = format!("y\n{0}9000\n{0}", "1\n-1\n".repeat(50_000));
    let folder = Folder::with(WALK, data);
    folder.filter("--plot a.svg -o out.csv").succeeds();
    let svg = folder.read("a.svg");
    assert!(
        svg.len() < 400_000 && svg.contains(">8000</text>"),
        "{}",
        svg.len()
    );
}

#[test]
fn two_modes_are_two_patches_of_the_darkest_shade() {
    let folder = Folder::with(&WALK.replace("(x, 1)", "(x^2, 0.5)"), "y\n4\n");
    folder.filter("--plot a.svg").succeeds();
    let svg = folder.read("a.svg");
    let paths = svg
        .split("<path d=\"")
        .skip(1)
        .map(|it| &it[..it.find('"').unwrap()]);
    let patches: Vec<usize> = paths
        .filter(|it| it.contains('H'))
        .map(|it| it.matches('M').count())
        .collect();
    // Twelve shades, then the legend.
    assert_eq!(patches[..12], [2; 12]);
}

#[test]
fn names_stay_text() {
    let folder = Folder::with(WALK, "site,y\n<b>&$x$\u{1},1\n");
    folder.filter("--by site --plot a.svg").succeeds();
    assert!(
        folder
            .read("a.svg")
            .contains(">&lt;b&gt;&amp;$x$: state x, by kalman</text>")
    );
}

#[test]
fn odd_ranges_are_drawn_with_finite_coordinates() {
    let tables = [
        "t,y\n1,NA\n",
        "t,y\n5,1e150\n5,-1e150\n",
        "t,y\n1e-300,1e-300\n",
        "t,y\n2024-01-01,1\n9999-01-01,1\n",
    ];
    for data in tables {
        let folder = Folder::with(&timed_walk(), data);
        folder.filter("--plot a.svg").ends(0, &[]);
        let svg = folder.read("a.svg");
        assert!(!svg.contains("NaN") && !svg.contains("inf"), "{data}");
    }
}

/// The numbers on the vertical axes, which are the only labels that end at their anchor.
fn ticks(svg: &str) -> Vec<f64> {
    let labels = svg
        .split("<text")
        .filter(|text| text.contains("text-anchor=\"end\""));
    (labels.filter_map(|text| text.split(['>', '<']).nth(1)?.parse().ok())).collect()
}

#[test]
fn a_vague_start_does_not_set_the_axis() {
    let model = WALK
        .replace("normal(0, 1)", "normal(0, 200)")
        .replace("sqrt(dt)", "0.01");
    let folder = Folder::with(
        &model,
        format!("y\n{}{}", "NA\n".repeat(12), "7\n".repeat(40)),
    );
    folder.filter("--plot a.svg").succeeds();
    let ticks = ticks(&folder.read("a.svg"));
    assert!(
        ticks.len() > 2 && ticks.iter().all(|tick| (3.0..11.0).contains(tick)),
        "{ticks:?}"
    );
}

#[test]
fn chosen_panels_show_quantiles_expectations_and_counts_that_stay_positive() {
    let folder = Folder::with(
        &WALK.replace("normal(x, 1)", "poisson(exp(x))"),
        "y\n0\n3\n",
    );
    folder
        .filter("--forecast 2 --panels y --plot a.svg")
        .succeeds();
    let svg = folder.read("a.svg");
    assert!(!svg.contains("state x") && ticks(&svg).iter().copied().reduce(f64::min) == Some(0.0));
    folder
        .filter("--quantiles 0.1,0.5,0.9 --expect rate=exp(x) --plot a.svg --plot-residuals b.svg")
        .succeeds();
    for (file, label) in [
        ("a", "q0.1 to q0.9"),
        ("a", "q0.5"),
        ("a", "expectation rate"),
        ("b", "y: normal plot"),
    ] {
        assert!(
            folder
                .read(&format!("{file}.svg"))
                .contains(&format!(">{label}</text>")),
            "{label}"
        );
    }
    folder
        .filter("--panels z --plot a.svg")
        .ends(2, &["no panel `z`"]);
}

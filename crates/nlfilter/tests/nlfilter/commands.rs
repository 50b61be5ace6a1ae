//! `example`, `simulate`, `compare`, `analyze` and the help.

use nlfilter::{examples, methods};

use crate::support::{Csv, Folder, WALK, assert_close, timed_walk};

#[test]
fn every_example_is_listed_and_runs_as_its_saved_files_do() {
    let list = Folder::new().run("example").succeeds().stdout;
    for example in examples::ALL {
        assert!(list.contains(example.name));
        let folder = Folder::example(example.name);
        let built_in = folder.run(&format!("example {}", example.name)).succeeds();
        assert_eq!(built_in.csv().rows.len() + 1, example.data.lines().count());
        assert_eq!(built_in.stdout, folder.filter("").stdout);
    }
}

#[test]
fn saving_an_example_keeps_a_file_that_was_edited() {
    let folder = Folder::with(WALK, "y\n1\n");
    folder.run("example nile --save .").ends(2, &["model.toml"]);
    assert_eq!(folder.read("model.toml"), WALK);
}

#[test]
fn a_simulation_follows_its_seed_and_its_step() {
    let folder = Folder::with(&timed_walk(), "");
    let draw = |seed| {
        folder
            .run(&format!(
                "simulate model.toml --rows 4000 --dt 0.1 --seed {seed}"
            ))
            .succeeds()
    };
    let csv = draw(1).csv();
    assert!(draw(1).stdout == draw(1).stdout && draw(1).stdout != draw(2).stdout);
    assert_eq!(csv.names, ["t", "x", "y"]);
    assert_eq!(csv.text("t")[..4], ["0", "0.1", "0.2", "0.3"]);
    let squares: f64 = csv
        .numbers("x")
        .windows(2)
        .map(|x| (x[1] - x[0]).powi(2))
        .sum();
    assert_close(&[squares / 3999.0], &[0.1], 0.009);
}

#[test]
fn a_simulation_takes_times_and_inputs_from_a_table_and_run_reads_it_back() {
    let model = r#"
        time = "day"
        inputs = ["u"]
        [initial]
        x = "0"
        [transition]
        x = "x + u*dt"
        [observation]
        x = "normal(x, 1)"
    "#;
    let folder = Folder::with(model, "");
    folder.write("inputs.csv", "day,u\n2024-01-01,0\n2024-01-03,5\n");
    folder
        .run("simulate model.toml --inputs inputs.csv -o data.csv")
        .succeeds();
    let csv = Csv::parse(&folder.read("data.csv"));
    assert_eq!(csv.names, ["day", "u", "x_true", "x"]);
    assert_eq!(csv.text("x_true"), ["0", "10"]);
    assert_eq!(
        folder.filter("").succeeds().csv().text("x_mean"),
        ["0", "10"]
    );
    folder
        .run("simulate model.toml --rows 2")
        .ends(2, &["--inputs"]);
    folder
        .run("simulate model.toml --rows 3 --inputs inputs.csv")
        .ends(1, &["2 rows"]);
}

#[test]
fn compare_reports_the_gaps_that_separate_runs_show() {
    let folder = Folder::example("rational");
    let found = folder
        .run("compare model.toml data.csv --json --methods ekf")
        .succeeds()
        .json();
    let (exact, rough) = (folder.filter("").csv(), folder.filter("--method ekf").csv());
    let truth = Csv::parse(&folder.read("data.csv")).numbers("x");
    let (means, sds, guesses) = (
        exact.numbers("x_mean"),
        exact.numbers("x_sd"),
        rough.numbers("x_mean"),
    );
    let rms = |gap: &dyn Fn(usize) -> f64| {
        ((0..200).map(|row| gap(row).powi(2)).sum::<f64>() / 200.0).sqrt()
    };
    let expected = [
        rms(&|row| (guesses[row] - means[row]) / sds[row]),
        rms(&|row| guesses[row] - truth[row]),
        rough.numbers("loglik").iter().sum(),
    ];
    assert_eq!(
        (&found["reference"], &found["methods"][1]["name"]),
        (&"hermite".into(), &"ekf".into())
    );
    let scores =
        ["distance", "rmse", "loglik"].map(|key| found["methods"][1][key].as_f64().unwrap());
    assert_close(&scores, &expected, 1e-9);
    assert_eq!(found["skipped"][0]["name"], "kalman");
}

#[test]
fn analyze_agrees_with_what_run_accepts() {
    let folder = Folder::with(
        &WALK.replace("normal(x, 1)", "poisson(exp(x))"),
        "y\n1\n2\n",
    );
    let found = folder.run("analyze model.toml --json").succeeds().json();
    assert_eq!(found["auto"], "hermite");
    let verdicts = found["methods"].as_array().unwrap();
    assert_eq!(verdicts.len(), methods::list().count());
    for verdict in verdicts {
        let answer = folder.filter(&format!("--method {}", verdict["name"].as_str().unwrap()));
        assert_eq!(
            verdict["applies"],
            !answer.stderr.contains("cannot take"),
            "{verdict}"
        );
    }
    assert!(
        verdicts[0]["reason"]
            .as_str()
            .unwrap()
            .contains("observation `y` (line 7)")
    );
}

#[test]
fn every_command_has_an_example_in_its_help_and_is_completed() {
    let folder = Folder::new();
    let (help, script) = (
        folder.run("--help").succeeds(),
        folder.run("completions bash").succeeds(),
    );
    let listed = help
        .stdout
        .lines()
        .skip_while(|line| *line != "Commands:")
        .skip(1);
    let names: Vec<&str> = listed
        .map_while(|line| line.split_whitespace().next())
        .collect();
    assert!(names.contains(&"fit"));
    for name in names.into_iter().filter(|name| *name != "help") {
        let own = folder.run(&format!("{name} --help")).succeeds().stdout;
        assert!(own.contains(&format!("\n  nlfilter {name} ")), "{name}");
        assert!(script.stdout.contains(name));
    }
}

//! `--by`

use crate::support::{Answer, Folder, WALK, timed_walk};

#[test]
fn interleaved_series_give_what_each_gives_alone_in_the_order_of_the_input() {
    let value =
        |series: usize, row: usize| format!("{},{}\n", 2 * row + series, (7 * row + series) % 5);
    let mut data = String::from("site,t,y\n");
    for (row, series) in (0..6).flat_map(|row| (0..5).map(move |series| (row, series))) {
        data += &format!("s{series},{}", value(series, row));
    }
    let folder = Folder::with(&timed_walk(), &data);
    for options in [
        "",
        "--smooth --forecast 2 --residuals",
        "-m hermite",
        "-m particle --particles 200",
    ] {
        let mut command = folder.command(&format!("run model.toml data.csv --by site {options}"));
        let together = Answer::of(command.env("RAYON_NUM_THREADS", "3")).ends(0, &["5 series"]);
        let csv = together.csv();
        assert_eq!(
            (&csv.names[0][..], &csv.text("site")[4..7]),
            ("site", &["s4", "s0", "s1"][..])
        );
        for series in [0, 4] {
            let rows: String = (0..6).map(|row| value(series, row)).collect();
            let alone = Folder::with(&timed_walk(), format!("t,y\n{rows}"))
                .filter(options)
                .ends(0, &[]);
            let prefix = format!("s{series},");
            let lines = together
                .stdout
                .lines()
                .filter_map(|line| line.strip_prefix(&prefix));
            assert_eq!(
                lines.collect::<Vec<_>>(),
                alone.stdout.lines().skip(1).collect::<Vec<_>>()
            );
        }
    }
}

#[test]
fn order_is_kept_over_more_series_than_are_filtered_at_once() {
    let names: Vec<String> = (0..90_000)
        .map(|row| format!("{}", row / 30 + 1500 * (row % 2)))
        .collect();
    let data: String = names.iter().map(|name| format!("{name},1\n")).collect();
    let answer = Folder::with(WALK, format!("id,y\n{data}"))
        .filter("--by id")
        .succeeds();
    assert!(answer.csv().text("id") == names);
}

#[test]
fn a_failing_series_does_not_stop_the_others() {
    let data = "site,t,y\na,1,1\nb,2,1\nc,1,1\nb,1,1\nc,2,oops\na,2,1\nb,3,1\nc,3,1\n";
    let folder = Folder::with(&timed_walk(), data);
    let words = [
        "series `b`",
        "backwards",
        "series `c`",
        "`oops`",
        "2 of 3 series failed",
    ];
    let answer = folder.filter("--by site").ends(1, &words);
    assert_eq!(answer.csv().text("site"), ["a", "b", "c", "a"]);
    folder.write("old.csv", "precious");
    folder
        .filter("--by site -o old.csv")
        .ends(1, &["old.partial1.csv"]);
    assert_eq!(
        (folder.read("old.csv"), folder.read("old.partial1.csv")),
        ("precious".into(), answer.stdout)
    );
}

#[test]
fn names_stay_text() {
    let data = "site,y\n=1+1,1\n-5,1\n\"a,\"\"b\",1\n<b>,1\ne\u{301},1\n\u{e9},1\n";
    let answer = Folder::with(WALK, data).filter("--by site").succeeds();
    let starts = [
        "site,",
        "'=1+1,0,",
        "-5,0,",
        "\"a,\"\"b\",0,",
        "<b>,0,",
        "\u{e9},0,",
        "\u{e9},1,",
    ];
    assert_eq!(answer.stdout.lines().count(), starts.len());
    for (line, start) in answer.stdout.lines().zip(starts) {
        assert!(line.starts_with(start), "{line}");
    }
}

//! Tables as people save them.

use crate::support::{Folder, WALK, assert_close, timed_walk};

const CLEAN: &str = "t,y\n1,1120.5\n2,\n3.5,-2.25\n";

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn every_spelling_gives_the_clean_result() {
    let folder = Folder::with(&timed_walk(), CLEAN);
    let clean = folder.filter("").succeeds();
    assert_close(&clean.csv().numbers("x_mean")[..2], &[560.25; 2], 1e-10);
    let spellings: [Vec<u8>; 26] = [
        format!("\u{feff}{CLEAN}").into(),
        utf16(&format!("\u{feff}{CLEAN}"), u16::to_le_bytes),
        utf16(&format!("\u{feff}{CLEAN}"), u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        CLEAN.replace('\n', "\r\n").into(),
        CLEAN.replace('\n', "\r").into(),
        CLEAN.replace(',', "\t").into(),
        CLEAN.replace(',', " | ").into(),
        CLEAN.replace(',', ";").replace('.', ",").into(),
        CLEAN.replace('\n', ",,\n").into(),
        CLEAN.trim_end().into(),
        format!("{CLEAN},\n\n  \n").into(),
        format!("sep=,\nA title, with a comma\n# a comment\n\n{CLEAN}").into(),
        format!("Values of y by t\nExported,today\n{CLEAN}").into(),
        format!("# {CLEAN}").into(),
        format!("#{CLEAN}").into(),
        format!("{CLEAN}#note\n## more, and more\n").into(),
        " T , Y \n1,1120.5\n\n# a gap\n2,NA\n,\n3.5,-2.25\n".into(),
        "\"t\",\"y\"\n\"1\", \"1,120.5\"\n\"2\",\"\"\n\"3.5\",\"\u{2212}2.25\"\n".into(),
        "t;y\n1;1.120,5\n2;#N/A\n3,5;-2,25\n".into(),
        "t;y\n1;1\u{a0}120,5\n2;null\n3,5;-2,25\n".into(),
        "t,y\n1E0,1.1205E+03\n+2,NaN\n3.50,-2.25\n".into(),
        "  t   y\n  1   1120.5\n  2   NA\n  3.5 -2.25\n".into(),
        "note,y,t\n\"two\nlines, \"\"quoted\"\"\",1120.5,1\n5\" of rain,,2\n,-2.25,3.5\n".into(),
        b"t,y,d\xe9bit\n1,1120.5,\xe9\n2,,\n3.5,-2.25,\n".into(),
        "t,y,Y\n1,1120.5,0\n2,,0\n3.5,-2.25,0\n".into(),
    ];
    for spelling in spellings {
        folder.write("data.csv", &spelling);
        let answer = folder.filter("").succeeds();
        assert_eq!(
            answer.stdout,
            clean.stdout,
            "{}",
            String::from_utf8_lossy(&spelling)
        );
    }
}

#[test]
fn an_empty_line_is_a_row_only_where_a_missing_observation_would_look_so() {
    let observed = |data: &str| -> Vec<bool> {
        let terms = Folder::with(WALK, data)
            .filter("")
            .succeeds()
            .csv()
            .numbers("loglik");
        terms.iter().map(|&term| term != 0.0).collect()
    };
    assert_eq!(observed("y\n1\n\n\n2\n\n\n"), [true, false, false, true]);
    let first = Folder::with(WALK, "y\n\n1\n").filter("");
    assert_eq!(
        first
            .ends(0, &["warning:", "--skip-line 2"])
            .csv()
            .rows
            .len(),
        2
    );
    assert_eq!(
        observed("y\r\n1\r\n\r\n2\r\n\"\"\r\n"),
        [true, false, true, false]
    );
    assert_eq!(observed("y\r\r\n1\r\r\n2\r\r\n"), [true, true]);
    assert_eq!(observed("k,y\n0,1\n\n,\n1,\n2,2\n"), [true, false, true]);
    let two = Folder::with(
        &format!("{WALK}z = \"normal(x, 1)\""),
        "y,z\n1,1\n,\n\n2,2\n,\n",
    );
    assert_eq!(two.filter("").succeeds().csv().rows.len(), 3);
}

#[test]
fn line_ends_and_characters_may_straddle_the_chunks_of_a_long_file() {
    let rows = (0..30_000).map(|row| {
        if row % 7 == 3 {
            String::new()
        } else {
            format!("{}", row % 1000)
        }
    });
    let text = format!("y\n{}\n", rows.collect::<Vec<_>>().join("\n"));
    let folder = Folder::with(WALK, &text);
    let clean = folder.filter("").succeeds();
    assert_eq!(clean.csv().rows.len(), 30_000);
    let windows = text.replace('\n', "\r\n");
    for data in [utf16(&windows, u16::to_le_bytes), windows.into()] {
        folder.write("data.csv", data);
        assert!(folder.filter("").succeeds().stdout == clean.stdout);
    }
}

#[test]
fn an_ambiguous_number_is_settled_by_its_neighbours_or_by_an_option() {
    let first_mean = |data: &str, options: &str| {
        let answer = Folder::with(&timed_walk(), data).filter(options).succeeds();
        answer.csv().numbers("x_mean")[0]
    };
    let ambiguous = "t,y\n1,\"1,120\"\n2,963\n";
    let words = ["line 2", "column `y`", "1120", "1.12", "--decimal"];
    Folder::with(&timed_walk(), ambiguous)
        .filter("")
        .ends(1, &words);
    let found = [
        first_mean(ambiguous, "--decimal point"),
        first_mean(ambiguous, "--decimal comma"),
        first_mean("t\ty\n1\t1,120\n2\t0,5\n", ""),
        first_mean("t\ty\n1\t1,120\n2\t0.5\n", ""),
        first_mean("t;y\n1;1.120\n2;0,5\n", ""),
    ];
    assert_close(&found, &[560.0, 0.56, 0.56, 560.0, 560.0], 1e-10);
    Folder::with(&timed_walk(), "t;y\n1;1,120\n")
        .filter("")
        .ends(0, &["warning:", "--decimal"]);
    for (data, status) in [
        ("t;y\n1;1.120\n2;963\n", 1),
        ("t\ty\n1\t1.120\n2\t963\n", 0),
    ] {
        let answer = Folder::with(&timed_walk(), data).filter("");
        answer.ends(status, &["`1.120`", "--decimal"]);
    }
}

#[test]
fn a_separator_inside_a_header_does_not_split_the_numbers() {
    let tables = [
        ("y, daily;year\n1120,5;1871\n", "y, daily"),
        ("y (m3),year\n1120.5,1871\n", "y (m3)"),
    ];
    for (data, header) in tables {
        let folder = Folder::with(WALK, data);
        folder.filter("").ends(1, &["line 2", "--delimiter"]);
        let answer = folder.filter(&format!("--column 'y={header}'")).succeeds();
        assert_close(&answer.csv().numbers("x_mean"), &[560.25], 1e-10);
    }
    Folder::with(WALK, "y,note; or none\n1,fine\n")
        .filter("")
        .succeeds();
}

#[test]
fn dates_set_the_step_and_are_written_back() {
    let folder = Folder::with(&timed_walk(), "t,y\n0,1\n2,2\n13,3\n");
    let sds = folder.filter("").succeeds().csv().numbers("x_sd");
    let spellings = [
        ["2024-02-28", "2024-03-01", "2024-03-12"],
        ["28/02/2024", "01/03/2024", "12/03/2024"],
        ["2/28/2024", "3/1/2024", "3/12/2024"],
        ["2/28/24", "3/1/24", "3/12/24"],
        [
            "Wed 28 Feb 2024",
            "\"Friday, March 1, 2024\"",
            "2024年3月12日",
        ],
        ["28.02.2024", "1.3.2024", "12.03.2024"],
        ["28 Feb 2024", "1-Mar-2024", "\"March 12, 2024\""],
    ];
    for [a, b, c] in spellings {
        folder.write("data.csv", format!("t,y\n{a},1\n{b},2\n{c},3\n"));
        let csv = folder.filter("").succeeds().csv();
        assert_eq!(csv.text("t"), spellings[0]);
        assert_eq!(csv.numbers("x_sd"), sds);
    }
    let stamps = [
        "2024-03-31T00:30:00+01:00",
        "2024-03-31T03:30:00+02:00",
        "2024-03-31 12:30:00.000Z",
    ];
    let [a, b, c] = stamps;
    folder.write(
        "model.toml",
        format!("time_unit = \"hours\"\n{}", timed_walk()),
    );
    folder.write("data.csv", format!("t,y\n{a},1\n{b},2\n{c},3\n"));
    let csv = folder.filter("").succeeds().csv();
    assert_eq!((csv.text("t"), csv.numbers("x_sd")), (stamps.into(), sds));
}

#[test]
fn periods_and_clocks_are_times() {
    let model = format!("time_unit = \"hours\"\n{}", timed_walk());
    let cases = [
        ("2023Q4", "2024-Q1", ["2023-10", "2024-01"], 92.0 * 24.0),
        (
            "01 AUGUST 2024",
            "2024 SEPT 1",
            ["2024-08-01", "2024-09-01"],
            31.0 * 24.0,
        ),
        ("2024M01", "2024M02", ["2024-01", "2024-02"], 31.0 * 24.0),
        (
            "2020-W53",
            "2021W02",
            ["2020-12-28", "2021-01-11"],
            14.0 * 24.0,
        ),
        ("9:30:00", "1:00:00 PM", ["09:30:00", "13:00:00"], 3.5),
        (
            "31.12.2023 23:00",
            "31.12.2023 24:00",
            ["2023-12-31 23:00", "2024-01-01 00:00"],
            1.0,
        ),
        (
            "20240131T093000Z",
            "2024-01-31T09:30:01.80-03:30",
            ["2024-01-31T09:30:00Z", "2024-01-31T09:30:01.80-03:30"],
            3.5005,
        ),
    ];
    for (first, second, written, hours) in cases {
        let folder = Folder::with(&model, format!("t,y\n{first},1\n{second},1\n"));
        let csv = folder.filter("--expect step=dt").succeeds().csv();
        assert_eq!(csv.text("t"), written);
        assert_close(&csv.numbers("step"), &[0.0, hours], 1e-9);
    }
}

#[test]
fn a_month_with_a_short_year_needs_an_order() {
    let folder = Folder::with(&timed_walk(), "t,y\nDec-23,1\nJan-24,1\n");
    folder.filter("").ends(1, &["ambiguous", "--date-order"]);
    let csv = folder.filter("--date-order mdy").succeeds().csv();
    assert_eq!(csv.text("t"), ["2023-12", "2024-01"]);
}

#[test]
fn times_with_more_digits_than_a_float_are_not_rounded_in_silence() {
    Folder::with(&timed_walk(), "t,y\n1700000000123456789,1\n")
        .filter("")
        .ends(0, &["warning:", "line 2", "multiple of 256"]);
}

#[test]
fn a_row_that_starts_with_a_hash_is_not_taken_for_a_comment() {
    let csv = Folder::with(WALK, "id,y\n#1,2\n")
        .filter("--by id")
        .succeeds()
        .csv();
    assert_eq!(csv.text("id"), ["#1"]);
    let like_a_row = Folder::with(WALK, "note,y\nok,1\n# of samples low,2\nok,3\n").filter("");
    like_a_row.ends(0, &["warning:", "line 3", "in quotes", "1 line below"]);
    Folder::with(WALK, "y\n1\n#####\n")
        .filter("")
        .ends(1, &["line 3", "not a number"]);
}

#[test]
fn a_short_step_between_timestamps_keeps_its_digits() {
    let data = "t,y\n2024-01-01 00:00:00.000001,1\n2024-01-01 00:00:00.000002,1\n";
    let folder = Folder::with(&format!("time_unit = \"seconds\"\n{}", timed_walk()), data);
    let csv = folder.filter("--expect step=dt").succeeds().csv();
    assert_close(&csv.numbers("step"), &[0.0, 1e-6], 1e-16);
}

#[test]
fn the_order_of_day_and_month_is_never_guessed() {
    let folder = Folder::with(&timed_walk(), "t,y\n01/02/2024,1\n01/03/2024,2\n");
    folder
        .filter("")
        .ends(1, &["line 2", "01/02/2024", "--date-order"]);
    let times = |options| folder.filter(options).succeeds().csv().text("t").join(" ");
    assert_eq!(times("--date-order dmy"), "2024-02-01 2024-03-01");
    assert_eq!(times("--date-order mdy"), "2024-01-02 2024-01-03");
    folder.write("data.csv", "t,y\n01/02/2024,1\n13/02/2024,2\n");
    assert_eq!(times(""), "2024-02-01 2024-02-13");
    folder.write("data.csv", "t,y\n20240131,1\n20240201,2\n");
    folder.filter("").ends(0, &["warning:", "--date-order ymd"]);
    assert_eq!(times("--date-order ymd"), "2024-01-31 2024-02-01");
}

#[test]
fn options_map_headers_mark_missing_values_and_leave_lines_out() {
    let folder = Folder::with(&timed_walk(), CLEAN);
    let clean = folder.filter("").succeeds().stdout;
    folder.write(
        "data.csv",
        b"t,Flow (m\xb3/s)\nday,m\xb3/s\n1,1120.5\n2,-999.0\n3.5,-2.25\nTotal,9\n",
    );
    folder
        .filter("")
        .ends(1, &["no column `y`", "`t`, `Flow (m³/s)`", "--column"]);
    let mapped = "--column 'y=Flow (m³/s)' --missing -999";
    folder
        .filter(mapped)
        .ends(1, &["line 2", "units", "--skip-line 2"]);
    folder
        .filter(&format!("{mapped} --skip-line 2"))
        .ends(1, &["totals", "--skip-line 6"]);
    assert_eq!(
        folder
            .filter(&format!("{mapped} --skip-line 2,6"))
            .succeeds()
            .stdout,
        clean
    );
    folder.filter("--column z=Flow").ends(2, &["`z`"]);
}

#[test]
fn a_total_is_noticed_without_a_time_column() {
    Folder::with(WALK, "k,y\n0,1\n1,2\nTotal,3\n")
        .filter("")
        .ends(1, &["line 4", "totals"]);
    Folder::with(WALK, "y\n1\n2\n3\n2\n3\n2\n13\n")
        .filter("")
        .ends(0, &["warning:", "--skip-line 8"]);
}

#[test]
fn a_fault_names_its_place_and_its_cause() {
    let long = format!("t,y\n1,{}\n", "9".repeat(5 << 20));
    let faults: [(&str, &[&str]); 15] = [
        ("", &["data.csv", "empty"]),
        ("t,y\n", &["no rows"]),
        ("1,2\n3,4\n", &["no header"]),
        ("t,y,y\n1,2,3\n", &["columns 2 and 3"]),
        (
            "t,y\n1,2\n2,abc\n",
            &["line 3 (row 1), column `y`", "`abc` is not a number"],
        ),
        ("t,y\n1,2\n2,inf\n", &["line 3", "not a finite number"]),
        ("t,y\n1,2\n2,1e999\n", &["line 3", "not a finite number"]),
        (
            "t,y\n1,2\n2,1,120\n",
            &["line 3", "names 2 columns", "has 3"],
        ),
        ("t,y\n1,2\n2\n", &["line 3", "has 1"]),
        (
            "t,y\n1,2\n,3\n",
            &["line 3", "column `t`", "time is missing"],
        ),
        (
            "t,y\n1,2\n2,2\n1,3\n",
            &["line 4", "column `t`", "backwards", "--by"],
        ),
        (
            "t,y\n2024-01-31,2\n2024-02-30,3\n",
            &["line 3", "2024-02-30"],
        ),
        ("t,y\n1,2\n2,\"3\n3,4\n", &["line 3", "never closed"]),
        ("PK\x03\x04 and so on", &["workbook", "CSV"]),
        (&long, &["line 2", "limit of 4 MiB"]),
    ];
    for (data, words) in faults {
        Folder::with(&timed_walk(), data).filter("").ends(1, words);
    }
}

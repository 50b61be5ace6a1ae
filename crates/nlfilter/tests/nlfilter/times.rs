//! Times that could be misread, and the calendars of forecasts.

use crate::support::{Folder, assert_close, timed_walk};

fn with_times(times: &str) -> Folder {
    let rows: String = times.split(' ').map(|time| format!("{time},1\n")).collect();
    Folder::with(&timed_walk(), format!("t,y\n{rows}"))
}

#[test]
fn months_written_as_numbers_are_read_or_named() {
    let months = "2021-10 2021-11 2021-12 2022-01";
    for times in [
        "202110 202111 202112 202201",
        "2021.1 2021.11 2021.12 2022.01",
    ] {
        let folder = with_times(times);
        folder.filter("").ends(0, &["warning:", "--date-order ymd"]);
        let csv = folder.filter("--date-order ymd").succeeds().csv();
        assert_eq!(csv.text("t").join(" "), months);
    }
    with_times("202101 202102")
        .filter("")
        .ends(0, &["--date-order ymd"]);
    with_times("202151 202152 202201")
        .filter("")
        .ends(0, &["weeks"]);
    for numbers in [
        "1998.04 1998.12 1998.21 1998.96 1999.04",
        "200012 200013",
        "1998 1999",
    ] {
        with_times(numbers).filter("").succeeds();
    }
}

#[test]
fn ordinal_days_and_negative_years_keep_their_meaning() {
    let cases = [
        ("2024-002 2024-061", "2024-01-02 2024-03-01", 59.0),
        // The year -500 is no leap year, and -400 is.
        ("-0500-01-01 -0499-01-01", "-0500-01-01 -0499-01-01", 365.0),
        ("-0400-01-01 -0399-01-01", "-0400-01-01 -0399-01-01", 366.0),
    ];
    for (given, written, days) in cases {
        let csv = with_times(given)
            .filter("--expect step=dt")
            .succeeds()
            .csv();
        assert_eq!(csv.text("t").join(" "), written);
        assert_close(&csv.numbers("step"), &[0.0, days], 1e-9);
    }
    for bad in [
        "2023-366",
        "2024-0002",
        "2024-01-001",
        "2024-01-01T00:00+99:00",
        "-01/02/2024",
    ] {
        with_times(bad).filter("").ends(1, &[bad]);
    }
}

#[test]
fn a_clock_column_is_joined_or_named() {
    let data = "t,hour,y\n15/08/2022,03:00,1\n15/08/2022,9:00 PM,2\n16/08/2022,03:00:00,3\n";
    let folder = Folder::with(&timed_walk(), data);
    folder
        .filter("")
        .ends(0, &["warning:", "line 3", "--clock 'hour'"]);
    let csv = folder
        .filter("--clock hour --expect step=dt")
        .succeeds()
        .csv();
    assert_close(&csv.numbers("step"), &[0.0, 0.75, 0.25], 1e-12);
    assert_eq!(csv.text("t")[1], "2022-08-15T21:00");
    folder.write("data.csv", data.replace("9:00 PM", "late"));
    folder
        .filter("--clock hour")
        .ends(1, &["line 3", "`hour`", "`late`"]);
}

#[test]
fn a_file_whose_times_descend_is_read_from_its_end() {
    let cases = [
        ("t,y\n1,5\n2,6\n2,7\n4,8\n", "t,y\n4,8\n2,7\n2,6\n1,5\n", ""),
        (
            "s,t,y\na,1,5\nb,1,6\na,2,7\nb,3,8\n",
            "s,t,y\na,2,7\nb,3,8\na,1,5\nb,1,6\n",
            "--by s",
        ),
    ];
    for (rising, falling, options) in cases {
        let expected = Folder::with(&timed_walk(), rising)
            .filter(options)
            .succeeds();
        let found = Folder::with(&timed_walk(), falling)
            .filter(options)
            .succeeds();
        assert_eq!(found.ends(0, &["from its end"]).stdout, expected.stdout);
    }
    with_times("3 2 4")
        .filter("")
        .ends(1, &["line 3", "backwards"]);
    with_times("3 2 one")
        .filter("")
        .ends(1, &["line 4", "`one`"]);
    let one_bad = Folder::with(&timed_walk(), "s,t,y\na,3,1\nb,2,1\na,2,x\nb,1,1\na,1,1\n");
    let answer = one_bad.filter("--by s").ends(1, &["`x`", "1 of 2 series"]);
    assert_eq!(answer.csv().text("s"), ["b", "b"]);
}

#[test]
fn a_time_column_without_a_header_can_be_chosen() {
    let folder = Folder::with(&timed_walk(), ",y\n2024-01-01,1\n2024-01-03,2\n");
    folder.filter("").ends(1, &["--column 't='"]);
    let csv = folder.filter("--column t=").succeeds().csv();
    assert_eq!(csv.text("t"), ["2024-01-01", "2024-01-03"]);
}

#[test]
fn forecasts_keep_to_the_calendar_of_the_data() {
    let cases = [
        // Business days, over one weekend and a holiday.
        (
            "2024-03-21 2024-03-22 2024-03-25 2024-03-26 2024-03-28",
            "2024-03-29 2024-04-01 2024-04-02",
        ),
        // Too few days to show a weekend.
        (
            "2024-03-27 2024-03-28 2024-03-29",
            "2024-03-30 2024-03-31 2024-04-01",
        ),
        // Tuesdays and Fridays.
        (
            "2024-03-05 2024-03-08 2024-03-12 2024-03-15 2024-03-19",
            "2024-03-22 2024-03-26 2024-03-29",
        ),
        // The last and the first business day of each month.
        (
            "2024-02-29 2024-03-29 2024-04-30 2024-05-31",
            "2024-06-28 2024-07-31 2024-08-30",
        ),
        (
            "2024-05-01 2024-06-03 2024-07-01",
            "2024-08-01 2024-09-02 2024-10-01",
        ),
        // The 30th, which February lacks.
        (
            "2022-12-30 2023-01-30 2023-02-28",
            "2023-03-30 2023-04-30 2023-05-30",
        ),
        // Opening hours.
        (
            "2024-03-04T09:00 2024-03-04T10:00 2024-03-04T11:00 2024-03-05T09:00 \
             2024-03-05T10:00 2024-03-05T11:00 2024-03-06T09:00 2024-03-06T10:00",
            "2024-03-06T11:00 2024-03-07T09:00 2024-03-07T10:00",
        ),
        // A step that does not divide the day.
        (
            "2024-03-04T10:00 2024-03-04T20:00 2024-03-05T06:00 2024-03-05T16:00 2024-03-06T02:00",
            "2024-03-06T12:00 2024-03-06T22:00 2024-03-07T08:00",
        ),
    ];
    for (given, added) in cases {
        let csv = with_times(given).filter("--forecast 3").succeeds().csv();
        assert_eq!(csv.text("t").join(" "), format!("{given} {added}"));
    }
}

//! Typed columns in and out of the library, stepping, and cancellation.

use std::sync::atomic::{AtomicUsize, Ordering};

use nlfilter::run::{Destinations, RunOptions, Stepper, run};
use nlfilter::simulate::{SimulateOptions, simulate_into};
use nlfilter::table::{Column, Date, Frame, Labels, Sink, Source, Table, TableOptions};
use nlfilter::{Error, ModelFile, Observer};
use proptest::prelude::*;

use crate::support::{Csv, WALK, assert_close, timed_walk};

fn filtered(model: &ModelFile, table: Table, options: &RunOptions) -> nlfilter::Result<Frame> {
    let mut answer = Frame::new();
    run(model, table, options, Sink::frame(&mut answer).into(), &())?.check()?;
    Ok(answer)
}

fn readings(values: &[f64]) -> Frame {
    Frame::new().with("y", values.to_vec()).unwrap()
}

#[test]
fn a_frame_gives_the_numbers_that_its_csv_does() {
    let model: ModelFile = timed_walk().parse().unwrap();
    let day = |day: i64| Date::from_timestamp(86_400 * (19_723 + day), 0, None);
    let frame = (Frame::new().with("site", Labels::from_iter(["a", "b", "a", "b"])))
        .and_then(|it| it.with("T", vec![day(0), day(0), day(2), day(1)]))
        .and_then(|it| it.with("y", vec![0.1, f64::NAN, -999.0, 3.0]))
        .unwrap();
    let text = "site,t,y\na,2024-01-01,0.1\nb,2024-01-01,\na,2024-01-03,\nb,2024-01-02,3\n";
    let (mut reading, mut options) = (TableOptions::default(), RunOptions::default());
    (reading.by, reading.missing) = (Some("site".into()), vec!["-999".into()]);
    (options.smooth, options.forecast) = (true, Some(1));
    let mut csv = Vec::new();
    let file = Table::new(Source::from_bytes("data", text), reading.clone());
    run(&model, file, &options, Destinations::new(&mut csv), &()).unwrap();
    let csv = Csv::parse(&String::from_utf8(csv).unwrap());
    let answer = filtered(&model, Table::from_frame("data", frame, reading), &options).unwrap();
    assert_eq!(answer.columns().count(), csv.names.len());
    for (name, column) in answer.columns() {
        match column {
            Column::Numbers(numbers) => assert_close(numbers, &csv.numbers(name), 0.0),
            Column::Text(labels) => assert_eq!(labels.iter().collect::<Vec<_>>(), csv.text(name)),
            Column::Dates(dates) => {
                let texts: Vec<String> = dates.iter().flatten().map(Date::to_string).collect();
                assert_eq!(texts, csv.text(name));
            }
            _ => panic!("{name} is of an unknown kind"),
        }
    }
    assert_eq!(
        answer.source_rows(),
        [Some(0), Some(1), Some(2), None, Some(3), None]
    );
}

#[test]
fn a_bad_frame_is_refused_by_row_and_column() {
    let model: ModelFile = WALK.parse().unwrap();
    let text = Frame::new().with("y", Labels::from_iter(["1.120", "", "high"]));
    let faults = [
        (text.unwrap(), "(row 2), column `y`: `high` is not a number"),
        (
            readings(&[1.0, f64::INFINITY]),
            "`inf` is not a finite number",
        ),
        (readings(&[]), "no rows"),
        (Frame::new().with_ignored("z"), "no column `y`; found `z`"),
    ];
    for (frame, words) in faults {
        let error = filtered(&model, frame.into(), &RunOptions::default()).unwrap_err();
        assert!(error.to_string().contains(words), "{error}");
    }
    assert!(readings(&[1.0]).with("z", vec![1.0, 2.0]).is_err());
}

#[test]
fn a_stepper_agrees_with_a_run_and_survives_a_bad_row() {
    let model: ModelFile = WALK
        .replace("normal(x, 1)", "poisson(exp(x + k))")
        .parse()
        .unwrap();
    let (options, mut answer) = (RunOptions::default(), Frame::new());
    let whole = filtered(&model, readings(&[2.0, 5.0]).into(), &options).unwrap();
    let mut stepper = Stepper::new(&model, &options).unwrap();
    for (value, is_count) in [(2.0, true), (0.5, false), (5.0, true)] {
        let outcome = stepper.step(readings(&[value]).into(), Sink::frame(&mut answer), &());
        assert_eq!(outcome.is_ok(), is_count);
    }
    for name in ["k", "x_mean", "loglik"] {
        assert_eq!(
            answer.numbers(name).unwrap(),
            &whole.numbers(name).unwrap()[1..]
        );
    }
}

/// Cancels once it has been asked so many times.
struct Impatient(AtomicUsize);

impl Observer for Impatient {
    fn is_cancelled(&self) -> bool {
        self.0.fetch_add(1, Ordering::Relaxed) >= 50
    }
}

#[test]
fn long_work_can_be_cancelled() {
    let model: ModelFile = WALK.parse().unwrap();
    for (rows, by, forecast) in [
        (100, false, 0),
        (2, false, 10_000_000),
        (2, true, 10_000_000),
    ] {
        let (mut reading, mut options) = (TableOptions::default(), RunOptions::default());
        (reading.by, options.forecast) = (by.then(|| "y".into()), Some(forecast));
        let table = Table::from_frame("data", readings(&vec![1.0; rows]), reading);
        let (mut text, observer) = (Vec::new(), Impatient(0.into()));
        let outcome = run(
            &model,
            table,
            &options,
            Destinations::new(&mut text),
            &observer,
        );
        assert!(matches!(outcome, Err(Error::Cancelled)));
    }
    let (mut options, mut answer) = (SimulateOptions::default(), Frame::new());
    options.rows = Some(usize::MAX);
    let outcome = simulate_into(
        &model,
        options,
        Sink::frame(&mut answer),
        &Impatient(0.into()),
    );
    assert!(matches!(outcome, Err(Error::Cancelled)) && answer.rows() == 50);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn a_timestamp_comes_back_as_it_went_in(
        seconds in -300_000_000_000_i64..200_000_000_000,
        nanoseconds in 0..1_000_000_000_u32,
        east in prop::option::of(-720..840_i16),
    ) {
        let date = Date::from_timestamp(seconds, nanoseconds, east).unwrap();
        prop_assert_eq!((date.timestamp(), date.minutes_east()), ((seconds, nanoseconds), east));
    }
}

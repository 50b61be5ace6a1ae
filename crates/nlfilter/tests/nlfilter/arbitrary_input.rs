//! Arbitrary and mutated bytes give an answer or an error: never a panic, a hang or a NaN.

use nlfilter::methods::Choice;
use nlfilter::run::{Destinations, RunOptions, run};
use nlfilter::table::{DecimalMark, Source, Table, TableOptions};
use nlfilter::{ModelFile, examples};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed};

use crate::support::timed_walk;

const TABLES: [&str; 5] = [
    "t,y,id\n1,2.5,a\n2,,b\n3,-1e3,a\n",
    "Title\r\n\r\nid;t;y\r\n\"a;b\";1,5;1.234,5\r\nc;2;#N/A\r\n;;\r\n",
    "t\ty\tid\n2024-01-31T09:30:00.5+01:00\t1\ta\n2024-02-01 10:00Z\t2\ta\n",
    "\u{feff}t,y,id\n01/02/2024 9:30 PM,\"1,120\",é\n13 Feb 2024,0.5,é\n",
    "t y id\n2024-01 1 a\n2024-02 2 b\n",
];

const TOKENS: [&[u8]; 24] = [
    b"\"",
    b",",
    b";",
    b"\n",
    b"\r",
    b"\0",
    b"\xff\xfe",
    b"\xc3",
    "é".as_bytes(),
    b"1e308",
    b"-",
    b".",
    b":",
    b"T",
    b"99999999999",
    b"nan",
    b"(",
    b")",
    b"^",
    b"[",
    b"=",
    b"/0",
    b"sqrt(",
    b"# ",
];

/// One of `texts`, with a few stretches replaced by awkward tokens.
fn mutated(texts: Vec<&'static str>) -> impl Strategy<Value = Vec<u8>> {
    let edits = prop::collection::vec((any::<Index>(), 0..4_usize, select(&TOKENS[..])), 0..4);
    (select(texts), edits).prop_map(|(text, edits)| {
        let mut bytes = text.as_bytes().to_vec();
        for (at, length, token) in edits {
            let start = at.index(bytes.len() + 1);
            bytes.splice(
                start..bytes.len().min(start + length),
                token.iter().copied(),
            );
        }
        bytes
    })
}

fn or_arbitrary(texts: Vec<&'static str>) -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![9 => mutated(texts), 1 => prop::collection::vec(any::<u8>(), 0..200)]
}

fn check(model: &ModelFile, table: Table, mut options: RunOptions) -> Result<(), TestCaseError> {
    options.method = Choice::new("ekf").unwrap();
    let mut output = Vec::new();
    if let Err(error) = run(model, table, &options, Destinations::new(&mut output), &()) {
        let (message, help) = (error.to_string(), error.help().unwrap_or_default());
        prop_assert!(
            !message.is_empty() && !help.contains('\0'),
            "{message}: {help}"
        );
    }
    let output = String::from_utf8(output)?;
    let is_whole = output.is_empty() || output.ends_with('\n');
    prop_assert!(
        is_whole && !output.contains(",NaN") && !output.contains(",inf"),
        "{output}"
    );
    Ok(())
}

fn config() -> Config {
    Config {
        cases: 3000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn tables(bytes in or_arbitrary(TABLES.into()), has_many: bool) {
        let (mut reading, mut options) = (TableOptions::default(), RunOptions::default());
        reading.by = has_many.then(|| "id".into());
        options.forecast = Some(1);
        check(&timed_walk().parse()?, Table::new(Source::from_bytes("data", bytes), reading), options)?;
    }

    #[test]
    fn models(bytes in or_arbitrary(examples::ALL.iter().map(|it| &it.model[it.model.find("\n\n").unwrap()..]).collect())) {
        let data = "t,month,year,week,y,volume,cases,side\n0,0,0,0,1,1,1,1\n1,1,1,1,2,2,2,2\n";
        match ModelFile::from_bytes("model", &bytes) {
            Ok(model) => check(&model, Source::from_bytes("data", data).into(), RunOptions::default())?,
            Err(error) => prop_assert!(error.to_string().contains("model")),
        }
    }

    #[test]
    fn formulas(bytes in or_arbitrary(vec!["exp(-x^2/2)*max(x, 0) + t", "log(1 + abs(x))/(k + 1)"])) {
        let mut options = RunOptions::default();
        options.expectations.push(("f".into(), String::from_utf8_lossy(&bytes).into()));
        check(&timed_walk().parse()?, Source::from_bytes("data", "t,y\n0,1\n").into(), options)?;
    }

    #[test]
    fn short_numbers_are_rounded_as_the_standard_library_rounds_them(cell in "-?[0-9]{0,9}\\.?[0-9]{1,9}") {
        let (mut reading, mut output) = (TableOptions::default(), Vec::new());
        reading.decimal = Some(DecimalMark::Point);
        let table = Table::new(Source::from_bytes("data", format!("t,y\n{cell},1\n")), reading);
        run(&timed_walk().parse()?, table, &RunOptions::default(), Destinations::new(&mut output), &())?;
        let written = crate::support::Csv::parse(&String::from_utf8(output)?).numbers("t");
        prop_assert_eq!(written, [cell.parse::<f64>()?]);
    }

    #[test]
    fn numbers_read_back_exactly(time in prop::num::f64::NORMAL | prop::num::f64::SUBNORMAL, has_comma: bool) {
        let cell = if has_comma { format!("{time:e}").replace('.', ",") } else { format!("{time:e}") };
        let (table, mut output) = (Source::from_bytes("data", format!("t;y\n{cell};1\n")), Vec::new());
        run(&timed_walk().parse()?, table.into(), &RunOptions::default(), Destinations::new(&mut output), &())?;
        let written = crate::support::Csv::parse(&String::from_utf8(output)?).numbers("t");
        prop_assert_eq!(written, [time]);
    }
}

//! A one-state model with its data.

use formula::Expr;
use model_file::ModelFile;
use state_space::Series;

use crate::curve::Curve;
use crate::{Family, Problem};

/// A law, with formulas in the state `x`, the row's `k`, `t` and `dt`, and the input `u`.
#[derive(Clone, Debug)]
pub struct Entry {
    /// The law.
    pub family: Family,
    /// The formula of its centre.
    pub centre: String,
    /// The formula of its spread.
    pub spread: String,
}

/// An [`Entry`] at one row.
#[derive(Clone, Debug)]
pub(crate) struct RowEntry {
    pub(crate) family: Family,
    pub(crate) centre: Curve,
    pub(crate) spread: Curve,
}

pub(crate) fn parse(text: &str) -> Expr {
    text.parse()
        .unwrap_or_else(|error| panic!("`{text}`: {error}"))
}

impl Entry {
    /// Joins a law to its formulas, which panic on use if they are malformed.
    pub fn new(family: Family, centre: impl ToString, spread: impl ToString) -> Self {
        let (centre, spread) = (centre.to_string(), spread.to_string());
        Self {
            family,
            centre,
            spread,
        }
    }

    pub(crate) fn at_row(&self, records: &[Record], row: usize) -> RowEntry {
        RowEntry {
            family: self.family,
            centre: curve_at_row(&self.centre, records, row),
            spread: curve_at_row(&self.spread, records, row),
        }
    }
}

/// A formula with the `k`, `t`, `dt` and `u` of a row.
pub(crate) fn curve_at_row(formula: &str, records: &[Record], row: usize) -> Curve {
    let Record { time, input, .. } = records[row];
    let dt = time - records[row.saturating_sub(1)].time;
    let values = [("k", row as f64), ("t", time), ("dt", dt), ("u", input)];
    Curve::new(&parse(formula), &values)
}

/// One row of data.
#[derive(Clone, Debug)]
pub struct Record {
    /// Its time.
    pub time: f64,
    /// The value of `u`.
    pub input: f64,
    /// What each sensor read, in the [`Units`] of the file.
    pub observations: Vec<Option<f64>>,
}

impl Record {
    /// A row with no readings yet.
    pub(crate) fn at(time: f64) -> Self {
        Self {
            time,
            input: 0.0,
            observations: Vec::new(),
        }
    }

    /// A row one unit of time later, with every reading missing.
    pub(crate) fn ahead(&self) -> Self {
        Self {
            observations: vec![None; self.observations.len()],
            ..Self::at(self.time + 1.0)
        }
    }
}

/// How a file writes the state and the readings: as `origin + unit · x`.
///
/// The formulas and the brute force keep to standard units, so extreme scales cost them no digits.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Units {
    /// Where zero lies. It must be 0 if a state has a positive law.
    pub origin: f64,
    /// The size of one.
    pub unit: f64,
}

impl Units {
    /// No change.
    pub const STANDARD: Self = Self {
        origin: 0.0,
        unit: 1.0,
    };

    /// The units of a draw. Counts and angles have none, and positive values keep their zero.
    pub(crate) fn of(self, family: Family) -> Self {
        match (family.is_additive(), family.is_positive()) {
            (true, _) => self,
            (_, true) => Self {
                origin: 0.0,
                ..self
            },
            _ => Self::STANDARD,
        }
    }

    pub(crate) fn written(self, standard: f64) -> f64 {
        self.origin + self.unit * standard
    }

    pub(crate) fn standard(self, written: f64) -> f64 {
        (written - self.origin) / self.unit
    }

    /// A formula that takes a written state, and gives a value in the units `result`.
    fn formula(self, text: &str, result: Self) -> String {
        let Self { origin, unit } = self;
        let state = match origin {
            _ if self == Self::STANDARD => return text.into(),
            _ if self == result && text == "x" => return text.into(),
            0.0 => format!("x/{unit:e}"),
            _ => format!("(x - {origin:e})/{unit:e}"),
        };
        let value = parse(text).substitute("x", &parse(&state));
        match result.origin {
            _ if result == Self::STANDARD => value.to_string(),
            0.0 => format!("{unit:e}*({value})"),
            _ => format!("{origin:e} + {unit:e}*({value})"),
        }
    }

    fn entry(self, entry: &Entry) -> String {
        let Entry {
            family,
            centre,
            spread,
        } = entry;
        let spread_units = match family.is_additive() {
            true => Self {
                origin: 0.0,
                ..self
            },
            false => Self::STANDARD,
        };
        let centre = self.formula(centre, self.of(*family));
        family.text(&centre, &self.formula(spread, spread_units))
    }
}

/// A model of one state `x`, seen in the columns `y1`, `y2` and so on, with its data.
#[derive(Clone, Debug)]
pub struct Case {
    /// The law of the state at the first row.
    pub initial: Entry,
    /// Its law given the state at the row before.
    pub transition: Entry,
    /// The law of each observation.
    pub sensors: Vec<Entry>,
    /// The data.
    pub records: Vec<Record>,
    /// The units of the model file and the data.
    pub units: Units,
}

impl Case {
    /// The text of the model file.
    pub fn to_toml(&self) -> String {
        let line = |name: &str, entry| format!("{name} = \"{}\"\n", self.units.entry(entry));
        let (initial, transition) = (line("x", &self.initial), line("x", &self.transition));
        let sensors = self.sensors.iter().zip(1..);
        let sensors: String = sensors
            .map(|(entry, k)| line(&format!("y{k}"), entry))
            .collect();
        Problem::model_text(&initial, &transition, &sensors)
    }

    /// The model and the data, as a filter meets them.
    pub fn problem(&self) -> Problem {
        Problem {
            model: self.to_toml(),
            records: self.records.clone(),
        }
    }

    /// The text of the data file.
    pub fn to_csv(&self) -> String {
        self.problem().to_csv()
    }

    /// The model and the rows, as a filter takes them.
    pub fn load(&self) -> Result<(ModelFile, Series), Box<dyn std::error::Error + Send + Sync>> {
        self.problem().load()
    }

    /// Whether the state's tails are a normal law's or lighter, so that every forecast has its moments.
    pub(crate) fn has_light_tails(&self) -> bool {
        [&self.initial, &self.transition].iter().all(|entry| {
            matches!(
                entry.family,
                Family::Exact | Family::Normal | Family::Uniform
            ) && !parse(&entry.spread).contains("x")
        })
    }

    /// The entry that gives the state at a row.
    pub(crate) fn arrival(&self, row: usize) -> RowEntry {
        self.at_row(
            if row == 0 {
                &self.initial
            } else {
                &self.transition
            },
            row,
        )
    }

    pub(crate) fn at_row(&self, entry: &Entry, row: usize) -> RowEntry {
        entry.at_row(&self.records, row)
    }
}

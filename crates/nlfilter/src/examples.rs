//! Models with data, built into the program.

use model_file::ModelFile;

use crate::table::{Source, Table};
use crate::{Error, Result};

/// A model with its data.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Example {
    /// Its name after `nlfilter example`.
    pub name: &'static str,
    /// What it shows.
    pub description: &'static str,
    /// Where the data come from.
    pub credit: &'static str,
    /// The text of the model file.
    pub model: &'static str,
    /// The table, as CSV.
    pub data: &'static str,
}

macro_rules! example {
    ($name:literal, $description:literal, $credit:expr) => {
        Example {
            name: $name,
            description: $description,
            credit: $credit,
            model: include_str!(concat!("../examples/", $name, "/model.toml")),
            data: include_str!(concat!("../examples/", $name, "/data.csv")),
        }
    };
}

const SIMULATED: &str = "simulated from the model, with the true states";

/// Every example.
pub const ALL: &[Example] = &[
    example!(
        "nutria",
        "A real population that grows until it is crowded",
        "Global Population Dynamics Database, series 9833 (NERC Centre for Population Biology, Imperial College, 1999)"
    ),
    example!(
        "nile",
        "A century of the Nile's flow: a linear model, with two variances to fit",
        "G. W. Cobb (1978), Biometrika 65, 243-251; public domain"
    ),
    example!(
        "rational",
        "A rational map, the holonomic gradient filter's test",
        SIMULATED
    ),
    example!(
        "growth",
        "A sensor blind to the sign, so that the belief has two modes",
        SIMULATED
    ),
    example!(
        "cubic-sensor",
        "A cubic sensor that saturates, the Hermite expansion's test",
        SIMULATED
    ),
    example!(
        "counts",
        "Weekly counts with a season and a drifting rate",
        SIMULATED
    ),
    example!(
        "double-well",
        "A diffusion that hops between two wells",
        SIMULATED
    ),
    example!(
        "pendulum",
        "Two states, of which one is seen through a sine",
        SIMULATED
    ),
    example!(
        "sunspots",
        "Three centuries of real counts, as a level and two cycles: five states",
        "National Geophysical Data Center, rounded to whole numbers; public domain"
    ),
    example!(
        "clinic",
        "Daily visits and test results that share an outbreak: nine states",
        SIMULATED
    ),
    example!(
        "co2",
        "A structural model of carbon dioxide: trend and season from a diffuse start",
        "C. D. Keeling and T. P. Whorf (2004), Carbon Dioxide Information Analysis Center; public domain"
    ),
    example!(
        "recessions",
        "Growth of US output that switches between two regimes",
        "Federal Reserve Bank of St. Louis (2009), as compiled for statsmodels; public domain"
    ),
    example!(
        "detection-limit",
        "Readings that are censored below a limit",
        SIMULATED
    ),
];

/// The example with this name.
pub fn find(name: &str) -> Result<&'static Example> {
    let found = ALL.iter().find(|example| example.name == name);
    found.ok_or_else(|| Error::UnknownName {
        kind: "example",
        name: name.into(),
        known: ALL.iter().map(|example| example.name.into()).collect(),
    })
}

impl Example {
    /// The model, ready to use.
    pub fn load_model(&self) -> Result<ModelFile> {
        let name = format!("{}/model.toml", self.name);
        Ok(ModelFile::from_bytes(&name, self.model.as_bytes())?)
    }

    /// The data, ready to be read.
    pub fn table(&self) -> Table {
        Source::from_bytes(&format!("{}/data.csv", self.name), self.data).into()
    }
}

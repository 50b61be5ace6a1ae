//! From a name, or from `auto`, to a method that takes the model.

use model_file::ModelFile;
use state_space::{Filter, Smoother};

use super::{About, Chosen, Method, Outputs, Settings, all, list, options};
use crate::{Error, Failure, Result};

/// The name that leaves the choice of method to the program.
pub const AUTO: &str = "auto";

/// A method, or `auto`, with its options. The default is `auto`.
#[derive(Clone, Default)]
pub struct Choice {
    method: Option<&'static dyn Method>,
    pub(crate) settings: Settings,
}

impl Choice {
    /// The method with this name.
    pub fn new(name: &str) -> Result<Self> {
        Ok(Self {
            method: (name != AUTO).then(|| find(name)).transpose()?,
            settings: Settings::default(),
        })
    }

    pub(crate) fn is_auto(&self) -> bool {
        self.method.is_none()
    }

    /// Sets an option, named without its dashes. `auto` takes every method's options.
    pub fn with_option(mut self, name: &str, value: &str) -> Result<Self> {
        let options = options();
        let Some(option) = options.iter().find(|option| option.name == name) else {
            return Err(Error::UnknownName {
                kind: "option",
                name: name.into(),
                known: options.iter().map(|option| option.name.into()).collect(),
            });
        };
        let takes_it = |about: &About| about.options.iter().any(|taken| taken.name == name);
        if let Some(about) = self.method.map(Method::about).filter(|it| !takes_it(it)) {
            return Err(Error::OptionNotTaken {
                method: about.name,
                option: option.name,
                alternatives: list().filter(takes_it).map(|about| about.name).collect(),
            });
        }
        self.settings.set(option, value)?;
        Ok(self)
    }

    /// A filter for `model`, by this method.
    pub fn start(&self, model: &ModelFile) -> Result<Box<dyn Filter + Send>> {
        let chosen = self.resolve(model, Outputs::default())?;
        Ok(Box::new(chosen.start(model, false)?))
    }

    /// A filter that also smooths.
    pub fn start_smoother(&self, model: &ModelFile) -> Result<Box<dyn Smoother + Send>> {
        let wanted = Outputs {
            smoothing: true,
            ..Outputs::default()
        };
        Ok(Box::new(self.resolve(model, wanted)?.start(model, true)?))
    }

    /// The name of the method that [`start`](Self::start) tries first for `model`.
    pub fn name_for(&self, model: &ModelFile) -> Result<&'static str> {
        Ok(self.resolve(model, Outputs::default())?.name())
    }

    /// The named method, or `auto`'s plan for a model that must give `wanted`.
    pub(crate) fn resolve(&self, model: &ModelFile, wanted: Outputs) -> Result<Chosen> {
        let method = match self.method {
            Some(method) => method,
            None => match Chosen::by_auto(model, wanted, &self.settings) {
                Some(chosen) => return Ok(chosen),
                // The most general method explains why none will do.
                None => {
                    let exact = || all().filter(|method| method.about().is_exact);
                    let taker = exact().filter(|method| method.check(model).is_ok()).last();
                    (taker.or_else(|| exact().last())).map_or_else(|| find(AUTO), Ok)?
                }
            },
        };
        admit(method, model, wanted)?;
        Ok(Chosen::new(method, self.settings.clone()))
    }
}

pub(crate) fn find(name: &str) -> Result<&'static dyn Method> {
    let found = all().find(|method| method.about().name == name);
    found.ok_or_else(|| Error::UnknownName {
        kind: "method",
        name: name.into(),
        known: list().map(|about| about.name.into()).collect(),
    })
}

fn admit(method: &dyn Method, model: &ModelFile, wanted: Outputs) -> Result<()> {
    let name = method.about().name;
    let alternatives = || {
        let able = all().filter(|other| other.check(model).is_ok());
        let able = able.filter(|other| other.outputs(model).lacks(wanted).is_none());
        able.map(|other| other.about().name).collect()
    };
    if let Err(cause) = method.check(model) {
        return Err(Error::Refused {
            failure: Failure::new(model, &format!("{name} cannot take this model"), cause),
            alternatives: alternatives(),
        });
    }
    match method.outputs(model).lacks(wanted) {
        None => Ok(()),
        Some(output) => Err(Error::LacksOutput {
            method: name,
            output,
            alternatives: alternatives(),
        }),
    }
}

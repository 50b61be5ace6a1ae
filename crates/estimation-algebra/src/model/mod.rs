//! A diffusion as formulas, and the exact algebra that tells what kind they are.

mod benes;
mod builder;
mod symbols;

use formula::Expr;
use state_space::{Entry, EntryId, Error, ErrorKind, Form, Layout, Result, Row, Stage};

pub(crate) use benes::{BenesDrift, Weight};
pub use builder::DiffusionBuilder;
pub(crate) use symbols::{NOT_POLYNOMIAL, Symbols, to_f64};

/// A state-space model in continuous time, whose laws' arguments are formulas.
///
/// A formula may use the states and the inputs by name, and `k`, `t` and `dt` for the row's index,
/// time and step. Parameters must already be numbers.
#[derive(Clone, Debug)]
pub struct Diffusion {
    layout: Layout,
    arguments: [Vec<Vec<Expr>>; 3],
}

/// One state's equation dx = f dt + Σ g dW.
pub(crate) struct Equation<'a> {
    pub entry: EntryId,
    pub drift: &'a Expr,
    /// One formula for each noise of the entry.
    pub loadings: &'a [Expr],
}

impl Diffusion {
    /// Takes each entry's arguments from `formulas`, in the order of its [`Form`]. For the increment
    /// of a path they are the drift and the diffusion. A model file gives just these.
    pub fn new(layout: &Layout, formulas: impl Fn(EntryId) -> Vec<Expr>) -> Result<Self> {
        if !layout.is_diffusion() {
            let (stage, requirement) = (Stage::Transition, "a diffusion, in continuous time");
            let id = EntryId { stage, index: 0 };
            return Err(layout.error_in(id, ErrorKind::Unsupported { requirement }));
        }
        let mut model = Self {
            layout: layout.clone(),
            arguments: Default::default(),
        };
        for stage in Stage::ALL {
            for (id, entry) in layout.entries_with_ids(stage) {
                let own: Vec<Expr> = formulas(id).iter().map(Expr::simplified).collect();
                model.check(stage, entry, &own).map_err(model.blame(id))?;
                model.arguments[stage as usize].push(own);
            }
        }
        Ok(model)
    }

    /// Starts a model that is written as text, one line for each state and sensor.
    pub fn builder() -> DiffusionBuilder {
        DiffusionBuilder::default()
    }

    /// The names and the entries.
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    fn check(&self, stage: Stage, entry: &Entry, arguments: &[Expr]) -> Result<(), ErrorKind> {
        let expected = entry.form().argument_count(entry.targets().len());
        if expected != arguments.len() {
            return Err(ErrorKind::SizeMismatch {
                quantity: "the entry's arguments",
                expected,
                found: arguments.len(),
            });
        }
        for name in arguments.iter().flat_map(Expr::names) {
            let is_state = self.state(name).is_some();
            if is_state && stage == Stage::Initial {
                let rule = "an initial entry cannot use a state";
                return Err(ErrorKind::Malformed { rule });
            }
            if !(is_state || self.input(name).is_some() || ["k", "t", "dt"].contains(&name)) {
                let (role, name) = ("state or input", name.to_owned());
                return Err(ErrorKind::UnknownName { role, name });
            }
        }
        Ok(())
    }

    pub(crate) fn arguments(&self, id: EntryId) -> &[Expr] {
        &self.arguments[id.stage as usize][id.index]
    }

    /// The equations, in the order of the states.
    pub(crate) fn equations(&self) -> Vec<Equation<'_>> {
        let mut numbered = Vec::new();
        for (id, entry) in self.layout.entries_with_ids(Stage::Transition) {
            let Form::Diffusion { noises } = entry.form() else {
                continue;
            };
            let (drifts, matrix) = self.arguments(id).split_at(entry.targets().len());
            for (place, &state) in entry.targets().iter().enumerate() {
                let equation = Equation {
                    entry: id,
                    drift: &drifts[place],
                    loadings: &matrix[place * noises..][..noises],
                };
                numbered.push((state, equation));
            }
        }
        numbered.sort_by_key(|(state, _)| *state);
        numbered.into_iter().map(|(_, each)| each).collect()
    }

    /// Names the entry that a failure belongs to.
    pub(crate) fn blame(&self, id: EntryId) -> impl Fn(ErrorKind) -> Error + '_ {
        move |kind| self.layout.error_in(id, kind)
    }

    pub(crate) fn state(&self, name: &str) -> Option<usize> {
        self.layout.states().iter().position(|own| own == name)
    }

    fn input(&self, name: &str) -> Option<usize> {
        self.layout.inputs().iter().position(|own| own == name)
    }

    pub(crate) fn uses_state(&self, formula: &Expr) -> bool {
        (formula.names().iter()).any(|name| self.state(name).is_some())
    }

    /// Whether a formula uses the row's index, time, step or inputs.
    pub(crate) fn uses_row(&self, formula: &Expr) -> bool {
        (formula.names().iter()).any(|name| self.state(name).is_none())
    }

    /// Whether a formula uses the time, which unlike the inputs runs between two rows.
    pub(crate) fn uses_time(&self, formula: &Expr) -> bool {
        formula.contains("t") && self.state("t").or(self.input("t")).is_none()
    }

    /// The value of a formula without states: NaN where it is undefined.
    pub(crate) fn evaluate(&self, formula: &Expr, row: &Row<'_>) -> f64 {
        let value_of = |name: &str| match (self.input(name), name) {
            (Some(input), _) => row.inputs().get(input).copied(),
            (None, "k") => Some(row.index() as f64),
            (None, "t") => Some(row.time()),
            (None, "dt") => Some(row.dt()),
            _ => None,
        };
        formula.evaluate_with(&value_of).unwrap_or(f64::NAN)
    }
}

/// A refusal that quotes the formula at fault, or its start if it is long.
pub(crate) fn refusal(part: &Expr, reason: &'static str) -> ErrorKind {
    const LONGEST: usize = 60;
    let mut part = part.to_string();
    if let Some((cut, _)) = part.char_indices().nth(LONGEST) {
        part.replace_range(cut.., "...");
    }
    ErrorKind::UnsupportedFormula { part, reason }
}

//! A model as formulas.

use formula::Expr;
use state_space::{Entry, EntryId, ErrorKind, Form, Law, Layout, Result, Stage};

use crate::offline::Route;
use crate::plan::{Plan, STEP_NAME};

/// A model whose laws' arguments are formulas, which the algebra needs.
///
/// A formula may use the states and the inputs by name, and `k`, `t` and `dt` for the row's index,
/// time and step. Parameters must already be numbers.
#[derive(Clone, Debug)]
pub struct SymbolicModel {
    layout: Layout,
    arguments: [Vec<Vec<Expr>>; 3],
}

impl SymbolicModel {
    /// Takes each entry's arguments from `formulas`, in the order of its [`Form`]. For the increment
    /// of a path they are the drift and the diffusion. A model file gives just these.
    pub fn new(layout: &Layout, formulas: impl Fn(EntryId) -> Vec<Expr>) -> Result<Self> {
        layout.check_features(state_space::Features::NONE)?;
        let mut arguments: [Vec<Vec<Expr>>; 3] = Default::default();
        for stage in Stage::ALL {
            for (id, entry) in layout.entries_with_ids(stage) {
                let mut own: Vec<Expr> = formulas(id).iter().map(Expr::simplified).collect();
                check_arguments(layout, id, &own).map_err(|kind| layout.error_in(id, kind))?;
                if entry.is_increment() {
                    let step = Expr::name(STEP_NAME);
                    own = vec![
                        own[0].clone() * step.clone(),
                        own[1].clone() * Expr::call(formula::Function::Sqrt, vec![step]),
                    ];
                }
                arguments[stage as usize].push(own);
            }
        }
        Ok(Self {
            layout: layout.clone(),
            arguments,
        })
    }

    /// A model of one state `x` and one observation `y`, from the law and the arguments of the
    /// initial, transition and observation stages.
    pub fn scalar(stages: [(Law, Vec<Expr>); 3]) -> Result<Self> {
        let entries = stages
            .each_ref()
            .map(|(law, _)| vec![Entry::new(Form::Draw(*law), [0])]);
        let layout = Layout::new(vec!["x".into()], vec!["y".into()], Vec::new(), entries)?;
        Self::new(&layout, |id| stages[id.stage as usize].1.clone())
    }

    /// The names and the entries.
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// Fails, naming the entry and the reason, unless the filter can take rows that observe
    /// everything. This is quick: it derives no equations.
    pub fn check_class(&self) -> Result<()> {
        let observed = vec![true; self.layout.observations().len()];
        Plan::new(self, Stage::Transition, &observed, Route::Fast)?;
        Plan::new(self, Stage::Initial, &observed, Route::Fast).map(drop)
    }

    /// How many integrals are left of a step that observes everything, once its Gaussian parts are
    /// done: 0, 1 or 2. With 2, an anchor takes milliseconds.
    pub fn integrals(&self) -> Result<usize> {
        let observed = vec![true; self.layout.observations().len()];
        let plan = Plan::new(self, Stage::Transition, &observed, Route::Fast)?;
        Ok(plan.core.map_or(0, |core| core.integrand.integrals))
    }

    pub(crate) fn arguments(&self, id: EntryId) -> &[Expr] {
        &self.arguments[id.stage as usize][id.index]
    }

    /// One line for each entry, with the parameters' values in it.
    pub(crate) fn description(&self) -> Vec<String> {
        let entries = Stage::ALL
            .into_iter()
            .flat_map(|stage| self.layout.entries_with_ids(stage));
        let line = |(id, entry): (EntryId, &Entry)| {
            let form = match entry.form() {
                Form::Draw(law) => law.name(),
                Form::JointNormal => "mvnormal",
                _ => "",
            };
            let arguments: Vec<_> = self.arguments(id).iter().map(Expr::to_string).collect();
            format!(
                "{} {} = {form}({})",
                id.stage,
                self.layout.entry_name(id),
                arguments.join(", ")
            )
        };
        entries.map(line).collect()
    }
}

fn check_arguments(layout: &Layout, id: EntryId, arguments: &[Expr]) -> Result<(), ErrorKind> {
    let entry = layout.entry(id);
    let (expected, found) = (
        entry.form().argument_count(entry.targets().len()),
        arguments.len(),
    );
    if expected != found {
        return Err(ErrorKind::SizeMismatch {
            quantity: "the entry's arguments",
            expected,
            found,
        });
    }
    for name in arguments.iter().flat_map(Expr::names) {
        let is_in = |names: &[String]| names.iter().any(|own| own == name);
        if is_in(layout.states()) && id.stage == Stage::Initial {
            return Err(ErrorKind::Malformed {
                rule: "an initial entry cannot use a state",
            });
        }
        if !(is_in(layout.states()) || is_in(layout.inputs()) || ["k", "t", "dt"].contains(&name)) {
            return Err(ErrorKind::UnknownName {
                role: "state or input",
                name: name.to_owned(),
            });
        }
    }
    Ok(())
}

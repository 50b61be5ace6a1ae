//! Crossing a diffusion from one row to the next.

mod boundary;
mod brownian;
mod edges;
mod field;
mod linear;
mod mesh;
mod pilot;
mod square_root;
mod stepper;

pub use brownian::Brownian;
pub(crate) use brownian::Increment;
pub(crate) use linear::LinearRoute;
pub(crate) use mesh::Mesh;
pub(crate) use pilot::Pilot;
use state_space::{Dependence, EntryId, ErrorKind, Layout, Result, Stage};
pub(crate) use stepper::Stepper;

/// A rule for one step of a diffusion.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scheme {
    /// The first of `Exact`, `Roessler` and `Platen` that takes the model.
    #[default]
    Best,
    /// Strong order ½ and weak order 1.
    EulerMaruyama,
    /// Strong and weak order 1, with differences for derivatives. Noises that do not commute reach
    /// strong order 1 only on a [`Brownian`] path coarsened from a much finer one.
    Milstein,
    /// An explicit scheme after Platen: weak order 2, and the strong order of `Milstein`.
    Platen,
    /// Rößler's SRA1, for noise that does not depend on the state: strong order 1½ and weak order 2.
    Roessler,
    /// One step with the exact law, for a linear diffusion that is constant between rows.
    Exact,
}

impl Scheme {
    /// The scheme to use when the exact law is not to be had.
    pub(crate) fn for_stepping(self, layout: &Layout) -> Result<Self> {
        match (self, first_beyond(layout, Dependence::General)) {
            (Scheme::Best, None) => Ok(Scheme::Roessler),
            (Scheme::Best, Some(_)) => Ok(Scheme::Platen),
            (Scheme::Roessler, Some(id)) => {
                let requirement = "noise that does not depend on the state";
                Err(layout.error_in(id, ErrorKind::Unsupported { requirement }))
            }
            (Scheme::Exact, _) => {
                let requirement =
                    "a linear diffusion that is constant between rows, crossed in one step";
                let kind = ErrorKind::Unsupported { requirement };
                Err(match first_beyond(layout, Dependence::Affine) {
                    Some(id) => layout.error_in(id, kind),
                    None => kind.into(),
                })
            }
            _ => Ok(self),
        }
    }
}

/// The first diffusion whose noise depends on the state, or whose drift does so more than `limit`.
fn first_beyond(layout: &Layout, limit: Dependence) -> Option<EntryId> {
    layout
        .entries_with_ids(Stage::Transition)
        .find_map(|(id, entry)| {
            let (drift, noise) = entry.dependence().split_at(entry.targets().len());
            let is_beyond = drift.iter().any(|&kind| kind > limit)
                || noise.iter().any(|&kind| kind > Dependence::Constant);
            is_beyond.then_some(id)
        })
}

/// How a diffusion is crossed: by default, with the best scheme and a tolerance of 10⁻³.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stepping {
    pub(crate) scheme: Scheme,
    tolerance: f64,
    step: Option<f64>,
}

impl Default for Stepping {
    fn default() -> Self {
        Self {
            scheme: Scheme::Best,
            tolerance: 1e-3,
            step: None,
        }
    }
}

impl Stepping {
    /// Sets the scheme.
    #[must_use]
    pub fn with_scheme(self, scheme: Scheme) -> Self {
        Self { scheme, ..self }
    }

    /// Chooses steps so that each errs by about this share of the states' spread. The bias of a scheme
    /// of weak order 2 is then of the same order.
    #[must_use]
    pub fn with_tolerance(self, tolerance: f64) -> Self {
        Self {
            tolerance,
            step: None,
            ..self
        }
    }

    /// Takes equal steps no longer than `step`, whatever their error.
    #[must_use]
    pub fn with_step(self, step: f64) -> Self {
        Self {
            step: Some(step),
            ..self
        }
    }

    pub(crate) fn has_fixed_step(&self) -> bool {
        self.step.is_some()
    }

    /// The bias, in sds, that chosen steps may have beyond what trial paths show.
    pub(crate) fn unmeasured_bias(&self) -> f64 {
        if self.has_fixed_step() {
            0.0
        } else {
            self.tolerance
        }
    }

    pub(crate) fn check(&self) -> Result<()> {
        check_positive("the tolerance", self.tolerance)?;
        self.step
            .map_or(Ok(()), |step| check_positive("the step", step))
    }
}

fn check_positive(option: &'static str, value: f64) -> Result<()> {
    if value > 0.0 && value.is_finite() {
        return Ok(());
    }
    let expected = "finite and positive";
    Err(ErrorKind::BadOption {
        option,
        expected,
        value,
    }
    .into())
}

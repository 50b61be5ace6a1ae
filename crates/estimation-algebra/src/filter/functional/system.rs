//! Recognises a linear diffusion with quadratic functionals, and reads its coefficients.

use nalgebra::DMatrix;
use state_space::{EntryId, ErrorKind, Result, Row};

use crate::filter::polynomial::StatePolynomial;
use crate::filter::sensors::Sensors;
use crate::filter::start::{self, StartKind};
use crate::model::{Diffusion, Equation, refusal};

const MAX_STATES: usize = 32;
const DRIFT: &str = "a drift must be affine, quadratic for a functional, or of Beneš's kind";

#[derive(Clone, Debug)]
struct Motion {
    entry: EntryId,
    drift: StatePolynomial,
    loadings: Vec<StatePolynomial>,
}

/// A model's states, sorted into Gaussian ones and functionals of those.
#[derive(Clone, Debug)]
pub(super) struct System {
    motions: Vec<Motion>,
    /// The states that the Gaussian vector holds. A functional that has noise, or starts jointly with
    /// other states, is among them: that element is the functional less the integral of its drift.
    pub gaussian: Vec<usize>,
    pub functionals: Vec<usize>,
    pub varies_by_row: bool,
}

/// With x = (1, the Gaussian vector − origin): dx = `drift` x dt + noise of covariance `noise` dt,
/// and each functional gains xᵀ `forms` x dt.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Coefficients {
    pub drift: DMatrix<f64>,
    pub noise: DMatrix<f64>,
    pub forms: Vec<DMatrix<f64>>,
}

impl System {
    /// The system, and the sensors in terms of its Gaussian vector.
    pub(crate) fn recognise(model: &Diffusion) -> Result<(Self, Sensors)> {
        let states = model.layout().states().len();
        if states > MAX_STATES {
            return Err(ErrorKind::TooLarge {
                quantity: "the number of states",
                needed: states,
                limit: MAX_STATES,
            }
            .into());
        }
        let equations = model.equations();
        let motions = equations
            .iter()
            .map(|equation| Motion::new(model, equation).map_err(model.blame(equation.entry)));
        let motions: Vec<_> = motions.collect::<Result<_>>()?;
        let (mut gaussian, mut functionals) = (Vec::new(), Vec::new());
        let unsupported = |id, requirement| model.blame(id)(ErrorKind::Unsupported { requirement });
        let mut demands = Vec::new();
        for (state, motion) in motions.iter().enumerate() {
            let (start_entry, start) = start::kind(model, state);
            let has_noise = !motion.loadings.iter().all(StatePolynomial::is_zero);
            let is_functional = motion.drift.degree == 2 || start == StartKind::Other;
            if !is_functional || has_noise || start == StartKind::JointNormal {
                gaussian.push(state);
            }
            if is_functional {
                functionals.push(state);
                demands.push(match motion.drift.degree {
                    2 => unsupported(
                        motion.entry,
                        "a state with a quadratic drift to occur in no formula",
                    ),
                    _ => unsupported(
                        start_entry,
                        "a normal or known start for a state that occurs in a formula",
                    ),
                });
            }
        }
        let is_driving = |state| motions.iter().any(|it| it.drift.states.contains(state));
        if let Some(place) = functionals.iter().position(is_driving) {
            return Err(demands.swap_remove(place));
        }
        let sensors = Sensors::new(model)?;
        if let Some(place) = functionals.iter().position(|&state| sensors.feels(state)) {
            return Err(demands.swap_remove(place));
        }
        let sensors = sensors.with_states(model, gaussian.clone())?;
        let varies = |it: &Motion| {
            it.loadings
                .iter()
                .chain([&it.drift])
                .any(|it| it.varies_by_row)
        };
        let system = Self {
            varies_by_row: motions.iter().any(varies),
            motions,
            gaussian,
            functionals,
        };
        Ok((system, sensors))
    }

    /// A state's place in the Gaussian vector.
    pub(crate) fn place(&self, state: usize) -> Option<usize> {
        self.gaussian.iter().position(|&own| own == state)
    }

    pub(crate) fn coefficients(
        &self,
        model: &Diffusion,
        row: &Row<'_>,
        origin: &[f64],
    ) -> Result<Coefficients> {
        let side = 1 + self.gaussian.len();
        let zero = DMatrix::zeros(side, side);
        let (mut drift, mut forms) = (zero.clone(), Vec::new());
        let origin = |state| self.place(state).map_or(0.0, |place| origin[place]);
        let index = |state: Option<&usize>| Some(1 + self.place(*state?)?);
        for (state, motion) in self.motions.iter().enumerate() {
            let mut terms = zero.clone();
            (motion.drift)
                .visit_terms(model, row, &origin, |factors, value| {
                    let [i, j] = [0, 1].map(|at| index(factors.get(at)).unwrap_or(0));
                    terms[(j, i)] = value;
                })
                .map_err(model.blame(motion.entry))?;
            match index(Some(&state)).filter(|_| !self.functionals.contains(&state)) {
                Some(own) => drift.set_row(own, &terms.row(0)),
                None => forms.push((terms.transpose() + terms) * 0.5),
            }
        }
        Ok(Coefficients {
            drift,
            noise: self.noise(model, row)?,
            forms,
        })
    }

    fn noise(&self, model: &Diffusion, row: &Row<'_>) -> Result<DMatrix<f64>> {
        let mut loadings = vec![(None, Vec::new())];
        for motion in self.gaussian.iter().map(|&state| &self.motions[state]) {
            let values = motion.loadings.iter().map(|it| it.value(model, row));
            let values: Result<Vec<_>, _> = values.collect();
            loadings.push((
                Some(motion.entry),
                values.map_err(model.blame(motion.entry))?,
            ));
        }
        Ok(DMatrix::from_fn(loadings.len(), loadings.len(), |i, j| {
            let ((entry, own), (other_entry, other)) = (&loadings[i], &loadings[j]);
            let shared = own.iter().zip(other).filter(|_| entry == other_entry);
            shared.map(|(a, b)| a * b).sum()
        }))
    }
}

impl Motion {
    fn new(model: &Diffusion, equation: &Equation<'_>) -> Result<Self, ErrorKind> {
        let read = |formula, degree, reason| match model.uses_time(formula) {
            true => Err(refusal(
                formula,
                "the time runs between rows; an input would hold still",
            )),
            false => StatePolynomial::new(model, formula, degree, reason),
        };
        let loadings = equation.loadings.iter();
        let loadings = loadings.map(|it| read(it, 0, "a diffusion must not depend on the state"));
        Ok(Self {
            entry: equation.entry,
            drift: read(equation.drift, 2, DRIFT)?,
            loadings: loadings.collect::<Result<_, _>>()?,
        })
    }
}

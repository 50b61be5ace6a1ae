//! Errors that the particles' own spread cannot show, and that outlast the row that caused them.
//!
//! A collapse leaves the particles in the wrong place, where they look as healthy as any. That harm, and the
//! bias of a diffusion's steps, fade only as fast as the state forgets, which the family tree measures.

use state_space::{
    Dependence, Estimate, Evaluator, Form, Layout, Model, Row, Stage, States, Tails, Warning,
};

/// A margin: after a collapse to k independent values, a mean may be this many sds off, over √k.
const HARM: f64 = 8.0;
/// The most sds that are put down to one collapse. Particles farther off than that collapse again.
const WORST_HARM: f64 = 4.0;
/// Harm is warned of until it is below this many standard errors.
const NOTABLE: f64 = 2.0;
/// The log-likelihood has no stated error after a collapse to fewer particles than this.
const HOPELESS: f64 = 5.0;

/// A reading's surprise is −ln of its tail probability, which averages 1. Page's cumulative sum test adds up what
/// passes an allowance. Under the model its alarm rings less than once in 100,000 rows.
const ALARM: f64 = 14.0;
/// Heavy tails keep surprises small, and excuse a lone outlier. Other sensors are allowed a scale that is a little off.
const HEAVY_ALLOWANCE: f64 = 2.0;
const MOST_HEAVY_SURPRISE: f64 = 7.0;
const LIGHT_ALLOWANCE: f64 = 3.0;
const SURPRISED: Warning = Warning::NoBound {
    cause: "the readings are far from what the particles predict, so the state may be where there are none",
};

#[derive(Clone, Debug)]
pub(crate) struct Health {
    /// For each state, the share of an error that survives a row.
    pub(crate) memory: Vec<f64>,
    /// For each state, what may be left of a collapse, in sds, and of other errors, in its own units.
    pub(crate) harm: Vec<f64>,
    pub(crate) carried: Vec<f64>,
    cause: Option<Warning>,
    /// For each observation, the cumulative sums for readings below and above the particles, and whether its
    /// tails are heavy.
    surprises: Vec<([f64; 2], bool)>,
    /// The log-likelihood so far, and its variance.
    pub(crate) log_likelihood: f64,
    pub(crate) variance: f64,
    /// Whether that variance can be believed.
    is_likelihood_sound: bool,
}

impl Health {
    pub(crate) fn new(states: usize) -> Self {
        Self {
            memory: vec![1.0; states],
            harm: vec![0.0; states],
            carried: vec![0.0; states],
            cause: None,
            surprises: Vec::new(),
            log_likelihood: 0.0,
            variance: 0.0,
            is_likelihood_sound: true,
        }
    }

    /// Adds a row's log-likelihood, whose variance is understated where the weights collapsed.
    pub(crate) fn add_row(&mut self, log_likelihood: f64, variance: f64, collapse: Option<f64>) {
        self.log_likelihood += log_likelihood;
        self.variance = match collapse {
            Some(size @ ..HOPELESS) => {
                self.is_likelihood_sound = false;
                self.variance + HARM * HARM / size
            }
            Some(_) => self.variance + 4.0 * variance.abs(),
            None => (self.variance + variance).max(0.0),
        };
    }

    /// Lets a row pass.
    pub(crate) fn fade(&mut self) {
        if self.is_surprised() {
            self.doubt(SURPRISED);
        }
        for values in [&mut self.harm, &mut self.carried] {
            values
                .iter_mut()
                .zip(&self.memory)
                .for_each(|(value, memory)| *value *= memory);
        }
    }

    pub(crate) fn longest_memory(&self) -> f64 {
        self.memory.iter().copied().fold(0.0, f64::max)
    }

    /// Records that a belief rested on only `size` independent values, and what share of its error survives.
    pub(crate) fn damage(&mut self, cause: Warning, size: f64, survival: f64) {
        let mut is_worse = false;
        let new = (HARM / size.sqrt()).min(WORST_HARM) * survival;
        for harm in &mut self.harm {
            is_worse |= new > *harm;
            *harm = harm.max(new);
        }
        if is_worse {
            self.cause = Some(cause);
        }
    }

    /// Records that the particles may be far from the belief.
    pub(crate) fn doubt(&mut self, cause: Warning) {
        self.damage(cause, 1.0, 1.0);
        self.is_likelihood_sound = false;
    }

    /// Starts with the harm that a saved belief had.
    pub(crate) fn carry_harm(&mut self, harm: f64) {
        self.harm.fill(harm.min(WORST_HARM));
        self.cause = Some(Warning::NoBound {
            cause: "the particles had collapsed before the belief was saved",
        });
    }

    /// Takes on the harm of the next row, for smoothing.
    pub(crate) fn inherit(&mut self, later: &Self) {
        for ((harm, later_harm), memory) in self.harm.iter_mut().zip(&later.harm).zip(&later.memory)
        {
            let passed = if later.is_surprised() {
                WORST_HARM
            } else {
                *later_harm
            } * memory;
            if passed > *harm {
                (*harm, self.cause) = (passed, later.cause.clone().or(Some(SURPRISED)));
            }
        }
    }

    /// Adds these errors to the standard errors in `estimate`, and warns of any that dwarfs them.
    pub(crate) fn report(&mut self, estimate: &mut Estimate) {
        let mut is_harmed = false;
        for (state, harm) in self.harm.iter_mut().enumerate() {
            let (Some(error), sd) = (estimate.error(state), estimate.sd(state)) else {
                *harm = 0.0;
                continue;
            };
            is_harmed |= *harm * sd > NOTABLE * error && error < sd;
            estimate.set_error(
                state,
                Some(error.hypot(*harm * sd).hypot(self.carried[state])),
            );
        }
        let cause = if self.is_surprised() {
            Some(SURPRISED)
        } else {
            self.cause.clone().filter(|_| is_harmed)
        };
        if cause.is_some() && !matches!(estimate.warning(), Some(Warning::Collapse { .. })) {
            estimate.set_warning(cause);
        }
        estimate.set_log_likelihood_error(
            (self.is_likelihood_sound && !self.is_surprised()).then(|| self.variance.sqrt()),
        );
    }

    pub(crate) fn is_surprised(&self) -> bool {
        self.surprises
            .iter()
            .flat_map(|it| &it.0)
            .any(|&sum| sum >= ALARM)
    }

    /// Stops the alarms of heavy-tailed sensors, once a search has found no mode nearer to their readings.
    pub(crate) fn reassure(&mut self) {
        let heavy = self
            .surprises
            .iter_mut()
            .filter(|it| it.1)
            .flat_map(|it| &mut it.0);
        heavy.for_each(|sum| *sum = sum.min(ALARM - 0.5 * HEAVY_ALLOWANCE));
    }

    /// Tests the row's readings against a few typical particles, under a prepared observation stage. Lasting
    /// surprise is what makes a mode grow that is too faint to have a particle.
    pub(crate) fn test_readings(
        &mut self,
        model: &dyn Model,
        row: &Row<'_>,
        evaluator: &mut Evaluator,
        typical: States<'_>,
    ) {
        self.surprises
            .resize(row.observations().len(), ([0.0; 2], false));
        for (id, entry) in model.layout().entries_with_ids(Stage::Observation) {
            let target = entry.targets()[0];
            let (Form::Draw(law), Some(value)) = (entry.form(), row.observations()[target]) else {
                continue;
            };
            if !law.has_distribution() || law.is_angular() || row.is_censored() {
                continue;
            }
            let (arguments, mut tails) =
                (evaluator.arguments(model, id, row, typical), [0.0_f64; 2]);
            for law in (0..typical.len()).filter_map(|index| law.at(arguments, index).ok()) {
                tails = [
                    tails[0].max(law.cdf(value)),
                    tails[1].max(law.survival(value) + law.atom(value)),
                ];
            }
            let is_heavy = law.tails() == Tails::Power || law.parts().len() > 1;
            let (most, allowance) = if is_heavy {
                (MOST_HEAVY_SURPRISE, HEAVY_ALLOWANCE)
            } else {
                (f64::INFINITY, LIGHT_ALLOWANCE)
            };
            self.surprises[target].1 = is_heavy;
            for (sum, tail) in self.surprises[target].0.iter_mut().zip(tails) {
                *sum = (*sum + (-tail.ln()).min(most) - allowance).clamp(0.0, ALARM + allowance);
            }
        }
    }
}

/// Whether every belief is log-concave, so that there is no second mode to miss.
pub(crate) fn has_one_mode(layout: &Layout) -> bool {
    Stage::ALL
        .into_iter()
        .flat_map(|stage| layout.entries(stage))
        .all(|entry| {
            let means = match entry.form() {
                Form::Draw(law) if !law.is_log_concave() => return false,
                Form::Draw(law) => law.location().map_or(0..0, |at| at..at + 1),
                _ => 0..entry.targets().len(),
            };
            entry
                .dependence()
                .iter()
                .enumerate()
                .all(|(argument, &kind)| {
                    kind == Dependence::Constant
                        || (kind == Dependence::Affine && means.contains(&argument))
                })
        })
}

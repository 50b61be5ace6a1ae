//! One entry of a model, seen through its conditional mean and covariance.

use state_space::{
    Arguments, Dependence, Entry, EntryId, ErrorKind, Form, Law, Scalar, Stage, Tails,
    factor_semidefinite,
};

pub(crate) const NEEDS_VARIANCE: ErrorKind = ErrorKind::Unsupported {
    requirement: "laws with a finite variance",
};

/// An entry's structure, and its latest moments.
#[derive(Clone, Debug)]
pub(crate) struct Part {
    pub id: EntryId,
    pub form: Form,
    pub targets: Vec<usize>,
    /// The first of the arguments that are the targets' means, if there are such.
    pub location: Option<usize>,
    /// The arguments that depend on the state.
    varying: Vec<usize>,
    /// Whether the covariance is the same for every state.
    pub has_constant_noise: bool,
    /// Whether, besides, the mean is affine in the state, so that every rule would be exact.
    pub is_linear: bool,
    /// Whether the mean depends on the state at all.
    pub has_slope: bool,
    pub mean_varies_by_row: bool,
    pub noise_varies_by_row: bool,
    /// Whether the stage already holds a slope that no row changes.
    pub is_slope_known: bool,
    /// Whether it holds all of a linear entry that no row changes.
    pub is_known: bool,
    pub arguments: Vec<f64>,
    pub mean: Vec<f64>,
    pub covariance: Vec<f64>,
    pub factor: Factor,
}

/// A factor of the last covariance that it was given.
#[derive(Clone, Debug, Default)]
pub(crate) struct Factor {
    of: Vec<f64>,
    pivots: Vec<usize>,
    /// Row by row.
    pub values: Vec<f64>,
    pub rank: usize,
    /// The sds, if the covariance is diagonal.
    pub sds: Vec<f64>,
}

impl Factor {
    /// Factors a covariance of side `size`. Returns whether it is semidefinite.
    pub(crate) fn set(&mut self, covariance: &[f64], size: usize) -> bool {
        if self.of.len() == covariance.len() && self.of.iter().eq(covariance) {
            return true;
        }
        self.of.clear();
        self.pivots.resize(size, 0);
        self.values.resize(size * size, 0.0);
        let Some(rank) = factor_semidefinite(covariance, &mut self.values, &mut self.pivots) else {
            return false;
        };
        self.rank = rank;
        self.sds.clear();
        if (0..size).all(|i| (0..i).all(|j| covariance[i * size + j] == 0.0)) {
            (self.sds).extend(
                covariance
                    .iter()
                    .step_by(size + 1)
                    .map(|variance| variance.sqrt()),
            );
        }
        self.of.extend_from_slice(covariance);
        true
    }
}

impl Part {
    pub(crate) fn new(id: EntryId, entry: &Entry) -> Result<Self, ErrorKind> {
        let (form, count) = (entry.form(), entry.targets().len());
        let location = match form {
            Form::Draw(law) if !may_have_moments(law) => return Err(NEEDS_VARIANCE),
            Form::Draw(law) => law.location(),
            Form::Exact | Form::JointNormal | Form::Diffusion { .. } => Some(0),
            Form::Diffuse => None,
            _ => return Err(NEEDS_VARIANCE),
        };
        let arguments = 0..form.argument_count(count);
        let is_location =
            |at: usize| location.is_some_and(|first| (first..first + count).contains(&at));
        let mut of_mean = arguments
            .clone()
            .filter(|&at| is_location(at) || location.is_none());
        let mut of_noise = arguments.clone().filter(|&at| !is_location(at));
        let dependence = |at: usize| match id.stage {
            Stage::Initial => Dependence::Constant,
            _ => entry.dependence()[at],
        };
        let mean_dependence = of_mean.clone().map(dependence).max();
        let has_constant_noise = of_noise
            .clone()
            .all(|at| dependence(at) == Dependence::Constant);
        Ok(Self {
            id,
            form,
            targets: entry.targets().to_vec(),
            location,
            varying: (arguments.clone())
                .filter(|&at| dependence(at) != Dependence::Constant)
                .collect(),
            has_constant_noise,
            is_linear: has_constant_noise && mean_dependence <= Some(Dependence::Affine),
            has_slope: mean_dependence > Some(Dependence::Constant),
            mean_varies_by_row: of_mean.any(|at| entry.varies_by_row()[at]),
            noise_varies_by_row: of_noise.any(|at| entry.varies_by_row()[at]),
            is_slope_known: false,
            is_known: false,
            arguments: vec![0.0; arguments.len()],
            mean: vec![0.0; count],
            covariance: vec![0.0; count * count],
            factor: Factor::default(),
        })
    }

    pub(crate) fn is_angle(&self) -> bool {
        matches!(self.form, Form::Draw(law) if law.is_angular())
    }

    pub(crate) fn is_gaussian(&self) -> bool {
        !matches!(self.form, Form::Draw(law) if law != Law::Normal)
    }

    /// Finds the moments at one state of a batch.
    pub(crate) fn read(&mut self, batch: &Arguments, index: usize) -> Result<(), ErrorKind> {
        self.read_values(|at| batch.get(at).at(index))
    }

    /// Finds the moments from the value of each argument.
    #[inline]
    pub(crate) fn read_values(&mut self, argument: impl Fn(usize) -> f64) -> Result<(), ErrorKind> {
        if self.is_noise_known() && self.read_mean(&argument) {
            return Ok(());
        }
        for (at, value) in self.arguments.iter_mut().enumerate() {
            *value = argument(at);
        }
        self.find_moments()
    }

    #[inline]
    fn is_noise_known(&self) -> bool {
        self.has_constant_noise && !self.noise_varies_by_row && !self.factor.of.is_empty()
    }

    /// Reads the mean alone, if it is among the arguments and is finite.
    #[inline]
    pub(crate) fn read_mean(&mut self, argument: impl Fn(usize) -> f64) -> bool {
        let Some(first) = self.location else {
            return false;
        };
        self.mean.iter_mut().enumerate().all(|(place, mean)| {
            *mean = argument(first + place);
            mean.is_finite()
        })
    }

    /// Finds the moments from `arguments`. For a diffusion they are the drift f and the intensity G Gᵀ.
    pub(crate) fn find_moments(&mut self) -> Result<(), ErrorKind> {
        if let Form::Draw(law) = self.form {
            let distribution = law.with(&self.arguments)?;
            self.covariance[0] = distribution.variance();
            if self.covariance[0].is_infinite() && distribution.tail_index() <= 2.0 {
                return Err(NEEDS_VARIANCE);
            }
            self.mean[0] = distribution.mean().ok_or(NEEDS_VARIANCE)?;
        } else if self.form != Form::Diffuse {
            let count = self.mean.len();
            let (mean, noise) = self.arguments.split_at(count);
            self.mean.copy_from_slice(mean);
            if let Form::Diffusion { noises } = self.form {
                let row = |i: usize| &noise[i * noises..][..noises];
                for (at, intensity) in self.covariance.iter_mut().enumerate() {
                    let pairs = row(at / count).iter().zip(row(at % count));
                    *intensity = pairs.map(|(a, b)| a * b).sum();
                }
            } else if self.form == Form::JointNormal {
                self.covariance.copy_from_slice(noise);
            }
        }
        let names = match self.form {
            Form::Diffusion { .. } => ["the drift", "the diffusion"],
            Form::Exact => ["the value"; 2],
            Form::JointNormal => ["the mean", "the covariance"],
            _ => ["the mean", "the variance"],
        };
        for (quantity, values) in names.into_iter().zip([&self.mean, &self.covariance]) {
            if let Some(&value) = values.iter().find(|value| !value.is_finite()) {
                // A formula with no value, such as 0/0, has not overflowed.
                return Err(match value.is_nan() {
                    true => ErrorKind::BadArgument {
                        argument: quantity.trim_start_matches("the "),
                        expected: "a finite number",
                        value,
                    },
                    false => ErrorKind::NotFinite { quantity },
                });
            }
        }
        Ok(())
    }

    /// The mean of one target, from arguments that may carry derivatives.
    pub(crate) fn mean_from<S: Scalar>(&self, arguments: &[S], place: usize) -> S {
        match (self.location, self.form) {
            (Some(first), _) => Some(arguments[first + place]),
            (None, Form::Draw(law)) => Some(
                law.mean(arguments)
                    .unwrap_or_else(|| self.mean_by_differences(law, arguments)),
            ),
            _ => None,
        }
        .unwrap_or(S::from(f64::NAN))
    }

    /// The tangent of a mean that has no formula, by central differences in each argument.
    fn mean_by_differences<S: Scalar>(&self, law: Law, arguments: &[S]) -> S {
        /// Near the cube root of the rounding, which balances it against the curvature.
        const STEP: f64 = 1e-5;
        let (mut values, mut mean) = ([0.0; Law::MAX_ARGUMENTS], S::from(self.mean[0]));
        let (values, sd) = (&mut values[..arguments.len()], self.covariance[0].sqrt());
        values.copy_from_slice(&self.arguments);
        for &at in &self.varying {
            let value = values[at];
            // An argument may be a location far from 0, or a scale far below the sd.
            let size = if value == 0.0 {
                sd
            } else {
                value.abs().min(sd).max(STEP * value.abs())
            };
            let step = STEP * size.max(f64::MIN_POSITIVE);
            let [(high, above), (low, below)] = [value + step, value - step].map(|moved| {
                values[at] = moved;
                let mean = law.with(values).ok().and_then(|law| law.mean());
                mean.map_or((value, self.mean[0]), |mean| (moved, mean))
            });
            values[at] = value;
            mean += (arguments[at] - value) * ((above - below) / (high - low));
        }
        mean
    }

    pub(crate) fn factorise(&mut self) -> Result<(), ErrorKind> {
        if self.is_noise_known() || self.factor.set(&self.covariance, self.targets.len()) {
            return Ok(());
        }
        let quantity = "the covariance";
        Err(ErrorKind::NotSemidefinite { quantity })
    }
}

/// Whether some arguments give the law a mean and a variance.
fn may_have_moments(law: Law) -> bool {
    let has_formula = law.mean(&[1.0; Law::MAX_ARGUMENTS]).is_some();
    has_formula || (law.has_distribution() && law.tails() < Tails::Power && !law.is_angular())
}

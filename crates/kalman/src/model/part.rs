//! One entry of a model, seen through its conditional mean and covariance.

use state_space::{
    Arguments, Dependence, Entry, EntryId, ErrorKind, Form, Law, Scalar, Stage, factor_semidefinite,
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
}

impl Factor {
    /// Factors a covariance of side `size`. Returns whether it is semidefinite.
    pub(crate) fn set(&mut self, covariance: &[f64], size: usize) -> bool {
        if self.of == covariance {
            return true;
        }
        self.of.clear();
        self.pivots.resize(size, 0);
        self.values.resize(size * size, 0.0);
        let Some(rank) = factor_semidefinite(covariance, &mut self.values, &mut self.pivots) else {
            return false;
        };
        self.rank = rank;
        self.of.extend_from_slice(covariance);
        true
    }
}

impl Part {
    pub(crate) fn new(id: EntryId, entry: &Entry) -> Result<Self, ErrorKind> {
        let (form, count) = (entry.form(), entry.targets().len());
        let location = match form {
            Form::Draw(Law::Cauchy) => return Err(NEEDS_VARIANCE),
            Form::Draw(Law::StudentT) => Some(1),
            Form::Draw(Law::Normal | Law::Laplace | Law::VonMises | Law::WrappedNormal)
            | Form::Exact
            | Form::JointNormal
            | Form::Diffusion { .. } => Some(0),
            Form::Draw(law) if law_mean(law, &[1.0; 3]).is_some() => None,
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
            has_constant_noise,
            is_linear: has_constant_noise && mean_dependence <= Some(Dependence::Affine),
            has_slope: mean_dependence > Some(Dependence::Constant),
            mean_varies_by_row: of_mean.any(|at| entry.varies_by_row()[at]),
            noise_varies_by_row: of_noise.any(|at| entry.varies_by_row()[at]),
            is_slope_known: false,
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
        let is_noise_known =
            self.has_constant_noise && !self.noise_varies_by_row && !self.factor.of.is_empty();
        if is_noise_known && self.read_mean(batch, index) {
            return Ok(());
        }
        for (at, argument) in self.arguments.iter_mut().enumerate() {
            *argument = batch.get(at).at(index);
        }
        self.find_moments()
    }

    /// Reads the mean alone, if it is among the arguments and is finite.
    pub(crate) fn read_mean(&mut self, batch: &Arguments, index: usize) -> bool {
        let Some(first) = self.location else {
            return false;
        };
        self.mean.iter_mut().enumerate().all(|(place, mean)| {
            *mean = batch.get(first + place).at(index);
            mean.is_finite()
        })
    }

    /// Finds the moments from `arguments`. For a diffusion they are the drift f and the intensity G Gᵀ.
    pub(crate) fn find_moments(&mut self) -> Result<(), ErrorKind> {
        if let Form::Draw(law) = self.form {
            let distribution = law.with(&self.arguments)?;
            self.covariance[0] = distribution.variance();
            if law == Law::StudentT && self.covariance[0].is_infinite() {
                return Err(NEEDS_VARIANCE);
            }
            self.mean[0] = distribution.mean().ok_or(NEEDS_VARIANCE)?;
        } else {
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
            if !values.iter().all(|value| value.is_finite()) {
                return Err(ErrorKind::NotFinite { quantity });
            }
        }
        Ok(())
    }

    /// The mean of one target, from arguments that may carry derivatives.
    pub(crate) fn mean_from<S: Scalar>(&self, arguments: &[S], place: usize) -> S {
        match (self.location, self.form) {
            (Some(first), _) => Some(arguments[first + place]),
            (None, Form::Draw(law)) => law_mean(law, arguments),
            _ => None,
        }
        .unwrap_or(S::from(f64::NAN))
    }

    pub(crate) fn factorise(&mut self) -> Result<(), ErrorKind> {
        if self.factor.set(&self.covariance, self.targets.len()) {
            return Ok(());
        }
        let quantity = "the covariance";
        Err(ErrorKind::NotSemidefinite { quantity })
    }
}

/// The mean of a law that is not a shift of a fixed shape.
fn law_mean<S: Scalar>(law: Law, arguments: &[S]) -> Option<S> {
    let first = arguments[0];
    Some(match law {
        Law::LogNormal => (first + arguments[1] * arguments[1] * 0.5).exp(),
        Law::Gamma => first / arguments[1],
        Law::Exponential => first.recip(),
        Law::Uniform => (first + arguments[1]) * 0.5,
        Law::Binomial => first * arguments[1],
        Law::Poisson | Law::Bernoulli | Law::NegativeBinomial => first,
        _ => return None,
    })
}

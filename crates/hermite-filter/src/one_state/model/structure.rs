//! What a model's layout says of its sensors and its transition, which holds for every row.

use state_space::{Dependence, Entry, ErrorKind, Form, Law, Layout, Result, Shape, Stage, Tails};

/// How an argument depends on one state, while the others are held.
#[inline]
pub(crate) fn dependence_on(entry: &Entry, argument: usize, state: usize) -> Dependence {
    match entry.dependence()[argument] {
        own if own == Dependence::Constant || !entry.reads(argument, state) => Dependence::Constant,
        own if own > Dependence::Affine && entry.is_affine_in(argument, &[state]) => {
            Dependence::Affine
        }
        own => own,
    }
}

/// For a law on the line that only shifts with one argument: that argument, and the one that scales it.
pub(crate) fn location_and_scale(law: Law) -> Option<(usize, usize)> {
    law.location()
        .zip(law.scale())
        .filter(|_| law.period().is_none())
}

/// Whether an entry has an argument that could hide a feature from nodes.
pub(crate) fn may_hide_features(entry: &Entry, state: usize) -> bool {
    matches!(entry.form(), Form::Draw(law) if law.period().is_some())
        || (0..entry.dependence().len())
            .any(|argument| dependence_on(entry, argument, state) > Dependence::Affine)
}

/// One plain law in the mixture that gives the real state. An entry that is no mixture has one branch.
#[derive(Clone, Debug)]
pub(crate) struct Branch {
    pub form: Form,
    /// The position of its first argument.
    pub first: usize,
    /// For each mixture that it lies in: the law of the choice, its first argument, and the choice.
    pub choices: Vec<(Law, usize, usize)>,
    /// For each truncation that it lies in: the law with and without it, and their first argument.
    pub truncations: Vec<(Law, Law, usize)>,
}

impl Branch {
    pub(crate) fn all_of(form: Form) -> Result<Vec<Self>, ErrorKind> {
        Self {
            form,
            first: 0,
            choices: Vec::new(),
            truncations: Vec::new(),
        }
        .flattened()
    }

    fn flattened(self) -> Result<Vec<Self>, ErrorKind> {
        let Form::Draw(law) = self.form else {
            return Ok(vec![self]);
        };
        match law.shape() {
            Some(Shape::Mixture(laws)) => {
                let (choice, mut first, mut branches) = (
                    Law::categorical(laws.len())?,
                    self.first + laws.len(),
                    Vec::new(),
                );
                for (index, &part) in laws.iter().enumerate() {
                    let mut branch = Self {
                        form: Form::Draw(part),
                        first,
                        ..self.clone()
                    };
                    branch.choices.push((choice, self.first, index));
                    branches.extend(branch.flattened()?);
                    first += part.argument_names().len();
                }
                Ok(branches)
            }
            Some(&Shape::Truncated(inner)) => {
                let mut branch = Self {
                    form: Form::Draw(inner),
                    ..self
                };
                branch.truncations.push((law, inner, branch.first));
                branch.flattened()
            }
            _ => Ok(vec![self]),
        }
    }
}

pub(crate) fn has_fixed_spread(entry: &Entry) -> bool {
    let Form::Draw(law) = entry.form() else {
        return false;
    };
    let is_fixed = |argument: usize| {
        entry.dependence()[argument] == Dependence::Constant && !entry.varies_by_row()[argument]
    };
    location_and_scale(law).is_some_and(|(location, _)| {
        (0..entry.dependence().len()).all(|argument| argument == location || is_fixed(argument))
    })
}

/// Whether a law's log-density is nearly flat far from a peak: a power's is, and a mixture's can be.
pub(crate) fn hides_peaks(law: Law) -> bool {
    law.tails() == Tails::Power || law.parts().len() > 1
}

/// What the observation entries of a model have in common.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SensorTraits {
    pub has_kinks: bool,
    /// Whether a law is zero beyond an edge.
    pub has_edges: bool,
    /// Whether a law [hides its peaks](hides_peaks).
    pub has_heavy_tails: bool,
    /// Whether the likelihood has one peak, and falls away from it on both sides for ever.
    pub has_one_peak: bool,
}

impl SensorTraits {
    pub(crate) fn of(layout: &Layout, state: usize) -> Self {
        let entries = layout.entries(Stage::Observation);
        let laws = || {
            entries.iter().filter_map(|entry| match entry.form() {
                Form::Draw(law) => Some((entry, law)),
                _ => None,
            })
        };
        let has_edge = |(entry, law): (&Entry, Law)| {
            let moves = |argument| dependence_on(entry, argument, state) != Dependence::Constant;
            law.corners()
                .iter()
                .any(|corner| corner.is_jump && moves(corner.argument))
        };
        let is_shifted_linearly = |&(entry, law): &(&Entry, Law)| {
            location_and_scale(law).is_some_and(|(location, _)| {
                let most = |argument| {
                    if argument == location {
                        Dependence::Affine
                    } else {
                        Dependence::Constant
                    }
                };
                (0..law.argument_names().len())
                    .all(|argument| dependence_on(entry, argument, state) <= most(argument))
                    && (law.is_log_concave() || entries.len() == 1)
            })
        };
        Self {
            has_kinks: entries.iter().any(Entry::has_likelihood_kinks),
            has_edges: laws().any(has_edge),
            has_heavy_tails: laws().any(|(_, law)| hides_peaks(law)),
            has_one_peak: laws().filter(is_shifted_linearly).count() == entries.len(),
        }
    }

    /// Lowers a row's surprise to what a state outside a window can gain, where the log-likelihood at
    /// the window's `ends` and its `highest` inside show that its one peak lies within.
    #[inline]
    pub(crate) fn limit_surprise(
        self,
        surprise: f64,
        ends: [f64; 2],
        highest: f64,
        log_likelihood: f64,
    ) -> f64 {
        let outside = ends[0].max(ends[1]);
        let surprise = if surprise.is_finite() {
            surprise.max(0.0)
        } else {
            0.0
        };
        if self.has_one_peak && outside < highest {
            surprise.min(outside - log_likelihood)
        } else {
            surprise
        }
    }
}

/// How a model's state moves between rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Motion {
    #[default]
    Discrete,
    /// An affine drift, and noise that does not depend on the state.
    Linear,
    /// Any other diffusion. Its noise is additive if it does not depend on the state.
    Nonlinear { is_additive: bool },
}

impl Motion {
    pub(crate) fn of(layout: &Layout) -> Self {
        let entry = &layout.entries(Stage::Transition)[0];
        let Form::Diffusion { .. } = entry.form() else {
            return Self::Discrete;
        };
        let (drift, noises) = (entry.dependence()[0], &entry.dependence()[1..]);
        match noises.iter().all(|&noise| noise == Dependence::Constant) {
            true if drift <= Dependence::Affine => Self::Linear,
            is_additive => Self::Nonlinear { is_additive },
        }
    }

    /// Whether the model is a diffusion whose transition density has no closed form.
    #[inline]
    pub(crate) fn needs_fokker_planck(self) -> bool {
        matches!(self, Self::Nonlinear { .. })
    }

    pub(crate) fn has_additive_noise(self) -> bool {
        self != Self::Nonlinear { is_additive: false }
    }
}

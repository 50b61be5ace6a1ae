//! What a model's layout says of its sensors and its transition, which holds for every row.

use state_space::{Dependence, Entry, Form, Law, Layout, Stage};

/// For a law that only shifts with one argument: that argument, and the one that scales it.
pub(crate) fn location_and_scale(law: Law) -> Option<(usize, usize)> {
    match law {
        Law::Normal | Law::Cauchy | Law::Laplace => Some((0, 1)),
        Law::StudentT => Some((1, 2)),
        _ => None,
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

/// What the observation entries of a model have in common.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SensorTraits {
    pub has_kinks: bool,
    /// Whether a law is zero beyond an edge.
    pub has_edges: bool,
    pub has_heavy_tails: bool,
    /// Whether the likelihood has one peak, and falls away from it on both sides for ever.
    pub has_one_peak: bool,
}

impl SensorTraits {
    pub(crate) fn of(layout: &Layout) -> Self {
        let entries = layout.entries(Stage::Observation);
        let any_law = |laws: &[Law]| {
            entries
                .iter()
                .any(|entry| laws.iter().any(|&law| Form::Draw(law) == entry.form()))
        };
        let has_heavy_tails = any_law(&[Law::Cauchy, Law::StudentT]);
        let is_shifted_linearly = |entry: &Entry| {
            let Form::Draw(law) = entry.form() else {
                return false;
            };
            location_and_scale(law).is_some_and(|(location, _)| {
                let most = |argument| {
                    if argument == location {
                        Dependence::Affine
                    } else {
                        Dependence::Constant
                    }
                };
                entry
                    .dependence()
                    .iter()
                    .enumerate()
                    .all(|(argument, &dependence)| dependence <= most(argument))
            })
        };
        Self {
            has_kinks: any_law(&[Law::Laplace, Law::Uniform])
                || entries.iter().any(Entry::has_kinks),
            has_edges: any_law(&[Law::Uniform]),
            has_heavy_tails,
            has_one_peak: entries.iter().all(is_shifted_linearly)
                && (entries.len() == 1 || !has_heavy_tails),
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

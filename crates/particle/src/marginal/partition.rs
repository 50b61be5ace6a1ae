//! Finding the states that are linear and Gaussian given the others.

use state_space::{Dependence, Domain, Entry, Form, Law, Layout, Stage};

/// How an entry is Gaussian.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Noise {
    /// The arguments are the means, then nothing, an sd or a covariance.
    None,
    Sd,
    Covariance,
    /// Normal given a gamma draw of its precision. The arguments from `location` on are the mean and the scale,
    /// and one before them is the degrees of freedom, which are otherwise 1.
    Student {
        location: usize,
    },
}

impl Noise {
    pub(super) fn of(entry: &Entry) -> Option<Self> {
        match entry.form() {
            Form::Exact => Some(Noise::None),
            Form::Draw(Law::Normal) => Some(Noise::Sd),
            Form::JointNormal => Some(Noise::Covariance),
            Form::Draw(law @ (Law::StudentT | Law::Cauchy)) => Some(Noise::Student {
                location: law.location()?,
            }),
            _ => None,
        }
    }

    /// The arguments that are means.
    pub(super) fn means(self, entry: &Entry) -> std::ops::Range<usize> {
        match self {
            Noise::Student { location } => location..location + 1,
            _ => 0..entry.targets().len(),
        }
    }
}

/// Whether an entry is Gaussian and linear in all the states, with noise that none of them moves.
pub(crate) fn is_linear(entry: &Entry) -> bool {
    let means = match entry.form() {
        Form::Diffusion { .. } => Some(0..entry.targets().len()),
        _ => Noise::of(entry).map(|noise| noise.means(entry)),
    };
    means.is_some_and(|means| {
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

/// The states that a Kalman filter can carry once the others are drawn, never among `excluded`.
pub(crate) fn linear_states(layout: &Layout, excluded: &[usize]) -> Vec<usize> {
    let transitions = layout.entries(Stage::Transition);
    if layout.is_diffusion() && !transitions.iter().all(is_linear) {
        return Vec::new();
    }
    let mut linear: Vec<usize> = (0..layout.states().len())
        .filter(|state| layout.domain(*state) == Domain::Real && !excluded.contains(state))
        .collect();
    let moves = layout
        .entries_with_ids(Stage::Transition)
        .filter(|_| !layout.is_diffusion());
    let mut means = Vec::new();
    for (id, entry) in moves.chain(layout.entries_with_ids(Stage::Observation)) {
        let noise = Noise::of(entry);
        for argument in 0..entry.dependence().len() {
            if noise.is_some_and(|noise| noise.means(entry).contains(&argument)) {
                linear.retain(|&state| entry.is_affine_in(argument, &[state]));
                means.push((entry, argument));
            } else {
                linear.retain(|&state| !entry.reads(argument, state));
            }
        }
        if noise.is_none() && id.stage == Stage::Transition {
            linear.retain(|state| !entry.targets().contains(state));
        }
    }
    // Products are left. Draw the state in the most of them, or else one that noise keeps varied.
    means.retain(|(entry, argument)| !entry.is_affine_in(*argument, &linear));
    while !means.is_empty() {
        let products = |&state: &usize| {
            let with = |other: usize| {
                means
                    .iter()
                    .filter(move |(it, at)| !it.is_affine_in(*at, &[state, other]))
            };
            let is_constant = |it: &Entry| it.form() == Form::Exact && it.targets() == [state];
            (
                linear.iter().flat_map(|&other| with(other)).count(),
                !transitions.iter().any(is_constant),
            )
        };
        let Some(drawn) = linear.iter().copied().max_by_key(products) else {
            break;
        };
        linear.retain(|&state| state != drawn);
        means.retain(|(entry, argument)| !entry.is_affine_in(*argument, &linear));
    }
    linear
}

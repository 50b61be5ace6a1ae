//! What a model tells about how its entries use the states and the time.

use super::{Dependence, Entry, EntryId, Form, Layout, Stage};

/// The values that a state takes. Discrete ones are whole numbers in the ordinary state vector.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Domain {
    /// Any number.
    Real,
    /// Whole numbers.
    Count,
    /// The whole numbers from 0 to below this one.
    Regime(usize),
}

/// Says that an argument may have a second derivative between any state on the left and any on the right.
#[derive(Clone, Debug, PartialEq)]
struct Coupling {
    argument: usize,
    left: Vec<usize>,
    right: Vec<usize>,
}

/// `None` stands for "not known".
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Structure {
    /// Pairs of an argument and a state, ascending.
    reads: Option<Vec<(usize, usize)>>,
    /// By ascending argument.
    couplings: Option<Vec<Coupling>>,
    uses_time: Option<bool>,
    signal_count: Option<usize>,
    domain: Option<Domain>,
}

impl Entry {
    /// Lists every pair of an argument and a state that it may depend on.
    #[must_use]
    pub fn with_states_read(mut self, pairs: impl IntoIterator<Item = (usize, usize)>) -> Self {
        let mut pairs = Vec::from_iter(pairs);
        pairs.sort_unstable();
        pairs.dedup();
        self.structure.reads = Some(pairs);
        self
    }

    /// Lists every way in which the arguments are not affine: an argument, and two sets of states such
    /// that it may have a second derivative between any one of each. `a*x` has `[a]` and `[x]`, and
    /// `exp(x + y)` has `[x, y]` twice.
    #[must_use]
    pub fn with_couplings(
        mut self,
        couplings: impl IntoIterator<Item = (usize, Vec<usize>, Vec<usize>)>,
    ) -> Self {
        let named = |(argument, left, right)| Coupling {
            argument,
            left,
            right,
        };
        let mut couplings: Vec<_> = couplings.into_iter().map(named).collect();
        couplings.sort_by_key(|coupling| coupling.argument);
        self.structure.couplings = Some(couplings);
        self
    }

    /// States whether any argument uses the row's time.
    #[must_use]
    pub fn with_time_use(mut self, uses_time: bool) -> Self {
        self.structure.uses_time = Some(uses_time);
        self
    }

    /// States how many signals [`Model::signals`](crate::Model::signals) gives.
    #[must_use]
    pub fn with_signals(mut self, count: usize) -> Self {
        self.structure.signal_count = Some(count);
        self
    }

    /// States the domain of a transition's target where its form does not show it, as for a copy of a regime.
    #[must_use]
    pub fn with_domain(mut self, domain: Domain) -> Self {
        self.structure.domain = Some(domain);
        self
    }

    /// Whether an argument may depend on a state.
    pub fn reads(&self, argument: usize, state: usize) -> bool {
        let is_listed = |reads: &Vec<_>| reads.binary_search(&(argument, state)).is_ok();
        self.dependence[argument] != Dependence::Constant
            && self.structure.reads.as_ref().is_none_or(is_listed)
    }

    /// Whether an argument is known to be affine in `states` together while the other states are held fixed.
    pub fn is_affine_in(&self, argument: usize, states: &[usize]) -> bool {
        if self.dependence[argument] <= Dependence::Affine {
            return true;
        }
        let Some(couplings) = &self.structure.couplings else {
            return !states.iter().any(|&state| self.reads(argument, state));
        };
        let meets = |side: &[usize]| side.iter().any(|state| states.contains(state));
        let first = couplings.partition_point(|coupling| coupling.argument < argument);
        !(couplings[first..].iter())
            .take_while(|coupling| coupling.argument == argument)
            .any(|coupling| meets(&coupling.left) && meets(&coupling.right))
    }

    /// Whether any argument uses the row's time, which runs on between the rows of a diffusion. It is
    /// `None` if the model has not said: see [`Evaluator::is_steady`](crate::Evaluator::is_steady).
    pub fn uses_time(&self) -> Option<bool> {
        let varies = self.varies_by_row.contains(&true);
        self.structure.uses_time.or((!varies).then_some(false))
    }

    pub(super) fn domain(&self) -> Domain {
        match (self.structure.domain, self.form) {
            (Some(domain), _) => domain,
            (_, Form::Draw(law)) if law.is_discrete() => {
                law.categories().map_or(Domain::Count, Domain::Regime)
            }
            _ => Domain::Real,
        }
    }

    pub(super) fn reads_only_known(&self, states: usize) -> bool {
        let mut pairs = self.structure.reads.iter().flatten();
        pairs.all(|&(argument, state)| argument < self.dependence.len() && state < states)
    }
}

impl Layout {
    /// The values that a state takes, as its transition shows.
    #[inline]
    pub fn domain(&self, state: usize) -> Domain {
        self.domains[state]
    }

    /// The states that any argument of an entry may depend on, ascending.
    pub fn states_read(&self, id: EntryId) -> Vec<usize> {
        let entry = self.entry(id);
        let is_constant = |kind: &Dependence| *kind == Dependence::Constant;
        if id.stage == Stage::Initial || entry.dependence.iter().all(is_constant) {
            return Vec::new();
        }
        let Some(reads) = &entry.structure.reads else {
            return (0..self.states.len()).collect();
        };
        let mut states: Vec<_> = reads.iter().map(|&(_, state)| state).collect();
        states.sort_unstable();
        states.dedup();
        states
    }

    /// Writes the [signals](crate::Model::signals) that any entry has: each state that it reads.
    pub fn write_states_as_signals(&self, id: EntryId, out: &mut Vec<f64>) {
        out.clear();
        for state in self.states_read(id) {
            out.extend((0..self.states.len()).map(|other| f64::from(other == state)));
        }
    }

    /// The number of [signals](crate::Model::signals) through which an entry sees the state.
    pub fn signal_count(&self, id: EntryId) -> usize {
        (self.entry(id).structure.signal_count).unwrap_or_else(|| self.states_read(id).len())
    }
}

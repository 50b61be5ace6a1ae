//! Which states a formula is affine in, and the signals through which an entry sees the states.

use std::collections::{BTreeMap, BTreeSet};

use formula::{Expr, Function};
use state_space::Dependence::{Affine, Constant, General};

use super::{Analyser, size};

/// The work that all the entries of a model may spend here. Past it they tell less, which is safe.
pub(super) const STRUCTURE_STEPS: usize = 1_000_000;

/// A linear form, as the weight of each state in it.
pub(crate) type Signal = BTreeMap<usize, Expr>;
/// Two sets of states between which there may be second derivatives.
type Coupling = (Vec<usize>, Vec<usize>);
/// The same, after the position of its argument.
type ArgumentCoupling = (usize, Vec<usize>, Vec<usize>);

impl Analyser<'_> {
    fn spend(&mut self, steps: usize) -> Option<()> {
        self.structure_steps = self.structure_steps.checked_sub(steps)?;
        Some(())
    }

    /// For [`Entry::with_couplings`](state_space::Entry::with_couplings).
    pub(super) fn couplings(&mut self, arguments: &[Expr]) -> Option<Vec<ArgumentCoupling>> {
        let mut all = Vec::new();
        for (position, argument) in arguments.iter().enumerate() {
            if self.plain_dependence(argument) == General {
                let mut found = BTreeSet::new();
                self.couple(argument, &mut found)?;
                all.extend(
                    found
                        .into_iter()
                        .map(|(left, right)| (position, left, right)),
                );
            }
        }
        Some(all)
    }

    /// Adds the couplings of `expr`, and returns its states.
    fn couple(&mut self, expr: &Expr, found: &mut BTreeSet<Coupling>) -> Option<BTreeSet<usize>> {
        let mut states = BTreeSet::new();
        if let Expr::Name(name) = expr {
            states.extend(self.document.state_number(name));
        }
        // The states of a part that everything is nonlinear in.
        let mut inner = BTreeSet::new();
        for (place, child) in expr.children().enumerate() {
            let own = self.couple(child, found)?;
            self.spend(own.len())?;
            match (expr, place) {
                (Expr::Neg(_) | Expr::Sum(_), _)
                | (Expr::Div(..), 0)
                | (Expr::Call(Function::If, _), 1..) => {}
                (Expr::Product(_), _) => self.add_coupling(&states, &own, found)?,
                _ => inner.extend(&own),
            }
            states.extend(own);
        }
        self.add_coupling(&inner, &states, found)?;
        Some(states)
    }

    fn add_coupling(
        &mut self,
        left: &BTreeSet<usize>,
        right: &BTreeSet<usize>,
        found: &mut BTreeSet<Coupling>,
    ) -> Option<()> {
        /// A coupling takes about as much memory as so many states in it.
        const OVERHEAD: usize = 8;
        if !left.is_empty() && !right.is_empty() {
            self.spend(OVERHEAD + left.len() + right.len())?;
            found.insert(
                [left, right]
                    .map(|side| side.iter().copied().collect())
                    .into(),
            );
        }
        Some(())
    }

    /// The signals of an entry, if they are fewer than the `states` that it reads.
    pub(super) fn signals(&mut self, arguments: &[Expr], states: usize) -> Option<Vec<Signal>> {
        let mut signals = Vec::new();
        for argument in arguments.iter().filter(|_| states > 1) {
            self.find_signals(argument, states, &mut signals)?;
        }
        (states > 1).then_some(signals)
    }

    /// Adds the largest affine parts of `expr`, and gives up when they reach `limit`.
    fn find_signals(&mut self, expr: &Expr, limit: usize, found: &mut Vec<Signal>) -> Option<()> {
        self.spend(size(expr))?;
        let mut each = |own: &mut Self, parts: &[&Expr]| {
            parts
                .iter()
                .try_for_each(|part| own.find_signals(part, limit, found))
        };
        let moving: Vec<_> = expr
            .children()
            .filter(|child| self.plain_dependence(child) != Constant)
            .collect();
        match (self.plain_dependence(expr), expr) {
            (Constant, _) => Some(()),
            // A factor or an offset makes no other signal.
            _ if moving.len() == 1 => each(self, &moving),
            (Affine, _) => self.add_signal(expr, limit, found),
            (_, Expr::Sum(_)) => {
                let (affine, rest): (Vec<_>, Vec<_>) = moving
                    .into_iter()
                    .partition(|term| self.plain_dependence(term) == Affine);
                each(self, &[&Expr::sum(affine.into_iter().cloned())])?;
                each(self, &rest)
            }
            (_, Expr::Product(_)) => {
                let (exponentials, rest): (Vec<_>, Vec<_>) = moving
                    .into_iter()
                    .partition(|own| matches!(own, Expr::Call(Function::Exp, _)));
                each(
                    self,
                    &[&Expr::sum(
                        exponentials.into_iter().flat_map(Expr::children).cloned(),
                    )],
                )?;
                each(self, &rest)
            }
            _ => each(self, &moving),
        }
    }

    fn add_signal(&mut self, affine: &Expr, limit: usize, found: &mut Vec<Signal>) -> Option<()> {
        let terms = match affine {
            Expr::Sum(terms) => terms,
            _ => std::slice::from_ref(affine),
        };
        let mut signal = Signal::new();
        for term in terms {
            for state in self.states_of(term) {
                self.spend(size(term) + signal.get(&state).map_or(0, size))?;
                let before = signal.remove(&state).unwrap_or(Expr::ZERO);
                signal.insert(
                    state,
                    before + term.derivative(&self.document.states[state]),
                );
            }
        }
        self.spend(signal.len() * found.len())?;
        if !found.iter().any(|known| is_multiple(&signal, known)) {
            found.push(signal);
        }
        (found.len() < limit).then_some(())
    }
}

/// Whether `signal` is plainly a multiple of `known`.
fn is_multiple(signal: &Signal, known: &Signal) -> bool {
    let pairs = || signal.values().zip(known.values());
    let ratio = pairs().find_map(|(own, other)| {
        Some(own.as_number()? / other.as_number().filter(|value| !value.is_zero())?)
    });
    let ratios = ratio
        .into_iter()
        .map(Expr::from)
        .chain([Expr::ONE, Expr::from(-1)]);
    signal.keys().eq(known.keys())
        && ratios
            .into_iter()
            .any(|ratio| pairs().all(|(own, other)| *own == ratio.clone() * other.clone()))
}

//! The work of moving a particle, counted from the model's shape so that a run is repeatable.
//!
//! The unit is roughly a nanosecond. Every number here is a speed setting: no error rests on one.

use state_space::{Dependence, Entry, Form, Law, Stage};

use crate::laplace::Approximation;
use crate::marginal::is_linear;
use crate::{ParticleFilter, Proposal};

/// The work of evaluating an entry's formulas.
fn formulas(entry: &Entry) -> f64 {
    let each = |kind: &Dependence| match kind {
        Dependence::Constant => 0.0,
        Dependence::Affine => 1.5,
        _ => 6.0,
    };
    entry.dependence().iter().map(each).sum()
}

impl ParticleFilter<'_> {
    /// The work of one particle for one row, with the steps of the last row.
    pub(crate) fn cost(&self, proposal: Proposal) -> f64 {
        let layout = self.model.layout();
        let (n, moves) = (
            layout.states().len() as f64,
            layout.entries(Stage::Transition),
        );
        let sensors = layout.entries(Stage::Observation);
        let is_plain =
            |entry: &Entry| !matches!(entry.form(), Form::Draw(law) if law != Law::Normal);
        let weighing: f64 = sensors
            .iter()
            .map(|it| formulas(it) + if is_plain(it) { 2.0 } else { 10.0 })
            .sum();
        let (evaluation, odd) = (
            moves.iter().map(formulas).sum::<f64>(),
            moves.iter().filter(|it| !is_plain(it)).count() as f64,
        );
        let is_stepped = self.steps_a_row > 1;
        let steps = self.steps_a_row as f64;
        let has_varying_noise = moves.iter().any(|it| {
            it.dependence()[it.targets().len()..]
                .iter()
                .any(|&kind| kind > Dependence::Constant)
        });
        let step = match (is_stepped, has_varying_noise) {
            (false, _) => evaluation + 4.0 * n + 120.0 * odd,
            (true, false) => 2.0 * evaluation + 10.0 * n,
            (true, true) => (2.0 + 2.0 * n) * evaluation + 12.0 * n + 3.0 * n * n,
        };
        let bootstrap = 15.0 + 9.0 * n + 0.2 * n * n + steps * step + weighing;
        let readings = layout.observations().len() as f64;
        match self.effective(proposal) {
            Proposal::Bootstrap => bootstrap,
            Proposal::Twisted => {
                let inverted =
                    |it: &&Entry| !is_plain(it) && it.form() != Form::Draw(Law::LogNormal);
                let quantiles = 1500.0 * moves.iter().filter(inverted).count() as f64;
                bootstrap
                    + 12.0
                    + steps * (evaluation + 8.0 * n + 0.5 * n * n)
                    + 0.5 * n * n
                    + quantiles
            }
            Proposal::RaoBlackwellised => {
                let scales = sensors
                    .iter()
                    .chain(moves)
                    .filter(|it| !is_plain(it))
                    .count() as f64;
                let updates = readings + n - self.linear_states().len() as f64;
                bootstrap
                    + 60.0
                    + 25.0 * n * n
                    + n.powi(3)
                    + updates * (50.0 + 6.0 * n * n)
                    + 220.0 * scales
            }
            _ if sensors.iter().all(is_linear) => bootstrap + readings * (10.0 + 3.0 * n),
            _ => bootstrap + (2.0 * n + 12.0) * (weighing + 4.0 * n),
        }
    }

    /// The work of linearising one step, in a search for the likeliest path.
    fn linearisation_cost(&self) -> f64 {
        let n = self.model.layout().states().len() as f64;
        12_000.0 + 400.0 * n * n + 6.0 * n.powi(3)
    }

    /// The work that finding `approximation` took.
    pub(crate) fn cost_of(&self, approximation: &Approximation) -> f64 {
        approximation.work as f64 * self.linearisation_cost()
    }

    /// The work that such a search may be expected to take for each row.
    pub(crate) fn search_cost(&self) -> f64 {
        8.0 * self.steps_a_row as f64 * self.linearisation_cost()
    }
}

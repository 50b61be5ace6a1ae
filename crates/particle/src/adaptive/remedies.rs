//! What is tried when a row's error passes the tolerance: other proposals, a twisted replay, more particles.

use state_space::{ErrorKind, Result, Row, Series, Warning};

use super::{AdaptiveFilter, INCOME, ORDINARY_SHARE, RESERVE, relative_error};
use crate::Proposal;
use crate::laplace::{Approximation, Guess};
use crate::population::Population;
use crate::series::collect_rows;

/// Other proposals are tried when a row leaves less than this share of the particles effective.
const WASTEFUL: f64 = 0.15;
/// A replay starts where this share of an error would survive to the present, or the second after a collapse.
const SURVIVING: [f64; 2] = [0.1, 0.01];
/// A margin: a mode far from the particles parts from them within this many rows.
const FAR_MODE_ROWS: f64 = 64.0;
/// The share of the reserve that is kept for collapses.
const EMERGENCY: f64 = 0.4;
/// Margins: two runs agree within this many standard errors, and a mode counts unless its log-likelihood is
/// this far below the best one's.
const AGREEMENT: f64 = 4.0;
pub(super) const NEGLIGIBLE_MODE: f64 = 10.0;
pub(super) const SEVERAL_MODES: Warning = Warning::NoBound {
    cause: "the belief has several modes, and the particles may miss one",
};

/// Whether `twisted` may replace `plain`, both having run from `start`. A twist keeps one mode, and its errors
/// say nothing of the others, so it must not have lost likelihood or moved without gaining any.
fn is_credible(twisted: &Population, plain: &Population, start: &Population) -> bool {
    let (new, old) = (&twisted.cloud, &plain.cloud);
    let gain = new.health.log_likelihood - old.health.log_likelihood;
    if old.is_in_doubt() {
        // A collapse all but always loses likelihood.
        return gain > -1.5;
    }
    let added = new.health.variance + old.health.variance - 2.0 * start.cloud.health.variance;
    let margin = AGREEMENT * (added.clamp(0.0, 1.0) + 2.0 * relative_error(plain).powi(2)).sqrt();
    let agrees = |state: usize| {
        let [new, old] = [&new.estimate, &old.estimate];
        let error = new
            .error(state)
            .zip(old.error(state))
            .map_or(f64::INFINITY, |(a, b)| a.hypot(b));
        (new.mean()[state] - old.mean()[state]).abs()
            <= AGREEMENT * error + 1e-12 * old.mean()[state].abs()
            && old.sd(state) <= new.sd(state) + 2.0 * AGREEMENT * error
    };
    gain > margin || (gain > -margin && (0..new.dimension()).all(agrees))
}

impl AdaptiveFilter<'_> {
    /// Runs from a checkpoint to the row being filtered, and pays for it.
    fn run_from(
        &mut self,
        checkpoint: usize,
        proposal: Proposal,
        count: usize,
        twist: Option<&Approximation>,
    ) -> Result<Population> {
        let rows: Series = collect_rows(self.rows_after(&self.checkpoints[checkpoint]));
        self.ledger.runs += 1;
        self.filter.configure(
            proposal,
            count,
            self.seed ^ self.ledger.runs.rotate_right(24),
        );
        self.filter
            .current
            .clone_from(&self.checkpoints[checkpoint]);
        let outcome = self
            .filter
            .pass(&rows.rows().collect::<Vec<_>>(), twist, |_| {});
        let searching = if proposal == Proposal::Twisted && twist.is_none() {
            self.filter.search_cost()
        } else {
            0.0
        };
        self.ledger.credit -=
            rows.len() as f64 * (count as f64 * self.filter.cost(proposal) + searching);
        outcome.map(|_| self.filter.current.clone())
    }

    /// The best population at `row` that the budget allows. The last checkpoint is the row before.
    pub(super) fn best_step(&mut self, row: &Row<'_>) -> Result<Population> {
        let (last, mut proposal) = (self.checkpoints.len() - 1, self.ledger.proposal);
        if self.checkpoints[last].steps == 1 {
            // The cost of a diffusion is known only once its steps are.
            self.filter.preview(row);
            self.retune(0.0);
        }
        let mut first = self.run_from(last, proposal, self.ledger.count, None);
        if first.is_err() && proposal != Proposal::Bootstrap {
            // Only the model's own draws show whether the model is at fault.
            proposal = Proposal::Bootstrap;
            first = self.run_from(last, proposal, self.ledger.count, None);
        }
        let mut best = match first {
            Err(error) if *error.kind() == ErrorKind::ZeroWeights => self.rescue().ok_or(error)?,
            first => first?,
        };
        if !row.is_observed() && !best.cloud.is_in_doubt() {
            return Ok(best);
        }
        if best.cloud.health.is_surprised() {
            self.examine(&mut best);
        }
        for remedy in [Self::race, Self::replay_twisted, Self::replay_larger] {
            if relative_error(&best) > self.tolerance {
                remedy(self, &mut best);
            }
        }
        Ok(best)
    }

    /// The work that may go on a row, which is more if its particles cannot be trusted.
    fn spendable(&self, is_in_doubt: bool) -> f64 {
        if is_in_doubt {
            0.7 * self.ledger.credit
        } else {
            self.ledger.credit - EMERGENCY * RESERVE * self.effort
        }
    }

    fn lag(&self, checkpoint: usize) -> f64 {
        self.rows_after(&self.checkpoints[checkpoint]).count() as f64
    }

    /// Looks for an observation that no particle could have given, with more of them from ever farther back.
    fn rescue(&mut self) -> Option<Population> {
        let (last, proposal) = (self.checkpoints.len() - 1, self.ledger.proposal);
        [last, last.saturating_sub(2), 0]
            .into_iter()
            .find_map(|checkpoint| {
                let count = self.affordable(
                    f64::INFINITY,
                    proposal,
                    0.3 * self.ledger.credit / self.lag(checkpoint),
                );
                self.run_from(checkpoint, proposal, count, None).ok()
            })
    }

    /// Runs the row under the other proposals, and keeps to the one that gives the most for its work.
    fn race(&mut self, best: &mut Population) {
        let (last, own) = (self.checkpoints.len() - 1, self.ledger.proposal);
        let (share, steps) = (
            best.cloud.effective_size / self.ledger.count as f64,
            best.steps,
        );
        let is_due = steps >= self.ledger.races.next_row || best.cloud.is_in_doubt();
        if share > WASTEFUL
            || !is_due
            || self.ledger.credit < 0.0
            || self.filter.has_diffuse_start()
        {
            return;
        }
        let has_linear_states = !self.filter.linear_states().is_empty();
        let rivals = [
            Proposal::Twisted,
            Proposal::Guided,
            Proposal::Bootstrap,
            Proposal::RaoBlackwellised,
        ];
        // One row cannot show what Kalman filters gain over many, so a rival must beat them by far.
        let handicap = |proposal| {
            if proposal == Proposal::RaoBlackwellised {
                5.0
            } else {
                1.0
            }
        };
        let worth = |this: &Self, proposal, population: &Population| {
            let share = population.cloud.effective_size / population.cloud.weights.len() as f64;
            handicap(proposal) * share / this.filter.cost(proposal).sqrt()
        };
        let mut most = 1.3 * worth(self, own, best);
        for rival in rivals
            .into_iter()
            .filter(|&it| it != own && (has_linear_states || it != Proposal::RaoBlackwellised))
        {
            let count = self.affordable(
                self.ledger.count as f64,
                rival,
                ORDINARY_SHARE * INCOME * self.effort,
            );
            let Ok(population) = self.run_from(last, rival, count, None) else {
                continue;
            };
            if !is_credible(&population, best, &self.checkpoints[last]) {
                continue;
            }
            let (its_worth, is_ample) = (
                worth(self, rival, &population),
                population.cloud.effective_size > 2.0 * WASTEFUL * count as f64,
            );
            if its_worth > most && population.cloud.effective_size > 20.0 {
                (most, self.ledger.proposal, self.ledger.count) = (its_worth, rival, count);
            }
            if relative_error(&population) < relative_error(best) {
                *best = population;
            }
            if is_ample {
                break;
            }
        }
        self.ledger.races.record(steps, self.ledger.proposal != own);
    }

    /// The latest checkpoint of whose error little survives, or else the oldest that `work` pays for at
    /// `row_cost` a row. `None` if that is too recent to help.
    fn checkpoint_for(&self, best: &Population, row_cost: f64, work: f64) -> Option<usize> {
        let is_in_doubt = best.cloud.is_in_doubt();
        let memory = best.cloud.health.longest_memory().min(0.999);
        let mut wanted = (SURVIVING[usize::from(is_in_doubt)].ln() / memory.ln()).max(2.0);
        if is_in_doubt {
            // The start must come before the trouble did, and a far mode takes many rows to reach.
            let sound = self
                .checkpoints
                .iter()
                .rposition(|it| !it.cloud.is_in_doubt())
                .unwrap_or(0);
            wanted = (wanted + self.lag(sound)).max(if best.cloud.health.is_surprised() {
                FAR_MODE_ROWS
            } else {
                8.0
            });
        }
        let ideal = (0..self.checkpoints.len())
            .rfind(|&it| self.lag(it) >= wanted)
            .unwrap_or(0);
        let paid = (ideal..self.checkpoints.len()).find(|&it| self.lag(it) * row_cost <= work)?;
        (is_in_doubt || self.lag(paid) >= 0.4 * wanted.min(self.lag(ideal))).then_some(paid)
    }

    fn search(&mut self, checkpoint: usize, guess: Guess) -> Option<Approximation> {
        let start = &self.checkpoints[checkpoint];
        let found = self
            .filter
            .approximate(start, &self.rows_after(start).collect::<Vec<_>>(), guess)
            .ok();
        let expected = self.lag(checkpoint) * self.filter.search_cost();
        self.ledger.credit -= found
            .as_ref()
            .map_or(expected, |it| self.filter.cost_of(it));
        found
    }

    /// The modes of the rows after a checkpoint that two searches find, the likeliest first, and whether the other
    /// matters to the last row.
    fn modes(&mut self, checkpoint: usize, guesses: &[Guess]) -> (Vec<Approximation>, bool) {
        let mut modes: Vec<Approximation> = guesses
            .iter()
            .filter_map(|&guess| self.search(checkpoint, guess))
            .collect();
        modes.sort_by(|a, b| b.log_likelihood.total_cmp(&a.log_likelihood));
        let has_rival = matches!(&modes[..], [first, second]
            if second.log_likelihood > first.log_likelihood - NEGLIGIBLE_MODE
                && first.last_apart(second) == Some(first.segments.len() - 1));
        (modes, has_rival)
    }

    /// Whether a checkpoint is early enough for a search from it to reach a far mode.
    fn is_early(&self, checkpoint: usize) -> bool {
        checkpoint == 0 || self.lag(checkpoint) >= FAR_MODE_ROWS
    }

    /// Looks for a mode nearer to surprising readings. If there is none, they were outliers.
    fn examine(&mut self, best: &mut Population) {
        let checkpoint = (0..self.checkpoints.len())
            .rfind(|&it| self.is_early(it))
            .unwrap_or(0);
        let cost = 2.0 * self.lag(checkpoint) * self.filter.search_cost();
        if cost > self.spendable(true) || crate::laplace::check(self.filter.model.layout()).is_err()
        {
            return;
        }
        let (modes, has_rival) = self.modes(checkpoint, &[Guess::Filtered, Guess::Scattered]);
        let so_far = best.cloud.health.log_likelihood
            - self.checkpoints[checkpoint].cloud.health.log_likelihood;
        if modes.len() == 2 && !has_rival && modes[0].log_likelihood < so_far + 1.0 {
            best.cloud.health.reassure();
            best.cloud.report();
        }
    }

    /// Goes back over the last rows with particles twisted towards all of them.
    fn replay_twisted(&mut self, best: &mut Population) {
        let (is_in_doubt, error, steps) =
            (best.cloud.is_in_doubt(), relative_error(best), best.steps);
        if crate::laplace::check(self.filter.model.layout()).is_err()
            || (steps < self.ledger.twists.next_row && !is_in_doubt)
        {
            return;
        }
        let work = self.spendable(is_in_doubt);
        let ample = self.affordable(
            1.5 * self.least_count(),
            Proposal::Twisted,
            INCOME * self.effort,
        ) as f64;
        // A replay must be large enough to do clearly better.
        let least = (8.0 / error.powi(2)).max(1000.0).min(ample);
        let searching = self.filter.search_cost() * if is_in_doubt { 2.0 } else { 1.0 };
        let row_cost = if is_in_doubt {
            least
        } else {
            least.max(0.5 * ample)
        } * self.filter.cost(Proposal::Twisted)
            + searching;
        let Some(checkpoint) = self.checkpoint_for(best, row_cost, work) else {
            return;
        };
        // Collapsed particles cannot vouch for the twist's mode.
        let (modes, has_rival) = self.modes(
            checkpoint,
            &[Guess::Filtered, Guess::Scattered][..1 + usize::from(is_in_doubt)],
        );
        let Some(twist) = modes.first() else {
            return self.ledger.twists.record(steps, false);
        };
        // Particles that were cleared of surprise on this row stay so.
        let is_cleared =
            !best.cloud.health.is_surprised() || (modes.len() == 2 && self.is_early(checkpoint));
        let share = if is_in_doubt { 0.3 } else { 1.0 };
        let count = self
            .affordable(
                ample,
                Proposal::Twisted,
                share * work / self.lag(checkpoint),
            )
            .max(least as usize);
        let replay = self
            .run_from(checkpoint, Proposal::Twisted, count, Some(twist))
            .ok();
        if let Some(mut replay) =
            replay.filter(|it| is_credible(it, best, &self.checkpoints[checkpoint]))
        {
            if has_rival {
                replay.cloud.health.doubt(SEVERAL_MODES);
            } else if is_cleared {
                replay.cloud.health.reassure();
            }
            replay.cloud.report();
            let gain = replay.cloud.health.log_likelihood - best.cloud.health.log_likelihood;
            if relative_error(&replay) < relative_error(best)
                || (best.cloud.is_in_doubt() && gain > 1.0)
            {
                *best = replay;
            }
        }
        self.ledger.twists.record(
            steps,
            relative_error(best) < (0.8 * error).max(self.tolerance),
        );
    }

    /// Goes back over the last rows with more particles.
    fn replay_larger(&mut self, best: &mut Population) {
        let (is_in_doubt, error, proposal) = (
            best.cloud.is_in_doubt(),
            relative_error(best),
            self.ledger.proposal,
        );
        // Where twisting works, it makes better use of the credit.
        let twisting_works = self.ledger.twists.failures == 0 && self.ledger.twists.next_row > 0;
        if error < 1.3 * self.tolerance || (twisting_works && !is_in_doubt) {
            return;
        }
        let (count, work) = (self.ledger.count as f64, 0.5 * self.spendable(is_in_doubt));
        let Some(checkpoint) =
            self.checkpoint_for(best, 3.0 * count * self.filter.cost(proposal), work)
        else {
            return;
        };
        let wanted = 1.5 * count * (error / self.tolerance).powi(2);
        let larger = self.affordable(wanted, proposal, work / self.lag(checkpoint));
        if larger as f64 > 1.5 * count
            && let Ok(replay) = self.run_from(checkpoint, proposal, larger, None)
            && relative_error(&replay) < error
            && is_credible(&replay, best, &self.checkpoints[checkpoint])
        {
            *best = replay;
        }
    }
}

//! The search for a second mode, of which the Hermite corrections round the first know nothing.
//!
//! A heavy-tailed sensor lets the posterior dismiss readings as outliers. One such reading shows both
//! choices in its own tilted law. Several that agree, as after a shift in level, may hold a mode that none
//! shows alone. So EP is started again from believing them, and the two fixed points are weighed.

use std::collections::BTreeMap;

use state_space::Result;

use super::{Chain, Fit, Node, Solver};
use crate::site::{Factor, Site};

/// A reading is dismissed if its log-likelihood is so far below its top, and its factor is nearly flat.
/// A Cauchy law's stops being concave 0.7 below its top, and two clusters part 1.6 below.
const LEAST_REGRET: f64 = 1.2;
/// One wild reading counts for no more than this.
const MOST_REGRET: f64 = 8.0;
/// Cumulative sums of regret find the runs: each dismissed reading adds its regret less 1, and any other
/// takes off this much. The sum then drifts down even for a Cauchy sensor that fits.
const RECOVERY: f64 = 2.0;
const SUSPICIOUS_SUM: f64 = 3.0;
/// A run with this sum says that the model has lost the data, and that the better mode may lie in rows
/// too old to revisit.
const HOPELESS_SUM: f64 = 40.0;
/// The believed readings get so many times their precision for so many sweeps, to outweigh the rest.
const BELIEF_WEIGHT: f64 = 16.0;
const HELD_SWEEPS: usize = 2;
/// Two fixed points that differ by fewer sds are the same one.
const SAME_MODE: f64 = 0.5;
/// A margin on the lesser mode's weight, for the error of EP's evidence and for modes between the two.
const WEIGHT_MARGIN: f64 = 10.0;

/// Dismissed readings that may agree with each other: the positions of their rows and sites.
#[derive(Clone, Debug, Default)]
pub(crate) struct Run {
    pub members: Vec<(usize, usize)>,
    sum: f64,
    highest: f64,
}

fn regret(site: &Site) -> Option<f64> {
    let profile = site
        .profile
        .as_ref()
        .filter(|profile| !profile.is_concave)?;
    let regret = profile.top - site.factor.log_scale;
    let is_flat = site.factor.precision * profile.width.powi(2) < 0.03;
    (is_flat && regret > LEAST_REGRET && site.variance > 0.0).then_some(regret.min(MOST_REGRET))
}

/// The runs of one sensor over rows, and of several sensors in one row, by their last row.
pub(crate) fn suspicious_runs(nodes: &[Node]) -> Vec<Run> {
    let (mut open, mut runs) = (BTreeMap::<usize, Run>::new(), Vec::new());
    for (position, node) in nodes.iter().enumerate() {
        let mut together = Run::default();
        for (place, site) in node.sites.iter().enumerate() {
            let Some(entry) = site.entry else { continue };
            if let Some(regret) = regret(site) {
                for run in [open.entry(entry.index).or_default(), &mut together] {
                    run.members.push((position, place));
                    run.sum += regret - 1.0;
                    run.highest = run.highest.max(run.sum);
                }
            } else if let Some(run) = open.get_mut(&entry.index) {
                run.sum -= RECOVERY;
                if run.sum <= 0.0 {
                    runs.extend(open.remove(&entry.index));
                }
            }
        }
        // Many sensors always have some outliers among them.
        if together.members.len() > 1 {
            together.highest = together.highest.min(0.5 * HOPELESS_SUM);
            runs.push(together);
        }
    }
    runs.extend(open.into_values());
    runs.retain(|run| run.members.len() > 1 && run.highest > SUSPICIOUS_SUM);
    runs.sort_by_key(Run::last_row);
    runs
}

impl Run {
    pub(crate) fn last_row(&self) -> usize {
        self.members.last().map_or(0, |member| member.0)
    }
}

impl Solver<'_> {
    /// Starts again from believing a run, whose rows count from `first_row`. It keeps the likelier fixed
    /// point, and marks the sites at which the other differs.
    pub(crate) fn challenge(
        &mut self,
        chain: &mut Chain,
        fit: Fit,
        (run, first_row): (&Run, usize),
        tolerance: f64,
    ) -> Fit {
        let members = || {
            run.members
                .iter()
                .map(|&(row, place)| (row - first_row, place))
        };
        if run.highest > HOPELESS_SUM {
            members().for_each(|(row, place)| chain.nodes[row].sites[place].factor.doubt = 1.0);
        }
        let mut rival = chain.clone();
        for (row, place) in members() {
            let site = &mut rival.nodes[row].sites[place];
            if let Some(profile) = &site.profile {
                site.factor = Factor::believing(profile, BELIEF_WEIGHT);
            }
        }
        let Ok(other) = self.settle_rival(&mut rival, chain, tolerance) else {
            return fit;
        };
        let distances: Vec<f64> = distances(chain, &rival).collect();
        if distances.iter().all(|&distance| distance < SAME_MODE) {
            return fit;
        }
        let lead = other.log_evidence - fit.log_evidence;
        let weight = (WEIGHT_MARGIN / (1.0 + lead.abs().exp())).min(1.0);
        let doubts: Vec<f64> = (chain.sites().zip(distances))
            .map(|(site, distance)| site.factor.doubt.max(weight * distance))
            .collect();
        let is_better = lead > 0.0 && other.remainder <= tolerance.max(fit.remainder);
        if is_better {
            *chain = rival;
        }
        for (site, doubt) in chain.sites_mut().zip(doubts) {
            // A better mode that would not settle leaves all in doubt.
            site.factor.doubt = if lead > 0.0 && !is_better {
                doubt.max(1.0)
            } else {
                doubt
            };
        }
        if is_better { other } else { fit }
    }

    fn settle_rival(&mut self, rival: &mut Chain, chain: &Chain, tolerance: f64) -> Result<Fit> {
        /// Enough to see which way the rival is going.
        const ROUGH: f64 = 0.02;
        for _ in 0..HELD_SWEEPS {
            self.sweep(rival, &|site| {
                site.factor.sd == 0.0 && site.factor.precision > 0.0
            })?;
        }
        let fit = self.converge(rival, ROUGH)?;
        let has_returned = distances(chain, rival).all(|distance| distance < SAME_MODE);
        match has_returned {
            true => Ok(fit),
            false => self.converge(rival, tolerance),
        }
    }
}

/// How far apart two fixed points put each signal, in sds.
fn distances<'a>(first: &'a Chain, second: &'a Chain) -> impl Iterator<Item = f64> + 'a {
    first.sites().zip(second.sites()).map(|(a, b)| {
        let distance = (a.factor.anchor - b.factor.anchor).abs() / a.factor.sd.min(b.factor.sd);
        if distance.is_finite() { distance } else { 0.0 }
    })
}

//! The forward and backward sums over the values of discrete states: the forward–backward algorithm of
//! a hidden Markov model, on a range of the count that follows the belief.

use std::ops::Range;

use state_space::{ErrorKind, Faults, Generator, Result, Row, Stage, States, Values};

use crate::mixture::{Mixture, draw, keep_most_point_masses, largest, to_shares};
use crate::moves::{CountLaw, Dynamics, Move};

/// How far below its peak, in nats, a count's belief is followed, by the number of its values at the row
/// before. A speed setting: a row costs the square of that number, and any depth reports its own error.
const DEPTHS: [(usize, f64); 3] = [(600, 250.0), (2500, 120.0), (usize::MAX, 60.0)];
/// The weight within so many nats of the cut is traced. What was cut is e⁻²⁰ of that, and is taken
/// never to have gained so much more from later rows.
const TRACED_DEPTH: f64 = 20.0;
/// The most terms of one row's sum, which take a few seconds.
const MAX_TERMS: usize = 1 << 29;
/// The most values of the count and the regimes in one row.
const MAX_VALUES: usize = 1 << 20;
/// The range of a count grows by an eighth, and by at least so many values.
const LEAST_GROWTH: u64 = 8;

/// The transition from one belief.
struct Kernel<'s> {
    sources: &'s Mixture,
    moves: Vec<Move>,
    count_law: Option<CountLaw>,
    /// The stride of the count in a key, if it is drawn.
    stride: u64,
    /// The log-probability of one value of the count from each source, and that value.
    column: (Vec<f64>, Option<u64>),
    shares: Vec<f64>,
}

impl<'s> Kernel<'s> {
    fn new(
        dynamics: &mut Dynamics<'_>,
        stage: Stage,
        row: &Row<'_>,
        sources: &'s Mixture,
    ) -> Result<Self> {
        let (moves, count_law) = dynamics.moves(stage, row, sources)?;
        let stride = dynamics
            .space
            .count
            .filter(|_| count_law.is_some())
            .map_or(u64::MAX, |count| count.stride);
        let column = (vec![0.0; sources.len()], None);
        Ok(Self {
            sources,
            moves,
            count_law,
            stride,
            column,
            shares: Vec::new(),
        })
    }

    /// The predicted log-probability of the key that `moves` reach with this count. Each move's share
    /// of it is left in `shares`.
    fn sum(&mut self, moves: Range<usize>, count: u64) -> f64 {
        let (column, value) = &mut self.column;
        if let Some(CountLaw { law, arguments }) =
            self.count_law.as_ref().filter(|_| *value != Some(count))
        {
            column.fill(0.0);
            law.add_log_density_of(Values::Uniform(count as f64), arguments, column);
            *value = Some(count);
        }
        let term = |it: &Move| {
            self.sources.log_weights[it.source] + it.log_probability + column[it.source]
        };
        self.shares.clear();
        self.shares.extend(self.moves[moves].iter().map(term));
        to_shares(&mut self.shares)
    }

    /// The moves that lead to a key, with their shares of it.
    fn arrivals(&mut self, key: u64) -> (&[Move], &[f64]) {
        let rest = key % self.stride;
        let moves = self.moves.partition_point(|it| it.key < rest)
            ..self.moves.partition_point(|it| it.key <= rest);
        self.sum(moves.clone(), key / self.stride);
        (&self.moves[moves], &self.shares)
    }

    /// The prediction at these values of a drawn count, and at every value of the other states.
    fn predict(&mut self, counts: Range<u64>) -> Mixture {
        let mut prediction = Mixture::default();
        for count in counts {
            let mut start = 0;
            while let Some(&Move { key, .. }) = self.moves.get(start) {
                let end = start
                    + self.moves[start..]
                        .iter()
                        .take_while(|it| it.key == key)
                        .count();
                let log_weight = self.sum(start..end, count);
                if log_weight.is_finite() {
                    prediction.keys.push(key + count * self.stride);
                    prediction.log_weights.push(log_weight);
                    if !self.sources.tail_shares.is_empty() {
                        let traced = |(it, share): (&Move, &f64)| {
                            share * self.sources.tail_shares[it.source]
                        };
                        prediction.tail_shares.push(
                            self.moves[start..end]
                                .iter()
                                .zip(&self.shares)
                                .map(traced)
                                .sum(),
                        );
                    }
                }
                start = end;
            }
        }
        prediction
    }

    /// The values of a drawn count between the centres of its laws, and those that it can have at all.
    fn count_ranges(&self) -> [Range<u64>; 2] {
        let Some(CountLaw { law, arguments }) = &self.count_law else {
            return [0..1, 0..1];
        };
        let mut ends = [[f64::INFINITY, 0.0]; 2];
        for law in (0..self.sources.len()).filter_map(|source| law.at(arguments, source).ok()) {
            // A mixture's parts may lie far apart, with nothing between them.
            let centres = law
                .components()
                .into_iter()
                .map(|(_, part)| (0, (part.centre(), part.centre())));
            for (range, (low, high)) in centres.chain([(1, law.support())]) {
                ends[range] = [ends[range][0].min(low), ends[range][1].max(high)];
            }
        }
        ends.map(|[low, high]| low as u64..(high.ceil() as u64).saturating_add(1))
    }
}

/// A prediction on a range of the count, with the log-likelihood of each component.
#[derive(Default)]
struct Weighed {
    prediction: Mixture,
    log_likelihoods: Vec<f64>,
    point_masses: Vec<u32>,
    faults: Faults,
}

impl Weighed {
    fn new(dynamics: &mut Dynamics<'_>, row: &Row<'_>, prediction: Mixture) -> Self {
        let Dynamics {
            model,
            space,
            evaluator,
            likelihood,
        } = dynamics;
        let (len, states) = (prediction.len(), space.decode(&prediction.keys));
        let mut weighed = Self {
            log_likelihoods: vec![0.0; len],
            point_masses: vec![0; len],
            prediction,
            ..Self::default()
        };
        if len > 0 {
            weighed.faults = likelihood.add(
                &**model,
                evaluator,
                row,
                States::new(&states, len),
                &mut weighed.log_likelihoods,
            );
            likelihood
                .point_masses()
                .into_iter()
                .for_each(|masses| weighed.point_masses.copy_from_slice(masses));
        }
        weighed
    }

    fn append(&mut self, later: Self) {
        self.prediction.keys.extend(later.prediction.keys);
        self.prediction
            .log_weights
            .extend(later.prediction.log_weights);
        self.prediction
            .tail_shares
            .extend(later.prediction.tail_shares);
        self.log_likelihoods.extend(later.log_likelihoods);
        self.point_masses.extend(later.point_masses);
        self.faults.undefined = self.faults.undefined.or(later.faults.undefined);
        self.faults.impossible = self.faults.impossible.or(later.faults.impossible);
    }

    /// The greatest predicted and updated log-weights.
    fn peaks(&self) -> [f64; 2] {
        let updated = self
            .prediction
            .log_weights
            .iter()
            .zip(&self.log_likelihoods)
            .map(|(weight, term)| weight + term);
        [
            largest(&self.prediction.log_weights),
            updated.fold(f64::NEG_INFINITY, f64::max),
        ]
    }
}

/// Widens the range of the count on each side until neither the prediction nor the posterior has weight there.
fn cover(
    dynamics: &mut Dynamics<'_>,
    row: &Row<'_>,
    kernel: &mut Kernel<'_>,
    depth: f64,
) -> Result<Weighed> {
    let [mut range, possible] = kernel.count_ranges();
    let keys = kernel.moves.chunk_by(|a, b| a.key == b.key).count();
    let limit = (MAX_TERMS / kernel.moves.len().max(1))
        .min(MAX_VALUES / keys.max(1))
        .max(1);
    let check = |range: &Range<u64>| match range.end.saturating_sub(range.start) as usize {
        needed if needed > limit => Err(ErrorKind::TooLarge {
            quantity: "the values of the count to sum over",
            needed,
            limit,
        }),
        _ => Ok(()),
    };
    check(&range)?;
    let mut whole = Weighed::new(dynamics, row, kernel.predict(range.clone()));
    let mut peaks = whole.peaks();
    for is_up in [false, true] {
        loop {
            let growth = ((range.end - range.start) / 8).max(LEAST_GROWTH);
            let more = match is_up {
                true => range.end..possible.end.min(range.end + growth),
                false => possible.start.max(range.start.saturating_sub(growth))..range.start,
            };
            if more.is_empty() {
                break;
            }
            range = range.start.min(more.start)..range.end.max(more.end);
            match check(&range) {
                Err(_) if peaks[1] == f64::NEG_INFINITY => return Ok(whole),
                outcome => outcome?,
            }
            let mut part = Weighed::new(dynamics, row, kernel.predict(more));
            let edge = part.peaks();
            peaks = [0, 1].map(|k| peaks[k].max(edge[k]));
            if !is_up {
                std::mem::swap(&mut whole, &mut part);
            }
            whole.append(part);
            if (0..2).all(|k| edge[k] < peaks[k] - depth) {
                break;
            }
        }
    }
    Ok(whole)
}

/// The belief at a row, and the row's log-likelihood.
pub(crate) fn advance(
    dynamics: &mut Dynamics<'_>,
    stage: Stage,
    row: &Row<'_>,
    sources: &Mixture,
) -> Result<(Mixture, f64)> {
    let mut kernel = Kernel::new(dynamics, stage, row, sources)?;
    dynamics
        .evaluator
        .prepare(&*dynamics.model, Stage::Observation, row);
    let depth = DEPTHS
        .iter()
        .find(|(values, _)| sources.len() <= *values)
        .map_or(0.0, |it| it.1);
    let Weighed {
        prediction: mut belief,
        log_likelihoods,
        point_masses,
        faults,
    } = cover(dynamics, row, &mut kernel, depth)?;
    if let Some(id) = faults.undefined {
        let undefined: Vec<_> = (0..belief.len())
            .filter(|&component| log_likelihoods[component].is_nan())
            .collect();
        dynamics.tolerate(id, row, &belief, &undefined)?;
    }
    belief
        .log_weights
        .iter_mut()
        .zip(log_likelihoods)
        .for_each(|(weight, term)| *weight += term);
    keep_most_point_masses(&mut belief.log_weights, &point_masses);
    // Only a drawn count has tails to cut. Nothing else is ever forgotten.
    let floor = kernel
        .count_law
        .as_ref()
        .map_or(f64::NEG_INFINITY, |_| largest(&belief.log_weights) - depth);
    for (share, _) in belief
        .tail_shares
        .iter_mut()
        .zip(&belief.log_weights)
        .filter(|it| *it.1 < floor + TRACED_DEPTH)
    {
        *share = 1.0;
    }
    if !belief.log_weights.iter().all(|&weight| weight > floor) {
        belief = belief.select(
            &(0..belief.len())
                .filter(|&component| belief.log_weights[component] > floor)
                .collect::<Vec<_>>(),
        );
    }
    if belief.keys.is_empty() {
        return Err(dynamics.impossible(faults.impossible));
    }
    let log_likelihood = belief.normalise();
    Ok((belief, log_likelihood))
}

/// The smoothed belief at the row before `row`, from its filtered one and the smoothed one at `row`.
pub(crate) fn backward_step(
    dynamics: &mut Dynamics<'_>,
    row: &Row<'_>,
    filtered: &Mixture,
    later: &Mixture,
) -> Result<Mixture> {
    let mut kernel = Kernel::new(dynamics, Stage::Transition, row, filtered)?;
    let mut weights = vec![0.0; filtered.len()];
    for (&key, weight) in later
        .keys
        .iter()
        .zip(later.weights())
        .filter(|it| it.1 > 0.0)
    {
        let (moves, shares) = kernel.arrivals(key);
        moves
            .iter()
            .zip(shares)
            .for_each(|(it, share)| weights[it.source] += weight * share);
    }
    let log_weights = weights.into_iter().map(f64::ln).collect();
    Ok(Mixture {
        log_weights,
        ..filtered.clone()
    })
}

/// Replaces each path's key at `row` by a draw of its key at the row before.
pub(crate) fn draw_earlier(
    dynamics: &mut Dynamics<'_>,
    row: &Row<'_>,
    filtered: &Mixture,
    keys: &mut [u64],
    rng: &mut Generator,
) -> Result<()> {
    let mut kernel = Kernel::new(dynamics, Stage::Transition, row, filtered)?;
    let mut paths: Vec<(u64, usize)> = keys.iter().copied().zip(0..).collect();
    paths.sort_unstable();
    for alike in paths.chunk_by(|a, b| a.0 == b.0) {
        let (moves, shares) = kernel.arrivals(alike[0].0);
        for &(_, path) in alike {
            keys[path] = filtered.keys[moves[draw(shares, rng)].source];
        }
    }
    Ok(())
}

//! Joint paths of one state, drawn forward in time.
//!
//! Given all rows, the state is a Markov chain that moves from x to x′ in proportion to p(x′ | x) β(x′),
//! where β is the likelihood of this and all later rows. That is the row's own likelihood times the ratio of
//! the smoothed density to the filtered one, so the public queries of the two beliefs are all it needs.

use numerics::{normal, simd};
use rand::RngExt;
use sde_sim::{Plan, Sampler, Stepping};
use state_space::{
    Belief, ErrorKind, Evaluator, Filter, Generator, Likelihood, Model, Paths, Result, Row, Series,
    Smoother, Stage, States, Warning,
};

/// A row's nodes are even between so many smoothed quantiles, whose normal scores run from −5 to 5.
const QUANTILES: u8 = 20;
const SUBDIVISIONS: u8 = 16;

/// A move that spreads over so many cells has its variance right to 1% when drawn from the nodes.
const RESOLVED_CELLS: f64 = 16.0;

/// Other moves are resampled from draws of the transition that are worth so many equal ones. The bias is
/// about the reciprocal, as a share of the pull of the later rows.
const EFFECTIVE_CANDIDATES: f64 = 64.0;
/// Speed: the most draws for one move, and the fewest in one batch.
const MOST_CANDIDATES: usize = 1 << 14;
const BATCH: usize = 1024;

/// A row's smoothed belief.
struct Marginal {
    /// One node stands for a state that is known.
    nodes: Vec<f64>,
    density: Vec<f64>,
    /// β at the nodes, at most 1.
    future: Vec<f64>,
}

impl Marginal {
    fn of(belief: &dyn Belief) -> Result<Self> {
        let score = |mark: u8| 10.0 * f64::from(mark) / f64::from(QUANTILES) - 5.0;
        let marks = (0..=QUANTILES).map(|mark| belief.quantile(0, normal::cdf(score(mark))));
        let marks: Vec<f64> = marks.collect::<Result<_>>()?;
        let mut nodes = vec![marks[0]];
        for ends in marks.windows(2) {
            let share = |part: u8| f64::from(part) / f64::from(SUBDIVISIONS);
            nodes.extend((1..=SUBDIVISIONS).map(|it| ends[0] + share(it) * (ends[1] - ends[0])));
        }
        nodes.dedup();
        let mut density = vec![1.0; nodes.len()];
        if nodes.len() > 1 && belief.density(0, &nodes, &mut density).is_err() {
            let quantity = "joint paths of a state that takes only a few values";
            return Err(ErrorKind::Unavailable { quantity }.into());
        }
        let future = vec![1.0; nodes.len()];
        Ok(Self {
            nodes,
            density,
            future,
        })
    }

    /// Sets β from the filtered belief, and the row's log-likelihood at the nodes.
    fn look_ahead(&mut self, filtered: &dyn Belief, mut logs: Vec<f64>) {
        let mut density = vec![1.0; self.nodes.len()];
        // A belief that is still diffuse is flat.
        if filtered.density(0, &self.nodes, &mut density).is_err() {
            density.fill(1.0);
        }
        for ((log, smoothed), filtered) in logs.iter_mut().zip(&self.density).zip(density) {
            *log += smoothed.ln() - filtered.ln();
        }
        self.future = logs;
        exponentiate(&mut self.future);
    }

    fn future_at(&self, state: f64) -> f64 {
        match self.nodes.partition_point(|&node| node < state) {
            above if above == 0 || above == self.nodes.len() => 0.0,
            above => {
                let (low, high) = (self.nodes[above - 1], self.nodes[above]);
                let share = (state - low) / (high - low);
                self.future[above - 1].powf(1.0 - share) * self.future[above].powf(share)
            }
        }
    }

    /// A draw from the density that is linear between `heights` at the nodes, and the number of cells that
    /// it spreads over.
    fn draw(&self, heights: &[f64], rng: &mut Generator) -> (f64, f64) {
        let cells = || self.nodes.windows(2).zip(heights.windows(2));
        let mass =
            |(ends, heights): (&[f64], &[f64])| (ends[1] - ends[0]) * (heights[0] + heights[1]);
        let (sum, squares) =
            (cells().map(mass)).fold((0.0, 0.0), |sums, it| (sums.0 + it, sums.1 + it * it));
        let mut left = sum * rng.random::<f64>();
        let cell = cells().find(|&cell| {
            left -= mass(cell);
            left < 0.0
        });
        let Some((ends, heights)) = cell else {
            return (self.nodes[0], 0.0);
        };
        // A trapezium is a mixture of a falling and a rising triangle.
        let rising = rng.random::<f64>().sqrt();
        let is_rising = rng.random::<f64>() * (heights[0] + heights[1]) < heights[1];
        let share = if is_rising { rising } else { 1.0 - rising };
        (ends[0] + share * (ends[1] - ends[0]), sum * sum / squares)
    }

    /// Whether `states` could be independent draws from this belief, by a Kolmogorov–Smirnov bound that
    /// chance passes once in 10⁸ rows.
    fn could_give(&self, states: &[f64]) -> bool {
        let allowed = 0.01 + 3.1 / (states.len() as f64).sqrt();
        let marks = self
            .nodes
            .iter()
            .step_by(SUBDIVISIONS.into())
            .zip(0..=QUANTILES);
        let is_whole = self.nodes.len() == 1 + usize::from(QUANTILES) * usize::from(SUBDIVISIONS);
        marks.filter(|_| is_whole).all(|(node, mark)| {
            let below = states.iter().filter(|&state| state < node).count() as f64;
            let expected = normal::cdf(10.0 * f64::from(mark) / f64::from(QUANTILES) - 5.0);
            (below / states.len() as f64 - expected).abs() < allowed
        })
    }
}

/// Turns logarithms into weights of at most 1. What is not finite has none.
fn exponentiate(logs: &mut [f64]) {
    let largest = (logs.iter().copied().filter(|log| log.is_finite())).fold(f64::MIN, f64::max);
    for log in logs.iter_mut() {
        *log = if log.is_finite() {
            *log - largest
        } else {
            f64::NEG_INFINITY
        };
    }
    simd::exp(logs);
}

/// Draws paths over `rows`, which `smoother` has been through and `filter` has not.
pub(crate) fn draw(
    model: &dyn Model,
    rows: &Series,
    (filter, smoother): (&mut dyn Filter, &mut dyn Smoother),
    count: usize,
    rng: &mut Generator,
) -> Result<Paths> {
    let mut marginals = Vec::with_capacity(rows.len());
    smoother.smooth(&mut |_, belief| Marginal::of(belief).map(|it| marginals.push(it)))?;
    let (mut paths, mut states) = (Paths::new(rows.len(), 1, count), vec![0.0; count]);
    let mut mover = Mover {
        model,
        plan: Plan::new(Stepping::default()),
        sampler: Sampler::default(),
        evaluator: Evaluator::default(),
        likelihood: Likelihood::default(),
    };
    for (position, (row, mut marginal)) in rows.rows().zip(marginals.into_iter().rev()).enumerate()
    {
        filter.step(&row)?;
        let mut is_sure = true;
        match filter
            .belief()
            .filter(|_| position > 0 && marginal.nodes.len() > 1 && count > 0)
        {
            None => states.fill_with(|| marginal.draw(&marginal.density, rng).0),
            Some(filtered) => {
                marginal.look_ahead(&*filtered, mover.log_likelihood(&row, &marginal.nodes));
                is_sure = mover.advance(&row, &marginal, &mut states, rng)?;
            }
        }
        if !(is_sure && marginal.could_give(&states)) {
            let cause = "the data pull the state where its transition seldom goes";
            paths.set_warning(Warning::ToleranceNotMet { cause });
        }
        paths.at_mut(position).copy_from_slice(&states);
    }
    Ok(paths)
}

struct Mover<'m> {
    model: &'m dyn Model,
    plan: Plan,
    sampler: Sampler,
    evaluator: Evaluator,
    likelihood: Likelihood,
}

/// One path's choice among the draws of its transition so far, by weighted reservoir sampling.
struct Reservoir {
    path: usize,
    from: f64,
    sum: f64,
    squares: f64,
}

impl Mover<'_> {
    fn log_likelihood(&mut self, row: &Row<'_>, nodes: &[f64]) -> Vec<f64> {
        let (mut logs, states) = (vec![0.0; nodes.len()], States::new(nodes, nodes.len()));
        self.evaluator.prepare(self.model, Stage::Observation, row);
        (self.likelihood).add(self.model, &mut self.evaluator, row, states, &mut logs);
        logs
    }

    /// Moves each of `states` to `row`, and says whether nearly every move had enough candidates.
    fn advance(
        &mut self,
        row: &Row<'_>,
        to: &Marginal,
        states: &mut [f64],
        rng: &mut Generator,
    ) -> Result<bool> {
        let from = States::new(states, states.len());
        (self.plan).prepare(self.model, Stage::Transition, row, from, rng)?;
        let (law, mut unresolved) = (self.plan.law(self.model), Vec::new());
        law.inspect(|&(law, stage)| self.evaluator.prepare(law, stage, row));
        let (nodes, mut heights) = (States::new(&to.nodes, to.nodes.len()), to.future.clone());
        for (path, state) in states.iter_mut().enumerate() {
            let drawn = law.map(|(law, stage)| {
                let from = [*state];
                heights.fill(0.0);
                let (evaluator, from) = (&mut self.evaluator, States::single(&from));
                (self.likelihood).add_move(law, evaluator, stage, row, from, nodes, &mut heights);
                exponentiate(&mut heights);
                (heights.iter_mut().zip(&to.future)).for_each(|(height, future)| *height *= future);
                to.draw(&heights, rng)
            });
            match drawn {
                Some((drawn, cells)) if cells >= RESOLVED_CELLS => *state = drawn,
                _ => unresolved.push(Reservoir {
                    path,
                    from: *state,
                    sum: 0.0,
                    squares: 0.0,
                }),
            }
        }
        let starved = self.resample(row, to, unresolved, states, rng);
        Ok(starved <= states.len() / 100)
    }

    /// Moves the paths of `open` by sampling and resampling, and counts those that found few candidates.
    fn resample(
        &mut self,
        row: &Row<'_>,
        to: &Marginal,
        mut open: Vec<Reservoir>,
        states: &mut [f64],
        rng: &mut Generator,
    ) -> usize {
        let (mut tried, mut from, mut candidates) = (0, Vec::new(), Vec::new());
        let worth = |it: &Reservoir| it.sum * it.sum / it.squares.max(f64::MIN_POSITIVE);
        while !open.is_empty() && tried < MOST_CANDIDATES {
            let each = (BATCH / open.len()).clamp(8, 128);
            from.clear();
            from.extend(
                open.iter()
                    .flat_map(|it| std::iter::repeat_n(it.from, each)),
            );
            candidates.resize(from.len(), 0.0);
            let starts = States::new(&from, from.len());
            (self.sampler).draw(&self.plan, self.model, row, starts, &mut candidates, rng);
            for (reservoir, candidates) in open.iter_mut().zip(candidates.chunks(each)) {
                for &candidate in candidates.iter().filter(|it| it.is_finite()) {
                    let weight = to.future_at(candidate);
                    reservoir.sum += weight;
                    reservoir.squares += weight * weight;
                    if rng.random::<f64>() * reservoir.sum <= weight {
                        states[reservoir.path] = candidate;
                    }
                }
            }
            tried += each;
            open.retain(|it| worth(it) < EFFECTIVE_CANDIDATES);
        }
        open.iter().filter(|it| worth(it) < 8.0).count()
    }
}

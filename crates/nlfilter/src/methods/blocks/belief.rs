//! The product of independent blocks' beliefs.

use rand::SeedableRng;
use rand::seq::SliceRandom;
use state_space::{
    Belief, Domain, ErrorKind, Estimate, Generator, Layout, Result, StateFunction, States,
};

/// The number of scattered states at which a function's structure is tested.
const PROBES: usize = 24;
/// An integral over so many blocks is nested, at the product of their costs.
const MOST_NESTED: usize = 2;
/// One over more pairs so many quantiles of each state, in so many shuffled orders: a Latin hypercube.
const STRATA: usize = 2048;
const SHUFFLES: usize = 32;

type Part<'a> = (&'a [usize], Box<dyn Belief + 'a>);

pub(super) struct Product<'a> {
    layout: &'a Layout,
    estimate: Estimate,
    parts: Vec<Part<'a>>,
}

/// A function's values at the probes, with some states moved to the first probe, which is central.
struct Probe<'f, 'g> {
    function: &'f mut StateFunction<'g>,
    states: Vec<f64>,
}

impl Probe<'_, '_> {
    fn values(&mut self, change: impl Fn(usize, &mut [f64])) -> [f64; PROBES] {
        let (mut states, mut values) = (self.states.clone(), [0.0; PROBES]);
        states
            .chunks_exact_mut(PROBES)
            .enumerate()
            .for_each(|(state, column)| change(state, column));
        (self.function)(States::new(&states, PROBES), &mut values);
        values
    }

    /// Whether the values feel these states. NaN passes through nearly any formula that mentions one.
    fn feels(&mut self, states: &[usize]) -> bool {
        let plain = self.values(|_, _| {});
        let changes: [fn(&mut [f64]); 2] = [
            |column| column.fill(f64::NAN),
            |column| column.rotate_left(7),
        ];
        plain.iter().all(|value| value.is_nan())
            || changes.into_iter().any(|change| {
                let moved = self.values(|state, column| {
                    if states.contains(&state) {
                        change(column)
                    }
                });
                plain
                    .iter()
                    .zip(moved)
                    .any(|(a, b)| *a != b && !(a.is_nan() && b.is_nan()))
            })
    }

    /// Whether the values are `join`ed from those with one block varied at a time, and the central one.
    fn separates(&mut self, blocks: &[&Part<'_>], join: Join) -> bool {
        let plain = self.values(|_, _| {});
        let mut joined = [plain[0]; PROBES];
        for (states, _) in blocks {
            let alone = self.values(|state, column| {
                if !states.contains(&state) {
                    column.fill(column[0])
                }
            });
            (0..PROBES).for_each(|k| joined[k] = join(joined[k], alone[k], plain[0]));
        }
        let is_near = |(a, b): (&f64, f64)| (a - b).abs() <= 1e-11 * (a.abs() + plain[0].abs());
        plain.iter().any(|&value| value != plain[0]) && plain.iter().zip(joined).all(is_near)
    }
}

/// Takes in one more block's value, given the value at the centre.
type Join = fn(f64, f64, f64) -> f64;
const JOINS: [Join; 2] = [
    |sum, part, centre| sum + part - centre,
    |product, part, centre| product * part / centre,
];

impl<'a> Product<'a> {
    pub(super) fn new(layout: &'a Layout, parts: Vec<Part<'a>>) -> Self {
        let mut estimate = Estimate::new(layout.states().len());
        super::clear(&mut estimate);
        for (states, belief) in &parts {
            super::insert(&mut estimate, states, belief.estimate());
        }
        Self {
            layout,
            estimate,
            parts,
        }
    }

    /// The belief that holds a state, and the state's place in it.
    fn holder(&self, state: usize) -> Result<(&dyn Belief, usize)> {
        let mut parts = self.parts.iter();
        let found = parts.find_map(|(states, belief)| {
            Some((&**belief, states.iter().position(|&it| it == state)?))
        });
        Ok(found.ok_or(ErrorKind::BadOption {
            option: "the state's number",
            expected: "below the number of states",
            value: state as f64,
        })?)
    }

    /// A plausible value of a state. The first probe is central, and later ones lie farther out.
    fn scattered(&self, state: usize, probe: usize) -> f64 {
        let phase =
            ((probe + 1) * (state + 2)) as f64 * ((state + 2) as f64).sqrt().fract().max(0.37);
        let (mean, sd) = (self.estimate.mean()[state], self.estimate.sd(state));
        let z = (2.0 * phase.fract() - 1.0) * probe as f64 / 4.0;
        let value = mean + z * if sd.is_finite() { sd } else { 1.0 + mean.abs() };
        match self.layout.domain(state) {
            Domain::Real => value,
            Domain::Regime(count) => ((phase * 7.0) as usize % count) as f64,
            _ => value.round().max(0.0),
        }
    }

    /// The expectation over `blocks`, with the other states as in `point`.
    fn nested(
        blocks: &[&Part<'_>],
        point: &[f64],
        function: &mut StateFunction<'_>,
    ) -> Result<f64> {
        let Some(((states, belief), inner)) = blocks.split_first() else {
            let mut value = [0.0];
            function(States::single(point), &mut value);
            return Ok(value[0]);
        };
        let (mut whole, mut failure) = (Vec::new(), None);
        let value = belief.expectation(&mut |own, out| {
            if inner.is_empty() {
                whole.clear();
                whole.extend(
                    point
                        .iter()
                        .flat_map(|&value| std::iter::repeat_n(value, own.len())),
                );
                for (place, &state) in states.iter().enumerate() {
                    whole[state * own.len()..][..own.len()].copy_from_slice(own.coordinate(place));
                }
                return function(States::new(&whole, own.len()), out);
            }
            let mut point = point.to_vec();
            for (index, out) in out.iter_mut().enumerate() {
                (states.iter().enumerate())
                    .for_each(|(place, &state)| point[state] = own.coordinate(place)[index]);
                *out = Self::nested(inner, &point, function).unwrap_or_else(|error| {
                    failure = Some(error);
                    f64::NAN
                });
            }
        });
        value.map_err(|error| failure.unwrap_or(error))
    }

    /// The expectation of a function of one state from each of many blocks.
    fn sampled(
        &self,
        states: &[usize],
        point: &[f64],
        function: &mut StateFunction<'_>,
    ) -> Result<f64> {
        let mut whole: Vec<f64> = point.iter().flat_map(|&value| [value; STRATA]).collect();
        for &state in states {
            for (stratum, value) in whole[state * STRATA..][..STRATA].iter_mut().enumerate() {
                *value = self.quantile(state, (stratum as f64 + 0.5) / STRATA as f64)?;
            }
        }
        let (mut rng, mut values, mut sum) = (Generator::seed_from_u64(0), vec![0.0; STRATA], 0.0);
        for _ in 0..SHUFFLES {
            states
                .iter()
                .for_each(|state| whole[state * STRATA..][..STRATA].shuffle(&mut rng));
            function(States::new(&whole, STRATA), &mut values);
            sum += values.iter().sum::<f64>();
        }
        let quantity = "the expectation";
        (sum.is_finite().then_some(sum / (STRATA * SHUFFLES) as f64))
            .ok_or_else(|| ErrorKind::NotFinite { quantity }.into())
    }
}

impl Belief for Product<'_> {
    fn estimate(&self) -> &Estimate {
        &self.estimate
    }

    fn quantile(&self, state: usize, probability: f64) -> Result<f64> {
        let (belief, place) = self.holder(state)?;
        belief.quantile(place, probability)
    }

    fn density(&self, state: usize, points: &[f64], out: &mut [f64]) -> Result<()> {
        let (belief, place) = self.holder(state)?;
        belief.density(place, points, out)
    }

    /// Sums and products over blocks need one integral for each.
    fn expectation(&self, function: &mut StateFunction<'_>) -> Result<f64> {
        let n = self.estimate.mean().len();
        let states = (0..n * PROBES)
            .map(|at| self.scattered(at / PROBES, at % PROBES))
            .collect();
        let centre: Vec<f64> = (0..n).map(|state| self.scattered(state, 0)).collect();
        let mut probe = Probe { function, states };
        let used: Vec<&Part<'_>> = self
            .parts
            .iter()
            .filter(|part| probe.feels(part.0))
            .collect();
        if used.len() > 1
            && let Some(join) = JOINS.into_iter().find(|&join| probe.separates(&used, join))
        {
            let central = Self::nested(&[], &centre, probe.function)?;
            let add = |sum, part: &&Part<'_>| {
                Ok(join(
                    sum,
                    Self::nested(&[part], &centre, probe.function)?,
                    central,
                ))
            };
            return used.iter().try_fold(central, add);
        }
        if used.len() > MOST_NESTED {
            let states = used.iter().flat_map(|part| part.0.iter().copied());
            let states: Vec<usize> = states.filter(|&state| probe.feels(&[state])).collect();
            if states.len() == used.len() {
                return self.sampled(&states, &centre, probe.function);
            }
            if used.len() > MOST_NESTED + 1 {
                let quantity =
                    "an expectation that mixes several states from each of many independent blocks";
                return Err(ErrorKind::Unavailable { quantity }.into());
            }
        }
        Self::nested(&used, &centre, probe.function)
    }
}

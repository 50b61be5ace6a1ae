//! The corrected posterior of one row: its quantiles, densities and expectations.
//!
//! Along any direction, the Gaussian law is multiplied by each site's likelihood over its factor, averaged
//! given that direction. Mehler's formula gives the average as a Hermite series. The few sites for which it
//! converges slowly are averaged by quadrature.

use std::sync::LazyLock;

use hermite_poly::{GaussHermite, NormalisedProbabilists};
use kalman_core::dense::{add_scaled, dot};
use numerics::{find_root, normal};
use state_space::{Belief, ErrorKind, Estimate, Gaussian, Result, Series, StateFunction, States};

use crate::chain::Node;
use crate::matrix::{Cholesky, product};
use crate::sensor::Sensors;
use crate::site::{Coefficients, DEGREE, Site};

/// A marginal is tabulated so many sds each way, with so many points an sd.
const REACH: usize = 12;
const DENSITY: usize = 24;
/// A site whose last coefficients pass this is not summed as a series.
const SLOW_SERIES: f64 = 2e-3;
const MOST_SLOW_SITES: usize = 4;
/// A series that dips towards zero in a tail is bent away from it, over about this range.
const SOFTNESS: f64 = 0.02;

static AVERAGE: LazyLock<GaussHermite> =
    LazyLock::new(|| GaussHermite::new(16).expect("16 is a valid size"));

/// The Hermite series of some sites, and each state's covariance with their standardised signals.
#[derive(Clone, Debug, Default)]
pub(crate) struct Skews {
    /// For each site, so many `degrees` from 3 on.
    pub coefficients: Vec<f64>,
    pub degrees: usize,
    pub cross: Vec<f64>,
}

/// A row's estimate, and how its law differs from the normal one.
#[derive(Clone, Debug)]
pub(crate) struct Posterior {
    pub gaussian: Gaussian,
    /// The live sites, then the retired ones.
    pub skews: [Skews; 2],
    /// The live sites that may need quadrature, by their number, with their rows.
    slow: Vec<(usize, Site, Series)>,
}

fn tail_size(coefficients: &[f64], correlation: f64) -> f64 {
    let last = coefficients[coefficients.len() - 3..].iter();
    last.fold(0.0, |largest, a| a.abs().max(largest)) * correlation.abs().powi(DEGREE as i32 - 2)
}

impl Posterior {
    /// `cross` holds each state's covariance with the signals of `nodes`.
    pub(crate) fn new(estimate: Estimate, nodes: &[Node], cross: Vec<f64>, retired: Skews) -> Self {
        let sites = || {
            nodes
                .iter()
                .flat_map(|node| node.approximate_sites().map(move |it| (node, it)))
        };
        let (n, count) = (estimate.mean().len(), sites().count());
        let size = |m: usize, site: &Site| {
            let correlations = (0..n).map(|i| (cross[i * count + m] / estimate.sd(i)).abs());
            // A sum of states may be more correlated with the signal than any one of them.
            let correlation = (2.0 * correlations.fold(0.0, f64::max)).min(1.0);
            tail_size(&site.factor.coefficients, correlation)
        };
        let mut slow: Vec<_> = (sites().enumerate())
            .filter(|(_, (_, site))| tail_size(&site.factor.coefficients, 1.0) > SLOW_SERIES)
            .map(|(m, (node, site))| (size(m, site), m, node, site))
            .filter(|it| it.0 > SLOW_SERIES)
            .collect();
        slow.sort_by(|a, b| b.0.total_cmp(&a.0));
        let owned = |&(_, m, node, site): &(f64, usize, &Node, &Site)| {
            let mut row = Series::new();
            row.push(&node.row());
            (m, site.clone(), row)
        };
        let live = Skews {
            coefficients: sites()
                .flat_map(|it| &it.1.factor.coefficients[3..])
                .copied()
                .collect(),
            degrees: DEGREE - 2,
            cross: Vec::new(),
        };
        Self {
            slow: slow.iter().take(2 * MOST_SLOW_SITES).map(owned).collect(),
            gaussian: Gaussian::new(estimate),
            skews: [Skews { cross, ..live }, retired],
        }
    }
}

/// A posterior, with the model that its slow sites need.
pub(crate) struct EpBelief<'a, 'm, P> {
    pub posterior: P,
    pub sensors: &'a Sensors<'m>,
}

/// The law of one standardised direction, as its ratio to the normal law.
struct Direction<'a, 'm> {
    series: Coefficients,
    slow: Vec<(f64, &'a Site, &'a Series)>,
    sensors: Option<Sensors<'m>>,
    /// The density at the points of the table. The ratio has this mass, mean and sd until standardised.
    table: Vec<f64>,
    mass: f64,
    mean: f64,
    sd: f64,
}

fn table_point(index: usize) -> f64 {
    index as f64 / DENSITY as f64 - REACH as f64
}

impl<'a, 'm> Direction<'a, 'm> {
    /// Along z = weights·(x − mean), which has unit variance. `None` if the law is normal.
    fn new(posterior: &'a Posterior, sensors: &Sensors<'m>, weights: &[f64]) -> Option<Self> {
        let (mut series, mut slow) = ([0.0; DEGREE + 1], Vec::new());
        for (group, skews) in posterior
            .skews
            .iter()
            .enumerate()
            .filter(|it| !it.1.cross.is_empty())
        {
            let correlations = product(weights, &skews.cross, 1, skews.cross.len() / weights.len());
            for (m, coefficients) in skews.coefficients.chunks_exact(skews.degrees).enumerate() {
                let correlation = correlations[m].clamp(-1.0, 1.0);
                if group == 0 && tail_size(coefficients, correlation) > SLOW_SERIES {
                    let known = posterior.slow.iter().find(|it| it.0 == m);
                    if let Some((_, site, row)) = known.filter(|_| slow.len() < MOST_SLOW_SITES) {
                        slow.push((correlation, site, row));
                        continue;
                    }
                }
                let mut power = correlation * correlation;
                for (sum, coefficient) in series[3..].iter_mut().zip(coefficients) {
                    power *= correlation;
                    *sum += coefficient * power;
                }
            }
        }
        if slow.is_empty() && series.iter().all(|term| term.abs() < 1e-9) {
            return None;
        }
        let mut direction = Self {
            series,
            sensors: (!slow.is_empty()).then(|| sensors.clone()),
            slow,
            table: Vec::new(),
            mass: 1.0,
            mean: 0.0,
            sd: 1.0,
        };
        let points: Vec<f64> = (0..=2 * REACH * DENSITY).map(table_point).collect();
        let mut table = direction.ratios(&points);
        table
            .iter_mut()
            .zip(&points)
            .for_each(|(value, &z)| *value *= normal::pdf(z));
        let mass: f64 = table.iter().sum();
        let mean = dot(&table, &points) / mass;
        let variance = table
            .iter()
            .zip(&points)
            .map(|(p, z)| p * (z - mean).powi(2))
            .sum::<f64>()
            / mass;
        (direction.mass, direction.mean, direction.sd) =
            (mass / DENSITY as f64, mean, variance.sqrt());
        direction.table = table
            .into_iter()
            .map(|value| value / direction.mass)
            .collect();
        (variance > 0.0 && variance.is_finite()).then_some(direction)
    }

    /// The ratio at each point, before it is standardised.
    fn ratios(&mut self, points: &[f64]) -> Vec<f64> {
        let ratio = |&z: &f64| {
            let terms = NormalisedProbabilists::values(z).zip(&self.series);
            let sum = 1.0 + terms.map(|(h, a)| h * a).sum::<f64>();
            let root = sum.hypot(SOFTNESS);
            if sum > 0.0 {
                sum.midpoint(root)
            } else {
                0.5 * SOFTNESS * SOFTNESS / (root - sum)
            }
        };
        let mut ratios: Vec<f64> = points.iter().map(ratio).collect();
        for &(correlation, site, row) in &self.slow {
            let (Some(sensors), Some(entry)) = (&mut self.sensors, site.entry) else {
                continue;
            };
            let (factor, rest) = (&site.factor, (1.0 - correlation * correlation).sqrt());
            let mut signal = sensors.along(entry, row.row(0), &site.weights);
            let mut averages = vec![0.0; points.len()];
            for (offset, weight) in AVERAGE.for_normal(0.0, rest) {
                let at = |z: &f64| factor.anchor + factor.sd * (correlation * z + offset);
                let signals: Vec<f64> = points.iter().map(at).collect();
                let values = signal.log_likelihoods(&signals).into_iter().zip(&signals);
                // The normal density is far below the reciprocal of this limit wherever it binds.
                let ratios =
                    values.map(|(value, &at)| (value - factor.log_value(at)).min(150.0).exp());
                add_scaled(&mut averages, weight, &ratios.collect::<Vec<_>>());
            }
            ratios
                .iter_mut()
                .zip(averages)
                .for_each(|(ratio, average)| *ratio *= average);
        }
        ratios
    }

    /// The standardised quantile. The table is summed from the nearer end, which keeps a tail's digits.
    fn quantile(&self, probability: f64) -> f64 {
        let (sign, tail) = if probability > 0.5 {
            (-1.0, 1.0 - probability)
        } else {
            (1.0, probability)
        };
        let last = self.table.len() - 1;
        let density = |index: usize| {
            self.table[if sign > 0.0 {
                index.min(last)
            } else {
                last.saturating_sub(index)
            }]
        };
        let mut passed = 0.0;
        for index in 0..last {
            // The parabola through the cell's ends, with the mean curvature of its neighbours.
            let [before, left, right, after] =
                [index.saturating_sub(1), index, index + 1, index + 2].map(density);
            let bend =
                (0.25 * (before - left - right + after)).clamp(-left - right, left.min(right));
            let part = |t: f64| {
                t * (left + t * (0.5 * (right - left - bend) + t * bend / 3.0)) / DENSITY as f64
            };
            if passed + part(1.0) >= tail {
                let share = find_root(|t| passed + part(t) - tail, 0.0, 1.0, 1e-9).unwrap_or(0.5);
                return (sign * (table_point(index) + share / DENSITY as f64) - self.mean)
                    / self.sd;
            }
            passed += part(1.0);
        }
        normal::quantile(probability)
    }
}

impl<'m, P: std::borrow::Borrow<Posterior>> EpBelief<'_, 'm, P> {
    fn gaussian(&self) -> &Gaussian {
        &self.posterior.borrow().gaussian
    }

    /// The law of one state, which the normal law has already accepted, with its mean and sd.
    fn marginal(&self, state: usize) -> Option<(Direction<'_, 'm>, f64, f64)> {
        let estimate = self.estimate();
        let (mean, sd) = (estimate.mean()[state], estimate.sd(state));
        let mut weights = vec![0.0; estimate.mean().len()];
        weights[state] = (sd > 0.0).then(|| sd.recip())?;
        Some((
            Direction::new(self.posterior.borrow(), self.sensors, &weights)?,
            mean,
            sd,
        ))
    }

    /// The weights of the standardised direction whose covariance with the states is `loadings`, where
    /// that is not zero.
    fn weights(&self, loadings: &[f64]) -> Result<Vec<f64>> {
        let n = loadings.len();
        let is_used = |at: usize| loadings[at / n] != 0.0 && loadings[at % n] != 0.0;
        let covariance = self.estimate().covariance().iter().enumerate();
        let block: Vec<f64> = covariance
            .map(|(at, &it)| if is_used(at) { it } else { 0.0 })
            .collect();
        Ok(Cholesky::of_covariance(&block, n)?
            .truncated(&block)
            .solve(loadings))
    }
}

impl<P: std::borrow::Borrow<Posterior>> Belief for EpBelief<'_, '_, P> {
    fn estimate(&self) -> &Estimate {
        self.gaussian().estimate()
    }

    fn quantile(&self, state: usize, probability: f64) -> Result<f64> {
        let normal = self.gaussian().quantile(state, probability)?;
        Ok(self.marginal(state).map_or(normal, |(law, mean, sd)| {
            mean + sd * law.quantile(probability)
        }))
    }

    fn density(&self, state: usize, points: &[f64], out: &mut [f64]) -> Result<()> {
        self.gaussian().density(state, points, out)?;
        if let Some((mut law, mean, sd)) = self.marginal(state) {
            let place = |point: &f64| (law.mean + law.sd * (point - mean) / sd).clamp(-40.0, 40.0);
            let places: Vec<f64> = points.iter().map(place).collect();
            for ((out, ratio), z) in out.iter_mut().zip(law.ratios(&places)).zip(places) {
                *out = ratio * normal::pdf(z) * law.sd / (law.mass * sd);
            }
        }
        Ok(())
    }

    /// A function of one weighted sum of the states, as a forecast is, gets the corrected law of that sum.
    /// Any other gets the normal law with the corrected mean and covariance.
    fn expectation(&self, function: &mut StateFunction<'_>) -> Result<f64> {
        let mean = self.estimate().mean();
        let loadings = self.gaussian().directions(function)?;
        let law = match loadings.len() == mean.len() {
            true => Direction::new(
                self.posterior.borrow(),
                self.sensors,
                &self.weights(&loadings)?,
            ),
            false => None,
        };
        let Some(mut law) = law else {
            return self.gaussian().expectation(function);
        };
        let mut standard = Estimate::new(1);
        standard.moments_mut().1[0] = 1.0;
        let mut states = Vec::new();
        let value = Gaussian::new(standard).expectation(&mut |points, out| {
            let points = points.coordinate(0);
            states.clear();
            for (mean, loading) in mean.iter().zip(&loadings) {
                states.extend(
                    points
                        .iter()
                        .map(|z| mean + loading * (z - law.mean) / law.sd),
                );
            }
            function(States::new(&states, points.len()), out);
            for (value, ratio) in out.iter_mut().zip(law.ratios(points)) {
                // A state that a reading rules out need not be one where the function is defined.
                *value = if ratio == 0.0 {
                    0.0
                } else {
                    *value * ratio / law.mass
                };
            }
        })?;
        let quantity = "the expectation";
        (value.is_finite().then_some(value)).ok_or_else(|| ErrorKind::NotFinite { quantity }.into())
    }
}

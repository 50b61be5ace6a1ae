//! Quantiles, densities and expectations of a belief without noise, each checked between two lattices.
//!
//! A state is a smooth function of the start. Along each line of a lattice the mass on which it lies below a
//! value is integrated between the roots of its polynomials, and the lines are summed by the trapezoid rule.

use std::cell::OnceCell;
use std::sync::LazyLock;

use numerics::{GaussLegendre, find_root, polynomial};
use state_space::{Belief, ErrorKind, Estimate, Result, StateFunction, States, check_probability};

use crate::noiseless::cascade::Cascade;
use crate::noiseless::interpolation::{NodeValues, SegmentPolynomial};

static SEGMENT_RULE: LazyLock<GaussLegendre> =
    LazyLock::new(|| GaussLegendre::new(8).expect("eight points are within the limit"));
/// Speed: interpolation stops making lattices finer at so many nodes.
const NODE_BUDGET: usize = 1 << 16;
/// Speed: probabilities are refined to the tolerance, but no further than this.
const FINEST_AIM: f64 = 1e-7;
/// Margin: an answer on which the two lattices differ by more than this, relatively, is refused.
const LOOSEST: f64 = 1e-3;

/// The belief between two neighbours on a line.
struct LineSegment {
    log_density: SegmentPolynomial,
    state: SegmentPolynomial,
    /// Bounds on the state.
    range: (f64, f64),
    mass: f64,
}

impl LineSegment {
    fn new(log_density: SegmentPolynomial, state: SegmentPolynomial) -> Self {
        let sum = |part: fn(f64, f64) -> f64| {
            state[0] + state[1..].iter().map(|&c| part(c, 0.0)).sum::<f64>()
        };
        let mut segment = Self {
            log_density,
            state,
            range: (sum(f64::min), sum(f64::max)),
            mass: 0.0,
        };
        segment.mass = segment.mass_between(0.0, 1.0);
        segment
    }

    fn mass_between(&self, low: f64, high: f64) -> f64 {
        SEGMENT_RULE
            .on(low, high)
            .map(|(at, weight)| weight * polynomial::value(&self.log_density, at).exp())
            .sum()
    }

    /// Where the state equals a value.
    fn crossings(&self, value: f64) -> Vec<f64> {
        if !(self.range.0..=self.range.1).contains(&value) {
            return Vec::new();
        }
        let mut shifted = self.state;
        shifted[0] -= value;
        let bending: f64 = shifted
            .iter()
            .enumerate()
            .skip(2)
            .map(|(power, c)| power as f64 * c.abs())
            .sum();
        if shifted[1].abs() > bending {
            return find_root(|at| polynomial::value(&shifted, at), 0.0, 1.0, 1e-14)
                .into_iter()
                .collect();
        }
        polynomial::real_roots(&shifted, 0.0, 1.0)
    }

    fn mass_below(&self, value: f64) -> f64 {
        if value >= self.range.1 || value <= self.range.0 {
            return if value >= self.range.1 {
                self.mass
            } else {
                0.0
            };
        }
        let ends = [&[0.0], &self.crossings(value)[..], &[1.0]].concat();
        let is_below =
            |piece: &&[f64]| polynomial::value(&self.state, piece[0].midpoint(piece[1])) < value;
        ends.windows(2)
            .filter(is_below)
            .map(|piece| self.mass_between(piece[0], piece[1]))
            .sum()
    }
}

/// The law of one state.
struct StateMarginal {
    segments: Vec<LineSegment>,
    mass: f64,
}

impl StateMarginal {
    fn along(values: &NodeValues, axis: usize) -> Self {
        let mut segments = Vec::new();
        values.each_segment(axis, |_, polynomials| {
            segments.push(LineSegment::new(polynomials[0], polynomials[1]))
        });
        let mass: f64 = segments.iter().map(|segment| segment.mass).sum();
        segments.retain(|segment| segment.mass > f64::EPSILON.powi(2) * mass);
        Self { segments, mass }
    }

    /// The axis along which the state changes most, so that the lines cross its level sets squarely.
    fn steepest_axis(values: &NodeValues) -> usize {
        let steepness = |axis: usize| {
            let mut sum = 0.0;
            values.each_segment(axis, |_, polynomials| {
                sum += polynomials[0][0].exp() * polynomials[1][1].abs()
            });
            (sum, axis)
        };
        (0..values.rank)
            .map(steepness)
            .max_by(|a, b| a.0.total_cmp(&b.0))
            .map_or(0, |(_, axis)| axis)
    }

    fn probability(&self, value: f64) -> f64 {
        self.segments
            .iter()
            .map(|segment| segment.mass_below(value))
            .sum::<f64>()
            / self.mass
    }

    fn density(&self, value: f64) -> f64 {
        let of_segment = |segment: &LineSegment| {
            let at_crossing = |at: f64| {
                polynomial::value(&segment.log_density, at).exp()
                    / polynomial::value(&polynomial::derivative(&segment.state), at).abs()
            };
            segment
                .crossings(value)
                .into_iter()
                .filter(|&at| at < 1.0)
                .map(at_crossing)
                .sum::<f64>()
        };
        self.segments.iter().map(of_segment).sum::<f64>() / self.mass
    }
}

/// The two lattices with their states at one row.
pub(crate) struct NoiselessBelief<C, S> {
    cascade: C,
    /// Those of the lattices' last row, if none are given.
    states: Option<[S; 2]>,
    estimate: Estimate,
    marginals: Vec<OnceCell<Result<StateMarginal>>>,
}

impl<C: std::borrow::Borrow<Cascade>, S: AsRef<[f64]>> NoiselessBelief<C, S> {
    pub(crate) fn new(cascade: C, states: Option<[S; 2]>, estimate: Estimate) -> Self {
        let marginals = estimate.mean().iter().map(|_| OnceCell::new()).collect();
        Self {
            cascade,
            states,
            estimate,
            marginals,
        }
    }

    fn values(&self, chosen: std::ops::Range<usize>) -> [NodeValues; 2] {
        [0, 1].map(|member| {
            let lattice = self.cascade.borrow().pair()[member];
            let states = self
                .states
                .as_ref()
                .map_or(&lattice.ends.states[..], |states| states[member].as_ref());
            NodeValues::new(lattice, states, chosen.clone())
        })
    }

    /// Makes both lattices finer across the axes `across` until `answer` finds little between them.
    fn refined<T>(
        &self,
        mut values: [NodeValues; 2],
        across: &[usize],
        procedure: &'static str,
        mut answer: impl FnMut(&[NodeValues; 2]) -> Result<(T, f64)>,
    ) -> Result<T> {
        let tolerance = self.cascade.borrow().tolerance;
        loop {
            let (found, gap) = answer(&values)?;
            let is_last = across.is_empty()
                || values[1].len() << across.len() > NODE_BUDGET
                || values[1].len() < 2;
            if gap <= tolerance.max(if is_last { LOOSEST } else { FINEST_AIM }) {
                return Ok(found);
            } else if is_last {
                return Err(ErrorKind::NoConvergence { procedure }.into());
            }
            values = values.map(|values| {
                across
                    .iter()
                    .fold(values, |values, &axis| values.halved(axis))
            });
        }
    }

    /// `None` for a state that is known to within rounding.
    fn marginal(&self, state: usize) -> Result<Option<&StateMarginal>> {
        let Some(marginal) = self.marginals.get(state) else {
            let (option, expected, value) = (
                "the state's number",
                "below the number of states",
                state as f64,
            );
            return Err(ErrorKind::BadOption {
                option,
                expected,
                value,
            }
            .into());
        };
        let (mean, sd) = (self.estimate.mean()[state], self.estimate.sd(state));
        if LOOSEST * sd
            <= 4.0
                * self
                    .estimate
                    .error(state)
                    .filter(|_| self.estimate.warning().is_none())
                    .unwrap_or(0.0)
                    .min(1e-12 * mean.abs())
        {
            return Ok(None);
        }
        let marginal = marginal.get_or_init(|| {
            let values = self.values(state..state + 1);
            let axis = StateMarginal::steepest_axis(&values[1]);
            let across: Vec<usize> = (0..values[1].rank).filter(|&other| other != axis).collect();
            self.refined(values, &across, "the marginal density", |values| {
                let [coarse, fine] = values
                    .each_ref()
                    .map(|values| StateMarginal::along(values, axis));
                let probes = [-1.9, -0.83, 0.11, 0.97, 2.1].map(|z| mean + z * sd);
                let gap = probes
                    .iter()
                    .map(|&at| (coarse.probability(at) - fine.probability(at)).abs())
                    .sum();
                Ok((fine, gap))
            })
        });
        marginal.as_ref().map(Some).map_err(Clone::clone)
    }
}

impl<C: std::borrow::Borrow<Cascade>, S: AsRef<[f64]>> Belief for NoiselessBelief<C, S> {
    fn estimate(&self) -> &Estimate {
        &self.estimate
    }

    fn quantile(&self, state: usize, probability: f64) -> Result<f64> {
        check_probability(probability)?;
        let Some(marginal) = self.marginal(state)? else {
            return Ok(self.estimate.mean()[state]);
        };
        let tail = probability.min(1.0 - probability);
        if tail < (0.1 * self.cascade.borrow().tolerance).max(1e-13) {
            let quantity = "a quantile so far out in the tail at this tolerance";
            return Err(ErrorKind::Unavailable { quantity }.into());
        }
        // By Chebyshev's inequality the quantile lies within this distance of the mean.
        let (mean, sd) = (self.estimate.mean()[state], self.estimate.sd(state));
        let reach = 1.1 * sd / tail.sqrt();
        let root = find_root(
            |value| marginal.probability(value) - probability,
            mean - reach,
            mean + reach,
            1e-13 * sd,
        );
        root.map_err(|_| {
            ErrorKind::NoConvergence {
                procedure: "the quantile",
            }
            .into()
        })
    }

    fn density(&self, state: usize, points: &[f64], out: &mut [f64]) -> Result<()> {
        if points.len() != out.len() {
            let (quantity, expected, found) = ("the densities", points.len(), out.len());
            return Err(ErrorKind::SizeMismatch {
                quantity,
                expected,
                found,
            }
            .into());
        }
        let quantity = "the density of a state that is known exactly";
        let marginal = self
            .marginal(state)?
            .ok_or(ErrorKind::DoesNotExist { quantity })?;
        out.iter_mut()
            .zip(points)
            .for_each(|(out, &point)| *out = marginal.density(point));
        Ok(())
    }

    fn expectation(&self, function: &mut StateFunction<'_>) -> Result<f64> {
        let (values, tolerance) = (
            self.values(0..self.marginals.len()),
            self.cascade.borrow().tolerance,
        );
        let across: Vec<usize> = (0..values[1].rank).collect();
        // The mean of the function and of its size, and the share of the belief on which it is undefined.
        let mut average = |values: &NodeValues| {
            let (mut out, mut sums) = (vec![0.0; values.len()], [0.0; 4]);
            function(
                States::new(&values.columns[1..].concat(), values.len()),
                &mut out,
            );
            for (weight, value) in values.columns[0].iter().map(|log| log.exp()).zip(out) {
                let terms = if value.is_nan() {
                    [0.0, 0.0, 1.0, 0.0]
                } else {
                    [value, value.abs(), 0.0, 1.0]
                };
                sums.iter_mut()
                    .zip(terms)
                    .for_each(|(sum, term)| *sum += weight * term);
            }
            [
                sums[0] / sums[3],
                sums[1] / sums[3],
                sums[2] / (sums[2] + sums[3]),
            ]
        };
        self.refined(
            values,
            &across,
            "the expectation, which may not exist,",
            |[coarse, fine]| {
                let ([rough, ..], [mean, size, share]) = (average(coarse), average(fine));
                if share > tolerance {
                    return Err(ErrorKind::Undefined { share }.into());
                }
                Ok((mean, (mean - rough).abs() / (size + f64::MIN_POSITIVE)))
            },
        )
    }
}

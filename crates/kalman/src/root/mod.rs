//! The square-root filter and smoother that every moment rule feeds.

mod columns;
mod history;
mod image;
mod lanes;

use std::f64::consts::TAU;

use numerics::normal::LN_SQRT_2PI;
use state_space::{ErrorKind, Estimate};

pub(crate) use columns::{Columns, Terms};
pub(crate) use history::History;
pub(crate) use image::Image;
pub(crate) use lanes::{CANCELLED, unless_cancelled};

/// An exact observation is already known if no more than this share of its sd is left.
pub(crate) const KNOWN: f64 = 1e-13;
/// A known observation may differ from its prediction by this share of their size.
pub(crate) const AGREEMENT: f64 = 1e-9;
/// The most sds by which an observation can differ from its prediction and still vouch for that sd.
const PLAUSIBLE: f64 = 100.0;

/// Terms that went into a mean in the past count in that size by this share.
pub(crate) const OLD_SHARE: f64 = 1e-4;

/// How an observation differed from its prediction.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Innovation {
    /// The observation less its mean given the earlier rows; for an angle, the short way round.
    pub value: f64,
    /// The sd of that difference.
    pub sd: f64,
    /// The difference in sds, given also the observations before it in its row. Under the model these
    /// are independent standard normals. It is 0 for an observation that was already known exactly.
    pub standardised: f64,
}

/// A Gaussian belief: the state is `mean + residue + factor · z`, with z standard normal.
#[derive(Clone, Debug)]
pub(crate) struct Root {
    pub mean: Vec<f64>,
    /// What rounding took from the mean, so that small updates to a large level add up.
    pub residue: Vec<f64>,
    /// Square and lower triangular.
    pub factor: Columns,
    /// The largest term that has ever gone into each mean, whose rounding may still be there.
    peaks: Vec<f64>,
    /// Kept only for a smoother.
    link: Option<Link>,
}

/// The z of the row before, as `offset + columns · (z, u)`, where u is standard normal and bears on
/// nothing later. It is carried through the same rotations as the state.
#[derive(Clone, Debug)]
struct Link {
    offset: Vec<f64>,
    columns: Columns,
}

/// Scratch space for [`Root`].
#[derive(Clone, Debug, Default)]
pub(crate) struct Workspace {
    pub terms: Terms,
    array: Columns,
    observed: Vec<usize>,
    /// By row of the array: what is left of each innovation, then minus the change in each mean.
    surprise: Vec<f64>,
    /// The values of the standard normals that the observations have revealed.
    sources: Vec<f64>,
}

impl Root {
    /// The state zero, known exactly.
    pub(crate) fn new(states: usize, is_linked: bool) -> Self {
        Self {
            mean: vec![0.0; states],
            residue: vec![0.0; states],
            peaks: vec![0.0; states],
            factor: Columns::zeros(states, states),
            link: is_linked.then(|| Link {
                offset: vec![0.0; states],
                columns: Columns::zeros(states, states),
            }),
        }
    }

    /// Becomes the belief about the next state, which is the `image` of `before`.
    pub(crate) fn predict(&mut self, before: &Self, image: &Image, work: &mut Workspace) {
        let n = self.mean.len();
        self.peaks.copy_from_slice(&before.peaks);
        for (state, mean) in before.mean.iter().enumerate() {
            raise_peaks(&mut self.peaks, *mean, image.slope.column(state));
        }
        for i in 0..n {
            (self.mean[i], self.residue[i]) = two_sum(image.base[i], image.shift[i]);
        }
        let (array, width) = (&mut work.array, image.columns.width());
        array.reset(n + self.link_rows(), width);
        for column in 0..width {
            array.column_mut(column)[..n].copy_from_slice(image.columns.column(column));
        }
        if let Some(link) = &mut self.link {
            (0..n).for_each(|i| array[(n + i, i)] = 1.0);
            link.offset.fill(0.0);
            link.columns.set_width(n);
        }
        self.take_factor(work, 0, 0);
    }

    /// Becomes `prior` conditioned on those targets of `image` that have `observations`, and returns
    /// their log-density. A failure comes with the target at fault.
    pub(crate) fn update(
        &mut self,
        prior: &Self,
        image: &Image,
        observations: &[Option<f64>],
        innovations: &mut [Option<Innovation>],
        work: &mut Workspace,
    ) -> Result<f64, (usize, ErrorKind)> {
        prior.stack(image, observations, innovations, work);
        let (n, count) = (self.mean.len(), work.observed.len());
        let (mut next, mut log_likelihood) = (0, 0.0);
        self.peaks.copy_from_slice(&prior.peaks);
        for (row, &target) in work.observed.iter().enumerate() {
            // Wrapped in turn, so that two readings of one angle are compared with each other.
            let surprise = short_way(work.surprise[row], image.is_angle[target]);
            let agrees = |work: &Workspace| {
                let explained = (work.sources.iter().enumerate())
                    .map(|(column, source)| (source * work.array[(row, column)]).abs());
                surprise.abs()
                    <= AGREEMENT * (prior.level_of(image, target) + explained.sum::<f64>())
            };
            if image.is_exact[target] {
                let left = work.array.row_norm(row, next);
                // Beside a very vague source a real one is as small as rounding, but explains a surprise.
                if left <= KNOWN * prior.spread_of(image, target)
                    && (agrees(work) || surprise.abs() > PLAUSIBLE * left)
                {
                    work.array.clear_row(row, next);
                }
            }
            if work
                .array
                .triangularise(row..row + 1, next, &mut work.terms)
                == next
            {
                if !agrees(work) {
                    return Err((target, ErrorKind::ImpossibleObservation));
                }
                continue;
            }
            let column = work.array.column(next);
            let source = surprise / column[row];
            for (rest, loading) in work.surprise[row..].iter_mut().zip(&column[row..]) {
                *rest -= source * loading;
            }
            raise_peaks(&mut self.peaks, source, &column[count..]);
            log_likelihood -= 0.5 * source * source + column[row].abs().ln() + LN_SQRT_2PI;
            if !log_likelihood.is_finite() {
                let quantity = "the log-likelihood";
                return Err((target, ErrorKind::NotFinite { quantity }));
            }
            if let Some(innovation) = &mut innovations[target] {
                innovation.standardised = source.copysign(surprise);
            }
            work.sources.push(source);
            next += 1;
        }
        let (changes, link_changes) = work.surprise[count..].split_at(n);
        for (i, change) in changes.iter().enumerate() {
            (self.mean[i], self.residue[i]) = two_sum(prior.mean[i], prior.residue[i] - change);
        }
        if let (Some(link), Some(before)) = (&mut self.link, &prior.link) {
            for (i, change) in link_changes.iter().enumerate() {
                link.offset[i] = before.offset[i] - change;
            }
            link.columns.set_width(n);
            for column in n..before.columns.width() {
                link.columns
                    .push()
                    .copy_from_slice(before.columns.column(column));
            }
        }
        self.take_factor(work, count, next);
        Ok(log_likelihood)
    }

    /// Forgets the past, before another series.
    pub(crate) fn forget(&mut self) {
        self.mean.fill(0.0);
        self.residue.fill(0.0);
        self.peaks.fill(0.0);
    }

    /// Fails if the mean or the factor overflowed.
    pub(crate) fn check(&self) -> Result<(), ErrorKind> {
        let spread = if self.factor.is_finite() {
            0.0
        } else {
            f64::INFINITY
        };
        check_moments(&self.mean, &[spread])
    }

    /// Writes the mean and the covariance, and fails if they overflowed.
    pub(crate) fn describe(&self, estimate: &mut Estimate) -> Result<(), ErrorKind> {
        let (mean, covariance) = estimate.moments_mut();
        mean.copy_from_slice(&self.mean);
        self.factor.write_square(covariance);
        check_moments(mean, covariance)
    }

    fn link_rows(&self) -> usize {
        self.link.as_ref().map_or(0, |link| link.offset.len())
    }

    /// Fills the array with the rows of the observed targets, of the state, and of the link.
    fn stack(
        &self,
        image: &Image,
        observations: &[Option<f64>],
        innovations: &mut [Option<Innovation>],
        work: &mut Workspace,
    ) {
        work.observed.clear();
        work.surprise.clear();
        work.sources.clear();
        for (target, observation) in observations.iter().enumerate() {
            innovations[target] = observation.map(|observation| {
                let surprise = (observation - image.base[target]) - image.shift[target];
                work.observed.push(target);
                work.surprise.push(surprise);
                Innovation {
                    value: short_way(surprise, image.is_angle[target]),
                    sd: image.columns.row_norm(target, 0),
                    standardised: 0.0,
                }
            });
        }
        let (n, count) = (self.mean.len(), work.observed.len());
        let rows = count + n + self.link_rows();
        work.surprise.resize(rows, 0.0);
        work.array.reset(rows, image.columns.width());
        for index in 0..image.columns.width() {
            let (column, loadings) = (work.array.column_mut(index), image.columns.column(index));
            for (value, &target) in column.iter_mut().zip(&work.observed) {
                *value = loadings[target];
            }
            if index < n {
                column[count..][..n].copy_from_slice(self.factor.column(index));
                if let Some(link) = &self.link {
                    column[count + n..].copy_from_slice(link.columns.column(index));
                }
            }
        }
    }

    /// Reads the factor off the array, in which the state's rows start at `top`, and the sources that
    /// are still unknown at column `first`.
    fn take_factor(&mut self, work: &mut Workspace, top: usize, first: usize) {
        let (n, array) = (self.mean.len(), &mut work.array);
        let end = array.triangularise(top..top + n, first, &mut work.terms);
        self.factor.reset(n, n);
        for column in first..end {
            let loadings = &array.column(column)[top..][..n];
            self.factor
                .column_mut(column - first)
                .copy_from_slice(loadings);
        }
        if let Some(link) = &mut self.link {
            (end - first..n).for_each(|unused| link.columns.column_mut(unused).fill(0.0));
            for column in first..array.width() {
                let place = if column < end {
                    link.columns.column_mut(column - first)
                } else {
                    link.columns.push()
                };
                place.copy_from_slice(&array.column(column)[top + n..]);
            }
        }
    }

    /// The sd that a target would have if none of its terms cancelled.
    fn spread_of(&self, image: &Image, target: usize) -> f64 {
        let terms = (0..self.mean.len())
            .filter(|&state| image.slope[(target, state)] != 0.0)
            .map(|state| image.slope[(target, state)].abs() * self.factor.row_norm(state, 0));
        image.columns.row_norm(target, 0).max(terms.sum())
    }

    /// The size of the terms whose rounding is in a target's predicted mean.
    fn level_of(&self, image: &Image, target: usize) -> f64 {
        let terms = (self.mean.iter().enumerate()).map(|(state, mean)| {
            image.slope[(target, state)].abs() * (mean.abs() + OLD_SHARE * self.peaks[state])
        });
        terms.sum::<f64>() + image.base[target].abs()
    }
}

/// Raises each peak to the size of a term `factor · loading`.
#[inline(always)]
pub(crate) fn raise_peaks(peaks: &mut [f64], factor: f64, loadings: &[f64]) {
    for (peak, loading) in peaks.iter_mut().zip(loadings) {
        let size = (factor * loading).abs();
        *peak = if size > *peak { size } else { *peak };
    }
}

fn check_moments(mean: &[f64], covariance: &[f64]) -> Result<(), ErrorKind> {
    let variances = covariance.iter().step_by(mean.len() + 1);
    let quantity = if !variances.into_iter().all(|value| value.is_finite()) {
        "the state's covariance"
    } else if !mean.iter().all(|value| value.is_finite()) {
        "the state's mean"
    } else {
        return Ok(());
    };
    Err(ErrorKind::NotFinite { quantity })
}

/// A difference, brought within half a turn if it is one of angles.
#[inline]
pub(crate) fn short_way(difference: f64, is_angle: bool) -> f64 {
    if is_angle {
        difference - TAU * (difference / TAU).round()
    } else {
        difference
    }
}

/// The rounded sum, and exactly what it lost (Knuth).
#[inline]
fn two_sum(a: f64, b: f64) -> (f64, f64) {
    let sum = a + b;
    let b_part = sum - a;
    (sum, (a - (sum - b_part)) + (b - b_part))
}

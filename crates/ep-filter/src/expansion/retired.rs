//! Sites whose factors are no longer matched, but which still bear on the state.
//!
//! A season that never changes ties every row to the first. Each retired signal is kept as its regression
//! on the state where the live rows begin, so that its mean and variance can be followed at little cost. Its
//! Hermite series then says how far its factor has gone stale, and what it shares with later sites.

use kalman_core::dense::{add_scaled, dot};
use state_space::Result;

use super::mehler::TRIPLE_BOUND;
use super::{Correction, Covariances, combine};
use crate::belief::Skews;
use crate::chain::{Marginal, Node, sites_mut};
use crate::matrix::{Cholesky, product, symmetric_product, transposed};

/// A signal is forgotten once the state explains less than this share of its variance.
const FORGOTTEN: f64 = 1e-6;
/// About so many sites are kept, however many have retired. The sampling error is in the stated one.
const SAMPLE: f64 = 384.0;
/// The share of the stale factors' first-order effect that is always counted as error: a margin for the
/// terms between them, which is several times what tests against full sweeps show.
const SECOND_ORDER_SHARE: f64 = 0.1;

/// One retired site. Its signal z is standardised as when its factor was last matched.
#[derive(Clone, Copy, Debug)]
struct Member {
    /// z is offset + slopes·(x − reference), plus independent noise of the variance `residual`.
    offset: f64,
    residual: f64,
    /// a₃ to a₆.
    coefficients: [f64; 4],
    strength: f64,
    size: f64,
    doubt: f64,
    serial: f64,
    /// The number of sites that it stands for.
    weight: f64,
}

const MEMBER_FIELDS: usize = 11;

/// A weighted sample of the retired sites.
#[derive(Clone, Debug, Default)]
pub(crate) struct Retired {
    members: Vec<Member>,
    /// For each state, its slope in each member's signal.
    slopes: Vec<f64>,
    reference: Vec<f64>,
    count: f64,
    /// The terms of the log-likelihood that no later row will change, and their error.
    pub settled: f64,
    pub settled_error: f64,
}

/// What the members do to the latest row.
pub(crate) struct Influence {
    pub log_likelihood: f64,
    pub log_likelihood_error: f64,
    pub skews: Skews,
}

impl Member {
    /// E ε, E ε′ and E ε″ for a signal of this mean and variance, and the part of E ε′ from a₅ and a₆.
    #[inline]
    fn expectations(&self, mean: f64, variance: f64) -> [f64; 4] {
        /// √3!, √4!, √5! and √6!.
        const NORMS: [f64; 4] = [
            2.449489742783178,
            4.898979485566356,
            10.954451150103322,
            26.832815729997478,
        ];
        // The expectations of the monic polynomials Heₗ.
        let mut moments = [1.0, mean, 0.0, 0.0, 0.0, 0.0, 0.0];
        for l in 2..7 {
            moments[l] = mean * moments[l - 1] + (l - 1) as f64 * (variance - 1.0) * moments[l - 2];
        }
        let mut sums = [0.0; 4];
        for l in 3..7 {
            let (a, degree) = (self.coefficients[l - 3] * NORMS[l - 3].recip(), l as f64);
            sums[0] += a * moments[l];
            sums[1] += a * degree * moments[l - 1];
            sums[2] += a * degree * (degree - 1.0) * moments[l - 2];
            sums[3] += if l > 4 {
                (a * degree * moments[l - 1]).abs()
            } else {
                0.0
            };
        }
        sums
    }
}

impl Retired {
    /// Whether no approximate factor has ever retired.
    pub(crate) fn is_empty(&self) -> bool {
        self.count == 0.0
    }

    /// The work of following the members for one row, in roughly nanoseconds.
    pub(crate) fn cost(&self) -> u64 {
        (self.members.len() * (40 + self.reference.len().pow(2) / 2)) as u64
    }

    /// Finds the far terms of the sites from the row at `first` on, which have just joined the span.
    pub(crate) fn meet(&self, nodes: &mut [Node], first: usize, covariances: &Covariances) {
        let n = covariances.states;
        let earlier = nodes[..first]
            .iter()
            .flat_map(Node::approximate_sites)
            .count();
        let starts = covariances.with_start.chunks_exact(n).skip(earlier);
        for (site, with_start) in sites_mut(&mut nodes[first..]).zip(starts) {
            let (own, share) = (&site.factor.coefficients[3..], &mut site.share);
            (share.far_term, share.far_error, share.far_coupling) = (0.0, 0.0, 0.0);
            let mut noise = 0.0;
            for (member, rho) in self.members.iter().zip(combine(&self.slopes, with_start)) {
                let rho = rho.clamp(-1.0, 1.0);
                let terms = (0..4)
                    .rev()
                    .fold(0.0, |sum, l| sum * rho + member.coefficients[l] * own[l]);
                let term = terms * rho.powi(3);
                share.far_term += member.weight * term;
                share.far_coupling += member.weight * member.strength * rho * rho;
                noise += member.weight * (member.weight - 1.0) * term * term;
            }
            share.far_error = (noise.sqrt() + share.far_term.abs() * share.far_coupling).min(1.0);
            share.far_term /= 1.0 + (2.0 * share.far_term).powi(4);
        }
    }

    /// Adds to `correction` what the stale factors do to the law `last`, at the end of a span from `start`.
    pub(crate) fn correct(
        &self,
        (start, last): (&Marginal, &Marginal),
        covariances: &Covariances,
        far_coupling: f64,
        correction: &mut Correction,
    ) -> Influence {
        let (n, count) = (start.mean.len(), self.members.len());
        let (means, variances) = self.moments(start);
        let cross = product(&covariances.across(), &self.slopes, n, count);
        let mut influence = Influence {
            log_likelihood: 0.0,
            log_likelihood_error: 0.0,
            skews: Skews::default(),
        };
        if count == 0 {
            return influence;
        }
        // For each member: its pull, its curvature, the size of what they omit, and its sampling variance.
        let (mut fields, mut noise) = (Vec::with_capacity(count), 0.0);
        for (member, (&mean, &variance)) in self.members.iter().zip(means.iter().zip(&variances)) {
            let [value, pull, curvature, tail] = member.expectations(mean, variance);
            let (weight, spread) = (member.weight, member.weight * (member.weight - 1.0));
            let size =
                member.size + 2.0 * TRIPLE_BOUND * member.strength * far_coupling.powi(2) + tail;
            fields.push([
                weight * pull,
                weight * curvature,
                weight * size,
                spread * pull * pull,
                weight * member.doubt,
            ]);
            influence.log_likelihood += weight * value;
            influence.log_likelihood_error += SECOND_ORDER_SHARE * weight * value.abs();
            noise += spread * value * value;
        }
        influence.log_likelihood_error += noise.sqrt();
        let (mut bent, mut first_order, mut feedback) =
            (Vec::with_capacity(cross.len()), Vec::new(), 0.0_f64);
        for (i, row) in cross.chunks_exact(count).enumerate() {
            let mut sums = [0.0; 6];
            for (&c, [pull, curvature, size, noise, doubt]) in row.iter().zip(&fields) {
                let terms = [
                    c * pull,
                    (c * pull).abs(),
                    c * c * curvature.abs(),
                    c.abs() * size,
                    c * c * noise,
                    c.abs() * doubt,
                ];
                (0..6).for_each(|k| sums[k] += terms[k]);
            }
            bent.extend(row.iter().zip(&fields).map(|(c, field)| c * field[1]));
            correction.mean[i] += sums[0];
            correction.errors[i] += sums[3] + 2.0 * sums[4].sqrt();
            correction.doubts[i] += sums[5];
            first_order.push(sums[1]);
            feedback = feedback.max(sums[2] / last.sd(i).powi(2).max(f64::MIN_POSITIVE));
        }
        // A change in precision feeds back on the shift that caused it.
        add_scaled(
            &mut correction.errors,
            SECOND_ORDER_SHARE + feedback,
            &first_order,
        );
        add_scaled(
            &mut correction.covariance,
            1.0,
            &symmetric_product(&bent, &cross, n),
        );
        let weighted = |member: &Member| [0, 1].map(|l| member.weight * member.coefficients[l]);
        influence.skews = Skews {
            coefficients: self.members.iter().flat_map(weighted).collect(),
            degrees: 2,
            cross,
        };
        influence
    }

    /// How far the members' own corrections could move a mean at the end of a span, in sds.
    pub(crate) fn reach(
        &self,
        end: &Marginal,
        covariances: &Covariances,
        far_coupling: f64,
    ) -> f64 {
        let (n, count) = (end.mean.len(), self.members.len());
        let cross = product(&covariances.across(), &self.slopes, n, count);
        let size = |it: &Member| {
            it.weight
                * (it.size + it.doubt + 2.0 * TRIPLE_BOUND * it.strength * far_coupling.powi(2))
        };
        let reach = |(i, row): (usize, &[f64])| {
            let sum: f64 = row
                .iter()
                .zip(&self.members)
                .map(|(c, it)| c.abs() * size(it))
                .sum();
            sum / end.sd(i)
        };
        let reaches = cross.chunks_exact(count.max(1)).enumerate().map(reach);
        reaches.filter(|it| it.is_finite()).fold(0.0, f64::max)
    }

    /// These members and the sites of `nodes`, which lead from the law `start` to the law `end`. If
    /// `may_go_stale`, later rows have yet to move those sites.
    pub(crate) fn joined(
        &self,
        (start, end): (&Marginal, &Marginal),
        (nodes, covariances): (&[Node], &Covariances),
        may_go_stale: bool,
    ) -> Result<Self> {
        let n = start.mean.len();
        let (means, variances) = self.moments(start);
        let mut members = self.members.clone();
        for (member, (mean, variance)) in members.iter_mut().zip(means.into_iter().zip(variances)) {
            (member.offset, member.residual) = (mean, variance);
        }
        let mut next = Self {
            members: Vec::new(),
            slopes: Vec::new(),
            reference: end.mean.clone(),
            ..*self
        };
        let mut cross = transposed(
            &product(&covariances.across(), &self.slopes, n, members.len()),
            n,
        );
        let fresh = transposed(&covariances.with_signals(), n);
        let sites = nodes
            .iter()
            .flat_map(|node| node.approximate_sites().map(move |site| (node, site)));
        let mut terms = vec![0.0; members.len()];
        for ((node, site), fresh) in sites.zip(fresh.chunks_exact(n)) {
            let (factor, share) = (&site.factor, &site.share);
            next.count += 1.0;
            next.settled += share.term + share.far_term;
            next.settled_error += share.term_error + share.far_error;
            if factor.sd > 0.0 && site.variance > 0.0 {
                let ratio = site.variance.sqrt() / factor.sd;
                cross.extend(fresh.iter().map(|c| c * ratio));
                terms.push(share.term.abs() + share.far_term.abs());
                members.push(Member {
                    offset: (dot(&site.weights, node.mean()) - factor.anchor) / factor.sd,
                    residual: ratio * ratio,
                    coefficients: std::array::from_fn(|l| factor.coefficients[l + 3]),
                    strength: factor.strength(),
                    size: share.size,
                    doubt: factor.doubt + f64::from(factor.is_unmatched),
                    serial: next.count,
                    weight: 1.0,
                });
            }
        }
        let factor = Cholesky::of_covariance(&end.covariance, n)?.truncated(&end.covariance);
        let slopes = transposed(&factor.solve(&transposed(&cross, members.len())), n);
        let rows = slopes.chunks_exact(n).zip(cross.chunks_exact(n));
        let mut kept = Vec::with_capacity(slopes.len());
        for ((mut member, term), (slopes, cross)) in members.into_iter().zip(terms).zip(rows) {
            let explained = dot(slopes, cross);
            if may_go_stale {
                // Its terms are of the third power of a correlation, of which this share may yet vanish.
                next.settled_error += term * (3.0 * explained).min(1.0);
            }
            if explained < FORGOTTEN {
                let [value, ..] = member.expectations(member.offset, member.residual);
                next.settled += f64::from(may_go_stale) * member.weight * value;
            } else if let Some(weight) = sample_weight(member.serial, next.count) {
                (member.residual, member.weight) = ((member.residual - explained).max(0.0), weight);
                next.members.push(member);
                kept.extend_from_slice(slopes);
            }
        }
        next.slopes = transposed(&kept, next.members.len());
        Ok(next)
    }

    /// Every number, for a saved belief: the totals, the reference, the slopes, then the members.
    pub(crate) fn to_numbers(&self) -> Vec<f64> {
        let mut numbers = vec![self.count, self.settled, self.settled_error];
        numbers.extend(self.reference.iter().chain(&self.slopes));
        for it in &self.members {
            numbers.extend([
                it.offset,
                it.residual,
                it.strength,
                it.size,
                it.doubt,
                it.serial,
                it.weight,
            ]);
            numbers.extend(it.coefficients);
        }
        numbers
    }

    pub(crate) fn from_numbers(numbers: &[f64], n: usize) -> Option<Self> {
        let (&[count, settled, settled_error], rest) = numbers.split_first_chunk()?;
        let (reference, rest) = rest.split_at_checked(n)?;
        let size = rest.len() / (n + MEMBER_FIELDS);
        let (slopes, rest) = rest.split_at(n * size);
        let (members, left) = rest.as_chunks::<MEMBER_FIELDS>();
        let member = |&[
            offset,
            residual,
            strength,
            size,
            doubt,
            serial,
            weight,
            ref coefficients @ ..,
        ]: &[f64; MEMBER_FIELDS]| Member {
            offset,
            residual,
            coefficients: *coefficients,
            strength,
            size,
            doubt,
            serial,
            weight,
        };
        (left.is_empty() && members.len() == size).then(|| Self {
            members: members.iter().map(member).collect(),
            slopes: slopes.to_vec(),
            reference: reference.to_vec(),
            count,
            settled,
            settled_error,
        })
    }

    /// The mean and variance of each member's signal, where the span's first state has the law `start`.
    fn moments(&self, start: &Marginal) -> (Vec<f64>, Vec<f64>) {
        let (n, count) = (start.mean.len(), self.members.len());
        let mut means: Vec<f64> = self.members.iter().map(|it| it.offset).collect();
        let mut variances: Vec<f64> = self.members.iter().map(|it| it.residual).collect();
        let spread = product(&start.covariance, &self.slopes, n, count);
        let rows = self
            .slopes
            .chunks_exact(count.max(1))
            .zip(spread.chunks_exact(count.max(1)));
        for (i, (slopes, spread)) in rows.enumerate() {
            add_scaled(&mut means, start.mean[i] - self.reference[i], slopes);
            for ((variance, slope), spread) in variances.iter_mut().zip(slopes).zip(spread) {
                *variance += slope * spread;
            }
        }
        (means, variances)
    }
}

/// The weight of the site numbered `serial` once `count` have retired, if it is still in the sample.
///
/// The latest sites are the most correlated with the state, and the first have gone the most stale. The
/// sample depends on the numbers alone, so a likelihood stays smooth in the model's parameters.
fn sample_weight(serial: f64, count: f64) -> Option<f64> {
    /// Its multiples are spread evenly, and keep time with no season.
    const GOLDEN_RATIO: f64 = 0.618_033_988_749_895;
    let density = SAMPLE / (1.0 + 3.0 * (2.0 * count / SAMPLE).ln().max(0.0));
    let chance = (density / serial + density / (count - serial + 1.0)).min(1.0);
    ((serial * GOLDEN_RATIO).fract() < chance).then(|| chance.recip())
}

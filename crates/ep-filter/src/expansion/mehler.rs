//! The pair and triple terms of E Π(1 + εₘ(zₘ)), for correlated standard normals z.
//!
//! With εₘ = Σ aₘₗ hₗ in orthonormal Hermite polynomials from degree 3, single terms vanish, and Mehler's
//! formula and its extension to three variables give
//!
//! ```text
//! P = Σ_{m<n}   Σ_l     a_ml a_nl ρ_mn^l
//! T = Σ_{a<b<c} Σ_{ijk} a_{a,i+k} a_{b,i+j} a_{c,j+k} √((i+k)! (i+j)! (j+k)!) / (i! j! k!) ρ_ab^i ρ_bc^j ρ_ac^k
//! ```
//!
//! A shift of zₘ turns aₘₗ hₗ into √l aₘₗ hₗ₋₁. By Stein's lemma, the derivatives in those shifts correct
//! the mean and the variance of anything that is jointly Gaussian with the z.

use std::sync::LazyLock;

use crate::site::{Coefficients, DEGREE, strength};

/// The highest degree in a triple term.
const TRIPLE_DEGREE: usize = 6;
/// Each site forms triples with at most so many later ones. What that leaves out is in the sizes.
const NEIGHBOURS: usize = 24;
/// Triples are summed so many at a time, which the compiler turns into vectors.
const LANES: usize = 8;
/// The leading triple term of a site's pull is 3√6 a₃ a₃ a₃ ρ_ab ρ_bc² ρ_ac, and |ρ_ab ρ_ac| is at most
/// the mean of their squares. So half of 3√6 bounds it by sums over pairs.
pub(super) const TRIPLE_BOUND: f64 = 3.7;

/// The powers i, j and k of a triple term, and its constant.
static TRIPLE_TERMS: LazyLock<Vec<([usize; 3], f64)>> = LazyLock::new(|| {
    let factorial = |l: usize| (1..=l).product::<usize>() as f64;
    let range = || 0..=TRIPLE_DEGREE;
    let powers = range().flat_map(|i| range().flat_map(move |j| range().map(move |k| [i, j, k])));
    let term = |[i, j, k]: [usize; 3]| {
        let degrees = [i + k, i + j, j + k];
        // Degree 2 is left by the shift of one site.
        let is_used = degrees.iter().all(|it| (2..=TRIPLE_DEGREE).contains(it))
            && degrees.iter().filter(|&&it| it == 2).count() <= 1;
        let root = degrees.map(factorial).iter().product::<f64>().sqrt();
        is_used.then(|| {
            (
                [i, j, k],
                root / (factorial(i) * factorial(j) * factorial(k)),
            )
        })
    };
    powers.filter_map(term).collect()
});

/// The corrections that a set of sites gives.
#[derive(Clone, Debug, Default)]
pub(crate) struct Terms {
    /// Each site's pairs and triples with later sites.
    pub log_likelihood: Vec<f64>,
    /// The sum of the magnitudes of those pair terms.
    pub pair_sizes: Vec<f64>,
    /// An estimate of what the log-likelihood terms leave out.
    pub errors: Vec<f64>,
    /// The derivative of P + T in each site's shift.
    pub pulls: Vec<f64>,
    /// A bound on the pair and the leading triple terms of each pull. They are of one order and largely
    /// cancel, so this is a safe error for the mean with or without them.
    pub sizes: Vec<f64>,
    /// The second derivatives of P in the shifts.
    pub curvature: Vec<f64>,
    pub triples: usize,
}

impl Terms {
    /// `correlations` is square with a zero diagonal. `far` is each site's Σ strength·ρ² over sites that
    /// are not listed. Triples whose leading term is below `threshold` are left out.
    pub(crate) fn new(
        sites: &[Coefficients],
        correlations: &[f64],
        far: &[f64],
        threshold: f64,
    ) -> Self {
        let count = sites.len();
        let mut terms = Self {
            log_likelihood: vec![0.0; count],
            pair_sizes: vec![0.0; count],
            errors: vec![0.0; count],
            pulls: vec![0.0; count],
            sizes: vec![0.0; count],
            curvature: vec![0.0; count * count],
            triples: 0,
        };
        if count == 0 {
            return terms;
        }
        let strengths: Vec<f64> = sites.iter().map(strength).collect();
        let shifted: Vec<Coefficients> = sites.iter().map(shift).collect();
        let expansion = Sites {
            coefficients: sites,
            shifted: &shifted,
            strengths: &strengths,
            correlations,
        };
        numerics::dispatch!(_simd => {
            terms.add_pairs(&expansion, far);
            terms.add_triples(&expansion, threshold);
        });
        terms
    }

    #[inline(always)]
    fn add_pairs(&mut self, sites: &Sites<'_>, far: &[f64]) {
        let count = far.len();
        // For each degree, Σ a ρˡ over the other sites, the same in magnitude, and the shifted a.
        let (mut sums, mut sizes) = (
            vec![0.0; (DEGREE + 1) * count],
            vec![0.0; (DEGREE + 1) * count],
        );
        let by_degree = crate::matrix::transposed(sites.shifted.as_flattened(), count);
        let mut powers = vec![0.0; count];
        for m in (0..count).rev() {
            let (own, correlations) = (
                &sites.coefficients[m],
                &sites.correlations[m * count..][..count],
            );
            // Only later sites have been added so far.
            for l in 3..=DEGREE {
                self.log_likelihood[m] += own[l] * sums[l * count + m];
                let size = own[l].abs() * sizes[l * count + m];
                self.pair_sizes[m] += size;
                // The last two degrees stand for the rest of the series.
                self.errors[m] += if l + 2 > DEGREE { size } else { 0.0 };
            }
            powers.copy_from_slice(correlations);
            let curvature = &mut self.curvature[m * count..][..count];
            for l in 2..=DEGREE {
                let size = if l == 2 {
                    sites.strengths[m]
                } else {
                    own[l].abs()
                };
                let (weight, shifted) = (own[l], sites.shifted[m][l]);
                let (sums, sizes) = (
                    &mut sums[l * count..][..count],
                    &mut sizes[l * count..][..count],
                );
                let others = &by_degree[l * count..][..count];
                let powers = &mut powers[..count];
                for n in 0..count {
                    let power = powers[n] * correlations[n];
                    powers[n] = power;
                    sums[n] += weight * power;
                    sizes[n] += size * power.abs();
                    curvature[n] += shifted * others[n] * power;
                }
            }
        }
        let couplings: Vec<f64> = (0..count).map(|m| sizes[2 * count + m] + far[m]).collect();
        for (b, correlations) in sites.correlations.chunks_exact(count).enumerate() {
            let (strength, coupling) = (sites.strengths[b], couplings[b]);
            for ((size, rho), own) in self.sizes.iter_mut().zip(correlations).zip(sites.strengths) {
                *size += strength * rho * rho * (coupling - own * rho * rho);
            }
        }
        for m in 0..count {
            let (once, twice) = (&sites.shifted[m], shift(&sites.shifted[m]));
            let last = (DEGREE as f64).sqrt()
                * sites.coefficients[m][DEGREE].abs()
                * sizes[DEGREE * count + m];
            let pairs: f64 = (3..DEGREE)
                .map(|l| once[l].abs() * sizes[l * count + m])
                .sum();
            let triples = TRIPLE_BOUND
                * sites.strengths[m]
                * (self.sizes[m].max(0.0) + far[m] * couplings[m]);
            self.sizes[m] = pairs + last + triples;
            self.curvature[m * (count + 1)] =
                (3..DEGREE).map(|l| twice[l] * sums[l * count + m]).sum();
            // Each further site multiplies a term by about the coupling.
            self.errors[m] += self.pair_sizes[m] * couplings[m].min(1.0);
        }
    }

    /// Adds the triples, and the pairs' pulls on the same links: pairs alone would make the mean worse.
    #[inline(always)]
    fn add_triples(&mut self, sites: &Sites<'_>, threshold: f64) {
        let count = sites.strengths.len();
        let (mut links, mut batch) = (Vec::new(), Vec::new());
        let largest = sites
            .strengths
            .iter()
            .fold(0.0, |largest, &it| it.max(largest));
        for a in 0..count {
            let correlations = &sites.correlations[a * count..][..count];
            links.clear();
            links.extend((a + 1..count).map(|b| (b, sites.strengths[b] * correlations[b].powi(2))));
            let mut cut = threshold / (sites.strengths[a] * largest);
            links.retain(|link| link.1 > cut);
            if links.len() > NEIGHBOURS {
                cut = links
                    .select_nth_unstable_by(NEIGHBOURS, |x, y| y.1.total_cmp(&x.1))
                    .1
                    .1;
                links.truncate(NEIGHBOURS);
            }
            for (b, weight) in &mut links {
                *weight = taper(*weight, cut);
                let mut power = *weight * correlations[*b].powi(2);
                for l in 3..DEGREE {
                    power *= correlations[*b];
                    self.pulls[a] += power * sites.shifted[a][l] * sites.coefficients[*b][l];
                    self.pulls[*b] += power * sites.coefficients[a][l] * sites.shifted[*b][l];
                }
            }
            batch.clear();
            for (place, &(b, first)) in links.iter().enumerate() {
                for &(c, second) in &links[..place] {
                    let [ab, bc, ac] = [
                        correlations[b],
                        sites.correlations[b * count + c],
                        correlations[c],
                    ];
                    let leading = sites.strengths[a]
                        * sites.strengths[b]
                        * sites.strengths[c]
                        * ((ab * bc * ac).abs() * ab.abs().max(bc.abs()).max(ac.abs())
                            + (ab * ac).powi(2).abs() * (ab * ac).abs());
                    if leading > threshold {
                        batch.push((b, c, first * second * taper(leading, threshold)));
                    }
                }
            }
            self.triples += batch.len();
            let mut sum = 0.0;
            for triples in batch.chunks(LANES) {
                sum += self.add_lanes(sites, a, triples);
            }
            self.log_likelihood[a] += sum;
            self.errors[a] += sum.abs();
        }
    }

    #[inline(always)]
    fn add_lanes(&mut self, sites: &Sites<'_>, a: usize, triples: &[(usize, usize, f64)]) -> f64 {
        type Table = [[f64; LANES]; TRIPLE_DEGREE + 1];
        let count = sites.strengths.len();
        let blank: Table = [[0.0; LANES]; TRIPLE_DEGREE + 1];
        let (mut powers, mut plain, mut shifted) = ([blank; 3], [blank; 2], [blank; 2]);
        for (lane, &(b, c, weight)) in triples.iter().enumerate() {
            for (side, (from, to)) in [(a, b), (b, c), (a, c)].into_iter().enumerate() {
                powers[side][0][lane] = if side == 0 { weight } else { 1.0 };
                powers[side][TRIPLE_DEGREE][lane] = sites.correlations[from * count + to];
            }
            for (side, site) in [b, c].into_iter().enumerate() {
                for l in 2..=TRIPLE_DEGREE {
                    plain[side][l][lane] = sites.coefficients[site][l];
                    shifted[side][l][lane] = sites.shifted[site][l];
                }
            }
        }
        for table in &mut powers {
            let correlations = table[TRIPLE_DEGREE];
            for l in 1..=TRIPLE_DEGREE {
                table[l] = std::array::from_fn(|lane| table[l - 1][lane] * correlations[lane]);
            }
        }
        let mut sums = [[0.0; LANES]; 4];
        for &([i, j, k], constant) in TRIPLE_TERMS.iter() {
            let (own, own_shifted) = (sites.coefficients[a][i + k], sites.shifted[a][i + k]);
            let (ab, bc, ac) = (powers[0][i], powers[1][j], powers[2][k]);
            let (second, third) = (plain[0][i + j], plain[1][j + k]);
            let (second_shifted, third_shifted) = (shifted[0][i + j], shifted[1][j + k]);
            for lane in 0..LANES {
                let weight = constant * ab[lane] * bc[lane] * ac[lane];
                let others = weight * second[lane] * third[lane];
                sums[0][lane] += own * others;
                sums[1][lane] += own_shifted * others;
                sums[2][lane] += weight * own * second_shifted[lane] * third[lane];
                sums[3][lane] += weight * own * second[lane] * third_shifted[lane];
            }
        }
        for (lane, &(b, c, _)) in triples.iter().enumerate() {
            self.pulls[a] += sums[1][lane];
            self.pulls[b] += sums[2][lane];
            self.pulls[c] += sums[3][lane];
        }
        sums[0].iter().sum()
    }
}

struct Sites<'a> {
    coefficients: &'a [Coefficients],
    shifted: &'a [Coefficients],
    strengths: &'a [f64],
    correlations: &'a [f64],
}

/// The coefficients of a series' derivative.
#[inline(always)]
fn shift(series: &Coefficients) -> Coefficients {
    std::array::from_fn(|l| {
        series
            .get(l + 1)
            .map_or(0.0, |a| a * ((l + 1) as f64).sqrt())
    })
}

/// Rises from 0 at `cut` to 1 a little above, so that the sums are continuous in a model's parameters.
#[inline(always)]
fn taper(value: f64, cut: f64) -> f64 {
    (2.0 * (value / cut - 1.0)).clamp(0.0, 1.0)
}

#[cfg(test)]
mod tests {
    use hermite_poly::{GaussHermite, NormalisedProbabilists};
    use rand::{RngExt, SeedableRng};
    use state_space::Generator;

    use super::*;

    /// E Π(1 + εₘ(zₘ + shiftₘ)) less its single terms, by a product rule that is exact for it.
    fn by_quadrature(
        sites: &[Coefficients],
        root: &[[f64; 3]; 3],
        shifts: [f64; 3],
        with_triples: bool,
    ) -> f64 {
        let rule = GaussHermite::new(16).unwrap();
        let points: Vec<(f64, f64)> = rule.for_normal(0.0, 1.0).collect();
        let mut sum = 0.0;
        for at in 0..points.len().pow(3) {
            let chosen = [at % 16, at / 16 % 16, at / 256].map(|index| points[index]);
            let [a, b, c]: [f64; 3] = std::array::from_fn(|m| {
                let z = (0..3).map(|k| root[m][k] * chosen[k].0).sum::<f64>() + shifts[m];
                NormalisedProbabilists::values(z)
                    .zip(sites[m])
                    .map(|(h, a)| h * a)
                    .sum()
            });
            let weight: f64 = chosen.iter().map(|point| point.1).product();
            sum += weight * (a * b + b * c + a * c + f64::from(with_triples) * a * b * c);
        }
        sum
    }

    #[test]
    fn terms_and_their_derivatives_match_quadrature() {
        let mut rng = Generator::seed_from_u64(1);
        for _ in 0..5 {
            let mut draw = || rng.random_range(-1.0..1.0);
            let sites: Vec<Coefficients> = (0..3)
                .map(|_| std::array::from_fn(|l| f64::from((3..=6).contains(&l)) * 0.2 * draw()))
                .collect();
            let root: [[f64; 3]; 3] = std::array::from_fn(|_| {
                let row: [f64; 3] = std::array::from_fn(|_| draw());
                row.map(|it| it / row.iter().map(|x| x * x).sum::<f64>().sqrt())
            });
            let correlation = |at: usize| match at % 4 {
                0 => 0.0,
                _ => (0..3).map(|k| root[at / 3][k] * root[at % 3][k]).sum(),
            };
            let correlations: Vec<f64> = (0..9).map(correlation).collect();
            let terms = Terms::new(&sites, &correlations, &[0.0; 3], 1e-300);
            let exact = |shifts, with_triples| by_quadrature(&sites, &root, shifts, with_triples);
            let total: f64 = terms.log_likelihood.iter().sum();
            assert!((total - exact([0.0; 3], true)).abs() < 1e-10);
            let step = |m: usize, size: f64| -> [f64; 3] {
                std::array::from_fn(|k| f64::from(k == m) * size)
            };
            for m in 0..3 {
                let pull = (exact(step(m, 1e-4), true) - exact(step(m, -1e-4), true)) / 2e-4;
                assert!(
                    (terms.pulls[m] - pull).abs() < 1e-6,
                    "{} for {pull}",
                    terms.pulls[m]
                );
                for n in 0..3 {
                    let corner = |first: f64, second: f64| {
                        let (first, second) = (step(m, first), step(n, second));
                        exact(std::array::from_fn(|k| first[k] + second[k]), false)
                    };
                    let h = 2e-4;
                    let curvature = (corner(h, h) - corner(h, -h) - corner(-h, h) + corner(-h, -h))
                        / (4.0 * h * h);
                    assert!((terms.curvature[m * 3 + n] - curvature).abs() < 1e-5);
                }
            }
        }
    }
}

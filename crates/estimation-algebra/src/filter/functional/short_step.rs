//! The passage over a short time, from its Taylor series.
//!
//! Weighting each path by exp(λ·y) leaves the state Gaussian. From x, the weighted density of x′ is
//! exp(½ xᵀΓx) N(x′; Φx, Σ). With Λ = 2 Σ λᵢQᵢ, and 1 for the first element of x,
//!
//! Φ′ = (F + ΣΛ) Φ,  Σ′ = FΣ + ΣFᵀ + W + ΣΛΣ,  Γ′ = ΦᵀΛΦ + tr(ΛΣ) e₀e₀ᵀ.

use nalgebra::DMatrix;
use state_space::{ErrorKind, Result};

use super::exponent::{Exponent, Series};
use super::passage::Passage;
use super::system::Coefficients;
use crate::filter::start::square_root;

/// A matrix for each term of a series in λ.
type Matrices = Vec<DMatrix<f64>>;

/// The coefficients of Φ, Σ and Γ for each power of the time, which is counted in `unit`s.
#[derive(Clone, Debug)]
pub(super) struct ShortStep {
    pub unit: f64,
    powers: Vec<[Matrices; 3]>,
}

/// The powers of the time that are needed. Each order of λ may start 2n powers after the last, as noise
/// runs down a chain of n integrators and back, and then takes 20 to settle.
pub(super) fn power_count(gaussians: usize, order: usize) -> usize {
    (2 * gaussians + 1) * (order + 1) + 20
}

impl ShortStep {
    pub(crate) fn new(series: &Series, coefficients: &Coefficients, unit: f64) -> Self {
        let side = coefficients.drift.nrows();
        let zero: Matrices = vec![DMatrix::zeros(side, side); series.terms()];
        let drift = &coefficients.drift * unit;
        let forms: Matrices = (coefficients.forms.iter().map(|it| it * (2.0 * unit))).collect();
        let weigh = |matrices: &Matrices| {
            let mut weighed = zero.clone();
            for &(i, j, k) in series.products.iter().filter(|it| it.1 <= forms.len()) {
                weighed[k].gemm(1.0, &forms[j - 1], &matrices[i], 1.0);
            }
            weighed
        };
        let mut powers = vec![[zero.clone(), zero.clone(), zero.clone()]];
        powers[0][0][0].fill_with_identity();
        let mut weighed = Vec::new();
        for power in 1..power_count(side - 1, series.monomials.degree()) {
            let [map, spread, _] = &powers[power - 1];
            let latest = [weigh(map), weigh(spread)];
            let moved = spread.iter().map(|it| &drift * it);
            let mut next: [Matrices; 3] = [
                map.iter().map(|it| &drift * it).collect(),
                moved.map(|it| it.transpose() + it).collect(),
                zero.clone(),
            ];
            if power == 1 {
                next[1][0] += &coefficients.noise * unit;
            }
            for (exponent, product) in next[2].iter_mut().zip(&latest[1]) {
                exponent[(0, 0)] = product.trace();
            }
            weighed.push(latest);
            for ([map, spread, _], [on_map, on_spread]) in powers.iter().zip(weighed.iter().rev()) {
                for &(i, j, k) in &series.products {
                    next[0][k].gemm(1.0, &spread[i], &on_map[j], 1.0);
                    next[1][k].gemm(1.0, &spread[i], &on_spread[j], 1.0);
                    next[2][k].gemm_tr(1.0, &map[i], &on_map[j], 1.0);
                }
            }
            next.iter_mut().flatten().for_each(|it| *it /= power as f64);
            powers.push(next);
        }
        let is_zero = |power: &mut [Matrices; 3]| power.iter().all(|part| *part == zero);
        while powers.pop_if(is_zero).is_some() {}
        Self { unit, powers }
    }

    /// The passage over `time`, in which the drift must move the state by a small share only.
    pub(crate) fn passage(&self, series: &Series, time: f64) -> Result<Passage, ErrorKind> {
        let (ratio, mut sums) = (time / self.unit, self.powers[self.powers.len() - 1].clone());
        for power in self.powers.iter().rev().skip(1) {
            for (sum, own) in sums.iter_mut().flatten().zip(power.iter().flatten()) {
                let pairs = sum.as_mut_slice().iter_mut().zip(own.as_slice());
                pairs.for_each(|(sum, own)| *sum = *sum * ratio + own);
            }
        }
        if !(sums.iter().flatten().flatten()).all(|value| value.is_finite()) {
            return Err(ErrorKind::Explodes);
        }
        in_terms_of_noises(series, &sums)
    }
}

/// Divides the weighted density by the plain one, N(x′; Φ₀x, Σ₀), and writes x′ as Φ₀x + Lη.
///
/// With D = L⁻¹(Σ − Σ₀)L⁻ᵀ and e = η − L⁻¹(Φ − Φ₀)x, twice the logarithm of the ratio is
/// xᵀΓx + ηᵀη − eᵀ(I + D)⁻¹e − log det(I + D).
fn in_terms_of_noises(
    series: &Series,
    [map, spread, gain]: &[Matrices; 3],
) -> Result<Passage, ErrorKind> {
    let side = map[0].nrows();
    let (n, width) = (side - 1, 2 * side - 1);
    let plain = spread[0].view((1, 1), (n, n)).clone_owned();
    let quantity = "the noise that the diffusion gathers between the rows";
    let root = square_root(plain.as_slice(), n, quantity)?;
    // The weight moves the state only where the noise does, so an inverse on L's range is enough.
    let mut inverse = DMatrix::<f64>::zeros(n, side);
    for (noise, &state) in root.pivots.iter().enumerate() {
        let loadings = &root.factor[state * n..][..=noise];
        inverse[(noise, 1 + state)] = 1.0;
        for mut column in inverse.column_iter_mut() {
            let earlier: f64 = (0..noise).map(|at| loadings[at] * column[at]).sum();
            column[noise] = (column[noise] - earlier) / loadings[noise];
        }
    }

    // Averaging over n more variables, with squares −D and products e, gives the last two parts.
    let mut exponent = Exponent::default();
    exponent.reset(series, width + n);
    (0..n).for_each(|at| set_pair(&mut exponent, 0, (width + at, side + at), 1.0));
    for term in 1..series.terms() {
        let shift = &inverse * &map[term];
        let excess = &inverse * &spread[term] * inverse.transpose();
        for i in 0..n {
            (0..side).for_each(|j| set_pair(&mut exponent, term, (width + i, j), -shift[(i, j)]));
            (0..=i).for_each(|j| {
                set_pair(&mut exponent, term, (width + i, width + j), -excess[(i, j)])
            });
        }
    }
    let mut scratch = Vec::new();
    (0..n).for_each(|_| exponent.average_last(series, -1.0, &mut scratch));
    for (term, gain) in gain.iter().enumerate() {
        for i in 0..width {
            for (j, value) in exponent.row_mut(term, i).iter_mut().enumerate() {
                *value = match term {
                    0 => 0.0,
                    _ => gain.get((i, j)).unwrap_or(&0.0) - *value,
                };
            }
        }
    }
    let row = |state: usize| {
        let moved = (0..side).map(move |at| map[0][(1 + state, at)]);
        moved.chain(root.factor[state * n..][..n].iter().copied())
    };
    Ok(Passage {
        map: (0..n).flat_map(row).collect(),
        exponent,
    })
}

fn set_pair(exponent: &mut Exponent, term: usize, (i, j): (usize, usize), value: f64) {
    exponent.row_mut(term, i)[j] = value;
    exponent.row_mut(term, j)[i] = value;
}

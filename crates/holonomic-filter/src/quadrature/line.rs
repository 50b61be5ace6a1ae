//! The integrand along one variable: its logarithm, and where its peaks can be.

use numerics::polynomial::{derivative, real_roots};

use super::rounded::{plus, times, value_near};

/// A density in floating point. `P` holds a polynomial.
#[derive(Clone, Debug)]
pub(super) struct Density<P> {
    /// The degrees of freedom of a Student law; `None` for a normal one.
    pub freedom: Option<f64>,
    /// Whether the square root of the precision is a factor.
    pub is_normalised: bool,
    pub residual: [P; 2],
    pub precision: [P; 2],
}

impl<P> Density<P> {
    pub(crate) fn map<Q>(&self, convert: impl Fn(&P) -> Q) -> Density<Q> {
        let (residual, precision) = (
            self.residual.each_ref().map(&convert),
            self.precision.each_ref().map(&convert),
        );
        Density {
            freedom: self.freedom,
            is_normalised: self.is_normalised,
            residual,
            precision,
        }
    }
}

pub(super) struct Line {
    densities: Vec<Density<Vec<f64>>>,
    /// The mean and the precision of the prior, if it is a law of this variable.
    prior: Option<(f64, f64)>,
    /// The logarithms of the factors that are constant along the line.
    level: f64,
}

impl Line {
    pub(crate) fn new(mut densities: Vec<Density<Vec<f64>>>, prior: Option<(f64, f64)>) -> Self {
        let mut level = 0.0;
        for density in &mut densities {
            if let [[top], [bottom]] = density.precision.each_ref().map(Vec::as_slice) {
                let precision = top / bottom;
                level += if density.is_normalised {
                    0.5 * precision.ln()
                } else {
                    0.0
                };
                (density.precision, density.is_normalised) = ([vec![precision], vec![1.0]], false);
            }
        }
        Self {
            densities,
            prior,
            level,
        }
    }

    /// The logarithm of the integrand at `origin + offset`, without its normalising constants.
    #[inline]
    pub(crate) fn height(&self, origin: f64, offset: f64) -> f64 {
        let quotient = |[top, bottom]: &[Vec<f64>; 2]| {
            value_near(top, origin, offset) / value_near(bottom, origin, offset)
        };
        let mut total = self.level;
        if let Some((mean, precision)) = self.prior {
            total -= 0.5 * precision * ((origin - mean) + offset).powi(2);
        }
        for density in &self.densities {
            let precision = quotient(&density.precision);
            let square = quotient(&density.residual).powi(2) * precision;
            total -= density.freedom.map_or(0.5 * square, |freedom| {
                0.5 * (freedom + 1.0) * (square / freedom).ln_1p()
            });
            if density.is_normalised {
                total += 0.5 * precision.ln();
            }
        }
        total
    }

    /// Every turning point, ascending. The prior's mean and the residuals' zeros are added, since
    /// they stay well conditioned where the turning points' polynomial does not.
    pub(crate) fn landmarks(&self) -> Vec<f64> {
        let roots = |polynomial: &[f64]| real_roots(polynomial, f64::NEG_INFINITY, f64::INFINITY);
        let mut landmarks = roots(&self.slope_numerator());
        landmarks.extend(self.prior.map(|(mean, _)| mean));
        landmarks.extend(
            self.densities
                .iter()
                .flat_map(|density| roots(&density.residual[0])),
        );
        landmarks.retain(|place| place.is_finite());
        landmarks.sort_by(f64::total_cmp);
        landmarks.dedup();
        landmarks
    }

    /// The numerator of the derivative of [`height`](Self::height).
    fn slope_numerator(&self) -> Vec<f64> {
        let mut sum = (
            self.prior.map_or(Vec::new(), |(mean, precision)| {
                vec![mean * precision, -precision]
            }),
            vec![1.0],
        );
        let mut add = |weight: f64, top: &[f64], bottom: &[f64]| {
            let largest = bottom
                .iter()
                .fold(0.0, |largest: f64, own| largest.max(own.abs()));
            if top.iter().any(|&own| own != 0.0) {
                let bottom = plus(&[], 1.0 / largest, bottom);
                sum = (
                    plus(
                        &times(&sum.0, &bottom),
                        weight / largest,
                        &times(top, &sum.1),
                    ),
                    times(&sum.1, &bottom),
                );
            }
        };
        for Density {
            freedom,
            is_normalised,
            residual,
            precision,
        } in &self.densities
        {
            let [top, bottom] = [0, 1]
                .map(|part| times(&times(&residual[part], &residual[part]), &precision[part]));
            let slope = plus(
                &times(&derivative(&top), &bottom),
                -1.0,
                &times(&top, &derivative(&bottom)),
            );
            match *freedom {
                None => add(-0.5, &slope, &times(&bottom, &bottom)),
                Some(freedom) => add(
                    -0.5 * (freedom + 1.0),
                    &slope,
                    &times(&bottom, &plus(&top, freedom, &bottom)),
                ),
            }
            if *is_normalised {
                add(0.5, &derivative(&precision[0]), &precision[0]);
                add(-0.5, &derivative(&precision[1]), &precision[1]);
            }
        }
        sum.0
    }
}

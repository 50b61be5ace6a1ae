//! The density as a power series in the perturbation, and the recursion that carries every order.

use numerics::normal::LN_SQRT_2PI;

use super::reader::{MAX_DEGREE, Move, Sensor};

/// The density φ(u) Σₖ Σₙ qₖₙ Heₙ(u), where u = (x − `mean`)/`sd` and k is the order.
///
/// `mean` and `sd` are those of the linear model's Kalman filter. Order 0 is the constant 1, and each
/// higher order has mass 0.
#[derive(Clone, Debug)]
pub(super) struct Density {
    pub mean: f64,
    pub sd: f64,
    /// Each order has `width` places, of which order k uses k·`growth` + 1.
    coefficients: Vec<f64>,
    width: usize,
    growth: usize,
}

/// Working space for [`Density::update`].
#[derive(Clone)]
pub(super) struct Scratch {
    rows: Vec<f64>,
    /// The terms of the mass that the last update divided by, and of its logarithm.
    mass: Vec<f64>,
    pub log_mass: Vec<f64>,
}

impl Density {
    /// A point mass at 0, with room for a sensor of this degree.
    pub(crate) fn new(order: usize, degree: usize) -> Self {
        let (growth, width) = (degree + 1, order * (degree + 1) + 3);
        let mut coefficients = vec![0.0; (order + 1) * width];
        coefficients[0] = 1.0;
        Self {
            mean: 0.0,
            sd: 0.0,
            coefficients,
            width,
            growth,
        }
    }

    pub(crate) fn scratch(&self) -> Scratch {
        let terms = vec![0.0; self.orders().len()];
        Scratch {
            rows: vec![0.0; 5 * self.width],
            mass: terms.clone(),
            log_mass: terms,
        }
    }

    /// The Hermite coefficients of each order: at least three.
    #[inline]
    pub(crate) fn orders(&self) -> std::slice::ChunksExact<'_, f64> {
        self.coefficients.chunks_exact(self.width)
    }

    /// A linear step shrinks the n-th coefficient by the n-th power of the correlation across it.
    #[inline]
    pub(crate) fn predict(&mut self, last: &Self, step: Move) {
        let carried = step.slope * last.sd;
        self.mean = step.slope * last.mean + step.offset;
        self.sd = (carried * carried + step.variance).sqrt();
        let correlation = if self.sd > 0.0 {
            carried / self.sd
        } else {
            0.0
        };
        let orders = self
            .coefficients
            .chunks_exact_mut(self.width)
            .zip(last.orders());
        for (new, old) in orders.skip(1) {
            let mut power = 1.0;
            for (new, old) in new.iter_mut().zip(old) {
                *new = if correlation == 0.0 { 0.0 } else { old * power };
                power *= correlation;
            }
        }
    }

    /// Conditions on `value`. The linear model has the sensor's constant term, and the slope `gain`.
    #[inline]
    pub(crate) fn update(
        &mut self,
        sensor: Sensor<'_>,
        gain: f64,
        value: f64,
        scratch: &mut Scratch,
    ) {
        let seen = gain * self.sd;
        let total_sd = (seen * seen + sensor.sd * sensor.sd).sqrt();
        let surprise = (value - sensor.coefficients[0] - gain * self.mean) / total_sd;
        let (learnt, kept) = (seen / total_sd, sensor.sd / total_sd);
        self.mean += self.sd * learnt * surprise;
        self.sd *= kept;
        scratch.log_mass[0] = -0.5 * surprise * surprise - total_sd.ln() - LN_SQRT_2PI;
        if scratch.mass.len() == 1 {
            return;
        }
        for (order, row) in self
            .coefficients
            .chunks_exact_mut(self.width)
            .enumerate()
            .skip(1)
        {
            change_variable(
                &mut row[..=order * self.growth],
                learnt * surprise,
                learnt * learnt,
                kept,
            );
        }

        // The perturbation and the linear model's residual, over the noise's sd, as polynomials in u.
        let mut perturbation = [0.0; MAX_DEGREE + 1];
        let perturbation = &mut perturbation[..self.growth];
        perturbation[1..].copy_from_slice(&sensor.coefficients[1..]);
        perturbation[1] -= gain;
        substitute(perturbation, self.mean, self.sd, sensor.sd.recip());
        self.reweigh(perturbation, [kept * surprise, -learnt], &mut scratch.rows);
        self.normalise(scratch);
    }

    /// Multiplies by exp(r·g − g²/2) = Σⱼ gʲ Heⱼ(r)/j!, whose term j is of order j.
    #[inline]
    fn reweigh(&mut self, g: &[f64], r: [f64; 2], rows: &mut [f64]) {
        let (width, orders) = (self.width, self.orders().len());
        let mut rows = rows.chunks_exact_mut(width);
        let [mut term, mut before, mixed, product, spare] =
            std::array::from_fn(|_| rows.next().unwrap_or_default());
        for source in (0..orders - 1).rev() {
            let mut len = source * self.growth + 1;
            term[..len].copy_from_slice(&self.coefficients[source * width..][..len]);
            for order in source + 1..orders {
                // Hermite's recurrence: j tⱼ = g (r tⱼ₋₁ − g tⱼ₋₂).
                multiply(&r, &term[..len], mixed, spare);
                if order > source + 1 {
                    multiply(g, &before[..len - self.growth], product, spare);
                    mixed
                        .iter_mut()
                        .zip(&product[..len - 1])
                        .for_each(|(sum, part)| *sum -= part);
                }
                multiply(g, &mixed[..=len], before, spare);
                std::mem::swap(&mut term, &mut before);
                len += self.growth;
                let share = 1.0 / (order - source) as f64;
                for (sum, term) in self.coefficients[order * width..]
                    .iter_mut()
                    .zip(&mut term[..len])
                {
                    *term *= share;
                    *sum += *term;
                }
            }
        }
    }

    /// Divides by the mass as a power series, so that no order grows with the length of the data.
    #[inline]
    fn normalise(&mut self, scratch: &mut Scratch) {
        let Scratch { mass, log_mass, .. } = scratch;
        for order in 1..mass.len() {
            let (lower, row) = self.coefficients.split_at_mut(order * self.width);
            mass[order] = row[0];
            for (k, lower) in lower.chunks_exact(self.width).enumerate().skip(1) {
                row.iter_mut()
                    .zip(lower)
                    .for_each(|(sum, q)| *sum -= mass[order - k] * q);
            }
            row[0] = 0.0;
            let earlier: f64 = (1..order)
                .map(|k| k as f64 * log_mass[k] * mass[order - k])
                .sum();
            log_mass[order] = mass[order] - earlier / order as f64;
        }
    }
}

/// Rewrites a Hermite series in u as one in v, where u = `shift` + `scale`·v and `loss` = 1 − `scale`².
#[inline]
fn change_variable(series: &mut [f64], shift: f64, loss: f64, scale: f64) {
    for n in 0..series.len() {
        let mut weight = 1.0;
        for (pairs, high) in (n + 2..series.len()).step_by(2).enumerate() {
            weight *= -0.5 * loss * (high * (high - 1)) as f64 / (pairs + 1) as f64;
            series[n] += weight * series[high];
        }
    }
    substitute(series, shift, scale, 1.0);
}

/// Turns the coefficients of p(x) into those of `factor`·p(`shift` + `scale`·x).
#[inline]
fn substitute(coefficients: &mut [f64], shift: f64, scale: f64, factor: f64) {
    let mut power = factor;
    for n in 0..coefficients.len() {
        let mut carry = 0.0;
        for coefficient in coefficients[n..].iter_mut().rev() {
            carry = *coefficient + shift * carry;
            *coefficient = carry;
        }
        coefficients[n] *= power;
        power *= scale;
    }
}

/// Writes a polynomial in u times a Hermite series to `out`, by u Heₙ = Heₙ₊₁ + n Heₙ₋₁.
#[inline]
fn multiply(polynomial: &[f64], series: &[f64], out: &mut [f64], spare: &mut [f64]) {
    let degree = polynomial.len() - 1;
    let (mut from, mut to) = if degree.is_multiple_of(2) {
        (out, spare)
    } else {
        (spare, out)
    };
    from.iter_mut()
        .zip(series)
        .for_each(|(out, q)| *out = polynomial[degree] * q);
    for (len, &coefficient) in (series.len()..).zip(polynomial[..degree].iter().rev()) {
        let at = |values: &[f64], n: usize| values.get(n).copied().unwrap_or(0.0);
        let (known, mut count) = (&from[..len], 0.0);
        for (n, out) in to[..=len].iter_mut().enumerate() {
            count += 1.0;
            *out = coefficient * at(series, n)
                + at(known, n.wrapping_sub(1))
                + count * at(known, n + 1);
        }
        std::mem::swap(&mut from, &mut to);
    }
}

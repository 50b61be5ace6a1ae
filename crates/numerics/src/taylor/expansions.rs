//! Coefficients of `t ↦ f(a + s·t)` for each elementary f.
//!
//! Each function is given `c[0] = f(a)` and fills the rest of `c`, which has at least two places.

/// `1/k`, from a table because divisions would dominate these short recurrences.
#[inline]
fn inverse(k: usize) -> f64 {
    const INVERSES: [f64; 256] = {
        let mut table = [0.0; 256];
        let mut k = 1;
        while k < table.len() {
            table[k] = 1.0 / k as f64;
            k += 1;
        }
        table
    };
    INVERSES[k]
}

#[inline]
pub(crate) fn exp(_: f64, s: f64, c: &mut [f64]) {
    for k in 1..c.len() {
        c[k] = c[k - 1] * (s * inverse(k));
    }
}

#[inline]
pub(crate) fn recip(_: f64, s: f64, c: &mut [f64]) {
    let ratio = -s * c[0];
    for k in 1..c.len() {
        c[k] = c[k - 1] * ratio;
    }
}

#[inline]
pub(crate) fn ln(a: f64, s: f64, c: &mut [f64]) {
    let (ratio, mut power) = (-s / a, -1.0);
    for (k, c) in c.iter_mut().enumerate().skip(1) {
        power *= ratio;
        *c = power * inverse(k);
    }
}

#[inline]
pub(crate) fn power(exponent: f64, a: f64, s: f64, c: &mut [f64]) {
    let binomial_ratio = |k: usize| (exponent - (k - 1) as f64) * inverse(k);
    if c[0].is_normal() && a != 0.0 {
        let ratio = s / a;
        for k in 1..c.len() {
            c[k] = c[k - 1] * (binomial_ratio(k) * ratio);
        }
        return;
    }
    // At or very near zero the value says nothing about the later terms.
    let mut factor = 1.0;
    for (k, c) in c.iter_mut().enumerate().skip(1) {
        factor *= binomial_ratio(k) * s;
        let ended = exponent >= 0.0 && exponent < k as f64 && exponent.fract() == 0.0;
        *c = if ended {
            0.0
        } else {
            factor * a.powf(exponent - k as f64)
        };
    }
}

/// For `f″ = sign · f` and `f′(a) = slope`.
#[inline]
pub(crate) fn second_order(sign: f64, slope: f64, s: f64, c: &mut [f64]) {
    c[1] = slope * s;
    for k in 2..c.len() {
        c[k] = c[k - 2] * (sign * s * s * inverse(k) * inverse(k - 1));
    }
}

/// For `f′ = slope + linear · g + quadratic · g²`, where `g = f − f(a)`.
#[inline]
pub(crate) fn riccati(slope: f64, linear: f64, quadratic: f64, s: f64, c: &mut [f64]) {
    c[1] = slope * s;
    for k in 1..c.len() - 1 {
        let square: f64 = (1..k).map(|j| c[j] * c[k - j]).sum();
        c[k + 1] = (linear * c[k] + quadratic * square) * (s * inverse(k + 1));
    }
}

/// Up to a constant, `atan x` is the imaginary part of `ln(x − i)`.
#[inline]
pub(crate) fn atan(a: f64, s: f64, c: &mut [f64]) {
    let ratio_im = -s / (1.0 + a * a);
    let ratio_re = a * ratio_im;
    let (mut re, mut im) = (-1.0, 0.0);
    for (k, c) in c.iter_mut().enumerate().skip(1) {
        (re, im) = (re * ratio_re - im * ratio_im, re * ratio_im + im * ratio_re);
        *c = im * inverse(k);
    }
}

/// For `a ≥ 0`: steps up by `ln Γ(x) = ln Γ(x + 1) − ln x` to where Stirling's series converges.
pub(crate) fn lgamma(a: f64, s: f64, c: &mut [f64]) {
    /// The Bernoulli numbers B₂, B₄, … over the factorials of their indices.
    const BERNOULLI: [f64; 7] = [
        1.0 / 12.0,
        -1.0 / 720.0,
        1.0 / 30_240.0,
        -1.0 / 1_209_600.0,
        1.0 / 47_900_160.0,
        -691.0 / 1_307_674_368_000.0,
        1.0 / 74_724_249_600.0,
    ];
    c[1..].fill(0.0);
    let mut x = a;
    while x < 10.0 + c.len() as f64 {
        let (ratio, mut power) = (-s / x, 1.0);
        for (k, c) in c.iter_mut().enumerate().skip(1) {
            power *= ratio;
            *c += power * inverse(k);
        }
        x += 1.0;
    }
    let (ratio, mut power) = (-s / x, 1.0);
    for (k, c) in c.iter_mut().enumerate().skip(1) {
        power *= ratio;
        // x^k ζ(k, x) by Euler and Maclaurin; for k = 1, −x times the digamma function.
        let mut zeta = 0.5
            + if k == 1 {
                -x * x.ln()
            } else {
                x * inverse(k - 1)
            };
        let mut rising = k as f64 / x;
        for (j, bernoulli) in BERNOULLI.iter().enumerate() {
            zeta += bernoulli * rising;
            rising *= ((k + 2 * j + 1) * (k + 2 * j + 2)) as f64 / (x * x);
        }
        *c += power * zeta * inverse(k);
    }
}

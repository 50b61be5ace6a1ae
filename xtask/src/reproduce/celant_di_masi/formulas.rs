//! The paper's inequalities and the formulas of its example, each against direct integration.

use std::f64::consts::TAU;

use hermite_filter::fixed::{Constants, FixedFilter};
use hermite_poly::NormalisedProbabilists;
use model_file::ModelFile;
use numerics::normal;
use state_space::{Filter, Row, Series};

use super::{ALPHA, LIMIT};
use crate::Result;
use crate::reproduce::{Claim, Section};
use crate::table::significant;

/// The observation at which the example's matrix is compared.
const Y: f64 = 6.0;

pub(super) fn reproduce(section: &mut Section, model: &ModelFile) -> Result {
    section.heading("The assumptions");
    charlier(section);
    propositions(section)?;
    section.heading("The formulas of the example");
    example(section, model)
}

/// Simpson's rule.
fn integral(low: f64, high: f64, integrand: impl Fn(f64) -> f64) -> f64 {
    const PAIRS: i32 = 2000;
    let step = (high - low) / f64::from(PAIRS);
    let pair = |x: f64| integrand(x) + 4.0 * integrand(x + 0.5 * step) + integrand(x + step);
    let starts = (0..PAIRS).map(|k| low + step * f64::from(k));
    starts.map(pair).sum::<f64>() * step / 6.0
}

fn factorial(n: i32) -> f64 {
    (1..=n).map(f64::from).product()
}

fn charlier(section: &mut Section) {
    let ratios = (0..=3000).map(|k| 0.01 * f64::from(k)).flat_map(|x| {
        let values = NormalisedProbabilists::values(x).take(101).skip(1);
        values.map(move |value| value.abs() * (-0.25 * x * x).exp())
    });
    let largest = ratios.fold(0.0, f64::max);
    section.claim(Claim::new(
        "P.3: |Hₖ(x)| / (√k! exp(x²/4))",
        "at most ℓ = 1.0864",
        format!("at most {largest:.4} for k from 1 to 100"),
        largest <= 1.0864,
    ));
}

/// The kernel (17), for a state whose drift is `drift`.
fn cut_kernel(terms: usize, drift: f64, x: f64) -> f64 {
    let (mut sum, mut power) = (0.0, normal::pdf(x));
    for (value, n) in NormalisedProbabilists::values(x).take(terms).zip(1..) {
        sum += power * value;
        power *= drift / f64::from(n).sqrt();
    }
    sum
}

/// The largest norm of a function of the drift and the next state, over a range of drifts.
fn largest_norm(function: impl Fn(f64, f64) -> f64) -> f64 {
    let weighted = |drift: f64, x: f64| (ALPHA * x.abs()).exp() * function(drift, x).abs();
    let norm = |share: f64| integral(-25.0, 25.0, |x| weighted(share * LIMIT, x));
    [0.25, 0.5, 0.75, 1.0]
        .map(norm)
        .into_iter()
        .fold(0.0, f64::max)
}

fn propositions(section: &mut Section) -> Result {
    let mut at_most = |subject: String, ln_bound: f64, norm: f64| {
        let published = format!("at most {}", significant(ln_bound.exp(), 3));
        let ours = significant(norm, 3);
        section.claim(Claim::new(subject, published, ours, norm.ln() <= ln_bound));
    };
    for terms in [10, 30] {
        let constants = Constants::new(LIMIT, terms, ALPHA)?;
        let kept = |drift: f64, x: f64| cut_kernel(terms, drift, x);
        let subject = format!("Proposition 1: the norm of the kernel of {terms} terms");
        at_most(subject, constants.ln_kernel_norm, largest_norm(kept));
        let cut = |drift: f64, x: f64| normal::pdf(x - drift) - kept(drift, x);
        let subject = format!("Proposition 2: the norm of what {terms} terms leave out");
        at_most(subject, constants.ln_remainder_norm, largest_norm(cut));
    }
    let common = Constants::new(LIMIT, 50, ALPHA)?
        .ln_common_mass
        .map_or(0.0, f64::exp);
    let limit = 2.0 * normal::cdf(-LIMIT);
    section.claim(Claim::new(
        "A.2: the mass W under every cut kernel",
        "positive for enough terms; no value is given",
        format!("{common:.5} for 50 terms; the whole kernel has 2Φ(−A) = {limit:.5}"),
        (common / limit - 1.0).abs() < 1e-3,
    ));
    Ok(())
}

/// The example's bᵢⱼ, as printed or with its two omissions made good.
fn example_entry(i: i32, j: i32, is_mended: bool) -> f64 {
    let term = |m: i32| {
        let integrand = |x: f64| {
            let drift = x.clamp(-LIMIT, LIMIT);
            let exponent = -0.5 * ((Y - drift.powi(3)).powi(2) + x * x);
            x.powi(i - 2 * m) * drift.powi(j) * exponent.exp()
        };
        let factor = (-0.5_f64).powi(m) * factorial(i) / (factorial(m) * factorial(j));
        let inside = integral(-LIMIT, LIMIT, integrand);
        if !is_mended {
            return factor * inside;
        }
        let beyond = integral(-12.0, -LIMIT, integrand) + integral(LIMIT, 12.0, integrand);
        factor * (inside + beyond) / factorial(i - 2 * m)
    };
    (0..=i / 2).map(term).sum()
}

fn example(section: &mut Section, model: &ModelFile) -> Result {
    let series = Series::from_values([None, Some(Y), Some(0.0)]);
    let mut filter = FixedFilter::new(model)?.with_terms(30)?;
    let matrix = filter.matrix(&series.row(1), &series.row(2))?;
    let mut coefficients = |row: Row<'_>| -> Result<Vec<f64>> {
        filter.step(&row)?;
        Ok(filter.coefficients().unwrap_or_default().to_vec())
    };
    coefficients(series.row(0))?;
    let (first, second) = (coefficients(series.row(1))?, coefficients(series.row(2))?);

    let product = |j: usize| -> f64 { first.iter().zip(&matrix).map(|(d, row)| d * row[j]).sum() };
    let gaps = (0..second.len()).map(|j| (product(j) / product(0) - second[j] / second[0]).abs());
    let gap = gaps.fold(0.0, f64::max);
    let ours = format!("the filter's step differs from it by {gap:.0e}");
    section.claim(Claim::new(
        "The recursion (6b)",
        "d′ = d B(y)",
        ours,
        gap < 1e-9,
    ));

    // The library's φᵢ and ψⱼ are normalised, and its densities have their factors of √(2π).
    let ours = TAU * (factorial(3) / factorial(2)).sqrt() * matrix[3][2];
    let entry = |subject: &str, is_mended| {
        let subject = format!("b₃₂ at y = {Y}, {subject}");
        Claim::close(subject, example_entry(3, 2, is_mended), ours, 1e-8)
    };
    section.claim(entry("by the example's formula", false).with_erratum(
        "it lacks the 1/(i − 2m)! of (11), and the two integrals beyond the saturation",
    ));
    section.claim(entry("by (6c) and (11)", true));
    let start = first[2] / first[0] / factorial(2).sqrt();
    section.claim(
        Claim::close("The example's starting coefficient d₂", 0.5, start, 1e-8)
            .with_erratum("it integrates x₀ⁱ where (6a) asks for a(x₀)ⁱ"),
    );
    Ok(())
}

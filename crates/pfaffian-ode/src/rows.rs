//! Functions that are read off a solution.

use holonomic::{PfaffianSystem, RationalFunction};

use crate::error::check_size;
use crate::monomials::{Monomials, Terms, leading_coefficient};
use crate::{Error, Result};

#[derive(Clone, Debug)]
struct Row {
    denominator: Terms,
    /// A component of `Q`, a monomial's number and a coefficient.
    numerator: Vec<(usize, usize, f64)>,
}

/// Rows `C` of rational functions, compiled to evaluate each `C · Q` with its error.
#[derive(Clone, Debug)]
pub struct CompiledRows {
    dimension: usize,
    rank: usize,
    monomials: Monomials,
    rows: Vec<Row>,
    powers: Vec<f64>,
    results: Vec<(f64, f64)>,
}

impl CompiledRows {
    /// Compiles rows that belong to `system`.
    pub fn new(system: &PfaffianSystem, rows: &[Vec<RationalFunction>]) -> Result<Self> {
        let (dimension, rank) = (system.variables().names().len(), system.rank());
        let mut monomials = Monomials::default();
        let mut compile = |row: &Vec<RationalFunction>| {
            check_size("a row", rank, row.len())?;
            if let Err(holonomic::Error::NoSuchVariable { variable, .. }) = system.check_row(row) {
                return Err(Error::SizeMismatch {
                    quantity: "a row's variables",
                    expected: dimension,
                    found: variable + 1,
                });
            }
            let (denominator, numerators) = RationalFunction::common_denominator(row);
            let (scale, mut numerator) = (leading_coefficient(&denominator), Vec::new());
            for (component, entry) in numerators.iter().enumerate() {
                let terms = monomials.compile(entry, &scale)?;
                numerator.extend(
                    terms
                        .into_iter()
                        .map(|(monomial, coefficient)| (component, monomial, coefficient)),
                );
            }
            Ok(Row {
                denominator: monomials.compile(&denominator, &scale)?,
                numerator,
            })
        };
        let rows = rows.iter().map(&mut compile).collect::<Result<_>>()?;
        Ok(Self {
            dimension,
            rank,
            monomials,
            rows,
            powers: Vec::new(),
            results: Vec::new(),
        })
    }

    /// Each `C · Q` at a point, paired with what rounding and the `errors` of `Q` can do to it.
    /// At a pole these are not finite.
    pub fn apply(
        &mut self,
        point: &[f64],
        solution: &[f64],
        errors: &[f64],
    ) -> Result<&[(f64, f64)]> {
        check_size("a point", self.dimension, point.len())?;
        check_size("a solution", self.rank, solution.len())?;
        check_size("a solution's errors", self.rank, errors.len())?;
        self.monomials.at(point, &mut self.powers);
        self.results.clear();
        for row in &self.rows {
            let (mut total, mut error) = (0.0, 0.0);
            for &(component, monomial, coefficient) in &row.numerator {
                let weight = coefficient * self.powers[monomial];
                total += weight * solution[component];
                error +=
                    weight.abs() * (errors[component] + f64::EPSILON * solution[component].abs());
            }
            let terms = row
                .denominator
                .iter()
                .map(|&(monomial, coefficient)| coefficient * self.powers[monomial]);
            let (denominator, size) = terms.fold((0.0, 0.0), |(sum, size), term| {
                (sum + term, size + term.abs())
            });
            let value = total / denominator;
            self.results.push((
                value,
                (error + f64::EPSILON * size * value.abs()) / denominator.abs(),
            ));
        }
        Ok(&self.results)
    }
}

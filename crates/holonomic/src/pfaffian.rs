//! First-order linear systems in several variables.

use crate::{Budget, Error, Polynomial, Rational, RationalFunction, Result, Variables};

/// The equations `∂ᵢ Q = Aᵢ Q` for a vector `Q`, with one matrix of rational functions for each variable.
#[derive(Clone, Debug, PartialEq)]
pub struct PfaffianSystem {
    variables: Variables,
    rank: usize,
    matrices: Vec<Vec<Vec<RationalFunction>>>,
}

impl PfaffianSystem {
    /// Takes one matrix for each variable, as `rank` rows of `rank` entries.
    pub fn new(
        variables: Variables,
        rank: usize,
        matrices: Vec<Vec<Vec<RationalFunction>>>,
    ) -> Result<Self> {
        if rank == 0 {
            return Err(Error::NoPfaffianSystem { rank: "0" });
        }
        check_size(
            "the list of matrices",
            variables.names().len(),
            matrices.len(),
        )?;
        let system = Self {
            variables,
            rank,
            matrices,
        };
        for matrix in &system.matrices {
            check_size("a matrix", rank, matrix.len())?;
            matrix.iter().try_for_each(|row| system.check_row(row))?;
        }
        Ok(system)
    }

    /// The variables.
    pub fn variables(&self) -> &Variables {
        &self.variables
    }

    /// The length of `Q`.
    pub fn rank(&self) -> usize {
        self.rank
    }

    /// The matrices `Aᵢ`, one for each variable, row by row.
    pub fn matrices(&self) -> &[Vec<Vec<RationalFunction>>] {
        &self.matrices
    }

    /// The least common denominator of all entries.
    pub fn denominator(&self) -> Polynomial {
        let entries = self.matrices.iter().flatten().flatten();
        entries.fold(Polynomial::one(), |common, entry| {
            common.lcm(entry.denominator())
        })
    }

    /// The polynomial without repeated factors whose zeros are the singular locus.
    pub fn singular_locus(&self) -> Polynomial {
        self.denominator().squarefree()
    }

    /// The row `∂C + C A`, whose product with `Q` is the derivative of `C · Q` in a variable.
    pub fn differentiate(
        &self,
        row: &[RationalFunction],
        variable: usize,
    ) -> Result<Vec<RationalFunction>> {
        self.variables.check_index(variable)?;
        self.check_row(row)?;
        let entry = |column: usize| {
            let products = row
                .iter()
                .zip(&self.matrices[variable])
                .map(|(own, other)| own * &other[column]);
            row[column].derivative(variable) + products.sum::<RationalFunction>()
        };
        Ok((0..self.rank).map(entry).collect())
    }

    /// Whether `∂ⱼAᵢ + AᵢAⱼ = ∂ᵢAⱼ + AⱼAᵢ` for all pairs, exactly. Every start then has a solution,
    /// and carrying it along two paths that can be deformed into each other gives one result.
    pub fn is_integrable(&self, budget: &Budget) -> Result<bool> {
        for (i, first) in self.matrices.iter().enumerate() {
            for (j, second) in self.matrices[..i].iter().enumerate() {
                for (own, other) in first.iter().zip(second) {
                    budget.check("the test of integrability", 0)?;
                    if self.differentiate(own, j)? != self.differentiate(other, i)? {
                        return Ok(false);
                    }
                }
            }
        }
        Ok(true)
    }

    /// The system in the other variables, with one held at `value`. Fails if that hyperplane is
    /// part of their matrices' singular locus.
    pub fn at(&self, variable: usize, value: &Rational) -> Result<Self> {
        let variables = self.variables.without(variable)?;
        let others = self
            .matrices
            .iter()
            .enumerate()
            .filter(|(at, _)| *at != variable);
        let matrices = others.map(|(_, matrix)| {
            matrix
                .iter()
                .map(|row| self.row_at(row, variable, value))
                .collect()
        });
        Self::new(variables, self.rank, matrices.collect::<Result<_>>()?)
    }

    /// A row of functions in the variables of the system that [`at`](Self::at) gives.
    pub fn row_at(
        &self,
        row: &[RationalFunction],
        variable: usize,
        value: &Rational,
    ) -> Result<Vec<RationalFunction>> {
        self.variables.check_index(variable)?;
        let singular = || Error::Singular {
            name: self.variables.names()[variable].clone(),
            value: value.to_string(),
        };
        let constant = RationalFunction::constant(value.clone());
        let held = row
            .iter()
            .map(|entry| entry.substitute(variable, &constant).ok_or_else(singular));
        held.map(|entry| Ok(entry?.rename(&|at| at - usize::from(at > variable))))
            .collect()
    }

    /// Fails unless `row` has one entry for each component of `Q`, in the system's variables.
    pub fn check_row(&self, row: &[RationalFunction]) -> Result<()> {
        check_size("a row", self.rank, row.len())?;
        let mut parts = row
            .iter()
            .flat_map(|entry| [entry.numerator(), entry.denominator()]);
        parts.try_for_each(|part| self.variables.check_terms(part))
    }
}

fn check_size(quantity: &'static str, expected: usize, found: usize) -> Result<()> {
    (expected == found)
        .then_some(())
        .ok_or(Error::SizeMismatch {
            quantity,
            expected,
            found,
        })
}

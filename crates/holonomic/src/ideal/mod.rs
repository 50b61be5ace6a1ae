//! Left ideals of the Weyl algebra: systems of linear differential equations.

mod annihilator;
mod combine;
mod restrict;

use crate::{Budget, GroebnerBasis, Operator, RationalBasis, Result, Variables};

/// A left ideal of the Weyl algebra, given by generators. It *annihilates* a function if every
/// generator kills it.
#[derive(Clone, Debug)]
pub struct Ideal {
    variables: Variables,
    generators: Vec<Operator>,
}

impl Ideal {
    /// Fails if a generator uses a variable that has no name.
    pub fn new(variables: Variables, generators: Vec<Operator>) -> Result<Self> {
        generators
            .iter()
            .try_for_each(|generator| variables.check_terms(&generator.0))?;
        Ok(Self {
            variables,
            generators,
        })
    }

    /// Reads the generators, as [`Variables::parse_operator`] does.
    pub fn parse<S: AsRef<str>>(
        variables: Variables,
        generators: impl IntoIterator<Item = S>,
    ) -> Result<Self> {
        let generators = generators
            .into_iter()
            .map(|text| variables.parse_operator(text.as_ref()));
        Ok(Self {
            generators: generators.collect::<Result<_>>()?,
            variables,
        })
    }

    /// The variables.
    pub fn variables(&self) -> &Variables {
        &self.variables
    }

    /// The generators.
    pub fn generators(&self) -> &[Operator] {
        &self.generators
    }

    /// The Gröbner basis over the polynomials, which decides membership and dimension.
    pub fn groebner_basis(&self, budget: &Budget) -> Result<GroebnerBasis> {
        GroebnerBasis::new(
            self.count(),
            &self.generators,
            "the Gröbner basis in the Weyl algebra",
            budget,
        )
    }

    /// The Gröbner basis over the rational functions, which gives the rank and the Pfaffian system.
    pub fn rational_basis(&self, budget: &Budget) -> Result<RationalBasis> {
        RationalBasis::new(&self.variables, &self.generators, budget)
    }

    /// Whether every generator of `other` belongs to this ideal.
    pub fn contains(&self, other: &Self, budget: &Budget) -> Result<bool> {
        self.check_same_variables(other)?;
        let basis = self.groebner_basis(budget)?;
        for generator in &other.generators {
            if !basis.reduce(generator, budget)?.is_zero() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The [Fourier transform](Operator::fourier) in one variable, which takes the new name `dual`.
    /// If this ideal annihilates `f`, and `f` decays fast enough, it annihilates `∫ exp(ξx) f dx`.
    pub fn fourier(&self, variable: usize, dual: &str) -> Result<Self> {
        self.variables.check_index(variable)?;
        let mut names = self.variables.names().to_vec();
        names[variable] = dual.to_owned();
        let generators = self
            .generators
            .iter()
            .map(|generator| generator.fourier(variable));
        Ok(Self {
            variables: Variables::new(names)?,
            generators: generators.collect(),
        })
    }

    fn count(&self) -> usize {
        self.variables.names().len()
    }

    fn with_generators(&self, generators: Vec<Operator>) -> Self {
        Self {
            variables: self.variables.clone(),
            generators,
        }
    }

    fn check_same_variables(&self, other: &Self) -> Result<()> {
        (self.variables == other.variables)
            .then_some(())
            .ok_or(crate::Error::DifferentVariables)
    }
}

//! Hermite reduction: the Pfaffian system of an integral, with no Gröbner basis.
//!
//! Let `G(t, z)` solve a Pfaffian system whose poles in `t` are the roots of `F`. Every `∫ R · G dt`,
//! for a row `R` with no other poles, splits by partial fractions into integrals of `tⁱ Gⱼ / Fᵏ`.
//! Derivatives integrate to 0, and that of a simple fraction trades one high power or high pole for
//! lower ones. For rank 1 these relations are triangular, which is Hermite's reduction; for a higher
//! rank they are solved by elimination. So a multiple integral is taken one variable at a time.

use std::collections::BTreeMap;

use crate::{Budget, Error, PfaffianSystem, Polynomial, RationalFunction, Result};

const STEP: &str = "the Hermite reduction";
/// The highest rank that a Hermite reduction may reach.
pub const MAX_REDUCED_RANK: usize = 128;

/// The integral of `t^power · G[component] / F^pole_order` over `t`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct BasisIntegral {
    /// The power of [`Reduction::pole`] that divides.
    pub pole_order: u32,
    /// The power of the variable of integration.
    pub power: u32,
    /// Which component of the integrand's system.
    pub component: usize,
}

/// The result of [`PfaffianSystem::integrate`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Reduction {
    /// The system that the basis integrals obey, in the remaining variables.
    pub system: PfaffianSystem,
    /// The components of that system's vector `Q`, simplest first.
    pub basis: Vec<BasisIntegral>,
    /// The polynomial `F`, in the integrand's variables.
    pub pole: Polynomial,
    /// For each row `R` that was asked for, the row `C` with `∫ R · G dt = C · Q`.
    pub integrals: Vec<Vec<RationalFunction>>,
}

impl PfaffianSystem {
    /// Integrates over one variable, by Hermite reduction: finds a system that holds `∫ R · G dt` for
    /// each of `rows`, where `G` solves this system. The result is true if no pole lies on the path,
    /// and `G` vanishes at its ends faster than any power.
    pub fn integrate(
        &self,
        variable: usize,
        rows: &[Vec<RationalFunction>],
        budget: &Budget,
    ) -> Result<Reduction> {
        let variables = self.variables().without(variable)?;
        rows.iter().try_for_each(|row| self.check_row(row))?;
        let mut reducer = Reducer::new(self, variable, rows, budget);
        let (integrals, derivatives) = loop {
            if let Some(closed) = reducer.close(rows)? {
                break closed;
            }
        };
        let basis: Vec<BasisIntegral> = derivatives.keys().copied().collect();
        let dense = |combination: &Combination| -> Vec<RationalFunction> {
            let entry = |integral: &BasisIntegral| combination.get(&reducer.ranked(*integral));
            let renamed =
                |entry: &RationalFunction| entry.rename(&|at| at - usize::from(at > variable));
            basis
                .iter()
                .map(|integral| entry(integral).map(renamed).unwrap_or_default())
                .collect()
        };
        let matrices = (0..variables.names().len())
            .map(|at| {
                basis
                    .iter()
                    .map(|integral| dense(&derivatives[integral][at]))
                    .collect()
            })
            .collect();
        let (system, integrals) = (
            Self::new(variables, basis.len(), matrices)?,
            integrals.iter().map(dense).collect(),
        );
        Ok(Reduction {
            system,
            basis,
            pole: reducer.pole,
            integrals,
        })
    }
}

/// An integral after its excess: how far its power or pole passes those that a basis should need.
type Ranked = (u32, BasisIntegral);
type Combination = BTreeMap<Ranked, RationalFunction>;
/// The derivatives of each basis integral, in each remaining variable.
type Derivatives = BTreeMap<BasisIntegral, Vec<Combination>>;

struct Reducer<'a> {
    system: &'a PfaffianSystem,
    variable: usize,
    budget: &'a Budget,
    pole: Polynomial,
    /// The coefficients of the powers of `t` in `F`.
    pole_coefficients: Vec<RationalFunction>,
    /// The degree at infinity and the pole order of the matrix for `t`, but at least 1.
    reach: (u32, u32),
    /// The relations of the levels from 1 to this one are in the rules.
    level: u32,
    /// Each integral that can be removed, in terms of lower ones.
    rules: BTreeMap<Ranked, Combination>,
    bytes: usize,
}

impl<'a> Reducer<'a> {
    fn new(
        system: &'a PfaffianSystem,
        variable: usize,
        rows: &[Vec<RationalFunction>],
        budget: &'a Budget,
    ) -> Self {
        let entries = system.matrices().iter().flatten().chain(rows).flatten();
        let pole = entries.fold(Polynomial::one(), |all, entry| {
            all.lcm(&entry.denominator().factors_with(variable))
        });
        let pole = pole.squarefree();
        let pole_coefficients = pole
            .coefficients_in(variable)
            .into_iter()
            .map(Into::into)
            .collect();
        let mut reducer = Self {
            system,
            variable,
            budget,
            pole,
            pole_coefficients,
            reach: (1, 1),
            level: 0,
            rules: BTreeMap::new(),
            bytes: 0,
        };
        for entry in system.matrices()[variable].iter().flatten() {
            let degree = entry
                .numerator()
                .degree_in(variable)
                .saturating_sub(entry.denominator().degree_in(variable));
            reducer.reach = (
                reducer.reach.0.max(degree),
                reducer.reach.1.max(reducer.over_pole(entry).1),
            );
        }
        reducer
    }

    fn ranked(&self, integral: BasisIntegral) -> Ranked {
        let excess = match integral.pole_order {
            0 => (integral.power + 1).saturating_sub(self.reach.0),
            order => order.saturating_sub(self.reach.1),
        };
        (excess, integral)
    }

    /// Reduces the rows, then the derivatives of every integral that remains, until no new one
    /// appears. `None` if a late relation has removed an integral that was taken for the basis.
    fn close(
        &mut self,
        rows: &[Vec<RationalFunction>],
    ) -> Result<Option<(Vec<Combination>, Derivatives)>> {
        let integrals: Vec<_> = rows
            .iter()
            .map(|row| self.normal_form(row))
            .collect::<Result<_>>()?;
        let mut pending: Vec<Ranked> = integrals
            .iter()
            .flat_map(Combination::keys)
            .copied()
            .collect();
        let mut derivatives = Derivatives::new();
        while let Some((_, integral)) = pending.pop() {
            if derivatives.contains_key(&integral) {
                continue;
            }
            if derivatives.len() == MAX_REDUCED_RANK {
                return Err(Error::TooLarge {
                    quantity: "the rank",
                    limit: MAX_REDUCED_RANK,
                });
            }
            let mut forms = Vec::new();
            for other in 0..self.system.matrices().len() {
                if other != self.variable {
                    forms.push(
                        self.normal_form(
                            &self.system.differentiate(&self.row_of(integral), other)?,
                        )?,
                    );
                }
            }
            pending.extend(forms.iter().flat_map(Combination::keys));
            derivatives.insert(integral, forms);
            if derivatives
                .keys()
                .any(|integral| self.rules.contains_key(&self.ranked(*integral)))
            {
                return Ok(None);
            }
        }
        Ok(Some((integrals, derivatives)))
    }

    fn normal_form(&mut self, row: &[RationalFunction]) -> Result<Combination> {
        let excess = |combination: &Combination| {
            combination
                .last_key_value()
                .map_or(0, |((excess, _), _)| *excess)
        };
        let mut form = self.partial_fractions(row);
        self.add_relations(excess(&form).max(1))?;
        form = self.reduce(form)?;
        if excess(&form) > 0 {
            // Leading terms have cancelled in some relations, so higher ones may reach this low.
            self.add_relations(excess(&form) + self.reach.0.max(self.reach.1))?;
            form = self.reduce(form)?;
        }
        Ok(form)
    }

    /// The relations of a level come from the fractions whose derivatives have that excess.
    fn add_relations(&mut self, level: u32) -> Result<()> {
        while self.level < level {
            self.level += 1;
            let fractions =
                (0..self.pole.degree_in(self.variable)).map(|power| (self.level, power));
            for (pole_order, power) in fractions.chain([(0, self.level - 1)]).collect::<Vec<_>>() {
                for component in 0..self.system.rank() {
                    let row = self.row_of(BasisIntegral {
                        pole_order,
                        power,
                        component,
                    });
                    let derivative = self.system.differentiate(&row, self.variable)?;
                    let mut relation = self.reduce(self.partial_fractions(&derivative))?;
                    if let Some((leading, pivot)) = relation.pop_last() {
                        let opposite = -pivot;
                        relation
                            .values_mut()
                            .for_each(|entry| *entry = &*entry / &opposite);
                        self.bytes += relation
                            .values()
                            .map(RationalFunction::bytes)
                            .sum::<usize>();
                        self.rules.insert(leading, relation);
                    }
                }
            }
        }
        Ok(())
    }

    fn reduce(&self, mut rest: Combination) -> Result<Combination> {
        let mut form = Combination::new();
        while let Some((integral, coefficient)) = rest.pop_last() {
            match self.rules.get(&integral) {
                _ if coefficient.is_zero() => {}
                None => drop(form.insert(integral, coefficient)),
                Some(rule) => {
                    for (lower, factor) in rule {
                        let entry = rest.entry(*lower).or_default();
                        *entry = &*entry + factor * &coefficient;
                        self.budget
                            .check(STEP, self.bytes + entry.bytes() * rule.len())?;
                    }
                }
            }
        }
        self.budget.check(STEP, self.bytes)?;
        Ok(form)
    }

    fn row_of(&self, integral: BasisIntegral) -> Vec<RationalFunction> {
        let mut row = vec![RationalFunction::zero(); self.system.rank()];
        let numerator = Polynomial::variable(self.variable).pow(integral.power);
        row[integral.component] =
            RationalFunction::reduced(&numerator, &self.pole.pow(integral.pole_order));
        row
    }

    /// Writes a function as `N / Fᵏ` with the least `k`, and gives the coefficients of `N` in `t`.
    fn over_pole(&self, function: &RationalFunction) -> (Vec<RationalFunction>, u32) {
        let (mut numerator, mut denominator) =
            (function.numerator().clone(), function.denominator().clone());
        let mut order = 0;
        while denominator.contains(self.variable) {
            let common = denominator.gcd(&self.pole);
            (numerator, denominator) = (
                numerator * self.pole.without(&common),
                denominator.without(&common),
            );
            order += 1;
        }
        let coefficients = numerator.coefficients_in(self.variable);
        (
            coefficients
                .iter()
                .map(|own| RationalFunction::reduced(own, &denominator))
                .collect(),
            order,
        )
    }

    fn partial_fractions(&self, row: &[RationalFunction]) -> Combination {
        let degree = self.pole_coefficients.len() - 1;
        let mut combination = Combination::new();
        for (component, entry) in row.iter().enumerate() {
            let (mut rest, order) = self.over_pole(entry);
            for pole_order in (0..=order).rev() {
                let mut quotient = Vec::new();
                if pole_order > 0 {
                    // Long division in place: the quotient is left above the remainder.
                    for top in (degree..rest.len()).rev() {
                        rest[top] = &rest[top] / &self.pole_coefficients[degree];
                        for (at, own) in self.pole_coefficients[..degree].iter().enumerate() {
                            rest[top - degree + at] = &rest[top - degree + at] - &rest[top] * own;
                        }
                    }
                    quotient = rest.split_off(degree.min(rest.len()));
                }
                for (power, coefficient) in (0..).zip(rest).filter(|(_, own)| !own.is_zero()) {
                    combination.insert(
                        self.ranked(BasisIntegral {
                            pole_order,
                            power,
                            component,
                        }),
                        coefficient,
                    );
                }
                rest = quotient;
            }
        }
        combination
    }
}

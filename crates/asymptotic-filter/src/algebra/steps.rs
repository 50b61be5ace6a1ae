//! The programs for a transition, a diffusion's rate of change, and an update.

use std::collections::BTreeMap;
use std::ops::Range;

use super::graded::{Algebra, Graded, Nested, Sum, Term};
use super::program::{Program, Symbol};
use super::shape::{Shape, monomials};

/// One coefficient of a transition's cumulant generating function, as a Taylor series in the old state.
///
/// For a diffusion it is the rate of that coefficient.
#[derive(Clone, Debug)]
pub(crate) struct Source {
    /// The monomial in θ that it multiplies.
    pub monomial: usize,
    /// Where its Taylor coefficients lie among those of all sources.
    pub coefficients: Range<usize>,
}

/// Carries cumulants through a transition, or gives their rate of change under a diffusion.
#[derive(Clone, Debug)]
pub(crate) struct MoveProgram {
    program: Program,
    cumulants: Range<usize>,
    sources: Range<usize>,
}

impl MoveProgram {
    /// The orders from 1 on after a transition. The first sources are the means, state by state.
    ///
    /// In variables (θ, η), it finds log E exp(η·z + V(θ, z)), where V holds all but the linear Gaussian
    /// part of the transition, and then sets η = Fᵀθ for the Jacobian F.
    pub(crate) fn transition(shape: &Shape, sources: &[Source]) -> Self {
        let n = shape.states;
        let joint = monomials(2 * n, shape.order);
        let embed = |first: usize| -> Vec<usize> {
            let place = |monomial| {
                let mut exponents = vec![0; 2 * n];
                exponents[first..first + n].copy_from_slice(shape.monomials.exponents(monomial));
                joint
                    .index_of(&exponents)
                    .expect("both tables have one degree")
            };
            (0..shape.monomials.count()).map(place).collect()
        };
        let (theta, eta) = (embed(0), embed(n));
        let mut algebra = Algebra::new(&joint, shape.order);
        let (cumulants, inputs) = declare(&mut algebra, shape, sources);

        let mut potential = Nested::new();
        for source in sources {
            for (power, term) in
                source_terms(shape, source, &inputs).filter(|(_, term)| term.order > 0)
            {
                let monomial = theta[source.monomial];
                potential
                    .entry(eta[power])
                    .or_default()
                    .push(Term { monomial, ..term });
            }
        }
        let mut before = read(shape, &cumulants, |order, degree| {
            (order, degree) == (0, 2) || is_settled(shape, order, degree)
        });
        before
            .iter_mut()
            .for_each(|term| term.monomial = eta[term.monomial]);
        let mut after = algebra.reweigh(before, &potential);
        after.retain(|term| term.order > 0);

        let unchanged = (0..n).map(|i| vec![linear(1 + i, Symbol::ONE)]);
        let slopes = (0..n).map(|j| {
            let means = sources[..n]
                .iter()
                .filter(|mean| mean.coefficients.len() > 1);
            let slope =
                |mean: &Source| Symbol::input(inputs.start + mean.coefficients.start + 1 + j);
            means
                .map(|mean| linear(mean.monomial, slope(mean)))
                .collect()
        });
        let mut after = algebra.substitute(&after, &unchanged.chain(slopes).collect::<Vec<_>>());
        for term in &mut after {
            term.monomial = theta.partition_point(|&index| index < term.monomial);
        }
        Self {
            program: finish(algebra, shape, &after),
            cumulants,
            sources: inputs,
        }
    }

    /// The rate of change of every order, but for that of the centre, which follows the drift.
    ///
    /// It is the tilted mean of θ·f(x) + θᵀa(x)θ/2, for the drift f and the noise's covariance a.
    pub(crate) fn diffusion(shape: &Shape, sources: &[Source]) -> Self {
        let mut algebra = Algebra::new(&shape.monomials, shape.order);
        let (cumulants, inputs) = declare(&mut algebra, shape, sources);
        let now = read(shape, &cumulants, |order, degree| {
            degree > usize::from(order == 0)
        });
        let gradients = [algebra.gradient(&now)];
        let mut rate = Sum::default();
        for source in sources {
            let terms = source_terms(shape, source, &inputs);
            let potential = terms.map(|(power, term)| (power, vec![term])).collect();
            let mean = algebra.tilted_mean(&potential, &gradients, &mut BTreeMap::new());
            algebra.add_product(&mut rate, &[linear(source.monomial, Symbol::ONE)], &mean);
        }
        let rate = algebra.collect(rate);
        Self {
            program: finish(algebra, shape, &rate),
            cumulants,
            sources: inputs,
        }
    }

    /// The number of products in a run.
    pub(crate) fn cost(&self) -> usize {
        self.program.cost()
    }

    #[inline]
    pub(crate) fn run(&mut self, cumulants: &[f64], sources: &[f64], out: &mut [f64]) {
        self.program
            .inputs_mut(&self.cumulants)
            .copy_from_slice(cumulants);
        self.program
            .inputs_mut(&self.sources)
            .copy_from_slice(sources);
        self.program.run(out);
    }
}

/// Carries cumulants through an update. The constant term of each order corrects the log-likelihood.
#[derive(Clone, Debug)]
pub(crate) struct UpdateProgram {
    program: Program,
    inputs: [Range<usize>; 6],
}

impl UpdateProgram {
    /// The Gaussian part of the likelihood turns the prior's higher orders κ(θ) into
    /// log E exp κ(Jᵀθ + g + w), with w of covariance −Σ. The rest of the likelihood then reweighs them.
    pub(crate) fn new(shape: &Shape, is_linear: bool) -> Self {
        let (n, count) = (shape.states, shape.monomials.count());
        let mut algebra = Algebra::new(&shape.monomials, shape.order);
        let inputs =
            [shape.len(), n * n, n, n * n, count, count].map(|len| algebra.recorder.inputs(len));
        let [cumulants, retained, score, information, log_density, misfit] = &inputs;
        let at = |range: &Range<usize>, index| Symbol::input(range.start + index);

        let prior = read(shape, cumulants, |order, degree| {
            is_settled(shape, order, degree)
        });
        let blurred = algebra.blur(prior, |i, j| {
            at(information, i.min(j) * n + i.max(j)).scaled(-1.0)
        });
        let image = |j| {
            let slopes = (0..n).map(|i| linear(1 + i, at(retained, i * n + j)));
            slopes.chain([linear(0, at(score, j))]).collect()
        };
        let mut posterior = read(shape, cumulants, |order, degree| order == 0 && degree > 0);
        posterior.extend(algebra.substitute(&blurred, &(0..n).map(image).collect::<Vec<_>>()));

        let mut potential = Nested::new();
        for monomial in (1 + n..count).filter(|_| !is_linear) {
            let degree = shape.monomials.degree_of(monomial);
            let terms = [(degree - 2, log_density), (degree - 1, misfit)].into_iter();
            let terms = terms.filter(|(order, _)| (1..=shape.order).contains(order));
            let terms = terms.map(|(order, input)| Term {
                order,
                monomial: 0,
                symbol: at(input, monomial),
            });
            potential.insert(monomial, terms.collect());
        }
        let mut posterior = algebra.reweigh(posterior, &potential);
        posterior.retain(|term| term.order > 0);
        Self {
            program: finish(algebra, shape, &posterior),
            inputs,
        }
    }

    /// Order 0 of `cumulants` is the Gaussian posterior, seen from the point of expansion, and the other
    /// orders are the prior's. `rest` is J, g, Σ, and two parts of the log-likelihood's Taylor series,
    /// whose terms of degree d have the orders d − 2 and d − 1.
    #[inline]
    pub(crate) fn run(&mut self, cumulants: &mut [f64], rest: [&[f64]; 5]) {
        self.program
            .inputs_mut(&self.inputs[0])
            .copy_from_slice(cumulants);
        for (range, values) in self.inputs[1..].iter().zip(rest) {
            self.program.inputs_mut(range).copy_from_slice(values);
        }
        self.program.run(cumulants);
    }
}

/// Whether a coefficient can be other than zero between stages. Only the last order is kept apart:
/// the lower ones have been folded into the leading term of each cumulant.
fn is_settled(shape: &Shape, order: usize, degree: usize) -> bool {
    order > 0 && degree > 0 && (order == shape.order || degree == order + 2)
}

fn linear(monomial: usize, symbol: Symbol) -> Term {
    Term {
        order: 0,
        monomial,
        symbol,
    }
}

fn declare(
    algebra: &mut Algebra,
    shape: &Shape,
    sources: &[Source],
) -> (Range<usize>, Range<usize>) {
    let count = sources.iter().map(|source| source.coefficients.len()).sum();
    (
        algebra.recorder.inputs(shape.len()),
        algebra.recorder.inputs(count),
    )
}

fn read(shape: &Shape, input: &Range<usize>, keep: impl Fn(usize, usize) -> bool) -> Graded {
    let terms = (0..=shape.order).flat_map(|order| {
        let places = shape.part(order).enumerate();
        places.map(move |(monomial, place)| Term {
            order,
            monomial,
            symbol: Symbol::input(input.start + place),
        })
    });
    terms
        .filter(|term| keep(term.order, shape.monomials.degree_of(term.monomial)))
        .collect()
}

/// A source's coefficients, each with its monomial in z. The order is the degree in θ and z, less 2.
fn source_terms(
    shape: &Shape,
    source: &Source,
    inputs: &Range<usize>,
) -> impl Iterator<Item = (usize, Term)> {
    source
        .coefficients
        .clone()
        .enumerate()
        .filter_map(move |(power, place)| {
            let degree =
                shape.monomials.degree_of(source.monomial) + shape.monomials.degree_of(power);
            let symbol = Symbol::input(inputs.start + place);
            Some((
                power,
                Term {
                    order: degree.checked_sub(2)?,
                    monomial: 0,
                    symbol,
                },
            ))
        })
}

fn finish(algebra: Algebra, shape: &Shape, result: &[Term]) -> Program {
    let place = |term: &Term| (shape.part(term.order).start + term.monomial, term.symbol);
    algebra.recorder.finish(result.iter().map(place).collect())
}

//! The operators of the Zakai equation, from a model's formulas.

use formula::Expr;
use holonomic::{Operator, Polynomial, Rational};
use state_space::{EntryId, ErrorKind, Form, Law, Result, Stage};

use crate::model::{BenesDrift, Diffusion, Equation, Symbols, refusal};

const IRRATIONAL: &str = "exact algebra needs rational coefficients, such as decimals";

/// A and the B's.
pub(super) struct Generators {
    pub operators: Vec<Operator>,
    /// Whether they are conjugated, to make a Beneš drift polynomial.
    pub are_conjugated: bool,
}

pub(super) fn of(model: &Diffusion) -> Result<Generators> {
    let equations = model.equations();
    let (transport, are_conjugated) = match transport(model, &equations) {
        Ok(transport) => (transport, false),
        Err(error) => {
            let potential = BenesDrift::recognise(model).ok_or(error)?.potential;
            let irrational = refusal(equations[0].drift, IRRATIONAL);
            let potential = potential.ok_or_else(|| model.blame(equations[0].entry)(irrational))?;
            (-half(potential.into()), true)
        }
    };
    let mut operators = vec![spreading(model, &equations)? + transport];
    for (id, _) in model.layout().entries_with_ids(Stage::Observation) {
        for (signal, variance) in signals(model, id).map_err(model.blame(id))? {
            let weighted = signal.scale(&(Rational::ONE / variance));
            operators[0] = &operators[0] - half((signal * &weighted).into());
            operators.push(weighted.into());
        }
    }
    Ok(Generators {
        operators,
        are_conjugated,
    })
}

fn half(operator: Operator) -> Operator {
    operator.scale(&(Rational::ONE / Rational::from(2)))
}

/// −Σ ∂ᵢ fᵢ.
fn transport(model: &Diffusion, equations: &[Equation<'_>]) -> Result<Operator> {
    let term = |(state, equation): (usize, &Equation<'_>)| {
        let drift = polynomial(model, equation.drift, false);
        Ok(-Operator::derivation(state)
            * Operator::from(drift.map_err(model.blame(equation.entry))?))
    };
    equations.iter().enumerate().map(term).sum()
}

/// ½ Σ ∂ᵢ ∂ⱼ (GGᵀ)ᵢⱼ.
fn spreading(model: &Diffusion, equations: &[Equation<'_>]) -> Result<Operator> {
    let mut total = Operator::zero();
    for (i, left) in equations.iter().enumerate() {
        let partners = equations.iter().enumerate();
        for (j, right) in partners.filter(|(_, right)| right.entry == left.entry) {
            let pairs = left.loadings.iter().zip(right.loadings);
            let covariance = Expr::sum(pairs.map(|(a, b)| match a == b {
                true => a.clone().pow(2.into()),
                false => a.clone() * b.clone(),
            }));
            let covariance = polynomial(model, &covariance, true);
            let covariance = Operator::from(covariance.map_err(model.blame(left.entry))?);
            total = total + Operator::derivation(i) * Operator::derivation(j) * covariance;
        }
    }
    Ok(half(total))
}

/// An entry's sensors h with their variances, combined so that their noises are independent.
fn signals(model: &Diffusion, id: EntryId) -> Result<Vec<(Polynomial, Rational)>, ErrorKind> {
    let unsupported = |requirement| ErrorKind::Unsupported { requirement };
    let (entry, arguments) = (model.layout().entry(id), model.arguments(id));
    let count = entry.targets().len();
    let covariance = match entry.form() {
        Form::Draw(Law::Normal) => vec![arguments[1].clone().pow(2.into())],
        Form::JointNormal => arguments[count..].to_vec(),
        _ => return Err(unsupported("observations with normal noise")),
    };
    let constant = |formula| {
        let value = polynomial(model, formula, false)?.as_constant();
        value.ok_or(unsupported(
            "sensor noise that does not depend on the state",
        ))
    };
    let mut covariance: Vec<_> = covariance.iter().map(constant).collect::<Result<_, _>>()?;
    let means = arguments[..count].iter();
    let means = means.map(|mean| polynomial(model, mean, false));
    let mut means: Vec<_> = means.collect::<Result<_, _>>()?;
    let mut signals = Vec::new();
    for i in 0..count {
        let variance = covariance[i * count + i].clone();
        if variance <= Rational::ZERO {
            return Err(unsupported("noise in every sensor"));
        }
        for j in i + 1..count {
            let share = &covariance[j * count + i] / &variance;
            means[j] = &means[j] - means[i].scale(&share);
            for k in i + 1..count {
                let explained = &share * &covariance[i * count + k];
                covariance[j * count + k] -= explained;
            }
        }
        signals.push((means[i].clone(), variance));
    }
    Ok(signals)
}

fn polynomial(model: &Diffusion, formula: &Expr, is_noise: bool) -> Result<Polynomial, ErrorKind> {
    if model.uses_row(formula) {
        return Err(refusal(formula, "it changes with time or with an input"));
    }
    let mut symbols = Symbols::with_states(model.layout().states().len());
    if is_noise {
        symbols = symbols.with_roots_of_states();
    }
    let function = symbols.expand_polynomial(model, formula)?;
    (symbols.rational_polynomial(&function)).ok_or_else(|| refusal(formula, IRRATIONAL))
}

//! The law of the state at the first row.

use formula::Expr;
use state_space::{EntryId, ErrorKind, Form, Law, Result, Row, Stage, factor_semidefinite};

use crate::model::Diffusion;

/// How much a start says, from most to least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum StartKind {
    Known,
    Normal,
    /// Normal, together with other states.
    JointNormal,
    Other,
}

/// The entry that starts a state, and its kind at any row.
pub(super) fn kind(model: &Diffusion, state: usize) -> (EntryId, StartKind) {
    let mut entries = model.layout().entries_with_ids(Stage::Initial);
    let (id, entry) = (entries.find(|(_, entry)| entry.targets().contains(&state)))
        .expect("a layout starts every state");
    let (arguments, count) = (model.arguments(id), entry.targets().len());
    let is_point = |law: Law| {
        let values = arguments.iter().map(|argument| argument.evaluate(&[]).ok());
        let law = law.with(&values.collect::<Option<Vec<_>>>()?);
        law.ok()?.point_mass()
    };
    let kind = match entry.form() {
        Form::Exact => StartKind::Known,
        Form::Draw(Law::Normal) | Form::JointNormal
            if arguments[count..].iter().all(Expr::is_zero) =>
        {
            StartKind::Known
        }
        Form::Draw(Law::Normal) => StartKind::Normal,
        Form::JointNormal => StartKind::JointNormal,
        Form::Draw(law) if is_point(law).is_some() => StartKind::Known,
        _ => StartKind::Other,
    };
    (id, kind)
}

/// The mean of every state, and their covariance row by row.
pub(super) fn moments(model: &Diffusion, row: &Row<'_>) -> Result<(Vec<f64>, Vec<f64>)> {
    let n = model.layout().states().len();
    let (mut mean, mut covariance) = (vec![0.0; n], vec![0.0; n * n]);
    for (id, entry) in model.layout().entries_with_ids(Stage::Initial) {
        let values = entry_moments(model, id, row).map_err(model.blame(id))?;
        let (targets, count) = (entry.targets(), entry.targets().len());
        for (i, &state) in targets.iter().enumerate() {
            mean[state] = values[i];
            for (j, &other) in targets.iter().enumerate() {
                covariance[state * n + other] = values[count * (1 + i) + j];
            }
        }
    }
    Ok((mean, covariance))
}

/// The means of an entry's targets, and then their covariance.
pub(super) fn entry_moments(
    model: &Diffusion,
    id: EntryId,
    row: &Row<'_>,
) -> Result<Vec<f64>, ErrorKind> {
    let (entry, arguments) = (model.layout().entry(id), model.arguments(id).iter());
    let mut values: Vec<_> = arguments.map(|it| model.evaluate(it, row)).collect();
    match entry.form() {
        Form::Draw(law) => {
            let law = law.with(&values)?;
            let requirement = "a start with a finite mean and variance";
            let mean = law.mean().filter(|_| law.variance().is_finite());
            values = vec![
                mean.ok_or(ErrorKind::Unsupported { requirement })?,
                law.variance(),
            ];
        }
        Form::Exact => values.push(0.0),
        _ => {
            let count = entry.targets().len();
            square_root(&values[count..], count, "the covariance")?;
        }
    }
    match values.iter().all(|value| value.is_finite()) {
        true => Ok(values),
        false => Err(ErrorKind::NotFinite {
            quantity: "the start",
        }),
    }
}

/// A covariance as L Lᵀ.
pub(super) struct SquareRoot {
    /// L, row by row.
    pub factor: Vec<f64>,
    /// The order of rows that makes L lower triangular, as far as its rank.
    pub pivots: Vec<usize>,
}

pub(super) fn square_root(
    covariance: &[f64],
    side: usize,
    quantity: &'static str,
) -> Result<SquareRoot, ErrorKind> {
    let (mut factor, mut pivots) = (vec![0.0; side * side], vec![0; side]);
    let rank = factor_semidefinite(covariance, &mut factor, &mut pivots);
    pivots.truncate(rank.ok_or(ErrorKind::NotSemidefinite { quantity })?);
    Ok(SquareRoot { factor, pivots })
}

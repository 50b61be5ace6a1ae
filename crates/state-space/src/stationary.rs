//! The laws that a transition leaves unchanged.

use nalgebra::{DMatrix, DVector};

use crate::{
    Dependence, Domain, Entry, EntryId, Error, ErrorKind, Evaluator, Form, Law, LinearStep, Model,
    Result, Row, Stage, States,
};

/// A mode that has not died away after 2⁴⁵ steps is taken for a unit root moved by rounding.
const MAX_DOUBLINGS: usize = 45;
/// Enough to feel a chance of leaving a regime as small as the least `f64`.
const MAX_SQUARINGS: usize = 1100;

fn refusal<M: Model + ?Sized>(model: &M, id: EntryId, reason: &'static str) -> Error {
    model
        .layout()
        .error_in(id, ErrorKind::NotStationary { reason })
}

/// The entries of the transition that give `states`, which must read no others.
fn closed_entries<'m, M: Model + ?Sized>(
    model: &'m M,
    states: &[usize],
) -> Result<Vec<(EntryId, &'m Entry)>> {
    let layout = model.layout();
    let mut is_inside = vec![false; layout.states().len()];
    states.iter().for_each(|&state| is_inside[state] = true);
    let entries: Vec<_> = (layout.entries_with_ids(Stage::Transition))
        .filter(|(_, entry)| entry.targets().iter().any(|&target| is_inside[target]))
        .collect();
    for &(id, entry) in &entries {
        let own = (entry.targets().iter().enumerate()).filter(|(_, target)| is_inside[**target]);
        let is_open = |(place, _): (usize, &usize)| {
            let outside = (0..is_inside.len()).filter(|&state| !is_inside[state]);
            let arguments = match entry.form() {
                Form::Draw(_) => 0..entry.dependence().len(),
                _ => place..place + 1,
            };
            outside.into_iter().any(|state| {
                arguments
                    .clone()
                    .any(|argument| entry.reads(argument, state))
            })
        };
        if own.into_iter().any(is_open) {
            return Err(refusal(
                model,
                id,
                "it depends on a state whose start is not stationary",
            ));
        }
    }
    Ok(entries)
}

impl Evaluator {
    /// The stationary mean and covariance (row by row) of `states`, if every step were the one into `row`.
    ///
    /// Their transition must be linear and Gaussian, read no other state, and be stable. This
    /// prepares the transition stage.
    pub fn stationary_moments<M: Model + ?Sized>(
        &mut self,
        model: &M,
        states: &[usize],
        row: &Row<'_>,
    ) -> Result<(Vec<f64>, Vec<f64>)> {
        let (layout, n) = (model.layout(), states.len());
        let entries = closed_entries(model, states)?;
        self.prepare(model, Stage::Transition, row);
        let (mut slope, mut offset) = (DMatrix::zeros(n, n), DVector::zeros(n));
        let mut noise = DMatrix::zeros(n, n);
        let origin = vec![0.0; layout.states().len()];
        let mut coefficients = Vec::new();
        for &(id, entry) in &entries {
            let size = entry.targets().len();
            let (means, spreads) = entry.dependence().split_at(size);
            if matches!(entry.form(), Form::Draw(law) if law != Law::Normal)
                || means.contains(&Dependence::General)
                || spreads.iter().any(|&kind| kind != Dependence::Constant)
            {
                return Err(refusal(model, id, "it is not linear and Gaussian"));
            }
            self.check_arguments(model, id, row, &origin)?;
            let places: Vec<_> = (entry.targets().iter().enumerate())
                .filter_map(|(place, target)| {
                    Some((place, states.iter().position(|own| own == target)?))
                })
                .collect();
            let values = self.arguments(model, id, row, States::single(&origin));
            let spread = |position: usize| values.get(size + position).at(0);
            for (&(a, i), &(b, j)) in places
                .iter()
                .flat_map(|a| places.iter().map(move |b| (a, b)))
            {
                noise[(i, j)] = match entry.form() {
                    Form::Draw(_) => spread(0).powi(2),
                    Form::JointNormal => spread(a * size + b),
                    Form::Diffusion { noises } => (0..noises)
                        .map(|k| spread(a * noises + k) * spread(b * noises + k))
                        .sum(),
                    Form::Exact | Form::Diffuse => 0.0,
                };
            }
            self.leading_coefficients(model, id, row, size, &mut coefficients);
            for &(place, i) in &places {
                let own = &coefficients[place * (origin.len() + 1)..];
                offset[i] = own[0];
                (states.iter().enumerate()).for_each(|(j, &state)| slope[(i, j)] = own[1 + state]);
            }
        }
        let moments = match layout.is_diffusion() {
            true => discretised(slope, offset, noise).and_then(sum_of_steps),
            false => sum_of_steps((slope, offset, noise)),
        };
        match (moments, entries.first()) {
            (Some((mean, covariance)), _) => {
                Ok((mean.as_slice().to_vec(), covariance.as_slice().to_vec()))
            }
            (None, Some(&(id, _))) => Err(refusal(
                model,
                id,
                "it does not return to a mean at these values",
            )),
            (None, None) => Ok(Default::default()),
        }
    }

    /// The stationary probabilities of a regime whose transition reads no other state, if every step
    /// were the one into `row`. This prepares the transition stage.
    pub fn stationary_probabilities<M: Model + ?Sized>(
        &mut self,
        model: &M,
        state: usize,
        row: &Row<'_>,
    ) -> Result<Vec<f64>> {
        let layout = model.layout();
        let (id, entry) = closed_entries(model, &[state])?[0];
        let (Domain::Regime(count), Form::Draw(law)) = (layout.domain(state), entry.form()) else {
            return Err(refusal(model, id, "it is not a Markov chain"));
        };
        self.prepare(model, Stage::Transition, row);
        // A chain that stays put half the time has the same stationary law, and no period.
        let mut chain = DMatrix::identity(count, count) * 0.5;
        let mut point = vec![0.0; layout.states().len()];
        for from in 0..count {
            point[state] = from as f64;
            let next = law.at(self.arguments(model, id, row, States::single(&point)), 0);
            let next = next.map_err(|kind| layout.error_in(id, kind))?;
            (0..count).for_each(|to| chain[(from, to)] += 0.5 * next.atom(to as f64));
        }
        // Squaring never subtracts, so small probabilities keep their digits.
        for _ in 0..MAX_SQUARINGS {
            chain = &chain * &chain;
            for mut row in chain.row_iter_mut() {
                row /= row.sum();
            }
            if (chain.column_iter())
                .all(|column| column.max() - column.min() <= 1e-14 * column.max())
            {
                return Ok(chain.row(0).iter().copied().collect());
            }
        }
        Err(refusal(model, id, "some regimes never reach each other"))
    }
}

/// The slope, the offset and the covariance of the noise.
type Step = (DMatrix<f64>, DVector<f64>, DMatrix<f64>);

/// The step that a linear diffusion takes in about the time of its fastest mode.
fn discretised(slope: DMatrix<f64>, offset: DVector<f64>, noise: DMatrix<f64>) -> Option<Step> {
    let n = offset.len();
    let (mut root, mut pivots) = (vec![0.0; n * n], vec![0; n]);
    crate::factor_semidefinite(noise.as_slice(), &mut root, &mut pivots)?;
    // Unlike a norm, these products do not depend on the states' units.
    let rate = slope.component_mul(&slope.transpose()).amax().sqrt();
    let dt = if rate > 0.0 { rate.recip() } else { 1.0 };
    let step =
        LinearStep::exact(slope.transpose().as_slice(), offset.as_slice(), &root, dt).ok()?;
    Some((
        DMatrix::from_row_slice(n, n, step.transition()),
        DVector::from_row_slice(step.offset()),
        DMatrix::from_row_slice(n, n, step.covariance()),
    ))
}

/// Follows the step by itself until the start is forgotten. Each doubling adds a semidefinite term.
fn sum_of_steps(
    (mut slope, mut mean, mut covariance): Step,
) -> Option<(DVector<f64>, DMatrix<f64>)> {
    /// So small that no choice of units brings it back.
    const FORGOTTEN: f64 = 1e-100;
    for _ in 0..MAX_DOUBLINGS {
        mean += &slope * &mean;
        covariance += &slope * &covariance * slope.transpose();
        slope = &slope * &slope;
        if !covariance
            .iter()
            .chain(&mean)
            .chain(&slope)
            .all(|value| value.is_finite())
        {
            return None;
        }
        if slope.amax() < FORGOTTEN {
            return Some((mean, (&covariance + covariance.transpose()) * 0.5));
        }
    }
    None
}

//! Which models have no noise, and their start as a function of standard normal coordinates.

use numerics::normal;
use state_space::{
    Dependence, Distribution, EntryId, Evaluator, Features, Form, Law, Model, Result, Row, Stage,
    States, Tails, factor_semidefinite,
};

/// The most uncertain coordinates. Each multiplies the nodes by about twenty.
pub(crate) const MAX_RANK: usize = 4;

/// What a model may have besides the plain laws.
pub(crate) const NOISELESS_FEATURES: Features =
    Features::GENERAL_SENSORS.union(Features::GENERAL_STATE_LAWS);

/// Coordinates of the start. Unused ones are zero.
pub(crate) type StartPoint = nalgebra::SVector<f64, MAX_RANK>;

/// An entry's arguments, with NaN for each that depends on the state or the row.
fn constant_arguments(model: &dyn Model, id: EntryId) -> Vec<f64> {
    let (layout, mut evaluator) = (model.layout(), Evaluator::default());
    let (observations, inputs) = (
        vec![None; layout.observations().len()],
        vec![1.0; layout.inputs().len()],
    );
    let (row, state) = (
        Row::new(1, &observations).with_inputs(&inputs),
        vec![1.0; layout.states().len()],
    );
    evaluator.prepare(model, id.stage, &row);
    let (entry, arguments) = (
        layout.entry(id),
        evaluator.arguments(model, id, &row, States::single(&state)),
    );
    let is_constant =
        |k: usize| entry.dependence()[k] == Dependence::Constant && !entry.varies_by_row()[k];
    (0..arguments.count())
        .map(|k| {
            if is_constant(k) {
                arguments.get(k).at(0)
            } else {
                f64::NAN
            }
        })
        .collect()
}

/// The columns of a covariance's factor that are not zero.
fn factor_columns(covariance: &[f64], size: usize) -> Option<Vec<Vec<f64>>> {
    let (mut factor, mut pivots) = (vec![0.0; size * size], vec![0; size]);
    factor_semidefinite(covariance, &mut factor, &mut pivots)?;
    let columns = (0..size).map(|column| {
        factor[column..]
            .iter()
            .step_by(size)
            .copied()
            .collect::<Vec<f64>>()
    });
    Some(
        columns
            .filter(|column| column.iter().any(|&value| value != 0.0))
            .collect(),
    )
}

/// How many coordinates the start of a model without noise has at most. `None` for any other model, and
/// for one whose start or sensors leave no smooth integral over those coordinates.
pub(crate) fn uncertain_starts(model: &dyn Model) -> Option<usize> {
    let layout = model.layout();
    layout.check_features(NOISELESS_FEATURES).ok()?;
    for (id, entry) in layout.entries_with_ids(Stage::Transition) {
        let is_gaussian = matches!(
            entry.form(),
            Form::Draw(Law::Normal) | Form::JointNormal | Form::Diffusion { .. }
        );
        let has_no_spread = || {
            constant_arguments(model, id)[entry.targets().len()..]
                .iter()
                .all(|&spread| spread == 0.0)
        };
        (entry.form() == Form::Exact || (is_gaussian && has_no_spread())).then_some(())?;
    }
    let mut rank = 0;
    for (id, entry) in layout.entries_with_ids(Stage::Initial) {
        let (arguments, size) = (constant_arguments(model, id), entry.targets().len());
        rank += match entry.form() {
            Form::Exact => 0,
            Form::JointNormal => {
                factor_columns(&arguments[size..], size).map_or(size, |columns| columns.len())
            }
            // The quantile function of a mixture all but jumps, and a power tail may leave no variance.
            Form::Draw(law)
                if law.parts().len() > 1 || law.has_atoms() || law.tails() == Tails::Power =>
            {
                return None;
            }
            Form::Draw(law) => usize::from(
                !law.with(&arguments)
                    .is_ok_and(|law| law.point_mass().is_some()),
            ),
            _ => return None,
        };
    }
    let mut sensors = layout.entries(Stage::Observation).iter();
    (rank == 0 || sensors.all(|entry| entry.form() != Form::Exact)).then_some(rank)
}

/// What one coordinate does to the start.
#[derive(Clone, Debug)]
enum StartAxis {
    /// It adds a multiple of itself to some states.
    Gaussian(Vec<(usize, f64)>),
    /// It gives one state, as the quantile of this law.
    Quantile(usize, Box<Distribution>),
}

/// The initial stage, as a map from independent standard normal coordinates.
#[derive(Clone, Debug, Default)]
pub(crate) struct StartMap {
    centre: Vec<f64>,
    axes: Vec<StartAxis>,
}

impl StartMap {
    pub(crate) fn new(model: &dyn Model, row: &Row<'_>) -> Result<Self> {
        let (layout, mut evaluator) = (model.layout(), Evaluator::default());
        let (mut centre, mut axes) = (vec![0.0; layout.states().len()], Vec::new());
        evaluator.prepare(model, Stage::Initial, row);
        for (id, entry) in layout.entries_with_ids(Stage::Initial) {
            evaluator.check_arguments(model, id, row, &centre)?;
            let (targets, arguments) = (
                entry.targets(),
                evaluator.arguments(model, id, row, States::none()),
            );
            let values: Vec<f64> = (0..arguments.count())
                .map(|k| arguments.get(k).at(0))
                .collect();
            targets
                .iter()
                .zip(&values)
                .for_each(|(&state, &value)| centre[state] = value);
            if let Form::Draw(law) = entry.form() {
                let (state, start) = (targets[0], law.with(&values)?);
                match start.point_mass() {
                    Some(point) => centre[state] = point,
                    None if law == Law::Normal => {
                        axes.push(StartAxis::Gaussian(vec![(state, values[1])]))
                    }
                    None => axes.push(StartAxis::Quantile(state, Box::new(start))),
                }
            } else if entry.form() == Form::JointNormal {
                let columns = factor_columns(&values[targets.len()..], targets.len())
                    .into_iter()
                    .flatten();
                axes.extend(columns.map(|column| {
                    StartAxis::Gaussian(targets.iter().copied().zip(column).collect())
                }));
            }
        }
        Ok(Self { centre, axes })
    }

    pub(crate) fn rank(&self) -> usize {
        self.axes.len()
    }

    /// The start at each point, by coordinate.
    pub(crate) fn states(&self, points: &[StartPoint]) -> Vec<f64> {
        let len = points.len();
        let mut states: Vec<f64> = self
            .centre
            .iter()
            .flat_map(|&value| std::iter::repeat_n(value, len))
            .collect();
        for (index, point) in points.iter().enumerate() {
            for (axis, &u) in self.axes.iter().zip(point.iter()) {
                match axis {
                    StartAxis::Gaussian(column) => column
                        .iter()
                        .for_each(|&(state, factor)| states[state * len + index] += factor * u),
                    StartAxis::Quantile(state, law) if u < 0.0 => {
                        states[state * len + index] = law.quantile(normal::cdf(u))
                    }
                    StartAxis::Quantile(state, law) => {
                        states[state * len + index] = law.upper_quantile(normal::cdf(-u))
                    }
                }
            }
        }
        states
    }
}

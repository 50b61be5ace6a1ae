//! Independent models side by side, written in states that mix them.

use nalgebra::DMatrix;

use crate::case::parse;
use crate::curve::VARIABLES;
use crate::dense::DenseCase;
use crate::{Case, Entry, Family, Moments, Problem, Quantity, Record, Solution, Unresolved};

/// The names of the written states.
pub(crate) const STATES: [&str; 4] = ["a", "b", "c", "d"];

/// A formula with the [`VARIABLES`] replaced by these formulas.
pub(crate) fn in_states(formula: &str, variables: &[String]) -> String {
    let value = |name: &str| {
        Some(parse(
            &variables[VARIABLES.iter().position(|known| *known == name)?],
        ))
    };
    parse(formula).substitute_with(&value).to_string()
}

/// The lines of a model file for these sensors, each with the formulas of its variables.
pub(crate) fn sensor_lines<'e>(sensors: impl Iterator<Item = (&'e Entry, &'e [String])>) -> String {
    let line = |((sensor, variables), k): ((&Entry, _), usize)| {
        let [centre, spread] =
            [&sensor.centre, &sensor.spread].map(|formula| in_states(formula, variables));
        format!("y{k} = \"{}\"\n", sensor.family.text(&centre, &spread))
    };
    sensors.zip(1..).map(line).collect()
}

/// A model with a normal start and normal moves.
#[derive(Clone, Debug)]
pub(crate) enum Part {
    One(Case),
    /// It has one move, and each state is its variable or that variable's exponential.
    Dense(DenseCase),
}

impl Part {
    /// The start and the transition of each variable. A lognormal family marks one whose state is its exponential.
    fn laws(&self) -> Vec<[Entry; 2]> {
        let dense = match self {
            Self::One(case) => return vec![[case.initial.clone(), case.transition.clone()]],
            Self::Dense(dense) => dense,
        };
        let of = |(k, start): (usize, &Moments)| {
            let family = if dense.states[k] == VARIABLES[k] {
                Family::Normal
            } else {
                Family::LogNormal
            };
            [
                Entry::new(family, start.mean, start.sd),
                Entry::new(family, &dense.moves[0].centres[k], &dense.spreads[k]),
            ]
        };
        dense.starts.iter().enumerate().map(of).collect()
    }

    fn data(&self) -> (&[Entry], &[Record]) {
        match self {
            Self::One(case) => (&case.sensors, &case.records),
            Self::Dense(dense) => (&dense.sensors, &dense.records),
        }
    }
}

/// Parts that have the same times.
#[derive(Clone, Debug)]
pub(crate) struct Product {
    pub(crate) parts: Vec<Part>,
    /// The last states are this matrix times the last variables, each of which is from another part.
    pub(crate) mixing: DMatrix<f64>,
}

fn combination(terms: impl Iterator<Item = (f64, String)>) -> String {
    let terms = terms
        .filter(|term| term.0 != 0.0)
        .map(|(weight, term)| format!("({weight:e})*({term})"));
    terms
        .reduce(|sum, term| format!("{sum} + {term}"))
        .unwrap_or("0".into())
}

impl Product {
    pub(crate) fn problem(&self) -> Problem {
        let laws: Vec<Vec<[Entry; 2]>> = self.parts.iter().map(Part::laws).collect();
        let (count, mixed) = (
            laws.iter().map(Vec::len).sum::<usize>(),
            self.mixing.nrows(),
        );
        let inverse = self.mixing.clone().try_inverse().unwrap_or_default();
        let variable = |(k, [start, _]): (usize, &[Entry; 2])| match k.checked_sub(count - mixed) {
            Some(row) => combination(
                (0..mixed).map(|j| (inverse[(row, j)], STATES[count - mixed + j].into())),
            ),
            None if start.family == Family::LogNormal => format!("log({})", STATES[k]),
            None => STATES[k].into(),
        };
        let mut all = laws.iter().flatten().enumerate().map(variable);
        let variables: Vec<Vec<String>> = laws
            .iter()
            .map(|laws| all.by_ref().take(laws.len()).collect())
            .collect();
        let [initial, transition] = [0, 1].map(|stage| {
            let entries = laws.iter().zip(&variables).flat_map(|(laws, variables)| {
                laws.iter().map(move |laws| Entry {
                    centre: in_states(&laws[stage].centre, variables),
                    ..laws[stage].clone()
                })
            });
            self.stage_lines(&entries.collect::<Vec<_>>())
        });
        let sensors = self
            .parts
            .iter()
            .zip(&variables)
            .flat_map(|(part, variables)| {
                part.data()
                    .0
                    .iter()
                    .map(move |sensor| (sensor, &variables[..]))
            });
        let mut records = self.parts[0].data().1.to_vec();
        for part in &self.parts[1..] {
            for (record, more) in records.iter_mut().zip(part.data().1) {
                record.observations.extend(&more.observations);
            }
        }
        let model = Problem::model_text(&initial, &transition, &sensor_lines(sensors));
        Problem { model, records }
    }

    /// The entries of one stage, given the law of each variable.
    fn stage_lines(&self, laws: &[Entry]) -> String {
        let (apart, mixed) = laws.split_at(laws.len() - self.mixing.nrows());
        let line = |(law, state): (&Entry, &str)| {
            format!(
                "{state} = \"{}({}, {})\"\n",
                law.family.name(),
                law.centre,
                law.spread
            )
        };
        let mut lines: String = apart.iter().zip(STATES).map(line).collect();
        if !mixed.is_empty() {
            let (mixing, each) = (&self.mixing, || mixed.iter().enumerate());
            let list = |item: &dyn Fn(usize) -> String| {
                format!(
                    "[{}]",
                    (0..mixed.len()).map(item).collect::<Vec<_>>().join(", ")
                )
            };
            let means =
                list(&|i| combination(each().map(|(k, law)| (mixing[(i, k)], law.centre.clone()))));
            let covariance = list(&|i| {
                list(&|j| {
                    combination(each().map(|(k, law)| {
                        (
                            mixing[(i, k)] * mixing[(j, k)],
                            format!("({})^2", law.spread),
                        )
                    }))
                })
            });
            let names = STATES[apart.len()..laws.len()].join(", ");
            lines += &format!("\"{names}\" = \"mvnormal({means}, {covariance})\"\n");
        }
        lines
    }

    pub(crate) fn solve(&self, usable: f64) -> Result<Solution, Unresolved> {
        let solve = |part: &Part| match part {
            Part::One(case) => case.solve(),
            Part::Dense(dense) => dense.solve(usable),
        };
        let mut whole = solve(&self.parts[0])?;
        for part in &self.parts[1..] {
            let part = solve(part)?;
            whole.error += part.error;
            for (row, more) in whole.rows.iter_mut().zip(part.rows) {
                row.filtered.extend(more.filtered);
                row.smoothed.extend(more.smoothed);
                row.log_likelihood += more.log_likelihood;
            }
        }
        for row in &mut whole.rows {
            let is_mixed = row.filtered.len() == self.mixing.nrows();
            if is_mixed
                && self
                    .mixing
                    .row(0)
                    .iter()
                    .enumerate()
                    .any(|(k, &weight)| weight != f64::from(k == 0))
            {
                row.figures
                    .retain(|figure| !matches!(figure.quantity, Quantity::Quantile(_)));
            }
            self.mix(&mut row.filtered);
            self.mix(&mut row.smoothed);
        }
        Ok(whole)
    }

    fn mix(&self, moments: &mut Vec<Moments>) {
        let variables = moments.split_off(moments.len() - self.mixing.nrows());
        moments.extend(self.mixing.row_iter().map(|weights| {
            let terms = || weights.iter().zip(&variables);
            Moments {
                mean: terms()
                    .map(|(weight, variable)| weight * variable.mean)
                    .sum(),
                sd: terms()
                    .map(|(weight, variable)| weight * variable.sd)
                    .fold(0.0, f64::hypot),
            }
        }));
    }
}

//! Expands `markov` and the components of structural models into ordinary entries.
//!
//! The forms are those of Durbin and Koopman's book. The entry's own state is the component's value.

use formula::{Argument, Call, Expr, Function};
use state_space::{Form, Law};

use super::expand::Expander;
use super::scalar_law::exactly;
use super::values::check_length;
use crate::check::{Check, Requirement};
use crate::document::{STEP, WrittenEntry};
use crate::error::{Checked, ErrorKind};
use crate::footprint::footprint;
use crate::source::Span;

/// The states of a component, for its start.
pub(super) struct Component {
    /// The entry's own state comes first.
    pub states: Vec<usize>,
    /// For harmonics, the states of the other waves, which the first state includes in its sum.
    pub summed: Vec<usize>,
    /// The second state of a wave that turns by half a turn a row, which no data can fix.
    pub unseen: Option<usize>,
}

/// An entry's form, targets and arguments.
type Part = (Form, Vec<usize>, Vec<Expr>);

fn call<const N: usize>(function: Function, arguments: [Expr; N]) -> Expr {
    Expr::call(function, arguments.into())
}

fn normal(target: usize, mean: Expr, sd: &Expr) -> Part {
    (Law::Normal.into(), vec![target], vec![mean, sd.clone()])
}

/// The law of the sum of some independent normal numbers, and of all but the first of them. `means` are
/// those of the sum and the others.
pub(super) fn sum_and_terms(targets: Vec<usize>, mut means: Vec<Expr>, sd: &Expr) -> Part {
    let count = targets.len();
    if count == 1 {
        return normal(targets[0], means.remove(0), sd);
    }
    let shared = |i: usize, j: usize| {
        if i + j == 0 {
            count as i64
        } else {
            i64::from(i == j || i * j == 0)
        }
    };
    let cells = (0..count).flat_map(|i| (0..count).map(move |j| shared(i, j)));
    means.extend(cells.map(|times| Expr::from(times) * sd.clone().pow(2.into())));
    (Form::JointNormal, targets, means)
}

impl Expander<'_> {
    /// A regime's next value has the categorical law of the row for its present one.
    pub(super) fn markov(
        &mut self,
        call: Call,
        state: usize,
        span: &Span,
    ) -> Checked<WrittenEntry> {
        let [matrix] = exactly(call, span)?;
        let (rows, _) = self.list(matrix)?;
        let law =
            Law::categorical(rows.len()).map_err(|kind| ErrorKind::Layout(kind.into()).at(span))?;
        let mut columns = vec![Vec::new(); rows.len()];
        for row in rows {
            let row_span = self.locate(&row.span);
            let row = self.weights(row, "probabilities in a row")?;
            check_length("probabilities", columns.len(), row.len(), &row_span).map_err(
                |fault| {
                    fault.help("give a row for each regime, with a probability for each regime")
                },
            )?;
            (columns.iter_mut().zip(row)).for_each(|(column, cell)| column.push(cell.expr));
        }
        let regime = self.name_of(state);
        let arguments = columns
            .into_iter()
            .map(|column| self.pick(regime.clone(), column, span));
        Ok(WrittenEntry::generated(
            (law.into(), vec![state], arguments.collect::<Checked<_>>()?),
            span,
        ))
    }

    pub(super) fn component(
        &mut self,
        call: Call,
        state: usize,
        span: &Span,
    ) -> Checked<(Vec<WrittenEntry>, Component)> {
        let mut component = Component {
            states: vec![state],
            summed: Vec::new(),
            unseen: None,
        };
        let parts = match call.name.as_str() {
            "seasonal" => self.seasonal(exactly(call, span)?, &mut component),
            "harmonics" => self.harmonics(exactly(call, span)?, &mut component),
            "cycle" => self.cycle(exactly(call, span)?, &mut component),
            _ => self.arma(exactly(call, span)?, &mut component),
        };
        let parts = parts.map_err(|fault| fault.or_at(span))?;
        Ok((
            parts
                .into_iter()
                .map(|part| WrittenEntry::generated(part, span))
                .collect(),
            component,
        ))
    }

    fn name_of(&self, state: usize) -> Expr {
        Expr::name(&self.document.states[state])
    }

    /// Gives the component `count` states in all, and returns their names.
    fn grow(&mut self, component: &mut Component, count: usize) -> Checked<Vec<Expr>> {
        for number in 2..=count {
            let name = format!("{}[{number}]", self.document.states[component.states[0]]);
            component.states.push(self.hidden_state(name)?);
        }
        Ok(component
            .states
            .iter()
            .map(|&state| self.name_of(state))
            .collect())
    }

    fn required(&mut self, argument: Argument, requirement: Requirement) -> Checked<Expr> {
        let formula = self.scalar(argument)?;
        let formulas = vec![formula.expr.clone()];
        self.document.checks.push(Check {
            requirement,
            formulas,
            span: formula.span,
        });
        Ok(formula.expr)
    }

    fn seasonal(
        &mut self,
        [period, sd]: [Argument; 2],
        component: &mut Component,
    ) -> Checked<Vec<Part>> {
        let period = self.whole_constant(
            &self.scalar(period)?,
            2,
            "a whole number of rows, at least 2",
        )?;
        let sd = self.required(sd, Requirement::Sd)?;
        let names = self.grow(component, period - 1)?;
        let copies = (component.states[1..].iter().zip(&names))
            .map(|(&state, before)| (Form::Exact, vec![state], vec![before.clone()]));
        let first = normal(component.states[0], -Expr::sum(names.clone()), &sd);
        Ok([first].into_iter().chain(copies).collect())
    }

    /// The first state is the sum of the waves, in place of the first wave, so no state is redundant.
    fn harmonics(
        &mut self,
        [period, count, sd]: [Argument; 3],
        component: &mut Component,
    ) -> Checked<Vec<Part>> {
        let count = self.whole_constant(
            &self.scalar(count)?,
            1,
            "a whole number of waves, at least 1",
        )?;
        let (period, sd) = (
            self.required(period, Requirement::Period)?,
            self.required(sd, Requirement::Sd)?,
        );
        let names = self.grow(component, count.saturating_mul(2))?;
        self.charge(count * (count * (footprint(&sd) + 4) + 16 * (footprint(&period) + 8)))?;
        let states = &component.states;
        // Without a time column every step is 1.
        if let (Some(period), None) = (period.simplified().as_number(), &self.document.time_column)
        {
            component.unseen = (*period == (2 * count).into()).then(|| states[2 * count - 1]);
        }
        let (mut means, mut parts) = (Vec::new(), Vec::new());
        for wave in 0..count {
            let others = names
                .iter()
                .step_by(2)
                .skip(1)
                .filter(|_| wave == 0)
                .map(|name| -name.clone());
            let pair = [
                Expr::sum([names[2 * wave].clone()].into_iter().chain(others)),
                names[2 * wave + 1].clone(),
            ];
            let [first, second] = rotated(
                pair,
                Expr::from(wave as i64 + 1) * Expr::name(STEP),
                &period,
            );
            means.push(first);
            parts.push(normal(states[2 * wave + 1], second, &sd));
        }
        means[0] = Expr::sum(means.clone());
        let waves: Vec<_> = states.iter().copied().step_by(2).collect();
        component.summed = waves[1..].to_vec();
        parts.insert(0, sum_and_terms(waves, means, &sd));
        Ok(parts)
    }

    /// The damping and the sd are for one unit of time, and other steps keep the stationary law.
    fn cycle(
        &mut self,
        [period, damping, sd]: [Argument; 3],
        component: &mut Component,
    ) -> Checked<Vec<Part>> {
        let period = self.required(period, Requirement::Period)?;
        let mut damping = self.required(damping, Requirement::Damping)?;
        let mut sd = self.required(sd, Requirement::Sd)?;
        let names = self.grow(component, 2)?;
        self.charge(12 * (footprint(&period) + footprint(&damping) + footprint(&sd)))?;
        let mut step = Expr::ONE;
        if self.document.time_column.is_some() {
            step = Expr::name(STEP);
            let fall = |time: Expr| {
                call(
                    Function::Expm1,
                    [Expr::from(2) * time * call(Function::Log, [damping.clone()])],
                )
            };
            let is_plain = call(
                Function::Max,
                [
                    call(Function::Equal, [damping.clone(), Expr::ONE]),
                    call(Function::Equal, [step.clone(), Expr::ZERO]),
                ],
            );
            let share = call(
                Function::If,
                [is_plain, step.clone(), fall(step.clone()) / fall(Expr::ONE)],
            );
            (sd, damping) = (
                sd * call(Function::Sqrt, [share]),
                damping.pow(step.clone()),
            );
        }
        let means = rotated([names[0].clone(), names[1].clone()], step, &period);
        let damped = |(&state, mean): (&usize, Expr)| normal(state, damping.clone() * mean, &sd);
        Ok(component.states.iter().zip(means).map(damped).collect())
    }

    /// State i holds what the past adds to the value i rows on, and all share one shock.
    fn arma(
        &mut self,
        [ar, ma, sd]: [Argument; 3],
        component: &mut Component,
    ) -> Checked<Vec<Part>> {
        let [ar, ma] = [self.scalars(ar)?.0, self.scalars(ma)?.0]
            .map(|all| Vec::from_iter(all.into_iter().map(|own| own.expr)));
        let sd = self.required(sd, Requirement::Sd)?;
        let names = self.grow(component, ar.len().max(ma.len() + 1))?;
        let loadings: Vec<_> = [Expr::ONE].into_iter().chain(ma).collect();
        let shocked = loadings.len();
        self.charge(
            shocked
                * (2 * loadings.iter().map(footprint).sum::<usize>()
                    + shocked * (footprint(&sd) + 3)),
        )?;
        let mean = |i: usize| {
            let own = ar
                .get(i)
                .map(|coefficient| coefficient.clone() * names[0].clone());
            Expr::sum(own.into_iter().chain(names.get(i + 1).cloned()))
        };
        let covariance = (loadings.iter()).flat_map(|a| {
            loadings
                .iter()
                .map(|b| a.clone() * b.clone() * sd.clone().pow(2.into()))
        });
        let first = match shocked {
            1 => normal(component.states[0], mean(0), &sd),
            _ => (
                Form::JointNormal,
                component.states[..shocked].to_vec(),
                (0..shocked).map(mean).chain(covariance).collect(),
            ),
        };
        let rest =
            (shocked..names.len()).map(|i| (Form::Exact, vec![component.states[i]], vec![mean(i)]));
        Ok([first].into_iter().chain(rest).collect())
    }
}

/// The pair, turned by `time / period` of a turn.
fn rotated([a, b]: [Expr; 2], time: Expr, period: &Expr) -> [Expr; 2] {
    let angle = Expr::from(2) * Expr::Pi * time.clone() / period.clone();
    // Rounding must not tie together two states that half a turn leaves apart.
    let remainder = call(Function::Mod, [Expr::from(2) * time, period.clone()]);
    let sine = call(
        Function::If,
        [remainder, call(Function::Sin, [angle.clone()]), Expr::ZERO],
    );
    let cosine = call(Function::Cos, [angle]);
    [
        cosine.clone() * a.clone() + sine.clone() * b.clone(),
        cosine * b - sine * a,
    ]
}

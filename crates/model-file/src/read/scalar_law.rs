//! Reads the law of one number, with any laws inside it.

use formula::{Argument, Call, Expr};
use state_space::Law;

use super::expand::Expander;
use super::laws;
use crate::Variable;
use crate::check::{Check, Requirement};
use crate::document::{Meaning, OBSERVED, WrittenFormula};
use crate::error::{Checked, ErrorKind};
use crate::source::Span;

pub(super) struct WrittenLaw {
    pub law: Law,
    pub arguments: Vec<WrittenFormula>,
    /// Whether it is `censored(law)`, whose limits come from the data.
    pub takes_censored_readings: bool,
}

/// The arguments of a call, if there are `N` of them.
pub(super) fn exactly<const N: usize>(call: Call, span: &Span) -> Checked<[Argument; N]> {
    let (found, (law, usage)) = (call.arguments.len(), laws::signature(&call.name));
    let wrong = |_| {
        ErrorKind::ArgumentCount {
            law,
            expected: N,
            found,
        }
        .at(span)
        .help(usage)
    };
    call.arguments.try_into().map_err(wrong)
}

impl Expander<'_> {
    /// `observation` is the number of the entry's observation, if it has one.
    pub(super) fn law(
        &mut self,
        call: Call,
        span: &Span,
        observation: Option<usize>,
    ) -> Checked<WrittenLaw> {
        let (Some(observation), "censored", 1) =
            (observation, call.name.as_str(), call.arguments.len())
        else {
            let (law, arguments) = self.any_law(call, span, observation)?;
            return Ok(WrittenLaw {
                law,
                arguments,
                takes_censored_readings: false,
            });
        };
        let [inner] = exactly(call, span)?;
        let (law, mut arguments) = self.inner_law(inner, Some(observation))?;
        arguments.extend(self.document.limits_of_reading(observation, span));
        let law = law
            .censored()
            .map_err(|kind| ErrorKind::Layout(kind.into()).at(span))?;
        Ok(WrittenLaw {
            law,
            arguments,
            takes_censored_readings: true,
        })
    }

    fn inner_law(
        &mut self,
        argument: Argument,
        observation: Option<usize>,
    ) -> Checked<(Law, Vec<WrittenFormula>)> {
        let (call, span) = self.take_law(argument)?;
        self.any_law(call, &span, observation)
    }

    fn any_law(
        &mut self,
        call: Call,
        span: &Span,
        observation: Option<usize>,
    ) -> Checked<(Law, Vec<WrittenFormula>)> {
        let (law, arguments) = match call.name.as_str() {
            "categorical" => {
                let [probabilities] = exactly(call, span)?;
                let probabilities = self.weights(probabilities, "probabilities")?;
                (Law::categorical(probabilities.len()), probabilities)
            }
            "mixture" => {
                let [weights, inner] = exactly(call, span)?;
                let mut arguments = self.weights(weights, "weights")?;
                let (inner, inner_span) = self.list(inner)?;
                super::values::check_length("laws", arguments.len(), inner.len(), &inner_span)
                    .map_err(|fault| fault.help("give one for each weight"))?;
                let mut laws = Vec::new();
                for item in inner {
                    let (law, own) = self.inner_law(item, observation)?;
                    laws.push(law);
                    arguments.extend(own);
                }
                (Law::mixture(&laws), arguments)
            }
            "zero_inflated" => {
                let [p, inner] = exactly(call, span)?;
                let p = self.scalar(p)?;
                let (law, mut arguments) = self.inner_law(inner, observation)?;
                arguments.insert(0, p);
                (law.zero_inflated(), arguments)
            }
            name @ ("truncated" | "censored") => {
                let limited = if name == "truncated" {
                    Law::truncated
                } else {
                    Law::censored
                };
                let [inner, low, high] = exactly(call, span)?;
                let (law, mut arguments) = self.inner_law(inner, observation)?;
                let limits = [self.scalar(low)?, self.scalar(high)?];
                let (formulas, span) = (
                    limits.iter().map(|own| own.expr.clone()).collect(),
                    span.clone(),
                );
                (self.document.checks).push(Check {
                    requirement: Requirement::Ascend("limits"),
                    formulas,
                    span,
                });
                arguments.extend(limits);
                (limited(law), arguments)
            }
            name => {
                let law = laws::named(name).ok_or_else(|| laws::law_in_formula(span))?;
                let (expected, found) = (law.argument_names().len(), call.arguments.len());
                if found != expected {
                    let kind = ErrorKind::ArgumentCount {
                        law: law.name(),
                        expected,
                        found,
                    };
                    return Err(kind.at(span).help(laws::signature(name).1));
                }
                let arguments = call
                    .arguments
                    .into_iter()
                    .map(|argument| self.scalar(argument));
                let mut arguments: Vec<_> = arguments.collect::<Checked<_>>()?;
                if law == Law::LogDensity {
                    let observation = observation.ok_or_else(|| laws::not_for_states(law, span))?;
                    let name = format!("reading of {}", self.document.observations[observation]);
                    arguments[0].expr = arguments[0].expr.substitute(OBSERVED, &Expr::name(&name));
                    (self.document.scope)
                        .insert(name, Meaning::Variable(Variable::Reading(observation)));
                }
                (Ok(law), arguments)
            }
        };
        Ok((
            law.map_err(|kind| ErrorKind::Layout(kind.into()).at(span))?,
            arguments,
        ))
    }

    /// A list that must sum to 1.
    pub(super) fn weights(
        &mut self,
        argument: Argument,
        what: &'static str,
    ) -> Checked<Vec<WrittenFormula>> {
        let (weights, span) = self.scalars(argument)?;
        let formulas = weights.iter().map(|weight| weight.expr.clone()).collect();
        (self.document.checks).push(Check {
            requirement: Requirement::SumToOne(what),
            formulas,
            span,
        });
        Ok(weights)
    }
}

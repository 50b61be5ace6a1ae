//! An analysis in plain words.

use std::fmt::{self, Formatter};

use estimation_algebra::Verdict;

use super::{AlgebraReport, Analysis, Structure};
use crate::text::write_aligned;

/// The width of a paragraph, beside its label.
const WIDTH: usize = 86;
/// Longer operators are cut short. The JSON has them whole.
const LONGEST_OPERATOR: usize = 240;

impl fmt::Display for Analysis {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        paragraph(out, "states", &self.states.join(", "))?;
        paragraph(out, "observations", &self.observations.join(", "))?;
        paragraph(out, "auto picks", self.plan.as_deref().unwrap_or("nothing"))?;
        if !self.reasons.is_empty() {
            paragraph(out, "because", &self.reasons.join("; "))?;
        }
        writeln!(out)?;
        let mut rows = vec![["method", "applies", ""].map(String::from).to_vec()];
        for method in &self.methods {
            let applies = if method.applies { "yes" } else { "no" };
            rows.push(
                [method.name, applies, &method.reason]
                    .map(String::from)
                    .to_vec(),
            );
        }
        write_aligned(out, &rows, 0..0)?;
        writeln!(
            out,
            "\nThe estimation algebra: can an exact filter keep finitely many numbers?\n"
        )?;
        write_verdict(out, &self.estimation_algebra)?;
        paragraph(out, "use", &self.advice())?;
        write_operators(out, &self.estimation_algebra)
    }
}

impl Analysis {
    fn applies(&self, name: &str) -> bool {
        (self.methods.iter()).any(|method| method.name == name && method.applies)
    }

    fn advice(&self) -> String {
        let is_finite = self.estimation_algebra.verdict == Verdict::Finite;
        match self.auto {
            None => "No exact method takes this model; the table says why.".into(),
            Some(name @ ("kalman" | "finite")) => {
                format!("`{name}`, which is exact here and keeps finitely many numbers.")
            }
            Some(name) if is_finite => format!(
                "`{name}`, which states its error. Neither `kalman` nor `finite` takes the whole \
                 model; the table says why."
            ),
            Some("particle") if self.applies("asymptotic") => {
                "`particle`, which states its error. If the noise is small, try `asymptotic` too."
                    .into()
            }
            Some(name) => format!("`{name}`, which states its error."),
        }
    }
}

fn write_verdict(out: &mut Formatter<'_>, report: &AlgebraReport) -> fmt::Result {
    paragraph(out, "verdict", &report.verdict.to_string())?;
    let (claim, expectation) = match report.verdict {
        Verdict::Finite => (
            format!(
                "The algebra has dimension {}.",
                report.dimension.unwrap_or(0)
            ),
            "A filter with finitely many numbers for what the sensors feel, though perhaps not for \
             every state or every start.",
        ),
        Verdict::Infinite => (
            "The algebra has infinite dimension.".into(),
            "No filter with finitely many numbers for the whole density. Some moments may have one.",
        ),
        Verdict::Weyl => (
            "The algebra is the Weyl algebra of all polynomial differential operators.".into(),
            "No exact filter with finitely many numbers for any statistic, not even the mean.",
        ),
        _ => return paragraph(out, "reason", &report.reason),
    };
    paragraph(out, "proved", &format!("{claim} {}", report.reason))?;
    let caveat = "This is not proved: it supposes that the vector fields of any such filter form an \
                  image of the algebra.";
    paragraph(out, "expected", &format!("{expectation} {caveat}"))
}

fn write_operators(out: &mut Formatter<'_>, report: &AlgebraReport) -> fmt::Result {
    if report.generators.is_empty() {
        return Ok(());
    }
    writeln!(out)?;
    for (number, generator) in report.generators.iter().enumerate() {
        let (label, name) = match (number, report.generators.len()) {
            (0, _) => ("generators", "A".into()),
            (_, 2) => ("", "B".into()),
            _ => ("", format!("B{number}")),
        };
        paragraph(out, label, &format!("{name} = {}", shortened(generator)))?;
    }
    let growth = format!(
        "{} (the dimension that brackets of up to 1, 2, 3, ... generators span)",
        listed(&report.growth)
    );
    paragraph(out, "growth", &growth)?;
    if let Some(structure) = &report.structure {
        write_structure(out, structure)?;
    }
    paragraph(
        out,
        "notes",
        "In an operator, `d` before a state's name is the derivative in that state.",
    )?;
    (report.notes.iter()).try_for_each(|note| paragraph(out, "", note))
}

fn write_structure(out: &mut Formatter<'_>, structure: &Structure) -> fmt::Result {
    let operators = |all: &[String]| listed(all.iter().map(|it| shortened(it)));
    paragraph(out, "basis", &operators(&structure.basis))?;
    paragraph(out, "centre", &operators(&structure.centre))?;
    let kind = match (structure.nilpotent, structure.solvable) {
        (true, _) => "nilpotent",
        (_, true) => "solvable, not nilpotent",
        _ => "not solvable",
    };
    let series = format!(
        "{kind}; derived series {}; lower central series {}",
        listed(&structure.derived_series),
        listed(&structure.lower_central_series)
    );
    paragraph(out, "structure", &series)
}

fn listed(items: impl IntoIterator<Item = impl ToString>) -> String {
    let texts = items.into_iter().map(|item| item.to_string());
    texts
        .reduce(|all, next| all + ", " + &next)
        .unwrap_or("none".into())
}

fn shortened(operator: &str) -> String {
    let mut breaks = operator.match_indices([' ']).map(|(at, _)| at).step_by(2);
    match breaks.find(|&at| at > LONGEST_OPERATOR) {
        Some(at) => format!("{} + ...", &operator[..at]),
        None => operator.into(),
    }
}

fn paragraph(out: &mut Formatter<'_>, label: &str, text: &str) -> fmt::Result {
    write!(out, "{label:<13}")?;
    let mut used = 0;
    for word in text.split(' ') {
        let length = 1 + word.chars().count();
        if used > 0 && used + length > WIDTH {
            write!(out, "\n{:<13}", "")?;
            used = 0;
        }
        write!(out, " {word}")?;
        used += length;
    }
    writeln!(out)
}

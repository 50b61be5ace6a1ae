//! The offline stage, derived from the model and set beside the paper's equations.

use std::time::Instant;

use holonomic::{Budget, Hyperexponential, Ideal, PfaffianSystem, RationalFunction, Variables};
use holonomic_filter::{Compiler, QuasiMgf, SymbolicModel};

use super::basis::in_published_basis;
use crate::Result;
use crate::reproduce::{Claim, Section};

pub(super) fn reproduce(section: &mut Section, model: &SymbolicModel) -> Result {
    section.heading("The offline stage");
    let start = Instant::now();
    let derived = QuasiMgf::new(model, &Budget::default())?;
    section.text(&format!(
        "Algorithm 2 took {:.2} s here; the paper reports a few seconds.",
        start.elapsed().as_secs_f64()
    ));
    densities(section)?;
    ideals(section, &derived)?;
    section.claim(Claim::equal("The holonomic rank", 7, derived.system.rank()));
    let published = in_published_basis(&derived)?;
    system(section, &published)?;
    read_off(section, &published)?;

    let compiled = Compiler::default().compile(model)?;
    let system = compiled.derivations()[0].system();
    let locus = system
        .singular_locus()
        .display(system.variables())
        .to_string();
    section.claim(Claim::new(
        "The singular set m = 0",
        "(our own finding) it belongs to the paper's basis, not to the integral",
        format!(
            "Hermite reduction gives rank {} and the locus {locus} = 0, where b = 1/v",
            system.rank()
        ),
        system.rank() == derived.system.rank() && locus == "b",
    ));
    Ok(())
}

/// Applies the printed operators to the densities that they should annihilate.
fn densities(section: &mut Section) -> Result {
    let variables = Variables::new(["t", "x", "y", "u", "m", "v"])?;
    let annihilates = |subject: &str, density: &str, operators: &[&str]| -> Result<Claim> {
        let density = Hyperexponential::from_formula(&variables, &density.parse()?)?;
        let mut failing = Vec::new();
        for &operator in operators {
            if !density
                .multiplier(&variables.parse_operator(operator)?)
                .is_zero()
            {
                failing.push(operator);
            }
        }
        let ours = match failing.is_empty() {
            true => "each gives 0".into(),
            false => format!("{} do not give 0", failing.join(" and ")),
        };
        Ok(Claim::new(
            subject,
            operators.join(", "),
            ours,
            failing.is_empty(),
        ))
    };
    section.claim(annihilates(
        "(21) annihilates the prior",
        "exp(-(t - m)^2/(2*v)) * v^(-1/2)",
        &["dt + dm", "dv - dt^2/2", "v*dt + t - m"],
    )?);
    let transition = annihilates(
        "(22), less its third operator, annihilates the transition",
        "exp(-(x - 4*t/(1 + t^2) - u)^2/2)",
        &["dx + x", "du - u"],
    )?;
    section.claim(
        transition.with_erratum("they should be ∂x + e and ∂u − e, with e = x − 4t/(1 + t²) − u"),
    );
    let sensor = annihilates(
        "(23) annihilates the sensor",
        "exp(-(y - x)^2/18)",
        &["dy + y", "dx - x"],
    )?;
    section.claim(sensor.with_erratum("they should be 9∂y + y − x and 9∂x + x − y"));
    Ok(())
}

fn ideals(section: &mut Section, derived: &QuasiMgf) -> Result {
    for (subject, ideal, operators) in [
        (
            "(24) annihilates the joint density",
            &derived.joint,
            ["dy + dx + du", "-9*dy + x - y"],
        ),
        (
            "(25) annihilates the quasi MGF",
            &derived.ideal,
            ["dy - xi + du", "-9*dy + dxi - y"],
        ),
    ] {
        let published = Ideal::parse(ideal.variables().clone(), operators)?;
        let holds = ideal.contains(&published, &Budget::default())?;
        let ours = if holds {
            "both are in our ideal"
        } else {
            "they are not both in our ideal"
        };
        section.claim(Claim::new(subject, operators.join(", "), ours, holds));
    }
    Ok(())
}

fn system(section: &mut Section, system: &PfaffianSystem) -> Result {
    let variables = system.variables();
    let is_integrable = system.is_integrable(&Budget::default())?;
    let outcome = if is_integrable { "hold" } else { "fail" };
    section.claim(Claim::new(
        "(26), Q = (1, ∂y, ∂m, ∂v, ∂y², ∂y∂v, ∂v²) T",
        "it obeys a Pfaffian system",
        format!("it is a basis, in which the integrability conditions {outcome}"),
        is_integrable,
    ));
    let locus = system.singular_locus().display(variables).to_string();
    section.claim(Claim::equal("(29), the singular locus", "m*v", &locus));
    let denominator = system.denominator().display(variables).to_string();
    section.claim(
        Claim::equal(
            "The matrices' least common denominator",
            "m*v",
            &denominator,
        )
        .with_erratum("it has higher powers, and the same zeros"),
    );
    Ok(())
}

fn read_off(section: &mut Section, system: &PfaffianSystem) -> Result {
    let variables = system.variables();
    let xi = variables.index_of("xi").ok_or("the system has no ξ")?;
    let compare = |subject: &str, published: &str, ours: &[RationalFunction]| -> Result<Claim> {
        let entries = published
            .split(", ")
            .map(|entry| Ok(variables.parse_rational_function(entry)?));
        let agrees = entries.collect::<Result<Vec<_>>>()? == ours;
        let ours: Vec<_> = ours
            .iter()
            .map(|own| own.display(variables).to_string())
            .collect();
        Ok(Claim::new(subject, published, ours.join(", "), agrees))
    };
    let first = &system.matrices()[xi][0];
    let printed = compare(
        "The first row of Aξ",
        "u + 4*m/5, 0, 16*v/25 + 1, 0, 0, 0, 0",
        first,
    )?;
    section.claim(printed.with_erratum("it contradicts (25), and fits a linear drift 4t/5"));
    let printed = compare(
        "(27), the row that gives the mean",
        "y, 9, 0, 0, 0, 0",
        first,
    )?;
    section.claim(printed.with_erratum("it lacks a zero"));
    let second = system.differentiate(first, xi)?;
    section.claim(compare(
        "(28), the row that gives the second moment",
        "y^2 + 9, 18*y, 0, 0, 81, 0, 0",
        &second,
    )?);
    Ok(())
}

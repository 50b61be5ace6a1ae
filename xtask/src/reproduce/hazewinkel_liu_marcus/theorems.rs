//! Theorems 1 and 2: the estimation algebra of Section II, and that of its estimator.

use estimation_algebra::LieAlgebra;

use super::section_two::{self, Relation};
use crate::Result;
use crate::reproduce::{Claim, Section};
use crate::table::Table;

/// Shows the brackets that are not 0, and claims that all are as printed.
fn bracket_table(section: &mut Section, theorem: usize, relations: &[Relation]) -> Result {
    let mut table = Table::new(["bracket", "printed", "computed", "agrees"]);
    for line in relations
        .iter()
        .filter(|it| it.computed != "0" || !it.holds)
    {
        let agrees = if line.holds { "yes" } else { "no" };
        table.push([&line.bracket, &line.printed, &line.computed, agrees]);
    }
    let caption =
        format!("Theorem {theorem} (ii): the brackets that are not 0, for indices up to 3.");
    section.table(&format!("theorem-{theorem}"), &caption, table)?;
    let subject = format!("Theorem {theorem} (ii): brackets that are as printed");
    let holding = relations.iter().filter(|line| line.holds).count();
    section.claim(Claim::equal(subject, relations.len(), holding));
    Ok(())
}

fn listed(numbers: impl IntoIterator<Item = usize>) -> String {
    let texts: Vec<_> = numbers.into_iter().map(|it| it.to_string()).collect();
    texts.join(", ")
}

pub(super) fn theorem_one(section: &mut Section) -> Result {
    section.heading("Theorem 1");
    bracket_table(section, 1, &section_two::theorem_one())?;
    let family = section_two::operators();
    let quotients: Vec<_> = (1..=6).map(section_two::quotient).collect();
    section.claim(Claim::equal(
        "Theorem 1 (i) and (v): the dimension of L/Iⱼ, for j from 1 to 6",
        listed((1..=6).map(|j| 3 * j + 1)),
        listed(quotients.iter().map(LieAlgebra::dimension)),
    ));
    let ds: Vec<_> = (0..6).rev().map(|i| family.get(&format!("D{i}"))).collect();
    let centre = quotients[5].centre();
    section.claim(Claim::new(
        "Theorem 1 (iii): the centre of L/I₆",
        "D0 to D5",
        format!("dimension {}", centre.len()),
        centre == ds,
    ));
    let by_centre = quotients
        .iter()
        .map(|it| Ok(it.quotient(it.centre())?.dimension()));
    let codimensions = by_centre.collect::<Result<Vec<_>>>()?;
    let claim = Claim::new(
        "Theorem 1 (iv): the codimension of the centre in L/Iⱼ, for j from 1 to 6",
        "bounded, as every ideal of L has finite codimension",
        listed(codimensions.iter().copied()),
        codimensions[4] == codimensions[5],
    );
    section.claim(claim.with_erratum("it holds only of ideals that are not inside the centre"));
    section.claim(Claim::new(
        "Theorem 1 (vi): the derived series of L/I₄",
        "reaches 0",
        listed(quotients[3].derived_series().iter().copied()),
        quotients.iter().all(LieAlgebra::is_solvable),
    ));
    Ok(())
}

pub(super) fn theorem_two(section: &mut Section) -> Result {
    section.heading("Theorem 2");
    section.text(
        "The vector fields are those of (14) and (15), with P₁₂ − P₁₃ and P₁₃ − P₁₄ for the misprinted \
         P₁₂⁻¹P₁₃ and P₁₃⁻¹P₁₄. R is 1/P.",
    );
    bracket_table(section, 2, &section_two::theorem_two())?;
    let estimator = section_two::estimator(false);
    section.claim(Claim::equal(
        "Theorem 2 (i): the dimension of F",
        12,
        estimator.dimension(),
    ));
    section.claim(Claim::new(
        "Theorem 2 (iii): the derived series of F",
        "reaches 0",
        listed(estimator.derived_series().iter().copied()),
        estimator.is_solvable(),
    ));
    section.claim(Claim::equal(
        "Theorem 2 (iv): brackets of basis elements that φ keeps",
        66,
        section_two::brackets_kept_by_the_isomorphism(),
    ));
    section.claim(Claim::equal(
        "Remark (i): the dimension with the normaliser (16)",
        13,
        section_two::estimator(true).dimension(),
    ));
    let fields = section_two::fields(true);
    let (bracket, printed) = (fields.bracket("b0", "c0"), fields.parse("alpha*dalpha"));
    let ours = match bracket == -&printed {
        true => "−(0, …, 0, α)".into(),
        false => format!("{bracket:?}"),
    };
    let claim = Claim::new(
        "Remark (i): [b0, c0]",
        "(0, …, 0, α)",
        ours,
        bracket == printed,
    );
    section.claim(claim.with_erratum("the sign is lost; [B0, C0] is −D0 too"));
    Ok(())
}

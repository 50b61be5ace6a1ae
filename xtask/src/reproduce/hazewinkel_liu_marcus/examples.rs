//! The paper's examples: how fast each algebra grows, and the proof of what it is.

use estimation_algebra::{Certificate, Diffusion, EstimationAlgebra, Verdict};

use crate::Result;
use crate::figure::{Figure, Panel, Style};
use crate::reproduce::{Claim, Section};
use crate::table::Table;

struct Example {
    name: &'static str,
    /// The drift and the diffusion of x, and of y if there is one.
    states: &'static [[&'static str; 2]],
    sensors: &'static [&'static str],
    published: Verdict,
}

const EXAMPLES: [Example; 6] = [
    Example {
        name: "Linear",
        states: &[["0", "1"]],
        sensors: &["x"],
        published: Verdict::Finite,
    },
    Example {
        name: "Section II",
        states: &[["0", "1"], ["x^2", "0"]],
        sensors: &["x"],
        published: Verdict::Infinite,
    },
    Example {
        name: "Example 1",
        states: &[["-x/2", "x"]],
        sensors: &["x"],
        published: Verdict::Infinite,
    },
    Example {
        name: "Example 2",
        states: &[["0", "1"]],
        sensors: &["x^3"],
        published: Verdict::Weyl,
    },
    Example {
        name: "Example 3",
        states: &[["y", "y"], ["0", "1"]],
        sensors: &["x"],
        published: Verdict::Weyl,
    },
    Example {
        name: "Example 4",
        states: &[["0", "1"], ["x^2", "0"]],
        sensors: &["x", "y"],
        published: Verdict::Weyl,
    },
];

impl Example {
    fn algebra(&self) -> Result<EstimationAlgebra> {
        let states = ["x", "y"].into_iter().zip(self.states);
        let builder = states.fold(
            Diffusion::builder(),
            |builder, (name, [drift, diffusion])| builder.state(name, (0.0, 1.0), drift, diffusion),
        );
        let sensors = ["z1", "z2"].into_iter().zip(self.sensors);
        let builder = sensors.fold(builder, |builder, (name, h)| builder.path(name, h, "1"));
        Ok(EstimationAlgebra::new(&builder.build()?)?)
    }
}

pub(super) fn reproduce(section: &mut Section) -> Result {
    section.heading("The examples");
    section.text(
        "Each verdict is that of the checker, on a certificate read back from its JSON. Example 1 is the \
         bilinear system dx = −x/2 dt + x dw with dz = x dt + dv.",
    );
    let depth = section.full_or_quick(9, 7);
    let mut table = Table::new(["model", "A", "verdict", "steps", "argument"]);
    let title = "The growth of each estimation algebra";
    let mut panel = Panel::new(title, "generators in a bracket, at most", "dimension").with_log_y();
    for example in &EXAMPLES {
        let algebra = example.algebra()?;
        let certificate = algebra.decide().certificate.ok_or("no proof was found")?;
        let verdict = Certificate::from_json(&certificate.to_json())?.check(&algebra)?;
        let subject = format!("{}: the estimation algebra", example.name);
        section.claim(Claim::equal(subject, example.published, verdict));
        table.push([
            example.name.into(),
            (algebra.generators()[0].display(algebra.variables())).to_string(),
            verdict.to_string(),
            certificate.step_count().to_string(),
            certificate.argument(),
        ]);
        let mut growth = algebra.growth(depth);
        if let Some(dimension) = certificate.dimension() {
            growth.resize(depth + 1, dimension);
        }
        let points = (1..)
            .zip(growth)
            .map(|(count, it)| (f64::from(count), it as f64));
        let label = format!("{} ({verdict})", example.name);
        panel = panel.with_curve(&label, Style::JoinedDots, points);
    }
    section.table("certificates", "The certificates.", table)?;
    let caption = "Growth alone does not tell the verdicts apart: Example 1 keeps pace with the Weyl algebras.";
    section.figure("growth", caption, &Figure::new([panel]))
}

//! The estimation algebra's part of an analysis.

use estimation_algebra::holonomic::Operator;
use estimation_algebra::{Certificate, Diffusion, EstimationAlgebra, LieAlgebra, Verdict};
use model_file::ModelFile;
use serde::Serialize;
use state_space::{ErrorKind, Model, Stage};

/// What is proved of a model's estimation algebra. Operators are text, with `dx` for ∂/∂x.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct AlgebraReport {
    /// What is proved.
    pub verdict: Verdict,
    /// The dimension, if it is proved to be finite.
    pub dimension: Option<usize>,
    /// For each d from 0, the dimension that brackets of up to d + 1 generators span.
    pub growth: Vec<usize>,
    /// The proof in brief, or why there is none.
    pub reason: String,
    /// A and each B. There are none if the model is outside the theory.
    pub generators: Vec<String>,
    /// How the model was read, where that is not plain.
    pub notes: Vec<&'static str>,
    /// The structure of a finite algebra.
    pub structure: Option<Structure>,
    /// The proof, which the checker has accepted.
    #[serde(skip)]
    pub certificate: Option<Certificate>,
}

/// The structure of a finite Lie algebra.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Structure {
    /// The basis e₀, e₁, ….
    pub basis: Vec<String>,
    /// Each (i, j, k, c), with i < j and c ≠ 0, for which [eᵢ, eⱼ] holds c·eₖ.
    pub structure_constants: Vec<(usize, usize, usize, String)>,
    /// A basis of the centre.
    pub centre: Vec<String>,
    /// The dimensions of the derived series.
    pub derived_series: Vec<usize>,
    /// The dimensions of the lower central series.
    pub lower_central_series: Vec<usize>,
    /// Whether the derived series reaches 0.
    pub solvable: bool,
    /// Whether the lower central series reaches 0.
    pub nilpotent: bool,
}

/// A model's estimation algebra, or a sentence on why it has none that can be worked out.
pub(super) fn algebra_of(model: &ModelFile) -> Result<EstimationAlgebra, String> {
    let diffusion = Diffusion::new(model.layout(), |id| model.formulas(id));
    let algebra = diffusion.and_then(|diffusion| EstimationAlgebra::new(&diffusion));
    algebra.map_err(|error| {
        let cause = match error.kind() {
            ErrorKind::Unsupported { requirement } => format!("the algebra needs {requirement}"),
            ErrorKind::UnsupportedFormula { part, reason } => {
                format!("the algebra cannot take `{part}`: {reason}")
            }
            kind => kind.to_string(),
        };
        let Some(entry) = error.entry() else {
            return cause;
        };
        let (name, line) = (model.layout().entry_name(entry), model.place(entry).line);
        format!("{} `{name}` (line {line}): {cause}", entry.stage)
    })
}

impl AlgebraReport {
    pub(super) fn new(model: &ModelFile) -> Self {
        let algebra = match algebra_of(model) {
            Ok(algebra) => algebra,
            Err(reason) => return Self::undecided(reason),
        };
        let decision = algebra.decide();
        let proof =
            (decision.certificate).map(|it| it.check(&algebra).map(|verdict| (verdict, it)));
        let report = match proof {
            Some(Ok((verdict, certificate))) => Self {
                verdict,
                dimension: certificate.dimension(),
                structure: (decision.structure).map(|it| Structure::new(&algebra, &it)),
                certificate: Some(certificate.clone()),
                ..Self::undecided(certificate.argument())
            },
            Some(Err(rejection)) => Self::undecided(format!("the proof was rejected: {rejection}")),
            None => Self::undecided(format!(
                "no proof was found within the budget of {} operations, and growth alone proves nothing",
                EstimationAlgebra::DEFAULT_BUDGET
            )),
        };
        Self {
            growth: decision.growth,
            generators: texts(&algebra, algebra.generators()),
            notes: notes(model, &algebra),
            ..report
        }
    }

    fn undecided(reason: String) -> Self {
        Self {
            verdict: Verdict::Undecided,
            dimension: None,
            growth: Vec::new(),
            reason,
            generators: Vec::new(),
            notes: Vec::new(),
            structure: None,
            certificate: None,
        }
    }
}

impl Structure {
    fn new(algebra: &EstimationAlgebra, structure: &LieAlgebra) -> Self {
        let mut structure_constants = Vec::new();
        for i in 0..structure.dimension() {
            for j in i + 1..structure.dimension() {
                let constants = structure.structure_constants(i, j).into_iter().flatten();
                let kept = constants.enumerate().filter(|(_, value)| !value.is_zero());
                structure_constants.extend(kept.map(|(k, value)| (i, j, k, value.to_string())));
            }
        }
        Self {
            basis: texts(algebra, structure.basis()),
            structure_constants,
            centre: texts(algebra, structure.centre()),
            derived_series: structure.derived_series().to_vec(),
            lower_central_series: structure.lower_central_series().to_vec(),
            solvable: structure.is_solvable(),
            nilpotent: structure.is_nilpotent(),
        }
    }
}

fn texts(algebra: &EstimationAlgebra, operators: &[Operator]) -> Vec<String> {
    let text = |operator: &Operator| operator.display(algebra.variables()).to_string();
    operators.iter().map(text).collect()
}

fn notes(model: &ModelFile, algebra: &EstimationAlgebra) -> Vec<&'static str> {
    let mut sensors = model.layout().entries(Stage::Observation).iter();
    let states = model.layout().states();
    let notes = [
        (
            states
                .iter()
                .any(|name| states.contains(&format!("d{name}"))),
            "Where that name is taken, the derivative has more `d`s before it, in the states' order.",
        ),
        (
            sensors.any(|entry| !entry.is_increment()),
            "The answer is about continuous observation: a reading normal(h, s) is taken as the \
             path dz = h dt + s dv.",
        ),
        (
            algebra.is_conjugated(),
            "The drift f is of Beneš's kind. The operators are conjugated by exp(∫ f/g²), which \
             makes them polynomial and changes no bracket.",
        ),
        (
            !model.parameters().is_empty(),
            "The parameters are taken at their present values.",
        ),
    ];
    (notes
        .into_iter()
        .filter_map(|(holds, note)| holds.then_some(note)))
    .collect()
}

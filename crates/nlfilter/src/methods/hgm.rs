//! The holonomic gradient filter.

use std::path::{Path, PathBuf};

use holonomic_filter::{CompiledModel, HolonomicFilter};
use model_file::ModelFile;

use super::{About, Engine, Method, MethodError, MethodOption, OptionKind, Outputs, Settings};
use crate::compile::symbolic;

pub(super) const METHODS: &[&dyn Method] = &[&Hgm];

const COMPILED: MethodOption = MethodOption {
    name: "compiled",
    placeholder: "FILE",
    help: "A file from `nlfilter compile` [default: compile now]",
    kind: OptionKind::Path,
};

#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}; `nlfilter compile` writes a new one", path.display())]
struct UnusableFile {
    path: PathBuf,
    cause: MethodError,
}

struct Hgm;

impl Method for Hgm {
    fn about(&self) -> About {
        About {
            name: "hgm",
            description: "Iori and Ohtsuka's holonomic gradient filter: exact moment matching for rational models",
            options: &[COMPILED],
            is_exact: false,
            is_deterministic: true,
            is_gaussian: true,
        }
    }

    fn outputs(&self, _: &ModelFile) -> Outputs {
        Outputs {
            smoothing: false,
            ..Outputs::ALL
        }
    }

    fn filter(&self, model: &ModelFile, settings: &Settings) -> Result<Engine, MethodError> {
        let filter = match settings.path(&COMPILED) {
            Some(path) => HolonomicFilter::from_compiled(load(model, path)?),
            None => HolonomicFilter::new(&symbolic(model)?)?,
        };
        Ok(Engine::with_summary(filter, summary))
    }

    fn check(&self, model: &ModelFile) -> Result<(), MethodError> {
        Ok(symbolic(model)?.check_class()?)
    }
}

fn load(model: &ModelFile, path: &Path) -> Result<CompiledModel, MethodError> {
    let read = || -> Result<CompiledModel, MethodError> {
        let file = std::fs::File::open(path)?;
        Ok(CompiledModel::read(&symbolic(model)?, file)?)
    };
    let path = path.to_owned();
    read().map_err(|cause| UnusableFile { path, cause }.into())
}

fn summary(filter: &HolonomicFilter) -> Vec<String> {
    let counts = filter.counts();
    let share = |count: usize| 100.0 * count as f64 / counts.rows.max(1) as f64;
    let rows = format!(
        "{} rows carried from an anchor; {} made a new anchor ({:.2}%); {} fell back to quadrature ({:.2}%)",
        counts.carried,
        counts.new_anchors,
        share(counts.new_anchors),
        counts.fallbacks,
        share(counts.fallbacks),
    );
    let verdict = match counts.quadratures >= counts.rows {
        true => "so the anchors saved nothing",
        false => "where plain integration takes one a row",
    };
    let work = format!(
        "{} quadratures in {} rows, {verdict}",
        counts.quadratures, counts.rows
    );
    vec![rows, work]
}

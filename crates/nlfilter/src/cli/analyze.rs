//! `nlfilter analyze`

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use clap::Args;

use super::arguments::{Format, ModelArguments};
use super::console::Console;
use super::error::{CommandError, Outcome};
use super::output::Files;
use crate::analyze::{Verified, analyze, verify};
use crate::{ModelFile, Observer};

/// The largest certificate that is read.
const MAX_MEGABYTES: u64 = 64;

/// Say which methods apply to a model, and whether an exact finite filter can exist
#[derive(Args)]
#[command(after_help = "Example:
  nlfilter analyze model.toml --certificate proof.json")]
pub(super) struct Analyze {
    #[command(flatten)]
    model: ModelArguments,
    /// Write the proof of the verdict on the estimation algebra
    #[arg(long, value_name = "FILE")]
    certificate: Option<PathBuf>,
    /// Only replay a proof that --certificate wrote
    #[arg(long, value_name = "FILE", conflicts_with = "certificate")]
    verify: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
}

impl Analyze {
    pub(super) fn execute(self, console: &Console) -> Outcome {
        let model = self.model.load()?;
        if let Some(path) = self.verify {
            return match replay(&model, &path) {
                Ok(verified) => self.format.print(&verified, console),
                Err(cause) => Err(CommandError::Certificate { path, cause }),
            };
        }
        let mut files = Files::default().reading(&self.model.model, "the model");
        let output = files.create_if_named(self.certificate.as_deref())?;
        let analysis = analyze(&model);
        match (output, &analysis.estimation_algebra.certificate) {
            (Some(output), Some(proof)) => output.commit_with(proof.to_json().as_bytes())?,
            (Some(_), None) => {
                console.warning(&"the verdict is undecided, so no certificate was written")
            }
            (None, _) => {}
        }
        match self.certificate.is_some_and(|path| path == Path::new("-")) {
            true => Ok(()),
            false => self.format.print(&analysis, console),
        }
    }
}

fn replay(model: &ModelFile, path: &Path) -> Result<Verified, Box<dyn std::error::Error>> {
    let (mut text, limit) = (String::new(), MAX_MEGABYTES << 20);
    if File::open(path)?.take(limit).read_to_string(&mut text)? as u64 == limit {
        return Err(format!("a certificate must be smaller than {MAX_MEGABYTES} MiB").into());
    }
    Ok(verify(model, &text)?)
}

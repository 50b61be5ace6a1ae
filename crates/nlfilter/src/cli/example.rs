//! `nlfilter example`

use std::fs;
use std::path::{Path, PathBuf};

use clap::Args;
use clap::builder::PossibleValuesParser;

use super::arguments::Values;
use super::console::Console;
use super::error::{CommandError, Outcome};
use super::output::{Files, cannot_write, print};
use super::run::Request;
use crate::examples;

/// List the built-in examples, run one, or save its files
#[derive(Args)]
#[command(after_help = "Examples:
  nlfilter example nutria --smooth
  nlfilter example nile --save nile")]
pub(super) struct Example {
    /// The example; without one, all are listed
    #[arg(value_parser = PossibleValuesParser::new(examples::ALL.iter().map(|it| it.name)))]
    name: Option<String>,
    /// Write model.toml and data.csv to this folder, and do not run
    #[arg(long, value_name = "DIR")]
    save: Option<PathBuf>,
    #[command(flatten)]
    values: Values,
    #[command(flatten)]
    request: Request,
}

impl Example {
    pub(super) fn execute(self, console: &Console) -> Outcome {
        let example = self.name.as_deref().map(examples::find).transpose()?;
        match (example, &self.save) {
            (None, None) => {
                let line = |it: &examples::Example| format!("{:14}{}\n", it.name, it.description);
                print(&examples::ALL.iter().map(line).collect::<String>())
            }
            (None, Some(folder)) => (examples::ALL.iter())
                .try_for_each(|example| save(example, &folder.join(example.name), console)),
            (Some(example), Some(folder)) => save(example, folder, console),
            (Some(example), None) => {
                let options = self.request.options()?;
                let model = self.values.apply(example.load_model()?)?;
                let files = Files::default();
                (self.request).answer(&model, example.table(), &options, files, console)?;
                console.note(&format_args!("data            {}", example.credit));
                Ok(())
            }
        }
    }
}

fn save(example: &examples::Example, folder: &Path, console: &Console) -> Outcome {
    let files = [("model.toml", example.model), ("data.csv", example.data)];
    let files = files.map(|(name, text)| (folder.join(name), text));
    for (path, text) in &files {
        if path.exists() && fs::read(path).ok().as_deref() != Some(text.as_bytes()) {
            let (path, role) = (path.clone(), "not this example's file");
            return Err(CommandError::Overwrite { path, role });
        }
    }
    fs::create_dir_all(folder).map_err(|error| cannot_write(folder, error))?;
    for (path, text) in &files {
        Files::default()
            .create(Some(path))?
            .commit_with(text.as_bytes())?;
    }
    let [model, data] = files.each_ref().map(|(path, _)| path.display());
    console.note(&format_args!("saved; now try: nlfilter run {model} {data}"));
    Ok(())
}

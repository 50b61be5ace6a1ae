//! `cargo xtask peers`: error against time, for our methods and other people's, on the same data.

mod others;
mod ours;

use std::path::PathBuf;

use indicatif::ProgressBar;
use model_file::ModelFile;
use sde_sim::Simulator;
use state_space::{Estimate, Row, Series};

use crate::figure::{Figure, Panel, Style};
use crate::table::{Table, significant};
use crate::{Result, in_repository, write};
use others::Others;

/// The peers in `peers/` have the same three models written into them.
const MODELS: [(&str, &str); 3] = [
    (
        "rational",
        include_str!("../../../crates/nlfilter/examples/rational/model.toml"),
    ),
    (
        "growth",
        include_str!("../../../crates/nlfilter/examples/growth/model.toml"),
    ),
    ("volatility", include_str!("../../peers/volatility.toml")),
];
/// The particle counts: powers of two, as SQMC wants.
const PARTICLES: [usize; 3] = [128, 1024, 16_384];
/// How many seeds each random method is run with.
const SEEDS: u64 = 3;

/// The arguments of `cargo xtask peers`.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// How many rows to simulate from each model
    #[arg(long, value_name = "N", default_value_t = 500, value_parser = clap::value_parser!(u32).range(30..=100_000))]
    rows: u32,
    /// Run our own methods alone, and install nothing
    #[arg(long)]
    ours_only: bool,
    /// Where to write the plot and the table [default: target/peers]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

/// One pass of one method through a series.
struct Run {
    method: String,
    setting: String,
    seconds: f64,
    means: Vec<f64>,
}

/// All the runs of one method with one setting.
struct Score {
    method: String,
    setting: String,
    /// The least time for a row.
    microseconds: f64,
    /// The root mean square distance from the exact means, in exact sds.
    error: f64,
}

fn simulate(model: &ModelFile, rows: u32) -> Result<Vec<f64>> {
    let mut simulator = Simulator::new(model).with_seed(1);
    let draw = |index| {
        let draw = simulator.step(&Row::new(index, &[]))?;
        Ok(draw.observations()[0].ok_or("a row has no observation")?)
    };
    (0..rows as usize).map(draw).collect()
}

fn scores(runs: &[Run], exact: &[Estimate]) -> Result<Vec<Score>> {
    if let Some(run) = runs.iter().find(|run| run.means.len() != exact.len()) {
        return Err(format!("{} gave {} means", run.method, run.means.len()).into());
    }
    let score = |runs: &[Run]| {
        let pairs = runs.iter().flat_map(|run| run.means.iter().zip(exact));
        let squares = pairs.map(|(mean, exact)| ((mean - exact.mean()[0]) / exact.sd(0)).powi(2));
        let seconds = (runs.iter().map(|run| run.seconds)).fold(f64::INFINITY, f64::min);
        Score {
            method: runs[0].method.clone(),
            setting: runs[0].setting.clone(),
            microseconds: 1e6 * seconds / exact.len() as f64,
            error: (squares.sum::<f64>() / (runs.len() * exact.len()) as f64).sqrt(),
        }
    };
    let groups = runs.chunk_by(|a, b| (&a.method, &a.setting) == (&b.method, &b.setting));
    Ok(groups.map(score).collect())
}

fn panel(model: &str, scores: &[Score]) -> Panel {
    let axes = Panel::new(model, "µs a row", "error of the mean, in sds");
    let methods = scores.chunk_by(|a, b| a.method == b.method);
    methods.fold(axes.with_log_x().with_log_y(), |panel, scores| {
        let style = if scores.len() > 1 {
            Style::JoinedDots
        } else {
            Style::Dots
        };
        let points = scores.iter().map(|score| (score.microseconds, score.error));
        panel.with_curve(&scores[0].method, style, points)
    })
}

/// A row for each method and setting, and two columns for each model.
fn table(results: &[Vec<Score>]) -> Table {
    let headings = MODELS.map(|(name, _)| [format!("{name}, µs"), "error".into()]);
    let labels = ["Method", "Setting"].map(String::from);
    let mut table = Table::new(labels.into_iter().chain(headings.into_iter().flatten()));
    for (index, first) in results[0].iter().enumerate() {
        let figures = results.iter().flat_map(|scores| {
            [scores[index].microseconds, scores[index].error].map(|value| significant(value, 2))
        });
        let labels = [first.method.clone(), first.setting.clone()];
        table.push(labels.into_iter().chain(figures));
    }
    table
}

/// Runs every method on every model, and writes `peers.md`, and a plot with its data.
pub fn run(options: &Options) -> Result {
    let default = || in_repository("target/peers");
    let (folder, mut results) = (options.out.clone().unwrap_or_else(default), Vec::new());
    write(&folder.join("peers.md"), "")?;
    let others = (!options.ours_only).then(Others::install).transpose()?;
    let progress = ProgressBar::new(MODELS.len() as u64);
    for (name, text) in progress.wrap_iter(MODELS.into_iter()) {
        let model: ModelFile = text.parse()?;
        let data = simulate(&model, options.rows)?;
        let series = Series::from_values(data.iter().copied());
        let mut runs = ours::runs(&model, &series)?;
        if let Some(others) = &others {
            runs.extend(others.runs(name, &data)?);
        }
        results.push(scores(&runs, &ours::exact(&model, &series)?)?);
    }
    progress.finish_and_clear();
    let panels = (MODELS.iter().zip(&results)).map(|((name, _), scores)| panel(name, scores));
    Figure::new(panels).with_columns(1).save(&folder, "peers")?;
    let table = table(&results).to_markdown();
    write(&folder.join("peers.md"), &table)?;
    println!("{table}\nThe plot is in {}", folder.display());
    Ok(())
}

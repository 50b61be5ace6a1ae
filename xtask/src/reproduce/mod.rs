//! `cargo xtask reproduce`: each paper's results, recomputed and set beside what it published.

mod claim;
mod page;
mod section;

mod celant_di_masi;
mod hazewinkel_liu_marcus;
mod iori_ohtsuka;
mod kurisaki;

use std::path::PathBuf;

use clap::builder::PossibleValuesParser;

pub use claim::{Claim, Verdict};
pub use section::Section;

use crate::{Result, in_repository, write};

/// A paper, and the code that reproduces it.
#[derive(Debug)]
pub struct Paper {
    /// Its name on the command line, which is also that of its folder and its page in `docs/papers`.
    pub name: &'static str,
    /// Its authors and title.
    pub title: &'static str,
    /// Fills its section of the page.
    pub reproduce: fn(&mut Section) -> Result,
}

const PAPERS: &[Paper] = &[
    celant_di_masi::PAPER,
    kurisaki::PAPER,
    iori_ohtsuka::PAPER,
    hazewinkel_liu_marcus::PAPER,
];

/// The arguments of `cargo xtask reproduce`.
#[derive(Debug, clap::Args)]
pub struct Options {
    /// One paper [default: all]
    #[arg(value_parser = PossibleValuesParser::new(PAPERS.iter().map(|paper| paper.name)))]
    paper: Option<String>,
    /// Use fewer and shorter runs
    #[arg(long)]
    quick: bool,
    /// Where to write the page, the figures and their data [default: target/reproduce]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

/// Reproduces the papers that `options` asks for.
pub fn run(options: &Options) -> Result {
    let is_wanted = |paper: &&Paper| options.paper.as_ref().is_none_or(|name| name == paper.name);
    let default = || in_repository("target/reproduce");
    let folder = options.out.clone().unwrap_or_else(default);
    reproduce(PAPERS.iter().filter(is_wanted), options.quick, folder)
}

/// Writes the page for some papers. Fails, after writing it, if a claim does or a paper's code stops.
pub fn reproduce<'p>(
    papers: impl IntoIterator<Item = &'p Paper>,
    is_quick: bool,
    folder: PathBuf,
) -> Result {
    let path = folder.join("index.html");
    // A folder that cannot be written is found before the work, and no stale page outlives a crash.
    write(&path, page::render(&[], is_quick))?;
    let mut sections = Vec::new();
    for paper in papers {
        let mut section = Section::new(paper, is_quick, &folder);
        if let Err(error) = (paper.reproduce)(&mut section) {
            let ours = format!("it stopped: {error}");
            section.claim(Claim::new(
                "The computation",
                "runs to its end",
                ours,
                false,
            ));
        }
        section.finish()?;
        sections.push(section);
    }
    write(&path, page::render(&sections, is_quick))?;
    print!("{}", page::summary(&sections).to_markdown());
    println!("\nThe page is {}", path.display());
    let claims = sections.iter().flat_map(Section::claims);
    match claims.filter(|claim| claim.verdict().is_failure()).count() {
        0 => Ok(()),
        failures => Err(format!("{failures} of the claims failed").into()),
    }
}

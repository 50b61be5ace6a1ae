//! What a paper's code writes to.

use std::path::{Path, PathBuf};
use std::time::Instant;

use super::{Claim, Paper};
use crate::figure::Figure;
use crate::table::Table;
use crate::{Result, write};

#[derive(Debug)]
pub(super) enum Item {
    Heading(String),
    Text(String),
    Claims(Vec<Claim>),
    Table(Exhibit, Table),
    Figure(Exhibit),
}

/// The file name and the caption of a table or a figure.
#[derive(Debug)]
pub(super) struct Exhibit {
    pub(super) name: String,
    pub(super) caption: String,
}

/// One paper's part of the page. Things appear in the order in which they are added.
#[derive(Debug)]
pub struct Section {
    pub(super) name: &'static str,
    pub(super) title: &'static str,
    pub(super) items: Vec<Item>,
    pub(super) seconds: f64,
    is_quick: bool,
    folder: PathBuf,
    start: Instant,
}

impl Section {
    pub(super) fn new(paper: &Paper, is_quick: bool, folder: &Path) -> Self {
        Self {
            name: paper.name,
            title: paper.title,
            items: Vec::new(),
            seconds: 0.0,
            is_quick,
            folder: folder.join(paper.name),
            start: Instant::now(),
        }
    }

    /// Chooses between the size for a full run and that for `--quick`.
    pub fn full_or_quick<T>(&self, full: T, quick: T) -> T {
        if self.is_quick { quick } else { full }
    }

    /// Says on standard error what is being computed.
    pub fn progress(&self, work: &str) {
        let seconds = self.start.elapsed().as_secs_f64();
        eprintln!("{} {seconds:5.1} s  {work}", self.name);
    }

    /// Starts a part of the section, and shows its name as progress.
    pub fn heading(&mut self, text: &str) {
        self.progress(text);
        self.items.push(Item::Heading(text.into()));
    }

    /// Adds a paragraph of plain text.
    pub fn text(&mut self, text: &str) {
        self.items.push(Item::Text(text.into()));
    }

    /// Adds a claim. Claims that follow each other share a table.
    pub fn claim(&mut self, claim: Claim) {
        if claim.verdict().is_failure() {
            let (subject, word) = (&claim.subject, claim.verdict().word());
            let values = format!("published {}; ours {}", claim.published, claim.ours);
            self.progress(&format!("{word}: {subject}: {values}"));
        }
        match self.items.last_mut() {
            Some(Item::Claims(claims)) => claims.push(claim),
            _ => self.items.push(Item::Claims(vec![claim])),
        }
    }

    /// Adds a table, and writes it as `NAME.csv`.
    pub fn table(&mut self, name: &str, caption: &str, table: Table) -> Result {
        write(&self.folder.join(format!("{name}.csv")), table.to_csv())?;
        let (name, caption) = (name.into(), caption.into());
        self.items
            .push(Item::Table(Exhibit { name, caption }, table));
        Ok(())
    }

    /// Adds a figure, and writes it as `NAME.svg` and `NAME.png`, with its data as `NAME.csv`.
    pub fn figure(&mut self, name: &str, caption: &str, figure: &Figure) -> Result {
        figure.save(&self.folder, name)?;
        let (name, caption) = (name.into(), caption.into());
        self.items.push(Item::Figure(Exhibit { name, caption }));
        Ok(())
    }

    pub(super) fn claims(&self) -> impl Iterator<Item = &Claim> {
        self.items.iter().flat_map(|item| match item {
            Item::Claims(claims) => claims.as_slice(),
            _ => &[],
        })
    }

    /// Stops the clock and writes `claims.csv`.
    pub(super) fn finish(&mut self) -> Result {
        self.seconds = self.start.elapsed().as_secs_f64();
        let mut table = Table::new(["claim", "published", "ours", "verdict", "erratum"]);
        for claim in self.claims() {
            let (word, erratum) = (claim.verdict().word(), claim.erratum.as_deref());
            let erratum = erratum.unwrap_or_default();
            table.push([&claim.subject, &claim.published, &claim.ours, word, erratum]);
        }
        write(&self.folder.join("claims.csv"), table.to_csv())
    }
}

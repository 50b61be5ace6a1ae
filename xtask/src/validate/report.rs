//! The counts of verdicts, by kind, feature and law.

use std::collections::BTreeSet;

use brute_force::{Verdict, kinds};

use super::trial::{Trial, word};
use crate::table::{Table, significant};

const VERDICTS: [Option<Verdict>; 5] = [
    Some(Verdict::Within),
    Some(Verdict::Warned),
    Some(Verdict::Refused),
    Some(Verdict::SilentlyWrong),
    None,
];

/// A row for each of `groups` that a trial belongs to.
fn counts(
    heading: &str,
    groups: impl IntoIterator<Item = String>,
    trials: &[Trial],
    groups_of: impl Fn(&Trial) -> Vec<String>,
) -> String {
    let columns = [heading, "models"].into_iter().chain(VERDICTS.map(word));
    let mut table = Table::new(columns.chain(["median µs a row", "most"]));
    for group in groups {
        let members: Vec<_> = trials
            .iter()
            .filter(|trial| groups_of(trial).contains(&group))
            .collect();
        let count = |verdict| {
            members
                .iter()
                .filter(|trial| trial.verdict() == verdict)
                .count()
                .to_string()
        };
        let mut times: Vec<f64> = members
            .iter()
            .filter_map(|trial| trial.microseconds())
            .collect();
        times.sort_by(f64::total_cmp);
        let times = [times.get(times.len() / 2), times.last()];
        let times = times.map(|time| time.map_or(String::new(), |&time| significant(time, 2)));
        if !members.is_empty() {
            let cells = [group, members.len().to_string()].into_iter();
            table.push(cells.chain(VERDICTS.map(count)).chain(times));
        }
    }
    table.to_markdown()
}

fn sorted_counts(heading: &str, trials: &[Trial], groups_of: fn(&Trial) -> Vec<String>) -> String {
    let groups: BTreeSet<_> = trials.iter().flat_map(groups_of).collect();
    counts(heading, groups, trials, groups_of)
}

pub(super) fn summary(trials: &[Trial], seed: u64, tolerance: f64) -> String {
    let groups = kinds().chain(["nothing planted", "all"]).map(String::from);
    let table = counts("kind", groups, trials, |trial| {
        let unplanted = (!trial.random.is_planted).then_some("nothing planted");
        [trial.random.kind, "all"]
            .into_iter()
            .chain(unplanted)
            .map(String::from)
            .collect()
    });
    format!(
        "Seed {seed}, tolerance {tolerance:e}. Times are the filter's, first row included.\n\n{table}"
    )
}

pub(super) fn details(trials: &[Trial]) -> String {
    let features = sorted_counts("feature", trials, |trial| {
        trial
            .random
            .features
            .iter()
            .map(|&feature| feature.into())
            .collect()
    });
    let laws = sorted_counts("law", trials, |trial| {
        let case = &trial.random.case;
        let sensors = case.sensors.iter().map(|sensor| ("observation", sensor));
        let entries = [("initial", &case.initial), ("transition", &case.transition)]
            .into_iter()
            .chain(sensors);
        entries
            .map(|(stage, entry)| format!("{stage} {}", entry.family.name()))
            .collect()
    });
    let faults = trials
        .iter()
        .filter(|trial| trial.verdict() != Some(Verdict::Within));
    let faults: String = faults
        .map(|trial| format!("- {}\n", trial.line()))
        .collect();
    format!("{features}\n{laws}\n{faults}")
}

/// A row for each model.
pub(super) fn models(trials: &[Trial]) -> Table {
    let mut table = Table::new([
        "model",
        "kind",
        "features",
        "verdict",
        "microseconds_a_row",
        "reference_error",
        "reference_seconds",
        "reason",
    ]);
    let cell = |value: Option<f64>| value.map_or(String::new(), |value| significant(value, 3));
    for trial in trials {
        table.push([
            trial.number.to_string(),
            trial.random.kind.into(),
            trial.random.features.join("; "),
            word(trial.verdict()).into(),
            cell(trial.microseconds()),
            cell(
                trial
                    .outcome
                    .as_ref()
                    .ok()
                    .map(|(reference, _)| reference.error),
            ),
            cell(Some(trial.reference_seconds)),
            trial.reason(),
        ]);
    }
    table
}

//! The counts of verdicts, by method, kind, number of states and feature.

use std::collections::BTreeSet;

use brute_force::{Judgement, Verdict, kinds};

use super::trial::{Trial, word};
use crate::table::{Table, significant};

const VERDICTS: [Verdict; 4] = [
    Verdict::Within,
    Verdict::Warned,
    Verdict::Refused,
    Verdict::SilentlyWrong,
];

/// One method's counts, with a row for each of `groups` that a trial belongs to.
fn counts(
    method: &str,
    groups: impl IntoIterator<Item = String>,
    trials: &[Trial],
    groups_of: impl Fn(&Trial) -> Vec<String>,
) -> String {
    let columns = [method, "models"].into_iter().chain(VERDICTS.map(word));
    let mut table =
        Table::new(columns.chain(["no reference", "% past 3 errors", "median µs a row", "most"]));
    for group in groups {
        let members = || {
            trials
                .iter()
                .filter(|trial| groups_of(trial).contains(&group))
        };
        let judged: Vec<&Judgement> = members()
            .filter_map(|trial| trial.judgement(method))
            .collect();
        if judged.is_empty() {
            continue;
        }
        let unresolved = members().filter(|trial| trial.solution.is_err()).count();
        let count = |verdict| judged.iter().filter(|it| it.verdict == verdict).count();
        let counts = [judged.len() + unresolved]
            .into_iter()
            .chain(VERDICTS.map(count))
            .chain([unresolved]);
        let sum =
            |part: fn(&Judgement) -> usize| judged.iter().map(|it| part(it)).sum::<usize>() as f64;
        let far = 100.0 * sum(|it| it.far_means) / sum(|it| it.means).max(1.0);
        let mut times: Vec<f64> = members()
            .filter_map(|trial| trial.microseconds(method))
            .collect();
        times.sort_by(f64::total_cmp);
        let figures = [Some(&far), times.get(times.len() / 2), times.last()];
        let figures =
            figures.map(|figure| figure.map_or(String::new(), |&figure| significant(figure, 2)));
        table.push(
            [group.clone()]
                .into_iter()
                .chain(counts.map(|count| count.to_string()))
                .chain(figures),
        );
    }
    table.to_markdown()
}

fn sorted_counts(method: &str, trials: &[Trial], groups_of: fn(&Trial) -> Vec<String>) -> String {
    let groups: BTreeSet<_> = trials.iter().flat_map(groups_of).collect();
    counts(method, groups, trials, groups_of)
}

/// A table for each method, by the number of states.
pub(super) fn summary(trials: &[Trial], seed: u64, methods: &[&str]) -> String {
    let groups_of = |trial: &Trial| {
        let planted = if trial.random.is_planted {
            "something"
        } else {
            "nothing"
        };
        let states = trial.states.len();
        let plural = if states == 1 { "" } else { "s" };
        vec![
            format!("{states} state{plural}"),
            format!("{planted} planted"),
            "total".into(),
        ]
    };
    let tables = methods
        .iter()
        .map(|method| sorted_counts(method, trials, groups_of));
    let tables = tables.collect::<Vec<_>>().join("\n");
    format!("Seed {seed}. Times are the filter's, first row included.\n\n{tables}")
}

/// Each method's tables by kind and by feature, and every finding.
pub(super) fn details(trials: &[Trial], methods: &[&str]) -> String {
    let tables = |method: &&str| {
        let by_kind = counts(method, kinds().map(String::from), trials, |trial| {
            vec![trial.random.kind.into()]
        });
        let by_feature = sorted_counts(method, trials, |trial| {
            trial.random.features.iter().map(|&it| it.into()).collect()
        });
        format!("{by_kind}\n{by_feature}\n")
    };
    let findings = trials
        .iter()
        .flat_map(|trial| trial.lines(|attempt| attempt.judgement.verdict != Verdict::Within));
    methods
        .iter()
        .map(tables)
        .chain(findings.map(|line| format!("- {line}\n")))
        .collect()
}

/// A row for each model and method.
pub(super) fn models(trials: &[Trial]) -> Table {
    let mut table = Table::new([
        "model",
        "kind",
        "features",
        "method",
        "verdict",
        "microseconds_a_row",
        "reference_error",
        "reference_seconds",
        "reason",
    ]);
    let cell = |value: Option<f64>| value.map_or(String::new(), |value| significant(value, 3));
    for trial in trials {
        let lack = trial
            .solution
            .as_ref()
            .err()
            .map(|cause| ("", "no reference", cause.to_string()));
        let judged = trial.attempts.iter().map(|it| {
            (
                it.method,
                word(it.judgement.verdict),
                it.judgement.reason.clone(),
            )
        });
        for (method, verdict, reason) in lack.into_iter().chain(judged) {
            table.push([
                trial.number.to_string(),
                trial.random.kind.into(),
                trial.random.features.join("; "),
                method.into(),
                verdict.into(),
                cell(trial.microseconds(method)),
                cell(trial.solution.as_ref().ok().map(|solution| solution.error)),
                cell(Some(trial.reference_seconds)),
                reason,
            ]);
        }
    }
    table
}

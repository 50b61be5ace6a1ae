use std::fs::read_to_string;

use xtask::reproduce::{Claim, Paper, Section, reproduce};
use xtask::table::significant;

/// Whether a paper with this code passes, then its page and its `claims.csv`.
fn outcome(code: fn(&mut Section) -> xtask::Result) -> (bool, String, String) {
    let paper = Paper {
        name: "trial",
        title: "A trial",
        reproduce: code,
    };
    let folder = tempfile::tempdir().unwrap();
    let passed = reproduce([&paper], true, folder.path().into()).is_ok();
    let read = |name| read_to_string(folder.path().join(name)).unwrap();
    (passed, read("index.html"), read("trial/claims.csv"))
}

#[test]
fn agreement_and_errata_pass_and_text_stays_text() {
    let (passed, page, claims) = outcome(|section| {
        section.claim(Claim::close("a < b, \"c\"", 1.0, 1.05, 0.1));
        section.claim(Claim::equal("rank", 6, 7).with_erratum("a misprint"));
        Ok(())
    });
    assert!(passed && page.contains("a &lt; b") && page.contains("a misprint"));
    assert!(claims.contains("\"a < b, \"\"c\"\"\",") && claims.contains("rank,6,7,erratum"));
}

#[test]
fn a_false_claim_a_false_erratum_and_a_stop_each_fail_and_are_shown() {
    let (passed, page, _) = outcome(|section| {
        section.claim(Claim::close("mean", 1.0, f64::NAN, 0.1));
        Ok(())
    });
    assert!(!passed && page.contains("DIFFERS"));
    let (passed, page, _) = outcome(|section| {
        section.claim(Claim::equal("rank", 7, 7).with_erratum("a misprint"));
        Ok(())
    });
    assert!(!passed && page.contains("ERRATUM NOT FOUND"));
    let (passed, page, _) = outcome(|_| Err("no memory".into()));
    assert!(!passed && page.contains("it stopped: no memory"));
}

#[test]
fn an_unknown_paper_is_bad_usage_and_the_papers_are_listed() {
    let output = super::xtask(&["reproduce", "nobody"]);
    assert_eq!(output.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&output.stderr).contains("celant-di-masi"));
}

#[test]
fn numbers_keep_their_significant_digits() {
    let shown = [0.09996, 1234.0, -0.5, 2.04e-9, 0.0].map(|value| significant(value, 3));
    assert_eq!(shown, ["0.100", "1230", "-0.500", "2.04e-9", "0"]);
}

//! The stored form of beliefs.

use state_space::{Censoring, Row, SavedBelief, Series, StateLaw, Warp};

/// Every form of version 1. This file never changes.
const VERSION_1: &[u8] = include_bytes!("version-1.belief");

fn every_form() -> SavedBelief {
    let gaussian = StateLaw::Gaussian {
        mean: vec![0.1],
        root: vec![2.0],
        diffuse: vec![],
    };
    let points = StateLaw::Points {
        states: vec![1.0, 2.0],
        log_weights: vec![0.0, -3.0],
    };
    let curve = StateLaw::Curve {
        state: 0,
        others: vec![0.0],
        warp: Warp::Exp,
        pieces: vec![(vec![0.0, 0.5], vec![-1.0, f64::NEG_INFINITY])],
    };
    let (low, high) = (0.0, 2.0);
    let lattice = StateLaw::Lattice {
        origin: vec![0.0, 1.0],
        axes: vec![0.5, 0.25],
        counts: vec![2],
        warps: vec![Warp::Identity, Warp::Probit { low, high }],
        log_density: vec![-2.0, -1.0],
    };
    let parts = vec![(-1.0, gaussian), (f64::NEG_INFINITY, points), (0.0, curve)];
    let alone = |law| SavedBelief::new(Some(law), Series::new());
    let groups = vec![
        (vec![1], alone(StateLaw::Mixture(parts))),
        (vec![0, 2], alone(lattice)),
    ];
    let mut rows = Series::new();
    let row = Row::new(7, &[None, Some(0.3)]).with_time(3.5, 0.5);
    let row = row.with_censoring(&[Censoring::None, Censoring::Below]);
    rows.push(&row.with_inputs(&[f64::INFINITY]));
    SavedBelief::new(Some(StateLaw::Independent(groups)), rows)
        .with_hint("error", [1e-9])
        .with_label("model", "a \"b\"")
}

#[test]
fn version_1_opens_whole() {
    let belief = every_form();
    assert_eq!(SavedBelief::from_bytes(VERSION_1).unwrap(), belief);
    assert_eq!(SavedBelief::from_bytes(&belief.to_bytes()).unwrap(), belief);
    let windows = format!("\u{feff}{}", String::from_utf8_lossy(VERSION_1)).replace('\n', "\r\n");
    assert_eq!(SavedBelief::from_bytes(windows.as_bytes()).unwrap(), belief);
}

#[test]
fn a_law_is_checked_against_the_number_of_states() {
    let belief = every_form();
    let fits = |states| belief.law().unwrap().check(states).is_ok();
    assert_eq!([0, 2, 3, 4].map(fits), [false, false, true, false]);
    for log_weights in [vec![f64::NAN], vec![f64::NEG_INFINITY], vec![0.0, 0.0]] {
        let states = vec![1.0];
        let points = StateLaw::Points {
            states,
            log_weights,
        };
        assert!(points.check(1).is_err());
    }
}

#[test]
fn damage_and_later_versions_are_refused() {
    for at in 0..VERSION_1.len() - 1 {
        assert!(SavedBelief::from_bytes(&VERSION_1[..at]).is_err(), "{at}");
        let mut changed = VERSION_1.to_vec();
        changed[at] ^= 2;
        assert!(SavedBelief::from_bytes(&changed).is_err(), "{at}");
    }
    let error = SavedBelief::from_bytes(b"nlfilter-belief 2 of another kind\n").unwrap_err();
    assert!(error.to_string().contains("newer release"), "{error}");
}

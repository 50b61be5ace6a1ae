//! Saving a belief as its law at the oldest row that a replay can reach, with the rows after that one.

use state_space::{ErrorKind, Result, SavedBelief, Series, StateLaw, States, Warp};

use super::atoms::{Atom, merge_atoms};
use super::axis::Axis;
use super::engine::Engine;
use super::report::{Moments, log_sum};
use super::representation::{Part, Representation};
use crate::one_state::model::regimes::Regimes;
use crate::one_state::piecewise::chebyshev::{
    self, Block, Interpolant, NODES, Span, largest, relative,
};
use crate::one_state::piecewise::density::{Panel, PiecewiseLogDensity};

/// The hint that holds the law's error, in widths.
const ERROR: &str = "error";
/// A saved density is given down to this many nats below its panel's peak, since it must be finite.
const FLOOR: f64 = 800.0;

pub(crate) fn save(engine: &Engine<'_>) -> Result<SavedBelief> {
    let (history, regimes) = (&engine.history, &engine.workspace.scratch.regimes);
    let (start, mut rows) = (engine.replay_start(0), Series::new());
    (start..history.len()).for_each(|position| rows.push(&history.row(position)));
    let Some(parts) = engine.before(start).filter(|_| start > 0) else {
        return Ok(SavedBelief::new(None, rows));
    };
    let is_diffuse =
        start > engine.origin.position && history.summary(start - 1).diffuse_width.is_some();
    let laws = parts.iter().map(|part| {
        Some((
            part.log_weight,
            law_of(part, regimes).filter(|_| !is_diffuse)?,
        ))
    });
    let laws = laws.collect::<Option<_>>().ok_or(ErrorKind::Unavailable {
        quantity: "a law to save for this belief",
    })?;
    let error = parts
        .iter()
        .map(|part| part.log_weight.exp() * part.report.moments.error)
        .sum::<f64>();
    Ok(SavedBelief::new(Some(StateLaw::Mixture(laws)), rows).with_hint(ERROR, [error]))
}

/// `None` for a density that a map without noise has moved, or that is held on an axis with no stored form.
fn law_of(part: &Part, regimes: &Regimes) -> Option<StateLaw> {
    let atoms = match &part.belief {
        Representation::PointMass(grid) => grid.atoms(),
        Representation::Atoms(atoms) => atoms.clone(),
        Representation::Piecewise(density) => {
            let warp = match density.axis {
                Axis::Linear if !density.is_mapped() => Warp::Identity,
                Axis::Log if !density.is_mapped() => Warp::Exp,
                _ => return None,
            };
            let piece = |panel: &Panel| {
                (
                    panel.span.nodes().into(),
                    panel
                        .log_density(chebyshev::points())
                        .map(|log| log.max(panel.peak - FLOOR))
                        .into(),
                )
            };
            let (state, others) = (regimes.state, regimes.values(part.regime).to_vec());
            return Some(StateLaw::Curve {
                state,
                others,
                warp,
                pieces: density.panels.iter().map(piece).collect(),
            });
        }
    };
    let (positions, mut buffer) = (
        Vec::from_iter(atoms.iter().map(|atom| atom.position)),
        Vec::new(),
    );
    let batch = regimes.batch(part.regime, &positions, &mut buffer);
    let states = (0..regimes.states())
        .flat_map(|state| batch.coordinate(state))
        .copied()
        .collect();
    Some(StateLaw::Points {
        states,
        log_weights: atoms.iter().map(|atom| atom.weight.ln()).collect(),
    })
}

/// The parts of a saved belief's law, if it has one.
pub(crate) fn load(saved: &SavedBelief, regimes: &Regimes) -> Result<Option<Vec<Part>>> {
    let Some(law) = saved.law() else {
        return Ok(None);
    };
    law.check(regimes.states())?;
    let StateLaw::Mixture(laws) = law else {
        return Err(law.unsupported());
    };
    let error = saved
        .hint(ERROR)
        .and_then(<[f64]>::first)
        .copied()
        .filter(|error| (0.0..1.0).contains(error))
        .unwrap_or(0.0);
    let total = laws
        .iter()
        .map(|law| law.0)
        .fold(f64::NEG_INFINITY, log_sum);
    let parts = laws.iter().map(|(log_weight, law)| {
        let (regime, belief) =
            part_of(law, regimes, 2.0 * error).ok_or_else(|| law.unsupported())?;
        let mut part = Part::given(regime, log_weight - total, belief);
        part.report.moments = match &part.belief {
            Representation::Atoms(atoms) => Moments::of_atoms(atoms),
            Representation::Piecewise(density) => density.moments(&density.quadrature()),
            Representation::PointMass(_) => Moments::default(),
        };
        Ok(part)
    });
    parts.collect::<Result<_>>().map(Some)
}

fn part_of(law: &StateLaw, regimes: &Regimes, error: f64) -> Option<(usize, Representation)> {
    let regime_at = |value: &dyn Fn(usize) -> f64| {
        let is_same = |regime: usize, state: usize| {
            state == regimes.state || regimes.values(regime)[state] == value(state)
        };
        (0..regimes.len()).find(|&regime| (0..regimes.states()).all(|state| is_same(regime, state)))
    };
    match law {
        StateLaw::Points {
            states,
            log_weights,
        } => {
            let points = States::new(states, log_weights.len());
            let regime = regime_at(&|state| points.coordinate(state)[0])?;
            let is_shared = (0..points.len())
                .all(|point| regime_at(&|state| points.coordinate(state)[point]) == Some(regime));
            let atoms = points
                .coordinate(regimes.state)
                .iter()
                .map(|&position| Atom {
                    error,
                    ..Atom::certain(position)
                });
            let (atoms, _) = merge_atoms(atoms.zip(log_weights.iter().copied()).collect())
                .filter(|_| is_shared)?;
            Some((regime, Representation::Atoms(atoms)))
        }
        StateLaw::Curve {
            state,
            others,
            warp,
            pieces,
        } if *state == regimes.state => {
            let axis = [(Warp::Identity, Axis::Linear), (Warp::Exp, Axis::Log)]
                .into_iter()
                .find(|pair| pair.0 == *warp)?
                .1;
            let panels = pieces.iter().map(|(nodes, logs)| {
                panel_through(nodes[..].try_into().ok()?, logs[..].try_into().ok()?, error)
            });
            let mut density = PiecewiseLogDensity {
                panels: panels.collect::<Option<_>>()?,
                axis,
                ..Default::default()
            };
            // Nodes stop a sliver short of a panel's ends.
            for index in 1..density.panels.len() {
                let (before, own) = (density.panels[index - 1].span, density.panels[index].span);
                let gap = (own.low - before.high).abs();
                if gap < 1e-9 * own.width().max(before.width()) + 8.0 * own.ulp() {
                    density.panels[index].span.low = before.high;
                }
                (density.panels[index].span.low >= before.high).then_some(())?;
            }
            (!density.panels.is_empty() && density.normalise().0.is_finite()).then_some(())?;
            Some((
                regime_at(&|state| others[state])?,
                Representation::Piecewise(Box::new(density)),
            ))
        }
        _ => None,
    }
}

/// The polynomial of the log-density or of the density, whichever fits better. `None` unless the nodes are
/// Chebyshev's.
fn panel_through(nodes: &Block, logs: &Block, error: f64) -> Option<Panel> {
    let (ends, peak) = (
        Span {
            low: nodes[0],
            high: nodes[NODES - 1],
        },
        largest(logs),
    );
    let sliver = 0.5 * ends.width() - ends.radius();
    let span = Span {
        low: ends.low - sliver,
        high: ends.high + sliver,
    };
    let is_near = |(a, b): (f64, &f64)| (a - b).abs() <= 1e-9 * span.width() + 8.0 * span.ulp();
    (span.width() > 0.0 && span.nodes().into_iter().zip(nodes).all(is_near)).then_some(())?;
    let densities = relative(logs, peak);
    let is_linear = chebyshev::tail(&densities) < chebyshev::tail(&logs.map(|log| log - peak))
        && logs[1..NODES - 1].iter().all(|&log| log > peak - 18.0);
    Some(Panel {
        span,
        curve: Interpolant::through(if is_linear { &densities } else { logs }),
        is_linear,
        peak,
        peak_label: nodes[logs.iter().position(|&log| log == peak)?],
        log_errors: [(error + 1e-13).ln(); NODES],
        positions: None,
    })
}

//! Joint draws of regimes and the real state, by backward sampling on the filter's grids.
//!
//! Given a path's next state, a node's mass times the transition's density is as smooth across the nodes as the
//! prediction's sum needed it to be. So a node is drawn by those terms, and a state round it from their
//! interpolant.

use rand::RngExt;
use state_space::{Generator, Paths, Stage};

use super::atoms::Atom;
use super::engine::Engine;
use super::representation::Representation;
use super::step::Workspace;
use crate::one_state::model::kernel::Kernel;
use crate::one_state::model::row::RowModel;
use crate::one_state::point_mass::nodes::Nodes;

/// A node's cell is cut into this many bins, within which a draw is uniform. That adds under a thousandth
/// to a variance.
const BINS: usize = 8;

/// An index, drawn by weights with these logarithms, which become the weights. `None` if all are zero.
fn draw_index(logs: &mut [f64], rng: &mut Generator) -> Option<usize> {
    let peak = logs.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    logs.iter_mut()
        .for_each(|log| *log = (*log - peak).max(-700.0));
    numerics::simd::exp(logs);
    let mut remaining = rng.random::<f64>() * logs.iter().sum::<f64>();
    let index = logs.iter().position(|weight| {
        remaining -= weight;
        remaining <= 0.0
    });
    index.filter(|_| peak.is_finite())
}

/// The parabola through three values, at an offset from the middle one.
fn parabola([before, middle, after]: [f64; 3], offset: f64) -> f64 {
    middle + 0.5 * offset * (after - before + offset * (after - 2.0 * middle + before))
}

/// A state drawn from the density whose logarithm, times each node's width, is `logs` at the nodes.
fn draw_between(nodes: &Nodes, logs: &[f64], rng: &mut Generator) -> Option<f64> {
    let peak = logs.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    let heavy = Vec::from_iter((1..logs.len() - 1).filter(|&node| logs[node] > peak - 20.0));
    let offset = |bin: usize, share: f64| ((bin % BINS) as f64 + share) / BINS as f64 - 0.5;
    let near =
        |values: &[f64], bin: usize| [0, 1, 2].map(|step| values[heavy[bin / BINS] + step - 1]);
    let bins = (0..heavy.len() * BINS).map(|bin| {
        parabola(
            near(logs, bin).map(|log| log.max(peak - 30.0)),
            offset(bin, 0.5),
        )
    });
    let bin = draw_index(&mut Vec::from_iter(bins), rng)?;
    Some(nodes.axis.state(parabola(
        near(&nodes.coordinates, bin),
        offset(bin, rng.random()),
    )))
}

/// `None` unless every row is on grids or atoms, and came by noise.
pub(crate) fn draw_switching_paths(
    engine: &mut Engine<'_>,
    count: usize,
    rng: &mut Generator,
) -> Option<Paths> {
    let Engine {
        workspace: Workspace { model, scratch, .. },
        history,
        ..
    } = engine;
    let (positions, regimes) = (history.positions(), scratch.regimes.clone());
    let (mut paths, mut current) = (
        Paths::new(positions.len(), regimes.states(), count),
        vec![(0, 0.0); count],
    );
    for position in positions.clone().rev() {
        let mut next = (position + 1 < positions.end).then(|| {
            RowModel::new(
                &**model,
                history.row(position + 1),
                Stage::Transition,
                scratch,
            )
        });
        // For each regime ahead: each part's nodes with each branch's kernel, and the logarithms of their masses.
        let mut terms = vec![Vec::new(); regimes.len()];
        for part in &history.belief(position)?.parts {
            let atoms = match &part.belief {
                Representation::PointMass(grid) => grid.atoms(),
                Representation::Atoms(atoms) => atoms.clone(),
                Representation::Piecewise(_) => return None,
            };
            let states = Vec::from_iter(atoms.iter().map(|atom| atom.position));
            let branches = next.as_ref().map_or(1, |model| model.branches().len());
            for (to, branch) in
                (0..regimes.len()).flat_map(|to| (0..branches).map(move |branch| (to, branch)))
            {
                let mut kernel = Kernel::default();
                if let Some(model) = &mut next {
                    (model.from, model.to, model.branch) = (part.regime, to, branch);
                    kernel.fill(model, &states);
                    (!kernel.is_noiseless(states.len() / 2)).then_some(())?;
                }
                let log_mass = |(node, atom): (usize, &Atom)| {
                    part.log_weight + atom.weight.ln() + kernel.log_weight(node)
                };
                let log_masses = Vec::from_iter(atoms.iter().enumerate().map(log_mass));
                terms[to].push((part, states.clone(), kernel, log_masses));
            }
        }
        let (mut logs, mut weights) = (Vec::new(), Vec::new());
        for (path, (regime, state)) in current.iter_mut().enumerate() {
            logs.clear();
            for (_, states, kernel, log_masses) in &terms[*regime] {
                let start = logs.len();
                logs.extend(log_masses);
                if next.is_some() {
                    let target = kernel.axis.coordinate(*state);
                    kernel.add_to(target, 0..states.len(), &mut logs[start..]);
                    logs[start..]
                        .iter_mut()
                        .for_each(|log| *log -= kernel.axis.jacobian(*state).ln());
                }
            }
            weights.clone_from(&logs);
            let (drawn, mut end) = (draw_index(&mut weights, rng)?, 0);
            let (part, states, ..) = terms[*regime].iter().find(|term| {
                end += term.1.len();
                drawn < end
            })?;
            (*regime, *state) = match part.belief.grid() {
                Some(grid) => (
                    part.regime,
                    draw_between(&grid.nodes, &logs[end - states.len()..end], rng)?,
                ),
                None => (part.regime, states[drawn + states.len() - end]),
            };
            let cells = paths.at_mut(position - positions.start);
            (regimes.values(*regime).iter().enumerate())
                .for_each(|(own, &value)| cells[own * count + path] = value);
            cells[regimes.state * count + path] = *state;
        }
    }
    Some(paths)
}

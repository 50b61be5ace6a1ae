//! Projecting a belief, or any other measure, on the nodes of a mesh.

use super::mesh::Mesh;
use crate::one_state::atoms::Atom;
use crate::one_state::axis::Axis;
use crate::one_state::piecewise::chebyshev::{self, Block, NODES, Span};
use crate::one_state::piecewise::density::{PiecewiseLogDensity, Samples};

/// The most cells that one quadrature rule may span.
const CELLS_A_RULE: usize = 12;

/// What is to be put on a mesh.
#[derive(Clone, Copy)]
pub(crate) enum Measure<'a> {
    Atoms(&'a [Atom]),
    /// A density of mass 1, over a function of the state if one is given.
    Density(&'a PiecewiseLogDensity, Option<&'a PiecewiseLogDensity>),
}

/// A measure on a mesh.
pub(crate) struct Masses {
    pub values: Vec<f64>,
    /// A bound on the error of each.
    pub errors: Vec<f64>,
    /// The mass that lies outside the mesh, with its error.
    pub stray: f64,
}

/// Where a measure has its mass, in outline.
#[derive(Clone, Copy, Debug)]
pub(crate) struct MassCluster {
    pub state: f64,
    pub mass: f64,
    /// The slope of the log-density, which is infinite unless the density is smooth.
    pub slope: f64,
    /// How many nats below the bulk it lies, or a neighbour if that is higher.
    pub depth: f64,
}

fn is_linear(belief: &PiecewiseLogDensity) -> bool {
    belief.axis == Axis::Linear && !belief.is_mapped()
}

fn exponentials(mut logs: Block) -> Block {
    numerics::simd::exp(&mut logs);
    logs
}

impl<'a> Measure<'a> {
    /// The places down to `depth`. A divisor is left out.
    pub(crate) fn clusters(self, depth: f64) -> Vec<MassCluster> {
        let belief = match self {
            Self::Density(belief, _) => belief,
            Self::Atoms(atoms) => {
                let cluster = |atom: &Atom| MassCluster {
                    state: atom.position,
                    mass: atom.weight,
                    slope: f64::INFINITY,
                    depth: -atom.weight.ln(),
                };
                return atoms
                    .iter()
                    .map(cluster)
                    .filter(|cluster| cluster.depth <= depth)
                    .collect();
            }
        };
        let (mut clusters, mut samples) = (Vec::new(), Samples::default());
        let is_smooth = !belief.is_mapped() && belief.kinks.is_empty();
        for panel in &belief.panels {
            let (width, log_width) = (panel.span.width(), panel.span.width().ln());
            if panel.peak + log_width < -depth {
                continue;
            }
            belief.sample(&panel.span.nodes(), &mut samples);
            let (logs, states) = (&samples.log_density, &samples.position);
            for (node, density) in exponentials(*logs).into_iter().enumerate() {
                let (before, after) = (node.max(1) - 1, (node + 1).min(NODES - 1));
                let slope = (logs[after] - logs[before]) / (states[after] - states[before]);
                let cluster = MassCluster {
                    state: states[node],
                    mass: density * width * chebyshev::weights()[node],
                    slope: if is_smooth { slope } else { f64::INFINITY },
                    depth: -logs[before].max(logs[node]).max(logs[after]) - log_width,
                };
                clusters.extend((cluster.depth <= depth && cluster.mass > 0.0).then_some(cluster));
            }
        }
        clusters
    }

    /// The masses on `mesh`. What lies within `margins` beyond an end goes to that end. A density is just
    /// sampled if that gives its mass within `tolerance`. Mass deeper than `depth` may be left out.
    pub(crate) fn on(self, mesh: &Mesh, margins: [f64; 2], tolerance: f64, depth: f64) -> Masses {
        let mut masses = Masses {
            values: vec![0.0; mesh.len()],
            errors: vec![0.0; mesh.len()],
            stray: 0.0,
        };
        match self {
            Self::Atoms(atoms) => {
                for atom in atoms {
                    masses.add(mesh, margins, atom.position, atom.weight, atom.error);
                }
            }
            Self::Density(belief, divisor) => {
                if !is_linear(belief)
                    || (masses.sample(mesh, belief, divisor) - 1.0).abs() > tolerance
                {
                    masses.values.fill(0.0);
                    masses.errors.fill(0.0);
                    for panel in belief
                        .panels
                        .iter()
                        .filter(|panel| panel.peak + panel.span.width().ln() > -depth - 10.0)
                    {
                        masses.integrate(mesh, margins, (belief, divisor), panel.span, 0);
                    }
                }
            }
        }
        masses
    }
}

/// Divides sampled densities by `divisor`, and by nothing where it is zero.
fn divide(samples: &mut Samples, divisor: &PiecewiseLogDensity) {
    for (log, &state) in samples.log_density.iter_mut().zip(&samples.position) {
        let below = divisor.log_density(state);
        *log = if below.is_finite() {
            (*log - below).min(600.0)
        } else {
            f64::NEG_INFINITY
        };
    }
}

impl Masses {
    fn add(&mut self, mesh: &Mesh, margins: [f64; 2], state: f64, mass: f64, error: f64) {
        let (low, high) = (mesh.states()[0], mesh.states()[mesh.len() - 1]);
        let is_near = (low - margins[0]..=high + margins[1]).contains(&state);
        match mesh.locate(state.clamp(low, high)).filter(|_| is_near) {
            Some(place) => {
                mesh.deposit(place, mass, &mut self.values);
                self.errors[place.cell] += (1.0 - place.share) * mass * error;
                self.errors[place.cell + 1] += place.share * mass * error;
            }
            None => self.stray += mass * (1.0 + error),
        }
    }

    /// The trapezoid rule. Returns the mass that it gives the density.
    fn sample(
        &mut self,
        mesh: &Mesh,
        belief: &PiecewiseLogDensity,
        divisor: Option<&PiecewiseLogDensity>,
    ) -> f64 {
        let (mut samples, mut total, states) = (Samples::default(), 0.0, mesh.states());
        let Span { low, high } = belief.extent();
        let first = states.partition_point(|&state| state < low);
        let end = states.partition_point(|&state| state <= high);
        for start in (first..end).step_by(NODES) {
            let (labels, nodes) = (
                std::array::from_fn(|k| states[(start + k).min(end - 1)]),
                start..end.min(start + NODES),
            );
            belief.sample(&labels, &mut samples);
            let mut densities = exponentials(samples.log_density);
            total += nodes
                .clone()
                .zip(densities)
                .map(|(node, density)| density * mesh.widths[node])
                .sum::<f64>();
            if let Some(divisor) = divisor {
                divide(&mut samples, divisor);
                densities = exponentials(samples.log_density);
            }
            for (node, (density, error)) in nodes.zip(densities.into_iter().zip(samples.error)) {
                self.values[node] = density * mesh.widths[node];
                self.errors[node] = self.values[node] * error;
            }
        }
        // The error at a cut stands for the mass beyond, and nodes may step over it.
        for (state, node) in [(low, first), (high, end.max(1) - 1)] {
            let node = node.min(mesh.len() - 1);
            if (states[node] - state).abs() < 2.0 * mesh.widths[node] {
                self.errors[node] +=
                    belief.log_density(state).exp() * belief.error(state) * mesh.widths[node];
            }
        }
        total
    }

    /// Deposits the nodes of a quadrature of `span`, halving it until that follows both the density and the mesh.
    fn integrate(
        &mut self,
        mesh: &Mesh,
        margins: [f64; 2],
        tables: (&PiecewiseLogDensity, Option<&PiecewiseLogDensity>),
        span: Span,
        halvings: u32,
    ) {
        let mut samples = Samples::default();
        tables.0.sample(&span.nodes(), &mut samples);
        if let Some(divisor) = tables.1 {
            divide(&mut samples, divisor);
        }
        let densities = exponentials(samples.log_density);
        let rank = |state: f64| mesh.states().partition_point(|&node| node < state);
        let cells = rank(chebyshev::largest(&samples.position))
            - rank(chebyshev::smallest(&samples.position));
        let is_rough =
            halvings < 6 && chebyshev::tail(&densities) > 1e-10 * chebyshev::largest(&densities);
        if halvings < 60 && !span.is_tiny() && (cells > CELLS_A_RULE || is_rough) {
            for half in span.halves() {
                self.integrate(mesh, margins, tables, half, halvings + 1);
            }
            return;
        }
        for (node, weight) in chebyshev::weights().iter().enumerate() {
            let mass = densities[node] * weight * span.width();
            self.add(
                mesh,
                margins,
                samples.position[node],
                mass,
                samples.error[node],
            );
        }
    }
}

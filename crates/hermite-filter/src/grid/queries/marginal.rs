//! One state's marginal density: integrals over slices across the belief, as piecewise Legendre series.

use numerics::find_root;
use state_space::{ErrorKind, Result};

use crate::grid::geometry::panel::PANEL;
use crate::grid::model::warped::WarpedModel;
use crate::grid::quadrature::nodes::{CubatureRule, NestedMesh};
use crate::grid::quadrature::posterior::GridPosterior;

/// The most panels that are tried, by the number of axes.
const PANEL_BUDGET: [usize; 4] = [0, 2000, 600, 120];

/// A Legendre series between two values of the mesh's first coordinate.
#[derive(Debug)]
struct LegendrePanel {
    low: f64,
    high: f64,
    coefficients: Vec<f64>,
}

/// The Legendre polynomials at `x`, from degree zero up.
fn legendre(x: f64) -> impl Iterator<Item = f64> {
    (0..).scan((0.0, 1.0), move |(before, now), degree| {
        let (value, n) = (*now, f64::from(degree));
        (*before, *now) = (
            value,
            ((2.0 * n + 1.0) * x * value - n * *before) / (n + 1.0),
        );
        Some(value)
    })
}

impl LegendrePanel {
    /// Interpolates values at the nodes of the panel rule.
    fn new(low: f64, high: f64, values: &[f64]) -> Self {
        let mut coefficients = vec![0.0; values.len()];
        for ((node, weight), value) in PANEL.on(-1.0, 1.0).zip(values) {
            for (degree, (sum, polynomial)) in
                coefficients.iter_mut().zip(legendre(node)).enumerate()
            {
                *sum += (degree as f64 + 0.5) * weight * value * polynomial;
            }
        }
        Self {
            low,
            high,
            coefficients,
        }
    }

    fn value(&self, at: f64) -> f64 {
        let x = (2.0 * at - self.low - self.high) / (self.high - self.low);
        self.coefficients
            .iter()
            .zip(legendre(x))
            .map(|(c, polynomial)| c * polynomial)
            .sum()
    }

    fn mass(&self) -> f64 {
        self.coefficients[0] * (self.high - self.low)
    }

    fn mass_below(&self, end: f64) -> f64 {
        if end >= self.high {
            return self.mass();
        }
        let nodes = PANEL.on(self.low, end);
        nodes.map(|(at, weight)| weight * self.value(at)).sum()
    }

    /// About the error of the mass between any two points.
    fn error(&self) -> f64 {
        0.1 * self
            .coefficients
            .iter()
            .rev()
            .take(2)
            .map(|c| c.abs())
            .sum::<f64>()
            * (self.high - self.low)
    }
}

#[derive(Debug)]
pub(crate) struct MarginalDensity {
    /// In order, and of total mass `mass`.
    panels: Vec<LegendrePanel>,
    mass: f64,
    /// state = origin + unit · coordinate.
    origin: f64,
    unit: f64,
    /// The least probability that the belief's depth leaves meaningful.
    least_tail: f64,
    /// About the error of a probability.
    pub error: f64,
}

impl MarginalDensity {
    pub(crate) fn new(
        model: &WarpedModel<'_>,
        posterior: &GridPosterior,
        state: usize,
    ) -> Result<Self> {
        let (support, precision, chart) = (
            &posterior.support,
            &posterior.precision,
            &posterior.integrand.prior.chart,
        );
        let gradient = (chart.axes * support.lattice.steps).row(state).transpose();
        let mut mesh = posterior.rotated_mesh(model, &gradient, [[0, 1, 2], [0, 2, 1]]);
        let (centre, low, high) = (
            mesh.bounds.centre(),
            mesh.bounds.low[0],
            mesh.bounds.high[0],
        );
        let pieces = ((high - low) / 4.0).ceil().min(50.0);
        let mut ends = mesh.breaks(0, centre);
        ends.extend((0..=pieces as usize).map(|k| low + (high - low) * k as f64 / pieces));
        ends.sort_by(f64::total_cmp);
        ends.dedup();
        let mut panels = Vec::new();
        for piece in ends.windows(2) {
            panels.push(slices(model, posterior, &mut mesh, piece[0], piece[1])?);
        }
        let mass: f64 = panels.iter().map(LegendrePanel::mass).sum();
        // Tails are refined for their own mass, as far as the depth allows, since quantiles lie there.
        let relative = precision.tolerance.max(10.0 * posterior.rounding());
        let floor = mass * (7.0 - precision.depth).exp().max(1e-15);
        let badness = |panel: &LegendrePanel| {
            panel.error() / (relative * panel.mass().abs().max(1e-3 * mass) + floor)
        };
        for _ in 0..PANEL_BUDGET[support.lattice.rank] / 2 {
            let worst = (0..panels.len())
                .max_by(|&a, &b| badness(&panels[a]).total_cmp(&badness(&panels[b])));
            let Some(worst) = worst.filter(|&worst| badness(&panels[worst]) > 1.0) else {
                break;
            };
            let (low, high) = (panels[worst].low, panels[worst].high);
            panels[worst] = slices(model, posterior, &mut mesh, low, low.midpoint(high))?;
            panels.insert(
                worst + 1,
                slices(model, posterior, &mut mesh, low.midpoint(high), high)?,
            );
        }
        let mass: f64 = panels.iter().map(LegendrePanel::mass).sum();
        Ok(Self {
            error: panels.iter().map(LegendrePanel::error).sum::<f64>() / mass.abs(),
            panels,
            mass,
            origin: chart.state(&support.lattice.corner)[state],
            unit: gradient.dot(&mesh.frame.column(0)),
            least_tail: (9.0 - precision.depth).exp().max(1e-13),
        })
    }

    pub(crate) fn density(&self, state: f64) -> f64 {
        let at = (state - self.origin) / self.unit;
        let panel = self
            .panels
            .get(self.panels.partition_point(|panel| panel.high < at));
        let value = panel
            .filter(|panel| panel.low <= at)
            .map_or(0.0, |panel| panel.value(at));
        value.max(0.0) / (self.mass * self.unit)
    }

    /// The probability of a state below this one.
    fn probability(&self, state: f64) -> f64 {
        let at = (state - self.origin) / self.unit;
        let below = self.panels.iter().take_while(|panel| panel.low < at);
        below.map(|panel| panel.mass_below(at)).sum::<f64>() / self.mass
    }

    /// The largest difference in the probability below an end of a panel.
    pub(crate) fn distance(&self, other: &Self) -> f64 {
        let ends = (self.panels.iter()).map(|panel| self.origin + self.unit * panel.high);
        ends.map(|end| (self.probability(end) - other.probability(end)).abs())
            .fold(0.0, f64::max)
    }

    pub(crate) fn quantile(&self, probability: f64) -> Result<f64> {
        if probability.min(1.0 - probability) < self.least_tail {
            let quantity = "a quantile so far out in the tail at this tolerance";
            return Err(ErrorKind::Unavailable { quantity }.into());
        }
        let mut rest = probability * self.mass;
        for panel in &self.panels {
            if rest <= panel.mass() {
                let shortfall = |end| panel.mass_below(end) - rest;
                let at = find_root(shortfall, panel.low, panel.high, 0.0).unwrap_or(panel.high);
                return Ok(self.origin + self.unit * at);
            }
            rest -= panel.mass();
        }
        Err(ErrorKind::NoConvergence {
            procedure: "the quantile",
        }
        .into())
    }
}

/// The panel through the masses of the slices at its nodes.
fn slices(
    model: &WarpedModel<'_>,
    posterior: &GridPosterior,
    mesh: &mut NestedMesh<'_>,
    low: f64,
    high: f64,
) -> Result<LegendrePanel> {
    let (mut at, mut values) = (mesh.bounds.centre(), Vec::new());
    for (position, _) in PANEL.on(low, high) {
        let mut rule = CubatureRule::default();
        at[0] = position;
        mesh.lay(1, at, &mut rule);
        values.push(
            rule.weigh(
                model,
                &posterior.integrand,
                &posterior.support,
                &posterior.precision,
            )?
            .0
            .iter()
            .sum(),
        );
    }
    Ok(LegendrePanel::new(low, high, &values))
}

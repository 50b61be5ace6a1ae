//! The smoother's step from one grid back to another: the transpose of the prediction's sum.

use super::gauss_transform::Expansion;
use super::grid::PointMassGrid;
use super::nodes::Nodes;
use super::stepper::PointMassStepper;
use super::update;
use super::vectors::zero;
use crate::one_state::accuracy::AccuracyTarget;
use crate::one_state::model::row::RowModel;
use crate::one_state::report::Moments;

impl PointMassStepper {
    /// The logarithm of each node's width times the likelihood and its β: a row's gain over its prediction.
    pub(crate) fn log_ratios(
        &mut self,
        model: &mut RowModel<'_>,
        nodes: &Nodes,
        betas: &[f64],
    ) -> &mut [f64] {
        self.logs.clear();
        let masses = betas.iter().zip(&nodes.widths);
        self.logs.extend(masses.map(|(beta, width)| beta * width));
        numerics::simd::ln(&mut self.logs);
        model.add_log_likelihood(nodes.states(), &mut self.logs);
        self.logs.iter_mut().for_each(|log| {
            *log = if log.is_nan() {
                f64::NEG_INFINITY
            } else {
                *log
            }
        });
        &mut self.logs
    }

    /// Writes β and its error at the nodes of `grid`, from β at the nodes of the next row.
    /// `model` is at that next row, with one branch. Returns the logarithm of their unit.
    pub(crate) fn backward_step(
        &mut self,
        model: &mut RowModel<'_>,
        grid: &PointMassGrid,
        later: (&PointMassGrid, &[f64]),
        accuracy: AccuracyTarget,
        [betas, errors]: [&mut Vec<f64>; 2],
    ) -> Option<f64> {
        let (nodes, len) = (&later.0.nodes, grid.nodes.len());
        let log_ratios = self.log_ratios(model, nodes, later.1);
        // Scaled so that the heaviest node has a gain of 1.
        let smoothed = |node: usize| later.0.weights[node] * later.1[node];
        let heaviest = (0..nodes.len()).fold(0, |best, node| {
            if smoothed(node) > smoothed(best) {
                node
            } else {
                best
            }
        });
        let unit = log_ratios[heaviest];
        log_ratios
            .iter_mut()
            .for_each(|log| *log = (*log - unit).clamp(-700.0, 600.0));
        numerics::simd::exp(log_ratios);
        let source = &mut self.sources[0];
        source.set_grid(grid);
        let log_mass = source.set_transitions(model, accuracy.tolerance)?;
        let source = &*source;
        let (betas, errors, ratios) = (zero(betas, len), zero(errors, len), &self.logs);
        if log_mass == f64::NEG_INFINITY {
            return Some(log_mass);
        }
        let total = |betas: &[f64]| {
            source
                .weights
                .iter()
                .zip(betas)
                .map(|(weight, beta)| weight * beta)
                .sum::<f64>()
        };
        let weighted = |betas: &mut [f64], errors: &mut [f64]| {
            for node in (0..len).take_while(|_| source.kernel.is_weighted) {
                let weight = (source.kernel.log_weight(node) - log_mass).exp();
                (betas[node], errors[node]) = (betas[node] * weight, errors[node] * weight);
            }
            Some(unit + log_mass)
        };
        if let Some(expansion) = Expansion::new(source, 100.0 * (-accuracy.depth).exp()) {
            let error = self.transform.backward(
                &expansion,
                &source.centres,
                &nodes.coordinates,
                ratios,
                betas,
            );
            errors.fill(error);
            if error < 0.02 * accuracy.tolerance * total(betas) {
                return weighted(betas, errors);
            }
        }
        let share = (-accuracy.depth).exp();
        let mut floor = 1e-3 * share / source.summary.variance.sqrt();
        for _ in 0..8 {
            self.direct
                .backward(source, &nodes.coordinates, ratios, floor, [betas, errors]);
            let wanted = total(betas) * share;
            if floor <= wanted {
                return weighted(betas, errors);
            }
            floor = (0.1 * wanted).max(1e-40 * floor).max(1e-280);
        }
        None
    }

    /// The moments of `grid` times `betas`, whose errors are `beta_errors`, and the share of their error
    /// that is new. Scales `betas` so that the product's mass is 1, and also returns the logarithm that it had.
    pub(crate) fn smoothed_moments(
        &mut self,
        grid: &PointMassGrid,
        betas: &mut [f64],
        beta_errors: &[f64],
    ) -> Option<(Moments, f64, f64)> {
        let (weights, errors) = (
            zero(&mut self.logs, betas.len()),
            zero(&mut self.aliases, betas.len()),
        );
        let (mut mass, mut fresh) = (0.0, 0.0);
        for node in 0..betas.len() {
            let new_error = grid.weights[node] * beta_errors[node];
            (weights[node], errors[node]) = (
                grid.weights[node] * betas[node],
                grid.errors[node] * betas[node] + new_error,
            );
            (mass, fresh) = (mass + weights[node], fresh + new_error);
        }
        update::add_cut_tails(weights, errors);
        let (mut moments, alias) = numerics::dispatch!(simd => update::normalise(simd, weights, errors, grid.nodes.states(), mass));
        betas.iter_mut().for_each(|beta| *beta *= mass.recip());
        moments.error += alias;
        (moments.error + moments.mean)
            .is_finite()
            .then_some((moments, fresh / mass, mass.ln()))
    }
}

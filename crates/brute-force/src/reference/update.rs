//! Bayes' rule: the whole axis is bisected, likeliest part first, until each part is a polynomial or
//! is too unlikely to matter.

use std::collections::BinaryHeap;

use super::posterior::{Panel, Posterior, Span};
use super::prediction::Prediction;
use super::rule::{NODES, RULE, Ranked, ln_add, range};
use super::stretch::{Axis, Marker, SMOOTH, Stretch};
use crate::Unresolved;
use crate::case::RowEntry;

/// The most panels that one row may evaluate.
const MAX_PANELS: usize = 3000;
/// Later rows are taken never to move the belief to a state beyond this.
const FAR: f64 = 1e3;

/// How hard one row is worked.
#[derive(Clone, Copy, Debug)]
pub(super) struct Effort {
    /// The relative error allowed in the density.
    pub(super) tolerance: f64,
    /// The logarithm of the most by which later rows may multiply a state's probability.
    pub(super) lift: f64,
    /// Where a span is split. Runs that differ in this share no nodes.
    pub(super) split: f64,
}

struct Search<'s, 'c> {
    prediction: &'s Prediction<'c>,
    stretch: Stretch<'c>,
    effort: Effort,
    markers: Vec<Marker<'c>>,
    breaks: Vec<(f64, i32)>,
    /// Spans with the bound of their log-likelihood, by the bound of their log-mass.
    pending: BinaryHeap<Ranked<(Span, f64)>>,
    panels: Vec<Panel>,
    ln_total: f64,
    /// The log-mass and the width of the heaviest panel.
    heaviest: (f64, f64),
    evaluated: usize,
}

/// Conditions a prediction on a stretch's readings. `next` is the move that will follow, if any.
pub(super) fn update<'c>(
    prediction: &Prediction<'c>,
    stretch: Stretch<'c>,
    next: Option<&'c RowEntry>,
    effort: Effort,
) -> Result<Posterior<'c>, Unresolved> {
    let mut search = Search {
        prediction,
        stretch,
        effort,
        markers: stretch.markers(next),
        breaks: (stretch.landmarks(next).map(|at| (at, SMOOTH)))
            .chain(prediction.breaks())
            .collect(),
        pending: BinaryHeap::new(),
        panels: Vec::new(),
        ln_total: f64::NEG_INFINITY,
        heaviest: (f64::NEG_INFINITY, 0.0),
        evaluated: 0,
    };
    let ends = if stretch.axis == Axis::Log {
        [-300.0, 16.0]
    } else {
        [-1e7, 1.1e7]
    };
    search.push(Span {
        ends,
        orders: [SMOOTH; 2],
    });
    while let Some(Ranked(bound, (span, likelihood_bound))) = search.pending.pop() {
        search.visit(span, bound, likelihood_bound)?;
        if search.evaluated > MAX_PANELS || search.pending.len() > 10 * MAX_PANELS {
            return Err(Unresolved::OverBudget);
        }
    }
    if search.panels.is_empty() {
        return Err(Unresolved::Impossible);
    }
    Ok(Posterior::new(stretch, search.panels))
}

impl Search<'_, '_> {
    fn push(&mut self, span: Span) {
        let [low, high] = span.ends;
        let prior_bound = self.prediction.ln_bound(low, high);
        if prior_bound == f64::NEG_INFINITY {
            return;
        }
        let margin = 1e-13 * (1.0 + low.abs().min(high.abs()));
        let is_inside = |(at, _): &&(f64, i32)| low + margin < *at && *at < high - margin;
        let inside = self.breaks.iter().filter(is_inside);
        if let Some(&(at, order)) = inside.min_by_key(|(_, order)| *order) {
            return span
                .split(at, order)
                .into_iter()
                .for_each(|part| self.push(part));
        }
        if self.prediction.is_too_wide(low, high) {
            return self.bisect(span);
        }
        let likelihood_bound = self.stretch.ln_likelihood_bound(low, high);
        let bound = prior_bound + likelihood_bound + span.width().ln();
        if bound.is_finite() {
            self.pending.push(Ranked(bound, (span, likelihood_bound)));
        }
    }

    fn bisect(&mut self, span: Span) {
        let at = span.ends[0] + self.effort.split * span.width();
        span.split(at, SMOOTH)
            .into_iter()
            .for_each(|part| self.push(part));
    }

    /// How much a relative error on a span of this mass can matter, up to 1.
    fn importance(&self, span: Span, ln_mass: f64) -> f64 {
        let sizes = span
            .ends
            .map(|v| self.stretch.states(v).next().unwrap_or(0.0).abs());
        let (near, far) = range(sizes);
        let ln_share = ln_mass - self.ln_total + (far * far).ln_1p();
        let lift = if near < FAR { self.effort.lift } else { 0.0 };
        // However the density is lifted, a sliver at a singular point stays a sliver.
        let lifted = (ln_share + lift).exp().min(span.width() / self.heaviest.1);
        ln_share.exp().max(lifted).min(1.0)
    }

    fn visit(&mut self, span: Span, bound: f64, likelihood_bound: f64) -> Result<(), Unresolved> {
        let (tolerance, importance) = (self.effort.tolerance, self.importance(span, bound));
        let [low, high] = span.ends;
        if importance < 1e-3 * tolerance || span.width() < 1e-14 * (1.0 + low.abs()) {
            return Ok(());
        }
        let found = |marker: &Marker| Some((marker.find(low, high)?, marker.order));
        if let Some((at, order)) = self.markers.iter().find_map(found) {
            span.split(at, order)
                .into_iter()
                .for_each(|part| self.push(part));
            return Ok(());
        }
        let nodes = span.nodes();
        let mut ln_density = nodes.map(|v| self.stretch.ln_likelihood(v));
        let seen = range(ln_density).1;
        if seen == f64::NEG_INFINITY {
            return Ok(());
        }
        let may_hide_a_peak = likelihood_bound > seen + 10.0 && self.stretch.steps.len() == 1;
        if may_hide_a_peak && bound > self.ln_total {
            self.bisect(span);
            return Ok(());
        }
        self.evaluated += 1;
        let (len, mut prior_top) = (self.prediction.history_len(), f64::NEG_INFINITY);
        let (mut history, accuracy) = (
            vec![0.0; NODES * len],
            (0.03 * tolerance / importance).min(1e-3),
        );
        for (i, &v) in nodes.iter().enumerate() {
            let prior = self
                .prediction
                .ln_density(v, accuracy, &mut history[i * len..][..len])?;
            prior_top = prior_top.max(prior);
            ln_density[i] += prior;
        }
        let mut panel = Panel::new(span, &ln_density, history);
        for v in self.edge_points(span) {
            // This close to a break the integral may be all rounding, and then tells nothing.
            let Ok(prior) = self.prediction.ln_density(v, accuracy, &mut vec![0.0; len]) else {
                continue;
            };
            let ln_density = prior + self.stretch.ln_likelihood(v);
            if !panel.ln_mass.is_finite() && ln_density.is_finite() {
                self.bisect(span);
                return Ok(());
            }
            panel.check_edge(v, ln_density);
            prior_top = prior_top.max(prior);
        }
        if panel.ln_mass.is_finite() {
            self.keep_or_bisect(
                panel,
                bound.min(prior_top + 1.0 + likelihood_bound + span.width().ln()),
            );
        }
        Ok(())
    }

    /// Points just inside the ends of a span, where noise with corners can put a break that no list has,
    /// such as the image of an infinite state. Every run cuts at the listed breaks, so every run's nodes
    /// would miss one that lies close beside them.
    fn edge_points(&self, span: Span) -> Vec<f64> {
        let [low, high] = span.ends;
        // Far enough inside to be clear of a jump that was placed by root finding.
        let inset = (1e-5 * span.width()).max(1e-11 * (1.0 + low.abs()));
        let has_corners = !self.stretch.steps[0].arrival.family.corners().is_empty();
        match has_corners && inset < 1e-3 * span.width() {
            true => vec![low + inset, high - inset],
            false => Vec::new(),
        }
    }

    fn keep_or_bisect(&mut self, panel: Panel, bound: f64) {
        let span = panel.span;
        // Maps without noise can make the state itself a rough function of the variable.
        let states = span.nodes().map(|v| self.stretch.last_state(v));
        let error = panel.error.max(RULE.roughness(&states).powi(2));
        if error * self.importance(span, bound) > self.effort.tolerance {
            return self.bisect(span);
        }
        self.ln_total = ln_add(self.ln_total, panel.ln_mass);
        if panel.ln_mass > self.heaviest.0 {
            self.heaviest = (panel.ln_mass, span.width());
        }
        self.panels.push(panel);
    }
}

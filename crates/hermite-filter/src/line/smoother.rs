//! The backward pass.
//!
//! Each row's error is measured under its final, smoothed belief, which no later row can magnify. So
//! one number carries it backwards, where the filter needs an envelope.

use std::collections::VecDeque;

use state_space::{Belief, Error, ErrorKind, Estimate, Result, Smoother, Stage};

use super::belief::{LineBelief, describe};
use super::diffusion::{Measure, backward, deepened_to};
use super::effort::Effort;
use super::engine::Engine;
use super::filter::{LineFilter, MOST_REPLAYS, ROUNDING_EXCUSE, allowance};
use super::history::{History, MEMORY};
use super::lattice::{Masses, Stepper};
use super::level::{Level, Link, Moments, Point, Relabel, Shape};
use super::row_model::{ModelScratch, RowModel};
use super::table::Table;
use super::table::backward::{Gain, Hindsight, revise_points};
use super::table::convolution::Integral;

/// A row's belief given every row.
#[derive(Clone, Debug)]
enum Smoothed {
    /// The factor β on each node of the filter's lattice.
    Betas(Vec<f64>),
    /// A table, and the way from its labels to those of the filter's.
    Table(Table, Relabel),
    /// Points, with the filter's labels.
    Points(Vec<Point>),
}

#[derive(Clone, Debug)]
struct Revision {
    smoothed: Smoothed,
    moments: Moments,
    /// The largest error of this row or of a later one, as far as it reaches back.
    envelope: f64,
    /// The errors that the backward pass has added, likewise.
    added: f64,
}

impl Revision {
    fn error(&self) -> f64 {
        self.envelope + self.added
    }
}

fn lost(history: &History, position: usize) -> Error {
    Error::from(ErrorKind::NoConvergence {
        procedure: "the smoother",
    })
    .at_row(history[position].row().index())
}

/// Gives `work` the hindsight at the row of `earlier`, from the smoothed belief of the next row, which came
/// by noise.
fn with_hindsight<T>(
    model: &mut RowModel<'_>,
    stepper: &mut Stepper,
    (earlier, level, later): (&Shape, &Level, &Smoothed),
    effort: Effort,
    work: impl FnOnce(&mut Hindsight<'_>) -> Option<T>,
) -> Option<T> {
    let gain = match (later, &level.shape, &level.link) {
        (Smoothed::Betas(betas), Shape::Lattice(lattice), _) => Gain::Nodes {
            coordinates: lattice.nodes.coordinates.clone(),
            log_gains: stepper.log_gains(model, &lattice.nodes, betas).to_vec(),
            is_lattice: true,
        },
        (Smoothed::Table(smoothed, back), _, Link::Predicted(predicted)) => Gain::Ratio {
            smoothed,
            back: *back,
            predicted,
        },
        (Smoothed::Points(points), _, Link::Predicted(predicted)) => Gain::Nodes {
            coordinates: points.iter().map(|point| point.label).collect(),
            log_gains: points
                .iter()
                .map(|point| point.weight.ln() - predicted.log_density(point.label))
                .collect(),
            is_lattice: false,
        },
        _ => return None,
    };
    if let (true, Link::Predicted(predicted)) = (model.is_diffusing(), &level.link) {
        // The filter may have gone deeper on this row, for a reason that holds backwards too.
        let effort = deepened_to(effort, level.report.cut_depth);
        return backward::pull_back(
            model,
            (Measure::of(earlier)?, predicted),
            &gain,
            effort,
            work,
        );
    }
    gain.pull_back(model, effort.table_tolerance(level.report.mixing), work)
}

/// A smoothed belief, its moments, and the part of their error that the backward step added.
type Step = (Smoothed, Moments, f64);

fn finish_table(mut table: Table, back: Relabel, filtered: Option<&Table>) -> Option<Step> {
    let (log_mass, quadrature) = table.normalise();
    let moments = table.moments(&quadrature);
    let added = filtered.map_or(0.0, |filtered| {
        let masses = quadrature
            .cells
            .iter()
            .flat_map(|cell| (0..cell.labels.len()).map(move |node| (cell, node)));
        let added = masses.map(|(cell, node)| {
            cell.masses[node] * (cell.errors[node] - filtered.error(cell.labels[node])).max(0.0)
        });
        added.sum::<f64>() / quadrature.bulk_width()
    });
    (log_mass + moments.error)
        .is_finite()
        .then_some((Smoothed::Table(table, back), moments, added))
}

fn finish_points(points: Vec<Point>) -> Step {
    let moments = Moments::of_points(&points);
    (Smoothed::Points(points), moments, 0.0)
}

/// Undoes a move without noise: the masses stay, and the positions go back.
fn carry_back(shape: &Shape, later: &Smoothed, step: Relabel, effort: Effort) -> Option<Step> {
    match (later, shape) {
        (Smoothed::Table(smoothed, back), Shape::Table(table)) => finish_table(
            smoothed.moved_back(table, back.then(step), effort)?,
            back.then(step),
            None,
        ),
        (Smoothed::Points(points), _) => {
            let moved = |point: &Point| {
                let label = step.apply(point.label);
                let position = match shape {
                    Shape::Points(earlier) => {
                        earlier
                            .iter()
                            .find(|earlier| earlier.label == label)?
                            .position
                    }
                    Shape::Table(table) => table.position(label),
                    Shape::Lattice(_) => return None,
                };
                Some(Point {
                    label,
                    position,
                    ..*point
                })
            };
            points
                .iter()
                .map(moved)
                .collect::<Option<_>>()
                .map(finish_points)
        }
        _ => None,
    }
}

/// The smoothed belief at `position`, from that of the next row unless it is the last.
fn revise(
    engine: &mut Engine<'_>,
    position: usize,
    later: Option<&Revision>,
    effort: Effort,
) -> Option<Revision> {
    let level = engine.history.level(position)?;
    let Some(later) = later else {
        let smoothed = match &level.shape {
            Shape::Lattice(lattice) => Smoothed::Betas(vec![1.0; lattice.nodes.len()]),
            Shape::Table(table) => Smoothed::Table(Table::clone(table), Relabel::NONE),
            Shape::Points(points) => Smoothed::Points(points.clone()),
        };
        return Some(Revision {
            smoothed,
            moments: level.report.moments,
            envelope: level.report.moments.error,
            added: 0.0,
        });
    };
    let (next, stepper) = (engine.history.level(position + 1)?, &mut engine.stepper);
    let mut model = RowModel::new(
        &*engine.model,
        engine.history[position + 1].row(),
        Stage::Transition,
        &mut engine.scratch,
    );
    let from_next = (&level.shape, next, &later.smoothed);
    let (smoothed, moments, added) = match (&level.shape, &next.link) {
        (shape, Link::Carried(step)) => carry_back(shape, &later.smoothed, *step, effort)?,
        (Shape::Table(table), _) => {
            let tolerance = effort.table_tolerance(next.report.mixing);
            let revised = with_hindsight(&mut model, stepper, from_next, effort, |hindsight| {
                table.revised(hindsight, effort, tolerance)
            })?;
            finish_table(revised, Relabel::NONE, Some(table))?
        }
        (Shape::Points(points), _) => finish_points(with_hindsight(
            &mut model,
            stepper,
            from_next,
            effort,
            |hindsight| revise_points(points, hindsight),
        )?),
        (Shape::Lattice(lattice), _) => {
            let (mut betas, mut errors) = (Vec::new(), Vec::new());
            if let (Shape::Lattice(later_lattice), Smoothed::Betas(later_betas)) =
                (&next.shape, &later.smoothed)
            {
                stepper.pull_back(
                    &mut model,
                    lattice,
                    (later_lattice, later_betas),
                    effort,
                    [&mut betas, &mut errors],
                )?;
            } else {
                let mut integrals = vec![Integral::ZERO; lattice.nodes.len()];
                with_hindsight(&mut model, stepper, from_next, effort, |hindsight| {
                    hindsight(lattice.nodes.states(), &mut integrals);
                    Some(())
                })?;
                let peak = integrals
                    .iter()
                    .map(|integral| integral.log_value)
                    .fold(f64::NEG_INFINITY, f64::max);
                betas.extend(
                    integrals
                        .iter()
                        .map(|integral| (integral.log_value - peak).exp()),
                );
                errors.extend(
                    integrals
                        .iter()
                        .zip(&betas)
                        .map(|(integral, beta)| integral.own * beta),
                );
            }
            let (moments, added) = stepper.revise(lattice, &mut betas, &errors)?;
            (Smoothed::Betas(betas), moments, added)
        }
    };
    let kept = 1.0 - next.report.mixing;
    Some(Revision {
        smoothed,
        moments,
        envelope: moments.error.max(kept * later.envelope),
        added: added + kept * later.added,
    })
}

impl LineFilter<'_> {
    fn is_adequate(&self, position: usize, revision: &Revision, later: Option<&Revision>) -> bool {
        let allowed =
            self.tolerance + ROUNDING_EXCUSE * self.smoothed_rounding(position, revision.moments);
        revision.error() <= allowance(allowed, allowed, 2.0, later.map_or(0.0, Revision::error))
    }

    /// The error from the rounding of a large state, in the smoothed belief's widths.
    fn smoothed_rounding(&self, position: usize, moments: Moments) -> f64 {
        let record = &self.engine.history[position];
        let narrowing = record
            .level
            .as_ref()
            .map_or(1.0, |level| level.report.moments.width / moments.width);
        record.totals.rounding
            * if narrowing.is_finite() {
                narrowing.max(1.0)
            } else {
                1.0
            }
    }

    /// Filters the rows round `position` again with deeper tails, and smooths back to it, until it is
    /// accurate. `revisions` holds the rows after `position`, nearest first.
    #[cold]
    fn mend_backward(
        &mut self,
        position: usize,
        revisions: &mut VecDeque<Revision>,
        credit: &mut usize,
        mut revision: Option<Revision>,
    ) -> Option<Revision> {
        let (mut effort, mut span) = (self.least, 2);
        let len = self.engine.history.len();
        for _ in 0..MOST_REPLAYS {
            (effort, span) = (effort.deepened(0.0), 4 * span);
            let kept = position + 1 + revisions.len();
            let is_carried = |end: usize| {
                self.engine
                    .history
                    .level(end)
                    .is_some_and(|level| matches!(level.link, Link::Carried(_)))
            };
            // The row at `end` keeps its belief, so it must not depend on the labels of the one before.
            let end = (position + 1 + span..kept)
                .find(|&end| !is_carried(end))
                .unwrap_or(if kept == len { len } else { kept - 1 });
            let start = position.saturating_sub(span);
            if *credit < end - start || end < len && is_carried(end) {
                break;
            }
            *credit -= end - start;
            // The replay can recompute the row before `start` too, which is yet to be smoothed.
            self.engine.replay(start..end, effort).ok()?;
            for redone in (position + 1..end).rev() {
                revisions[redone - position - 1] = revise(
                    &mut self.engine,
                    redone,
                    revisions.get(redone - position),
                    effort,
                )?;
            }
            let error_before = revision.as_ref().map_or(f64::INFINITY, Revision::error);
            revision = revise(&mut self.engine, position, revisions.front(), effort);
            let Some(revision) = &revision else {
                continue;
            };
            let is_vain = revision.error() < 1e-3 && revision.error() > 0.5 * error_before;
            if is_vain && span > 32 || self.is_adequate(position, revision, None) {
                break;
            }
            if is_vain {
                effort = effort.tightened();
            }
        }
        revision
    }

    /// A smoothed belief as a table or as points.
    fn smoothed_shape(
        &self,
        position: usize,
        revision: &Revision,
        later: Option<&Revision>,
    ) -> Result<Shape> {
        let (history, effort) = (&self.engine.history, self.least);
        let level = history
            .level(position)
            .ok_or_else(|| lost(history, position))?;
        let filtered = match &revision.smoothed {
            Smoothed::Table(table, _) => return Ok(Shape::Table(Box::new(table.clone()))),
            Smoothed::Points(points) => return Ok(Shape::Points(points.clone())),
            Smoothed::Betas(_) => self.tabulated(position, level)?,
        };
        let (Shape::Table(table), Some((next, later))) =
            (&filtered, history.level(position + 1).zip(later))
        else {
            return Ok(filtered);
        };
        let mut scratch = ModelScratch::new(self.engine.model.layout());
        let mut model = RowModel::new(
            &*self.engine.model,
            history[position + 1].row(),
            Stage::Transition,
            &mut scratch,
        );
        let revise = |hindsight: &mut Hindsight<'_>| {
            table.revised(hindsight, effort, effort.table_tolerance(1.0))
        };
        let revised = with_hindsight(
            &mut model,
            &mut Stepper::new(),
            (&filtered, next, &later.smoothed),
            effort,
            revise,
        );
        let mut revised = revised.ok_or_else(|| lost(history, position))?;
        revised.normalise();
        Ok(Shape::Table(Box::new(revised)))
    }
}

impl Smoother for LineFilter<'_> {
    fn smooth(&mut self, visit: &mut dyn FnMut(usize, &dyn Belief) -> Result<()>) -> Result<()> {
        let (effort, len) = (self.least, self.engine.history.len());
        let (mut revisions, mut credit, mut estimate) =
            (VecDeque::new(), 8 * MEMORY + 16 * len, Estimate::new(1));
        for position in (0..len).rev() {
            let mut revision = revise(&mut self.engine, position, revisions.front(), effort);
            if position + 1 < len
                && !revision
                    .as_ref()
                    .is_some_and(|revision| self.is_adequate(position, revision, revisions.front()))
            {
                revision = self.mend_backward(position, &mut revisions, &mut credit, revision);
            }
            let revision = revision.ok_or_else(|| lost(&self.engine.history, position))?;
            let moments = Moments {
                error: revision.error(),
                ..revision.moments
            };
            describe(
                &mut estimate,
                moments,
                self.smoothed_rounding(position, moments),
                self.tolerance,
            );
            let shape = || self.smoothed_shape(position, &revision, revisions.front());
            let masses = match (self.engine.history.level(position), &revision.smoothed) {
                (Some(level), Smoothed::Betas(betas)) => Masses::of(&level.shape, Some(betas)),
                _ => None,
            };
            let belief = LineBelief::new(estimate, self.tolerance, masses, shape);
            visit(position, &belief)?;
            estimate = belief.into_estimate();
            revisions.truncate(MEMORY - 1);
            revisions.push_front(revision);
        }
        Ok(())
    }
}

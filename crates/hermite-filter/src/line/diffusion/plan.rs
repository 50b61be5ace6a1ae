//! Where a mesh must reach between two rows, and how fine it must be.

use super::field::{Field, Local};
use super::frame::Frame;
use super::legs;
use super::measure::Speck;
use super::reach::{End, Limit, march, room_beyond};
use super::spacing::Spacing;
use super::tracer::Tracer;
use crate::line::row_model::RowModel;
use crate::line::table::chebyshev::{self, Span};
use crate::line::table::landmarks;

/// The bulk of a belief reaches this many nats down.
const BULK_DEPTH: f64 = 4.0;
/// The most kinks round which nodes crowd.
const MOST_KINKS: usize = 24;
/// From this travel on, a moving frame costs less than a mesh over the whole way.
const LONG_TRAVEL: f64 = 80.0;

/// What all the meshes for one row share.
pub(crate) struct Plan {
    /// The ends of the legs in time, unless the coefficients hold still.
    pub stops: Option<Vec<f64>>,
    pub ends: [End; 2],
    pub spacing: Spacing,
    /// How far the model's frame has carried the mesh on arrival.
    pub shift: f64,
    /// The share of earlier errors that the noise wipes out.
    pub mixing: f64,
    /// How many of its features' lengths the bulk moves.
    pub travel: f64,
    /// The share of the belief from which the move is undefined, and a state there.
    pub undefined: (f64, f64),
    /// The paths of the summit and of the bulk's two ends.
    tracers: [Tracer; 3],
}

/// What a plan is made for.
#[derive(Clone, Copy)]
pub(crate) struct Brief<'a> {
    /// The belief at the row before.
    pub specks: &'a [Speck],
    /// A belief at this row, whose features must be resolved too.
    pub later: &'a [Speck],
    /// How many nats down the density is to be held.
    pub depth: f64,
    /// How many times that the noise may spend.
    pub reach: f64,
}

/// The lowest and the highest of the specks down to `depth`.
fn contour(specks: &[Speck], depth: f64) -> [f64; 2] {
    let within = specks.iter().filter(|speck| speck.depth <= depth);
    within.fold([f64::INFINITY, f64::NEG_INFINITY], |[low, high], speck| {
        [low.min(speck.state), high.max(speck.state)]
    })
}

/// The width of the belief, in itself and in the length of its features over the noise's size g.
fn widths(specks: &[Speck], locals: &[Local]) -> (f64, f64) {
    let mean: f64 = specks
        .iter()
        .map(|speck| speck.mass * (speck.state - specks[0].state))
        .sum();
    let (mut variance, mut information, mut noise) = (0.0, 0.0, 0.0);
    for (speck, local) in specks.iter().zip(locals) {
        variance += speck.mass * (speck.state - specks[0].state - mean).powi(2);
        information += speck.mass * 2.0 * local.diffusivity * speck.slope * speck.slope;
        noise += speck.mass * 2.0 * local.diffusivity;
    }
    let length = information.recip().min(variance / noise).sqrt();
    (
        variance.sqrt(),
        if length.is_finite() && information > 0.0 {
            length
        } else {
            0.0
        },
    )
}

fn locals_at(field: &mut Field<'_>, specks: &[Speck]) -> Vec<Local> {
    let states: Vec<f64> = specks.iter().map(|speck| speck.state).collect();
    let mut locals = Vec::with_capacity(states.len());
    field.at_each(&states, |_, local| locals.push(local));
    locals
}

impl Plan {
    /// Also sets the model's frame. `None` if there is no noise on the way, or no move at all.
    pub(crate) fn new(model: &mut RowModel<'_>, brief: Brief<'_>) -> Option<Self> {
        model.scratch.diffusion.frame = Frame::default();
        let mut plan = Self::in_frame(model, brief)?;
        plan.find_kinks(model);
        let [summit, low, high] = plan.tracers;
        let stays_together = |tracer: &Tracer| {
            (0.01..100.0).contains(&tracer.stretch)
                && summit.travel > 4.0 * (tracer.end - summit.end).abs()
        };
        let is_plain = plan.spacing.kinks.is_empty()
            && plan.ends.iter().all(|end| end.limit == Limit::Unlikely);
        if plan.travel > LONG_TRAVEL && is_plain && [low, high].iter().all(stays_together) {
            let frame = Frame::along(
                &mut Field::new(model),
                summit.start,
                summit.spread / summit.stretch.max(1.0),
            );
            if let Some(frame) = frame {
                let (shift, _) = frame.at(model.row.dt());
                model.scratch.diffusion.frame = frame;
                return Some(Self {
                    shift,
                    ..Self::in_frame(model, brief)?
                });
            }
        }
        Some(plan)
    }

    fn in_frame(model: &mut RowModel<'_>, brief: Brief<'_>) -> Option<Self> {
        let is_additive = model.scratch.diffusion.is_additive;
        let field = &mut Field::new(model);
        field.set_time(0.5 * field.gap());
        let (mut specks, mut locals, mut undefined) = (Vec::new(), Vec::new(), (0.0, 0.0));
        for (&speck, local) in brief.specks.iter().zip(locals_at(field, brief.specks)) {
            if local.is_defined() {
                specks.push(speck);
                locals.push(local);
            } else {
                undefined = (undefined.0 + speck.mass, speck.state);
            }
        }
        let summit = *specks.iter().min_by(|a, b| a.depth.total_cmp(&b.depth))?;
        let (sd, mut smoothness) = widths(&specks, &locals);
        if !brief.later.is_empty() {
            smoothness = smoothness.min(widths(brief.later, &locals_at(field, brief.later)).1);
        }
        let [low, high] = contour(&specks, summit.depth + BULK_DEPTH);
        let starts = [summit.state, low, high];
        let (stops, whole) = (legs::find(field, starts), [field.gap()]);
        let tracers =
            starts.map(|start| Tracer::follow(field, start, stops.as_deref().unwrap_or(&whole)));
        if !(tracers.iter().any(|tracer| tracer.spread > 0.0)
            || locals.iter().any(|local| local.diffusivity > 0.0))
        {
            return None;
        }
        field.set_time(0.5 * field.gap());
        let noises = tracers
            .map(|tracer| [tracer.start, tracer.end].map(|state| field.at(state).diffusivity));
        let most = noises.as_flattened().iter().copied().fold(0.0, f64::max);
        let positive = noises
            .as_flattened()
            .iter()
            .copied()
            .filter(|&noise| noise > 0.0);
        let least = positive.fold(most, f64::min).max(1e-16 * most);
        // A shift of the belief is the error that fades most slowly: by the root of the variance's share.
        // Where the noise is small, the belief is taken to be narrow in proportion.
        let mixing = |(tracer, [noise, _]): (&Tracer, [f64; 2])| {
            let carried =
                (tracer.stretch * sd / tracer.spread).powi(2) * (noise / noises[0][0]).min(1.0);
            let fresh = (1.0 + carried).recip();
            fresh / (1.0 + (1.0 - fresh).sqrt())
        };
        let mut plan = Self {
            stops,
            ends: [low, high].map(|state| End {
                state,
                limit: Limit::Unlikely,
            }),
            spacing: Spacing {
                diffusivity: if is_additive { 0.0 } else { least },
                ..Spacing::default()
            },
            shift: 0.0,
            mixing: tracers.iter().zip(noises).map(mixing).fold(1.0, f64::min),
            travel: 0.0,
            undefined,
            tracers,
        };
        plan.set_lengths(field, sd, smoothness);
        plan.find_ends(field, &specks, summit.depth, (brief.depth, brief.reach));
        Some(plan)
    }

    /// Finds the length of the features that the tracers meet, from a belief of this `sd` and `smoothness`.
    fn set_lengths(&mut self, field: &mut Field<'_>, sd: f64, smoothness: f64) {
        let (spacing, tracers) = (&mut self.spacing, &self.tracers);
        let spread = tracers
            .iter()
            .map(|tracer| tracer.spread / tracer.stretch.max(1.0))
            .fold(0.0, f64::max);
        let (mut length, mut bulk) = (f64::INFINITY, [tracers[0].end; 2]);
        let outsets = tracers.map(|tracer| {
            let [start, end] = [tracer.start, tracer.end].map(|state| field.at(state));
            let own = smoothness * (2.0 * start.diffusivity).sqrt();
            let last = tracer.spread.hypot(tracer.stretch * own);
            // A long way forgets the start, whose features then need not be followed.
            let first = (last / tracer.stretch).max(0.3 * spread.min(last)) / spacing.shape(start);
            if last > 0.0 {
                length = length.min(first).min(last / spacing.shape(end));
            }
            let [low, high] = if self.stops.is_some() && tracer.stretch > 1e-3 {
                tracer.hull
            } else {
                [tracer.end; 2]
            };
            let furthest = 1e4 * (sd + spread) + tracers[0].travel;
            bulk = [
                bulk[0].min(low.max(tracer.start - furthest)),
                bulk[1].max(high.min(tracer.start + furthest)),
            ];
            (first, spacing.shape(start).max(spacing.shape(end)))
        });
        spacing.length = if length.is_finite() { length } else { 0.1 * sd };
        spacing.centre = bulk[0].midpoint(bulk[1]);
        spacing.radius = 3.0 * (bulk[1] - bulk[0]) + 30.0 * spacing.length * outsets[0].1;
        // Where the drift draws states together, their starts need no close nodes.
        for (tracer, (first, _)) in tracers.iter().zip(outsets) {
            let closeness = (spacing.length / first).min(1.0);
            spacing.radius = spacing
                .radius
                .max(3.0 * (tracer.start - spacing.centre).abs() * closeness);
        }
        for (tracer, (_, shape)) in tracers.iter().zip(outsets) {
            let windings = (tracer.travel / (tracer.hull[1] - tracer.hull[0])).max(1.0);
            self.travel = self
                .travel
                .max(windings * spacing.distance(tracer.hull) / shape);
        }
    }

    fn find_kinks(&mut self, model: &mut RowModel<'_>) {
        let is_additive = model.scratch.diffusion.is_additive;
        if is_additive
            && model
                .model
                .layout()
                .entry(model.move_entry())
                .switch_count()
                == 0
        {
            return;
        }
        let ([low, high], [summit, first, last]) = (self.ends.map(|end| end.state), self.tracers);
        let spans = chebyshev::cut([Span { low, high }], [first.start, last.start]);
        let functions = &mut |states: &[f64], out: &mut Vec<f64>| {
            model.move_switches(states, out);
            if !is_additive {
                Field::new(model).append_noise(states, out);
            }
        };
        let mut kinks = landmarks::find(spans, false, functions).roots;
        kinks.retain(|&kink| low < kink && kink < high);
        kinks.sort_by(|a, b| {
            (a - summit.start)
                .abs()
                .total_cmp(&(b - summit.start).abs())
        });
        kinks.dedup();
        kinks.truncate(MOST_KINKS);
        self.spacing.kinks = kinks;
    }

    /// Marches outwards from several depths of the belief, with what each has left of `reach` times `depth`.
    fn find_ends(
        &mut self,
        field: &mut Field<'_>,
        specks: &[Speck],
        top: f64,
        (depth, reach): (f64, f64),
    ) {
        // Coefficients that change are held at three times, and the middle one of the ends is taken.
        let shares = &[0.47, 0.13, 0.89][..if self.stops.is_some() { 3 } else { 1 }];
        let mut last = [f64::NAN; 2];
        for (spent, level) in [(0.0, 0.1), (0.1, 0.35), (0.35, 0.65), (0.65, 1.0)] {
            let starts = contour(specks, top + level * depth);
            for (side, sign) in [-1.0, 1.0].into_iter().enumerate() {
                if std::mem::replace(&mut last[side], starts[side]) == starts[side] {
                    continue;
                }
                let start = match &self.stops {
                    Some(stops) => Tracer::follow(field, starts[side], stops).hull[side],
                    None => starts[side],
                };
                let nats = reach * (1.0 - 0.5 * (spent + level)) * depth + 2.0;
                let mut ends = [self.ends[side]; 3];
                for (end, share) in ends.iter_mut().zip(shares) {
                    field.set_time(share * field.gap());
                    let length = self.spacing.length * self.spacing.shape(field.at(start));
                    *end = march(field, start, sign, nats, length);
                }
                ends[..shares.len()].sort_by(|a, b| a.state.total_cmp(&b.state));
                let (end, known) = (ends[shares.len() / 2], &mut self.ends[side]);
                if sign * end.state >= sign * known.state {
                    *known = end;
                } else if end.limit == Limit::Explosion {
                    known.limit = end.limit;
                }
            }
        }
        field.set_time(0.5 * field.gap());
        for (side, sign) in [-1.0, 1.0].into_iter().enumerate() {
            let End { state, limit } = self.ends[side];
            let length = self.spacing.length * self.spacing.shape(field.at(state));
            let has_pole = limit == Limit::Unlikely
                && (self.spacing.diffusivity > 0.0 || field.at(state).diffusivity > 0.0);
            self.spacing.poles[side] = room_beyond(field, state, sign, length).filter(|_| has_pole);
        }
    }

    /// Widens the plan to hold `span` on arrival.
    pub(crate) fn cover(&mut self, span: Span) {
        for (side, (sign, state)) in [(-1.0, span.low - self.shift), (1.0, span.high - self.shift)]
            .into_iter()
            .enumerate()
        {
            let beyond = sign * (state - self.ends[side].state);
            if beyond > 0.0 {
                self.ends[side].state = state;
                self.spacing.poles[side] = self.spacing.poles[side].map(|room| {
                    room.min(0.5 * state.abs())
                        .max(1e-11 * state.abs())
                        .max(1e-100)
                });
            }
        }
    }

    /// Whether the drift leads to infinity from an end.
    pub(crate) fn explodes(&self) -> bool {
        self.ends.iter().any(|end| end.limit == Limit::Explosion)
    }

    /// How far beyond each end a state is as good as there.
    pub(crate) fn margins(&self) -> [f64; 2] {
        self.spacing
            .poles
            .map(|room| room.map_or(0.0, |room| 10.0 * room))
    }
}

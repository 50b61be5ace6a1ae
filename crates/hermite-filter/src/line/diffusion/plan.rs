//! Where a mesh must reach between two rows, and how fine it must be.

use super::field::{Field, Local};
use super::legs;
use super::measure::Speck;
use super::mesh::{Mesh, STENCIL};
use super::reach::{End, Limit, march, room_beyond};
use super::tracer::Tracer;
use crate::line::row_model::RowModel;
use crate::line::table::chebyshev::Span;
use crate::line::table::landmarks;

/// The bulk of a belief reaches this many nats down.
const BULK_DEPTH: f64 = 4.0;
/// Where the noise is less than this share of the bulk's, the spacing follows it no further.
const LEAST_NOISE: f64 = 0.03;
/// The most kinks round which nodes crowd.
const MOST_KINKS: usize = 24;

/// What all the meshes for one row share.
pub struct Plan {
    /// The ends of the legs in time, unless the coefficients hold still.
    pub stops: Option<Vec<f64>>,
    pub ends: [End; 2],
    /// The share of earlier errors that the noise wipes out.
    pub mixing: f64,
    /// How many of its narrowest features' lengths the bulk moves.
    pub travel: f64,
    /// That length, where the noise is as at the summit.
    pub length: f64,
    /// The share of the belief from which the move is undefined, and a state there.
    pub undefined: (f64, f64),
    /// The diffusivity at the summit, or zero if the spacing does not follow the noise.
    diffusivity: f64,
    /// Beyond the bulk's neighbourhood, the spacing grows with the distance.
    bulk: Span,
    /// The distance beyond each end to a pole of the coefficients, if one is near.
    poles: [Option<f64>; 2],
    kinks: Vec<f64>,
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

impl Plan {
    /// Plans to hold the density down to `depth`, from a belief with these `specks`. A mesh will also
    /// resolve the features of `later`. `None` if there is no noise on the way, or no move at all.
    pub fn new(
        model: &mut RowModel<'_>,
        mut specks: Vec<Speck>,
        later: Option<&[Speck]>,
        depth: f64,
        reach: f64,
    ) -> Option<Self> {
        let is_additive = model.scratch.diffusion.is_additive;
        let mut field = Field::new(model);
        let locals_at = |field: &mut Field<'_>, specks: &[Speck]| {
            let (states, mut locals): (Vec<f64>, _) =
                (specks.iter().map(|speck| speck.state).collect(), Vec::new());
            field.at_each(&states, |_, local| locals.push(local));
            locals
        };
        field.set_time(0.5 * field.gap());
        let (mut locals, mut undefined) = (locals_at(&mut field, &specks), (0.0, 0.0));
        for (speck, _) in specks
            .iter()
            .zip(&locals)
            .filter(|(_, local)| !local.is_defined())
        {
            undefined = (undefined.0 + speck.mass, speck.state);
        }
        let mut is_defined = locals.iter().map(Local::is_defined);
        specks.retain(|_| is_defined.next() == Some(true));
        locals.retain(Local::is_defined);
        let summit = *specks.iter().min_by(|a, b| a.depth.total_cmp(&b.depth))?;
        let (sd, mut smoothness) = widths(&specks, &locals);
        if let Some(later) = later.filter(|later| !later.is_empty()) {
            smoothness = smoothness.min(widths(later, &locals_at(&mut field, later)).1);
        }
        let [low, high] = contour(&specks, summit.depth + BULK_DEPTH);
        let starts = [summit.state, low, high];
        let stops = legs::find(&mut field, starts);
        let whole = [field.gap()];
        let tracers = starts
            .map(|start| Tracer::follow(&mut field, start, stops.as_deref().unwrap_or(&whole)));
        let spread = tracers
            .iter()
            .map(|tracer| tracer.spread / tracer.stretch.max(1.0))
            .fold(0.0, f64::max);
        if !(spread > 0.0 || locals.iter().any(|local| local.diffusivity > 0.0)) {
            return None;
        }

        field.set_time(0.5 * field.gap());
        let diffusivity = field
            .at(summit.state)
            .diffusivity
            .max(0.1 * field.at(tracers[0].end).diffusivity);
        let mut plan = Self {
            stops,
            ends: [low, high].map(|state| End {
                state,
                limit: Limit::Unlikely,
            }),
            mixing: 1.0,
            travel: 0.0,
            length: f64::INFINITY,
            undefined,
            diffusivity: if is_additive { 0.0 } else { diffusivity },
            bulk: Span { low, high },
            poles: [None; 2],
            kinks: Vec::new(),
        };
        for tracer in &tracers {
            let [start, end] = [tracer.start, tracer.end].map(|state| field.at(state));
            let own = smoothness * (2.0 * start.diffusivity).sqrt();
            let last = tracer.spread.hypot(tracer.stretch * own);
            // A long way forgets the start, whose features then need not be followed.
            let first = (last / tracer.stretch).max(0.3 * spread.min(last));
            if last > 0.0 {
                plan.length = plan
                    .length
                    .min(first / plan.shape(start))
                    .min(last / plan.shape(end));
                plan.mixing = plan
                    .mixing
                    .min((1.0 + (tracer.stretch * sd / tracer.spread).powi(2)).recip());
            }
            plan.travel = plan
                .travel
                .max(tracer.travel / plan.shape(start).max(plan.shape(end)));
            plan.bulk.low = plan
                .bulk
                .low
                .min(tracer.hull[0].max(low - 1e4 * (sd + spread)));
            plan.bulk.high = plan
                .bulk
                .high
                .max(tracer.hull[1].min(high + 1e4 * (sd + spread)));
        }
        if !plan.length.is_finite() {
            plan.length = 0.1 * sd;
        }
        plan.travel /= plan.length;
        plan.find_ends(&mut field, &specks, summit.depth, (depth, reach));
        drop(field);
        if model
            .model
            .layout()
            .entry(model.move_entry())
            .switch_count()
            > 0
        {
            let [low, high] = plan.ends.map(|end| end.state);
            let cuts = [plan.bulk.low, plan.bulk.high];
            let spans = crate::line::table::chebyshev::cut([Span { low, high }], cuts);
            plan.kinks = landmarks::find(spans, false, &mut |states, out| {
                model.move_switches(states, out)
            })
            .roots;
            plan.kinks.sort_by(|a, b| {
                (a - summit.state)
                    .abs()
                    .total_cmp(&(b - summit.state).abs())
            });
            plan.kinks.truncate(MOST_KINKS);
        }
        Some(plan)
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
                    let length = self.length * self.shape(field.at(start));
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
            let length = self.length * self.shape(field.at(state));
            let has_pole = limit == Limit::Unlikely
                && (self.diffusivity > 0.0 || field.at(state).diffusivity > 0.0);
            self.poles[side] = room_beyond(field, state, sign, length).filter(|_| has_pole);
        }
    }

    /// Widens the plan to hold `span`.
    pub fn cover(&mut self, span: Span) {
        for (side, (sign, state)) in [(-1.0, span.low), (1.0, span.high)].into_iter().enumerate() {
            let beyond = sign * (state - self.ends[side].state);
            if beyond > 0.0 {
                self.ends[side].state = state;
                self.poles[side] = self.poles[side].map(|room| {
                    room.min(0.5 * state.abs())
                        .max(1e-11 * state.abs())
                        .max(1e-100)
                });
            }
        }
    }

    /// How far beyond each end a state is as good as there.
    pub fn margins(&self) -> [f64; 2] {
        self.poles.map(|room| room.map_or(0.0, |room| 10.0 * room))
    }

    /// The noise, as a multiple of the summit's.
    fn shape(&self, local: Local) -> f64 {
        let ratio = local.diffusivity / self.diffusivity;
        if ratio.is_finite() {
            (ratio + LEAST_NOISE * LEAST_NOISE).sqrt()
        } else {
            1.0
        }
    }

    /// A mesh whose spacing is `fineness` times the local length, less `inset` nodes at each end. Nodes
    /// crowd to within `tolerance` lengths of a kink. `None` if that takes more than `most` nodes.
    pub fn mesh(
        &self,
        field: &mut Field<'_>,
        fineness: f64,
        inset: usize,
        tolerance: f64,
        most: usize,
    ) -> Option<Mesh> {
        let [low, high] = self.ends.map(|end| end.state);
        let (centre, radius) = (
            self.bulk.middle(),
            3.0 * self.bulk.width() + 30.0 * self.length,
        );
        let is_compact = centre - radius <= low && high <= centre + radius;
        if is_compact && self.diffusivity == 0.0 && self.poles == [None; 2] && self.kinks.is_empty()
        {
            // Every node is a floating-point number exactly, so they stay even at a level far from zero.
            let grain = 4.0 * f64::EPSILON * low.abs().max(high.abs()).log2().floor().exp2();
            let spacing = (fineness * self.length).min(fineness * (high - low) / 8.0);
            let (spacing, low) = (
                (spacing / grain).floor() * grain,
                (low / grain).ceil() * grain,
            );
            let len = (high - low) / spacing + 1.0;
            return (len <= most as f64 && len >= (STENCIL + 2 * inset) as f64).then(|| {
                Mesh::even(
                    low + inset as f64 * spacing,
                    spacing,
                    len as usize - 2 * inset,
                )
            });
        }
        field.set_time(0.5 * field.gap());
        let (mut states, mut state) = (Vec::new(), low);
        while state <= high && states.len() <= most {
            states.push(state);
            let shape = if self.diffusivity > 0.0 {
                self.shape(field.at(state))
            } else {
                1.0
            };
            let length = self.length * shape * ((state - centre) / radius).hypot(1.0);
            let mut density = length.recip().hypot(8.0 / (high - low));
            for (pole, end) in self.poles.iter().zip([low, high]) {
                density += pole.map_or(0.0, |room| 0.8 / ((state - end).abs() + room));
            }
            for kink in &self.kinks {
                density +=
                    0.7 / (state - kink).hypot((tolerance * self.length).max(1e-11 * kink.abs()));
            }
            state += fineness / density;
        }
        (STENCIL + 2 * inset..=most)
            .contains(&states.len())
            .then(|| Mesh::graded(&states[inset..states.len() - inset]))
    }
}

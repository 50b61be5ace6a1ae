//! The domain and the spacing of the meshes between two rows.
//!
//! Its numbers are speed settings: the solver measures the error of the spacing, and the mass that reaches an end.

use state_space::Stage;

use super::characteristic::{Characteristic, moving_frame};
use super::domain::{End, Limit, furthest_reachable, room_beyond};
use super::measure::MassCluster;
use super::spacing::Spacing;
use super::subintervals;
use crate::one_state::axis::Axis;
use crate::one_state::model::coefficients::{Coefficients, LocalCoefficients};
use crate::one_state::model::features::{NarrowFeature, SearchRange};
use crate::one_state::model::frame::Frame;
use crate::one_state::model::row::RowModel;
use crate::one_state::piecewise::chebyshev::{self, Span};
use crate::one_state::piecewise::critical_points;

/// The bulk of a belief reaches this many nats down.
const BULK_DEPTH: f64 = 4.0;
/// The most kinks round which nodes cluster.
const MAX_KINKS: usize = 24;
/// Margin: a feature is resolved if its length is this share of the local length, which holds at least three
/// nodes of the coarse mesh.
const FEATURE_SHARE: f64 = 0.3;
/// From this travel on, a moving frame costs less than a mesh over the whole way.
const LONG_TRAVEL: f64 = 80.0;

/// What all the meshes for one row share.
pub(crate) struct MeshPlan {
    /// The ends of the subintervals in time, unless the coefficients are constant.
    pub stops: Option<Vec<f64>>,
    pub ends: [End; 2],
    pub spacing: Spacing,
    /// How far the model's frame has carried the mesh on arrival.
    pub shift: f64,
    /// The share of earlier errors that the noise forgets.
    pub mixing: f64,
    /// How many of its features' lengths the bulk moves.
    pub travel: f64,
    /// The share of the belief from which the transition is undefined, and a state there.
    pub undefined: (f64, f64),
    /// The paths of the mode and of the bulk's two ends.
    paths: [Characteristic; 3],
}

/// What a plan is made for.
#[derive(Clone, Copy)]
pub(crate) struct MeshRequest<'a> {
    /// The belief at the row before.
    pub clusters: &'a [MassCluster],
    /// A belief at this row, whose features must be resolved too.
    pub later: &'a [MassCluster],
    /// How many nats down the density is to be held.
    pub depth: f64,
    /// How many times that the noise may spend.
    pub domain_factor: f64,
}

/// The lowest and the highest of the clusters down to `depth`.
fn contour(clusters: &[MassCluster], depth: f64) -> [f64; 2] {
    let within = clusters.iter().filter(|cluster| cluster.depth <= depth);
    within.fold(
        [f64::INFINITY, f64::NEG_INFINITY],
        |[low, high], cluster| [low.min(cluster.state), high.max(cluster.state)],
    )
}

/// The width of the belief, in itself and in the length of its features over the noise's size g.
fn belief_scales(clusters: &[MassCluster], locals: &[LocalCoefficients]) -> (f64, f64) {
    let mean: f64 = clusters
        .iter()
        .map(|cluster| cluster.mass * (cluster.state - clusters[0].state))
        .sum();
    let (mut variance, mut information, mut noise) = (0.0, 0.0, 0.0);
    for (cluster, local) in clusters.iter().zip(locals) {
        variance += cluster.mass * (cluster.state - clusters[0].state - mean).powi(2);
        information += cluster.mass * 2.0 * local.diffusivity * cluster.slope * cluster.slope;
        noise += cluster.mass * 2.0 * local.diffusivity;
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

fn locals_at(
    coefficients: &mut Coefficients<'_>,
    clusters: &[MassCluster],
) -> Vec<LocalCoefficients> {
    let states: Vec<f64> = clusters.iter().map(|cluster| cluster.state).collect();
    let mut locals = Vec::with_capacity(states.len());
    coefficients.at_each(&states, |_, local| locals.push(local));
    locals
}

impl MeshPlan {
    /// Also sets the model's frame. `None` if there is no noise on the way, or no transition at all.
    pub(crate) fn new(model: &mut RowModel<'_>, request: MeshRequest<'_>) -> Option<Self> {
        model.scratch.frame = Frame::default();
        let mut plan = Self::in_frame(model, request)?;
        plan.find_kinks(model);
        plan.resolve_features(model);
        let [mode, low, high] = plan.paths;
        let stays_near_mode = |path: &Characteristic| {
            (0.01..100.0).contains(&path.stretch) && mode.travel > 4.0 * (path.end - mode.end).abs()
        };
        let is_unconstrained = plan.spacing.kinks.is_empty()
            && plan.spacing.features.is_empty()
            && plan.ends.iter().all(|end| end.limit == Limit::Unlikely);
        if plan.travel > LONG_TRAVEL && is_unconstrained && [low, high].iter().all(stays_near_mode)
        {
            let frame = moving_frame(
                &mut Coefficients::new(model),
                mode.start,
                mode.sd_added / mode.stretch.max(1.0),
            );
            if let Some(frame) = frame {
                let (shift, _) = frame.at(model.row.dt());
                model.scratch.frame = frame;
                return Some(Self {
                    shift,
                    ..Self::in_frame(model, request)?
                });
            }
        }
        Some(plan)
    }

    fn in_frame(model: &mut RowModel<'_>, request: MeshRequest<'_>) -> Option<Self> {
        let is_additive = model.scratch.motion.has_additive_noise();
        let coefficients = &mut Coefficients::new(model);
        coefficients.set_time(0.5 * coefficients.gap());
        let (mut clusters, mut locals, mut undefined) = (Vec::new(), Vec::new(), (0.0, 0.0));
        for (&cluster, local) in request
            .clusters
            .iter()
            .zip(locals_at(coefficients, request.clusters))
        {
            if local.is_defined() {
                clusters.push(cluster);
                locals.push(local);
            } else {
                undefined = (undefined.0 + cluster.mass, cluster.state);
            }
        }
        let mode = *clusters.iter().min_by(|a, b| a.depth.total_cmp(&b.depth))?;
        let (sd, mut smoothness) = belief_scales(&clusters, &locals);
        if !request.later.is_empty() {
            smoothness = smoothness
                .min(belief_scales(request.later, &locals_at(coefficients, request.later)).1);
        }
        let [low, high] = contour(&clusters, mode.depth + BULK_DEPTH);
        let starts = [mode.state, low, high];
        let (stops, whole) = (
            subintervals::find(coefficients, starts),
            [coefficients.gap()],
        );
        let paths = starts.map(|start| {
            Characteristic::follow(coefficients, start, stops.as_deref().unwrap_or(&whole))
        });
        if !(paths.iter().any(|path| path.sd_added > 0.0)
            || locals.iter().any(|local| local.diffusivity > 0.0))
        {
            return None;
        }
        coefficients.set_time(0.5 * coefficients.gap());
        let noises = paths
            .map(|path| [path.start, path.end].map(|state| coefficients.at(state).diffusivity));
        let most = noises.as_flattened().iter().copied().fold(0.0, f64::max);
        let positive = noises
            .as_flattened()
            .iter()
            .copied()
            .filter(|&noise| noise > 0.0);
        let least = positive.fold(most, f64::min).max(1e-16 * most);
        // A shift of the belief is the error that fades most slowly: by the root of the variance's share.
        // Where the noise is small, the belief is taken to be narrow in proportion.
        let mixing = |(path, [noise, _]): (&Characteristic, [f64; 2])| {
            let carried =
                (path.stretch * sd / path.sd_added).powi(2) * (noise / noises[0][0]).min(1.0);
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
            mixing: paths.iter().zip(noises).map(mixing).fold(1.0, f64::min),
            travel: 0.0,
            undefined,
            paths,
        };
        plan.set_lengths(coefficients, sd, smoothness);
        plan.find_ends(
            coefficients,
            &clusters,
            mode.depth,
            (request.depth, request.domain_factor),
        );
        Some(plan)
    }

    /// Finds the length of the features that the characteristics meet, from a belief of this `sd` and `smoothness`.
    fn set_lengths(&mut self, coefficients: &mut Coefficients<'_>, sd: f64, smoothness: f64) {
        let (spacing, paths) = (&mut self.spacing, &self.paths);
        let sd_added = paths
            .iter()
            .map(|path| path.sd_added / path.stretch.max(1.0))
            .fold(0.0, f64::max);
        let (mut length, mut bulk) = (f64::INFINITY, [paths[0].end; 2]);
        let starts_scales = paths.map(|path| {
            let [start, end] = [path.start, path.end].map(|state| coefficients.at(state));
            let own = smoothness * (2.0 * start.diffusivity).sqrt();
            let last = path.sd_added.hypot(path.stretch * own);
            // A long way forgets the start, whose features then need not be followed.
            let first = (last / path.stretch).max(0.3 * sd_added.min(last)) / spacing.shape(start);
            if last > 0.0 {
                length = length.min(first).min(last / spacing.shape(end));
            }
            let [low, high] = if self.stops.is_some() && path.stretch > 1e-3 {
                path.range
            } else {
                [path.end; 2]
            };
            let furthest = 1e4 * (sd + sd_added) + paths[0].travel;
            bulk = [
                bulk[0].min(low.max(path.start - furthest)),
                bulk[1].max(high.min(path.start + furthest)),
            ];
            (first, spacing.shape(start).max(spacing.shape(end)))
        });
        spacing.length = if length.is_finite() { length } else { 0.1 * sd };
        spacing.centre = bulk[0].midpoint(bulk[1]);
        spacing.radius = 3.0 * (bulk[1] - bulk[0]) + 30.0 * spacing.length * starts_scales[0].1;
        // Where the drift draws states together, their starts need no close nodes.
        for (path, (first, _)) in paths.iter().zip(starts_scales) {
            let closeness = (spacing.length / first).min(1.0);
            spacing.radius = spacing
                .radius
                .max(3.0 * (path.start - spacing.centre).abs() * closeness);
        }
        for (path, (_, shape)) in paths.iter().zip(starts_scales) {
            let windings = (path.travel / (path.range[1] - path.range[0])).max(1.0);
            self.travel = self
                .travel
                .max(windings * spacing.distance(path.range) / shape);
        }
    }

    /// Margin: clusters nodes at the narrow features of the coefficients, or if they are many spaces all nodes
    /// for them. The nodes of both meshes are then well within a feature's length of each other.
    fn resolve_features(&mut self, model: &mut RowModel<'_>) {
        let range = SearchRange::new(Axis::Linear, self.ends[0].state, self.ends[1].state);
        let mut features = model.narrow_features(Stage::Transition, range, f64::INFINITY);
        let (coefficients, spacing) = (&mut Coefficients::new(model), &mut self.spacing);
        let mut shortfall = |feature: &NarrowFeature| {
            let state = feature.low.midpoint(feature.high);
            feature.length * spacing.density_at(coefficients, state, [range.low, range.high], 0.0)
                / FEATURE_SHARE
        };
        let shortfalls: Vec<f64> = features.iter().map(&mut shortfall).collect();
        let mut kept = shortfalls.iter().map(|&shortfall| shortfall < 1.0);
        features.retain(|_| kept.next() == Some(true));
        if features
            .iter()
            .all(|feature| feature.high - feature.low < spacing.length)
            && features.len() <= MAX_KINKS
        {
            spacing.features = features;
        } else {
            spacing.length *= shortfalls.into_iter().fold(1.0, f64::min).max(1e-3);
        }
    }

    fn find_kinks(&mut self, model: &mut RowModel<'_>) {
        let is_additive = model.scratch.motion.has_additive_noise();
        if is_additive
            && model
                .model
                .layout()
                .entry(model.transition_entry())
                .switch_count()
                == 0
        {
            return;
        }
        let ([low, high], [mode, first, last]) = (self.ends.map(|end| end.state), self.paths);
        let spans = chebyshev::cut([Span { low, high }], [first.start, last.start]);
        let functions = &mut |states: &[f64], out: &mut Vec<f64>| {
            model.transition_switches(states, out);
            if !is_additive {
                Coefficients::new(model).append_noise(states, out);
            }
        };
        let mut kinks = critical_points::find(spans, false, functions).roots;
        kinks.retain(|&kink| low < kink && kink < high);
        kinks.sort_by(|a, b| (a - mode.start).abs().total_cmp(&(b - mode.start).abs()));
        kinks.dedup();
        kinks.truncate(MAX_KINKS);
        self.spacing.kinks = kinks;
    }

    /// Marches outwards from several depths of the belief, with what each has left of `domain_factor` times `depth`.
    fn find_ends(
        &mut self,
        coefficients: &mut Coefficients<'_>,
        clusters: &[MassCluster],
        top: f64,
        (depth, domain_factor): (f64, f64),
    ) {
        // Coefficients that change are held at three times, and the middle one of the ends is taken.
        let shares = &[0.47, 0.13, 0.89][..if self.stops.is_some() { 3 } else { 1 }];
        let mut last = [f64::NAN; 2];
        for (spent, level) in [(0.0, 0.1), (0.1, 0.35), (0.35, 0.65), (0.65, 1.0)] {
            let starts = contour(clusters, top + level * depth);
            for (side, sign) in [-1.0, 1.0].into_iter().enumerate() {
                if std::mem::replace(&mut last[side], starts[side]) == starts[side] {
                    continue;
                }
                let start = match &self.stops {
                    Some(stops) => {
                        Characteristic::follow(coefficients, starts[side], stops).range[side]
                    }
                    None => starts[side],
                };
                let nats = domain_factor * (1.0 - 0.5 * (spent + level)) * depth + 2.0;
                let mut ends = [self.ends[side]; 3];
                for (end, share) in ends.iter_mut().zip(shares) {
                    coefficients.set_time(share * coefficients.gap());
                    let length = self.spacing.length * self.spacing.shape(coefficients.at(start));
                    *end = furthest_reachable(coefficients, start, sign, nats, length);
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
        coefficients.set_time(0.5 * coefficients.gap());
        for (side, sign) in [-1.0, 1.0].into_iter().enumerate() {
            let End { state, limit } = self.ends[side];
            let length = self.spacing.length * self.spacing.shape(coefficients.at(state));
            let has_pole = limit == Limit::Unlikely
                && (self.spacing.diffusivity > 0.0 || coefficients.at(state).diffusivity > 0.0);
            self.spacing.poles[side] =
                room_beyond(coefficients, state, sign, length).filter(|_| has_pole);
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

//! The search for bumps and waves of a model's formulas that could lie between the nodes of several states.
//!
//! Nodes a distance δ apart see second differences of an argument. Interval arithmetic bounds its second
//! derivative over a whole box. Where δ² times that bound is within a small factor of the second differences,
//! the argument is proved to do nothing between the nodes that is much larger than what they see. Other boxes
//! are halved until a point is found at which the derivative really is that large. The argument's shape about
//! that point then tells a kink or a step, which nodes on each side reveal, from a bump or a wave, which they
//! can miss. An ordinary model is settled by its first box.

use state_space::{Bounds, Entry, EntryId, Evaluator, Form, Model, Row, Stage, States};

/// Margin: how far δ² times the second derivative may pass the second differences. Those of a wave of
/// amplitude 1 are at most 4, so every wave with fewer than 1.8 nodes to a period fails.
const CURVATURE_FACTOR: f64 = 3.0;
/// Margin: where the second differences are taken, as shares of a box's diagonal.
const PROBES: [f64; 5] = [0.0, 0.27, 0.5, 0.81, 1.0];
/// Margin: a feature is too weak to matter below this share of the tolerance times its law's scale, or of
/// rounding.
const NEGLIGIBLE_SHARE: f64 = 0.01;
const ROUNDING: f64 = 1e3 * f64::EPSILON;
/// Margin: the halvings below the nodes' spacing after which a box counts as a point.
const POINT_HALVINGS: i32 = 16;
/// Margin: the most enclosures for one argument and state. What they do not settle is not proved.
const MAX_ENCLOSURES: usize = 400;
/// Margin: a half keeps this share of the second differences that its box has seen. Without it, boxes would be
/// halved for ever where the true curvature vanishes and its enclosure does not.
const INHERITED_SHARE: f64 = 0.85;
/// Margin: a component of a mixture is seen if its location moves by at most this many scales between nodes.
const COMPONENT_STEP: f64 = 1.5;

/// A box of coordinates, and how far apart the nodes in it are along each.
#[derive(Clone, Copy)]
pub(crate) struct NodeBox<'a> {
    pub region: &'a [Bounds],
    pub spacing: &'a [f64],
    /// A part that closer nodes have seen, and the log-likelihood below which the rest holds no mass.
    pub except: Option<(&'a [Bounds], f64)>,
}

/// A row's entries, and the increasing map from each coordinate to its state.
pub(crate) struct FeatureSearch<'a> {
    model: &'a dyn Model,
    row: Row<'a>,
    state_of: &'a dyn Fn(usize, f64) -> f64,
    tolerance: f64,
    evaluator: Evaluator,
    enclosures: usize,
}

/// One argument of an entry, along one of the states that it reads.
#[derive(Clone, Copy)]
struct ArgumentAlong<'a> {
    id: EntryId,
    argument: usize,
    state: usize,
    nodes: NodeBox<'a>,
}

enum BoxVerdict {
    Smooth,
    KinkOrStep,
    BumpOrWave,
}

impl<'a> FeatureSearch<'a> {
    pub(crate) fn new(
        model: &'a dyn Model,
        row: Row<'a>,
        state_of: &'a dyn Fn(usize, f64) -> f64,
        tolerance: f64,
    ) -> Self {
        Self {
            model,
            row,
            state_of,
            tolerance,
            evaluator: Evaluator::default(),
            enclosures: 0,
        }
    }

    /// A state along which the nodes could miss a feature of one of a stage's entries that `is_checked`.
    pub(crate) fn find(
        &mut self,
        stage: Stage,
        nodes: NodeBox<'_>,
        is_checked: impl Fn(EntryId) -> bool,
    ) -> Option<usize> {
        let (model, row) = (self.model, self.row);
        self.evaluator.prepare(model, stage, &row);
        // Near its origin a bearing has detail at every scale, which no spacing could settle.
        let is_used = |(id, entry): &(EntryId, &Entry)| {
            is_checked(*id)
                && !entry.has_only_polar_kinks()
                && (stage != Stage::Observation || entry.is_observed(&row))
        };
        for (id, entry) in model.layout().entries_with_ids(stage).filter(is_used) {
            let parts = match entry.form() {
                Form::Draw(law) if stage == Stage::Observation && nodes.except.is_none() => {
                    law.parts()
                }
                _ => Vec::new(),
            };
            for (argument, state) in (0..entry.dependence().len())
                .flat_map(|argument| (0..nodes.region.len()).map(move |state| (argument, state)))
            {
                if !entry.reads(argument, state) || nodes.spacing[state] == 0.0 {
                    continue;
                }
                let along = ArgumentAlong {
                    id,
                    argument,
                    state,
                    nodes,
                };
                let located = parts.iter().find(|(law, first)| {
                    parts.len() > 1 && law.location().is_some_and(|k| first + k == argument)
                });
                let scale = located.and_then(|(law, first)| Some(first + law.scale()?));
                self.enclosures = 0;
                if scale.is_some_and(|scale| self.steps_over(along, scale))
                    || (!entry.is_affine_in(argument, &[state])
                        && matches!(
                            self.examine(along, &mut nodes.region.to_vec(), 0.0),
                            BoxVerdict::BumpOrWave
                        ))
                {
                    return Some(state);
                }
            }
        }
        None
    }

    /// The state, the argument and another argument at points that lie `offsets` along the state from each of
    /// `centres`.
    fn sample(
        &mut self,
        along: ArgumentAlong<'_>,
        centres: &[Vec<f64>],
        offsets: &[f64],
        other: Option<usize>,
    ) -> Vec<[f64; 3]> {
        let (len, mut states) = (centres.len() * offsets.len(), Vec::new());
        for state in 0..along.nodes.region.len() {
            let share = f64::from(state == along.state);
            let values = centres.iter().flat_map(|centre| {
                offsets
                    .iter()
                    .map(move |offset| centre[state] + share * offset)
            });
            states.extend(values.map(|value| (self.state_of)(state, value)));
        }
        let states = States::new(&states, len);
        let arguments = self
            .evaluator
            .arguments(self.model, along.id, &self.row, states);
        let at = |k: usize| {
            [
                states.coordinate(along.state)[k],
                arguments.get(along.argument).at(k),
                other.map_or(0.0, |other| arguments.get(other).at(k)),
            ]
        };
        (0..len).map(at).collect()
    }

    /// Three neighbouring nodes about each of the probes of a box.
    fn probe(
        &mut self,
        along: ArgumentAlong<'_>,
        region: &[Bounds],
        other: Option<usize>,
    ) -> Vec<[f64; 3]> {
        let (centres, step) = (
            PROBES.map(|share| point_in(region, share)),
            along.nodes.spacing[along.state],
        );
        self.sample(along, &centres, &[-step, 0.0, step], other)
    }

    /// Whether a location moves by too many of its `scale` from one node to the next.
    fn steps_over(&mut self, along: ArgumentAlong<'_>, scale: usize) -> bool {
        let is_fast = |three: &[[f64; 3]]| {
            three[1][2] > 0.0
                && (three[2][1] - three[0][1]).abs() > 2.0 * COMPONENT_STEP * three[1][2]
        };
        self.probe(along, along.nodes.region, Some(scale))
            .chunks(3)
            .any(is_fast)
    }

    fn states_in(&self, region: &[Bounds]) -> Vec<Bounds> {
        let to_states = |(state, ends): (usize, &Bounds)| {
            Bounds::new(
                (self.state_of)(state, ends.low),
                (self.state_of)(state, ends.high),
            )
        };
        region.iter().enumerate().map(to_states).collect()
    }

    /// A bound on the size of the second derivative, and one on that of the argument.
    fn enclose(&mut self, along: ArgumentAlong<'_>, region: &[Bounds]) -> Option<(f64, f64)> {
        self.enclosures += 1;
        let states = self.states_in(region);
        let enclosure =
            self.evaluator
                .enclose(self.model, along.id, &self.row, &states, Some(along.state))?
                [along.argument];
        Some((enclosure.curvature.magnitude(), enclosure.value.magnitude()))
    }

    fn examine(
        &mut self,
        along: ArgumentAlong<'_>,
        region: &mut [Bounds],
        inherited: f64,
    ) -> BoxVerdict {
        let (entry, spacing) = (self.model.layout().entry(along.id), along.nodes.spacing);
        let is_read = |&state: &usize| entry.reads(along.argument, state) && spacing[state] > 0.0;
        let Some((bound, _)) = self
            .enclose(along, region)
            .filter(|_| self.enclosures < MAX_ENCLOSURES)
        else {
            return BoxVerdict::Smooth;
        };
        let scale = match entry.form() {
            Form::Draw(law) => law.scale(),
            _ => None,
        };
        let probes = self.probe(along, region, scale);
        let seen = probes
            .chunks(3)
            .map(|three| second_derivative(three).abs())
            .fold(inherited, f64::max);
        let middle = &probes[probes.len() / 2 - 1..];
        let negligible = (NEGLIGIBLE_SHARE * self.tolerance * middle[1][2]
            + ROUNDING * middle[1][1].abs())
        .max(0.0);
        let allowed = CURVATURE_FACTOR * seen + negligible / (middle[2][0] - middle[1][0]).powi(2);
        if bound <= allowed {
            return BoxVerdict::Smooth;
        }
        if let Some((seen, least)) = along.nodes.except {
            let is_inside = |state: usize| {
                seen[state].contains(region[state].low) && seen[state].contains(region[state].high)
            };
            let states = self.states_in(region);
            if (0..region.len()).filter(is_read).all(is_inside)
                || self
                    .evaluator
                    .log_likelihood_bound(self.model, &self.row, &states)
                    .is_some_and(|most| most < least)
            {
                return BoxVerdict::Smooth;
            }
        }
        let length = |state: usize| (region[state].high - region[state].low) / spacing[state];
        let widest = (0..region.len())
            .filter(is_read)
            .max_by(|&a, &b| length(a).total_cmp(&length(b)))
            .unwrap_or(along.state);
        let (length, centre) = (length(widest), point_in(region, 0.5));
        if length <= 1.0 {
            let point: Vec<Bounds> = centre.iter().map(|&value| Bounds::point(value)).collect();
            let is_witness = along.nodes.except.is_none() || length < 1.0 / 64.0;
            if length < 0.5_f64.powi(POINT_HALVINGS)
                || (is_witness
                    && self
                        .enclose(along, &point)
                        .is_some_and(|(exact, _)| exact > allowed))
            {
                return self.classify(along, centre, [negligible, seen]);
            }
        }
        let whole = region[widest];
        for half in [
            Bounds::new(whole.low, centre[widest]),
            Bounds::new(centre[widest], whole.high),
        ] {
            region[widest] = half;
            let verdict = self.examine(along, region, INHERITED_SHARE * seen);
            region[widest] = whole;
            match verdict {
                BoxVerdict::BumpOrWave => return verdict,
                BoxVerdict::KinkOrStep if length <= 1.0 => return verdict,
                _ => {}
            }
        }
        BoxVerdict::Smooth
    }

    /// Looks at the argument at all scales within one spacing of a point.
    fn classify(
        &mut self,
        along: ArgumentAlong<'_>,
        centre: Vec<f64>,
        floors: [f64; 2],
    ) -> BoxVerdict {
        let distances =
            (0..2 * POINT_HALVINGS).map(|k| along.nodes.spacing[along.state] * 0.7_f64.powi(k));
        let offsets: Vec<f64> = distances
            .clone()
            .map(|distance| -distance)
            .chain([0.0])
            .chain(distances.rev())
            .collect();
        match inflections(&self.sample(along, &[centre], &offsets, None), floors) {
            0 | 1 => BoxVerdict::KinkOrStep,
            _ => BoxVerdict::BumpOrWave,
        }
    }
}

fn point_in(region: &[Bounds], share: f64) -> Vec<f64> {
    region
        .iter()
        .map(|ends| ends.low + share * (ends.high - ends.low))
        .collect()
}

/// That of the parabola through three samples.
fn second_derivative(three: &[[f64; 3]]) -> f64 {
    let slope = |k: usize| (three[k + 1][1] - three[k][1]) / (three[k + 1][0] - three[k][0]);
    2.0 * (slope(1) - slope(0)) / (three[2][0] - three[0][0])
}

/// How often samples turn from convex to concave or back. One counts if it is off its neighbours' chord by
/// more than `negligible`, and by more than rounding, and if its curvature passes what the nodes have `seen`: a
/// kink that bends against a smooth curve is no bump.
fn inflections(samples: &[[f64; 3]], [negligible, seen]: [f64; 2]) -> usize {
    let side = |three: &[[f64; 3]]| {
        let off_chord = 0.5
            * second_derivative(three)
            * (three[1][0] - three[0][0])
            * (three[2][0] - three[1][0]);
        let slope = (three[2][1] - three[0][1]) / (three[2][0] - three[0][0]);
        let rounding = ROUNDING * (three[1][1].abs() + (slope * three[1][0]).abs());
        (off_chord.abs() > negligible + rounding && second_derivative(three).abs() > seen)
            .then_some(off_chord > 0.0)
    };
    let sides: Vec<bool> = samples.windows(3).filter_map(side).collect();
    sides.windows(2).filter(|pair| pair[0] != pair[1]).count()
}

#[cfg(test)]
mod tests {
    use model_file::ModelFile;

    use super::*;

    /// The state along which nodes half a unit apart could miss a feature of a sensor's mean.
    fn hidden(mean: &str) -> Option<usize> {
        let text = format!(
            r#"initial = {{ x = "normal(0, 1)", z = "normal(0, 1)" }}
            transition = {{ x = "normal(x, 1)", z = "normal(z, 1)" }}
            observation.y = "normal({mean}, 0.1)""#
        );
        let model: ModelFile = text.parse().unwrap();
        let nodes = NodeBox {
            region: &[Bounds::new(-8.0, 7.0); 2],
            spacing: &[0.5; 2],
            except: None,
        };
        let (row, state_of) = (Row::new(0, &[Some(0.0)]), |_, value| value);
        let mut search = FeatureSearch::new(&model, row, &state_of, 1e-8);
        search.find(Stage::Observation, nodes, |_| true)
    }

    #[test]
    fn bumps_and_waves_between_nodes_are_found() {
        for (mean, state) in [
            ("z + exp(-((x - 1.13)/0.01)^2)", 0),
            ("sin(12.6*z)", 1),
            ("x + 0.001*cos(50*x)", 0),
            ("max(0, 1 - abs(z - 2.2)/0.03)", 1),
            ("exp(-((x + z - 1.13)/0.01)^2)", 0),
        ] {
            assert_eq!(hidden(mean), Some(state), "{mean}");
        }
    }

    #[test]
    fn what_the_nodes_reveal_is_left_to_them() {
        for mean in [
            "x*z",
            "sin(x) + z^3",
            "abs(x - 0.3)",
            "clamp(x, -1, 1) + 0.3*sin(x + 2)",
            "tanh(100*x)",
            "sqrt((x - 1)^2 + z^2)",
            "atan2(z, x)",
            "exp(x)",
        ] {
            assert_eq!(hidden(mean), None, "{mean}");
        }
    }
}

//! Finding where a state's noise vanishes like a root, as that of `sqrt(x)` does at 0.
//!
//! A path can reach such an edge, and no Taylor scheme holds near it.

use state_space::{Dependence, Model, Row, Stage};

use super::field::{Coefficients, Field};

/// The search looks from 2⁻⁸ to 2⁴⁰ times a state's size away from it.
const DOUBLINGS: std::ops::Range<i32> = -8..40;
/// The powers of the distance at which a variance vanishes for an edge to count. At 2, as for geometric
/// Brownian motion, no path arrives; at 0 the noise does not vanish.
const POWERS: std::ops::Range<f64> = 0.2..1.9;

/// One end of the range of a state.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Edge {
    pub(super) state: usize,
    pub(super) position: f64,
    /// 1 if the state lies above the edge, and −1 if below.
    pub(super) inwards: f64,
}

impl Edge {
    pub(super) fn distance(&self, value: f64) -> f64 {
        self.inwards * (value - self.position)
    }

    pub(super) fn at_distance(&self, distance: f64) -> f64 {
        self.position + self.inwards * distance
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct EdgeSearch {
    field: Field,
    coefficients: Coefficients,
    points: Vec<f64>,
}

impl EdgeSearch {
    /// Lists, in order of state, the edges met by moving one state at a time from `centre`.
    pub(super) fn find(
        &mut self,
        model: &dyn Model,
        row: &Row<'_>,
        centre: &[f64],
        edges: &mut Vec<Edge>,
    ) {
        edges.clear();
        self.field.begin(model, row);
        for entry in model.layout().entries(Stage::Transition) {
            let noise = &entry.dependence()[entry.targets().len()..];
            if noise.iter().any(|&kind| kind > Dependence::Constant) {
                for &state in entry.targets() {
                    self.find_along(model, row, centre, state, edges);
                }
            }
        }
    }

    fn find_along(
        &mut self,
        model: &dyn Model,
        row: &Row<'_>,
        centre: &[f64],
        state: usize,
        edges: &mut Vec<Edge>,
    ) {
        let mut variances = |values: &[f64]| -> Vec<f64> {
            let len = values.len();
            self.points.clear();
            (self.points).extend(centre.iter().flat_map(|&x| std::iter::repeat_n(x, len)));
            self.points[state * len..][..len].copy_from_slice(values);
            (self.field).evaluate(model, row, 0.0, &self.points, &mut self.coefficients);
            let variance = |path| self.field.variance(&self.coefficients, state, path, len);
            (0..len).map(variance).collect()
        };
        let here = centre[state];
        let size = here.abs().max(1e-6);
        let reaches = DOUBLINGS.map(|power| size * 2_f64.powi(power));
        let mut ladder: Vec<f64> = reaches.flat_map(|r| [here - r, here + r]).collect();
        ladder.extend([here, 0.0]);
        ladder.sort_unstable_by(f64::total_cmp);
        ladder.dedup();
        let is_noisy: Vec<bool> = variances(&ladder).iter().map(|&v| v > 0.0).collect();
        // The centre may itself be on an edge.
        let own = ladder.partition_point(|&value| value < here);
        let beside = [own, own + 1, own.saturating_sub(1)].into_iter();
        let Some(inside) = beside.into_iter().find(|&k| is_noisy.get(k) == Some(&true)) else {
            return;
        };
        let below = (0..inside)
            .rev()
            .find(|&k| !is_noisy[k])
            .map(|k| (k, k + 1));
        let above = (inside..ladder.len()).find(|&k| !is_noisy[k]);
        for (out, within) in below.into_iter().chain(above.map(|k| (k, k - 1))) {
            let (mut quiet, mut noisy) = (ladder[out], ladder[within]);
            let inwards = (noisy - quiet).signum();
            let is_at_zero = quiet == 0.0 && variances(&[1e-30 * noisy])[0] > 0.0;
            for _ in (0..128).take_while(|_| !is_at_zero) {
                let middle = quiet.midpoint(noisy);
                if middle == quiet || middle == noisy {
                    break;
                } else if variances(&[middle])[0] > 0.0 {
                    noisy = middle;
                } else {
                    quiet = middle;
                }
            }
            let is_defined = is_at_zero || variances(&[quiet])[0] == 0.0;
            let position = if is_defined { quiet } else { noisy };
            let gap =
                inwards * (1e-8 * position.abs()).max(1e-6 * (ladder[within] - position).abs());
            let pair = variances(&[position + gap, position + 2.0 * gap]);
            if POWERS.contains(&(pair[1] / pair[0]).log2()) {
                edges.push(Edge {
                    state,
                    position,
                    inwards,
                });
            }
        }
    }
}

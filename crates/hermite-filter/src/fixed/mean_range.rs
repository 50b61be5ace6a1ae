//! Finding the range of the transition's mean, and where it is not smooth.
//!
//! A model can only be evaluated, so the range comes from a search. The error bound does not rest
//! on it: that uses the mean's value at each node.

use super::row_model::{PreparedModel, sort_points};
use state_space::{EntryId, ErrorKind, Stage};

pub(super) const TRANSITION: EntryId = EntryId {
    stage: Stage::Transition,
    index: 0,
};

/// The search reaches 2¹⁰⁰ sds from the origin, in steps of √2.
const OCTAVES: i32 = 100;
/// The cells of the even grid over the states that the filter can reach.
const CELLS: i32 = 512;

/// The mean at a growing set of states.
#[derive(Clone, Default)]
pub(super) struct MeanRangeSearch {
    /// State and mean, ascending by state.
    samples: Vec<(f64, f64)>,
    spare: Vec<(f64, f64)>,
    pending: Vec<f64>,
}

impl MeanRangeSearch {
    /// The least and greatest values of the mean.
    pub(crate) fn range(
        &mut self,
        prepared: &mut PreparedModel<'_>,
        sd: f64,
    ) -> Result<(f64, f64), ErrorKind> {
        self.samples.clear();
        let distances = (-16..=2 * OCTAVES).map(|k| sd * (0.5 * f64::from(k)).exp2());
        self.pending
            .extend(distances.flat_map(|x| [-x, x]).chain([0.0]));
        self.evaluate(prepared);
        let (low, high) = self.extremes(f64::INFINITY);
        if low > high {
            return Err(ErrorKind::NotFinite {
                quantity: "the transition's mean",
            });
        }
        let (near_low, near_high) = self.extremes(sd * f64::from(OCTAVES / 2).exp2());
        let growth = (high - near_high) + (near_low - low);
        if !(high - low).is_finite() || growth > sd.max(0.2 * (high - low)) {
            let requirement =
                "a transition whose mean is bounded, and this one grows without limit";
            return Err(ErrorKind::Unsupported { requirement });
        }
        let (centre, radius) = (0.5 * (low + high), 0.5 * (high - low) + 12.0 * sd);
        self.pending.extend(
            (0..=CELLS).map(|i| centre + radius * f64::from(2 * i - CELLS) / f64::from(CELLS)),
        );
        self.evaluate(prepared);
        // Far samples are too sparse to close in on a repeating extreme, so the near ones get a turn.
        for within in [centre.abs() + radius, f64::INFINITY]
            .into_iter()
            .flat_map(|within| [within; 4])
        {
            let (low, high) = self.extremes(within);
            for extreme in [low, high] {
                let is_best = |sample: &(f64, f64)| sample.1 == extreme && sample.0.abs() <= within;
                let best = self.samples.iter().position(is_best).unwrap_or(0);
                let (left, right) = (
                    self.samples[best.saturating_sub(1)].0,
                    self.samples[(best + 1).min(self.samples.len() - 1)].0,
                );
                self.pending
                    .extend((1..15).map(|i| left + (right - left) * f64::from(i) / 15.0));
            }
            self.evaluate(prepared);
        }
        Ok(self.extremes(f64::INFINITY))
    }

    /// After [`range`](Self::range), replaces `points` by the mean's kinks, and by a ladder of points
    /// into each place within `window` where it moves by over half an sd between samples.
    pub(crate) fn rough_points(
        &mut self,
        prepared: &mut PreparedModel<'_>,
        sd: f64,
        window: (f64, f64),
        points: &mut Vec<f64>,
    ) {
        points.clear();
        self.pending
            .extend(self.samples.iter().map(|sample| sample.0));
        prepared.find_kinks(TRANSITION, &self.pending, points);
        self.pending.clear();
        self.samples
            .retain(|sample| window.0 <= sample.0 && sample.0 <= window.1);
        for _ in 0..40 {
            let steep = self
                .samples
                .windows(2)
                .filter(|cell| (cell[1].1 - cell[0].1).abs() > 0.5 * sd);
            self.pending
                .extend(steep.map(|cell| 0.5 * (cell[0].0 + cell[1].0)));
            if self.pending.is_empty() || points.len() > CELLS as usize {
                break;
            }
            points.extend(&self.pending);
            self.evaluate(prepared);
        }
        self.pending.clear();
        sort_points(points);
    }

    /// Merges the pending states into the samples.
    fn evaluate(&mut self, prepared: &mut PreparedModel<'_>) {
        sort_points(&mut self.pending);
        let means = prepared.arguments(TRANSITION, &self.pending).get(0);
        std::mem::swap(&mut self.samples, &mut self.spare);
        self.samples.clear();
        let mut earlier = &self.spare[..];
        for (i, state) in self.pending.drain(..).enumerate() {
            let (below, rest) =
                earlier.split_at(earlier.iter().take_while(|sample| sample.0 < state).count());
            self.samples.extend(below);
            earlier = rest;
            // Formulas such as exp(x)/(1 + exp(x)) are NaN far out, where no mass goes.
            if !means.at(i).is_nan() && rest.first().is_none_or(|sample| sample.0 != state) {
                self.samples.push((state, means.at(i)));
            }
        }
        self.samples.extend(earlier);
    }

    fn extremes(&self, within: f64) -> (f64, f64) {
        let near = self
            .samples
            .iter()
            .filter(|sample| sample.0.abs() <= within);
        near.fold(
            (f64::INFINITY, f64::NEG_INFINITY),
            |(low, high), &(_, mean)| (low.min(mean), high.max(mean)),
        )
    }
}

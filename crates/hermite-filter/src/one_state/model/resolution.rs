//! The narrow features of a row's formulas. They are sought once, unless a formula changes with the row.

use state_space::{Bounds, Dependence, Enclosure, EntryId, Form, Stage};

use super::features::{Enclosed, NarrowFeature, SearchRange, find_narrow_features};
use super::row::{FeatureSearch, RowModel};
use super::structure::dependence_on;

/// Margin: the unit of an argument that is not a location, as a share of its value.
const RELATIVE_UNIT: f64 = 0.1;

/// One argument of an entry.
struct Argument<'r, 'a> {
    model: &'r mut RowModel<'a>,
    entry: EntryId,
    position: usize,
    /// The argument that scales this one, if it is a location.
    scale: Option<usize>,
}

impl Enclosed for Argument<'_, '_> {
    fn sample(&mut self, states: &[f64], out: &mut [f64]) {
        let values = self.model.arguments(self.entry, states).get(self.position);
        (out.iter_mut().enumerate()).for_each(|(index, slot)| *slot = values.at(index));
    }

    fn enclose(&mut self, bounds: Bounds) -> Option<Enclosure> {
        let (
            regime,
            RowModel {
                model,
                row,
                scratch,
                ..
            },
        ) = (self.model.regime_of(self.entry.stage), &mut *self.model);
        let region = scratch.regimes.region(regime, bounds, &mut scratch.region);
        let enclosures = scratch.evaluator.enclose(
            *model,
            self.entry,
            row,
            region,
            Some(scratch.regimes.state),
        )?;
        Some(enclosures[self.position])
    }

    fn unit(&mut self, state: f64, value: f64) -> f64 {
        let scale = self
            .scale
            .map(|scale| self.model.arguments(self.entry, &[state]).get(scale).at(0));
        scale
            .filter(|&scale| scale > 0.0)
            .unwrap_or(RELATIVE_UNIT * value.abs())
    }
}

impl RowModel<'_> {
    /// The features of a stage's entries that meet `range` and need nodes closer than `spacing`, in the
    /// range's coordinates.
    #[inline]
    pub(crate) fn narrow_features(
        &mut self,
        stage: Stage,
        range: SearchRange,
        spacing: f64,
    ) -> Vec<NarrowFeature> {
        let (mut found, regime, axis) = (Vec::new(), self.regime_of(stage), range.axis);
        for slot in 0..self.scratch.searches.len() {
            let search = &self.scratch.searches[slot];
            let entry = self.model.layout().entry(search.entry);
            if (search.entry.stage, search.regime) != (stage, regime)
                || stage == Stage::Observation && !entry.is_observed(&self.row)
            {
                continue;
            }
            if !search.range.covers(&range) || search.varies_by_row && !self.has_same_shape(slot) {
                self.search_entry(slot, range);
            }
            for feature in &self.scratch.searches[slot].features {
                let [low, high] = [feature.low, feature.high].map(|end| axis.coordinate(end));
                let length =
                    feature.length / axis.jacobian(feature.low).max(axis.jacobian(feature.high));
                if length < spacing && low < range.high && high > range.low {
                    found.push(NarrowFeature {
                        low: low.max(range.low),
                        high: high.min(range.high),
                        length,
                    });
                }
            }
        }
        found
    }

    /// Whether a stage has an argument that is not affine, or is an angle.
    #[inline]
    pub(crate) fn may_have_features(&self, stage: Stage) -> bool {
        self.scratch
            .searches
            .iter()
            .any(|search| search.entry.stage == stage)
    }

    /// Whether a stage has an entry without enclosures that could hide a feature, as far as has been searched.
    #[inline]
    pub(crate) fn is_opaque(&self, stage: Stage) -> bool {
        self.scratch
            .searches
            .iter()
            .any(|search| search.is_opaque && search.entry.stage == stage)
    }

    /// The bounds on the derivatives of a search's arguments over its whole range.
    fn derivative_bounds(&mut self, slot: usize) -> impl Iterator<Item = [Bounds; 2]> {
        let scratch = &mut *self.scratch;
        let FeatureSearch {
            entry,
            regime,
            range,
            ..
        } = scratch.searches[slot];
        let bounds = Bounds::new(range.axis.state(range.low), range.axis.state(range.high));
        let region = scratch.regimes.region(regime, bounds, &mut scratch.region);
        let enclosures = scratch.evaluator.enclose(
            self.model,
            entry,
            &self.row,
            region,
            Some(scratch.regimes.state),
        );
        enclosures
            .into_iter()
            .flatten()
            .map(|enclosure| [enclosure.slope, enclosure.curvature])
    }

    /// Whether the row only adds to the arguments: their derivatives have the very bounds that they had. A
    /// feature that moves with the row leaves finite bounds unchanged only if it repeats all along the range.
    fn has_same_shape(&mut self, slot: usize) -> bool {
        let known = std::mem::take(&mut self.scratch.searches[slot].derivative_bounds);
        let is_same = known
            .iter()
            .all(|[_, curvature]| curvature.magnitude().is_finite())
            && self.derivative_bounds(slot).eq(known.iter().copied());
        let search = &mut self.scratch.searches[slot];
        search.derivative_bounds = known;
        // Without enclosures only an angle's turns are sought, and those are cheap to find again.
        is_same && (!search.is_opaque || search.features.is_empty())
    }

    #[cold]
    fn search_entry(&mut self, slot: usize, range: SearchRange) {
        let search = &mut self.scratch.searches[slot];
        let (id, mut features) = (search.entry, std::mem::take(&mut search.features));
        // A search that may serve for one row only needs no room, and one cell may settle it.
        let is_passing = search.varies_by_row && search.range.covers(&range);
        search.range = if is_passing {
            search.range
        } else {
            range.widened().joined(search.range)
        };
        let range = if is_passing {
            SearchRange {
                radius: 4.0 * range.radius,
                ..range
            }
        } else {
            search.range
        };
        let (entry, state) = (self.model.layout().entry(id), self.scratch.regimes.state);
        let parts = match entry.form() {
            Form::Draw(law) => law.parts(),
            _ => Vec::new(),
        };
        let mut is_enclosed = true;
        features.clear();
        for position in 0..entry.dependence().len() {
            let located = parts
                .iter()
                .find(|(law, first)| law.location().map(|own| first + own) == Some(position));
            let period = located.and_then(|(law, _)| law.period());
            let least = if period.is_some() {
                Dependence::Constant
            } else {
                Dependence::Affine
            };
            if dependence_on(entry, position, state) > least {
                let scale = located.and_then(|(law, first)| Some(first + law.scale()?));
                let argument = &mut Argument {
                    model: self,
                    entry: id,
                    position,
                    scale,
                };
                is_enclosed &= find_narrow_features(argument, range, period, &mut features);
            }
        }
        let bounds = if is_passing {
            vec![[Bounds::ALL; 2]]
        } else {
            self.derivative_bounds(slot).collect()
        };
        let search = &mut self.scratch.searches[slot];
        (search.features, search.derivative_bounds, search.is_opaque) =
            (features, bounds, !is_enclosed);
    }

    /// A number that the row's log-likelihood does not pass between two states. `None` without enclosures.
    pub(crate) fn enclosed_log_likelihood(&mut self, low: f64, high: f64) -> Option<f64> {
        let scratch = &mut *self.scratch;
        let region = scratch
            .regimes
            .region(self.to, Bounds::new(low, high), &mut scratch.region);
        scratch
            .evaluator
            .log_likelihood_bound(self.model, &self.row, region)
    }
}

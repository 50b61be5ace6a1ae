//! The filter's belief at one row, in whichever representation suits it.

use super::atoms::Atom;
use super::mixture::{Share, mixture_moments};
use super::report::{RowReport, log_sum};
use crate::control::Footprint;
use crate::one_state::fokker_planck::measure::Measure;
use crate::one_state::model::regimes::Regimes;
use crate::one_state::piecewise::density::{LabelMap, PiecewiseLogDensity};
use crate::one_state::point_mass::grid::PointMassGrid;
use crate::one_state::point_mass::stepper::Before;

/// A normalised belief, with an envelope: an estimate of its error at each state.
#[derive(Clone, Debug)]
pub(crate) enum Representation {
    /// Fast, for smooth densities.
    PointMass(Box<PointMassGrid>),
    /// For any density.
    Piecewise(Box<PiecewiseLogDensity>),
    /// A known state, or the few that an exact observation allows.
    Atoms(Vec<Atom>),
}

impl Representation {
    pub(crate) fn grid(&self) -> Option<&PointMassGrid> {
        match self {
            Self::PointMass(grid) => Some(grid),
            _ => None,
        }
    }

    #[inline]
    pub(crate) fn as_before(&self) -> Before<'_> {
        match self {
            Self::PointMass(grid) => Before::Grid(grid),
            Self::Piecewise(density) => Before::Density(density),
            Self::Atoms(atoms) => Before::Atoms(atoms),
        }
    }

    /// The belief as the Fokker–Planck solver takes it. A model that needs that solver has no grids.
    pub(crate) fn measure(&self) -> Option<Measure<'_>> {
        match self {
            Self::Piecewise(density) => Some(Measure::Density(density, None)),
            Self::Atoms(atoms) => Some(Measure::Atoms(atoms)),
            Self::PointMass(_) => None,
        }
    }
}

/// How a row's belief came from the one before, which the smoother retraces.
#[derive(Clone, Debug)]
pub(crate) enum Link {
    /// Through noise, onto a grid.
    Summed,
    /// Through noise, by way of this prediction.
    Predicted(Box<PiecewiseLogDensity>),
    /// Without noise: every label kept its mass, and only its position moved.
    PushedForward(LabelMap),
    /// Without noise, from several regimes or branches, by way of these predicted atoms.
    Merged(Vec<Atom>),
}

/// The belief in one regime. A regime has two parts if it has both atoms and a density.
#[derive(Clone, Debug)]
pub(crate) struct Part {
    pub regime: usize,
    /// The logarithm of its probability.
    pub log_weight: f64,
    pub belief: Representation,
    pub link: Link,
    /// As if the part were the whole belief.
    pub report: RowReport,
}

impl Part {
    /// A part with no row before it.
    pub(crate) fn given(regime: usize, log_weight: f64, belief: Representation) -> Self {
        Self {
            regime,
            log_weight,
            belief,
            link: Link::Summed,
            report: RowReport::default(),
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct FilteredRow {
    pub parts: Vec<Part>,
    pub report: RowReport,
}

impl FilteredRow {
    /// Joins one or more parts, whose weights are still those before the row's observations.
    #[inline]
    pub(crate) fn new(mut parts: Vec<Part>, regimes: &Regimes) -> Self {
        let mut report = parts[0].report;
        if let [part] = &mut parts[..] {
            report.log_likelihood += std::mem::take(&mut part.log_weight);
            return Self { parts, report };
        }
        parts
            .iter_mut()
            .for_each(|part| part.log_weight += part.report.log_likelihood);
        let total = parts
            .iter()
            .map(|part| part.log_weight)
            .fold(f64::NEG_INFINITY, log_sum);
        report.log_likelihood = total;
        (report.surprise, report.rounding) = (f64::NEG_INFINITY, 0.0);
        for Part {
            log_weight,
            report: own,
            ..
        } in &mut parts
        {
            *log_weight -= total;
            report.surprise = log_sum(report.surprise, *log_weight + own.surprise);
            report.rounding += log_weight.exp() * own.rounding;
            (report.mixing, report.cut_depth) = (
                report.mixing.min(own.mixing),
                report.cut_depth.min(own.cut_depth),
            );
        }
        let mut row = Self { parts, report };
        row.report.moments = mixture_moments(regimes, row.shares());
        row
    }

    pub(crate) fn shares(&self) -> impl Iterator<Item = Share> + Clone {
        self.parts.iter().map(|part| {
            // A lone atom's moments have no error, but its weight has.
            let mut moments = part.report.moments;
            if let Representation::Atoms(atoms) = &part.belief {
                moments.error = moments.error.max(
                    atoms
                        .iter()
                        .map(|atom| 0.5 * atom.weight * atom.error)
                        .sum(),
                );
            }
            Share {
                regime: part.regime,
                weight: part.log_weight.exp(),
                moments,
            }
        })
    }

    /// The way back to the labels of the row before, if the whole belief came without noise.
    #[inline]
    pub(crate) fn label_map(&self) -> Option<LabelMap> {
        match self.parts[0].link {
            Link::PushedForward(back) => Some(back),
            _ => None,
        }
    }
}

impl Footprint for FilteredRow {
    /// Beliefs of one state are small, and no limit is set on them.
    #[inline]
    fn bytes(&self) -> usize {
        0
    }
}

//! The filter's belief at one row, in whichever representation suits it.

use super::atoms::Atom;
use super::report::RowReport;
use crate::control::Footprint;
use crate::one_state::fokker_planck::measure::Measure;
use crate::one_state::piecewise::density::{LabelMap, PiecewiseLogDensity};
use crate::one_state::point_mass::grid::PointMassGrid;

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
}

#[derive(Clone, Debug)]
pub(crate) struct FilteredRow {
    pub belief: Representation,
    pub link: Link,
    pub report: RowReport,
}

impl Footprint for FilteredRow {
    /// Beliefs of one state are small, and no limit is set on them.
    #[inline]
    fn bytes(&self) -> usize {
        0
    }
}

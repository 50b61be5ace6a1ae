//! How hard a step works.

/// Tails are kept this many nats deeper than the tolerance needs, so that an ordinary surprise
/// needs no replay.
const SPARE_DEPTH: f64 = 12.0;
/// The deepest tail that a lattice holds, well clear of underflow in its products.
pub(crate) const LATTICE_DEPTH: f64 = 250.0;

/// The accuracy that a step aims at.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Effort {
    /// The error allowed in the mean, in sds.
    pub tolerance: f64,
    /// How many nats below its peak the density must still be right.
    pub depth: f64,
}

impl Effort {
    /// The least effort that meets `tolerance` on rows without surprises.
    pub(crate) fn new(tolerance: f64) -> Self {
        Self {
            tolerance,
            depth: SPARE_DEPTH - tolerance.ln(),
        }
    }

    /// The depth beyond the least.
    pub(crate) fn extra_depth(self) -> f64 {
        self.depth - Self::new(self.tolerance).depth
    }

    /// An error that need not be followed.
    #[inline]
    pub(crate) fn negligible(self) -> f64 {
        0.01 * self.tolerance
    }

    /// The next effort to try, after cuts that were at least `missing` nats too shallow.
    pub(crate) fn deepened(self, missing: f64) -> Self {
        let factor = if self.depth > LATTICE_DEPTH { 8.0 } else { 2.0 };
        Self {
            depth: (factor * self.depth)
                .max(self.depth + 2.0 * missing)
                .min(1e13),
            ..self
        }
    }

    /// The next effort to try, after deeper tails did not help: finer nodes may.
    pub(crate) fn tightened(self) -> Self {
        let tolerance = (self.tolerance / 30.0).max(1e-14);
        let depth = self.depth.max(Self::new(tolerance).depth);
        Self { tolerance, depth }
    }

    /// Where a table is cut. In logarithms a far tail costs little, so it is kept, less accurately.
    pub(crate) fn table_depth(self) -> f64 {
        (24.0 * Self::new(self.tolerance).depth).max(4.0 * self.depth)
    }

    /// The relative error that one operation on a table may add, when each row forgets the share
    /// `mixing` of earlier errors.
    pub(crate) fn table_tolerance(self, mixing: f64) -> f64 {
        (self.tolerance * mixing.max(1e-3) / 30.0).clamp(1e-14, 1e-7)
    }
}
